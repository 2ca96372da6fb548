"""A function of one argument on an interval: its range, its preimages, and lines below it.

Values come from ball arithmetic. Balls are poor on wide intervals, so the common functions also
have a known shape on each side of zero. Intervals here are pairs of doubles.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb

from momentsip.algebra.balls import TINY, Ball, precision
from momentsip.algebra.dense import EPS
from momentsip.algebra.functions import compiled
from momentsip.algebra.parse import whole
from momentsip.model.relations import brief
from momentsip.verify.spatial.intervals import LARGEST
from momentsip.verify.taylor import NoEnclosure, Undefined, Walk, series

T = sp.Dummy("t", real=True)
ENTROPY = T * sp.log(T)
PIECES = 8  # of an interval on which the curvature changes sign
OFF_SINGULARITY = 1e-4  # of the width: how near a tangent comes to a vertical slope
MOST_EXPONENT = 1e6
REMEMBERED = 4096

Pair = tuple[float, float]
UNKNOWN: Pair = (-math.inf, math.inf)


class Shape(NamedTuple):
    """The signs of f' and f'' on one side of zero."""

    slope: int
    bend: int


class Line(NamedTuple):
    """offset + slope * t, for some numbers within the errors."""

    slope: float = math.nan
    offset: float = 0.0
    slope_error: float = 0.0
    offset_error: float = 0.0


_S_SHAPED = {-1: Shape(1, 1), 1: Shape(1, -1)}
_SHAPES = {
    sp.exp: {-1: Shape(1, 1), 1: Shape(1, 1)},
    sp.log: {1: Shape(1, -1)},
    sp.sinh: {-1: Shape(1, -1), 1: Shape(1, 1)},
    **dict.fromkeys((sp.Abs, sp.cosh), {-1: Shape(-1, 1), 1: Shape(1, 1)}),
    **dict.fromkeys((sp.tanh, sp.atan, sp.erf, sp.asinh), _S_SHAPED),
}
_INVERSES = {
    **{sp.exp: np.log, sp.log: np.exp, sp.sinh: np.arcsinh, sp.cosh: np.arccosh},
    **{sp.tanh: np.arctanh, sp.atan: np.tan, sp.asinh: np.sinh, sp.Abs: np.abs},
}
_SMOOTH = (sp.sin, sp.cos, sp.erfc, sp.erfi, sp.sech)  # on the whole line, with no simple shape


def is_entire(e: sp.Expr) -> bool:
    """Whether an expression is smooth and real on the whole line, by its form."""
    if e.is_Pow:
        return (whole(e.exp) or 0) > 0 and is_entire(e.base)
    known = (
        e.is_Add or e.is_Mul or (e.func in (*_SMOOTH, *_SHAPES) and e.func not in (sp.log, sp.Abs))
    )
    return bool(e.is_Symbol or e.is_Number or e is sp.pi or (known and all(map(is_entire, e.args))))


def _power_shapes(exponent: sp.Expr) -> dict[int, Shape]:
    """A constant that may be whole without showing it would lose its negative arguments."""
    with precision():
        size = Walk()(exponent)[0]
        is_plain = exponent.is_Rational or not size.contains_integer()
        if not (is_plain and 1 / MOST_EXPONENT < abs(size) < MOST_EXPONENT):
            raise NoEnclosure(f"There are no envelopes for the exponent {brief(exponent)}.")
    slope = 1 if exponent > 0 else -1
    bend = -1 if 0 < exponent < 1 else 1
    if (k := whole(exponent)) is None:
        return {1: Shape(slope, bend)}
    parity = -1 if k % 2 else 1
    return {-1: Shape(-parity * slope, parity * bend), 1: Shape(slope, bend)}


def _ends(value: Ball) -> Pair:
    if value.is_zero():
        return 0.0, 0.0
    if not value.is_finite():
        return UNKNOWN
    if not abs(value) < LARGEST:
        return (
            (LARGEST / 2, math.inf)
            if value > LARGEST / 2
            else ((-math.inf, -LARGEST / 2) if value < -LARGEST / 2 else UNKNOWN)
        )
    middle = float(value.mid())
    radius = 1.001 * float(value.rad()) + 2 * EPS * abs(middle) + TINY
    return middle - radius, middle + radius


def _signed(pair: Pair, sign: int) -> Pair:
    return pair if sign > 0 else (-pair[1], -pair[0])


def _hull(pairs: Sequence[Pair]) -> Pair:
    """Empty, as (inf, -inf), if there are none."""
    return min((a for a, _ in pairs), default=math.inf), max(
        (b for _, b in pairs), default=-math.inf
    )


