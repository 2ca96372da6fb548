"""Limits on time and memory, shared by every step of one solve."""

from __future__ import annotations

import math
import os
import time
from functools import cached_property
from pathlib import Path

from momentsip.errors import ProblemTooLargeError

FREE_SHARE = 0.8  # leave room for the user's own data and for the estimate's error
TRIFLE = 4e6  # bytes
FALLBACK_BYTES = 8e9  # where the system does not say what is free


class OutOfTime(Exception):
    """The time limit has passed. Methods catch this and return their best result."""


def free_memory() -> float:
    """Bytes that this process may still take, a container's limit included."""
    try:
        lines = Path("/proc/meminfo").read_text().splitlines()
        free = next(1024.0 * int(s.split()[1]) for s in lines if s.startswith("MemAvailable"))
    except (OSError, StopIteration):
        try:
            free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2
        except (AttributeError, ValueError, OSError):
            free = FALLBACK_BYTES
    try:
        return min(free, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free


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

    def untimed(self) -> Budget:
        """The memory limit alone."""
        return Budget(None, self._memory_limit)

    def check(self, ahead: float = 0.0) -> None:
        """Raise `OutOfTime` unless `ahead` more seconds fit."""
        if self.remaining <= ahead:
            raise OutOfTime

    def reserve(self, size: float, what: str) -> None:
        """Refuse work that needs more than the memory limit."""
        if not self.fits(size):
            raise ProblemTooLargeError(
                f"{what} needs about {size / 1e9:.3g} GB, and the memory limit is "
                f"{self.memory_limit / 1e9:.3g} GB. Lower the order or the degree, try "
                f'sparsity="term", or raise memory_limit.'
            )
