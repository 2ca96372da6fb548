"""Floating-point polynomials, several at once, in the monomial or the Chebyshev basis.

Each term lists only the variables that it uses, so a thousand variables cost no more per term
than two. Values and the first two derivatives are evaluated on batches of points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from momentsip.algebra import bases
from momentsip.algebra.dense import Array, Matrix, as_dense, mm
from momentsip.algebra.exact import (
    Monomial,
    Poly,
    chebyshev_in_powers,
    power_in_chebyshev,
    powers,
    to_float,
)
from momentsip.errors import ModelError

DENSE_ENTRIES = 20_000  # below this, SciPy's sparse overhead outweighs its savings
TENSOR_FILL = 6  # a full table of coefficients may have so many times the terms
CHUNK_ENTRIES = 2_000_000  # bounds the temporaries of one evaluation


def compact(coefficients: Matrix) -> Matrix:
    """The same matrix, sparse only where that pays."""
    if not sparse.issparse(coefficients):
        return coefficients
    entries = coefficients.shape[0] * coefficients.shape[1]
    if entries <= max(DENSE_ENTRIES, 4 * coefficients.nnz):
        return coefficients.toarray()
    return sparse.csr_array(coefficients)


@dataclass(frozen=True, eq=False)
class Series:
    """k polynomials in n variables on T shared terms.

    Term t is the product over slots s of the basis polynomial of degree `degrees[t, s]` in
    variable `slots[t, s]`; unused slots have degree zero. `coefficients` is (T, k).
    """

    n: int
    slots: Array
    degrees: Array
    coefficients: Matrix
    chebyshev: bool

    @staticmethod
    def from_exact(polys: Sequence[Poly], n: int, chebyshev: bool) -> Series:
        """Change basis exactly, then round."""
        index: dict[Monomial, int] = {(): 0}
        rows, columns, values = [], [], []
        for column, poly in enumerate(polys):
            for m, c in (poly.chebyshev_terms() if chebyshev else poly.terms).items():
                rows.append(index.setdefault(m, len(index)))
                columns.append(column)
                values.append(to_float(c))
        if not np.isfinite(values).all():
            raise ModelError("A polynomial exceeds 1e308 on its set. Rescale it or shrink the set.")
        terms = [powers(m) for m in index]
        width = max(1, *map(len, terms))
        table = np.array([t + [(0, 0)] * (width - len(t)) for t in terms], np.intp)
        shape = len(index), len(polys)
        if shape[0] * shape[1] <= DENSE_ENTRIES:
            matrix = np.zeros(shape)
            matrix[rows, columns] = values
        else:
            matrix = compact(sparse.coo_array((values, (rows, columns)), shape))
        return Series(n, table[..., 0], table[..., 1], matrix, chebyshev)

    @staticmethod
    def from_rows(rows: Array, coefficients: Matrix, chebyshev: bool = True) -> Series:
        """From exponent rows (T, n) and coefficients (T, k)."""
        width = max(1, int(np.count_nonzero(rows, axis=1).max(initial=0)))
        slots = np.argsort(rows == 0, axis=1, kind="stable")[:, :width]
        degrees = np.take_along_axis(rows, slots, axis=1).astype(np.intp)
        return Series(rows.shape[1], slots, degrees, compact(coefficients), chebyshev)

    @staticmethod
    def sum(parts: Sequence[Series]) -> Series:
        """The sum of series in the same basis with the same number of columns."""
        width = max(p.slots.shape[1] for p in parts)
        slots, degrees = np.zeros((2, sum(len(p.slots) for p in parts), width), np.intp)
        at = 0
        for p in parts:
            count, used = p.slots.shape
            slots[at : at + count, :used], degrees[at : at + count, :used] = p.slots, p.degrees
            at += count
        blocks = [p.coefficients for p in parts]
        if any(map(sparse.issparse, blocks)):
            stacked = sparse.vstack([sparse.csr_array(b) for b in blocks], format="csr")
        else:
            stacked = np.vstack(blocks)
        return replace(parts[0], slots=slots, degrees=degrees, coefficients=stacked)._merged()

    def _merged(self) -> Series:
        _, first, inverse = np.unique(self.keys, return_index=True, return_inverse=True)
        count = len(inverse)
        add = sparse.csr_array((np.ones(count), (inverse, np.arange(count))), (len(first), count))
        total = compact(add @ self.coefficients)
        return Series(self.n, self.slots[first], self.degrees[first], total, self.chebyshev)

    @property
    def count(self) -> int:
        return int(self.coefficients.shape[1])

    @cached_property
    def degree(self) -> int:
        return int(self.degrees.sum(axis=1).max(initial=0))

    @cached_property
    def keys(self) -> Array:
        return (self.degrees.astype(np.uint64) * bases.variable_keys(self.slots)).sum(axis=1)

    @cached_property
    def magnitudes(self) -> Array:
        """Per column, the sum of the coefficients' magnitudes: a bound on [-1, 1]**n."""
        return np.asarray(abs(self.coefficients).sum(axis=0)).ravel()

    @cached_property
    def triplets(self) -> tuple[Array, Array, Array]:
        """The nonzero coefficients as (term, column, value), sorted by column."""
        if not sparse.issparse(self.coefficients):
            column, term = np.nonzero(self.coefficients.T)
            return term, column, self.coefficients[term, column]
        entries = self.coefficients.tocsc().tocoo()
        keep = entries.data != 0
        return entries.row[keep].astype(np.intp), entries.col[keep], entries.data[keep]

    def with_coefficients(self, coefficients: Matrix) -> Series:
        return replace(self, coefficients=compact(coefficients))

    def combine(self, weights: Array) -> Series:
        """One polynomial: the columns' linear combination."""
        return self.with_coefficients(mm(self.coefficients, weights)[:, None])

    def take(self, terms: Array) -> Series:
        return Series(
            self.n, self.slots[terms], self.degrees[terms], self.coefficients[terms], self.chebyshev
        )

    def beside(self, other: Series) -> Series:
        """These columns followed by the other's."""
        other = other.in_basis(self.chebyshev)
        total = self.count + other.count
        return Series.sum([self.placed(0, total), other.placed(self.count, total)])

    def placed(self, start: int, total: int) -> Series:
        """The same columns from position `start`, among `total` that are otherwise zero."""
        term, column, value = self.triplets
        shape = len(self.slots), total
        if shape[0] * total > DENSE_ENTRIES:
            return self.with_coefficients(sparse.coo_array((value, (term, column + start)), shape))
        matrix = np.zeros(shape)
        matrix[term, column + start] = value
        return self.with_coefficients(matrix)

    def column(self, j: int) -> Series:
        """Column j on its own terms."""
        term, column, value = self.triplets
        span = slice(*np.searchsorted(column, [j, j + 1]))
        own = term[span]
        return Series(self.n, self.slots[own], self.degrees[own], value[span, None], self.chebyshev)

    def variables(self) -> Array:
        return np.unique(self.slots[self.degrees > 0])

    def rows(self, variables: Array | None = None) -> Array:
        """Exponent rows over the sorted variables, which must include those in use."""
        out = np.zeros((len(self.slots), self.n if variables is None else len(variables)), np.int32)
        term, slot = np.nonzero(self.degrees)
        used = self.slots[term, slot]
        at = used if variables is None else np.searchsorted(variables, used)
        out[term, at] = self.degrees[term, slot]
        return out

    def vector(self) -> Array:
        """The coefficients of a single univariate polynomial, by degree."""
        return np.bincount(self.degrees[:, 0], as_dense(self.coefficients)[:, 0], minlength=1)

    def in_basis(self, chebyshev: bool) -> Series:
        """Change basis in floating point. Towards monomials this is safe at low degree only."""
        if chebyshev == self.chebyshev:
            return self
        highest = int(self.degrees.max(initial=0))
        table = np.zeros((highest + 1, highest + 1))
        for k in range(highest + 1):
            for j, c in power_in_chebyshev(k) if chebyshev else chebyshev_in_powers(k):
                table[k, j] = to_float(c)
        source, degrees, factor = np.arange(len(self.slots)), self.degrees, np.ones(len(self.slots))
        for s in range(degrees.shape[1]):
            parent, lower = np.nonzero(table[degrees[:, s]])
            source, degrees = source[parent], degrees[parent]
            factor = factor[parent] * table[degrees[:, s], lower]
            degrees[:, s] = lower
        scaled = self.coefficients[source] * factor[:, None]
        return Series(self.n, self.slots[source], degrees, compact(scaled), chebyshev)._merged()

    def factors(self, points: Array, derivatives: int = 0) -> list[Array]:
        """Each slot of each term at the points, then its derivatives: shape (N, slots, T)."""
        highest = int(self.degrees.max(initial=0))
        at = (self.slots * (highest + 1) + self.degrees).T
        size = len(points), self.n * (highest + 1)
        found = bases.tables(points, highest, self.chebyshev, derivatives)
        return [table.reshape(size).take(at, axis=1) for table in found]

    @cached_property
    def _tensor(self) -> Array | None:
        """In one or two variables, the coefficients by degrees: (D, k) or (D, D k)."""
        size = int(self.degrees.max(initial=0)) + 1
        if not 0 < self.n <= 2 or size**self.n > max(TENSOR_FILL * len(self.slots), TENSOR_FILL**2):
            return None
        if sparse.issparse(self.coefficients) or not self.count:
            return None
        out = np.zeros((size**self.n, self.count))
        at = (self.degrees * size ** (self.n - 1 - self.slots)).sum(axis=1)
        np.add.at(out, at, self.coefficients)
        return out.reshape(size, -1)

    def _contracted(self, tensor: Array, points: Array, derivatives: int) -> Array:
        """Shape (N, K, k), for the K = (derivatives + 1)**n orders of differentiation."""
        size, count = len(tensor), len(points)
        tables = np.stack(bases.tables(points.T, size - 1, self.chebyshev, derivatives), axis=2)
        out = mm(tables[0].reshape(-1, size), tensor)
        if self.n == 2:
            out = tables[1][:, None] @ out.reshape(count, derivatives + 1, size, self.count)
        return out.reshape(count, (derivatives + 1) ** self.n, self.count)

    def terms_at(self, points: Array) -> Array:
        """The terms at points (N, n): shape (N, T)."""
        return self.factors(points)[0].prod(axis=1)

    def __call__(self, points: Array) -> Array:
        """Values (N, k) at points (N, n)."""
        step = max(1, CHUNK_ENTRIES // max(1, self.slots.size, self.n * self.degree))
        if len(points) > step:
            return np.vstack([self(points[i : i + step]) for i in range(0, len(points), step)])
        if self._tensor is not None:
            return self._contracted(self._tensor, points, 0)[:, 0]
        return mm(self.terms_at(points), self.coefficients)

    def sizes_at(self, points: Array) -> Array:
        """Sums of the terms' magnitudes (N, k): the scale of rounding errors in the values."""
        return mm(np.abs(self.terms_at(points)), abs(self.coefficients))


class Jet:
    """A series at N points, with its derivatives on demand.

    Derivatives come as dense stacks, or as sparse matrices at the first point.
    """

    def __init__(self, series: Series, points: Array, derivatives: int = 2) -> None:
        self.series, self._points, self._derivatives = series, points, derivatives
        self._all: Array | None = None
        if series._tensor is not None:
            self._all = series._contracted(series._tensor, points, derivatives)
            self._first = [1] if series.n == 1 else [derivatives + 1, 1]  # places in that
            self.values = self._all[:, 0]
        else:
            self.values = mm(self._factors[0].prod(axis=1), series.coefficients)

    @cached_property
    def _factors(self) -> list[Array]:
        return self.series.factors(self._points, self._derivatives)

    def _product(self, *differentiated: int) -> Array:
        """The terms (N, T), differentiated once in each listed slot."""
        out = self._factors[differentiated.count(0)][:, 0]
        for s in range(1, self.series.slots.shape[1]):
            out = out * self._factors[differentiated.count(s)][:, s]
        return out

    def _jacobian_entries(self) -> tuple[Array, Array, Array]:
        term, column, value = self.series.triplets
        slots = self.series.slots
        width = slots.shape[1]
        entries = np.hstack([self._product(s)[:, term] * value for s in range(width)])
        return np.tile(column, width), slots[term].T.ravel(), entries

    def _hessian_entries(self, weights: Array) -> tuple[Array, Array, Array]:
        """Entries of a matrix whose sum with its transpose is the Hessian."""
        slots = self.series.slots
        mixed = mm(self.series.coefficients, weights.T).T
        pairs = [(a, b) for a in range(slots.shape[1]) for b in range(a + 1)]
        entries = np.hstack(
            [self._product(a, b) * (mixed if a > b else mixed / 2) for a, b in pairs]
        )
        first, second = np.array(pairs).T
        return slots[:, first].T.ravel(), slots[:, second].T.ravel(), entries

    def jacobian(self) -> Array:
        """Shape (N, k, n)."""
        series = self.series
        if self._all is not None:
            return self._all[:, self._first].swapaxes(1, 2)
        if len(series.triplets[0]) > 4 * series.n * len(series.slots):  # many full columns
            slopes = [self._product(s) for s in range(series.slots.shape[1])]
            own = (
                sum(d * (at == j) for d, at in zip(slopes, series.slots.T)) for j in range(series.n)
            )
            return np.stack([mm(terms, series.coefficients) for terms in own], axis=2)
        return _scatter(*self._jacobian_entries(), self.series.count, self.series.n)

    def hessian(self, weights: Array) -> Array:
        """Shape (N, n, n), of the columns combined with weights (N, k)."""
        if self._all is not None:
            return (self._all @ weights[..., None])[:, np.add.outer(self._first, self._first), 0]
        half = _scatter(*self._hessian_entries(weights), self.series.n, self.series.n)
        return half + half.swapaxes(1, 2)

    def sparse_jacobian(self) -> Matrix:
        row, column, entries = self._jacobian_entries()
        return sparse.csr_array((entries[0], (row, column)), (self.series.count, self.series.n))

    def sparse_hessian(self, weights: Array) -> Matrix:
        row, column, entries = self._hessian_entries(weights)
        half = sparse.csr_array((entries[0], (row, column)), (self.series.n, self.series.n))
        return half + half.T


def _scatter(row: Array, column: Array, entries: Array, height: int, width: int) -> Array:
    count, size = len(entries), height * width
    at = (row * width + column) + size * np.arange(count)[:, None]
    return np.bincount(at.ravel(), entries.ravel(), count * size).reshape(count, height, width)
