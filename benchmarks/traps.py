"""Seeded problems that tempt a false claim, each with an answer in closed form.

An open gap is a fair answer to any of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import sympy as sp
from random_problems import Case, Rng, Set, X, Y, distance, fraction, interval


def _power(rng: Rng, low: int, high: int) -> sp.Rational:
    return sp.Integer(10) ** int(rng.integers(low, high + 1))


def wide_box(rng: Rng) -> Case:
    """The function's values at one end of the box drown those that matter."""
    f, inverse = [(sp.exp, math.log), (sp.sinh, math.asinh)][rng.integers(2)]
    base, slope, width = fraction(rng, 0.5, 2), fraction(rng, 0.5, 2), int(rng.choice([5, 20, 60]))
    least, holds = inverse(base + slope), f(X[0]) - base - slope * Y[0]
    return Case(X[0], least, least, [(interval(0, 1), holds)], [width - X[0], width + X[0]])


def decaying_weight(rng: Rng) -> Case:
    """The constraint binds at the far end, where its positive weight is tiny."""
    y, end, least = Y[0], int(rng.integers(10, 60)), fraction(rng, 0.5, 1.5)
    weight = [sp.exp(-y), sp.exp(-(y**2) / 40), (1 + y) ** -12][rng.integers(3)]
    k = int(rng.choice([1, 3]))
    holds = (X[0] ** k - least**k * y / end) * weight
    return Case(X[0], float(least), float(least), [(interval(0, end), holds)], [X[0], 2 - X[0]])


def tilted_peak(rng: Rng) -> Case:
    """A narrow Gaussian that no axis or sample meets."""
    width, height = int(rng.choice([10, 100, 1000])), fraction(rng, 0.5, 2)
    centre = [width * fraction(rng, 0.1, 0.9) + fraction(rng) / 7 for _ in range(2)]
    u, v = Y[0] - centre[0], Y[1] - centre[1]
    peak = height * sp.exp(-_power(rng, 0, 2) * (u - fraction(rng, -2, 2) * v) ** 2 - v**2)
    box = [g for y in Y[:2] for g in (y, width - y)]
    where = Set(Y[:2], box, [], np.array([centre], float))
    return Case(X[0], float(height), float(height), [(where, X[0] - peak)])


def cusp(rng: Rng) -> Case:
    """Points well beyond the tip violate the constraint by almost nothing."""
    tip, k = fraction(rng) / 3, int(rng.choice([3, 5, 7]))
    limits = [(X[0] - tip) ** k - (X[1] - fraction(rng) / 5) ** 2, 1 - X[0]]
    idle = [(interval(0, 1), 4 + Y[0] - X[0] * X[1])][: rng.integers(2)]
    return Case(X[0], float(tip), float(tip), idle, limits)


def descent_along_a_conic(rng: Rng) -> Case:
    """On the hyperbola the small cubic term wins, but only far beyond a deep local minimum."""
    x, y = X[:2]
    conic = x**2 - int(rng.choice([2, 3, 4, 5])) * y**2 - fraction(rng, 0.5, 2)
    f = conic**2 + (x - fraction(rng, 1, 4)) ** 2 - x**2 * y * _power(rng, -6, -2)
    return Case(f, -math.inf, -math.inf)


def near_tangent(rng: Rng) -> Case:
    """A disc and a half plane that just meet or just miss, in the unknowns or in the index."""
    edge = 1 + int(rng.choice([-1, 1])) * _power(rng, -13, -5)
    half = math.sqrt(1 - edge**2) if edge < 1 else -math.inf  # of the chord
    if rng.random() < 0.5:
        angles = np.linspace(0, 2 * np.pi, 1000)
        points = np.column_stack([np.cos(angles), np.sin(angles)])
        circle = Set(Y[:2], [], [distance(Y[:2], [0, 0]) - 1], points)
        return Case(X[1], -half, -half, [(circle, 1 - X[0] * Y[0] - X[1] * Y[1])], [X[0] - edge])
    ends = np.array([[edge, half]], float)[: int(half > 0)]
    sliver = Set(Y[:2], [1 - distance(Y[:2], [0, 0]), Y[0] - edge], [], ends)
    return Case(X[0], max(half, -1), max(half, -1), [(sliver, X[0] - Y[1])], [X[0] + 1])


TRAPS: list[Callable[[Rng], Case]] = [
    wide_box,
    decaying_weight,
    tilted_peak,
    cusp,
    descent_along_a_conic,
    near_tangent,
]
