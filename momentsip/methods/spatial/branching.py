"""Where to split a cell: at the column whose width accounts for most of the bound's gap."""

from __future__ import annotations

import numpy as np

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.methods.spatial.program import CellProgram, Vertex
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.spatial.intervals import magnitudes

NARROWEST = 1e-11  # of its size: a range is not split further
BROKEN, EVEN = 0.3, 0.02  # weights of the blame by violations, and by errors alone
SMALL_PART = 0.1  # errors that cost less than this share of the gap count for less
TOWARD_MIDDLE = 0.25  # from the vertex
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


def _prices(cell: Cell, program: CellProgram, vertex: Vertex) -> Array:
    """What each column's envelopes and cuts hold against the objective and the problem's rows."""
    rows = program.rows
    pulls = rows.value * vertex.multipliers[rows.row] * (rows.row <= len(cell.frozen.rows))
    return np.abs(program.objective - np.bincount(rows.column, pulls, len(vertex.z)))


def _passed_down(cell: Cell, own: Array, shares: Array, widths: Array, depths: Array) -> Array:
    """Each column's amount is added to its arguments', more of it to the wider ones."""
    graph, sums = cell.frozen, cell.frozen.sums
    (k, i, j), (single, argument) = graph.products, graph.singles
    first = shares[i] / nonzero_or_one(shares[i] + shares[j])
    heads = np.array([*cell.graph.sums], int)[sums.row]
    spans = np.abs(sums.value) * widths[sums.column] * (sums.column != heads)
    sources = np.concatenate([k, k, single, heads])
    targets = np.concatenate([i, j, argument, sums.column])
    parts = [
        first,
        1 - first,
        np.ones(len(single)),
        spans / nonzero_or_one(sums.sums(spans))[sums.row],
    ]
    weights = np.concatenate(parts)
    for depth in range(depths.max(), 0, -1):
        own = own + np.bincount(targets, (own * (depths == depth))[sources] * weights, len(own))
    return own


def blame(
    cell: Cell,
    program: CellProgram,
    vertex: Vertex | None,
    shares: Array,
    depths: Array,
    gap: float,
) -> Array:
    """For each variable and sum, the cost of the errors that its width allows.

    An error costs its size times its price, and its part in the violated constraints. `shares`
    compare the widths with the root's, and `depths` are the columns' in the graph.
    """
    graph, widths = cell.frozen, np.minimum(cell.ranges[1] - cell.ranges[0], 1e100)
    derived = np.append(graph.products[0], graph.singles[0])
    own = np.bincount(derived, shares[derived], len(shares))
    if vertex is not None:
        missed = np.abs(errors(cell, vertex.z))
        priced = missed * _prices(cell, program, vertex)
        part = min(1.0, priced.sum() / (SMALL_PART * gap)) if gap < np.inf else 1.0
        kinds = np.array(
            [priced, _violations(cell, vertex.z), missed / nonzero_or_one(widths) * own]
        )
        own = [part, BROKEN, EVEN] / nonzero_or_one(kinds.sum(axis=1)) @ kinds
    own = np.nan_to_num(_passed_down(cell, own, shares, widths, depths))
    own[derived] = 0.0
    return own * (widths > NARROWEST * np.minimum(magnitudes(cell.ranges), 1e50))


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
