"""Constraints whose values span many orders of magnitude. Optima are from calculus."""

import math

import numpy as np
import pytest
import sympy as sp
from catalogue import UNIT, R, assert_brackets, assert_optimal, t, x1, x2, x3, y, y1, y2

import momentsip as ms

PLANE = ms.SemialgebraicSet([y1, y2])
LOGISTIC = sp.exp(-12 * t) / (1 + sp.exp(-12 * t)) ** 2


def least(*constraints, **options):
    return ms.Problem(minimize=x1, subject_to=constraints).solve(**options)


def on(low, high, relation):
    return ms.ForAll(ms.Interval(t, low, high), relation)


SOLVED = {
    "a column that is faint where it counts": (on(1, 1000, x1 * t**6 >= 1), 1),
    "a narrow peak behind a denominator": (
        on(0, 1, x1 >= 1 / (1 + 10**16 * (t - R(3, 10)) ** 2)),
        1,
    ),
    "a huge optimum": (on(R(1, 100), 1, x1 * t**10 >= 1), 1e20),
    "a factor that fades": (on(0, 50, x1 * sp.exp(-t) >= t * sp.exp(-t)), 50),
    "a factor with a multiple root": (on(0, 1, (x1 - t) * (1 - t) ** 8 >= 0), 1),
    "tails that overflow": (on(-100, 100, x1 >= LOGISTIC), 0.25),
    "a slack that vanishes at the origin": (
        ms.ForAll(ms.Ball([y1, y2]), x1 * (y1**2 + y2**2) >= y1 * y2 - y1**4 - y2**4),
        0.5,
    ),
    "an unbalanced matrix": (ms.PSD([[x1 * 10**14, 0], [0, x1 - 1]]), 1),
    "an unbalanced matrix for all": (on(0, 1, ms.PSD([[10**8, 10**4 * t], [10**4 * t, x1]])), 1),
    "a far identity": (on(1000, 1001, sp.Eq(x1 + x2 * t + x3 * t**2, (1 + t) ** 2)), 1),
    "a curved valley in the plane": (
        ms.ForAll(PLANE, x1 + (1 - y1) ** 2 + 100 * (y2 - y1**2) ** 2 >= 1),
        1,
    ),
}


@pytest.mark.parametrize(("constraint", "optimum"), SOLVED.values(), ids=SOLVED)
def test_solved(constraint, optimum):
    assert_optimal(least(constraint), optimum)


@pytest.mark.parametrize(
    "constraints",
    [
        [on(0, 10**4, x1 + t**4 >= 2), x1 <= 1],
        [x1 >= 10**9 + 1, x1 <= 10**9],
        [on(0, 1, 3 * t**2 * x2 - 3 * t - x1 * sp.atan(2 * t**3) >= 2)],
    ],
)
def test_a_violation_does_not_drown(constraints):
    assert least(*constraints).status == "infeasible"
    assert ms.Problem(subject_to=constraints).solve().status == "infeasible"


def test_a_ray_that_is_tight_to_third_order():
    holds = on(0, 1, 3 - 5 * t**3 * x1 - 2 * t**2 * x2 / (t**2 + 1) >= 0)
    assert ms.Problem(x1 + 2 * x2, subject_to=[x2 >= -3, holds]).solve().status == "unbounded"


def test_what_doubles_cannot_decide_is_left_open():
    nearly = 1 + R(1, 10**12)
    assert_brackets(least(x1 + x2 >= 1, x1 + x2 * nearly <= 0), 1e12 + 1)
    assert ms.Problem(x1 + x2 * nearly, subject_to=[x1 + x2 >= 0]).solve().lower_bound == -math.inf
    assert_brackets(least(on(1, 1000, x1 >= 1 - x2 * t**6), x1 >= -5, x2 <= 3), -2)
    p = ms.PolynomialVariable("p", ms.Interval(t, -1, 1), 20)
    result = least(on(0, R(1, 10), sp.Abs(p - sp.chebyshevt(20, 20 * t - 1)) <= x1))
    assert_brackets(result, 0)
    assert "linearly dependent" in result.message


def test_a_far_dip_on_an_unbounded_set_is_not_overlooked():
    dip = (y2 - y1**2) ** 2 + y1**2 * (1 - y1 / 10**4) ** 2 - y1**2 / 10**8  # -1 at (1e4, 1e8)
    assert least(ms.ForAll(PLANE, x1 + dip >= 0), max_order=3).upper_bound >= 1


def test_a_lyapunov_function_on_the_whole_plane():
    v = x1 * y1**2 + x2 * y1 * y2 + x3 * y2**2
    rate = v.diff(y1) * (y2 - y1 - y1**3) + v.diff(y2) * (-y1 - y2 - y2**3)
    size = y1**2 + y2**2
    result = ms.Problem(
        subject_to=[ms.ForAll(PLANE, v >= size), ms.ForAll(PLANE, rate <= -size)]
    ).solve()
    assert result.status == "optimal"
    points = np.random.default_rng(0).normal(size=(2, 1000)) * np.logspace(-3, 3, 1000)
    assert (sp.lambdify([y1, y2], result[rate + size])(*points) <= 0).all()


