"""Irrational constants in balls. SymPy's own digits can all be wrong, as for log(tanh(100))."""

from __future__ import annotations

import math

import sympy as sp
from flint import arb, fmpq

from momentsip.algebra.balls import Ball, middle_and_radius, precision
from momentsip.algebra.exact import Rational

KEPT_BITS = 200  # they survive the cancellation of a degree-100 change of basis
TRIED_BITS = (256, 1024, 8192)

NAMED = {
    sp.pi: arb.pi,
    sp.E: arb.const_e,
    sp.EulerGamma: arb.const_euler,
    sp.Catalan: arb.const_catalan,
    sp.GoldenRatio: lambda: (1 + arb(5).sqrt()) / 2,
}
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_OTHERS = (
    "exp",
    "log",
    "cot",
    "sec",
    "csc",
    "sech",
    "sinc",
    "erf",
    "erfc",
    "erfi",
    "gamma",
    "zeta",
)
_RULES = {
    **{
        getattr(sp, s): getattr(arb, s)
        for s in (*_CIRCULAR, *("a" + s for s in _CIRCULAR), *_OTHERS)
    },
    sp.Abs: abs,
    sp.Ei: arb.ei,
    sp.Si: arb.si,
    sp.loggamma: arb.lgamma,
    sp.LambertW: arb.lambertw,
    sp.airyai: arb.airy_ai,
    sp.airybi: arb.airy_bi,
}


def _ball(e: sp.Basic) -> Ball:
    """NaN if there is no rule, or the value is not shown to be real."""
    if e.is_Rational or e in NAMED:
        return arb(fmpq(e.p, e.q)) if e.is_Rational else NAMED[e]()
    if e.is_Add or e.is_Mul:
        return sum(map(_ball, e.args)) if e.is_Add else math.prod(map(_ball, e.args))
    if e.is_Pow:
        return _ball(e.base) ** _ball(e.exp)
    if isinstance(e, sp.besselj | sp.besseli):
        rule = arb.bessel_j if isinstance(e, sp.besselj) else arb.bessel_i
        return rule(_ball(e.argument), _ball(e.order))
    return _RULES[e.func](_ball(e.args[0])) if e.func in _RULES and len(e.args) == 1 else arb.nan()


def enclosed(e: sp.Expr) -> tuple[Rational, Rational] | None:
    """A rational near a constant that holds no floats, and a bound on the distance."""
    for bits in TRIED_BITS:
        with precision(bits):
            if (found := _ball(e)).rel_accuracy_bits() >= KEPT_BITS:
                break
    if not found.is_finite():
        return None
    with precision(KEPT_BITS):
        found = +found
    return middle_and_radius(found)
