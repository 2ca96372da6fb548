"""Each cone's share G' W G of the Schur complement, by the method that suits its structure.

A plan is made once from the cone's rows of G. Each iteration, `add` puts the share into a
`Normal` matrix and returns `lower(W lift(r))` for a vector r, which is then cheap to get.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
from scipy import sparse
from scipy.linalg import blas

from momentsip.algebra.dense import Array, Matrix, gramian, mm, stack_product
from momentsip.algebra.series import compact
from momentsip.conic.cones import (
    Cone,
    Interpolant,
    Nonnegative,
    SecondOrder,
    Semidefinite,
    Trigonometric,
)
from momentsip.conic.kkt import Normal
from momentsip.threads import THREADS

DENSE_MAP_ENTRIES = 40_000  # a block's map is kept dense up to this many entries
CHUNK_ENTRIES = 100_000  # partial products stay in the second-level cache
BATCH_ENTRIES = 40_000  # the same for small blocks, which need several temporaries
ONE_AT_A_TIME = 100
THREADED_TRANSFORMS = 700  # smaller ones lose more to BLAS's waiting threads than they gain
PANEL = 96  # columns of a rank-one share that are formed at once, for the same reason


class VectorPlan:
    """Nonnegative and second-order cones, whose W is block diagonal."""

    def __init__(self, cone: Nonnegative | SecondOrder, rows: Matrix) -> None:
        self.columns = np.unique(rows.indices)
        self.size = cone.size if isinstance(cone, SecondOrder) else 1
        self.is_dense = rows.shape[0] * len(self.columns) <= max(10_000, 4 * self.size * rows.nnz)
        self.rows = rows[:, self.columns].toarray() if self.is_dense else rows
        self.transposed = compact(rows[:, self.columns].T) if self.size > 1 else None
        widths = np.diff(rows.indptr).reshape(-1, self.size).sum(axis=1)
        self.entries = min(len(self.columns) ** 2, int(np.square(widths, dtype=float).sum()))

    def add(self, pair: Any, normal: Normal, r: Array) -> Array:
        count = self.rows.shape[0] // self.size
        if self.is_dense:
            if self.size > 1:
                weighted = pair.weigh_columns(self.rows.reshape(count, self.size, -1))
                share = mm(self.transposed, weighted.reshape(self.rows.shape))
            else:
                share = gramian(self.rows * np.sqrt(pair.ratio)[:, None])
            normal.add_patches(self.columns[None], share[None])
        else:
            blocks = pair.blocks() if self.size > 1 else pair.ratio[:, None, None]
            weights = sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
            normal.add_sparse(self.rows.T @ (weights @ self.rows))
        return pair.weigh(r)


class _LargeBlock:
    """One block whose matrices F_j are sparse: X F_j inv(S) is then a thin product.

    It is fastest when the fullest F_j come first, since symmetry then spares their entries.
    """

    def __init__(self, rows: Matrix, size: int) -> None:
        by_column = rows.T.tocsr()
        self.columns = np.flatnonzero(np.diff(by_column.indptr))
        by_column = by_column[self.columns]
        counts = np.diff(by_column.indptr)
        self.chunks = []
        step, first, rest = max(4, CHUNK_ENTRIES // size**2), 0, by_column
        for start in range(0, len(counts), step):
            stop = min(start + step, len(counts))
            offsets = np.arange(counts[start:stop].max())
            if len(offsets) > 2 * size:  # F_j is too full for a thin product
                thin = by_column[start:stop]
            else:
                valid = offsets < counts[start:stop, None]
                at = np.where(valid, by_column.indptr[start:stop, None] + offsets, 0)
                i, j = np.divmod(by_column.indices[at], size)
                thin = i, j, (by_column.data[at] * valid)[..., None]
            if start >= first + len(counts) // 30:
                first, rest = start, by_column[start:]
            self.chunks.append((start, stop, thin, first, rest))
        self._single: dict[int, Matrix] = {}

    def add(self, dual: Array, inverse: Array, normal: Normal) -> None:
        size, kind = len(dual), np.float32 if normal.rough else np.float64
        dual, inverse = dual.astype(kind, copy=False), inverse.astype(kind, copy=False)
        gemm = blas.get_blas_funcs("gemm", (dual,))
        work = np.empty((2, self.chunks[0][1] * size**2), kind)  # fresh ones would fault in pages
        for start, stop, thin, first, rest in self.chunks:
            if normal.rough:
                if first not in self._single:
                    self._single[first] = rest.astype(kind)
                rest = self._single[first]
            if isinstance(thin, tuple):
                i, j, values = thin
                left, right = (dual[i] * values.astype(kind)).swapaxes(1, 2), inverse[j]
            else:
                left = mm(thin.astype(kind).toarray().reshape(-1, size), dual).reshape(
                    -1, size, size
                )
                left, right = left.swapaxes(1, 2), np.broadcast_to(inverse, left.shape)
            if size >= ONE_AT_A_TIME:  # transposing the products would cost more than the calls
                panel = np.empty((stop - start, rest.shape[0]), kind)
                for k, (a, b) in enumerate(zip(left, right)):
                    panel[k] = rest @ gemm(1.0, b.T, a, trans_b=1).T.ravel()
                panel = panel.T
            else:
                products, flipped = work[:, : len(left) * size**2]
                np.matmul(left, right, out=products.reshape(-1, size, size))
                flipped = flipped.reshape(size**2, -1)
                flipped[:] = products.reshape(-1, size**2).T
                panel = rest @ flipped
            normal.add_panel(self.columns[start:], panel[start - first :])


class SemidefinitePlan:
    """Coefficient maps. Small blocks are padded to one width and handled as a batch."""

    def __init__(self, cone: Semidefinite, rows: Matrix) -> None:
        area, n = cone.size**2, rows.shape[1]
        entries = rows.tocoo()
        block, entry = np.divmod(entries.row.astype(np.int64), area)
        used, local = np.unique(block * n + entries.col, return_inverse=True)
        widths = np.bincount(used // n, minlength=cone.count)
        self.entries = int(np.square(widths, dtype=float).sum())
        self.large = []
        if widths.max() * area > DENSE_MAP_ENTRIES:
            self.large = [
                _LargeBlock(rows[b * area : (b + 1) * area], cone.size) for b in range(cone.count)
            ]
            return
        starts = np.cumsum(widths) - widths
        self.maps = np.zeros((cone.count, widths.max(), area))
        self.maps[block, local - starts[block], entry] = entries.data
        offsets = np.minimum(np.arange(widths.max()), widths[:, None] - 1)
        self.columns = used[np.maximum(starts[:, None] + offsets, 0)] % n

    def add(self, pair: Any, normal: Normal, r: Array) -> Array:
        for block, dual, inverse in zip(self.large, pair.dual, pair.inverse):
            if block.chunks:
                block.add(dual, inverse, normal)
        if not self.large and self.maps.size:
            count, width, area = self.maps.shape
            step = max(1, BATCH_ENTRIES // (width * max(width, area)))
            for start in range(0, count, step):
                at = slice(start, start + step)
                normal.add_patches(self.columns[at], self._shares(at, pair))
        return pair.lower(pair.weigh(pair.lift(r)))

    def _shares(self, at: slice, pair: Any) -> Array:
        """<F_i, X F_j inv(S)> is the sum of (F_i X) * (F_j inv(S))', entry by entry."""
        (count, width, area), size = self.maps[at].shape, pair.dual.shape[1]
        tall = self.maps[at].reshape(count, width * size, size)
        left = (tall @ pair.dual[at]).reshape(count, width, area)
        right = (tall @ pair.inverse[at]).reshape(count, width, size, size).swapaxes(2, 3)
        return stack_product(left, right.reshape(count, width, area).swapaxes(1, 2))


