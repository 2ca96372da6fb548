"""The longest step that keeps a stack of matrices positive definite."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from momentsip.algebra import dense
from momentsip.algebra.dense import Array

LANCZOS_SIZE = 100  # from here on, a few matrix-vector products beat a full eigenvalue solve
LANCZOS_STEPS = 40
LANCZOS_TOLERANCE = 5e-3  # the step is cut back by more than this in any case


@lru_cache(maxsize=8)
def _start(size: int) -> Array:
    start = np.random.default_rng(0).standard_normal(size)
    return start / blas.dnrm2(start)


def _lanczos(factor: Array, change: Array) -> float:
    """A lower estimate of the least eigenvalue of inv(L) D inv(L)'."""
    size = len(change)
    basis = np.zeros((size, LANCZOS_STEPS + 1), order="F")
    basis[:, 0] = _start(size)
    diagonal, beside = np.zeros((2, LANCZOS_STEPS))
    for k in range(LANCZOS_STEPS):
        w = blas.dsymv(1.0, change.T, blas.dtrsv(factor, basis[:, k], lower=1, trans=1))
        w = blas.dtrsv(factor, w, lower=1)
        size_before = blas.dnrm2(w)
        for _ in range(2):  # once is not enough when the change has low rank
            overlap = blas.dgemv(1.0, basis[:, : k + 1], w, trans=1)
            w = blas.dgemv(-1.0, basis[:, : k + 1], overlap, 1.0, w, overwrite_y=1)
            diagonal[k] += overlap[k]
        beside[k] = blas.dnrm2(w)
        exhausted = beside[k] <= 1e-9 * size_before
        if k % 4 == 3 or exhausted:
            values, vectors, _ = lapack.dstev(diagonal[: k + 1], beside[: max(k, 1)])
            slack = abs(beside[k] * vectors[k, 0])
            if exhausted or (k > 6 and slack < LANCZOS_TOLERANCE * max(1, -values[0])):
                break
        basis[:, k + 1] = w / beside[k]
    return float(values[0] - slack)


def longest_step(points: Array, changes: Array, step: float, inverse: Array | None) -> float:
    """The largest t <= step with points + t changes semidefinite.

    `inverse` holds the inverse Cholesky factors of small `points`.
    """
    if inverse is not None:
        scaled = inverse @ changes @ inverse.swapaxes(1, 2)
        if len(scaled) > 8:  # only those that Gershgorin's discs leave in doubt
            centres = np.einsum("bii->bi", scaled)
            edges = (centres + np.abs(centres) - np.abs(scaled).sum(axis=2)).min(axis=1)
            scaled = scaled[edges <= min(-1 / step, centres.min())]
        if len(scaled) == 1:
            least = lapack.dsyev(scaled[0], compute_v=0)[0][0]
        else:
            least = np.linalg.eigvalsh(scaled).min(initial=0.0)
        return float(step if least * step >= -1 else -1 / least)
    for point, change in zip(points, changes):
        trial = change * step
        trial += point
        if lapack.dpotrf(trial.T, lower=1, clean=0, overwrite_a=1)[1] == 0:
            continue  # one factorization shows that this block is not the tightest
        del trial
        try:
            if len(point) >= LANCZOS_SIZE:
                least = _lanczos(dense.cholesky(point[None])[0], change)
            else:
                least = scipy.linalg.eigh(
                    change, point, eigvals_only=True, subset_by_index=[0, 0], check_finite=False
                )[0]
        except LinAlgError:
            return 0.0
        step = min(step, -1 / least if least < 0 else step / 2)
    return float(step)
