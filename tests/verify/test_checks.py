"""Each check of the verifier, on true claims and on claims that are false by very little."""

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from catalogue import R
from flint import arb, fmpq
from hypothesis import given
from hypothesis import strategies as st

import momentsip as ms
from momentsip.algebra.balls import accurate_sums, precision
from momentsip.algebra.exact import Poly, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.model.exact import Formula, Statement, Subproblem
from momentsip.model.unknowns import Layout
from momentsip.verify import claims
from momentsip.verify.duals import dual_bound
from momentsip.verify.gram import Putinar, Square
from momentsip.verify.ledger import Ledger
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.points import true_point
from momentsip.verify.values import Values

x, y, s, t = sp.symbols("x y s t")
u, v = Poly.variable(0), Poly.variable(1)
DISC = Region(2, (-u * u - v * v + 1,))
LINEAR = np.array([[0, 0], [1, 0], [0, 1]])


def ledger_of(objective, *constraints, rigorous=False):
    model = ms.Problem(objective, subject_to=constraints)._model
    statement = Statement(model, Layout(model.variables, model.spaces))
    return Ledger(statement, Lemmas(), 1e-7, rigorous=rigorous)


def putinar(region, *squares):
    own = [Square(g, np.arange(2), LINEAR[: len(root)], np.array(root)) for g, root in squares]
    return Putinar(region, Frame.identity(2), False, 1.0, own)


def proved_bound(region, objective, level, certificate):
    ledger = Ledger(Subproblem(region, objective), Lemmas(), 1e-7)
    (node,) = ledger.nodes()
    ledger.submit(claims.Bound(node, level, certificate))
    return ledger.proved_lower


# u + 1 = ((u + 1)**2 + v**2 + (1 - u**2 - v**2)) / 2
HALF = math.sqrt(0.5)
ON_DISC = ((), [[HALF, 0], [HALF, 0], [0, HALF]]), (DISC.inequalities, [[HALF]])


def test_a_certificate_gives_its_level_less_rounding():
    assert -1 - 1e-13 < proved_bound(DISC, u, -1.0, putinar(DISC, *ON_DISC)) <= -1


@given(st.integers(0, 10**6), st.integers(-16, 0))
def test_no_factors_lift_a_bound_above_the_minimum(seed, exponent):
    rng, size = np.random.default_rng(seed), 10.0**exponent
    squares = [(g, root + size * rng.normal(size=np.shape(root))) for g, root in ON_DISC]
    assert -1 - 100 * size - 1e-13 < proved_bound(DISC, u, size - 1, putinar(DISC, *squares)) <= -1


@pytest.mark.parametrize("weight", [u, u * fmpq(1, 10**30)])
def test_a_weight_that_is_negative_on_the_set_is_paid_for(weight):
    assert proved_bound(DISC, u, 0.0, putinar(DISC, ((weight,), [[1.0]]))) <= -1


def test_no_residual_is_small_on_an_unbounded_set():
    plane, root = Region(2), ((), [[0, 0], [0.7, 0], [0, 0.7]])
    assert proved_bound(plane, u * u + v * v, 0.0, putinar(plane, root)) > -1e-200
    sloping = u * u + v * v + u**3 * fmpq(1, 10**30)
    assert proved_bound(plane, sloping, -1.0, putinar(plane, root)) == -math.inf


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=60))
def test_accurate_sums_bound_their_error(values):
    values = [*values, *(-0.999 * a for a in values)]
    (total,), (error,) = accurate_sums(np.zeros(len(values), int), np.array(values))
    assert abs(Fraction(total) - sum(map(Fraction, values))) <= Fraction(error)
    assert error <= 1e-15 * abs(total) + 1e-25 * sum(map(abs, values))


@pytest.mark.parametrize(
    ("where", "f", "most"),
    [
        (ms.Interval(t, 0, 3), t * sp.exp(-t), 1 / sp.E),
        (ms.Interval(t, 0, 10**4), sp.exp(-(10**6) * (t - 1234) ** 2), 1),
        (ms.Interval(t, 1, 9), sum(sp.cos(k * t) for k in range(40)), 40),
        (ms.Interval(t, 0, 2), sum(sp.sin(k * t) for k in (1, 5, 9)), 3),
        (ms.Interval(t, -sp.oo, sp.oo), t / (1 + t**2), R(1, 2)),
        (ms.Ball([s, t]), 3 * s + 4 * t, 5),
        (ms.Box({s: (0, 2), t: (0, 2)}), sp.sin(s) * sp.cos(t - 1), 1),
    ],
)
def test_subdivision_tells_points_on_either_side_of_the_maximum(where, f, most):
    ledger = ledger_of(x, ms.ForAll(where, x >= f))
    assert not ledger.submit(claims.Point(np.array([float(most) * (1 - 1e-15)]))).holds
    assert ledger.submit(claims.Point(np.array([float(most) * (1 + 1e-11)]))).holds
    assert ledger.status == "feasible" and ledger.evidence() == ("none", "proved")


