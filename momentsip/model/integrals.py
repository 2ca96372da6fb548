"""Integrals of Chebyshev basis polynomials over the sets that have them in closed form."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb, arb_poly, fmpq, fmpq_mat, fmpq_poly

from momentsip.algebra.balls import Number, ball, chebyshev_table, is_exact, is_zero
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.parse import Parser
from momentsip.errors import ModelError
from momentsip.model.relations import assumed
from momentsip.model.sets import Ball, Box, IndexSet, SemialgebraicSet, Simplex, Sphere


def _ends(box: Box) -> dict[object, tuple[float, float]]:
    return {v: (float(a), float(b)) for v, (a, b) in box.bounds.items()}


class Ellipsoid(NamedTuple):
    """(x - center)' inv(covariance) (x - center) <= 1."""

    center: list[Rational]
    covariance: fmpq_mat

    def mean(self) -> Callable[[tuple[int, ...]], Rational]:
        """Of monomials in x - center: a Gaussian's moments, by Stein's identity, over a factor."""
        n = len(self.center)

        def lowered(exponents: tuple[int, ...], j: int) -> tuple[int, ...]:
            return tuple(k - (i == j) for i, k in enumerate(exponents))

        @cache
        def mean(exponents: tuple[int, ...]) -> Rational:
            if not any(exponents):
                return fmpq(1)
            rest = lowered(exponents, i := int(np.argmax(exponents)))
            terms = (
                k * self.covariance[i, j] * mean(lowered(rest, j)) for j, k in enumerate(rest) if k
            )
            return sum(terms, fmpq(0)) / (n + sum(exponents))

        return mean


def ellipsoid_of(domain: IndexSet) -> Ellipsoid | None:
    """If the set is one strictly concave quadratic inequality with rational data."""
    if len(domain.parts) != 1 or len(stated := domain.parts[0]._conditions) != 1:
        return None
    n, (p, radius) = len(domain.variables), Parser(domain.variables).read(stated[0].slack)
    if stated[0].equality or radius or p.degree != 2 or max(p.variables) >= n:
        return None
    rows = [[-p.diff(i).coefficient(j) / 2 for j in range(n)] for i in range(n)]
    if not all(fmpq_mat([row[:k] for row in rows[:k]]).det() > 0 for k in range(1, n + 1)):
        return None
    inverse = fmpq_mat(rows).inv()
    center = (inverse * fmpq_mat([[p.coefficient(j) / 2] for j in range(n)])).entries()
    return Ellipsoid(center, inverse * p(center)) if p(center) > 0 else None


def _extent(part: SemialgebraicSet, v: sp.Symbol) -> Sequence[sp.Expr] | None:
    if isinstance(part, Ball | Sphere):
        middle = part.center[part.variables.index(v)]
        return middle - part.radius, middle + part.radius
    if isinstance(part, Simplex):
        return sp.S.Zero, sp.S.One
    return part.bounds[v] if isinstance(part, Box) else None


def _has_formula(part: SemialgebraicSet) -> bool:
    """Its extent must be fixed and finite, and no sign assumption may cut it."""
    for v in part.variables:
        if (ends := _extent(part, v)) is None or not all(e.is_number and e.is_finite for e in ends):
            return False
        if any(c.slack.subs(v, end) < 0 for c in assumed(v) for end in ends):
            return False
    return True


def _overlap(a: SemialgebraicSet, b: SemialgebraicSet) -> bool:
    if not (isinstance(a, Box) and isinstance(b, Box)):
        return True
    first, second = _ends(a), _ends(b)
    return all(max(first[v][0], second[v][0]) < min(first[v][1], second[v][1]) for v in first)


def check_integrable(domain: IndexSet) -> None:
    parts = domain.parts
    known = all(map(_has_formula, parts)) or ellipsoid_of(domain)
    if not known or any(_overlap(*pair) for pair in combinations(parts, 2)):
        raise ModelError(
            f"integral() is known over a bounded Interval or Box, disjoint unions of these, and a "
            f"Ball, Sphere, Simplex or ellipsoid, not over {domain!r} or a set that a sign "
            "assumption cuts. Sum p.at(...) with quadrature weights."
        )


