"""The moment hierarchy for linear semi-infinite programs (Guo, sections 3.1 and 3.2).

The sum-of-squares side proposes a feasible x, and points of the index sets the other bound. Two
auxiliary programs of the same kind look for any feasible x, or a Farkas combination, and for a
ray.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from momentsip.algebra.dense import Array, mm
from momentsip.local.discretization import Discretization
from momentsip.local.interior import onto_finite_rows
from momentsip.local.multistart import Multistart
from momentsip.methods.loop import Move, Strategy
from momentsip.methods.moment import pointwise, schedule
from momentsip.methods.moment.auxiliary import Task, ray_program, with_level
from momentsip.methods.moment.faces import ExactRelaxation
from momentsip.methods.moment.feasible import Effort, FeasibleSide
from momentsip.methods.moment.infinity import index_set_faults
from momentsip.methods.moment.readout import Readout
from momentsip.methods.moment.recovery import OptimumRecovery, PointRecovery, Recovery, trials
from momentsip.methods.moment.rounds import Round
from momentsip.methods.moment.sites import BlockSites, Site
from momentsip.methods.progress import Progress, Record
from momentsip.reductions.intervals import subdivided
from momentsip.reductions.program import LinearSIP
from momentsip.reductions.scale import condition
from momentsip.relax.assemble import Outline, outline
from momentsip.verify.claims import IndexPoint
from momentsip.verify.primal import Solution

SUBDIVISIONS = 5  # times that intervals are cut closer around the active points
INTERPOLATIONS = 6  # times that functions are interpolated anew, with the points that were missed
RECENTRINGS = 2  # further solves at one order, each centred on the last answer
ACCURACY_GAP = 1e-4  # a relative gap below this is blamed on accuracy, not on the order
ACCURATE = 1e-10  # a solver's error that solving again will not lower
CANCELLATION = 1e-3  # a slack this much smaller than its terms gains digits from recentring
DEAR, CHEAPER = 1e9, 3  # flops from which formulations are compared; the factor that decides
FAR = 100.0  # times the size that the data suggest for x

Build = Callable[[Sequence[IndexPoint]], LinearSIP]  # given the points that interpolants missed


@dataclass(eq=False)
class Formulation:
    """One program for the problem. `focus` holds each block's tight points at its last answer."""

    sip: LinearSIP
    subdivisions: int = 0
    focus: list[Array] = field(default_factory=list)
    heavy: list[Site] = field(default_factory=list)  # points that have carried weight
    orders: set[int] = field(default_factory=set)  # at which it has been solved

    @cached_property
    def multistarts(self) -> list[Multistart]:
        shared: dict[object, Multistart] = {}
        keys = (
            (b.domain.region, b.domain.bounded, b.size, b.domain.frame.radius)
            for b in self.sip.blocks
        )
        return [
            shared.setdefault(k, Multistart(b.domain, b.size))
            for k, b in zip(keys, self.sip.blocks)
        ]

    @cached_property
    def sizes(self) -> Array:
        return condition(self.sip).sizes

    @property
    def is_exact(self) -> bool:
        return all(map(schedule.is_exact, self.sip.blocks))


@dataclass(frozen=True, eq=False)
class Attempt:
    """One solve. `stretch`, `centre` and `previous` say how it is scaled, as for `Round`.

    A stage is the attempts on one plan. `done` lists those so far, `main` is the last that sought
    the optimum, and `stronger` gives the further plans of this order. With a `face`, it goes on
    from a round that has been solved, on that round's minimal face.
    """

    form: Formulation
    order: int
    plan: Outline
    stronger: Iterator[Outline]
    task: Task = Task.OPTIMUM
    stretch: int = 0
    centre: Array | None = None
    previous: Round | None = None
    main: Round | None = None
    done: tuple[tuple[Task, str], ...] = ()
    gap: float = math.inf  # before this attempt
    face: tuple[ExactRelaxation, Recovery] | None = None


