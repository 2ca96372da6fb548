"""Both levels of a semi-infinite program with any elementary functions, for local search.

Their polynomials are in the columns of a graph, which gives the derivatives.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy as sp

from momentsip.algebra.balls import precision
from momentsip.algebra.dense import EPS, Array, mm
from momentsip.algebra.exact import ONE, Poly, rational
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval
from momentsip.budget import Budget
from momentsip.local import slqp
from momentsip.local.evaluation import GraphProblem
from momentsip.local.lower_level import IndexSearch, Minimizer, System
from momentsip.local.refine import Refiner
from momentsip.model.exact import Constraint, Statement
from momentsip.model.relations import Condition
from momentsip.reductions.nonlinear import SemiInfiniteConstraint, UpperLevel
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.spatial.graph import EXACT, Graph
from momentsip.verify.spatial.reading import Reader
from momentsip.verify.taylor import Undefined

SAMPLES = 400
APART = 0.1  # of the box: starts are at least so far from each other
FAR = 1e3  # in an unbounded set, the samples reach so far


def spans_of(box: Array) -> list[Interval]:
    return [(*(rational(v) if np.isfinite(v) else None for v in ends),) for ends in box.T.tolist()]  # type: ignore[misc]


class GraphSystem(System):
    """Some expressions and then a set's conditions, inequalities first, in the given symbols.

    `box` (2, n) holds the set, within the box that is `known` for its first variables. Raises
    `Undefined` unless the first expression is defined on all of that.
    """

    def __init__(
        self,
        symbols: Sequence[sp.Symbol],
        expressions: Sequence[sp.Expr],
        conditions: Sequence[Condition],
        known: Array,
    ) -> None:
        graph, n = Graph(len(symbols)), len(symbols)
        reader, conditions = Reader(graph, symbols), sorted(conditions, key=lambda k: k.equality)
        with precision():
            self.polys = [reader(e) for e in (*expressions, *(k.slack for k in conditions))]
        walls, kinds = self.polys[len(expressions) :], [k.equality for k in conditions]
        self.region = Region(
            n, *(tuple(p for p, k in zip(walls, kinds) if k == kind) for kind in (0, 1))
        )
        graph.box[:, : known.shape[1]] = known
        graph.require([(p, EXACT) for p in walls], kinds)
        rows = graph.rows([(p, EXACT) for p in self.polys])
        graph.objective, self.matrix = graph.rows([(self.polys[0], EXACT)]), rows.dense(graph.width)
        if not (cell := Cell.whole(graph)).is_defined(graph.objective):
            raise Undefined
        cell.narrow(np.inf)
        self.box, self.problem = cell.ranges[:, :n], GraphProblem(graph)
        self._widest = np.maximum((self.box[1] - self.box[0]) / 2, 1e-9)
        self.radius = np.where(np.isfinite(self._widest), self._widest, 1.0)

    def values(self, points: Array) -> Array:
        return mm(self.matrix, self.problem.evaluation.values(points.T)).T

    def linear(self, points: Array) -> tuple[Array, Array]:
        own = self.problem.evaluation
        z = own.values(points.T)
        return mm(self.matrix, z).T, np.array([mm(self.matrix, own.gradients(v)) for v in z.T])

    def hessian(self, point: Array, weights: Array) -> Array:
        own = self.problem.evaluation
        z = own.values(point)
        return own.hessian(z, own.gradients(z), weights @ self.matrix)

    def noise(self, point: Array) -> Array:
        return 8 * EPS * np.abs(self.matrix) @ np.abs(self.problem.evaluation.values(point))


class GraphSearch(IndexSearch):
    """On one part of a fixed set, for x in a box: local search from the lowest of many samples."""

    system: GraphSystem

    def __init__(
        self,
        statement: Statement,
        c: Constraint,
        part: list[Condition],
        sign: int,
        box: Array,
        budget: Budget,
    ) -> None:
        symbols, n = (*statement.model.variables, *c.index), statement.count
        system = GraphSystem(symbols, [sign * c.cells[0, 0]], part, box)
        slack, spans = system.polys[0], spans_of(system.box)
        super().__init__(
            SemiInfiniteConstraint(n, system.region, slack, ONE, spans, c, None, len(c.index)),
            system,
        )
        rng, ends, self.budget = np.random.default_rng(0), system.box[:, n:], budget
        nearest = np.zeros(len(c.index)).clip(*ends)
        reach = np.where(np.isfinite(ends[1] - ends[0]), np.inf, FAR ** rng.random((SAMPLES, 1)))
        low, high = np.maximum(ends[0], nearest - reach), np.minimum(ends[1], nearest + reach)
        self._pool = low + (high - low) * rng.uniform(-0.05, 1.05, low.shape).clip(0, 1)

    def _starts(self, x: Array, count: int) -> list[Array]:
        """The samples with the least slack that are inside the set, or else nearest to it."""
        n, system, out = self.constraint.n, self.system, list[Array]()
        values = system.values(np.hstack([np.tile(x[:n], (SAMPLES, 1)), self._pool]))
        count_inside = 1 + len(system.region.inequalities)
        misses = np.maximum(-values[:, 1:count_inside], 0).sum(axis=1) + np.abs(
            values[:, count_inside:]
        ).sum(axis=1)
        outside = ~(misses <= np.nanquantile(np.append(misses, 0), 0.1))
        left = self._pool[np.lexsort([values[:, 0], outside])]
        while len(left) and len(out) < count:
            out.append(left[0])
            left = left[(np.abs(left - left[0]) > 2 * APART * system.radius[n:]).any(axis=1)]
        return out

    def minima(self, x: Array, starts: Sequence[Array] = (), samples: int = 12) -> list[Minimizer]:
        n, system, found = self.constraint.n, self.system, list[Minimizer]()
        box = np.hstack([[x[:n], x[:n]], system.box[:, n:]])
        for y in (*starts, *self._starts(x, 1 + samples // 3)):
            point = np.append(x[:n], y)
            local = slqp.minimize(system.problem, point, box, system.sizes(point), self.budget)
            near = 1e-5 * system.sizes(local.x)[n:]
            if local.is_feasible and not any(
                (np.abs(c.y - local.x[n:]) < near).all() for c in found
            ):
                found.append(self.minimizer(x, local.x[n:]))
        return sorted((c for c in found if np.isfinite(c.value)), key=lambda c: c.value)

    def samples(self, x: Array) -> Array:
        return np.array(self._starts(x, 2 * self.constraint.n + 3))


def graph_refiner(
    statement: Statement, root: Cell, searches: Sequence[IndexSearch], budget: Budget
) -> Refiner:
    finite, box = [c for c, _ in statement.finite], root.ranges[:, : statement.count]
    system = GraphSystem(
        statement.model.variables, [statement.signed_objective, sp.S.One], finite, box
    )
    upper_level = UpperLevel(system.region, system.polys[0], Poly.constant(1), spans_of(box), root)
    return Refiner(upper_level, searches, budget, system)
