"""Robust rows in many index variables: the exact counterpart takes the hierarchy's place.

Its multipliers prove a point feasible, and its worst index points give the other bound.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import rational
from momentsip.algebra.roots import is_finite
from momentsip.conic.program import ConicSolution, Verdict
from momentsip.errors import ModelError
from momentsip.local.active import gather_active
from momentsip.local.discretization import Discretization
from momentsip.local.interior import onto_finite_rows, settle
from momentsip.methods.loop import Move, Strategy
from momentsip.methods.moment.auxiliary import Task, ray_program, with_level
from momentsip.methods.moment.sites import BlockSites, Site
from momentsip.methods.progress import Progress, Record
from momentsip.model.pieces import Piece
from momentsip.model.unknowns import NotAffine
from momentsip.reductions.compile import compile_linear
from momentsip.reductions.program import LinearSIP
from momentsip.reductions.scale import Conditioned, condition
from momentsip.relax.counterpart import ConvexSet, Counterpart, NoCounterpart
from momentsip.verify.claims import Point, Ray
from momentsip.verify.lagrangian import is_concave
from momentsip.verify.ledger import Verifier

FEW_VARIABLES = 8  # up to here the hierarchy is as quick, and finds every active point
MARGINS = (1e-13, 1e-11, 1e-10, 1e-9, 1e-8)  # of a slack's terms
FIRST_CURVED = 1  # an interior-point method does not reach the margins before this one


def _is_robust(piece: Piece, verifier: Verifier) -> bool:
    box, region = verifier.lemmas.box(piece.region), piece.region
    return (
        piece.is_polynomial
        and all(isinstance(k.unknown, int) and p.degree <= 1 for k, p in piece.parts.items())
        and all(h.degree <= 1 for h in region.equalities)
        and all(g.degree <= 1 or is_concave(g) for g in region.inequalities)
        and box is not None
        and all(map(is_finite, box))
    )


def has_counterpart(verifier: Verifier) -> bool:
    """Whether each constraint is a robust row or a finite matrix inequality, and some set large."""
    rows = [c for c in verifier.statement.constraints if c.domain is not None]
    if not any(len(c.index) > FEW_VARIABLES for c in rows) or any(
        c.size or c.equality for c in rows
    ):
        return False
    try:
        return all(_is_robust(p, verifier) for c in rows for p in verifier.primal.pieces(c))
    except (NotAffine, ModelError):
        return False


class RobustSites(BlockSites):
    """The worst points alone; with `others`, also points all over the sets."""

    def __init__(self, program: LinearSIP, sets: Sequence[ConvexSet | None], others: bool) -> None:
        super().__init__(program, [])
        self.sets, self.others = sets, others

    def freedom(self, site: Site) -> int:
        return 0

    def spread(self, w: Array) -> list[Site]:
        out, rng = list[Site](), np.random.default_rng(0)
        for i, own in enumerate(self.sets if self.others else ()):
            size = self.blocks[i].size
            if own is None:
                out += [
                    (i, np.append(0.0, v))
                    for v in rng.normal(size=(min(size**2, 4 * len(w)), size))
                ]
            else:
                out += [(i, u) for u in own.star]
        return out


class Attempt(NamedTuple):
    task: Task
    margin: int  # its number


class Solved(NamedTuple):
    scaled: Conditioned
    counterpart: Counterpart
    conic: ConicSolution

    @property
    def w(self) -> Array:
        return self.conic.z[: self.scaled.program.count]

    @property
    def usable(self) -> bool:
        return self.conic.verdict in (Verdict.OPTIMAL, Verdict.STALLED)


class Robust(Strategy[Attempt, Solved]):
    def __init__(self, sip: LinearSIP, progress: Progress) -> None:
        super().__init__(progress)
        shared = {(b.domain, b.piece.region) for b in sip.blocks if not b.size}
        made = {(d, r): ConvexSet(r, d.frame, self.settings.budget) for d, r in shared}
        self.sets = [made.get((b.domain, b.piece.region)) for b in sip.blocks]
        self.sip, self.own = sip, condition(sip)
        self.first = 0 if Counterpart(sip, self.sets, np.zeros(0)).is_linear else FIRST_CURVED

    def relax(self, node: Attempt) -> Solved:
        scaled = self.own
        if node.task is not Task.OPTIMUM:
            is_ray = node.task is Task.RAY
            scaled = condition(
                ray_program(self.sip) if is_ray else with_level(self.sip, scaled, True)
            )
        terms = np.array([b.data.magnitudes.sum() for b in scaled.program.blocks])
        margins = MARGINS[node.margin] * terms * (node.task is Task.OPTIMUM)
        counterpart = Counterpart(scaled.program, self.sets, margins)
        return Solved(scaled, counterpart, counterpart.solve(self.settings.budget))

    def _bound(self, sites: list[Site], w: Array, farkas: bool) -> None:
        before = self.ledger.lower
        for others in (False, True):
            if not (self.ledger.closed or self.ledger.lower > before):
                own = RobustSites(self.own.program, self.sets, others)
                Discretization(self.ledger, self.own, own, self.settings.budget, (), farkas).bound(
                    sites, w
                )

    def recover(self, node: Attempt, solved: Solved) -> Record | None:
        if not solved.usable:
            return None
        scaled, conic, first = solved.scaled, solved.conic, int(node.task is not Task.OPTIMUM)
        whole = scaled.outer(w := onto_finite_rows(scaled.program, solved.w))
        x, certificates = whole[first:], solved.counterpart.certificates(conic)
        if node.task is Task.RAY:
            self.ledger.submit(Ray([*map(rational, x.tolist())], certificates))
            return None
        worst = solved.counterpart.worst_points(conic)
        sites = [(i, u) for i, (points, _) in enumerate(worst) for u in points]
        if first and whole[0] > 0:
            self._bound(sites, np.append(whole[0], self.own.inner(x)), True)
            return None
        solution = self.ledger.submit(Point(settle(self.sip, x), None, certificates)).solution
        if first:
            return None
        value = scaled.objective(w)
        self.progress.guess(value, x, conic.error)
        self._bound(sites, w, False)
        if solution is not None:
            own = zip(scaled.program.blocks, worst)
            solution.active = gather_active([(b, u, k * scaled.unit) for b, (u, k) in own])
        solver = "simplex" if solved.counterpart.is_linear else "native"
        return Record(1, value, (), False, solver, conic.iterations, 0.0, "robust counterpart")

    def widen(self, node: Attempt, solved: Solved) -> list[Attempt] | None:
        is_left = node.task is Task.OPTIMUM and node.margin + 1 < len(MARGINS)
        wanted = is_left and solved.usable and self.ledger.best is None
        return [node._replace(margin=node.margin + 1)] if wanted else None

    def find_point(self, node: Attempt, solved: Solved) -> list[Attempt] | None:
        wanted = node.task is Task.OPTIMUM and self.ledger.best is None
        return [node._replace(task=Task.POINT)] if wanted else None

    def find_ray(self, node: Attempt, solved: Solved) -> list[Attempt] | None:
        open_ended = self.ledger.best is not None and self.ledger.lower == -np.inf
        return [node._replace(task=Task.RAY)] if open_ended and node.task is not Task.RAY else None

    moves = (
        Move("widen the margin", "the residuals have used it up", widen),
        Move("find a point", "none is known to be feasible", find_point),
        Move("find a ray", "no points bound the objective", find_ray),
    )


def solve_robust(progress: Progress) -> None:
    """For a statement that `has_counterpart`. Its sets' own boxes are tight enough."""
    compiled = compile_linear(progress.ledger.lifted, lambda region, spans, frame: spans)
    with contextlib.suppress(NoCounterpart):
        if (sip := compiled.program()).blocks:
            robust = Robust(sip, progress)
            robust.run([Attempt(Task.OPTIMUM, robust.first)])