@lru_cache(maxsize=REMEMBERED)
def _jet(e: sp.Expr, low: float, high: float) -> tuple[Pair, Pair, Pair]:
    """f, f' and f'' on a finite interval."""
    try:
        with precision(64, 3):
            found = Walk({T: series(arb(low).union(arb(high)) if low < high else low, 1)}).apply(e)
            return _ends(found[0]), _ends(found[1]), _ends(2 * found[2])
    except Undefined:
        return UNKNOWN, UNKNOWN, UNKNOWN


class Function:
    """f(T): a power, a function with a known shape, or an entire one. Raises `NoEnclosure`.

    `numeric` holds f, f' and f'' in floating point, for the search.
    """

    def __init__(self, e: sp.Expr) -> None:
        is_power = e.is_Pow and e.base == T
        is_simple = e.args == (T,) and e.func in _SHAPES
        if not (is_power or is_simple or is_entire(e) or e == ENTROPY):
            raise NoEnclosure(f"There are no envelopes for {brief(e.func)}.")
        self.e, self.shapes = (
            e,
            _power_shapes(e.exp) if is_power else _SHAPES[e.func] if is_simple else {},
        )
        self.has_pole = e.func is sp.log or bool(is_power and e.exp < 0)
        slope = e.diff(T)
        bend = sp.S.Zero if e.func is sp.Abs else slope.diff(T)
        self.numeric = [compiled(f, T) for f in (e, slope, bend)]
        self.least_argument = 0.0 if len(self.shapes) == 1 else -math.inf

    def is_defined(self, low: float, high: float) -> bool:
        return low >= self.least_argument and not (self.has_pole and low <= 0 <= high)

    def _sides(self, low: float, high: float) -> Iterator[tuple[int, float, float]]:
        """The parts of an interval on each side of zero, within the domain."""
        if -1 in self.shapes and low < 0:
            yield -1, low, min(high, 0.0)
        if high > 0 or (low <= high == 0 and not self.has_pole):
            yield 1, max(low, 0.0), high

    def _value(self, t: float, side: int) -> Pair:
        """At zero and at infinity it is the limit, which IEEE arithmetic has to the last place."""
        if t and math.isfinite(t):
            return _jet(self.e, t, t)[0]
        limit = float(self.numeric[0](np.copysign(t, side)))
        return min(pair := (limit * (1 - 4 * EPS), limit * (1 + 4 * EPS))), max(pair)

    def _pieces(self, low: float, high: float) -> Iterator[tuple[float, float, Pair, Pair, Pair]]:
        knots = {*np.linspace(low, high, PIECES + 1).clip(low, high).tolist(), low, high}
        knots |= {0.0} if low < 0 < high else set()
        for a, b in pairwise(sorted(knots)) if low < high else [(low, high)]:
            yield a, b, *_jet(self.e, a, b)

    def image(self, low: float, high: float) -> Pair:
        parts = []
        for side, a, b in self._sides(low, high) if self.shapes else ():
            own = _hull([self._value(a, side), self._value(b, side)])
            whole_side = _hull([self._value(0.0, side), self._value(side * math.inf, side)])
            parts.append((max(own[0], whole_side[0]), min(own[1], whole_side[1])))
        if self.shapes:
            return _hull(parts)
        limit = 1.0 if self.e.func in (sp.sin, sp.cos) else math.inf
        if not math.isfinite(high - low):
            return -limit, limit
        for a, b, value, slope, bend in self._pieces(low, high):
            least, most = _hull([_jet(self.e, a, a)[0], _jet(self.e, b, b)[0]])
            if slope[0] <= 0 <= slope[1]:
                least, most = least - _sag(bend[1], a, b), most + _sag(-bend[0], a, b)
            least, most = math.nextafter(least, -math.inf), math.nextafter(most, math.inf)
            parts.append((max(least, value[0], -limit), min(most, value[1], limit)))
        return _hull(parts)

    def _crossing(self, side: int, level: float, direction: int) -> float:
        """A guess at an argument a little beyond that of a value, in the given direction."""
        if self.e.is_Pow:
            t = side * np.abs(level) ** (1 / float(self.e.exp))
        else:
            t = _INVERSES.get(self.e.func, np.sign)(level)
            t = side * abs(t) if self.e.func in (sp.Abs, sp.cosh) else t
        return float(t + direction * 1e-14 * (abs(t) + (not self.e.is_Pow)))

    def preimage(self, low: float, high: float, values: Pair) -> Pair:
        """An interval that holds the arguments with such values."""
        if not self.shapes:
            pieces = (
                self._pieces(low, high) if math.isfinite(high - low) else [(low, high, UNKNOWN)]
            )
            return _hull(
                [(a, b) for a, b, f, *_ in pieces if f[0] <= values[1] and values[0] <= f[1]]
            )
        parts = []
        for side, a, b in self._sides(low, high):
            slope = self.shapes[side].slope  # slope * f rises
            least, most = _signed(values, slope)

            def at(t: float, side: int = side, slope: int = slope) -> Pair:
                return _signed(self._value(t, side), slope)

            if at(b)[1] < least or at(a)[0] > most:
                continue
            if a < (t := self._crossing(side, slope * least, -1)) < b and at(t)[1] <= least:
                a = t
            if a < (t := self._crossing(side, slope * most, 1)) < b and at(t)[0] >= most:
                b = t
            parts.append((a, b))
        return _hull(parts)

    def _bends(self, low: float, high: float, sign: int) -> bool:
        """Whether sign * f is convex on the interval."""
        if not self.shapes:
            return math.isfinite(high - low) and _signed(_jet(self.e, low, high)[2], sign)[0] >= 0
        sides = [side for side, a, b in self._sides(low, high) if a < b]
        is_whole = len(sides) < 2 or not self.has_pole
        return is_whole and all(sign * self.shapes[side].bend > 0 for side in sides)

    def _tangent(self, t: float, sign: int) -> Line:
        value, slope, _ = (_signed(pair, sign) for pair in _jet(self.e, t, t))
        middle, error = (slope[0] + slope[1]) / 2, slope[1] - slope[0]
        slip = error * abs(t) + 2 * EPS * (abs(value[0]) + abs(middle * t))
        return Line(middle, value[0] - middle * t, error, slip)

    def _corners(self, low: float, high: float, sign: int) -> list[Pair]:
        """Points (t, v) whose convex hull lies below sign * f."""

        def at(t: float) -> float:
            return _signed(self._value(t, -1 if high <= 0 else 1), sign)[0]

        if self._bends(low, high, -sign):
            return [(low, at(low)), (high, at(high))]
        out: list[Pair] = []
        for a, b, value, _, bend in self._pieces(low, high):
            sag, least = _sag(_signed(bend, sign)[1], a, b), _signed(value, sign)[0]
            ends = [math.nextafter(at(t) - sag, -math.inf) for t in (a, b)]
            out += zip((a, b), ends if sum(ends) > 2 * least else (least, least))
        return out

    def lines(self, low: float, high: float, sign: int, near: Sequence[float]) -> list[Line]:
        """Below sign * f on the interval, and as high as can be found at each of the points."""
        if not self.least_argument <= low < high or (self.has_pole and low < 0 < high):
            return [Line()] * len(near)
        if self._bends(low, high, sign):
            step = OFF_SINGULARITY * min(high - low, 1.0)
            inside = (min(max(t, low), high) for t in near)
            return [self._tangent(t or (step if high > 0 else -step), sign) for t in inside]
        t, v = np.array(self._corners(low, high, sign) if high - low < math.inf else [UNKNOWN]).T
        if not np.isfinite(v).all():
            return [Line()] * len(near)
        out = []
        for p in near:  # of the chords across p, the lowest is an edge of the hull
            left = t <= min(max(p, low), math.nextafter(high, low))
            slopes = (v[~left] - v[left, None]) / (t[~left] - t[left, None])
            slope = slopes.flat[(v[left, None] + slopes * (p - t[left, None])).argmin()]
            offsets = v - slope * t - 2 * EPS * (np.abs(v) + np.abs(slope * t)) - TINY
            out.append(Line(slope, offsets.min()))
        return out


