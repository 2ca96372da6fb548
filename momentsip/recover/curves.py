"""Curves along which a polynomial problem is unbounded, verified in exact arithmetic.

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
from momentsip.algebra.rounded import CONSTANT_NOISE, FLOAT_NOISE, any_rounded, short_fraction
from momentsip.reductions.region import Region

RANDOM_TERMS = 30_000  # random curves are tried until so many terms have been evaluated
RANDOM_CURVES = 400
DENOMINATORS = (1, 12, 1000, 10**9)  # floating directions are snapped to each in turn
FAR = 1e3
VALLEY_VARIABLES = 8
ROUNDED_POINT = rational(1e-8)  # far more than the distance from `near` to a true point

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


def valley_floors(region: Region, top: Poly) -> list[Region]:
    """The region, and its parts on which one variable is at the bottom of a parabola."""
    slopes = [top.diff(v) for v in sorted(top.variables)] if region.n <= VALLEY_VARIABLES else []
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
        for top in (1, 2, 3, 4):
            t = size ** (1 / top)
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


class _Judge:
    """Decides whether a curve stays in `region` and takes top / bottom to minus infinity.

    `near` stands for a true point of `home`, of which the region is a part.
    """

    def __init__(self, region: Region, top: Poly, bottom: Poly, near: Array, home: Region) -> None:
        self.near = [*map(rational, near.tolist())]
        self.known = {*home.inequalities, *home.equalities}
        self.sizes: dict[Poly, Poly] = {}  # what each polynomial would be without cancellation
        data = (top, bottom, *home.inequalities, *home.equalities)
        rounded = any_rounded(c for p in data for c in p.terms.values())
        self.noise = FLOAT_NOISE if rounded else CONSTANT_NOISE
        self.images = solved_variables(region.equalities)
        self.region = region.mapped(self._reduced)
        self.top, self.bottom = self._reduced(top), self._reduced(bottom)

    def _reduced(self, p: Poly) -> Poly:
        size = p.majorant()
        for image in self.images:
            p = p.substitute(image)
            size = size.substitute({v: q.majorant() for v, q in image.items()})
        self.sizes[p] = size
        return p

    def _uncertain(self, curve: Curve) -> tuple[set[int], list[Poly]]:
        """Variables that stay at the true point where `near` only rounds it, and the constraints
        on them alone, which hold there."""
        still = {j for j, (base, c, _) in enumerate(curve) if not c and base == self.near[j]}
        inequalities, equalities = (
            [p for p in kind if p.variables <= still and p in self.known]
            for kind in (self.region.inequalities, self.region.equalities)
        )
        missed = [g for g in inequalities if g(self.near) < 0]
        missed += [h for h in equalities if h(self.near)]
        variables: set[int] = set()
        while not (linked := {v for p in missed for v in p.variables}) <= variables:
            variables = linked
            missed = [p for p in (*inequalities, *equalities) if p.variables & variables]
        return variables, missed

    def _growth(self, p: Poly, curve: Curve, uncertain: set[int]) -> tuple[float, Rational] | None:
        """Degree and leading coefficient along the curve, or None if rounding could change them."""
        path = _Path(curve)
        degree, lead = path.leading(p)
        magnitudes = _Path([(abs(base), abs(c), w) for base, c, w in curve])
        noise = self.noise * magnitudes.coefficient(self.sizes[p], degree)
        for m, part in p.collect(uncertain.__contains__).items():
            if m:
                own_degree, own_lead = path.leading(part)
                if own_degree > degree:
                    return None
                if own_degree == degree:
                    size = math.prod(max(1, abs(self.near[v])) for v in m)
                    noise += ROUNDED_POINT * size * abs(own_lead)
        return (degree, lead) if not lead or abs(lead) > noise else None

    def accepts(self, curve: Curve) -> bool:
        path = _Path(curve)
        rise, lead = path.leading(self.top)
        if not (lead < 0 and rise > path.leading(self.bottom)[0] > -math.inf):
            return False
        uncertain, settled = self._uncertain(curve)
        inequalities = [g for g in self.region.inequalities if g not in settled]
        equalities = [h for h in self.region.equalities if h not in settled]
        if any(path.leading(g)[1] < 0 for g in inequalities):
            return False
        if any(path.leading(h)[1] for h in equalities):
            return False
        used = (self.top, self.bottom, *inequalities, *equalities)
        return all(self._growth(p, curve, uncertain) for p in used)


def falls_without_bound(region: Region, top: Poly, bottom: Poly, near: Array, far: Array) -> bool:
    """Whether some curve in the region takes top / bottom to minus infinity.

    `near` is a point of the region, and `far` (k, n) are where local searches ended.
    """
    escaped = [p for p in far if np.abs(p - near).max() > FAR * max(1, np.abs(near).max())]
    for part in valley_floors(region, top):
        judge = _Judge(part, top, bottom, near, region)
        count = min(RANDOM_CURVES, RANDOM_TERMS // len(judge.top.terms)) if judge.top else 0
        suggested = (curve for p in escaped[:4] for curve in _suggested(near, p))
        if any(map(judge.accepts, chain(suggested, _random(near, count)))):
            return True
    return False
