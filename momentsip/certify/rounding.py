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
from momentsip.certify.goals import Goal
from momentsip.certify.system import Approximation, System, Values
from momentsip.relax import faces

GRID = 2**60  # the data is of size one, so this is finer than a double
ROOM = 1e-15  # a smaller eigenvalue, beside the largest, may be a rounding error
SHARES = [0.0, *(2.0**-k for k in range(46, -1, -2))]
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
    precise: bool = True  # whether extended precision may be used to get there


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


def _pruned(goals: list[Goal] | None, budget: Budget) -> System | None:
    """The system, without the basis elements that a linear program shows to be useless."""
    if goals is None or (system := _system(goals, budget)) is None:
        return None
    face = faces.diagonal_face(system.program, budget) if system.rows else None
    smaller = face and system.goals_on(face)
    return _system(smaller, budget) if smaller else system


def _interior(system: System | None, budget: Budget) -> tuple[Solution, Array] | None:
    """An exact solution inside a face that holds them all, and its values as doubles."""
    for _ in range(faces.ROUNDS):
        if system is None:
            return None
        inside, point = None, np.zeros(len(system.columns))
        if system.rows and system.tables:
            inside = faces.centre(system.program, budget)
            if (found := system.approximation(inside)) is None:
                return None
            point = found.values
        if (values := _rounded(system, point)) is not None:
            return Solution(system, values), point
        face = inside and faces.kernel_face(system.program, inside)
        system = _pruned(system.goals_on(face) if face else None, budget)
    return None


def feasible_solution(goals: list[Goal], budget: Budget) -> Solution | None:
    """Any exact solution."""
    found = _interior(_pruned(goals, budget), budget)
    return found[0] if found else None


def _refined(
    system: System, aim: Aim, start: Approximation, values: Values | None
) -> Values | None:
    """The better of `values` and what extended precision finds, if that is called for."""
    if not aim.precise:
        return values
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


def _optimum(system: System, aim: Aim) -> Approximation | None:
    return system.minimize({system.unknowns[aim.unknown]: fmpq(aim.sign)})


def best_solution(goals: list[Goal], aim: Aim, budget: Budget) -> Solution | None:
    """An exact solution near the optimum."""
    if (first := _pruned(goals, budget)) is None or aim.unknown not in first.unknowns:
        return None
    if (best := _optimum(first, aim)) is None:
        return None
    j, scale = first.unknowns[aim.unknown], to_float(first.unknown_scales[aim.unknown])
    doubt = (1e-9 + 100 * best.error) * max(1, abs(best.values[j]))
    if best.error < CLOSE and not aim.is_useful((aim.sign * best.values[j] - doubt) * scale):
        return None
    system, values = first, _rounded(first, best.values)
    if values is None and (found := _interior(first, budget)) is not None:
        (system, values), centre = found
        if system is not first and (best := _optimum(system, aim)) is None:
            return Solution(system, values)
        values = _rounded(system, best.values, centre) or values
    # Bad scaling can hide an interior from doubles, so this is also tried without one.
    values = _refined(system, aim, best, values) or values
    return None if values is None else Solution(system, values)
