"""The discretization bound from many points at once, for a dual measure on a curve or far out.

Exchange adds a few points per linear program, which suits a measure with a few atoms. Here each
program has thousands: the slack's minimizers from many starts, their neighbours, and samples. An
interior-point method gives every one a positive weight, so the weights stay positive when they are
made exact. By Caratheodory's theorem, one point more than there are unknowns then does as well;
they are found as in Litterer and Lyons, *High order recombination and an application to cubature
on Wiener space*.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import blas, lapack

from momentsip.algebra.dense import Array, least_squares, mm
from momentsip.budget import Budget
from momentsip.local.discretization import Discretization, Site

ROUNDS = 12
GAIN = 2.0  # a round that shrinks the distance to the target by less is the last
STARTS = 300, 6  # in each set: so many, and so many more for each unknown
WORK = 3e11, 100  # flops that all rounds may take: so many, or so many times a relaxation's step
ITERATIONS = 60  # of one linear program, at most
CHEAP = 1e9  # flops: such rounds go on a little longer without gain, while there is no bound
RADIUS, GROWTH = 100.0, 10.0  # of the box that keeps it bounded, in the scaled unknowns; per round
UNSEEN = 1e-11  # a direction that the rows see so faintly is one that they do not see
DIVERGED = 1e15  # weights on unit rows grow so large if the program has no solution
KEPT = 4  # times the number of unknowns: the heaviest points go on to the next round
WELL_CONDITIONED = 1e-3  # the reciprocal condition number of a Cholesky factor
TO_BOUNDARY = 0.95  # of the way, in one step
PROJECTIONS, DAMPING = 6, 0.8  # steps that remove the weights' residual; the most that one takes

# Many sites for a w: from these and so many random starts, with this seed
Scatter = Callable[[Array, Sequence[Site], int, int], list[Site]]


def _directions(rows: Array, free: Array) -> Array:
    """A basis of the steps that keep the `free` rows, on which the others are orthogonal."""
    basis = scipy.linalg.null_space(rows[free]) if free.any() else np.eye(rows.shape[1])
    if not basis.size or free.all():
        return basis[:, :0]
    triangle = scipy.linalg.qr(mm(rows[~free], basis) if free.any() else rows, mode="raw")[1]
    _, spectrum, turn = scipy.linalg.svd(triangle, full_matrices=False)
    seen = spectrum > UNSEEN * spectrum[0]
    return mm(basis, turn[seen].T / spectrum[seen]) * math.sqrt(len(rows) / len(basis))


def _longest(values: Array, changes: Array) -> float:
    return 1 / max(1.0, -float((changes / values).min()) / TO_BOUNDARY)


def _central_point(
    cost: Array, rows: Array, slacks: Array, gap: float, radius: float, budget: Budget
) -> tuple[Array, Array]:
    """A step with slacks + rows step >= 0, and weights that show its cost to be within the gap.

    This is Mehrotra's method, stopped on the central path. Unlike the homogeneous one it removes
    the residuals long before the gap, so that even the lightest weights exceed them. Whenever the
    Schur complement gets ill conditioned, its factor becomes a change of unknowns.
    """
    count, n = rows.shape
    rows = np.asfortranarray(np.vstack([rows, np.eye(n) / radius, -np.eye(n) / radius]))
    slacks, step, centred = np.append(slacks, np.ones(2 * n)), np.zeros(n), 0
    s = np.abs(slacks) + max(1e-2, np.abs(slacks).mean())
    weights, least = (np.abs(cost).max() or 1.0) / len(s) / s, gap / len(s)
    for _ in range(ITERATIONS):
        budget.check()
        root, failed = lapack.dpotrf(blas.dsyrk(1.0, rows * np.sqrt(weights / s)[:, None], trans=1))
        if failed or not np.isfinite(root[-1, -1]):
            break
        if lapack.dtrcon(root)[0] < WELL_CONDITIONED:
            rows = blas.dtrsm(1.0, root, rows, side=1, overwrite_b=1)
            cost, step, root = blas.dtrsv(root, cost, trans=1), mm(root, step), np.eye(n)
        miss, mean, target = slacks + mm(rows, step) - s, weights @ s / len(s), -weights * s
        for corrected in (False, True):
            pull = mm(rows.T, weights + (target - weights * miss) / s)
            change = lapack.dpotrs(root, pull - cost)[0]
            ds = mm(rows, change) + miss
            dw = (target - weights * ds) / s
            a, b = _longest(s, ds), _longest(weights, dw)
            if not corrected:
                aim = ((s + a * ds) @ (weights + b * dw) / len(s)) ** 2 / mean
                target += aim - ds * dw * min(a, b) if aim > least else least
        if not np.isfinite(a * b * change).all():
            break
        step, s, weights = step + a * change, s + a * ds, weights + b * dw
        centred += mean < 2 * least
        if centred and (b == 1 or centred > 4):
            break
    return radius * mm(rows[count : count + n], step), weights[:count]


def _eliminated(rows: Array) -> Array:
    """Nonnegative weights on as many rows as there are columns, with the same sum as all rows."""
    kernel = np.asfortranarray(scipy.linalg.qr(rows)[0][:, rows.shape[1] :])
    weights = np.ones(len(rows))
    while kernel.shape[1]:
        direction = kernel[:, 0] * np.sign(kernel[np.abs(kernel[:, 0]).argmax(), 0])
        k = np.divide(direction, weights, out=0 * weights, where=weights > 0).argmax()
        weights = np.maximum(weights - direction * (weights[k] / direction[k]), 0)
        weights[k], pivot = 0, np.abs(kernel[k]).argmax()
        kernel[:, [pivot, -1]] = kernel[:, [-1, pivot]]
        kernel, column = kernel[:, :-1], kernel[:, -1] / kernel[k, -1]
        if kernel.size:
            kernel = blas.dger(-1.0, column, kernel[k].copy(), a=kernel, overwrite_a=1)
            kernel[k] = 0
    return weights


def recombined(rows: Array, budget: Budget) -> Array:
    """The same for many rows: each pass sums them in groups, and keeps half of the groups."""
    weights, most = np.ones(len(rows)), rows.shape[1]
    while len(alive := np.flatnonzero(weights)) > most:
        budget.check()
        groups = np.arange(len(alive)) % (2 * most)
        sums = sparse.csr_array((weights[alive], (groups, np.arange(len(alive))))) @ rows[alive]
        weights[alive] *= _eliminated(sums)[groups]
    return weights


def _compressed(
    cost: Array, rows: Array, slacks: Array, weights: Array, budget: Budget
) -> Array | None:
    """Weights on few rows that give the cost, and as good a bound. None if they cannot give it."""
    for _ in range(PROJECTIONS):
        budget.check()
        q, r = scipy.linalg.qr(rows * weights[:, None], mode="economic", check_finite=False)
        if not r.diagonal().all():
            break
        change = mm(q, blas.dtrsv(r, cost - mm(rows.T, weights), trans=1))
        shares = 1 + change / max(1, -change.min() / DAMPING)
        if not np.isfinite(change).all():
            break
        if change.min() >= -DAMPING:
            gaps = slacks * weights
            table = np.column_stack([q, gaps / (np.abs(gaps).max() or 1)]) * shares[:, None]
            return weights * shares * recombined(table, budget)
        weights = weights * shares
    return None


@np.errstate(all="ignore")
def cubature(
    dual: Discretization,
    scatter: Scatter,
    w: Array,
    sites: tuple[Sequence[Site], Sequence[Site]],
    target: float,
    flops: float,
) -> list[Site]:
    """Raise the bound towards `target`, from a w near the optimum. Returns the heaviest sites.

    `sites` are the slack's minimizers there, and further points. `flops` are those of one step of
    the relaxation, which the effort is measured against.
    """
    ledger, scaled, budget = dual.ledger, dual.scaled, dual.budget
    fixed, fixed_free, _ = dual.system(dual.always)
    work, last, centre = max(WORK[0], WORK[1] * flops), -math.inf, w
    near, kept, heavy = sites[0], [*sites[0], *sites[1], *dual.sites.spread(w)], []
    gap = ledger.allowance(scaled.objective(w)) / scaled.unit / 20
    for count in range(ROUNDS):
        more = scatter(centre, near, STARTS[0] + STARTS[1] * len(w), count)
        points, flops = [*kept, *more], ITERATIONS / 2 * (len(kept) + len(more)) * len(w) ** 2
        if (work := work - flops) < 0 or not np.isfinite(centre).all():
            break
        rows = np.vstack([dual.unit_rows(points), fixed])
        rows[~np.isfinite(rows).all(axis=1)] = 0
        free = np.append(np.zeros(len(points), bool), fixed_free)
        origin = w - least_squares(rows[free, :-1], mm(rows[free], np.append(w, 1.0)))
        if not (basis := _directions(rows[:, :-1], free)).size:
            break
        cost, own = mm(basis.T, dual.cost[:-1]), mm(rows[~free, :-1], basis)
        slacks = mm(rows[~free], np.append(origin, 1.0))
        step, weights = _central_point(cost, own, slacks, gap, RADIUS * GROWTH**count, budget)
        slacks += mm(own, step)
        if not weights.sum() < DIVERGED:
            break
        value = scaled.objective(centre := origin + mm(basis, step)) - gap * scaled.unit
        slowed = GAIN * (target - value) > target - last or value >= target
        final = slowed or count == ROUNDS - 1 or work < 1.2 * flops
        if value > ledger.lower and (final or ledger.lower == -math.inf):
            few = _compressed(cost, own, slacks, weights, budget)
            if few is not None:
                dual.claim_weights(points, np.bincount(np.flatnonzero(~free), few, len(rows)))
        heaviest = np.argsort(-weights[: len(points)])[: KEPT * len(w) + 20].tolist()
        heavy = [points[k] for k in heaviest]
        near, kept = heavy[: len(w) + 5], [*kept, *(points[k] for k in heaviest if k >= len(kept))]
        if ledger.closed or (
            slowed and (ledger.lower > -math.inf or count > 1 + 2 * (flops < CHEAP))
        ):
            break
        last = value
    return heavy
