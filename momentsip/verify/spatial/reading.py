"""From the exact statement to a graph. Its for-all constraints enter one index point at a time."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from momentsip.algebra.exact import ONE, Poly, Rational
from momentsip.algebra.parse import Reading, product
from momentsip.model.exact import NOWHERE, Constraint, Formula, Statement, Subproblem
from momentsip.verify.points import true_point
from momentsip.verify.spatial.functions import T
from momentsip.verify.spatial.graph import EXACT, Graph, Reader
from momentsip.verify.taylor import NoEnclosure, Undefined
from momentsip.verify.values import Values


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
