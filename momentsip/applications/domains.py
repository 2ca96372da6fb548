"""What the applications need of a set: functions on it, points in it and integrals over it."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array
from momentsip.algebra.functions import evaluate
from momentsip.budget import Budget
from momentsip.errors import ModelError
from momentsip.model.atoms import PolynomialVariable, function
from momentsip.model.relations import brief, read_expression
from momentsip.model.sets import Ball, Box, IndexSet, SemialgebraicSet, Simplex, Sphere
from momentsip.problem import Problem
from momentsip.verify.limits import with_limits

BOX_SAMPLES = 2000
TRIAL_SAMPLES = 300  # in other sets, where each is tested for membership
MAX_CORNER_VARIABLES = 7  # the grid of corners and centres has 3**n points
MEMBERSHIP = 1e-14
STEPS = 2.0 ** -np.arange(4, 44)  # of the domain's half extent
SWEEPS = 4
QUADRATURE = 1e-10  # relative
MAX_SUBDIVISIONS = 300


def read_domain(domain: Any) -> IndexSet:
    if not isinstance(domain, IndexSet):
        raise ModelError(
            f"The domain must be a set such as momentsip.Interval(t, 0, 1), not {brief(domain)}."
        )
    used = {s for part in domain.parts for c in part.constraints for s in c.free_symbols}
    if stray := used - set(domain.variables):
        raise ModelError(f"The domain depends on {min(stray, key=str)}. Give it a value.")
    return domain


def read_function(f: Any, domain: IndexSet, name: str, known: Sequence[Any] = ()) -> sp.Expr:
    """An expression, or a vectorized callable, in the domain's variables and the `known` ones."""
    if callable(f) and not isinstance(f, sp.Basic):
        return function(f, *domain.variables)
    e = read_expression(f, name)
    if stray := e.free_symbols - {*domain.variables, *known} | e.atoms(PolynomialVariable):
        raise ModelError(
            f"{name}, {brief(e)}, depends on {min(stray, key=str)}, which is not a variable of the "
            f"domain {brief(domain)}. Give it a value."
        )
    return e if known else with_limits(e, domain)


def values_at(e: sp.Expr, variables: Sequence[sp.Symbol], points: Array) -> Array:
    """An expression at points of shape (N, n)."""
    return evaluate(e, dict(zip(variables, points.T)))


def _lowest(objective: sp.Expr, part: SemialgebraicSet, variables: Sequence[sp.Symbol]) -> Array:
    """The minimizers that are found, of shape (r, n)."""
    result = Problem(minimize=objective, subject_to=part.constraints).solve()
    if result.status != "infeasible" and not np.isfinite(result.lower_bound):
        raise ModelError(f"The domain {brief(part)} must be bounded. Intersect it with a Box.")
    found = [[x.get(v, 0.0) for v in variables] for x in result.solutions]
    return np.reshape(found, (-1, len(variables)))


def _is_plain_box(part: SemialgebraicSet) -> TypeGuard[Box]:
    """Whether it is a box that no sign assumption cuts."""
    return isinstance(part, Box) and all(
        v.is_nonnegative is v.is_nonpositive for v in part.variables
    )


def _in_cube(n: int, count: int) -> Array:
    """Points of [0, 1]**n that crowd towards its faces, as good designs do."""
    if n == 1:
        angles = np.linspace(0, 1, count + 1)[:, None]
    else:
        angles = np.random.default_rng(0).uniform(-0.1, 1.1, (count, n)).clip(0, 1)
        if n <= MAX_CORNER_VARIABLES:
            angles = np.vstack([list(itertools.product((0, 0.5, 1), repeat=n)), angles])
    return (1 + np.sin(np.pi * (angles - 0.5))) / 2


def sample(part: SemialgebraicSet, variables: Sequence[sp.Symbol], least: int) -> Array:
    """Points that spread over a bounded set: at least `least` of them, if it has so many."""
    n = len(variables)
    if _is_plain_box(part):
        low, high = np.array([part.bounds[v] for v in variables], float).T
        if not np.isfinite(high - low).all():
            raise ModelError(f"The domain {part} must be bounded. Give it finite ends.")
        cube = _in_cube(n, BOX_SAMPLES)
        return low * (1 - cube) + high * cube
    extremes = np.vstack([_lowest(s * v, part, variables) for v in variables for s in (1, -1)])
    if not len(extremes):
        return extremes
    trials = extremes.min(axis=0) + np.ptp(extremes, axis=0) * _in_cube(n, TRIAL_SAMPLES)
    inside = np.array([part.contains(dict(zip(variables, p)), tol=MEMBERSHIP) for p in trials])
    found = [extremes, trials[inside]]
    # A thin set, such as a sphere, is reached by projection.
    outside = np.random.default_rng(0).permutation(trials[~inside])
    for target in outside[: max(0, least - inside.sum())]:
        distance = sp.Add(*((v - c) ** 2 for v, c in zip(variables, target)))
        found.append(_lowest(distance, part, variables))
    return np.vstack(found)


