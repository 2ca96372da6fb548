"""Telling rounded rationals from stated ones.

Exact arithmetic on rounded data finds differences that nobody meant: 0.1 + 0.2 exceeds 0.3, and a
rounded sqrt(2) squares to less or more than 2. Verdicts such as "empty" must not rest on them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction

from flint import fmpq

from momentsip.algebra.exact import Rational, rational

SHORT_BITS = 40  # a float with a shorter mantissa is meant as it is
LONG_BITS = 42  # a longer numerator or denominator is the trace of a rounding
DECIMAL_DIGITS = 12
COMMON_DENOMINATOR = 720720  # a multiple of every number up to 16
FLOAT_NOISE = rational(1e-14)  # relative, after a few operations on doubles
CONSTANT_NOISE = rational(1e-45)  # the same for irrational constants, which keep 60 digits


def short_fraction(value: float | Rational, denominator: int) -> Rational:
    """The nearest fraction whose denominator is at most this."""
    exact = rational(value)
    return rational(Fraction(int(exact.p), int(exact.q)).limit_denominator(denominator))


def snapped(
    value: float | Rational, tolerance: float | Rational, denominator: int = 1000
) -> Rational:
    """A short fraction within the tolerance, or else the value: a solver's 0.9999999999 is 1."""
    exact, short = rational(value), short_fraction(value, denominator)
    return short if abs(short - exact) <= rational(tolerance) else exact


def simplest(value: float) -> Rational | None:
    """The short decimal or simple fraction within two units of the last place, if there is one."""
    slack = 2 * math.ulp(value)
    text = f"{value:.{DECIMAL_DIGITS - 1}e}"
    if abs(float(text) - value) <= slack:
        digits, exponent = text.replace(".", "").split("e")
        return fmpq(int(digits)) * fmpq(10) ** (int(exponent) - DECIMAL_DIGITS + 1)
    if abs(value) < 1e5:
        multiple = round(value * COMMON_DENOMINATOR)
        if abs(multiple / COMMON_DENOMINATOR - value) <= slack:
            return fmpq(multiple, COMMON_DENOMINATOR)
    return None


def is_rounded(value: Rational) -> bool:
    """Whether a number is long, and not just a decimal with many places."""
    return bool(value.height_bits() > LONG_BITS and value.p % 5**8 and value.q % 5**8)


def any_rounded(values: Iterable[Rational]) -> bool:
    return any(map(is_rounded, values))


def coincide(a: Rational, b: Rational) -> bool:
    """Whether two numbers are equal, or differ only by a rounding."""
    return bool(a == b or (abs(a - b) <= FLOAT_NOISE * abs(a) and any_rounded((a, b))))
