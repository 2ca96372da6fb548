"""Every speed figure of docs/benchmarks.md, measured in one run.

    python benchmarks/speed.py [peers] [solvers] [large] [scaling] [degree-10000]

With no argument, all but the last. The peers need the `qics` extra and the `csdp` program. Each
measurement is a process of its own; the clock starts once the SymPy expressions exist.
"""

from __future__ import annotations

import gc
import json
import math
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import workloads

import momentsip as ms
from momentsip.verify.discretized import Discretized
from momentsip.verify.ledger import Ledger

AGAINST_PEERS = ["envelope 1 200", "envelope 2 15", "envelope 3 8", "boxpop 10 2", "boxpop 8 3"]
SMALL = ["boxpop 3 2", "boxpop 6 2"]
LARGE = [
    *("envelope 1 1000", "envelope 2 30", "envelope 3 12", "lsipp 5 8 2", "lsipp 5 4 6"),
    *("portfolio 100", "rosenbrock_box 1000", "rosenbrock_balls 1000"),
]
PEER_LIMIT, SHORT_RUN = 60, 6  # seconds


def build(workload: str) -> workloads.Task:
    name, *sizes = workload.split()
    return getattr(workloads, name)(*map(int, sizes))


def time_the_verifier() -> list[float]:
    """A list that gains the seconds of each check of a claim, and of the exact rows for one."""
    seconds, running = [], []

    def timed(method: Callable) -> Callable:
        def call(*args: object) -> object:
            running.append(time.perf_counter())
            try:
                return method(*args)
            finally:
                start = running.pop()
                seconds.append(0.0 if running else time.perf_counter() - start)

        return call

    Ledger.submit, Discretized.rows = timed(Ledger.submit), timed(Discretized.rows)
    return seconds


def ours(workload: str, solver: str) -> dict[str, float]:
    """A `solver` that is a number means the default solver on that order's relaxation alone."""
    build("rosenbrock_box 12")().solve()  # lazy imports are not timed, for the peers either
    task, checks = build(workload), time_the_verifier()
    gc.collect()  # or the imports' garbage is charged to whichever step happens to collect it
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    start = time.perf_counter()
    result = task().relax(int(solver)).solve() if solver.isdigit() else task().solve(solver=solver)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if result.status != "optimal" and not solver.isdigit():
        sys.exit(f"{workload}: {result.status}")
    found = {"seconds": seconds, "value": result.value, "gb": peak / 1e6}
    found["grown"] = (peak - before) / 1e6
    if not isinstance(result, ms.Result):
        return found | {"iterations": result.iterations}
    steps = sum(r.iterations for r in result.history)
    order = result.history[-1].order
    found |= {"verifier": sum(checks) / seconds, "proved": result.proved}
    return found | {"iterations": steps, "order": order, "solves": len(result.history)}


