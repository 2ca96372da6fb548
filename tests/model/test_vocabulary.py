"""Sums of squares, matrices of polynomials, complex expressions and weighted kinks."""

import pickle

import numpy as np
import pytest
import sympy as sp
from catalogue import assert_optimal
from hypothesis import given
from hypothesis import strategies as st

import momentsip as ms
from momentsip.model.relations import conditions, read_expression

x, y, t, a, b, level = sp.symbols("x y t a b level")
MOTZKIN = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1
UNIT = ms.Interval(t, 0, 1)


def greatest_shift(constraint):
    return ms.Problem(maximize=level, subject_to=[constraint]).solve()


def test_a_nonnegative_polynomial_that_is_no_sum_of_squares():
    result = ms.Problem(subject_to=[ms.SOS(MOTZKIN, [x, y])]).solve()
    assert result.status == "infeasible" and result.proved
    assert ms.sos_decomposition(MOTZKIN) is None


@pytest.mark.parametrize(
    ("p", "status"), [(0, "optimal"), (-1, "infeasible"), (x**3 + 1, "infeasible")]
)
def test_constants_and_odd_degrees(p, status):
    assert ms.Problem(subject_to=[ms.SOS(p, [x])]).solve().status == status


def test_the_gram_entries_are_hidden():
    problem = ms.Problem(maximize=level, subject_to=[ms.SOS(x**4 - 2 * sp.pi * x**2 - level, x)])
    result = pickle.loads(pickle.dumps(problem.solve()))
    assert_optimal(result, -(np.pi**2))
    assert problem.variables == (level,) == tuple(result.x) and "gram" not in str(result)
    assert pickle.loads(pickle.dumps(problem)) == problem


def test_a_quadratic_module_at_its_least_order():
    """On the triangle, linear weights cannot make up for the indefinite x y."""
    disc = ms.Ball([x, y])
    assert_optimal(greatest_shift(ms.SOS(x * y - level, disc)), -0.5)
    assert greatest_shift(ms.SOS(x * y - level, ms.Simplex([x, y]))).status == "infeasible"
    assert_optimal(greatest_shift(ms.SOS(x + y - level, ms.Sphere([x, y]))), -(2**0.5))


def test_a_matrix_sum_of_squares():
    matrix = sp.Matrix([[x**2 + 2, 2 * x], [2 * x, x**2 + 2]]) - level * sp.eye(2)
    assert_optimal(greatest_shift(ms.SOS(matrix, [x])), 1)


def test_an_unknown_polynomial_in_a_sum_of_squares():
    """The greatest curvature at 0 of a strongly convex quartic through three points."""
    p = ms.PolynomialVariable("p", ms.Reals([x]), 4)
    data = [sp.Eq(p.at({x: k}), k**2) for k in (-1, 0, 1)]
    bend = p.diff(x, 2)
    result = ms.Problem(maximize=bend.at({x: 0}), subject_to=[ms.SOS(bend - 1, [x]), data]).solve()
    assert_optimal(result, 2)


@given(st.lists(st.integers(-3, 3), min_size=8, max_size=8))
def test_a_decomposition_adds_up(c):
    first, second = (np.dot(c[k : k + 4], [1, x, y, x * y]) for k in (0, 4))
    p = sp.expand(first**2 + second**2 / 3)
    found = ms.sos_decomposition(p)
    assert found.exact and found.residual == 0 and all(weight > 0 for weight, _ in found.terms)
    assert sp.expand(sum(weight * q**2 for weight, q in found.terms) - p) == 0


def test_a_decomposition_with_an_irrational_constant_is_not_exact():
    found = ms.sos_decomposition(p := x**2 + sp.sqrt(2) * x + 1)
    assert not found.exact and found.residual < 1e-14
    assert float((sum(c * q**2 for c, q in found.terms) - p).subs(x, 3)) == pytest.approx(
        0, abs=1e-13
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ms.SOS(sp.sin(x), [x]), "takes a polynomial"),
        (lambda: ms.SOS(x**4, [x], order=1), "at least 2"),
        (lambda: ms.SOS(t, UNIT | ms.Interval(t, 2, 3)), "basic set"),
        (lambda: ms.SOS(t, ms.Interval(t, 0, a)), "polynomials in"),
        (lambda: ms.Problem(x, subject_to=[ms.SOS(x**2, [x])]), "index variable x"),
        (lambda: greatest_shift(ms.SOS(x**2 + 1 - level, [x])).certify(), "does not take SOS"),
        (lambda: ms.sos_decomposition(1 / x), "takes a polynomial"),
        (lambda: ms.polynomial_matrix("P", UNIT, 0, 2), "size"),
        (lambda: ms.Problem(a + sp.I * b), "complex term"),
        (lambda: ms.Problem(sp.Abs(sp.log(a + sp.I), evaluate=False)), "complex term"),
    ],
)
def test_refusals_name_their_cause(make, words):
    with pytest.raises(ms.ModelError, match=words):
        make()


