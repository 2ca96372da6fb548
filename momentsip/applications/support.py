"""Moving the support of a design to a local optimum, in points and weights together.

Each point stays in its own part of the domain. The unknowns are the steps of the points, in their
own units, and the square roots of the weights, which keeps those positive and their curvature even.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import sympy as sp
from numpy.linalg import LinAlgError
from scipy.optimize import minimize

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.applications.criteria import Criterion, information_matrix
from momentsip.applications.domains import values_at
from momentsip.applications.regressors import STEP, Regressors
from momentsip.budget import Budget, OutOfTime
from momentsip.model.sets import Box, IndexSet, SemialgebraicSet

SAME_PLACE = 1e-12  # of the domain's half extent
SHORTEST_UNIT = 1e-7
ACCURACY = {False: 1e-16, True: 1e-13}  # without and with curved constraints, which must meet it


def _part_of(domain: IndexSet, point: Array) -> SemialgebraicSet | None:
    place = dict(zip(domain.variables, point))
    return next((part for part in domain.parts if part.contains(place, SAME_PLACE)), None)


class _Descent:
    def __init__(self, model: Regressors, criterion: Criterion, points: Array) -> None:
        self.model, self.criterion, self.points = model, criterion, points
        self.low, self.high = (np.tile(end, (len(points), 1)) for end in (model.low, model.high))
        self.held = np.zeros(points.shape, bool)
        self.constraints: list[dict[str, Any]] = []
        # A point's unit is the way to its nearest neighbour, or to a nearby end.
        local = (points - model.center) / model.radius
        gaps = np.hstack([np.abs(local[:, None] - local).max(axis=2), 1 - np.abs(local)])
        units = np.where(gaps > SAME_PLACE, gaps, 1).min(axis=1).clip(SHORTEST_UNIT, 1)
        self.units = units[:, None] * model.radius

    def outer(self, z: Array) -> Array:
        return self.points + z[: self.points.size].reshape(self.points.shape) * self.units

    def confine(self, own: Array, part: SemialgebraicSet | None) -> None:
        """Keep the points with these numbers in a part."""
        model = self.model
        if part is None:
            self.held[own] = True
        elif isinstance(part, Box):
            low, high = np.array([part.bounds[v] for v in model.variables], float).T
            self.low[own], self.high[own] = np.maximum(low, model.low), np.minimum(high, model.high)
        else:
            relations = (r for c in part.constraints for r in sp.And.make_args(c))
            self.constraints += [self._constraint(r, own) for r in relations if r.is_Relational]

    def _constraint(self, relation: sp.Basic, own: Array) -> dict[str, Any]:
        """In SciPy's form, scaled to slopes of size one."""
        is_equality, n = isinstance(relation, sp.Eq), self.points.shape[1]
        slack = relation.lhs - relation.rhs if is_equality else relation.gts - relation.lts
        steps = STEP * np.eye(n)[:, None] * self.units[own]

        def slopes(points: Array) -> Array:
            both = np.vstack([*(points + steps), *(points - steps)])
            ahead, behind = values_at(slack, self.model.variables, both).reshape(2, n, -1)
            return (ahead - behind).T / (2 * STEP)

        sizes = nonzero_or_one(np.abs(slopes(self.points[own])).max())

        def values(z: Array) -> Array:
            return values_at(slack, self.model.variables, self.outer(z)[own]) / sizes

        def jacobian(z: Array) -> Array:
            out = np.zeros((len(own), len(z)))
            columns = n * own[:, None] + np.arange(n)
            np.put_along_axis(out, columns, slopes(self.outer(z)[own]) / sizes, axis=1)
            return out

        return {"type": "eq" if is_equality else "ineq", "fun": values, "jac": jacobian}

    def loss(self, z: Array) -> tuple[float, Array]:
        roots, points = z[self.points.size :], self.outer(z).clip(self.low, self.high)
        rows, slopes = self.model.with_slopes(points, self.units)
        try:
            value, gradient = self.criterion.information(information_matrix(rows, roots**2))
        except LinAlgError:
            return math.inf, np.zeros(len(z))
        pulled = rows @ gradient / value
        by_point = -2 * roots[:, None] ** 2 * (slopes * pulled).sum(axis=2).T
        by_root = 2 * roots * (1 - (rows * pulled).sum(axis=1))
        return roots @ roots - math.log(value), np.append(by_point * ~self.held, by_root)

    def run(self, weights: Array, budget: Budget) -> Array:
        points, ends = self.points, (self.low, self.high)
        start = np.append(np.zeros(points.size), np.sqrt(weights))
        # A point that presses on an end stays there: the slope may be infinite, as for sqrt(t).
        pull = self.loss(start)[1][: points.size].reshape(points.shape)
        self.held |= ((points <= self.low) & (pull > 0)) | ((points >= self.high) & (pull < 0))
        limits = (np.where(self.held, 0, (end - points) / self.units).ravel() for end in ends)
        reached = [start]

        def note(z: Array) -> None:
            reached.append(z)
            budget.check()

        with suppress(OutOfTime):
            reached.append(
                minimize(
                    self.loss,
                    start,
                    jac=True,
                    method="SLSQP",
                    bounds=[*zip(*limits), *[(0, 2)] * len(points)],
                    constraints=self.constraints,
                    options={"ftol": ACCURACY[bool(self.constraints)], "maxiter": 100},
                    callback=note,
                ).x
            )
        out = self.outer(reached[-1]).clip(*ends)
        for end in ends:
            out = np.where(np.abs(out - end) < SAME_PLACE * self.model.radius, end, out)
        return out


def moved(
    model: Regressors,
    criterion: Criterion,
    domain: IndexSet,
    points: Array,
    weights: Array,
    budget: Budget,
) -> Array:
    """The points (r, n) of a locally optimal design near this one, all within the domain."""
    descent = _Descent(model, criterion, points)
    owners = [_part_of(domain, point) for point in points]
    for part in dict.fromkeys(owners):
        descent.confine(np.flatnonzero([owner == part for owner in owners]), part)
    pairs = zip(descent.run(weights, budget), points)
    return np.array([new if _part_of(domain, new) else old for new, old in pairs])
