"""Formulas at points: exactly where the arithmetic is rational, and otherwise in balls."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, ctx, fmpq

from momentsip.algebra.balls import Number, ball, is_exact, nearest, precision
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Monomial, Poly, Rational, powers
from momentsip.algebra.functions import Check, evaluate
from momentsip.algebra.parse import number, whole
from momentsip.model.atoms import Applied, PolynomialIntegral, PolynomialVariable, Space
from momentsip.model.exact import Formula
from momentsip.model.unknowns import Layout, NotAffine, is_unknown_atom
from momentsip.verify.taylor import NoEnclosure, Undefined, Walk, series

CALLABLE = "a function has no enclosure in ball arithmetic"
SHORT_BITS = 2000  # a longer exact ball is left as a ball


_ENTIRE = {sp.cos: arb.cos, sp.sin: arb.sin, sp.exp: arb.exp}


@lru_cache(maxsize=4096)
def _multiple(e: sp.Expr) -> tuple[Rational, sp.Expr] | None:
    """A number and the rest of a product. The waves of a filter share that rest."""
    return (
        (number(e.args[0]), sp.Mul(*e.args[1:], evaluate=False))
        if e.is_Mul and e.args[0].is_Number
        else None
    )


def _power(base: Number, k: int) -> Number:
    """FLINT's own gives NaN for a ball around zero."""
    if k < 0 and not (base > 0 or base < 0):
        raise Undefined
    if is_exact(base) or not base.contains(0):
        return base**k
    return math.prod([base] * k, start=fmpq(1))


def _exact_root(base: Number, exponent: Number) -> Number | None:
    if not (is_exact(base) and is_exact(exponent) and base >= 0 and exponent.q < 100):
        return None
    root = fmpq(base.p.root(int(exponent.q)), base.q.root(int(exponent.q)))
    return _power(root, int(exponent.p)) if root ** int(exponent.q) == base else None


def _terms(formula: Formula) -> list[tuple[Monomial, Number]]:
    poly, radius = formula.poly, formula.radius
    if not radius:
        return list(poly.terms.items())
    return [
        (m, ball(poly.coefficient(*m), radius.coefficient(*m))) for m in poly.terms | radius.terms
    ]


