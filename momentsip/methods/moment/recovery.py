"""Solution recovery for a linear program: from a solved round to claims on both sides.

The feasible side comes first. Recovery has two halves, `begin` and `finish`, so that the loop can
reduce the relaxation to a face between them.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.local.cubature import cubature
from momentsip.local.discretization import Discretization
from momentsip.methods.moment.feasible import Effort, FeasibleSide
from momentsip.methods.moment.readout import Readout
from momentsip.methods.moment.rounds import LOOSE, TIGHT, Round, Trial
from momentsip.methods.moment.sites import BlockSites, Site
from momentsip.reductions.scale import Conditioned
from momentsip.verify.claims import IndexPoint, Point
from momentsip.verify.ledger import Ledger
from momentsip.verify.primal import Solution

INACCURATE = 1e-9  # a round with a larger error first backs off, and then tries for more
FEW_UNKNOWNS = 60  # up to here, the simplex method follows where no weights are all positive


class Recovery:
    """`always` are points that every discretization includes. `own` scales the problem itself."""

    auxiliary = False

    def __init__(
        self, current: Round, ledger: Ledger, own: Conditioned, always: Sequence[IndexPoint]
    ) -> None:
        self.round, self.ledger, self.own = current, ledger, own
        self.heavy: list[Site] = []  # points that have carried weight, in this round or an earlier
        self.side = FeasibleSide(current, ledger, self.auxiliary)
        self.sites, budget = BlockSites(own.program, current.multistarts), current.settings.budget
        self.dual = Discretization(ledger, own, self.sites, budget, always, self.auxiliary)

    @property
    def promises_more(self) -> bool:
        """Whether the round's solution is a better point than any that has been proved."""
        raise NotImplementedError

    def begin(self) -> None:
        raise NotImplementedError

    def adopt(self, claim: Point) -> None:
        """Submit a point from elsewhere."""
        raise NotImplementedError

    def finish(self) -> None:
        raise NotImplementedError

    def readout(self) -> Readout | None:
        """For the best point, if it is this round's. An auxiliary program has no multipliers."""
        best = self.ledger.best
        solved = self.side.behind.get(best, self.round.solved) if best else self.round.solved
        if not Readout.fits(solved):
            return None
        if not self.auxiliary:
            return Readout.of(solved, self.own.unit)
        return Readout.of(solved, 0.0, float(solved.x[0]))

    def _trial_at(self, x: Array) -> Trial:
        w = self.round.scaled.inner(np.append([0.0] * self.auxiliary, x))
        return Trial(w, self.round.search(w, [[m.points] for m in self.round.first.minima]))

    def _bound(self, trial: Trial, w: Array, target: float) -> None:
        """The other side, by linear programs."""
        sites = [(i, u) for i, minima in enumerate(trial.minima) for u in minima.points]
        near = self.sites.around(self.round.tight(trial, LOOSE).sites)
        several = any(m.domain.n > 1 for m in self.round.multistarts) and not self.auxiliary
        if several:
            known, flops = (sites, near + self.heavy), self.round.plan.flops
            self.heavy = cubature(self.dual, self.sites.scattered, w, known, target, flops)
        is_left = not several or (len(w) <= FEW_UNKNOWNS and self.ledger.lower == -math.inf)
        if is_left and not self.ledger.closed:
            self.dual.exchange(w, sites + near, target)


