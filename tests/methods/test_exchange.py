"""The exchange method, against closed forms and against brute force on grids."""

import math

import numpy as np
import pytest
import sympy as sp

import momentsip as ms
from momentsip.methods.exchange import rounds

x, x1, x2, x3, x4, y, y1, y2 = sp.symbols("x x1:5 y y1 y2")
UNIT, BOTH = ms.Interval(y, 0, 1), ms.Interval(y, -1, 1)
DISC = ms.Ball([y1, y2])
ARC = ms.Sphere([y1, y2]) & (y2 >= 0)
HALF = sp.Rational(1, 2)


def box(radius, *variables):
    return list(ms.Box(dict.fromkeys(variables, (-radius, radius))).constraints)


def low(objective, *constraints):
    return ms.Problem(minimize=objective, subject_to=constraints)


def high(objective, *constraints):
    return ms.Problem(maximize=objective, subject_to=constraints)


def problem_2(a=x1, b=x2, unit=1):
    """Problem 2 in Lasserre's table: nonconvex, with four local minima."""
    g = (1 - a**2 * y**2) ** 2 - a * y**2 - b**2 + b
    return a**2 / 3 + b**2 + a / 2, ms.ForAll(UNIT, unit * g <= 0)


OPTIMUM_2 = 21 / 16 - math.sqrt(5) / 2
p = ms.PolynomialVariable("p", BOTH, 2)
FIXED = {
    "boxed": (low(*problem_2(), box(2, x1, x2)), OPTIMUM_2),
    "no bounds": (low(*problem_2()), OPTIMUM_2),
    "wide box": (low(*problem_2(), box(1000, x1, x2)), OPTIMUM_2),
    "bad units": (
        low(*problem_2(1e4 * x1, x2 / 1e4, 1e-7), box(2e-4, x1), box(2e4, x2)),
        OPTIMUM_2,
    ),
    "far box": (
        high(
            (x1 - 1e5) * x2,
            ms.ForAll(DISC, (x1 - 1e5) * y1 + x2 * y2 <= 1),
            [x1 >= 1e5 - 2, x1 <= 1e5 + 2, box(2, x2)],
        ),
        0.5,
    ),
    "singular equation": (
        low(
            (x1 + x2 - 2) ** 2 + (x1 - x2) ** 2 + 7.5 * (x1 - x2 - x3) ** 2,
            ms.ForAll(ARC, x1 * y1 + x2 * y2 <= 1),
            [sp.Eq(x3**2, (x1 - x2) ** 2), x3 >= 0, x3 <= 4, box(2, x1, x2)],
        ),
        6 - math.sqrt(32),
    ),
    "merging contacts": (
        low(x2, ms.ForAll(BOTH, 2 * x1**2 * y**2 - y**4 + x1**2 <= x2), box(2, x1, x2)),
        0,
    ),
    "moving contact": (
        low(x2, ms.ForAll(BOTH, x2 >= -((x1 - y) ** 2)), box(1, x1), box(1000, x2)),
        0,
    ),
    "no interior": (low(x1 + x2**3, ms.ForAll(UNIT, x1**2 * y + x2**2 <= 0), box(1, x1, x2)), 0),
    "union": (
        low(
            x**2,
            ms.ForAll(ms.Interval(y, -1, -0.25) | ms.Interval(y, HALF, 1), 9 * (x - y) ** 2 >= 1),
            box(2, x),
        ),
        1 / 144,
    ),
    "root of the index": (
        high(
            x1 * x2, ms.ForAll(UNIT, x1 * sp.sqrt(y) + x2 * (1 - y) <= 1), x1 >= 0, box(3, x1, x2)
        ),
        math.sqrt(27) / 8,
    ),
    "kink and quotient of the index": (
        high(x1 * x2, ms.ForAll(BOTH, x1 * abs(y) + x2 / (2 + y) <= 1), x1 >= 0, box(3, x1, x2)),
        0.25,
    ),
    "smooth": (
        high(x1 * x2, ms.ForAll(ms.Interval(y, 0, 7), x1 * sp.cos(y) + x2 * sp.sin(y) <= 1)),
        0.5,
    ),
    "unbounded index": (
        high(
            x1 * x2,
            ms.ForAll(ms.Interval(y, -sp.oo, sp.oo), y**2 - 2 * x1 * y + 1 >= x2**2),
            box(3, x1, x2),
        ),
        0.5,
    ),
    "matrix": (
        high(
            x1 * x2,
            ms.ForAll(UNIT, ms.PSD([[1 - x1 * y, x2 * y], [x2 * y, 1 + x1 * y]])),
            box(3, x1, x2),
        ),
        0.5,
    ),
    "identity": (
        low(x1 + x2, ms.ForAll(UNIT, sp.Eq((x1**2 - 1) * y + x1 * x2, 2)), box(3, x1, x2)),
        -3,
    ),
    "kink of x": (
        low((x1 - 0.1) ** 2 + x2**2, ms.ForAll(UNIT, abs(x1) + y * x2 >= 1), box(2, x1, x2)),
        0.81,
    ),
    "root of x": (
        high(x1 + x2, ms.ForAll(UNIT, sp.sqrt(x1) * y + x2 <= 1), x1 >= 0, box(3, x1, x2)),
        4 - math.sqrt(3),
    ),
    "quotient objective": (
        low((x1 + 1) / (x2 + 3), ms.ForAll(DISC, x1 * y1 + x2 * y2 <= HALF), box(2, x1, x2)),
        (3 - math.sqrt(9 - 8.75 * 0.75)) / 8.75,
    ),
    "root objective": (high(sp.sqrt(x), ms.ForAll(UNIT, x**3 * y <= 8), x >= 0, x <= 5), 2**0.5),
    "unknown polynomial": (
        high(p.at({y: 0}) * p.at({y: 1}), ms.ForAll(BOTH, abs(p) <= 1 - y / 2)),
        0.5,
    ),
    "feasibility": (low(None, ms.ForAll(BOTH, (x1 - y) ** 2 + x2**2 >= 0.9), box(1, x1, x2)), 0),
}

