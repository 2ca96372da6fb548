"""BLAS threads, only where the work pays for them and cores are idle.

Threads that wait for each other on a busy machine are many times slower than one. So a solve runs
on one thread, and large steps take as many as other processes have lately left idle, up to the
caller's own setting. That setting is the whole process's: the first solve lowers it, and the last
one puts it back.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import psutil
import scipy.linalg  # noqa: F401  (loads both BLAS libraries before they are looked for)
from threadpoolctl import ThreadpoolController

WORTHWHILE = 5e8  # flops of one step
INTERVAL = 0.05  # seconds over which the load is measured; the system counts in hundredths
NEARLY = 0.3  # of a core


def _spare_seconds() -> tuple[float, float]:
    """The time, and how much of all cores' time was idle or this process's own."""
    return time.perf_counter(), psutil.cpu_times().idle + time.process_time()


class Threads:
    def __init__(self) -> None:
        self._lock, self._holders, self.count = threading.Lock(), 0, 1
        self._allowed: list[int] = []
        self._since: tuple[float, float] | None = None
        self._cores = 1
        self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers

    def _use(self, count: int) -> None:
        self.count = min([count, *self._allowed])
        for library, most in zip(self._libraries, self._allowed):
            library.set_num_threads(min(count, most))

    @property
    def most(self) -> int:
        """What a large step could be given."""
        return min(self._allowed, default=1) if self._holders == 1 else 1

    @contextmanager
    def held(self) -> Iterator[None]:
        """While more than one holds it, all work is on one thread."""
        with self._lock:
            if not self._holders:
                self._allowed = [library.get_num_threads() or 1 for library in self._libraries]
                self._since, self._cores = None, 1
                self._use(1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._use(max(self._allowed, default=1))
                    self.count = 1

    def pace(self, flops: float) -> None:
        """Set the threads for a step of so many flops, and for the work after it."""
        with self._lock:
            if not self._holders or max(self._allowed, default=1) == 1:
                return
            is_large = flops >= WORTHWHILE and self._holders == 1
            if is_large and self._since is None:
                self._since = _spare_seconds()
                if flops >= 20 * WORTHWHILE:  # a look at the load costs less than one slow step
                    time.sleep(INTERVAL)
            if is_large and self._since and time.perf_counter() - self._since[0] >= INTERVAL:
                (then, before), self._since = self._since, _spare_seconds()
                spare = (self._since[1] - before) / (self._since[0] - then)
                self._cores = max(1, int(spare + NEARLY))
            if (count := self._cores if is_large else 1) != self.count:
                self._use(count)


THREADS = Threads()
