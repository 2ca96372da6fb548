"""Spatial branch and bound, against enumeration and closed forms."""

import itertools
import math

import numpy as np
import pytest
import sympy as sp
from catalogue import assert_brackets, assert_optimal, assert_true_bounds
from scipy.optimize import brentq, minimize, minimize_scalar

import momentsip as ms
from momentsip.budget import Budget
from momentsip.methods.moment.oracle import begin
from momentsip.methods.progress import Settings
from momentsip.methods.spatial.partner import Partner

x, y, z, s, t = sp.symbols("x y z s t")
UNIT = ms.Interval(t, 0, 1)


def box(variables, low, high):
    return ms.Box(dict.fromkeys(variables, (low, high))).constraints


def by_branching(problem, optimum, tol=1e-7):
    result = problem.solve(rigorous=True)
    assert_optimal(result, float(optimum), tol)
    assert result.proved and result.history[-1].solver == "branch and bound"
    return result


@pytest.mark.parametrize("seed", range(3))
def test_the_largest_cut_of_a_graph(seed):
    n = 14
    weights = np.triu(np.random.default_rng(seed).integers(0, 9, (n, n)), 1)
    signs = np.array([*itertools.product((1, -1), repeat=n)])
    values = np.einsum("ki,ij,kj->k", signs, weights, signs)
    v = sp.symbols(f"v:{n}")
    problem = ms.Problem(np.array(v) @ weights @ v, subject_to=[sp.Eq(u**2, 1) for u in v])
    result = by_branching(problem, values.min())
    assert_true_bounds(result, int(values.min()))
    assert {abs(value) for value in result.x.values()} == {1}


def test_a_concave_knapsack_in_thirty_variables():
    """Its vertices have twelve ones and one half, which sorting finds."""
    rng = np.random.default_rng(0)
    bend, slope = rng.integers(1, 50, (2, 30))
    v = np.array(sp.symbols("v:30"))
    problem = ms.Problem(slope @ v - bend @ v**2, subject_to=[sp.Eq(2 * v.sum(), 25), box(v, 0, 1)])
    rest = (np.sort(np.delete(slope - bend, k))[:12].sum() for k in range(30))
    optimum = min(whole + b / 2 - a / 4 for whole, a, b in zip(rest, bend, slope))
    assert_true_bounds(by_branching(problem, optimum), sp.Rational(optimum))


@pytest.mark.parametrize(
    ("demand", "price", "profit"), [(100, 16, 400), (600, 16, 600), (100, 13, 750)]
)
def test_pooling(demand, price, profit):
    """Haverly, *Studies of the behavior of recursion for the pooling problem*."""
    a, b, px, py, cx, cy, q = flows = sp.symbols("a b px py cx cy q", nonnegative=True)
    constraints = [sp.Eq(a + b, px + py), sp.Eq(3 * a + b, q * (px + py)), q >= 1, q <= 3]
    constraints += [q * px + 2 * cx <= 2.5 * (px + cx), q * py + 2 * cy <= 1.5 * (py + cy)]
    constraints += [px + cx <= demand, py + cy <= 200]
    cost = 6 * a + price * b + 10 * (cx + cy) - 9 * (px + cx) - 15 * (py + cy)
    result = by_branching(ms.Problem(cost, subject_to=constraints), -profit)
    assert set(result.x) == set(flows)


def test_variables_that_only_linear_programs_bound():
    v = sp.symbols("v:5")
    rows = [v[i] - v[(i + 1) % 5] / 2 for i in range(5)]
    limits = [side for row in rows for side in (row <= 1, row >= -1)]
    result = by_branching(ms.Problem(-sum(u**2 for u in v), subject_to=limits), -20)
    assert sorted(round(point[v[0]]) for point in result.solutions) == [-2, 2]


def test_complementarity_with_unbounded_multipliers():
    """The follower takes y = min(x, 3), so the leader's best is at x = 3."""
    a, b, gap, room = sp.symbols("a b gap room", nonnegative=True)
    follower = [sp.Eq(a + b, 1), sp.Eq(gap, x - y), sp.Eq(room, 3 - y)]
    follower += [sp.Eq(a * gap, 0), sp.Eq(b * room, 0)]
    by_branching(ms.Problem(x - 2 * y, subject_to=[follower, x >= 0, x <= 9]), -3)


def at_the_root(problem):
    progress, _ = begin(problem._model, Settings(Budget(), branches=True, rigorous=True))
    tree = Partner.of(progress).tree
    tree.work_until(1e-9)
    assert tree.nodes == 1 and progress.ledger.status == "optimal"
    return progress.ledger.best.value


def test_a_singular_convex_quadratic_closes_at_the_root():
    factor = np.random.default_rng(0).integers(-9, 10, (5, 24))
    v = np.array(sp.symbols("v:24"))
    objective = sp.expand(((factor @ (24 * v - 1)) ** 2).sum()) + 7 * v.sum()
    problem = ms.Problem(objective, subject_to=[sp.Eq(v.sum(), 1), box(v, 0, 1)])
    assert at_the_root(problem) == pytest.approx(7, abs=1e-9)


