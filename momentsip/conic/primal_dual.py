"""The default solver: a homogeneous primal-dual interior-point method with Mehrotra's corrector.

The embedding adds tau, kappa >= 0 and drives four residuals to zero:

    rd = G'x + E'y - cost tau    re = E z - f tau    rs = G z + h tau - s
    rg = f.y - h.x - cost.z - kappa

A step is written dz = u + delta z, dy = v + delta y, with delta = dtau / tau. Since W s = x, the
Newton equations for a target t and a residual reduction eta become

    H u - E'v = G't - 2 delta G'x + (delta + eta)(rd - G'W rs),    E u = -(delta + eta) re,

and a scalar equation for delta whose terms are all of the size of the gap. Nothing of size one
cancels in it, which keeps the last iterations accurate.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from numpy.linalg import LinAlgError

from momentsip.algebra.dense import Array, dot, mm
from momentsip.algebra.series import compact
from momentsip.budget import Budget, Pace
from momentsip.conic.cones import Interpolant, MatrixCone, lift
from momentsip.conic.kkt import make_normal, solve_accurately
from momentsip.conic.orthogonal import OrthogonalNormal, OrthogonalPlan, orthogonal_work
from momentsip.conic.pairs import is_interior
from momentsip.conic.program import ConicProgram, ConicSolution
from momentsip.conic.scaled import first_frame, pair_in_frame
from momentsip.conic.schur import Plan, make_plan
from momentsip.conic.termination import Monitor, Point, Residuals
from momentsip.threads import THREADS

MAX_ITERATIONS = 100
REFINEMENTS = 3
BACK_OFF = 0.7
ROUGH_SIZE = 350  # from this many unknowns on, early iterations factor in single precision
ROUGH_STEP = 0.1  # until a step gets this short,
ROUGH_ERROR = 4e-3  # or its error reaches this share of the residual
INWARDS = (0.0, 1e-6, 1e-4, 1e-2)  # shares by which s moves, if single precision left it outside
REFINE_ABOVE = 0.05  # refine when a step's error is this share of the residual that it reduces
# Flops per iteration up to which a step that refinement cannot mend is redone by QR: in any case,
# and while the error is still above INACCURATE.
CHEAP_WORK, DEAR_WORK, INACCURATE = 5e7, 4e9, 1e-7


class _Inaccurate(LinAlgError):
    """The step's error is not small beside the residual that it should reduce."""


@dataclass
class _Step:
    dz: Array
    dy: Array
    ds: Array
    delta: float
    dkappa: float
    primal: list[Array]  # ds, lifted
    dual: list[Array]
    dx: Array  # dual, lowered


