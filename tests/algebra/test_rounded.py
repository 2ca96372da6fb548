"""Floats and irrational constants: how they are read, and that rounding decides nothing."""

import math

import numpy as np
import pytest
import sympy as sp
from flint import fmpq

import momentsip as ms
from momentsip.algebra.exact import Poly, chebyshev_polynomial, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.parse import Parser, number

x, y, s, t = sp.symbols("x y s t")
ROOT = sp.sqrt(2)
LINE = ms.Interval(t, -sp.oo, sp.oo)
SHARES = sp.symbols("v:17")


@pytest.mark.parametrize(
    ("value", "meant"),
    [(0.1, fmpq(1, 10)), (0.1 + 0.2, fmpq(3, 10)), (-1 / 3, fmpq(-1, 3)), (7e-20, fmpq(7, 10**20))],
)
def test_a_float_is_the_simple_number_that_it_rounds(value, meant):
    assert number(sp.Float(value)) == Parser()(sp.Float(value)).coefficient() == meant


def test_reading_moves_no_float_by_more_than_rounding():
    rng = np.random.default_rng(0)
    for value in [2.0**-40, *(rng.normal(size=2000) * 10.0 ** rng.integers(-30, 30, 2000))]:
        moved = number(sp.Float(value)) - rational(value)
        assert abs(moved) <= rational(2.5 * math.ulp(value))


@pytest.mark.parametrize(
    ("objective", "limits", "optimum"),
    [
        (x**2 + y**2, [sp.Eq(x**2, 2), sp.Eq(x, ROOT)], 2),
        (x * y, [sp.Eq(x**2 + y**2, 1), sp.Eq(x, ROOT / 2), sp.Eq(y, ROOT / 2)], 0.5),
        (x**3, [sp.expand((x - sp.sqrt(3)) ** 2) <= 0], 3**1.5),
        (x**2 + y, [x**2 + y**2 <= 3, x >= sp.sqrt(3)], 3),
        (x * y, [x >= 0.1, y >= 0.2, x + y <= 0.3], 0.02),
        (x * y, [sp.Eq(x, 0.6), sp.Eq(y, 0.8), sp.Eq(x**2 + y**2, 1)], 0.48),
        (x * y, [sp.Eq(x, 0.5**0.5), sp.Eq(y, 0.5**0.5), sp.Eq(x**2 + y**2, 1)], 0.5),
        (x, [x >= 0, ms.ForAll(ms.Box({s: (0.1, 1), t: (0.9, 1)}) & (s + t <= 1), x >= t)], 0.9),
        (sp.expand((x - 0.7 * y) ** 2), [], 0),
        (
            sum(v**3 for v in SHARES),
            [sp.Eq(sum(SHARES), 1), *(v >= 1 / 17 for v in SHARES)],
            17**-2,
        ),
    ],
)
def test_rounding_decides_no_status(objective, limits, optimum):
    result = ms.Problem(objective, subject_to=limits).solve()
    assert result.status == "optimal" and result.value == pytest.approx(optimum, abs=1e-7)


@pytest.mark.parametrize(
    ("objective", "limits", "optimum"),
    [
        (sp.expand((x - ROOT * y) ** 2) + x - ROOT * y, [], -0.25),
        (x, [ms.ForAll(LINE, x >= (ROOT * t + 1) * (ROOT * t - 1) - 2 * t**2)], -1),
        (x, [x >= 0, ms.ForAll(ms.SemialgebraicSet([t], [t**2 <= 2, t >= ROOT]), x >= t)], ROOT),
    ],
)
def test_what_hinges_on_an_identity_of_constants_gets_no_false_bound(objective, limits, optimum):
    result = ms.Problem(objective, subject_to=limits).solve(max_order=2)
    assert result.lower_bound <= optimum <= result.upper_bound
    assert result.estimate.value == pytest.approx(float(optimum), abs=1e-6)


def test_a_tiny_stated_gap_is_still_a_gap():
    limits = [x >= 1 + sp.Rational(1, 10**20), x <= 1]
    assert ms.Problem(x**3, subject_to=limits).solve().status == "infeasible"


def test_changes_of_basis_in_one_variable():
    p = chebyshev_polynomial(40, 2) * fmpq(2, 3) + chebyshev_polynomial(7, 2) - 5
    assert p.chebyshev_terms() == {(2,) * 40: fmpq(2, 3), (2,) * 7: 1, (): -5}
    pulled = Frame.of_box([(fmpq(0), fmpq(3))]).pull((Poly.variable(0) + 1) ** 30)
    assert pulled([fmpq(1, 3)]) == 3**30


def test_huge_powers_are_refused():
    with pytest.raises(ms.ProblemTooLargeError):
        ms.Problem((sum(SHARES[:14]) + 1) ** 10).solve()
    with pytest.raises(ms.ProblemTooLargeError):
        ms.Problem(x, subject_to=[ms.ForAll(ms.Interval(t, 0, 1), x >= t**20000 - t)]).solve()