class _GatherPlan:
    """A cone whose rows are usually +-1 times a run of consecutive variables."""

    def __init__(self, rows: Matrix) -> None:
        self.rows, self.dim = rows, rows.shape[0]
        self.columns = np.unique(rows.indices)
        self.entries = len(self.columns) ** 2
        self.start = int(rows.indices[0]) if rows.nnz else 0
        self.is_run = np.array_equal(rows.indptr, np.arange(self.dim + 1)) and np.array_equal(
            rows.indices, self.start + np.arange(self.dim)
        )
        self.is_plain = self.is_run and abs(rows.data[0]) == 1 and np.ptp(rows.data) == 0

    def put(self, normal: Normal, share: Array) -> None:
        """Add a full symmetric share over the cone's own coordinates."""
        if self.is_run and not self.is_plain:
            share = share * np.outer(self.rows.data, self.rows.data)
        elif not self.is_plain:
            gather = self.rows[:, self.columns].T.tocsr()
            share = gather @ (gather @ share).T
        normal.add_patches(self.columns[None], share[None])


class InterpolantPlan(_GatherPlan):
    """The rank-one share (P X P') * (P inv(S) P'), entry by entry, in O(L U**2)."""

    def __init__(self, cone: Interpolant, rows: Matrix) -> None:
        super().__init__(rows)
        self.cone = cone

    def add(self, pair: Any, normal: Normal, r: Array) -> Array:
        by_panels = self.is_run and self.dim > 2 * PANEL
        halves = pair.halves(self.cone.single if normal.rough and by_panels else self.cone.basis)
        a, b = halves[0], halves[-1]
        if not by_panels:
            share = mm(a.T, a) * mm(b.T, b)
            self.put(normal, share)
            return mm(share, r)
        gemm, gemv = blas.get_blas_funcs(("gemm", "gemv"), (a,))
        signs, out = self.rows.data.astype(a.dtype), np.zeros(self.dim)
        r = (r / signs).astype(a.dtype)
        for j in range(0, self.dim, PANEL):
            k = min(j + PANEL, self.dim)
            panel = gemm(1.0, a[:, j:], a[:, j:k], trans_a=1)
            panel *= panel if a is b else gemm(1.0, b[:, j:], b[:, j:k], trans_a=1)
            if not self.is_plain:
                panel *= signs[j:, None]
                panel *= signs[j:k]
            normal.add_panel(self.columns[j:], panel)
            out[k:] += gemv(1.0, panel, r[j:k])[k - j :]
            out[j:k] += gemv(1.0, panel, r[j:], trans=1)
        return out / signs