def test_a_quartic_limit_on_power_is_a_cone():
    """One line of admittance 1 - 5i feeds a load, until its apparent power reaches 1."""
    e, f, g, h, bought = sp.symbols("e f g h bought")
    u, w = e + sp.I * f, g + sp.I * h

    def power(a, b):
        flow = sp.expand(a * ((a - b) * (1 - 5 * sp.I)).subs(sp.I, -sp.I))
        return flow.subs(sp.I, 0), flow.coeff(sp.I)

    (p, q), (received, _) = power(u, w), power(w, u)
    limits = [sp.expand(p**2 + q**2) <= 1, sp.Eq(bought - received, 2), bought >= 0, sp.Eq(f, 0)]
    limits += [c for m in (e**2 + f**2, g**2 + h**2) for c in (m >= 0.81, m <= 1.21)]
    value = at_the_root(ms.Problem(p + 10 * bought, subject_to=limits))
    assert value == pytest.approx(1 + 10 * (1 + 1 / (26 * 1.21)), rel=1e-9)


def test_a_sum_of_quotients():
    v = sp.symbols("v:3")
    centres = [(4, 4, 4), (1, 1, 1), (8, 8, 8), (3, 7, 3)]
    wells = sum(
        -1 / (sum((a - c) ** 2 for a, c in zip(v, p)) + 0.1 + k) for k, p in enumerate(centres)
    )
    numeric = sp.lambdify([v], wells)
    optimum = min(minimize(numeric, p, method="Nelder-Mead", tol=1e-13).fun for p in centres)
    by_branching(ms.Problem(wells, subject_to=box(v, 0, 10)), optimum)


def test_a_bilinear_matrix_inequality():
    matrix = sp.Matrix([[x * y - 1, x, 0], [x, -y, 1], [0, 1, x - x * y]])
    limits = [ms.PSD(t * sp.eye(3) - matrix), box([x, y], -2, 2)]
    top = sp.lambdify([(x, y)], matrix)
    starts = itertools.product((-1.5, 0, 1.5), repeat=2)
    local = (
        minimize(
            lambda p: np.linalg.eigvalsh(top(p))[-1],
            p,
            (),
            "Nelder-Mead",
            bounds=[(-2, 2)] * 2,
            tol=1e-14,
        )
        for p in starts
    )
    by_branching(ms.Problem(t, subject_to=limits), min(found.fun for found in local))


