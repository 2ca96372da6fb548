"""Many problems at once, on any executor."""

from __future__ import annotations

import inspect
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, as_completed
from contextlib import nullcontext
from typing import Any

from momentsip.budget import Budget
from momentsip.errors import ModelError
from momentsip.methods.dispatch import read_method
from momentsip.methods.moment.oracle import begin
from momentsip.methods.progress import INTERRUPTED, Settings
from momentsip.problem import Problem, read_settings
from momentsip.result import Result
from momentsip.threads import THREADS

BAR_WIDTH = 30


def _unsolved(problem: Problem, reason: str) -> Result:
    progress = begin(problem._model, Settings(Budget()))[0]
    progress.reason = reason
    return Result(problem._model, progress)


def _failure(problem: Problem, error: BaseException) -> Result:
    return _unsolved(problem, f"Solving failed with {type(error).__name__}: {error}")


def _task(problem: Problem, options: dict[str, Any]) -> Result:
    with THREADS.held():
        return problem.solve(**options)


def _in_turn(problems: list[Problem], options: dict[str, Any]) -> Iterator[tuple[int, Result]]:
    for i, problem in enumerate(problems):
        try:
            result = problem.solve(**options)
        except Exception as error:
            result = _failure(problem, error)
        yield i, result
        if INTERRUPTED in result.message:
            return


def _on_executor(
    problems: list[Problem], options: dict[str, Any], executor: Executor
) -> Iterator[tuple[int, Result]]:
    futures = {}
    try:
        for i, problem in enumerate(problems):
            try:
                futures[executor.submit(_task, problem, options)] = i
            except Exception as error:
                yield i, _failure(problem, error)
        for future in as_completed(futures):
            try:
                result = future.result()
            except Exception as error:
                result = _failure(problems[futures[future]], error)
            yield futures[future], result
    finally:
        for future in futures:
            future.cancel()


def _check_options(options: dict[str, Any]) -> None:
    """A bad option is one error, not one failure for each problem."""
    _, *parameters = inspect.signature(Problem.solve).parameters.values()
    defaults = {p.name: p.default for p in parameters}
    if unknown := set(options) - set(defaults):
        raise ModelError(f"solve() has no option {min(unknown)!r}.")
    chosen = defaults | options
    read_method(chosen["method"])
    read_settings(**{name: chosen[name] for name in inspect.signature(read_settings).parameters})


def _draw(done: int, total: int) -> None:
    filled = BAR_WIDTH * done // total
    print(f"\r[{'#' * filled:<{BAR_WIDTH}}] {done}/{total}", end="", file=sys.stderr, flush=True)


def solve_many(
    problems: Iterable[Problem], executor: Any = None, progress: bool = True, **options: Any
) -> list[Result]:
    """Solve problems independently, and return their results in order.

    A problem that fails, or that Ctrl-C leaves unsolved, gets a result with status "unknown" and
    the cause in its message. The other results are kept.

    Parameters
    ----------
    problems
        The problems.
    executor
        A `concurrent.futures` executor or a Dask client. Each of its tasks uses one BLAS thread.
        By default the problems are solved one after another, in this process.
    progress
        Draw a progress bar on standard error.
    options
        As for `Problem.solve`.
    """
    listed = list(problems) if isinstance(problems, Iterable) else [None]
    todo = [p for p in listed if isinstance(p, Problem)]
    if len(todo) < len(listed):
        raise ModelError("solve_many takes a list of Problem objects.")
    _check_options(options)
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError("executor must be a concurrent.futures executor or a Dask client.")
    results: dict[int, Result] = {}
    shown = progress and bool(todo)
    stream = _in_turn(todo, options) if executor is None else _on_executor(todo, options, executor)
    try:
        if shown:
            _draw(0, len(todo))
        with nullcontext() if executor is None else THREADS.held():
            for i, result in stream:
                results[i] = result
                if shown:
                    _draw(len(results), len(todo))
    except KeyboardInterrupt:
        pass  # what is finished is returned
    if shown:
        print(file=sys.stderr)
    return [results[i] if i in results else _unsolved(p, INTERRUPTED) for i, p in enumerate(todo)]
