"""Removable singularities, and poles on the boundary."""

import contextlib
import math

import pytest
import sympy as sp
from catalogue import R, assert_true_bounds
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st

import momentsip as ms
from momentsip.algebra.parse import to_sympy
from momentsip.verify.limits import with_limits
from momentsip.verify.taylor import Enclosure, series_precision

x, s, t = sp.symbols("x s t")
sin, log = sp.sin, sp.log
GATED = max(math.exp(-k * k / 2e8) / (1 + math.exp(-1 - k / 1e4)) for k in range(5000))


def highest(f, low, high):
    holds = ms.ForAll(ms.Interval(t, low, high), x >= f)
    return ms.Problem(minimize=x, subject_to=[holds]).solve()


@pytest.mark.parametrize(
    ("f", "low", "high", "maximum"),
    [
        (log(1 + t) / t, 0, 1, 1),
        (sin(5 * t / 2) / sin(t / 2), 1, 7, 5),
        ((1 - sp.cos(t)) / t**2, -1, 2, R(1, 2)),
        (1 / sin(t) - 1 / t, -1, 1, 1 / sin(1) - 1),
        ((t**2 - 1) / (t - 1), 0, 2, 3),
        (-t * log(t) - (1 - t) * log(1 - t), 0, 1, log(2)),
        (t**0.5 * log(t) ** 2, 0, 1, 16 / sp.E**2),
        (-1 / t, 0, 1, -1),
        (1 / t, 0, 1, sp.oo),
    ],
)
def test_limits_are_taken_and_boundary_poles_left_out(f, low, high, maximum):
    result = highest(f, low, high)
    assert result.proved
    assert_true_bounds(result, sp.S(maximum))


@pytest.mark.parametrize("f", [sp.cos(t) / t, sin(t) / t**2, sp.Abs(t) / sin(t)])
def test_a_true_singularity_inside_is_refused(f):
    with pytest.raises(ms.ModelError, match="constraint 1"):
        highest(f, -1, 1)


def test_a_quotient_with_poles_on_two_sides_of_a_box():
    box = ms.Box({s: (0, 3), t: (0, 3)}).constraints
    result = ms.Problem(minimize=2 * s + t, subject_to=[box, 1 / (s * t) >= 1]).solve()
    assert result.lower_bound <= 0 < result.value < 1e-6 and min(result.x.values()) > 0
    nothing = ms.Problem(minimize=s, subject_to=[box, 1 / s <= 0]).solve()
    assert nothing.status in ("infeasible", "unknown")


def test_applications_take_limits_too():
    line = ms.Interval(t, -1, 1)
    quotient, sinc = (ms.approximate(f, line, 4).error for f in (sin(t) / t, sp.sinc(t)))
    assert quotient == pytest.approx(sinc, rel=1e-7)
    design = ms.optimal_design([1, t * log(t)], ms.Interval(t, 0, 0.9))
    assert design.points[:, 0] == pytest.approx([0, 1 / math.e], abs=1e-6)


@given(st.integers(-8, 8), st.integers(1, 6), st.integers(-8, 8))
def test_taylor_coefficients_hold_on_the_whole_piece(middle, level, place):
    f = (sp.exp(t) - 1) / sin(t)
    middle, radius = fmpq(middle, 16), fmpq(1, 2 ** (level + 2))
    with series_precision():
        found = Enclosure(with_limits(f, ms.Interval(t, -1, 1)), t).series(middle, radius, True)
        point = to_sympy(middle + radius * fmpq(2 * place + 1, 17))
        for k, ball in enumerate(found[:3]):
            true = f.diff(t, k).subs(t, point).evalf(40) * to_sympy(radius) ** k / math.factorial(k)
            assert ball.contains(float(true))


@pytest.mark.parametrize(
    ("f", "low", "high", "maximum"),
    [
        (sin(2 * t) / sin(t), -1, 4, 2),
        (sp.exp(-50 * (t - 1) ** 2) / (1 + sp.exp(3 * (t - 1) ** 2)), -20, 20, 0.5),
        (sp.exp(-((t - 40) ** 2) / 2) / (1 + sp.exp(39 - t)), 0, 200, GATED),
        (sp.exp(t - sp.exp(t)), -100, 100, math.exp(-1)),
        (sp.exp(800 * t) / (1 + sp.exp(800 * t)), -1, 1, 1),
        (sp.exp(90.5 * t + 1) / (2 + sp.exp(90.5 * t)) ** 2, -1, 1, math.e / 8),
    ],
)
def test_wide_balls_do_no_harm(f, low, high, maximum):
    result = highest(f, low, high)
    assert result.proved and result.value == pytest.approx(maximum, rel=1e-7)


def test_a_constant_too_small_to_write_out_keeps_a_true_bound():
    result = ms.Problem(x, subject_to=[x >= 1 + sp.exp(-(10**12))]).solve()
    assert result.status == "optimal" and result.lower_bound <= 1 < result.upper_bound


@pytest.mark.parametrize("f", [sp.Min(t, 1) / t, sp.Max(t, 0) ** 2 / t, t**2 / sp.Abs(t)])
def test_a_kink_is_split_before_its_zero_is_cancelled(f):
    result = highest(f, 0, 1)
    assert result.proved and result.value == pytest.approx(1)


def test_a_pole_at_a_kink_is_no_foreign_error():
    with contextlib.suppress(ms.ModelError):
        holds = ms.ForAll(ms.Interval(t, -1, 1), x >= sp.Abs(t) / t**2)
        assert ms.Problem(x, subject_to=[holds]).solve().x is None


def test_the_imaginary_part_of_a_root_is_on_the_principal_branch():
    assert highest(sp.im(sp.sqrt(t)), -4, -1).value == pytest.approx(2)