class Values:
    """Expressions at one point. Raises `Undefined` where one is not shown to be real.

    `places` gives each symbol's position in the point. A formula's first variables are these same
    positions. Unknown polynomials take their coefficients from the point as `layout` says.
    `doubt` is set once a function had to be evaluated in floating point.
    """

    def __init__(
        self,
        point: Sequence[Number],
        places: Mapping[Any, int],
        layout: Layout | None = None,
        check: Check = lambda: None,
    ) -> None:
        self.point, self.places, self.layout, self.doubt = point, places, layout, ""
        self._known: dict[sp.Basic, Number] = {}
        self._check = check

    def __getitem__(self, e: sp.Basic) -> Number:
        if e.is_Symbol:
            return self.point[self.places[e]]
        if e not in self._known:
            self._check()
            found = self._compute(e)
            if not is_exact(found) and not found.is_finite():
                raise Undefined
            short = not is_exact(found) and found.is_exact()
            short = short and abs(found.man_exp()[1]) < SHORT_BITS
            self._known[e] = found.fmpq() if short else found
        return self._known[e]

    def _row(self, atom: sp.Expr) -> tuple[Array, slice]:
        assert self.layout is not None
        arguments = [] if isinstance(atom, PolynomialIntegral) else [self[a] for a in atom.args[2]]
        return self.layout.row(atom, arguments), self.layout.spans[atom.args[0]]

    def _holds(self, test: sp.Basic) -> bool | None:
        if test.is_Relational and is_exact(lead := self[test.lhs] - self[test.rhs]):
            return bool(test.func(int(lead > 0) - int(lead < 0), 0))
        if isinstance(test, sp.And | sp.Or):
            found = [self._holds(a) for a in test.args]
            return None if None in found else (any if isinstance(test, sp.Or) else all)(found)
        return bool(test) if test in (sp.true, sp.false) else None

    def _compute(self, e: Any) -> Number:
        if e.is_Number:
            return number(e)
        if e.func in _ENTIRE and (own := _multiple(e.args[0])):
            return _ENTIRE[e.func](arb(own[0] * self[own[1]]))
        if isinstance(e, PolynomialVariable | PolynomialIntegral):
            row, span = self._row(e)
            return sum(a * b for a, b in zip(row, self.point[span]))
        if isinstance(e, sp.Piecewise):
            for value, test in e.args:
                if (holds := self._holds(test)) is not False:
                    return self[value] if holds else self._enclosed(e, e.free_symbols)
            raise Undefined
        arguments = e.arguments if isinstance(e, Applied) else e.args
        if not all(isinstance(a, sp.Expr) for a in arguments):
            return self._enclosed(e, e.free_symbols)
        values = [self[a] for a in arguments]
        if e.is_Add or e.is_Mul:
            return sum(values) if e.is_Add else math.prod(values)
        if e.is_Pow and (k := whole(e.exp)) is not None:
            return _power(values[0], k)
        if e.is_Pow and (root := _exact_root(*values)) is not None:
            return root
        if isinstance(e, sp.Abs | sp.Max | sp.Min) and all(map(is_exact, values)):
            return abs(values[0]) if isinstance(e, sp.Abs) else (max, min)[e.func is sp.Min](values)
        if e.func in _ENTIRE:
            return _ENTIRE[e.func](arb(values[0]))
        return self._enclosed(e, arguments)

    def _enclosed(self, e: sp.Expr, known: Any) -> Number:
        try:
            with precision(ctx.prec, 1):
                return Walk({a: series(self[a]) for a in known}).apply(e)[0]
        except NoEnclosure:
            self.doubt = CALLABLE
            return arb(evaluate(e, {s: np.array([nearest(self[s])]) for s in e.free_symbols})[0])

    def _variable(self, formula: Formula, v: int) -> Number:
        return self.point[v] if v < len(self.point) else self[formula.generators[v]]

    def _sum(self, formula: Formula, terms: Any) -> Number:
        total = fmpq(0)
        for m, c in terms:
            for v, k in powers(m) if len(m) > 4 else ((v, 1) for v in m):
                value = self._variable(formula, v)
                c = c * (value if k == 1 else _power(value, k))
            total += c
        return total

    def of(self, formula: Formula) -> Number:
        return self._sum(formula, _terms(formula))

    def _slopes(self, e: sp.Expr) -> dict[int, Number]:
        """A generator's derivatives by position. They are NaN across a kink."""
        if isinstance(e, PolynomialVariable | PolynomialIntegral):
            row, span = self._row(e)
            if self.layout and e.free_symbols & self.layout.columns.keys():
                raise Undefined
            return dict(enumerate(row, span.start))
        if e.has(Space):
            raise Undefined
        out = {}
        with precision(ctx.prec, 2):
            for s in e.free_symbols:
                known = {r: series(self[r], int(r == s)) for r in e.free_symbols}
                out[self.places[s]] = Walk(known)(e)[1]
        return out

    def gradient(self, formula: Formula, count: int | None = None) -> dict[int, Number]:
        """The derivatives that are not zero, by position; with `count`, of the first so many."""
        count, parts = len(self.point) if count is None else count, defaultdict(list)
        for m, c in _terms(formula):
            for v, k in powers(m):
                parts[v].append((m[: m.index(v)] + m[m.index(v) + 1 :], c * k))
        out: dict[int, Number] = defaultdict(fmpq)
        for v, terms in parts.items():
            if v < len(self.point):
                slopes = {v: fmpq(1)}
            elif (e := formula.generators[v]).has(Space) or any(
                self.places[s] < count for s in e.free_symbols
            ):
                slopes = self._slopes(e)
            else:
                continue
            if slopes := {j: slope for j, slope in slopes.items() if j < count}:
                outer = self._sum(formula, terms)
                for j, slope in slopes.items():
                    out[j] += outer * slope
        return out


