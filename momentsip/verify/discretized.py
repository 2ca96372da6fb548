"""The other side of a linear statement: valid rows at true index points, and their multipliers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from flint import arb, fmpq, fmpq_mat

from momentsip.algebra.balls import BITS, Number, ball, float_below, floats, is_exact, precision
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Rational
from momentsip.model.exact import Constraint, Formula, Subproblem
from momentsip.model.unknowns import NotAffine
from momentsip.verify import duals, numerical
from momentsip.verify.claims import IndexPoint, Multipliers
from momentsip.verify.faces import written_out
from momentsip.verify.nodes import Lower
from momentsip.verify.points import true_point
from momentsip.verify.primal import Primal
from momentsip.verify.taylor import Undefined
from momentsip.verify.values import AffineSlack, Values

EXACT_BITS = 1000  # rows are exact, which degenerate multipliers need, up to entries this long
FEW, MAX_COLUMNS = 12, 600  # between these numbers of unknowns, dependent ones are looked for
RANGE = 1e100  # a row beyond this size, or its reciprocal, is scaled


def _scaled(row: Array) -> Array:
    size = sum(map(abs, row), arb(0)).upper()
    if not size > 0:
        return row
    mantissa, exponent = size.man_exp()
    return row * (arb(2) ** -(exponent + mantissa.bit_length()))


class Discretized:
    """Raises `NotAffine` for a statement that is not linear."""

    def __init__(self, primal: Primal) -> None:
        self.primal, self.statement = primal, primal.statement
        self._rows: dict[IndexPoint, tuple[Array, str] | None] = {}
        self._slacks: dict[Constraint, dict[tuple[int, int], AffineSlack]] = {}

    def row(self, formula: Formula) -> Array:
        count, both = self.statement.count, formula.poly + formula.radius * 2
        for m in both.terms:
            if len(m) > 1 or (m and m[0] >= count):
                raise NotAffine(
                    math.prod(formula.generators[v] for v in m) if formula.generators else 1
                )
        row = duals.linear_row(formula.poly, count)
        with precision():
            for m, radius in formula.radius.terms.items():
                row[m[0] if m else -1] = ball(formula.poly.coefficient(*m), radius)
        return row

    @cached_property
    def cost(self) -> Array:
        if self.statement.denominator.poly.degree:
            raise NotAffine(1)
        return self.row(self.statement.objective) / self.statement.denominator.poly.coefficient()

    @cached_property
    def finite(self) -> tuple[Array, Array]:
        """The rows of the finite constraints and then of the face, and which are equalities."""
        is_atomic = not isinstance(self.statement, Subproblem) and self.statement.model.atomic
        formulas = [*self.statement.conditions, *(() if is_atomic else self.primal.face.rows)]
        rows = np.array([*map(self.row, formulas)], object).reshape(-1, self.statement.count + 1)
        return rows, np.array([f.equality for f in formulas], bool)

    @cached_property
    def _coefficients(self) -> list[list[Rational]]:
        """Rows that span those of all index points; none if they are not rational, or too long."""
        layout, table = self.statement.layout, list[list[Rational]]()
        for c in self.statement.constraints if layout.count <= MAX_COLUMNS else ():
            for piece in self.primal.pieces(c):
                atoms = (k.unknown for k in piece.parts if not isinstance(k.unknown, int))
                if piece.errors or not all(map(layout.is_rational, atoms)):
                    return []
                terms: dict[tuple, list[Rational]] = defaultdict(lambda: [0] * (layout.count + 1))
                for (cell, j, function), p in written_out(piece, c.index, layout).parts.items():
                    for m, value in p.terms.items():
                        terms[cell, function, m][j] = value  # type: ignore[call-overload]
                table += terms.values()
        return table

    def _pivots(self, finite: Iterable[Array]) -> set[int]:
        """Unknowns whose columns span all others, on the index sets and in these rows."""
        table = list(self._coefficients)
        for row in finite:  # no ball may take part in a combination
            table.append([v if is_exact(v) else 0 for v in row])
            table += np.eye(len(row), dtype=int)[[not is_exact(v) for v in row]].tolist()
        echelon, rank = fmpq_mat([row[:-1] for row in table]).rref()
        return {next(j for j, v in enumerate(row) if v) for row in echelon.tolist()[:rank]}

    @cached_property
    def _implied(self) -> list[int]:
        """The unknowns whose columns are combinations of the others', in all rows and the cost."""
        if not self._coefficients:
            return []
        return sorted(set(range(self.statement.count)) - self._pivots([*self.finite[0], self.cost]))

    def _is_beyond(self, cost: Array, weights: Array) -> bool:
        """Whether the cost sees a direction that no weighted row does, however faintly."""
        finite, free = self.finite
        used = finite[free | (weights[len(weights) - len(finite) :] > 0)]
        return bool(self._coefficients) and self._pivots([*used, cost]) != self._pivots(used)

    def _compute(self, c: Constraint, at_rest: bool, points: list[IndexPoint]) -> None:
        parser, layout = self.statement.parser(c.index), self.statement.layout
        if c not in self._slacks:
            read = {cell: Formula.read(parser, e) for cell, e in c.cells.items()}
            self._slacks[c] = {cell: AffineSlack(f, c.index, layout) for cell, f in read.items()}
        sets = [[Formula.read(parser, k.slack, k.equality) for k in own] for own in c.sets]
        if at_rest:
            if not (zero := [f for s in self._slacks[c].values() for f in s.factors.values()]):
                return
            sets = [[*own, *zero] for own in sets]
        places, true = {s: j for j, s in enumerate(c.index)}, {}
        explicit = max((s.formula.poly.degree for s in self._slacks[c].values()), default=0)
        degree = explicit + max((space.degree for space in layout.spaces), default=0)
        with precision(BITS + 6 * explicit):
            for point in dict.fromkeys(p.point for p in points if len(p.point) == len(places)):
                self.primal.lemmas.check()
                for own in (
                    sorted(sets, key=lambda s: _misses(s, Values(point, places)))
                    if sets[1:]
                    else sets
                ):
                    if (found := true_point(own, point, lambda y: Values(y, places))) is not None:
                        short = all(
                            is_exact(v) and v.height_bits() * degree <= EXACT_BITS for v in found
                        )
                        true[point] = Values(found if short else [*map(arb, found)], places)
                        break
            for point, at in list(true.items()):
                self.primal.lemmas.check()
                try:
                    for slack in self._slacks[c].values():
                        slack.evaluate_functions(at)
                except Undefined:
                    del true[point]
            self._rows.update(dict.fromkeys(points))
            if not (points := [p for p in points if p.point in true and len(p.vector) == c.size]):
                return
            number = {point: k for k, point in enumerate(true)}
            chosen, total = (
                [number[p.point] for p in points],
                np.full((len(points), layout.count + 1), fmpq(0), object),
            )
            for (i, j), slack in self._slacks[c].items():
                rows = slack.rows(list(true.values()), at_rest, self.primal.lemmas.check)[chosen]
                if c.size:
                    rows *= np.array([[p.vector[i] * p.vector[j] * (1 + (i != j))] for p in points])
                total = total + rows if c.size else rows
            for p, row, size in zip(points, total, np.abs(floats(total)).max(axis=1)):
                self._rows[p] = (
                    row if 1 / RANGE < size < RANGE else _scaled(row),
                    true[p.point].doubt,
                )

    def rows(self, points: Sequence[IndexPoint]) -> list[Array | None]:
        """For each point, the row at a true point beside it; None if there is none."""
        missing = defaultdict(list)
        for point in dict.fromkeys(points):
            if point not in self._rows:
                missing[point.constraint, point.at_rest].append(point)
        for (c, at_rest), own in missing.items():
            self._rows.update(dict.fromkeys(own))
            if c in self.statement.constraints:
                self._compute(c, at_rest, own)
        return [found and found[0] for found in map(self._rows.__getitem__, points)]

    def bound(self, claim: Multipliers) -> Lower:
        """Infinite if the multipliers show that no point is feasible."""
        own, (finite, free) = self.rows(claim.points), self.finite
        valid = np.array([row is not None for row in own] + [True] * len(finite), bool)
        if len(claim.weights) != len(valid):
            return Lower()
        rows = np.array([*(row for row in own if row is not None), *finite], object)
        rows, weights = rows.reshape(-1, self.statement.count + 1), claim.weights[valid]
        free = np.append([p.constraint.equality for p in claim.points], free).astype(bool)[valid]
        # Farkas's lemma: the rows give the cost 0, and a bound above 0.
        cost = np.full(len(self.cost), fmpq(0), object) if claim.farkas else self.cost
        doubts = [found[1] for p in claim.points if (found := self._rows[p])]
        doubts += [self.primal.lemmas.doubt] * bool(self.primal.face.rows)
        with precision(2 * BITS):
            bound: Number | None = duals.dual_bound(rows, free, cost, weights)
            if bound is None and len(self.cost) > FEW and self._implied:
                bound = duals.dual_bound(rows, free, cost, weights, self._implied)
            doubtful = bound is None and claim.numerical and self._is_bounded(claim)
            if doubtful and not self._is_beyond(cost, weights):
                bound = numerical.dual_bound(rows, free, cost, weights)
                doubts.append(numerical.NO_BASIS)
            if bound is None or (claim.farkas and not bound > 0):
                return Lower()
            value = math.inf if claim.farkas else float_below(bound)
        return Lower.of(value, next(filter(None, doubts), ""))

    def _is_bounded(self, claim: Multipliers) -> bool:
        used = {p.constraint for p, weight in zip(claim.points, claim.weights) if weight}
        return bool(used) and all(map(self.primal.is_bounded, used))


def _misses(conditions: list[Formula], at: Values) -> float:
    """How far a point is from satisfying the conditions, to choose among the parts of a union."""
    try:
        values = floats(np.array([*map(at.of, conditions)], object))
    except Undefined:
        return math.inf
    return max(
        (abs(v) if c.equality else -v for c, v in zip(conditions, values)), default=-math.inf
    )