def peer(workload: str, solver: str) -> dict[str, float]:
    """A peer on our SDPA export. Writing and, for QICS, reading the file are not timed."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder, f"{k}.dat-s")) for k in range(2)]
        build("boxpop 6 2")().write_sdpa(paths[0])
        build(workload)().write_sdpa(paths[1])
        for path in paths:  # the first compiles QICS's kernels
            if solver == "csdp":
                start = time.perf_counter()
                run = subprocess.run(
                    ["csdp", path], capture_output=True, text=True, timeout=PEER_LIMIT
                )
                value = float(re.findall(r"Primal objective value: *(\S+)", run.stdout)[0])
            else:
                import qics

                model = qics.io.read_sdpa(path)
                start = time.perf_counter()
                value = -qics.Solver(model, verbose=0, max_time=PEER_LIMIT).solve()["p_obj"]
        return {"seconds": time.perf_counter() - start, "value": value}


def measure_once(workload: str, solver: str, threads: int | None) -> dict[str, float]:
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")
    env = os.environ | dict.fromkeys(names, str(threads or os.cpu_count()))
    run = subprocess.run(
        [sys.executable, __file__, "--one", workload, solver],
        env=env,
        capture_output=True,
        text=True,
    )
    if "TimeoutExpired" in run.stderr:
        return {"seconds": math.inf}
    if run.returncode:
        sys.exit(run.stderr)
    found = json.loads(run.stdout.splitlines()[-1])
    return {"seconds": math.inf} if solver == "qics" and found["seconds"] >= PEER_LIMIT else found


def measure(workload: str, solver: str = "native", threads: int | None = None) -> dict[str, float]:
    """A short run is repeated, and the median is kept."""
    runs = [measure_once(workload, solver, threads)]
    if runs[0]["seconds"] < SHORT_RUN:
        runs += [measure_once(workload, solver, threads) for _ in range(2)]
    return sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]


def row(*cells: object) -> None:
    texts = (f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(texts).replace("inf", f"over {PEER_LIMIT}") + " |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def peers() -> None:
    if not shutil.which("csdp"):
        sys.exit("The peers need the csdp program (Debian: coinor-csdp).")
    header("workload", "ours, s", "iterations", "CSDP, s", "QICS, s", "faster peer / ours")
    for workload in AGAINST_PEERS + SMALL:
        own, *others = (measure(workload, solver, 1) for solver in ("native", "csdp", "qics"))
        for other in others:
            if "value" in other and not math.isclose(other["value"], own["value"], rel_tol=1e-5):
                sys.exit(f"{workload}: {own['value']} against {other['value']}")
        best = min(PEER_LIMIT, *(other["seconds"] for other in others))
        ratio = "over " * (best == PEER_LIMIT) + f"{best / own['seconds']:.2g}"
        row(workload, own["seconds"], own["iterations"], *(o["seconds"] for o in others), ratio)


def solvers() -> None:
    header("workload", "default, s", "Skajaa-Ye, s", "its iterations", "relative difference")
    for workload in AGAINST_PEERS[:4]:
        a, b = (measure(workload, solver, 1) for solver in ("native", "skajaa-ye"))
        row(
            workload,
            a["seconds"],
            b["seconds"],
            b["iterations"],
            f"{abs(b['value'] / a['value'] - 1):.0e}",
        )


def dgemm_rate() -> float:
    a, b, times = np.ones((3000, 3000)), np.ones((3000, 3000)), []
    for _ in range(3):
        start = time.perf_counter()
        a @ b
        times.append(time.perf_counter() - start)
    return 2 * 3000**3 / min(times)


def large(names: list[str] = LARGE) -> None:
    whole = "relaxations", "over those alone", "verifier's share", "proved"
    header("workload", "seconds", "GB", "iterations", "value", *whole)
    found = {}
    for workload in names:
        r = found[workload] = measure(workload)
        alone = r["solves"] * measure(workload, str(r["order"]))["seconds"] if "order" in r else 0
        cells = r["seconds"], r["gb"], r["iterations"], f"{r['value']:.9g}", r.get("solves", "")
        rest = (r["seconds"] / alone, r["verifier"], r["proved"]) if alone else ("",) * 3
        row(workload, *cells, *rest)
    if r := found.get("envelope 3 12"):
        points, sizes = math.comb(27, 3), 2 * (math.comb(15, 3) + 3 * math.comb(14, 3))
        flops = r["iterations"] * (points**2 * sizes + points**3 / 3)
        with ProcessPoolExecutor(1) as pool:  # later runs would inherit our peak memory
            rate = pool.submit(dgemm_rate).result()
        print(f"\nDGEMM: {rate / 1e9:.0f} GFlop/s. On envelope 3 12, forming and factoring the")
        print(f"Schur complement at that rate is {flops / rate / r['seconds']:.0%} of the time.")


def scaling() -> None:
    header("variables", "seconds", "peak GB", "GB beyond the start")
    for n in (100, 1000):
        r = measure(f"rosenbrock_box {n}")
        row(n, r["seconds"], r["gb"], r["grown"])


PARTS = {"peers": peers, "solvers": solvers, "large": large, "scaling": scaling}
PARTS["degree-10000"] = lambda: large(["envelope 1 5000"])

if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps((peer if sys.argv[3] in ("csdp", "qics") else ours)(*sys.argv[2:])))
    elif set(sys.argv[1:]) - set(PARTS):
        sys.exit(__doc__)
    else:
        for part in sys.argv[1:] or list(PARTS)[:-1]:
            PARTS[part]()
