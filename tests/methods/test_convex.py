"""Convex models, which are solved as one conic program."""

import math

import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog, nnls

import momentsip as ms

x1, x2, x3, t, y1, y2 = sp.symbols("x1:4 t y1 y2")
UNIT = ms.Interval(t, 0, 1)
IN_DISC = ms.ForAll(ms.Ball([y1, y2]), x1 * y1 + x2 * y2 <= 1)
TANGENTS = ms.ForAll(ms.Interval(t, 0, sp.pi), x1 * sp.cos(t) + x2 * sp.sin(t) <= 1)
DISTANCE = (x1 - 2) ** 2 + (x2 - 2) ** 2
TO_ARC = sp.sqrt((x1 - sp.cos(t)) ** 2 + (x2 - sp.sin(t)) ** 2)
CASES = {
    "projection": (DISTANCE, [IN_DISC], (math.sqrt(8) - 1) ** 2),
    "expanded": (sp.expand(DISTANCE), [IN_DISC], (math.sqrt(8) - 1) ** 2),
    "smooth": (DISTANCE, [TANGENTS], (math.sqrt(8) - 1) ** 2),
    "norm": (sp.sqrt(DISTANCE), [IN_DISC], math.sqrt(8) - 1),
    "tiny": (1e-9 * DISTANCE, [IN_DISC], 1e-9 * (math.sqrt(8) - 1) ** 2),
    "nearly linear": (1e-8 * x1**2 + x1, [ms.ForAll(UNIT, x1 >= t)], 1 + 1e-8),
    "far centre, not expanded": (
        (x1 - 10**7) ** 2 + (x2 + 10**7) ** 2,
        [ms.ForAll(UNIT, t * x1 + (1 - t) * (x2 + 2 * 10**7) <= 10**7 - 1)],
        2,
    ),
    "far centre": (
        sp.expand((x1 - 10**6) ** 2 + x2**2),
        [ms.ForAll(UNIT, x1 + t * x2 <= 10**6 - 1)],
        1,
    ),
    "convex only as a whole": (
        (x1 + x2) ** 2 + (x1 - x2) ** 2 - x1**2,
        [ms.ForAll(UNIT, x1 >= t)],
        1,
    ),
    "finite constraint": (
        -x1 - x2,
        [x1**2 + x2**2 <= 4, ms.ForAll(UNIT, x1 * t <= 1)],
        -1 - 3**0.5,
    ),
    "squares for all": (x3, [ms.ForAll(UNIT, (x1 - t) ** 2 + (x2 - t**2) ** 2 <= x3)], 0.5),
    "norm for all": (x3, [ms.ForAll(ms.Interval(t, 0, sp.pi / 2), x3 >= TO_ARC)], math.sqrt(0.5)),
    "kinks": (abs(x1 - 2) + sp.Max(x2, -2 * x2, x1**2), [ms.ForAll(UNIT, x1 * t <= 1)], 1.75),
    "Fermat point": (
        sum(sp.sqrt((x1 - a) ** 2 + (x2 - b) ** 2) for a, b in [(0, 0), (1, 0), (0, 1)]),
        [],
        math.sqrt(2 + math.sqrt(3)),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_known_optimum(name):
    objective, constraints, optimum = CASES[name]
    problem = ms.Problem(minimize=objective, subject_to=constraints)
    result = problem.solve(method="moment")
    assert result.status == "optimal"
    assert result.value == pytest.approx(optimum, rel=1e-7, abs=0)
    assert result.value == pytest.approx(result[objective], rel=1e-8, abs=0)
    assert tuple(result.x) == problem.variables


def test_maximizing_a_concave_function_gives_exact_contacts():
    result = ms.Problem(maximize=5 - DISTANCE, subject_to=[IN_DISC]).solve()
    assert result.value == pytest.approx(5 - (math.sqrt(8) - 1) ** 2, abs=1e-11)
    assert result.active_set().points == pytest.approx(np.full((1, 2), math.sqrt(0.5)), abs=1e-9)
    assert result.active_set().weights == pytest.approx([2 * (math.sqrt(8) - 1)], abs=1e-7)


@pytest.mark.parametrize("unit, end", [(1, 1), (1e6, 1), (1e-6, 1), (1, sp.oo)])
def test_monotone_least_squares(unit, end):
    """The reference writes the slope on a fine grid as constraints, and solves their dual."""
    rng = np.random.default_rng(0)
    points = np.linspace(0, 1, 80)
    data = np.tanh(8 * points - 4) + 0.1 * rng.normal(size=80)
    p = ms.PolynomialVariable("p", UNIT, 5)
    misfit = sp.Add(*((p.at({t: a}) - unit * b) ** 2 for a, b in zip(points, data)))
    rising = ms.ForAll(ms.Interval(t, 0, end), p.diff(t) >= 0)
    result = ms.Problem(minimize=misfit, subject_to=[rising]).solve()

    q, r = np.linalg.qr(np.vander(points, 6, increasing=True))
    grid = np.linspace(0, 1 if end == 1 else 3, 6001)
    slopes = np.vander(grid, 5, increasing=True) * np.arange(1, 6) @ np.linalg.inv(r)[1:]
    nearest = q.T @ data + slopes.T @ nnls(slopes.T, -q.T @ data)[0]
    assert result.status == "optimal"
    assert result.value / unit**2 == pytest.approx(np.sum((q @ nearest - data) ** 2), rel=1e-5)
    assert result[p](points) / unit == pytest.approx(q @ nearest, abs=1e-3)


def test_nonnegative_least_squares_with_no_for_all():
    rng = np.random.default_rng(1)
    a, b, v = rng.normal(size=(40, 35)), rng.normal(size=40), sp.symbols("v:35")
    gram, linear = a.T @ a, -2 * a.T @ b
    terms = [gram[i, j] * v[i] * v[j] for i in range(35) for j in range(35)]
    result = ms.Problem(sp.Add(*terms, *(linear * v)), subject_to=list(v)).solve()
    assert result.status == "optimal"
    assert result[v] == pytest.approx(nnls(a, b)[0], abs=1e-6)


def test_least_absolute_deviations():
    points = np.linspace(0, 1, 30)
    data = points + 0.1 * np.random.default_rng(2).normal(size=30)
    result = ms.Problem(sp.Add(*(abs(x1 + x2 * a - b) for a, b in zip(points, data)))).solve()
    dual = linprog(-data, A_eq=[np.ones(30), points], b_eq=[0, 0], bounds=(-1, 1))
    assert result.status == "optimal"
    assert result.value == pytest.approx(-dual.fun, rel=1e-8)


def test_infeasible_and_unbounded():
    empty = ms.Problem(x1**2, subject_to=[x1**2 + x2**2 <= 1, ms.ForAll(UNIT, x1 >= 2 * t)])
    assert empty.solve().status == "infeasible"
    assert (
        ms.Problem(x1**2 - x2, None, [ms.ForAll(UNIT, x2 >= t * x1)]).solve().status == "unbounded"
    )


def test_slight_concavity_is_not_rounded_away():
    problem = ms.Problem(x1**2 - 1e-14 * x2**2, subject_to=[IN_DISC])
    with pytest.raises(ms.ModelError, match="the objective.*not affine"):
        problem.solve(method="moment")


def test_exchange_agrees():
    result = ms.Problem(DISTANCE, subject_to=[TANGENTS]).solve(method="exchange")
    assert result.status == "optimal"
    assert result.value == pytest.approx((math.sqrt(8) - 1) ** 2, abs=1e-10)


@pytest.mark.parametrize("method", ["cubic", "linear"])
def test_knots_take_kinks_but_not_squares(method):
    kinked = ms.Problem(abs(x1 - 2) + abs(x2 - 2), subject_to=[TANGENTS])
    result = kinked.solve(method=method, tol=1e-5)
    assert result.status == "optimal"
    assert result.lower_bound - 1e-9 <= 4 - math.sqrt(2) <= result.upper_bound + 1e-9
    with pytest.raises(ms.ModelError, match="the objective.*not affine"):
        ms.Problem(DISTANCE, subject_to=[TANGENTS]).solve(method=method)


def test_unknown_method():
    with pytest.raises(ms.ModelError, match="joint-marginal"):
        ms.Problem(DISTANCE).solve(method="newton")