class Hierarchy(Strategy[Attempt, Round]):
    """The formulations have the same unknowns; later ones are built only if they are needed."""

    def __init__(
        self, builds: Sequence[Build], progress: Progress, always: Sequence[IndexPoint] = ()
    ) -> None:
        super().__init__(progress)
        self.builds, self.always = builds, always
        self.forms = [Formulation(builds[0](()))]
        self.orders = schedule.orders(self.forms[0].sip.blocks, self.settings)
        self.missed: list[IndexPoint] = []
        self._interpolated = [0]  # how many points had been missed at each interpolation
        self._wants_digits = False
        self._face: tuple[ExactRelaxation, Recovery] | None = None  # one that is worth a step
        self._reduced: set[tuple] = set()

    @property
    def satisfied(self) -> bool:
        return self.progress.finished and not self._wants_digits

    def stage(self, form: Formulation, order: int) -> list[Attempt]:
        form.orders.add(order)
        stalled, later = schedule.stalled_orders(self.progress, order), order > self.orders[0]
        plans = schedule.outlines(form.sip, order, later, self.settings, stalled)
        try:
            plan = next(plans)
        except schedule.TooMuchWork:
            schedule.explain_stop(self.progress, order, True)
            return []
        # With no objective, the auxiliary program gives the x with the widest margins.
        task = Task.OPTIMUM if form.sip.cost[:-1].any() else Task.POINT
        return [Attempt(form, order, plan, plans, task, done=((task, ""),))]

    def start(self) -> list[Attempt]:
        """With the first formulation, unless another is far cheaper and may give a point sooner."""
        first = self.stage(self.forms[0], self.orders[0])
        if len(self.builds) > 1 and first and first[0].plan.flops > DEAR:
            self.forms += [Formulation(build(())) for build in self.builds[1:]]
            other = self.stage(self.forms[-1], self.orders[0])
            cheaper = bool(other) and CHEAPER * other[0].plan.flops < first[0].plan.flops
            self.forms[0 if cheaper else -1].orders.clear()
            return other if cheaper else first
        return first

    def relax(self, node: Attempt) -> Round:
        if node.face is not None:
            return node.face[1].round
        plan, centre = node.plan, node.centre
        if node.task is Task.POINT:
            plan = replace(
                plan, sip=with_level(plan.sip, condition(plan.sip, centre, node.stretch), True)
            )
            centre = None if centre is None else np.append(0.0, centre)
        elif node.task is Task.RAY:
            plan = replace(plan, sip=ray_program(plan.sip))
        return Round(
            plan, node.form.multistarts, self.settings, node.previous, node.stretch, centre
        )

    def _recovery(self, node: Attempt, current: Round) -> Recovery:
        if node.task is Task.POINT:
            own = condition(node.plan.sip, node.centre, node.stretch)
            return PointRecovery(current, self.ledger, own, self.always)
        if current.solved.usable:
            x = current.scaled.outer(current.first.w)
            self.progress.guess(current.value, x, current.solved.conic.error, True)
        return OptimumRecovery(current, self.ledger, self.always, self._wants_digits)

    def _exact(self, node: Attempt, recovery: Recovery) -> ExactRelaxation | None:
        """The round in rationals, if that is new and could give a point that floats did not.

        On the whole space it has a power of |u|**2 in place of the sphere, and may need one more.
        """
        side, extra = recovery.side, node.order - self.orders[0]
        spherical = any(b.template and b.template.sphere for b in side.program.blocks)
        on_cone = extra > 0 and spherical and node.face is None
        may_be_singular = side.certified or any(
            m.is_point and m.size for m in node.form.multistarts
        )
        if self.ledger.closed or not may_be_singular or not (recovery.promises_more or on_cone):
            return None
        extra += node.face is not None and spherical
        exact = ExactRelaxation(self.ledger.lifted, node.plan, extra)
        if not (exact.applies and (recovery.promises_more or exact.has_multipliers)):
            return None
        if exact.outline in self._reduced:
            return None
        self._reduced.add(exact.outline)
        return exact

    def _note_readout(
        self, recovery: Recovery, before: Solution | None, identities: list
    ) -> Solution | None:
        """If the round has given the best point, it is the one behind the answer. Returns that."""

        def readout() -> Readout | None:
            found = recovery.readout()
            return (found or Readout({}, {})).with_identities(identities) if identities else found

        if self.ledger.best is not before and self.ledger.lifted is self.ledger.verifier:
            self.progress.readout = readout
        return self.ledger.best

    def _claim(self, node: Attempt, current: Round) -> None:
        before, identities = self.ledger.best, []
        if node.face is None:
            (recovery := self._recovery(node, current)).begin()
        else:
            exact, recovery = node.face
            if (claim := exact.point(self.ledger.proved_upper, self.settings.budget)) is not None:
                recovery.adopt(claim)
                identities = exact.certificates(claim)
        before = self._note_readout(recovery, before, identities)
        if (following := self._exact(node, recovery)) is not None:
            self._face = following, recovery
            return
        recovery.heavy, recovery.side.search = node.form.heavy, not (self._reduced or node.previous)
        recovery.finish()
        self._note_readout(recovery, before, [])
        node.form.heavy = recovery.heavy
        self.missed += recovery.side.missed
        if not self.ledger.closed:
            node.form.focus = current.focus or node.form.focus

    def recover(self, node: Attempt, current: Round) -> Record | None:
        """Only the attempts that bear on the objective have a record."""
        aimless, self._face = not node.plan.sip.cost[:-1].any(), None
        if aimless and self.ledger.lower == -math.inf:
            scaled, budget = condition(node.plan.sip), self.settings.budget
            sites = BlockSites(scaled.program, node.form.multistarts)
            dual = Discretization(self.ledger, scaled, sites, budget, self.always)
            dual.bound([], np.zeros(node.plan.sip.count))
        if node.task is not Task.RAY:
            self._claim(node, current)
        elif not current.scaled.rank_in_doubt:
            side = FeasibleSide(current, self.ledger, auxiliary=True, ray=True)
            for trial in trials(current):
                if not self.ledger.closed:
                    side.claim(trial, Effort.ALL)
        self._wants_digits = self.progress.finished and self._gains_digits(node, current)
        record = current.record(node.order)
        if node.face is not None:
            record = replace(record, iterations=0, representation="rational, on a face")
        if node.task is Task.OPTIMUM:
            if current.scaled.rank_in_doubt and not self.progress.finished:
                self.progress.note(
                    "Some unknowns' coefficients are linearly dependent to within rounding. Use "
                    "fewer of them, or a PolynomialVariable on this very set."
                )
            return record
        return replace(record, bound=self.ledger.upper) if aimless and len(node.done) == 1 else None

    def _next(
        self, node: Attempt, current: Round, task: Task, how: str = "", **scaling: Any
    ) -> list[Attempt] | None:
        """A further attempt in this stage, unless it has been made."""
        if (task, how) in node.done:
            return None
        main = current if node.task is Task.OPTIMUM else node.main
        plain = Attempt(node.form, node.order, node.plan, node.stronger, task, main=main)
        return [replace(plain, done=(*node.done, (task, how)), gap=self.progress.gap, **scaling)]

    def _gains_digits(self, node: Attempt, current: Round) -> bool:
        """Whether solving again around this answer is likely to help."""
        ledger, gap, value = self.ledger, self.progress.gap, current.value
        if node.task is not Task.OPTIMUM or not current.solved.usable:
            return False
        if (Task.OPTIMUM, f"answer {RECENTRINGS}") in node.done:
            return False
        if node.previous and node.gap < math.inf and not gap < node.gap / 2:
            return False
        if self.progress.finished:  # a tiny optimum should also be right relatively
            x, blocks = np.append(current.scaled.outer(current.first.w), 1.0), current.sip.blocks
            sizes = [np.abs(mm(b.data.coefficients, x)).sum() for b in blocks]
            terms = [b.data.magnitudes @ np.abs(x) for b in blocks]
            cancels = any(1e-14 * b < a < CANCELLATION * b for a, b in zip(sizes, terms))
            return cancels and gap > 10 * self.settings.tol * abs(value)
        if ledger.upper < value + ledger.allowance(value) and current.solved.conic.error < ACCURATE:
            return node.form.is_exact  # this side has all its digits
        near = abs(value - ledger.lower) < ACCURACY_GAP * max(abs(value), current.scaled.unit)
        return node.form.is_exact or (ledger.best is None and not self._reduced) or near

    def reduce_face(self, node: Attempt, current: Round) -> list[Attempt] | None:
        return None if self._face is None else [replace(node, face=self._face)]

    def interpolate(self, node: Attempt, current: Round) -> list[Attempt] | None:
        smooth = any(block.truth for block in node.form.sip.blocks)
        if (
            not smooth
            or len(self.missed) == self._interpolated[-1]
            or len(self._interpolated) > INTERPOLATIONS
        ):
            return None
        self._interpolated.append(len(self.missed))
        k = self.forms.index(node.form)
        sip = self.builds[k](self.missed)
        if [b.data.degree for b in sip.blocks] == [b.data.degree for b in node.form.sip.blocks]:
            return None
        self.forms[k] = Formulation(sip)
        return self.stage(self.forms[k], node.order)

    def recentre(self, node: Attempt, current: Round) -> list[Attempt] | None:
        if not self._gains_digits(node, current):
            return None
        count = 1 + sum(how.startswith("answer") for _, how in node.done)
        return self._next(node, current, Task.OPTIMUM, f"answer {count}", previous=current)

    def rescale(self, node: Attempt, current: Round) -> list[Attempt] | None:
        """Other units or another origin, for a task that has come to nothing."""
        form, best, main = (
            node.form,
            self.ledger.best,
            current if node.task is Task.OPTIMUM else node.main,
        )
        if node.task is Task.POINT and best is None:
            task, stretch = Task.POINT, -1
        elif main is not None and not main.solved.usable:
            task, stretch = Task.OPTIMUM, 1
        else:
            return None
        if form.subdivisions and (
            nodes := self._next(node, current, task, "units", stretch=stretch)
        ):
            return nodes
        # Finite rows hardly count in the usual scaling, but they may hold x far from the origin.
        known = best is not None and len(best.x) == form.sip.count
        centre = best.x if best and known else onto_finite_rows(form.sip, np.zeros(form.sip.count))
        if centre.any() and (
            (np.abs(centre) > FAR * form.sizes).any() or (task is Task.POINT and form.is_exact)
        ):
            return self._next(node, current, task, "point" if known else "rows", centre=centre)
        return None

    def find_point(self, node: Attempt, current: Round) -> list[Attempt] | None:
        if self.ledger.best is not None:
            return None
        # The level spoils slacks that must vanish somewhere, so a program with no cost follows.
        return self._next(node, current, Task.POINT) or self._next(node, current, Task.OPTIMUM)

    def find_ray(self, node: Attempt, current: Round) -> list[Attempt] | None:
        open_ended = self.ledger.best is not None and self.ledger.lower == -math.inf
        return self._next(node, current, Task.RAY) if open_ended else None

    def densify(self, node: Attempt, current: Round) -> list[Attempt] | None:
        plan, (task, _) = next(node.stronger, None), node.done[0]
        if plan is None:
            return None
        return [Attempt(node.form, node.order, plan, node.stronger, task, done=node.done[:1])]

    def reformulate(self, node: Attempt, current: Round) -> list[Attempt] | None:
        for k, build in enumerate(self.builds):
            if k == len(self.forms):
                self.forms.append(Formulation(build(self.missed)))
            if node.order not in self.forms[k].orders:
                return self.stage(self.forms[k], node.order)
        return None

    def subdivide(self, node: Attempt, current: Round) -> list[Attempt] | None:
        # A value that the other bound confirms shows that range is not what withholds a point.
        guess, ledger = self.progress.estimate, self.ledger
        is_right = guess and abs(guess.value - ledger.lower) < ledger.allowance(guess.value)
        most = 1 if is_right and ledger.best is None and node.plan.sip.cost.any() else SUBDIVISIONS
        for k, form in enumerate(self.forms if node.order == self.orders[0] else ()):
            if form.subdivisions < most and (finer := subdivided(form.sip, form.focus)):
                self.forms[k] = Formulation(finer, form.subdivisions + 1)
                return self.stage(self.forms[k], node.order)
        return None

    def raise_order(self, node: Attempt, current: Round) -> list[Attempt] | None:
        if node.order < self.orders[-1]:
            return self.stage(self.forms[0], node.order + 1)
        schedule.explain_stop(self.progress, node.order, False)
        return None

    moves = (
        Move("reduce a face", "the Gram matrices leave no margin", reduce_face),
        Move("interpolate", "the verifier found a violation between the samples", interpolate),
        Move("recentre", "the slack is much smaller than its terms", recentre),
        Move("rescale", "the usual units gave nothing", rescale),
        Move("find a point", "none is known to be feasible", find_point),
        Move("find a ray", "no points bound the objective", find_ray),
        Move("densify", "sparsity may have weakened the relaxation", densify),
        Move("reformulate", "an unbounded set has another relaxation", reformulate),
        Move("subdivide", "an interval's values span too wide a range", subdivide),
        Move("raise the order", "the gap is open", raise_order),
    )


def solve_linear(
    builds: Sequence[Build], progress: Progress, always: Sequence[IndexPoint] = ()
) -> None:
    """`always` are points that every discretization includes."""
    hierarchy = Hierarchy(builds, progress, always)
    form = hierarchy.forms[0]
    if progress.settings.branches and not always:
        shapes = schedule.shapes(form.sip.blocks, hierarchy.orders[0], "dense", 1)
        if pointwise.suits(plan := outline(form.sip, shapes)):
            search = pointwise.Pointwise(plan, form.multistarts, progress)
            search.run(search.start())
    try:
        if not progress.finished:
            hierarchy.run(hierarchy.start())
    finally:
        if not progress.finished and any(b.template and b.template.sphere for b in form.sip.blocks):
            for fault in index_set_faults(progress.ledger.lifted):
                progress.note(fault)
            progress.note("On an unbounded index set, a point is feasible only with a proof.")
    if form.is_exact and not progress.finished:
        progress.reason = (
            "The relaxation is exact, so accuracy is what is missing: the optimum may not be "
            "attained, or no x may satisfy the constraints strictly. Raise tol, bound the "
            "variables, or state forced equalities as such."
        )
