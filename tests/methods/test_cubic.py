"""The methods with knots: published values, feasibility of x, and honest statuses."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp

import momentsip as ms

t, u, x, y, z = sp.symbols("t u x y z")
LINE, UNIT = ms.Interval(t, -1, 1), ms.Interval(t, 0, 1)
both = pytest.mark.parametrize("method", [ms.Cubic, ms.Linear])


def kissing(dimension):
    """Delsarte's bound at degree 20, with Gegenbauer polynomials that are 1 at t = 1."""
    g = [sp.Poly(1, t, domain="QQ"), sp.Poly(t, t, domain="QQ")]
    for k in range(1, 20):
        g.append(
            ((2 * k + dimension - 2) * g[1] * g[k] - k * g[k - 1]).quo_ground(k + dimension - 2)
        )
    weights = sp.symbols("g1:21", nonnegative=True)
    f = 1 + sum(w * p.as_expr() for w, p in zip(weights, g[1:]))
    code = ms.ForAll(ms.Interval(t, -1, sp.Rational(1, 2)), f <= 0)
    return ms.Problem(minimize=1 + sum(weights), subject_to=[code])


def minimax(misfit, domain=LINE):
    return ms.Problem(minimize=z, subject_to=[ms.ForAll(domain, sp.Abs(misfit) <= z)])


def least(objective, *constraints, domain=UNIT):
    stated = [ms.ForAll(domain, c) if c.has(t) else c for c in constraints]
    return ms.Problem(minimize=objective, subject_to=stated)


def brackets(result, optimum):
    room = 1e-13 * max(1, abs(optimum))
    return result.lower_bound - room <= optimum <= result.upper_bound + room


@pytest.mark.parametrize(
    ("dimension", "cubic", "linear", "bound"),
    [(2, 3, 11, 6), (3, 5, 33, 13), (4, 14, 108, 25), (8, 22, 661, 240)],
)
def test_kissing_numbers(dimension, cubic, linear, bound):
    """Harris and Parrilo, Table 1."""
    problem = kissing(dimension)
    for method in (ms.Cubic(cubic), ms.Linear(linear)):
        result = problem.solve(method)
        assert math.floor(result.upper_bound) == bound
        assert [record.order for record in result.history] == [method.knots]


def test_adaptive_knots_in_dimension_24():
    result = kissing(24).solve(ms.Cubic())
    assert result.status == "optimal" and brackets(result, 196560)
    assert result.history[-1].order <= 200
    assert result.active_set().points[:, 0] == pytest.approx(
        [-1, -0.5, -0.25, 0, 0.25, 0.5], abs=1e-4
    )


def ar2():
    r = [1, 0.975 / (1 + 0.975**2)]
    while len(r) < 8:
        r.append(0.975 * r[-1] - 0.975**2 * r[-2])
    return np.array(r)


@pytest.mark.parametrize(
    ("r", "gain"),
    [(0.95 ** np.arange(8), 5.862), (ar2(), 6.070), (np.sinc(0.45 * np.arange(8)), 4.885)],
)
def test_filter_design(r, gain):
    """Harris and Parrilo, Table 2."""
    taps = sp.symbols("a0:4")
    response = sum(a * sp.cos(2 * sp.pi * (2 * n + 1) * t) for n, a in enumerate(taps))
    constraint = ms.ForAll(ms.Interval(t, 0, 0.5), 1 + 2 * response >= 0)
    problem = ms.Problem(maximize=0.5 + r[1::2] @ taps, subject_to=[constraint])
    v = problem.solve(ms.Cubic(61)).value
    assert -5 * math.log10(4 * v * (1 - v)) == pytest.approx(gain, abs=5e-4)


