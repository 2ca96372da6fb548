"""Dense kernels on matrices and on stacks of matrices.

NumPy and SciPy each bring a BLAS thread pool, and alternating between them is several times
slower than using one. Large products therefore go through SciPy. Stacks of small matrices use
NumPy's loops, which start no threads at that size.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.optimize import nnls

Array = NDArray[Any]
Matrix = Any  # a dense array or a SciPy sparse array

EPS = float(np.finfo(float).eps)
UNTHREADED_FLOPS = 200_000  # OpenBLAS runs products below this size on one thread
UNTHREADED_ENTRIES = 9000  # the same for matrix-vector and dot products
PIVOTED_COLUMNS = 150  # with more, column pivoting is several times slower than plain QR
SMALL = 24  # up to this size, one NumPy call on a stack beats a loop over LAPACK


def as_dense(a: Matrix) -> Array:
    return a.toarray() if sparse.issparse(a) else a


def dot(a: Array, b: Array) -> float:
    return float(a @ b if len(a) < UNTHREADED_ENTRIES else blas.ddot(a, b))


def mm(a: Matrix, b: Matrix) -> Matrix:
    """The product of a matrix and a matrix or vector, dense or sparse."""
    if not (isinstance(a, np.ndarray) and isinstance(b, np.ndarray)):
        return a @ b
    if b.ndim == 1:
        if a.size < UNTHREADED_ENTRIES:
            return a @ b
        return blas.dgemv(1.0, a, b) if a.flags.f_contiguous else blas.dgemv(1.0, a.T, b, trans=1)
    if a.size * b.shape[1] < UNTHREADED_FLOPS:
        return a @ b
    left, flip_left = (b, 1) if b.flags.f_contiguous else (b.T, 0)
    right, flip_right = (a, 1) if a.flags.f_contiguous else (a.T, 0)
    gemm = blas.sgemm if a.dtype == b.dtype == np.float32 else blas.dgemm
    return gemm(1.0, left, right, trans_a=flip_left, trans_b=flip_right).T


def gramian(a: Array) -> Array:
    """a'a, at half the cost of a general product."""
    if a.size * a.shape[1] < UNTHREADED_FLOPS:
        return a.T @ a
    half = blas.dsyrk(1.0, a.T)
    return half + np.triu(half, 1).T


def stack_product(a: Array, b: Array) -> Array:
    """Products of two stacks of matrices."""
    if not len(a) or a[0].size * b.shape[2] < UNTHREADED_FLOPS:
        return a @ b
    return mm(a[0], b[0])[None] if len(a) == 1 else np.stack([mm(p, q) for p, q in zip(a, b)])


def symmetrize(a: Array) -> Array:
    out = a + a.swapaxes(-1, -2)
    out *= 0.5
    return out


def cholesky(a: Array) -> Array:
    """Lower factors of a symmetric stack; `LinAlgError` unless all are positive definite."""
    if len(a) > 1:
        if a.shape[1] <= SMALL:
            return np.linalg.cholesky(a)
        return np.concatenate([cholesky(one[None]) for one in a])
    factor, info = lapack.dpotrf(a[0].T, lower=1)
    if info or not np.isfinite(factor[-1, -1]):
        raise LinAlgError("not positive definite")
    return factor[None]


def invert_lower(a: Array) -> Array:
    """Inverses of a stack of lower triangular matrices."""
    if len(a) == 1:
        return lapack.dtrtri(a[0], lower=1)[0][None]
    if a.shape[1] > SMALL or len(a) < 4 * a.shape[1]:
        return np.stack([lapack.dtrtri(one, lower=1)[0] for one in a])
    out = np.zeros_like(a)
    for i in range(a.shape[1]):  # forward substitution, on the whole stack at once
        out[:, i, i] = 1.0
        out[:, i] -= np.einsum("bk,bkj->bj", a[:, i, :i], out[:, :i])
        out[:, i] /= a[:, i, i, None]
    return out


def eigh(a: Array) -> tuple[Array, Array]:
    """Eigenvalues in increasing order, and eigenvectors, of a symmetric stack."""
    if not len(a) or a.shape[1] ** 3 < UNTHREADED_FLOPS:
        return np.linalg.eigh(a)
    values, vectors = zip(*(scipy.linalg.eigh(one, driver="evd", check_finite=False) for one in a))
    return np.stack(values), np.stack(vectors)


