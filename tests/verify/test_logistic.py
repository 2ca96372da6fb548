import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import momentsip as ms
from momentsip.verify.logistic import tighter_form

t, u, x = sp.symbols("t u x")
slopes = st.integers(1, 5)


@given(slopes, slopes, st.integers(1, 3), st.sampled_from([-1, 1]))
def test_each_form_is_the_same_function(a, b, power, sign):
    chance = 1 / (b + sp.exp(sign * a * t))
    stated = t * sp.exp(sign * b * t + 1) * chance**power / (1 - b * chance)
    form, count = stated, 0
    while form.is_Mul and (found := tighter_form(form)) is not None:
        form, count = found, count + 1
    assert 1 <= count < 9 and float((form / stated).subs(t, sp.Rational(3, 7))) == pytest.approx(1)


def test_a_logistic_variance_in_two_variables():
    chance = 1 / (1 + sp.exp(-2 * t - 2 * u))
    variance = chance.diff(t) ** 2 / (chance * (1 - chance))
    holds = ms.ForAll(ms.Box({t: (-1, 1), u: (-1, 1)}), x >= variance - t**2 / 100)
    result = ms.Problem(x, subject_to=[holds]).solve()
    assert result.proved and result.value == pytest.approx(1)
