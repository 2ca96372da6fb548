"""From a floating-point solution to an exact one.

The optimum lies on the boundary of the cones, where rounding may leave them. Mixing in a small
share of a point deep inside gives the margin that is needed, at a cost of about the solver's error.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from flint import fmpq

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Rational, to_float
from momentsip.budget import Budget
from momentsip.certify import precise
from momentsip.certify.faces import smaller_face
from momentsip.certify.goals import Goal
from momentsip.certify.system import Approximation, System, Values

GRID = 2**60  # the data is of size one, so this is finer than a double
ROOM = 1e-15  # a smaller eigenvalue, beside the largest, may be a rounding error
SHARES = [0.0, *(2.0**-k for k in range(46, -1, -2))]
FACES = 6  # rounds of facial reduction
CLOSE = 1e-3  # a solution with a larger error tells little about the optimal value


class Aim(NamedTuple):
    """Minimize `sign` times one unknown, down to `enough` if given, or else to `tolerance`.

    `is_useful` says whether a value is worth the work of an exact solution.
    """

    unknown: int
    sign: int
    enough: Rational | None
    tolerance: float
    is_useful: Callable[[float], bool]


class Solution(NamedTuple):
    system: System
    values: Values


def _exact(system: System, point: Array) -> Values:
    values = system.corrected([fmpq(int(v), GRID) for v in np.rint(point * GRID).tolist()])
    assert values is not None, "the system was found to have a solution"
    return values


def _floats(values: Values) -> Array:
    return np.array([to_float(v) for v in values])


def _has_room(stacks: list[Array], point: Array) -> bool:
    if not np.isfinite(point).all():
        return False
    spectra = (np.linalg.eigvalsh(point[stack]) for stack in stacks)
    return all((s[:, 0] >= ROOM * s[:, -1]).all() for s in spectra)


def _rounded(system: System, point: Array, centre: Array | None = None) -> Values | None:
    """An exact solution inside the cones, on the way from `point` to `centre`."""
    stacks, near = system.stacks(), _floats(_exact(system, point))
    far = near if centre is None else _floats(_exact(system, centre))
    for share in SHARES[:1] if centre is None else SHARES:
        if _has_room(stacks, mixed := near + share * (far - near)):
            values = _exact(system, mixed if share else point)
            if _has_room(stacks, _floats(values)) and system.in_cones(values):
                return values
    return None


def _system(goals: list[Goal], budget: Budget) -> System | None:
    """None if the identities have no solution even without the cones."""
    system = System(goals, budget)
    return None if system.corrected([fmpq(0)] * len(system.columns)) is None else system


def _centre(system: System) -> Array | None:
    if not system.rows or not system.tables:
        return np.zeros(len(system.columns))
    found = system.approximate({})
    return None if found is None else found.values


def feasible_solution(goals: list[Goal], budget: Budget) -> Solution | None:
    """Any exact solution."""
    for _ in range(FACES):
        if (system := _system(goals, budget)) is None or (centre := _centre(system)) is None:
            return None
        if (values := _rounded(system, centre)) is not None:
            return Solution(system, values)
        if (smaller := smaller_face(system, centre)) is None:
            return None
        goals = smaller
    return None


def _refined(
    system: System, aim: Aim, start: Approximation, values: Values | None
) -> Values | None:
    """The better of `values` and what extended precision finds, if that is called for."""
    j, scale = system.unknowns[aim.unknown], system.unknown_scales[aim.unknown]
    enough = None if aim.enough is None else aim.enough / scale
    tolerance = aim.tolerance / to_float(scale)
    if values is not None and enough is not None and aim.sign * values[j] <= enough:
        return values
    if values is not None and enough is None:
        loss = aim.sign * (to_float(values[j]) - start.values[j])
        if loss + start.error * max(1, abs(start.values[j])) <= tolerance:
            return values
    better = precise.refine(system, {j: fmpq(aim.sign)}, start, enough, tolerance / 100)
    found = [v for v in (values, better) if v is not None]
    return min(found, key=lambda v: aim.sign * v[j], default=None)


def best_solution(goals: list[Goal], aim: Aim, budget: Budget) -> Solution | None:
    """An exact solution near the optimum."""
    first = None  # before any facial reduction, which bad scaling can mislead
    for _ in range(FACES):
        if (system := _system(goals, budget)) is None or aim.unknown not in system.unknowns:
            break
        j, scale = system.unknowns[aim.unknown], to_float(system.unknown_scales[aim.unknown])
        if (best := system.approximate({j: fmpq(aim.sign)})) is None:
            break
        doubt = (1e-9 + 100 * best.error) * max(1, abs(best.values[j]))
        if best.error < CLOSE and not aim.is_useful((aim.sign * best.values[j] - doubt) * scale):
            break
        first = first or (system, best)
        values, centre = _rounded(system, best.values), None
        if values is None and (centre := _centre(system)) is not None:
            values = _rounded(system, best.values, centre)
        if values is not None:
            return Solution(system, _refined(system, aim, best, values) or values)
        if centre is None or (smaller := smaller_face(system, centre)) is None:
            break
        goals = smaller
    if first is None or (values := _refined(first[0], aim, first[1], None)) is None:
        return None
    return Solution(first[0], values)
