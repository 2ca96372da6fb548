"""Local solution of a nonlinear semi-infinite program.

A local exchange finds which minimizers are active. Newton's method on the optimality conditions of
both levels, in x, the minimizers and all multipliers, then takes them to rounding level. Where that
fails, restricting the right-hand sides still gives a feasible point.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import minimize

from momentsip.algebra.dense import Array, nonnegative_least_squares, nonzero_or_one
from momentsip.algebra.exact import to_float
from momentsip.budget import Budget
from momentsip.local.interior import FINITE_MARGIN, inward
from momentsip.local.lower_level import NEGLIGIBLE, IndexSearch, Minimizer, System, all_minima
from momentsip.local.newton import newton
from momentsip.reductions.nonlinear import UpperLevel

EXCHANGES = 8
LOCAL = 4  # natural steps: Newton's method may go no further
NEARLY_ACTIVE = 3e-2  # of a natural step: farther constraints get no multiplier
MARGINS = (1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)  # restrictions, in the same measure
FEW_SAMPLES = 4  # further starts of a search that already has the last minimizers
STEP_LIMIT = 100.0  # natural steps: keeps a poor discretization from running away


class Refiner:
    """Works on one part of the feasible set. Points z are x followed by the part's own roots."""

    def __init__(
        self,
        upper_level: UpperLevel,
        searches: Sequence[IndexSearch],
        budget: Budget,
        system: System | None = None,
    ) -> None:
        region = upper_level.region
        self.upper_level, self.searches, self.budget = upper_level, searches, budget
        polys = [
            upper_level.numerator,
            upper_level.denominator,
            *region.inequalities,
            *region.equalities,
        ]
        self.system = system or System(polys, upper_level.spans)
        self.equality = np.arange(len(polys) - 2) >= len(region.inequalities)
        self.low = np.array([-np.inf if a is None else to_float(a) for a, _ in upper_level.spans])
        self.high = np.array([np.inf if b is None else to_float(b) for _, b in upper_level.spans])

    def finite(self, z: Array) -> tuple[float, Array, Array, Array]:
        """The objective and its gradient, then the finite constraints and their gradients."""
        (values,), (gradients,) = self.system.linear(z[None])
        value = values[0] / values[1]
        return value, (gradients[0] - value * gradients[1]) / values[1], values[2:], gradients[2:]

    def holds(self, z: Array, share: float = NEGLIGIBLE) -> bool:
        """Whether the finite constraints hold, to within this share of a natural step."""
        _, _, values, gradients = self.finite(z)
        allowed = share * np.abs(gradients) @ self.system.sizes(z) + self.system.noise(z)[2:]
        return bool((np.where(self.equality, np.abs(values), -values) <= allowed).all())

    def _lagrangians(self, z: Array, minimizers: Sequence[Minimizer]) -> tuple[Array, Array]:
        values, gradients = np.zeros(len(minimizers)), np.zeros((len(minimizers), len(z)))
        for search in {c.search for c in minimizers}:
            n, own = (
                search.constraint.n,
                [k for k, c in enumerate(minimizers) if c.search is search],
            )
            points = np.array([np.concatenate([z[:n], minimizers[k].y]) for k in own])
            weights = np.array([minimizers[k].weights for k in own])
            found, slopes = search.system.linear(points)
            values[own] = (weights * found).sum(axis=1)
            gradients[own, :n] = np.einsum("bk,bkn->bn", weights, slopes[..., :n])
        return values, gradients

    def _rows(self, z: Array, minimizers: Sequence[Minimizer]) -> tuple[Array, Array]:
        """The finite constraints and then the minimizers' Lagrangians, with gradients."""
        _, _, values, gradients = self.finite(z)
        slacks, slopes = self._lagrangians(z, minimizers)
        return np.concatenate([values, slacks]), np.vstack([gradients, slopes])

    def _discretized(
        self, z: Array, minimizers: Sequence[Minimizer], margin: float | None
    ) -> Array:
        """Minimize under the minimizers' cuts; given a margin, find the nearest point with it."""
        sizes, count = self.system.sizes(z), len(self.equality)
        equality = np.concatenate([self.equality, np.zeros(len(minimizers), bool)])
        values, gradients = self._rows(z, minimizers)
        lengths = nonzero_or_one(np.abs(gradients) @ sizes + np.abs(values))
        shift = (margin or 0.0) * (np.arange(len(values)) >= count)
        # A projection is solved in units of its own length, however short that is.
        miss = np.where(equality, np.abs(values) / lengths, shift - values / lengths)
        unit = 1.0 if margin is None else max(float(miss.max(initial=0)), 1e-14)
        sizes, lengths, shift = sizes * unit, lengths * unit, shift / unit
        start, slope, _, _ = self.finite(z)
        steep = float(np.abs(slope) @ sizes) or 1.0
        known: dict[bytes, tuple[Array, Array]] = {}

        def objective(s: Array) -> tuple[float, Array]:
            if margin is not None:
                return s @ s / 2, s
            value, gradient, _, _ = self.finite(z + sizes * s)
            return (value - start) / steep, gradient * sizes / steep

        def rows(s: Array) -> tuple[Array, Array]:
            if s.tobytes() not in known:
                found, slopes = self._rows(z + sizes * s, minimizers)
                known[s.tobytes()] = found / lengths - shift, slopes * sizes / lengths[:, None]
            return known[s.tobytes()]

        constraints = [
            {"type": kind, "fun": lambda s, k=k: rows(s)[0][k], "jac": lambda s, k=k: rows(s)[1][k]}
            for kind, k in (("eq", equality), ("ineq", ~equality))
            if k.any()
        ]
        options = {"maxiter": 40, "ftol": 1e-10 if margin is None else 1e-8}
        found = minimize(
            objective, 0 * z, jac=True, method="SLSQP", constraints=constraints, options=options
        )
        step = np.nan_to_num(found.x).clip(-STEP_LIMIT, STEP_LIMIT)
        return (z + sizes * step).clip(self.low, self.high)

    def inward(self, z: Array, minimizers: Sequence[Minimizer], margin: float) -> Array:
        """A short step after which each slack has this margin, in natural steps."""
        sizes, (values, gradients) = self.system.sizes(z), self._rows(z, minimizers)
        count, lengths = len(self.equality), np.abs(gradients) @ sizes
        margins = lengths * np.where(np.arange(len(values)) < count, FINITE_MARGIN, margin)
        margins[count:] += [c.tolerance - NEGLIGIBLE * c.sensitivity for c in minimizers]
        equality = np.pad(self.equality, (0, len(minimizers)))
        return sizes * inward(gradients * sizes, values, margins, equality)

    def descend(self, z: Array) -> Array:
        """A local minimizer under the finite constraints alone."""
        with np.errstate(all="ignore"):
            return self._discretized(z, [], None)

    def multipliers(
        self, z: Array, minimizers: Sequence[Minimizer], near: float = NEARLY_ACTIVE
    ) -> tuple[Array, Array]:
        """Least-squares multipliers of the finite constraints and of the minimizers."""
        sizes, count = self.system.sizes(z), len(self.equality)
        values, gradients = self._rows(z, minimizers)
        lengths = nonzero_or_one(np.abs(gradients) @ sizes)
        equality = np.flatnonzero(self.equality)
        close = np.union1d(np.flatnonzero(values <= near * lengths), equality)
        which = np.concatenate([close, equality])
        signs = np.where(np.arange(len(which)) < len(close), 1.0, -1.0)
        multipliers = np.zeros(len(values))
        if len(which):
            normals = (gradients * sizes)[which].T * signs / lengths[which]
            slackness = np.diag(np.maximum(values / lengths, 0)[which])
            target = np.concatenate([self.finite(z)[1] * sizes, np.zeros(len(which))])
            found = nonnegative_least_squares(np.vstack([normals, slackness]), target)
            found[found < 1e-9 * found.max()] = 0
            np.add.at(multipliers, which, signs * found / lengths[which])
        return multipliers[:count], multipliers[count:]

    def _conditions(
        self, state: Array, rows: Array, minimizers: Sequence[Minimizer]
    ) -> tuple[Array, Array]:
        """The residual and Jacobian of the optimality conditions.

        The state is z, the multipliers of the finite `rows`, and for each minimizer its multiplier,
        its point and the weights of its binding constraints.
        """
        m = self.upper_level.region.n
        z, at = state[:m], m + len(rows)
        residual, matrix = np.zeros(len(state)), np.zeros((len(state),) * 2)
        (values,), (gradients,) = self.system.linear(z[None])
        value, slope = values[0] / values[1], self.finite(z)[1]
        weights = np.zeros(len(values))
        weights[:2], weights[2 + rows] = np.array([1, -value]) / values[1], -state[m:at]
        mixed = np.outer(slope, gradients[1]) / values[1]
        residual[:m], residual[m:at] = weights @ gradients, values[2 + rows]
        matrix[:m, :m] = self.system.hessian(z, weights) - mixed - mixed.T
        matrix[m:at, :m], matrix[:m, m:at] = gradients[2 + rows], -gradients[2 + rows].T
        for c in minimizers:
            n, system, multiplier = c.search.constraint.n, c.search.system, state[at]
            y = slice(at + 1, at + 1 + len(c.y))
            own = slice(y.stop, y.stop + len(c.binding))
            point, weights = np.concatenate([z[:n], state[y]]), c.weights.copy()
            weights[c.binding] = state[own]
            (values,), (gradients,) = system.linear(point[None])
            slope, curve, normals = (
                weights @ gradients,
                system.hessian(point, weights),
                gradients[c.binding],
            )
            residual[:n] -= multiplier * slope[:n]
            residual[at], residual[y], residual[own] = values[0], slope[n:], values[c.binding]
            matrix[:n, :n] -= multiplier * curve[:n, :n]
            matrix[:n, at], matrix[:n, y] = -slope[:n], -multiplier * curve[:n, n:]
            matrix[:n, own] = -multiplier * normals[:, :n].T
            matrix[at, :n], matrix[at, y] = gradients[0, :n], gradients[0, n:]
            matrix[y, :n], matrix[y, y], matrix[y, own] = (
                curve[n:, :n],
                curve[n:, n:],
                normals[:, n:].T,
            )
            matrix[own, :n], matrix[own, y] = normals[:, :n], normals[:, n:]
            at = own.stop
        return residual, matrix

    def _newton(self, z: Array, minimizers: Sequence[Minimizer]) -> tuple[Array, bool] | None:
        """A stationary point with the same active set, and whether its multipliers are signed."""
        multipliers, shares = self.multipliers(z, minimizers)
        rows = np.flatnonzero((multipliers != 0) | self.equality)
        active = [c for c, share in zip(minimizers, shares) if share > 0]
        states, sizes, signed = (
            [z, multipliers[rows]],
            [self.system.sizes(z)],
            [0 * z, ~self.equality[rows]],
        )
        sizes.append(np.zeros(len(rows)))
        for c, share in zip(active, shares[shares > 0]):
            n = c.search.constraint.n
            states.append(np.concatenate([[share], c.y, c.weights[c.binding]]))
            own = c.search.system.sizes(np.concatenate([z[:n], c.y]))[n:]
            sizes.append(np.concatenate([[0], own, np.zeros(len(c.binding))]))
            signed.append(np.eye(1, len(states[-1]))[0])
        state, lengths = np.concatenate(states), np.concatenate(sizes)
        # Multipliers take the units that make the matrix's rows and columns alike in size.
        primal, matrix = lengths > 0, np.abs(self._conditions(state, rows, active)[1])
        across = 1 / nonzero_or_one(matrix[:, primal] @ lengths[primal])
        force = matrix @ np.where(primal, lengths, np.abs(state)) * lengths
        force[: len(z)] = force[: len(z)].max()
        across[primal] = (lengths / nonzero_or_one(force))[primal]
        down = np.where(primal, lengths, 1 / nonzero_or_one((matrix * across[:, None]).max(axis=0)))

        def linearize(step: Array) -> tuple[Array, Array]:
            residual, jacobian = self._conditions(state + down * step, rows, active)
            return residual * across, jacobian * np.outer(across, down)

        if (found := newton(linearize, 0 * state)) is None or np.abs(found[primal]).max() > LOCAL:
            return None
        state = state + down * found
        return state[: len(z)], bool((state * np.concatenate(signed) >= 0).all())

    def tidy(self, z: Array) -> Array:
        """Without the rounding errors that leave a bound or miss zero."""
        z = np.where(np.abs(z) < 1e-15 * self.system.sizes(z), 0.0, z)
        return z.clip(self.low, self.high)

    def _restricted(
        self, z: Array, kept: list[Minimizer], minimizers: list[Minimizer]
    ) -> tuple[Array, list[Minimizer]] | None:
        """A feasible point near z, with the least margin that gives one."""
        kept = [c for c in kept if not c.search.constraint.moves or c in minimizers]
        for margin in MARGINS:
            worst = max((c.depth for c in minimizers), default=0.0)
            for _ in range(3):
                self.budget.check()
                z = self.tidy(self._discretized(z, kept, margin))
                minimizers = all_minima(self.searches, z, minimizers)
                if self._feasible(z, minimizers):
                    return z, minimizers
                kept = [c for c in kept if not c.search.constraint.moves] + minimizers
            if max((c.depth for c in minimizers), default=0.0) > max(worst / 2, MARGINS[-1]):
                break
        return None

    def _feasible(self, z: Array, minimizers: Sequence[Minimizer]) -> bool:
        return self.holds(z) and not any(c.violated for c in minimizers)

    def _candidates(
        self, z: Array, minimizers: list[Minimizer], known: Sequence[Minimizer], ceiling: float
    ) -> Iterator[tuple[Array, list[Minimizer]]]:
        kept, last = list(known), minimizers
        for count in range(EXCHANGES):
            self.budget.check()
            if (stationary := self._newton(z, minimizers)) is not None:
                point = self.tidy(stationary[0])
                own = all_minima(self.searches, point, minimizers)
                if self._feasible(point, own):
                    yield point, own
                    if stationary[1]:
                        return
            if count and self._feasible(z, minimizers):
                yield z, minimizers
                return
            # The Lagrangians of a moving set are right only near where they were taken.
            kept = [c for c in kept if not c.search.constraint.moves or c in last] + minimizers
            moved = self.tidy(self._discretized(z, kept, None))
            if not self.finite(moved)[0] <= ceiling:
                return
            far = np.abs(moved - z) >= STEP_LIMIT / 2 * self.system.sizes(z)
            if far.any() or not self.holds(moved, NEARLY_ACTIVE):
                break
            z, last = moved, minimizers
            minimizers = all_minima(self.searches, z, minimizers, FEW_SAMPLES)
        if (found := self._restricted(z, [*kept, *minimizers], minimizers)) is not None:
            yield found

    def refine(
        self, z: Array, minimizers: list[Minimizer], known: Sequence[Minimizer], ceiling: float
    ) -> tuple[Array, list[Minimizer]] | None:
        """The best point near z in which local search finds no violation, with its minimizers.

        `known` points of fixed sets give further cuts. The search is given up once the cuts alone
        force the objective above `ceiling`.
        """
        with np.errstate(all="ignore"):
            found = list(self._candidates(z, minimizers, known, ceiling))
        return min(found, key=lambda pair: self.finite(pair[0])[0], default=None)