class OptimumRecovery(Recovery):
    """With `wants_digits`, points are claimed though the gap is closed."""

    def __init__(
        self, current: Round, ledger: Ledger, always: Sequence[IndexPoint], wants_digits: bool
    ) -> None:
        super().__init__(current, ledger, current.scaled, always)
        self.wants_digits, self.best = wants_digits, current.first
        self._backed_off: Solution | None = None
        self._polished: list[Trial] = []  # those that have not yet given their bound
        self._found: list[tuple[Solution, Trial]] = []

    def _enough(self, trial: Trial) -> float:
        value = self.own.objective(trial.w)
        return value + self.ledger.allowance(value) / 2

    @property
    def promises_more(self) -> bool:
        enough = min(self._enough(self.round.first), self._enough(self.best))
        return self.round.solved.usable and enough < self.ledger.proved_upper

    def _claim(self, trial: Trial, effort: Effort) -> None:
        if (enough := self._enough(trial)) < self.ledger.upper or self.wants_digits:
            self._found += [(s, trial) for s in self.side.claim(trial, effort, enough)]

    def _bound_at_active_points(self) -> None:
        while self._polished and not (self.ledger.closed and self.dual.support):
            trial = self._polished.pop(0)
            assert trial.support is not None
            self.dual.bound(trial.support.sites, trial.w)

    def begin(self) -> None:
        current = self.round
        if not current.solved.usable:
            return
        if self.side.certified and current.solved.conic.error > INACCURATE and self.promises_more:
            self._backed_off = self.side.raised().solution
        for trial in current.polished():
            self._polished.append(trial)
            self._claim(trial, Effort.BESIDE)
            if self.ledger.best is not None or not self.side.certified:
                self._bound_at_active_points()
            if min((m.least for m in trial.minima), default=0) > -1e-9:
                self.best = trial
            if self.ledger.closed and self._found:
                break
        else:
            if not self._found:
                self._claim(current.first, Effort.RESTORED)
        self._report_active_sets()

    def adopt(self, claim: Point) -> None:
        if (solution := self.ledger.submit(claim).solution) is not None:
            self.best = self._trial_at(claim.x)
            self._found.append((solution, self.best))
            self._report_active_sets()

    def finish(self) -> None:
        current, ledger, first = self.round, self.ledger, self.round.first
        if not current.solved.usable:
            if not current.solved.ray:
                self._bound(first, first.w, math.inf)
            return
        if ledger.closed and self._found:
            return
        try:
            if not self._found:
                self._claim(first, Effort.INSIDE)
            self._bound_at_active_points()
            if not self._found and (self.best is first or ledger.best is None):
                self._claim(self.best, Effort.ALL)
            if not ledger.closed:
                value = self.own.objective(self.best.w)
                start = first if self.best.support else self.best
                self._bound(start, start.w, value - ledger.allowance(value) / 10)
            if not ledger.closed and self.best is not first:
                self._claim(self.best, Effort.ALL)
            if not ledger.closed and self.best is not first and ledger.best is None:
                self._claim(first, Effort.ALL)
        finally:
            self._report_active_sets()

    def _report_active_sets(self) -> None:
        ledger = self.ledger
        if (solution := ledger.best) is None:
            return
        own = [trial for other, trial in self._found if other is solution]
        own += [self.round.first] * (solution is self._backed_off)
        if not own and ledger.closed and self.round.is_near(self.best, solution.x):
            own = [self.best]  # the point is an earlier round's, but the bound is this one's
        for trial in own:
            solution.active = self.round.active_sets(
                trial, ledger.lower, self.dual.support, ledger.closed
            )


class PointRecovery(Recovery):
    """For the program whose first unknown is a level: a point, or a Farkas combination."""

    auxiliary = True

    @property
    def _level(self) -> float:
        """Zero if it is so within the solver's error."""
        level = float(self.round.scaled.outer(self.round.first.w)[0])
        return level * (abs(level) > max(TIGHT, 100 * self.round.solved.conic.error))

    @property
    def promises_more(self) -> bool:
        return self.round.solved.usable and self.ledger.best is None and self._level <= 0

    def _unscaled(self, w: Array) -> Array:
        level, *x = self.round.scaled.outer(w)
        return np.append(level, self.own.inner(np.array(x)))

    def _claim(self, trial: Trial, effort: Effort) -> None:
        for solution in (
            () if self.ledger.closed or self.ledger.best else self.side.claim(trial, effort)
        ):
            solution.active = self.round.touching(trial)

    def begin(self) -> None:
        current = self.round
        for trial in trials(current):
            if trial.support is not None and current.scaled.outer(trial.w)[0] > 0:
                self.dual.bound(trial.support.sites, self._unscaled(trial.w))
            if self._level < 0 or not self.side.certified:  # or else no certificate has a margin
                self._claim(trial, Effort.RESTORED if trial is current.first else Effort.BESIDE)
            if self.ledger.closed or self.ledger.best:
                return

    def adopt(self, claim: Point) -> None:
        if (solution := self.ledger.submit(claim).solution) is not None:
            solution.active = self.round.touching(self._trial_at(claim.x))

    def finish(self) -> None:
        first = self.round.first
        if self.round.solved.usable:
            self.side.has_certificate = self._level <= 0
            self._claim(first, Effort.ALL)
        if not (self.ledger.closed or self.ledger.best):
            self._bound(first, self._unscaled(first.w), 1e-9)


def trials(current: Round) -> Iterator[Trial]:
    return chain(current.polished(), [current.first]) if current.solved.usable else iter(())
