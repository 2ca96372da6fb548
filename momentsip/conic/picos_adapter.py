"""Conic programs as PICOS problems, and their solution by CVXOPT, QICS or MOSEK.

PICOS is imported only here, and only when asked for. A solver is always named, because PICOS
would otherwise pick any MOSEK that imports, licensed or not.
"""

from __future__ import annotations

import importlib.util
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from momentsip.algebra.dense import Array, Matrix, dot, mm
from momentsip.budget import Budget
from momentsip.conic.cones import Nonnegative, SecondOrder, Semidefinite
from momentsip.conic.orthogonal import orthogonal_work
from momentsip.conic.presolve import explicit
from momentsip.conic.program import ConicProgram, ConicSolution, Verdict, blank_solution
from momentsip.conic.termination import WEAK_RAY
from momentsip.errors import SolverError

PICOS_SOLVERS = ("mosek", "qics", "cvxopt")  # in order of preference
MAX_ITERATIONS = 50
TOLERANCE_STEPS = (1, 30, 1000)  # CVXOPT breaks down at a tolerance that it cannot reach
TIGHTEST = 1e-9
LOOSEST = 0.1
SLOWER = 4  # than a dense product: a flop of these solvers
BLOCK_FLOPS = 1e7  # what PICOS and CVXOPT spend on a block, however small
AMPLE = 10  # times the estimate for all iterations: with so much time, CVXOPT needs no watching

_CVXOPT_OPTIONS = threading.Lock()


def _obstacle(solver: str) -> str | None:
    """Why a solver cannot run here, if it cannot."""
    if importlib.util.find_spec(solver) is None:
        return f"{solver} is not installed. Install it with: pip install {solver}"
    if solver == "mosek":
        import mosek

        try:
            with mosek.Env() as env:
                for feature in (mosek.feature.pts, mosek.feature.pton):  # the base, and cones
                    env.checkoutlicense(feature)
        except mosek.Error as error:
            return (
                f"MOSEK is installed (pip install mosek) but has no valid licence ({error}). Put "
                'the licence in ~/mosek/mosek.lic, or use solver="native", which needs none.'
            )
    return None


def choose_picos_solver(solver: str) -> str:
    if solver == "picos":
        return next((s for s in PICOS_SOLVERS[:-1] if _obstacle(s) is None), PICOS_SOLVERS[-1])
    if (obstacle := _obstacle(solver)) is not None:
        raise SolverError(obstacle)
    return solver


def _affine(z: Any, rows: Matrix, constant: Array, shape: tuple[int, int]) -> Any:
    """Built from its coefficient matrix at once: PICOS's operators are 2000 times slower."""
    import cvxopt
    import picos

    entries = sparse.coo_array(rows)
    linear = cvxopt.spmatrix(
        entries.data.tolist(), entries.row.tolist(), entries.col.tolist(), entries.shape, "d"
    )
    coefficients = {z: linear, (): cvxopt.matrix(np.ascontiguousarray(constant, float))}
    return picos.expressions.AffineExpression("A(z)", shape, coefficients)


def to_picos(program: ConicProgram, scale: float = 1.0, shift: float = 0.0) -> Any:
    """A `picos.Problem` whose optimum is `scale` times the program's, plus `shift`.

    Its constraints are the cones in order, block by block, and then the equalities.
    """
    import picos

    p = explicit(program)
    problem, z = picos.Problem(), picos.RealVariable("z", len(p.cost))
    objective = _affine(z, scale * p.cost[None], np.array([scale * p.offset + shift]), (1, 1))
    problem.set_objective("min" if scale > 0 else "max", objective)
    for cone, span in zip(p.cones, p.spans):
        if isinstance(cone, Nonnegative):
            problem.add_constraint(_affine(z, p.G[span], p.h[span], (cone.dim, 1)) >= 0)
            continue
        step = cone.dim // cone.count
        for start in range(span.start, span.stop, step):
            rows, constant = p.G[start : start + step], p.h[start : start + step]
            if isinstance(cone, SecondOrder):
                problem.add_constraint(_affine(z, rows, constant, (step, 1)) << picos.soc(step))
            else:
                problem.add_constraint(_affine(z, rows, constant, (cone.size, cone.size)) >> 0)
    if len(p.f):
        problem.add_constraint(_affine(z, p.E, -p.f, (len(p.f), 1)) == 0)
    return problem


def _duals(program: ConicProgram, raw: list[Any]) -> tuple[Array, list[Array]]:
    parts, duals = iter(np.array(dual, float).ravel() for dual in raw), []
    for cone in program.cones:
        if isinstance(cone, Nonnegative):
            duals.append(next(parts))
            continue
        stacked = np.concatenate([next(parts) for _ in range(cone.count)])
        is_vector = isinstance(cone, SecondOrder)
        duals.append(stacked if is_vector else Semidefinite(cone.count, cone.size).lift(stacked))
    return next(parts, np.zeros(0)), duals


def _ray(p: ConicProgram, s: ConicSolution) -> ConicSolution:
    """Scaled to improve its objective by one, as ours are."""
    if s.verdict is Verdict.UNBOUNDED:
        gain, miss = -dot(p.cost, s.z), mm(p.E, s.z)
        s = replace(s, y=0 * s.y, duals=[0 * d for d in s.duals])
    else:
        gain, miss = dot(p.f, s.y) - dot(p.h, p.lower(s.duals)), p.dual_residual(s)
        s = replace(s, z=0 * s.z)
    if not (0 < gain < math.inf and (error := np.abs(miss).max(initial=0) / gain) <= WEAK_RAY):
        return blank_solution(p, Verdict.FAILED)
    return replace(s, z=s.z / gain, y=s.y / gain, duals=[d / gain for d in s.duals], error=error)


