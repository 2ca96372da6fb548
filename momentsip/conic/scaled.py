"""Nesterov-Todd scaling for an interpolant cone with many more points than basis elements.

The cone's basis P is replaced by P R, on which both points are the same diagonal matrix and W is
the identity. The Schur complement is then the entrywise square of one product, where the HKM
direction needs two. That pays for a spectral decomposition of each block when U is much larger
than L. Todd, Toh and Tutuncu, *On the Nesterov-Todd direction in semidefinite programming*.
"""

from __future__ import annotations

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from momentsip.algebra.dense import Array, mm, symmetrize
from momentsip.conic.cones import Cone, Interpolant
from momentsip.conic.pairs import Pair, make_pair
from momentsip.conic.steps import longest_step

MANY_POINTS = 400  # with fewer, or with fewer for each basis element, HKM is as fast
POINTS_PER_ELEMENT = 4


class ScaledPair:
    """`primal`, `dual` and their changes are on the basis P R, where R is `frame`.

    Near the central path these matrices are well conditioned, so a `rough` pair can do all its
    large products in single precision.
    """

    def __init__(
        self, cone: Interpolant, frame: Array, primal: Array, dual: Array, rough: bool
    ) -> None:
        """The two points are given on the basis P `frame`."""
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
        self._values = values = np.sqrt(values, dtype=float)
        vectors *= np.sqrt(values)
        self.frame = gemm(1.0, frame, trsm(1.0, root, vectors, lower=1, trans_a=1, overwrite_b=1))
        self.half = gemm(1.0, self.frame, basis.T, trans_a=1)
        scaled = Interpolant(self.half.T)
        self.lift, self.lower = scaled.lift, scaled.lower
        self.primal = self.dual = np.diag(values)[None]
        self.inverse, self.degree = np.diag(1 / values)[None], cone.size
        self._sums = np.add.outer(values, values)

    def gram(self) -> Array:
        half = self.frame * np.sqrt(self._values)
        return symmetrize(mm(half, half.T))[None]

    def halves(self, basis: Array) -> list[Array]:
        return [self.half.astype(basis.dtype, copy=False)]

    def weigh(self, change: Array) -> Array:
        return change

    def predict(self, ds: Array) -> tuple[Array, Array]:
        dx = -self.dual - ds
        return dx, self.second_order(ds, dx)

    def second_order(self, ds: Array, dx: Array) -> Array:
        product = mm(ds[0], dx[0])
        return ((product + product.T) / self._sums)[None]

    def limit(self, ds: Array, dx: Array, step: float) -> float:
        step = longest_step(self.dual, dx, step, None)
        return longest_step(self.primal, ds, step, None) if step else 0.0


def first_frame(cone: Cone) -> Array | None:
    """The identity where this scaling is the cheaper one, and otherwise None."""
    if isinstance(cone, Interpolant) and cone.dim >= max(
        MANY_POINTS, POINTS_PER_ELEMENT * cone.size
    ):
        return np.eye(cone.size)
    return None


def pair_in_frame(cone: Cone, frame: Array | None, primal: Array, dual: Array, rough: bool) -> Pair:
    """Factor two points that are given in a frame or, without one, in the cone's own form."""
    if frame is None or not isinstance(cone, Interpolant):
        return make_pair(cone, primal, dual)
    return ScaledPair(cone, frame, primal, dual, rough)
