"""`Result.certify` against optima that are known in closed form."""

import json
from fractions import Fraction

import flint
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import momentsip as ms
from momentsip.certify.translation import plain_names

x, y, z, t, s, a, b, c = sp.symbols("x y z t s a b c")
x1, x2, x3, x4, x5, x6, x7 = xs = sp.symbols("x1:8")
R = sp.Rational
UNIT = ms.Interval(t, 0, 1)


def on_box(objective, ranges):
    limits = [r for v, (low, high) in zip(xs, ranges) for r in (v >= R(low), v <= R(high))]
    return ms.Problem(minimize=objective, subject_to=limits)


def rosenbrock(n):
    v = sp.symbols(f"v:{n}")
    return ms.Problem(sum(100 * (q - p**2) ** 2 + (1 - p) ** 2 for p, q in zip(v, v[1:])))


def kissing(n, degree):
    """Delsarte's bound, which is attained in dimensions 8 and 24."""
    f = sp.symbols(f"f1:{degree + 1}")
    basis = [sp.gegenbauer(k, R(n - 2, 2), t) for k in range(1, degree + 1)]
    total = 1 + sum(v * g / g.subs(t, 1) for v, g in zip(f, basis))
    below = ms.ForAll(ms.Interval(t, -1, R(1, 2)), total <= 0)
    return ms.Problem(1 + sum(f), subject_to=[below, *(v >= 0 for v in f)])


def one_sided():
    """The best linear minorant of t**2 on [0, 2] is its tangent at 1."""
    p = ms.PolynomialVariable("p", ms.Interval(t, 0, 2), 1)
    return ms.Problem(maximize=p.integral(), subject_to=[ms.ForAll(p.domain, p <= t**2)])


def chebyshev(degree):
    """The distance from t**(degree + 1) to the polynomials of that degree is 2**-degree."""
    p = ms.PolynomialVariable("p", ms.Interval(t, -1, 1), degree)
    error = 2**degree * t ** (degree + 1) - p
    return ms.Problem(c, subject_to=[ms.ForAll(p.domain, sp.Abs(error) <= c)])


def markov():
    """Markov's inequality: a cubic bounded by 1 has slope at most 9."""
    p = ms.PolynomialVariable("p", ms.Interval(t, -1, 1), 3)
    slope = p.diff(t).subs(t, 1)
    return ms.Problem(maximize=slope, subject_to=[ms.ForAll(p.domain, sp.Abs(p) <= 1)])


def least(objective, *constraints):
    return ms.Problem(minimize=objective, subject_to=constraints)


def cycle_cut():
    v = xs[:5]
    cut = sum((1 - v[i] * v[i - 1]) / 2 for i in range(5))
    return ms.Problem(maximize=cut, subject_to=[sp.Eq(u**2, 1) for u in v])


# Papp and Yildiz, section 7.3
BUTCHER = on_box(
    x6 * x2**2 + x5 * x3**2 - x1 * x4**2 + x4**3 + x4**2 - x1 / 3 + 4 * x4 / 3,
    [(-1, 0), ("-.1", ".9"), ("-.1", ".5"), (-1, "-.1"), ("-.1", "-.05"), ("-.1", "-.03")],
)
MAGNETISM = on_box(x1**2 + 2 * sum(v**2 for v in xs[1:]) - x1, [(-1, 1)] * 7)
CAPRASSE = on_box(
    (-x1 * x3**3 + 4 * x2 * x3**2 * x4 + 4 * x1 * x3 * x4**2 + 2 * x2 * x4**3)
    + (4 * x1 * x3 + 4 * x3**2 - 10 * x2 * x4 - 10 * x4**2 + 2),
    [("-.5", ".5")] * 4,
)
CUSP = ms.SemialgebraicSet([t, s], [t >= 0, t**2 >= s**3])
LOBES = ms.SemialgebraicSet([t, s], [(t + 5 * s) * t**2 >= (t**2 + s**2) ** 2])

