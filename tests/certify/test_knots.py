"""Taylor models and interpolation bounds against values in high precision."""

import numpy as np
import pytest
import sympy as sp
from flint import fmpq

from momentsip.certify.knots import CUBIC, LINEAR, TaylorModels, function_models
from momentsip.verify.taylor import Enclosure

t = sp.Symbol("t")
UNARY = [
    *(sp.exp, sp.log, sp.sqrt, sp.sin, sp.cos, sp.tan, sp.cot, sp.sec, sp.csc, sp.sinc),
    *(sp.asin, sp.acos, sp.atan, sp.sinh, sp.cosh, sp.tanh, sp.sech, sp.asinh, sp.atanh),
    *(sp.erf, sp.erfc, sp.erfi, sp.gamma, sp.loggamma, sp.Ei, sp.Si, sp.airyai, sp.airybi),
]
INNER = (t**2 + t) / 2
SMOOTH = [
    *(f(INNER) for f in UNARY),
    *(sp.acosh(2 + t), sp.tanh(-3 * t), sp.sinc(7 * t), sp.besselj(1, 3 * t), sp.besseli(2, t)),
    *(t**t, 2**t, (1 + t) ** -3, sp.pi * t**9 - sp.E, sp.Abs(sp.log(t)), sp.Min(sp.cos(t), 2)),
]
ROUGH = [
    sp.Abs(sp.log(2 * t)),
    sp.Max(sp.sin(t), sp.cos(2 * t)),
    sp.floor(4 * t) + sp.ceiling(6 * t),
    sp.sign(sp.log(2 * t)) + sp.Heaviside(sp.log(2 * t)),
    sp.Piecewise((t, (sp.exp(2 * t) > sp.E) & (t < 1)), (-t, True)),
]
PLACES = np.linspace(-1, 1, 5)


def misfit(f, models, middle, radius):
    """The largest distance between the function and its model, in exact arithmetic."""
    c = [sp.Rational(v) for v in models.coefficients[0, :, 0]]
    places = map(sp.Rational, PLACES)
    differences = (
        f.subs(t, middle + radius * s).evalf(40) - sum(a * s**k for k, a in enumerate(c))
        for s in places
    )
    return max(map(abs, differences))


@pytest.mark.parametrize("f", SMOOTH + ROUGH, ids=str)
def test_model_encloses_the_function(f):
    models = function_models(Enclosure(f, t), [(fmpq(1, 2), fmpq(1, 32))])
    assert misfit(f, models, sp.Rational(1, 2), sp.Rational(1, 32)) <= models.error[0, 0]
    assert models.error[0, 0] < (1e-6 if f in SMOOTH else 2)


def test_products_and_restrictions_keep_their_errors():
    f, g, piece = sp.exp(3 * t), 1 / (3 + t), [(fmpq(0), fmpq(1))]
    product = function_models(Enclosure(f, t), piece).times(function_models(Enclosure(g, t), piece))
    assert 1e-12 < misfit(f * g, product, 0, 1) <= product.error[0, 0] < 1e-2
    part = product.restricted(np.array([0.75]), np.array([1.0]))
    assert misfit(f * g, part, sp.Rational(3, 4), sp.Rational(1, 4)) <= part.error[0, 0] < 1e-2


@pytest.mark.parametrize("rule", [CUBIC, LINEAR])
@pytest.mark.parametrize("terms", [1, 2, 3, 4, 5, 9])
def test_bounds_on_random_polynomials(rule, terms):
    c = np.random.default_rng(terms).normal(size=(500, terms))
    lower, loss = rule.bounds(TaylorModels(c[..., None], np.zeros((500, 1))))
    least = np.polynomial.polynomial.polyval(np.linspace(-1, 1, 2001), c.T).min(axis=1)
    assert (lower <= least).all() and (lower >= least - 2 * loss - 1e-5).all()
    assert terms > rule.degree + 1 or loss.max() < 1e-12
