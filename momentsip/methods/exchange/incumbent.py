"""The feasible side of the exchange method: from a master's minimizers to claims."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Rational, rational, to_float
from momentsip.algebra.rounded import snapped
from momentsip.local.active import ActiveSet, merge_points
from momentsip.local.lower_level import IndexSearch, Minimizer, all_minima
from momentsip.local.refine import Refiner
from momentsip.methods.progress import Progress
from momentsip.verify.claims import IndexPoint, Point
from momentsip.verify.primal import Solution

EAGER = 3  # after so many refinements that brought nothing, they become ever rarer
MEMORY = 8  # index points that are remembered, per variable and constraint
RECOVERIES = 3  # new starts after the verifier has found a violation that local search missed
ESCAPE_MARGIN = 1e-2  # of tol: how far a point goes beyond the edge at which its set vanishes
LEAST_MARGIN = 1e-10  # and at least this, which is safely above rounding
MARGINS = (1e-13, 1e-11, 1e-9)  # of a natural step: how far inside a point is claimed to be
SNAP = 1e-9  # in the same measure: an unknown this near a short fraction may be that fraction
ACTIVE = 1e-7  # a minimizer is active if a relative move of this size closes it
SAME_SOLUTION = 1e-3  # in natural steps; a flat optimum is not located more closely


def _active_sets(
    refiner: Refiner, z: Array, minimizers: Sequence[Minimizer]
) -> dict[int, ActiveSet]:
    tight = [c for c in minimizers if c.value <= ACTIVE * c.sensitivity + c.tolerance]
    _, multipliers = refiner.multipliers(z, tight, math.inf)
    out = {}
    for source in {c.search.constraint.origin.source for c in tight if c.search.constraint.shown}:
        points, weights = [], []
        for c, multiplier in zip(tight, multipliers):
            constraint = c.search.constraint
            if constraint.origin.source == source:
                point = [*map(rational, [*z[: constraint.n].tolist(), *c.y.tolist()])]
                points.append(c.y[: constraint.shown])
                weights.append(multiplier * to_float(constraint.factor(point)))
                extent = c.search.system.radius[constraint.n :][: constraint.shown]
        merged = merge_points(np.array(points), np.array(weights), extent)
        out[source] = ActiveSet(*merged, np.zeros((0, len(extent))))
    return out


def _index_point(minimizer: Minimizer) -> IndexPoint:
    constraint = minimizer.search.constraint
    return IndexPoint(
        constraint.origin, (*map(rational, minimizer.y[: constraint.shown].tolist() or [0]),)
    )


class Incumbent:
    """`fresh` holds the accepted points, with their minimizers, that have not yet given cuts.

    `known` holds points of fixed index sets, which keep local refinement from running away.
    """

    def __init__(self, searches: Sequence[IndexSearch], n: int, progress: Progress) -> None:
        self.searches, self.n, self.progress, self.ledger = searches, n, progress, progress.ledger
        self.solutions: list[Solution] = []
        self.fresh: list[tuple[Array, list[Minimizer]]] = []
        self.known: list[Minimizer] = []
        self._calls = 0  # since the last improvement
        self._escape_calls = 0
        self.refusals = 0  # of points, in which the verifier found no violation either

    @property
    def ceiling(self) -> float:
        """Points above this are no solutions."""
        return self.ledger.upper + self.ledger.allowance(self.ledger.upper)

    def _is_news(self, refiner: Refiner, z: Array) -> bool:
        """Whether z would improve on the best point, or be a further solution beside it."""
        best, value = self.ledger.best, refiner.finite(z)[0]
        if best is None or value < best.value - 1e-3 * self.ledger.allowance(value):
            return True
        near = value <= best.value + self.ledger.allowance(value) / 10
        return near and all(self._differ(refiner, z, s) for s in self.ledger.solutions)

    @staticmethod
    def _differ(refiner: Refiner, z: Array, solution: Solution) -> bool:
        n = len(solution.x)
        return bool(
            (np.abs(solution.x - z[:n]) > SAME_SOLUTION * refiner.system.sizes(z)[:n]).any()
        )

    def _claims(self, refiner: Refiner, z: Array, minimizers: list[Minimizer]) -> Iterator[Point]:
        """Neighbours with ever wider margins; where there is none, short fractions; then z."""

        def beside(margin: float) -> list[Rational]:
            step = refiner.inward(z, minimizers, margin)
            return [rational(a) + rational(b) for a, b in zip(z.tolist(), step.tolist())]

        short = [*map(snapped, z.tolist(), (SNAP * refiner.system.sizes(z)).tolist())]
        yield Point(z, beside(MARGINS[0]), search=True)
        yield Point(z, short, search=True)
        for margin in MARGINS[1:]:
            yield Point(z, beside(margin), search=True)
        yield Point(z, None, contacts=[*map(_index_point, minimizers)], search=True, numerical=True)

    def _violated(self, z: Array, place: IndexPoint) -> list[Minimizer]:
        """What local search makes of the place at which the verifier refused a point."""
        found, start = [], np.array([*map(to_float, place.point)])
        for search in self.searches:
            constraint = search.constraint
            if constraint.origin.source == place.constraint.source:
                own = np.pad(
                    start[: constraint.shown],
                    (0, constraint.region.n - constraint.n - constraint.shown),
                )
                found += search.minima(z, [own])
        return [c for c in found if c.violated]

    def submit(
        self, refiner: Refiner, z: Array, minimizers: list[Minimizer]
    ) -> tuple[bool, list[Minimizer]]:
        """Whether a point was accepted, and the violations that only the verifier found."""
        value, found = refiner.finite(z)[0], []
        for claim in self._claims(refiner, z, minimizers):
            self.progress.settings.budget.check()
            outcome = self.ledger.submit(claim)
            if (solution := outcome.solution) is not None:
                solution.active = _active_sets(refiner, z, minimizers)
                found.append(solution)
                if solution.upper <= value + self.ledger.allowance(value) / 4:
                    break
            elif outcome.violation and (missed := self._violated(z, outcome.violation)):
                return False, missed
        if found:
            others = [s for s in self.solutions if self._differ(refiner, z, s)]
            self.solutions = sorted([found[-1], *others], key=lambda s: s.upper)
            self.ledger.list_solutions(self.solutions)
        return bool(found), []

    def offer(self, refiner: Refiner, z: Array, minimizers: list[Minimizer]) -> list[Minimizer]:
        """Submit a point if it is news. Returns the violations that only the verifier found."""
        before = self.ledger.upper
        if any(c.violated for c in minimizers) or not (
            refiner.holds(z) and self._is_news(refiner, z)
        ):
            return []
        accepted, missed = self.submit(refiner, z, minimizers)
        if accepted:
            self.fresh.append((z, minimizers))
            if self.ceiling < before:
                self._calls = 0
        elif not missed:
            self.refusals += 1
            self.progress.reason = (
                "A point that looks feasible could not be verified on its index set. Bound that "
                "set, or describe it with constraints of lower degree."
            )
        return missed

    def examine(self, refiner: Refiner, z: Array) -> None:
        self.offer(refiner, z, all_minima(self.searches, z))

    @property
    def is_due(self) -> bool:
        """Whether the next call of `improve` will refine."""
        calls = self._calls + 1
        return calls <= EAGER or not calls % int(np.sqrt(2 * calls))

    def improve(
        self, refiner: Refiner, z: Array, minimizers: list[Minimizer], escape: bool
    ) -> None:
        """Look for feasible points near z; if `escape`, also where an index set is empty."""
        is_due = self.is_due
        self._calls += 1
        self.known += [c for c in minimizers if c.violated and not c.search.constraint.moves]
        del self.known[: -MEMORY * (self.n + 3) * max(1, len(self.searches))]
        if not is_due:
            return
        start, own = z, minimizers
        for _ in range(RECOVERIES):
            found = refiner.refine(start, own, self.known, self.ceiling)
            if found is None or not (missed := self.offer(refiner, *found)):
                break
            start, own = found[0], found[1] + missed
        self._escape_calls += escape
        if escape and self._escape_calls.bit_count() == 1:  # they are dear, and seldom needed
            self.escape(refiner, z, minimizers)

    def escape(self, refiner: Refiner, z: Array, minimizers: list[Minimizer]) -> None:
        """Look for points near z at which the most violated index set is empty."""
        for other in self._escapes(refiner, z, minimizers):
            found = other.refine(z, all_minima(other.searches, z), (), self.ceiling)
            if found is not None:
                self.examine(refiner, found[0])

    def _escapes(
        self, refiner: Refiner, z: Array, minimizers: list[Minimizer]
    ) -> Iterator[Refiner]:
        """Problems whose points empty the most violated index set: one of its constraints fails
        strictly wherever the others hold."""
        settings = self.progress.settings
        worst = max(minimizers, key=lambda c: c.depth, default=None)
        if worst is None or not worst.violated:
            return
        constraint, system = worst.search.constraint, worst.search.system
        point = np.concatenate([z[: constraint.n], worst.y])
        sensitivity = np.abs(system.linear(point[None])[1][0, 1:]) @ system.sizes(point)
        walls = constraint.region.inequalities
        others = [s for s in self.searches if s.constraint.region != constraint.region]
        for wall, length in zip(walls, sensitivity.tolist()):
            if min(wall.variables, default=constraint.n) < constraint.n:
                rest = replace(
                    constraint.region, inequalities=tuple(h for h in walls if h is not wall)
                )
                margin = max(ESCAPE_MARGIN * settings.tol, LEAST_MARGIN) * length
                emptied = IndexSearch(replace(constraint, region=rest, slack=-wall - margin))
                yield Refiner(refiner.upper_level, [emptied, *others], settings.budget)
