"""Robust rows in many index variables, against their support functions in closed form."""

import numpy as np
import pytest
import sympy as sp
from catalogue import assert_optimal, assert_true_bounds
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st

import momentsip as ms
from momentsip.algebra.exact import Poly
from momentsip.algebra.region import Region
from momentsip.verify.lagrangian import Lagrangian

N = 12
e, x, y = np.array(sp.symbols(f"e:{N}")), *sp.symbols("x y")
SLOPES = np.arange(1, N + 1) * (-1) ** np.arange(N)
CUBE = ms.Box(dict.fromkeys(e, (-1, 1)))
SUPPORTS = {
    "ball": (ms.Ball(e, radius=2), 2 * sp.sqrt(650)),
    "norm": (ms.SemialgebraicSet(e, [sp.sqrt(e @ e) <= 2]), 2 * sp.sqrt(650)),
    "irrational": (ms.Ball(e, radius=sp.pi), sp.pi * sp.sqrt(650)),
    "budget": (CUBE & (sum(map(sp.Abs, e)) <= 2.5), sp.Integer(28)),
    "cube in ball": (CUBE & ms.Ball(e, radius=10), sp.Integer(78)),
    "probabilities": (ms.Simplex(e) & sp.Eq(sum(e), 1), sp.Integer(11)),
}


@pytest.mark.parametrize("name", SUPPORTS)
def test_the_worst_case_is_the_support_function(name):
    errors, support = SUPPORTS[name]
    result = ms.Problem(minimize=x, subject_to=[ms.ForAll(errors, x >= SLOPES @ e)]).solve()
    assert result.proved and result.history[0].representation == "robust counterpart"
    assert_true_bounds(result, support)
    (point,) = result.active_set().points
    assert errors.contains(point, 1e-6) and point @ SLOPES == pytest.approx(float(support))


def test_infeasible_and_unbounded_rows():
    row = ms.ForAll(ms.Ball(e), x * (1 + 2 * e[0]) + y * e[1] >= 1)
    assert ms.Problem(minimize=x, subject_to=[row]).solve().status == "infeasible"
    row = ms.ForAll(ms.Ball(e), x * (2 + e[0]) + y * e[1] >= sum(e))
    assert ms.Problem(maximize=x, subject_to=[row]).solve().status == "unbounded"


def test_a_convex_objective_beside_a_robust_row():
    row = ms.ForAll(ms.Ball(e), x + y >= SLOPES @ e)
    assert_optimal(ms.Problem(minimize=x**2 + y**2, subject_to=[row]).solve(), 325)


@given(st.lists(st.floats(-3, 3), min_size=4, max_size=4))
def test_no_multipliers_prove_more_than_is_true(numbers):
    u, v = map(Poly.variable, range(2))
    region = Region(2, (-u * u - v * v + 25, u * u - 1))
    claim = Lagrangian(region, np.array(numbers[:2]), dict.fromkeys((0, 1), np.array(numbers[2:])))
    assert claim.bound(u * 3 + v * 4, [(fmpq(-5), fmpq(5))] * 2) <= -25