def _read(p: ConicProgram, problem: Any, found: Any, tol: float) -> ConicSolution:
    rays = {"infeasible": Verdict.INFEASIBLE, "unbounded": Verdict.UNBOUNDED}
    s = blank_solution(p, rays.get(found.problemStatus, Verdict.STALLED))
    z, raw = problem.variables["z"].value, [c.dual for c in problem.constraints.values()]
    has_duals = all(dual is not None for dual in raw)
    z = s.z if z is None else np.array(z, float).ravel()
    y, duals = _duals(p, raw) if has_duals else (s.y, s.duals)
    s, value = replace(s, z=z, y=y, duals=duals), dot(p.cost, z)
    if s.is_ray:
        return _ray(p, s)
    error = max(
        np.abs(p.dual_residual(s)).max() / max(1, np.abs(p.cost).max()),
        np.abs(mm(p.E, z) - p.f).max(initial=0) / max(1, np.abs(z).max()),
        abs(value - dot(p.f, y) + dot(p.h, p.lower(duals))) / max(1, abs(value)),
    )
    if not (has_duals and problem.variables["z"].valued and np.isfinite(error)):
        return blank_solution(p, Verdict.FAILED)
    return replace(
        s, verdict=Verdict.OPTIMAL if error <= 10 * tol else s.verdict, error=float(error)
    )


def _iterations(found: Any) -> int:
    info = found.info
    return int(
        info.get("cvxopt_sol", {}).get("iterations") or info.get("qics_info", {}).get("num_iter", 0)
    )


def _options(solver: str, tol: float, seconds: float) -> dict[str, Any]:
    """Each is named: PICOS's wildcard, and its absolute feasibility tolerances, would also set
    MOSEK's integer ones, whose range is narrow."""
    options: dict[str, Any] = {"rel_ipm_opt_tol": tol}
    if solver == "mosek":
        names = (f"MSK_DPAR_INTPNT_{a}TOL_{b}FEAS" for a in ("", "CO_") for b in "PD")
        limit = {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds} if seconds < math.inf else {}
        return options | {"mosek_params": dict.fromkeys(names, tol) | limit}
    options |= {"rel_prim_fsb_tol": tol, "rel_dual_fsb_tol": tol}
    if solver == "qics":
        return options | {"qics_params": {"max_time": seconds}}
    # Its default falls back on a dense LDL that is a hundred times slower.
    return options | {"abs_ipm_opt_tol": tol, "cvxopt_kktsolver": "qr"}


@contextmanager
def _contained(solver: str, budget: Budget) -> Iterator[None]:
    """Turns MOSEK's errors into ours, and puts back CVXOPT's options, which PICOS overwrites."""
    if solver == "cvxopt":
        from cvxopt.solvers import options

        while not _CVXOPT_OPTIONS.acquire(timeout=0.05):
            budget.check()
        before = dict(options)
        try:
            yield
        finally:
            options.clear()
            options.update(before)
            _CVXOPT_OPTIONS.release()
    elif solver == "mosek":
        import mosek

        try:
            yield
        except mosek.Error as error:
            advice = 'Use solver="native", which needs no licence.'
            raise SolverError(f"MOSEK failed: {error} {advice}") from None
    else:
        yield


def _attempt(
    program: ConicProgram, solver: str, tol: float, iterations: int, budget: Budget
) -> ConicSolution:
    import picos

    problem = to_picos(program)
    options = _options(solver, tol, max(budget.remaining, 1e-3)) | {"max_iterations": iterations}
    with _contained(solver, budget), np.errstate(all="ignore"):
        try:
            found = problem.solve(solver=solver, primals=None, duals=None, verbosity=-1, **options)
        except (ArithmeticError, ValueError, picos.SolutionFailure):
            return blank_solution(program, Verdict.FAILED)
        return replace(_read(program, problem, found, tol), iterations=_iterations(found))


def _iteration_flops(program: ConicProgram, solver: str) -> float:
    """At least. CVXOPT takes a QR decomposition of all the scaled constraints."""
    blocks = sum(c.count for c in program.cones if not isinstance(c, Nonnegative))
    dense = solver == "cvxopt" and orthogonal_work(program)
    return SLOWER * (dense if 0 < dense < math.inf else program.dense_flops) + BLOCK_FLOPS * blocks


def solve_with_picos(
    program: ConicProgram, solver: str, tol: float, budget: Budget
) -> ConicSolution:
    """CVXOPT has no time limit. If time may be short, one iteration is timed and the others are
    counted."""
    best, flops = blank_solution(program, Verdict.FAILED), _iteration_flops(program, solver)
    budget.require(2 * flops)  # the starting point takes a factorization too
    seconds = 0.0
    if solver == "cvxopt" and not budget.affords(AMPLE * MAX_ITERATIONS * flops):
        importlib.import_module("picos")
        start = budget.elapsed
        _attempt(program, solver, LOOSEST, 1, budget)
        seconds = (budget.elapsed - start) / 2
    for factor in TOLERANCE_STEPS:
        budget.check(2 * seconds)
        iterations = int(
            min(MAX_ITERATIONS, budget.remaining / seconds - 1 if seconds else math.inf)
        )
        target = min(max(tol, TIGHTEST) * factor, LOOSEST)
        solution = _attempt(program, solver, target, iterations, budget)
        if solution.is_ray or solution.error <= 10 * target:
            return solution
        best = solution if solution.error < best.error else best
        if iterations < MAX_ITERATIONS and solution.iterations >= iterations:
            break
    return best
