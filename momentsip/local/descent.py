"""Local minimization of a polynomial under polynomial constraints, from many starts at once.

An augmented Lagrangian with Newton steps, whose Hessian's eigenvalues are replaced by their
magnitudes. Batching the starts makes fifty of them cost about as much as two.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from momentsip.algebra import dense
from momentsip.algebra.dense import Array, largest, nonzero_or_one, stack_product
from momentsip.algebra.series import Jet, Series

SPARSE_VARIABLES = 120  # above this, Newton systems are sparse and solved one start at a time
BAND_FILL = 20  # a band with up to so many times the nonzero entries beats sparse elimination
SHIFTS = (1e-13, 1e-6, 1e-3, 0.03, 1.0, 30.0, 1e3)  # relative to the diagonal
ITERATIONS = 60
PROJECTIONS = 40
TRIALS = np.array(
    [1.0, 0.3, 0.07, 0.01, 1e-3, 5e-5, 0.0]
)  # step lengths, all tried in one evaluation
FIRST_PENALTY, LAST_PENALTY = 30.0, 1e9
FLATTEST = 1e-4  # a constraint is scaled by its slope at the start, but by no less than this
LONGEST_STEP = 0.5  # the longest step, relative to the box or to the distance from the origin
ESCAPED = 1e9  # a point this far out has left for infinity


def _banded_newton(band: Array, gradient: Array) -> Array:
    diagonal = band[0].copy()
    for shift in SHIFTS:
        band[0] = diagonal + shift * nonzero_or_one(np.abs(diagonal))
        _, step, info = lapack.dpbsv(band, gradient, lower=1)
        if not info:
            return -step
    return -gradient


def _sparse_newton(matrix: sparse.sparray, gradient: Array) -> Array:
    """Newton's step under the least diagonal shift that makes the matrix positive definite."""
    matrix = sparse.csr_array(matrix)
    place = np.argsort(order := reverse_cuthill_mckee(matrix, symmetric_mode=True))
    row, column = np.repeat(place, np.diff(matrix.indptr)), place[matrix.indices]
    width, lower = 1 + (row - column).max(initial=0), row >= column
    if width * len(place) <= BAND_FILL * max(matrix.nnz, len(place)):
        band = np.zeros((width, len(place)))
        band[(row - column)[lower], column[lower]] = matrix.data[lower]
        return _banded_newton(band, gradient[order])[place]
    size = sparse.diags_array(nonzero_or_one(np.abs(matrix.diagonal())))
    for shift in SHIFTS:
        try:
            lu = splu(
                (matrix + shift * size).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            continue
        if (lu.U.diagonal() > 0).all():
            return -lu.solve(gradient)
    return -gradient


def _dense_newton(matrices: Array, gradients: Array) -> Array:
    scale = np.abs(np.einsum("bii->bi", matrices))
    scale = 1 / np.sqrt(np.maximum(scale, 1e-10 * scale.max(axis=1, keepdims=True) + 1e-100))
    matrices = np.nan_to_num(matrices * scale[:, None] * scale[..., None])
    gradients, steps, rest = gradients * scale, np.empty_like(gradients), np.ones(len(scale), bool)
    if scale.shape[1] > dense.SMALL:  # a definite matrix needs no eigenvalues
        for k, matrix in enumerate(matrices):
            root, steps[k], info = lapack.dposv(matrix, -gradients[k])
            rest[k] = info or not root.diagonal().min() > 1e-5
    values, vectors = dense.eigh(matrices[rest])
    along = -np.einsum("bij,bi->bj", vectors, gradients[rest]) / np.maximum(np.abs(values), 1e-13)
    # At a saddle the gradient alone would never leave.
    push = 0.02 / np.linalg.norm(vectors * scale[rest, :, None], axis=1)
    along = np.where((values < -1e-7) & (np.abs(along) < push), np.copysign(push, along), along)
    steps[rest] = np.einsum("bij,bj->bi", vectors, along)
    return scale * steps


def _newton_step(jet: Jet, weights: Array, stiffness: Array) -> tuple[Array, Array]:
    """The step and gradient for sum(weights * columns), with stiffness * J'J added."""
    if jet.series.n > SPARSE_VARIABLES:
        J = jet.sparse_jacobian()
        gradient = J.T @ weights[0]
        stiff = np.flatnonzero(stiffness[0])
        matrix = jet.sparse_hessian(weights) + J[stiff].T @ (J[stiff] * stiffness[0, stiff, None])
        return _sparse_newton(matrix, gradient)[None], gradient[None]
    J = jet.jacobian()
    gradient = np.einsum("bk,bkn->bn", weights, J)
    matrices = jet.hessian(weights) + stack_product((J * stiffness[..., None]).swapaxes(1, 2), J)
    return _dense_newton(matrices, gradient), gradient


def _capped(step: Array, points: Array) -> Array:
    longest = LONGEST_STEP * np.maximum(1, np.abs(points).max(axis=1))
    return np.nan_to_num(
        step * np.minimum(1, longest / nonzero_or_one(np.abs(step).max(axis=1)))[:, None]
    )


def _start(jet: Jet, floor: Array) -> tuple[Array, Array, Array]:
    """For each start: the objective's scale, each constraint's scale, and first multipliers."""
    series, count = jet.series, len(jet.values)
    first = np.tile(np.eye(1, series.count), (count, 1))
    multipliers = np.zeros((count, len(floor)))
    if series.n > SPARSE_VARIABLES:
        slopes = largest(jet.sparse_jacobian(), 1)[None]
        bend = abs(jet.sparse_hessian(first)).max()
    else:
        J = jet.jacobian()
        slopes, bend = np.abs(J).max(axis=2), np.abs(jet.hessian(first)).max(axis=(1, 2))
    gain = 1 / np.maximum(slopes[:, 0] + bend / 4, 1e-9 * series.magnitudes[0] + 1e-300)[:, None]
    lengths = np.maximum(slopes[:, 1:] + np.abs(jet.values[:, 1:]), FLATTEST)
    near = np.abs(jet.values[:, 1:]) < 1e-4 * lengths
    if series.n <= SPARSE_VARIABLES and near.any():  # a start that is a solution then stays one
        rows = J[:, 1:] * (near / lengths)[..., None]
        normal = np.nan_to_num(stack_product(rows.swapaxes(1, 2), rows)) + 1e-6 * np.eye(series.n)
        fitted = np.einsum("bkn,bn->bk", rows, dense.solve(normal, np.nan_to_num(gain * J[:, 0])))
        multipliers = np.maximum(fitted / lengths, floor)
    return gain, lengths, multipliers


def descend(system: Series, inequalities: int, starts: Array, limit: float) -> tuple[Array, Array]:
    """Minimize column 0; the next `inequalities` columns are >= 0 and the others are 0.

    Returns nearly feasible points within `limit` of the origin, and their active constraints.
    """
    if system.n > SPARSE_VARIABLES and len(starts) > 1:
        found = [descend(system, inequalities, start[None], limit) for start in starts]
        return np.vstack([p for p, _ in found]), np.vstack([a for _, a in found])
    points, live = starts.copy(), np.arange(len(starts))
    floor = np.where(np.arange(system.count - 1) < inequalities, 0.0, -np.inf)
    jet = Jet(system, points)
    gain, lengths, multipliers = _start(jet, floor)
    penalty = np.full(len(starts), FIRST_PENALTY)
    for iteration in range(ITERATIONS):
        y, current, rows = points[live], multipliers[live], np.arange(len(live))
        rho = penalty[live, None] / lengths[live] ** 2
        estimate = np.maximum(current - rho * jet.values[:, 1:], floor)
        stiffness = np.hstack([np.zeros((len(y), 1)), rho * (estimate > floor)])
        step, gradient = _newton_step(jet, np.hstack([gain[live], -estimate]), stiffness)
        step = _capped(step, y)

        trials = (y[:, None] + TRIALS[:, None] * step[:, None]).clip(-limit, limit)
        values = system(trials.reshape(-1, system.n)).reshape(len(y), len(TRIALS), -1)
        shifted = np.maximum(current[:, None] - rho[:, None] * values[..., 1:], floor)
        merit = gain[live] * values[..., 0] + (shifted**2 / rho[:, None]).sum(axis=2) / 2
        length = np.abs(step).max(axis=1) / np.maximum(1, np.abs(y).max(axis=1))
        # Close in, rounding hides the decrease, and the full step is right.
        slope = np.einsum("bn,bn->b", gradient, step)
        decrease = merit[:, 0] - merit[:, -1] <= 0.1 * slope
        noise = 10 * dense.EPS * gain[live, 0] * system.magnitudes[0]
        close = (length < 1e-7) | ((length < 1e-5) & (np.abs(slope) < noise))
        best = np.where(close | decrease, 0, np.nan_to_num(merit, nan=np.inf).argmin(1))
        points[live] = trials[rows, best]

        stuck = TRIALS[best] == 0
        settled = stuck | ((best == 0) & (length < 0.02)) | (length < 1e-5)
        # How far outside the set, or from a constraint that still has a multiplier.
        miss = (np.abs(shifted[rows, best] - current) / rho / lengths[live]).max(axis=1, initial=0)
        multipliers[live[settled]] = shifted[rows, best][settled]
        raised = live[(settled & (miss > 0.1 * length) & (miss > 1e-12)) | (miss > 0.1)]
        penalty[raised] = np.minimum(penalty[raised] * 5, LAST_PENALTY)
        level = np.abs(slope) < 10.0 ** (iteration / 4 - 22)  # a flat valley has no end to reach
        finished = ((length < 1e-8) | stuck | level) & (miss < 1e-9)
        live = live[~finished & (np.abs(points[live]).max(axis=1) < ESCAPED)]
        if not len(live):
            break
        jet = Jet(system, points[live])
    return points, multipliers > floor


def project(
    constraints: Series, inequalities: int, starts: Array, held: Array | None = None
) -> Array:
    """Gauss-Newton steps onto the set. The `held` inequalities are made to hold with equality."""
    if constraints.n > SPARSE_VARIABLES and len(starts) > 1:
        own = [None] * len(starts) if held is None else held[:, None]
        return np.vstack(
            [project(constraints, inequalities, s[None], h) for s, h in zip(starts, own)]
        )
    points, live = starts.copy(), np.arange(len(starts))
    fixed = np.tile(np.arange(constraints.count) >= inequalities, (len(starts), 1))
    for iteration in range(PROJECTIONS if constraints.count and len(starts) else 0):
        jet = Jet(constraints, points[live], 1)
        # Those that were active may not all be able to hold at once, so they are let go in time.
        binding = (
            fixed[live]
            | (jet.values < 0)
            | (held[live] if held is not None and iteration < 3 else False)
        )
        if constraints.n > SPARSE_VARIABLES:
            J = jet.sparse_jacobian()[np.flatnonzero(binding[0])]
            normal = J.T @ J + 1e-12 * sparse.eye_array(constraints.n)
            step = _sparse_newton(normal, J.T @ jet.values[binding])[None]
        else:
            J = jet.jacobian()
            lengths = np.linalg.norm(J, axis=2)
            scale = np.divide(binding, lengths, out=np.zeros_like(lengths), where=lengths > 1e-100)
            J = J * scale[..., None]
            normal = stack_product(J.swapaxes(1, 2), J) + 1e-10 * np.eye(constraints.n)
            right = np.einsum("bk,bkn->bn", jet.values * scale, J)
            step = -dense.solve(np.nan_to_num(normal), np.nan_to_num(right))
        points[live] += _capped(step, points[live])
        live = live[
            np.abs(step).max(axis=1) > 2e-16 * np.maximum(1, np.abs(points[live]).max(axis=1))
        ]
        if not len(live):
            break
    return points
