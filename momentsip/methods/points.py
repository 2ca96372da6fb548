"""Polynomial optimization on one basic set: its best true points, which give the upper bound."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import Poly, Rational, rational, to_float
from momentsip.algebra.roots import clipped
from momentsip.algebra.rounded import short_fraction
from momentsip.methods.progress import Progress
from momentsip.recover.curves import falls_without_bound
from momentsip.recover.lines import low_points
from momentsip.recover.membership import step_onto
from momentsip.recover.search import Landscape
from momentsip.reductions.bounding import Bounds
from momentsip.reductions.objective import CONSTANT
from momentsip.reductions.program import Block
from momentsip.reductions.region import Region

ACCURACY_GAP = 1e-6  # of the data's size: a smaller gap is blamed on accuracy, not on the order
ESCAPED = 1e4  # a local search that ends this far out suggests an unbounded problem
SEARCH_SAMPLES = 24
MAX_STARTS = 200  # known minimizers from which a search starts again
MISSED = rational(1e-9)  # of a constraint's terms: the most that a reported point may miss it by
NEGLIGIBLE = rational(1e-12)  # the same of its coefficients, for where all the terms vanish
DRIFT = 3.0
RIVAL_DISTANCE = 0.1  # relative: a tied point on a probe is new only this far from the others
GAINED = 0.1  # of the tolerance: the most that a point may gain by being rounded
VISIBLE = rational(1e-14)  # a smaller step onto the set would only spoil round coordinates


@dataclass(frozen=True, eq=False)
class Found:
    """A true point: in frame coordinates, in the piece's own, and in the user's."""

    value: float
    inner: Array
    own: Array
    point: Array


def _satisfies(region: Region, point: list[Rational]) -> bool:
    """Whether each constraint holds beside its own terms there, whatever frame found the point."""

    def forgiven(p: Poly, miss: Rational) -> bool:
        return bool(miss <= NEGLIGIBLE * p.norm() or miss <= MISSED * p.majorant()(sizes))

    sizes = [*map(abs, point)]
    return all(forgiven(g, -g(point)) for g in region.inequalities) and all(
        forgiven(h, abs(h(point))) for h in region.equalities
    )


class PointSearch:
    """Minimizes top / bottom on a block's set. `found` holds the best points, lowest first."""

    def __init__(self, block: Block, bounds: Bounds, progress: Progress) -> None:
        self.progress, self.settings = progress, progress.settings
        self.found: list[Found] = []
        self.unbounded = False
        self._probed = False
        self._adopt(block, bounds)

    def _adopt(self, block: Block, bounds: Bounds) -> None:
        self.block, self.bounds, self.landscape = block, bounds, Landscape(block.domain)
        self.found = [replace(f, inner=block.domain.frame.inner(f.own)) for f in self.found]
        self._top, self._bottom = block.piece.parts.get(CONSTANT, Poly()), block.piece.factor
        self._ends = np.zeros((0, block.domain.n))

    @property
    def upper(self) -> float:
        return self.found[0].value if self.found else math.inf

    def _round_point(self, inner: Array) -> list[Rational] | None:
        """A cusp is met only by hitting it, and users put them at round numbers."""
        domain, region = self.block.domain, self.block.piece.region
        digits = np.floor(np.log10(np.maximum(domain.frame.floats[1], 1e-300))) - 3
        own = domain.frame.outer(inner).tolist()
        exact = [rational(round(Fraction(v), -int(d))) for v, d in zip(own, digits)]
        inside = all(g(exact) >= 0 for g in region.inequalities)
        return exact if inside and not any(h(exact) for h in region.equalities) else None

    def _true_point(self, inner: Array) -> tuple[list[Rational], list[Rational]] | None:
        """The point to report, and the point of the set that it stands for."""
        frame = self.block.domain.frame
        if not np.isfinite(frame.outer(inner)).all():
            return None
        if (step := step_onto(self.block.domain, inner)) is None:
            exact = self._round_point(inner)
            return None if exact is None else (exact, exact)
        shown = frame.exact_outer(inner)
        if not step.any():
            return shown, shown
        true = [y + r * rational(d) for y, r, d in zip(shown, frame.radius, step.tolist())]
        true = [*map(clipped, true, self.bounds.spans)]
        # In a wide frame, the last digits of the frame's coordinates are visible to the user.
        shown = [b if abs(a - b) > VISIBLE * max(1, abs(a)) else a for a, b in zip(shown, true)]
        return [*map(clipped, shown, self.bounds.spans)], true

    def _found_at(self, shown: list[Rational], true: list[Rational], inner: Array) -> Found | None:
        """The objective at the double nearest to a point, exactly where it is algebraic."""
        piece, own = self.block.piece, np.array([*map(to_float, shown)])
        if not np.isfinite(own).all():
            return None
        exact = [*map(rational, own.tolist())]
        bottom, scale = self._bottom(exact), piece.denominator(exact)
        if not (bottom > 0 and scale > 0):
            return None
        if not (self.block.domain.is_box or _satisfies(self.bounds.rest, exact)):
            return None
        point = np.array([to_float(p(exact) / scale) for p in piece.coordinates])
        if self.block.truth is not None:
            value = float(self.block.rows(inner[None])[0, 1]) / to_float(bottom)
            return Found(value, inner, own, point) if math.isfinite(value) else None
        value = to_float(self._top(exact) / bottom)
        if not math.isfinite(value):
            return None
        if not self.block.domain.is_box:
            # Far out, the objective can be so steep that a rounding off the set pays.
            highest = rational(value + GAINED * self.progress.allowance(value))
            if self._top(true) > highest * self._bottom(true):
                return None
        return Found(value, inner, own, point)

    def _evaluate(self, inner: Array) -> Found | None:
        pair = self._true_point(inner)
        return None if pair is None else self._found_at(*pair, inner)

    def _offer(self, points: Iterable[list[Rational]]) -> None:
        """Take exact points of the set, where they are as good as the known ones."""
        frame, found = self.block.domain.frame, list(self.found)
        for exact in points:
            inner = frame.inner(np.array([*map(to_float, exact)]))
            found += filter(None, [self._found_at(exact, exact, inner)])
        found.sort(key=lambda f: f.value)
        least = found[0].value if found else math.inf
        self.found = [f for f in found if f.value <= least + self.progress.allowance(least) / 2]

    def _keep_best(self, points: Array) -> None:
        data, allowance = self.block.data, self.progress.allowance
        with np.errstate(all="ignore"):
            gain, top = data(points).T
            lowest = (top - 100 * EPS * data.sizes_at(points)[:, 1]) / -gain
        kept, least = [], math.inf
        for k in np.argsort(lowest):
            if lowest[k] <= least + allowance(least) / 2 and (f := self._evaluate(points[k])):
                kept.append(f)
                least = min(least, f.value)
        if kept and least <= self.upper + 1e-3 * allowance(least):
            near = (f for f in kept if f.value <= least + allowance(least) / 2)
            self.found = sorted(near, key=lambda f: f.value)

    def search(self, starts: list[Array], samples: int = SEARCH_SAMPLES) -> None:
        """Descend from the starts, and keep the best true points."""
        starts = [*starts, *(f.inner[None] for f in self.found[:MAX_STARTS])]
        for _ in range(8):  # Dinkelbach's iteration; one pass when there is no denominator
            self.settings.budget.check()
            before = self.upper
            slack = self.block.data.combine(np.array([before if self.found else 0.0, 1.0]))
            self._ends = self.landscape.minima(slack, starts, samples).points
            self._keep_best(
                np.vstack([self._ends, *([] if self.found else self.landscape.samples)])
            )
            improved = self.upper < before - 1e-6 * self.progress.allowance(self.upper)
            if not (self._bottom.degree and improved):
                break
            starts = [f.inner[None] for f in self.found[:30]] + [self._ends[:10]]
        if np.abs(self._ends).max(initial=0) > ESCAPED:
            self._look_for_curve()

    def complete(self) -> None:
        """Where minimizers are many, search on for the rest of them."""
        if len(self.found) < 2:
            return
        slack = self.block.data.combine(np.array([self.upper, 1.0]))
        known = self.landscape.distinct(slack, np.array([f.inner for f in self.found]))
        level = ACCURACY_GAP * slack.magnitudes[0]
        more = self.landscape.exhaust(slack, known, level)
        # Along an unbounded continuum each batch of starts only drifts further out.
        drifted = np.abs(more.points).max() > DRIFT * max(1.0, np.abs(known.points).max())
        if len(more.points) > len(known.points) and not drifted:
            self._keep_best(more.points)

    def _look_for_curve(self) -> None:
        domain = self.block.domain
        if domain.bounded or not self.found:
            return
        pool = np.vstack([self.landscape.samples, *(f.inner for f in self.found)])
        pool = pool[np.argsort(np.abs(pool).max(axis=1))]
        near = next(filter(None, map(self._evaluate, pool[:10])), self.found[0])
        top, bottom = map(domain.frame.pull, (self._top, self._bottom))
        self.unbounded = falls_without_bound(domain.region, top, bottom, near.inner, self._ends)

    def _probe(self) -> None:
        """Look for far minimizers, which local searches and inexact certificates both miss."""
        if self._probed or self.block.domain.bounded or not self.found:
            return
        self._probed, before = True, self.upper
        best = [short_fraction(v, 10**6) for v in self.found[0].own.tolist()]
        bases = [best, [rational(0)] * len(best)] if any(best) else [best]
        known, frame = self.found, self.block.domain.frame
        self._offer(low_points(self.block.piece.region, self._top, self._bottom, bases))
        if self.upper < before - self.progress.allowance(before) / 2:
            exact = self.found
            self.search([], 0)
            self.found = self.found if self.upper <= exact[0].value else exact
            return
        # Of the points that tie, only those far from all others are new.
        tied, self.found = self.found, list(known)
        for f in tied:
            apart = RIVAL_DISTANCE * np.maximum(np.abs(f.own), frame.floats[1])
            if all((np.abs(f.own - g.own) > apart).any() for g in self.found):
                self.found.append(f)
        self.found.sort(key=lambda f: f.value)