def _on_interval(low: Number, high: Number, degree: int) -> Array:
    """Integrals of T_0 ... T_degree between two points."""
    table = chebyshev_table(np.array([low, high], object), degree + 1)
    scaled = [(b - a) / (2 * max(k, 1)) for k, (a, b) in enumerate(table.T)]
    out = np.array(scaled[1:], object) - np.array([0, 0, *scaled[1:]][: degree + 1], object)
    out[0] *= 2
    return out


def _round_mean(n: int, solid: bool) -> Callable[[tuple[int, ...]], Rational]:
    def mean(exponents: tuple[int, ...]) -> Rational:
        if any(k % 2 for k in exponents):
            return fmpq(0)
        numerator = math.prod(j for k in exponents for j in range(1, k, 2))
        return fmpq(numerator, math.prod(range(n + 2 * solid, n + 2 * solid + sum(exponents), 2)))

    return mean


def _simplex_mean(n: int) -> Callable[[tuple[int, ...]], Rational]:
    return lambda e: fmpq(math.prod(map(math.factorial, e)), math.perm(n + sum(e), sum(e)))


def basis_integrals(domain: IndexSet, frame: Frame, rows: Array) -> Array:
    """The integral over the domain of each Chebyshev product `rows` (T, n) on the frame's box.

    The entries are rationals, or balls where the set's data or its measure is irrational.
    """
    n, part = len(domain.variables), domain.parts[0]
    if isinstance(part, Box):
        total = np.zeros(len(rows), object)
        for box in domain.parts:
            own = np.ones(len(rows), object)
            for v, c, r, k in zip(domain.variables, frame.center, frame.radius, rows.T):
                low, high = ((_constant(end) - c) / r for end in box.bounds[v])  # type: ignore
                own = own * _on_interval(low, high, int(rows.max()))[k] * r
            total = total + own
        return total
    center, radius, measure = [fmpq(0)] * n, fmpq(1), fmpq(1, math.factorial(n))
    mean: Callable[[tuple[int, ...]], Rational] = cache(_simplex_mean(n))
    if isinstance(part, Ball | Sphere):
        solid, radius = isinstance(part, Ball), _constant(part.radius)
        center = [_constant(part.center[part.variables.index(v)]) for v in domain.variables]
        area = 2 * arb.pi() ** fmpq(n, 2) / arb(fmpq(n, 2)).gamma() * radius ** (n - 1)
        measure, mean = area * radius / n if solid else area, cache(_round_mean(n, solid))
    elif (ellipsoid := ellipsoid_of(domain)) is not None:
        center, mean = ellipsoid.center, ellipsoid.mean()
        measure = arb.pi() ** fmpq(n, 2) / arb(fmpq(n + 2, 2)).gamma()
        measure *= arb(ellipsoid.covariance.det()).sqrt()
    # Row k of an axis holds T_k of the frame's coordinate, in powers of the unit set's.
    axes = []
    for middle, c, r in zip(center, frame.center, frame.radius):
        line = [(middle - c) / r, radius / r]
        kind = fmpq_poly if all(map(is_exact, line)) else arb_poly
        table = [kind([1]), kind(line)]
        while len(table) <= rows.max():
            table.append(2 * table[1] * table[-1] - table[-2])
        axes.append([[(j, c) for j, c in enumerate(p.coeffs()) if not is_zero(c)] for p in table])

    def average(row: Array) -> Number:
        terms = (zip(*term) for term in product(*(axis[k] for axis, k in zip(axes, row))))
        return sum(math.prod(factors) * mean(exponents) for exponents, factors in terms)

    return np.array([measure * average(row) for row in rows], object)


def _constant(e: sp.Expr) -> Number:
    parser = Parser()
    return ball(parser(e).coefficient(), parser.radius(e).coefficient())
