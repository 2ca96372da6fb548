"""Rows that hold at every point of a graph within a box.

The envelopes are always there. The other kinds are made on request, and hold whatever is asked.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentsip.algebra.balls import TINY, rounding
from momentsip.algebra.dense import EPS, Array
from momentsip.verify.spatial.graph import Application, Frozen, Graph, matrix_size
from momentsip.verify.spatial.intervals import LARGEST, SMALLEST, magnitudes, outward, times
from momentsip.verify.spatial.rows import NO_ROWS, Rows

SHARES = (0.0, 0.5, 1.0)  # of an argument's range: where its first tangents touch


def _usable(numbers: Array) -> Array:
    """Numbers in the range in which rounding is relative."""
    numbers = np.nan_to_num(np.asarray(numbers, float)).clip(-LARGEST, LARGEST)
    return np.where(np.abs(numbers) < SMALLEST, 0.0, numbers)


def _planes(one: int, k: Array, i: Array, j: Array, a: Array, b: Array, sign: Array) -> Rows:
    """sign (z_i - a)(z_j - b) >= 0, with z_k for the product."""
    columns = np.column_stack([k, i, j, np.full(len(k), one)])
    values = np.column_stack([sign, -sign * b, -sign * a, sign * a * b])
    return Rows.table(columns, values, np.abs(values) * [0, 0, 0, EPS])


def _chords(one: int, k: Array, i: Array, a: Array, b: Array, sign: Array) -> Rows:
    """The same for a square."""
    columns = np.column_stack([k, i, np.full(len(k), one)])
    values = np.column_stack([sign, -sign * (a + b), sign * a * b])
    return Rows.table(columns, values, np.abs(values) * [0, EPS, EPS])


def _lines(one: int, box: Array, asked: Sequence[tuple[Application, int, Sequence[float]]]) -> Rows:
    columns, values, errors = [], [], []
    for (k, j, f), sign, near in asked:
        for line in f.lines(box[0, j].item(), box[1, j].item(), sign, near):
            is_tame = abs(line.slope) + abs(line.offset) < LARGEST
            columns.append((k, j, one))
            values.append((sign, -line.slope if is_tame else math.nan, -line.offset))
            errors.append((0.0, line.slope_error, line.offset_error + TINY))
    return Rows.table(np.array(columns), np.array(values), np.array(errors)) if columns else NO_ROWS


def _spread(box: Array) -> Array:
    """Points (len(SHARES), N) across each interval, or beside its finite end."""
    low = np.where(np.isfinite(box[0]), box[0], np.minimum(box[1], 1) - 2)
    high = np.where(np.isfinite(box[1]), box[1], np.maximum(low, -1) + 2)
    return _usable(low + np.outer(SHARES, high - low))


def envelopes(graph: Frozen, box: Array) -> Rows:
    """McCormick's for products, and tangents and chords for the rest; as many on every box."""
    parts = []
    if graph.products.size:
        k, i, j = np.tile(graph.products, 4)
        first, second = np.repeat([[0, 1, 0, 1], [0, 1, 1, 0]], len(k) // 4, axis=1)
        sign = np.where(first == second, 1.0, -1.0)
        parts.append(_planes(graph.one, k, i, j, box[first, i], box[second, j], sign))
    if graph.squares.size:
        own = box[:, graph.squares[1]]
        points, (k, i) = _spread(own).ravel(), np.tile(graph.squares, 1 + len(SHARES))
        sign = np.where(np.arange(len(k)) < own.shape[1], -1.0, 1.0)
        parts.append(
            _chords(graph.one, k, i, np.append(own[0], points), np.append(own[1], points), sign)
        )
    if graph.applications:
        near = _spread(box[:, [a.argument for a in graph.applications]]).T.tolist()
        asked = [(a, sign, own) for a, own in zip(graph.applications, near) for sign in (1, -1)]
        parts.append(_lines(graph.one, box, asked))
    return Rows.stack(parts)


def _quadratic(graph: Graph, box: Array, bases: Array, grams: Array, errors: Array) -> Rows:
    """b'Gb >= 0, for columns b (K, s) and matrices G (K, s, s) with their errors.

    A product that has no column is replaced by the most that it can give.
    """
    i, j = np.triu_indices(bases.shape[1])
    left, right = bases[:, i].ravel(), bases[:, j].ravel()
    value, error = ((a[:, i, j] + a[:, j, i] * (i != j)).ravel() for a in (grams, errors))
    error += EPS * np.abs(value)
    column = graph.product_columns(left, right)
    if (lost := column < 0).any():
        ranges = outward(times(box[:, left[lost]], box[:, right[lost]]))
        value[lost] = outward(times(outward(value[lost] + [[-1], [1]] * error[lost]), ranges))[1]
        column[lost], error[lost] = graph.one, 0.0
    row = np.repeat(np.arange(len(bases)), len(i))
    return Rows.summed(row, column, value, error, np.zeros(len(bases), bool))


class Tangents(NamedTuple):
    """At the arguments in z: below some squares, and below (1) or above (-1) some functions."""

    z: Array
    squares: Array
    applications: Sequence[tuple[int, int]]

    def rows(self, graph: Graph, box: Array) -> Rows:
        z, (k, i) = _usable(self.z), graph.frozen().squares[:, self.squares]
        own = [(graph.applications[a], 1 if sign > 0 else -1) for a, sign in self.applications]
        lines = _lines(graph.one, box, [(a, sign, [z[a.argument].item()]) for a, sign in own])
        return Rows.stack([_chords(graph.one, k, i, z[i], z[i], np.ones(len(k))), lines])


class Squares(NamedTuple):
    """|L'b|**2 >= 0, for columns b (K, s) and factors L (K, s, r): a semidefinite cut."""

    bases: Array
    factors: Array

    def rows(self, graph: Graph, box: Array) -> Rows:
        factors = _usable(self.factors)
        grams, sizes = (a @ a.swapaxes(1, 2) for a in (factors, np.abs(factors)))
        return _quadratic(graph, box, self.bases, grams, rounding(factors.shape[2]) * sizes)


class Triangles(NamedTuple):
    """1 + a u v + b u w + ab v w >= 0 on [-1, 1]**3, for columns (K, 3) and signs a, b (K, 2).

    It is linear in each coordinate and holds at the corners (Padberg, *The Boolean quadric
    polytope*).
    """

    columns: Array
    signs: Array

    def rows(self, graph: Graph, box: Array) -> Rows:
        count, ends = len(self.columns), box[:, self.columns.ravel()]
        middle = _usable(ends.mean(axis=0))
        scale = _usable((1 - 4 * EPS) / np.maximum(magnitudes(ends - middle), SMALLEST))
        chart = np.zeros((count, 4, 4))  # from (1, z) to (1, u, v, w)
        chart[:, 0, 0], chart[:, 1:, 0] = 1.0, -(middle * scale).reshape(count, 3)
        chart[:, [1, 2, 3], [1, 2, 3]] = scale.reshape(count, 3)
        a, b = np.where(self.signs > 0, 1.0, -1.0).T
        form = np.zeros((count, 4, 4))
        form[:, 0, 0], form[:, 1, 2], form[:, 1, 3], form[:, 2, 3] = 1.0, a, b, a * b
        grams = chart.swapaxes(1, 2) @ form @ chart
        sizes = np.abs(chart).swapaxes(1, 2) @ np.abs(form) @ np.abs(chart)
        bases = np.column_stack([np.full(count, graph.one), self.columns])
        return _quadratic(graph, box, bases, grams, rounding(10) * sizes + TINY)


class Products(NamedTuple):
    """Rows of the graph times z_j - low (0) or high - z_j (1); equations times z_j.

    This is the reformulation-linearization technique of Sherali and Adams. A row for which a
    product has no column is void.
    """

    sources: Array
    columns: Array
    sides: Array

    def rows(self, graph: Graph, box: Array) -> Rows:
        own = graph.frozen().rows
        row, entry = own.entries(self.sources)
        equality, upper = own.equality[self.sources], self.sides > 0
        sign = np.where(upper, -1.0, 1.0)[row]
        end = np.where(equality, 0.0, box[upper.astype(int), self.columns])[row]
        products = graph.product_columns(own.column[entry], self.columns[row])
        value = np.where(products < 0, np.nan, own.value[entry]) * sign
        column = np.concatenate([np.maximum(products, 0), own.column[entry]])
        error = own.error[entry] + TINY
        entries = np.append(value, -end * value), np.append(error, 1.001 * np.abs(end) * error)
        return Rows.summed(np.tile(row, 2), column, *entries, equality)


class Directions(NamedTuple):
    """v'Mv >= 0 for one of the graph's matrices and vectors v (K, size)."""

    matrix: int
    vectors: Array

    def rows(self, graph: Graph, box: Array) -> Rows:
        own, v = graph.matrices[self.matrix], _usable(self.vectors)
        i, j = np.tril_indices(matrix_size(own))
        weights = (v[:, i] * v[:, j] * (1 + (i != j)))[:, own.row]
        value, error = (
            weights * own.value,
            np.abs(weights) * (1.001 * own.error + EPS * abs(own.value)),
        )
        row, column = np.repeat(np.arange(len(v)), len(own.row)), np.tile(own.column, len(v))
        return Rows.summed(row, column, value.ravel(), error.ravel() + TINY, np.zeros(len(v), bool))


Request = Tangents | Squares | Triangles | Products | Directions
