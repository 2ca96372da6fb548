"""The discretization bound: any finite set of index points gives one (Haar's dual; Guo, (2.1)).

The verifier needs weights that it can make exact, so a regular basis of rows with weights that
are clearly positive. At the optimum there are usually too few active points for that:

- Where the slack is tangent to zero, each point is replaced by neighbours on both sides of it.
  Their differences supply the derivative's row, and cost only the square of their distance.
- Where x is not unique, further points get a tiny weight, in a combination that adds nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from momentsip.algebra.balls import floats
from momentsip.algebra.dense import (
    Array,
    least_squares,
    mm,
    nonnegative_least_squares,
    nonzero_or_one,
    regular_solution,
)
from momentsip.algebra.lp import LinearSolution, solve_lp
from momentsip.budget import Budget
from momentsip.reductions.scale import Conditioned
from momentsip.verify.claims import IndexPoint, Multipliers
from momentsip.verify.ledger import Ledger

Site = Any  # an index point, in whatever form its method keeps it

EXCHANGES = 12
MAX_LP_ENTRIES = 3e6
LP_UNIT = 1e-3  # linear programs move in steps of this size, for HiGHS's absolute tolerances
TRUST_RADIUS = 1e4  # keeps them bounded
TIGHT = 1e-6  # a finite row with a larger slack gets no weight at first
BALANCED = 1e-5  # weights that miss the cost by more are not worth correcting
NEGLIGIBLE = 1e-11  # of the largest weight
DISTANCES = (2.0**-24, 2.0**-18, 2.0**-13)  # of the neighbours; each costs its square
MANY_NEIGHBOURS = 24  # per point; with more, other ways are tried first
LIGHT = 1e-12  # the least weight of a further point
ELASTIC_GAP = 1e-13  # a least violation that is not rounding


class Sites(Protocol):
    """A method's index points. Rows and w are in the scaled unknowns."""

    def rows(self, sites: Sequence[Site]) -> Array: ...

    def exact(self, site: Site, snap: bool) -> IndexPoint: ...

    def freedom(self, site: Site) -> int:
        """The dimension of the face of the set that holds the site."""

    def neighbours(self, site: Site, distance: float) -> list[Site]:
        """In opposite pairs, along that face."""

    def spread(self, w: Array) -> list[Site]:
        """All over the sets."""

    def violated(self, w: Array, near: Sequence[Site]) -> list[Site]: ...


def spread(indices: Array, count: int) -> Array:
    """At most so many of the indices, evenly through the list."""
    if len(indices) <= count:
        return indices
    return indices[np.linspace(0, len(indices) - 1, count).round().astype(int)]


def fit_multipliers(rows: Array, free: Array, cost: Array, w: Array) -> Array:
    """Weights that combine the rows into the cost, nonnegative unless `free`.

    Of all such combinations, those on rows that are tight at w are preferred.
    """
    slack = mm(rows, np.append(w, 1.0))
    excess = np.maximum(slack, 0) * ~free / (np.abs(slack).max(initial=0) or 1.0)
    matrix, target = np.vstack([rows[:, :-1].T, 1e-5 * excess]), np.append(cost[:-1], 0)
    weights = regular_solution(matrix, target)
    if weights is None or (weights[~free] < 0).any():
        both = nonnegative_least_squares(np.hstack([matrix, -matrix[:, free]]), target)
        weights = both[: len(rows)]
        weights[free] -= both[len(rows) :]
    used = (weights > 0) | free
    weights[used] += least_squares(matrix[:-1, used], cost[:-1] - mm(matrix[:-1], weights))
    return np.where(free, weights, np.maximum(weights, 0))


def solve_near(
    cost: Array, rows: Array, free: Array, w: Array, budget: Budget
) -> LinearSolution | None:
    """The linear program on these rows, posed in short steps from w."""
    point, lengths = np.append(w, 1.0), nonzero_or_one(np.abs(rows[:, :-1]).max(axis=1, initial=0))
    lengths = np.maximum(lengths, 1e-100)
    moved = np.column_stack([rows[:, :-1], mm(rows, point) / LP_UNIT]) / lengths[:, None]
    radius = TRUST_RADIUS * max(1, np.abs(w).max(initial=0)) / LP_UNIT
    if (found := solve_lp(cost[:-1], moved[~free], moved[free], (-radius, radius), budget)) is None:
        return None
    multipliers = found.multipliers[np.argsort(np.argsort(free, kind="stable"))]
    return LinearSolution(w + LP_UNIT * found.x, multipliers / lengths)


