"""Where to split a cell: at the column whose width accounts for most of the bound's gap."""

from __future__ import annotations

import numpy as np

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.spatial.intervals import magnitudes

NARROWEST = 1e-11  # of its size: a range is not split further
BROKEN, EVEN = 0.5, 0.02  # weights of the blame by violations, and by errors alone
SMALL_PART = 0.1  # errors that cost less than this share of the gap count for less
TOWARD_MIDDLE = 0.4  # from the vertex
WIDE = 1e3  # a range that is so many times the point's size is split on a logarithmic scale


def errors(cell: Cell, z: Array) -> Array:
    """By how much each column of a vertex misses its product or function."""
    graph, out = cell.frozen, np.zeros(len(z))
    (k, i, j), (s, t) = graph.products, graph.squares
    out[k], out[s] = z[k] - z[i] * z[j], z[s] - z[t] ** 2
    for own, argument, f in graph.applications:
        out[own] = z[own] - f.numeric[0](z[argument])
    return np.nan_to_num(out, nan=np.inf).clip(-1e100, 1e100)


def _violations(cell: Cell, z: Array) -> Array:
    """Each column's part in the violations that show once its error is taken away."""
    rows, signed = cell.frozen.rows, errors(cell, z)
    parts = rows.value * signed[rows.column]
    values = rows(z) - rows.sums(parts)
    sizes = nonzero_or_one(rows.sums(np.abs(rows.value * (z - signed)[rows.column])))
    misses = np.where(rows.equality, np.abs(values), np.maximum(-values, 0)) / sizes
    parts = np.maximum(-np.sign(values)[rows.row] * parts, 0)
    parts *= (misses / nonzero_or_one(rows.sums(parts)))[rows.row]
    return np.bincount(rows.column, parts, len(z))


def blame(cell: Cell, z: Array, prices: Array, shares: Array, depths: Array, gap: float) -> Array:
    """For each column, the cost of the errors that its width allows.

    An error costs its size times its column's price. That passes down to the arguments, more of it
    to the one that has kept the larger share of its first width.
    """
    graph, box = cell.frozen, cell.ranges
    widths = np.minimum(box[1] - box[0], 1e100)
    missed = np.abs(errors(cell, z))
    priced, even = missed * prices, missed / nonzero_or_one(widths) * shares
    broken = _violations(cell, z)
    out = sum(
        weight * own / (own.sum() or 1)
        for weight, own in (
            (min(1.0, priced.sum() / (SMALL_PART * gap)), priced),
            (BROKEN, broken),
            (EVEN, even),
        )
    )
    is_derived = np.zeros(len(z), bool)
    arguments = np.array([a[:2] for a in graph.applications], int).reshape(-1, 2).T
    single = np.hstack([graph.squares, arguments])
    is_derived[graph.products[0]] = is_derived[single[0]] = True
    sums = graph.sums
    for depth in range(depths.max(), 0, -1):
        own = out * (depths == depth)
        k, i, j = graph.products
        weight = shares[i] / nonzero_or_one(shares[i] + shares[j])
        targets, parts = [i, j, single[1]], [own[k] * weight, own[k] * (1 - weight), own[single[0]]]
        if len(sums):
            heads = sums.column[np.append(sums.starts[1:], len(sums.row)) - 1][sums.row]
            spans = np.abs(sums.value) * widths[sums.column] * (sums.column != heads)
            targets.append(sums.column)
            parts.append(own[heads] * spans / nonzero_or_one(sums.sums(spans))[sums.row])
        out += np.bincount(np.concatenate(targets), np.concatenate(parts), len(z))
    out[is_derived | ~(widths > NARROWEST * np.minimum(magnitudes(box), 1e50))] = 0.0
    return out


def place(cell: Cell, column: int, z: Array) -> tuple[int, float | None]:
    """A column and a value for `Bisect`: in a gap, by the factors of a zero, or near the vertex."""
    (low, high), value = cell.ranges[:, column].tolist(), float(z[column])
    gaps = [(a + b) / 2 for j, a, b in cell.graph.gaps if j == column and low <= a and b <= high]
    if gaps:
        return column, min(gaps, key=lambda middle: abs(middle - value))
    k, i, j = cell.frozen.products
    broken = np.abs(z[i] * z[j]) * ((i == column) | (j == column)) * ~cell.ranges[:, k].any(axis=0)
    if broken.any():
        return int(k[broken.argmax()]), None
    size = max(1.0, min(abs(value), abs(low), abs(high)) if low * high > 0 else 1.0)
    if high - low > WIDE * size:
        ends = np.arcsinh(
            [max(low, -WIDE * (abs(value) + size)), min(high, WIDE * (abs(value) + size))]
        )
        return column, float(
            np.sinh(ends.mean() * TOWARD_MIDDLE + np.arcsinh(value) * (1 - TOWARD_MIDDLE))
        )
    return column, value + TOWARD_MIDDLE * ((low + high) / 2 - value)
