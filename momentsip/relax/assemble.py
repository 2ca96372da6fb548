"""The moment relaxation of a linear semi-infinite program, as a conic program (Guo, (3.4)).

The conic variables are each block's moments and a multiplier for each finite row. There is one
equality for each unknown x_j, whose multiplier is -x_j, so that the dual is the sum-of-squares
restriction (3.3) and the conic optimum is minus the program's.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from momentsip.algebra.dense import Array, Matrix, as_dense, dot
from momentsip.algebra.functional import Functional
from momentsip.budget import Budget
from momentsip.conic.cones import Cone, Nonnegative
from momentsip.conic.program import ConicProgram, ConicSolution, Verdict
from momentsip.conic.restoration import restore
from momentsip.conic.solve import NATIVE_SOLVERS, solve_conic
from momentsip.reductions.program import Block, LinearSIP
from momentsip.relax.cost import Estimate, estimate
from momentsip.relax.putinar import Shape, find_cliques, quadratic_module
from momentsip.relax.representations import (
    Coefficients,
    Cosines,
    Interpolants,
    Representation,
    WeightFunction,
)

DENSE_ENTRIES = 20_000
WHOLE_POLYNOMIAL = 50  # from this many coefficients on, it pays to switch to its values


@dataclass(frozen=True, eq=False)
class Outline:
    """A relaxation's structure and size, before anything large is built."""

    sip: LinearSIP
    shapes: list[Shape]
    cliques: list[list[Array]]
    estimates: list[Estimate]

    @property
    def flops(self) -> float:
        return sum(e.flops for e in self.estimates)

    def reserve(self, budget: Budget) -> None:
        """Raise `ProblemTooLargeError` unless it fits."""
        if self.estimates:
            what = (
                f"The relaxation of order {max(s.order for s in self.shapes)}, with "
                f"{sum(e.moments for e in self.estimates):,} moments and blocks of size up to "
                f"{max(e.largest for e in self.estimates):,},"
            )
            budget.reserve(sum(e.memory for e in self.estimates), what)


def outline(sip: LinearSIP, shapes: Sequence[Shape], solver: str = "native") -> Outline:
    cliques = [find_cliques(block, shape) for block, shape in zip(sip.blocks, shapes)]
    unknowns = sip.count + len(sip.inequalities)
    native = solver in NATIVE_SOLVERS
    estimates = [estimate(*args, unknowns, native) for args in zip(sip.blocks, shapes, cliques)]
    return Outline(sip, list(shapes), cliques, estimates)


def _represent(
    block: Block, shape: Shape, cliques: list[Array], choice: str, weighting: WeightFunction | None
) -> Representation:
    """`choice` is a representation from the cost model, or a basis that the user named."""
    forced = {"monomial": False, "coefficients": None}.get(choice, True)
    module = quadratic_module(
        block, shape, cliques, forced if choice in ("monomial", "chebyshev") else None
    )
    if module.whole and shape.order and (weighting or choice in ("interpolant", "cosine")):
        return (
            Cosines(block, module)
            if choice == "cosine" and not weighting
            else Interpolants(block, module, weighting)
        )
    return Coefficients(block, module)


