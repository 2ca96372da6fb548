"""Angles as points of circles."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from catalogue import R, assert_true_bounds
from hypothesis import given
from hypothesis import strategies as st

import momentsip as ms
from momentsip.reductions.angles import Substitution

x, y, t, w = sp.symbols("x y t w")
q, oo, pi, sin, cos = sp.symbols("q:5"), sp.oo, sp.pi, sp.sin, sp.cos
RIGHT, LEFT = ms.Box({t: (0, 1), w: (0, oo)}), ms.Box({t: (3, 4), w: (-oo, 0)})


def highest(f, index_set):
    return ms.Problem(minimize=x, subject_to=[ms.ForAll(index_set, x >= f)])


@pytest.mark.parametrize(
    ("f", "index_set", "maximum", "points"),
    [
        (sin(t) + cos(2 * t), ms.Reals([t]), R(9, 8), [[0.25268026], [2.88891240]]),
        (sin(t / 2 + 1), ms.Interval(t, 10, oo), sp.S.One, [[5 * math.pi - 2]]),
        (
            sum(cos(a) - cos(2 * a) for a in q),
            ms.Box(dict.fromkeys(q, (0, pi))),
            R(45, 8),
            [[math.acos(0.25)] * 5],
        ),
        (
            sin(2 * pi * t) * w - w**2,
            ms.Box({t: (0, R(1, 8)), w: (-oo, oo)}),
            R(1, 8),
            [[0.125, 0.125**0.5]],
        ),
        (cos(t) * w - w**2, RIGHT | LEFT, R(1, 4), [[0, 0.5], [math.pi, -0.5]]),
    ],
)
def test_index_angles_come_back_as_angles(f, index_set, maximum, points):
    result = pickle.loads(pickle.dumps(highest(f, index_set).solve()))
    assert result.proved
    assert_true_bounds(result, maximum)
    np.testing.assert_allclose(result.active_set().points, points, atol=1e-6)


def test_decision_angles_beside_a_free_variable():
    result = ms.Problem(minimize=sin(x) * y + y**2 + cos(x) / 4).solve()
    assert result.proved
    assert_true_bounds(result, R(-5, 16))
    assert sorted(s[x] for s in result.solutions) == pytest.approx(
        [-2 * math.pi / 3, 2 * math.pi / 3]
    )
    on_arc = ms.Problem(minimize=sin(x) + y**2 - y, subject_to=[x >= 7, x <= 8]).solve()
    assert_true_bounds(on_arc, sin(7) - R(1, 4))
    assert on_arc.x == pytest.approx({x: 7, y: 0.5})


def test_a_pendulum_has_a_lyapunov_function_at_all_speeds():
    terms = [sin(t), 1 - cos(t), w, w**2, w * sin(t), w * cos(t), sin(t) ** 2]
    v, cylinder = np.dot(sp.symbols("c:7"), terms), ms.Box({t: (-pi, pi), w: (-oo, oo)})
    rate = v.diff(t) * w - v.diff(w) * (sin(t) + w / 5)
    held = [ms.ForAll(cylinder, v >= w**2 + 1 - cos(t)), ms.ForAll(cylinder, rate <= -(w**2) / 5)]
    assert ms.Problem(subject_to=held).solve().proved


def test_relaxations_and_gram_matrices_speak_of_the_angle():
    problem = highest(sin(t), ms.Reals([t]))
    assert problem.relax(1).solve().value == pytest.approx(1, abs=1e-7)
    (term,) = problem.solve().gram()
    basis = np.array([float(b.subs(t, 0.3)) for b in term.basis])
    assert basis @ term.matrix @ basis == pytest.approx(1 - math.sin(0.3), abs=1e-5)


@given(*[st.integers(-4, 4)] * 3, st.sampled_from([sin, cos]))
def test_waves_are_expanded_exactly(j, k, phase, kind):
    f = kind(j * t / 2 + k * w + phase) + cos(t / 3) + sin(w)
    change = Substitution([t, w], [f])
    meanings = {s: e for c in change.circles.values() for s, e in c.meanings.items()}
    assert not change(f).has(t, w)
    assert abs((change(f).xreplace(meanings) - f).subs({t: R(7, 9), w: -2}).evalf(30)) < 1e-25


@pytest.mark.parametrize("f", [t * sin(t), sin(t) + sin(sp.sqrt(2) * t), sin(t**2), cos(t + w) * w])
def test_what_is_not_periodic_is_no_angle(f):
    assert not Substitution([t, w], [f]).circles


@given(st.lists(st.sampled_from([R(1, 3), R(1, 2), 1, R(3, 2), 2, 3, 4]), min_size=1, unique=True))
def test_every_wave_keeps_its_frequency(frequencies):
    f = sum(sin(k * t + j) for j, k in enumerate(frequencies))
    change = Substitution([t], [f])
    back = change(f).xreplace(change.circles[t].meanings)
    assert float((back - f).subs(t, R(7, 3))) == pytest.approx(0, abs=1e-12)


def test_half_a_frequency_beside_whole_ones():
    result = highest(sin(t) + sin(2 * t) + cos(t / 2), ms.Reals([t])).solve()
    assert result.proved and result.value == pytest.approx(2.6578791611, abs=1e-9)
