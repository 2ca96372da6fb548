"""Newton's method on the optimality conditions, in the unknowns, the points and their weights.

Interior-point atoms are good to about the square root of the tolerance. These equations take them
to rounding level where the problem is not degenerate:

    cost = sum of weight_k a(u_k) + F' nu,    slack(x, u_k) = 0,    F (x, 1) = 0,
    gradient of the slack at u_k = J(u_k)' mu_k,    g(u_k) = 0 for the constraints active there.

Steps are shortest least-squares solutions, so solutions that are not isolated do no harm.
Nothing here is trusted: the caller checks the result like any other candidate.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from momentsip.algebra.dense import Array, least_squares, mm, nonzero_or_one, regular_solution
from momentsip.algebra.series import Jet, Series
from momentsip.budget import Budget
from momentsip.local.multistart import ON_BOUNDARY
from momentsip.reductions.program import LinearSIP

MAX_UNKNOWNS = 1200  # beyond this, only regular systems are solved,
WORK_SHARE = 0.5  # if a step takes at most this share of the relaxation's flops
ITERATIONS = 40  # a degenerate solution is approached only linearly
CONVERGED = 1e-11


def newton(linearize: Callable[[Array], tuple[Array, Array]], state: Array) -> Array | None:
    """A zero near `state`, of equations whose residual and Jacobian are given in units near one."""
    best, last = None, np.inf
    for iteration in range(ITERATIONS):
        residual, matrix = linearize(state)
        by_row = 1 / nonzero_or_one(np.abs(matrix).max(axis=1))
        by_row = np.minimum(by_row, 1e4 * by_row.min() + 1)
        error = np.abs(residual * by_row).max()
        if not np.isfinite(error) or (error > 0.7 * last and (iteration > 2 or last < CONVERGED)):
            break
        if error < last:
            best, last = state, error
        if error < 1e-16:
            break
        matrix *= by_row[:, None]
        by_column = 1 / np.maximum(np.abs(matrix).max(axis=0), 1e-4)
        matrix *= by_column
        step = regular_solution(matrix, -residual * by_row)
        if step is None:
            if len(state) > MAX_UNKNOWNS:
                break
            step = least_squares(matrix, -residual * by_row, 1e-11)
        state = state + step * by_column
    return best if last < CONVERGED else None


@dataclass
class _ActivePoints:
    """The active points of one block, with the set's multipliers at each."""

    data: Series
    constraints: Series
    points: Array
    weights: Array
    active: Array
    multipliers: Array
    start: int = 0  # of its unknowns: per point the weight, the point, the active multipliers

    @staticmethod
    def at(
        data: Series, constraints: Series, points: Array, weights: Array, x: Array
    ) -> _ActivePoints:
        jet = Jet(constraints, points, 1)
        active = np.abs(jet.values) < ON_BOUNDARY
        gradients = Jet(data.combine(x), points, 1).jacobian()[:, 0]
        multipliers = np.zeros(active.shape)
        for k, (J, gradient) in enumerate(zip(jet.jacobian(), gradients)):
            multipliers[k, active[k]] = least_squares(J[active[k]].T, gradient, 1e-8)
        return _ActivePoints(data, constraints, points.copy(), weights.copy(), active, multipliers)

    @property
    def unknowns(self) -> int:
        return self.points.size + len(self.points) + int(self.active.sum())

    def places(self) -> list[tuple[int, slice, slice]]:
        n, out, at = self.points.shape[1], [], self.start
        for count in self.active.sum(axis=1).tolist():
            out.append((at, slice(at + 1, at + 1 + n), slice(at + 1 + n, at + 1 + n + count)))
            at += 1 + n + count
        return out

    def linearize(self, x: Array, matrix: Array, residual: Array) -> None:
        m = len(x) - 1
        data, limits = (
            Jet(self.data, self.points),
            Jet(self.constraints, self.points),
        )
        slopes, normals = data.jacobian(), limits.jacobian()
        curvature = data.hessian(np.tile(x, (len(self.points), 1))) - limits.hessian(
            self.multipliers
        )
        residual[:m] += mm(data.values.T, self.weights)[:m]
        for k, (own, point, rest) in enumerate(self.places()):
            J, gradient = normals[k, self.active[k]], x @ slopes[k]
            residual[own], residual[rest] = data.values[k] @ x, limits.values[k, self.active[k]]
            residual[point] = gradient - self.multipliers[k] @ normals[k]
            matrix[:m, own] = matrix[own, :m] = data.values[k, :m]
            matrix[:m, point], matrix[point, :m] = self.weights[k] * slopes[k, :m], slopes[k, :m].T
            matrix[own, point], matrix[point, point] = gradient, curvature[k]
            matrix[point, rest], matrix[rest, point] = -J.T, J

    def move(self, step: Array) -> None:
        for k, (own, point, rest) in enumerate(self.places()):
            self.weights[k] += step[own]
            self.points[k] += step[point]
            self.multipliers[k, self.active[k]] += step[rest]


def is_affordable(
    sip: LinearSIP, points: list[Array], rows: int, flops: float, budget: Budget
) -> bool:
    """For these points and so many active finite rows, beside a relaxation of so many flops."""
    size = sip.count + rows + sum(p.size + len(p) for p in points)
    fits = budget.fits(4 * 8 * size**2)  # the Jacobian, its factor and two temporaries
    return size <= MAX_UNKNOWNS or (fits and 2 * size**3 / 3 <= WORK_SHARE * flops)


def polish(
    cost: Array,
    blocks: Sequence[tuple[Series, Series]],
    x: Array,
    points: list[Array],
    rows: Array,
    weights: Array,
) -> tuple[Array, list[Array]] | None:
    """Better x and points, or None. Each block is its data and its set's constraints.

    `rows` are the active finite rows, equalities included, and
    `weights` belong to all the points in order and then to these rows."""
    m, x = len(x), np.append(x, 1.0)
    *own, multipliers = np.split(weights.copy(), np.cumsum([len(p) for p in points]))
    if not m:
        return None
    groups = {
        i: _ActivePoints.at(*blocks[i], points[i], own[i], x)
        for i in range(len(blocks))
        if len(points[i])
    }
    size = m + len(rows)
    for group in groups.values():
        group.start, size = size, size + group.unknowns
    finite, unit, taken = slice(m, m + len(rows)), max(1, np.abs(x).max()), np.zeros(size)

    def move_to(state: Array) -> None:
        step, taken[:] = unit * (state - taken), state
        x[:m] += step[:m]
        multipliers[:] += step[finite]
        for group in groups.values():
            group.move(step)

    def linearize(state: Array) -> tuple[Array, Array]:
        move_to(state)
        matrix, residual = np.zeros((size, size)), np.zeros(size)
        matrix[:m, finite], matrix[finite, :m] = rows[:, :m].T, rows[:, :m]
        residual[:m], residual[finite] = mm(rows[:, :m].T, multipliers) - cost[:m], mm(rows, x)
        for group in groups.values():
            group.linearize(x, matrix, residual)
        return residual / unit, matrix

    if (found := newton(linearize, np.zeros(size))) is None:
        return None
    move_to(found)
    return x[:m], [groups[i].points if i in groups else p for i, p in enumerate(points)]