def test_every_one_of_many_active_points():
    v = sp.symbols("y:6")
    corners = ms.ForAll(ms.Box(dict.fromkeys(v, (-1, 1))), x1 >= sum(u**2 for u in v))
    assert len(least(corners).active_set().points) == 64
    flat = ms.ForAll(UNIT, x1 >= -((y - R(1, 3)) ** 8))
    assert len(least(flat).active_set().points) == 1


def test_multipliers_on_a_continuum_of_active_points():
    slack = 4 * y2 + y1**2 * x2 - x1 * (2 * y2 + 1) + x3 * (y2 - 3 * y2**2)
    square = ms.ForAll(ms.Box({y1: (0, 1), y2: (0, 1)}), slack)
    active = (
        ms.Problem(2 * x1 + 2 * x2 - x3, subject_to=[x1 >= 0, x2 >= -3, square])
        .solve()
        .active_set()
    )
    a, b = active.points.T
    assert (active.weights @ a**2, active.weights @ (b - 3 * b**2)) == pytest.approx(
        (2, -1), abs=1e-4
    )


@pytest.mark.parametrize("relation", [sp.Eq, sp.Le])
@pytest.mark.parametrize(
    ("degree", "root", "end"),
    [(6, 1, 20), (12, R(1, 100), sp.oo), (12, 1, 20), (20, 10, sp.oo), (20, 1, 20)],
)
def test_a_forced_change_of_sign_is_not_hidden_by_huge_coefficients(relation, degree, root, end):
    p = sum(c * t**k for k, c in enumerate(sp.symbols(f"c:{degree + 1}")))
    data = [relation(p.subs(t, root), 0), relation(p.diff(t).subs(t, root), -1)]
    result = ms.Problem(subject_to=[on(0, end, p >= 0), data]).solve(time_limit=2)
    assert result.status in ("infeasible", "unknown")


@pytest.mark.parametrize(("degree", "root"), [(8, 2), (12, 3), (20, 1)])
def test_a_forced_change_of_sign_on_a_half_line(degree, root):
    p = ms.PolynomialVariable("p", ms.Interval(t, 0, 2), degree)
    data = [sp.Eq(p.at({t: root}), 0), sp.Eq(p.diff(t).at({t: root}), -1)]
    assert ms.Problem(subject_to=[on(0, sp.oo, p >= 0), data]).solve().status == "infeasible"


def test_an_unknown_polynomial_of_high_degree_on_the_whole_line():
    """The least integral is the Christoffel function of the Legendre weight."""
    p = ms.PolynomialVariable("p", ms.Interval(t, -1, 1), 24)
    peak = [on(-sp.oo, sp.oo, p >= 0), sp.Eq(p.at({t: 0}), 1)]
    kernel = sum((k + R(1, 2)) * sp.legendre(k, 0) ** 2 for k in range(13))
    assert_optimal(ms.Problem(minimize=p.integral(), subject_to=peak).solve(), float(1 / kernel))


def test_a_bound_pays_for_the_rounding_at_a_far_centre():
    """p(0) is the integral of exp(-t) (p - p'), so at least 1."""
    p = ms.PolynomialVariable("p", ms.Interval(t, 0, 1), 12)
    problem = ms.Problem(minimize=p.at({t: 0}), subject_to=[on(0, sp.oo, p - p.diff(t) >= 1)])
    result = problem.solve(time_limit=2)
    assert result.lower_bound <= 1 <= result.upper_bound


@pytest.mark.parametrize("far", [10**3, 10**6, 10**8, 10**10])
def test_a_violation_is_not_lost_beside_a_far_centre(far):
    u, v = x1 - 2 * far, x2 + 3 * far
    above = on(0, 1, u * t + v * (1 - t) >= 4 * t * (1 - t))  # so u + v >= 2
    result = ms.Problem(minimize=u**2 + v**2 + (x3 - far) ** 2, subject_to=[above]).solve()
    assert result.lower_bound <= 2 <= result.upper_bound
    assert result.status == "optimal" or far > 10**6


def test_finite_rows_that_hold_x_far_from_the_size_of_the_data():
    result = least(on(-1, 1, x1 * t**2 + x2 * t + R(1, 10**6) >= 0), x2 >= 1)
    assert_optimal(result, 250_000)
    band = on(0, 1, x1 - x2 >= t), on(0, 1, x1 - x2 <= t + R(9, 10))
    assert least(*band, x2 >= 1000).status == "infeasible"


def test_a_band_that_forces_a_low_degree_on_a_half_line():
    p = ms.PolynomialVariable("p", ms.Interval(t, 0, 1), 8)
    band = [on(0, sp.oo, p >= t), on(0, sp.oo, p <= t + 1)]
    assert_optimal(ms.Problem(maximize=p.at({t: 1}), subject_to=band).solve(), 2)
