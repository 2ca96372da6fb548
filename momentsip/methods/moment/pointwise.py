"""Exchange on index points, which goes first on intervals, and where a relaxation would be dear.

A linear program on finitely many points gives x, and the slack's minimizers there join the points.
Once they are near the active ones, Newton's method on the optimality conditions finishes (Hettich
and Kortanek's two-phase method; for best approximation it is Remez's). The verifier needs no
certificate in so few variables. If the gap stays open, the hierarchy follows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from momentsip.algebra.balls import TINY
from momentsip.algebra.dense import Array, mm
from momentsip.algebra.exact import to_float
from momentsip.algebra.interpolation import tensor_points
from momentsip.algebra.lp import solve_lp
from momentsip.conic.cones import Nonnegative
from momentsip.conic.program import ConicProgram, ConicSolution, Verdict
from momentsip.conic.solve import solve_conic
from momentsip.local.active import rounding_noise
from momentsip.local.atoms import Reading
from momentsip.local.discretization import Discretization
from momentsip.local.multistart import Multistart
from momentsip.methods.loop import Move, Strategy
from momentsip.methods.moment.feasible import FeasibleSide
from momentsip.methods.moment.rounds import LOOSE, Round, Trial
from momentsip.methods.moment.sites import BlockSites
from momentsip.methods.progress import EXCHANGING, Progress, Record, Settings
from momentsip.reductions.program import Block
from momentsip.relax.assemble import Outline
from momentsip.verify.claims import IndexPoint

SMALL = 8000  # entries up to which the simplex method is quicker than an interior-point one
FEW_ROUNDS = 3  # before a relaxation that is cheap
FAINT = 1e-5  # of the objective's unit: a smaller value gets more digits from the hierarchy
DEAR = {1: 1e8, 2: 3e9, 3: 3e9}  # flops of the first relaxation, by the number of index variables
MOST_UNKNOWNS = {1: 1500, 2: 200, 3: 100}
MANY_FUNCTIONS = 20  # so many are often dependent to within rounding
PER_DEGREE, PER_UNKNOWN = 2.5, 12  # first points: on an interval, and in several variables
FIRST_POINTS = 90  # where each costs next to nothing
FINE_GRID = 3000  # points among which violations are sought, in several variables
VALLEY = 0.1  # of the slack's range: a higher local minimum on it cannot hide a violation
ROUNDS, PATIENCE = 30, 3  # in all, and without halving the violation
TOLERANCE = 1e-10  # of the linear programs; each is centred on the last answer
UNSEEN = 1e-11  # the size of a scaled column
LOADED = 1e-6  # of the largest weight
MARGINS = (1e-13, 1e-11, 1e-9)  # of a slack's terms
POLISHED = 1e-11  # the violation that Newton's answer may have, in scaled units


def _is_dear(plan: Outline) -> bool:
    n, is_smooth = max(b.domain.n for b in plan.sip.blocks), any(b.truth for b in plan.sip.blocks)
    return plan.flops > DEAR[n] or (is_smooth and plan.sip.count > MANY_FUNCTIONS)


def suits(plan: Outline) -> bool:
    blocks = plan.sip.blocks
    n = max((b.domain.n for b in blocks), default=0)
    plain = all(
        b.domain.bounded
        and b.domain.infinity is None
        and not (b.size or b.piece.denominator.degree)
        for b in blocks
    )
    if not (plain and n in DEAR and plan.sip.cost[:-1].any()):
        return False
    wanted = _is_dear(plan) or all(b.domain.is_interval for b in blocks)
    return wanted and plan.sip.count <= MOST_UNKNOWNS[n] and (n < 3 or any(b.truth for b in blocks))


def _grid(multistart: Multistart, count: float) -> Array:
    """About so many points of the set, with its boundary."""
    n = multistart.domain.n
    if multistart.is_point:
        return multistart.samples
    points = tensor_points(n, max(3, round(count ** (1 / n))))
    points = multistart.onto(points / points.max())
    return points[np.unique(points.round(4 if n > 1 else 12), axis=0, return_index=True)[1]]


@dataclass(frozen=True, eq=False)
class Sampled:
    """What a round needs to know of its linear program. `weights` are per block."""

    conic: ConicSolution
    value: float
    weights: list[Array]

    @property
    def usable(self) -> bool:
        return self.conic.verdict in (Verdict.OPTIMAL, Verdict.STALLED)

    @property
    def x(self) -> Array:
        return self.conic.z

    def mass(self, i: int) -> float:
        return float(self.weights[i].sum())


class Pool:
    """A fine grid on a block in several variables, with its rows and each point's neighbours."""

    def __init__(self, block: Block, points: Array) -> None:
        self.points, self.rows = points, block.data(points)
        self.near = KDTree(points).query(
            points, [*range(1, min(len(points), 2 * block.domain.n + 2) + 1)]
        )[1]

    def lowest(self, point: Array) -> Array:
        values = mm(self.rows, point)
        chosen = (values <= values[self.near].min(axis=1)) & (values <= VALLEY * values.max())
        return self.points[chosen][np.argsort(values[chosen])[: 2 * len(point)]]


