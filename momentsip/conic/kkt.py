"""The Newton system  H u - E'v = p,  E u = q,  dense or sparse.

Near a solution H has eigenvalues of order mu and 1/mu. Adding rho E'E, which changes no solution,
lifts the small ones wherever the equalities fix them, and so postpones the Cholesky breakdown.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from momentsip.algebra.dense import Array, Matrix, as_dense, dot, mm, nonzero_or_one
from momentsip.budget import Budget
from momentsip.conic.ordering import column_counts, fill_reducing_order

SPARSE_SIZE = 400  # fewer unknowns are always factored densely
SPARSE_FILL = 0.12  # SuperLU is about this much slower per entry than dense Cholesky
LU_COST = 10  # the time of one of its flops, in those of a dense product
LU_BYTES = 40  # per entry of a triangle: both factors, their indices, and room to grow
BAND_FILL = 3  # a band with up to so many times the nonzero entries beats SuperLU
STRIP = 256  # columns copied at once, so that the unused triangle is never touched
SHORT_ROW = 40  # longer equalities would fill a sparse H through E'E
SHIFTS = (0.0, 1e-15, 1e-14, 1e-13, 1e-11, 1e-9, 1e-6)  # relative to the diagonal
ROUGH_SHIFTS = (0.0, 1e-6)  # the same in single precision
KRYLOV_STEPS = 6
PIVOT_THRESHOLD = 1e-8  # pivoting fills the factors, so it is kept for pivots that vanish
STATIC_SHIFT = 1e-15  # keeps the sparse system regular under dependent equalities


class Normal:
    """Collects the Schur complement H, factors it, and solves with it."""

    is_dense: bool
    rough = False  # single precision will do: the iterate is still well conditioned

    def __init__(self) -> None:
        self._deferred: dict[Hashable, tuple[Array, Callable[[Normal, Array], None]]] = {}

    def deferred(self, key: Hashable, size: int, finish: Callable[[Normal, Array], None]) -> Array:
        """The square array of this key, to add to. `finish` is called on it before factoring."""
        if key not in self._deferred:
            self._deferred[key] = np.zeros((size, size)), finish
        return self._deferred[key][0]

    def factor(self) -> None:
        """Factor what has been added since `clear`. Raises `LinAlgError` if it cannot."""
        while self._deferred:
            part, finish = self._deferred.popitem()[1]
            finish(self, part)
            del part
        self._factor()

    def clear(self) -> None:
        raise NotImplementedError

    def add_patches(self, columns: Array, blocks: Array) -> None:
        """Add symmetric blocks (count, k, k) on the variables (count, k), each row sorted."""
        raise NotImplementedError

    def add_sparse(self, matrix: Matrix) -> None:
        raise NotImplementedError

    def add_panel(self, variables: Array, panel: Array) -> None:
        """Add the first columns (k, width) of a symmetric block on k increasing variables."""
        raise NotImplementedError

    def _factor(self) -> None:
        raise NotImplementedError

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        raise NotImplementedError


def _shifted_cholesky(matrix: Array, factor: Array) -> Array:
    """Factor the lower triangle into `factor`, with the least diagonal shift that succeeds."""
    diagonal = matrix.diagonal()
    floor = np.where(diagonal > 0, diagonal, diagonal.max(initial=0) or 1.0)
    single = factor.dtype == np.float32
    for shift in ROUGH_SHIFTS if single else SHIFTS:
        for j in range(0, len(matrix), STRIP):
            factor[j:, j : j + STRIP] = matrix[j:, j : j + STRIP]
        np.fill_diagonal(factor, diagonal + shift * floor)
        potrf = lapack.spotrf if single else lapack.dpotrf
        factor, info = potrf(factor, lower=1, clean=0, overwrite_a=1)
        if not info and np.isfinite(factor[-1, -1]):
            return factor
    raise LinAlgError("the Schur complement is not positive definite")


def _zeros(n: int) -> Array:
    return np.zeros((n, n), order="F")


class DenseNormal(Normal):
    """Only the lower triangle of `H` means anything."""

    is_dense = True

    def __init__(self, E: Matrix) -> None:
        super().__init__()
        self.Et = np.asfortranarray(as_dense(E).T)
        self.n, self.p = self.Et.shape
        self.H, self._store = _zeros(self.n), np.zeros(self.n**2)

    def clear(self) -> None:
        for j in range(0, self.n, STRIP):
            self.H[j:, j : j + STRIP] = 0.0

    def add_patches(self, columns: Array, blocks: Array) -> None:
        count, width = columns.shape
        if count == 1 and width and columns[0, -1] - columns[0, 0] == width - 1:
            run = slice(columns[0, 0], columns[0, -1] + 1)
            self.H[run, run] += blocks[0].T
        else:
            at = (columns[:, :, None] * self.n + columns[:, None]).ravel()
            np.add.at(self.H.ravel(order="K"), at, blocks.ravel())

    def add_sparse(self, matrix: Matrix) -> None:
        entries = matrix.tocoo()
        np.add.at(self.H, (entries.row, entries.col), entries.data)

    def add_panel(self, variables: Array, panel: Array) -> None:
        (height, width), start = panel.shape, variables[0]
        if variables[-1] - start == height - 1:
            self.H[start : start + height, start : start + width] += panel
        else:
            at = variables[:width, None].astype(np.intp) * self.n + variables
            np.add.at(
                self.H.ravel(order="K"), at.ravel(), panel.T.ravel().astype(float, copy=False)
            )

    def _weighted_equalities(self, diagonal: Array) -> Array:
        """E' sqrt(rho), with rho for each row so that it swamps no entry of this diagonal."""
        seen = diagonal > 0
        inverse = 1 / np.where(seen, diagonal, diagonal[seen].min() if seen.any() else 1.0)
        self._rho = 1 / nonzero_or_one(mm(np.square(self.Et.T), inverse))
        return self.Et * np.sqrt(self._rho)

    def _factor(self) -> None:
        if self.p:
            weighted = self._weighted_equalities(self.H.diagonal())
            self.H = blas.dsyrk(1.0, weighted, 1.0, self.H, lower=1, overwrite_c=1)
        store = self._store.view(np.float32 if self.rough else float)[: self.n**2]
        self._root = _shifted_cholesky(self.H, store.reshape((self.n, self.n), order="F"))
        self._trsv, trsm = blas.get_blas_funcs(("trsv", "trsm"), (self._root,))
        if self.p:
            self._half = trsm(1.0, self._root, self.Et, lower=1).astype(float, copy=False)
            small = blas.dsyrk(1.0, self._half, trans=1, lower=1)
            self._small = _shifted_cholesky(small, _zeros(self.p))

    def _forward(self, p: Array, q: Array) -> tuple[Array, Array]:
        """L'u and v, where L is the factor."""
        w, v = p + mm(self.Et, self._rho * q) if self.p else p, q
        w = self._trsv(self._root, w, lower=1)
        if self.p:
            v = lapack.dpotrs(self._small, q - mm(self._half.T, w.astype(float)), lower=1)[0]
            w = w + mm(self._half, v)
        return w, v

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        w, v = self._forward(p, q)
        return self._trsv(self._root, w, lower=1, trans=1).astype(float, copy=False), v


