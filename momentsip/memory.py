"""How much memory one solve may take: the least that any limit around this process leaves."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

import psutil

PROCESS = Path("/proc/self")
# By file system: the files of the limits and of the usage, and the cache that would be given back.
CGROUP_FILES = {
    "cgroup2": (("memory.max", "memory.high"), "memory.current", "inactive_file"),
    "cgroup": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_inactive_file"),
}

_TASKS = ContextVar("tasks", default=1)


@contextmanager
def shared_among(tasks: int) -> Iterator[None]:
    """Within this, a solve is one of so many that run at once on the machine."""
    token = _TASKS.set(tasks)
    try:
        yield
    finally:
        _TASKS.reset(token)


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def _number(path: Path) -> int | None:
    return next((int(line) for line in _lines(path) if line.strip().isdecimal()), None)


def _own_cgroups() -> Iterator[tuple[str, Path]]:
    """The kind and folder of this process's control group, and of each one above it."""
    groups = {}
    for line in _lines(PROCESS / "cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines(PROCESS / "mountinfo"):
        mount, _, system = (part.split() for part in line.partition(" - "))
        if len(mount) > 4 and system and (group := groups.get(system[0])):
            # In a container, the mount shows only the part of the tree below its root.
            root, place = mount[3:5]
            own = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from ((system[0], Path(place, level)) for level in (own, *own.parents))


def _left_in_cgroups() -> Iterator[float]:
    for kind, folder in _own_cgroups():
        names, usage, cache = CGROUP_FILES[kind]
        if limits := [n for name in names if (n := _number(folder / name)) is not None]:
            statistics = dict(line.partition(" ")[::2] for line in _lines(folder / "memory.stat"))
            yield min(limits) - max(
                0, (_number(folder / usage) or 0) - int(statistics.get(cache, 0))
            )


def _left_in_rlimits() -> Iterator[float]:
    if hasattr(process := psutil.Process(), "rlimit"):
        used = process.memory_info()
        for name, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(name)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def _left_in_dask_worker() -> Iterator[float]:
    """For each of its threads."""
    if "distributed" in sys.modules:
        with suppress(ValueError):  # this is no worker
            worker = sys.modules["distributed"].get_worker()
            if limit := worker.memory_manager.memory_limit:
                yield (limit - psutil.Process().memory_info().rss) / worker.state.nthreads


def free_memory() -> float:
    """In bytes."""
    common = min([psutil.virtual_memory().available, *_left_in_cgroups()]) / _TASKS.get()
    return max(0.0, min([common, *_left_in_rlimits(), *_left_in_dask_worker()]))
