"""Index sets: basic closed semialgebraic sets, their intersections, products and unions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from momentsip.algebra.dense import EPS, Array
from momentsip.errors import ModelError
from momentsip.model.pickling import Verbatim
from momentsip.model.relations import (
    Condition,
    assumed,
    brief,
    conditions,
    flatten,
    read_expression,
    read_relation,
    read_symbols,
)


@dataclass(frozen=True, init=False, repr=False)
class IndexSet(Verbatim):
    """A finite union of basic sets, as `A | B` makes it.

    Attributes
    ----------
    variables
        The index symbols. Points list their coordinates in this order.
    """

    variables: tuple[sp.Symbol, ...]
    _parts: tuple[SemialgebraicSet, ...]

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    @property
    def parts(self) -> tuple[SemialgebraicSet, ...]:
        """The basic sets whose union this is."""
        return self._parts

    @staticmethod
    def _union(variables: tuple[sp.Symbol, ...], parts: list[SemialgebraicSet]) -> IndexSet:
        if len(parts) == 1:
            return parts[0]
        union = IndexSet()
        union._set(variables=variables, _parts=tuple(parts))
        return union

    def __or__(self, other: IndexSet) -> IndexSet:
        if not isinstance(other, IndexSet):
            raise ModelError(f"A | B unites two sets, and {brief(other)} is not a set.")
        if set(other.variables) != set(self.variables):
            raise ModelError(
                f"A | B needs the same variables, not {self.variables} and {other.variables}. "
                "Use A & B for a product."
            )
        return self._union(self.variables, [*self.parts, *other.parts])

    def __and__(self, other: Any) -> IndexSet:
        if not isinstance(other, IndexSet):
            other = SemialgebraicSet(self.variables, [other])
        variables = tuple(dict.fromkeys(self.variables + other.variables))
        return self._union(variables, [a._meet(b) for a in self.parts for b in other.parts])

    def __repr__(self) -> str:
        return " | ".join(map(repr, self.parts))

    def contains(self, point: Any, tol: float = 1e-9) -> bool:
        """Whether a point satisfies the constraints, to within `tol` of the size of their terms.

        The point is a sequence in the order of `variables`, or a dict, which must also give any
        decision variables that the set depends on.
        """
        if not isinstance(point, Mapping):
            coordinates = list(flatten(point))
            if len(coordinates) != len(self.variables):
                raise ModelError(f"A point of this set has the coordinates {self.variables}.")
            point = dict(zip(self.variables, coordinates))
        values = {
            s: np.array([float(read_expression(v, "A coordinate"))]) for s, v in point.items()
        }

        return any(part._holds(values, tol) for part in self.parts)


@dataclass(frozen=True, init=False, repr=False)
class SemialgebraicSet(IndexSet):
    """The points that satisfy all the constraints.

    Parameters
    ----------
    variables
        The index symbols. Any other symbol in the constraints is a decision variable.
    constraints
        Relations `>=`, `<=` or `sympy.Eq`; a bare expression means `>= 0`.
    """

    constraints: tuple[sp.Basic, ...]

    def __init__(self, variables: Any, constraints: Any = ()) -> None:
        symbols = read_symbols(variables, "The variables of a set")
        where, stated = f"of the set in {brief(symbols)}", enumerate(flatten(constraints), 1)
        relations = tuple(read_relation(c, f"Constraint {i} {where}") for i, c in stated)
        self._set(variables=symbols, constraints=relations, _parts=())

    @property
    def parts(self) -> tuple[SemialgebraicSet, ...]:
        return (self,)

    @cached_property
    def _conditions(self) -> list[Condition]:
        stated = [c for relation in self.constraints for c in conditions(relation)]
        return stated + [c for v in self.variables for c in assumed(v)]

    def _holds(self, values: Mapping[sp.Symbol, Array], tol: float) -> bool:
        if missing := {s for c in self._conditions for s in c.slack.free_symbols} - set(values):
            raise ModelError(f"Give the point as a dict that also has values for {missing}.")
        return all(c.holds(values, tol)[0] for c in self._conditions)

    def _meet(self, other: SemialgebraicSet) -> SemialgebraicSet:
        if isinstance(self, Box) and isinstance(other, Box):
            mine, theirs = self.bounds, other.bounds
            if not set(mine) & set(theirs):
                return Box(mine | theirs)
        variables = tuple(dict.fromkeys(self.variables + other.variables))
        return SemialgebraicSet(variables, self.constraints + other.constraints)

    def __repr__(self) -> str:
        return f"SemialgebraicSet({list(self.variables)}, {list(self.constraints)})"


class Box(SemialgebraicSet):
    """A product of intervals, given as `{t: (a, b), ...}`. Ends may be infinite."""

    _ends: tuple[tuple[sp.Expr, sp.Expr], ...]

    def __init__(self, bounds: Mapping[sp.Symbol, Any]) -> None:
        if not isinstance(bounds, Mapping):
            raise ModelError(f"Box takes a dict such as {{t: (0, 1)}}, not {brief(bounds)}.")
        variables, ends, relations = read_symbols(list(bounds), "The keys of a Box"), [], []
        for v, pair in bounds.items():
            read = [read_expression(e, f"An end of {v}", infinite=True) for e in flatten(pair)]
            if len(read) != 2:
                raise ModelError(f"The range of {v} must be a pair (low, high), not {pair!r}.")
            low, high = read
            if low is sp.oo or high is -sp.oo or (low.is_number and high.is_number and low > high):
                raise ModelError(f"The range of {v} runs from {low} down to {high}. Swap its ends.")
            ends.append((low, high))
            relations += [sp.Ge(v, low, evaluate=False), sp.Le(v, high, evaluate=False)]
        super().__init__(variables, relations)
        self._set(_ends=tuple(ends))

    @property
    def bounds(self) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
        """The ends of each variable's range."""
        return dict(zip(self.variables, self._ends))

    def _holds(self, values: Mapping[sp.Symbol, Array], tol: float) -> bool:
        """A side that is short beside its ends, or beside 1, sets the scale of `tol`."""
        if not super()._holds(values, tol):
            return False
        for v, ends in self.bounds.items():
            if v in values and all(end.is_number for end in ends):
                (low, high), at = map(float, ends), values[v][0]
                slack = tol * (high - low) + 4 * EPS * abs(at)
                if at < low - slack or at > high + slack:
                    return False
        return True

    def __repr__(self) -> str:
        return f"Box({self.bounds})"


