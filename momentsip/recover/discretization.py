"""The second bound: any finite set of points gives one, by the Haar dual (Guo, (2.1)).

If weights >= 0 combine the rows at true points of the index sets into the cost, the same
combination of their constants bounds the optimum. The weights are verified here, whatever found
them: a combination that misses the cost by more than rounding proves nothing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog, nnls

from momentsip.algebra.dense import (
    EPS,
    Array,
    dot,
    least_squares,
    mm,
    nonzero_or_one,
    regular_solution,
)
from momentsip.budget import Budget
from momentsip.reductions.program import LinearSIP

MISS = 50 * EPS  # of each cost entry's own terms
ROUNDING = 20 * EPS  # of the largest terms
TRUST_RADIUS = 1e4  # keeps the linear program bounded; a multiplier on it spoils the bound
PIVOTS = 50  # per unknown; on nearly parallel rows the simplex method can go on for ever
LP_OPTIONS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "presolve": False,
}


@dataclass(frozen=True, eq=False)
class Combination:
    """Weights on the rows, then on the program's equalities, and the bound (-inf if none)."""

    weights: Array
    bound: float


def _nonnegative_fit(matrix: Array, target: Array, free: int) -> Array:
    """Least squares with all weights nonnegative, except the last `free`."""
    plain = regular_solution(matrix, target)
    if plain is not None and (plain[: len(plain) - free] >= 0).all():
        return plain
    both = np.hstack([matrix, -matrix[:, matrix.shape[1] - free :]])
    if not both.size:
        return np.zeros(matrix.shape[1])
    lengths = nonzero_or_one(np.linalg.norm(both, axis=0))
    try:
        found = nnls(both / lengths, target, maxiter=30 * both.shape[1] + 100)[0] / lengths
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(matrix.shape[1])
    weights = found[: matrix.shape[1]]
    weights[len(weights) - free :] -= found[matrix.shape[1] :]
    return weights


def combine(sip: LinearSIP, rows: Array, x: Array, guess: Array | None = None) -> Combination:
    """The best weights on these inequality rows, and the bound that they prove.

    `x` is near the optimum: it is where any leftover of the combination is charged.
    """
    everything, free = np.vstack([rows, sip.equalities]), len(sip.equalities)
    matrix, cost, point = everything[:, :-1].T, sip.cost[:-1], np.append(x, 1.0)
    slack = mm(everything, point)
    if guess is None:
        # Of all exact combinations, prefer those on rows that are tight.
        excess = np.maximum(slack, 0) / (np.abs(slack).max(initial=0) or 1.0)
        guess = _nonnegative_fit(np.vstack([matrix, 1e-5 * excess]), np.append(cost, 0), free)
    weights = guess.copy()
    used = (weights > 0) | (np.arange(len(weights)) >= len(rows))
    for _ in range(2):
        weights[used] += least_squares(matrix[:, used], cost - mm(matrix, weights))
        weights[: len(rows)] = np.maximum(weights[: len(rows)], 0)
    miss, terms = (
        np.abs(cost - mm(matrix, weights)),
        np.abs(cost) + mm(np.abs(matrix), np.abs(weights)),
    )
    if (miss > MISS * terms + ROUNDING * terms.max(initial=0)).any():
        return Combination(weights, -np.inf)
    noise = dot(miss, 1 + np.abs(x)) + 4 * EPS * dot(
        np.abs(weights), mm(np.abs(everything), np.abs(point))
    )
    return Combination(weights, dot(sip.cost, point) - dot(weights, slack) - noise)


def solve_discretized(
    sip: LinearSIP, rows: Array, x: Array, unit: float, budget: Budget
) -> tuple[Array, Array] | None:
    """The solution and multipliers of the linear program on these rows, near x.

    It is posed in steps from x of size `unit`, so that HiGHS's absolute tolerances are small
    beside the gap in question.
    """
    point, lengths = np.append(x, 1.0), nonzero_or_one(np.abs(rows[:, :-1]).max(axis=1, initial=0))
    if not (np.isfinite(rows).all() and np.isfinite(x).all()):
        return None
    radius = TRUST_RADIUS * max(1, np.abs(x).max()) / unit
    equalities = (
        (sip.equalities[:, :-1], -mm(sip.equalities, point) / unit)
        if len(sip.equalities)
        else (None, None)
    )
    budget.check()
    limits = {
        "maxiter": PIVOTS * (sip.count + 100),
        "time_limit": float(np.clip(budget.remaining, 1e-3, 1e9)),
    }
    found = linprog(
        sip.cost[:-1],
        -rows[:, :-1] / lengths[:, None],
        np.minimum(mm(rows, point) / lengths / unit, 1e15),
        *equalities,
        bounds=(-radius, radius),
        method="highs-ds",
        options=LP_OPTIONS | limits,
    )
    if found.status:
        return None
    weights = np.maximum(-found.ineqlin.marginals, 0) / lengths
    return x + unit * found.x, np.append(weights, found.eqlin.marginals)
