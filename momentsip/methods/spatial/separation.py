"""Which cuts to ask for at a vertex of a cell's linear program."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.methods.spatial.convexity import Minimizer, convex_forms, lagrangian_forms
from momentsip.verify.spatial.cuts import (
    Directions,
    Products,
    Request,
    Tangents,
    Triangles,
)
from momentsip.verify.spatial.graph import Graph, matrix_size

DEEP = 1e-4  # of the most that an envelope can err on the box: a shallower cut is not made
MOST_PRODUCTS = 200_000  # terms in all the products of rows and bounds that are looked at
MOST_TRIANGLES = 50_000


class Separator:
    """For a graph as it is now."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.frozen = graph, graph.frozen()
        self.limit = 10 + graph.n  # cuts of one kind in one round
        self.forms = [*convex_forms(graph, graph.objective.dense(graph.width)[0])]
        own = graph.constraints.one_sided
        crossed = own.sums(np.isin(own.column, self.frozen.products[0])) > 0
        curved = own.sums(np.isin(own.column, self.frozen.squares[0]) * (own.value < 0)) > 1
        for row in own[crossed & curved].dense(graph.width):
            self.forms += convex_forms(graph, -row)
        self._count = len(self.forms)

    def at_minimizer(self, at: Minimizer) -> list[Request]:
        """All tangents there. The forms of its Lagrangian take the place of the last one's."""
        self.forms[self._count :] = lagrangian_forms(self.graph, at)
        applications = [(a, s) for a in range(len(self.graph.applications)) for s in (1, -1)]
        tangents = Tangents(at.z, np.arange(self.frozen.squares.shape[1]), applications)
        return [tangents, *(form.cut(self.graph.one, at.z) for form in self.forms)]

    def _tangents(self, z: Array, radius: Array) -> Iterator[Request]:
        k, i = self.frozen.squares
        squares, applications = (
            np.flatnonzero(z[i] ** 2 - z[k] > DEEP * _finite(radius[i]) ** 2),
            [],
        )
        for a, (own, j, f) in enumerate(self.graph.applications):
            miss, bend = f.numeric[0](z[j]) - z[own], f.numeric[2](z[j])
            if miss * bend > 0 and abs(miss) > DEEP * min(radius[own], abs(bend) * radius[j] ** 2):
                applications.append((a, 1 if miss > 0 else -1))
        if len(squares) or applications:
            yield Tangents(z, squares, applications)

    def _convex(self, z: Array, radius: Array) -> Iterator[Request]:
        for form in self.forms:
            gram, own = form.gram, z[form.columns]
            excess = (np.outer(own, own).ravel() - z[form.products]) * (form.products >= 0)
            if gram.ravel() @ excess > DEEP * gram.diagonal() @ _finite(radius[form.columns]) ** 2:
                yield form.cut(self.graph.one, z)

    def _matrices(self, z: Array) -> Iterator[Request]:
        for number, entries in enumerate(self.graph.matrices):
            matrix = np.zeros((matrix_size(entries),) * 2)
            matrix[np.tril_indices(len(matrix))] = entries(z)
            values, vectors = np.linalg.eigh(matrix)
            if (negative := values < -1e-14 * np.abs(values).max()).any():
                yield Directions(number, vectors.T[negative])

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array, Array, Array]:
        """Rows and columns whose product has only known terms; and per term its pair, its entry
        of the row and its column."""
        graph, rows = self.graph, self.frozen.rows
        partners: dict[int, set[int]] = defaultdict(set)
        for m in graph.monomial_of:
            for v in set(m) if len(m) > 1 else ():
                rest = m[: m.index(v)] + m[m.index(v) + 1 :]
                partners[graph.monomials.get(rest, -1)].add(v)
        pairs, terms = list[tuple[int, int]](), 0
        for r, own in enumerate(np.split(rows.column, rows.starts[1:]) if len(rows) else ()):
            sets = [partners[k] for k in own.tolist() if k != graph.one]
            if len(sets) > 1 and terms < MOST_PRODUCTS:
                pairs += ((r, j) for j in sorted(set.intersection(*sets)))
                terms += len(own) * len(set.intersection(*sets))
        sources, columns = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        pair, entry = rows.entries(sources)
        return (
            sources,
            columns,
            pair,
            entry,
            graph.product_columns(rows.column[entry], columns[pair]),
        )

    def _products(self, z: Array, box: Array, radius: Array) -> Iterator[Request]:
        rows, (sources, columns, pair, entry, products) = self.frozen.rows, self._pairs
        if not len(sources):
            return
        value, own, count = rows.value[entry], rows.column[entry], len(sources)
        lifted, plain = np.bincount(pair, value * z[products], count), rows(z)[sources]
        size = nonzero_or_one(
            np.bincount(pair, np.abs(value) * _finite(radius[own])) * _finite(radius[columns])
        )
        depths = (box[:, columns] * plain - lifted) * [[1], [-1]] / size
        depths[:, rows.equality[sources]] = (np.abs(lifted) / size)[rows.equality[sources]] * [
            [1],
            [0],
        ]
        side, chosen = np.unravel_index(_deepest(depths.ravel(), 2 * self.limit), depths.shape)
        if len(chosen):
            yield Products(sources[chosen], columns[chosen], side)

    @cached_property
    def _triples(self) -> tuple[Array, Array]:
        """Three columns (T, 3) that are all multiplied with each other, and those products."""
        k, i, j = self.frozen.products
        columns, ends = np.unique(np.append(i, j), return_inverse=True)
        low, high = np.sort(ends.reshape(2, -1), axis=0)
        if len(k) * len(columns) > 100 * MOST_TRIANGLES:
            return np.zeros((0, 3), int), np.zeros((0, 3), int)
        table = np.zeros((len(columns),) * 2, int)
        table[low, high] = k
        edge, c = (a[:MOST_TRIANGLES] for a in np.nonzero(table[low] * table[high]))
        a, b = low[edge], high[edge]
        return columns[[a, b, c]].T if len(a) else np.zeros((0, 3), int), np.array(
            [table[a, b], table[a, c], table[b, c]]
        ).T

    def _triangles(self, z: Array, box: Array, radius: Array) -> Iterator[Request]:
        columns, products = self._triples
        if not len(columns):
            return
        i, j, middle = columns[:, [0, 0, 1]], columns[:, [1, 2, 2]], box.mean(axis=0)
        centred = z[products] - middle[i] * z[j] - middle[j] * z[i] + middle[i] * middle[j]
        signs = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
        depths = -1 - (centred / (radius[i] * radius[j])) @ signs.T
        chosen, kind = np.unravel_index(
            _deepest(depths.ravel() / 100, 2 * self.limit), depths.shape
        )
        if len(chosen):
            yield Triangles(columns[chosen], signs[kind, :2])

    def requests(self, z: Array, box: Array) -> list[Request]:
        radius = (box[1] - box[0]) / 2
        return [
            *self._tangents(z, radius),
            *self._convex(z, radius),
            *self._matrices(z),
            *self._products(z, box, radius),
            *self._triangles(z, box, radius),
        ]


def _finite(radius: Array) -> Array:
    """Wide ranges count as narrower ones, since the solutions seldom fill them."""
    return np.minimum(radius, 1e3) if np.isinf(radius).any() else radius


def _deepest(depths: Array, count: int) -> Array:
    deep = np.flatnonzero((depths > DEEP) & (depths < np.inf))
    return deep[np.argsort(-depths[deep], kind="stable")[:count]]
