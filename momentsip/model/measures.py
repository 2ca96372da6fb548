"""Unknown measures, and the semi-infinite program that is dual to a problem in them.

    minimize  c + d.y + integral of f_0     where   b_i + a_i.y + integral of f_i  >= 0 or = 0

has the dual: maximize c - b.l, where f_0 - sum of l_i f_i >= 0 on each support, d = sum of l_i a_i,
and l_i >= 0 for an inequality. A feasible l bounds the optimum from below. Multipliers on index
points are a feasible measure, and bound it from above.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import sympy as sp

from momentsip.algebra.parse import rationalized
from momentsip.errors import ModelError
from momentsip.model.atoms import Space, Unevaluated
from momentsip.model.constraints import ForAll
from momentsip.model.relations import Condition, brief, nodes, read_expression
from momentsip.model.sets import IndexSet
from momentsip.model.sos import SOS
from momentsip.model.statement import Model, read_model


@dataclass(frozen=True)
class Measure:
    """An unknown nonnegative measure. `result[measure]` has its `points` and `weights`.

    Parameters
    ----------
    name
        How it prints.
    support
        The set that holds all its mass.
    """

    name: str
    support: IndexSet

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not isinstance(self.support, IndexSet):
            raise ModelError('Write Measure("mu", Interval(t, 0, 1)): a name and a set.')
        limits = (c.slack for part in self.support.parts for c in part._conditions)
        self._refuse_unknowns(f"The support of {self.name}", *limits)

    def _refuse_unknowns(self, where: str, *expressions: sp.Expr) -> None:
        found = (e for e in nodes(*expressions) if isinstance(e, sp.Symbol | Space | _Integrand))
        if stray := set(found) - set(self.support.variables):
            raise ModelError(
                f"{where} may depend on {brief(self.support.variables)} only, and it has "
                f"{min(map(str, stray))}."
            )

    def integral(self, f: Any = 1) -> sp.Expr:
        """The integral of a function of the support's variables; by default, the mass."""
        f = read_expression(f, where := f"A function that {self.name} integrates")
        self._refuse_unknowns(where, f)
        return MeasureIntegral(_Integrand(self, rationalized(f)))


class _Integrand(sp.Atom):
    """It hides the function's variables, which are bound."""

    measure: Measure
    f: sp.Expr

    def __new__(cls, measure: Measure, f: sp.Expr) -> _Integrand:
        self = super().__new__(cls)
        self.measure, self.f = measure, f
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Integrand, (self.measure, self.f)

    def _hashable_content(self) -> tuple[Any, ...]:
        return repr(self.measure), self.f

    def _sympystr(self, printer: Any) -> str:
        return f"{self.measure.name}.integral({printer._print(self.f)})"


class MeasureIntegral(Unevaluated):
    def _sympystr(self, printer: Any) -> str:
        return str(printer._print(self.args[0]))

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


def measures_of(model: Model) -> list[Measure]:
    expressions = [model.objective, *(e for r in model.requirements for e in r.expressions)]
    return sorted({e.measure for e in nodes(*expressions) if isinstance(e, _Integrand)}, key=repr)


def refuse_beyond_for_all(model: Model, what: str, squares: bool = True) -> None:
    """For what takes no measures and, if `squares`, no SOS constraints either."""
    if measures_of(model):
        raise ModelError(f"{what} does not take a Measure. Write the dual problem with ForAll.")
    if squares and any(isinstance(c, SOS) for c in model.constraints):
        raise ModelError(f"{what} does not take SOS constraints. Write them with ForAll.")


class Row(NamedTuple):
    """constant + slopes.y + the integrals of `functions`, by measure."""

    constant: sp.Expr
    slopes: list[sp.Expr]
    functions: list[sp.Expr]
    equality: bool


def _row(c: Condition, model: Model, measures: Sequence[Measure], source: int) -> Row:
    e = rationalized(c.slack)
    names = {atom: sp.Dummy() for atom in e.atoms(MeasureIntegral)}
    e, unknowns = e.xreplace(names), [*model.variables, *names.values()]
    slopes = {v: e.diff(v) for v in unknowns}
    is_linear = e.is_polynomial(*unknowns) and all(s.is_number for s in slopes.values())
    if not is_linear:
        raise ModelError(
            f"With a Measure everything must be linear, and {model.label(source)} is not."
        )
    own = [(atom.args[0], slopes[name]) for atom, name in names.items()]
    functions = [sp.Add(*(a * i.f for i, a in own if i.measure == m)) for m in measures]
    constant = e.xreplace(dict.fromkeys(unknowns, sp.S.Zero))
    return Row(constant, [slopes[v] for v in model.variables], functions, c.equality)


class MomentProblem:
    """A model with measures, as a `cost` to minimize and linear `rows`."""

    def __init__(self, model: Model) -> None:
        self.model, self.measures, self.rows = model, measures_of(model), list[Row]()
        for r in model.requirements:
            if r.index_set or not isinstance(r.body, Condition):
                label = model.label(r.source)
                raise ModelError(f"A Measure goes with linear relations only, not with {label}.")
            self.rows.append(_row(r.body, model, self.measures, r.source))
        self.cost = _row(Condition(model.sign * model.objective), model, self.measures, -1)

    def dual(self) -> Model:
        """In the user's units. Its first constraints are those of the measures, in order."""
        rows, prices = self.rows, [sp.Dummy(f"price{k}") for k in range(len(self.rows))]

        def rest(own: sp.Expr, parts: Sequence[sp.Expr]) -> sp.Expr:
            return own - sp.Add(*(p * part for p, part in zip(prices, parts)))

        constraints: list[Any] = [
            ForAll(m.support, rest(f, [row.functions[k] for row in rows]))
            for k, (m, f) in enumerate(zip(self.measures, self.cost.functions))
        ]
        for j, slope in enumerate(self.cost.slopes):
            constraints.append(
                sp.Eq(rest(slope, [row.slopes[j] for row in rows]), 0, evaluate=False)
            )
        constraints += [p for p, row in zip(prices, rows) if not row.equality]
        value = self.model.sign * rest(self.cost.constant, [row.constant for row in rows])
        minimize, maximize = (None, value) if self.model.sign > 0 else (value, None)
        return replace(read_model(minimize, maximize, constraints), atomic=True)
