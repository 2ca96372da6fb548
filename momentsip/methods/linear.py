"""The moment hierarchy for linear semi-infinite programs (Guo, sections 3.1 and 3.2).

The sum-of-squares side gives a feasible x, and points of the index sets give the other bound.
Infeasibility and unboundedness are shown by two auxiliary programs of the same kind.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from momentsip.algebra.dense import Array, mm
from momentsip.algebra.exact import Poly
from momentsip.algebra.series import Series
from momentsip.methods import schedule
from momentsip.methods.auxiliary import FeasibilitySearch, RaySearch
from momentsip.methods.oracle import minimize
from momentsip.methods.progress import Progress, Status
from momentsip.methods.rounds import LOOSE, Round, Trial
from momentsip.recover.feasibility import OVERSIZE, onto_finite_rows
from momentsip.recover.search import Landscape
from momentsip.reductions.conditioning import condition
from momentsip.reductions.intervals import deflate, grade
from momentsip.reductions.program import LinearSIP
from momentsip.relax.assemble import Outline

GRADINGS = 5  # times that intervals are cut closer around the active points
RETRIES = 2  # further solves at one order, each centred on the last answer
ACCURACY_GAP = 1e-4  # a relative gap below this is blamed on accuracy, not on the order
CANCELLATION = 1e-3  # a slack this much smaller than its terms gains digits from recentring


class Hierarchy:
    """Raises the order on one formulation of the problem."""

    def __init__(self, sip: LinearSIP, progress: Progress, graded: bool = False) -> None:
        self.graded, self._vouched = graded, False
        self.sip, self.progress, self.settings = sip, progress, progress.settings
        self._is_exact = all(map(schedule.is_exact, sip.blocks))
        self.focus: list[Array] = []  # each block's tight points at the last answer
        shared: dict[object, Landscape] = {}
        self.landscapes = []
        for b in sip.blocks:
            key = b.domain.region, b.domain.bounded, b.size, b.domain.frame.radius
            self.landscapes.append(shared.setdefault(key, Landscape(b.domain, b.size)))

    def attempt(self, plan: Outline, order: int) -> None:
        """Get what one relaxation can give."""
        progress = self.progress
        if not self.sip.cost[:-1].any():
            progress.raise_lower(float(self.sip.cost[-1]))
            record = self._find_point(plan).record(order)
            progress.record(replace(record, bound=progress.upper))
            if not progress.finished:  # a margin spoils slacks that must vanish somewhere
                self._optimize(plan, order)
            return
        last = self._optimize(plan, order)
        if progress.best is None:
            self._find_point(plan)
            if progress.best and not last.solved.usable and self._is_far(progress.best.points[0]):
                last = self._optimize(plan, order)
            if progress.best is not None and last.solved.usable:
                blends = (last.candidate(t, True) for t in last.blends(progress.best.points[0]))
                progress.offer(next(filter(None, blends), progress.best))
        if not (progress.finished or last.solved.usable or last.solved.ray):
            last.exchange(math.inf)
            progress.raise_lower(last.witness.lower)
        unbounded_below = progress.best is not None and progress.lower == -math.inf
        if unbounded_below and RaySearch(plan, self.landscapes, self.settings).found():
            progress.verdict = Status.UNBOUNDED
        if last.scaled.rank_in_doubt and not progress.finished:
            progress.note(
                "Some unknowns' coefficients are linearly dependent to within rounding, so points "
                "give no bound. Use fewer of them, or a PolynomialVariable on this very set."
            )

    def _rescalings(self, stretch: int) -> Iterator[tuple[int, Array | None]]:
        """Other stretches and centres, for when the usual scaling gives nothing."""
        if self.graded:
            yield stretch, None
        # Finite rows hardly count in that scaling, but they may hold x far from the origin.
        best, origin = self.progress.best, np.zeros(self.sip.count)
        centre = best.points[0] if best else onto_finite_rows(self.sip, origin)
        # On intervals no higher order follows, so the search for a point tries a near centre too.
        if self._is_far(centre) or (stretch < 0 and not best and centre.any() and self._is_exact):
            yield 0, centre

    def _is_far(self, x: Array) -> bool:
        if len(x) != self.sip.count or not x.any():  # an earlier model's point may be shorter
            return False
        return bool((np.abs(x) > OVERSIZE * condition(self.sip).sizes).any())

    def _rescaled(self, failed: Round) -> Round:
        """The first rescaling that gives a solution, or else the last one around the origin."""
        for stretch, centre in self._rescalings(1):
            other = Round(failed.plan, self.landscapes, self.settings, None, stretch, centre)
            if other.solved.usable:
                return other
            failed = other if centre is None else failed
        return failed

    def _optimize(self, plan: Outline, order: int) -> Round:
        progress, previous = self.progress, None
        for _ in range(1 + RETRIES):
            gap = progress.upper - progress.lower
            current = Round(plan, self.landscapes, self.settings, previous)
            if previous is None and not current.solved.usable:
                current = self._rescaled(current)
            if current.solved.usable:
                self._harvest(current)
                self.focus = current.tight(current.first, LOOSE).points
            elif current.solved.ray:  # it may pass for one only where the columns are faint
                slacks = (
                    b.data.combine(np.append(current.solved.x, 0)) for b in current.program.blocks
                )
                self.focus = [self._lowest(*pair) for pair in zip(self.landscapes, slacks)]
            progress.record(current.record(order))
            stagnant = previous and gap < math.inf and not progress.upper - progress.lower < gap / 2
            if not current.solved.usable or stagnant or not self._short_of_digits(current):
                break
            previous = current
        return current

    @staticmethod
    def _lowest(landscape: Landscape, slack: Series) -> Array:
        if not landscape.exhaustive:
            return np.zeros((0, landscape.n))
        minima = landscape.minima(slack, [])
        return minima.points[minima.values <= LOOSE * slack.magnitudes[0]]

    def _find_point(self, plan: Outline) -> Round:
        for stretch, centre in chain([(0, None)], self._rescalings(-1)):
            search = FeasibilitySearch(plan, self.landscapes, self.settings, stretch, centre)
            if search.candidate or search.infeasible:
                break
        if search.candidate is not None:
            self.progress.offer(search.candidate)
        elif search.infeasible:
            self.progress.verdict = Status.INFEASIBLE
        elif search.round.solved.usable:
            self.focus = search.round.tight(search.round.first, LOOSE).points
        return search.round

    def _closes(self, current: Round, trial: Trial | None) -> bool:
        """Offer a trial. One that closes the gap is preferred even to a lower upper bound."""
        progress = self.progress
        progress.raise_lower(current.witness.lower)
        if not (candidate := trial and current.candidate(trial, progress.best is not None)):
            return False
        consistent = candidate.upper >= progress.lower - progress.allowance(candidate.value)
        if consistent and progress.closes(candidate):
            progress.best = candidate
            return True
        progress.offer(candidate)
        return False

    def _harvest(self, current: Round) -> None:
        progress = self.progress

        def meets_lower(value: float) -> bool:
            return value - progress.lower <= progress.allowance(value)

        last = current.first
        for trial in current.polished():
            last = trial
            if self._closes(current, trial):
                return
            unviolated = min((m.least for m in trial.minima), default=0) > -1e-9
            promising = unviolated and meets_lower(current.witness.objective(trial.w))
            for certify in (current.refitted, current.recertified) if promising else ():
                if self._closes(current, certify(trial)):
                    return
        if self._closes(current, current.first):
            return
        current.exchange(current.value - progress.allowance(current.value) / 10)
        if not self._closes(current, current.first) and meets_lower(current.value):
            self._closes(current, current.restored())
        if not progress.finished and meets_lower(current.witness.objective(last.w)):
            self._vouch(current, last)

    def _vouch(self, current: Round, trial: Trial) -> None:
        """On unbounded sets without an exact certificate, minimize each slack on its own."""
        unbounded = [i for i, land in enumerate(self.landscapes) if land.is_open_ended]
        plain = all(
            not (b.domain.infinity or b.size) for b in (self.sip.blocks[i] for i in unbounded)
        )
        if self._vouched or not unbounded or not plain or current.anchor is not None:
            return
        self._vouched, depths = True, trial.depths.copy()
        notes: list[str] = []
        x = [*current.unknowns(trial)[0].tolist(), 1.0]
        for i in unbounded:
            piece, order = self.sip.blocks[i].piece, current.plan.shapes[i].order
            slack = Poly.sum(p * x[part.unknown] for part, p in piece.parts.items())
            settings = replace(
                self.settings, order=None, max_order=order + 1, tol=self.settings.tol / 10
            )
            found = minimize(piece.region, slack, settings, self.progress.scale)
            depths[i], notes = max(0.0, -found.lower) * current.ratios[i], notes + found.notes
        solvable = self.progress.best is not None
        if candidate := current.candidate(replace(trial, depths=depths), solvable, vouched=True):
            self.progress.offer(candidate)
            for note in notes:
                self.progress.note(note)

    def _short_of_digits(self, current: Round) -> bool:
        """Whether solving again around this answer is likely to help."""
        progress, value = self.progress, current.value
        if progress.finished:  # a tiny optimum should also be right relatively
            x = np.append(current.scaled.outer(current.first.w), 1.0)
            sizes = [np.abs(mm(b.data.coefficients, x)).sum() for b in self.sip.blocks]
            terms = [b.data.magnitudes @ np.abs(x) for b in self.sip.blocks]
            cancels = any(1e-14 * b < a < CANCELLATION * b for a, b in zip(sizes, terms))
            return cancels and progress.upper - progress.lower > 10 * self.settings.tol * abs(value)
        size = max(abs(value), current.scaled.unit)
        near = abs(value - progress.lower) < ACCURACY_GAP * size
        return self._is_exact or progress.best is None or near


def _attempts(hierarchy: Hierarchy, order: int, later: bool) -> None:
    progress = hierarchy.progress
    stalled = schedule.has_stalled(progress, order)
    for plan in schedule.outlines(hierarchy.sip, order, later, progress.settings, stalled):
        hierarchy.attempt(plan, order)
        if progress.finished:
            return


def _repairs(hierarchy: Hierarchy) -> Iterator[Hierarchy]:
    """Equivalent programs without what costs digits on an interval: forced roots, wide range."""
    if not len(hierarchy.sip.equalities) and (deflated := deflate(hierarchy.sip)) is not None:
        yield (hierarchy := Hierarchy(deflated, hierarchy.progress))
    for _ in range(GRADINGS):
        if (graded := grade(hierarchy.sip, hierarchy.focus)) is None:
            return
        yield (hierarchy := Hierarchy(graded, hierarchy.progress, graded=True))


def solve_linear(formulations: Sequence[Callable[[], LinearSIP]], progress: Progress) -> None:
    """Work on each formulation in turn, order by order, until the bounds meet.

    All formulations have the same unknowns; later ones are built only if they are needed.
    """
    sip = formulations[0]()
    if len(sip.equalities):  # roots that they force can hide a contradiction from the solver
        sip = deflate(sip) or sip
    hierarchies = [Hierarchy(sip, progress)]
    blocks = hierarchies[0].sip.blocks
    span = schedule.orders(blocks, progress.settings)

    def candidates(order: int) -> Iterator[Hierarchy]:
        for i, make in enumerate(formulations):
            if i == len(hierarchies):
                hierarchies.append(Hierarchy(make(), progress))
            yield hierarchies[i]
        for i, plain in enumerate(list(hierarchies) if order == span[0] else ()):
            for repaired in _repairs(plain):
                hierarchies[i] = repaired
                yield repaired

    for order in span:
        try:
            for hierarchy in candidates(order):
                _attempts(hierarchy, order, order > span[0])
                if progress.finished:
                    return
        except schedule.TooMuchWork:
            schedule.explain_stop(progress, order, True)
            break
    else:
        schedule.explain_stop(progress, span[-1], False)
    if all(map(schedule.is_exact, blocks)):
        progress.reason = (
            "The relaxation is exact, so accuracy is what is missing: the optimum may not be "
            "attained, or no x may satisfy the constraints strictly. Raise tol, bound the "
            "variables, or state forced equalities as such."
        )
    if any(b.domain.infinity is not None for b in blocks):
        progress.note(
            "An index set is unbounded. If it is not closed at infinity, homogenizing makes the "
            "feasible side too conservative, and no order closes the gap: add redundant "
            "constraints that cut off the false directions, or bound the set. A point also counts "
            "as feasible there only with a certificate that has a strict interior."
        )
