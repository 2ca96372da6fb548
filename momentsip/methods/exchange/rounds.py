"""The exchange method's rounds: solve a master, examine its minimizers, then cut or branch."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, rational
from momentsip.algebra.region import Region
from momentsip.algebra.roots import is_finite
from momentsip.errors import ModelError
from momentsip.local.lower_level import IndexSearch, Minimizer, all_minima
from momentsip.local.refine import Refiner
from momentsip.methods.exchange.cuts import Extension, fixed_cut
from momentsip.methods.exchange.incumbent import Incumbent
from momentsip.methods.exchange.master import Master, minimize, solve_master
from momentsip.methods.exchange.surrogate import inner_points
from momentsip.methods.loop import Move, Strategy
from momentsip.methods.moment import Moment, warn_of_empty_sets
from momentsip.methods.progress import Progress, Record, Status
from momentsip.model.exact import is_polynomial_problem
from momentsip.reductions.bounding import Enclose
from momentsip.reductions.nonlinear import NonlinearSIP, compile_nonlinear
from momentsip.verify.claims import Cut

ROUNDS = 500  # when neither they nor the time are limited
PATIENCE = 100  # and then the gap must shrink by a tenth in so many
POINTS = 4  # minimizers of one master that are examined
MINIMIZERS = 4  # cuts per constraint and point, beyond one per variable
BOUND_EVERY = 4  # rounds; between these, local search on the master may supply the cuts
TRACKING_AGE = 2  # cuts that follow the minimizer join in after so many rounds,
BRANCHING_AGE = 10  # and may branch after so many
TRACKING_DEGREE = 4  # they have the slack's total degree, which the master must afford
SURROGATE_ROUND = 6  # without a feasible point by then, the value function is tried
GROWTH, WIDEST = 16.0, 1e9  # trial boxes for a master that is unbounded
CAPACITY = 30  # cuts that a node keeps, beyond four per variable and one per round
TIGHT = 1e-6  # minimizers of a feasible point that are this close give cuts


def prepare(progress: Progress, enclose: Enclose) -> NonlinearSIP:
    sip = compile_nonlinear(progress.ledger, enclose)
    warn_of_empty_sets(progress.ledger.verifier.statement.model, sip.empty, progress)
    return sip


class Guarded(NamedTuple):
    """A verified cut, which holds unless one of the guards is negative."""

    cut: Poly
    guards: Sequence[Poly]


@dataclass(eq=False)
class Visit:
    """A master after its round, which `solved` it; None if it is empty.

    Recovery adds the `fresh` cuts to it, and leaves the `guarded` ones for a move to branch on.
    """

    master: Master | None
    solved: Progress | None = None
    fresh: list[Poly] = field(default_factory=list)
    guarded: list[Guarded] = field(default_factory=list)


class Rounds(Strategy[Master, Visit]):
    """The master with the least bound goes first."""

    def __init__(
        self, sip: NonlinearSIP, progress: Progress, enclose: Enclose, rounds: int | None
    ) -> None:
        super().__init__(progress)
        self.sip, self.enclose, self.rounds = sip, enclose, rounds
        self.searches = [IndexSearch(constraint) for constraint in sip.constraints]
        self.incumbent = Incumbent(self.searches, sip.n, progress)
        self.pause = math.inf  # the round after which to stop for now
        self.radius, self.gaps = GROWTH, list[float]()

    def priority(self, node: Master) -> float:
        return node.lower

    @property
    def round(self) -> int:
        return len(self.gaps)

    @property
    def satisfied(self) -> bool:
        gaps, unasked = (
            self.gaps,
            self.rounds is None and math.isinf(self.settings.budget.time_limit),
        )
        stalled = len(gaps) > PATIENCE and not gaps[-1] < 0.9 * gaps[-PATIENCE]
        if spent := self.round == self.rounds or (unasked and (stalled or self.round == ROUNDS)):
            self.progress.reason = (
                f"The gap is still open after round {self.round}. Pass a time_limit or "
                "Exchange(rounds=...) to go on, tighten the bounds on x, or raise tol."
            )
        return spent or self.progress.finished

    @property
    def paused(self) -> bool:
        return self.round >= self.pause

    def _verified(self, claims: Iterable[Cut]) -> list[Guarded]:
        found = []
        for claim in claims:
            self.settings.budget.check()
            if (cut := self.ledger.submit(claim).cut) is not None:
                found.append(Guarded(cut, claim.guards))
        return found

    def roots(self) -> list[Master]:
        """With cuts at spread-out points of the sets that do not move."""
        sip, x = self.sip, np.zeros(self.sip.n)
        count = 3 if all(map(is_finite, sip.spans)) else 2 * sip.n + 3
        fixed = [s for s in self.searches if not s.constraint.moves]
        self.incumbent.known = [s.minimizer(x, y) for s in fixed for y in s.samples(x)[:count]]
        claims = (fixed_cut(c.search.constraint, c.y, sip.spans) for c in self.incumbent.known)
        cuts = [found.cut for found in self._verified(claims)]
        refiners = (
            Refiner(upper_level, self.searches, self.settings.budget)
            for upper_level in sip.upper_levels
        )
        return [
            Master(r, r.upper_level.node, r.upper_level.spans).with_cuts(cuts) for r in refiners
        ]

    def _settled(self, master: Master) -> bool:
        return master.lower >= self.progress.target

    def relax(self, node: Master) -> Visit:
        progress = self.progress
        if self._settled(node) or (narrow := node.narrowed(progress)) is None:
            return Visit(None)
        relaxations = 0 if narrow.age % BOUND_EVERY and self.ledger.best else 1 + (narrow.age > 0)
        master, solved = solve_master(narrow, progress, math.inf if node.thorough else relaxations)
        return Visit(replace(master, age=master.age + 1, thorough=False), solved)

    def _capacity(self, master: Master) -> int:
        """How many cuts a master keeps: a relaxation's cost grows with them."""
        return len(master.cuts) if master.degree <= 1 else CAPACITY + 4 * self.sip.n + master.age

    def _trial_points(self, master: Master) -> list[Array]:
        """Where the master may be unbounded, its minimizers in a box that grows each time."""
        if self.radius > WIDEST:
            why = "The problem may be unbounded: no finite set of cuts bounds the objective"
            raise ModelError(self.sip.ask_for_bounds(why, master.spans))
        frame, radius = master.refiner.system.frame, rational(self.radius)
        box = [(c - r * radius, c + r * radius) for c, r in zip(frame.center, frame.radius)]
        boxed = replace(master, inside=(*master.inside, *Region(len(box)).within(box).inequalities))
        found = minimize(boxed, self.progress, 0, self.progress.target).ledger.solutions
        self.radius *= 2 if found else GROWTH
        return [solution.x for solution in found]

    def _points(self, master: Master, solved: Progress) -> list[Array]:
        """Points of the master to examine. To give cuts, they need not be exactly feasible."""
        points = [solution.x for solution in solved.ledger.solutions]
        searched = bool(solved.history) or solved.ledger.closed
        if not master.bounded and master.lower == -math.inf and (searched or not points):
            return self._trial_points(master)
        if points or not master.bounded:
            return points
        own = replace(master.upper_level, region=master.region, spans=master.spans)
        local = Refiner(own, [], self.settings.budget)
        z = local.descend((local.low + local.high) / 2)
        return [z] if local.holds(z, TIGHT) and local.finite(z)[0] < self.progress.target else []

    def _cuts(self, master: Master, z: Array, minimizers: Sequence[Minimizer]) -> Iterator[Cut]:
        """Cuts from the deepest minimizers of each constraint."""
        settings, late = self.settings, master.age > BRANCHING_AGE
        affordable = master.degree + master.degree % 2 if master.degree > 1 else 1
        if late and settings.order is None and settings.max_order is None:
            affordable = max(affordable, TRACKING_DEGREE)
        for search in self.searches:
            constraint = search.constraint
            own = sorted((c for c in minimizers if c.search is search), key=lambda c: c.value)
            tracking = master.age > TRACKING_AGE and constraint.slack.degree <= affordable
            for minimizer in own[: MINIMIZERS + self.sip.n]:
                if not constraint.moves:
                    yield fixed_cut(constraint, minimizer.y, master.spans)
                elif cut := Extension(minimizer, z, master.spans).cut(False):
                    yield cut
                cut = Extension(minimizer, z, master.spans).cut(True) if tracking else None
                if cut and (late or not cut.guards):
                    yield cut

    def _shared_cuts(self, master: Master) -> list[Poly]:
        """Cuts at new feasible points, for all masters: near a regular solution they are enough."""
        whole, cuts = replace(master, spans=[*self.sip.spans, *master.spans[self.sip.n :]]), []
        while self.incumbent.fresh:
            z, minimizers = self.incumbent.fresh.pop()
            claims = self._cuts(whole, z, [c for c in minimizers if c.depth > -TIGHT])
            cuts += [found.cut for found in self._verified(c for c in claims if not c.guards)]
        if cuts:
            self.open = [
                (bound, k, other.with_cuts(cuts), why) for bound, k, other, why in self.open
            ]
        return cuts

    def _examine(self, master: Master, z: Array) -> list[Guarded]:
        """Look for feasible points near z, and cut z off."""
        incumbent, refiner = self.incumbent, master.refiner
        minimizers = all_minima(self.searches, z)
        incumbent.improve(refiner, z, minimizers, bool(master.outside))
        minimizers += incumbent.offer(refiner, z, minimizers)
        if self._settled(master):
            return []
        cuts = self._verified(self._cuts(master, z, [c for c in minimizers if c.violated]))
        if not cuts:
            incumbent.escape(refiner, z, minimizers)
        return cuts

    def _add_cuts(self, visit: Visit, master: Master, points: list[Array]) -> None:
        cuts = []
        for z in points:
            if master.refiner.finite(z)[0] <= self.incumbent.ceiling:
                cuts += self._examine(master, z)
        if self.round == SURROGATE_ROUND and self.ledger.best is None:
            for z in inner_points(self.sip, master.upper_level, self.progress):
                self.incumbent.examine(master.refiner, z)
        if self.progress.finished:
            return
        plain = [found.cut for found in cuts if not found.guards] + self._shared_cuts(master)
        visit.fresh = [cut for cut in plain if cut not in master.cuts]
        visit.guarded = [c for c in cuts if c.guards and not set(c.guards) & set(master.outside)]
        known = [*points, *(s.x for s in self.ledger.solutions if len(s.x) == self.sip.n)]
        visit.master = master.thinned(known, self._capacity(master)).with_cuts(visit.fresh)

    def recover(self, node: Master, visit: Visit) -> Record | None:
        if (master := visit.master) is None:
            return None
        self.gaps.append(self.progress.gap)
        text = f"{len(master.cuts)} cuts, {len(self.open)} open"
        solved = visit.solved
        assert solved is not None
        last = Record(0, solved.ledger.upper, solver="local search")
        if solved.history:
            last = solved.history[-1]
            text = f"master of order {last.order}, {text}"
        if solved.estimate is not None:
            self.progress.guess(*solved.estimate)
        is_plain = is_polynomial_problem(self.ledger.lifted.statement.model) and not self.searches
        if solved.ledger.status is Status.UNBOUNDED and is_plain:
            Moment()._run(self.progress, self.enclose)  # the master is the whole problem
        elif not self._settled(master):
            self._add_cuts(visit, master, self._points(master, solved)[:POINTS])
        return replace(last, order=self.round, representation=text)

    def close(self, node: Master, visit: Visit) -> list[Master] | None:
        return [] if visit.master is None or self._settled(visit.master) else None

    def branch(self, node: Master, visit: Visit) -> list[Master] | None:
        master = visit.master
        if master is None or not visit.guarded:
            return None
        due = master.age > BRANCHING_AGE and master.age % 3 == 0
        return (
            list(master.branches(self.ledger, *visit.guarded[0]))
            if due or not visit.fresh
            else None
        )

    def cut(self, node: Master, visit: Visit) -> list[Master] | None:
        master = visit.master
        if master is None or not (
            visit.fresh or (not master.bounded and master.lower == -math.inf)
        ):
            return None
        return [master]

    def bound(self, node: Master, visit: Visit) -> list[Master] | None:
        """A master that stopped at a point, which then gave no cut, is solved to the end."""
        master, solved = visit.master, visit.solved
        if master is None or solved is None or node.thorough or solved.ledger.closed:
            return None
        return [replace(master, thorough=True)] if solved.ledger.best else None

    def give_up(self, node: Master, visit: Visit) -> list[Master]:
        progress, master, solved = self.progress, visit.master, visit.solved
        assert master is not None and solved is not None
        if solved.ledger.status is Status.OPTIMAL and solved.ledger.upper < progress.target:
            progress.reason = progress.reason or (
                "No cut removes the master's minimizer, which is not feasible: the infimum may "
                "not be attained, or the index set has no interior there. Raise tol, or "
                "parametrize the set so that it does not depend on x."
            )
        elif not master.bounded:
            progress.reason = self.sip.ask_for_bounds("The master's gap stays open", master.spans)
        else:
            progress.reason = "The master's gap stays open. Raise tol, or leave out order."
        return []

    moves = (
        Move("close", "nothing here is better", close),
        Move("branch", "the cut holds only where its point stays in the set", branch),
        Move("cut", "the master's minimizer is not feasible", cut),
        Move("relax", "the master's first point gives no cut", bound),
        Move("give up", "there is no cut to add", give_up),
    )