class Interval(Box):
    """The closed interval a <= t <= b. Ends may be infinite."""

    def __init__(self, t: sp.Symbol, a: Any, b: Any) -> None:
        super().__init__({read_symbols([t], "The variable of an Interval")[0]: (a, b)})

    def __repr__(self) -> str:
        return "Interval({}, {}, {})".format(*self.variables, *self._ends[0])


class _Round(SemialgebraicSet):
    _relation: Any
    center: tuple[sp.Expr, ...]
    radius: sp.Expr

    def __init__(self, variables: Any, center: Any = 0, radius: Any = 1) -> None:
        name = type(self).__name__
        symbols = read_symbols(variables, f"The variables of a {name}")
        middle = [read_expression(c, f"The center of a {name}") for c in flatten(center)]
        middle *= len(symbols) if len(middle) == 1 else 1
        size = read_expression(radius, f"The radius of a {name}")
        if len(middle) != len(symbols):
            raise ModelError(f"The center of a {name} in {symbols} needs {len(symbols)} entries.")
        if size.is_negative:
            raise ModelError(f"The radius of a {name} cannot be negative, and it is {size}.")
        square = sp.Pow(size, 2, evaluate=not size.is_Float)  # SymPy would round it
        distance = sp.Add(*((v - c) ** 2 for v, c in zip(symbols, middle)))
        super().__init__(symbols, [self._relation(distance, square, evaluate=False)])
        self._set(center=tuple(middle), radius=size)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({list(self.variables)}, {list(self.center)}, {self.radius})"


class Ball(_Round):
    """The closed Euclidean ball. A single number as `center` stands for every coordinate."""

    _relation = sp.Le


class Sphere(_Round):
    """The boundary of the `Ball` with the same arguments."""

    _relation = sp.Eq


class Reals(SemialgebraicSet):
    """The whole space."""

    def __init__(self, variables: Any) -> None:
        super().__init__(read_symbols(variables, "The variables of Reals"))

    def __repr__(self) -> str:
        return f"Reals({list(self.variables)})"


class Simplex(SemialgebraicSet):
    """The solid simplex: nonnegative variables whose sum is at most 1.

    For its face, the probability simplex, write `Simplex(y) & sympy.Eq(sum(y), 1)`.
    """

    def __init__(self, variables: Any) -> None:
        symbols = read_symbols(variables, "The variables of a Simplex")
        super().__init__(symbols, [*symbols, 1 - sp.Add(*symbols)])

    def __repr__(self) -> str:
        return f"Simplex({list(self.variables)})"
