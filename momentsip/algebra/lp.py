"""Linear programs, by HiGHS. Nothing that it returns is believed without a check."""

from __future__ import annotations

from typing import Any, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from momentsip.algebra.dense import Array, Matrix, as_dense
from momentsip.budget import Budget

PIVOTS = 50  # per unknown; on nearly parallel rows the simplex method can go on for ever
TOLERANCE = 1e-10  # the least that HiGHS accepts
DUAL, PRIMAL, DEVEX = 1, 4, 1  # HiGHS's numbers for these methods

Basis = Any  # highspy.HighsBasis


class LinearSolution(NamedTuple):
    """`multipliers` are the rows': at least 0 at a lower limit, and at most 0 at an upper one."""

    x: Array
    multipliers: Array


class Limits(NamedTuple):
    """low <= A x <= high, with A in compressed rows; `starts` has one entry per row."""

    starts: Array
    columns: Array
    values: Array
    low: Array
    high: Array


class LinearProgram:
    """One solver, for one program after another. Each solve starts from the last basis.

    `pivots` counts the steps of all solves. A `scaled` program has entries and ranges near 1.
    """

    def __init__(self, presolve: bool = False, scaled: bool = False) -> None:
        self._solver, self._is_valid, self.pivots = highspy.Highs(), False, 0
        self._set(
            output_flag=False,
            solver="simplex",
            primal_feasibility_tolerance=TOLERANCE,
            dual_feasibility_tolerance=TOLERANCE,
            presolve="on" if presolve else "off",
        )
        if scaled:  # setting up exact edge weights would cost more than a few pivots do
            self._set(simplex_scale_strategy=0, simplex_dual_edge_weight_strategy=DEVEX)
            self._set(small_matrix_value=1e-12)

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self._solver.setOptionValue(name, value)

    def load(self, box: Array, limits: Limits, basis: Basis = None) -> None:
        """A new program with x in the box (2, n). A basis of another shape is ignored."""
        solver, n = self._solver, box.shape[1]
        solver.clearModel()
        self._set(simplex_iteration_limit=PIVOTS * (n + 100))
        self._is_valid = solver.addVars(n, *box) != highspy.HighsStatus.kError
        self.add(limits)
        if basis is not None and self._is_valid:
            solver.setBasis(basis)

    def add(self, limits: Limits) -> None:
        starts, columns, values, low, high = limits
        own = len(low), low, high, len(values), starts, columns, values
        known = np.isfinite(values).all() and not np.isnan(low).any()
        self._is_valid &= bool(known) and self._solver.addRows(*own) != highspy.HighsStatus.kError

    def limit(self, rows: Array, low: Array, high: Array) -> None:
        for own in zip(rows.tolist(), low.tolist(), high.tolist()):
            self._solver.changeRowBounds(*own)

    def confine(self, box: Array) -> None:
        self._solver.changeColsBounds(box.shape[1], np.arange(box.shape[1]), *box)

    def basis(self, without: Array | None = None) -> Basis:
        """The last one; rows that have slack may be deleted first."""
        if without is not None and len(without):
            self._solver.deleteRows(len(without), without)
        return self._solver.getBasis()

    def minimize(
        self, cost: Array, budget: Budget | None = None, primal: bool = False
    ) -> LinearSolution | None:
        """None if it fails. The `primal` method is quicker when only the cost has changed."""
        solver = self._solver
        if not (self._is_valid and np.isfinite(cost).all()):
            return None
        if budget is not None:
            budget.check()
            self._set(time_limit=solver.getRunTime() + min(max(budget.remaining, 1e-3), 1e9))
        self._set(simplex_strategy=PRIMAL if primal else DUAL)
        solver.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        solver.run()
        status, pivots = solver.getInfoValue("simplex_iteration_count")
        self.pivots += int(pivots) if status == highspy.HighsStatus.kOk else 0
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found = solver.getSolution()
        return LinearSolution(np.array(found.col_value), np.array(found.row_dual))

    def farkas(self) -> Array | None:
        """After a failure, multipliers that show the rows to be inconsistent, if they are."""
        if self._solver.getModelStatus() != highspy.HighsModelStatus.kInfeasible:
            return None
        _, exists, ray = self._solver.getDualRay()  # type: ignore[attr-defined]
        return np.array(ray) if exists else None


def solve_lp(
    cost: Array,
    inequalities: Matrix,
    equalities: Matrix | None = None,
    bounds: Any = (None, None),
    budget: Budget | None = None,
) -> LinearSolution | None:
    """Minimize cost.x where inequalities (x, 1) >= 0 and equalities (x, 1) = 0, or give None."""
    both = [inequalities, inequalities[:0] if equalities is None else equalities]
    is_sparse, count = sparse.issparse(inequalities), inequalities.shape[0]
    rows = sparse.vstack(both, "csr") if is_sparse else np.vstack(both)
    a, least = sparse.csr_array(rows[:, :-1]), -as_dense(rows[:, -1:])[:, 0]
    if not np.isfinite(least).all():
        return None
    ends = np.broadcast_to(np.array(bounds, float), (a.shape[1], 2))
    most = np.where(np.arange(len(least)) < count, np.inf, least)
    program = LinearProgram(presolve=is_sparse)
    program.load(
        np.where(np.isnan(ends), [-np.inf, np.inf], ends).T.copy(),
        Limits(a.indptr[:-1], a.indices, a.data, np.maximum(least, -1e15), most),
    )
    if (found := program.minimize(cost, budget)) is not None:
        found.multipliers[:count] = np.maximum(found.multipliers[:count], 0)
    return found
