"""Values and derivatives of a graph's columns in floating point, by automatic differentiation."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from momentsip.algebra.dense import Array, mm
from momentsip.verify.spatial.functions import Function
from momentsip.verify.spatial.graph import Graph, matrix_size
from momentsip.verify.spatial.rows import Rows


class Layer(NamedTuple):
    """Columns that depend on earlier layers only. Each array has the columns in its first row."""

    products: Array
    sums: Array
    weights: Array  # of the sums: (count, width)
    functions: list[tuple[Function, Array]]


class Evaluation:
    """For the graph as it is now. Values are NaN where a function is not defined."""

    def __init__(self, graph: Graph) -> None:
        self.n, self.width = graph.n, graph.width
        arguments = graph.arguments()
        self.depths = depth = np.zeros(graph.width, int)
        for k in sorted(arguments):
            depth[k] = 1 + max(depth[j] for j in arguments[k])
        self.layers = []
        for level in range(1, 1 + depth.max()):
            products = np.array([p for p in graph.products if depth[p[0]] == level], int)
            sums, applied = [k for k in graph.sums if depth[k] == level], defaultdict(list)
            for k, j, f in graph.applications:
                if depth[k] == level:
                    applied[f].append((k, j))
            weights = Rows.stack([graph.sums[k] for k in sums]).dense(graph.width)
            functions = [(f, np.array(pairs).T) for f, pairs in applied.items()]
            self.layers.append(
                Layer(products.reshape(-1, 3).T, np.array(sums, int), weights, functions)
            )

    def values(self, x: Array) -> Array:
        """All columns, (width,) or (width, N), from the variables, (n,) or (n, N)."""
        z = np.zeros((self.width, *x.shape[1:]))
        z[: self.n], z[self.n] = x, 1.0
        for (k, i, j), sums, weights, functions in self.layers:
            z[k] = z[i] * z[j]
            if len(sums):
                z[sums] = mm(weights, z)
            for f, (own, argument) in functions:
                z[own] = f.numeric[0](z[argument])
        return z

    def gradients(self, z: Array) -> Array:
        """Shape (width, n), from the columns at one point."""
        g = np.eye(self.width, self.n)
        for (k, i, j), sums, weights, functions in self.layers:
            g[k] = g[i] * z[j, None] + g[j] * z[i, None]
            if len(sums):
                g[sums] = mm(weights, g)
            for f, (own, argument) in functions:
                g[own] = g[argument] * _finite(f.numeric[1](z[argument]))[..., None]
        return g

    def hessian(self, z: Array, g: Array, weights: Array) -> Array:
        """Of weights.z, by one backward sweep."""
        adjoint, out = weights.copy(), np.zeros((self.n, self.n))
        for (k, i, j), sums, own_weights, functions in reversed(self.layers):
            half = mm(g[i].T, g[j] * adjoint[k, None]) if len(k) else 0 * out
            out += half + half.T
            np.add.at(adjoint, np.append(i, j), np.tile(adjoint[k], 2) * z[np.append(j, i)])
            adjoint += adjoint[sums] @ own_weights
            for f, (own, argument) in functions:
                slope, bend = (adjoint[own] * _finite(d(z[argument])) for d in f.numeric[1:])
                out += mm(g[argument].T, g[argument] * bend[:, None])
                np.add.at(adjoint, argument, slope)
        return out


def _finite(slopes: Array) -> Array:
    """A vertical slope is merely steep."""
    return np.minimum(np.maximum(slopes, -1e100), 1e100)


class GraphProblem:
    """A graph's objective and constraints, as functions of its variables and of factors L.

    Each matrix M has the equations M = margin * I + L L', with L lower triangular. They stay
    smooth where eigenvalues meet.
    """

    def __init__(self, graph: Graph, rows: Rows | None = None) -> None:
        self.evaluation, self.n = Evaluation(graph), graph.n
        own = graph.constraints if rows is None else rows
        self.matrix = Rows.stack([graph.objective, own, *graph.matrices]).dense(graph.width)
        self.sizes, self.margin = [*map(matrix_size, graph.matrices)], 0.0
        self.equality = np.append(own.equality, np.ones(sum(map(len, graph.matrices)), bool))
        self._first, self._last = 1 + len(own), (b"", np.zeros(0), np.zeros(0))
        # Triples (entry, a, b): the entry of L L' has the term L[a] L[b].
        terms, at = [], 0
        for size in self.sizes:
            place = {
                cell: at + k
                for k, cell in enumerate(zip(*(a.tolist() for a in np.tril_indices(size))))
            }
            terms += [
                (k, place[i, c], place[j, c]) for (i, j), k in place.items() for c in range(j + 1)
            ]
            at += len(place)
        self._entry, self._a, self._b = np.array(terms, int).reshape(-1, 3).T + [
            [self._first],
            [self.n],
            [self.n],
        ]
        self._diagonal = np.unique(self._entry[self._a == self._b])

    def start(self, x: Array) -> Array:
        """With the factors of the nearest definite matrices."""
        entries, out = mm(self.matrix[self._first :], self.evaluation.values(x)), [x]
        for size in self.sizes:
            lower, matrix = np.tril_indices(size), np.zeros((size, size))
            matrix[lower], entries = (
                np.nan_to_num(entries[: len(lower[0])]),
                entries[len(lower[0]) :],
            )
            values, vectors = np.linalg.eigh(matrix)
            roots = np.sqrt(np.maximum(values, 1e-4 * np.abs(values).max()))
            out.append(np.linalg.qr((vectors * roots).T).R.T[lower])
        return np.concatenate(out)

    def values(self, x: Array) -> Array:
        out = mm(self.matrix, self.evaluation.values(x[: self.n]))
        if self.sizes:
            out -= np.bincount(self._entry, x[self._a] * x[self._b], len(out))
            out[self._diagonal] -= self.margin
        return out

    def _columns(self, x: Array) -> tuple[Array, Array]:
        if self._last[0] != (key := x[: self.n].tobytes()):
            z = self.evaluation.values(x[: self.n])
            self._last = key, z, self.evaluation.gradients(z)
        return self._last[1:]

    def linear(self, x: Array) -> tuple[Array, Array]:
        gradients = np.zeros((len(self.matrix), len(x)))
        gradients[:, : self.n] = mm(self.matrix, self._columns(x)[1])
        for a, b in ((self._a, self._b), (self._b, self._a)) if self.sizes else ():
            np.subtract.at(gradients, (self._entry, a), x[b])
        return self.values(x), gradients

    def hessian(self, x: Array, weights: Array) -> Array:
        out, n = np.zeros((len(x), len(x))), self.n
        out[:n, :n] = self.evaluation.hessian(*self._columns(x), mm(self.matrix.T, weights))
        for a, b in ((self._a, self._b), (self._b, self._a)) if self.sizes else ():
            np.subtract.at(out, (a, b), weights[self._entry])
        return out
