"""What a result says about how it is known."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from catalogue import CATALOGUE, x1, x2, y

import momentsip as ms

BIFOLIUM = CATALOGUE["guo-4.3"].problem
OPAQUE = ms.ForAll(ms.Interval(y, 0, 2), x1 <= ms.function(np.cos, y))


def test_a_proved_answer_says_so():
    result = BIFOLIUM.solve()
    assert result.proved and result.evidence.lower == result.evidence.upper == "proved"
    assert "optimal (proved)" in str(result) and "estimate" not in str(result)
    assert pickle.loads(pickle.dumps(result)).proved


def test_a_numerical_answer_says_why():
    result = ms.Problem(maximize=x1, subject_to=[OPAQUE]).solve()
    assert result.status == "optimal" and not result.proved
    assert result.evidence == ("numerical", "numerical") and "no enclosure" in result.message


def test_rigorous_counts_only_proofs_and_keeps_the_estimate():
    result = ms.Problem(maximize=x1, subject_to=[OPAQUE]).solve(rigorous=True)
    assert (result.status, result.evidence) == ("unknown", ("none", "none"))
    assert (result.lower_bound, result.upper_bound) == (-math.inf, math.inf)
    assert result.estimate.value == pytest.approx(math.cos(2))
    assert result.estimate[2 * x1] == pytest.approx(2 * math.cos(2))


def test_an_open_gap_is_not_proved_and_shows_the_estimate():
    result = BIFOLIUM.solve(order=2)
    assert result.status == "feasible" and not result.proved
    assert result.estimate.x[x2] == pytest.approx(1.2982, abs=1e-4)
    assert result.estimate.residual < 1e-6 and "unchecked" in str(result)


def test_evidence_is_in_the_users_sense():
    valley = (x1 - sp.pi * x2) ** 2
    result = ms.Problem(maximize=-sp.expand(valley + 2 * x1 - 2 * sp.pi * x2)).solve(max_order=1)
    assert result.evidence == ("proved", "none") and result.upper_bound == math.inf


def test_history_names_the_moves():
    first, second = BIFOLIUM.solve().history
    assert not first.move and second.move.startswith("raise the order")
