"""When an interior-point method on the homogeneous embedding stops, and what it then returns."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentsip.algebra.dense import Array, dot
from momentsip.conic.program import ConicProgram, ConicSolution, Verdict, blank_solution

RAY_TOLERANCE = 1e-9  # a ray's residual, relative to the improvement along it
WEAK_RAY = 1e-5  # a stalled solve still reports a ray this good
PATIENCE = 12  # iterations without progress, far from a solution
FAR, EXHAUSTED = 1e-3, 1e-20  # a falling gap counts as progress between these
NEAR, NEAR_PATIENCE = 1e-6, 3  # close to one, later iterates only get worse
SPENT = 1e-3  # of the error
SPOILT = 100.0  # and one that is so much worse is not recovered from
OBJECTIVE_FLOOR = 0.1  # of the program's unit


class Point(NamedTuple):
    z: Array
    y: Array
    s: Array
    x: Array
    tau: float
    kappa: float
    duals: list[Array]


class Residuals(NamedTuple):
    dual: Array  # G'x + E'y - cost tau
    equality: Array  # E z - f tau
    cone: Array  # G z + h tau - s


def _size(*vectors: Array) -> float:
    return max(float(np.abs(v).max(initial=0.0)) for v in vectors)


class Monitor:
    """Scores each iterate as a solution and as a ray, and keeps the best."""

    def __init__(self, program: ConicProgram, tol: float, patience: int = 1) -> None:
        """`patience` multiplies how long it waits for progress."""
        self.program, self.tol, self.patience = program, tol, patience
        self.iterations = -1
        self.best: dict[Verdict, tuple[float, Point | None]] = {}
        self._records = dict.fromkeys(Verdict, np.inf)
        self._progress, self._gap, self._first_gap = 0, np.inf, 0.0
        self._cost, self._data = _size(program.cost) or 1.0, _size(program.f, program.h) or 1.0

    def _scores(self, at: Point, r: Residuals) -> dict[Verdict, float]:
        p, tau = self.program, at.tau
        primal, dual = dot(p.cost, at.z), dot(p.f, at.y) - dot(p.h, at.x)
        scale = max(abs(primal + p.offset * tau), OBJECTIVE_FLOOR * p.unit * tau)
        error = max(
            max(abs(primal - dual), dot(at.s, at.x) / tau) / scale,
            _size(r.dual) / (tau * self._cost),
            _size(r.equality, r.cone) / max(tau * self._data, _size(at.s)),
        )
        scores = {Verdict.OPTIMAL: error}
        if at.kappa > tau and dual > 0:
            scores[Verdict.INFEASIBLE] = _size(r.dual + p.cost * tau) * self._data / dual
        if at.kappa > tau and primal < 0:
            miss = _size(r.equality + p.f * tau, r.cone - p.h * tau)
            scores[Verdict.UNBOUNDED] = miss * self._cost / -primal
        return scores

    def _score(self, verdict: Verdict) -> float:
        return self.best.get(verdict, (np.inf, None))[0]

    def _refutes(self, at: Point) -> bool:
        """Whether a later iterate shows the best one's error to be illusory.

        Small residuals times large unknowns can move the objective far, once those have grown.
        """
        error, best = self.best.get(Verdict.OPTIMAL, (np.inf, None))
        if best is None or error < FAR or at.kappa > at.tau:
            return False
        values = [dot(self.program.cost, p.z) / p.tau + self.program.offset for p in (best, at)]
        return abs(values[1] - values[0]) > 10 * error * max(
            abs(values[0]), OBJECTIVE_FLOOR * self.program.unit
        )

    @property
    def error(self) -> float:
        """Of the best iterate as a solution."""
        return self._score(Verdict.OPTIMAL)

    def done(self, at: Point, residuals: Residuals) -> bool:
        self.iterations += 1
        scores = self._scores(at, residuals)
        for verdict, score in scores.items():
            if score < self._score(verdict) or (verdict is Verdict.OPTIMAL and self._refutes(at)):
                # Matrices are large, so a ray's are kept only once it may be reported.
                useful = verdict is Verdict.OPTIMAL or score <= WEAK_RAY
                self.best[verdict] = score, at if useful else None
            if score < 0.7 * self._records[verdict]:
                self._records[verdict], self._progress = score, self.iterations
        error = self.error
        # While tau shrinks towards a large solution, only the embedding itself shows progress.
        gap = dot(at.s, at.x) + at.tau * at.kappa
        self._first_gap = self._first_gap or gap
        if error > FAR and EXHAUSTED * self._first_gap < gap < 0.5 * self._gap:
            self._gap, self._progress = gap, self.iterations
        ray = min(self._score(Verdict.INFEASIBLE), self._score(Verdict.UNBOUNDED))
        wait = self.patience * (NEAR_PATIENCE if error < NEAR else PATIENCE)
        stuck = self.iterations - self._progress >= wait
        spoilt = error < NEAR and scores[Verdict.OPTIMAL] > SPOILT * error
        # Once s.x is gone and the error is not, rounding has stopped the residuals.
        size = max(abs(dot(self.program.cost, at.z)), OBJECTIVE_FLOOR * self.program.unit * at.tau)
        spent = at.kappa < at.tau and error > NEAR and abs(gap) < SPENT * error * size * at.tau
        stuck = stuck or (spent and self.iterations - self._progress > 1)
        return error <= self.tol or ray <= RAY_TOLERANCE or stuck or spoilt

    def solution(self, route: str) -> ConicSolution:
        p = self.program
        ray = min((Verdict.INFEASIBLE, Verdict.UNBOUNDED), key=self._score)
        error = self.error
        verdict = ray if error > self.tol and self._score(ray) < min(error, WEAK_RAY) else None
        error, at = self.best.get(verdict or Verdict.OPTIMAL, (np.inf, None))
        if at is None:
            return replace(blank_solution(p, Verdict.FAILED), route=route)
        if verdict is None:
            verdict, scale = Verdict.OPTIMAL if error <= self.tol else Verdict.STALLED, at.tau
        elif verdict is Verdict.INFEASIBLE:
            scale = dot(p.f, at.y) - dot(p.h, at.x)
        else:
            scale = -dot(p.cost, at.z)
        duals = [d / scale for d in at.duals]
        return ConicSolution(
            verdict, at.z / scale, at.y / scale, duals, self.iterations, error, route
        )
