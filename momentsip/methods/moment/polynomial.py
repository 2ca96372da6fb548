"""The moment hierarchy for polynomial optimization (Lasserre), over a union of basic sets."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, to_float
from momentsip.budget import OutOfTime
from momentsip.errors import ModelError, ProblemTooLargeError
from momentsip.local.active import merge_points
from momentsip.local.atoms import read_moments
from momentsip.methods.loop import Move, Strategy
from momentsip.methods.moment import schedule
from momentsip.methods.moment.branch import Branch, Relaxed
from momentsip.methods.moment.infinity import objective_faults
from momentsip.methods.moment.points import SEARCH_SAMPLES
from momentsip.methods.moment.readout import Readout
from momentsip.methods.moment.rounds import describe
from momentsip.methods.progress import Progress, Record, Status
from momentsip.methods.spatial.partner import Partner
from momentsip.reductions.blocks import BlockMaker
from momentsip.reductions.bounding import Enclose, bound_region, find_bounds
from momentsip.reductions.objective import level_program
from momentsip.reductions.program import Block
from momentsip.relax.assemble import Outline
from momentsip.verify.claims import Bound

TIGHTENINGS = 6  # per order
MAX_SPLITS = 16  # so many minimizers may each get a box of their own
INTERPOLATIONS = 6  # times that functions are interpolated anew, with the points that were missed
POINT_LIKE = 1e-12  # a box this small beside its centre is a point that rounding has widened
NEARLY = 1e3  # tolerances: a relaxation this near the best point is worth rounding exactly


@dataclass(frozen=True, eq=False)
class Attempt:
    """One relaxation of a branch. `stronger` gives the further plans of this block and order."""

    branch: Branch
    block: Block
    order: int
    plan: Outline
    stronger: Iterator[Outline]
    tightenings: int = 0


class Hierarchy(Strategy[Attempt, Relaxed | None]):
    """All branches are solved at one order before any is at the next."""

    def __init__(
        self,
        maker: BlockMaker,
        progress: Progress,
        enclose: Enclose | None,
        partner: Partner | None,
    ) -> None:
        super().__init__(progress)
        self.partner, self.refused = partner, 0.0  # the flops of a relaxation that was too dear
        self.maker, self.branches, self.splits = maker, list[Branch](), 0
        self.is_users = enclose is not None
        self._interpolations, self._behind = 0, dict[Branch, Relaxed]()
        for node in self.ledger.nodes():
            bounds = find_bounds(node.piece.region)
            if bounds is not None and not bounds.finite and enclose is not None:
                bounds = bound_region(node.piece.region, enclose)
            if bounds is None:
                self.ledger.submit(Bound(node, math.inf))
            else:
                blocks = maker.blocks(node.piece, bounds, False)
                self.branches += [Branch(maker, node, block, bounds, progress) for block in blocks]
        self.orders = schedule.orders([b.block for b in self.branches], self.settings)

    def priority(self, node: Attempt) -> float:
        return node.order - node.tightenings / (TIGHTENINGS + 1)

    def attempt(
        self, branch: Branch, order: int, block: Block | None = None, tightenings: int = 0
    ) -> list[Attempt]:
        block, later = block or branch.plain_block(order), order > self.orders[0]
        stalled = schedule.stalled_orders(self.progress, order)
        plans = schedule.outlines(level_program(block), order, later, self.settings, stalled)
        try:
            return [Attempt(branch, block, order, next(plans), plans, tightenings)]
        except schedule.TooMuchWork as error:
            (self.refused,) = error.args
            schedule.explain_stop(self.progress, order, True)
            return self._last_resort(branch)

    def _last_resort(self, branch: Branch) -> list[Attempt]:
        if self.settings.order is None and self.settings.max_order is None and branch.found:
            self._subdivide(branch)
        return []

    def relax(self, node: Attempt) -> Relaxed | None:
        if self.partner and not node.branch.settled:
            self.partner.before(node.plan.flops, sum(e.moments for e in node.plan.estimates))
        return None if self.satisfied or node.branch.settled else node.branch.solve(node.plan)

    def recover(self, node: Attempt, relaxed: Relaxed | None) -> Record | None:
        if relaxed is None:
            return None
        branch, solved, solver = node.branch, relaxed.solved, self.settings.solver
        branch.blurred = False
        if not solved.usable:
            branch.claim_empty(relaxed, node.plan)
            branch.look_for_curve()
            self._by_subdivision(branch)
            return describe(solved, [], node.order, -solved.value, solver)
        reading = read_moments(relaxed.block, solved.assembly.parts[0].module, solved.moments(0))
        starts = branch.plain_points(reading.points, relaxed.block)
        branch.search([starts, *self._known(branch)], 0 if branch.found else SEARCH_SAMPLES)
        branch.probe()
        branch.claim_bound(relaxed)
        branch.claim_empty(relaxed, node.plan)
        self._by_subdivision(branch)
        self._guess(branch, relaxed, starts)
        self._note_readout(branch, relaxed)
        if not branch.settled and branch.lower == -math.inf:
            branch.look_for_curve()
        return describe(solved, [reading], node.order, relaxed.level, solver)

    def _known(self, branch: Branch) -> list[Array]:
        """The tree's best points, as starts."""
        own = [s.x for s in self.partner.solutions] if self.partner else []
        piece = branch.block.piece
        if not own or piece.coordinates != tuple(map(Poly.variable, range(piece.region.n))):
            return []
        return [branch.block.domain.frame.inner(np.array(own))]

    def _note_readout(self, branch: Branch, relaxed: Relaxed) -> None:
        """The last relaxation of each whole part of the set stands behind the answer."""
        if self.is_users and branch.node is branch.root and Readout.fits(relaxed.solved):
            self._behind[branch] = relaxed
            self.progress.readout = self._readout

    def _readout(self) -> Readout:
        """The certificates of all parts, each for its own level, and the measure of the lowest."""
        ranked = sorted(self._behind.values(), key=lambda relaxed: relaxed.level)
        parts = [Readout.of(relaxed.solved, relaxed.gain) for relaxed in ranked]
        return Readout({-1: [c for p in parts for c in p.certificates[-1]]}, parts[0].measures)

    def _guess(self, branch: Branch, relaxed: Relaxed, atoms: Array) -> None:
        """The lowest level among the branches, with the first of its atoms."""
        if relaxed.level <= min(
            b.level for b in self.branches if b.level > -math.inf or b is branch
        ):
            atoms = atoms if len(atoms) else branch.ends
            block, error = branch.block, relaxed.solved.conic.error
            own = block.domain.frame.exact_outer(np.nan_to_num(atoms[0])) if len(atoms) else None
            x = own and block.piece.user_point(own)
            self.progress.guess(relaxed.level, np.array([*map(to_float, x)]) if x else None, error)

    def _subdivide(self, branch: Branch) -> list[Array]:
        """The verifier's branch and bound. Where it finds less, local search starts again."""
        parts = [b for b in self.branches if b.node is branch.node]
        solved = all(b.level >= self.progress.target for b in parts)
        for _ in range(1 + TIGHTENINGS):
            before = self.ledger.upper
            lower = branch.claim_by_subdivision(branch.ends if solved else None)
            for b in parts if len(branch.node.piece.coordinates) == branch.block.domain.n else ():
                b.search([b.block.domain.frame.inner(np.array(lower))], 0) if lower else None
            if not lower or not self.ledger.upper < before:
                break
        return lower

    def _by_subdivision(self, branch: Branch) -> None:
        """It takes the place of a certificate in one variable, and where accuracy is lacking."""
        is_line = branch.block.domain.n == 1 and (
            self.settings.order is None or branch.block.domain.is_interval
        )
        if not branch.settled and (is_line or (branch.blurred and branch.block.truth is None)):
            if is_line and not branch.blurred:
                branch.search_line()
            self._subdivide(branch)
            if is_line and not branch.settled:
                branch.search_line()
                self._subdivide(branch)

    def close(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt] | None:
        return [] if node.branch.settled else None

    def interpolate(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt] | None:
        """Relaxations of interpolants only find points. Once they are done, subdivision bounds."""
        branch = node.branch
        if branch.block.truth is None or branch.level < self.progress.target and not branch.blurred:
            return None
        if any(other.branch.root is branch.root for _, _, other, _ in self.open):
            return []
        if not (missed := self._subdivide(branch)) or self._interpolations == INTERPOLATIONS:
            return []
        self._interpolations += 1
        self.maker = replace(self.maker, missed=(*self.maker.missed, *missed))
        blocks = self.maker.blocks(branch.root.piece, branch.whole[1], False)
        fresh = [Branch(self.maker, branch.root, b, branch.whole[1], self.progress) for b in blocks]
        self.branches += fresh
        for b in fresh:
            b.search([])
        return [own for b in fresh for own in self.attempt(b, node.order)]

    def propagate(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt] | None:
        branch = node.branch
        # With a fixed order, a smaller box would change the relaxation that was asked for.
        if self.settings.order is None and not branch.interior and branch.tighten_by_propagation():
            return self.attempt(branch, node.order, tightenings=node.tightenings + 1)
        return [] if branch.settled else None

    def tighten(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt] | None:
        branch = node.branch
        if relaxed is None or not relaxed.solved.usable or node.tightenings >= TIGHTENINGS:
            return None
        if (self.settings.order is None or branch.blurred) and branch.tighten_by_certificate(
            relaxed
        ):
            return self.attempt(branch, node.order, tightenings=node.tightenings + 1)
        return [] if branch.settled else None

    def round_exactly(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt] | None:
        branch, target = node.branch, self.progress.target
        open_ended = not node.block.domain.bounded or node.block.domain.infinity is not None
        if open_ended and relaxed and relaxed.solved.usable and math.isfinite(target):
            near = relaxed.level > target - NEARLY * self.ledger.allowance(target)
            if branch.blurred or near:
                branch.claim_exactly(node.block, node.order)
        return [] if branch.settled else None

    def densify(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt] | None:
        plan = next(node.stronger, None)
        return [replace(node, plan=plan)] if plan else None

    def homogenize(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt] | None:
        branch = node.branch
        if node.block.domain.infinity is not None or (
            branch.blurred and branch.node is not branch.root
        ):
            return None
        block = branch.spherical_block()
        return self.attempt(branch, node.order, block) if block else None

    def split(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt] | None:
        if (
            not node.branch.blurred
            or self.splits == MAX_SPLITS
            or not (halves := node.branch.halves())
        ):
            return None
        self.splits += 1
        self.branches += halves
        return [own for half in halves for own in self.attempt(half, node.order)]

    def raise_order(self, node: Attempt, relaxed: Relaxed | None) -> list[Attempt]:
        if node.order < self.orders[-1]:
            return self.attempt(node.branch, node.order + 1)
        schedule.explain_stop(self.progress, node.order, False)
        return self._last_resort(node.branch)

    moves = (
        Move("close", "nothing here is better", close),
        Move("interpolate", "the verifier found a lower value between the samples", interpolate),
        Move("tighten", "propagation bounds the better points", propagate),
        Move("tighten", "the certificate bounds the better points", tighten),
        Move("round exactly", "the Gram matrices have no interior", round_exactly),
        Move("densify", "sparsity may have weakened the relaxation", densify),
        Move("homogenize", "the set is unbounded", homogenize),
        Move("split", "rival minima keep the box wide", split),
        Move("raise the order", "the gap is open", raise_order),
    )

    def start(self) -> Iterator[Attempt]:
        """Search before any relaxation: a constant objective, or a mere point, needs none."""
        untimed = replace(self.settings, budget=self.settings.budget.untimed(), work=None)
        for b in self.branches:  # refuse what is too large before any other work
            next(schedule.outlines(level_program(b.block), self.orders[0], False, untimed))
        for b in self.branches:
            b.search(self._known(b))
            center, radius = b.block.domain.frame.floats
            is_point = b.block.domain.bounded and radius.max() <= POINT_LIKE * np.abs(center).min()
            constant = b.block.truth is None and not (b.numerator.degree or b.denominator.degree)
            if b.found and (is_point or constant):
                b.claim_by_subdivision()
        for b in () if self.satisfied else self.branches:
            yield from self.attempt(b, self.orders[0])

    def decide_sign(self) -> None:
        """A minimum that is `enough` only to rounding may be so exactly, on a face."""
        order = max((record.order for record in self.progress.relaxations), default=self.orders[0])
        for b in self.branches:
            if b.lower < self.progress.enough <= self.ledger.upper and self.ledger.closed:
                b.claim_exactly(b.block, order)

    def list_solutions(self) -> None:
        found = [f.solution for b in self.branches for f in b.found]
        found += self.partner.solutions if self.partner else []
        found.sort(key=lambda s: s.value)
        if (best := self.ledger.best) is None:
            return
        sizes = (b.whole[0].data.magnitudes for b in self.branches if b.found)
        size = max((numerator / gain for gain, numerator in sizes), default=0.0)
        near = min(
            self.ledger.allowance(best.value) / 2, self.settings.tol * max(size, abs(best.value))
        )
        found = [s for s in found if abs(s.value - best.value) <= near]
        if found:
            points = np.array([s.x for s in found])
            extent = max(np.ptp(points, axis=0).max(), 1e-5 * np.abs(points).max(), 1e-300)
            kept = merge_points(points, np.zeros(len(points)), extent)[0]
            rivals = (found[np.abs(points - p).max(axis=1).argmin()] for p in kept)
            self.ledger.list_solutions(list(dict.fromkeys([found[0], *rivals])))


