"""Nesterov-Todd scaling: a change of basis R, on which both points are one diagonal matrix.

W is then the identity. An interpolant cone's Schur complement becomes the entrywise square of one
product, where the HKM direction needs two. That pays for a spectral decomposition of each block
when there are many more points than basis elements. Any matrix cone gains accuracy from it. Todd,
Toh and Tutuncu, *On the Nesterov-Todd direction in semidefinite programming*.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from momentsip.algebra.dense import SMALL, Array, cholesky, stack_product, symmetrize
from momentsip.conic.cones import Cone, Interpolant, MatrixCone
from momentsip.conic.pairs import Pair, make_pair
from momentsip.conic.steps import longest_step

MANY_POINTS = 400  # with fewer, or with fewer for each basis element, HKM is as fast
POINTS_PER_ELEMENT = 4


class _ScaledPair:
    """`primal`, `dual` and their changes are on the bases R, which `frame` stacks."""

    frame: Array

    def _at(self, values: Array) -> None:
        """Both points have these diagonals (count, size)."""
        self._values, self.degree, one = values, values.size, np.eye(values.shape[1])
        self.primal = self.dual = values[:, None] * one
        self.inverse, self._sums = one / values[:, None], values[:, None] + values[..., None]

    def gram(self) -> Array:
        half = self.frame * np.sqrt(self._values)[:, None]
        return symmetrize(stack_product(half, half.swapaxes(1, 2)))

    def weigh(self, change: Array) -> Array:
        return change

    def predict(self, ds: Array) -> tuple[Array, Array]:
        dx = -self.dual - ds
        return dx, self.second_order(ds, dx)

    def second_order(self, ds: Array, dx: Array) -> Array:
        product = stack_product(ds, dx)
        return (product + product.swapaxes(1, 2)) / self._sums

    def limit(self, ds: Array, dx: Array, step: float) -> float:
        whitener = np.sqrt(self.inverse) if ds.shape[1] <= SMALL else None
        step = longest_step(self.dual, dx, step, whitener)
        return longest_step(self.primal, ds, step, whitener) if step else 0.0


class ScaledStack(_ScaledPair):
    """For any matrix cone. The two points are given on the bases `frame`."""

    def __init__(self, cone: MatrixCone, frame: Array, primal: Array, dual: Array) -> None:
        left, right = cholesky(primal), cholesky(dual)
        _, values, turn = np.linalg.svd(left.swapaxes(1, 2) @ right)
        if not values.min() > 0:
            raise LinAlgError("not positive definite")
        self._cone = cone
        self.frame = frame @ (right @ turn.swapaxes(1, 2) / np.sqrt(values)[:, None])
        self._at(values)

    def lift(self, v: Array) -> Array:
        return symmetrize(self.frame.swapaxes(1, 2) @ self._cone.lift(v) @ self.frame)

    def lower(self, dual: Array) -> Array:
        return self._cone.lower(symmetrize(self.frame @ dual @ self.frame.swapaxes(1, 2)))


class ScaledInterpolant(_ScaledPair):
    """The same for an interpolant cone, whose basis P becomes P R.

    Near the central path the matrices are well conditioned, so a `rough` pair can do all its
    large products in single precision.
    """

    def __init__(
        self, cone: Interpolant, frame: Array, primal: Array, dual: Array, rough: bool
    ) -> None:
        basis = cone.single if rough else cone.basis
        trmm, trsm, gemm = blas.get_blas_funcs(("trmm", "trsm", "gemm"), (basis,))
        potrf, syevd = lapack.get_lapack_funcs(("potrf", "syevd"), (basis,))
        root, info = potrf(primal[0].T, lower=1, clean=0)
        if info or not np.isfinite(root[-1, -1]):
            raise LinAlgError("not positive definite")
        product = trmm(1.0, root, dual[0].T, side=1, lower=1)
        product = trmm(1.0, root, product, lower=1, trans_a=1, overwrite_b=1)
        values, vectors, info = syevd(product, lower=1, overwrite_a=1)
        if info or not values[0] > 0:
            raise LinAlgError("not positive definite")
        values = np.sqrt(values, dtype=float)
        vectors *= np.sqrt(values)
        turn = trsm(1.0, root, vectors, lower=1, trans_a=1, overwrite_b=1)
        self.frame = gemm(1.0, frame[0], turn)[None]
        self.half = gemm(1.0, self.frame[0], basis.T, trans_a=1)
        scaled = Interpolant(self.half.T)
        self.lift, self.lower = scaled.lift, scaled.lower
        self._at(values[None])

    def halves(self, basis: Array) -> list[Array]:
        return [self.half.astype(basis.dtype, copy=False)]


def first_frame(cone: Cone, always: bool = False) -> Array | None:
    """The identity where this scaling is the cheaper one, and otherwise None."""
    if not isinstance(cone, MatrixCone):
        return None
    many = cone.dim >= max(MANY_POINTS, POINTS_PER_ELEMENT * cone.size)
    if always or (many and isinstance(cone, Interpolant)):
        return np.tile(np.eye(cone.size), (cone.count, 1, 1))
    return None


def pair_in_frame(cone: Cone, frame: Array | None, primal: Array, dual: Array, rough: bool) -> Pair:
    """Factor two points that are given in a frame or, without one, in the cone's own form."""
    if frame is None or not isinstance(cone, MatrixCone):
        return make_pair(cone, primal, dual, rough)
    if isinstance(cone, Interpolant):
        return ScaledInterpolant(cone, frame, primal, dual, rough)
    return ScaledStack(cone, frame, primal, dual)