# The problem, its optimum, and whether the certified bound lies above it
BELOW, ABOVE = -1, 1
CASES = {
    "sparse and unbounded": (rosenbrock(8), 0, BELOW),
    "singular Gram matrices": (least((x - y) ** 4 + (x + y - 1) ** 2), 0, BELOW),
    "homogenized": (least(x + y, x * y >= 1, x >= 0, y >= 0), 2, BELOW),
    "binary": (cycle_cut(), 4, ABOVE),
    "dependent equalities": (
        least(x * y, sp.Eq(x + y, 1), sp.Eq(2 * x + 2 * y, 2), x**2 <= 4),
        -6,
        BELOW,
    ),
    "one point": (least(x, x**2 + y**2 <= 0), 0, BELOW),
    "far from the origin": (least(x + y, (x - 10**4) ** 2 + y**2 <= 2), 9998, BELOW),
    "high degree": (least(sp.chebyshevt(25, x) + x, x >= -1, x <= 1), -2, BELOW),
    "quotient": (least((x**2 + 1) / (x + 2), x >= 0, x <= 3), 2 * sp.sqrt(5) - 4, BELOW),
    "matrix hypothesis": (least(a + b, ms.PSD([[a, 1], [1, 2 * b]])), sp.sqrt(2), BELOW),
    "Guo 4.3": (least(b, ms.ForAll(LOBES, a * t + b >= s)), R(125, 104), ABOVE),
    "noncompact": (least(-a / 2, ms.ForAll(CUSP, (1 - 3 * s) * a + 3 * t)), R(-3, 4), ABOVE),
    "half line": (least(a + b, ms.ForAll(ms.Interval(t, 0, sp.oo), a + b * t**2 >= t)), 1, ABOVE),
    "union": (least(a, ms.ForAll(ms.Interval(t, -3, -2) | UNIT, a >= -((t + 1) ** 2))), -1, ABOVE),
    "negative denominator": (least(a, ms.ForAll(UNIT, a >= 1 / (t - 2) ** 3)), R(-1, 8), ABOVE),
    "matrix": (
        least(a, ms.ForAll(ms.Sphere([t, s]), ms.PSD([[a - t, s], [s, a + t]]))),
        1,
        ABOVE,
    ),
    "forced zero": (least(a, ms.ForAll(UNIT, (t - R(1, 3)) ** 2 * (a - t) >= 0)), 1, ABOVE),
    "identity": (least(a, ms.ForAll(ms.Sphere([t, s]), sp.Eq(a * t**2 + b * s**2, 2))), 2, ABOVE),
    "implied equality": (
        least(a + b, a >= 1, a <= 1, ms.ForAll(UNIT, a + b * t >= 3 * t**2)),
        3,
        ABOVE,
    ),
    "simplex": (least(c, ms.ForAll(ms.Simplex([t, s, z]), c >= t * s * z)), R(1, 27), ABOVE),
    "minimax": (least(c, ms.ForAll(UNIT, (a - t) ** 2 <= c)), R(1, 4), ABOVE),
    "badly scaled": (kissing(24, 20), 196560, ABOVE),
    "integral": (one_sided(), 2, BELOW),
    "derivative": (markov(), 9, BELOW),
    "unknown polynomial": (chebyshev(20), 1, ABOVE),
}


@pytest.mark.parametrize("name", CASES)
def test_default_bound_is_true_and_close(name):
    problem, optimum, side = CASES[name]
    certificate = problem.solve().certify()
    assert certificate.verify()
    assert 0 <= side * (R(certificate.bound) - optimum) <= 1e-6


@pytest.mark.parametrize(
    "problem, bound",
    [
        (BUTCHER, Fraction(-2159, 1500) - Fraction(1, 10**18)),
        (MAGNETISM, Fraction(-1, 4) - Fraction(1, 10**18)),
        (MAGNETISM, Fraction(-1, 4)),
        (CAPRASSE, Fraction("-3.1800966258449983") - Fraction(1, 10**15)),
        (CASES["Guo 4.3"][0], Fraction(125, 104) + Fraction(1, 10**20)),
        (CASES["quotient"][0], Fraction("0.4721359549995793928")),
        (MAGNETISM, -(10**400)),
        (MAGNETISM, -0.3),
        (least(x, x**2 + y**2 <= 1, x + y >= 3), 1000),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_given_bound_is_the_one_proved(problem, bound):
    precision = flint.ctx.prec
    certificate = problem.solve().certify(bound=bound)
    assert certificate.verify() and certificate.bound == bound
    assert flint.ctx.prec == precision


@pytest.mark.parametrize("excess", [Fraction(1, 10**k) for k in (0, 8, 20)])
@pytest.mark.parametrize(
    "problem, optimum, side",
    [
        (BUTCHER, R(-2159, 1500), BELOW),
        *(CASES[name] for name in ("quotient", "half line", "integral")),
    ],
)
def test_a_false_bound_is_never_certified(problem, optimum, side, excess):
    false = R(str(sp.N(optimum, 40))) - side * excess
    with pytest.raises(ms.MomentSIPError, match="is false"):
        problem.solve().certify(bound=false)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(-9, 9), min_size=5, max_size=5), st.integers(-3, 3))
