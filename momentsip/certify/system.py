"""The identities of several goals as one linear system with rational data.

Its variables are the entries of the Gram matrices, the coefficients that multiply equalities, and
the unknowns. A floating-point solution is rounded and then corrected to solve the system exactly
(Peyrl and Parrilo's rounding and projection); the Gram matrices stay semidefinite if they lay
further inside the cone than the correction is long.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import fmpq
from scipy import sparse

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Monomial, Poly, Rational, to_float
from momentsip.budget import Budget
from momentsip.certify.goals import Goal, GramBlock, unit_scale
from momentsip.conic.cones import Cone, Nonnegative, Semidefinite
from momentsip.conic.program import ConicProgram, ConicSolution
from momentsip.conic.solve import solve_conic
from momentsip.relax.faces import Face
from momentsip.verify.exact import Arithmetic, is_semidefinite
from momentsip.verify.identities import Combination, Gram, Squares

Vector = dict[int, Rational]
Values = list[Rational]

TOLERANCE = 1e-12  # beyond reach on purpose: the solver returns its best iterate
NEGLIGIBLE = fmpq(1, 2**20)  # a slack this small beside its terms says nothing about their scale


class Approximation(NamedTuple):
    """Floating values of the variables, the moments that are dual to them, and the error."""

    values: Array
    moments: Array
    error: float


def _subtract(vector: Vector, factor: Rational, other: Vector) -> None:
    for i, c in other.items():
        vector[i] = vector.get(i, 0) - factor * c
        if not vector[i]:
            del vector[i]


def _scales(goals: list[Goal]) -> tuple[list[Rational], dict[int, Rational]]:
    """Powers of two for each goal and each unknown, which bring the data to size one."""
    norms = [{key: p.norm() for key, p in goal.parts.items()} for goal in goals]
    rows: dict[int, Rational] = {}
    widest: dict[int, Rational] = defaultdict(fmpq)
    for i, (goal, norm) in enumerate(zip(goals, norms)):
        slack = norm.get((), 0)
        if goal.outward and slack > NEGLIGIBLE * min(filter(None, norm.values()), default=0):
            rows[i] = unit_scale(slack)
            for key in filter(None, norm):
                widest[key[0]] = max(widest[key[0]], norm[key] * rows[i])
    columns = {j: unit_scale(size) for j, size in widest.items()}
    for i, norm in enumerate(norms):
        if i not in rows:
            sized = [n * columns[key[0]] for key, n in norm.items() if key and key[0] in columns]
            rows[i] = unit_scale(max([*(sized or norm.values()), norm.get((), 0)]))
        for key in filter(None, norm):
            columns.setdefault(key[0], unit_scale(norm[key] * rows[i]))
    return [rows[i] for i in range(len(goals))], columns


class System:
    """`columns` times the values must equal `right`.

    Attributes
    ----------
    tables
        For each Gram block, the symmetric array of its variables' numbers.
    free
        The numbers of the variables that lie in no cone.
    rows
        A largest set of independent equations.
    """

    def __init__(self, goals: list[Goal], budget: Budget) -> None:
        self.goals, self.budget = goals, budget
        self.goal_scales, self.unknown_scales = _scales(goals)
        self.tables: list[Array] = []
        self.free: list[int] = []
        columns: list[dict[tuple[int, Monomial], Rational]] = []
        ranks: list[int] = []  # a correction goes first to the variables of low rank

        def add(number: int, p: Poly, rank: int) -> int:
            columns.append({(number, m): c for m, c in p.terms.items()})
            ranks.append(rank)
            return len(columns) - 1

        for number, goal in enumerate(goals):
            for block in goal.blocks:
                budget.check()
                table = np.zeros((len(block.basis),) * 2, int)
                rank = 2 * (bool(block.weight.factors) or block.weight.matrix is not None)
                for a, b, p in _products(goal, block):
                    table[a, b] = table[b, a] = add(number, p, rank)
                self.tables.append(table)
            for m in goal.multiples:
                self.free += [add(number, goal.multiply(m.polynomial, b), 1) for b in m.basis]
        self.unknowns = {j: add(0, Poly(), 3) for j in self.unknown_scales}
        self.free += self.unknowns.values()
        right: dict[tuple[int, Monomial], Rational] = {}
        for number, (goal, scale) in enumerate(zip(goals, self.goal_scales)):
            for key, p in goal.parts.items():
                factor = -scale * self.unknown_scales[key[0]] if key else scale
                column = columns[self.unknowns[key[0]]] if key else right
                column.update({(number, m): c * factor for m, c in p.terms.items()})

        keys = sorted(set(right).union(*columns), key=lambda k: (k[0], len(k[1]), k[1]))
        place = {key: i for i, key in enumerate(keys)}
        self.columns = [{place[key]: c for key, c in column.items()} for column in columns]
        self.right = [right.get(key, fmpq(0)) for key in keys]
        self._pivots = self._echelon(ranks)
        self.rows = sorted(self._pivots)

    def _echelon(self, ranks: list[int]) -> dict[int, tuple[Vector, Vector]]:
        """For each last row, a combination of columns that ends there: its value and its recipe."""
        pivots: dict[int, tuple[Vector, Vector]] = {}
        waiting = []
        for j in sorted(range(len(ranks)), key=lambda j: (ranks[j], len(self.columns[j]))):
            if column := self.columns[j]:
                if max(column) in pivots:
                    waiting.append(j)
                else:
                    pivots[max(column)] = column, {j: fmpq(1)}
        for j in waiting:
            if len(pivots) == len(self.right):
                break
            self.budget.check()
            column, steps = dict(self.columns[j]), []
            while column and (last := max(column)) in pivots:
                steps.append((column[last] / pivots[last][0][last], last))
                _subtract(column, steps[-1][0], pivots[last][0])
            if column:
                recipe = {j: fmpq(1)}
                for factor, row in steps:
                    _subtract(recipe, factor, pivots[row][1])
                pivots[last] = column, recipe
        return pivots

    def corrected(self, values: Values) -> Values | None:
        """An exact solution near these values; None if the system has no solution."""
        values, residual = list(values), list(self.right)
        for value, column in zip(values, self.columns):
            for i, c in column.items() if value else ():
                residual[i] -= value * c
        for row in reversed(range(len(residual))):
            if not residual[row]:
                continue
            if row not in self._pivots:
                return None
            column, recipe = self._pivots[row]
            factor = residual[row] / column[row]
            for i, c in column.items():
                residual[i] -= factor * c
            for j, c in recipe.items():
                values[j] += factor * c
        return values

    def grams(self, values: Values) -> Iterator[Gram]:
        for table in self.tables:
            yield [[values[j] for j in row[: a + 1]] for a, row in enumerate(table.tolist())]

    def in_cones(self, values: Values) -> bool:
        return all(is_semidefinite(gram, Arithmetic()) for gram in self.grams(values))

    def unknown(self, values: Values, j: int) -> Rational:
        return values[self.unknowns[j]] * self.unknown_scales[j] if j in self.unknowns else fmpq(0)

    def matrix(self) -> sparse.csr_array:
        """The independent equations in floating point, with a row for each variable."""
        starts = np.cumsum([0, *map(len, self.columns)])
        rows = np.array([i for column in self.columns for i in column], int)
        entries = np.array([to_float(c) for column in self.columns for c in column.values()])
        shape = len(self.columns), len(self.right)
        return sparse.csr_array((entries, rows, starts), shape)[:, self.rows]

    def stacks(self) -> list[Array]:
        """The tables of each size, stacked."""
        by_size = defaultdict(list)
        for table in self.tables:
            by_size[len(table)].append(table)
        return [np.array(tables) for tables in by_size.values()]

    @cached_property
    def _entries(self) -> Array:
        """The variable of each row of the cones."""
        return np.concatenate([np.zeros(0, int), *(stack.ravel() for stack in self.stacks())])

    @cached_property
    def program(self) -> ConicProgram:
        """In floating point, with the system as its dual and no cost there."""
        matrix, entries = self.matrix(), self._entries
        cones: list[Cone] = [
            Semidefinite(*stack.shape[:2]) if stack.shape[1] > 1 else Nonnegative(len(stack))
            for stack in self.stacks()
        ]
        copies = np.bincount(entries, minlength=len(self.columns))[entries]
        G = sparse.csr_array(sparse.diags_array(1 / copies) @ matrix[entries])
        G.sort_indices()
        right = np.array([to_float(self.right[i]) for i in self.rows])
        E, gain = matrix[np.array(self.free, int)], np.zeros(len(self.free))
        return ConicProgram(right, E, gain, G, np.zeros(len(entries)), tuple(cones))

    def approximation(self, solution: ConicSolution) -> Approximation | None:
        if solution.is_ray or not np.isfinite(solution.error):
            return None
        values = np.zeros(len(self.columns))
        values[self._entries], values[self.free] = self.program.lower(solution.duals), solution.y
        if not np.isfinite(values).all():
            return None
        return Approximation(values, solution.z, solution.error)

    def minimize(self, cost: Vector) -> Approximation | None:
        gain = np.array([-to_float(cost.get(j, fmpq(0))) for j in self.free])
        program = replace(self.program, f=gain)
        return self.approximation(solve_conic(program, "native", TOLERANCE, self.budget))

    def goals_on(self, face: Face) -> list[Goal] | None:
        """The goals with the bases of a face of `program`; None if that changes nothing."""
        sizes = [*dict.fromkeys(map(len, self.tables))]
        order = sorted(range(len(face)), key=lambda k: sizes.index(len(self.tables[k])))
        bases = (basis for _, basis in sorted(zip(order, face)))
        blocks = [[b.on(basis) for b, basis in zip(goal.blocks, bases)] for goal in self.goals]
        if sum(len(b.basis) for own in blocks for b in own) == sum(map(len, self.tables)):
            return None
        pairs = zip(self.goals, blocks)
        return [replace(goal, blocks=[b for b in own if b.basis]) for goal, own in pairs]

    def combinations(self, values: Values) -> Iterator[Combination]:
        """The right-hand side of each goal's identity, in the user's variables."""
        grams, free = self.grams(values), iter(self.free)
        for goal, scale in zip(self.goals, self.goal_scales):
            squares, multiples = [], []
            for block, gram in zip(goal.blocks, grams):
                weight = block.weight
                scaled = [[entry * weight.scale / scale for entry in row] for row in gram]
                basis = [goal.written_out(b) for b in block.basis]
                rows = None if weight.matrix is None else block.rows
                squares.append(Squares(list(weight.factors), basis, scaled, weight.matrix, rows))
            for m in goal.multiples:
                multiplier = Poly.sum(b * values[j] for b, j in zip(m.basis, free))
                multiples.append((m.equality, goal.written_out(multiplier) * (m.scale / scale)))
            if goal.cofactor is not None:
                parts = (
                    p * (self.unknown(values, key[0]) if key else 1)
                    for key, p in goal.cofactor[1].items()
                )
                multiples.append((goal.cofactor[0], goal.written_out(Poly.sum(parts))))
            yield Combination(squares, multiples)


def _products(goal: Goal, block: GramBlock) -> Iterator[tuple[int, int, Poly]]:
    """What multiplies each entry of a Gram matrix, up to the diagonal."""
    for a, left in enumerate(block.basis):
        weighted = [goal.multiply(entry, left) for entry in block.weight.entries[block.rows[a]]]
        for b, right in enumerate(block.basis[: a + 1]):
            p = goal.multiply(weighted[block.rows[b]], right)
            yield a, b, p if a == b else p * 2
