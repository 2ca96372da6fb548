"""Numbers that are exact rationals, or else balls that hold them (FLINT's `fmpq` and `arb`).

A comparison of balls is true only if it holds for all their points.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from flint import arb, ctx, fmpq

from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import Rational, rational, to_float

Ball = Any  # flint.arb
Number = Any  # a Rational or a Ball

BITS = 192
TINY = 1e-300  # covers underflow in a floating-point error bound
FAINT = arb(2) ** -50_000
_CONTEXT = threading.RLock()


@contextmanager
def precision(bits: int = BITS, terms: int | None = None) -> Iterator[None]:
    """Work with so many bits and terms of a series. FLINT's context is global: it is restored."""
    with _CONTEXT:
        before = ctx.prec, ctx.cap
        ctx.prec, ctx.cap = bits, terms or ctx.cap
        try:
            yield
        finally:
            ctx.prec, ctx.cap = before


def rounding(operations: Any) -> Any:
    """Bounds the relative error of so many floating-point operations in a row, in any order.

    It is twice Higham's n u, which also covers the rounding of the error bound itself.
    """
    return (operations + 2) * EPS


def accurate_sums(groups: Array, values: Array) -> tuple[Array, Array]:
    """The sum of the values in each group, and a bound on its error, however long the group is.

    Each value is split at a power of two so large that the high parts add up exactly (Rump, Ogita
    and Oishi, *Accurate floating-point summation*).
    """
    shift = np.ldexp(4.0, np.frexp(np.bincount(groups, np.abs(values)))[1])[groups]
    high = (shift + values) - shift
    low = values - high
    sums = np.bincount(groups, high) + np.bincount(groups, low)
    slips = rounding(np.bincount(groups)) * np.bincount(groups, np.abs(low))
    return sums, EPS * np.abs(sums) + slips


def ball(middle: Rational, radius: Rational) -> Number:
    return arb(middle) + arb(0, radius) if radius else middle


def is_exact(value: Number) -> bool:
    return isinstance(value, fmpq)


def is_zero(value: Number) -> bool:
    return bool(value == 0)


def middle_and_radius(value: Number) -> tuple[Rational, Rational]:
    """What is below `FAINT` joins the radius: as a fraction, exp(-1e9) would fill the memory."""
    if is_exact(value):
        return value, fmpq(0)
    middle, radius = value.mid(), value.rad()
    spread = FAINT.fmpq() if 0 < radius < FAINT else radius.fmpq()
    if abs(middle) < FAINT and not middle.is_zero():
        return fmpq(0), spread + FAINT.fmpq()
    return middle.fmpq(), spread


def nearest(value: Number) -> float:
    return to_float(value) if is_exact(value) else float(value)


def float_below(value: Number) -> float:
    """A double that is at most the number."""
    if not is_exact(value):
        if not (value.is_finite() and abs(value) < 1e308):
            return -math.inf
        value = fmpq(0) if value.is_zero() else rational(-TINY) if abs(value) < TINY else value
        middle, radius = middle_and_radius(value)
        value = middle - radius
    near = to_float(value)
    if math.isinf(near):
        return math.nextafter(near, -math.inf)
    return near if rational(near) <= value else math.nextafter(near, -math.inf)


def float_above(value: Number) -> float:
    return -float_below(-value)


def chebyshev_table(points: Array, degree: int, derivatives: int = 0) -> Array:
    """T_0 ... T_degree, or a derivative of them, at N numbers: shape (N, degree + 1).

    Doubling formulas keep balls small, where the three-term recurrence would not.
    """
    table = np.empty((len(points), degree + 2), object)
    table[:, 0], table[:, 1] = fmpq(1), points
    for k in range(2, degree + 1):
        table[:, k] = 2 * table[:, k // 2] * table[:, k - k // 2] - table[:, k % 2]
    for _ in range(derivatives):  # T_k' / k = 2 T_(k-1) + T_(k-2)' / (k - 2)
        ratios = np.empty_like(table)
        ratios[:, 0], ratios[:, 1] = fmpq(0), table[:, 0]
        for k in range(2, degree + 1):
            ratios[:, k] = 2 * table[:, k - 1] + ratios[:, k - 2]
        table = np.empty_like(table)
        table[:, : degree + 1] = ratios[:, : degree + 1] * np.arange(degree + 1).astype(object)
    return table[:, : degree + 1]


def floats(values: Array) -> Array:
    """The nearest doubles of an array of numbers."""
    try:
        return values.astype(float)
    except OverflowError:
        return np.array([*map(nearest, values.flat)], float).reshape(values.shape)
