"""The Newton system without its Schur complement, for degenerate programs of modest size.

Where one side has no interior, the other's iterates grow without limit, and H = A'A loses its
small eigenvalues to rounding long before the gap closes. The factor of H is then taken from a QR
decomposition of the scaled constraints A, whose condition number is the square root of H's. The
cones are kept in their Nesterov-Todd frames, where both points stay well conditioned
(Vandenberghe, *The CVXOPT linear and quadratic cone program solvers*, sections 4 and 10).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from momentsip.algebra.dense import EPS, Array, Matrix, as_dense, nonzero_or_one
from momentsip.conic.cones import Cone, MatrixCone, SecondOrder
from momentsip.conic.kkt import DenseNormal
from momentsip.conic.program import ConicProgram


def orthogonal_work(program: ConicProgram) -> float:
    """The flops of one iteration. Second-order cones are not taken."""
    if any(isinstance(cone, SecondOrder) for cone in program.cones):
        return np.inf
    n = len(program.cost)
    cost = (
        c.count * c.size**2 * (n + 4 * c.size) if isinstance(c, MatrixCone) else 2 * c.dim * n
        for c in program.cones
    )
    return float(n * (sum(cost) + 2 * n * len(program.f)))


def _decomposed(rows: Array) -> tuple[Array, tuple[Array, Array]]:
    """R' and the reflections of a QR decomposition. A ridge makes R regular whatever the rank."""
    ridge = np.diag(EPS * nonzero_or_one(np.linalg.norm(rows, axis=0)))
    n, stack = len(ridge), np.asfortranarray(np.vstack([rows, ridge]))
    if not np.isfinite(stack).all():
        raise LinAlgError("the scaled constraints are not finite")
    packed, scales, _, _ = lapack.dgeqrf(stack, 64 * n, overwrite_a=1)
    return np.asfortranarray(np.triu(packed[:n]).T), (packed, scales)


class OrthogonalNormal(DenseNormal):
    def clear(self) -> None:
        self._rows: list[Array] = []

    def add_rows(self, columns: Array, rows: Array) -> None:
        self._rows.append(np.zeros((len(rows), self.n)))
        self._rows[-1][:, columns] = rows

    def _factor(self) -> None:
        rows = np.vstack(self._rows)
        weighted = self._weighted_equalities(np.square(rows).sum(axis=0))
        self._root, self._reflections = _decomposed(np.vstack([rows, weighted.T]))
        self._trsv = blas.dtrsv
        if self.p:
            self._half = blas.dtrsm(1.0, self._root, self.Et, lower=1)
            self._small = _decomposed(self._half)[0]

    def images(self, p: Array, q: Array) -> list[Array]:
        """Each cone's rows of A u, for the solution u. As Q (R u) they suffer no cancellation."""
        padded = np.zeros((len(self._reflections[0]), 1))
        padded[: self.n, 0] = self._forward(p, q)[0]
        image = lapack.dormqr("L", "N", *self._reflections, padded, 64)[0][:, 0]
        return np.split(image, np.cumsum([*map(len, self._rows)]))[:-1]


class OrthogonalPlan:
    """One cone's rows of A, whose products are its share of the Schur complement."""

    def __init__(self, cone: Cone, rows: Matrix) -> None:
        self.cone, self.columns = cone, np.unique(rows.indices)
        self.data = as_dense(rows[:, self.columns])
        if isinstance(cone, MatrixCone):
            shape = len(self.columns), cone.count, cone.size, cone.size
            self.data = np.array([cone.lift(v.copy()) for v in self.data.T]).reshape(shape)

    def add(self, pair: Any, normal: Any, r: Array) -> Array:
        cone = self.cone
        if isinstance(cone, MatrixCone):
            i, j = np.triu_indices(cone.size)
            scaled = (pair.frame.swapaxes(1, 2) @ self.data @ pair.frame)[..., i, j]
            scaled *= np.where(i == j, 1, 2**0.5)
            rows = scaled.reshape(len(self.columns), cone.count * len(i)).T
        else:
            rows = np.sqrt(pair.ratio)[:, None] * self.data
        normal.add_rows(self.columns, rows)
        return pair.lower(pair.weigh(pair.lift(r)))

    def change(self, pair: Any, image: Array) -> Array:
        """The primal change that these rows stand for, as the pair takes it."""
        if not isinstance(cone := self.cone, MatrixCone):
            return image / np.sqrt(pair.ratio)
        (i, j), out = np.triu_indices(cone.size), np.zeros((cone.count, cone.size, cone.size))
        out[:, i, j] = out[:, j, i] = image.reshape(cone.count, -1) / np.where(i == j, 1, 2**0.5)
        return out
