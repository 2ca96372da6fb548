"""Time limits, on clocks and rates that the tests set themselves."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp
from catalogue import UNIT, y
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import momentsip as ms
from momentsip import budget
from momentsip.budget import Budget, OutOfTime, Pace
from momentsip.conic import kkt, picos_adapter
from momentsip.conic.ordering import column_counts, fill_reducing_order


@pytest.fixture
def clock(monkeypatch):
    """Stands still but for `tick` at each look, on a machine of a gigaflop a second."""
    own = SimpleNamespace(now=0.0, tick=0.0)

    def look():
        own.now += own.tick
        return own.now

    monkeypatch.setattr(budget, "time", SimpleNamespace(perf_counter=look))
    monkeypatch.setattr(budget, "flop_rate", lambda: 1e9)
    return own


def test_a_step_is_judged_by_the_last(clock):
    with pytest.raises(OutOfTime):
        Pace(Budget(10), 2e10).step()
    pace, begun = Pace(Budget(10), 1e9), []
    with pytest.raises(OutOfTime):
        for _ in range(9):
            pace.step()
            begun.append(clock.now)
            clock.now += 3
    assert begun == [0, 3, 6]


def test_the_machine_decides_what_is_started(clock, monkeypatch):
    x = sp.symbols("x:5")
    problem = ms.Problem(sp.prod(x[:3]) + sum(x), subject_to=[sum(v**2 for v in x) <= 1])
    assert not problem.solve(order=3, time_limit=1e-3).history
    monkeypatch.setattr(budget, "flop_rate", lambda: 1e15)
    assert problem.solve(order=3, time_limit=1e-3).status == "optimal"


def graph(size, edges, seed=0):
    ends = np.random.default_rng(seed).integers(size, size=(2, edges))
    links = sparse.csr_array((np.ones(edges), tuple(ends)), (size, size))
    return (links + links.T + sparse.eye_array(size)).sign().tocsr()


@given(st.integers(2, 40), st.integers(0, 80), st.integers(0, 99))
def test_fill_is_counted_exactly(size, edges, seed):
    pattern = graph(size, edges, seed)
    places = fill_reducing_order(pattern)
    assert sorted(places) == list(range(size))
    filled = pattern.toarray()[np.ix_(*[np.argsort(places)] * 2)] > 0
    for j in range(size):
        filled[j:, j:] |= np.outer(filled[j:, j], filled[j, j:])
    assert column_counts(pattern, places, Budget()).tolist() == np.tril(filled).sum(axis=0).tolist()


@pytest.mark.parametrize(
    ("limits", "error"), [((1, None), OutOfTime), ((None, 1e7), ms.ProblemTooLargeError)]
)
def test_a_factor_that_fills_in_is_not_begun(clock, monkeypatch, limits, error):
    monkeypatch.delattr(kkt, "splu")
    pattern = graph(4000, 16000)
    normal = kkt.make_normal(np.zeros((0, 4000)), pattern.nnz, Budget(*limits))
    normal.clear()
    normal.add_sparse(pattern)
    with pytest.raises(error):
        normal.factor()


def test_cvxopt_gets_only_the_iterations_that_fit(clock, monkeypatch):
    attempt = picos_adapter._attempt

    def slow(program, solver, tol, iterations, budget):
        found = attempt(program, solver, tol, iterations, budget)
        clock.now += 1 + found.iterations
        return found

    monkeypatch.setattr(picos_adapter, "_attempt", slow)
    problem = ms.Problem(y**4 - y, subject_to=[y**2 <= 1])
    result = problem.solve(solver="cvxopt", time_limit=6.5)
    assert 4 < clock.now <= 6.5 and result.lower_bound <= -0.75 * 4 ** (-1 / 3)


@pytest.mark.parametrize("limit", [3, 300, 1000])
def test_a_design_stops_in_time_with_a_true_efficiency(clock, limit):
    clock.tick = 1.0
    regressors, domain = [y**k for k in range(4)], ms.Interval(y, -1, 1)
    design = ms.optimal_design(regressors, domain, time_limit=limit)
    assert clock.now < limit + 40 and design.weights.sum() == pytest.approx(1)
    assert design.efficiency <= (design.value / (16 / 3125)) ** 0.25 + 1e-9
    assert (design.status == "optimal") != ("time_limit" in design.message)


def test_a_design_refuses_a_bad_limit():
    with pytest.raises(ms.ModelError, match="time_limit"):
        ms.optimal_design([1, y], UNIT, time_limit=-1)


def test_the_checks_of_a_quotient_keep_the_limit(clock):
    clock.tick, points = 1.0, np.linspace(0, 1, 2001)
    best = ms.approximate(sp.exp(y), UNIT, (2, 2), time_limit=1e9)
    whole, stopped = clock.now, []
    for share in (0.4, 0.7):
        clock.now = 0.0
        found = ms.approximate(sp.exp(y), UNIT, (2, 2), time_limit=share * whole)
        assert clock.now < share * whole + 40
        assert np.abs(found(points) - np.exp(points)).max() <= found.error * (1 + 1e-9)
        assert found.lower_bound <= best.error < math.inf
        stopped.append("time" in found.message)
    assert best.status == "optimal" and stopped[0]
