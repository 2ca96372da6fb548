"""A whole problem, validated: its objective, its constraints and its unknowns."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp

from momentsip.errors import ModelError
from momentsip.model.atoms import Space
from momentsip.model.constraints import PSD, ForAll
from momentsip.model.pickling import Verbatim
from momentsip.model.relations import (
    Condition,
    assumed,
    brief,
    conditions,
    flatten,
    nodes,
    read_expression,
    read_relation,
)
from momentsip.model.sets import IndexSet, SemialgebraicSet
from momentsip.model.sos import SOS, Hidden


@dataclass(frozen=True)
class Requirement:
    """One condition or matrix inequality, on an index set or (with None) finite.

    `source` is the position of the user's constraint, or -1 for one that we derived.
    """

    body: Condition | PSD
    index_set: IndexSet | None = None
    source: int = -1

    @property
    def expressions(self) -> list[sp.Expr]:
        return list(self.body.matrix) if isinstance(self.body, PSD) else [self.body.slack]

    @property
    def limits(self) -> list[sp.Expr]:
        """The slacks that describe the index set."""
        parts = self.index_set.parts if self.index_set else ()
        return [c.slack for part in parts for c in part._conditions]

    @property
    def scalar(self) -> Condition | None:
        """The body, if it is one finite condition."""
        return self.body if self.index_set is None and isinstance(self.body, Condition) else None

    def mapped(self, change: Callable[[sp.Expr], sp.Expr]) -> Requirement:
        """With each expression of its body replaced."""
        if isinstance(self.body, PSD):
            return replace(self, body=PSD(self.body.matrix.applyfunc(change)))
        return replace(self, body=replace(self.body, slack=change(self.body.slack)))


@dataclass(frozen=True)
class Model(Verbatim):
    """Minimize `sign * objective`. `constraints` are the user's own; `requirements` their parts."""

    objective: sp.Expr
    sign: int
    constraints: tuple[Any, ...]
    requirements: tuple[Requirement, ...] = field(compare=False)
    variables: tuple[sp.Symbol, ...]
    spaces: tuple[Space, ...]
    atomic: bool = False  # whether only true index points may give the other bound, not limits
    meanings: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()  # of symbols that replaced the user's

    @property
    def for_all(self) -> list[int]:
        """Positions of the ForAll constraints."""
        return [i for i, c in enumerate(self.constraints) if isinstance(c, ForAll)]

    @property
    def shown(self) -> tuple[sp.Symbol, ...]:
        """The variables that the user wrote."""
        return tuple(v for v in self.variables if not isinstance(v, Hidden))

    @property
    def subexpressions(self) -> set[sp.Basic]:
        own = (e for r in self.requirements for e in (*r.expressions, *r.limits))
        return nodes(self.objective, *own)

    def label(self, source: int) -> str:
        """A constraint's name in messages."""
        if source < 0:
            return "the objective"
        return f"constraint {source + 1}, {brief(self.constraints[source])}"

    def position(self, constraint: Any) -> int:
        """Where a ForAll stands. None means the only one."""
        if constraint is None and len(self.for_all) == 1:
            return self.for_all[0]
        if constraint is None:
            raise ModelError(
                f"There are {len(self.for_all)} ForAll constraints. Pass the one meant."
            )
        if not isinstance(constraint, ForAll | PSD) or constraint not in self.constraints:
            raise ModelError(f"{brief(constraint)} is not a ForAll constraint of this problem.")
        return self.constraints.index(constraint)


def _natural(symbol: sp.Symbol) -> list[Any]:
    """Sorts x2 before x10."""
    parts = re.split(r"([0-9]{1,18})", symbol.name)
    return [
        [int(s) if i % 2 else s for i, s in enumerate(parts)],
        getattr(symbol, "dummy_index", 0),
    ]


