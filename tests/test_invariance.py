"""Answers do not depend on units, names, order or repetition. Examples are seeded."""

import math

import pytest
import soundness
import sympy as sp
from catalogue import R, assert_optimal, x1, x2, y1, y2
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import momentsip as ms

# (objective, finite slacks, the index set's slacks, for-all slacks, optimum)
PROBLEMS = [
    (2 * x1 + x2, [x1 + 5], [y1, 1 - y1], [y1 * x1 + (1 - y1) * x2 + y1**2 - y1], 2 / 3),
    (x2, [], [(y1 + 5 * y2) * y1**2 - (y1**2 + y2**2) ** 2], [x1 * y1 + x2 - y2], 125 / 104),
    (x1, [], [1 - y1**2 - y2**2], [x1 - x2 - y1 * y2 - 1, x1 + x2 + y1], (1.5 + 1) / 2),
    (x1, [], [y1], [x1 - y1 / (1 + y1**2)], 0.5),
    (x1 * x2 + x1, [1 - x1**2 - x2**2, x2 + R(1, 2)], [], [], -3 * math.sqrt(3) / 4),
    ((x1**2 - 1) ** 2 + (x2 - x1) ** 2 + 1, [], [], [], 1),
]


def powers(most):
    return st.integers(-most, most).map(lambda k: sp.Integer(10) ** k)


@pytest.mark.parametrize("problem", PROBLEMS, ids=range(len(PROBLEMS)))
@settings(max_examples=12, phases=[Phase.generate])  # shrinking would solve hundreds more
@given(data=st.data())
def test_disguises_change_nothing(problem, data):
    objective, finite, limits, slacks, optimum = problem
    a, b, u, v = (
        sp.Symbol(name) for name in data.draw(st.permutations(["k", "lambda", "z 1", "<b>"]))
    )
    images = {x1: a * data.draw(powers(4)), x2: b * data.draw(powers(4))}
    for old, new in ((y1, u), (y2, v)):
        images[old] = (new - data.draw(st.sampled_from([0, 1000, -1000]))) * data.draw(powers(4))

    def rows(expressions):
        repeated = expressions + expressions[: data.draw(st.integers(0, 1))]
        scaled = [e.xreplace(images) * data.draw(powers(8)) for e in repeated]
        return data.draw(st.permutations(scaled))

    index = [s for s in (u, v) if any(e.xreplace(images).has(s) for e in limits)]
    redundant = [e + 3 for e in slacks[: data.draw(st.integers(0, 1))]]
    constraints = [
        ms.ForAll(ms.SemialgebraicSet(index, rows(limits)), e) for e in rows(slacks + redundant)
    ]
    unit = data.draw(powers(6))
    result = ms.Problem(
        objective.xreplace(images) * unit, subject_to=constraints + rows(finite)
    ).solve(time_limit=20)
    assert result.status == "optimal"
    assert result.value / float(unit) == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("units", [(10**4, 100), (100, 1), (R(1, 10**4), 10**4)])
def test_a_far_set_stretched_unevenly(units):
    images = {y1: (y1 - 1000) / units[0], y2: (y2 + 1000) / units[1]}
    objective, _, (limit,), (slack,), optimum = PROBLEMS[1]
    holds = ms.ForAll(ms.SemialgebraicSet([y1, y2], limit.xreplace(images)), slack.xreplace(images))
    assert_optimal(ms.Problem(objective, subject_to=[holds]).solve(time_limit=20), optimum)


@pytest.mark.parametrize("disguised", [0, 1])
@pytest.mark.parametrize("kind", range(len(soundness.FAMILIES)))
def test_a_sample_of_the_soundness_sweep(kind, disguised):
    verdict, remark = soundness.run(kind + disguised * len(soundness.KINDS), time_limit=None)
    assert verdict in ("proved", "numerical"), remark