@pytest.mark.parametrize(("shift", "holds"), [(1e-11, True), (-1e-15, False)])
def test_subdivision_of_a_matrix(shift, holds):
    turning = ms.PSD([[x + t, 1 - t**2], [1 - t**2, x - t]])
    ledger = ledger_of(x, ms.ForAll(ms.Interval(t, -0.9, 0.9), turning))
    assert ledger.submit(claims.Point(np.array([1 + shift]))).holds == holds


def test_a_true_point_is_enclosed_beside_an_irrational_solution():
    conditions = [Formula(u * u + v * v - 4, True), Formula(u - v, True), Formula(u)]
    with precision():
        a, b = true_point(conditions, [rational(1.414), rational(1.4143)], lambda p: Values(p, {}))
        assert arb(a).overlaps(arb(2).sqrt()) and abs(a - b) < 1e-10


def test_sets_that_just_miss_each_other_have_no_true_point():
    conditions = [Formula(DISC.inequalities[0]), Formula(u - 1 - fmpq(1, 10**30))]
    with precision():
        assert true_point(conditions, [fmpq(1), fmpq(0)], lambda p: Values(p, {})) is None


def test_weights_are_corrected_or_refused():
    def bound(slope):
        rows = np.array([[fmpq(1), fmpq(0), fmpq(-1)], [fmpq(1), fmpq(1), fmpq(-3)]], object)
        cost = np.array([fmpq(1), slope, fmpq(0)], object)
        with precision():
            return dual_bound(rows, np.zeros(2, bool), cost, np.array([0.9, 0.1]))

    assert bound(fmpq(1, 8)) == fmpq(5, 4)
    assert bound(fmpq(-1, 10**30)) is None  # the cost falls without bound, however slowly


def test_multipliers_count_only_at_points_of_the_set():
    def bound(point):
        ledger = ledger_of(x, ms.ForAll(ms.Interval(t, 0, 1), x >= t))
        place = claims.IndexPoint(ledger.verifier.statement.constraints[0], (point,))
        ledger.submit(claims.Multipliers([place], np.ones(1)))
        return ledger.lower

    assert bound(fmpq(1)) == 1 and bound(fmpq(1, 2)) == 0.5 and bound(fmpq(2)) <= 1


@pytest.mark.parametrize(("slope", "status"), [(0, "unbounded"), (R(1, 10**30), "feasible")])
def test_a_ray_must_be_exact(slope, status):
    ledger = ledger_of(-x, ms.ForAll(ms.Interval(t, 0, 1), x * (t - slope) + 1 >= 0))
    ledger.submit(claims.Point(np.zeros(1)))
    ledger.submit(claims.Ray([fmpq(1)]))
    assert ledger.status == status


def test_a_split_bounds_its_parent_only_once_both_halves_are_bounded():
    ledger = Ledger(Subproblem(DISC, u), Lemmas(), 1e-7)
    left, right = ledger.submit(claims.Split(*ledger.nodes(), u)).nodes
    assert ledger.submit(claims.Bound(right, 0.0)).holds and ledger.lower == -math.inf
    assert not ledger.submit(claims.Bound(left, -0.999)).holds
    assert ledger.submit(claims.Bound(left, -1.0)).holds and ledger.lower == -1


def test_a_node_takes_no_constraint_that_is_not_a_verified_cut():
    ledger = Ledger(Subproblem(DISC, u), Lemmas(), 1e-7)
    assert not ledger.submit(claims.Restrict(*ledger.nodes(), DISC.given([u]), u)).holds


@pytest.mark.parametrize("rigorous", [False, True])
def test_a_callable_is_checked_only_numerically(rigorous):
    holds = ms.ForAll(ms.Interval(t, 0, 1), x >= ms.function(np.exp, t))
    ledger = ledger_of(x, holds, rigorous=rigorous)
    assert not ledger.submit(claims.Point(np.array([3.0]))).holds
    assert not ledger.submit(claims.Point(np.array([2.7]), numerical=True)).holds
    assert ledger.submit(claims.Point(np.array([3.0]), numerical=True)).holds != rigorous
    assert ledger.evidence().upper == ("none" if rigorous else "numerical")
