"""Polynomial optimization on one basic set: local search for the points to claim."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import islice

import numpy as np

from momentsip.algebra.balls import middle_and_radius, precision
from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import Poly, Rational, rational, to_float
from momentsip.algebra.roots import clipped
from momentsip.algebra.rounded import short_fraction
from momentsip.algebra.series import Series
from momentsip.local.curves import descending_curves
from momentsip.local.lines import low_points, minimum_on_line
from momentsip.local.multistart import Multistart
from momentsip.methods.progress import Progress
from momentsip.model.pieces import CONSTANT
from momentsip.reductions.program import Block
from momentsip.verify.boxes import Bounds
from momentsip.verify.claims import Curve, Point
from momentsip.verify.nodes import Node
from momentsip.verify.points import true_point
from momentsip.verify.primal import Solution

ACCURACY_GAP = 1e-6  # of the data's size: a smaller gap is blamed on accuracy, not on the order
ESCAPED = 1e4  # a local search that ends this far out suggests an unbounded problem
SEARCH_SAMPLES = 24
MAX_STARTS = 200  # known minimizers from which a search starts again
MAX_REFUSALS = 12  # of one search's points, before the rest are given up
DRIFT = 3.0
RIVAL_DISTANCE = 0.1  # relative: a tied point on a probe is new only this far from the others
NUDGES = (4 * EPS, -4 * EPS, 1e3 * EPS, -1e3 * EPS)  # relative steps off a jump


@dataclass(frozen=True, eq=False)
class Found:
    """A point that the ledger has accepted: in frame coordinates, and in the piece's own."""

    solution: Solution
    inner: Array
    own: Array

    @property
    def value(self) -> float:
        return self.solution.value


