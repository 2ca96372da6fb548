"""One relaxation of a problem, to inspect, export or solve without any recovery."""

from __future__ import annotations

import contextlib
import math
import os
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any

from momentsip.algebra.moments import MomentSequence
from momentsip.budget import Budget
from momentsip.conic import picos_adapter, presolve, sdpa
from momentsip.conic.program import ConicProgram, Verdict
from momentsip.conic.solve import resolve_solver
from momentsip.errors import ModelError
from momentsip.methods.moment import schedule
from momentsip.methods.moment.oracle import begin
from momentsip.methods.moment.readout import Gram as Gram  # stored terms name it here
from momentsip.methods.moment.readout import Readout
from momentsip.methods.progress import Settings, Status
from momentsip.model.exact import Statement, is_polynomial_problem
from momentsip.model.statement import Model
from momentsip.options import one_of, positive_number
from momentsip.reductions.bounding import bound_region
from momentsip.reductions.compile import compile_linear
from momentsip.reductions.objective import level_maker, level_program
from momentsip.reductions.scale import condition
from momentsip.relax.assemble import Assembly, Solved, outline
from momentsip.relax.faces import solve_on_face
from momentsip.relax.putinar import MONOMIAL_ORDER
from momentsip.relax.weighting import foreseen_weighting
from momentsip.threads import THREADS

BASES = ("monomial", "chebyshev", "interpolant")
NOTHING_TO_EXPORT = (
    "The reductions left no semidefinite program to export: the feasible set is empty, or only "
    "linear equations remain. Call solve() instead."
)
NEAR_ENOUGH = 1e-8  # a solver that stalls below this error needs no facial reduction
ACCEPTABLE = 100  # a stalled solve within this factor of tol, or within 1e-6, counts as solved


class Relaxation:
    """The moment relaxation of one order. Make one with `Problem.relax`.

    Unbounded index sets are homogenized. A polynomial problem gets Lasserre's plain relaxation;
    pass it through `homogenize` first for the other.
    """

    def __init__(self, model: Model, order: int, sparsity: str) -> None:
        self._model, self.order = model, order
        progress, enclose = begin(model, Settings(Budget()))
        ledger = progress.ledger
        if is_polynomial_problem(model):
            maker = level_maker(model.variables)
            ledger.lift(Statement(model, ledger.verifier.statement.layout, minors=True))
            pieces = (
                (node.piece, bound_region(node.piece.region, enclose)) for node in ledger.nodes()
            )
            own = (maker.blocks(piece, bounds, False) for piece, bounds in pieces if bounds)
            sip = level_program(*chain(*own))
            self._sign = -model.sign
        else:
            sip = compile_linear(ledger.verifier, enclose, reduce=False).program()
            self._sign = model.sign
        schedule.check_order(sip.blocks, order)
        shapes = schedule.shapes(sip.blocks, order, sparsity, 1)
        self._plan = outline(
            sip,
            [
                s if not b.degree else replace(s, order=max(s.order, order))
                for s, b in zip(shapes, sip.blocks)
            ],
        )
        self._plan.reserve(Budget())
        self._scaled = condition(sip)

    def _assembly(self, solver: str = "native", basis: str | None = None) -> Assembly:
        plan = (
            outline(self._scaled.program, self._plan.shapes, solver)
            if solver != "native"
            else replace(self._plan, sip=self._scaled.program)
        )
        plan.reserve(Budget())
        weighable = basis is None and not is_polynomial_problem(self._model)
        weighting = foreseen_weighting(plan.sip.blocks, plan.estimates) if weighable else None
        return Assembly(plan, basis, weighting)

    @cached_property
    def _native(self) -> Assembly:
        return self._assembly()

    @property
    def block_sizes(self) -> list[int]:
        """The sizes of the moment and localizing matrices."""
        parts = self._native.parts
        return [len(m.rows) * max(1, p.block.size) for p in parts for m in p.module.squares]

    def __repr__(self) -> str:
        moments = sum(e.moments for e in self._plan.estimates)
        return f"Relaxation(order {self.order}, at most {moments} moments)"

    @property
    def _to_user(self) -> tuple[float, float]:
        """The user's value is scale times the conic optimum, plus shift."""
        return -self._sign * self._scaled.unit, self._sign * self._scaled.offset

    def to_picos(self, basis: str = "chebyshev") -> Any:
        """The moment side as a `picos.Problem`, whose optimum is the relaxation's value.

        `basis` is "monomial", "chebyshev" or "interpolant", on the set's scaled box. A block that
        cannot use it (equalities, sparsity or an unbounded set) gets the nearest one that it can.
        """
        program = self._assembly("picos", one_of(basis, "basis", BASES)).program
        with contextlib.suppress(presolve.Decided):  # a contradiction is the solver's to report
            program = presolve.independent_rows(program)[0]
        if not len(program.cost):
            raise ModelError(NOTHING_TO_EXPORT)
        return picos_adapter.to_picos(program, *self._to_user)

    def _exported(self, basis: str | None) -> ConicProgram:
        low = max((s.order for s in self._plan.shapes), default=0) <= MONOMIAL_ORDER
        basis = one_of(basis, "basis", BASES) if basis is not None else BASES[not low]
        program = self._assembly("picos" if basis == "interpolant" else "native", basis).program
        if not program.cones:
            raise ModelError(NOTHING_TO_EXPORT)
        return program

    def write_sdpa(
        self, path: str | os.PathLike[str], either_sign: bool = False, basis: str | None = None
    ) -> int:
        """Write a sparse SDPA file whose optimum is the relaxation's value.

        The format only minimizes, so for some problems this takes the Gram side, which has many
        more unknowns. With `either_sign`, the moment side is always written. Returns the sign by
        which to multiply the file's optimum. `basis` is as for `to_picos`; by default it is
        "monomial" up to order 4, and then "chebyshev".
        """
        (scale, shift), program = self._to_user, self._exported(basis)
        sign = -1 if scale < 0 and either_sign else 1
        if sign * scale < 0:
            program = presolve.dualize(program)[0]
        sdpa.write_sdpa(program, path, abs(scale), sign * shift)
        return sign

    def write_scaled_sdpa(
        self, path: str | os.PathLike[str], basis: str | None = None
    ) -> tuple[float, float]:
        """Write the moment side with data of size one, which other solvers' defaults expect.

        Returns (scale, shift): the relaxation's value is scale times the file's optimum, plus
        shift. Comments at the top of the file hold both. `basis` is as for `write_sdpa`.
        """
        return sdpa.write_scaled_sdpa(self._exported(basis), path, *self._to_user)

    @THREADS.held()
    def solve(self, solver: str = "auto", tol: float = 1e-8) -> RelaxationResult:
        """Solve it. Nothing is extracted, polished or checked against the original problem.

        If the native solver stalls, the Gram side is reduced to its face and solved again.
        """
        name, tol = resolve_solver(solver), positive_number(tol, "tol")
        assembly = self._native if name == "native" else self._assembly(name)
        solved = assembly.solve(name, tol, Budget())
        if (
            name == "native"
            and solved.conic.verdict is Verdict.STALLED
            and solved.conic.error > NEAR_ENOUGH
        ):
            found = solve_on_face(assembly.program, tol, Budget())
            if found is not None and found.error < solved.conic.error:
                iterations = solved.conic.iterations + found.iterations
                solved = Solved(assembly, replace(found, z=solved.conic.z, iterations=iterations))
        return RelaxationResult(self, solved, tol)


