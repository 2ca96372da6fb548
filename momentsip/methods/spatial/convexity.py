"""Convex parts of quadratic and quartic rows, whose tangents are semidefinite cuts.

At a local minimizer x*, the cut (x - x*)'H(x - x*) >= 0 with the Lagrangian's Hessian H closes the
gap if H is semidefinite. That is the bound of the first moment relaxation, with no semidefinite
program solved. A quartic limit p**2 + q**2 <= c joins in through its tangent in p and q.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from momentsip.algebra.dense import Array, eigh, least_squares, mm
from momentsip.verify.spatial.cuts import Squares
from momentsip.verify.spatial.graph import Graph

NEARLY_CONVEX = 1e-6  # a form with a less negative eigenvalue, relatively, is shifted by it
CONE_VARIABLES = 4  # of a quartic that is tried as a sum of two squares,
CONE_STARTS, CONE_STEPS = 8, 30  # by Gauss-Newton from so many starts, with so many steps


class Minimizer(NamedTuple):
    """The columns there, the Lagrangian's weights on them, and the constraints' multipliers."""

    z: Array
    lagrangian: Array
    multipliers: Array


class Form(NamedTuple):
    """The convex quadratic |L'z|**2 in some columns, and the columns of their products, or -1."""

    columns: Array
    factor: Array
    products: Array

    @staticmethod
    def of(graph: Graph, columns: Array, factor: Array) -> Form:
        return Form(
            columns,
            factor,
            graph.product_columns(*(a.ravel() for a in np.meshgrid(columns, columns))),
        )

    @property
    def gram(self) -> Array:
        return mm(self.factor, self.factor.T)

    def cut(self, one: int, z: Array) -> Squares:
        """|L'(columns - their values in z)|**2 >= 0."""
        factor = np.vstack([-z[self.columns] @ self.factor, self.factor])
        return Squares(np.append(one, self.columns)[None], factor[None])

    def weights(self, z: Array) -> Array:
        """That cut as weights on all columns, but for its constant."""
        known, gram = self.products >= 0, self.gram
        out = np.bincount(self.products[known], gram.ravel()[known], len(z))
        out[self.columns] -= 2 * gram @ z[self.columns]
        return out


def _blocks(graph: Graph, weights: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The quadratic part of weights.z by groups of coupled columns, with each group's spectrum."""
    (k, i, j), (s, t) = graph.frozen().products, graph.frozen().squares
    used = np.abs(weights[k]) > 1e-13 * np.abs(weights[k]).max(initial=0)
    columns, ends = np.unique(np.append(i[used], j[used]), return_inverse=True)
    matrix, diagonal = np.zeros((len(columns),) * 2), np.zeros(len(weights))
    matrix[tuple(ends.reshape(2, -1))], diagonal[t] = weights[k[used]] / 2, weights[s]
    if (diagonal[columns] > 0).any():
        matrix += matrix.T + np.diag(diagonal[columns])
        count, labels = connected_components(sparse.csr_array(matrix), directed=False)
        for own in (labels == label for label in range(count)):
            (values,), (vectors,) = eigh(matrix[np.ix_(own, own)][None])
            yield columns[own], values, vectors


def convex_forms(graph: Graph, weights: Array, shifted: bool = False) -> Iterator[Form]:
    """Of weights.z. If `shifted`, an indefinite group is made convex by adding its squares."""
    for columns, values, vectors in _blocks(graph, weights):
        has_squares = shifted and np.isin(columns, graph.frozen().squares[1]).all()
        if values[-1] > 0 and (has_squares or values[0] >= -NEARLY_CONVEX * values[-1]):
            yield Form.of(graph, columns, vectors * np.sqrt(values - min(values[0], 0)))


def _two_squares(graph: Graph, weights: Array) -> Iterator[Form]:
    """Ways to write weights.z, a quartic form but for its constant, as p**2 + q**2."""
    terms = [graph.monomial_of[k] for k in np.flatnonzero(weights) if k != graph.one]
    variables = sorted({v for m in terms for v in m})
    if {*map(len, terms)} != {4} or len(variables) > CONE_VARIABLES:
        return
    basis = [m for m in combinations_with_replacement(variables, 2) if m in graph.monomials]
    products = [tuple(sorted(a + b)) for a in basis for b in basis]
    places = {m: k for k, m in enumerate(dict.fromkeys([*products, *terms]))}
    sums = np.eye(len(places))[[places[m] for m in products]].T.reshape(-1, len(basis), len(basis))
    target = np.array([weights[graph.monomials[m]] if m in terms else 0.0 for m in places])
    size, rng = np.abs(target).max(), np.random.default_rng(0)
    for _ in range(CONE_STARTS if basis else 0):
        factor = rng.normal(size=(len(basis), 2)) / 3
        for _ in range(CONE_STEPS):
            half = (sums @ factor).reshape(len(places), -1)
            residual = half @ factor.ravel() - target / size
            if np.abs(residual).max() < 1e-14:
                yield Form.of(
                    graph, np.array([graph.monomials[m] for m in basis]), factor * size**0.5
                )
                break
            factor -= least_squares(2 * half, residual, 1e-9).reshape(-1, 2)


def lagrangian_forms(graph: Graph, at: Minimizer) -> list[Form]:
    """Of the ways to write an active quartic, that which leaves the Lagrangian most convex."""
    rows, lagrangian, forms = graph.constraints, at.lagrangian, []
    quartic = rows.sums(np.array([len(graph.monomial_of[k]) == 4 for k in rows.column.tolist()]))
    for r in np.flatnonzero((quartic > 0) & (at.multipliers > 0) & ~rows.equality):
        options = []
        for form in _two_squares(graph, -rows[np.arange(len(rows)) == r].dense(graph.width)[0]):
            rest = lagrangian - at.multipliers[r] * form.weights(at.z)
            least = min((values[0] for _, values, _ in _blocks(graph, rest)), default=0.0)
            options.append((least, rest, form))
        if options:
            _, lagrangian, form = max(options, key=lambda option: option[0])
            forms.append(form)
    return [*forms, *convex_forms(graph, lagrangian, True)]