TRIANGLE = (y1 >= 0, y2 >= 0, 3 * y1 + 4 * y2 <= 12)
VANISHING = ms.SemialgebraicSet([y], [y**2 <= x1])
MOVING = {
    "incircle": (
        high(x3, [ms.ForAll(ms.Ball([y1, y2], [x1, x2], x3), g) for g in TRIANGLE], x3 >= 0),
        1,
    ),
    "inscribed rectangle": (
        high(
            (x2 - x1) * (x4 - x3),
            ms.ForAll(ms.Box({y1: (x1, x2), y2: (x3, x4)}), y1**2 + y2**2 <= 1),
            [x1 <= x2, x3 <= x4, box(1, x1, x2, x3, x4)],
        ),
        2,
    ),
    "circle in an ellipse": (
        high(
            x3,
            ms.ForAll(ms.Sphere([y1, y2], [x1, x2], x3), y1**2 + 4 * y2**2 <= 4),
            box(2, x1, x2, x3),
        ),
        1,
    ),
    "rational end": (
        high(
            x2 - 2 * x1,
            ms.ForAll(ms.SemialgebraicSet([y], [y >= 0, x1 * y <= 1]), y + x2 <= 0),
            [x1 >= 0.25, box(4, x1, x2)],
        ),
        -math.sqrt(8),
    ),
    # Jongen, Rueckmann and Stein: the feasible set is not closed.
    "vanishing set": (
        low((x1 - 0.25) ** 2 + x2**2, ms.ForAll(VANISHING, y + x2 <= 0), box(1, x1, x2)),
        1 / 16,
    ),
    "feasible only where empty": (
        low((x1 - 1) ** 2 + x2**2, ms.ForAll(VANISHING, y + x2 + 2 <= 0), box(1, x1, x2)),
        1,
    ),
}


@pytest.mark.parametrize("name", FIXED | MOVING)
def test_known_optimum(name):
    problem, optimum = (FIXED | MOVING)[name]
    result = problem.solve()
    assert result.status == "optimal"
    assert result.lower_bound - 1e-10 <= optimum <= result.upper_bound + 1e-10
    assert result.value == pytest.approx(optimum, abs=2e-7)
    assert result[problem.objective] == pytest.approx(result.value, abs=1e-9)


def test_an_infimum_that_is_not_attained_is_approached_from_inside():
    assert -1e-7 < MOVING["feasible only where empty"][0].solve()[x1] < 0


def test_a_set_does_not_vanish_in_the_last_digit():
    """The best x is the edge at which the point y = -1 leaves the set."""
    family = ms.ForAll(BOTH & (0.3 * x1 * y + 1.2 * x2 - 0.5 * y >= 0), y >= 0)
    result = high(x1 + x2, family, box(1, x1, x2)).solve()
    assert result.status == "optimal"
    assert result.value == pytest.approx(5 / 6, abs=1e-7)
    assert -0.3 * result[x1] + 1.2 * result[x2] + 0.5 < 0


def test_solutions_contacts_and_multipliers_reach_rounding_level():
    tangent = ms.ForAll(DISC, 2 * (x1 * y1 + x2 * y2) <= 2)
    result = high(x1 * x2, tangent, x1 >= 0, box(2, x1, x2)).solve()
    root = math.sqrt(0.5)
    assert [result[x1], result[x2]] == pytest.approx([root, root], abs=1e-13)
    assert result.active_set().points == pytest.approx(np.array([[root, root]]), abs=1e-12)
    assert result.active_set().weights == pytest.approx([0.5], abs=1e-10)


def test_both_mirror_solutions_are_listed():
    result = high(x1 * x2, ms.ForAll(DISC, x1 * y1 + x2 * y2 <= 1), box(2, x1, x2)).solve()
    assert sorted(s[x1] for s in result.solutions) == pytest.approx([-(0.5**0.5), 0.5**0.5])


