"""Gram matrices and moments in the user's variables, for results and for relaxations."""

import pickle

import numpy as np
import pytest
import sympy as sp

import momentsip as ms

a, b, c, s, t = sp.symbols("a b c s t")
PLANE = ms.SemialgebraicSet([s, t])
MOTZKIN = s**4 * t**2 + s**2 * t**4 - 3 * s**2 * t**2 + 1


def total(terms, point, size=1):
    out = np.zeros((size, size))
    for term in terms:
        assert np.linalg.eigvalsh(term.matrix)[0] > -1e-9
        weight = float(term.weight.subs(point))
        assert weight > -1e-12
        basis = np.kron(np.eye(size), [[float(e.subs(point))] for e in term.basis])
        out += weight * basis.T @ term.matrix @ basis
    return out


# The objective, the set, the slack, and points of the set
SETS = {
    "a disc": (a, ms.Ball([s, t]), a - s * t, [(0.3, 0.5), (-0.9, 0.1)]),
    "a root": (a + b / 3, ms.Interval(t, 0, 1), a + b * t - sp.sqrt(t), [(0.1,), (0.8,)]),
    "a root in the plane": (
        a,
        ms.Box({s: (0, 1), t: (0, 1)}),
        a - sp.sqrt(1 + s * t) + s**2,
        [(0.3, 0.5), (0.9, 0.1)],
    ),
    "a quotient": (a, ms.Interval(t, 0, 3), a - t / (1 + t**2), [(0.2,), (2.5,)]),
    "a half-line": (a + 4 * b, ms.Interval(t, 1, sp.oo), a + b * t**2 - 5 * t, [(1.5,), (40,)]),
    "a line": (a + b, ms.SemialgebraicSet([t]), a + b * t**2 - t, [(-3.5,), (0.4,), (7,)]),
    "a kink": (a, ms.Interval(t, -1, 2), a + sp.Abs(t) - t**2 + t / 2, [(-0.7,), (0,), (1.5,)]),
    "the plane": (a + b, PLANE, a + b * (s**2 + t**2) - s - 2 * t, [(3, -5), (0.2, 0.1)]),
    "a common root": (a, ms.Interval(t, 0, 1), t * (a - t + t**2), [(0.2,), (0.9,)]),
}


@pytest.mark.parametrize("name", SETS)
def test_the_terms_add_up_to_the_slack(name):
    objective, index_set, slack, points = SETS[name]
    holds = ms.ForAll(index_set, slack >= 0)
    problem = ms.Problem(objective, subject_to=[holds])
    result = pickle.loads(pickle.dumps(problem.solve()))
    relaxed = problem.relax(max(2, result.history[-1].order)).solve()
    for point in (dict(zip(index_set.variables, p)) for p in points):
        wanted = float(slack.subs(result.x).subs(point))
        assert total(result.gram(holds), point) == pytest.approx(wanted, rel=1e-4, abs=1e-6)
        assert total(relaxed.gram(holds), point) == pytest.approx(wanted, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "integrals"),
    [
        ("a root", {1: 1, t: 1 / 3}),
        ("a quotient", {1: 1, t: 1}),
        ("a half-line", {1: 1, t: 2, t**2: 4}),
        ("a line", {1: 1, t: 1, t**2: 1}),
        ("the plane", {1: 1, s: 5**-0.5, s * t: 0.4, t**2: 0.8}),
        ("a common root", {t: 1, t**2: 0.5}),
    ],
)
def test_the_moments_are_those_of_the_multiplier(name, integrals):
    objective, index_set, slack, _ = SETS[name]
    moments = ms.Problem(objective, subject_to=[ms.ForAll(index_set, slack >= 0)]).solve().moments()
    assert [*map(moments.riesz, integrals)] == pytest.approx([*integrals.values()], abs=1e-4)


@pytest.mark.parametrize(
    ("objective", "limits"),
    [(s * t, [s**4 + t**4 <= 2]), (MOTZKIN, []), ((s - 1) ** 2 + t**2 + 3, [])],
)
def test_a_polynomial_problem(objective, limits):
    result, point = ms.Problem(objective, subject_to=limits).solve(), {s: 0.4, t: -0.7}
    wanted = float(objective.subs(point)) - result.value
    assert total(result.gram(), point) == pytest.approx(wanted, abs=1e-6)
    moments = result.moments()
    assert (moments.riesz(1), moments.riesz(objective)) == pytest.approx(
        (1, result.value), abs=1e-6
    )


def test_certificates_from_a_face():
    v = ms.PolynomialVariable("V", PLANE, 4)
    rate = v.diff(s) * (-t - 3 * s**2 / 2 - s**3 / 2) + v.diff(t) * (3 * s - t)
    falls, above = ms.ForAll(PLANE, rate <= 0), ms.ForAll(PLANE, v >= s**2 + t**2)
    result = ms.Problem(subject_to=[sp.Eq(v.at({s: 0, t: 0}), 0), falls, above]).solve()
    point = {s: 1.5, t: -2}
    assert total(result.gram(falls), point) == pytest.approx(-result[rate].subs(point), rel=1e-9)


@pytest.mark.parametrize(
    ("index_set", "matrix"),
    [
        (PLANE, sp.Matrix([[s**2 + t**2, s * t], [s * t, t**2]])),
        (ms.Ball([s, t]), sp.Matrix([[a, 1000 * s], [1000 * s, 10**6 * (2 - t)]])),
    ],
)
def test_a_matrix_inequality(index_set, matrix):
    holds, point = ms.ForAll(index_set, ms.PSD(matrix)), {s: 0.5, t: -0.25}
    result = ms.Problem(a if matrix.has(a) else None, subject_to=[holds]).solve()
    wanted = np.array(matrix.subs(result.x).subs(point), float)
    np.testing.assert_allclose(total(result.gram(holds), point, 2), wanted, rtol=1e-5)


def test_a_point_with_margins_and_no_objective():
    holds = ms.ForAll(ms.Ball([s, t]), a + s * t >= 1)
    result = ms.Problem(subject_to=[holds, a <= 5]).solve()
    assert total(result.gram(), {s: 0.5, t: 0.5}) == pytest.approx(result[a] - 0.75, abs=1e-6)


def test_what_has_no_relaxation_behind_it_says_so():
    two_sided = ms.ForAll(ms.Interval(t, 0, 1), sp.Abs(t**2 - b) <= a)
    problem = ms.Problem(a, subject_to=[two_sided])
    with pytest.raises(ms.ModelError, match="several sides"):
        problem.solve().gram()
    assert problem.solve().moments().riesz(1) == pytest.approx(1)
    with pytest.raises(ms.ModelError, match="another method"):
        problem.solve("cubic").moments()