class _Band:
    """A pattern that Cuthill and McKee's order makes a narrow band, with its Cholesky factor."""

    def __init__(self, pattern: Matrix) -> None:
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        self._places, self.size = np.argsort(self._order), len(self._order)
        first = np.minimum.reduceat(self._places[pattern.indices], pattern.indptr[:-1])
        self.width = 1 + int((self._places - first).max())

    def index(self, rows: Array, columns: Array) -> None:
        """The upper triangle goes to one spare slot."""
        rows, columns, spare = self._places[rows], self._places[columns], self.size * self.width
        self._slots = np.where(rows >= columns, columns * (self.width - 1) + rows, spare)

    def factor(self, values: Array) -> None:
        entries = self.size * self.width
        for shift in SHIFTS[1:]:
            band = np.bincount(self._slots, values, entries)[:entries].reshape(self.size, -1).T
            band[0] += shift * np.where(band[0] > 0, band[0], band[0].max() or 1.0)
            self._root, info = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
            if not info and np.isfinite(self._root[0]).all():
                return
        raise LinAlgError("the Schur complement is not positive definite")

    def solve(self, p: Array) -> Array:
        return lapack.dpbtrs(self._root, p[self._order], lower=1)[0][self._places]


class SparseNormal(Normal):
    """For many small cliques: a band's Cholesky factor, or else one sparse LU of the whole
    quasi-definite system.

    The pattern is the same in every iteration, so it is ordered and indexed only once. The
    factor's size is then known, and one that the budget cannot bear is not begun.
    """

    is_dense = False

    def __init__(self, E: Matrix, budget: Budget) -> None:
        super().__init__()
        self.E, self._budget = sparse.csr_array(E), budget
        self.p, self.n = self.E.shape
        self._squares = self.E.multiply(self.E).tocsr()
        self._short = np.diff(self.E.indptr) <= SHORT_ROW
        self._pattern: tuple[Array, Array] | None = None
        self._band: _Band | None = None

    def clear(self) -> None:
        self._parts: list[tuple[Array, Array, Array]] = []

    def add_patches(self, columns: Array, blocks: Array) -> None:
        width = columns.shape[1]
        rows = np.repeat(columns, width, axis=1).ravel()
        self._parts.append((rows, np.tile(columns, width).ravel(), blocks.ravel()))

    def add_sparse(self, matrix: Matrix) -> None:
        entries = matrix.tocoo()
        self._parts.append((entries.row, entries.col, entries.data))

    def add_panel(self, variables: Array, panel: Array) -> None:
        height, width = panel.shape
        rows, columns = np.repeat(variables, width), np.tile(variables[:width], height)
        self._parts.append((rows, columns, panel.ravel()))
        self._parts.append((columns[width**2 :], rows[width**2 :], panel[width:].ravel()))

    def _index(self, rows: Array, columns: Array) -> None:
        size = self.n + self.p
        ones = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
        ones.data[:] = 1.0
        self._pattern, band = (rows, columns), None if self.p else _Band(ones)
        self._band = band if band and band.size * band.width <= BAND_FILL * ones.nnz else None
        if self._band:
            self._band.index(rows, columns)
            return
        self._budget.check()
        self._places = fill_reducing_order(ones)
        counts = column_counts(ones, self._places, self._budget).astype(float)
        self._budget.reserve(LU_BYTES * counts.sum(), f"The sparse factor of {size:,} equations")
        self._flops = LU_COST * 2 * float(counts @ counts)
        self._order = np.argsort(self._places)
        flat = self._places[columns] * size + self._places[rows]
        entries, self._slots = np.unique(flat, return_inverse=True)
        self._columns, self._rows = (a.astype(np.int32) for a in np.divmod(entries, size))
        self._starts = np.searchsorted(self._columns, np.arange(size + 1)).astype(np.int32)
        self._diagonal = np.flatnonzero(self._rows == self._columns)[self._places]

    def _add_equalities(self) -> None:
        diagonal = sum(np.bincount(i[i == j], v[i == j], self.n) for i, j, v in self._parts)
        mass = nonzero_or_one(self._squares.sum(axis=1))
        self._rho = self._short * (self._squares @ diagonal) / mass**2
        short = self.E[self._short]
        self.add_sparse(short.T @ (short * self._rho[self._short, None]))
        entries = self.E.tocoo()
        row = entries.row + self.n
        self._parts += [(row, entries.col, entries.data), (entries.col, row, entries.data)]

    def _factor(self) -> None:
        size = self.n + self.p
        if self.p:
            self._add_equalities()
        self._parts.append((np.arange(size), np.arange(size), np.zeros(size)))
        rows, columns, values = map(np.concatenate, zip(*self._parts))
        self._parts = []
        if self._pattern is None or not all(map(np.array_equal, self._pattern, (rows, columns))):
            self._index(rows, columns)
        if self._band:
            self._band.factor(values)
            return
        data: Array = np.bincount(self._slots, values)
        diagonal = data[self._diagonal[: self.n]]
        scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, diagonal.mean() or 1.0))
        self._scale = np.append(scale, 1 / np.sqrt(nonzero_or_one(self._squares @ scale**2)))
        ordered = self._scale[self._order]
        data *= ordered[self._rows] * ordered[self._columns]
        data[self._diagonal] += STATIC_SHIFT * np.repeat([1.0, -1.0], [self.n, self.p])
        system = sparse.csc_array((data, self._rows, self._starts), (size, size))
        self._budget.require(self._flops)
        try:
            threshold = PIVOT_THRESHOLD if self.p else 0.0
            self._lu = splu(system, "NATURAL", threshold, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise LinAlgError(str(error)) from error

    def solve(self, p: Array, q: Array) -> tuple[Array, Array]:
        if self._band:
            return self._band.solve(p), q
        right = np.concatenate([p + self.E.T @ (self._rho * q), q]) if self.p else p
        out = self._scale * self._lu.solve((self._scale * right)[self._order])[self._places]
        return out[: self.n], -out[self.n :]


def solve_accurately(
    normal: Normal, apply: Callable[[Array, Array], Array], p: Array, count: int, enough: float
) -> tuple[Array, Array]:
    """Solve `apply(u, v)` = H u - E'v = p with E u = 0, for `count` rows of E.

    The method is generalized conjugate residuals, preconditioned by the factor. Near the end a few
    eigenvalues of H are lost to rounding, and plain refinement stalls on them.
    """
    known: list[tuple[Array, Array]] = []
    found = np.zeros(len(p) + count)
    for _ in range(KRYLOV_STEPS):
        direction = np.concatenate(normal.solve(p, np.zeros(count)))
        effect = apply(direction[: len(p)], direction[len(p) :])
        for earlier, its_effect in known:
            overlap = dot(effect, its_effect)
            direction, effect = direction - overlap * earlier, effect - overlap * its_effect
        if not (size := np.sqrt(dot(effect, effect))) > 0:
            break
        known.append((direction / size, effect / size))
        amount = dot(effect, p) / size**2
        found, p = found + amount * direction, p - amount * effect
        if np.abs(p).max() <= enough:
            break
    return found[: len(p)], found[len(p) :]


def prefers_sparse(unknowns: float, entries: float) -> bool:
    """Whether a Schur complement with so many nonzero entries should be factored sparsely."""
    return unknowns > SPARSE_SIZE and entries < SPARSE_FILL * unknowns**2


def make_normal(E: Matrix, entries: float, budget: Budget) -> Normal:
    """Raises if a dense factor would not fit the budget."""
    (p, n), stored = E.shape, E.nnz if sparse.issparse(E) else np.count_nonzero(E)
    if prefers_sparse(n, entries + 2 * stored):
        return SparseNormal(E, budget)
    # Only the pages of one triangle of the matrix and of its factor are touched.
    budget.reserve(8 * (n * n + 3 * n * p + 2 * p * p), f"The Schur complement of order {n:,}")
    budget.require(n**3 / 3 + 2 * n * n * p + n * p * p, threaded=True)
    return DenseNormal(E)
