"""SymPy atoms of our own: unknown polynomials, and callables that have no formula."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement, count
from numbers import Integral
from typing import Any
from uuid import uuid4
from weakref import WeakValueDictionary

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array
from momentsip.errors import ModelError
from momentsip.model.integrals import check_integrable
from momentsip.model.relations import read_expression
from momentsip.model.sets import IndexSet


class Space(sp.Atom):
    """The polynomials that one unknown ranges over. Equal arguments give equal spaces."""

    name: str
    domain: IndexSet
    degree: int

    def __new__(cls, name: str, domain: IndexSet, degree: int) -> Space:
        self = super().__new__(cls)
        self.name, self.domain, self.degree, self._text = name, domain, degree, repr(domain)
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return Space, (self.name, self.domain, self.degree)

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.name, self.degree, self._text

    def _sympystr(self, printer: Any) -> str:
        return self.name


class Unevaluated(sp.Expr):
    """Not declared real: SymPy would then try to decide every relation, which is slow."""

    is_commutative = True
    is_number = False

    def __le__(self, other: Any) -> Any:
        return self._related(sp.Le, other)

    def __ge__(self, other: Any) -> Any:
        return self._related(sp.Ge, other)

    def _related(self, relation: type, other: Any) -> Any:
        """Left unevaluated, which spares SymPy a search through the other side's assumptions."""
        try:
            side = sp.sympify(other, strict=True)
        except sp.SympifyError:
            return NotImplemented
        return relation(self, side, evaluate=False) if isinstance(side, sp.Expr) else NotImplemented

    def _latex(self, printer: Any) -> str:
        return str(printer._print(sp.Symbol(self._sympystr(printer))))


class PolynomialIntegral(Unevaluated):
    """The integral of an unknown polynomial over its domain."""

    def _sympystr(self, printer: Any) -> str:
        return f"integral({self.args[0].name})"

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.S.Zero


class PolynomialVariable(Unevaluated):
    """An unknown polynomial, used in SymPy expressions as one atom and never expanded.

    `p.diff(t)` is its derivative, `p.at({t: 0})` its value and `p.integral()` its integral.

    Parameters
    ----------
    name
        How it prints.
    domain
        The set whose variables it takes, and over which it is integrated.
    degree
        Its largest total degree.
    """

    def __new__(cls, name: Any, domain: Any, degree: Any) -> PolynomialVariable:
        if isinstance(name, Space):  # SymPy rebuilds from (space, derivative orders, arguments)
            return sp.Expr.__new__(cls, name, sp.Tuple(*domain), sp.Tuple(*degree))
        if not isinstance(name, str) or not isinstance(domain, IndexSet):
            raise ModelError(
                'Write PolynomialVariable("p", Interval(t, 0, 1), 5): name, set, degree.'
            )
        if not isinstance(degree, Integral) or isinstance(degree, bool) or degree < 0:
            raise ModelError(f"The degree of {name} must be a whole number >= 0, not {degree!r}.")
        return cls(Space(name, domain, int(degree)), [0] * len(domain.variables), domain.variables)

    @property
    def name(self) -> str:
        return str(self.args[0].name)

    @property
    def domain(self) -> IndexSet:
        return self.args[0].domain

    @property
    def degree(self) -> int:
        """The degree that is left after any derivatives."""
        return max(0, self.args[0].degree - int(sum(self.args[1])))

    def at(self, point: Mapping[sp.Symbol, Any]) -> sp.Expr:
        """The value where some or all variables are replaced by numbers or expressions."""
        if not isinstance(point, Mapping) or not set(point) <= set(self.domain.variables):
            raise ModelError(f"{self}.at takes a dict with keys among {self.domain.variables}.")
        values = {v: read_expression(e, f"The value of {v} in {self}.at") for v, e in point.items()}
        return self.xreplace(values)

    def integral(self) -> sp.Expr:
        """The integral over the domain; over a sphere, by surface measure."""
        space, orders, arguments = self.args
        if any(orders) or tuple(arguments) != self.domain.variables:
            raise ModelError(f"integral() applies to {self.name} itself, not to {self}.")
        check_integrable(self.domain)
        return PolynomialIntegral(space)

    def _eval_subs(self, old: sp.Basic, new: sp.Basic) -> sp.Expr:
        return PolynomialVariable(self.args[0], self.args[1], self.args[2].subs(old, new))

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        space, orders, arguments = self.args
        if sum(orders) >= space.degree:
            return sp.S.Zero
        raised = np.eye(len(orders), dtype=int) + np.array(orders, int)
        chain = zip(raised.tolist(), arguments)
        return sp.Add(*(PolynomialVariable(space, k, arguments) * a.diff(symbol) for k, a in chain))

    def _sympystr(self, printer: Any) -> str:
        _, orders, arguments = self.args
        marks = "".join(f"_{v}" * int(k) for v, k in zip(self.domain.variables, orders))
        return f"{self.name}{marks}({', '.join(map(printer._print, arguments))})"