def test_a_matrix_of_unknown_polynomials():
    """The least P above a matrix of constant trace is that matrix."""
    p, floor = ms.polynomial_matrix("P", UNIT, size=2, degree=1), sp.Matrix([[1, t], [t, 2]])
    above = [ms.ForAll(UNIT, ms.PSD(p - floor)), ms.ForAll(UNIT, p.trace() <= level)]
    result = ms.Problem(level, subject_to=above).solve()
    assert_optimal(result, 3)
    assert p[0, 1] is p[1, 0] and result[p[0, 1]](0.25) == pytest.approx(0.25, abs=1e-6)


@given(st.tuples(*[st.floats(-2, 2)] * 3), st.sampled_from([sp.Abs, sp.re, sp.im]))
def test_real_forms_agree_with_complex_arithmetic(values, outer):
    z = (a + sp.I * b) ** 2 * sp.exp(-sp.I * t) / (3 + sp.I * t) + sp.conjugate(
        sp.sin(a + sp.I * t)
    )
    at = dict(zip((a, b, t), values))
    written = read_expression(outer(z, evaluate=False), "It")
    assert not written.has(sp.I)
    assert float(written.subs(at)) == pytest.approx(float(outer(z.subs(at).evalf())), abs=1e-12)


def test_the_smallest_disc_around_an_arc():
    error = a + sp.I * b - sp.exp(sp.I * t)
    result = ms.Problem(
        level, subject_to=[ms.ForAll(ms.Interval(t, -1, 1), abs(error) <= level)]
    ).solve()
    assert_optimal(result, np.sin(1))
    assert result[abs(a + sp.I * b)] == pytest.approx(np.cos(1), abs=1e-6)


@pytest.mark.parametrize(
    ("weight", "count"),
    [(t, 2), (t * (1 - t), 2), (1 / (2 - t), 2), (sp.sqrt(t), 2), (t - 0.5, 1), (-t, 1), (a, 1)],
)
def test_only_a_weight_of_known_sign_splits_a_kink(weight, count):
    assert len(conditions(weight * abs(b - t) <= level, UNIT._conditions)) == count


def test_a_weighted_error():
    """t (a - t) peaks at a**2 / 4, which must equal 1 - a."""
    result = ms.Problem(level, subject_to=[ms.ForAll(UNIT, t * abs(a - t) <= level)]).solve(
        "moment"
    )
    assert_optimal(result, 3 - 8**0.5)


def test_sums_of_squares_whose_gram_matrices_are_all_singular():
    product = ms.SOS((1 + x**2 + y**2) * MOTZKIN, [x, y])
    result = ms.Problem(subject_to=[product]).solve()
    (term,) = result.gram(product)
    basis = np.array([float(e.subs({x: 2, y: 0.5})) for e in term.basis])
    assert result.proved and basis @ term.matrix @ basis == pytest.approx(5.25 * 2.25)
    robinson = (x**2 - y**2) ** 2 * (x**2 + y**2) - x**4 - y**4 - x**2 - y**2 + 3 * (x * y) ** 2 + 1
    assert_optimal(greatest_shift(ms.SOS(robinson - level, [x, y])), -3825 / 4096)


@pytest.mark.parametrize("power", [1, 2])
def test_a_modulus_that_sympy_has_multiplied_out(power):
    w, *c = sp.symbols("w c:4", real=True)
    z = c[0] + sp.I * c[1] + (c[2] + sp.I * c[3]) * sp.exp(sp.I * w) - sp.exp(-sp.I * w)
    holds = ms.ForAll(ms.Interval(w, -sp.pi, sp.pi), sp.Abs(z) ** power <= level)
    assert_optimal(ms.Problem(minimize=level, subject_to=[holds]).solve(), 1)


def test_a_relaxation_takes_convex_terms():
    above = ms.ForAll(UNIT, a + b * t >= 2 * t**2 + 1.5)
    problem = ms.Problem(minimize=(a - 1) ** 2 + sp.Abs(b), subject_to=[above])
    assert problem.relax(1).solve().value == pytest.approx(2.25, abs=1e-6)


def test_a_refusal_names_the_variable_without_a_range():
    strip = ms.Box({t: (0, 1), y: (0, sp.oo)})
    with pytest.raises(ms.ModelError, match="no range is known for y"):
        ms.Problem(minimize=a, subject_to=[ms.ForAll(strip, a >= sp.exp(t) - y)]).solve()


def test_a_gram_matrix_that_fails_by_rounding_is_no_sum_of_squares():
    u = sp.Symbol("u")
    negative = (u - 10**6) ** 2 - sp.Rational(1, 100)
    assert ms.Problem(subject_to=[ms.SOS(negative, [u])]).solve(max_order=2).x is None
    assert ms.sos_decomposition(negative) is None
