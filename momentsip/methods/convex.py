"""A convex model as one conic program: a method for linear problems runs on its epigraph form."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentsip.algebra.dense import EPS
from momentsip.methods.progress import Progress
from momentsip.model.statement import Model
from momentsip.reductions.convex import Epigraph
from momentsip.reductions.squares import NotConvex

RECENTRINGS = 5  # at most: they stop once the gap no longer halves


def epigraph_of(model: Model) -> Epigraph | None:
    """None if the model has no convex term, or has a term that is not convex."""
    try:
        lifted = Epigraph(model)
    except NotConvex:
        return None
    return lifted if lifted.changed else None


def _restate(lifted: Epigraph, progress: Progress) -> None:
    """Put the best point in the user's unknowns, with the objective that it truly has."""
    progress.scale, best, count = lifted.scale, progress.best, lifted.unknowns.count
    if best is not None and len(best.points[0]) > count:
        value = lifted.value(best.points[0])
        upper = max(value + 4 * EPS * abs(value), min(best.upper, value + best.upper - best.value))
        points = [p[:count] for p in best.points]
        progress.best = replace(best, points=points, value=value, upper=upper)


def solve_convex(model: Model, lifted: Epigraph, method: Any, progress: Progress) -> None:
    """Raises `NotAffine` if something else in the model is not linear."""
    for attempt in range(1 + RECENTRINGS):
        gap = progress.upper - progress.lower
        try:
            method._run(lifted.model, progress)
        finally:
            _restate(lifted, progress)
        stagnant = attempt and not progress.upper - progress.lower < gap / 2
        if progress.finished or stagnant or attempt == RECENTRINGS:
            return
        near = progress.best.points[0] if progress.best else np.zeros(lifted.unknowns.count)
        lifted = Epigraph(model, near)