class _ValueUnknowns:
    """Replaces the coefficients of a whole unknown polynomial by its values at the points.

    Its columns then become identities, in which presolve finds its substitutions.
    """

    def __init__(self, part: Interpolants, columns: Array, scales: Array) -> None:
        self.part, self.columns, self.scales = part, columns, scales

    @staticmethod
    def find(parts: list[Representation]) -> _ValueUnknowns | None:
        for part in parts:
            if (
                isinstance(part, Interpolants)
                and not part.weighted
                and len(part.keys) >= WHOLE_POLYNOMIAL
            ):
                by_column = part.coefficients[:, :-1].tocsc()
                single = np.flatnonzero(np.diff(by_column.indptr) == 1)
                rows, first = np.unique(
                    by_column.indices[by_column.indptr[single]], return_index=True
                )
                if len(rows) == len(part.keys):
                    columns = single[first]
                    return _ValueUnknowns(part, columns, by_column.data[by_column.indptr[columns]])
        return None

    def covector(self, rows: Array) -> Array:
        """Rows that act on the coefficients, as rows that act on the values."""
        return self.part.nodes.masses((rows / self.scales).T).T * self.part.sizes

    def rows(self, part: Representation) -> Matrix:
        own, count = part.coefficients[:, self.columns], len(self.columns)
        ratio = own[0, 0] / self.scales[0] if own.shape[0] else 0.0
        same = (
            isinstance(part, Interpolants)
            and not part.weighted
            and part.nodes.rows.shape == self.part.nodes.rows.shape
        )
        if same and own.nnz == count and np.allclose(own.diagonal(), ratio * self.scales, 1e-15, 0):
            changed = sparse.eye_array(count) * ratio
        else:
            changed = sparse.csr_array(
                self.covector(as_dense(part.values(own))) if own.nnz else own
            )
        others = np.setdiff1d(np.arange(part.coefficients.shape[1]), self.columns)
        rest = sparse.csr_array(part.values(part.coefficients[:, others]))
        return sparse.hstack([changed, rest], format="csc")[
            :, np.argsort(np.append(self.columns, others))
        ].tocsr()


class Assembly:
    """The conic program of an outline, with the way back.

    `basis` forces "monomial", "chebyshev" or "interpolant". `weighting` maps block numbers to the
    size of their data.
    """

    def __init__(
        self,
        plan: Outline,
        basis: str | None = None,
        weighting: Mapping[int, WeightFunction] | None = None,
    ) -> None:
        self.sip = sip = plan.sip
        choices = [basis or e.representation for e in plan.estimates]
        weights = [(weighting or {}).get(i) for i in range(len(sip.blocks))]
        self.parts = list(map(_represent, sip.blocks, plan.shapes, plan.cliques, choices, weights))
        finite = np.vstack([sip.inequalities, sip.equalities, sip.cost])
        self._values = _ValueUnknowns.find(self.parts) if len(self.parts) > 1 else None
        if self._values is None:
            self.data = [part.values(part.coefficients) for part in self.parts]
        else:
            self.data = [self._values.rows(part) for part in self.parts]
            finite[:, self._values.columns] = self._values.covector(finite[:, self._values.columns])
        ends = np.cumsum([0, *(len(part.keys) for part in self.parts)]).tolist()
        self.spans = [slice(a, b) for a, b in zip(ends, ends[1:])]
        self.program = self._program(finite[:-1], finite[-1], len(sip.inequalities))

    def _program(self, finite: Array, cost: Array, inequalities: int) -> ConicProgram:
        n = sum(len(part.keys) for part in self.parts) + len(finite)
        plain = not any(part.ideal.shape[0] for part in self.parts)
        if plain and (n * len(cost) < DENSE_ENTRIES or not any(map(sparse.issparse, self.data))):
            stack = np.vstack([*map(as_dense, self.data), finite])
            objective, E = stack[:, -1], stack[:, :-1].T
        else:
            stack = sparse.vstack(
                [*map(sparse.csr_array, self.data), sparse.csr_array(finite)], "csc"
            )
            ideal = _diagonal([*(p.ideal for p in self.parts), sparse.csr_array((0, len(finite)))])
            objective, E = (
                stack[:, [-1]].toarray()[:, 0],
                sparse.vstack([stack[:, :-1].T, ideal], "csr"),
            )
        cones: list[Cone] = [cone for part in self.parts for cone in part.cones]
        cones += [Nonnegative(inequalities)] * bool(inequalities)
        G = _diagonal(
            [*(p.G for p in self.parts), sparse.eye_array(inequalities, len(finite), format="csr")]
        )
        f = np.append(cost[:-1], np.zeros(E.shape[0] - self.sip.count))
        weighted = any(getattr(part, "weighted", False) for part in self.parts)
        unit = min(1.0, float(np.abs(objective).sum())) if weighted else 1.0
        return ConicProgram(objective, E, f, G, np.zeros(G.shape[0]), tuple(cones), -cost[-1], unit)

    def unknowns(self, y: Array) -> Array:
        """x from the multipliers of the equalities."""
        x = -y[: self.sip.count]
        if (values := self._values) is not None:
            x[values.columns] = (
                values.part.nodes.coefficients(x[values.columns] * values.part.sizes)
                / values.scales
            )
        return x

    def solve(self, solver: str, tol: float, budget: Budget) -> Solved:
        return Solved(self, solve_conic(self.program, solver, tol, budget))


