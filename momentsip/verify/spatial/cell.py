"""A node of the spatial tree: a box in the columns of a graph, with the rows that hold on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from momentsip.algebra.dense import EPS, Array
from momentsip.verify.nodes import Lower, Node
from momentsip.verify.spatial.cuts import Request, envelopes
from momentsip.verify.spatial.graph import Frozen, Graph
from momentsip.verify.spatial.intervals import LARGEST, SMALLEST
from momentsip.verify.spatial.propagation import by_leading_terms, by_rows, propagate
from momentsip.verify.spatial.rows import NO_ROWS, Rows


class Cell(Node):
    """`ranges` (2, width) hold the node's feasible points with an objective up to `level`.

    Every method keeps that true, whatever its arguments are. Only the ledger calls them.
    """

    def __init__(
        self, graph: Graph, ranges: Array, level: float = math.inf, cuts: Rows = NO_ROWS
    ) -> None:
        super().__init__(None, [])
        self.graph, self.ranges, self.level, self.cuts = graph, ranges, level, cuts
        self.is_empty = False
        self._fixed: tuple[Frozen, Rows] | None = None

    @staticmethod
    def whole(graph: Graph) -> Cell:
        return Cell(graph, np.hstack([graph.box, np.ones((2, 1))]))

    def _make_room(self) -> None:
        """For any columns that the graph has gained."""
        if (more := self.graph.width - self.ranges.shape[1]) > 0:
            self.ranges = np.hstack([self.ranges, np.outer([-np.inf, np.inf], np.ones(more))])

    @property
    def frozen(self) -> Frozen:
        self._make_room()
        return self.graph.frozen()

    @property
    def rows(self) -> Rows:
        """The cutoff, the graph's rows, the envelopes of a box that held this one, and the cuts."""
        graph = self.frozen
        if self._fixed is None or self._fixed[0] is not graph:
            own = [self._cutoff(), graph.rows, envelopes(graph, self.ranges)]
            self._fixed = graph, Rows.stack(own)
        return Rows.stack([self._fixed[1], self.cuts])

    def _cutoff(self) -> Rows:
        """level - objective >= 0; void at an infinite level."""
        own = self.graph.objective
        if (found := self.graph.cutoffs.get(self.level)) is None:
            column, error = np.append(own.column, self.graph.one), np.append(own.error, 0.0)
            value = np.append(-own.value, self.level)
            found = Rows.summed(0 * column, column, value, error, own.equality)
            self.graph.cutoffs = {self.level: found}
        return found

    def is_defined(self, rows: Rows) -> bool:
        """Whether the functions in some rows are, wherever the constraints hold."""
        graph, box, needed = self.frozen, self.ranges.copy(), self.graph.below(rows)
        own = [a for a in graph.applications if a.column in needed]
        own = [a for a in own if not a.function.is_defined(-math.inf, math.inf)]
        if own:
            propagate(box, graph, graph.rows.one_sided, False)
        return all(f.is_defined(*box[:, j].tolist()) for _, j, f in own)

    def _settle(self, holds_points: bool, bound: float = -math.inf) -> None:
        self.is_empty |= not holds_points
        if not (bound := math.inf if self.is_empty else bound) <= self.lower.proved:
            self.raise_to(Lower.of(min(bound, self.level) if bound == bound else -math.inf))

    def narrow(self, level: float) -> None:
        """Go on with the points up to a level, in the box that propagation leaves."""
        graph, self.level, self._fixed = self.frozen, min(self.level, level), None
        rows = Rows.stack([self._cutoff(), graph.rows.one_sided])
        holds_points = propagate(self.ranges, graph, rows)
        self._settle(holds_points, self.graph.objective.least(self.ranges)[0].item())

    def strengthen(self, requests: Sequence[Request], keep: Array | None) -> None:
        """Keep some of the cuts, and add others."""
        self._make_room()
        fresh = [request.rows(self.graph, self.ranges) for request in requests]
        self.cuts = Rows.stack([self.cuts if keep is None else self.cuts[keep], *fresh])

    def combine(self, weights: Array) -> None:
        """Use combinations (K, len(rows)) of the rows. Each holds, and so tightens the box."""
        rows, box = self.rows, self.ranges
        found = rows.combined(weights, box.shape[1])
        if np.isinf(box).any():
            by_leading_terms(box, found)
        self._settle(by_rows(box, found))

    def bound(self, weights: Array) -> None:
        """objective >= objective - weights.rows, and the box bounds that term by term (Neumaier and
        Shcherbina, *Safe bounds in linear and mixed-integer linear programming*).

        That it is at most the level then tightens the box by its reduced costs.
        """
        objective, box, one = self.graph.objective, self.ranges, self.graph.one
        both = Rows.stack([self.rows, -objective]).combined(
            np.append(weights, 1.0)[None], box.shape[1]
        )
        if both.error.any() or not (
            objective.value.any() or objective.error.any()
        ):  # else it overflowed
            least, value, error = (-both).least(box)[0].item(), both.value.copy(), both.error.copy()
            value[one] += self.level
            error[one] += EPS * abs(value[one])
            is_capped = abs(self.level) < LARGEST and np.isfinite(value[one])
            capped = replace(both, value=value, error=error)
            self._settle(not is_capped or by_rows(box, capped), least)

    def _child(self, column: int, low: float, high: float) -> Cell:
        child = Cell(self.graph, self.ranges.copy(), self.level, self.cuts)
        own = child.ranges[:, column]
        own[:], child.lower = (max(own[0], low), min(own[1], high)), self.lower
        return child

    def split(self, column: int, at: float | None) -> list[Cell]:
        """At a value; or, with None, a product that is zero by which of its factors is."""
        self._make_room()
        self._fixed = None
        if at is None:
            factors = [own[1:] for own in self.graph.products if own[0] == column]
            if not factors or self.ranges[:, column].any():
                return []
            children = [self._child(j, 0.0, 0.0) for j in factors[0]]
        elif not abs(at) < LARGEST:
            return []
        else:
            at = at if abs(at) > SMALLEST else 0.0
            children = [self._child(column, -math.inf, at), self._child(column, at, math.inf)]
        self.cover([*children])
        return children
