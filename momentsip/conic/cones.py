"""The cones of a conic program.

Each cone takes `dim` consecutive rows of the program's affine map. A matrix cone turns these
numbers into a stack of symmetric matrices (`lift`), which must be positive semidefinite; `lower`
is the adjoint. `identity` is a central point: it lifts to the identity matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.linalg import blas

from momentsip.algebra.dense import UNTHREADED_FLOPS, Array, Matrix, mm, symmetrize


@dataclass(frozen=True)
class Nonnegative:
    """Vectors with no negative entry."""

    dim: int

    def identity(self) -> Array:
        return np.ones(self.dim)


@dataclass(frozen=True)
class SecondOrder:
    """`count` cones of vectors (t, v) of length `size`, with t >= |v|."""

    count: int
    size: int

    @property
    def dim(self) -> int:
        return self.count * self.size

    def identity(self) -> Array:
        return np.tile(np.eye(1, self.size)[0], self.count)


@dataclass(frozen=True)
class Semidefinite:
    """`count` symmetric matrices of one size, each given by all its entries."""

    count: int
    size: int

    @property
    def dim(self) -> int:
        return self.count * self.size**2

    def identity(self) -> Array:
        return np.tile(np.eye(self.size).ravel(), self.count)

    def lift(self, v: Array) -> Array:
        return v.reshape(self.count, self.size, self.size)

    def lower(self, matrices: Array) -> Array:
        return matrices.ravel()

    def explicit(self) -> Matrix:
        """`lift` as a sparse matrix."""
        return sparse.eye_array(self.dim, format="csr")


@dataclass(frozen=True, eq=False)
class Interpolant:
    """Masses v at U points with P' diag(v) P semidefinite, for orthonormal P of shape (U, L).

    Papp and Yildiz, *Sum-of-squares optimization without semidefinite programming*, 3.3.
    """

    basis: Array
    count = 1

    @property
    def dim(self) -> int:
        return self.basis.shape[0]

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def identity(self) -> Array:
        return np.ones(self.dim)

    @cached_property
    def single(self) -> Array:
        return self.basis.astype(np.float32)

    def lift(self, v: Array) -> Array:
        # Without exact symmetry the solver stalls near 1e-8.
        if self.basis.size * self.size < UNTHREADED_FLOPS:
            return symmetrize(mm(self.basis.T, self.basis * v[:, None]))[None]
        order, split = np.argsort(v > 0, kind="stable"), np.count_nonzero(v <= 0)
        rows, syrk = self.basis[order], blas.get_blas_funcs("syrk", (self.basis,))
        rows *= np.sqrt(np.abs(v[order])).astype(rows.dtype)[:, None]
        half = np.zeros((self.size, self.size), rows.dtype, order="F")
        for sign, part in ((-1.0, rows[:split]), (1.0, rows[split:])):
            if len(part):
                half = syrk(sign, part.T, 1.0, half, overwrite_c=1)
        out = np.add(half, half.T, order="C").astype(float, copy=False)
        np.fill_diagonal(out, half.diagonal())
        return out[None]

    def lower(self, matrices: Array) -> Array:
        if self.basis.size * self.size < UNTHREADED_FLOPS:
            return np.einsum("ij,ij->i", self.basis, self.basis @ matrices[0])
        half = matrices[0].astype(self.basis.dtype)  # one triangle, with the diagonal halved
        np.fill_diagonal(half, half.diagonal() / 2)
        product = blas.get_blas_funcs("trmm", (half,))(2.0, half.T, self.basis.T)
        return np.vecdot(self.basis, product.T).astype(float, copy=False)

    def explicit(self) -> Matrix:
        return sparse.csr_array(
            np.einsum("ui,uj->iju", self.basis, self.basis).reshape(-1, self.dim)
        )


@dataclass(frozen=True)
class Trigonometric:
    """Chebyshev moments m_0 ... m_2k whose Toeplitz-plus-Hankel matrix is semidefinite.

    With t = cos(a), the matrix holds the moments of f_i(a) f_j(a). The functions are 1 and
    sqrt(2) cos(ja) up to j = k, or with `sine` they are sqrt(2) sin(ja) for j = 1 ... k, which
    gives the localizing matrix of 1 - t**2 (Papp and Yildiz, 3.2).
    """

    order: int
    sine: bool
    count = 1

    @property
    def dim(self) -> int:
        return 2 * self.order + 1

    @property
    def size(self) -> int:
        return self.order + (not self.sine)

    @cached_property
    def grid(self) -> int:
        """A number of angles that resolves degree 2k and suits the FFT."""
        return int(scipy.fft.next_fast_len(self.dim, real=True))

    def identity(self) -> Array:
        return np.eye(1, self.dim)[0]

    def lift(self, v: Array) -> Array:
        size = self.size
        toeplitz = sliding_window_view(np.concatenate([v[size - 1 : 0 : -1], v[:size]]), size)[::-1]
        if self.sine:
            return (toeplitz - sliding_window_view(v[2:], size))[None]
        out = toeplitz + sliding_window_view(v, size)
        out[0] *= np.sqrt(0.5)
        out[:, 0] *= np.sqrt(0.5)
        return out[None]

    def lower(self, matrices: Array) -> Array:
        size, out = self.size, np.zeros(self.dim)
        padded = np.zeros((size, 2 * size))
        skewed = padded.ravel()[:-size].reshape(size, -1)  # row i starts i places further right
        padded[:, :size] = matrices[0]
        if not self.sine:
            padded[0] *= np.sqrt(0.5)
            padded[:, 0] *= np.sqrt(0.5)
        out[2 * self.sine :] = skewed.sum(axis=0) * (-1 if self.sine else 1)
        diagonals = padded.ravel()[: (size - 1) * (2 * size + 1)].reshape(size - 1, 2 * size + 1)
        sums = diagonals[:, :size].sum(axis=0)
        sums[0] += padded[-1, size - 1]
        sums[1:] *= 2
        out[:size] += sums
        return out

    def times(self, v: Array, on_grid: Array, workers: int) -> Array:
        """M lift(v), from `on_grid(M)`: the product is a weighted sum over the grid's angles."""
        masses = (scipy.fft.dct(v, 3, self.grid) / (2 * self.grid)).astype(on_grid.dtype)
        transform = scipy.fft.dst if self.sine else scipy.fft.dct
        out = transform(on_grid * masses, 2, overwrite_x=True, workers=workers)[:, : self.size]
        if not self.sine:
            out[:, 0] *= np.sqrt(0.5)
        return out

    def on_grid(self, rows: Array, workers: int) -> Array:
        """For each row c, sqrt(2) times the sum of c_i f_i(a) on the grid of angles a."""
        padded = np.zeros((len(rows), self.grid), rows.dtype)
        padded[:, : self.size] = rows
        if not self.sine:
            padded[:, 0] *= np.sqrt(2)
        transform = scipy.fft.dst if self.sine else scipy.fft.dct
        return transform(padded, 3, overwrite_x=True, workers=workers)

    def explicit(self) -> Matrix:
        columns = (sparse.csr_array(self.lift(e).reshape(1, -1)) for e in np.eye(self.dim))
        return sparse.vstack(list(columns)).T.tocsr()


MatrixCone = Semidefinite | Interpolant | Trigonometric
Cone = Nonnegative | SecondOrder | MatrixCone


def lift(cone: Cone, v: Array) -> Array:
    """A cone's rows in its own form: matrices, or the vector itself."""
    return cone.lift(v) if isinstance(cone, MatrixCone) else v
