"""Linear programs, by HiGHS. Nothing that it returns is believed without a check."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from momentsip.algebra.dense import Array
from momentsip.budget import Budget

PIVOTS = 50  # per unknown; on nearly parallel rows the simplex method can go on for ever
TOLERANCE = 1e-10  # the least that HiGHS accepts


class LinearSolution(NamedTuple):
    """`multipliers` combine the inequalities, with weights >= 0, then the equalities."""

    x: Array
    multipliers: Array


def solve_lp(
    cost: Array,
    inequalities: Array,
    equalities: Array | None = None,
    bounds: Any = (None, None),
    budget: Budget | None = None,
) -> LinearSolution | None:
    """Minimize cost.x with inequalities (x, 1) >= 0 and equalities (x, 1) = 0; None if it fails."""
    equalities = inequalities[:0] if equalities is None else equalities
    if not all(np.isfinite(part).all() for part in (cost, inequalities, equalities)):
        return None
    options = {
        "primal_feasibility_tolerance": TOLERANCE,
        "dual_feasibility_tolerance": TOLERANCE,
        "presolve": False,
        "maxiter": PIVOTS * (len(cost) + 100),
    }
    if budget is not None:
        budget.check()
        options["time_limit"] = float(np.clip(budget.remaining, 1e-3, 1e9))
    found = linprog(
        cost,
        -inequalities[:, :-1],
        np.minimum(inequalities[:, -1], 1e15),
        equalities[:, :-1],
        -equalities[:, -1],
        bounds=bounds,
        method="highs-ds",
        options=options,
    )
    if found.status:
        return None
    signed = np.maximum(-found.ineqlin.marginals, 0)
    return LinearSolution(found.x, np.append(signed, found.eqlin.marginals))
