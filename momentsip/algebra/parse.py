"""The boundary with SymPy: one walk of an expression tree into a sparse polynomial.

Nothing is expanded by SymPy, which is a hundred times slower. Whatever is not a number, a sum, a
product or a whole power becomes a *generator*, a further variable that callers then interpret.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import sympy as sp
from flint import fmpq

from momentsip.algebra.constants import enclosed
from momentsip.algebra.exact import Poly, Rational, log2, powers
from momentsip.algebra.rounded import SHORT_BITS, simplest
from momentsip.errors import ModelError

IRRATIONAL_DIGITS = 60  # of a constant that has no enclosure, and is left to SymPy
GUARD_BITS = 16  # so many of their last bits are not trusted
_ZERO = Poly()

Reading = tuple[Poly, Poly]  # a polynomial, and the most by which each coefficient is off


def number(value: sp.Expr) -> Rational:
    """A real SymPy constant as a rational: exactly, unless it is irrational.

    A double is the short decimal or fraction that it rounds, if there is one: 0.1 is 1/10.
    """
    if value.is_Rational:
        return fmpq(value.p, value.q)
    if not value.is_Float:
        return (enclosed(rationalized(value)) or _evaluated(value))[0]
    sign, mantissa, exponent, bits = value._mpf_
    if SHORT_BITS < bits <= 53 and abs(exponent) < 900:
        double = math.ldexp(-int(mantissa) if sign else int(mantissa), int(exponent))
        if (simple := simplest(double)) is not None:
            return simple
    return fmpq(-int(mantissa) if sign else int(mantissa)) * fmpq(2) ** int(exponent)


def _evaluated(value: sp.Expr) -> tuple[Rational, Rational]:
    """A rational near the constant, and SymPy's estimate of the distance."""
    close = rationalized(value).evalf(IRRATIONAL_DIGITS)
    if not (close.is_Number and close.is_finite):
        raise ModelError(f"The constant {value} is not a finite real number.")
    middle = number(close)
    if not (close.is_Float and middle):
        return middle, fmpq(0)
    # SymPy gives a Float fewer bits when it could not get them right.
    return middle, fmpq(2) ** (math.ceil(log2(middle)) + GUARD_BITS - close._prec)


def rationalized(e: Any) -> Any:
    """With each float replaced by its rational, before SymPy can combine two and round."""
    if isinstance(e, sp.Rel):
        return type(e)(*map(rationalized, e.args), evaluate=False)
    floats = {f: to_sympy(number(f)) for f in e.atoms(sp.Float)}
    return e.xreplace(floats) if floats else e


def whole(exponent: sp.Expr) -> int | None:
    """An exponent as an int, if it is one: 2.0 counts."""
    if exponent.is_Integer:
        return int(exponent)
    return int(k) if exponent.is_Float and (k := number(exponent)).q == 1 else None


def _is_real(e: sp.Basic) -> bool:
    """Whether the expression is real wherever its symbols are."""
    if e.is_number:
        return bool(e.is_real)
    if e.is_Pow:
        return whole(e.exp) is not None and _is_real(e.base)
    if e.is_Add or e.is_Mul or isinstance(e, sp.exp | sp.sin | sp.cos | sp.conjugate):
        return all(map(_is_real, e.args))
    return bool(e.is_real) or not isinstance(e, sp.Function)


class Parser:
    """Reads expressions as polynomials in shared generators, the given symbols first.

    Irrational constants are rounded, and `radius` bounds what that does to each coefficient. A
    term within its own radius is dropped, so sqrt(2) times sqrt(2) cancels 2.

    Parameters
    ----------
    constants
        Symbols that stand for numbers, each with a middle and a radius.

    Attributes
    ----------
    generators
        The expression behind each variable number.
    is_enclosed
        Whether every radius so far is proved.
    """

    def __init__(
        self,
        symbols: Iterable[Any] = (),
        constants: Mapping[sp.Symbol, tuple[Rational, Rational]] | None = None,
    ) -> None:
        self.generators: list[Any] = list(symbols)
        self._known = {s: Poly.variable(i) for i, s in enumerate(self.generators)}
        self.is_enclosed = True
        self._radii: dict[sp.Expr, Poly] = {}
        for s, (middle, radius) in (constants or {}).items():
            self._known[s], self._radii[s] = Poly.constant(middle), Poly.constant(radius)

    def __call__(self, e: sp.Expr) -> Poly:
        if e.is_Number:
            return Poly.constant(number(e))
        if e not in self._known:
            self._known[e], radius = self._walk(e)
            if radius:
                kept = self._known[e].above(radius)
                self._known[e], self._radii[e] = kept, radius + (self._known[e] - kept).majorant()
        return self._known[e]

    def radius(self, e: sp.Expr) -> Poly:
        """The most by which each coefficient of the polynomial for e is off."""
        return self.read(e)[1]

    def read(self, e: sp.Expr) -> Reading:
        p = self(e)
        return p, self._radii.get(e, _ZERO) if self._radii and not e.is_Number else _ZERO

    def _walk(self, e: sp.Expr) -> Reading:
        if e.is_Add:
            middles, radii = zip(*map(self.read, e.args))
            return Poly.sum(middles), Poly.sum(radii) if self._radii else _ZERO
        if e.is_Mul:
            return reduce(product, map(self.read, e.args))
        if isinstance(e, sp.UnevaluatedExpr):
            return self.read(e.args[0])
        if isinstance(e, sp.re | sp.im | sp.conjugate) and _is_real(e.args[0]):
            return (_ZERO, _ZERO) if isinstance(e, sp.im) else self.read(e.args[0])
        k = whole(e.exp) if e.is_Pow else None
        if e.is_number:
            if k is not None and e.base.is_Number and (k >= 0 or e.base):
                return Poly.constant(number(e.base) ** k), _ZERO
            found = enclosed(rationalized(e))
            self.is_enclosed &= found is not None
            middle, error = found or _evaluated(e)
            return Poly.constant(middle), Poly.constant(error)
        if k is not None and k != -1:
            base, radius = self.read(e.base if k >= 0 else sp.Pow(e.base, -1, evaluate=False))
            if radius and k:  # the mean value theorem
                radius = radius * (base.majorant() + radius) ** (abs(k) - 1) * abs(k)
            return base ** abs(k), radius
        self.generators.append(e)
        return Poly.variable(len(self.generators) - 1), _ZERO


def product(left: Reading, right: Reading) -> Reading:
    (a, r), (b, s) = left, right
    return a * b, r * (b.majorant() + s) + a.majorant() * s if r or s else _ZERO


def polynomial(e: sp.Expr, symbols: Sequence[sp.Symbol]) -> Poly | None:
    """The polynomial in these symbols; None if it is not one."""
    parser = Parser(symbols)
    result = parser(e)
    return result if max(result.variables, default=-1) < len(symbols) else None


def to_sympy(value: Rational) -> sp.Rational:
    return sp.Rational(int(value.p), int(value.q))


def expression(poly: Poly, generators: Sequence[sp.Expr]) -> sp.Expr:
    """The way back to SymPy."""
    return sp.Add(
        *(
            sp.Mul(to_sympy(c), *(generators[v] ** k for v, k in powers(m)))
            for m, c in poly.terms.items()
        )
    )
