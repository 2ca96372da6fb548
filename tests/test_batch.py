import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
import threadpoolctl
from catalogue import UNIT, x1, y

import momentsip as ms


def above(f):
    return ms.Problem(minimize=x1, subject_to=[ms.ForAll(UNIT, x1 >= f)])


PROBLEMS = [above(y), above(1 / (2 * y - 1)), above(sp.sqrt(4 * y))]


def check(results):
    assert [r.status for r in results] == ["optimal", "unknown", "optimal"]
    assert [results[0][x1], results[2][x1]] == pytest.approx([1, 2])
    assert "pole" in results[1].message
    np.testing.assert_allclose(results[0].active_set(PROBLEMS[0].constraints[0]).points, [[1]])


def blas_threads():
    return [
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    ]


def test_in_turn_with_a_progress_bar(capsys):
    check(ms.solve_many(iter(PROBLEMS)))
    assert "3/3" in capsys.readouterr().err
    check(ms.solve_many(PROBLEMS, progress=False, tol=1e-8))
    assert capsys.readouterr() == ("", "")


def test_threads_are_limited_inside_tasks_and_restored_after():
    seen = []

    def spy(points):
        seen.extend(blas_threads())
        return points

    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = blas_threads()
        check(ms.solve_many([*PROBLEMS, above(ms.function(spy, y))], pool, False)[:3])
        assert set(seen) == {1} and blas_threads() == before


def test_processes_with_a_problem_that_cannot_be_sent():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        *results, local = ms.solve_many(
            [*PROBLEMS, above(ms.function(lambda u: u, y))], pool, False
        )
    check(results)
    assert local.status == "unknown" and "ickle" in local.message


def test_a_local_dask_cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        check(ms.solve_many(PROBLEMS, client.get_executor(), progress=False))
        check(ms.solve_many(PROBLEMS, client, progress=False))


def test_ctrl_c_keeps_what_is_finished():
    def interrupt(points):
        raise KeyboardInterrupt

    results = ms.solve_many([above(y), above(ms.function(interrupt, y)), above(y)], progress=False)
    assert [r.status for r in results] == ["optimal", "unknown", "unknown"]
    assert "Ctrl-C" in results[2].message


def test_a_misspelt_option_fails_at_once():
    with pytest.raises(ms.ModelError, match="timelimit"):
        ms.solve_many(PROBLEMS, timelimit=3)
