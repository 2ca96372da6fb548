"""Complex expressions of real unknowns, written out in their real and imaginary parts.

SymPy's own `as_real_imag` takes a symbol for complex unless it is declared real.
"""

from __future__ import annotations

from functools import reduce

import sympy as sp

from momentsip.algebra.parse import Parser, rationalized, whole

Parts = tuple[sp.Expr, sp.Expr]


class NotReal(Exception):
    """Its argument is a term whose imaginary part does not vanish, or has no rule here."""


def _times(a: Parts, b: Parts) -> Parts:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _power(base: Parts, k: int) -> Parts:
    if k < 0:
        square = base[0] ** 2 + base[1] ** 2
        base = base[0] / square, -base[1] / square
    return reduce(_times, [base] * abs(k))


def _parts(e: sp.Expr) -> Parts:
    if not e.has(sp.I):
        return e, sp.S.Zero
    if e is sp.I:
        return sp.S.Zero, sp.S.One
    if e.is_Add:
        real, imaginary = zip(*map(_parts, e.args))
        return sp.Add(*real), sp.Add(*imaginary)
    if e.is_Mul:
        return reduce(_times, map(_parts, e.args))
    if e.is_Pow and (k := whole(e.exp)) is not None:
        return _power(_parts(e.base), k)
    if isinstance(e, sp.Abs | sp.re | sp.im | sp.conjugate | sp.exp | sp.cos | sp.sin):
        a, b = _parts(e.args[0])
        rules = {
            sp.Abs: lambda: (sp.sqrt(a**2 + b**2) if b != 0 else sp.Abs(a), sp.S.Zero),
            sp.re: lambda: (a, sp.S.Zero),
            sp.im: lambda: (b, sp.S.Zero),
            sp.conjugate: lambda: (a, -b),
            sp.exp: lambda: (sp.exp(a) * sp.cos(b), sp.exp(a) * sp.sin(b)),
            sp.cos: lambda: (sp.cos(a) * sp.cosh(b), -sp.sin(a) * sp.sinh(b)),
            sp.sin: lambda: (sp.sin(a) * sp.cosh(b), sp.cos(a) * sp.sinh(b)),
        }
        return rules[e.func]()
    if not all(isinstance(a, sp.Expr) for a in e.args):
        raise NotReal(e)
    return e.func(*map(_real, e.args)), sp.S.Zero


def _real(e: sp.Expr) -> sp.Expr:
    real, imaginary = _parts(e)
    if Parser()(imaginary):
        raise NotReal(e)
    return real


def real_form(e: sp.Expr) -> sp.Expr:
    """The same function without the imaginary unit. Raises `NotReal`."""
    return _real(rationalized(e))
