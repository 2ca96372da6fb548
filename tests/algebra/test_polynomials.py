import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import chebyshev as cheb

from momentsip.algebra import bases
from momentsip.algebra.exact import to_float
from momentsip.algebra.functions import evaluate
from momentsip.algebra.nodes import standard_nodes
from momentsip.algebra.parse import expression, polynomial
from momentsip.algebra.roots import local_minima, series_roots, solution_set, univariate
from momentsip.algebra.series import Jet, Series

VARIABLES = a, b, c = sp.symbols("a b c")
seeds = st.integers(0, 10**6)


def random_expression(seed):
    rng = np.random.default_rng(seed)

    def factor():
        return sum(int(k) * v for k, v in zip(rng.integers(-3, 4, 4), (1, a, b, c)))

    return factor() ** 3 * factor() - factor() ** 2 / 7 + a * b * c


@given(seeds)
def test_the_tree_walk_agrees_with_expansion(seed):
    e = random_expression(seed)
    assert expression(polynomial(e, VARIABLES), VARIABLES) == sp.expand(e)


@given(seeds, st.booleans())
def test_values_and_derivatives(seed, chebyshev):
    e, point = random_expression(seed), np.random.default_rng(seed).uniform(-1.2, 1.2, (1, 3))
    at = dict(zip(VARIABLES, point[0]))
    series = Series.from_exact([polynomial(e, VARIABLES)], 3, not chebyshev).in_basis(chebyshev)
    jet, hessian = Jet(series, point), np.array(sp.hessian(e, VARIABLES).subs(at), float)
    assert jet.values[0, 0] == pytest.approx(float(e.subs(at)), abs=1e-9)
    np.testing.assert_allclose(
        jet.jacobian()[0, 0], [float(e.diff(v).subs(at)) for v in at], atol=1e-9
    )
    np.testing.assert_allclose(jet.hessian(np.ones((1, 1)))[0], hessian, atol=1e-8)
    np.testing.assert_allclose(jet.sparse_hessian(np.ones((1, 1))).toarray(), hessian, atol=1e-8)


def test_degree_49_survives_its_monomial_form():
    series = Series.from_exact([polynomial(sp.chebyshevt(49, a), [a])], 1, True)
    np.testing.assert_array_equal(series.vector(), np.eye(50)[49])
    grid = np.linspace(-1, 1, 41)
    found = evaluate(sp.exp(sp.chebyshevt(49, a)), {a: grid})
    np.testing.assert_allclose(found, np.exp(np.cos(49 * np.arccos(grid))), atol=1e-12)


def test_chebyshev_polynomials_beyond_their_interval():
    points = np.array([-3.0, -1.0, 0.2, 1.0 + 1e-9, 2.0])
    values, slopes = bases.tables(points, 7, True, 1)
    np.testing.assert_allclose(values, cheb.chebvander(points, 7), atol=1e-13)
    np.testing.assert_allclose(slopes[:, 7], cheb.chebval(points, cheb.chebder(np.eye(8)[7])))


def test_keys_do_not_collide_among_thousands_of_variables():
    keys = bases.variable_keys(np.arange(5000))
    multiples = np.concatenate([keys * np.uint64(k) for k in range(1, 9)])
    assert len(np.unique(multiples)) == len(multiples)


@pytest.mark.parametrize("chebyshev", [False, True])
def test_products_of_basis_elements(chebyshev):
    rows, everything, variables = bases.exponents(2, 3), bases.exponents(2, 8), np.arange(2)
    weight = np.array([[0, 0], [1, 1]]), np.array([2.0, -3.0])
    entry, keys, values = bases.products(rows, rows, weight, variables, chebyshev)
    point = np.array([[0.3, -0.7]])
    table = dict(
        zip(
            bases.keys_of(everything, variables), bases.vandermonde(point, everything, chebyshev)[0]
        )
    )
    own = bases.vandermonde(point, rows, chebyshev)[0]
    found = np.bincount(entry, values * [table[k] for k in keys])
    np.testing.assert_allclose(found, (2 + 3 * 0.21) * np.outer(own, own).ravel(), atol=1e-14)


@pytest.mark.parametrize(("n", "degree"), [(1, 60), (2, 16), (3, 8), (7, 4)])
def test_points_are_well_conditioned(n, degree):
    assert np.linalg.cond(standard_nodes(n, degree).matrix) < 2e3


def test_solution_sets_are_exact():
    def solve(*inequalities):
        spans = solution_set([univariate(polynomial(e, [a])) for e in inequalities])
        return [[None if end is None else to_float(end) for end in span] for span in spans]

    assert solve(a**2 * (a**2 - 2)) == [[None, -(2**0.5)], [0, 0], [2**0.5, None]]
    assert solve(a - 1, -a) == []
    assert solve(-((a**2 - 2) ** 2), a) == [[2**0.5, 2**0.5]]


@pytest.mark.parametrize("degree", [19, 150])
def test_every_double_root_is_found(degree):
    square = cheb.chebmul(*[np.eye(degree + 1)[degree]] * 2)
    expected = np.sort(cheb.chebpts1(degree))
    np.testing.assert_allclose(series_roots(square), expected, atol=1e-12)
    assert np.abs(local_minima(square)[:, None] - expected).min(axis=0).max() < 1e-12


@pytest.mark.parametrize("rate", [800, 10**6])
def test_parts_may_leave_the_range_of_any_float(rate):
    rise, points = sp.exp(rate * a), np.array([-1.0, 0.0, 1.0])
    for e, values in [
        (rise / (1 + rise), [0, 0.5, 1]),
        (sp.atan(sp.log(1 + rise) / rate), np.arctan([0, np.log(2) / rate, 1])),
        (sp.sinh(rate * a) / sp.cosh(rate * a), [-1, 0, 1]),
        (sp.Piecewise((rise / (2 + rise), a > 0), (sp.sqrt(a), True)), [np.nan, 0, 1]),
        (rise, [0, 1, np.inf]),
    ]:
        np.testing.assert_allclose(evaluate(e, {a: points}), values, atol=1e-15)


def test_dense_series_in_two_variables_have_the_right_derivatives():
    e, point = (a - 2 * b + 1) ** 5 + a * b, {a: 0.3, b: -0.7}
    jet = Jet(Series.from_exact([polynomial(e, (a, b))], 2, True), np.array([[*point.values()]]))
    np.testing.assert_allclose(jet.jacobian()[0, 0], [float(e.diff(v).subs(point)) for v in point])
    hessian = np.array(sp.hessian(e, (a, b)).subs(point), float)
    np.testing.assert_allclose(jet.hessian(np.ones((1, 1)))[0], hessian)
