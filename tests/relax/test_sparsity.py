import itertools

import networkx as nx
import numpy as np
import pytest
import sympy as sp
from catalogue import assert_optimal, portfolio, rosenbrock, x1
from hypothesis import given
from hypothesis import strategies as st

import momentsip as ms
from momentsip.relax.sparsity import chordal_cliques


@given(st.integers(0, 10**6), st.floats(0.05, 0.5))
def test_cliques_cover_the_graph_with_running_intersections(seed, density):
    graph = nx.gnp_random_graph(14, density, seed)
    cliques = [set(c.tolist()) for c in chordal_cliques(14, graph.edges)]
    assert set().union(*cliques) == set(graph)
    assert all(any({a, b} <= c for c in cliques) for a, b in graph.edges)
    assert not any(a <= b for a, b in itertools.permutations(cliques, 2))
    for k in range(1, len(cliques)):
        shared = cliques[k] & set().union(*cliques[:k])
        assert any(shared <= earlier for earlier in cliques[:k])


def test_minimizers_are_stitched_across_many_cliques():
    problem = rosenbrock(300, lambda v: v**2 <= 4)
    result = problem.solve()
    assert_optimal(result, 1)
    assert "correlative" in result.history[0].representation
    assert "sparse Schur" in result.history[0].representation
    found = sorted([point[v] for v in problem.variables] for point in result.solutions)
    np.testing.assert_allclose(found, [[-1] + [1] * 299, [1] * 300], atol=1e-6)


def test_sparser_relaxations_are_smaller_and_no_stronger():
    problem = rosenbrock(5, lambda v: v**2 <= 4)
    relaxations = [problem.relax(2, s) for s in ("dense", "correlative", "term")]
    assert [max(r.block_sizes) for r in relaxations] == [21, 6, 3]
    values = [r.solve().value for r in relaxations]
    assert values[:2] == pytest.approx([1, 1], abs=1e-4) and values[2] <= values[1] + 1e-4


def test_sign_symmetry_loses_nothing():
    x = sp.symbols("x:6")
    f = sum(v**2 for v in x) ** 2 - sum(a * b for a, b in zip(x, x[1:]))
    problem = ms.Problem(f, subject_to=[sum(v**2 for v in x) <= 9])
    assert max(problem.relax(2).block_sizes) < max(problem.relax(2, "dense").block_sizes)
    result = problem.solve()
    assert_optimal(result, -(np.cos(np.pi / 7) ** 2) / 4)  # from the path graph's top eigenvalue
    assert len(result.solutions) == 2


def test_newton_polytope():
    x, y = sp.symbols("x y")
    assert ms.Problem(x**4 * y**2 + x**2 * y**4 + 1).relax(3).block_sizes == [3]  # 1, xxy, xyy


def test_cliques_in_an_index_set():
    y = sp.symbols("y:30")
    chain = sum(a * b for a, b in zip(y, y[1:]))
    result = ms.Problem(
        x1, subject_to=[ms.ForAll(ms.Box(dict.fromkeys(y, (-1, 1))), x1 >= chain)]
    ).solve()
    assert_optimal(result, 29)
    np.testing.assert_allclose(result.active_set().points, [[-1] * 30, [1] * 30], atol=1e-7)


def test_auto_moves_on_when_the_gap_stays_open():
    """An odd cycle cannot alternate, which order 1 does not see."""
    x = sp.symbols("x:25")
    cycles = sum(x[i] * x[i - i % 5 + (i + 1) % 5] for i in range(25))
    result = ms.Problem(cycles, subject_to=[sp.Eq(v**2, 1) for v in x]).solve()
    assert_optimal(result, -15)
    assert result.history[0].lower_bound < -16


def test_the_smaller_side_is_solved():
    problem, optimum, _ = portfolio(40)
    result = problem.solve(method="moment")
    assert_optimal(result, optimum)
    assert "Gram side" in result.history[0].representation
