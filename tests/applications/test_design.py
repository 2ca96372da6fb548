"""Optimal designs against closed forms, and against the equivalence theorem on a grid."""

import numpy as np
import pytest
import sympy as sp

import momentsip as ms

t, u, a, b = sp.symbols("t u a b")
LINE, SQUARE = ms.Interval(t, -1, 1), ms.Box({t: (-1, 1), u: (-1, 1)})
QUADRATIC = [1, t, u, t * u, t**2, u**2]
BELL = 1 / (2 + 2 * sp.cosh(12 * t))


def check(design, points, weights, value=None, tol=1e-7):
    assert design.status == "optimal" and 1 - 1e-7 <= design.efficiency <= 1
    assert design.points[:, 0] == pytest.approx(points, abs=tol)
    assert design.weights == pytest.approx(weights, abs=tol)
    assert value is None or design.value == pytest.approx(value, rel=1e-7, abs=0)


def test_gaussian_mixture():
    """Papp, Example 3."""
    design = ms.optimal_design([sp.exp(-3 * (t - m) ** 2) for m in (-0.5, 0, 0.5)], LINE, "E")
    weights = [0.336402916, 0.327194167, 0.336402916]
    check(design, [-0.7410538, 0, 0.7410538], weights, 0.0735706759)


@pytest.mark.parametrize(
    ("criterion", "point", "value", "bernoulli_point", "bernoulli_value"),
    [
        ("D", 0.0869689080, 1.04111584e-5, 0.128617053, 3.48045100e-4),
        ("E", 0.128617053, 3.48045100e-4, 0.199946440, 3.05020028e-3),
        ("A", 0.127399926, 2920.26931, 0.194863651, 340.618389),
    ],
)
def test_logistic_model(criterion, point, value, bernoulli_point, bernoulli_value):
    """Papp, Example 4, with constant variance and with Bernoulli responses."""
    response = 1 / (1 + sp.exp(-a - b * t))
    design = ms.optimal_design(response, LINE, criterion, parameters={a: 0, b: 12})
    check(design, [-point, point], [0.5, 0.5], value)
    design = ms.optimal_design([1, t], LINE, criterion, weight=BELL)
    check(design, [-bernoulli_point, bernoulli_point], [0.5, 0.5], bernoulli_value)


@pytest.mark.parametrize(("degree", "center", "radius"), [(8, 0, 1), (3, 2010, 10), (4, 0, 1e-4)])
def test_polynomial_regression_uses_lobatto_points(degree, center, radius):
    domain = ms.Interval(t, center - radius, center + radius)
    design = ms.optimal_design([t**k for k in range(degree + 1)], domain)
    nodes = np.array([-1, *np.polynomial.Legendre.basis(degree).deriv().roots(), 1])
    gaps = radius * (nodes[:, None] - nodes)[np.tril_indices(degree + 1, -1)]
    value = gaps.prod() ** 2 / (degree + 1) ** (degree + 1)
    check(design, center + radius * nodes, 1 / (degree + 1), value, 1e-7 * max(radius, 1))


def test_support_far_smaller_than_the_domain():
    design = ms.optimal_design(a * t / (b + t), ms.Interval(t, 0, 1e4), parameters={a: 100, b: 1})
    check(design, [1e4 / (2 + 1e4), 1e4], 0.5)


def test_multiple_least_eigenvalue():
    design = ms.optimal_design([1, t, t**2], ms.Interval(t, -2, 2), "E")
    check(design, [-2, 0, 2], [3 / 32, 26 / 32, 3 / 32], 3 / 4, 1e-5)


def test_kink_and_infinite_slope():
    check(ms.optimal_design([1, t, sp.Max(t - 0.3, 0)], LINE), [-1, 0.3, 1], 1 / 3)
    check(ms.optimal_design([1, sp.sqrt(t), t], ms.Interval(t, 0, 1)), [0, 0.25, 1], 1 / 3)


def test_design_that_is_not_unique():
    design = ms.optimal_design([1, sp.sin(t), sp.cos(t)], ms.Interval(t, 0, 2 * sp.pi))
    assert design.status == "optimal" and len(design.weights) <= 6
    assert design.value == pytest.approx(1 / 4, rel=1e-7)


def test_quadratic_surface_on_a_square():
    """Kiefer's weights on corners, midpoints of sides and the centre."""
    corner, side, centre = 0.1458, 0.0802, 0.0962
    weights = [corner, side, corner, side, centre, side, corner, side, corner]
    check(ms.optimal_design(QUADRATIC, SQUARE), np.repeat([-1, 0, 1], 3), weights, tol=1e-4)