def _climb(hierarchy: Hierarchy) -> None:
    progress = hierarchy.progress
    try:
        hierarchy.run(list(hierarchy.start()))
        hierarchy.decide_sign()
        is_solved = hierarchy.is_users and progress.ledger.status is Status.OPTIMAL
        for b in hierarchy.branches if is_solved else ():
            b.complete()
    finally:
        hierarchy.list_solutions()


def solve_polynomial(
    maker: BlockMaker,
    progress: Progress,
    partner: Partner | None,
    enclose: Enclose | None = None,
) -> None:
    """Minimize on the nodes of the progress's ledger.

    With `enclose` it is the user's own problem: relaxations may bound the set, and every
    minimizer is sought. A `partner` branches between the relaxations, and goes on after them.
    """
    hierarchy, flops = None, math.inf
    try:
        try:
            _climb(hierarchy := Hierarchy(maker, progress, enclose, partner))
            flops = hierarchy.refused
        except (OutOfTime, ProblemTooLargeError, ModelError) as error:
            if partner is None or not partner.takes_over(error):
                raise
        if partner is not None:
            partner.finish(flops)
            if enclose is not None and hierarchy is None:
                partner.complete()
    finally:
        branches = hierarchy.branches if hierarchy else ()
        if not progress.finished and not all(b.block.domain.bounded for b in branches):
            progress.note(
                "The feasible set is not known to be bounded, so the infimum may not be attained, "
                "and a lower bound counts only with a proof. Bounds on the variables help."
            )
            pieces = [b.node.piece for b in branches] if enclose else []
            for fault in objective_faults(progress.ledger.lifted, pieces[:2]):
                progress.note(fault)
