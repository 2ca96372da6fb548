"""The local solver and its derivatives, against SymPy and known minimizers."""

import numpy as np
import pytest
import sympy as sp

import momentsip as ms
from momentsip.budget import Budget
from momentsip.local.evaluation import GraphProblem
from momentsip.local.slqp import minimize
from momentsip.methods.moment.oracle import begin
from momentsip.methods.progress import Settings

a, b, c, d = VARIABLES = sp.symbols("a b c d")


def smooth(objective, *constraints):
    progress, _ = begin(ms.Problem(objective, subject_to=constraints)._model, Settings(Budget()))
    return GraphProblem(progress.ledger.cell().graph)


def test_derivatives():
    f = (
        sp.exp(a * b - c) * sp.sin(d)
        + (a + b**2) ** 3 / (2 + c**2)
        + (1 + d**2) ** sp.Rational(1, 3)
    )
    point, problem = np.array([0.3, -0.7, 0.5, 1.1]), smooth(f)
    at = dict(zip(VARIABLES, point))
    (value,), (gradient,) = problem.linear(point)
    assert value == pytest.approx(float(f.subs(at)))
    assert gradient == pytest.approx([float(f.diff(v).subs(at)) for v in VARIABLES])
    hessian = np.array(sp.hessian(f, VARIABLES).subs(at), float)
    np.testing.assert_allclose(problem.hessian(point, np.ones(1)), hessian, atol=1e-12)


def test_hock_and_schittkowski_71_with_a_repeated_equation():
    sphere = a**2 + b**2 + c**2 + d**2 - 40
    limits = [a * b * c * d >= 25, sp.Eq(sphere, 0), sp.Eq(3 * sphere, 0)]
    problem, box = smooth(a * d * (a + b + c) + c, *limits), np.outer([1, 5], np.ones(4))
    found = minimize(problem, np.array([1.0, 5, 5, 1]), box, np.full(4, 2.0), Budget())
    assert found.is_feasible and found.value == pytest.approx(17.0140173, abs=1e-6)
    assert np.abs(found.weights @ problem.linear(found.x)[1])[1:].max() < 1e-8


def test_a_curved_valley_with_no_constraint():
    problem, box = smooth(100 * (b - a**2) ** 2 + (1 - a) ** 2), np.outer([-np.inf, np.inf], [1, 1])
    found = minimize(problem, np.array([-1.2, 1]), box, np.ones(2), Budget())
    assert found.x == pytest.approx([1, 1], abs=1e-7)


def test_an_empty_set_is_not_called_feasible():
    problem, box = smooth(a, a**2 + b**2 <= 1, a + b >= 2), np.outer([-3, 3], [1, 1])
    assert not minimize(problem, np.zeros(2), box, np.ones(2), Budget()).is_feasible