FUNCTIONS = {
    "log": (x, [sp.log(x) >= 1], sp.E),
    "logs": (x + y, [sp.log(x) + sp.log(y) >= 1, x <= 10, y <= 10], 2 * sp.sqrt(sp.E)),
    "head loss": (-x - y, [x**1.852 + y**1.852 <= 4], -2 * 2 ** sp.Rational(250, 463)),
    "an equation": (x, [sp.Eq(sp.exp(x), 2 + y**2), y**2 <= 1], sp.log(2)),
    "entropy": (
        sum(v * sp.log(v) for v in (x, y, z, t)),
        [sp.Eq(x + y + z + t, 1), box([x, y, z, t], 1e-3, 1)],
        -sp.log(4),
    ),
    "many waves": (
        sum(sp.cos(v) + sp.sin(v / 2) ** 2 / 2 for v in (x, y, z, s, t)),
        box([x, y, z, s, t], 0, 5),
        -sp.Rational(5, 2),
    ),
    "a wide box": (x, [ms.ForAll(UNIT, sp.exp(x) >= 1 + t), box([x], -1000, 1000)], sp.log(2)),
    "a steep sigmoid": (
        -x,
        [
            ms.ForAll(ms.Interval(t, 2, 6), t**2 / (1 + sp.exp(40 * (t - x))) + x - t <= 2),
            box([x], 0, 6),
        ],
        -2,
    ),
    "log in a set": (
        x,
        [ms.ForAll(ms.SemialgebraicSet([t], [t >= 1, sp.log(t) <= 1]), x >= t)],
        sp.E,
    ),
    "a power in a set": (
        x,
        [ms.ForAll(ms.SemialgebraicSet([s, t], [s**1.852 + t**1.852 <= 1]), x >= s + t)],
        2 ** (1 - sp.Rational(250, 463)),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_that_are_not_algebraic(name):
    objective, constraints, optimum = FUNCTIONS[name]
    assert_true_bounds(
        by_branching(ms.Problem(objective, subject_to=constraints), optimum), optimum
    )


def test_functions_of_x_and_of_the_index_give_the_active_point():
    """exp(x) must stay above t exp(-t**2), which peaks at 1 / sqrt(2)."""
    above = ms.ForAll(ms.Interval(t, 0, 3), sp.exp(x + t**2) >= t)
    result = by_branching(
        ms.Problem(x, subject_to=[above, box([x], -50, 50)]), -0.5 - math.log(2) / 2
    )
    assert result.active_set().points.ravel() == pytest.approx([2**-0.5], abs=1e-9)


def test_a_whole_exponent_in_disguise_keeps_its_negative_base():
    two = sp.log(4) / sp.log(2)
    limits = [ms.ForAll(UNIT, x**two + t * y**2 <= 1), box([x], -2, -0.5), box([y], 0, 1)]
    assert_brackets(ms.Problem(x + y, subject_to=limits).solve(), -1)


def test_a_constraint_that_is_undefined_on_its_set_is_named():
    limits = [ms.ForAll(UNIT, y**2 >= sp.log(x - t)), box([x], 0, 0.3), box([y], 0, 2)]
    with pytest.raises(ms.ModelError, match="constraint 1"):
        ms.Problem(x + y, subject_to=limits).solve()


def test_all_tied_corners_are_listed():
    v = sp.symbols("v:7")
    ring = sum(a * b for a, b in zip(v, v[1:] + v[:1]))
    result = by_branching(ms.Problem(ring, subject_to=[sp.Eq(u**2, 1) for u in v]), -5)
    assert len(result.solutions) == 14
    result = by_branching(ms.Problem(x * y - z * t, subject_to=box([x, y, z, t], -1, 1)), -2)
    assert len(result.solutions) == 4


def test_a_jump_in_a_set_is_still_split_exactly():
    step = sp.Piecewise((t, t <= 1), (2 * t - 1, True))
    result = ms.Problem(
        x, subject_to=[ms.ForAll(ms.SemialgebraicSet([t], [step <= 3]), x >= t)]
    ).solve()
    assert_optimal(result, 2)


def test_an_empty_set_of_functions():
    result = ms.Problem(x, subject_to=[sp.exp(x) + sp.exp(-x) <= 1.9 + y, y <= 0]).solve()
    assert result.status == "infeasible" and result.proved


def test_no_bound_is_claimed_on_an_endless_descent():
    result = ms.Problem(x, subject_to=[sp.exp(x) <= y]).solve()
    assert result.lower_bound == -math.inf and "two bounds" in result.message


def test_a_disc_under_a_parabola():
    """It rests on the axis and touches y = 2 - 2 x**2 on both sides."""
    clear = ms.ForAll(ms.Interval(t, -1, 1), (t - x) ** 2 + (2 - 2 * t**2 - y) ** 2 >= z**2)
    problem = ms.Problem(
        maximize=z, subject_to=[clear, z <= y, y <= 2 - 2 * x**2, box([x, y, z], -1, 2)]
    )

    def room(r):
        nearest = minimize_scalar(
            lambda u: u + (2 - 2 * u - r) ** 2, bounds=(0, 1), options={"xatol": 1e-12}
        )
        return nearest.fun - r**2

    assert_optimal(problem.solve(), brentq(room, 0.1, 1, xtol=1e-14))


def test_a_point_on_equations_that_samples_miss():
    f = x**4 + y**4 + z**4 - x * y * z
    result = ms.Problem(f, subject_to=[sp.Eq(f.diff(v), 0) for v in (x, y, z)]).solve()
    assert_optimal(result, -1 / 256)


KNAPSACK = ms.Problem(
    -sum((k + 1) * v**2 for k, v in enumerate((x, y, z, s, t))),
    subject_to=[x + y + z + s + t <= 2.5, box([x, y, z, s, t], 0, 1)],
)


@pytest.mark.parametrize("options", [{"method": "moment"}, {"max_order": 2}, {"solver": "native"}])
def test_options_that_name_relaxations_get_them(options):
    result = KNAPSACK.solve(**options)
    assert_optimal(result, -9.75)
    assert {record.solver for record in result.history} == {"native"}


def test_a_result_of_the_tree_can_be_certified():
    certificate = by_branching(KNAPSACK, -9.75).certify()
    assert certificate.verify() and -9.7501 < certificate.bound <= -9.75


def test_verbose_prints_the_nodes_as_it_goes(capsys, monkeypatch):
    monkeypatch.setattr("momentsip.methods.progress.TICK", 0.0)
    result = KNAPSACK.solve(verbose=True)
    header, *lines = capsys.readouterr().out.splitlines()
    assert "lower bound" in header and len(lines) > len(result.history)
    assert all("nodes" in line and "gap" in line for line in lines)


def test_a_function_whose_argument_vanishes_at_an_index_point():
    u, v, s = sp.symbols("u v s")
    holds = ms.ForAll(ms.Interval(s, 0, 1), u >= sp.exp(s * v) + v**2)
    box = ms.Box({u: (-5, 5), v: (-2, 2)}).constraints
    assert_optimal(ms.Problem(minimize=u, subject_to=[holds, box]).solve(), 1)