class Points(NamedTuple):
    """Per block. `violations` are those of the rounds so far."""

    points: list[Array]
    previous: Round | None = None
    violations: tuple[float, ...] = ()


class SampledRound(Round):
    """`pools` are further points of each block, from which minimizers are sought."""

    has_certificates = False

    def __init__(
        self,
        plan: Outline,
        multistarts: list[Multistart],
        settings: Settings,
        node: Points,
        pools: list[Pool | None],
    ) -> None:
        self.points, self.pools = node.points, pools
        super().__init__(plan, multistarts, settings, node.previous)

    def _solve(self, previous: Round | None, centre: Array | None) -> Sampled:
        program = self.program
        own = [block.data(points) for block, points in zip(program.blocks, self.points)]
        rows, equalities = np.vstack([*own, program.inequalities]), program.equalities
        self.settings.budget.reserve(48 * rows.size, "The linear program on index points")
        lengths = np.abs(rows).max(axis=1)
        lengths[lengths < TINY] = 1.0  # their weights would overflow
        rows /= lengths[:, None]
        # A direction that nothing sees would be set by rounding errors, and could be huge.
        unseen = np.abs(np.vstack([rows, equalities, program.cost])).max(axis=0)[:-1] < UNSEEN
        equalities = np.vstack([equalities, np.eye(program.count, program.count + 1)[unseen]])
        cost, budget = program.cost[:-1], self.settings.budget
        if rows.size <= SMALL and not _is_dear(self.plan):
            vertex = solve_lp(cost, rows, equalities, budget=budget)
            x, duals = vertex or (0 * cost, np.zeros(len(rows)))
            verdict = Verdict.OPTIMAL if vertex else Verdict.FAILED
            found = ConicSolution(
                verdict, x, duals[len(rows) :], [duals[: len(rows)]], 0, TOLERANCE
            )
        else:
            data = (
                equalities[:, :-1],
                -equalities[:, -1],
                sparse.csr_array(rows[:, :-1]),
                rows[:, -1],
            )
            conic = ConicProgram(cost, *data, (Nonnegative(len(rows)),))
            found = solve_conic(conic, "native", TOLERANCE, budget)
        self.weights = np.split(found.duals[0] / lengths, np.cumsum([*map(len, own)]))[:-1]
        return Sampled(found, float(cost @ found.z), self.weights)

    @cached_property
    def loaded(self) -> list[Array]:
        least = LOADED * max(w.max(initial=0) for w in self.weights)
        return [points[weights > least] for points, weights in zip(self.points, self.weights)]

    @cached_property
    def readings(self) -> list[Reading]:
        """As starts: the points with weight, and the low points of the pool's own valleys."""
        out, point = [], np.append(self.scaled.outer(self.solved.x), 1.0)
        for loaded, pool in zip(self.loaded, self.pools):
            starts = [loaded[: 2 * self.sip.count], *([pool.lowest(point)] if pool else [])]
            out.append(Reading((), False, np.vstack(starts)))
        return out

    def violation(self, trial: Trial) -> float:
        """About what it would cost to mend, in the objective's units."""
        depth = max(0.0, *(-minima.least for minima in trial.minima))
        return self.scaled.unit * depth * max(sum(w.sum() for w in self.weights), 1e-2)

    def is_rounding(self, trial: Trial) -> bool:
        """Whether each violation is within the error of the slack's own evaluation."""
        point, own = np.append(self.scaled.outer(trial.w), 1.0), zip(self.sip.blocks, trial.minima)
        return all(
            (minima.values >= -4 * ratio * rounding_noise(block, point, minima.points)).all()
            for (block, minima), ratio in zip(own, self.ratios)
        )


