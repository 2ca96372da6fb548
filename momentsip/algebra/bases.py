"""Monomial and Chebyshev bases in several variables, and the products of their elements.

A basis element is a row of exponents. Its *key* is a fixed pseudo-random linear hash of that row
modulo 2**64, so that keys add when monomials multiply, and cliques of variables share moments
without a table over all variables. A million elements collide with probability 3e-8.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from momentsip.algebra.dense import Array


@lru_cache(maxsize=8)
def _key_table(size: int) -> Array:
    # A mixing function of the variable's number will not do: some commute with doubling.
    return np.random.PCG64(20_260_101).random_raw(size)


def variable_keys(variables: Array) -> Array:
    """The key of each variable."""
    top = int(variables.max(initial=0))
    return _key_table(max(1024, 1 << top.bit_length()))[variables]


def keys_of(rows: Array, variables: Array) -> Array:
    """Keys of exponent rows (T, n) over these n variables."""
    return rows.astype(np.uint64) @ variable_keys(variables)


def locate(sorted_keys: Array, keys: Array) -> tuple[Array, Array]:
    """Positions of keys in a sorted table, and whether each was found."""
    if not len(sorted_keys):
        return np.zeros(keys.shape, int), np.zeros(keys.shape, bool)
    at = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return at, sorted_keys[at] == keys


@lru_cache(maxsize=64)
def exponents(n: int, degree: int) -> Array:
    """All rows of n exponents up to a total degree, graded: 1, y1, y2, y1**2, y1*y2, ..."""
    if n == 1:
        table = np.arange(degree + 1, dtype=np.int32)[:, None]
    else:
        level, last = np.zeros((1, n), np.int32), np.zeros(1, int)
        levels = [level]
        for _ in range(degree):  # raise only variables from the last one raised, to avoid repeats
            parent, last = np.nonzero(np.arange(n) >= last[:, None])
            level = level[parent]
            level[np.arange(len(level)), last] += 1
            levels.append(level)
        table = np.concatenate(levels)
    table.flags.writeable = False
    return table


def chebyshev_products(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Row by row, T_a T_b = (T_{a+b} + T_{|a-b|}) / 2, as (source row, exponents, value)."""
    source, rows, values = np.arange(len(a)), a + b, np.ones(len(a))
    shared = np.minimum(a, b)
    for j in np.flatnonzero(shared.any(axis=0)):
        split = np.flatnonzero(shared[source, j])
        values[split] /= 2
        low = rows[split]
        low[:, j] -= 2 * shared[source[split], j]
        source = np.concatenate([source, source[split]])
        rows = np.concatenate([rows, low])
        values = np.concatenate([values, values[split]])
    return source, rows, values


def products(
    left: Array, right: Array, weight: tuple[Array, Array], variables: Array, chebyshev: bool
) -> tuple[Array, Array, Array]:
    """Expand g * left[i] * right[j] for all i, j, where `weight` is g as (exponents, values).

    Returns triplets (i * len(right) + j, key, value); repeated ones add up.
    """
    rows, values = weight
    pairs, count = len(left) * len(right), len(values)
    if not chebyshev:
        a, b, g = (keys_of(e, variables) for e in (left, right, rows))
        keys = (a[:, None, None] + b[:, None] + g).ravel()
        return np.repeat(np.arange(pairs), count), keys, np.tile(values, pairs)
    entry, pair_rows, pair_values = chebyshev_products(
        np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))
    )
    source, out, halves = chebyshev_products(
        np.repeat(pair_rows, count, axis=0), np.tile(rows, (len(entry), 1))
    )
    pair, term = np.divmod(source, count)
    return entry[pair], keys_of(out, variables), halves * pair_values[pair] * values[term]


def unit_weight(n: int) -> tuple[Array, Array]:
    """The polynomial 1, as `products` takes it."""
    return np.zeros((1, n), np.int32), np.ones(1)


def tables(points: Array, degree: int, chebyshev: bool, derivatives: int = 0) -> list[Array]:
    """The univariate basis, then its derivatives, each of shape points.shape + (degree + 1,)."""
    steps = np.empty((*points.shape, degree + 1), complex if chebyshev else float)
    steps[..., 0] = 1.0
    if chebyshev:  # T_k(t) = (w**k + w**-k) / 2; on [-1, 1] that is the real part of w**k
        root = np.sqrt((points - 1) * (points + 1) + 0j)
        steps[..., 1:] = (points + np.copysign(root.real, points) + 1j * root.imag)[..., None]
    else:
        steps[..., 1:] = points[..., None]
    out: list[Array] = [np.cumprod(steps, axis=-1).real]
    if chebyshev and (outside := np.abs(points) > 1).any():
        out[0][outside] = (out[0][outside] + 1 / out[0][outside]) / 2
    k = np.arange(1, degree + 1)
    for _ in range(derivatives):
        lower, slope = out[-1][..., :-1], np.zeros(out[-1].shape)
        if chebyshev and degree:  # T_k' = 2k (T_{k-1} + T_{k-3} + ...), with T_0 halved
            slope[..., 1::2] = 2 * np.cumsum(lower[..., 0::2], axis=-1) - lower[..., :1]
            slope[..., 2::2] = 2 * np.cumsum(lower[..., 1::2], axis=-1)
            lower = slope[..., 1:]
        slope[..., 1:] = lower * k
        out.append(slope)
    return out


def vandermonde(points: Array, rows: Array, chebyshev: bool = True) -> Array:
    """Basis elements (T, n) at points (N, n), as an (N, T) array in column order."""
    (table,) = tables(points.T, int(rows.max(initial=0)), chebyshev)
    out = np.ones((len(rows), len(points)))
    for j, column in enumerate(table):
        out *= np.ascontiguousarray(column.T)[rows[:, j]]
    return out.T
