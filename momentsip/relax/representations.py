"""One block's moment variables and cones, in the representation that suits its shape.

Each representation offers the block's data as rows over its variables, and takes a solution back
to moments, Gram matrices and the residual of the certificate.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from momentsip.algebra import bases
from momentsip.algebra.dense import Array, Matrix, as_dense, mm
from momentsip.algebra.functional import Functional
from momentsip.algebra.nodes import Nodes, standard_nodes, weighted_nodes
from momentsip.algebra.series import Series, compact
from momentsip.conic.cones import Cone, Interpolant, Nonnegative, Semidefinite, Trigonometric
from momentsip.reductions.program import Block
from momentsip.relax.putinar import Module, Multiplier

WeightFunction = tuple[
    Callable[[Array], Array], Array
]  # the data's size at points; where it is small


def _placed(data: Series, keys: Array) -> Matrix:
    """The data's coefficients on the basis with these keys, which must cover its terms."""
    order = np.argsort(keys)
    term, column, value = data.triplets
    at = order[bases.locate(keys[order], data.keys)[0]]
    return sparse.csr_array((value, (at[term], column)), (len(keys), data.count))


class Representation:
    """`G` (cone rows by variables) and `ideal` (equalities by variables) are sparse."""

    name: str
    keys: Array
    cones: list[Cone]
    G: Matrix
    ideal: Matrix
    coefficients: Matrix  # the data on the basis `keys`
    chebyshev = True
    resolution = 0.1  # a residual of this 1-norm in the variables is well below 1 as a polynomial

    def __init__(self, block: Block, module: Module) -> None:
        self.block, self.module = block, module

    def _on_whole_basis(self) -> None:
        n = self.block.domain.n
        self.keys = bases.keys_of(bases.exponents(n, 2 * self.module.order), np.arange(n))
        self.coefficients = _placed(self.block.data.in_basis(True), self.keys)
        self.ideal = sparse.csr_array((0, len(self.keys)))

    def values(self, coefficients: Matrix) -> Matrix:
        """Polynomials on the basis `keys`, as rows over the variables."""
        return coefficients

    def functional(self, z: Array) -> Functional:
        return Functional.of(self.keys, z, self.chebyshev)

    def bound(self, values: Array) -> float:
        """On the box, for a polynomial that is given over the variables."""
        return float(np.abs(values).sum())

    def placed(self, series: Series) -> Array:
        """Polynomials as coefficients on the basis `keys`. Terms outside it are left out."""
        own = series.in_basis(self.chebyshev)
        return as_dense(_placed(own.take(np.flatnonzero(np.isin(own.keys, self.keys))), self.keys))

    def roots(
        self, duals: list[Array], factored: Callable[[list[Array]], list[Array]]
    ) -> list[Array]:
        """Factors of `grams`, given a way to factor matrices."""
        return factored(self.grams(duals))

    def grams(self, duals: list[Array]) -> list[Array]:
        """A Gram matrix for each of the module's squares, on its basis."""
        raise NotImplementedError


class Coefficients(Representation):
    """Moments of basis elements, with sparse maps. Blocks of equal size form one batch."""

    name = "coefficients"

    def __init__(self, block: Block, module: Module) -> None:
        super().__init__(block, module)
        self.chebyshev = module.chebyshev
        data, width = block.data.in_basis(self.chebyshev), max(1, block.size)
        vector = bases.variable_keys(block.domain.n + np.arange(width)) * np.uint64(
            bool(block.size)
        )
        self.batches: dict[int, list[int]] = defaultdict(list)
        for i, square in enumerate(module.squares):
            self.batches[len(square.rows) * width].append(i)
        self.cones = [
            Semidefinite(len(own), size) if size > 1 else Nonnegative(len(own))
            for size, own in self.batches.items()
        ]
        maps = [
            self._square(module.squares[i], vector) for own in self.batches.values() for i in own
        ]
        cells = np.add.outer(vector, vector)[np.triu_indices(width)]
        equations = [self._equation(h, cell) for h in module.ideal for cell in cells]
        used = [data.keys[data.triplets[0]], *(keys for _, keys, _, _ in maps + equations)]
        self._sorted = np.unique(np.concatenate(used))
        # The Schur complement is cheapest with the first block's most frequent moments first.
        first = maps[0][1] if len(maps) and len(module.cliques) == 1 else self._sorted
        counts = np.bincount(np.searchsorted(self._sorted, first), minlength=len(self._sorted))
        order = np.argsort(-counts, kind="stable")
        self.keys, self._places = self._sorted[order], np.argsort(order)
        self.G, self.ideal = self._stack(maps), self._stack(equations)
        self.coefficients = _placed(data, self.keys)

    def _square(self, m: Multiplier, vector: Array) -> tuple[Array, Array, Array, int]:
        weight, size, width = m.terms(self.chebyshev), len(m.rows), len(vector)
        entry, keys, values = bases.products(m.rows, m.rows, weight, m.variables, self.chebyshev)
        if self.block.size:  # the basis is v_a times each row
            i, j = np.divmod(entry, size)
            a, b = np.indices((width, width)).reshape(2, -1, 1)
            entry = ((a * size + i) * size * width + b * size + j).ravel()
            keys, values = (keys + vector[a] + vector[b]).ravel(), np.tile(values, width**2)
        return entry, keys, values, (size * width) ** 2

    def _equation(self, h: Multiplier, cell: Any) -> tuple[Array, Array, Array, int]:
        one = bases.unit_weight(len(h.variables))[0]
        entry, keys, values = bases.products(
            h.rows, one, h.terms(self.chebyshev), h.variables, self.chebyshev
        )
        return entry, keys + cell, values, len(h.rows)

    def _stack(self, parts: list[tuple[Array, Array, Array, int]]) -> Matrix:
        if not parts:
            return sparse.csr_array((0, len(self.keys)))
        starts = np.cumsum([0, *(part[3] for part in parts)])
        rows = np.concatenate([part[0] + start for part, start in zip(parts, starts)])
        keys, values = (np.concatenate([part[i] for part in parts]) for i in (1, 2))
        out = sparse.csr_array(
            (values, (rows, self._places[np.searchsorted(self._sorted, keys)])),
            (starts[-1], len(self.keys)),
        )
        out.eliminate_zeros()
        return out

    def grams(self, duals: list[Array]) -> list[Array]:
        found: dict[int, Array] = {}
        for (size, own), stack in zip(self.batches.items(), duals):
            found.update(zip(own, stack.reshape(-1, size, size)))
        return [found[i] for i in range(len(found))]


