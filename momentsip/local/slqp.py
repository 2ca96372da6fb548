"""A local minimizer under smooth constraints, by sequential linear-quadratic programming.

A linear program in a trust region picks the active constraints, and Newton's step on those gives
fast convergence. Steps are judged by f + penalty * (sum of violations). See Byrd, Gould, Nocedal
and Waltz, *An algorithm for nonlinear optimization using linear programming and equality
constrained subproblems*. The simplex method does not mind dependent equations, which pooling and
complementarity problems are full of, and Newton's steps are least-squares ones.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from momentsip.algebra.dense import EPS, Array, eigh, mm, nonzero_or_one
from momentsip.algebra.lp import Limits, LinearProgram, LinearSolution
from momentsip.budget import Budget

ITERATIONS = 60
PENALTIES = 10.0, 1e6  # first and last, with all gradients of length 1
FIRST_RADIUS, LAST_RADIUS, WIDEST = 0.5, 1e-9, 1e3
FEASIBLE = 1e-10  # the violation, in natural steps, that is left to the verifier
STATIONARY = 1e-11  # the decrease that a unit step promises
HOPELESS = 1e-3  # of the violation: a unit step that mends less ends the search
NEARBY = 0.3  # natural steps to a second point, whose gradients also set the units
CORRECTIONS = 2  # of a step, back onto the active rows
DEPENDENT = 1e-9  # smaller singular values of the active rows are zero


class Smooth(Protocol):
    """Value 0 is the objective. Each other one is >= 0, or 0 where `equality` (count,) says so."""

    equality: Array

    def values(self, x: Array) -> Array: ...

    def linear(self, x: Array) -> tuple[Array, Array]:
        """Values (1 + count,) and gradients (1 + count, n)."""

    def hessian(self, x: Array, weights: Array) -> Array: ...


class Local(NamedTuple):
    """The Lagrangian is weights.values. `steps` counts the iterations."""

    x: Array
    value: float
    weights: Array
    is_feasible: bool
    steps: int


class _Search:
    """Steps are in units of `sizes`, and values in units of their gradients at the start."""

    def __init__(self, problem: Smooth, x: Array, box: Array, sizes: Array, budget: Budget) -> None:
        self.problem, self.box, self.sizes, self.budget = problem, box, sizes, budget
        self.equality, self.penalty, self.radius = problem.equality, PENALTIES[0], FIRST_RADIUS
        self.solver, self.basis = LinearProgram(scaled=True), None
        near = x + sizes * np.random.default_rng(0).uniform(-NEARBY, NEARBY, len(x))
        slopes = (np.abs(problem.linear(y)[1] * sizes).max(axis=1) for y in (x, near.clip(*box)))
        self.units = 1 / nonzero_or_one(np.fmax(*slopes))

    def violations(self, values: Array) -> Array:
        return np.where(self.equality, np.abs(values[1:]), np.maximum(-values[1:], 0))

    def merit(self, values: Array) -> float:
        total = float(values[0] + self.penalty * self.violations(values).sum())
        return total if np.isfinite(total) else np.inf

    def moved(self, x: Array, step: Array) -> tuple[Array, Array]:
        x = np.minimum(np.maximum(x + self.sizes * step, self.box[0]), self.box[1])
        return x, self.problem.values(x) * self.units

    def linear_step(self, x: Array, values: Array, slopes: Array) -> tuple[Array, Array] | None:
        """The step and the multipliers. Each row has elastic variables, at the penalty's cost."""
        count, n, radius = len(self.equality), len(x), self.radius
        elastic = np.eye(count)
        matrix = np.hstack([slopes[1:], elastic, -elastic[:, self.equality]])
        row, column = np.nonzero(matrix)
        low = (-values[1:] / radius).clip(-1e12, 1e12)
        starts, high = np.searchsorted(row, np.arange(count)), np.where(self.equality, low, np.inf)
        box = np.outer([0, np.inf], np.ones(matrix.shape[1]))
        box[:, :n] = ((self.box - x) / self.sizes / radius).clip(-1, 1)
        self.solver.load(box, Limits(starts, column, matrix[row, column], low, high), self.basis)

        def solved(weight: float, penalty: float) -> tuple[LinearSolution | None, float]:
            """With the violation that the step mends."""
            cost = np.append(weight * slopes[0], np.full(matrix.shape[1] - n, penalty))
            found = self.solver.minimize(cost, self.budget)
            return found, violation - radius * found.x[n:].sum() if found else 0.0

        violation = self.violations(values).sum()
        found, mended = solved(1.0, self.penalty)
        if mended < violation / 2 - FEASIBLE / 1e4:  # the penalty must get half of what can be had
            if (most := solved(0.0, 1.0)[1]) < HOPELESS * min(radius, 1) * violation > FEASIBLE:
                return None
            while mended < most / 2 and self.penalty < PENALTIES[1]:
                self.penalty *= 10
                found, mended = solved(1.0, self.penalty)
        self.basis = self.solver.basis()
        return (radius * found.x[:n], found.multipliers) if found else None

    def newton_steps(
        self, x: Array, step: Array, values: Array, slopes: Array, multipliers: Array
    ) -> tuple[list[tuple[Array, Array]], Array]:
        """Points along Newton's step on the rows that bind after `step`, moved back onto them."""
        rest = np.abs(values[1:] + mm(slopes[1:], step)) <= 1e-9 * self.radius + 1e-14
        rows = 1 + np.flatnonzero(rest & (self.equality | (multipliers != 0)))
        free = (np.abs((self.box - x) / self.sizes - step) > 1e-9 * self.radius).all(axis=0)
        base = np.where(free, 0.0, step)
        normals = slopes[rows][:, free]
        u, s, vt = scipy.linalg.svd(normals, check_finite=False)
        rank = np.count_nonzero(s > DEPENDENT * s.max(initial=0))
        inverse, tangents = mm(vt[:rank].T / s[:rank], u[:, :rank].T), vt[rank:]
        weights = np.append(1.0, -multipliers)
        weights[rows] -= mm(inverse.T, mm(slopes.T, weights)[free])
        trials = [step]
        if len(tangents):
            base[free] = -mm(inverse, values[rows] + mm(slopes[rows], base))
            curve = self.problem.hessian(x, weights * self.units) * np.outer(self.sizes, self.sizes)
            reduced = mm(tangents, mm(curve[np.ix_(free, free)], tangents.T))
            if np.isfinite(reduced).all():
                (bends,), (axes,) = eigh(reduced[None])
                pull = mm(axes.T, mm(tangents, (slopes[0] + mm(curve, base))[free]))
                bends = np.maximum(
                    np.abs(bends),
                    np.abs(pull) / max(2, self.radius) + DEPENDENT * np.abs(bends).max(),
                )
                base[free] -= mm(tangents.T, mm(axes, pull / nonzero_or_one(bends)))
                trials += [
                    base,
                    step + self._room(x, step, base - step, values, slopes) * (base - step),
                ]
        out = []
        for trial in trials:
            out.append(there := self.moved(x, trial))
            for _ in range(CORRECTIONS):
                back = np.zeros(len(x))
                back[free] = -mm(inverse, there[1][rows])
                out.append(there := self.moved(there[0], back))
        return out, weights

    def _room(self, x: Array, start: Array, way: Array, values: Array, slopes: Array) -> float:
        """The share of the way from the start that no bound or linearized row blocks."""
        ends = (self.box - x) / self.sizes - start
        slacks = np.concatenate([-ends[0], ends[1], values[1:] + mm(slopes[1:], start)])
        rates = np.concatenate([way, -way, mm(slopes[1:], way) * ~self.equality])
        blocking = rates < -DEPENDENT * np.abs(way).max()
        return float((slacks[blocking] / -rates[blocking]).min(initial=0.5).clip(0))