class PointSearch:
    """Minimizes a quotient on a block's set. `found` holds the best points, lowest first.

    `root` is the node whose variables the block has.
    """

    def __init__(self, root: Node, block: Block, bounds: Bounds, progress: Progress) -> None:
        self.root, self.progress, self.ledger = root, progress, progress.ledger
        self.found: list[Found] = []
        self._probed = False
        self._seen: dict[bytes, Solution | None] = {}
        self.adopt(block, bounds)

    def adopt(self, block: Block, bounds: Bounds) -> None:
        """Go on in another box."""
        self.block, self.bounds, self.multistart = block, bounds, Multistart(block.domain)
        self.found = [replace(f, inner=block.domain.frame.inner(f.own)) for f in self.found]
        self.numerator, self.denominator = (
            block.piece.parts.get(CONSTANT, Poly()),
            block.piece.factor,
        )
        self.ends = np.zeros((0, block.domain.n))

    @property
    def upper(self) -> float:
        return self.found[0].value if self.found else math.inf

    def _submit(self, own: list[Rational], numerical: bool = False) -> Solution | None:
        if (exact := self.block.piece.user_point(own)) is None:
            return None
        x, lifted = np.array([*map(to_float, exact)]), self.ledger.lifted
        if lifted is not self.ledger.verifier:  # a matrix inequality has no slopes; its minors do
            with precision():
                inside = true_point(lifted.statement.conditions, exact, lifted.primal.at)
            exact = [middle_and_radius(v)[0] for v in inside or exact]
        return self.ledger.submit(Point(x, exact, numerical=numerical)).solution

    def _variants(self, own: list[Rational]) -> Iterator[list[Rational]]:
        """A cusp is met only by hitting it, and users put them at round numbers. The least value
        of a branch of a Piecewise may be at a jump, which belongs to another branch."""
        digits = np.floor(np.log10(np.maximum(self.block.domain.frame.floats[1], 1e-300))) - 3
        yield [rational(round(Fraction(to_float(v)), -int(d))) for v, d in zip(own, digits)]
        yield [short_fraction(v, 100) for v in own]
        if len(own) == 1:
            yield from (
                [rational(to_float(own[0]) + k * (abs(to_float(own[0])) or EPS))] for k in NUDGES
            )

    def _claim(self, own: list[Rational], expected: float = math.inf) -> Found | None:
        """The point, or a variant of it if the point fails or is worse than expected."""
        floats = np.array([*map(to_float, own)])
        if not np.isfinite(floats).all():
            return None
        if (key := floats.tobytes()) not in self._seen:
            self.progress.settings.budget.check()
            best, enough = self._submit(own), expected + self.ledger.allowance(expected) / 2
            for variant in self._variants(own) if best is None or best.upper > enough else ():
                other = self._submit(variant)
                if other and (best is None or other.upper < best.upper):
                    best = other
                if best and best.upper <= enough:
                    break
            if best is None or best.upper > enough:
                best = min(
                    filter(None, (best, self._submit(own, True))),
                    key=lambda s: s.upper,
                    default=None,
                )
            self._seen[key] = best
        solution = self._seen[key]
        return Found(solution, self.block.domain.frame.inner(floats), floats) if solution else None

    def _at(self, inner: Array, expected: float = math.inf) -> Found | None:
        frame = self.block.domain.frame
        if not np.isfinite(own := frame.outer(inner)).all():
            return None
        exact = frame.exact_outer(inner)
        # Doubles are shorter, but the ends of a range are kept as they were stated.
        ends = [
            v if v in span else clipped(rational(d), span)
            for v, d, span in zip(exact, own.tolist(), self.bounds.spans)
        ]
        return self._claim(ends, expected)

    def _keep(self, found: Iterable[Found | None]) -> None:
        kept = sorted(filter(None, found), key=lambda f: f.solution.upper)
        least = kept[0].value if kept else math.inf
        self.found = [f for f in kept if f.value <= least + self.ledger.allowance(least) / 2]

    def offer(self, points: Iterable[list[Rational]]) -> None:
        """Take exact points of the set, where they are as good as the known ones."""
        for own in points:
            denominator = self.denominator(own)
            value = to_float(self.numerator(own) / denominator) if denominator > 0 else math.inf
            if (
                not self.block.piece.is_polynomial
                or value <= self.upper + self.ledger.allowance(value) / 2
            ):
                self._keep([*self.found, self._claim(own, value)])

    def _keep_best(self, points: Array) -> None:
        data, allowance = self.block.data, self.ledger.allowance
        with np.errstate(all="ignore"):
            gain, numerator = data(points).T
            noise = 100 * EPS * data.sizes_at(points)[:, 1] / -gain
            values = np.where(gain, numerator / -gain, np.nan)
        kept, least, refusals = [], self.upper, 0
        for k in np.argsort(values - noise):
            if not values[k] - noise[k] <= least + allowance(least) / 2 or refusals > MAX_REFUSALS:
                break
            if found := self._at(points[k], values[k] + noise[k]):
                kept.append(found)
                least = min(least, found.value)
            refusals += found is None
        if kept and min(f.value for f in kept) <= self.upper + 1e-3 * allowance(self.upper):
            self._keep(kept)

    def slack(self, level: float) -> Series:
        return self.block.data.combine(np.array([level, 1.0]))

    def search(self, starts: list[Array], samples: int = SEARCH_SAMPLES) -> None:
        """Descend from the starts, and claim the best points."""
        starts = [*starts, *(f.inner[None] for f in self.found[:MAX_STARTS])]
        for _ in range(8):  # Dinkelbach's iteration; one pass when there is no denominator
            self.progress.settings.budget.check()
            before = self.upper
            self.ends = self.multistart.minima(
                self.slack(before if self.found else 0.0), starts, samples
            ).points
            self._keep_best(self.ends)
            if not self.found:
                self._keep_best(self.multistart.samples)
            improved = self.upper < before - 1e-6 * self.ledger.allowance(self.upper)
            if not (self.denominator.degree and improved):
                break
            starts = [f.inner[None] for f in self.found[:30]] + [self.ends[:10]]
        if np.abs(self.ends).max(initial=0) > ESCAPED:
            self.look_for_curve()

    def search_line(self) -> None:
        """In one variable, the exact critical points."""
        piece = self.block.piece
        if piece.region.n == 1 and piece.is_polynomial:
            line = minimum_on_line(piece.region, self.numerator, self.denominator)
            self.offer([t] for t in (line.points if line else ()))

    def complete(self) -> None:
        """Where minimizers are many, search on for the rest of them."""
        if len(self.found) < 2:
            return
        slack = self.slack(self.upper)
        known = self.multistart.distinct(slack, np.array([f.inner for f in self.found]))
        more = self.multistart.exhaust(slack, known, ACCURACY_GAP * slack.magnitudes[0])
        # Along an unbounded continuum each batch of starts only drifts further out.
        drifted = np.abs(more.points).max() > DRIFT * max(1.0, np.abs(known.points).max())
        if len(more.points) > len(known.points) and not drifted:
            self._keep_best(more.points)

    def look_for_curve(self) -> None:
        domain = self.block.domain
        if domain.bounded or not self.found or self.ledger.closed:
            return
        pool = np.vstack([self.multistart.samples, *(f.inner for f in self.found)])
        near = pool[np.abs(pool).max(axis=1).argmin()]
        frame = domain.frame
        objective = frame.pull(self.numerator), frame.pull(self.denominator)
        for inner, base in islice(
            descending_curves(domain.region, *objective, near, self.ends), MAX_REFUSALS
        ):
            outer = [p * r + c for p, c, r in zip(inner, frame.center, frame.radius)]
            if self.ledger.submit(Curve(self.root, outer, base)).holds:
                return

    def probe(self) -> None:
        """Look for far minimizers, which local searches and floating-point relaxations miss."""
        if self._probed or self.block.domain.bounded or not self.found:
            return
        self._probed, before = True, self.upper
        best = [short_fraction(v, 10**6) for v in self.found[0].own.tolist()]
        bases = [best, [rational(0)] * len(best)] if any(best) else [best]
        known, frame = self.found, self.block.domain.frame
        low = low_points(self.block.piece.region, self.numerator, self.denominator, bases)
        self.offer({tuple(point): point for point in low}.values())
        if self.upper < before - self.ledger.allowance(before) / 2:
            self.search([], 0)
            return
        # Of the points that tie, only those far from all others are new.
        tied, self.found = self.found, list(known)
        for f in tied:
            apart = RIVAL_DISTANCE * np.maximum(np.abs(f.own), frame.floats[1])
            if all((np.abs(f.own - g.own) > apart).any() for g in self.found):
                self.found.append(f)
        self.found.sort(key=lambda f: f.value)
