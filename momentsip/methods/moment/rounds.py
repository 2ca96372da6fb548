"""One round on a linear semi-infinite program: relax, solve, polish, and find the active sets."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from momentsip.algebra.dense import (
    EPS,
    Array,
    least_squares,
    mm,
)
from momentsip.algebra.series import Series
from momentsip.local.active import ActiveSet, are_active, gather_active
from momentsip.local.atoms import Reading, dual_vectors, read_moments
from momentsip.local.discretization import fit_multipliers
from momentsip.local.interior import onto_finite_rows, settle
from momentsip.local.multistart import Minima, Multistart
from momentsip.local.newton import is_affordable, polish
from momentsip.methods.progress import Record, Settings
from momentsip.reductions.program import LinearSIP
from momentsip.reductions.scale import Conditioned, condition
from momentsip.relax.assemble import Assembly, Outline, Solved
from momentsip.relax.representations import WeightFunction
from momentsip.relax.weighting import foreseen_weighting, weight_function

SOLVER_SHARE = 1e-3  # the conic tolerance, as a share of tol
TIGHTEST = 1e-13
TIGHT, LOOSE = 1e-6, 1e-4  # slacks below these shares of their range are tried as active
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


@dataclass(frozen=True, eq=False)
class Support:
    """Points of each block, and the finite inequalities (a mask) that stand beside them."""

    points: list[Array]
    finite: Array

    @property
    def sites(self) -> list[tuple[int, Array]]:
        return [(i, point) for i, own in enumerate(self.points) for point in own]

    def split(self, weights: Array) -> list[Array]:
        """Per block, then one array for the inequalities and equalities."""
        return np.split(weights, np.cumsum([len(p) for p in self.points], dtype=int))

    def rows(self, sip: LinearSIP) -> tuple[Array, Array]:
        """With the equalities last, and a mask for them."""
        own = (block.rows(p) for block, p in zip(sip.blocks, self.points))
        rows = np.vstack([*own, sip.inequalities[self.finite], sip.equalities])
        return rows, np.arange(len(rows))[::-1] < len(sip.equalities)

    def loaded(self, weights: Array, share: float) -> tuple[Support, Array]:
        """The part that carries weight, and the weights on it."""
        count = sum(map(len, self.points)) + np.count_nonzero(self.finite)
        keep = weights > share * weights[:count].max(initial=0)
        keep[count:] = True
        *own, rest = self.split(keep)
        finite = self.finite.copy()
        finite[self.finite] = rest[: np.count_nonzero(self.finite)]
        return Support([p[k] for p, k in zip(self.points, own)], finite), weights[keep]


@dataclass(frozen=True, eq=False)
class Trial:
    """A point w of the scaled program, with each block's local minima there.

    `support` is the active set that it was polished on, if it was.
    """

    w: Array
    minima: list[Minima]
    support: Support | None = None


class Round:
    """Solves `plan.sip` in scaled unknowns w, around the `previous` answer if there is one.

    `stretch` and `centre` are as for `condition`.
    """

    has_certificates = True

    def __init__(
        self,
        plan: Outline,
        multistarts: list[Multistart],
        settings: Settings,
        previous: Round | None = None,
        stretch: int = 0,
        centre: Array | None = None,
    ) -> None:
        self.sip, self.multistarts, self.settings, self.plan = plan.sip, multistarts, settings, plan
        centre = previous.scaled.outer(previous.first.w) if previous else centre
        self.scaled: Conditioned = condition(self.sip, centre, stretch)
        self.program, self.weighting = self.scaled.program, dict[int, WeightFunction]()
        self.ratios = np.array(
            [b.scale / own.scale for own, b in zip(self.sip.blocks, self.program.blocks)]
        )
        self.solved: Solved = self._solve(previous, centre)

    def _solve(self, previous: Round | None, centre: Array | None) -> Any:
        plan, settings = self.plan, self.settings
        if previous is None:
            self.weighting = foreseen_weighting(self.program.blocks, plan.estimates)
        else:
            near = previous.tight(previous.first, TIGHT).points
            found = (weight_function(b, centre, p) for b, p in zip(self.sip.blocks, near))
            self.weighting = previous.weighting | {i: e for i, e in enumerate(found) if e}
        assembly = Assembly(replace(plan, sip=self.program), weighting=self.weighting)
        return assembly.solve(settings.solver, conic_tolerance(settings), settings.budget)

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
        own = enumerate(self.multistarts)
        return [multistart.minima(self.slack(i, w), starts[i], samples) for i, multistart in own]

    @cached_property
    def first(self) -> Trial:
        """The relaxation's own solution."""
        if not self.solved.usable:  # the other bound needs only some place to start
            w, count = np.zeros(self.sip.count), len(self.multistarts)
            return Trial(w, self.search(w, [[]] * count, 16))
        w = onto_finite_rows(self.program, self.solved.x)
        minima = self.search(w, [[r.points] for r in self.readings], 16)
        for i, block in enumerate(self.program.blocks):
            if block.size > 1 and len(minima[i].points):
                minima[i] = self._with_dual_vectors(i, self.slack(i, w), minima[i])
        return Trial(w, minima)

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
            if i in self.weighting:
                size = mm(np.abs(block.data(minima.points)), np.abs(point)) + 1e-6 * terms
            points.append(minima.points[minima.values <= share * size])
        return Support(points, mm(self.program.inequalities, point) <= share * np.abs(point).max())

    def polished(self) -> Iterator[Trial]:
        """Newton's answers for a few guesses of the active set."""
        w, program, tried = self.first.w, self.program, set()
        for share, loaded_only in ((TIGHT, False), (TIGHT, True), (LOOSE, True)):
            support = self.tight(self.first, share)
            count, budget = (
                len(program.equalities) + int(support.finite.sum()),
                self.settings.budget,
            )
            if not is_affordable(program, support.points, count, self.plan.flops, budget):
                return
            weights = fit_multipliers(*support.rows(program), program.cost, w)
            if loaded_only or sum(map(len, support.points)) > 3 * self.sip.count + 3:
                support, weights = support.loaded(weights, 1e-9)
            if (guess := (*map(len, support.points), support.finite.sum())) in tried:
                continue
            tried.add(guess)
            rows = np.vstack([program.inequalities[support.finite], program.equalities])
            with np.errstate(all="ignore"):
                blocks = [(b.data, m.constraints) for b, m in zip(program.blocks, self.multistarts)]
                found = polish(program.cost, blocks, w, support.points, rows, weights)
            if found is not None:
                points = [multistart.onto(p) for multistart, p in zip(self.multistarts, found[1])]
                yield self._examine(found[0], Support(points, support.finite))

    def _examine(self, w: Array, support: Support) -> Trial:
        starts = [[p, m.points] for p, m in zip(support.points, self.first.minima)]
        minima = self.search(w, starts, 0)
        for i, (multistart, points) in enumerate(zip(self.multistarts, support.points)):
            if multistart.size > 1:  # descent would turn the loaded vectors
                both = np.vstack([points, minima[i].points])
                minima[i] = Minima(both, self.slack(i, w)(both)[:, 0])
        return Trial(w, minima, support)

    @property
    def focus(self) -> list[Array]:
        """Each block's points at which the answer is tight."""
        if self.solved.ray:  # it may pass for one only where the columns are faint
            slacks = (b.data.combine(np.append(self.solved.x, 0)) for b in self.program.blocks)
            return [m.lowest(s, LOOSE) for m, s in zip(self.multistarts, slacks)]
        return self.tight(self.first, LOOSE).points if self.solved.usable else []

    def unknowns(self, w: Array) -> Array:
        """x, without what is only rounding."""
        x = self.scaled.outer(w)
        terms = mm(abs(self.scaled.transform), np.append(np.abs(w).max(initial=0) + 0 * x, 1))
        return settle(self.sip, np.where(np.abs(x) < 4 * EPS * terms[:-1], 0.0, x))

    def is_near(self, trial: Trial, x: Array) -> bool:
        own, sizes = self.unknowns(trial.w)[: len(x)], self.scaled.sizes[: len(x)]
        return bool((np.abs(own - x) <= TIGHT * np.maximum(np.abs(x), sizes)).all())

    def multipliers(self, w: Array, support: Support) -> tuple[Array, bool]:
        """Weights on the support, and whether they give the cost."""
        (rows, free), cost = support.rows(self.program), self.program.cost[:-1]
        if rows.size < MAX_FIT_ENTRIES:
            weights = fit_multipliers(rows, free, self.program.cost, w)
        else:
            weights = least_squares(rows[:, :-1].T, cost)
        return weights, bool(np.abs(mm(rows[:, :-1].T, weights) - cost).max(initial=0) < LOOSE)

    def touching(self, trial: Trial) -> dict[int, ActiveSet]:
        """The active sets of an auxiliary program's x, whose multipliers mean nothing."""
        point, found = np.append(self.unknowns(trial.w), 1.0), []
        point[0] = 0.0
        for block, minima in zip(self.sip.blocks, trial.minima):
            points = minima.points[are_active(block, point, self.scaled.sizes, minima.points, 0.0)]
            found.append((block, points, np.zeros(len(points))))
        return gather_active(found)

    def active_sets(
        self, trial: Trial, lower: float, bounding: list[tuple[int, Array]], every: bool
    ) -> dict[int, ActiveSet]:
        """`lower` is the bound that the sites `bounding` gave. `every` point is sought."""
        # An interior-point answer leaves an active slack at about the gap over its multiplier.
        gap = max(0.0, self.scaled.objective(trial.w) - lower) / self.scaled.unit
        gap = min(gap, 1e3 * self.solved.conic.error)
        point, points = np.append(self.unknowns(trial.w), 1.0), []
        sizes = self.scaled.sizes * np.abs(trial.w).max(initial=1)
        for i, (multistart, minima) in enumerate(zip(self.multistarts, trial.minima)):
            leeway = 30 * gap / max(self.solved.mass(i), 1e-2) / self.ratios[i]
            active = are_active(self.sip.blocks[i], point, sizes, minima.points, leeway)
            own = Minima(minima.points[active], minima.values[active])
            slack = self.slack(i, trial.w)
            level = own.values.max(initial=0) + 1e-12 * slack.magnitudes[0]
            points.append((multistart.exhaust(slack, own, level) if every else own).points)
        support = Support(points, self.tight(trial, TIGHT).finite)
        weights, balanced = self.multipliers(trial.w, support)
        if not balanced and bounding and gap < TIGHT:
            # On a continuum of active points, those that gave the bound carry the weight.
            points = [
                np.vstack([p, *(u for k, u in bounding if k == i)]) for i, p in enumerate(points)
            ]
            minima_ = [Minima(p, self.slack(i, trial.w)(p)[:, 0]) for i, p in enumerate(points)]
            finite = self.tight(trial, LOOSE).finite
            support = Support(self.tight(Trial(trial.w, minima_), TIGHT).points, finite)
            weights = self.multipliers(trial.w, support)[0]
        own_weights = support.split(np.maximum(weights, 0) * self.scaled.unit)
        return gather_active(list(zip(self.program.blocks, support.points, own_weights)))