def polynomial_matrix(name: str, domain: IndexSet, size: int, degree: int) -> sp.ImmutableMatrix:
    """A symmetric matrix of unknown polynomials, which are named like `P[0,1]`."""
    if not isinstance(name, str) or not isinstance(size, Integral) or size < 1:
        raise ModelError(
            'Write polynomial_matrix("P", Interval(t, 0, 1), 2, 4): name, set, size, degree.'
        )
    cells = combinations_with_replacement(range(size), 2)
    upper = {(i, j): PolynomialVariable(f"{name}[{i},{j}]", domain, degree) for i, j in cells}
    return sp.ImmutableMatrix(size, size, lambda i, j: upper[min(i, j), max(i, j)])


class _Holder(sp.Atom):
    """A callable, with a token by which its pickled copies are still equal to it."""

    f: Callable[..., Any]
    token: tuple[int, int, str]

    def __new__(cls, f: Callable[..., Any], token: tuple[int, int, str]) -> _Holder:
        self = super().__new__(cls)
        self.f, self.token = f, token
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Holder, (self.f, self.token)

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.token


_HOLDERS: WeakValueDictionary[int, _Holder] = WeakValueDictionary()  # by the callable's id
_SERIAL = count()
_PROCESS = uuid4().hex  # forked processes share it, and differ in their id


def _holder(f: Callable[..., Any]) -> _Holder:
    return _HOLDERS.setdefault(id(f), _Holder(f, (next(_SERIAL), os.getpid(), _PROCESS)))


class Applied(Unevaluated):
    """A Python callable applied to expressions."""

    @property
    def arguments(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[1:])

    def _sympystr(self, printer: Any) -> str:
        name = getattr(self.args[0].f, "__name__", "function").strip("<>")
        return f"{name}({', '.join(map(printer._print, self.arguments))})"

    def numeric(self, *columns: Array) -> Array:
        try:
            found = np.asarray(self.args[0].f(*(c.copy() for c in columns)))
            values = np.broadcast_to(found, columns[0].shape)
            return np.where(np.imag(values) == 0, np.real(values), np.nan).astype(float)
        except Exception as error:
            raise ModelError(
                f"The callable {self} failed on arrays of {len(columns[0])} points ({error!r}). It "
                "must take one array per variable and return one as long; see numpy.vectorize."
            ) from error


def function(f: Callable[..., Any], *variables: Any) -> sp.Expr:
    """A vectorized Python callable as a SymPy atom, for data with no formula.

    `f` gets one array per variable and returns an array of the same length.
    """
    if not callable(f) or isinstance(f, sp.Basic) or not variables:
        raise ModelError("Write function(f, t) with a Python callable f and the symbols it takes.")
    return Applied(_holder(f), *(read_expression(v, "An argument of function") for v in variables))
