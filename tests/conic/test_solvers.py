"""The conic solvers on arrays, against planted optima and certificates."""

import importlib.util

import numpy as np
import pytest
import sympy as sp
from catalogue import bifolium, envelope
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import momentsip as ms
from momentsip.conic import picos_adapter, presolve
from momentsip.conic.cones import Nonnegative, SecondOrder, Semidefinite
from momentsip.conic.program import ConicProgram, Verdict
from momentsip.conic.solve import solve_conic

SOLVERS = pytest.mark.parametrize("solver", ["native", "skajaa-ye", "cvxopt"])


def planted(seed):
    """A program built around a complementary pair, with one equality repeated."""
    rng = np.random.default_rng(seed)
    q = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    s = np.concatenate([[1, 0, 2], [1, 0.6, 0.8], (q[:, :1] @ q[:, :1].T).ravel()])
    x = np.concatenate([[0, 3, 0], [2, -1.2, -1.6], (q[:, 1:] @ q[:, 1:].T).ravel()])
    matrices = rng.normal(size=(3, 3, 7))
    G = np.vstack([rng.normal(size=(6, 7)), (matrices + matrices.swapaxes(0, 1)).reshape(9, 7)])
    E, z, y = rng.normal(size=(2, 7))[[0, 1, 1]], rng.normal(size=7), rng.normal(size=3)
    cones = Nonnegative(3), SecondOrder(1, 3), Semidefinite(1, 3)
    cost = G.T @ x + E.T @ y
    return ConicProgram(cost, E, E @ z, sparse.csr_array(G), s - G @ z, cones), cost @ z


@SOLVERS
@given(seed=st.integers(0, 10**6))
def test_planted_optimum(solver, seed):
    p, optimum = planted(seed)
    found = solve_conic(p, solver, 1e-8)
    x = p.lower(found.duals)
    assert p.cost @ found.z == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert p.f @ found.y - p.h @ x == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    np.testing.assert_allclose(p.G.T @ x + p.E.T @ found.y, p.cost, atol=1e-5)


def test_the_dual_has_the_opposite_optimum_and_leads_back():
    p, optimum = planted(1)
    dual, undo = presolve.dualize(p)
    found = solve_conic(dual)
    assert dual.cost @ found.z == pytest.approx(-optimum, rel=1e-6)
    assert p.cost @ undo(found).z == pytest.approx(optimum, rel=1e-6)


def two_by_two(cost, corner):
    """[[z0, 1], [1, corner - z1]] is semidefinite, and z0 = z1."""
    G = sparse.csr_array([[1.0, 0], [0, 0], [0, 0], [0, -1.0 if corner else 1.0]])
    h = np.array([0, 1.0, 1, corner])
    return ConicProgram(
        np.array(cost), np.array([[1.0, -1]]), np.zeros(1), G, h, (Semidefinite(1, 2),)
    )


@pytest.mark.parametrize("solver", ["native", "skajaa-ye"])
def test_rays_are_certificates(solver):
    p = two_by_two([1.0, 0], corner=1.0)
    found = solve_conic(p, solver)
    x = p.lower(found.duals)
    assert found.verdict is Verdict.INFEASIBLE and np.linalg.eigvalsh(found.duals[0]).min() >= 0
    np.testing.assert_allclose(p.G.T @ x + p.E.T @ found.y, 0, atol=1e-7)
    assert p.f @ found.y - p.h @ x > 0.5
    found = solve_conic(two_by_two([-1.0, 0], corner=0.0), solver)
    assert found.verdict is Verdict.UNBOUNDED
    np.testing.assert_allclose(found.z, [1, 1], atol=1e-6)


@pytest.mark.parametrize(("n", "order"), [(1, 30), (1, 125), (2, 6), (3, 3), (3, 6)])
def test_both_native_solvers_agree_on_envelopes_in_few_iterations(n, order):
    relaxation = envelope(n, 2 * order).relax(order)
    default, barrier = relaxation.solve(), relaxation.solve("skajaa-ye")
    assert barrier.value == pytest.approx(default.value, rel=1e-7)
    assert default.iterations <= 25 and barrier.iterations <= 40


def test_presolve_halves_the_unknowns_of_an_envelope():
    program = envelope(2, 12).relax(6)._native.program
    smaller = presolve.eliminate(program)[0]
    assert (len(program.cost), len(smaller.cost), len(smaller.f)) == (182, 91, 0)


def test_mosek_that_cannot_run_is_an_error_when_named_and_skipped_otherwise():
    problem = bifolium().problem
    try:
        problem.solve(solver="mosek")
    except ms.SolverError as error:
        assert ("licence" if importlib.util.find_spec("mosek") else "pip install mosek") in str(
            error
        )
    else:
        pytest.skip("MOSEK is licensed here")
    for solver in ("auto", "picos"):
        result = problem.solve(solver=solver)
        assert result.status == "optimal" and result.history[-1].solver != "mosek"


@pytest.mark.parametrize("solver", ["cvxopt", "qics"])
def test_other_solvers_give_their_rays(solver):
    pytest.importorskip(solver)
    a, b, t = sp.symbols("a b t")
    empty = ms.Problem(a, subject_to=[a**2 + b**2 <= 1, a * b >= 1])
    assert empty.solve(solver=solver).status == "infeasible"
    endless = ms.Problem(
        -a, subject_to=[ms.ForAll(ms.Ball([t, sp.Symbol("s")]), a + b * t >= t**2)]
    )
    assert endless.solve(solver=solver).status == "unbounded"
    assert endless.relax(1).solve(solver).status == "unbounded"


def test_cvxopt_keeps_the_users_own_options(monkeypatch):
    options = pytest.importorskip("cvxopt.solvers").options
    monkeypatch.setitem(options, "maxiters", 7)
    before = dict(options)
    assert bifolium().problem.relax(2).solve("cvxopt").status == "optimal" and options == before


@pytest.mark.parametrize("tol", [1e-9, 1e-2, 0.5])
def test_mosek_takes_any_tolerance_and_its_errors_become_ours(monkeypatch, tol):
    mosek = pytest.importorskip("mosek")

    def optimize(task):
        assert task.getdouparam(mosek.dparam.intpnt_co_tol_pfeas) == min(tol, 0.1)
        raise mosek.Error(mosek.rescode.err_license_expired, "It has expired.")

    monkeypatch.setattr(picos_adapter, "_obstacle", lambda solver: None)
    monkeypatch.setattr(mosek.Task, "optimize", optimize)
    with pytest.raises(ms.SolverError, match="It has expired"):
        bifolium().problem.relax(2).solve("mosek", tol)


def test_a_mosek_licence_without_cones_is_not_enough(monkeypatch):
    mosek = pytest.importorskip("mosek")

    def checkout(env, feature):
        if feature != mosek.feature.pts:
            raise mosek.Error(mosek.rescode.err_license_feature, "No such feature.")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", checkout)
    assert picos_adapter.choose_picos_solver("picos") != "mosek"