class AffineSlack:
    """A formula in the index that is affine in x. Raises `NotAffine`."""

    def __init__(self, formula: Formula, index: Sequence[sp.Symbol], layout: Layout) -> None:
        self.formula, self.layout, n = formula, layout, len(index)
        generators = {v: formula.generators[v] for v in (formula.poly + formula.radius).variables}
        known = set(index)
        unknown = {
            v
            for v, e in generators.items()
            if not e.free_symbols <= known or (e.args and e.has(Space))
        }
        self.terms: dict[Any, dict[Monomial, Number]] = defaultdict(dict)
        for m, c in _terms(formula):
            own = [generators[v] for v in m if v >= n and v in unknown]
            if len(own) > 1 or any(not (e.is_Symbol or is_unknown_atom(e, index)) for e in own):
                raise NotAffine(sp.Mul(*own))
            self.terms[own[0] if own else 1][tuple(v for v in m if v not in unknown)] = c
        self._functions = [e for v, e in generators.items() if v not in unknown]
        self._functions += [
            a for e in self.terms if isinstance(e, PolynomialVariable) for a in e.args[2]
        ]
        self.monomials = list({m: None for own in self.terms.values() for m in own})

    @cached_property
    def factors(self) -> dict[Any, Formula]:
        """What multiplies each unknown polynomial's atom, as an equation, if exact and variable."""
        own = {
            e: Poly(t)
            for e, t in self.terms.items()
            if isinstance(e, PolynomialVariable) and all(map(is_exact, t.values()))
        }
        return {
            e: Formula(p, True, Poly(), self.formula.generators) for e, p in own.items() if p.degree
        }

    def evaluate_functions(self, at: Values) -> None:
        """Raises `Undefined` if the slack is not defined at the point."""
        for e in self._functions:
            at[e]

    def _monomials(self, points: list[Values]) -> Array:
        """Shape (T, N)."""
        ladders: dict[int, list[Array]] = {}

        def power(v: int, k: int) -> Array:
            if v not in ladders:
                ladders[v] = [np.array([at._variable(self.formula, v) for at in points], object)]
            while len(ladder := ladders[v]) < k:
                ladder.append(ladder[-1] * ladder[0])
            return ladder[k - 1]

        table = np.full((len(self.monomials), len(points)), fmpq(1), object)
        for i, m in enumerate(self.monomials):
            for k, factor in enumerate(power(*pair) for pair in powers(m)):
                table[i] = table[i] * factor if k else factor
        return table

    def rows(
        self, points: list[Values], at_rest: bool = False, check: Check = lambda: None
    ) -> Array:
        """Numbers (N, m + 1) whose product with (x, 1) is the slack at each point.

        At points that are `at_rest`, the `factors` are zero.
        """
        layout, table = self.layout, self._monomials(points)
        rows = np.full((len(points), layout.count + 1), fmpq(0), object)
        place = {m: i for i, m in enumerate(self.monomials)}
        for unknown, terms in self.terms.items():
            check()
            if at_rest and unknown in self.factors:
                continue
            factor = np.array([*terms.values()], object) @ table[[place[m] for m in terms]]
            if unknown in layout.columns:
                rows[:, layout.columns[unknown]] += factor
            elif isinstance(unknown, PolynomialIntegral):
                rows[:, layout.spans[unknown.args[0]]] += factor[:, None] * layout.row(unknown, [])
            else:
                arguments = np.array([[at[a] for a in unknown.args[2]] for at in points], object)
                values = layout.table(unknown, arguments)
                rows[:, layout.spans[unknown.args[0]]] += factor[:, None] * values
        return rows