class _Solver:
    def __init__(self, program: ConicProgram, budget: Budget) -> None:
        self.program = program
        self.G, self.E = compact(program.G), compact(program.E)
        self.Gt, self.Et = compact(program.G.T), compact(program.E.T)
        self.is_orthogonal = self.can_switch = False  # to that form
        self.plans: list[Any] = [
            make_plan(c, program.G[s]) for c, s in zip(program.cones, program.spans)
        ]
        self.normal = make_normal(program.E, sum(plan.entries for plan in self.plans), budget)
        self.normal.rough = self.normal.is_dense and len(program.cost) >= ROUGH_SIZE
        self.correctors = _affordable_correctors(program, self.plans, self.normal.is_dense)
        centres = [lift(c, c.identity()) for c in program.cones]
        # The dual starts at the size that the cost asks of it, which saves an iteration or two.
        pull = abs(program.G).T @ np.abs(program.lower(centres))
        size = np.abs(program.cost).max() / (pull.max() or 1.0) or 1.0
        self._enter(list(map(first_frame, program.cones)), [(e, size * e) for e in centres])
        self.degree = 1 + sum(pair.degree for pair in self.pairs)
        self.order = list(range(len(self.pairs)))  # cones that limited a step come first
        self.s = np.concatenate([cone.identity() for cone in program.cones])
        self.x = self._lower([pair.dual for pair in self.pairs])
        self.z, self.y = np.zeros(len(program.cost)), np.zeros(len(program.f))
        self.tau, self.kappa = 1.0, float(size)

    def _enter(self, frames: list[Array | None], points: list[tuple[Array, Array]]) -> None:
        parts = zip(self.program.cones, frames, points)
        self.pairs = [pair_in_frame(c, frame, *at, self.normal.rough) for c, frame, at in parts]

    def _in_double_precision(self) -> None:
        """Rebuild the scaled pairs from s and X, so that no single-precision error is kept."""
        for i, (cone, span) in enumerate(zip(self.program.cones, self.program.spans)):
            if self.pairs[i].frame is not None:
                for share in INWARDS:
                    self.s[span] += share * np.abs(self.s[span]).max() * cone.identity()
                    if is_interior(cone, primal := lift(cone, self.s[span])):
                        break
                gram = self.pairs[i].gram()
                self.pairs[i] = pair_in_frame(cone, first_frame(cone), primal, gram, False)
                self.x[span] = self.pairs[i].lower(self.pairs[i].dual)

    def _in_orthogonal_form(self) -> None:
        p, self.is_orthogonal, self.can_switch = self.program, True, False
        frames = [
            first_frame(cone, True) if pair.frame is None else pair.frame
            for cone, pair in zip(p.cones, self.pairs)
        ]
        self._enter(frames, [(pair.primal, pair.dual) for pair in self.pairs])
        self.plans = [OrthogonalPlan(c, p.G[s]) for c, s in zip(p.cones, p.spans)]
        self.normal, self.correctors = OrthogonalNormal(p.E), max(1, self.correctors)

    def point(self) -> tuple[Point, Residuals]:
        p = self.program
        self.pull = mm(self.Gt, self.x)
        self.rd = self.pull + mm(self.Et, self.y) - p.cost * self.tau
        self.re = mm(self.E, self.z) - p.f * self.tau
        self.rs = mm(self.G, self.z) + p.h * self.tau - self.s
        self.gap = dot(self.s, self.x) + self.tau * self.kappa
        duals = [pair.gram() for pair in self.pairs]
        point = Point(self.z, self.y, self.s, self.x, self.tau, self.kappa, duals)
        return point, Residuals(self.rd, self.re, self.rs)

    def _lower(self, duals: list[Array]) -> Array:
        return np.concatenate([pair.lower(d) for pair, d in zip(self.pairs, duals)])

    def factor(self) -> None:
        self.normal.clear()
        parts = zip(self.plans, self.pairs, self.program.spans)
        weighed = np.concatenate([a.add(b, self.normal, self.rs[span]) for a, b, span in parts])
        self.normal.factor()
        pushed = mm(self.Gt, weighed)
        self.drive, self.sensor = self.rd - pushed, self.rd + pushed
        self.energy = dot(self.rs, weighed)
        self.u1, self.v1 = self.normal.solve(self.drive - 2 * self.pull, -self.re)
        pivot = self.gap + 2 * dot(self.x, self.rs) + self.energy
        pivot += dot(self.u1, self.sensor) - dot(self.v1, self.re)
        self.pivot = max(pivot, self.tau * self.kappa)  # its least value in exact arithmetic

    def _direction(self, eta: float, target: Array, scalar_target: float) -> _Step:
        u, v = self.normal.solve(mm(self.Gt, target) + eta * self.drive, -eta * self.re)
        right = eta * (self.gap - self.energy) + dot(self.s + self.rs, target) + scalar_target
        delta = (right + dot(v, self.re) - dot(u, self.sensor)) / self.pivot
        u, v = u + delta * self.u1, v + delta * self.v1
        ds = mm(self.G, u) + delta * self.s + (delta + eta) * self.rs
        dkappa = scalar_target / self.tau - self.kappa * delta
        return _Step(u + delta * self.z, v + delta * self.y, ds, delta, dkappa, [], [], self.x)

    def _scalar_limit(self, step: _Step, longest: float) -> float:
        return 1 / max(1 / longest, -step.delta, -step.dkappa / self.kappa)

    def predict(self) -> tuple[float, list[Array], float]:
        """The affine step's length, and its second-order terms."""
        step = self._direction(1.0, -self.x, -self.tau * self.kappa)
        length = self._scalar_limit(step, 1.0)
        terms = [self.x] * len(self.pairs)
        for i in self.order:
            pair = self.pairs[i]
            ds = pair.lift(step.ds[self.program.spans[i]])
            dx, terms[i] = pair.predict(ds)
            length = pair.limit(ds, dx, length) if length else 0.0
        return length, terms, step.delta * self.tau * step.dkappa

    def correct(self, sigma: float, terms: list[Array], scalar_term: float) -> _Step:
        """The step towards sigma mu on the central path. Overwrites `terms`."""
        centre, eta = sigma * self.gap / self.degree, 1 - sigma
        for pair, term in zip(self.pairs, terms):
            term += pair.dual
            np.subtract(centre * pair.inverse, term, out=term)
        scalar_target = centre - self.tau * self.kappa - scalar_term
        step = self._direction(eta, self._lower(terms), scalar_target)
        for pair, span, term in zip(self.pairs, self.program.spans, terms):
            step.primal.append(pair.lift(step.ds[span].copy()))
            term -= pair.weigh(step.primal[-1])
        step.dual, step.dx = terms, self._lower(terms)
        self._refine(step, eta)
        return step

    def _apply(self, u: Array, v: Array) -> Array:
        """H u - E'v, without the rounding errors of the formed H."""
        rows, parts = mm(self.G, u), zip(self.pairs, self.program.spans)
        weighed = [pair.lower(pair.weigh(pair.lift(rows[span]))) for pair, span in parts]
        return mm(self.Gt, np.concatenate(weighed)) - mm(self.Et, v)

    def _refine(self, step: _Step, eta: float) -> None:
        """Update the step itself, since recomputing it would bring its rounding errors back."""
        p, dtau, last = self.program, step.delta * self.tau, np.inf
        enough = max(REFINE_ABOVE * np.abs(self.rd).max(), 1e-15 * np.abs(self.pull).max())
        for turn in range(REFINEMENTS):
            miss = mm(self.Gt, step.dx) + mm(self.Et, step.dy) - p.cost * dtau + eta * self.rd
            off = p.f * dtau - eta * self.re - mm(self.E, step.dz)
            size = np.abs(miss).max()
            if size > ROUGH_ERROR * np.abs(self.rd).max():
                self.normal.rough = False
            if size <= enough:
                return
            if turn and self.can_switch and (size > last / 2 or turn == REFINEMENTS - 1):
                raise _Inaccurate
            if size > last / 2 and (turn > 1 or self.is_orthogonal):
                return
            last = size
            if turn and not self.is_orthogonal:
                u, v = solve_accurately(self.normal, self._apply, miss, len(off), enough)
            else:
                u, v = self.normal.solve(miss, off)
            change = mm(self.G, u)
            step.dz, step.dy, step.ds = step.dz + u, step.dy + v, step.ds + change
            if isinstance(self.normal, OrthogonalNormal):
                images = zip(self.plans, self.pairs, self.normal.images(miss, off))
                changes = (plan.change(pair, image) for plan, pair, image in images)
            else:
                changes = (pair.lift(change[span]) for pair, span in zip(self.pairs, p.spans))
            for i, (pair, lifted) in enumerate(zip(self.pairs, changes)):
                step.primal[i] += lifted
                step.dual[i] -= pair.weigh(lifted)
            step.dx = self._lower(step.dual)

    def length(self, step: _Step) -> float:
        """The longest feasible step, as far as it matters."""
        length = self._scalar_limit(step, 1.02)
        for i in list(self.order):
            limit = self.pairs[i].limit(step.primal[i], step.dual[i], length) if length else 0.0
            if limit < length:
                length = limit
                self.order.remove(i)
                self.order.insert(0, i)
        return length

    def move(self, step: _Step, length: float) -> None:
        """Take the step, or a shorter one if an estimated length proves too long.

        The step's own matrices become the new point, which saves a quarter of the memory.
        """
        starts = [(pair.primal, pair.dual) for pair in self.pairs]
        frames = [pair.frame for pair in self.pairs]
        ends = list(zip(step.primal, step.dual))
        self.normal.rough &= length > ROUGH_STEP
        for attempt in range(6):
            self.pairs = []
            for start, end in zip(chain(*starts), chain(*ends)):
                if attempt:
                    end -= start
                end *= BACK_OFF if attempt else length
                end += start
            try:
                self._enter(frames, ends)
                break
            except LinAlgError:
                length *= BACK_OFF
        else:
            self._enter(frames, starts)
            raise LinAlgError("no step stays inside the cones")
        self.z, self.y = self.z + length * step.dz, self.y + length * step.dy
        self.s, self.x = self.s + length * step.ds, self.x + length * step.dx
        self.tau *= 1 + length * step.delta
        self.kappa += length * step.dkappa
        if self.is_orthogonal:  # x shrinks with tau, but the rounding errors of a sum would not
            self.x = self._lower([pair.dual for pair in self.pairs])

    def advance(self, affordable: bool) -> None:
        """One iteration. A failure only leads on to the next more accurate linear algebra.

        That is single precision, then double, and then QR if it is `affordable`.
        """
        was_rough = self.normal.rough
        self.can_switch = affordable and not (was_rough or self.is_orthogonal)
        try:
            self.iterate()
        except LinAlgError:
            if self.can_switch:
                self._in_orthogonal_form()
                self.iterate()
            elif not was_rough:
                raise
            self.normal.rough = False
        if was_rough and not self.normal.rough:
            self._in_double_precision()

    def iterate(self) -> None:
        self.factor()
        affine, terms, scalar_term = self.predict()
        sigma = (1 - affine) ** 2
        # After a short affine step its second-order term is huge and says little.
        trust = min(1.0, affine / 0.4)
        if trust < 1:
            for term in terms:
                term *= trust
        step = self.correct(sigma, terms, trust * scalar_term)
        length = self.length(step)
        for _ in range(self.correctors):
            sigma *= 0.2 if length > 1 else 1.0
            trust = min(1.0, length + 0.3)
            changes = zip(self.pairs, step.primal, step.dual)
            terms = [trust * pair.second_order(ds, dx) for pair, ds, dx in changes]
            again = self.correct(sigma, terms, trust * step.delta * self.tau * step.dkappa)
            if (longer := self.length(again)) < min(length, 0.99):
                break
            step, length = again, longer
        if not length > 1e-4:
            raise LinAlgError("the step is too short")
        # Short steps signal lost centrality, so they keep further from the boundary.
        self.move(step, min(1.0, length * (0.6 + 0.39 * min(length, 1.0))))


