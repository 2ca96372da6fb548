"""Polynomials in floating point, with a bound on the error of each coefficient.

A basis element is a row of exponents, of monomials or of Chebyshev polynomials. Many polynomials
on the same rows, each over variables of its own, are handled at once. No hash is trusted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentsip.algebra import bases
from momentsip.algebra.balls import accurate_sums
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Monomial, powers

RADIX = 2**20  # a factor is coded as variable * RADIX + exponent


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each distinct row, and each row's number among them."""
    radix, n = int(rows.max(initial=0)) + 1, rows.shape[1]
    if radix**n < 2**62:
        packed = rows @ radix ** np.arange(n, dtype=np.int64)
    else:
        short = np.ascontiguousarray(rows, np.min_scalar_type(radix))
        packed = short.view(f"V{short.itemsize * n}")[:, 0]
    return np.unique(packed, return_index=True, return_inverse=True)[1:]


def _packed(counts: Array, entries: Array, filler: int) -> Array:
    """A table whose rows start with so many of the entries."""
    out = np.full((len(counts), counts.max(initial=0)), filler, np.int64)
    out[np.arange(out.shape[1]) < counts[:, None]] = entries
    return out


def _factors(rows: Array) -> Array:
    """Exponent rows (L, n) as sorted lists of variables (L, degree), padded with n."""
    i, j = np.nonzero(rows)
    return _packed(rows.sum(axis=1), np.repeat(j, rows[i, j]), rows.shape[1])


class Products:
    """All products of two lists of basis elements, as a linear map to the distinct `rows`.

    `origin` has one pair (i * len(right) + j) for each row. For monomials, `target` has the row
    of each pair.
    """

    def __init__(self, left: Array, right: Array, chebyshev: bool) -> None:
        i, j = np.divmod(np.arange(len(left) * len(right)), len(right))
        if chebyshev:
            self._pair, rows, self._share = bases.chebyshev_products(left[i], right[j])
            first, self.target = _distinct(rows)
            self.rows = rows[first]
        else:
            self._pair, self._share = np.arange(len(i)), np.ones(len(i))
            short = 0 < left.sum(axis=1).max() + right.sum(axis=1).max() < left.shape[1]
            if short:
                keys = np.sort(np.hstack([_factors(left)[i], _factors(right)[j]]))
            first, self.target = _distinct(keys if short else left[i] + right[j])
            self.rows = left[i[first]] + right[j[first]]
        self.origin = self._pair[first]

    def __call__(self, weights: Array, errors: Array) -> tuple[Array, Array]:
        """Coefficients (B, rows) with their errors, from B tables of weights on the pairs."""
        count = len(weights)
        target = (self.target + len(self.rows) * np.arange(count)[:, None]).ravel()
        # The shares are powers of two.
        weights, errors = (
            (a.reshape(count, -1)[:, self._pair] * self._share).ravel() for a in (weights, errors)
        )
        sums, slips = accurate_sums(target, weights)
        carried = 1.01 * np.bincount(target, errors) + slips
        return sums.reshape(count, -1), carried.reshape(count, -1)


class Totals(NamedTuple):
    """One entry for each distinct cell and basis element. `places` has that of each term added."""

    places: Array
    values: Array
    errors: Array
    i: Array
    j: Array
    constant: Array  # whether it is the element 1, on the diagonal
    even: Array  # whether it has even exponents only, and is on the diagonal


class Sum:
    """Collects the terms of a symmetric matrix of polynomials. They are numbered as they come."""

    def __init__(self) -> None:
        self.count = 0
        self._parts: list[tuple[tuple[int, int], Array, Array, Array]] = []

    def _add(self, cell: tuple[int, int], codes: Array, values: Array, errors: Array) -> None:
        self._parts.append((cell, codes, values.ravel(), errors.ravel()))
        self.count += len(codes)

    def add_monomials(
        self, cell: tuple[int, int], terms: Sequence[Monomial], values: Array, errors: Array
    ) -> None:
        own = [powers(m) for m in terms]
        codes = np.array([v * RADIX + k for factors in own for v, k in factors], np.int64)
        self._add(cell, _packed(np.array([*map(len, own)], int), codes, 0), values, errors)

    def add_rows(
        self, cell: tuple[int, int], rows: Array, variables: Array, values: Array, errors: Array
    ) -> None:
        """Rows (T, n) over each of B increasing lists of variables, with values (B, T)."""
        if rows.max(initial=0) >= RADIX:
            raise ValueError
        (i, j), counts = np.nonzero(rows), np.count_nonzero(rows, axis=1)
        at, exponents = _packed(counts, j, 0), _packed(counts, rows[i, j], 0)
        codes = (variables.astype(np.int64)[:, at] * RADIX + exponents) * (exponents > 0)
        self._add(cell, codes.reshape(values.size, at.shape[1]), values, errors)

    def totals(self) -> Totals:
        cells, codes, values, errors = zip(*self._parts)
        keys, start = np.zeros((self.count, 2 + max(c.shape[1] for c in codes)), np.int64), 0
        for cell, own in zip(cells, codes):
            keys[start : start + len(own), :2] = cell
            keys[start : start + len(own), 2 : 2 + own.shape[1]] = own
            start += len(own)
        first, places = _distinct(keys)
        sums, slips = accurate_sums(places, np.concatenate(values))
        carried = 1.01 * np.bincount(places, np.concatenate(errors)) + slips
        i, j, factors = keys[first, 0], keys[first, 1], keys[first, 2:]
        kinds = ((i == j) & ~own.any(axis=1) for own in (factors, factors % 2))
        return Totals(places, sums, carried, i, j, *kinds)
