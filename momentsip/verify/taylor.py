"""Rigorous Taylor coefficients of a SymPy expression, by ball arithmetic.

A piece is t = middle + radius * s with s in [-1, 1], and series are in s. Evaluated on the whole
piece, coefficient k encloses the k-th derivative over k! at every point of it, which is Lagrange's
remainder. Where the expression may have a kink or a jump, only coefficient 0 is finite.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import reduce
from typing import Any

import sympy as sp
from flint import arb, arb_poly, arb_series, ctx, fmpq, fmpq_poly

from momentsip.algebra.balls import BITS, Ball, precision
from momentsip.algebra.constants import NAMED
from momentsip.algebra.exact import Rational
from momentsip.algebra.parse import number, whole
from momentsip.errors import ModelError
from momentsip.model.relations import brief
from momentsip.verify.logistic import tighter_form

TERMS = 16  # of the series of a function that is no polynomial
BITS_PER_DEGREE = 12  # monomials cancel when they are moved to a piece
SINC_TERMS = 60  # for |z| <= 1, what follows adds less than 1e-60 to any Taylor coefficient

BallSeries = Any  # flint.arb_series


class Undefined(Exception):
    """The expression could not be shown to be real and finite on a piece."""


class NoEnclosure(ModelError):
    """There is no rule for a function: it is a callable, or a rare one."""


def series_precision(degree: int = 0) -> AbstractContextManager[None]:
    """Enough bits for polynomials of this degree."""
    return precision(BITS + BITS_PER_DEGREE * degree, TERMS + 1)


def is_plainly_nonnegative(p: fmpq_poly, low: Rational, high: Rational) -> bool:
    """Whether no exact Bernstein coefficient on the interval is negative."""
    reflected = fmpq_poly(p(fmpq_poly([low, high - low])).coeffs()[::-1])
    return all(c >= 0 for c in reflected(fmpq_poly([1, 1])).coeffs())


def series(*coefficients: Any) -> BallSeries:
    return arb_series(list(coefficients), prec=ctx.cap)


def rough(value: Ball) -> BallSeries:
    return series(value, *[arb.nan()] * (ctx.cap - 1))


def _reciprocal(a: BallSeries) -> BallSeries:
    if not (a[0] > 0 or a[0] < 0):
        raise Undefined
    return 1 / a


def _positive(a: BallSeries) -> BallSeries:
    if not a[0] > 0:
        raise Undefined
    return a


def composed(outer: list[Ball], a: BallSeries) -> BallSeries:
    """f(a), from the Taylor coefficients of f at a[0]."""
    step = series(0, *a.coeffs()[1:])
    return reduce(lambda total, c: total * step + c, reversed(outer), series())


def _sinc(a: BallSeries) -> BallSeries:
    if not abs(a[0]) < 1:
        return a.sin() * _reciprocal(a)
    terms = [
        0 if k % 2 else fmpq((-1) ** (k // 2), math.factorial(k + 1)) for k in range(SINC_TERMS)
    ]
    moved = arb_poly(terms)(arb_poly([a[0], 1]))
    return composed([moved[k] + arb(0, 1e-60) for k in range(TERMS + 1)], a)


def _bessel(order: int, a: BallSeries, modified: bool) -> BallSeries:
    """J or I, whose derivatives are half the difference or the sum of the neighbouring orders."""
    f, sign = (a[0].bessel_i, 1) if modified else (a[0].bessel_j, -1)
    values = [f(arb(n)) for n in range(order - TERMS, order + TERMS + 1)]
    outer = []
    for k in range(TERMS + 1):
        outer.append(values[len(values) // 2] / math.factorial(k))
        values = [(below + sign * above) / 2 for below, above in zip(values, values[2:])]
    return composed(outer, a)


def _absolute(a: BallSeries) -> BallSeries:
    if a[0] > 0 or a[0] < 0:
        return a if a[0] > 0 else -a
    return rough(a[0].abs_upper().union(arb(0)).nonnegative_part())


def _larger(a: BallSeries, b: BallSeries) -> BallSeries:
    lead = a[0] - b[0]
    return a if lead > 0 else b if lead < 0 else rough(a[0].max(b[0]))


def _at_jump(a: BallSeries, value: Ball) -> BallSeries:
    """A function that jumps at a[0] has derivatives only if its argument stays there."""
    return series(value) if all(c.is_zero() for c in a.coeffs()[1:]) else rough(value)


def _step(a: BallSeries, below: Ball, at: Ball, above: Ball) -> BallSeries:
    if a[0] > 0 or a[0] < 0:
        return series(above if a[0] > 0 else below)
    return _at_jump(a, at) if a[0].is_zero() else rough(below.union(at).union(above))


def _floor(a: BallSeries) -> BallSeries:
    value = a[0].floor()
    if not value.is_exact():
        return rough(value)
    return series(value) if a[0] > value else _at_jump(a, value)


def _cosh(a: BallSeries) -> BallSeries:
    return (a.exp() + (-a).exp()) / 2


def _tanh(a: BallSeries) -> BallSeries:
    sign = -1 if a[0].mid() < 0 else 1
    return sign * (2 * _reciprocal(1 + (-2 * sign * a).exp()) - 1)


_SAME_NAME = ("exp", "sin", "cos", "tan", "asin", "acos", "atan", "erf", "erfc", "erfi", "gamma")
_RULES: dict[Any, Callable[..., BallSeries]] = {
    **{getattr(sp, name): getattr(arb_series, name) for name in _SAME_NAME},
    sp.Add: lambda *a: reduce(operator.add, a),
    sp.Mul: lambda *a: reduce(operator.mul, a),
    sp.Max: lambda *a: reduce(_larger, a),
    sp.Min: lambda *a: -reduce(_larger, [-b for b in a]),
    sp.Abs: _absolute,
    sp.sign: lambda a: _step(a, arb(-1), arb(0), arb(1)),
    sp.Heaviside: lambda a, at: _step(a, arb(0), at[0], arb(1)),
    sp.floor: _floor,
    sp.ceiling: lambda a: -_floor(-a),
    sp.re: lambda a: a,
    sp.im: lambda a: series(),
    sp.conjugate: lambda a: a,
    sp.UnevaluatedExpr: lambda a: a,
    sp.log: lambda a: _positive(a).log(),
    sp.loggamma: lambda a: _positive(a).lgamma(),
    sp.LambertW: arb_series.lambertw,
    sp.Ei: arb_series.ei,
    sp.Si: arb_series.si,
    sp.airyai: arb_series.airy_ai,
    sp.airybi: arb_series.airy_bi,
    sp.sinc: _sinc,
    sp.cot: lambda a: a.cos() * _reciprocal(a.sin()),
    sp.sec: lambda a: _reciprocal(a.cos()),
    sp.csc: lambda a: _reciprocal(a.sin()),
    sp.sinh: lambda a: (a.exp() - (-a).exp()) / 2,
    sp.cosh: _cosh,
    sp.tanh: _tanh,
    sp.sech: lambda a: _reciprocal(_cosh(a)),
    sp.asinh: lambda a: _positive(a + _positive(a * a + 1).sqrt()).log(),
    sp.acosh: lambda a: _positive(a + _positive(a * a - 1).sqrt()).log(),
    sp.atanh: lambda a: (_positive(1 + a).log() - _positive(1 - a).log()) / 2,
}


def _degree(e: sp.Basic) -> int:
    """At least the degree of every polynomial inside."""
    if not e.args:
        return int(e.is_Symbol)
    if e.is_Pow:
        return _degree(e.base) * max(1, abs(whole(e.exp) or 1))
    degrees = [_degree(a) for a in e.args]
    return sum(degrees) if e.is_Mul else max(degrees)


class Enclosure:
    """An expression in t, or in symbols that are polynomials in t.

    Use it within `series_precision(self.degree)`.

    Attributes
    ----------
    polynomial
        The whole expression as an exact or a ball polynomial, or None if it is no polynomial.
    """

    def __init__(self, e: sp.Expr, t: sp.Symbol | Mapping[sp.Symbol, fmpq_poly]) -> None:
        symbols = t if isinstance(t, Mapping) else {t: fmpq_poly([0, 1])}
        self._polynomials: dict[sp.Basic, Any] = dict(symbols.items())
        self.expression = e
        self.degree = _degree(e) * max(1, *(p.degree() for p in symbols.values()))
        with series_precision(self.degree):
            self.polynomial = self.as_polynomial(e)

    def as_polynomial(self, e: sp.Basic) -> Any:
        """The same for a part of the expression."""
        if e not in self._polynomials:
            self._polynomials[e] = self._expand(e)
        return self._polynomials[e]

    def _expand(self, e: sp.Basic) -> Any:
        if e.is_Number:
            return fmpq_poly([number(e)])
        if e in NAMED:
            return arb_poly([NAMED[e]()])
        parts = [self.as_polynomial(a) for a in e.args]
        if parts and all(p is not None for p in parts):
            if e.is_Pow and (k := whole(e.exp)) is not None and k >= 0:
                return parts[0] ** k
            if not all(isinstance(p, fmpq_poly) for p in parts):
                parts = [arb_poly(p) for p in parts]
            if e.is_Add or e.is_Mul:
                return reduce(operator.add if e.is_Add else operator.mul, parts)
        if not (isinstance(e, sp.Expr) and e.is_number):
            return None
        try:
            return arb_poly([Walk(polynomials=self._polynomials).apply(e)[0]])
        except Undefined:
            raise ModelError(f"The constant {brief(e)} is not shown to be real.") from None

    def series(
        self, middle: Rational, radius: Rational, everywhere: bool, where_real: bool = False
    ) -> list[Ball]:
        """TERMS + 1 coefficients, at the middle or on the whole piece. Raises `Undefined`."""
        found = Walk(None, self._polynomials, (middle, radius), everywhere, where_real)(
            self.expression
        )
        return [found[k] if k < found.prec else arb.nan() for k in range(TERMS + 1)]


class Walk:
    """One evaluation of an expression tree, from the series of its symbols.

    In one variable, `polynomials` are moved to the `piece` as a whole, which is tighter. With
    `where_real`, a root is enclosed where it is real, and need not be so everywhere.
    """

    def __init__(
        self,
        known: Mapping[Any, BallSeries] | None = None,
        polynomials: Mapping[sp.Basic, Any] | None = None,
        piece: tuple[Rational, Rational] = (fmpq(0), fmpq(0)),
        everywhere: bool = False,
        where_real: bool = False,
    ) -> None:
        self.polynomials, self.known, (middle, radius) = polynomials or {}, dict(known or {}), piece
        self.where_real, self._ties = where_real, 0  # of conditions that held with equality
        self.inner, self.everywhere = arb_poly([middle, radius]), everywhere and radius > 0
        self.ends = (middle - radius, middle + radius) if everywhere else (middle, middle)

    def __call__(self, e: sp.Basic) -> BallSeries:
        if e not in self.known:
            p = self.polynomials.get(e)
            self.known[e] = self.apply(e) if p is None else self._moved(p)
        return self.known[e]

    def _moved(self, p: Any) -> BallSeries:
        moved = arb_poly(p)(self.inner)
        if self.everywhere:
            moved = moved(arb_poly([arb(0, 1), 1]))
        coefficients = moved.coeffs()[: TERMS + 1] or [arb(0)]
        if isinstance(p, fmpq_poly) and self.ends[0] == self.ends[1]:
            coefficients[0] = arb(p(self.ends[0]))  # a zero is then exact
        return series(*coefficients)

    def apply(self, e: sp.Basic) -> BallSeries:
        if e.is_Number or e in NAMED:
            found = series(number(e) if e.is_Number else NAMED[e]())
        elif e.is_Pow:
            found = self._power(e)
        elif e.is_Mul and (same := tighter_form(e)) is not None:
            found = self(same)
        elif isinstance(e, sp.Piecewise):
            found = self._piecewise(e)
        elif isinstance(e, sp.besselj | sp.besseli) and e.order.is_Integer:
            found = _bessel(int(e.order), self(e.argument), isinstance(e, sp.besseli))
        elif hasattr(e, "enclosure"):
            found = e.enclosure(self)
        elif e.func in _RULES and (e.func is not sp.LambertW or len(e.args) == 1):
            found = _RULES[e.func](*map(self, e.args))
        else:
            raise NoEnclosure(
                f"{brief(e)} has no rigorous derivative bound here. Rewrite it in elementary "
                "functions. In a Problem, it may also be one callable of the index, made with "
                "momentsip.function, given Cubic(derivative_bound=...)."
            )
        if not found[0].is_finite():
            raise Undefined
        return found

    def is_nonnegative(self, e: sp.Expr) -> bool:
        exact = self.polynomials.get(e)
        touches = isinstance(exact, fmpq_poly) and is_plainly_nonnegative(exact, *self.ends)
        return bool(touches or self(e)[0] >= 0 or self.where_real)

    def _power(self, e: sp.Expr) -> BallSeries:
        base, k = self(e.base), whole(e.exp)
        if k is not None:
            power = base if k >= 0 else _reciprocal(base)
            found = series(1)
            for bit in bin(abs(k))[2:]:
                found = found * found * power if bit == "1" else found * found
            if k % 2 == 0:
                found = series(found[0].nonnegative_part(), *found.coeffs()[1:])
            return found
        exponent = self(e.exp)
        if base[0] > 0:
            return (exponent * base.log()).exp()
        if not (self.is_nonnegative(e.base) and exponent[0] > 0):
            raise Undefined
        most = base[0].abs_upper()
        return rough((most ** exponent[0]).union(arb(0)).nonnegative_part() if most > 0 else most)

    def _holds(self, test: sp.Basic) -> bool | None:
        """Whether a condition holds on the whole piece, or fails on all of it; else None."""
        if test is sp.true or test is sp.false:
            return bool(test)
        if isinstance(test, sp.And | sp.Or):
            found, decisive = [self._holds(a) for a in test.args], isinstance(test, sp.Or)
            return decisive if decisive in found else None if None in found else not decisive
        if not test.is_Relational:
            raise NoEnclosure(f"Write the condition {brief(test)} with comparisons, And and Or.")
        sides: list[Any] = [self.polynomials.get(a) for a in test.args]
        if all(isinstance(p, fmpq_poly) for p in sides):
            lead = self._moved(sides[0] - sides[1])[0]
        else:
            lead = self(test.lhs)[0] - self(test.rhs)[0]
        self._ties += lead.is_zero()
        signs = [
            s for s, no in ((-1, lead >= 0), (0, lead > 0 or lead < 0), (1, lead <= 0)) if not no
        ]
        outcomes = {bool(test.func(s, 0)) for s in signs}
        return outcomes.pop() if len(outcomes) == 1 else None

    def _piecewise(self, e: sp.Expr) -> BallSeries:
        possible, ties = [], self._ties
        for value, test in e.args:
            holds = self._holds(test)
            if holds is not False:
                possible.append(self(value))
            if holds:
                values = (a[0] for a in possible)
                smooth = len(possible) == 1 and self._ties == ties
                return possible[0] if smooth else rough(reduce(arb.union, values))
        raise Undefined


def sign_factor(p: fmpq_poly, low: Rational, high: Rational) -> fmpq_poly:
    """A polynomial with the sign of p inside the interval, and no double root or root at an end."""
    lead, factors = p.factor_squarefree()
    out = math.prod((q for q, power in factors if power % 2), start=fmpq_poly([lead]))
    for end, distance in ((low, fmpq_poly([-low, 1])), (high, fmpq_poly([high, -1]))):
        if out and not out(end):
            out //= distance
    return out


def sign_settles(f: Enclosure, middle: Rational, radius: Rational) -> bool:
    """Whether f >= 0 because a derivative keeps its sign and the lower ones vanish at an end."""
    try:
        everywhere = f.series(middle, radius, True)
        if everywhere[0] >= 0:
            return True
        for side in (1, -1):
            at_end = f.series(middle - side * radius, radius, False)
            order = next((k for k, c in enumerate(at_end) if not c.is_zero()), 0)
            if order and everywhere[order] * side**order >= 0:
                return True
    except Undefined:
        pass
    return False
