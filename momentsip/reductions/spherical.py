"""Homogenization on the level of the user's own expressions, for the public `homogenize`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any

import sympy as sp

from momentsip.algebra.exact import degree_in
from momentsip.algebra.parse import Parser, expression
from momentsip.errors import ModelError
from momentsip.model.constraints import PSD, ForAll
from momentsip.model.exact import scalar_conditions
from momentsip.model.homogenization import form
from momentsip.model.relations import Condition, brief
from momentsip.model.sets import SemialgebraicSet
from momentsip.model.statement import Model


def _fresh(name: str, taken: set[str]) -> sp.Symbol:
    return _fresh(name + "_", taken) if name in taken else sp.Symbol(name)


def _forms(
    expressions: Sequence[sp.Expr], index: Sequence[sp.Symbol], y0: sp.Symbol
) -> list[sp.Expr]:
    """The expressions as forms of one degree in the index and y0."""
    parser, free = Parser(index), range(len(index))
    polys = [parser(e) for e in expressions]
    for term in parser.generators[len(index) :]:
        if term.free_symbols & set(index):
            raise ModelError(
                f"homogenize needs polynomials in the index, and {brief(term)} is not one. Call "
                "solve(), which homogenizes after its other reductions."
            )
    degree, new = degree_in(polys, free), len(parser.generators)
    return [expression(form(p, free, degree, new), [*parser.generators, y0]) for p in polys]


def _relation(slack: sp.Expr, equality: bool) -> sp.Basic:
    return (sp.Eq if equality else sp.Ge)(slack, 0, evaluate=False)


def _on_sphere(
    index: Sequence[sp.Symbol], conditions: Sequence[Condition], y0: sp.Symbol
) -> SemialgebraicSet:
    own = [_relation(_forms([c.slack], index, y0)[0], c.equality) for c in conditions]
    return SemialgebraicSet(
        [y0, *index], [*own, y0, sp.Eq(sp.Add(*(v**2 for v in (y0, *index))), 1)]
    )


def homogenized_constraints(model: Model) -> tuple[sp.Expr, int, list[Any]]:
    """The objective, its sign and the constraints of the compact problem."""
    names = {s.name for s in model.variables}
    names |= {v.name for r in model.requirements if r.index_set for v in r.index_set.variables}
    y0 = _fresh("y0", names)
    if not model.for_all and model.variables:
        bound = _fresh("bound", names)
        conditions = [c for r in model.requirements for c in scalar_conditions(r.body)]
        slack = _forms([model.sign * (model.objective - bound)], model.variables, y0)[0]
        return bound, -model.sign, [ForAll(_on_sphere(model.variables, conditions, y0), slack)]
    constraints = [c for c in model.constraints if not isinstance(c, ForAll)]
    for r in model.requirements:
        if r.index_set is not None:
            index = r.index_set.variables
            sphere = reduce(or_, (_on_sphere(index, p._conditions, y0) for p in r.index_set.parts))
            forms = _forms(r.expressions, index, y0)
            if isinstance(r.body, PSD):
                constraints.append(ForAll(sphere, PSD(sp.Matrix(*r.body.matrix.shape, forms))))
            else:
                constraints.append(ForAll(sphere, _relation(forms[0], r.body.equality)))
    return model.objective, model.sign, constraints