def test_random_quintics_against_their_critical_points(coefficients, exponent):
    f = sp.Poly([1, *coefficients], x) * R(10) ** exponent
    points = [-1, 2, *(root for root in f.diff().real_roots() if -1 < root < 2)]
    optimum = min(sp.N(f.as_expr().subs(x, sp.N(point, 50)), 40) for point in points)
    bound = least(f.as_expr(), x >= -1, x <= 2).solve().certify().bound
    assert -1e-30 <= optimum - R(bound) <= 1e-6 * max(abs(optimum), min(1, 10.0**exponent))


def test_the_point_is_feasible_for_the_users_own_polynomial():
    certificate = one_sided().solve().certify()
    p = R(certificate.point["p_0"]) + R(certificate.point["p_1"]) * t
    assert sp.discriminant(t**2 - p, t) <= 0
    assert sp.integrate(p, (t, 0, 2)) >= R(certificate.bound)


def test_floats_are_stated_as_solve_reads_them(tmp_path):
    problem = least(a, ms.ForAll(ms.Ball([t], 0, 0.1), sp.Abs(t - 0.3) <= a + 0.6))
    problem.solve().certify().save(tmp_path / "proof.json")
    stated = json.loads((tmp_path / "proof.json").read_text())["statement"]["constraints"]
    constants = {Fraction(c["nonnegative"]["1"]) for c in stated}
    assert constants == {Fraction(9, 10), Fraction(3, 10)}
    ((ball,),) = stated[0]["for_all"]["union"]
    assert Fraction(ball["nonnegative"]["1"]) == Fraction(1, 100)


def test_names_are_made_plain_and_assumptions_are_stated():
    alpha, odd = sp.Symbol("α", positive=True), sp.Symbol("x[1]\x1b")
    printed = str(least(alpha + odd**2).solve().certify())
    assert "minimize x_1^2 + alpha" in printed and "alpha >= 0" in printed
    assert plain_names(["x[1]", "x_1", "x_1", "1", "_h"]) == ["x_1_2", "x_1", "x_1_3", "v1", "v_h"]


@pytest.mark.parametrize(
    "problem, message",
    [
        (least(x**2 - sp.sqrt(2) * x), r"objective: sqrt\(2\) is not rational"),
        (least(a, ms.ForAll(ms.Interval(t, 0, sp.pi), a >= t)), "constraint 1: pi is not rational"),
        (least(a, ms.ForAll(UNIT, a >= sp.exp(t))), r"exp\(t\) is not a polynomial"),
        (least(x, x**2 <= 1, x >= 2), "infeasible"),
        (least(x, x <= 1), "unbounded"),
        (least(a, a <= 0, ms.ForAll(UNIT, a >= t)), "no point"),
    ],
)
def test_what_cannot_be_certified_is_refused(problem, message):
    result = problem.solve()
    with pytest.raises(ms.ModelError, match=message):
        result.certify()


def test_a_point_that_no_rational_can_replace():
    result = least(a, sp.Eq(a**2, 2), ms.ForAll(UNIT, a >= t)).solve()
    with pytest.raises(ms.MomentSIPError, match="No certificate was found"):
        result.certify()


def test_bad_arguments():
    result = MAGNETISM.solve()
    for bound in ("-1", True, float("nan"), float("-inf"), -sp.pi, 1j, x):
        with pytest.raises(ms.ModelError, match="finite rational"):
            result.certify(bound)
    with pytest.raises(ms.MomentSIPError, match="Raise time_limit"):
        result.certify(time_limit=1e-9)
