"""Problems in unknown measures, answered from the result of their dual."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.algebra.exact import to_float
from momentsip.algebra.functions import evaluate
from momentsip.algebra.lp import solve_lp
from momentsip.algebra.moments import Atoms
from momentsip.errors import ModelError
from momentsip.methods.progress import Progress, Status
from momentsip.model.measures import Measure, MeasureIntegral, MomentProblem
from momentsip.model.statement import Model
from momentsip.reductions.unknowns import Unknowns
from momentsip.result import MESSAGES, Result, doubt_sentences
from momentsip.verify.ledger import NONE, NUMERICAL, Evidence

Solve = Callable[[Model], Progress]


def _values(f: sp.Expr, measure: Measure, points: Array) -> Array:
    return evaluate(f, dict(zip(measure.support.variables, points.T)))


def _on_points(
    problem: MomentProblem, points: list[Array]
) -> tuple[float, Array, list[Atoms]] | None:
    """The best measures on given points, by a linear program: the cost, y and the atoms."""
    lines = [
        [
            *map(float, row.slopes),
            *np.concatenate([*map(_values, row.functions, problem.measures, points)]),
            float(row.constant),
        ]
        for row in (problem.cost, *problem.rows)
    ]
    table, n = np.array(lines), len(problem.model.variables)
    rows = table[1:] / nonzero_or_one(np.abs(table[1:, -1:]))
    units = 1 / nonzero_or_one(np.abs(rows).max(axis=0, initial=0))
    units[-1] = 1.0
    equality = np.array([row.equality for row in problem.rows], bool)
    bounds = [(None, None)] * n + [(0, None)] * (len(units) - n - 1)
    cost, rows = (table[0] * units)[:-1], rows * units
    if not bounds:
        holds = (np.where(equality, -np.abs(rows[:, 0]), rows[:, 0]) >= 0).all()
        x = np.zeros(0) if holds else None
    else:
        found = solve_lp(cost / (np.abs(cost).max() or 1), rows[~equality], rows[equality], bounds)
        x = None if found is None else found.x * units[:-1]
    if x is None:
        return None
    weights = np.split(x[n:], np.cumsum([*map(len, points)])[:-1])
    atoms = [Atoms(p[w > 0], w[w > 0]) for p, w in zip(points, weights)]
    return float(table[0] @ np.append(x, 1.0)), x[:n], atoms


class MeasureResult(Result):
    """The bounds are the dual's. Its active points carry the measures or, failing those, the
    points of the multipliers that the verifier accepted."""

    def __init__(self, problem: MomentProblem, dual: Model, progress: Progress) -> None:
        super().__init__(dual, progress)
        ledger, model = progress.ledger, problem.model
        found = self._best_atoms(problem, progress) if abs(ledger.lower) < math.inf else None
        verdicts = {Status.UNBOUNDED: Status.INFEASIBLE, Status.INFEASIBLE: Status.UNBOUNDED}
        closed = Status.OPTIMAL if self.status is Status.OPTIMAL else Status.FEASIBLE
        self.status = verdicts.get(self.status, closed if found else Status.UNKNOWN)
        self._model, self._unknowns = model, Unknowns(model.variables)
        self._active, self._readout, self.estimate = {}, None, None
        self._atoms = dict(zip(problem.measures, found[2])) if found else {}
        self._points = [found[1]] if found else []
        self.solutions = [*map(self._named, self._points)]
        self.x, self.value = None, None
        if found:
            self.x, self.value = self.solutions[0], model.sign * found[0] + 0.0
            self.lower_bound = min(self.lower_bound, self.value)
            self.upper_bound = max(self.upper_bound, self.value)
        advice = [] if self.status not in (Status.FEASIBLE, Status.UNKNOWN) else [progress.reason]
        if self.status is Status.UNKNOWN:
            advice.append("The constraints may be met only in a limit: try a bounded support.")
        doubts = doubt_sentences(self.evidence, ledger.doubts()[:: dual.sign])
        self.message = " ".join(filter(None, [MESSAGES[self.status], *doubts, *advice]))

    def _best_atoms(
        self, problem: MomentProblem, progress: Progress
    ) -> tuple[float, Array, list[Atoms]] | None:
        ledger, active, accepted = progress.ledger, [], []
        for k, measure in enumerate(problem.measures):
            shape = (-1, len(measure.support.variables))
            own = (p.point for p in ledger.support if p.constraint.source == k)
            accepted.append(np.reshape([[*map(to_float, point)] for point in own], shape))
            active.append(self._active[k].points if k in self._active else accepted[-1][:0])
        for points in (active, accepted):
            found = _on_points(problem, points)
            if found and abs(found[0] + ledger.lower) <= max(progress.gap, 0) + ledger.allowance(
                found[0]
            ):
                return found
        return None

    def _without_a_point(self, other: Result) -> None:
        """A direction of descent shows nothing until some measure is known to be feasible."""
        self.status, self.message = other.status, other.message
        self.lower_bound, self.upper_bound, self.evidence = (
            -math.inf,
            math.inf,
            Evidence(NONE, NONE),
        )
        if other.status is Status.INFEASIBLE:
            self.lower_bound = self.upper_bound = self._model.sign * math.inf
            self.evidence = other.evidence

    def __getitem__(self, e: Any) -> Any:
        self._point()
        if isinstance(e, Measure):
            if e not in self._atoms:
                raise ModelError(f"{e.name} does not occur in this problem.")
            return self._atoms[e]
        if isinstance(e, sp.Expr):
            own = (
                (atom, atom.args[0], self[atom.args[0].measure])
                for atom in e.atoms(MeasureIntegral)
            )
            e = e.xreplace({a: sp.Float(w @ _values(i.f, i.measure, p)) for a, i, (p, w) in own})
        return super().__getitem__(e)

    def _rows(self) -> list[tuple[str, str]]:
        *rows, message = super()._rows()
        atoms = (
            (m.name, f"a measure of mass {own.weights.sum():.10g}")
            for m, own in self._atoms.items()
        )
        return [*rows, *atoms, message]


def solve_in_measures(model: Model, solve: Solve) -> Result:
    problem = MomentProblem(model)
    result = MeasureResult(problem, dual := problem.dual(), solve(dual))
    if result.status is Status.UNBOUNDED:
        problem.cost = problem.cost._replace(
            constant=sp.S.Zero,
            slopes=[sp.S.Zero] * len(model.variables),
            functions=[sp.S.Zero] * len(problem.measures),
        )
        other = MeasureResult(problem, dual := problem.dual(), solve(dual))
        if other.x is None:
            result._without_a_point(other)
        elif other.evidence[model.sign > 0] != result.evidence.lower:
            result.evidence = Evidence(NUMERICAL, NUMERICAL)
    return result
