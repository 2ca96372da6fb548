"""Unbounded sets: homogenization, and what must never be claimed on them."""

import math

import numpy as np
import pytest
import sympy as sp
from catalogue import (
    assert_brackets,
    assert_optimal,
    cusp,
    four_hyperbola_corners,
    t,
    x1,
    x2,
    y1,
    y2,
)

import momentsip as ms
from momentsip.budget import Budget
from momentsip.methods.moment.infinity import index_set_faults, objective_faults
from momentsip.methods.moment.oracle import begin
from momentsip.methods.progress import Settings

HIMMELBLAU = (x1**2 + x2 - 11) ** 2 + (x1 + x2**2 - 7) ** 2


def test_cusp_to_eight_digits():
    result = cusp().problem.solve()
    assert result.value == pytest.approx(-0.75, abs=1e-8)
    np.testing.assert_allclose(result.active_set().points, [[1, 1]], rtol=0, atol=1e-8)


@pytest.mark.parametrize("known", [cusp(), four_hyperbola_corners()])
def test_without_homogenizing_nothing_false_is_claimed(known):
    result = known.problem.solve(ms.Moment(homogenize=False), max_order=4)
    assert_brackets(result, known.optimum)
    assert result.status != "optimal" or result.value == pytest.approx(known.optimum, abs=1e-6)


@pytest.mark.parametrize("known", [cusp(), four_hyperbola_corners()])
def test_the_public_homogenization(known):
    compact = ms.homogenize(known.problem)
    result = compact.solve()
    assert_optimal(result, known.optimum, 1e-6)
    points = result.active_set().points
    np.testing.assert_allclose(np.linalg.norm(points, axis=1), 1)
    np.testing.assert_allclose(points[:, 1:] / points[:, :1], known.points, atol=1e-5)


def test_a_set_that_is_not_closed_at_infinity_leaves_the_gap_open():
    """On the set y2 < y1, so x1 = 1 is optimal, but (0, 1) passes for a direction of it."""
    wedge = ms.SemialgebraicSet([y1, y2], [y1**2 * (y1 - y2) >= 1, y1 >= 1])
    result = ms.Problem(x1, subject_to=[ms.ForAll(wedge, x1 * y1 >= y2)]).solve(max_order=3)
    assert result.status in ("feasible", "unknown") and "closed at infinity" in result.message
    assert 0.99 < result.lower_bound <= 1 <= result.upper_bound


def test_directions_at_infinity():
    result = ms.Problem(
        x1, subject_to=[ms.ForAll(ms.Interval(t, 0, sp.oo), x1 * (1 + t) >= t)]
    ).solve()
    assert_optimal(result, 1)
    assert result.active_set().points.shape == (0, 1)
    np.testing.assert_allclose(result.active_set().at_infinity, [[1]])
    quadrant = ms.Box({y1: (0, sp.oo), y2: (0, sp.oo)})
    result = ms.Problem(
        x1, subject_to=[ms.ForAll(quadrant, x1 * (1 + y1**2 + y2**2) >= y1 * y2)]
    ).solve()
    assert_optimal(result, 0.5)
    np.testing.assert_allclose(result.active_set().at_infinity, [[0.5**0.5] * 2], atol=1e-6)


@pytest.mark.parametrize(
    ("f", "limits", "minimum", "count"),
    [
        (x1**4 * x2**2 + x1**2 * x2**4 - 3 * x1**2 * x2**2 + 1, [], 0, 4),  # Motzkin: never SOS
        (HIMMELBLAU, [], 0, 4),
        (HIMMELBLAU.subs({x1: x1 - 1000, x2: x2 + 1000}), [], 0, 4),
        (HIMMELBLAU.subs({x1: x1 * 10**4, x2: x2 / 10**4}), [], 0, 4),
        ((1 - x1) ** 2 + 100 * (x2 - x1**2) ** 2, [], 0, 1),
        (x1**3 + x2**3 - 3 * x1 * x2, [x1, x2], -1, 1),
    ],
)
def test_minima_on_unbounded_sets(f, limits, minimum, count):
    result = ms.Problem(f, subject_to=limits).solve()
    assert_optimal(result, minimum)
    assert len(result.solutions) == count


@pytest.mark.parametrize(
    ("f", "limits"),
    [
        (x1**3, []),
        (x2**4 - 2 * x1 * x2, []),
        ((x2 / 1000 - 49 * x1**2) ** 2 - x1, []),
        (x1, [x2 >= x1**2]),
        (x1 + x2, [sp.Eq(x1 * x2, 1)]),
    ],
)
def test_unbounded_along_a_ray_or_curve(f, limits):
    result = ms.Problem(f, subject_to=limits).solve()
    assert (result.status, result.upper_bound) == ("unbounded", -math.inf)


def test_an_infimum_that_is_not_attained():
    result = ms.Problem((x1 * x2 - 1) ** 2 + x1**2).solve(max_order=3)
    assert -1e-6 < result.lower_bound <= 0 < result.value < 1e-3


def test_guos_conditions_are_tested_one_by_one():
    u, v, c = sp.symbols("u v c")

    def verifier(**parts):
        return begin(ms.Problem(**parts)._model, Settings(Budget()))[0].ledger

    def faults(limits, slack):
        holds = ms.ForAll(ms.SemialgebraicSet([u, v], limits), slack)
        return " ".join(index_set_faults(verifier(minimize=c, subject_to=[holds]).verifier))

    assert not faults([v >= u**2], c * v - u)
    assert "Slater" in (found := faults([v >= u**2], c * u + 1)) and "closed" not in found
    assert "(u, v) = (0, 1)" in faults([u**2 * (u - v) >= 1, u >= 1], c * (u**2 + v**2))
    for objective, is_stable in ((u**4 + v**4 - u, True), ((u * v - 1) ** 2 + u**2, False)):
        ledger = verifier(minimize=objective)
        found = [*objective_faults(ledger.verifier, [node.piece for node in ledger.nodes()])]
        assert bool(found) != is_stable
