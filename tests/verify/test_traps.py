"""Problems that tempt a false status or bound. Proved bounds meet the truth with no tolerance."""

import itertools
import time

import pytest
import sympy as sp
from catalogue import R, assert_true_bounds

import momentsip as ms

x, y, s, t = sp.symbols("x y s t")
UNIT, LINE, FAR = ms.Interval(t, 0, 1), ms.Interval(t, -1, 1), 999999
PLANE = ms.Box({s: (0, 1000), t: (0, 1000)})

# The objective, the constraints and the optimum
CLOSED = {
    "a decaying weight": (
        x,
        [ms.ForAll(ms.Interval(t, 0, 40), (x**3 - t / 40) * sp.exp(-t) >= 0), x >= 0, x <= 2],
        1,
    ),
    "a decaying weight and a large optimum": (
        x,
        [ms.ForAll(ms.Interval(t, 0, 30), x**3 * sp.exp(-t) >= 1), x >= 0, x <= 10**5],
        sp.exp(10),
    ),
    "a rate of decay": (
        x,
        [ms.ForAll(ms.Interval(t, 1, 5), sp.exp(-x * t) <= 0.001), x >= 0, x <= 10],
        sp.log(1000),
    ),
    "a peak in 1 / t": (
        x,
        [ms.ForAll(ms.Interval(t, R(1, 100), 10**4), x >= sp.exp(-100 * (1 / t - 4) ** 2))],
        1,
    ),
    "a near miss": (
        y,
        [ms.ForAll(ms.Sphere([s, t]), x * s + y * t <= 1), x >= 1 + R(1, 10**8)],
        sp.oo,
    ),
    "a duality gap": (x, [ms.ForAll(UNIT, x * sp.sin(t) + y * t**2 >= 0), x >= -1], 0),
    "a cusp": (x, [(x - R(1, 3)) ** 7 >= y**2, x <= 1, ms.ForAll(UNIT, x * y <= 2 + t)], R(1, 3)),
    "a tiny conflict of signs": (
        x,
        [ms.ForAll(ms.Interval(t, -1, 1), x * t**2 + y * t >= 0), y >= R(1, 10**9), x >= 1],
        sp.oo,
    ),
    "a negative product of even powers": (x**4 + y**4 - 3 * x**2 * y**2 + (x - 1) ** 2, [], -sp.oo),
    "a root in a kink in a branch": (
        x,
        [ms.ForAll(LINE, x >= sp.Piecewise((sp.Min(sp.sqrt(t), R(1, 2)), t >= 0), (5, True)))],
        5,
    ),
    "the same in the objective": (
        sp.Piecewise((sp.Abs(sp.sqrt(x) - R(1, 2)), x >= 0), (-5, True)),
        [x**2 <= 1],
        -5,
    ),
    "a branch that never applies": (
        sp.Piecewise((x, sp.Abs(x) * (x + 1) + x**2 + x > 0), (0, True)),
        [],
        0,
    ),
    "a constant that SymPy evaluates to zero": (x * sp.log(sp.tanh(100)), [x >= 0], -sp.oo),
    "a power that is nearly whole": (x, [x ** (0.1 * 3 / 0.1) >= -1], -1),
    "Motzkin": (x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1, [], 0),
    "Rosenbrock, expanded": (sp.expand((1 - x) ** 2 + 100 * (y - x**2) ** 2), [], 0),
}
OPEN = {
    "a wide box under exp": (
        x,
        [ms.ForAll(UNIT, sp.exp(x) >= 1 + t), x >= -40, x <= 40],
        sp.log(2),
    ),
    "a tilted peak": (
        x,
        [ms.ForAll(PLANE, x >= sp.exp(-100 * (s - 2 * t + 300) ** 2 - (t - 400) ** 2))],
        1,
    ),
    "slow descent along a conic": (
        (x**2 - 3 * y**2 - 1) ** 2 + (x - 3) ** 2 - x**2 * y / 10**4,
        [],
        -sp.oo,
    ),
    "a root that counts only where the set has points": (
        x,
        [ms.ForAll(ms.Interval(t, 0, x), sp.sqrt(x) >= t), x**2 <= 1],
        -1,
    ),
    "a jump at an end": (-x, [ms.ForAll(UNIT, sp.ceiling(t) >= x * t)], -1),
    "an end that is zero only in exact arithmetic": (
        -x,
        [ms.ForAll(ms.Interval(t, sp.log(6) - sp.log(2) - sp.log(3), 1), x * t >= 0), x <= 1],
        -1,
    ),
    "a quadratic that is only just definite": (
        x**2 - 2 * x * y + (1 + R(1, 2**46)) * y**2 - y,
        [ms.ForAll(UNIT, s >= t)],
        -(2**44),
    ),
    "a weakly infeasible matrix": (y, [ms.PSD([[x, 1], [1, y]]), y <= 0], sp.oo),
}


