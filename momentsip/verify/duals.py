"""Bounds from finitely many valid inequalities: weak duality, with the weights made exact.

If rows a_k.x + b_k >= 0 hold for every feasible x, and weights w >= 0 give sum of w_k a_k = c, then
c.x >= -sum of w_k b_k (Haar's dual; with c = 0, Farkas's lemma). Floating-point weights never give
c exactly, and x may be as large as it likes. So the weights of a regular basis are solved for, in
balls or in rationals, and must stay nonnegative (compare Neumaier and Shcherbina, *Safe bounds in
linear and mixed-integer linear programming*).
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from flint import arb, arb_mat, fmpq, fmpq_mat
from scipy.linalg import lapack

from momentsip.algebra.balls import (
    TINY,
    Number,
    float_above,
    floats,
    is_exact,
    is_zero,
    rounding,
)
from momentsip.algebra.dense import Array, mm, nonzero_or_one
from momentsip.algebra.exact import Poly, rational

SMALL = 30  # up to this order, elimination in balls takes a millisecond
LARGE = 300  # and beyond this, seconds
EXACT_WORK = 1e7  # the rank times the bits of all entries: a second of elimination in rationals


def linear_row(p: Poly, count: int) -> Array:
    """An affine polynomial's coefficients, with the constant last."""
    row = np.full(count + 1, fmpq(0), object)
    for m, c in p.terms.items():
        row[m[0] if m else -1] = c
    return row


def _preconditioned(matrix: arb_mat, right: arb_mat, near: Array) -> list[Number] | None:
    """If |I - R A| <= alpha < 1, the error of z is at most |R (b - A z)| / (1 - alpha) (Rump)."""
    n, scales = len(near), 2.0 ** -np.round(np.log2(nonzero_or_one(np.abs(near).max(axis=0))))
    near = near * scales
    inverse, singular = lapack.dgetri(*lapack.dgetrf(near)[:2])
    if singular:
        return None
    radii = np.array([float(v.rad()) for v in matrix.entries()]).reshape(n, n) * scales
    spread = (rounding(n) * np.abs(near) + 2 * radii + TINY).sum(axis=1)
    alpha = (np.abs(np.eye(n) - mm(inverse, near)).sum(axis=1) + mm(np.abs(inverse), spread)).max()
    if not alpha < 0.4:
        return None
    z = arb_mat(n, 1)
    for _ in range(3):
        step = scales * mm(inverse, np.array([*map(float, (right - matrix * z).entries())]))
        z = (z + arb_mat(n, 1, step.tolist())).mid()
    residual = np.array([float_above(abs(v)) for v in (right - matrix * z).entries()])
    error = 2 * mm(np.abs(inverse), residual).max() + TINY
    return [v + arb(0, error * s) for v, s in zip(z.entries(), scales.tolist())]


def _in_balls(rows: Array, near: Array, residual: Array) -> list[Number] | None:
    """Weights on a square basis of rows that give the residual."""
    matrix, right = arb_mat(rows.T.tolist()), arb_mat(len(rows), 1, residual.tolist())
    found = _preconditioned(matrix, right, near.T) if len(rows) > SMALL else None
    try:
        return matrix.solve(right).entries() if found is None and len(rows) <= LARGE else found
    except ZeroDivisionError:
        return None


def _in_rationals(rows: Array, residual: Array) -> list[Number] | None:
    """The same for rows of any rank, the first ones preferred."""
    if len(rows) > LARGE or not all(map(is_exact, (*rows.flat, *residual))):
        return None
    # Each point has denominators of its own, which must not multiply up across the points.
    table = [*rows.tolist(), residual.tolist()]
    scales = [math.lcm(*(int(v.q) for v in row)) for row in table]
    whole = [[(v * scale).p for v in row] for row, scale in zip(table, scales)]
    if min(rows.shape) * sum(v.bit_length() for row in whole for v in row) > EXACT_WORK:
        return None
    echelon, rank = fmpq_mat(whole).transpose().rref()
    out = [fmpq(0)] * len(rows)
    for line in echelon.tolist()[:rank]:
        if (k := next(k for k, entry in enumerate(line) if entry)) == len(rows):
            return None
        out[k] = line[-1] * scales[k] / scales[-1]
    return out


def dual_bound(
    rows: Array, free: Array, cost: Array, weights: Array, implied: Sequence[int] = ()
) -> Number | None:
    """A lower bound on cost.(x, 1) where the rows (K, m + 1) are >= 0, and the `free` ones zero.

    `weights` are approximate multipliers. None if no exact ones are found beside them. In the
    `implied` columns, the cost and all rows are the same combination of their other entries.
    """
    used = np.flatnonzero(free | (weights > 0))
    rows, free, weights = rows[used], free[used], weights[used]
    near = floats(rows[:, :-1])
    if not (np.isfinite(weights).all() and np.isfinite(near).all()):
        return None
    seen = near.any(axis=0) | (floats(cost[:-1]) != 0)
    for j in np.flatnonzero(~seen):
        seen[j] = not all(map(is_zero, (*rows[:, j], cost[j])))
    seen[list(implied)] = False
    columns, exact = np.flatnonzero(seen), np.array([*map(rational, weights.tolist())], object)
    if not len(used):
        return None if len(columns) else cost[-1]
    matrix, near = rows[:, columns], near[:, columns]
    residual = cost[columns] - exact @ matrix
    # The basis prefers heavy rows, whose weights can best afford to change.
    lengths = nonzero_or_one(np.abs(near).max(axis=1, initial=0))
    heaviest = np.abs(weights * lengths).max() or 1.0
    scaled = near * np.where(free, heaviest / lengths, weights)[:, None]
    scaled /= nonzero_or_one(np.abs(scaled).max(axis=0))
    order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True)[1] if len(columns) else used[:0]
    basis = order[: len(columns)]
    attempts = [(order, lambda: _in_rationals(matrix[order], residual))]
    if len(basis) == len(columns) > 0:
        attempts.insert(0, (basis, lambda: _in_balls(matrix[basis], near[basis], residual)))
    for chosen, solve in attempts:
        if (change := solve() if len(columns) else []) is not None:
            corrected = exact.copy()
            corrected[chosen] += np.array(change, object)
            if all(w >= 0 for w in corrected[~free]):
                return cost[-1] - corrected @ rows[:, -1]
    return None
