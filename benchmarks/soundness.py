"""The soundness sweep: random problems, half of them in odd units, against independent oracles.

    python benchmarks/soundness.py [--count 2000] [--first 0] [--family NAME]

Exits with 1 if any status, bound or point is false, or a foreign exception is raised.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from collections import Counter, defaultdict

import numpy as np
import sympy as sp
from random_problems import FAMILIES, Case, Rng, X, Y, at
from traps import TRAPS

import momentsip as ms

BOUND_TOLERANCE = 1e-8  # for the oracle's own rounding, relative to max(1, |optimum|)
EXACT_TOLERANCE = 1e-15  # the same where it has a closed form, and the bound is proved
VIOLATION = 1e-6
KINDS = [*FAMILIES, *TRAPS]


class Disguise:
    """New units for the rows, the objective, the unknowns and the index, and a shifted index."""

    def __init__(self, rng: Rng, active: bool) -> None:
        self.rng, self.active = rng, active
        self.objective = self.power(6)
        self.units = {x: self.power(3) for x in X}
        shifts = {y: 1000 * int(rng.integers(-1, 2)) * active for y in Y}
        self.images = {x: x * unit for x, unit in self.units.items()}
        self.images |= {y: y * self.power(4) + shift for y, shift in shifts.items()}

    def power(self, most: int) -> sp.Rational:
        return sp.Integer(10) ** int(self.rng.integers(-most, most + 1) * self.active)

    def row(self, e: sp.Expr) -> sp.Expr:
        return e.xreplace(self.images) * self.power(8)

    def relations(self, inequalities: list[sp.Expr], equalities: list[sp.Expr]) -> list[sp.Basic]:
        return [*map(self.row, inequalities), *(sp.Eq(self.row(h), 0) for h in equalities)]

    def problem(self, case: Case) -> ms.Problem:
        constraints = self.relations(case.inequalities, case.equalities)
        for where, holds in case.for_all:
            own = ms.SemialgebraicSet(
                where.variables, self.relations(where.inequalities, where.equalities)
            )
            row = self.row(holds)
            constraints.append(ms.ForAll(own, ms.PSD(row) if row.is_Matrix else row))
        objective = case.objective.xreplace(self.images) * self.objective
        return ms.Problem(minimize=objective, subject_to=constraints)


def violation(case: Case, x: dict[sp.Symbol, float]) -> float:
    """The worst violation at the finite rows and the sets' samples."""
    worst = [-float(g.subs(x)) for g in case.inequalities]
    worst += [abs(float(h.subs(x))) for h in case.equalities]
    for where, holds in case.for_all:
        points = where.samples
        for g in where.inequalities:
            if g.free_symbols & set(x):
                points = points[at(g.subs(x), where.variables, points) >= 0]
        matrix = holds.subs(x) if holds.is_Matrix else sp.Matrix([holds.subs(x)])
        values = np.array([at(e, where.variables, points) for e in matrix]).T
        least = np.linalg.eigvalsh(values.reshape(len(points), *matrix.shape))[:, 0]
        worst.append((-least / (1 + np.abs(points).max(axis=1)) ** 2).max(initial=0))
    return max(worst, default=0.0)


def judge(case: Case, disguise: Disguise, result: ms.Result) -> str:
    """One of "proved", "numerical", "open" and "FALSE"."""
    low, high = (b / float(disguise.objective) for b in (result.lower_bound, result.upper_bound))
    size = max(1, abs(case.high)) if math.isfinite(case.high) else 0
    below, above = (
        size * (EXACT_TOLERANCE if kind == "proved" and case.low == case.high else BOUND_TOLERANCE)
        for kind in result.evidence
    )
    if low > case.high + below or high < case.low - above:
        return "FALSE"
    for point in result.solutions if result.status != "unbounded" else ():
        exact = {s: sp.Rational(point.get(s, 0)) * disguise.units[s] for s in X}
        x = {s: float(v) for s, v in exact.items()}
        value = float(case.objective.subs(exact))  # far out, its terms cancel beyond doubles
        wrong_value = abs(value - result.value / float(disguise.objective)) > VIOLATION * max(
            1, abs(value)
        )
        if wrong_value or violation(case, x) > VIOLATION:
            return "FALSE"
    if result.status in ("feasible", "unknown"):
        return "open"
    return "proved" if result.proved else "numerical"


def run(seed: int, time_limit: float | None, verbose: bool = False) -> tuple[str, str]:
    rng = np.random.default_rng(seed)
    case = KINDS[seed % len(KINDS)](rng)
    disguise = Disguise(rng, active=bool(seed // len(KINDS) % 2))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", ms.EmptySetWarning)
            result = disguise.problem(case).solve(time_limit=time_limit, verbose=verbose)
    except ms.MomentSIPError as error:
        return "open", f"refused: {error}"
    except Exception as error:
        return "CRASH", repr(error)
    bounds = [b / float(disguise.objective) for b in (result.lower_bound, result.upper_bound)]
    return judge(
        case, disguise, result
    ), f"{result.status} {bounds}, oracle {[case.low, case.high]}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--family", default="", help="only families with this in their name")
    parser.add_argument("--time-limit", type=float, default=3.0)
    args = parser.parse_args()
    tally: dict[str, Counter[str]] = defaultdict(Counter)
    started = time.perf_counter()
    for seed in range(args.first, args.first + args.count):
        name = KINDS[seed % len(KINDS)].__name__
        if args.family in name:
            verdict, remark = run(seed, args.time_limit, verbose=args.count == 1)
            tally[name][verdict] += 1
            tally["all"][verdict] += 1
            if verdict != "proved":
                print(f"{verdict:10}{seed:5} {name}: {remark[:200]}", flush=True)
    print("| family | problems | proved | numerical | open | false | crash |\n" + "|---" * 7 + "|")
    for name, counts in sorted(tally.items(), key=lambda item: item[0] == "all"):
        cells = [
            counts.total(),
            *(counts[v] for v in ("proved", "numerical", "open", "FALSE", "CRASH")),
        ]
        print(f"| {name.replace('_', ' ')} | {' | '.join(map(str, cells))} |")
    print(f"{time.perf_counter() - started:.0f} s")
    return int(bool(tally["all"]["FALSE"] or tally["all"]["CRASH"]))


if __name__ == "__main__":
    sys.exit(main())
