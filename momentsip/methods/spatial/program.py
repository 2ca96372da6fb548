"""The linear program of a cell, scaled so that its box is [-1, 1] and its rows are of size 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentsip.algebra.dense import EPS, Array, nonzero_or_one
from momentsip.algebra.lp import Basis, Limits, LinearProgram
from momentsip.budget import Budget
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.spatial.rows import Rows

SOLVE_SECONDS, PIVOT_SECONDS = 4e-4, 1e-8  # the second is per entry
NARROWEST = 1e-8  # of its size: a column is not magnified further, since rounding would show
LEANING = 1e-9  # a cost toward a column's infinite end, which the multipliers then outweigh
FAR = 1e3  # times a column's size: where an infinite end is put, so that there is a vertex


class Solver(LinearProgram):
    """It also keeps the `work` of its programs, in estimated seconds."""

    def __init__(self) -> None:
        super().__init__(scaled=True)
        self.work = 0.0


class Vertex(NamedTuple):
    """A solution in the graph's columns, with the multipliers of the cell's rows."""

    z: Array
    multipliers: Array


class CellProgram:
    """The cutoff, which is row 0, binds only in `extreme`. `typical` sizes unbounded columns.

    A `bare` program has the cuts, but not the envelopes.
    """

    def __init__(
        self,
        solver: Solver,
        cell: Cell,
        basis: Basis,
        budget: Budget,
        typical: Array,
        bare: bool = False,
    ) -> None:
        rows, box = cell.rows, cell.ranges
        self.solver, self.budget, self.rows = solver, budget, rows
        finite = np.isfinite(box)
        self.centre = np.where(finite, box, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        radius, size = (box[1] - box[0]) / 2, np.abs(self.centre)
        self.radius = np.where(
            radius < np.inf, np.maximum(radius, NARROWEST * size), size + typical + 1
        )
        self.radius[cell.graph.one] = 0.0
        self.leaning = LEANING * (finite[1].astype(float) - finite[0])
        self.objective = cell.graph.objective.dense(len(size))[0]
        limits, self.lengths = self._scaled(rows)
        self._cutoff, limits.low[0] = limits.low[:1].copy(), -np.inf
        if bare:
            limits.low[1 + len(cell.frozen.rows) : len(rows) - len(cell.cuts)] = -np.inf
        solver.load(self._inner(box), limits, basis)

    def _inner(self, box: Array) -> Array:
        return ((box - self.centre) / nonzero_or_one(self.radius)).clip(-FAR, FAR)

    def _scaled(self, rows: Rows) -> tuple[Limits, Array]:
        """Each row is eased by its rounding error: the program is empty only if the cell is."""
        values, centre = rows.value * self.radius[rows.column], self.centre[rows.column]
        lengths = nonzero_or_one(np.maximum.reduceat(np.abs(values), rows.starts))
        least = -rows.sums(rows.value * centre) / lengths
        slip = rows.sums((2 * EPS * np.abs(rows.value) + rows.error) * np.abs(centre)) / lengths
        low, high = least - slip, np.where(rows.equality, least + slip, np.inf)
        ends = np.minimum(low, 1e15), np.maximum(high, -1e15)
        return Limits(rows.starts, rows.column, values / lengths[rows.row], *ends), lengths

    def add(self, cuts: Rows) -> None:
        limits, lengths = self._scaled(cuts)
        self.rows, self.lengths = Rows.stack([self.rows, cuts]), np.append(self.lengths, lengths)
        self.solver.add(limits)

    def drop(self, cuts: Array) -> Array:
        """Forget the last rows by a mask. Returns their numbers, for the solver."""
        gone = np.append(np.zeros(len(self.rows) - len(cuts), bool), cuts)
        if gone.any():
            self.rows, self.lengths = self.rows[~gone], self.lengths[~gone]
        return np.flatnonzero(gone)

    def depths(self, rows: Rows, z: Array) -> Array:
        """How far a point is outside each row, in units of the box."""
        lengths = np.maximum.reduceat(np.abs(rows.value * self.radius[rows.column]), rows.starts)
        values = rows(z)
        return np.where(rows.equality, np.abs(values), -values) / nonzero_or_one(lengths)

    def _minimize(self, cost: Array, primal: bool, leaning: bool = False) -> Vertex | None:
        scaled = cost * self.radius
        unit = np.abs(scaled).max() or 1.0
        solver, before = self.solver, self.solver.pivots
        found = solver.minimize(scaled / unit + leaning * self.leaning, self.budget, primal)
        solver.work += SOLVE_SECONDS + PIVOT_SECONDS * (solver.pivots - before + 5) * len(
            self.rows.row
        )
        if found is None:
            return None
        return Vertex(self.centre + self.radius * found.x, unit * found.multipliers / self.lengths)

    def minimum(self, leaning: bool = False) -> Vertex | None:
        return self._minimize(self.objective, False, leaning)

    def extreme(self, column: int, sign: int) -> Vertex | None:
        """The least value of sign * z[column], once the program is confined."""
        return self._minimize(sign * np.eye(1, len(self.radius), column)[0], True)

    def confine(self, box: Array) -> None:
        """To a smaller box, and to the points up to the cell's level."""
        self.solver.limit(np.zeros(1, int), self._cutoff, np.full(1, np.inf))
        self.solver.confine(self._inner(box))

    def farkas(self) -> Array | None:
        ray = self.solver.farkas()
        return None if ray is None else ray / self.lengths
