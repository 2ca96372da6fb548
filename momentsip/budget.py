"""Limits on time and memory, shared by every step of one solve."""

from __future__ import annotations

import math
import time
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas

from momentsip.errors import ProblemTooLargeError
from momentsip.memory import free_memory
from momentsip.threads import THREADS

FREE_SHARE = 0.8  # leave room for the user's own data and for the estimate's error
TRIFLE = 4e6  # bytes
SLOWEST = 1e9  # flops a second: what fits at this rate needs no measurement
TIMED_SIZE = 250


class OutOfTime(Exception):
    """The time limit has passed. Methods catch this and return their best result."""


@cache
def flop_rate() -> float:
    """Of a product of matrices on one thread of this machine. No other work is quicker."""
    a, best = np.ones((TIMED_SIZE, TIMED_SIZE), order="F"), math.inf
    with THREADS.held():
        THREADS.pace(0)
        for _ in range(3):
            start = time.perf_counter()
            blas.dgemm(1.0, a, a)
            best = min(best, time.perf_counter() - start)
    return 2 * TIMED_SIZE**3 / best


class Budget:
    """A deadline and a memory limit. The clock starts at construction."""

    def __init__(self, time_limit: float | None = None, memory_limit: float | None = None) -> None:
        self.started = time.perf_counter()
        self.time_limit = math.inf if time_limit is None else time_limit
        self._memory_limit = memory_limit

    @cached_property
    def memory_limit(self) -> float:
        return FREE_SHARE * free_memory() if self._memory_limit is None else self._memory_limit

    def fits(self, size: float) -> bool:
        """Whether so many bytes do. The system is not asked about trifles."""
        return (size < TRIFLE and self._memory_limit is None) or size <= self.memory_limit

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        return self.time_limit - self.elapsed

    def options(self) -> dict[str, Any]:
        """The time that is left, for another solve. Raises `OutOfTime` if there is none."""
        if (left := self.remaining) <= 0:
            raise OutOfTime
        return {"time_limit": left if left < math.inf else None}

    def untimed(self) -> Budget:
        """The memory limit alone."""
        return Budget(None, self._memory_limit)

    def check(self, ahead: float = 0.0) -> None:
        """Raise `OutOfTime` unless `ahead` more seconds fit."""
        if self.remaining <= ahead:
            raise OutOfTime

    def affords(self, flops: float, threaded: bool = False) -> bool:
        """Whether so much work can end in time."""
        left = self.remaining
        return (
            flops < SLOWEST * left or flops < flop_rate() * (THREADS.most if threaded else 1) * left
        )

    def require(self, flops: float, threaded: bool = False) -> None:
        """Before a step that cannot be interrupted: raise `OutOfTime` unless it fits."""
        if not self.affords(flops, threaded):
            raise OutOfTime

    def reserve(self, size: float, what: str) -> None:
        """Refuse work that needs more than the memory limit."""
        if not self.fits(size):
            raise ProblemTooLargeError(
                f"{what} needs about {size / 1e9:.3g} GB, and the memory limit is "
                f"{self.memory_limit / 1e9:.3g} GB. Lower the order or the degree, try "
                f'sparsity="term", or raise memory_limit.'
            )


class Pace:
    """Admits the steps of a loop: the first by its flops, each other by the time of the last."""

    def __init__(self, budget: Budget, flops: float = 0.0) -> None:
        self._budget, self._flops = budget, flops
        self._last: float | None = None

    def step(self) -> None:
        now = self._budget.elapsed
        if self._last is None:
            self._budget.require(self._flops, threaded=True)
        else:
            self._budget.check(now - self._last)
        self._last = now
