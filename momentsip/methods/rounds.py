"""One round on a linear semi-infinite program: relax, solve, recover both sides, check."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentsip.algebra.dense import (
    EPS,
    Array,
    as_dense,
    dot,
    largest,
    least_squares,
    mm,
    nonzero_or_one,
)
from momentsip.algebra.series import Series
from momentsip.methods.progress import Candidate, Record, Settings
from momentsip.recover import feasibility
from momentsip.recover.active import ActiveSet, gather_active
from momentsip.recover.atoms import Reading, dual_vectors, read_moments
from momentsip.recover.discretization import combine
from momentsip.recover.feasibility import SlackCheck
from momentsip.recover.polish import is_affordable, polish
from momentsip.recover.search import Landscape, Minima
from momentsip.recover.witness import Support, Witness
from momentsip.reductions.conditioning import Conditioned, condition
from momentsip.reductions.program import Block, LinearSIP
from momentsip.relax.assemble import Assembly, Outline, Solved, outline
from momentsip.relax.emphasis import emphasis_for, foreseen_emphasis
from momentsip.relax.module import Shape
from momentsip.relax.representations import Emphasis

SOLVER_SHARE = 1e-3  # the conic tolerance, as a share of tol
TIGHTEST, ROUGH = 1e-13, 1e-4
TIGHT, LOOSE = 1e-6, 1e-4  # slacks below these shares of their range are tried as active
PRICE_SAFETY = 4.0  # multipliers underestimate a violation's worth when there is no interior
CERTIFIED = 1e-7  # a certificate must bound the violation by this share of the terms
# Between weighted points, random residuals reached 170 times their largest value at the points
# (up to five variables and 1820 points).
BETWEEN_POINTS = 200.0
RECHECK_WORK = 3e10  # flops that a second certificate, for the polished x, may cost
MAX_FIT_ENTRIES = 3e5  # beyond this, multipliers come from plain least squares


def conic_tolerance(settings: Settings, needed: float = 1.0) -> float:
    """`needed` is the gap that must be reached, in the scaled program's units."""
    return max(min(settings.tol * SOLVER_SHARE, needed / 20, 1e-8), TIGHTEST)


def describe(
    solved: Solved, readings: list[Reading], order: int, value: float, solver: str
) -> Record:
    known = [r.ranks for r in readings if r.ranks]
    depth = max(map(len, known), default=0)
    ranks = tuple(sum(own[min(t, len(own) - 1)] for own in known) for t in range(depth))
    flat = bool(readings) and all(r.flat for r in readings)
    iterations = solved.conic.iterations
    return Record(order, value, ranks, flat, solver, iterations, 0.0, solved.description)


def certified_depth(block: Block, slack: Series, shape: Shape, settings: Settings) -> float:
    """How far below zero a fixed slack can go, by the lower-level relaxation."""
    lifted = replace(block, data=block.unit.beside(slack), error=None, truth=None)
    lower_level = LinearSIP(np.array([1.0, 0.0]), np.zeros((0, 2)), np.zeros((0, 2)), (lifted,))
    assembly = Assembly(outline(lower_level, [shape], settings.solver))
    solved = assembly.solve(settings.solver, conic_tolerance(settings), settings.budget)
    return max(0.0, solved.x[0] + solved.defect(0)) if solved.usable else math.inf


@dataclass(frozen=True, eq=False)
class Trial:
    """A point w of the scaled program, with each block's local minima there.

    `depths` bound how far below zero each block's slack can go, anywhere.
    """

    w: Array
    minima: list[Minima]
    depths: Array


