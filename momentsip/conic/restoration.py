"""Making the dual equalities hold to rounding, while the dual point stays inside its cones.

An interior-point method leaves a residual of the size of its gap. On an unbounded set no residual
is small, since it is a polynomial. The least change dX = X D X that removes it stays positive
definite whenever the dual has an interior (compare Papp and Yildiz, Theorem 6.3). `refit` moves
further, to a neighbouring cost, and promises no interior.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.linalg import LinAlgError

from momentsip.algebra.dense import Array, eigh, mm, nonzero_or_one, stack_product, symmetrize
from momentsip.budget import Budget
from momentsip.conic.cones import Cone, MatrixCone, Nonnegative, lift
from momentsip.conic.kkt import make_normal
from momentsip.conic.pairs import make_pair
from momentsip.conic.program import ConicProgram, ConicSolution
from momentsip.conic.schur import make_plan

STEPS = 10
DAMPING = 0.85  # of the way to the boundary, when a full step does not fit
TURNS = 5
ROUNDING = 2e-14  # a residual below this share of its terms is rounding


def clip_to_cone(cone: Cone, dual: Array) -> Array:
    """The nearest semidefinite or nonnegative point, so that any excess shows as a residual."""
    if isinstance(cone, Nonnegative):
        return np.maximum(dual, 0)
    if not isinstance(cone, MatrixCone):
        return dual
    values, vectors = eigh(dual)
    if values.min() >= 0:
        return dual
    return symmetrize(
        stack_product(vectors * np.maximum(values, 0)[:, None], vectors.swapaxes(1, 2))
    )


def restore(p: ConicProgram, solution: ConicSolution, budget: Budget) -> ConicSolution:
    """The solution with a smaller dual residual."""

    def residual(s: ConicSolution) -> tuple[Array, float]:
        pull, push = p.G.T @ p.lower(s.duals), mm(p.E.T, s.y)
        terms = max(np.abs(pull).max(initial=0), np.abs(push).max(initial=0), 1e-300)
        r = p.cost * (not s.is_ray) - pull - push
        return r, float(np.abs(r).max(initial=0) / terms)

    r, size = residual(solution)
    if not any(d.any() for d in solution.duals):
        return solution
    plans = [make_plan(cone, p.G[span]) for cone, span in zip(p.cones, p.spans)]
    normal = make_normal(p.E, sum(plan.entries for plan in plans), budget)
    for _ in range(STEPS):
        budget.check()
        try:
            # With S = X and inv(S) replaced by X, the pair's W is D -> X D X.
            pairs = [make_pair(cone, d, d) for cone, d in zip(p.cones, solution.duals)]
            normal.clear()
            for plan, pair, cone in zip(plans, pairs, p.cones):
                pair.use_dual_metric()  # type: ignore[attr-defined]
                plan.add(pair, normal, np.zeros(cone.dim))
            normal.factor()
        except LinAlgError:
            break
        with np.errstate(all="ignore"):
            u, v = normal.solve(r, np.zeros(len(p.f)))
            rows = p.G @ u
            changes = [pair.weigh(pair.lift(rows[span])) for pair, span in zip(pairs, p.spans)]
        if not all(np.isfinite(c).all() for c in changes):
            break
        length = 1 / DAMPING
        for pair, change in zip(pairs, changes):
            length = pair.limit(0 * change, change, length) if length else 0.0
        length = 1.0 if length == 1 / DAMPING else DAMPING * length
        duals = [d + length * c for d, c in zip(solution.duals, changes)]
        trial = replace(solution, y=solution.y - length * v, duals=duals)
        trial_r, trial_size = residual(trial)
        if not trial_size < 0.95 * size:
            break
        solution, r, size = trial, trial_r, trial_size
        if size <= ROUNDING / 10:
            break
    return solution


def _turned(p: ConicProgram, s: ConicSolution, enough: float, budget: Budget) -> ConicSolution:
    """Levenberg-Marquardt steps on the square roots: (I + D) X (I + D) is always semidefinite."""
    plans = [make_plan(cone, p.G[span]) for cone, span in zip(p.cones, p.spans)]
    normal = make_normal(p.E, sum(plan.entries for plan in plans), budget)
    ones = [lift(cone, cone.identity()) for cone in p.cones]
    r, spread = p.dual_residual(s), np.abs(p.G.T @ p.lower(ones)).max()
    for _ in range(TURNS):
        if np.abs(r).sum() < enough:
            break
        budget.check()
        damping = np.abs(r).max() / spread
        try:
            normal.clear()
            for plan, cone, one, dual in zip(plans, p.cones, ones, s.duals):
                plan.add(make_pair(cone, one, dual + damping * one), normal, np.zeros(cone.dim))
            normal.factor()
        except LinAlgError:
            break
        u, v = normal.solve(r, np.zeros(len(p.f)))
        rows, duals = p.G @ u / 2, []
        for cone, span, one, dual in zip(p.cones, p.spans, ones, s.duals):
            turn = one + lift(cone, rows[span])
            if isinstance(cone, MatrixCone):
                duals.append(symmetrize(stack_product(turn, stack_product(dual, turn))))
            else:
                duals.append(turn**2 * dual)
        left = p.dual_residual(trial := replace(s, y=s.y - v, duals=duals))
        if not np.abs(left).sum() < np.abs(r).sum():
            break
        s, r, slowed = trial, left, np.abs(left).sum() > np.abs(r).sum() / 2
        if slowed:
            break
    return s


def _absorbed(p: ConicProgram, s: ConicSolution) -> ConicSolution:
    """The residual spread over the entries of the first cone that hold each unknown."""
    rows = p.G[p.spans[0]]
    shares = p.dual_residual(s) / nonzero_or_one(rows.multiply(rows).sum(axis=0))
    return replace(s, duals=[s.duals[0] + lift(p.cones[0], rows @ shares), *s.duals[1:]])


def refit(p: ConicProgram, near: ConicSolution, enough: float, budget: Budget) -> ConicSolution:
    """A dual point in the cones, from one that solved the program with a slightly different cost.

    Its matrices are nearly singular and their kernels have to turn, which X D X cannot do. If the
    dual was solved instead, the Schur complement is too large to form, but the first cone then
    holds nearly every unknown once. A residual whose 1-norm is below `enough` is left.
    """
    with np.errstate(all="ignore"):
        return _absorbed(p, near) if near.dualized else _turned(p, near, enough, budget)
