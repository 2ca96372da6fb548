"""What was stored with a release still opens, and what was written against it still runs."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
import sympy as sp

import momentsip as ms

HERE = Path(__file__).parent
RELEASE = HERE / "b5ef533"
FREEZE = runpy.run_path(str(HERE / "freeze.py"))
x, y, s, t = sp.symbols("x y s t")
OPTIMUM = 1 / 4 + 1 / 36 + 0.2  # Radau's rule on t**3, plus the least x


def stored(name):
    return pickle.loads((RELEASE / f"{name}.pickle").read_bytes())


@pytest.fixture(scope="module")
def today():
    return FREEZE["objects"]()


@pytest.mark.parametrize("name", sorted(path.stem for path in RELEASE.glob("*.pickle")))
def test_a_pickle_opens_as_its_kind(name, today):
    old, new = stored(name), today[name]
    assert type(old) is type(new) and repr(old)
    assert type(pickle.loads(pickle.dumps(old))) is type(new)
    if isinstance(new, ms.SemialgebraicSet | ms.ForAll | ms.PSD | ms.Problem | ms.Status):
        assert old == new


def test_a_stored_result_is_whole():
    result, above, p = stored("result"), stored("for_all"), stored("polynomial_variable")
    assert result.status is ms.Status.OPTIMAL and result.value == pytest.approx(OPTIMUM)
    assert result[p](1) == pytest.approx(1) and result[2 * x] == pytest.approx(0.4)
    np.testing.assert_allclose(result.active_set(above).points, [[1 / 3], [1]], atol=1e-9)
    assert result.history[0].order == 2 and "optimal" in str(result)
    assert stored("polynomial_result").certify(-2).verify()
    assert stored("infeasible_result").status == "infeasible"


def test_stored_problems_and_methods_solve():
    problem = stored("linear_problem")
    for method in ("moment", "cubic", "linear"):
        result = problem.solve(stored(method))
        assert result.lower_bound - 1e-12 <= OPTIMUM <= result.upper_bound + 1e-12 < 1
    assert stored("polynomial_problem").solve(stored("exchange")).value == pytest.approx(-1)


def test_stored_numbers_keep_their_values():
    assert stored("certificate").verify() and stored("nonnegativity")
    assert stored("polynomial")(1 / 3) == pytest.approx(1 / 27)
    assert stored("approximation").error == pytest.approx(1 / 8)
    assert stored("rational_approximation")(0.5) == pytest.approx(np.exp(0.5), abs=0.01)
    np.testing.assert_allclose(stored("design").points, [[0], [1]])
    np.testing.assert_allclose(stored("moment_sequence").atoms().weights, [1, 2])
    np.testing.assert_allclose(stored("relaxation_moments").atoms().points, [[0.5**0.5] * 2], 1e-4)


def test_signatures_only_grow():
    """New parameters come last, and have defaults."""
    now = FREEZE["signatures"]()
    for name, old in json.loads((RELEASE / "signatures.json").read_text()).items():
        assert name in now
        if old is None or name in ("Result", "Relaxation"):  # users do not construct these
            continue
        new = now[name]
        rest = [p for p in new if p not in old]
        assert [p for p in new if p in old] == old, name
        assert all(default is not None for _, _, default in rest), name
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
