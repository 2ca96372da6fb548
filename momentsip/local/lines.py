"""Exact minimization in one variable, and along curves that a far minimizer could hide on.

Far out, a polynomial is small only where its leading terms cancel: on the floors of its valleys,
and along the zeros of its leading forms under some weighting of the variables.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from typing import NamedTuple

from flint import fmpq_poly

from momentsip.algebra.exact import Poly, Rational, rational, to_float
from momentsip.algebra.region import Region
from momentsip.algebra.roots import real_roots, solution_set, univariate
from momentsip.local.curves import solved_variables, valley_floors

MAX_DEGREE = 60  # exact roots take milliseconds up to here
TERMS_TRIED = 20_000  # curves are tried until so many terms have been evaluated
MAX_CURVES = 150
WEIGHTS = ((1, 1), (1, 2), (2, 1), (1, 3), (3, 1), (2, 3), (3, 2), (1, 4), (4, 1))


class LineMinimum(NamedTuple):
    """The infimum, and the critical points and ends, lowest first."""

    infimum: float
    points: list[Rational]


def _limit(numerator: fmpq_poly, denominator: fmpq_poly, sign: int) -> float:
    excess = numerator.degree() - denominator.degree()
    if excess < 0:
        return 0.0
    ratio = numerator[numerator.degree()] / denominator[denominator.degree()]
    if excess == 0:
        return to_float(ratio)
    return math.inf if ratio * sign**excess > 0 else -math.inf


def _minimum(
    numerator: fmpq_poly,
    denominator: fmpq_poly,
    nonnegative: list[fmpq_poly],
    zero: list[fmpq_poly],
) -> LineMinimum | None:
    if (
        not denominator
        or max(p.degree() for p in (numerator, denominator, *nonnegative, *zero)) > MAX_DEGREE
    ):
        return None
    critical = real_roots(
        numerator.derivative() * denominator - numerator * denominator.derivative()
    ) or (rational(0),)
    points, limits = set(), []
    for low, high in solution_set(nonnegative, zero):
        if solution_set(_ends(low, high), [denominator]):
            return None
        points |= {t for t in critical if all(g(t) >= 0 for g in _ends(low, high))}
        points |= {low, high} - {None}
        limits += [
            _limit(numerator, denominator, s) for s, end in ((-1, low), (1, high)) if end is None
        ]
    values = {t: numerator(t) / denominator(t) for t in points}
    infimum = min([*map(to_float, values.values()), *limits], default=math.inf)
    return LineMinimum(infimum, sorted(points, key=values.__getitem__))


def _ends(low: Rational | None, high: Rational | None) -> list[fmpq_poly]:
    return [fmpq_poly([-s * end, s]) for s, end in ((1, low), (-1, high)) if end is not None]


def minimum_on_line(region: Region, numerator: Poly, denominator: Poly) -> LineMinimum | None:
    """Of a quotient in one variable. None if the degree is too high, or there is a pole."""
    nonnegative, zero = ([*map(univariate, k)] for k in (region.inequalities, region.equalities))
    return _minimum(univariate(numerator), univariate(denominator), nonnegative, zero)


def _cancelling(numerator: Poly, i: int, j: int, a: int, b: int, sign: int) -> Sequence[Rational]:
    """The c for which the leading terms in y_i and y_j cancel at (sign t**a, c t**b)."""
    weight = {m: a * m.count(i) + b * m.count(j) for m in numerator.terms}
    most, form = max(weight.values(), default=0), fmpq_poly()
    for m, c in numerator.terms.items():
        if weight[m] == most:
            form += fmpq_poly([c * sign ** m.count(i)]).left_shift(m.count(j))
    return [c for c in real_roots(form) if c]


def _moves(numerator: Poly, free: list[int]) -> Iterator[dict[int, fmpq_poly]]:
    """Displacements as polynomials in t: axes, diagonals and the zeros of leading forms."""
    t = fmpq_poly([0, 1])
    yield from ({j: t} for j in free)
    yield dict.fromkeys(free, t)
    for a, b in WEIGHTS:
        for i, j in combinations(free, 2):
            if a == b:
                slopes = {1, -1, *_cancelling(numerator, i, j, 1, 1, 1)}
                yield from ({i: t, j: c * t} for c in sorted(slopes))
                continue
            for sign in (1, -1) if a % 2 == 0 else (1,):
                for c in _cancelling(numerator, i, j, a, b, sign):
                    yield {i: sign * t**a, j: c * t**b}


def _along(p: Poly, curve: list[fmpq_poly]) -> fmpq_poly:
    terms = (math.prod((curve[v] for v in m), start=fmpq_poly([c])) for m, c in p.terms.items())
    return sum(terms, fmpq_poly())


def _curves(
    region: Region, numerator: Poly, bases: list[list[Rational]]
) -> Iterator[list[fmpq_poly]]:
    """Curves through the bases, bent to keep the equalities that can be solved."""
    images = solved_variables(region.equalities)
    for image in images:
        numerator = numerator.substitute(image)
    free = [j for j in range(region.n) if not any(j in image for image in images)]
    for move in _moves(numerator, free):
        for base in bases:
            curve = [fmpq_poly([at]) + move.get(j, 0) for j, at in enumerate(base)]
            for image in reversed(images):
                for v, value in image.items():
                    curve[v] = _along(value, curve)
            yield curve


def low_points(
    region: Region, numerator: Poly, denominator: Poly, bases: list[list[Rational]]
) -> Iterator[list[Rational]]:
    """The lowest points of a quotient in the region, on curves through each of the bases."""
    parts = valley_floors(region, numerator)
    terms = sum(len(p.terms) for p in (numerator, *region.inequalities, *region.equalities))
    count = max(1, min(MAX_CURVES, TERMS_TRIED // max(1, terms)) // len(parts))
    for part in parts:
        for curve in islice(_curves(part, numerator, bases), count):
            nonnegative = [_along(g, curve) for g in region.inequalities]
            zero = [_along(h, curve) for h in region.equalities]
            found = _minimum(
                _along(numerator, curve), _along(denominator, curve), nonnegative, zero
            )
            for t in found.points[:4] if found else ():
                yield [y(t) for y in curve]