class RelaxationResult:
    """A solved relaxation.

    Attributes
    ----------
    status
        Of the relaxation, read as a problem in the user's sense: "optimal", "infeasible",
        "unbounded" or "unknown". It says nothing of the original problem.
    value
        Its optimum in the user's sense and units.
    iterations
        Of the interior-point method.
    """

    def __init__(self, relaxation: Relaxation, solved: Solved, tol: float) -> None:
        self._relaxation, self._solved = relaxation, solved
        scaled, conic = relaxation._scaled, solved.conic
        self.value = relaxation._sign * (scaled.unit * solved.value + scaled.offset)
        self.iterations = conic.iterations
        if math.isinf(self.value):
            worst = self.value * relaxation._model.sign > 0
            self.status = Status.INFEASIBLE if worst else Status.UNBOUNDED
        else:
            nearly = solved.usable and conic.error <= max(ACCEPTABLE * tol, 1e-6)
            close = conic.verdict is Verdict.OPTIMAL or nearly
            self.status = Status.OPTIMAL if close else Status.UNKNOWN

    def __repr__(self) -> str:
        return f"RelaxationResult({self.status}, {self.value:.10g}, {self.iterations} iterations)"

    def _readout(self) -> Readout:
        if not self._solved.usable:
            raise ModelError(
                f"The relaxation is {self.status}, so it has no moments or Gram matrices."
            )
        return Readout.of(self._solved, self._relaxation._scaled.unit)

    def moments(self, constraint: Any = None) -> MomentSequence:
        """The moments of a ForAll's multiplier, or of a polynomial problem's measure.

        For a matrix inequality they are the trace's. After a denominator was cleared on a bounded
        set, they belong to the cleared constraint. Moments that a sparse relaxation lacks are
        zero. On an unbounded set they end at the slack's degree, where mass at infinity counts.
        """
        found = self._readout().moments(self._relaxation._model, constraint, True)
        assert found is not None, "a relaxation divides no slack"
        return found

    def gram(self, constraint: Any = None) -> list[Gram]:
        """The terms that add up to the constraint's slack, modulo its set's equalities.

        For a polynomial problem the slack is the objective's distance from `value`. Where a set
        was split, each weight is zero outside its own part.
        """
        return self._readout().gram(self._relaxation._model, constraint)
