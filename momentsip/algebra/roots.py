"""Real roots and minima in one variable: exact for rational data, floating for Chebyshev series."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.fft
from flint import fmpq, fmpq_poly
from numpy.polynomial import chebyshev as cheb

from momentsip.algebra.balls import middle_and_radius, precision
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Rational
from momentsip.algebra.exact import from_univariate as from_univariate
from momentsip.algebra.exact import univariate as univariate
from momentsip.algebra.rounded import CONSTANT_NOISE, any_rounded, coincide

ROOT_BITS = 110  # irrational roots are rounded to twice the precision of a double
IRRATIONAL_BITS = 150  # only a coefficient this long can be a rounded irrational
NEAR_ROOT_DEGREE = 30
EIGENVALUE_DEGREE = 64  # above this, a grid finds the minima faster than the colleague matrix
GRID_FACTOR = 16  # grid points per degree

Interval = tuple[Rational, Rational]  # a closed interval; None is an infinite end
WHOLE: Interval = (None, None)


def is_finite(span: Interval) -> bool:
    return span[0] is not None and span[1] is not None


def meet(a: Interval, b: Interval) -> Interval:
    lows, highs = ([end for end in ends if end is not None] for ends in zip(a, b))
    return max(lows, default=None), min(highs, default=None)


def contains(outer: Interval, inner: Interval) -> bool:
    return meet(outer, inner) == inner


def inner_point(span: Interval) -> Rational:
    low, high = span
    if low is None or high is None:
        return fmpq(0) if span == WHOLE else high - 1 if low is None else low + 1
    return (low + high) / 2


def clipped(value: Rational, span: Interval) -> Rational:
    low, high = span
    value = value if low is None else max(value, low)
    return value if high is None else min(value, high)


@lru_cache(maxsize=4096)
def _roots(coefficients: tuple[Rational, ...]) -> dict[Rational, Rational]:
    """Each real root, rounded if it is irrational, with a bound on that rounding."""
    found = {}
    for factor, _ in fmpq_poly(list(coefficients)).factor()[1]:
        if factor.degree() == 1:
            found[-factor[0] / factor[1]] = fmpq(0)
            continue
        with precision(ROOT_BITS + 20):
            balls = [z.real for z, _ in factor.numer().complex_roots() if z.imag.is_zero()]
        for root, radius in map(middle_and_radius, balls):
            unit = fmpq(2) ** (root.p.bit_length() - root.q.bit_length() - ROOT_BITS)
            found[(root / unit).round() * unit] = ((radius / unit).ceil() + 1) * unit
    return dict(sorted(found.items()))


def _enclosed_roots(p: fmpq_poly) -> dict[Rational, Rational]:
    if p.degree() < 2:
        return {-p[0] / p[1]: fmpq(0)} if p.degree() == 1 else {}
    return _roots(tuple(p.coeffs()))


def real_roots(p: fmpq_poly) -> tuple[Rational, ...]:
    """The distinct real roots in order; rational ones are exact."""
    return tuple(_enclosed_roots(p))


def _near_roots(p: fmpq_poly) -> list[Rational]:
    """Double roots that the rounding of irrational coefficients has lifted off the axis."""
    if p.degree() < 2 or max(c.height_bits() for c in p.coeffs()) < IRRATIONAL_BITS:
        return []
    if p.degree() > NEAR_ROOT_DEGREE or not any_rounded(p.coeffs()):
        return []
    size = fmpq_poly([abs(c) for c in p.coeffs()])
    return [t for t in real_roots(p.derivative()) if abs(p(t)) <= CONSTANT_NOISE * size(abs(t))]


def solution_set(
    nonnegative: Sequence[fmpq_poly], zero: Sequence[fmpq_poly] = ()
) -> list[Interval]:
    """Disjoint intervals, single points included, that cover where the conditions hold.

    An irrational end is moved outward, by about 2**-ROOT_BITS of itself. A point that only a
    rounding of the data excludes is kept.
    """
    if not zero and all(p.degree() == 1 for p in nonnegative):  # a range that was stated as such
        low = max((-p[0] / p[1] for p in nonnegative if p[1] > 0), default=None)
        high = min((-p[0] / p[1] for p in nonnegative if p[1] < 0), default=None)
        if low is None or high is None or low < high:
            return [(low, high)]
    conditions = [*nonnegative, *zero, *(-p for p in zero)]
    roots = [dict.fromkeys(_near_roots(p), fmpq(0)) | _enclosed_roots(p) for p in conditions]
    # Between clusters of overlapping enclosures, no condition changes its sign.
    clusters = _merged(sorted((t - r, t + r) for own in roots for t, r in own.items()))
    if not clusters:
        return [WHOLE] if all(p(0) >= 0 for p in conditions) else []
    ends = [None, *(end for cluster in clusters for end in cluster), None]
    spans: list[Interval] = []
    for k, (low, high) in enumerate(zip(ends, ends[1:])):
        probe = inner_point((low, high))
        if all(
            p(probe) >= 0 or (k % 2 and any(low <= t <= high or coincide(t, probe) for t in own))
            for p, own in zip(conditions, roots)
        ):
            spans.append((low, high))
    return _merged(spans)


def _merged(spans: list[Interval]) -> list[Interval]:
    """Sorted intervals, with those that meet joined."""
    out = spans[:1]
    for low, high in spans[1:]:
        if low <= out[-1][1]:
            out[-1] = out[-1][0], None if high is None else max(high, out[-1][1])
        else:
            out.append((low, high))
    return out


def maximum(p: fmpq_poly, span: Interval) -> Rational | None:
    """A bound on an interval, exact if the critical points are rational; None if unbounded."""
    low, high = span
    if p.degree() > 0:
        lead = p[p.degree()]
        if (high is None and lead > 0) or (low is None and lead * (-1) ** p.degree() > 0):
            return None
    values, slope = [p(t) for t in span if t is not None], p.derivative()
    for t, r in _enclosed_roots(slope).items():
        if (low is None or t + r > low) and (high is None or t - r < high):
            values.append(p(t) + r * fmpq_poly([*map(abs, slope.coeffs())])(abs(t) + r))
    return max(values, default=p(0))


def _cosine_sums(c: Array, angles: Array) -> tuple[Array, Array]:
    """The first two derivatives of the sum of c_k cos(k angle)."""
    k = np.arange(len(c))
    phase = np.outer(angles, k)
    return -np.einsum("ik,k->i", np.sin(phase), k * c), -np.einsum(
        "ik,k->i", np.cos(phase), k * k * c
    )


def _grid(c: Array) -> tuple[Array, Array]:
    """Angles from 0 to pi, and the series at their cosines."""
    count = scipy.fft.next_fast_len(GRID_FACTOR * len(c) + 64)
    return np.linspace(0, math.pi, count + 1), (scipy.fft.dct(c, 1, count + 1) + c[0]) / 2


def _trimmed(c: Array) -> Array:
    large = np.flatnonzero(np.abs(c) > 1e-15 * np.abs(c).max(initial=0))
    return c[: large[-1] + 1] if len(large) else c[:1]


def local_minima(c: Array) -> Array:
    """Every local minimizer of a Chebyshev series on [-1, 1], and both ends."""
    c = _trimmed(c)
    if len(c) < 3:
        return np.array([-1.0, 1.0])
    if len(c) <= EIGENVALUE_DEGREE:
        slope = cheb.chebder(c)
        roots = cheb.chebroots(slope)
        # A multiple root splits into complex ones, so keep those near the axis too.
        angles = np.arccos(roots.real[(np.abs(roots.imag) < 0.02) & (np.abs(roots.real) < 1)])
        angles = angles[_cosine_sums(c, angles)[1] > -1e-9 * np.abs(slope).sum()]
        longest = 0.1 / len(c)
    else:
        grid, values = _grid(c)
        angles = grid[1:-1][(values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:])]
        angles, longest = np.concatenate([angles, grid[[1, -2]] * [0.5, 1]]), grid[1]
    for _ in range(12):
        first, second = _cosine_sums(c, angles)
        step = np.divide(first, second, out=np.zeros_like(first), where=second > 0)
        angles = angles - np.clip(step, -longest, longest)
        if np.abs(step).max(initial=0) < 1e-13:
            break
    return np.concatenate([[-1.0], np.unique(np.cos(angles)), [1.0]])


def series_roots(c: Array, tolerance: float = 1e-12) -> Array:
    """The roots of a Chebyshev series in [-1, 1], double ones included and listed once.

    An extremum counts as a root when it is within `tolerance` of zero, relatively.
    """
    turns = np.unique(np.concatenate([local_minima(c), local_minima(-c)]))
    values = cheb.chebval(turns, c)
    values[np.abs(values) <= tolerance * np.abs(c).sum()] = 0.0
    crossing = np.flatnonzero(values[:-1] * values[1:] < 0)
    low, high, sign = turns[crossing], turns[crossing + 1], np.sign(values[crossing])
    for _ in range(54 if len(crossing) else 0):
        middle = (low + high) / 2
        same = cheb.chebval(middle, c) * sign > 0
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    touching = (values == 0) & np.concatenate([[True], values[:-1] != 0])
    return np.sort(np.concatenate([turns[touching], (low + high) / 2]))