class Discretization:
    """Claims lower bounds. With `farkas`, it claims infeasibility instead.

    The unknowns then have a first entry t, which is added to every inequality and minimized.
    `always` are further points that may take part, and `support` gave the best bound so far.
    """

    def __init__(
        self,
        ledger: Ledger,
        scaled: Conditioned,
        sites: Sites,
        budget: Budget,
        always: Sequence[IndexPoint] = (),
        farkas: bool = False,
    ) -> None:
        self.ledger, self.scaled, self.sites, self.budget = ledger, scaled, sites, budget
        self.always, self.farkas, self.exact = list(always), farkas, ledger.lifted.discretized
        self.cost = np.eye(1, scaled.program.count + 2)[0] if farkas else scaled.program.cost
        self.support: list[Site] = []
        self._finite = floats(self.exact.finite[0])

    def _scaled(self, rows: Array, free: Array) -> tuple[Array, Array]:
        """Rows in the scaled unknowns, each of size one, and what each was divided by."""
        lengths = nonzero_or_one(np.abs(rows).max(axis=1, initial=0))
        rows = rows / lengths[:, None]
        return (np.column_stack([~free, rows]) if self.farkas else rows), lengths

    def system(self, points: Sequence[IndexPoint]) -> tuple[Array, Array, Array]:
        """The verifier's rows at the points, then its finite ones; which are free; their scale."""
        own = self.exact.rows(points)
        blank = np.zeros(self.scaled.program.count + 1)
        rows = np.vstack([*(blank if row is None else floats(row) for row in own), self._finite])
        free = np.append([p.constraint.equality for p in points], self.exact.finite[1]).astype(bool)
        rows, lengths = self._scaled(np.nan_to_num(mm(rows, self.scaled.transform)), free)
        return rows * rows[:, int(self.farkas) :].any(axis=1, keepdims=True), free, lengths

    def unit_rows(self, sites: Sequence[Site]) -> Array:
        return self._scaled(self.sites.rows(sites), np.zeros(len(sites), bool))[0]

    def _claim(self, points: Sequence[IndexPoint], weights: Array, numerical: bool = False) -> bool:
        self.budget.check()
        weights = weights * (1 if self.farkas else self.scaled.unit)
        return self.ledger.submit(Multipliers(points, weights, self.farkas, numerical)).holds

    def claim_weights(self, sites: Sequence[Site], weights: Array) -> None:
        """Weights on the unit rows of the sites, of `always` and of the finite constraints.

        They are fitted to the verifier's own rows, each moving in proportion to its size.
        """
        used = np.flatnonzero(weights[: len(sites)]).tolist()
        points = [*(self.sites.exact(sites[k], False) for k in used), *self.always]
        weights, (rows, free, lengths) = (
            np.append(weights[used], weights[len(sites) :]),
            self.system(points),
        )
        free[: len(used)] = False
        sizes, before = np.where(free, weights.max(initial=0), weights), self.ledger.lower
        for _ in range(2):
            missing = (self.cost - mm(rows.T, weights))[:-1]
            weights += sizes * least_squares(rows[:, :-1].T * sizes, missing, 1e-15)
        self._claim(points, weights / lengths)
        if self.ledger.lower > before:
            self.support = [sites[k] for k in used]

    def _fitted(self, points: list[IndexPoint], w: Array) -> tuple[Array, float] | None:
        """Weights on the verifier's own rows, and their bound if they were exact."""
        rows, free, lengths = self.system(points)
        point = np.append(w, 1.0)
        chosen = free | (mm(rows, point) <= TIGHT * np.abs(point).max())
        chosen[: len(points)] = True
        if self.farkas:  # an equality takes t on the side on which it is violated
            misses = mm(rows[free], point)
            rows[free, 0], chosen[:] = -np.sign(misses) * (np.abs(misses) > ELASTIC_GAP), True
        weights = np.zeros(len(rows))
        weights[chosen] = fit_multipliers(rows[chosen], free[chosen], self.cost, w)
        weights *= np.abs(weights) > NEGLIGIBLE * np.abs(weights).max(initial=0)
        left = self.cost - mm(rows.T, weights)
        if np.abs(left[:-1]).max(initial=0) > BALANCED:
            return None
        value = float(left @ point)
        return (
            weights / lengths,
            value if self.farkas else self.scaled.unit * value + self.scaled.offset,
        )

    def _with_neighbours(
        self, sites: Sequence[Site], points: list[IndexPoint], weights: Array, distance: float
    ) -> tuple[list[IndexPoint], Array]:
        """Each site's weight, shared evenly among its neighbours."""
        out, shares = [], []
        for site, point, weight in zip(sites, points, weights):
            near = (
                [self.sites.exact(s, False) for s in self.sites.neighbours(site, distance)]
                if weight
                else []
            )
            near = near if all(row is not None for row in self.exact.rows(near)) else []
            out += near or [point]
            shares += [weight / len(near) for _ in near] or [weight]
        return [*out, *points[len(sites) :]], np.append(shares, weights[len(sites) :])

    def _with_light_rows(
        self, points: list[IndexPoint], weights: Array, w: Array, distance: float
    ) -> tuple[list[IndexPoint], Array] | None:
        """With tiny weights on further rows, which span what the heavy ones do not."""
        others = self.sites.spread(w[int(self.farkas) :])
        more = [
            self.sites.exact(others[k], False)
            for k in spread(np.arange(len(others)), 4 * len(w) + 30)
        ]
        points, weights = [*more, *points], np.append(np.zeros(len(more)), weights)
        rows, free, lengths = self.system(points)
        rows, weights = rows[:, int(self.farkas) : -1], weights * lengths
        heavy = free | (weights > 0)
        blind = (
            scipy.linalg.null_space(rows[heavy], distance / 1e3)
            if heavy.any()
            else np.eye(rows.shape[1])
        )
        if not blind.size:
            return None
        seen = mm(rows, blind)
        light = ~heavy & (np.abs(seen).max(axis=1) > 1e-9)
        missing = mm(blind.T, self.cost[int(self.farkas) : -1] - mm(rows.T, weights))
        unit = max(LIGHT, 100 * np.abs(missing).max()) * np.abs(weights).max(initial=0)
        while light.any() and unit:
            own = seen[light].T
            shares = 1 + nonnegative_least_squares(own, missing / unit - own.sum(axis=1))
            # What is left is a direction in which x is free to go, away from some rows.
            left = mm(own, shares) - missing / unit
            pushes = mm(seen, left)
            if (
                np.abs(left).max() < 0.05
                or not (away := light & (pushes > 1e-3 * pushes[light].max())).any()
            ):
                weights[light] = unit * shares
                return points, weights / lengths
            light &= ~away
        return None

    def _variants(
        self, sites: Sequence[Site], points: list[IndexPoint], weights: Array, w: Array
    ) -> Iterator[tuple[list[IndexPoint], Array] | None]:
        """Weighted points that may have an exact combination, the tightest first."""
        if np.count_nonzero(weights) >= self.scaled.program.count or not any(weights[: len(sites)]):
            yield points, weights
        counts = [2 * self.sites.freedom(site) for site, weight in zip(sites, weights) if weight]
        if max(counts, default=0) > MANY_NEIGHBOURS or not any(counts):
            yield self._with_light_rows(points, weights, w, DISTANCES[0])
        for distance in DISTANCES if any(counts) else ():
            yield (near := self._with_neighbours(sites, points, weights, distance))
            if distance == DISTANCES[0]:  # active points are often rational, and so is all else
                short = [*(self.sites.exact(site, True) for site in sites), *self.always]
                yield (short, found[0]) if (found := self._fitted(short, w)) else None
            yield self._with_light_rows(*near, w, distance)
        short = [*(self.sites.exact(site, True) for site in sites), *self.always]
        yield (short, found[0]) if not any(counts) and (found := self._fitted(short, w)) else None
        resting = [p._replace(at_rest=True) for p, k in zip(points, weights[: len(sites)]) if k]
        yield (resting, found[0]) if (found := self._fitted(resting, w)) else None
        yield points, weights

    def bound(self, sites: Sequence[Site], w: Array, numerical: bool = False) -> None:
        """Claim what these sites give. They should be the active ones at w."""
        ledger = self.ledger
        points = [*(self.sites.exact(site, False) for site in sites), *self.always]
        if (found := self._fitted(points, w)) is None:
            return
        weights, value = found
        wanted = math.inf if self.farkas else value - ledger.allowance(value) / 10
        if value <= (ELASTIC_GAP if self.farkas else ledger.lower):
            return
        before = ledger.lower
        for variant in filter(None, self._variants(sites, points, weights, w)):
            if self._claim(*variant):
                break
        if ledger.lower < wanted and numerical:
            more = [
                self.sites.exact(s, False) for s in self.sites.spread(w[int(self.farkas) :])[:200]
            ]
            self._claim([*more, *points], np.append(np.zeros(len(more)), weights), True)
        if ledger.lower > before:
            self.support = [site for site, weight in zip(sites, weights) if weight]

    def exchange(self, w: Array, sites: list[Site], target: float) -> Array | None:
        """Raise the bound towards `target`, by linear programs on more and more points.

        Returns the last one's solution.
        """
        last, first, found = -math.inf, int(self.farkas), None
        fixed, fixed_free, _ = self.system(self.always)
        if self.farkas:  # t >= -1, and equalities may be violated too
            both = np.vstack([fixed[fixed_free], -fixed[fixed_free]]) + self.cost
            fixed = np.vstack([fixed[~fixed_free], both, self.cost + self.cost[::-1]])
            fixed_free = np.zeros(len(fixed), bool)
        sites = [*sites, *self.sites.spread(w[first:])]
        for count in range(EXCHANGES if len(w) else 0):
            if len(sites) * len(w) > MAX_LP_ENTRIES:
                break
            own = self.unit_rows(sites)
            free = np.append(np.zeros(len(sites), bool), fixed_free)
            if (
                solution := solve_near(self.cost, np.vstack([own, fixed]), free, w, self.budget)
            ) is None:
                break
            found, used = solution.x, [s for s, k in zip(sites, solution.multipliers) if k > 0]
            value = found[0] if self.farkas else self.scaled.objective(found)
            stalled = value - last < 1e-3 * (target - value) < math.inf or count == EXCHANGES - 1
            cuts = [] if value >= target or stalled else self.sites.violated(found[first:], used)
            if not cuts or not count:
                self.bound(used, found, not cuts)
            if not cuts or self.ledger.closed:
                break
            sites, last = sites + cuts, value
        return found
