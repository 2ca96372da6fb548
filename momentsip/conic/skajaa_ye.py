"""The second solver: Skajaa and Ye's homogeneous method for non-symmetric cones.

Papp and Yildiz, *Sum-of-squares optimization without semidefinite programming*, sections 2 and 6.
The moments z stay inside the dual WSOS cone, whose barrier is F(z) = -sum of log det (G z), and
the dual variable s is a polynomial, not a list of matrices. Gram matrices come from Theorem 6.3:
with H u = s + mu grad F, they are inv(S) (mu S + G u) inv(S).

The stepping is that of Coey, Kapelevich and Vielma, *Performance enhancements for a generic conic
interior point algorithm*: one search along a curve that mixes prediction and centring, each with
a third-order correction. The neighbourhood bounds the eigenvalues of G u against those of mu S,
which is wider than the paper's norm and still makes the Gram matrices definite.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.sparse.linalg import lsqr

from momentsip.algebra.dense import Array, dot, mm
from momentsip.budget import Budget, Pace
from momentsip.conic.cones import lift
from momentsip.conic.kkt import make_normal
from momentsip.conic.pairs import barrier_pair, is_interior
from momentsip.conic.program import ConicProgram, ConicSolution
from momentsip.conic.schur import make_plan
from momentsip.conic.termination import Monitor, Point, Residuals
from momentsip.threads import THREADS

MAX_ITERATIONS = 200
PREDICTIONS = (0.995, 0.98, 0.95, 0.9, 0.85, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1, 0.03, 0.0)
BELOW, ABOVE = 0.9, 1.5  # the neighbourhood: -BELOW mu S <= G u <= ABOVE mu S


def _with_start(p: ConicProgram) -> tuple[ConicProgram, Array]:
    """The program with h = 0, and a point inside its cone.

    A constant becomes a variable that must be 1. If no start is at hand, another variable, which
    must be 0, adds the identity to every block.
    """
    centre = np.concatenate([cone.identity() for cone in p.cones])
    G, values = p.G, []
    if p.h.any():
        G, values = sparse.hstack([G, p.h[:, None]], format="csr"), [1.0]
    start = lsqr(G, centre, atol=1e-10, btol=1e-10)[0]
    rows = G @ start - 1e-3 * centre
    if not all(is_interior(c, lift(c, rows[span])) for c, span in zip(p.cones, p.spans)):
        G, values = sparse.hstack([G, centre[:, None]], format="csr"), [*values, 0.0]
        start = np.append(0 * start, 1.0)
    E = sparse.block_diag([sparse.csr_array(p.E), sparse.eye_array(len(values))], format="csr")
    cost, f = np.append(p.cost, np.zeros(len(values))), np.append(p.f, values)
    return replace(p, cost=cost, E=E, f=f, G=sparse.csr_array(G), h=0 * p.h), start


class _Solver:
    """An iterate is one vector: z, y, s, tau, kappa."""

    def __init__(self, program: ConicProgram, start: Array, budget: Budget) -> None:
        self.program = p = program
        self.Gt, self.Et = p.G.T.tocsr(), p.E.T.tocsr()
        self.plans = [make_plan(cone, p.G[span]) for cone, span in zip(p.cones, p.spans)]
        self.normal = make_normal(p.E, sum(plan.entries for plan in self.plans), budget)
        self.pace = Pace(budget, program.dense_flops)
        self.cuts = np.cumsum([len(p.cost), len(p.f), len(p.cost)])
        self._factor(start)
        self.degree = 1 + sum(pair.degree for pair in self.pairs)
        self.first_mu = mu = (
            np.abs(p.cost).max()
            / (abs(self.Gt) @ np.abs(p.lower([q.inverse for q in self.pairs]))).max()
            or 1.0
        )
        self.enter(np.concatenate([start, np.zeros(len(p.f)), mu * self.inverse, [1.0, mu]]))

    def _lower(self, duals: list[Array]) -> Array:
        return self.Gt @ self.program.lower(duals)

    def _lifted(self, z: Array) -> list[Array]:
        rows = self.program.G @ z
        return [lift(c, rows[span]) for c, span in zip(self.program.cones, self.program.spans)]

    def _factor(self, z: Array) -> None:
        self.pace.step()
        self.pairs = list(map(barrier_pair, self.program.cones, self._lifted(z)))
        self.normal.clear()
        for plan, pair, cone in zip(self.plans, self.pairs, self.program.cones):
            plan.add(pair, self.normal, np.zeros(cone.dim))
        self.normal.factor()
        self.inverse = self._lower([pair.inverse for pair in self.pairs])  # minus the gradient

    def _hessian(self, lifted: list[Array]) -> list[Array]:
        return [pair.weigh(change) for pair, change in zip(self.pairs, lifted)]

    def _solve(self, right: Array, q: Array) -> tuple[Array, Array]:
        """mu H u - E'v = right and E u = q, with one refinement once it is needed."""
        u, v = self.normal.solve(right / self.mu, q)
        if self.mu < 1e-4 * self.first_mu:
            miss = right / self.mu + self.Et @ v - self._lower(self._hessian(self._lifted(u)))
            du, dv = self.normal.solve(miss, q - self.program.E @ u)
            u, v = u + du, v + dv
        return u, self.mu * v

    def enter(self, iterate: Array) -> None:
        """Move to an iterate. Raises `LinAlgError` if it is outside the neighbourhood."""
        z, y, s, (tau, kappa) = np.split(iterate, self.cuts)
        self.mu = mu = (dot(z, s) + tau * kappa) / self.degree
        if not (mu > 0 and tau > 0 and 1 - BELOW < tau * kappa / mu < 1 + 2 * ABOVE):
            raise LinAlgError("outside the neighbourhood")
        self._factor(z)
        u, v = self._solve(s - mu * self.inverse, np.zeros(len(y)))
        offsets = self._lifted(u)
        for cone, pair, offset in zip(self.program.cones, self.pairs, offsets):
            sides = BELOW * pair.primal + offset, ABOVE * pair.primal - offset
            if not all(is_interior(cone, side) for side in sides):
                raise LinAlgError("outside the neighbourhood")
        self.grams = [mu * (a.inverse + b) for a, b in zip(self.pairs, self._hessian(offsets))]
        self.iterate, self.multipliers = iterate, y - v

    def point(self) -> tuple[Point, Residuals]:
        """The iterate with its Gram matrices, and residuals that are computed from them."""
        p, y = self.program, self.multipliers
        z, _, _, (tau, kappa) = np.split(self.iterate, self.cuts)
        x = p.lower(self.grams)
        residuals = Residuals(self.Gt @ x + self.Et @ y - p.cost * tau, p.E @ z - p.f * tau, p.h)
        return Point(z, y, p.G @ z, x, tau, kappa, self.grams), residuals

    def directions(self) -> list[Array]:
        """Prediction, its correction, centring, and its correction."""
        p, mu = self.program, self.mu
        z, y, s, (tau, kappa) = np.split(self.iterate, self.cuts)
        rd, re = s + self.Et @ y - p.cost * tau, mm(p.E, z) - p.f * tau
        centre = mu * self.inverse
        # As in the default solver, a step is u + delta z with delta = dtau / tau.
        u1, v1 = self._solve(rd - s - centre, -re)
        sensor = rd + centre - s
        pivot = max(mu * self.degree + dot(u1, sensor) - dot(v1, re), mu)

        def direction(eta: float, target: Array, scalar: float) -> Array:
            u, v = self._solve(target + eta * rd, -eta * re)
            right = eta * mu * self.degree + dot(z, target) + tau * scalar
            delta = (right + dot(v, re) - dot(u, sensor)) / pivot
            dz, dy = u + delta * (u1 + z), v + delta * (v1 + y)
            ds = p.cost * tau * delta - self.Et @ dy - eta * rd
            return np.concatenate([dz, dy, ds, [tau * delta, scalar - mu * delta / tau]])

        def correction(step: Array, predicting: bool) -> Array:
            lifted, delta = self._lifted(step[: len(z)]), step[-2] / tau
            second = self._hessian(lifted)
            third = [pair.second_order(a, b) for pair, a, b in zip(self.pairs, lifted, second)]
            terms = [a + b for a, b in zip(third, second)] if predicting else third
            return direction(0.0, mu * self._lower(terms), mu * delta * (delta + predicting) / tau)

        predict, centring = direction(1.0, -s, -kappa), direction(0.0, centre - s, mu / tau - kappa)
        return [predict, correction(predict, True), centring, correction(centring, False)]

    def search(self, first: int) -> int | None:
        """Take the longest prediction from number `first` on that fits, and return its number."""
        origin, (predict, bend, centring, rebend) = self.iterate, self.directions()
        steps = [
            a * (predict + a * bend) + (1 - a) * (centring + (1 - a) * rebend) for a in PREDICTIONS
        ]
        steps += [share * centring for share in (0.6, 0.3, 0.1)]
        for k in range(first, len(steps)):
            try:
                self.enter(origin + steps[k])
                return k
            except LinAlgError:
                continue
        return None


def solve_skajaa_ye(program: ConicProgram, tol: float, budget: Budget) -> ConicSolution:
    """Iterate until `tol` is met, a ray is found or progress stops; return the best iterate."""
    extended, start = _with_start(program)
    monitor, last = Monitor(extended, tol, patience=2), 6
    with np.errstate(all="ignore"), contextlib.suppress(LinAlgError):
        solver = _Solver(extended, start, budget)
        for _ in range(MAX_ITERATIONS):
            if monitor.done(*solver.point()):
                break
            THREADS.pace(program.dense_flops)
            # Each trial costs a factorization, so the search starts near the last success.
            if (found := solver.search(min(max(0, last - 2), 8))) is None:
                break
            last = found
    solution = monitor.solution("barrier")
    return replace(solution, z=solution.z[: len(program.cost)], y=solution.y[: len(program.f)])
