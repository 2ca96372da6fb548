"""Exchange on index points, which goes before a dear relaxation."""

import numpy as np
import pytest
import sympy as sp
from catalogue import assert_true_bounds

import momentsip as ms

w, error = sp.symbols("w error")


def filter_problem(count, *bands):
    h = sum(a * sp.cos(k * w) for k, a in enumerate(sp.symbols(f"a:{count}")))
    held = [ms.ForAll(ms.Interval(w, a, b), sp.Abs(h - f) <= error) for a, b, f in bands]
    return ms.Problem(minimize=error, subject_to=held)


def test_a_wave_has_no_better_approximation_than_zero():
    result = filter_problem(30, (0, sp.pi, sp.cos(30 * w))).solve()
    assert result.proved and result.history[0].solver == "exchange on points"
    assert_true_bounds(result, sp.S.One)
    np.testing.assert_allclose(
        result.active_set().points[:, 0], np.linspace(0, np.pi, 31), atol=1e-6
    )


def test_it_agrees_with_the_hierarchy_and_moments_are_still_there():
    problem = filter_problem(24, (0, 1, 1), (1.3, sp.pi, 0))
    quick, plain = problem.solve(), problem.solve("moment")
    assert quick.proved and quick.value == pytest.approx(plain.value, abs=1e-9)
    assert plain.history[0].solver == "native"
    mass = sum(quick.moments(c).riesz(1) for c in problem.constraints)
    assert mass == pytest.approx(1, abs=1e-5)


def test_an_optimum_below_rounding_gives_a_feasible_filter():
    result = filter_problem(41, (0, 0.2, 1), (2.6, sp.pi, 0)).solve()
    assert result.status == "optimal" and 0 <= result.upper_bound < 1e-7