def minimize(
    problem: Smooth, x: Array, box: Array, sizes: Array, budget: Budget, ceiling: float = np.inf
) -> Local:
    """From x, within the box (2, n). `sizes` are the natural lengths of a step.

    The search is given up where it is settling above the `ceiling`.
    """
    x = x.clip(*box)
    search = _Search(problem, x, box, sizes, budget)
    weights = np.eye(1, 1 + len(problem.equality))[0]
    units, values = search.units, problem.values(x) * search.units
    for steps in range(1, ITERATIONS + 1):  # noqa: B007
        slopes = problem.linear(x)[1] * np.outer(units, sizes)
        if not np.isfinite(slopes.sum() + values.sum()):
            break
        if (found := search.linear_step(x, values, slopes)) is None:
            break
        step, merit = found[0], search.merit(values)
        promised = merit - search.merit(values + mm(slopes, step))
        if values[0] - 10 * promised / min(search.radius, 1) > ceiling * units[0] and steps > 2:
            break
        trials, weights = search.newton_steps(x, step, values, slopes, found[1])
        merits = [search.merit(own) for _, own in trials]
        gain, (there, own) = merit - min(merits), trials[int(np.argmin(merits))]
        length = np.abs((there - x) / sizes).max()
        noise = 8 * EPS * (abs(merit) + search.penalty)
        if gain > -noise:
            x, values = there, own
        if promised <= STATIONARY * search.radius + noise or (length < 1e-12 and gain > -noise):
            break
        if merit - min(merits[: 1 + CORRECTIONS]) > promised / 2:  # the linear step was good
            search.radius = min(2 * search.radius, WIDEST)
        elif gain > promised / 10:
            search.radius = max(min(search.radius / 2, length), search.radius / 16)
        else:
            search.radius /= 4
        if search.radius < LAST_RADIUS:
            break
    holds = bool(search.violations(values).max(initial=0) <= FEASIBLE)
    return Local(x, float(values[0] / units[0]), weights * units / units[0], holds, steps)