def _requirements(constraint: Any, source: int) -> list[Requirement]:
    if isinstance(constraint, SOS):
        return [Requirement(own, None, source) for own in constraint._expanded(f"gram{source}")]
    index_set = constraint.index_set if isinstance(constraint, ForAll) else None
    body = constraint.constraint if isinstance(constraint, ForAll) else constraint
    known = index_set._conditions if isinstance(index_set, SemialgebraicSet) else ()
    parts = [body] if isinstance(body, PSD) else conditions(body, known)
    return [Requirement(part, index_set, source) for part in parts]


def _read_constraint(value: Any, number: int) -> Any:
    if isinstance(value, IndexSet):
        raise ModelError(
            f"Constraint {number} is a set. Use ForAll(set, relation), or pass set.constraints."
        )
    return (
        value
        if isinstance(value, ForAll | PSD | SOS)
        else read_relation(value, f"Constraint {number}")
    )


def _refuse_decided(constraints: Sequence[Any], symbols: Sequence[sp.Symbol]) -> None:
    """SymPy decides relations for p > 0, where a positive symbol here means p >= 0.

    What it finds true then holds in the limit too, but what it finds false may hold at p = 0.
    """
    strict = [s for s in symbols if s.is_zero is False]
    for number, c in enumerate(constraints if strict else (), 1):
        stated = [c]
        if isinstance(c, ForAll):
            stated = [c.constraint, *(k for part in c.index_set.parts for k in part.constraints)]
        if any(relation is sp.false for relation in stated):
            raise ModelError(
                f"Constraint {number} reached momentsip as a bare False. SymPy decides relations "
                f"from assumptions such as {strict[0]} being nonzero, but sets here are closed and "
                "include zero. Declare the symbol nonnegative or nonpositive instead."
            )


def read_model(minimize: Any, maximize: Any, subject_to: Any) -> Model:
    if minimize is not None and maximize is not None:
        raise ModelError("Give minimize or maximize, not both.")
    stated = minimize if maximize is None else maximize
    objective = sp.S.Zero if stated is None else read_expression(stated, "The objective")
    listed = flatten(() if subject_to is None else subject_to)
    constraints = tuple(_read_constraint(c, i) for i, c in enumerate(listed, 1))
    requirements = [r for i, c in enumerate(constraints) for r in _requirements(c, i)]
    index = {v for c in constraints if isinstance(c, ForAll) for v in c.index_set.variables}
    index |= {v for c in constraints if isinstance(c, SOS) for v in c.on.variables}
    unknown: set[sp.Basic] = set()
    for r in [Requirement(Condition(objective)), *requirements]:
        own = set(r.index_set.variables) if r.index_set else set()
        found = {e for e in nodes(*r.expressions, *r.limits) if isinstance(e, sp.Symbol | Space)}
        if stray := found & index - own:
            place = "The objective" if r.source < 0 else f"Constraint {r.source + 1}"
            raise ModelError(
                f"{place}, {brief(constraints[r.source] if r.source >= 0 else objective)}, has the "
                f"index variable {min(stray, key=str)} outside a set that ranges over it. Put it "
                "under ForAll (for a worst case, minimize a new variable that bounds it there), or "
                "give the decision variable another name."
            )
        unknown |= found - own
    variables = sorted((s for s in unknown if isinstance(s, sp.Symbol)), key=_natural)
    _refuse_decided(constraints, [*variables, *sorted(index, key=_natural)])
    names: dict[str, sp.Symbol] = {}
    for s in [*variables, *index]:
        if not isinstance(s, sp.Dummy) and names.setdefault(s.name, s) != s:
            raise ModelError(
                f"Two different symbols are named {s}: their assumptions differ. Create it once."
            )
    requirements += [Requirement(c) for v in variables for c in assumed(v)]
    spaces = sorted((s for s in unknown if isinstance(s, Space)), key=Space._hashable_content)
    sign = 1 if maximize is None else -1
    return Model(objective, sign, constraints, tuple(requirements), tuple(variables), tuple(spaces))
