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


class LinearSolution(NamedTuple):
    """`multipliers` combine the inequalities, with weights >= 0, then the equalities."""

    x: Array
    multipliers: Array


class LinearProgram:
    """Inequalities (x, 1) >= 0 and equalities (x, 1) = 0. Each solve starts from the last basis."""

    def __init__(
        self, inequalities: Matrix, equalities: Matrix | None = None, bounds: Any = (None, None)
    ) -> None:
        both = [inequalities, inequalities[:0] if equalities is None else equalities]
        is_sparse, self._count = sparse.issparse(inequalities), inequalities.shape[0]
        rows = sparse.vstack(both, "csr") if is_sparse else np.vstack(both)
        a, least = sparse.csr_array(rows[:, :-1]), -as_dense(rows[:, -1:])[:, 0]
        self._solver, n = highspy.Highs(), a.shape[1]
        options: dict[str, Any] = {
            "output_flag": False,
            "solver": "simplex",
            "primal_feasibility_tolerance": TOLERANCE,
            "dual_feasibility_tolerance": TOLERANCE,
            "presolve": "on" if is_sparse else "off",
            "simplex_iteration_limit": PIVOTS * (n + 100),
        }
        for name, value in options.items():
            self._solver.setOptionValue(name, value)
        ends = np.broadcast_to(np.array(bounds, float), (n, 2))
        self._solver.addVars(n, *np.where(np.isnan(ends), [-np.inf, np.inf], ends).T.copy())
        most = np.where(np.arange(len(least)) < self._count, np.inf, least)
        own = len(least), np.maximum(least, -1e15), most, a.nnz, a.indptr, a.indices, a.data
        finite = np.isfinite(a.data).all() and np.isfinite(least).all()
        self._is_valid = finite and self._solver.addRows(*own) != highspy.HighsStatus.kError

    def minimize(self, cost: Array, budget: Budget | None = None) -> LinearSolution | None:
        """None if it fails."""
        solver = self._solver
        if not (self._is_valid and np.isfinite(cost).all()):
            return None
        if budget is not None:
            budget.check()
            solver.setOptionValue("time_limit", float(np.clip(budget.remaining, 1e-3, 1e9)))
        solver.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        solver.run()
        if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        found = solver.getSolution()
        multipliers = np.array(found.row_dual)
        multipliers[: self._count] = np.maximum(multipliers[: self._count], 0)
        return LinearSolution(np.array(found.col_value), multipliers)


def solve_lp(
    cost: Array,
    inequalities: Matrix,
    equalities: Matrix | None = None,
    bounds: Any = (None, None),
    budget: Budget | None = None,
) -> LinearSolution | None:
    """Minimize cost.x over a `LinearProgram`; None if it fails."""
    return LinearProgram(inequalities, equalities, bounds).minimize(cost, budget)
