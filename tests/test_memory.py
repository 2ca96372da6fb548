"""Every limit around the process counts, and work that exceeds one is refused."""

from types import SimpleNamespace

import psutil
import pytest
import sympy as sp

import momentsip as ms
from momentsip import memory

GB = 10**9


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Writes files of a machine with 100 GB free. A ~ in them stands for its root."""
    monkeypatch.setattr(memory, "PROCESS", tmp_path / "self")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(psutil, "Process", SimpleNamespace)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("~", str(tmp_path)))

    return write


SYSTEMD = {
    "self/cgroup": "0::/jobs/job/step",
    "self/mountinfo": "22 1 8:1 / / rw - ext4 disk rw\n30 22 0:2 / ~/v2 rw shared:4 - cgroup2 x rw",
    "v2/jobs/job/step/memory.max": "max",
    "v2/jobs/job/memory.max": 4 * GB,
    "v2/jobs/job/memory.current": 3 * GB,
    "v2/jobs/job/memory.stat": f"anon {GB}\ninactive_file {2 * GB}",
    "v2/jobs/memory.max": 50 * GB,
    "v2/jobs/other/memory.max": 1,
}
SLURM = {
    "self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job\n0::/",
    "self/mountinfo": "30 22 0:2 / ~/v1 rw - cgroup cgroup rw,memory",
    "v1/memory.limit_in_bytes": 2**63 - 4096,
    "v1/slurm/job/memory.limit_in_bytes": 4 * GB,
    "v1/slurm/job/memory.usage_in_bytes": GB,
    "v1/other/memory.limit_in_bytes": 1,
}
CONTAINER = {
    "self/cgroup": "4:memory:/docker/one",
    "self/mountinfo": "30 22 0:2 /docker/one ~/v1 ro - cgroup cgroup rw,memory",
    "v1/memory.limit_in_bytes": 3 * GB,
}


@pytest.mark.parametrize(
    ("files", "free"),
    [
        (SYSTEMD, 3),
        (SYSTEMD | {"v2/jobs/job/step/memory.high": 2 * GB}, 2),
        (SYSTEMD | {"v2/jobs/memory.current": 49 * GB}, 1),
        (SLURM, 3),
        (CONTAINER, 3),
        ({}, 100),
        ({"self/cgroup": "nonsense", "self/mountinfo": "- -"}, 100),
    ],
)
def test_control_groups(machine, files, free):
    machine(files)
    assert memory.free_memory() == free * GB


def test_tasks_share_the_machine_but_not_their_rlimits(machine, monkeypatch):
    for name, value in {"RLIMIT_AS": 0, "RLIMIT_DATA": 1, "RLIM_INFINITY": -1}.items():
        monkeypatch.setattr(psutil, name, value, raising=False)
    process = SimpleNamespace(
        rlimit=[(21 * GB, -1), (-1, -1)].__getitem__,
        memory_info=lambda: SimpleNamespace(vms=GB, data=GB),
    )
    monkeypatch.setattr(psutil, "Process", lambda: process)
    with memory.shared_among(10):
        assert memory.free_memory() == 10 * GB
    assert memory.free_memory() == 20 * GB


def test_a_relaxation_beyond_the_group_is_refused(machine):
    machine(CONTAINER | {"v1/memory.limit_in_bytes": 10**8})
    x = sp.symbols("x:8")
    problem = ms.Problem(sp.prod(x[:3]), subject_to=[sum(v**2 for v in x) <= 1])
    with pytest.raises(ms.ProblemTooLargeError, match="0.08 GB"):
        problem.solve(order=4, sparsity="dense")