class Entropy(Function):
    """t log t is convex, which a product of its two factors would hide. Its least value is -1/e.

    Its limit at zero counts as a value, which can only weaken a bound.
    """

    def __init__(self) -> None:
        super().__init__(ENTROPY)
        self.has_pole, self.least_argument = True, 0.0

    def _value(self, t: float, side: int) -> Pair:
        return _jet(self.e, t, t)[0] if 0 < t < math.inf else (t, t)

    def _bends(self, low: float, high: float, sign: int) -> bool:
        return sign > 0

    def image(self, low: float, high: float) -> Pair:
        if high < 0:
            return _hull([])
        least, most = _hull([self._value(max(low, 0.0), 1), self._value(high, 1)])
        return -(1 + 4 * EPS) / math.e if low < 0.3679 and high > 0.3678 else least, most

    def preimage(self, low: float, high: float, values: Pair) -> Pair:
        return max(low, 0.0), min(high, max(values[1], 3.0))  # from e on, t log t >= t


def _sag(bend: float, a: float, b: float) -> float:
    """With f'' <= bend, f is at most so far below its chord."""
    return 0.1251 * max(bend, 0.0) * (b - a) ** 2 + TINY if a < b else 0.0


@lru_cache(maxsize=256)
def function(e: sp.Expr) -> Function:
    return Entropy() if e == ENTROPY else Function(e)