def solve(a: Array, b: Array) -> Array:
    """Solutions (count, L) of a stack of regular systems, with one right side each."""
    if not len(a) or a.shape[1] ** 3 < UNTHREADED_FLOPS:
        return np.linalg.solve(a, b[..., None])[..., 0]
    return np.stack([lapack.dgesv(one, right)[2] for one, right in zip(a, b)])


def regular_solution(a: Array, b: Array, least: float = 1e-10) -> Array | None:
    """The least-squares solution for a large matrix of full column rank, by LU or plain QR.

    None if it is small, or its reciprocal condition number is below `least`.
    """
    rows, columns = a.shape
    if not PIVOTED_COLUMNS < columns <= rows:
        return None
    if rows == columns:
        lu, _, x, info = lapack.dgesv(a, b)
        return x if not info and lapack.dgecon(lu, np.abs(a).sum(axis=0).max())[0] > least else None
    qr, x, info = lapack.dgels(a, b, lwork=64 * rows)
    return x[:columns] if not info and lapack.dtrcon(qr[:columns])[0] > least else None


def least_squares(a: Array, b: Array, cutoff: float = 1e-13) -> Array:
    """The shortest least-squares solution, ignoring directions below `cutoff`, relatively."""
    if not a.size:
        return np.zeros(a.shape[1:] + b.shape[1:])
    if (x := regular_solution(a, b, max(1e3 * cutoff, 1e-10))) is not None:
        return x
    return scipy.linalg.lstsq(a, b, cond=cutoff, lapack_driver="gelsy", check_finite=False)[0]


def nonnegative_least_squares(a: Array, b: Array) -> Array:
    """Zeros if the active-set method does not finish."""
    lengths = nonzero_or_one(np.linalg.norm(a, axis=0))
    try:
        if a.size:
            return nnls(a / lengths, b, maxiter=30 * a.shape[1] + 100)[0] / lengths
    except (RuntimeError, ValueError, LinAlgError):
        pass
    return np.zeros(a.shape[1])


def shortest_step(
    slopes: Array, values: Array, margins: Array, equality: Array
) -> tuple[Array, Array]:
    """The shortest d with values + slopes d >= margins, and = 0 in the `equality` rows.

    Inequalities that leave each other no margin become equalities, and the new mask is returned
    with d. This is Lawson and Hanson's least-distance program.
    """
    lengths = nonzero_or_one(np.linalg.norm(slopes, axis=1))
    slopes, values, margins = slopes / lengths[:, None], values / lengths, margins / lengths
    equality = equality.copy()
    while True:
        fixed, free = slopes[equality], np.flatnonzero(~equality)
        step = least_squares(fixed, -values[equality])
        wanted = (margins - values - mm(slopes, step))[free]
        if not (unit := wanted.max(initial=0)) > 0:
            return step, equality
        rows = slopes[free] - mm(fixed.T, least_squares(fixed.T, slopes[free].T)).T
        rows[np.linalg.norm(rows, axis=1) < 1e-12] = 0
        system = np.vstack([rows.T, wanted / unit])
        weights = nonnegative_least_squares(system, np.eye(1, len(system))[0, ::-1])
        if not (binding := weights > 1e-12 * weights.max()).any():
            return step, equality
        move = least_squares(rows[binding], wanted[binding], 1e-11)
        if (mm(rows, move) >= wanted - margins[free] / 2 - 1e-9 * unit)[binding].all():
            return step + move, equality
        equality[free[weights > 1e-6 * weights.max()]] = True  # they are a Farkas combination


def independent_columns(a: Array, cutoff: float = 1e-11) -> Array:
    """Indices of a largest well-conditioned set of columns, by pivoted QR."""
    if not a.size:
        return np.zeros(0, int)
    r, order = scipy.linalg.qr(a, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(np.diag(r))
    return np.sort(order[: np.count_nonzero(pivots > cutoff * pivots[0])])


def largest(a: Matrix, axis: int) -> Array:
    """The largest magnitude along an axis of a dense or sparse matrix; zero if it is empty."""
    if not sparse.issparse(a):
        return np.abs(a).max(axis=axis, initial=0.0)
    entries, out = a.tocoo(), np.zeros(a.shape[1 - axis])
    np.maximum.at(out, entries.coords[1 - axis], np.abs(entries.data))
    return out


def nonzero_or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