def climbed(
    f: Callable[[Array], Array], points: Array, domain: IndexSet, radius: Array, budget: Budget
) -> Array:
    """Points of the domain near these (N, n) where f is larger, by a search along the axes.

    Steps of all lengths are tried at once, so a narrow peak is climbed as fast as a wide one.
    """
    variables, points = domain.variables, points.copy()
    boxes = [
        np.array([part.bounds[v] for v in variables], float).T
        for part in domain.parts
        if _is_plain_box(part)
    ]
    others = [part for part in domain.parts if not _is_plain_box(part)]
    steps = np.concatenate([[0.0], STEPS, -STEPS])
    for axis in [*range(len(variables))] * SWEEPS:
        if budget.remaining <= 0:
            break
        trials = np.repeat(points[:, None], len(steps), axis=1)
        trials[..., axis] += steps * radius[axis]
        inside = np.zeros(trials.shape[:2], bool)
        for low, high in boxes:
            inside |= ((trials >= low) & (trials <= high)).all(axis=2)
        inside[:, 0] = True
        values = np.full(inside.shape, -np.inf)
        values[inside] = np.nan_to_num(f(trials[inside]), nan=-np.inf)
        if others:  # membership is slow, so only the best step of each point is tested
            with np.errstate(all="ignore"):
                free = f(trials.reshape(-1, len(variables)))
            free = np.nan_to_num(free, nan=-np.inf).reshape(inside.shape)
            for i, k in enumerate(free.argmax(axis=1)):
                place = dict(zip(variables, trials[i, k]))
                if any(part.contains(place, tol=MEMBERSHIP) for part in others):
                    values[i, k] = free[i, k]
        points = trials[np.arange(len(points)), values.argmax(axis=1)]
    return points


def _from_cube(part: SemialgebraicSet, u: Array) -> tuple[Array, Array]:
    """The images in the part of points of the unit cube, and the map's Jacobian."""
    n = len(part.variables)
    if isinstance(part, Box):
        low, high = np.array(list(part.bounds.values()), float).T
        return low + (high - low) * u, np.full(len(u), np.prod(high - low))
    if isinstance(part, Simplex):
        rest = np.cumprod(np.column_stack([np.ones(len(u)), 1 - u[:, :-1]]), axis=1)
        return u * rest, rest.prod(axis=1)
    assert isinstance(part, Ball | Sphere)
    radius = float(part.radius)
    if n == 1:
        side = 2 * u - 1 if isinstance(part, Ball) else np.sign(2 * u - 1)
        length = 2 * radius if isinstance(part, Ball) else 2.0
        return float(part.center[0]) + radius * side, np.full(len(u), length)
    ranges = np.pi * np.append(np.ones(n - 2), 2)
    angles, ones = u[:, :-1] * ranges, np.ones((len(u), 1))
    sines = np.cumprod(np.hstack([ones, np.sin(angles)]), axis=1)
    directions = sines * np.hstack([np.cos(angles), ones])
    distance = radius * (u[:, -1:] if isinstance(part, Ball) else ones)
    jacobian = ranges.prod() * sines[:, :-1].prod(axis=1) * distance[:, 0] ** (n - 1)
    points = np.array(part.center, float) + distance * directions
    return points, jacobian * (radius if isinstance(part, Ball) else 1)


def integrate(f: Callable[[Array], Array], domain: IndexSet, noise: float) -> float:
    """The integral over a set that `PolynomialVariable.integral` accepts.

    `noise` is the rounding error in the values of f, below which nothing is resolved.
    """
    from scipy.integrate import cubature  # slow to import, and rarely needed

    n, total = len(domain.variables), 0.0
    for part in domain.parts:
        order = [part.variables.index(v) for v in domain.variables]

        def integrand(u: Array, part: SemialgebraicSet = part, order: list[int] = order) -> Array:
            points, jacobian = _from_cube(part, u)
            return f(points[:, order]) * jacobian

        volume = _from_cube(part, np.full((1, n), 0.5))[1][0]
        found = cubature(
            integrand,
            np.zeros(n),
            np.ones(n),
            rule="gk21" if n <= 3 else "genz-malik",
            rtol=QUADRATURE,
            atol=noise * volume,
            max_subdivisions=MAX_SUBDIVISIONS // n**2,
        )
        total += float(found.estimate)
    return total
