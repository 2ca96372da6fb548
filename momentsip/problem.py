"""`Problem`: validates a model, picks a method and returns a result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy as sp

from momentsip.budget import Budget
from momentsip.conic.solve import resolve_solver
from momentsip.errors import ModelError
from momentsip.methods import dispatch
from momentsip.methods.convex import epigraph_of
from momentsip.methods.moment.oracle import begin
from momentsip.methods.progress import Progress, Settings
from momentsip.model.measures import measures_of, refuse_beyond_for_all
from momentsip.model.statement import Model, read_model
from momentsip.model.unknowns import NotAffine
from momentsip.moment_problem import solve_in_measures
from momentsip.options import one_of, positive_number, whole_number
from momentsip.reductions.angles import Angles
from momentsip.reductions.spherical import homogenized_constraints
from momentsip.relax.putinar import SPARSITIES
from momentsip.relaxation import Relaxation
from momentsip.result import Result, html_table
from momentsip.threads import THREADS
from momentsip.verify.limits import model_with_limits

SHOWN = 12  # constraints in a printed problem


def read_budget(time_limit: float | None, memory_limit: float | None = None) -> Budget:
    return Budget(
        None if time_limit is None else positive_number(time_limit, "time_limit"),
        None if memory_limit is None else positive_number(memory_limit, "memory_limit"),
    )


def read_settings(
    solver: str,
    order: int | None,
    max_order: int | None,
    tol: float,
    time_limit: float | None,
    memory_limit: float | None,
    sparsity: str,
    rigorous: bool,
) -> Settings:
    """The options of `Problem.solve`, validated. The clock starts here."""
    if order is not None and max_order is not None:
        raise ModelError("Give order or max_order, not both.")
    return Settings(
        read_budget(time_limit, memory_limit),
        resolve_solver(solver),
        None if order is None else whole_number(order, "order"),
        None if max_order is None else whole_number(max_order, "max_order"),
        positive_number(tol, "tol"),
        one_of(sparsity, "sparsity", SPARSITIES),
        rigorous=bool(rigorous),
        branches=(solver, order, max_order, sparsity) == ("auto", None, None, "auto"),
    )


@dataclass(frozen=True, init=False, repr=False)
class Problem:
    """An optimization problem. Symbols that are not index variables are the decision variables.

    Parameters
    ----------
    minimize, maximize
        The objective. With neither, any feasible point is sought.
    subject_to
        Relations, `ForAll`, `PSD` and `SOS` constraints. With no `ForAll`, this is polynomial
        optimization.
    """

    _model: Model

    def __init__(self, minimize: Any = None, maximize: Any = None, subject_to: Any = ()) -> None:
        object.__setattr__(self, "_model", read_model(minimize, maximize, subject_to))

    @property
    def objective(self) -> sp.Expr:
        """The objective as it was given."""
        return self._model.objective

    @property
    def constraints(self) -> tuple[Any, ...]:
        """The constraints, in order."""
        return self._model.constraints

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """The decision symbols, sorted by name."""
        return self._model.shown

    @THREADS.held()
    def solve(
        self,
        method: Any = "auto",
        solver: str = "auto",
        order: int | None = None,
        max_order: int | None = None,
        tol: float = 1e-7,
        time_limit: float | None = None,
        memory_limit: float | None = None,
        sparsity: str = "auto",
        verbose: bool = False,
        rigorous: bool = False,
    ) -> Result:
        """Work until the bounds meet. A limit or Ctrl-C returns the best result so far.

        Parameters
        ----------
        method
            "auto", "moment", "exchange", "joint-marginal", "cubic", "linear", or a method object
            such as `Moment(homogenize=False)`.
        solver
            "auto", "native", "skajaa-ye", "picos", "mosek", "cvxopt" or "qics".
        order
            Solve this relaxation order alone.
        max_order
            Let the order rise no further.
        tol
            "optimal" means that the bounds agree within `tol * max(abs(value), s)`, where s is the
            largest objective coefficient, or 1 if that is less.
        time_limit
            In seconds.
        memory_limit
            In bytes; by default most of what is free.
        sparsity
            "auto", "dense", "correlative" or "term".
        verbose
            Print a row for each relaxation as it is solved, and one a second while branching.
        rigorous
            Count only what is proved. A bound that has only numerical evidence is left out.
        """
        settings = read_settings(
            solver, order, max_order, tol, time_limit, memory_limit, sparsity, rigorous
        )

        def run(model: Model) -> Progress:
            progress, enclose = begin(model_with_limits(model), settings, bool(verbose))
            with progress.guarded():
                dispatch.run(method, progress, enclose)
            return progress

        if measures_of(self._model):
            return solve_in_measures(self._model, run)
        angles = Angles(self._model, settings.branches and method == "auto")
        return Result(self._model, run(angles.model), angles)

    @THREADS.held()
    def relax(self, order: int, sparsity: str = "auto") -> Relaxation:
        """The relaxation of one order, for a polynomial problem, or a semi-infinite one that is
        linear but for convex terms."""
        refuse_beyond_for_all(self._model, "relax", squares=False)
        options = whole_number(order, "order"), one_of(sparsity, "sparsity", SPARSITIES)

        def relaxed(model: Model) -> Relaxation:
            try:
                return Relaxation(model_with_limits(model), *options)
            except NotAffine as error:
                if (lifted := epigraph_of(model, Budget())) is None or lifted.relaxed:
                    raise dispatch.not_linear(model, error) from None
                return relaxed(lifted.model)

        try:
            return relaxed(self._model)
        except ModelError:
            if (on_circles := Angles(self._model, False).model) is self._model:
                raise
        return relaxed(on_circles)

    def _rows(self) -> list[tuple[str, str]]:
        model = self._model
        rows = [("minimize" if model.sign > 0 else "maximize", str(model.objective))]
        rows += [
            ("" if i else "subject to", str(c)) for i, c in enumerate(model.constraints[:SHOWN])
        ]
        hidden = len(model.constraints) - SHOWN
        return rows + [("", f"and {hidden} more")] * (hidden > 0)

    def __repr__(self) -> str:
        return "\n".join(f"{name:<10}  {text}" for name, text in self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def homogenize(problem: Problem) -> Problem:
    """The compact problem on the sphere (Guo, section 3.2).

    Each index set gains a first variable y0 >= 0, and a point (y0, y) stands for y / y0. A
    polynomial problem becomes the search for the best bound on its objective. The result may be
    more conservative than the original, if a set is not closed at infinity.
    """
    if not isinstance(problem, Problem):
        raise ModelError("homogenize takes a Problem.")
    refuse_beyond_for_all(problem._model, "homogenize")
    objective, sign, constraints = homogenized_constraints(problem._model)
    return Problem(**{"minimize" if sign > 0 else "maximize": objective}, subject_to=constraints)
