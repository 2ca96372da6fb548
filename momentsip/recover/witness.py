"""The second bound of a scaled program from finitely many points, checked in original units.

Scaling hides an unknown whose coefficients are tiny at the chosen points: a combination then
seems to balance, although a huge value of that unknown would undo it. Such columns are examined
again with exact data.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from momentsip.algebra.dense import EPS, Array, dot, largest, mm, nonzero_or_one
from momentsip.algebra.series import Jet
from momentsip.budget import Budget
from momentsip.recover.discretization import combine, solve_discretized
from momentsip.recover.search import Landscape, Minima
from momentsip.reductions.conditioning import Conditioned
from momentsip.reductions.program import LinearSIP

EXCHANGES = 10
MAX_LP_ENTRIES = 3e6
LP_UNIT = 1e-3  # the linear programs move in steps of this size
NEGLIGIBLE = 1e-14  # of the largest weight
FAINT = 1e-8  # of a column's size: smaller values have too few digits to be trusted
BALANCED = 1e-6  # of a column's own terms
LOCATION = 1e-11  # how well an inner point is placed, which matters where a column changes sign


@dataclass(frozen=True, eq=False)
class Support:
    """Points of each block, and the finite inequalities (a mask) that stand beside them."""

    points: list[Array]
    finite: Array

    def split(self, weights: Array) -> list[Array]:
        """Per block, then one array for the inequalities and equalities."""
        return np.split(weights, np.cumsum([len(p) for p in self.points], dtype=int))

    def rows(self, sip: LinearSIP) -> Array:
        own = (block.rows(p) for block, p in zip(sip.blocks, self.points))
        return np.vstack([*own, sip.inequalities[self.finite]])

    def loaded(self, weights: Array, share: float = 0.0) -> tuple[Support, Array]:
        """The part that carries weight, and the weights on it."""
        count = sum(map(len, self.points)) + np.count_nonzero(self.finite)
        keep = (weights > share * weights[:count].max(initial=0)) | (
            np.arange(len(weights)) >= count
        )
        *own, rest = self.split(keep)
        finite = self.finite.copy()
        finite[self.finite] = rest[: np.count_nonzero(self.finite)]
        return Support([p[k] for p, k in zip(self.points, own)], finite), weights[keep]


class Witness:
    """`lower` is the best bound so far, in the original objective's units; `support` gave it."""

    def __init__(self, sip: LinearSIP, scaled: Conditioned, landscapes: list[Landscape]) -> None:
        self.sip, self.scaled, self.program, self.landscapes = (
            sip,
            scaled,
            scaled.program,
            landscapes,
        )
        self.lower = -math.inf
        self.support: Support | None = None
        self._ratios = [b.scale / own.scale for own, b in zip(sip.blocks, self.program.blocks)]

    def weigh(self, w: Array, support: Support, guess: Array | None = None) -> Array:
        """Multipliers on the support. Their bound is taken if it stands every check."""
        found = combine(self.program, support.rows(self.program), w, guess)
        bound = self.scaled.unit * found.bound + self.scaled.offset
        if bound > self.lower and not self.scaled.rank_in_doubt:
            used, weights = support.loaded(found.weights, NEGLIGIBLE)
            # An equality's weight that is only rounding would be all that its unknown's column has.
            weights *= np.abs(weights) > NEGLIGIBLE * np.abs(weights).max(initial=0)
            bound -= self._data_error(w, used, weights)
            true = (land.genuine(p).all() for land, p in zip(self.landscapes, used.points))
            if bound > self.lower and all(true) and self._balances(used, weights):
                self.lower, self.support = bound, used
        return found.weights

    def _data_error(self, w: Array, support: Support, weights: Array) -> float:
        """What the rounding and interpolation of the rows can be worth."""
        # The scaled rows were rounded at the size of the centre, however small x has become.
        x, total = mm(abs(self.scaled.transform), np.abs(np.append(w, 1.0))), 0.0
        for block, points, own, ratio in zip(
            self.sip.blocks, support.points, support.split(weights), self._ratios
        ):
            sizes = block.data.magnitudes if block.data.chebyshev else block.data.sizes_at(points)
            errors = 2 * EPS * sizes + (0 if block.error is None else block.error)
            total += ratio * float((own * (errors @ x)).sum())
        return self.scaled.unit * total

    def _balances(self, support: Support, weights: Array) -> bool:
        """Whether the combination gives each original cost entry, relative to its own terms."""
        sip = self.sip
        *own, rest = support.split(weights * self.scaled.unit)
        finite = np.vstack([sip.inequalities[support.finite], sip.equalities])
        rest = rest / nonzero_or_one(largest(mm(finite, self.scaled.transform), 1))
        masses = [mass * ratio for mass, ratio in zip(own, self._ratios)]
        everything = np.concatenate([*masses, rest])

        def totals(rows: list[Array]) -> tuple[Array, Array]:
            stack = np.vstack([*rows, finite]).T[:-1]
            terms = np.abs(sip.cost[:-1]) + mm(np.abs(stack), np.abs(everything))
            return np.abs(sip.cost[:-1] - mm(stack, everything)), terms

        miss, terms = totals([b.rows(p) for b, p in zip(sip.blocks, support.points)])
        unseen = sum(mass.sum() * b.data.magnitudes[:-1] for b, mass in zip(sip.blocks, masses))
        suspect = (terms < FAINT * unseen) | (miss > BALANCED * terms)
        if not suspect.any():
            return True
        room = np.zeros(sip.count)
        for block, points, mass in zip(sip.blocks, support.points, masses):
            inner = (np.abs(points) < 1) | (not block.domain.bounded)
            slopes = np.abs(Jet(block.data, points, 1).jacobian()[:, :-1]) * inner[:, None]
            room += LOCATION * (mass @ slopes.sum(axis=2))
        if (miss + 4 * EPS * unseen <= BALANCED * terms + room)[suspect].all():
            return True
        miss, terms = totals(
            [b.precise_rows(p, snap=True) for b, p in zip(sip.blocks, support.points)]
        )
        return bool((miss <= BALANCED * terms + room)[suspect].all())

    def _first_points(self, w: Array, minima: list[Minima], tight: list[Array]) -> list[Array]:
        points = []
        for block, land, own, near in zip(self.program.blocks, self.landscapes, minima, tight):
            if land.exhaustive and not land.is_point:
                half = block.degree + 4
                spread = np.sin(np.arange(-half, half + 1) / half * np.pi / 2)[:, None]
            else:
                slack = block.data.combine(np.append(w, 1.0))
                spread = land.with_vectors(slack, land.samples, land.size)
            distances = (1e-6, 1e-4, 1e-2) if land.n < 4 else (1e-4,)
            near = land.around(near[: max(1, 2000 // land.n**2)], distances)
            points.append(np.vstack([own.points, near, spread]))
        return points

    def exchange(
        self,
        w: Array,
        minima: list[Minima],
        tight: list[Array],
        target: float,
        search: Callable[[Array, list[list[Array]]], list[Minima]],
        budget: Budget,
    ) -> None:
        """Raise `lower` towards `target` by linear programs on more and more points."""
        finite = np.ones(len(self.program.inequalities), bool)
        points, lands, last = self._first_points(w, minima, tight), self.landscapes, -math.inf
        for _ in range(EXCHANGES if self.sip.count and not self.scaled.rank_in_doubt else 0):
            if sum(map(len, points)) * self.sip.count > MAX_LP_ENTRIES:
                return
            support = Support(points, finite)
            rows = support.rows(self.program)
            if (found := solve_discretized(self.program, rows, w, LP_UNIT, budget)) is None:
                return
            used = support.loaded(found[1])[0].points
            if not all(land.genuine(p).all() for land, p in zip(lands, used)):
                points = [p[land.genuine(p)] for land, p in zip(lands, points)]
                continue
            self.weigh(found[0], support, found[1])
            if self.lower >= target or self.lower - last < 1e-3 * (target - self.lower) < math.inf:
                return
            last = self.lower
            cuts = [m.points[m.values < -1e-13] for m in search(found[0], [[p] for p in used])]
            if not any(map(len, cuts)):
                return
            for i, (block, land) in enumerate(zip(self.program.blocks, lands)):
                # Where every slack vanishes, the cuts that count are the limits towards it.
                shrunk = (
                    np.kron([[0.1], [1e-2], [1e-3], [1e-4]], cuts[i])
                    if block.vanishes_at_centre
                    else cuts[i][:0]
                )
                points[i] = np.vstack([points[i], cuts[i], land.onto(shrunk)])

    def objective(self, w: Array) -> float:
        return self.scaled.unit * dot(self.program.cost[:-1], w) + self.scaled.offset
