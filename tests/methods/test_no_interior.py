"""Slacks that are forced to vanish, and dual measures that are not a few atoms."""

import re
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import momentsip as ms
from momentsip.budget import Budget, OutOfTime
from momentsip.local.cubature import recombined
from momentsip.methods.progress import Progress

x, y, z, u, bound = sp.symbols("x y z u bound")
PLANE, SPACE = ms.SemialgebraicSet([x, y]), ms.SemialgebraicSet([x, y, z])
ROBINSON = x**6 + y**6 - x**4 * y**2 - x**2 * y**4 - x**4 - y**4 - x**2 - y**2 + 3 * x**2 * y**2 + 1


def rate(v, field):
    return sum(v.diff(state) * f for state, f in zip((x, y, z), field))


def assert_proved(result, optimum=0):
    assert result.status == "optimal" and result.proved
    assert result.lower_bound <= optimum <= result.upper_bound


@pytest.mark.parametrize("region", [PLANE, ms.Box({x: (-4, 4), y: (-4, 4)})])
def test_a_barrier_whose_rate_vanishes_at_irrational_points(region):
    b = ms.PolynomialVariable("B", region, 4)
    slope = rate(b, [y, -x + x**3 / 3 - y])
    apart = [
        ms.ForAll(ms.Ball([x, y], [-1, -1], 0.4), b >= 0.001),
        ms.ForAll(ms.Ball([x, y], [1.5, 0], 0.5), b <= 0),
    ]
    result = ms.Problem(subject_to=[apart, ms.ForAll(region, slope <= 0)]).solve()
    assert_proved(result)
    assert result.history[-1].move.startswith("reduce a face")
    points = np.random.default_rng(0).uniform(-4, 4, (2, 2000))
    assert sp.lambdify([x, y], result[slope])(*points).max() < 1e-9


def test_an_equilibrium_off_the_centre():
    box = ms.Box({x: (0, 1), y: (-1, 2)})
    v, size = ms.PolynomialVariable("V", box, 2), (x - sp.Rational(1, 3)) ** 2 + y**2
    falls = rate(v, [1 - 3 * x + y, -y - y**3]) <= -size
    at_rest = sp.Eq(v.at({x: sp.Rational(1, 3), y: 0}), 0)
    holds = [at_rest, ms.ForAll(box, v >= size), ms.ForAll(box, falls)]
    assert_proved(ms.Problem(subject_to=holds).solve())


def test_a_singular_matrix_on_the_whole_space():
    factor = sp.Matrix([[x**2, y * z - x * y], [x * y, z**2], [0, x * z]])
    holds = ms.ForAll(SPACE, ms.PSD((factor.T * factor).expand()))
    assert_proved(ms.Problem(subject_to=[holds]).solve())


@pytest.mark.parametrize(("weight", "status"), [(4, "optimal"), (4.001, "infeasible")])
def test_horns_form_is_copositive_and_only_just(weight, status):
    v = sp.symbols("v:5")
    form = sum(v) ** 2 - weight * sum(v[i] * v[i - 1] for i in range(5))
    holds = ms.ForAll(ms.Box(dict.fromkeys(v, (0, sp.oo))), form >= 0)
    result = ms.Problem(subject_to=[holds]).solve(max_order=2)
    assert result.status == status and result.proved


def test_a_value_function_whose_measure_lives_on_a_curve():
    line = ms.Interval(x, -1, 1)
    v = ms.PolynomialVariable("J", line, 4)
    bellman = ms.ForAll(line & ms.Interval(u, -2, 2), x**2 + u**2 + v.diff(x) * u >= 0)
    result = ms.Problem(maximize=v.integral(), subject_to=[bellman, sp.Eq(v.at({x: 0}), 0)]).solve()
    assert_proved(result, sp.Rational(2, 3))  # J = x**2


@pytest.mark.parametrize(
    ("region", "field"),
    [(ms.SemialgebraicSet([x]), [2 * x - x**3]), (PLANE, [y, 2 * x - x**3 - y])],
)
def test_a_mean_that_only_an_irrational_equilibrium_attains(region, field):
    v = ms.PolynomialVariable("V", region, 4)
    result = ms.Problem(
        bound, subject_to=[ms.ForAll(region, x**2 + rate(v, field) <= bound)]
    ).solve()
    assert_proved(result, 2)


