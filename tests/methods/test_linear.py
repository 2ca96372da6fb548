"""Statuses of linear semi-infinite programs, and degenerate and wide-range data."""

import math

import numpy as np
import pytest
import sympy as sp
from catalogue import UNIT, R, assert_brackets, assert_optimal, t, x1, x2, x3, y, y1, y2

import momentsip as ms

DISC, SYMMETRIC = ms.Ball([y1, y2]), ms.Interval(y, -1, 1)


@pytest.mark.parametrize(
    "constraints",
    [
        [ms.ForAll(DISC, x1 * y1 + x2 * y2 >= 1)],
        [ms.ForAll(UNIT, y**2 >= R(1, 5)), x1 >= 0],
        [ms.ForAll(UNIT, x1 >= y), x1 <= 1 - R(1, 10**6)],
        [ms.ForAll(UNIT, x1 >= y), sp.Eq(x1 + x2, 2), sp.Eq(x1 + x2, 3)],
        [ms.ForAll(UNIT, x1 * y**2 >= y)],  # no grid that avoids the limit y = 0 shows it
        [ms.ForAll(ms.Interval(y, 0, sp.oo), x1 >= y)],
    ],
)
def test_infeasible(constraints):
    result = ms.Problem(x1, subject_to=constraints).solve()
    assert (result.status, result.lower_bound) == ("infeasible", math.inf)
    assert (result.value, result.x, result.solutions) == (None, None, [])


def test_a_thousandth_decides_between_optimal_and_unbounded():
    """Guo's B.8."""
    holds = [ms.ForAll(UNIT, x1 + y * x2 + 1 / (1 + y) >= 0)]
    assert_optimal(ms.Problem(x1 + R(999, 1000) * x2, subject_to=holds).solve(), -1000 / 1999)
    assert ms.Problem(x1 + R(1001, 1000) * x2, subject_to=holds).solve().status == "unbounded"


def test_a_far_optimum_is_not_taken_for_a_ray():
    result = ms.Problem(
        x1 + x2 / 10**7, subject_to=[ms.ForAll(UNIT, x1 * y + x2 * y**2 + 1)]
    ).solve()
    assert result.status != "unbounded"
    assert_brackets(result, -1e7)


@pytest.mark.parametrize(
    "empty",
    [ms.SemialgebraicSet([y1, y2], [y1 >= 1, y1 <= 0]), DISC & (y1 * y2 >= 1)],
)
def test_an_empty_index_set_restricts_nothing(empty):
    with pytest.warns(ms.EmptySetWarning, match="constraint 2"):
        result = ms.Problem(x1, subject_to=[x1 >= 1, ms.ForAll(empty, x1 >= 5 + y1)]).solve()
    assert_optimal(result, 1)
    assert "empty" in result.message and not len(result.active_set().points)


def test_feasibility_and_plain_linear_programs():
    result = ms.Problem(subject_to=[ms.ForAll(UNIT, sp.Abs(x1 + x2 * y - y**2) <= 0.13)]).solve()
    grid = np.linspace(0, 1, 1001)
    assert (
        result.status == "optimal"
        and np.abs(result[x1] + result[x2] * grid - grid**2).max() <= 0.13
    )
    assert_optimal(
        ms.Problem(maximize=x1 + x2, subject_to=[x1 + 2 * x2 <= 4, 3 * x1 + x2 <= 6]).solve(), 2.8
    )
    assert ms.Problem(x1, subject_to=[x1 + x2 >= 0]).solve().status == "unbounded"


def test_equations_for_all():
    identity = ms.ForAll(UNIT, sp.Eq(x1 + x2 * y + x3 * y**2, (1 + y) ** 2))
    assert_optimal(ms.Problem(x1 + x2 + x3, subject_to=[identity]).solve(), 4)
    on_circle = ms.ForAll(ms.Sphere([y1, y2]), sp.Eq(x1 * y1**2 + x2 * y2**2, 1))
    assert_optimal(ms.Problem(x1 + x2, subject_to=[on_circle]).solve(), 2)