P = ms.PolynomialVariable("p", LINE, 6)
OPTIMA = {
    "polynomial variable": (minimax(t**7 - P), 2**-6),
    "kink": (minimax(sp.Abs(t) - x - y * t**2), 1 / 8),
    "kink at an irrational point": (minimax(sp.Abs(sp.sin(t)) - x, ms.Interval(t, 1, 4)), 1 / 2),
    "infinite slope": (minimax(sp.sqrt(t) - x - y * t, UNIT), 1 / 8),
    "jump": (minimax(sp.Heaviside(t - 0.3) - x), 1 / 2),
    "union": (
        minimax(sp.sign(t) - x * t, ms.Interval(t, -1, -0.2) | ms.Interval(t, 0.2, 1)),
        2 / 3,
    ),
    "far interval": (minimax((t - 2001) ** 3 - x - y * t, ms.Interval(t, 2000, 2002)), 1 / 4),
    "exact fit": (minimax(t**5 - P), 0),
    "spike": (least(x, x >= sp.exp(-1e12 * (t - 0.3137) ** 2)), 1),
    "units": (least(1e-6 * x + 5e5 * y, 1e-6 * x + 1e6 * y * t >= sp.exp(t)), (1 + math.e) / 2),
    "loose bound": (least(-x - y, y <= sp.exp(t), x <= 1e9), -1e9 - 1),
    "equality": (least(x, x + y * t >= sp.exp(t), sp.Eq(y, 1)), math.e - 1),
    "identity": (least(x, x >= y * sp.sin(t), sp.Eq(y * t, 2 * t)), 2 * math.sin(1)),
    "forced zero": (least(x, x * t >= sp.sin(t)), 1),
    "single point": (least(x, x >= sp.exp(t), domain=ms.Interval(t, 2, 2)), math.exp(2)),
    "no for-all": (least(x + y, x >= 1, y >= 2), 3),
    "feasibility": (least(0, x + y * t >= sp.exp(t), x + y * t <= sp.exp(t) + 0.22), 0),
}


@both
@pytest.mark.parametrize("name", OPTIMA)
def test_adaptive_knots_reach_the_optimum(name, method):
    problem, optimum = OPTIMA[name]
    result = problem.solve(method())
    assert result.status == "optimal" and brackets(result, optimum)


@both
@pytest.mark.parametrize("seed", range(4))
def test_any_knots_give_a_feasible_point(seed, method):
    a, b, c = np.random.default_rng(seed).uniform(1, 6, 3)
    slack = x + y * sp.cos(a * t) - sp.sin(b * t) / (2 + sp.cos(c * t))
    problem = least(x + y / 10, slack >= 0, y >= -2, y <= 2, domain=LINE)
    result = problem.solve(method(2 + 3 * seed))
    assert ms.certify_nonnegative(
        slack.subs({s: sp.Rational(v) for s, v in result.x.items()}), LINE
    )
    reference = problem.solve()
    assert result.lower_bound <= reference.upper_bound and reference.lower_bound <= result.value


@both
def test_ten_thousand_knots(method):
    result = minimax(t**7 - P).solve(method(10_000))
    assert result.history[0].order == 10_000 and brackets(result, 2**-6)
    assert result.value == pytest.approx(2**-6, abs=1e-7)


@both
def test_tiny_optimum_is_right_relatively(method):
    problem = minimax(1e-8 * t**7 + t - P)
    assert problem.solve(method()).value == pytest.approx(1e-8 / 64, rel=1e-3)


@both
def test_active_set_is_a_quadrature_rule(method):
    p = ms.PolynomialVariable("p", LINE, 5)
    below = ms.ForAll(LINE, p <= sp.exp(2 * t))
    active = ms.Problem(maximize=p.integral(), subject_to=[below]).solve(method()).active_set()
    nodes, weights = np.polynomial.legendre.leggauss(3)
    assert active.points[:, 0] == pytest.approx(nodes, abs=1e-7)
    assert active.weights == pytest.approx(weights, abs=1e-7)


@both
@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (least(x, x >= sp.exp(t), x <= 2.7 + t**2), "infeasible"),
        (least(x, x * t >= 1), "infeasible"),
        (least(x, x >= t, y >= 1, y <= 0), "infeasible"),
        (least(0, sp.exp(t) >= 1.5), "infeasible"),
        (least(x, y + x * sp.sin(t) >= 1), "unbounded"),
        (least(-x, x * t >= -1), "unbounded"),
    ],
)
def test_verdicts(problem, status, method):
    assert problem.solve(method()).status == status