class Interpolants(Representation):
    """Masses at interpolation points, which makes every constraint matrix rank one.

    With an `weighting`, points and bases are chosen under the data's size, so that data of wide
    range keeps its relative accuracy.
    """

    name = "interpolant"

    def __init__(
        self, block: Block, module: Module, weighting: WeightFunction | None = None
    ) -> None:
        super().__init__(block, module)
        self._on_whole_basis()
        n, degree = block.domain.n, 2 * module.order
        self.weighted = weighting is not None
        self.nodes: Nodes = (
            weighted_nodes(n, degree, *weighting) if weighting else standard_nodes(n, degree)
        )
        points = self.nodes.points
        # A probability measure then has variables of size one, like the solver's first iterate.
        self.sizes = len(points) * (weighting[0](points) if weighting else np.ones(len(points)))
        self.resolution = 0.03 / float(self.sizes.mean())
        self.name += ", weighted" * self.weighted
        weights = Series.from_exact([m.weight for m in module.squares], n, True)(points)
        self.cones, self.triangles, signs = [], [], []
        for square, g in zip(module.squares, weights.T):
            basis, triangle = self.nodes.orthonormal(
                len(square.rows), np.sqrt(np.abs(g) / self.sizes)
            )
            self.cones.append(Interpolant(basis))
            self.triangles.append(triangle)
            signs.append(np.where(g < -1e-14, -1.0, 1.0))
        count = len(points)
        columns = np.tile(np.arange(count), len(signs))
        self.G = sparse.csr_array((np.concatenate(signs), columns, np.arange(len(columns) + 1)))

    def values(self, coefficients: Matrix) -> Matrix:
        return mm(self.nodes.matrix, compact(coefficients)) / self.sizes[:, None]

    def functional(self, z: Array) -> Functional:
        return Functional.of(self.keys, mm(self.nodes.matrix.T, z / self.sizes), True)

    def bound(self, values: Array) -> float:
        return float(np.abs(self.nodes.coefficients(values * self.sizes)).sum())

    def roots(
        self, duals: list[Array], factored: Callable[[list[Array]], list[Array]]
    ) -> list[Array]:
        """Factoring comes first, while the basis is still orthonormal."""
        return list(
            map(scipy.linalg.solve_triangular, self.triangles, factored([x[0] for x in duals]))
        )

    def grams(self, duals: list[Array]) -> list[Array]:
        solve = scipy.linalg.solve_triangular
        return [solve(r, solve(r, x[0]).T) for r, x in zip(self.triangles, duals)]


class Cosines(Representation):
    """Chebyshev moments on an interval, whose matrices are Toeplitz plus Hankel."""

    name = "Toeplitz-plus-Hankel"

    def __init__(self, block: Block, module: Module) -> None:
        super().__init__(block, module)
        self._on_whole_basis()
        self.cones = [Trigonometric(module.order, sine) for sine in (False, True)]
        self.G = sparse.vstack([sparse.eye_array(len(self.keys))] * 2, format="csr")

    @cached_property
    def _changes(self) -> list[Array]:
        """From the cones' bases to Chebyshev polynomials: sin(ja) / sin(a) is U_(j-1)."""
        k = self.module.order
        i, j = np.indices((k, k))
        second = 2.0 * ((i <= j) & ((j - i) % 2 == 0))
        second[0] /= 2
        return [np.diag(np.append(1, np.full(k, np.sqrt(2)))), np.sqrt(2) * second]

    def grams(self, duals: list[Array]) -> list[Array]:
        return [mm(change, mm(x[0], change.T)) for change, x in zip(self._changes, duals)]