def test_quadratic_surface_on_a_disc():
    design = ms.optimal_design(QUADRATIC, ms.Ball([t, u]))
    radii = np.linalg.norm(design.points, axis=1)
    assert design.efficiency > 1 - 1e-6
    assert design.weights[radii < 1e-3].sum() == pytest.approx(1 / 6, abs=1e-5)
    assert design.weights[np.abs(radii - 1) < 1e-8].sum() == pytest.approx(5 / 6, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_equivalence_theorem_for_callables_on_a_union(seed):
    rng = np.random.default_rng(seed)
    rates, units = rng.uniform([1, 2, 4], [2, 3, 5]), 10.0 ** rng.uniform(-2, 2, 3)
    regressors = [lambda s, r=r, c=c: c * np.cos(r * s + r) for r, c in zip(rates, units)]
    domain, criterion = ms.Interval(t, -1, -0.3) | ms.Interval(t, 0.2, 1), "DA"[seed % 2]
    design = ms.optimal_design(regressors, domain, criterion, weight=lambda s: 2 + s)

    def rows(s):
        return np.column_stack([f(s) for f in regressors]) * np.sqrt(2 + s)[:, None]

    support, grid = design.points[:, 0], np.r_[-1:-0.3:5000j, 0.2:1:5000j]
    inverse = np.linalg.inv(rows(support).T @ (design.weights[:, None] * rows(support)))
    gradient = inverse / 3 if criterion == "D" else inverse @ inverse / np.trace(inverse)
    value = 1 / np.linalg.det(inverse) if criterion == "D" else np.trace(inverse)
    assert all(domain.contains([s]) for s in support) and design.status == "optimal"
    assert design.value == pytest.approx(value, rel=1e-8)
    assert ((rows(grid) @ gradient) * rows(grid)).sum(axis=1).max() < 1 + 1e-6


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (([1, t, 1 + t], LINE), "singular"),
        (([1, sp.sin(t) ** 2, sp.cos(t) ** 2], LINE), "singular"),
        (([1, t, t**2], ms.Interval(t, 0, 0) | ms.Interval(t, 1, 1)), "singular"),
        (([1, t**2 + u**2], ms.Sphere([t, u])), "singular"),
        (([], LINE), "no regressors"),
        (([1, a * t], LINE), "depends on a"),
        (([1, sp.log(t)], LINE), "not finite"),
        (([1, t], ms.Interval(t, 0, sp.oo)), "bounded"),
        (([1, t], ms.SemialgebraicSet([t], [t >= 1, t <= 0])), "no point"),
        (([1, t], LINE, "G"), "Unknown criterion"),
        (([1, t], LINE, "D", t), "negative"),
        (([1, t], LINE, "D", 0), "zero everywhere"),
    ],
)
def test_bad_input(arguments, text):
    with pytest.raises(ms.ModelError, match=text):
        ms.optimal_design(*arguments)


def test_parameter_that_the_response_lacks():
    with pytest.raises(ms.ModelError, match="no derivative in b"):
        ms.optimal_design(a * t, LINE, parameters={a: 1, b: 2})


@pytest.mark.parametrize("p", [-20, -2, -1, 0, 0.5])
def test_p_means_against_a_search_over_symmetric_designs(p):
    def mean(w):
        spectrum = np.linalg.eigvalsh([[1, 0, w], [0, w, 0], [w, 0, w]])
        return (spectrum**p).mean() ** (1 / p) if p else spectrum.prod() ** (1 / 3)

    design = ms.optimal_design([1, t, t**2], ms.Interval(t, -1, 1), p)
    assert design.status == "optimal"
    assert design.value == pytest.approx(max(map(mean, np.linspace(0.3, 0.95, 2000))), rel=1e-6)
    with pytest.raises(ms.ModelError, match="p < 1"):
        ms.optimal_design([1, t], ms.Interval(t, -1, 1), 1)


def test_the_polynomial_of_a_design_vanishes_on_its_support():
    found = ms.optimal_design([1, t, t**2], ms.Interval(t, -1, 1)).polynomial
    coefficients = np.array(sp.Poly(sp.expand(found), t).all_coeffs(), float)
    np.testing.assert_allclose(coefficients, [-1.5, 0, 1.5, 0, 0], atol=1e-7)
