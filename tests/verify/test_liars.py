"""With solvers and searches that lie, the verifier alone keeps every proved claim true."""

from dataclasses import replace

import numpy as np
import pytest
import sympy as sp
from catalogue import CATALOGUE, R, assert_true_bounds, one_sided, t, x1, x2, y

import momentsip as ms
from momentsip.algebra import lp
from momentsip.conic import solve
from momentsip.conic.program import Verdict
from momentsip.local import descent, multistart, newton, refine, slqp
from momentsip.methods.spatial.tree import Tree

LINE, DISC, ROOT = ms.Interval(t, -1, 1), ms.Ball([t, y]), sp.sqrt(5)
FEW_ROUNDS = ms.Exchange(rounds=4)


def least(objective, *constraints):
    return ms.Problem(objective, subject_to=constraints)


# The problem, its exact optimum, and the method
PROBLEMS = [
    (CATALOGUE["guo-4.3"].problem, R(125, 104), "auto"),
    (CATALOGUE["guo-2.5"].problem, R(-3, 4), "auto"),
    (CATALOGUE["guo-B9"].problem, ROOT - 2, "auto"),
    (CATALOGUE["guo-B9"].problem, ROOT - 2, ms.Cubic(knots=6)),
    (CATALOGUE["guo-B1"].problem, R(2, 3), ms.Linear(knots=9)),
    (CATALOGUE["guo-3.24"].problem, (5 + ROOT) / 2, "auto"),
    (one_sided(sp.exp(y), 1), (1 + sp.E) / 2, "auto"),
    (least(x1, ms.ForAll(LINE, ms.PSD([[x1 + t, 1], [1, x1 - t]]))), sp.sqrt(2), "auto"),
    (least(x1 * x2 - x1, x1**2 + x2**2 <= 1), -3 * sp.sqrt(3) / 4, "auto"),
    (least(x1**4 + x2**4 - 4 * x1 * x2), -2, "auto"),
    (least(x1, ms.ForAll(DISC, x1 * t + x2 * y >= R(1, 10**6))), sp.oo, "auto"),
    (least(-x1, ms.ForAll(LINE, x1 * (1 + t) + x2 >= t)), -sp.oo, "auto"),
    (least(x1, ms.ForAll(LINE, x1**3 >= 2 - t**2), x1**2 <= 9), sp.cbrt(2), FEW_ROUNDS),
    (least(-x1, ms.ForAll(ms.Interval(t, 0, x1), t**2 <= 2), x1**2 <= 4), -sp.sqrt(2), FEW_ROUNDS),
]
BRANCHED = [
    (least(x1 * x2 - t * y, x1**2 + t**2 <= 1, x2**2 + y**2 <= 2), -sp.sqrt(2)),
    (least(x1 + x2, sp.log(x1) + sp.log(x2) >= 1, x1 <= 9, x2 <= 9), 2 * sp.sqrt(sp.E)),
    (least(x1, ms.ForAll(LINE, sp.exp(x1) >= 2 - t**2), x1**2 <= 900), sp.log(2)),
]


def interrupt():
    raise KeyboardInterrupt


def install_liars(monkeypatch, seed, size):
    """Every answer is off by about `size`. From 1 on it is random, and so is a solver's verdict."""
    rng = np.random.default_rng(seed)

    def off(values):
        values = np.asarray(values, float)
        return values + size * rng.normal(size=values.shape) * (np.abs(values) + 0.1)

    def wrap(owner, name, spoil):
        honest = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **more: spoil(honest(*args, **more)))

    def conic(*args, honest=solve.NATIVE_SOLVERS["native"]):
        found = honest(*args)
        duals = [(d + d.swapaxes(1, 2)) / 2 if d.ndim == 3 else d for d in map(off, found.duals)]
        verdicts = [Verdict.OPTIMAL, Verdict.OPTIMAL, Verdict.INFEASIBLE, Verdict.UNBOUNDED]
        verdict = verdicts[rng.integers(4)] if size >= 1 else found.verdict
        return replace(found, verdict=verdict, z=off(found.z), y=off(found.y), duals=duals)

    def optimized(found):
        if found.x is not None:
            found.x = off(found.x)
        return found

    def some(points):
        return off(points[rng.random(len(points)) > min(size, 0.5)])

    monkeypatch.setitem(solve.NATIVE_SOLVERS, "native", conic)
    wrap(lp.LinearProgram, "minimize", lambda found: found and lp.LinearSolution(*map(off, found)))
    wrap(lp.LinearProgram, "farkas", lambda ray: None if ray is None else off(ray))
    wrap(slqp, "minimize", lambda found: found._replace(x=off(found.x), weights=off(found.weights)))
    wrap(refine, "minimize", optimized)
    wrap(descent, "descend", lambda found: (off(found[0]), *found[1:]))
    wrap(multistart, "local_minima", lambda points: some(points).clip(-1, 1))
    for owner in (newton, refine):
        wrap(owner, "newton", lambda state: None if state is None else off(state))


@pytest.mark.parametrize("size", [1e-13, 1e-9, 1e-4, 1.0])
@pytest.mark.parametrize("number", range(len(PROBLEMS)))
def test_no_proved_claim_is_false(number, size, monkeypatch):
    problem, optimum, method = PROBLEMS[number]
    install_liars(monkeypatch, number, size)
    result = problem.solve(method, max_order=3 if method == "auto" else None, rigorous=True)
    assert "numerical" not in result.evidence
    assert_true_bounds(result, optimum)


@pytest.mark.parametrize("size", [1e-13, 1e-9, 1e-4, 1.0])
@pytest.mark.parametrize("number", range(len(BRANCHED)))
def test_no_bound_of_the_spatial_tree_is_false(number, size, monkeypatch):
    problem, optimum = BRANCHED[number]
    install_liars(monkeypatch, number, size)
    monkeypatch.setattr(Tree, "satisfied", property(lambda tree: tree.nodes > 30 and interrupt()))
    result = problem.solve(rigorous=True)
    assert result.history[0].solver == "branch and bound"
    assert_true_bounds(result, optimum)


@pytest.mark.parametrize(("problem", "optimum", "method"), PROBLEMS)
def test_honest_solvers_get_proved_bounds_on_both_sides(problem, optimum, method):
    result = problem.solve(method)
    assert result.evidence == ("proved", "proved")
    assert_true_bounds(result, optimum)


def test_the_lies_are_large_enough_to_matter(monkeypatch):
    install_liars(monkeypatch, 0, 1e-4)
    result = PROBLEMS[0][0].solve(max_order=3)
    assert abs(result.history[-1].bound - 125 / 104) > 1e-6
