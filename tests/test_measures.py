"""Problems in unknown measures, against classical inequalities."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from catalogue import assert_optimal, assert_true_bounds

import momentsip as ms

s, t, level = sp.symbols("s t level")
LINE = ms.Measure("mu", ms.Interval(t, -1, 1))
HALF_LINE = ms.Measure("mu", ms.Interval(t, 0, sp.oo))


def moments(measure, *values):
    return [sp.Eq(measure.integral(t**k), value) for k, value in enumerate(values)]


def test_the_two_point_rule_of_gauss():
    known = moments(LINE, 2, 0, sp.Rational(2, 3), 0)
    result = pickle.loads(pickle.dumps(ms.Problem(LINE.integral(t**4), subject_to=known).solve()))
    assert result.proved
    assert_true_bounds(result, sp.Rational(2, 9))
    points, weights = result[LINE]
    assert points.ravel() == pytest.approx([-(3**-0.5), 3**-0.5], abs=1e-9)
    assert weights == pytest.approx([1, 1]) and result[3 * LINE.integral(t**2)] == pytest.approx(2)
    assert "a measure of mass 2" in str(result)


def test_markovs_inequality_with_two_measures():
    tail = ms.Measure("tail", ms.Interval(t, 5, sp.oo))
    known = [
        sp.Eq(tail.integral() + HALF_LINE.integral(), 1),
        tail.integral(t) + HALF_LINE.integral(t) <= 1,
    ]
    assert_optimal(ms.Problem(maximize=tail.integral(), subject_to=known).solve(), 0.2)


def test_jensens_inequality_with_a_further_variable():
    above = LINE.integral(sp.exp(t)) <= level
    result = ms.Problem(level, subject_to=[above, moments(LINE, 1, 0.5)]).solve()
    assert_optimal(result, math.exp(0.5))
    assert result[level] == pytest.approx(math.exp(0.5))


def test_the_greatest_correlation_on_a_disc():
    mu = ms.Measure("mu", ms.Ball([s, t]))
    known = [sp.Eq(mu.integral(), 1), sp.Eq(mu.integral(s), 0)]
    result = ms.Problem(maximize=mu.integral(s * t) + 1, subject_to=known).solve()
    assert_optimal(result, 1.5)
    assert np.abs(result[mu].points) == pytest.approx(np.full((2, 2), 0.5**0.5), abs=1e-6)


def test_any_measure_with_given_moments():
    result = ms.Problem(subject_to=moments(LINE, 1, 0.1, 0.3)).solve()
    assert result.status == "optimal"
    assert [result[LINE.integral(t**k)] for k in range(3)] == pytest.approx([1, 0.1, 0.3])


def test_a_negative_variance_is_infeasible():
    result = ms.Problem(LINE.integral(t**3), subject_to=moments(LINE, 1, 0.5, 0.2)).solve()
    assert result.status == "infeasible" and result.proved and result.lower_bound == math.inf


def test_free_mass_is_unbounded_only_if_some_measure_is_feasible():
    other = ms.Measure("other", ms.Interval(t, 0, 1))
    for mass, status in ((1, "unbounded"), (-1, "infeasible")):
        result = ms.Problem(maximize=LINE.integral(), subject_to=moments(other, mass)).solve()
        assert result.status == status and result.lower_bound == mass * math.inf


def test_moments_that_only_escaping_mass_gives_are_not_called_feasible():
    """A mean of zero puts all mass at zero, but mass 1/n**2 at n comes ever nearer."""
    result = ms.Problem(HALF_LINE.integral(), subject_to=moments(HALF_LINE, 1, 0, 1)).solve()
    assert result.status in ("unknown", "infeasible") and result.upper_bound == math.inf


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: LINE.integral(level * t), "depend on"),
        (lambda: ms.Measure("mu", ms.Interval(t, 0, level)), "support of mu"),
        (lambda: ms.Problem(LINE.integral() ** 2).solve(), "must be linear"),
        (lambda: ms.Problem(LINE.integral(), subject_to=[ms.PSD([[level]])]).solve(), "linear rel"),
        (lambda: ms.Problem(LINE.integral()).relax(1), "does not take a Measure"),
    ],
)
def test_refusals_name_their_cause(make, words):
    with pytest.raises(ms.ModelError, match=words):
        make()
