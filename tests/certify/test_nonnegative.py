"""`certify_nonnegative`: what is true is proved, and what is false never is."""

from fractions import Fraction

import flint
import numpy as np
import pytest
import sympy as sp

import momentsip as ms

t, u = sp.symbols("t u")
R = sp.Rational
LINE, UNIT = ms.Interval(t, -1, 1), ms.Interval(t, 0, 1)


@pytest.mark.parametrize("method", ["cubic", "linear"])
@pytest.mark.parametrize("n", range(4, 11))
def test_newman_bound(n, method):
    """Harris and Parrilo, (24), and the same with a bound that is too small."""
    p = sp.prod(t + sp.exp(-k / sp.sqrt(n)) for k in range(n))
    even, odd = p + p.subs(t, -t), p - p.subs(t, -t)
    misfit, bound = sp.Abs(t) * even - t * odd, 3 * sp.exp(-sp.sqrt(n))
    for f in (even, bound * even - misfit, bound * even + misfit):
        assert ms.certify_nonnegative(f, LINE, method)
    assert ms.certify_nonnegative(bound / 100 * even - misfit, LINE, method).counterexample


@pytest.mark.parametrize(
    ("f", "domain"),
    [
        (10 * t * (1 - t) * (1 - 2 * t) ** 2 + 0.01, UNIT),
        ((t**2 - R(1, 2)) ** 2 * (1 - t), LINE),
        (1 - sp.chebyshevt(60, t), LINE),
        (sp.exp(t) >= 1 + t, LINE),
        (t - sp.sin(t), UNIT),
        (sp.sqrt(1 - t**2), LINE),
        (sp.sqrt(t) - t + 1e-6, UNIT),
        (sp.exp(-2000 * t), UNIT),
        (sp.Abs(t**2 - R(1, 2)) - t**2 + R(1, 2) + R(1, 10**20), LINE),
        (sp.Abs(sp.sin(5 * t)) + sp.Max(sp.cos(t), t) - 0.5, LINE),
        (sp.sign(t) * t, LINE),
        (1 - sp.besselj(0, 9 * t) * sp.sinc(4 * t) + 1e-9, LINE),
        (t**2 - 0.25, ms.Interval(t, -1, -0.5) | ms.Interval(t, 0.5, 1)),
        (sp.sin(t) + 1e-20, ms.Interval(t, 0, sp.pi)),
        (t - R(1, 3), ms.Interval(t, R(1, 3), R(1, 3))),
        (sp.Integer(0), LINE),
    ],
)
def test_proved(f, domain):
    found = ms.certify_nonnegative(f, domain)
    assert found and found.counterexample is None
    assert all(domain.contains([knot]) for knot in found.knots) and len(found.knots)


@pytest.mark.parametrize("method", ["cubic", "linear"])
@pytest.mark.parametrize(
    "f",
    [
        1 - 1.001 * sp.exp(-1e20 * (t - 0.3137) ** 2),  # a spike of width 1e-10
        (t - R(1, 3)) ** 2 - R(1, 10**60),  # negative at no double
        sp.cosh(t - R(1, 3)) - 1 - R(1, 10**25),
        sp.Abs(t**2 - R(1, 2)) - R(1, 10**20),
        sp.Piecewise((-1, sp.Eq(t, R(1, 4))), (1, True)),
        1 - 2 * sp.Heaviside(t, 1) * sp.Heaviside(-t, 1),
        -(t**2) * (t**2 - 1) ** 2,
        sp.Integer(-1),
    ],
)
def test_refuted(f, method):
    found = ms.certify_nonnegative(f, LINE, method)
    assert not found and not len(found.knots)
    exact = f.xreplace({c: R(c) for c in f.atoms(sp.Float)})
    assert exact.subs(t, R(Fraction(found.counterexample))).evalf(100) < 0


def test_floats_are_read_as_in_a_problem():
    assert ms.certify_nonnegative(R(1, 10) * t - 0.1 * t**2, UNIT)
    assert ms.certify_nonnegative(R(1, 10) * t - 0.100000000000001 * t**2, UNIT).counterexample == 1


@pytest.mark.parametrize(
    "f", [1 / (t - R(1, 3)) ** 2, sp.sqrt(t), sp.sin(t) ** 2 + sp.cos(t) ** 2 - 1 - R(1, 10**400)]
)
def test_never_proved(f):
    found = ms.certify_nonnegative(f, LINE, max_knots=300)
    assert not found and "Undecided" in found.message


@pytest.mark.parametrize("seed", range(6))
def test_threshold_is_the_minimum(seed):
    c = np.random.default_rng(seed).uniform(-3, 3, 4)
    f = c[0] * sp.sin(4 * c[1] * t) + sp.exp(c[2] * t) / (2 + t**2) + c[3] * sp.Abs(t - 0.25)
    s = np.linspace(-1, 1, 800_001)
    values = c[0] * np.sin(4 * c[1] * s) + np.exp(c[2] * s) / (2 + s**2) + c[3] * np.abs(s - 0.25)
    assert ms.certify_nonnegative(f - values.min() + 1e-8, LINE)
    assert ms.certify_nonnegative(f - values.min() - 1e-12, LINE).counterexample is not None


def test_flint_context_is_restored():
    before = flint.ctx.prec, flint.ctx.cap
    ms.certify_nonnegative(sp.exp(t), LINE)
    with pytest.raises(ms.ModelError):
        ms.certify_nonnegative(sp.zeta(t + 5), LINE)
    assert (flint.ctx.prec, flint.ctx.cap) == before


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ((np.exp, LINE), "callable"),
        ((ms.function(np.exp, t), LINE), "callable"),
        (("t", LINE), "never evaluated"),
        ((t + u, LINE), "depends on u"),
        ((t, (0, 1)), "Interval"),
        ((t, ms.Ball([t, u])), "Interval"),
        ((t, ms.Interval(t, 0, sp.oo)), "bounded"),
        ((t, LINE, "quintic"), "Unknown method"),
    ],
)
def test_bad_input(arguments, text):
    with pytest.raises(ms.ModelError, match=text):
        ms.certify_nonnegative(*arguments)
