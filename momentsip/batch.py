"""Many problems at once, on any executor."""

from __future__ import annotations

import inspect
import sys
from collections import deque
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, nullcontext, suppress
from queue import Empty, SimpleQueue
from typing import Any
from uuid import uuid4

from momentsip.budget import Budget
from momentsip.errors import ModelError
from momentsip.memory import shared_among
from momentsip.methods.dispatch import read_method
from momentsip.methods.moment.oracle import begin
from momentsip.methods.progress import INTERRUPTED, Settings
from momentsip.problem import Problem, read_settings
from momentsip.result import Result
from momentsip.threads import THREADS

BAR_WIDTH = 30
PROBE_SECONDS = 60  # for an executor to run a task again, after it has lost a worker
CANCELLED = "The task was cancelled before it ended."
DIED = (
    "The worker died while it solved this problem alone. If it ran out of memory, set memory_limit."
)
ABANDONED = (
    "Not solved: the executor lost a worker, and runs no more tasks. That may be no fault of this "
    "problem. Solve it again on a new executor."
)


def _unsolved(problem: Problem, reason: str) -> Result:
    progress = begin(problem._model, Settings(Budget()))[0]
    progress.reason = reason
    return Result(problem._model, progress)


def _failure(problem: Problem, error: BaseException) -> Result:
    return _unsolved(problem, f"Solving failed with {type(error).__name__}: {error}")


def _task(problem: Problem, options: dict[str, Any], tasks: int, attempt: str) -> Result:
    """`attempt` is unique, or Dask would answer a retry with the failure that it remembers."""
    with THREADS.held(), shared_among(tasks):
        return problem.solve(**options)


def _is_loss(error: BaseException) -> bool:
    """Whether a worker has died, which need not be the fault of this task."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


class _Batch:
    """Fills `results`, so that nothing finished is lost however it ends."""

    def __init__(self, problems: list[Problem], options: dict[str, Any], shown: bool) -> None:
        self.problems, self.options, self.shown = problems, options, shown
        self.results: dict[int, Result] = {}
        self.reason = INTERRUPTED  # for those that have no result

    def draw(self) -> None:
        if self.shown:
            done, total = len(self.results), len(self.problems)
            bar = f"[{'#' * (BAR_WIDTH * done // total):<{BAR_WIDTH}}]"
            print(f"\r{bar} {done}/{total}", end="", file=sys.stderr, flush=True)

    def _keep(self, i: int, outcome: Result | BaseException) -> None:
        self.results[i] = (
            _failure(self.problems[i], outcome) if isinstance(outcome, BaseException) else outcome
        )
        self.draw()

    def in_turn(self) -> None:
        for i, problem in enumerate(self.problems):
            try:
                self._keep(i, problem.solve(**self.options))
            except Exception as error:
                self._keep(i, error)
            if INTERRUPTED in self.results[i].message:
                return

    def _collect(self, i: int, future: Future) -> None:
        if future.cancelled():
            self._keep(i, _unsolved(self.problems[i], CANCELLED))
        elif (error := future.exception()) is None:
            self._keep(i, future.result())
        elif isinstance(error, KeyboardInterrupt):
            self._keep(i, _unsolved(self.problems[i], INTERRUPTED))
        elif not _is_loss(error):
            self._keep(i, error)

    def _round(self, executor: Executor, numbers: list[int]) -> list[int]:
        """Returns those that were lost with a worker."""
        futures, tasks = dict[Future, int](), min(len(numbers), _workers(executor) or 1)
        # `as_completed` never hears of a future that is cancelled while it waits its turn.
        done: SimpleQueue[Future] = SimpleQueue()
        try:
            for i in numbers:
                try:
                    future = executor.submit(
                        _task, self.problems[i], self.options, tasks, uuid4().hex
                    )
                except Exception as error:
                    if not _is_loss(error):
                        self._keep(i, error)
                    continue
                futures[future] = i
                future.add_done_callback(done.put)
            while futures:
                with suppress(Empty):  # on Windows, Ctrl-C cannot end a wait that has no timeout
                    future = done.get(timeout=0.2)
                    self._collect(futures[future], future)
                    del futures[future]
        finally:
            for future in futures:
                future.cancel()
            for future, i in futures.items():
                if future.done() and not future.cancelled():
                    self._collect(i, future)
        return [i for i in numbers if i not in self.results]

    def on(self, executor: Executor) -> None:
        """Tasks start in order, so the first that were lost are suspects. Each is retried alone."""
        everything, has_lost = list(range(len(self.problems))), False
        rounds = deque([everything])
        with ExitStack() as own:
            while rounds:
                if (working := _working(executor, own) if has_lost else executor) is None:
                    self.reason = ABANDONED
                    return
                lost = self._round(executor := working, numbers := rounds.popleft())
                if lost and len(numbers) == 1 and numbers is not everything:
                    self._keep(lost[0], _unsolved(self.problems[lost[0]], DIED))
                elif lost:
                    count = _workers(executor) or len(lost)
                    rounds.extend(filter(None, [*([i] for i in lost[:count]), lost[count:]]))
                has_lost = bool(lost)


def _workers(executor: Executor) -> int | None:
    """Of a pool on this machine. No public name tells it."""
    return getattr(executor, "_max_workers", None)


def _working(executor: Executor, own: ExitStack) -> Executor | None:
    """The executor if it still runs tasks, or a new process pool like it, which `own` closes."""
    try:
        if isinstance(executor, ProcessPoolExecutor):
            names = "_max_workers", "_mp_context", "_initializer", "_initargs"
            executor = ProcessPoolExecutor(*(getattr(executor, name) for name in names))
            own.callback(executor.shutdown, wait=False, cancel_futures=True)
        executor.submit(uuid4).result(PROBE_SECONDS)
    except Exception:
        return None
    return executor


def _check_options(options: dict[str, Any]) -> None:
    """A bad option is one error, not one failure for each problem."""
    _, *parameters = inspect.signature(Problem.solve).parameters.values()
    defaults = {p.name: p.default for p in parameters}
    if unknown := set(options) - set(defaults):
        raise ModelError(f"solve() has no option {min(unknown)!r}.")
    chosen = defaults | options
    read_method(chosen["method"])
    read_settings(**{name: chosen[name] for name in inspect.signature(read_settings).parameters})


def solve_many(
    problems: Iterable[Problem], executor: Any = None, progress: bool = True, **options: Any
) -> list[Result]:
    """Solve problems independently, and return their results in order.

    A problem that fails, or that Ctrl-C leaves unsolved, gets a result with status "unknown" and
    the cause in its message. The other results are kept. If a worker dies, the problems that
    were lost with it are solved again, and only one that kills a worker by itself is blamed.

    Parameters
    ----------
    problems
        The problems.
    executor
        A `concurrent.futures` executor or a Dask client. Each of its tasks uses one BLAS thread,
        and its share of the free memory. By default the problems are solved one after another, in
        this process.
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
    batch = _Batch(todo, options, bool(progress and todo))
    with suppress(KeyboardInterrupt), nullcontext() if executor is None else THREADS.held():
        batch.draw()
        batch.in_turn() if executor is None else batch.on(executor)
    if batch.shown:
        print(file=sys.stderr)
    done = batch.results
    return [done[i] if i in done else _unsolved(p, batch.reason) for i, p in enumerate(todo)]
