"""A convex model as one conic program: a method for linear problems runs on its epigraph form."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentsip.budget import Budget
from momentsip.methods.progress import Progress
from momentsip.model.exact import Statement
from momentsip.model.statement import Model
from momentsip.reductions.bounding import Enclose
from momentsip.reductions.epigraph import Epigraph
from momentsip.reductions.squares import NotConvex
from momentsip.reductions.unknowns import Unknowns

RECENTRINGS = 5  # at most: they stop once the gap no longer halves


def epigraph_of(model: Model, budget: Budget) -> Epigraph | None:
    """None if the model has no convex term, or has a term that is not convex."""
    try:
        lifted = Epigraph(model, budget)
    except NotConvex:
        return None
    return lifted if lifted.changed else None


def solve_convex(lifted: Epigraph, method: Any, progress: Progress, enclose: Enclose) -> None:
    """Raises `NotAffine` if something else in the model is not linear."""
    ledger = progress.ledger
    for attempt in range(1 + RECENTRINGS):
        gap, model = progress.gap, lifted.model
        statement = Statement(model, Unknowns(model.variables, model.spaces))
        ledger.lift(statement, lifted.doubt, lifted.relaxed)
        try:
            method._run(progress, enclose)
        finally:
            ledger.lift(None)
        if progress.finished or (attempt and not progress.gap < gap / 2) or attempt == RECENTRINGS:
            return
        near = ledger.best.x if ledger.best else np.zeros(lifted.unknowns.count)
        lifted = Epigraph(ledger.verifier.statement.model, progress.settings.budget, near)
