"""One entry point for every conic solver, with presolve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentsip.algebra.dense import as_dense, least_squares, mm
from momentsip.budget import Budget
from momentsip.conic import presolve
from momentsip.conic.cones import Nonnegative, Semidefinite
from momentsip.conic.picos_adapter import PICOS_SOLVERS, choose_picos_solver, solve_with_picos
from momentsip.conic.primal_dual import solve_primal_dual
from momentsip.conic.program import ConicProgram, ConicSolution, Verdict, blank_solution
from momentsip.conic.restoration import clip_to_cone
from momentsip.conic.skajaa_ye import solve_skajaa_ye
from momentsip.errors import ModelError

NATIVE_SOLVERS = {"native": solve_primal_dual, "skajaa-ye": solve_skajaa_ye}
DUAL_GAIN = 3  # solve the other side when it has this many times fewer unknowns
DUAL_SIZE = 200  # and the program is large enough for that to matter


def resolve_solver(solver: str) -> str:
    """The solver that a name stands for. Raises `SolverError` if it cannot run here."""
    names = ("auto", *NATIVE_SOLVERS, "picos", *PICOS_SOLVERS)
    if not isinstance(solver, str) or solver not in names:
        raise ModelError(f"Unknown solver {solver!r}. Choose one of {', '.join(names)}.")
    if solver == "auto":
        return "native"
    return solver if solver in NATIVE_SOLVERS else choose_picos_solver(solver)


def prefers_dual(unknowns: float, dual_unknowns: float) -> bool:
    return unknowns > DUAL_SIZE and DUAL_GAIN * dual_unknowns < unknowns


def _gram_side_is_smaller(p: ConicProgram) -> bool:
    """It can be, when a few large blocks hold nearly every unknown only once."""
    if not all(isinstance(c, Semidefinite | Nonnegative) for c in p.cones):
        return False
    largest = max((c.size for c in p.cones if isinstance(c, Semidefinite)), default=0)
    return 3 * largest**2 > len(p.cost) and prefers_dual(len(p.cost), presolve.dual_unknowns(p))


def _solve_without_cones(p: ConicProgram) -> ConicSolution:
    E = as_dense(p.E)
    z, y = least_squares(E, p.f), least_squares(E.T, p.cost)
    rest = p.cost - mm(E.T, y)
    if np.abs(rest).max(initial=0) > presolve.INCONSISTENT * np.abs(p.cost).max(initial=0):
        return replace(blank_solution(p, Verdict.UNBOUNDED), z=-rest / (rest @ rest), error=0.0)
    return replace(blank_solution(p, Verdict.OPTIMAL), z=z, y=y, error=0.0)


def solve_conic(
    program: ConicProgram, solver: str = "native", tol: float = 1e-8, budget: Budget | None = None
) -> ConicSolution:
    """Solve with a solver named by `resolve_solver`. Raises `OutOfTime` past the deadline."""
    undos, cones = [], program.cones
    native = solver in NATIVE_SOLVERS
    if dualized := native and _gram_side_is_smaller(program):
        program, undo = presolve.dualize(program)
        undos.append(undo)
    try:
        if native:
            program, undo = presolve.eliminate(program, any_row=dualized)
            undos.append(undo)
        program, undo = presolve.independent_rows(program)
        undos.append(undo)
        if program.cones and not len(program.cost):
            program, undo = presolve.with_idle_variable(program)
            undos.append(undo)
        if not program.cones:
            solution = _solve_without_cones(program)
        elif native:
            solution = NATIVE_SOLVERS[solver](program, tol, budget or Budget())
        else:
            solution = solve_with_picos(program, solver, tol, budget or Budget())
    except presolve.Decided as decided:
        solution = decided.solution
    for undo in reversed(undos):
        solution = undo(solution)
    if dualized or not native:  # these dual points were not factored by us
        solution = replace(solution, duals=list(map(clip_to_cone, cones, solution.duals)))
    return replace(solution, route=solution.route + ", Gram side" * dualized, dualized=dualized)