class TrigonometricPlan(_GatherPlan):
    """The same product on a grid of angles, reached and left by cosine transforms."""

    def __init__(self, cone: Trigonometric, rows: Matrix) -> None:
        super().__init__(rows)
        self.cone = cone

    @property
    def workers(self) -> int:
        return THREADS.count if self.cone.size >= THREADED_TRANSFORMS else 1

    def _to_moments(self, values: Array) -> Array:
        """Chebyshev coefficients along the last axis, divided by two."""
        out = scipy.fft.dct(values, 2, overwrite_x=True, workers=self.workers)[..., : self.dim]
        out /= 2 * self.cone.grid
        out[..., 0] /= 2
        return out

    def _finish(self, normal: Normal, product: Array) -> None:
        self.put(normal, self._to_moments(self._to_moments(product).T).T)

    def add(self, pair: Any, normal: Normal, r: Array) -> Array:
        cone, grid = self.cone, self.cone.grid
        # Cones on the same variables share one transform back.
        key = (self.start, self.dim) if self.is_plain else id(self)
        total = normal.deferred(key, grid, self._finish)
        kind = np.float32 if normal.rough else float
        masses, weighed = (scipy.fft.dct(r, 3, grid) / (2 * grid)).astype(kind), np.empty(grid)
        dual, inverse = (
            cone.on_grid(m[0].astype(kind, copy=False), self.workers).T
            for m in (pair.dual, pair.inverse)
        )
        for j in range(0, grid, PANEL):
            product = cone.on_grid(dual[j : j + PANEL], self.workers)
            product *= cone.on_grid(inverse[j : j + PANEL], self.workers)
            weighed[j : j + PANEL] = np.einsum("ij,j->i", product, masses)
            total[j : j + PANEL] += product
        return self._to_moments(weighed)


Plan = VectorPlan | SemidefinitePlan | InterpolantPlan | TrigonometricPlan


def make_plan(cone: Cone, rows: Matrix) -> Plan:
    if isinstance(cone, Semidefinite):
        return SemidefinitePlan(cone, rows)
    if isinstance(cone, Interpolant):
        return InterpolantPlan(cone, rows)
    if isinstance(cone, Trigonometric):
        return TrigonometricPlan(cone, rows)
    return VectorPlan(cone, rows)