def test_several_sets_have_their_own_active_points():
    first, second = ms.ForAll(UNIT, x1 >= y * (1 - y)), ms.ForAll(DISC, x2 >= x1 + y2)
    result = ms.Problem(3 * x2, subject_to=[first, second]).solve()
    assert_optimal(result, 3.75)
    np.testing.assert_allclose(result.active_set(first).points, [[0.5]], atol=1e-9)
    np.testing.assert_allclose(result.active_set(second).points, [[0, 1]], atol=1e-9)
    np.testing.assert_allclose(result.active_set(second).weights, [3])
    with pytest.raises(ms.ModelError, match="2 ForAll"):
        result.active_set()


@pytest.mark.parametrize(
    "constraints",
    [
        [ms.ForAll(SYMMETRIC, x1 * y + x2 * y**2 >= 0), x2 <= 1],
        [ms.ForAll(UNIT, x1 * y + x2 * y**2 + x3 >= 0), sp.Eq(x3, 0), x2 <= 1],
    ],
)
def test_roots_that_every_slack_has(constraints):
    result = ms.Problem(x1, subject_to=constraints).solve()
    assert_optimal(result, 0, 1e-9)
    assert np.abs(result.active_set().points).min() < 1e-9


def test_eighteen_orders_of_magnitude_on_an_interval():
    wide = ms.ForAll(ms.Interval(t, -1000, 1000), x1 <= t**6 - 3 * t**2)
    result = ms.Problem(maximize=x1, subject_to=[wide]).solve()
    assert_optimal(result, -2)
    np.testing.assert_allclose(result.active_set().points, [[-1], [1]], atol=1e-6)


def test_wide_range_in_two_variables():
    f = (y1**2 + y2**2) ** 5 + (y1 - R(1, 2)) ** 2 - R(1, 1024) - R(10, 512) * (y1 - R(1, 2))
    holds = ms.ForAll(ms.Box({y1: (-4, 4), y2: (-4, 4)}), x1 <= f + 3)
    result = ms.Problem(maximize=x1, subject_to=[holds]).solve()
    assert_optimal(result, 3)
    assert any("weighted" in record.representation for record in result.history)


def test_a_continuum_of_active_points_on_the_simplex():
    """The Horn matrix is copositive, which takes products of three constraints to show."""
    v = sp.symbols("y:5")
    horn = sum(v) ** 2 - 4 * sum(v[i] * v[i - 1] for i in range(5))
    face = ms.Simplex(v) & sp.Eq(sum(v), 1)
    assert_optimal(ms.Problem(maximize=x1, subject_to=[ms.ForAll(face, horn >= x1)]).solve(), 0)


def test_the_gap_closes_at_a_degree_of_hundreds():
    """The optimum is the end weight of Lobatto's rule."""
    line, half = ms.Interval(t, -1, 1), 320
    p = ms.PolynomialVariable("p", line, 2 * half + 1)
    peak = [ms.ForAll(line, p >= 0), sp.Eq(p.at({t: 1}), 1)]
    result = ms.Problem(minimize=p.integral(), subject_to=peak).solve()
    assert_optimal(result, 2 / ((half + 1) * (half + 2)))
    assert len(result.active_set().points) == half + 1


@pytest.mark.parametrize("n", [3, 30])
def test_a_polished_point_needs_no_second_relaxation(n, monkeypatch):
    monkeypatch.setattr("momentsip.methods.moment.feasible.RECHECK_WORK", 0)
    x, y = np.array(sp.symbols(f"x:{n}")), np.array(sp.symbols(f"y:{n}"))
    height, cost = sp.Symbol("h"), np.linspace(0.1, 0.5, n) / n**0.5
    plane = [ms.ForAll(ms.Ball(list(y)), height + x @ y >= y[0] ** 2 / 2 - y @ y)]
    result = ms.Problem(minimize=height + cost @ x, subject_to=plane).solve()
    # The multiplier is a unit mass at y = cost, where the slack is then stationary.
    assert_optimal(result, cost[0] ** 2 / 2 - cost @ cost)
    slopes = np.append(cost[0], 2 * cost[1:])
    np.testing.assert_allclose([result[v] for v in x], -slopes, atol=1e-12)
