"""Curves along which a polynomial problem may be unbounded.

Candidates have the form y_j(t) = base_j + c_j t**w_j. For large t, the sign of a polynomial
along one is the sign of its leading coefficient.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from flint import fmpq_poly

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, Rational, rational
from momentsip.algebra.region import Region
from momentsip.algebra.rounded import CONSTANT_NOISE, FLOAT_NOISE, any_rounded, short_fraction

RANDOM_TERMS = 30_000  # random curves are tried until so many terms have been evaluated
RANDOM_CURVES = 400
DENOMINATORS = (1, 12, 1000, 10**9)  # floating directions are snapped to each in turn
FAR = 1e3
VALLEY_VARIABLES = 8

Curve = Sequence[tuple[Rational, Rational, int]]  # (base, c, w) for each variable


class _Path:
    """A curve as polynomials over a common power of t."""

    def __init__(self, curve: Curve) -> None:
        self.pole = max(0, -min(w for _, _, w in curve))
        self.coordinates = [
            fmpq_poly([base]).left_shift(self.pole) + fmpq_poly([c]).left_shift(self.pole + w)
            for base, c, w in curve
        ]

    def _along(self, p: Poly) -> tuple[fmpq_poly, int]:
        """p along the curve, times t to the power that is returned with it."""
        total, degree = fmpq_poly(), p.degree
        for m, c in p.terms.items():
            term = math.prod((self.coordinates[v] for v in m), start=fmpq_poly([c]))
            total += term.left_shift(self.pole * (degree - len(m)))
        return total, self.pole * degree

    def leading(self, p: Poly) -> tuple[float, Rational]:
        """The degree in t and the leading coefficient; (-inf, 0) if p vanishes on the curve."""
        total, shift = self._along(p)
        return (total.degree() - shift, total[total.degree()]) if total else (-math.inf, 0)

    def coefficient(self, p: Poly, degree: float) -> Rational:
        total, shift = self._along(p)
        return total[int(degree) + shift] if degree + shift >= 0 else rational(0)


def solved_variables(equalities: Sequence[Poly]) -> list[dict[int, Poly]]:
    """Substitutions, to be made in turn, for variables that the equalities give as polynomials."""
    for h in equalities:
        for v in sorted(h.variables, reverse=True):
            slope = h.diff(v)
            if not slope.degree:
                image = {v: Poly.variable(v) - h * (1 / slope.coefficient())}
                return [image, *solved_variables([p.substitute(image) for p in equalities])]
    return []


def valley_floors(region: Region, numerator: Poly) -> list[Region]:
    """The region, and its parts on which one variable is at the denominator of a parabola."""
    slopes = (
        [numerator.diff(v) for v in sorted(numerator.variables)]
        if region.n <= VALLEY_VARIABLES
        else []
    )
    solvable = (h for h in slopes if any(not h.diff(v).degree for v in h.variables))
    return [region, *(region.given(equalities=[h]) for h in solvable)]


def _snapped(values: Array, denominator: int) -> list[Rational]:
    return [short_fraction(v, denominator) for v in values.tolist()]


def _suggested(near: Array, far: Array) -> Iterator[Curve]:
    """Curves through a far point, and rays towards it."""
    size, zero = np.abs(far).max(), [rational(0)] * len(far)
    for denominator in DENOMINATORS:
        direction = _snapped((far - near) / np.abs(far - near).max(), denominator)
        for base in (near, far):
            yield list(zip(_snapped(base, denominator), direction, [1] * len(far)))
            yield list(zip(map(rational, base.tolist()), direction, [1] * len(far)))
        for highest in (1, 2, 3, 4):
            t = size ** (1 / highest)
            w = np.round(np.log(np.maximum(np.abs(far), 1 / size**2)) / math.log(t)).astype(int)
            yield list(zip(zero, _snapped(far / t ** w.astype(float), denominator), w.tolist()))


def _random(near: Array, count: int) -> Iterator[Curve]:
    rng, n = np.random.default_rng(0), len(near)
    for k in range(count):
        c = rng.choice([-1.0, 1, -1, 1, 0, -2, 2, -0.5, 0.5][: 5 if k % 2 else 9], n)
        w = rng.choice([1, 0, 1, 0, 2, 3, -1, 4, -2][: 2 + min(k // 20, 7)], n)
        base = near * (k % 3 == 0)
        c = c * ((w != 0) | (k % 3 > 0))  # a curve from `near` leaves some variables there
        yield list(zip(map(rational, base.tolist()), map(rational, c.tolist()), w.tolist()))


class _Filter:
    """Decides whether a curve stays in `region` and takes a quotient to minus infinity.

    `near` stands for a true point of `home`, of which the region is a part.
    """

    def __init__(
        self, region: Region, numerator: Poly, denominator: Poly, near: Array, home: Region
    ) -> None:
        self.near = [*map(rational, near.tolist())]
        self.known = {*home.inequalities, *home.equalities}
        self.sizes: dict[Poly, Poly] = {}  # what each polynomial would be without cancellation
        data = (numerator, denominator, *home.inequalities, *home.equalities)
        rounded = any_rounded(c for p in data for c in p.terms.values())
        self.noise = FLOAT_NOISE if rounded else CONSTANT_NOISE
        self.images = solved_variables(region.equalities)
        self.region = region.mapped(self._reduced)
        self.numerator, self.denominator = self._reduced(numerator), self._reduced(denominator)

    def _reduced(self, p: Poly) -> Poly:
        size = p.majorant()
        for image in self.images:
            p = p.substitute(image)
            size = size.substitute({v: q.majorant() for v, q in image.items()})
        self.sizes[p] = size
        return p

    def _is_clear(self, p: Poly, curve: Curve) -> bool:
        """Whether p's growth is more than the rounding of the data, which nobody meant."""
        degree, lead = _Path(curve).leading(p)
        magnitudes = _Path([(abs(base), abs(c), w) for base, c, w in curve])
        return not lead or abs(lead) > self.noise * magnitudes.coefficient(self.sizes[p], degree)

    def accepts(self, curve: Curve) -> bool:
        path = _Path(curve)
        rise, lead = path.leading(self.numerator)
        if not (lead < 0 and rise > path.leading(self.denominator)[0] > -math.inf):
            return False
        # Constraints on variables that stay at `near` hold at the true point beside it.
        still = {j for j, (base, c, _) in enumerate(curve) if not c and base == self.near[j]}
        inequalities, equalities = (
            [p for p in kind if not (p.variables <= still and p in self.known)]
            for kind in (self.region.inequalities, self.region.equalities)
        )
        if any(path.leading(g)[1] < 0 for g in inequalities):
            return False
        if any(path.leading(h)[1] for h in equalities):
            return False
        return all(
            self._is_clear(p, curve) for p in (self.numerator, self.denominator, *inequalities)
        )

    def coordinates(self, curve: Curve) -> list[Poly]:
        """As the verifier takes them: in the base, t and 1/t."""
        n = len(curve)
        out = [
            Poly.variable(j) + Poly({(n + (w < 0),) * abs(w): c})
            for j, (_, c, w) in enumerate(curve)
        ]
        for image in reversed(self.images):
            for v, value in image.items():
                out[v] = value.substitute(dict(enumerate(out)))
        return out


def descending_curves(
    region: Region, numerator: Poly, denominator: Poly, near: Array, far: Array
) -> Iterator[tuple[list[Poly], list[Rational]]]:
    """Coordinates and bases of curves in the region that take a quotient to minus infinity.

    `near` is a point of the region, and `far` (k, n) are where local searches ended.
    """
    escaped = [p for p in far if np.abs(p - near).max() > FAR * max(1, np.abs(near).max())]
    for part in valley_floors(region, numerator):
        sieve = _Filter(part, numerator, denominator, near, region)
        count = (
            min(RANDOM_CURVES, RANDOM_TERMS // len(sieve.numerator.terms)) if sieve.numerator else 0
        )
        suggested = (curve for p in escaped[:4] for curve in _suggested(near, p))
        for curve in filter(sieve.accepts, chain(suggested, _random(near, count))):
            yield sieve.coordinates(curve), [base for base, _, _ in curve]