def _diagonal(blocks: list[Matrix]) -> Matrix:
    """`sparse.block_diag` for CSR arrays, without its overhead."""
    columns = np.cumsum([0, *(b.shape[1] for b in blocks)])
    starts = np.cumsum([0, *(b.nnz for b in blocks)])
    pointers = np.concatenate([[0], *(b.indptr[1:] + at for b, at in zip(blocks, starts))])
    indices = np.concatenate([b.indices + at for b, at in zip(blocks, columns)])
    data = np.concatenate([b.data for b in blocks])
    return sparse.csr_array((data, indices, pointers), (len(pointers) - 1, columns[-1]))


@dataclass(frozen=True, eq=False)
class Solved:
    """A solved relaxation, in the terms of its semi-infinite program.

    If `no_certificate`, no x has one at this order, and the moments are a ray. If `ray`, then x
    is a direction of descent whose own slack has a certificate.
    """

    assembly: Assembly
    conic: ConicSolution

    def restored(self, budget: Budget) -> Solved:
        """The same solution with as much of its residual removed as the Gram matrices absorb."""
        return Solved(self.assembly, restore(self.assembly.program, self.conic, budget))

    def mixed(self, other: Solved, share: float) -> Solved:
        """Moved by a share of the way to another solution."""
        a, b = self.conic, other.conic
        duals = [d + share * (e - d) for d, e in zip(a.duals, b.duals)]
        return Solved(self.assembly, replace(a, y=a.y + share * (b.y - a.y), duals=duals))

    @property
    def no_certificate(self) -> bool:
        return self.conic.verdict is Verdict.UNBOUNDED

    @property
    def ray(self) -> bool:
        return self.conic.verdict is Verdict.INFEASIBLE

    @property
    def usable(self) -> bool:
        return self.conic.verdict in (Verdict.OPTIMAL, Verdict.STALLED)

    @cached_property
    def x(self) -> Array:
        return self.assembly.unknowns(self.conic.y)

    @property
    def value(self) -> float:
        if self.usable:
            return dot(self.assembly.sip.cost, np.append(self.x, 1.0))
        return math.inf if self.no_certificate else -math.inf if self.ray else math.nan

    @property
    def description(self) -> str:
        """The representation, the structure and the linear algebra that were used."""
        names = dict.fromkeys(
            f"{p.name}, {p.module.kind}".removesuffix(", dense") for p in self.assembly.parts
        )
        return "; ".join([*names, f"{self.conic.route} Schur"] if self.conic.route else names)

    def moments(self, i: int) -> Functional:
        return self.assembly.parts[i].functional(self.conic.z[self.assembly.spans[i]])

    def residuals(self) -> Array:
        """For each block, a bound on what its certificate leaves of the slack on the box."""
        whole, parts = self.assembly.program.dual_residual(self.conic), self.assembly.parts
        return np.array([part.bound(whole[span]) for part, span in zip(parts, self.assembly.spans)])

    def mass(self, i: int) -> float:
        """The total weight of block i's measure: what a unit of margin in it costs."""
        unit = self.assembly.sip.blocks[i].unit
        moments = self.moments(i)
        if self.assembly.sip.blocks[i].vanishes_at_centre:  # then it has no moment of 1
            return float(np.abs(moments.values).max(initial=0))
        return max(0.0, float(moments[unit.keys].sum()))

    def duals(self, i: int) -> list[Array]:
        parts = self.assembly.parts
        start = sum(len(part.cones) for part in parts[:i])
        return self.conic.duals[start : start + len(parts[i].cones)]

    def grams(self, i: int) -> list[Array]:
        return self.assembly.parts[i].grams(self.duals(i))

    def multiples(self, i: int) -> Array:
        """The coefficients that multiply block i's equalities."""
        parts = self.assembly.parts
        start = self.assembly.sip.count + sum(p.ideal.shape[0] for p in parts[:i])
        return self.conic.y[start : start + parts[i].ideal.shape[0]]
