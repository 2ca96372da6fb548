"""Linear programs, by HiGHS. Nothing that it returns is believed without a check."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from momentsip.algebra.dense import Array, Matrix, as_dense
from momentsip.budget import Budget

PIVOTS = 50  # per unknown; on nearly parallel rows the simplex method can go on for ever
TOLERANCE = 1e-10  # the least that HiGHS accepts


class LinearSolution(NamedTuple):
    """`multipliers` combine the inequalities, with weights >= 0, then the equalities."""

    x: Array
    multipliers: Array


def solve_lp(
    cost: Array,
    inequalities: Matrix,
    equalities: Matrix | None = None,
    bounds: Any = (None, None),
    budget: Budget | None = None,
) -> LinearSolution | None:
    """Minimize cost.x with inequalities (x, 1) >= 0 and equalities (x, 1) = 0; None if it fails."""
    equalities = inequalities[:0] if equalities is None else equalities
    is_sparse = sparse.issparse(inequalities)
    rows = (part.data if is_sparse else part for part in (inequalities, equalities))
    if not all(np.isfinite(part).all() for part in (cost, *rows)):
        return None
    options = {
        "primal_feasibility_tolerance": TOLERANCE,
        "dual_feasibility_tolerance": TOLERANCE,
        "presolve": is_sparse,
        "maxiter": PIVOTS * (len(cost) + 100),
    }
    if budget is not None:
        budget.check()
        options["time_limit"] = float(np.clip(budget.remaining, 1e-3, 1e9))
    found = linprog(
        cost,
        -inequalities[:, :-1],
        np.minimum(as_dense(inequalities[:, -1:])[:, 0], 1e15),
        equalities[:, :-1],
        -as_dense(equalities[:, -1:])[:, 0],
        bounds=bounds,
        method="highs-ds",
        options=options,
    )
    if found.status:
        return None
    signed = np.maximum(-found.ineqlin.marginals, 0)
    return LinearSolution(found.x, np.append(signed, found.eqlin.marginals))
