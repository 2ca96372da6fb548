"""From the exact statement to a graph. Its for-all constraints enter one index point at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

import sympy as sp

from momentsip.algebra.balls import Number, middle_and_radius
from momentsip.algebra.exact import ONE, Poly, Rational
from momentsip.algebra.parse import Parser, Reading, product, rationalized, to_sympy, whole
from momentsip.model.atoms import Space
from momentsip.model.exact import NOWHERE, Constraint, Formula, Statement, Subproblem
from momentsip.model.relations import brief
from momentsip.verify.points import true_point
from momentsip.verify.spatial.functions import ENTROPY, T, is_entire
from momentsip.verify.spatial.graph import EXACT, Graph
from momentsip.verify.taylor import NoEnclosure, Undefined
from momentsip.verify.values import Values


class Reader(Parser):
    """Reads expressions as polynomials in a graph's columns. Raises `NoEnclosure` or `Undefined`.

    A power of a sum is not expanded, which keeps its sign and its convexity in view. Symbols may
    be given `values`. Then a square in one variable is expanded, so that all such readings share
    their columns.
    """

    def __init__(
        self, graph: Graph, symbols: Sequence[Any], values: Mapping[Any, Number] | None = None
    ) -> None:
        values = values or {}
        super().__init__(symbols, {s: middle_and_radius(v) for s, v in values.items()})
        self.graph = graph
        self._at = Values([*values.values()], {s: j for j, s in enumerate(values)})

    def _product(self, factors: list[Reading]) -> Reading:
        """Sums that are multiplied get columns. A quadratic is also equated with its expansion."""
        degrees = [p.degree for p, _ in factors]
        is_mixed = len({v for p, _ in factors for v in p.variables}) > 1
        several = is_mixed and any(len(p.terms) > 1 for p, _ in factors)
        if sum(map(bool, degrees)) < 2 or (sum(degrees) == 2 and (self._at.point or not several)):
            return reduce(product, factors)
        named = reduce(product, map(self.graph.factor, factors))
        if sum(degrees) > 2:
            return named
        expanded = reduce(product, factors)
        row = self.graph.rows([(named[0] - expanded[0], named[1] + expanded[1])], [True])
        self.graph.identities.append(row)
        return named

    def _power(self, e: sp.Expr, base: Reading, exponent: Reading) -> Reading:
        if _is_constant(base):
            log = middle_and_radius(self._at[sp.log(rationalized(e.base), evaluate=False)])
            argument = product(exponent, (Poly.constant(log[0]), Poly.constant(log[1])))
            return self.graph.applied(sp.exp(T), argument)
        if not e.exp.is_number and (exponent[0].degree or exponent[1]):
            raise NoEnclosure(f"There are no envelopes for {brief(e)}.")
        power = rationalized(e.exp) if e.exp.is_number else to_sympy(exponent[0].coefficient())
        if (k := whole(power)) is None or k < 0:
            return self.graph.applied(T**power, base)
        shared = self._at.point and k == 2 and base[0].degree == 1 == len(base[0].variables)
        base = base if shared or k == 1 else self.graph.factor(base)
        return reduce(product, [base] * k, (ONE, EXACT)) if base[1] else (base[0] ** k, EXACT)

    def _larger(self, a: Reading, b: Reading, sign: int) -> Reading:
        """max(a, b) = (a + b + |a - b|) / 2, and likewise the least."""
        distance, _ = self.graph.applied(sp.Abs(T), (a[0] - b[0], a[1] + b[1]))
        return (a[0] + b[0] + distance * sign) * 0.5, (a[1] + b[1]) * 0.5

    def _join_terms(self, e: sp.Expr) -> None:
        """Terms in one variable, some not algebraic, are also one function: their curvatures may
        cancel, which separate envelopes would miss."""
        if not self.graph.applications:
            return
        groups = defaultdict(list)
        for term in e.args:
            if len(own := term.free_symbols) == 1 and self(term).degree and is_entire(term):
                groups[own.pop()].append(term)
        for symbol, terms in groups.items():
            readings = [*map(self.read, terms)]
            total = Poly.sum(p for p, _ in readings), Poly.sum(r for _, r in readings)
            curved = [m for m in total[0].terms if m not in ((), *self(symbol).terms)]
            if sum(map(len, curved)) > 1 and any(t.has(sp.Function) for t in terms):
                joined = rationalized(sp.Add(*terms)).xreplace({symbol: T})
                if joined.has(T) and is_entire(joined):
                    column, _ = self.graph.applied(joined, self.read(symbol))
                    self.graph.identities.append(
                        self.graph.rows([(column - total[0], total[1])], [True])
                    )

    def _walk(self, e: sp.Expr) -> Reading:
        if e.is_Add or e.is_number or isinstance(e, sp.UnevaluatedExpr):
            found = super()._walk(e)
            if not self.is_enclosed:
                raise NoEnclosure(f"There is no enclosure of {brief(e)}.")
            if e.is_Add and not self._at.point:
                self._join_terms(e)
            return found
        is_applied = isinstance(e, sp.Function) and len(e.args) == 1
        if not (e.is_Mul or e.is_Pow or is_applied or isinstance(e, sp.Max | sp.Min)):
            return self._constant(e)
        logs = (
            (a for a in e.args if isinstance(a, sp.log) and a.args[0] in e.args) if e.is_Mul else ()
        )
        for log in (a for a in logs if not _is_constant(self.read(a.args[0]))):
            rest = [a for a in e.args if a not in (log, *log.args)]
            if len(rest) == len(e.args) - 2:
                entropy = self.graph.applied(ENTROPY, self.read(log.args[0]))
                return self._product([entropy, *map(self.read, rest)])
        own = [*map(self.read, e.args)] if all(isinstance(a, sp.Expr) for a in e.args) else []
        if e.is_Mul:
            return self._product(own)
        if all(map(_is_constant, own)):
            if own and not (e.free_symbols <= self._at.places.keys() or any(r for _, r in own)):
                at = e.func(*(to_sympy(p.coefficient()) for p, _ in own))  # exp(t x) at t = 0
                if at.is_real:
                    return self.read(at)
            return self._constant(e)
        if e.is_Pow:
            return self._power(e, *own)
        if is_applied:
            return self.graph.applied(e.func(T, evaluate=False), own[0])
        return reduce(lambda a, b: self._larger(a, b, 1 if e.func is sp.Max else -1), own)

    def _constant(self, e: sp.Expr) -> Reading:
        if e.free_symbols and e.free_symbols <= self._at.places.keys() and not e.has(Space):
            middle, radius = middle_and_radius(self._at[e])
            if not self._at.doubt:
                return Poly.constant(middle), Poly.constant(radius)
        raise NoEnclosure(f"There are no envelopes for {brief(e)}.")


def _is_constant(reading: Reading) -> bool:
    return not (reading[0].degree or reading[1].degree)


def _entry(reader: Reader, c: Constraint, i: int, j: int) -> Reading:
    return reader.read(c.cells.get((min(i, j), max(i, j)), sp.S.Zero))


def read_graph(statement: Statement) -> Graph:
    """The objective and the finite constraints. Raises `NoEnclosure`."""
    graph = Graph(statement.count)
    if isinstance(statement, Subproblem):
        objective, below = (statement.objective.poly, EXACT), statement.denominator.poly
        if below.degree:
            quotient = graph.applied(1 / T, (below, EXACT))
            objective = product(graph.factor(objective), quotient)
        else:
            objective = objective[0] * (1 / below.coefficient()), EXACT
        readings = [(c.poly, EXACT) for c in statement.conditions]
        graph.require(readings, [c.equality for c in statement.conditions])
    else:
        if statement.model.spaces:
            raise NoEnclosure("There are no envelopes for an unknown polynomial.")
        reader = Reader(graph, statement.model.variables)
        objective, own = reader.read(statement.signed_objective), [c for c, _ in statement.finite]
        graph.require([reader.read(c.slack) for c in own], [c.equality for c in own])
        for c in (c for c in statement.constraints if c.index == (NOWHERE,)):
            cells = [_entry(reader, c, i, j) for i in range(c.size) for j in range(i + 1)]
            graph.matrices.append(graph.rows(cells))
    graph.objective = graph.rows([objective])
    return graph


def add_instance(
    graph: Graph,
    statement: Statement,
    c: Constraint,
    point: Sequence[Rational],
    vector: Sequence[Rational],
) -> None:
    """The constraint at a true point beside the given one. Raises `NoEnclosure` or `Undefined`.

    Its set must not depend on x.
    """
    parser, places = statement.parser(c.index), {s: j for j, s in enumerate(c.index)}
    sets = ([Formula.read(parser, k.slack, k.equality) for k in s] for s in c.sets if not c.moves)
    found = [y for s in sets if (y := true_point(s, point, lambda y: Values(y, places)))]
    if not found or not parser.is_enclosed or c not in statement.constraints:
        raise Undefined
    y = min(found, key=lambda y: sum(abs(float(a - b)) for a, b in zip(y, point)))
    reader = Reader(graph, statement.model.variables, dict(zip(c.index, y)))
    v = vector if c.size else [1]
    terms = [
        product(reader.read(e), (ONE * (v[i] * v[j] * (1 + (i != j))), EXACT))
        for (i, j), e in c.cells.items()
    ]
    graph.add([(Poly.sum(p for p, _ in terms), Poly.sum(r for _, r in terms))], [c.equality])