def test_each_constraint_has_its_own_active_set():
    problem = MOVING["incircle"][0]
    result = problem.solve()
    found = [result.active_set(c).points for c in problem.constraints[:3]]
    assert np.vstack(found) == pytest.approx(np.array([[0, 1], [1, 0], [1.6, 1.8]]), abs=1e-10)


@pytest.mark.parametrize(
    "constraint",
    [
        ms.ForAll(BOTH, (x1 - y) ** 2 + x2**2 >= 1.1),
        ms.ForAll(ms.Interval(y, x1, x1 + 1), y * x2 >= 1.1),
    ],
)
def test_infeasible(constraint):
    assert low(x1 * x2, constraint, box(1, x1, x2)).solve().status == "infeasible"


def test_linear_problem():
    error = ms.ForAll(BOTH, abs(y**3 - x1 * y - x2) <= x3)
    result = low(x3, error).solve(method="exchange")
    assert result.status == "optimal"
    assert result.value == pytest.approx(0.25, abs=1e-12)
    assert result.active_set().points[:, 0] == pytest.approx([-1, -0.5, 0.5, 1], abs=1e-9)


def test_an_empty_index_set_warns():
    nothing = ms.ForAll(ms.SemialgebraicSet([y], [y**2 <= -1]), x**3 * y >= 1)
    with pytest.warns(ms.EmptySetWarning):
        assert low(x**3, nothing, box(1, x)).solve().value == pytest.approx(-1)


def test_missing_bounds_are_asked_for_by_name():
    with pytest.raises(ms.ModelError, match="no bounds are known for x1, x2"):
        high(x1**2, ms.ForAll(BOTH, x1 * y <= x2)).solve()


def test_a_pole_names_its_constraint():
    with pytest.raises(ms.ModelError, match="constraint 1.*pole"):
        low(x**3, ms.ForAll(BOTH, x / y <= 1), box(1, x)).solve()


def test_bad_rounds():
    with pytest.raises(ms.ModelError, match="rounds"):
        ms.Exchange(rounds=0)


CIRCLE = high(x1**2 + x2**2, ms.ForAll(DISC, x1 * y1 + x2 * y2 <= 1), box(2, x1, x2))


def test_a_limit_on_rounds_leaves_true_bounds():
    result = CIRCLE.solve(method=ms.Exchange(rounds=2))
    assert result.status == "feasible" and len(result.history) == 2
    assert result.lower_bound <= 1 < result.upper_bound <= 8.001
    assert "rounds" in result.message


def test_ctrl_c_keeps_the_best_point(monkeypatch):
    solve, calls = rounds.solve_master, []

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return solve(*arguments)

    monkeypatch.setattr(rounds, "solve_master", interrupted)
    result = CIRCLE.solve(ms.Exchange(rounds=5))
    assert result.status == "feasible" and "Ctrl-C" in result.message
    assert result.value == pytest.approx(1)


def test_time_limit():
    result = CIRCLE.solve(time_limit=1e-9)
    assert result.status == "unknown" and "time limit" in result.message


def test_branching_closes_what_the_hierarchy_leaves_open():
    """At order 1 the relaxation of this indefinite objective is not exact."""
    f = x1 * x2 + x2 * x3 + x1 * x3
    result = low(f, ms.ForAll(BOTH, (x1 + x2 + x3) * y <= 2), box(1, x1, x2, x3)).solve(
        method="exchange", max_order=1
    )
    assert result.status == "optimal"
    assert result.lower_bound <= -1 <= result.upper_bound
    assert result.history[0].lower_bound < -1.01


@pytest.mark.parametrize("seed", range(8))
def test_random_problems_against_a_grid(seed):
    """Odd seeds make the index set move. Grid points with a safe margin are truly feasible."""
    c = np.random.default_rng(seed).normal(size=13).round(2)

    def objective(a, b):
        return c[0] * a + c[1] * b + c[2] * a * b + c[3] * a**2 + c[4] * b**3

    def slack(a, b, t):
        plain = 0.6 + c[5] * a * t + c[6] * b * t**2 + c[7] * a * b + c[8] * t**3 / 3
        return plain + c[9] * a**2 * t + c[10] * b

    def ends(a, b):
        return (-0.7 + c[11] * a / 3, 0.2 + c[12] * b / 2) if seed % 2 else (0 * a - 1, 0 * b + 1)

    def least(a, b):
        first, last = ends(a, b)
        t = first + (last - first) * np.linspace(0, 1, 401)[:, None]
        return np.where(first <= last, slack(a, b, t).min(axis=0), np.inf)

    family = ms.ForAll(ms.Interval(y, *ends(x1, x2)), slack(x1, x2, y) >= 0)
    result = low(objective(x1, x2), family, box(1, x1, x2)).solve()
    a, b = np.mgrid[-1:1:81j, -1:1:81j].reshape(2, -1)
    best = objective(a, b)[least(a, b) > 1e-3].min()
    assert result.status == "optimal"
    assert result.lower_bound <= best + 1e-12
    assert least(np.array([result[x1]]), np.array([result[x2]]))[0] >= -1e-9