@both
@pytest.mark.parametrize(
    ("problem", "optimum"),
    [
        (least(x, x + y * t**2 >= t), 0),  # not attained
        (least(x, x * t + y * t**2 >= 0), 0),  # no finite set of points bounds it
        (least(x, x * t**2 >= 1 - sp.cos(t), domain=LINE), 1 / 2),  # a forced double zero
    ],
)
def test_degenerate_problems_get_true_bounds(problem, optimum, method):
    result = problem.solve(method(), max_order=40)
    assert brackets(result, optimum)
    assert result.x is not None or (optimum and method is ms.Linear)  # chords miss a double zero


def test_too_few_knots_are_not_infeasibility():
    problem = least(x, x + y * t >= sp.exp(t), x + y * t <= sp.exp(t) + 0.215)
    result = problem.solve(ms.Linear(2))
    assert result.status == "unknown" and "more knots" in result.message
    assert problem.solve(ms.Linear()).status == "optimal"


@both
def test_callable_with_a_derivative_bound(method):
    f = ms.function(np.sin, t)
    problem = least(x, x >= (2 - t) * f, domain=ms.Interval(t, 0, 2))
    s = np.linspace(0, 2, 2_000_001)
    for bound in (1, {f: 1}):
        result = problem.solve(method(derivative_bound=bound))
        assert result.status == "optimal"
        assert 0 <= result.value - ((2 - s) * np.sin(s)).max() < 1e-7
    with pytest.raises(ms.ModelError, match="derivative_bound"):
        problem.solve(method())


def test_knots_by_place_order_and_limit():
    problem = minimax(t**7 - P)
    assert problem.solve(ms.Cubic([-0.5, 0.1, 7])).history[0].order == 4
    assert problem.solve(ms.Cubic(), order=12).history[0].order == 12
    limited = problem.solve(ms.Cubic(), max_order=12)
    assert limited.status == "feasible" and "max_order" in limited.message
    assert limited.history[-1].order == 12 and brackets(limited, 2**-6)
    assert "time limit" in problem.solve(ms.Cubic(), time_limit=1e-6).message
    with pytest.raises(ms.ProblemTooLargeError):
        problem.solve(ms.Cubic(10**9))
    assert pickle.loads(pickle.dumps(ms.Cubic(5))) == ms.Cubic(5) != ms.Linear(5)


def test_empty_set_warns():
    empty = ms.SemialgebraicSet([t], [t >= 1, t <= 0])
    with pytest.warns(ms.EmptySetWarning):
        result = least(x, x >= 5 + t, x >= 1, domain=empty).solve(ms.Cubic())
    assert result.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("constraint", "text"),
    [
        (ms.ForAll(LINE, x >= 1 / (t - 0.3)), "pole inside"),
        (ms.ForAll(LINE, x >= sp.log(t)), "real and finite"),
        (ms.ForAll(LINE, sp.sin(x * t) >= t), "not affine"),
        (ms.ForAll(ms.Ball([t, u]), x >= t), "one variable"),
        (ms.ForAll(ms.Interval(t, 0, sp.oo), x >= -t), "bounded"),
        (ms.ForAll(ms.Interval(t, 0, y), x >= t), "fixed ends"),
        (ms.ForAll(LINE, ms.PSD([[x, t], [t, 1]])), "scalar"),
        (ms.ForAll(LINE, x >= sp.zeta(t + 5)), "no rigorous derivative bound"),
    ],
)
def test_what_knots_cannot_take(constraint, text):
    with pytest.raises(ms.ModelError, match=text):
        ms.Problem(minimize=x, subject_to=[constraint]).solve(ms.Cubic())


@pytest.mark.parametrize(
    "options",
    [{"knots": 1}, {"knots": 2.5}, {"knots": "9"}, {"knots": [np.nan]}, {"derivative_bound": -1}],
)
def test_bad_options(options):
    with pytest.raises(ms.ModelError):
        ms.Cubic(**options)