class Pointwise(Strategy[Points, SampledRound]):
    def __init__(self, plan: Outline, multistarts: list[Multistart], progress: Progress) -> None:
        super().__init__(progress)
        self.plan, self.multistarts, self.is_dear = plan, multistarts, _is_dear(plan)
        size = FINE_GRID * min(1, 4 / len(multistarts))
        grids = {m: _grid(m, size) for m in multistarts if not m.exhaustive}
        own = zip(plan.sip.blocks, multistarts)
        self.pools = [Pool(b, grids[m]) if len(grids.get(m, ())) else None for b, m in own]
        self._is_last, self._missed = False, [m.samples[:0] for m in multistarts]

    def _count(self, block: Block) -> float:
        if block.domain.n == 1:
            return max(PER_DEGREE * block.degree + 8, 0 if self.is_dear else FIRST_POINTS)
        return max(100, 2 * PER_UNKNOWN * self.plan.sip.count / len(self.multistarts))

    def start(self) -> list[Points]:
        own = zip(self.multistarts, self.plan.sip.blocks)
        return [Points([_grid(multistart, self._count(block)) for multistart, block in own])]

    def relax(self, node: Points) -> SampledRound:
        return SampledRound(self.plan, self.multistarts, self.settings, node, self.pools)

    def _take(self, violation: IndexPoint, current: SampledRound, trial: Trial) -> bool:
        """Whether the verifier has met a valley that the search had missed."""
        is_new, y = False, np.array([[*map(to_float, violation.point)]])
        for i, (block, multistart) in enumerate(zip(current.sip.blocks, self.multistarts)):
            if block.constraint is violation.constraint and not block.piece.meanings:
                start = multistart.onto(block.domain.frame.inner(y))
                found = multistart.minima(current.slack(i, trial.w), [start], 0)
                if found.least < min(trial.minima[i].least, 0) - POLISHED:
                    self._missed[i], is_new = np.vstack([self._missed[i], found.points]), True
        return is_new

    def _claim(self, current: SampledRound, trial: Trial, loaded: list[Array]) -> None:
        ledger, value = self.ledger, current.scaled.objective(trial.w)
        side = FeasibleSide(current, ledger)
        outcome = side.beside(trial, value + ledger.allowance(value), MARGINS)
        if outcome.violation and self._take(outcome.violation, current, trial):
            return
        solution = outcome.solution
        sites = BlockSites(current.program, self.multistarts)
        dual = Discretization(ledger, current.scaled, sites, self.settings.budget)
        if not ledger.closed:
            dual.bound([(i, u) for i, own in enumerate(loaded) for u in own], trial.w)
        is_smooth = not any(b.template for b in current.sip.blocks)
        if self.is_dear and is_smooth and not (solution or side.missed):
            solution = next((o.solution for o in side.numerically(trial) if o.holds), None)
        if solution is not None:
            solution.active = current.active_sets(trial, ledger.lower, dual.support, ledger.closed)
        self._is_last = True

    def _polished(self, current: SampledRound) -> Trial | None:
        for trial in current.polished():
            assert trial.support is not None
            holds = min(m.least for m in trial.minima) > -POLISHED or current.is_rounding(trial)
            return trial if holds and current.multipliers(trial.w, trial.support)[1] else None
        return None

    def recover(self, node: Points, current: SampledRound) -> Record | None:
        if not current.solved.usable:
            return None
        first, value, conic = current.first, current.value, current.solved.conic
        violation, count = current.violation(first), len(node.violations) + 1
        is_stalled = violation > min(node.violations[:-PATIENCE], default=math.inf) / 2
        is_resolved = LOOSE * abs(value) > current.scaled.unit * conic.error
        if not self.is_dear and abs(value) < FAINT * current.scaled.unit:
            self._is_last = True
        elif is_resolved and (trial := self._polished(current)) and trial.support:
            self._claim(current, trial, trial.support.points)
        elif not self.is_dear:
            self._is_last = count == FEW_ROUNDS
        elif (
            violation < self.settings.tol * abs(value) / 100
            or is_stalled
            or count == ROUNDS
            or current.is_rounding(first)
        ):
            self._is_last = not violation < self.ledger.allowance(value)
            if not self._is_last:
                self._claim(current, first, current.loaded)
        size = f"{sum(map(len, node.points))} index points"
        if not (self.is_dear or self.ledger.closed):  # the history then begins with the hierarchy
            return None
        self.progress.guess(value, current.scaled.outer(first.w), conic.error)
        return Record(count, value, (), False, EXCHANGING, conic.iterations, 0.0, size)

    def exchange(self, node: Points, current: SampledRound) -> list[Points] | None:
        if self._is_last or not current.solved.usable or len(node.violations) + 1 == ROUNDS:
            return None
        low = current.tight(current.first, LOOSE).points
        points = [*map(np.vstack, zip(node.points, low, self._missed))]
        self._missed = [own[:0] for own in self._missed]
        return [Points(points, current, (*node.violations, current.violation(current.first)))]

    moves = (Move("add points", "the slack is negative between them", exchange),)