class Round:
    """Solves `plan.sip` in scaled unknowns w, around the `previous` answer if there is one.

    `stretch` and `centre` are as for `condition`.
    """

    def __init__(
        self,
        plan: Outline,
        landscapes: list[Landscape],
        settings: Settings,
        previous: Round | None = None,
        stretch: int = 0,
        centre: Array | None = None,
    ) -> None:
        self.sip, self.landscapes, self.settings, self.plan = plan.sip, landscapes, settings, plan
        centre = previous.scaled.outer(previous.first.w) if previous else centre
        self.scaled: Conditioned = condition(self.sip, centre, stretch)
        self.program = self.scaled.program
        self.usual: Array = previous.usual if previous else self.scaled.sizes
        if previous is None:
            if centre is not None:
                self.usual = condition(self.sip).sizes
            self.emphasis: dict[int, Emphasis] = foreseen_emphasis(
                self.program.blocks, plan.estimates
            )
        else:
            near = previous.tight(previous.first, TIGHT).points
            found = (emphasis_for(b, centre, p) for b, p in zip(self.sip.blocks, near))
            self.emphasis = previous.emphasis | {i: e for i, e in enumerate(found) if e}
        assembly = Assembly(replace(plan, sip=self.program), emphasis=self.emphasis)
        self.solved: Solved = assembly.solve(
            settings.solver, conic_tolerance(settings), settings.budget
        )
        self._unsure = [i for i, land in enumerate(landscapes) if not land.exhaustive]
        self.witness = Witness(self.sip, self.scaled, landscapes)
        self.ratios = np.array(
            [b.scale / own.scale for own, b in zip(self.sip.blocks, self.program.blocks)]
        )

    @property
    def value(self) -> float:
        """The relaxation's optimum, in the original objective's units."""
        return self.scaled.unit * self.solved.value + self.scaled.offset

    @cached_property
    def readings(self) -> list[Reading]:
        parts = self.solved.assembly.parts if self.solved.usable else []
        return [
            read_moments(p.block, p.module, self.solved.moments(i)) for i, p in enumerate(parts)
        ]

    def record(self, order: int) -> Record:
        return describe(self.solved, self.readings, order, self.value, self.settings.solver)

    def slack(self, i: int, w: Array) -> Series:
        return self.program.blocks[i].data.combine(np.append(w, 1.0))

    def search(self, w: Array, starts: list[list[Array]], samples: int = 8) -> list[Minima]:
        self.settings.budget.check()
        lands = enumerate(self.landscapes)
        return [land.minima(self.slack(i, w), starts[i], samples) for i, land in lands]

    def _trial(self, w: Array, minima: list[Minima], solved: Solved) -> Trial:
        """A solved relaxation's certificate still serves at w, less what the slack changes by."""
        change, depths = np.append(w - solved.x, 0.0), []
        for i, (block, land) in enumerate(zip(self.program.blocks, self.landscapes)):
            drift = np.abs(mm(block.data.coefficients, change)).sum()
            depths.append(
                max(0, -minima[i].least, 0 if land.exhaustive else solved.defect(i) + drift)
            )
        return Trial(w, minima, np.array(depths))

    @cached_property
    def first(self) -> Trial:
        """The relaxation's own solution."""
        if not self.solved.usable:  # the other bound needs only some place to start
            w, count = np.zeros(self.sip.count), len(self.landscapes)
            return Trial(w, self.search(w, [[]] * count, 16), np.full(count, np.inf))
        w = feasibility.onto_finite_rows(self.program, self.solved.x)
        minima = self.search(w, [[r.points] for r in self.readings], 16)
        for i, block in enumerate(self.program.blocks):
            if block.size > 1 and len(minima[i].points):
                minima[i] = self._with_dual_vectors(i, self.slack(i, w), minima[i])
        return self._trial(w, minima, self.solved)

    def _with_dual_vectors(self, i: int, slack: Series, minima: Minima) -> Minima:
        block = self.program.blocks[i]
        tight = minima.values <= LOOSE * slack.magnitudes[0]
        places = minima.points[:, : block.domain.n]
        where = places[tight][np.unique(places[tight].round(4), axis=0, return_index=True)[1]]
        loaded = dual_vectors(block, self.solved.moments(i), self.plan.shapes[i].order, where)
        distances = np.abs(places[:, None] - loaded[:, : block.domain.n]).max(axis=2)
        replaced = tight & (distances < 1e-3).any(axis=1) & (minima.values >= 0)
        points = np.vstack([loaded, minima.points[~replaced]])
        values = slack(points)[:, 0]
        return Minima(points[np.argsort(values)], np.sort(values))

    def tight(self, trial: Trial, share: float) -> Support:
        points, point = [], np.append(trial.w, 1.0)
        for i, (block, minima) in enumerate(zip(self.program.blocks, trial.minima)):
            terms = max(float(block.data.magnitudes @ np.abs(point)), 1e-2)
            size = max(self.slack(i, trial.w).magnitudes[0], 1e-3 * terms)
            if i in self.emphasis:
                size = mm(np.abs(block.data(minima.points)), np.abs(point)) + 1e-6 * terms
            points.append(minima.points[minima.values <= share * size])
        return Support(points, mm(self.program.inequalities, point) <= share * np.abs(point).max())

    def polished(self) -> Iterator[Trial]:
        """Newton's answers for a few guesses of the active set. Each may raise the lower bound."""
        w, program, tried = self.first.w, self.program, set()
        for share, loaded_only in ((TIGHT, False), (TIGHT, True), (LOOSE, True)):
            support = self.tight(self.first, share)
            count, budget = (
                len(program.equalities) + int(support.finite.sum()),
                self.settings.budget,
            )
            if not is_affordable(program, support.points, count, self.plan.flops, budget):
                return
            weights = self.witness.weigh(w, support)
            if loaded_only or sum(map(len, support.points)) > 3 * self.sip.count + 3:
                support, weights = support.loaded(weights, 1e-9)
            if (guess := (*map(len, support.points), support.finite.sum())) in tried:
                continue
            tried.add(guess)
            rows = np.vstack([program.inequalities[support.finite], program.equalities])
            with np.errstate(all="ignore"):
                found = polish(program, self.landscapes, w, support.points, rows, weights)
            if found is not None:
                points = [land.onto(p) for land, p in zip(self.landscapes, found[1])]
                yield self._examine(found[0], Support(points, support.finite))

    def _examine(self, w: Array, support: Support) -> Trial:
        self.witness.weigh(w, support)
        starts = [[p, m.points] for p, m in zip(support.points, self.first.minima)]
        minima = self.search(w, starts, 0)
        for i, (land, points) in enumerate(zip(self.landscapes, support.points)):
            if land.size > 1:  # descent would turn the loaded vectors
                both = np.vstack([points, minima[i].points])
                minima[i] = Minima(both, self.slack(i, w)(both)[:, 0])
        return self._trial(w, minima, self.solved)

    def _with_depths(
        self, trial: Trial, blocks: list[int], depth: Callable[[int], float]
    ) -> Trial | None:
        depths = trial.depths.copy()
        for i in blocks:
            depths[i] = min(depths[i], max(depth(i), -trial.minima[i].least))
        return replace(trial, depths=depths) if blocks else None

    def refitted(self, trial: Trial) -> Trial | None:
        """The trial with the relaxation's certificates adapted to it, for an iteration or two."""
        blocks = [i for i in self._unsure if i not in self.emphasis]
        budget = self.settings.budget
        return self._with_depths(trial, blocks, lambda i: self.solved.defect_at(i, trial.w, budget))

    def recertified(self, trial: Trial) -> Trial | None:
        """The trial with certificates of its own, from the lower-level problems."""

        def depth(i: int) -> float:
            block, shape = self.program.blocks[i], self.plan.shapes[i]
            return certified_depth(block, self.slack(i, trial.w), shape, self.settings)

        affordable = sum(self.plan.estimates[i].flops for i in self._unsure) <= RECHECK_WORK
        return self._with_depths(trial, self._unsure if affordable else [], depth)

    @cached_property
    def _restored(self) -> Solved:
        return self.solved.restored(self.settings.budget)

    @cached_property
    def anchor(self) -> float | None:
        """The objective at an x whose certificate is exact, as an unbounded set requires."""
        tight = self._restored
        value = self.witness.objective(tight.x)
        if tight.exact:
            return value
        # Near the optimum the Gram matrices are too singular to absorb the residual. A rougher
        # solution has room, and a small share of it lends that room to the mixture.
        rough = tight.assembly.solve(self.settings.solver, ROUGH, self.settings.budget)
        if not (rough.usable and (rough := rough.restored(self.settings.budget)).exact):
            return None
        pairs = zip(rough.margins(), tight.margins())
        share = min(1.0, max(4 * residual / room for (room, _), (_, residual) in pairs))
        return value + share * (self.witness.objective(rough.x) - value)

    def restored(self) -> Trial | None:
        """The first trial with its certificate's residual absorbed in the Gram matrices."""
        if not self._unsure:
            return None
        w = feasibility.onto_finite_rows(self.program, self._restored.x)
        minima = self.search(w, [[m.points] for m in self.first.minima], 0)
        return self._trial(w, minima, self._restored)

    def blends(self, feasible: Array) -> Iterator[Trial]:
        """The first trial moved further and further towards a feasible x."""
        first, transform = self.first, as_dense(self.scaled.transform)[:-1]
        target = least_squares(transform[:, :-1], feasible - transform[:, -1], 0.0)
        for share in 10.0 ** np.arange(-10, 0):
            w = first.w + share * (target - first.w)
            minima = self.search(w, [[m.points] for m in first.minima], 0)
            # Both ends are certified, and the constraints are convex.
            certified = first.depths * [not land.exhaustive for land in self.landscapes]
            yield Trial(w, minima, np.maximum(certified, [-m.least for m in minima]).clip(0))

    def exchange(self, target: float) -> None:
        """Raise the lower bound towards `target` with further points."""
        first = self.first
        self.witness.exchange(
            first.w,
            first.minima,
            self.tight(first, LOOSE).points,
            target,
            self.search,
            self.settings.budget,
        )

    def unknowns(self, trial: Trial) -> tuple[Array, Array]:
        """The trial's x, without what is only rounding, and each unknown's natural size."""
        x = self.scaled.outer(trial.w)
        sizes = self.scaled.sizes * np.abs(trial.w).max(initial=1)
        terms = mm(abs(self.scaled.transform), np.append(np.abs(trial.w).max(initial=0) + 0 * x, 1))
        return np.where(np.abs(x) < EPS * terms[:-1], 0.0, x), sizes

    def candidate(self, trial: Trial, solvable: bool, vouched: bool = False) -> Candidate | None:
        """The trial in the original unknowns, if it is feasible there.

        `solvable` says that some feasible x is known, and `vouched` that the trial's depths hold
        on the whole of any unbounded set.
        """
        x, sizes = self.unknowns(trial)
        lenient = 1.0 if solvable else feasibility.leniency(self.sip, x, self.usual)
        if not feasibility.finite_rows_hold(self.sip, x, sizes, lenient=lenient):
            return None
        x = feasibility.settle(self.sip, x)
        point, checks, margin = np.append(x, 1.0), [], 0.0
        value = dot(self.sip.cost, point)
        for i, (block, land, minima) in enumerate(
            zip(self.sip.blocks, self.landscapes, trial.minima)
        ):
            check = SlackCheck(block, land, point, sizes, minima.points, lenient)
            depth = worst = trial.depths[i]
            if i in self.emphasis and not land.exhaustive:
                worst = max(depth, BETWEEN_POINTS * self.solved.defect(i))
            if not (check.holds and worst <= CERTIFIED * self.ratios[i] * check.overall):
                return None
            noise = check.noise[minima.values <= minima.least + TIGHT].max(initial=0)
            violation = PRICE_SAFETY * max(depth, self.ratios[i] * check.violation)
            margin += self.scaled.unit * self.solved.mass(i) * (violation + self.ratios[i] * noise)
            # A point that carries no multiplier now might once it is seen properly.
            margin += check.doubt * abs(value - self.sip.cost[-1])
            checks.append(check)
        if not (solvable or feasibility.shows_solvable(self.sip, x, checks)):
            return None
        margin += 2 * EPS * dot(np.abs(self.sip.cost), np.abs(point)) + self._finite_margin(trial.w)
        if not vouched and any(land.is_open_ended for land in self.landscapes):
            # Far out, the smallest residual is worth any amount, so only an exact one counts.
            if self.anchor is None:
                return None
            margin += max(0.0, self.anchor - value)
        return Candidate([x], value, value + margin, self.active_sets(trial, checks))

    def _finite_margin(self, w: Array) -> float:
        point, program = np.append(w, 1.0), self.program
        misses = np.concatenate(
            [np.maximum(-mm(program.inequalities, point), 0), np.abs(mm(program.equalities, point))]
        )
        prices = np.abs(self.solved.conic.z[len(self.solved.conic.z) - len(misses) :])
        rows = np.vstack([self.sip.inequalities, self.sip.equalities])
        terms = mm(np.abs(rows), np.abs(np.append(self.scaled.outer(w), 1.0)))
        noise = 2 * EPS * terms / nonzero_or_one(largest(mm(rows, self.scaled.transform), 1))
        return self.scaled.unit * dot(PRICE_SAFETY * misses + noise, prices)

    def _multipliers(self, w: Array, support: Support) -> tuple[Array, bool]:
        """Weights on the support, and whether they give the cost."""
        rows, cost = (
            np.vstack([support.rows(self.program), self.program.equalities]),
            self.program.cost[:-1],
        )
        if rows.size < MAX_FIT_ENTRIES:
            weights = combine(self.program, support.rows(self.program), w).weights
        else:
            weights = least_squares(rows[:, :-1].T, cost)
        return weights, bool(np.abs(mm(rows[:, :-1].T, weights) - cost).max(initial=0) < LOOSE)

    def active_sets(self, trial: Trial, checks: list[SlackCheck]) -> dict[int, ActiveSet]:
        # An interior-point answer leaves an active slack at about the gap over its multiplier.
        gap = max(0.0, self.witness.objective(trial.w) - self.witness.lower) / self.scaled.unit
        gap = min(gap, 1e3 * self.solved.conic.error)
        points = []
        for i, (land, minima, check) in enumerate(zip(self.landscapes, trial.minima, checks)):
            active = check.active(30 * gap / max(self.solved.mass(i), 1e-2) / self.ratios[i])
            own = Minima(minima.points[active], minima.values[active])
            slack = self.slack(i, trial.w)
            level = own.values.max(initial=0) + 1e-12 * slack.magnitudes[0]
            points.append(land.exhaust(slack, own, level).points)
        support = Support(points, self.tight(trial, TIGHT).finite)
        weights, balanced = self._multipliers(trial.w, support)
        if not balanced and self.witness.support and gap < TIGHT:
            # On a continuum of active points, those that gave the bound carry the weight.
            points = [np.vstack(pair) for pair in zip(points, self.witness.support.points)]
            support = Support(points, support.finite | self.witness.support.finite)
            points = self.tight(
                replace(
                    trial,
                    minima=[
                        Minima(p, self.slack(i, trial.w)(p)[:, 0]) for i, p in enumerate(points)
                    ],
                ),
                TIGHT,
            ).points
            support = replace(support, points=points)
            weights = self._multipliers(trial.w, support)[0]
        own_weights = support.split(np.maximum(weights, 0) * self.scaled.unit)
        return gather_active(list(zip(self.program.blocks, support.points, own_weights)))
