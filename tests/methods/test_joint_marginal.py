"""The value function and the algorithm of Lasserre's paper."""

import numpy as np
import pytest
import sympy as sp

import momentsip as ms

x, x1, x2, y, y1, y2 = sp.symbols("x x1 x2 y y1 y2")
X, Y = ms.Interval(x, -1, 1), ms.Interval(y, -1, 1)
GRID = np.linspace(-1, 1, 4001)
SQUARE = ms.Box({x1: (-2, 2), x2: (-2, 2)}).constraints
ARC = ms.ForAll(ms.Sphere([y1, y2]) & (y2 >= 0), x1 * y1 + x2 * y2 <= 1)


@pytest.mark.parametrize("order, mean", [(1, 0.07735), (2, 0.03934), (4, 0.01448), (6, 0.00756)])
def test_mean_gap_above_the_absolute_value(order, mean):
    gap = ms.value_function(x * y, Y, X, order)(GRID) - np.abs(GRID)
    assert gap.min() >= -1e-9
    assert np.trapezoid(gap, GRID) / 2 == pytest.approx(mean, abs=6e-6)


def test_gap_falls_on_a_moving_set():
    chord = ms.SemialgebraicSet([y], [x**2 + y**2 <= 1])
    gaps = [ms.value_function(y, chord, X, d)(GRID) - np.sqrt(1 - GRID**2) for d in (1, 2, 3)]
    assert min(gap.min() for gap in gaps) >= -1e-9
    assert gaps[0].mean() > 2 * gaps[1].mean() > 4 * gaps[2].mean()


def test_a_set_that_is_empty_for_some_x():
    phi = ms.value_function(y, ms.SemialgebraicSet([y], [y**2 <= x]), X, 2)
    right = GRID[GRID >= 0]
    assert (phi(right) >= np.sqrt(right) - 1e-9).all()
    assert phi(-0.5) < 0


@pytest.mark.parametrize("over", [ms.Ball([x1, x2]), ms.Simplex([x1, x2])])
def test_support_function_of_the_disc(over):
    points = np.random.default_rng(0).uniform(-1, 1, (300, 2))
    points = points[[over.contains(point) for point in points]]
    phis = [ms.value_function(x1 * y1 + x2 * y2, ms.Ball([y1, y2]), over, d) for d in (1, 2)]
    gaps = [phi(points) - np.hypot(*points.T) for phi in phis]
    assert min(gap.min() for gap in gaps) >= -1e-9
    assert gaps[1].mean() < gaps[0].mean() < 0.05


@pytest.mark.filterwarnings("ignore::momentsip.EmptySetWarning")
@pytest.mark.parametrize(
    "arguments, words",
    [
        ((x * y, Y, ms.Sphere([x]), 1), "over must be"),
        ((x * y, Y, ms.Interval(x, 0, sp.oo), 1), "bounded"),
        ((x * y, [y], X, 1), "index_set"),
        ((x * y, X, X, 1), "both sets"),
        ((x1 * y, Y, X, 1), "x1 is a variable of neither"),
        ((x * y, Y, X, 0), "order"),
        ((x * y**4, Y, X, 1), "too low"),
        ((y, ms.SemialgebraicSet([y], [y**2 <= -1]), X, 1), "No polynomial above"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises(ms.ModelError, match=words):
        ms.value_function(*arguments)


def test_a_feasible_point_with_an_open_gap():
    """Problem M of the paper, whose optimum is 1."""
    problem = ms.Problem((x1 - 2) ** 2 + x2**2, subject_to=[ARC, SQUARE])
    result = problem.solve(method="joint-marginal")
    angles = np.linspace(0, np.pi, 1001)
    worst = (result[x1] * np.cos(angles) + result[x2] * np.sin(angles)).max()
    assert result.status == "feasible" and "exchange" in result.message
    assert 0.9 <= worst <= 1
    assert result.lower_bound <= 1 <= result.value <= 2.25
    closer = problem.solve(method=ms.JointMarginal(margin=1e-3))
    assert 1 <= closer.value < min(result.value, 1.01)


def test_epsilon_falls_to_zero_where_the_value_function_is_exact():
    family = ms.ForAll(Y, x1**2 - y**2 <= x2)
    result = ms.Problem(x2, subject_to=[family, SQUARE]).solve(method=ms.JointMarginal(steps=3))
    assert len(result.history) == 3
    assert result.value == pytest.approx(0, abs=1e-6)


def test_it_asks_for_bounds():
    with pytest.raises(ms.ModelError, match="no bounds are known for x2"):
        ms.Problem(x1, subject_to=[ARC, abs(x1) <= 1]).solve(method="joint-marginal")


@pytest.mark.parametrize("options", [{"order": 0}, {"steps": 1.5}, {"margin": -1}])
def test_bad_options(options):
    with pytest.raises(ms.ModelError, match=next(iter(options))):
        ms.JointMarginal(**options)


def test_a_value_function_of_low_degree_over_an_ellipse():
    u, v, s = sp.symbols("u v s")
    ellipse = ms.SemialgebraicSet([u, v], [(u - 1 + v) ** 2 + 4 * v**2 <= 1])
    # The least mean of a line above a square on [-1, 1] is that of the constant 1.
    phi = ms.value_function(s * (u - 1 + v) ** 2, ms.Interval(s, 0, 1), ellipse, 2, degree=1)
    assert phi.degree == 1 and phi(1.2, 0.1) == pytest.approx(1, abs=1e-4)
    p = ms.PolynomialVariable("p", ellipse, 4)
    same = ms.ForAll(ms.Box({u: (0, 1), v: (0, 1)}), sp.Eq(p, (u - 1 + v) ** 2 * v**2 + u))
    total = ms.Problem(minimize=p.integral(), subject_to=[same]).solve().value
    assert total == pytest.approx(np.pi / 2 * (1 / 96 + 1))
    with pytest.raises(ms.ModelError, match="order of at least 3"):
        ms.JointMarginal(order=2, degree=5)
