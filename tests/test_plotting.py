import numpy as np
import pytest
import sympy as sp
from catalogue import CATALOGUE, UNIT, bifolium, y

import momentsip as ms

Figure = pytest.importorskip("matplotlib.figure").Figure


def draw(result, *args):
    ax = result.plot(*args, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    return ax


def test_the_slack_over_an_interval():
    p = ms.PolynomialVariable("p", UNIT, 1)
    ax = draw(ms.Problem(p.integral(), subject_to=[ms.ForAll(UNIT, p >= y**2)]).solve())
    grid, slack = ax.lines[-1].get_data()
    shown = np.isfinite(slack)
    np.testing.assert_allclose(slack[shown], (grid - grid**2)[shown], atol=1e-8)
    assert (grid[shown].min(), grid[shown].max()) == pytest.approx((0, 1))
    np.testing.assert_allclose(ax.collections[0].get_offsets(), [[0, 0], [1, 0]], atol=1e-8)


def test_a_set_in_the_plane_is_shown_whole():
    problem, _, points = bifolium()
    ax = draw(problem.solve())
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), points, atol=1e-8)
    assert ax.get_xlim()[0] < -1.1 and 2.2 < ax.get_xlim()[1] < 3
    assert [text.get_text() for text in ax.get_legend().texts] == [
        "index set",
        "zero slack",
        "active",
    ]


def test_bounds_against_order():
    upper = draw(bifolium().problem.solve(), "bounds").lines[0].get_xydata()
    np.testing.assert_allclose(upper, [[2, 1.2982], [3, 125 / 104]], atol=1e-4)
    assert draw(CATALOGUE["floudas-3.5"].problem.solve()).get_xlabel() == "order"


def test_names_are_not_read_as_mathematics():
    odd, x = sp.Symbol(r"$\frac$"), sp.Symbol("x")
    result = ms.Problem(x, subject_to=[ms.ForAll(ms.Interval(odd, 0, 1), x >= odd)]).solve()
    assert draw(result).get_xlabel() == r"\$\frac\$"


def test_an_expression_and_a_region():
    p, (a, s) = ms.PolynomialVariable("p", UNIT, 1), sp.symbols("a s")
    result = ms.Problem(p.integral(), subject_to=[ms.ForAll(UNIT, p >= y**2)]).solve()
    grid, values = draw(result, 2 * p + 1).lines[-1].get_data()
    shown = np.isfinite(values)
    np.testing.assert_allclose(values[shown], 2 * grid[shown] + 1, atol=1e-7)
    assert (grid[shown].min(), grid[shown].max()) == pytest.approx((0, 1), abs=1e-3)
    with pytest.raises(ms.ModelError, match="over="):
        draw(result, p * s)

    result = ms.Problem(a, subject_to=[ms.ForAll(ms.Ball([s, y]), a >= s * y)]).solve()
    circles = {s**2 + y**2 <= a: 0.5, sp.Eq(s**2 + y**2, a): 0.5, s**2 + y**2 <= 4 * a: 1}
    for relation, square in circles.items():  # the last is cut off by the set
        (outline,) = draw(result, relation).collections[0].get_paths()
        np.testing.assert_allclose(np.square(outline.vertices).sum(axis=1), square, atol=0.03)
    for wrong in ((sp.Ne(s, 1),), (s * y, ms.Ball([s, y])), (p,)):
        with pytest.raises(ms.ModelError):
            result.plot(*wrong)


def test_the_legend_stays_inside_given_axes():
    ax = draw(bifolium().problem.solve())
    legend, box = ax.get_legend().get_window_extent(), ax.get_window_extent()
    assert all(box.contains(*corner) for corner in legend.corners())
