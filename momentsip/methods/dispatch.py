"""From the `method` argument to the loop that runs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import sympy as sp

from momentsip.errors import ModelError
from momentsip.methods.convex import epigraph_of, solve_convex
from momentsip.methods.exchange import Exchange
from momentsip.methods.joint_marginal import JointMarginal
from momentsip.methods.knots import Cubic, Linear
from momentsip.methods.moment import Moment
from momentsip.methods.progress import Progress
from momentsip.methods.spatial.partner import Partner
from momentsip.model.constraints import PSD
from momentsip.model.exact import is_polynomial_problem
from momentsip.model.relations import brief, nodes
from momentsip.model.statement import Model
from momentsip.model.unknowns import NotAffine
from momentsip.options import one_of
from momentsip.reductions.bounding import Enclose

METHODS: dict[str, type] = {
    "moment": Moment,
    "exchange": Exchange,
    "joint-marginal": JointMarginal,
    "cubic": Cubic,
    "linear": Linear,
}
FEW_VARIABLES = 10  # up to here, the polynomial hierarchy is as quick as the conic form
MANY_VARIABLES = 100  # beyond this it is quicker again if it can use sparsity,
SPARSE = 20  # that is, if the objective has at most so many subexpressions per variable
FEW_KINKS = 2  # each one doubles the pieces of a polynomial problem


def not_linear(model: Model, error: NotAffine) -> ModelError:
    return ModelError(
        f"In {model.label(error.source)}: the term {brief(error.term)} is not affine in the "
        'decision variables, which this method needs. Leave method="auto", or give the term a '
        "variable of its own."
    )


def _has_matrices(model: Model) -> bool:
    return any(isinstance(r.body, PSD) for r in model.requirements)


def _prefers_conic_form(model: Model) -> bool:
    """Whether a problem with no ForAll is better off as a conic program, if it is convex."""
    inside = nodes(model.objective)
    kinks = [e for e in inside if isinstance(e, sp.Abs | sp.Max | sp.Min)]
    roots = [e for e in inside if e.is_Pow and not e.exp.is_integer and not e.is_number]
    if len(kinks) > FEW_KINKS or roots or _has_matrices(model):
        return True
    n = len(model.variables)
    return n > FEW_VARIABLES and (n <= MANY_VARIABLES or len(inside) > SPARSE * n)


def _run_polynomial(method: Moment, progress: Progress, enclose: Enclose) -> None:
    statement = progress.ledger.verifier.statement
    is_curved = any(c.equality and c.poly.degree > 1 for c in statement.conditions)
    may_be_conic = not is_curved and _prefers_conic_form(statement.model)
    lifted = epigraph_of(statement.model, progress.settings.budget) if may_be_conic else None
    if lifted and lifted.is_affine:
        if lifted.doubt and (partner := Partner.of(progress)):  # its tangents need no factors
            partner.begin()
        if not progress.finished:
            solve_convex(lifted, method, progress, enclose)
            if progress.ledger.best:
                return
    if not progress.finished:
        method._run(progress, enclose)


def _attempt(method: Any, progress: Progress, enclose: Enclose) -> NotAffine | None:
    """Run a method, on the epigraph form if it needs that. Returns what it cannot take."""
    model = progress.ledger.verifier.statement.model
    try:
        if isinstance(method, Moment) and is_polynomial_problem(model):
            _run_polynomial(method, progress, enclose)
        else:
            method._run(progress, enclose)
        return None
    except NotAffine as error:
        obstacle = error
    if (lifted := epigraph_of(model, progress.settings.budget)) is None:
        return obstacle
    if isinstance(method, Cubic | Linear) and _has_matrices(lifted.model):
        return obstacle
    try:
        solve_convex(lifted, method, progress, enclose)
    except NotAffine as error:
        return error
    return None


def read_method(method: Any) -> tuple[Any, bool]:
    """The method object, and whether another may take over from it."""
    if not isinstance(method, type) and hasattr(method, "_run"):
        return method, False
    name = one_of(method, "method", ("auto", *METHODS))
    return METHODS.get(name, Moment)(), name == "auto"


def run(method: Any, progress: Progress, enclose: Enclose) -> None:
    """A method object has `_run(progress, enclose)`, and submits what it finds to the ledger.

    "auto" is the moment method wherever the model is linear or convex, and otherwise exchange.
    Both may branch, unless an option asks for particular relaxations.
    """
    method, automatic = read_method(method)
    if not (automatic or isinstance(method, Exchange)):
        progress.settings = replace(progress.settings, branches=False)
    if automatic and any(c.has_smooth_set for c in progress.ledger.lifted.statement.constraints):
        method = Exchange()
    if (obstacle := _attempt(method, progress, enclose)) is None:
        return
    if not automatic:
        raise not_linear(progress.ledger.verifier.statement.model, obstacle)
    Exchange()._run(progress, enclose)