def _affordable_correctors(program: ConicProgram, plans: list[Plan], dense: bool) -> int:
    """Each further corrector saves about a tenth of the iterations, if it costs less than that."""
    n = len(program.cost)
    factoring = n**3 / 3 + 40 * n**2 if dense else 600 * sum(plan.entries for plan in plans)
    stepping = 2e7 + (8 * n**2 if dense else 0)
    for cone in program.cones:
        if isinstance(cone, MatrixCone):
            transfer = 6 * cone.dim if isinstance(cone, Interpolant) else 0
            stepping += 5e6 + cone.count * cone.size**2 * (16 * cone.size + 2000 + transfer)
    return int(np.searchsorted([3, 5, 20], factoring / stepping))


def solve_primal_dual(program: ConicProgram, tol: float, budget: Budget) -> ConicSolution:
    """Iterate until `tol` is met, a ray is found or progress stops; return the best iterate."""
    solver, monitor = _Solver(program, budget), Monitor(program, tol)
    pace, work = Pace(budget, program.dense_flops), orthogonal_work(program)
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            if monitor.done(*solver.point()):
                break
            pace.step()
            THREADS.pace(program.dense_flops)
            try:
                solver.advance(work <= (DEAR_WORK if monitor.error > INACCURATE else CHEAP_WORK))
            except LinAlgError:
                break
    return monitor.solution("dense" if solver.normal.is_dense else "sparse")