@pytest.mark.parametrize(("limits", "optimum"), [([], -sp.oo), ([u >= -(10**17)], -99.5)])
def test_a_faint_cost_on_a_direction_that_no_constraint_sees(limits, optimum):
    close = ms.ForAll(ms.Interval(x, 0, 1), sp.Abs(y + u - x**2) <= bound)
    assert ms.Problem(bound + u / 10**15, subject_to=[close, limits]).solve().lower_bound <= optimum


def test_unknowns_that_the_constraints_do_not_tell_apart():
    disc, inside = ms.Ball([x, y]), sp.Rational(1, 4) - x**2 - y**2
    p = ms.PolynomialVariable("p", disc, 2)
    flux = sum((inside * ms.PolynomialVariable(f"u{s}", disc, 3)).diff(s) for s in (x, y))
    holds = [ms.ForAll(disc, p >= 0), ms.ForAll(disc & (inside >= 0), p + flux >= 1)]
    # The best p is c (1 - r**2), with a mean of one on the inner disc.
    assert_proved(ms.Problem(p.integral(), subject_to=holds).solve(), 4 * sp.pi / 7)


def test_zeros_at_infinity_off_the_axes():
    a = 1 + (x + y + 1) ** 2 * (19 - 14 * (x + y) + 3 * (x + y) ** 2)
    b = 30 + (2 * x - 3 * y) ** 2 * (18 - 16 * (2 * x - 3 * y) + 3 * (2 * x - 3 * y) ** 2)
    assert_proved(ms.Problem(sp.expand(a * b)).solve(), 3)  # Goldstein and Price


@pytest.mark.parametrize("shift", [0, sp.Rational(1, 2)])
@pytest.mark.parametrize("faces", [False, True])
def test_robinsons_sextic_at_order_three(shift, faces, monkeypatch):
    if not faces:
        monkeypatch.setattr("momentsip.relaxation.solve_on_face", lambda *_: None)
    solved = ms.Problem(ROBINSON.subs(x, x + shift)).relax(3).solve()
    assert solved.value == pytest.approx(-3825 / 4096, abs=5e-8 if faces else 2e-6)


@pytest.mark.parametrize("wanted", [None, 0])
def test_motzkins_polynomial_on_the_plane_has_a_certificate(wanted):
    proof = ms.Problem(x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1).solve().certify(wanted)
    assert proof.verify() and -1e-7 < proof.bound <= 0


def test_the_graph_of_a_quotient_has_a_certificate():
    def quartic(c):
        return 1 + 6 * c * (x**2 + y**2) + c**2 * (x**4 + 6 * x**2 * y**2 + y**4)

    proof = ms.Problem(z, subject_to=[sp.Eq(z * quartic(1), quartic(9))]).solve().certify()
    assert proof.verify() and 1 - 1e-6 < proof.bound <= 1


def test_recombination_keeps_the_sum():
    rows = np.random.default_rng(0).normal(size=(500, 12)) + 1
    weights = recombined(rows, Budget())
    assert weights.min() == 0 and np.count_nonzero(weights) <= 12
    np.testing.assert_allclose(weights @ rows, rows.sum(axis=0), rtol=1e-11)


def test_a_feasibility_report_has_no_value():
    result = ms.Problem(subject_to=[ms.ForAll(ms.Ball([x, y]), bound >= x * y)]).solve()
    rows = dict(line.split(None, 1) for line in str(result).splitlines())
    assert rows["status"] == "feasible (proved)" and not {"value", "bounds"} & set(rows)
    assert result.status == "optimal" and "bounds" not in result.message


def test_a_value_below_rounding_is_called_so():
    line = ms.Interval(x, -0.3, 0.3)
    close = ms.ForAll(line, sp.Abs(ms.PolynomialVariable("p", line, 12) - sp.exp(x)) <= bound)
    assert "below what doubles resolve" in ms.Problem(bound, subject_to=[close]).solve().message


@pytest.mark.parametrize(
    ("last", "words"),
    [(1, "Raise time_limit"), (3, "lower bound has been stuck.*unlikely")],
)
def test_more_time_is_asked_for_only_while_the_bounds_move(last, words, monkeypatch):
    record = Progress.record

    def until(self, step):
        """The first relaxation stands for so many orders, and then time is up."""
        for order in range(last):
            record(self, replace(step, order=step.order + order))
        raise OutOfTime

    monkeypatch.setattr(Progress, "record", until)
    monkeypatch.setattr(Progress, "guess", lambda *_: None)
    problem = ms.Problem(x * y * z, subject_to=ms.Simplex([x, y, z]).constraints)
    assert re.search(words, problem.solve("moment", time_limit=1e4).message)