@pytest.mark.parametrize("name", CLOSED)
def test_a_final_status_that_is_true(name):
    objective, constraints, optimum = CLOSED[name]
    result = ms.Problem(objective, subject_to=constraints).solve()
    assert result.status not in ("feasible", "unknown")
    assert_true_bounds(result, optimum)


@pytest.mark.parametrize("name", OPEN)
def test_bounds_that_are_true(name):
    """They are so wherever the clock stops the solve."""
    objective, constraints, optimum = OPEN[name]
    method = ms.Exchange(rounds=10) if "exp" in name or "root" in name else "auto"
    assert_true_bounds(
        ms.Problem(objective, subject_to=constraints).solve(method, max_order=2, time_limit=4),
        optimum,
    )


def test_a_far_minimizer_is_not_excluded():
    f = sp.expand((y**3 - (x + 1) ** 2) ** 2 + x**2 * (1 - x / FAR) ** 2 - (x / FAR) ** 2)
    assert ms.Problem(f).solve(max_order=4).lower_bound <= f.subs({x: FAR, y: 10**4})


def test_a_constraint_that_sympy_decided_is_refused():
    p, q = sp.symbols("p q", positive=True)
    with pytest.raises(ms.ModelError, match="bare False"):
        ms.Problem(p + q, subject_to=[sp.Eq(p * q, 0), p + q >= 1])


def test_a_piecewise_that_is_undefined_somewhere_is_refused():
    holds = ms.ForAll(UNIT, x >= sp.Piecewise((t, t < R(1, 2))))
    with pytest.raises(ms.ModelError, match="Piecewise"):
        ms.Problem(x, subject_to=[holds]).solve()


def test_a_root_inside_a_kink_does_not_shrink_the_set():
    with pytest.raises(ms.ModelError, match="radicand"):
        ms.Problem(x, subject_to=[ms.ForAll(LINE, x >= sp.Min(sp.sqrt(t), R(1, 2)))]).solve()


def test_no_integral_ignores_a_sign_assumption():
    u = sp.Symbol("u", nonnegative=True)
    with pytest.raises(ms.ModelError, match="sign assumption"):
        ms.PolynomialVariable("p", ms.Interval(u, -1, 1), 0).integral()


def test_a_constant_with_no_enclosure_is_numerical():
    height = sp.im(sp.LambertW(-1))
    result = ms.Problem(x, subject_to=[x >= height]).solve()
    assert result.value == pytest.approx(1.3372357014) and "numerical" in result.evidence


def test_moments_are_flat_only_by_the_rank_step_of_their_set():
    leaves = ms.SemialgebraicSet([s, t], [(s + 5 * t) * s**2 >= (s**2 + t**2) ** 2])
    problem = ms.Problem(y, subject_to=[ms.ForAll(leaves, x * s + y >= t)])
    assert problem.relax(2).solve().moments().flat_truncation() is None
    assert len(problem.relax(3).solve().moments().atoms().points) == 2


def test_the_time_limit_holds_while_compiling(monkeypatch):
    """Each reading of the clock is a second later."""
    monkeypatch.setattr(time, "perf_counter", map(float, itertools.count()).__next__)
    holds = ms.ForAll(ms.Interval(s, 0, 1) & UNIT, x >= sp.zeta(2 + s + t))
    result = ms.Problem(x, subject_to=[holds]).solve(time_limit=5)
    assert "time limit" in result.message and not result.history
    assert time.perf_counter() < 10
