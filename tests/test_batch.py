import multiprocessing
import os
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)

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


class Fatal(ms.Problem):
    """Kills the process that unpickles it."""

    def __reduce__(self):
        return os._exit, (1,)


def test_a_dead_worker_costs_only_its_own_problem():
    problems = [*PROBLEMS[:2], Fatal(x1**2), PROBLEMS[2]]
    methods = multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if "forkserver" in methods else "spawn")
    context.set_forkserver_preload(["momentsip"])
    with ProcessPoolExecutor(2, context) as pool:
        results = ms.solve_many(problems, pool, False)
    fatal = results.pop(2)
    check(results)
    assert fatal.status == "unknown" and "worker died" in fatal.message


class Scripted(Executor):
    """Treats each task as the next word says."""

    def __init__(self, *words):
        self.words, self.futures = iter(words), []

    def submit(self, task, *arguments):
        word = next(self.words, "broken")
        if word in ("broken", "interrupt"):
            raise BrokenExecutor if word == "broken" else KeyboardInterrupt
        self.futures.append(future := Future())
        if word == "run":
            future.set_result(task(*arguments))
        elif word == "lose":
            future.set_exception(BrokenExecutor())
        elif word == "cancel":
            future.cancel()
        return future


def test_an_executor_that_goes_on_retries_the_innocent():
    executor = Scripted("lose", "lose", "run", "run", "lose", "run", "run")
    results = ms.solve_many([above(y)] * 3, executor, False)
    assert [r.status for r in results] == ["unknown", "optimal", "optimal"]
    assert "worker died" in results[0].message


def test_an_executor_that_stays_broken_blames_nobody():
    first, *others = ms.solve_many([above(y)] * 3, Scripted("run", "lose"), False)
    assert first.status == "optimal" and all("no fault" in r.message for r in others)


def test_a_cancelled_task_does_not_hang_the_batch():
    cancelled, solved = ms.solve_many([above(y)] * 2, Scripted("cancel", "run"), False)
    assert "cancelled" in cancelled.message and solved.status == "optimal"


def test_ctrl_c_collects_what_an_executor_has_finished_and_cancels_the_rest():
    executor = Scripted("wait", "run", "interrupt")
    results = ms.solve_many([above(y)] * 3, executor, False)
    assert ["Ctrl-C" in r.message for r in results] == [True, False, True]
    assert results[1].status == "optimal" and executor.futures[0].cancelled()


def test_a_small_dask_worker_solves_what_fits_and_refuses_the_rest():
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": "400MB"}
    x = sp.symbols("x:7")
    large = ms.Problem(sp.prod(x[:3]), subject_to=[sum(v**2 for v in x) <= 1])
    with (
        distributed.LocalCluster(host="127.0.0.1", dashboard_address=None, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        check(ms.solve_many(PROBLEMS, client.get_executor(), progress=False))
        worker = client.run(os.getpid)
        (refused,) = ms.solve_many([large], client, False, order=4, sparsity="dense")
        assert "ProblemTooLargeError" in refused.message and client.run(os.getpid) == worker


def test_ctrl_c_keeps_what_is_finished():
    def interrupt(points):
        raise KeyboardInterrupt

    results = ms.solve_many([above(y), above(ms.function(interrupt, y)), above(y)], progress=False)
    assert [r.status for r in results] == ["optimal", "unknown", "unknown"]
    assert "Ctrl-C" in results[2].message


def test_a_misspelt_option_fails_at_once():
    with pytest.raises(ms.ModelError, match="timelimit"):
        ms.solve_many(PROBLEMS, timelimit=3)
