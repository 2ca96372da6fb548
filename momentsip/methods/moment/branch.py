"""Polynomial optimization on one basic set: its relaxations, and the bounds that they suggest.

The problem is "maximize the level, with numerator - level * denominator >= 0 on the set" (Guo,
section 3.2.2). So the roles are swapped: a certificate gives the lower bound, and points of the set
give the upper one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, rational, to_float
from momentsip.algebra.roots import is_finite
from momentsip.algebra.rounded import snapped
from momentsip.algebra.series import Series
from momentsip.certify.goals import Recipe
from momentsip.certify.lemmas import Identities, Slack
from momentsip.methods.moment.points import ACCURACY_GAP, ESCAPED, PointSearch
from momentsip.methods.moment.rounds import conic_tolerance
from momentsip.methods.progress import Progress
from momentsip.reductions.blocks import BlockMaker
from momentsip.reductions.bounding import find_bounds
from momentsip.reductions.objective import level_program
from momentsip.reductions.program import Block
from momentsip.reductions.scale import condition
from momentsip.relax.assemble import Assembly, Outline, Solved
from momentsip.relax.certificates import certificate, interior_solutions
from momentsip.verify.boxes import Bounds
from momentsip.verify.claims import Bound, Split, Sublevel
from momentsip.verify.gram import Putinar
from momentsip.verify.nodes import Node

TIGHTENING = 3  # a box must shrink by this factor in some variable to be worth a new solve
NARROWEST = 1e-4  # of the old box: one tightening goes no further
MAX_RIVALS = 12  # more minima than this are taken for a continuum, which splits do not separate
HEADROOM = 1e-2  # a sublevel set this far above the best point has an interior
SHORTFALLS = (1e-5, 0.9)  # of the tolerance: how far below the best point a bound is claimed


@dataclass(frozen=True, eq=False)
class Relaxed:
    """A solved relaxation, whose level is origin + gain * x."""

    solved: Solved
    gain: float
    origin: float

    @property
    def block(self) -> Block:
        return self.solved.assembly.sip.blocks[0]

    @property
    def level(self) -> float:
        return self.origin + self.gain * float(self.solved.x[0])


class Branch(PointSearch):
    """A block on the set of `node`, which is the root or a part of it."""

    def __init__(
        self, maker: BlockMaker, root: Node, block: Block, bounds: Bounds, progress: Progress
    ) -> None:
        super().__init__(root, block, bounds, progress)
        self.maker, self.node, self.settings = maker, root, progress.settings
        self.whole = block, bounds
        self.level = -math.inf  # of the last relaxation
        self.blurred = False  # whether accuracy, not the order, keeps the gap open
        self.interior: tuple[Putinar, float] | None = None  # a strict certificate, and its level

    @property
    def lower(self) -> float:
        return max(self.node.lower.best, self.root.lower.best)

    @property
    def settled(self) -> bool:
        return self.lower >= self.progress.target or self.ledger.closed

    def solve(self, plan: Outline) -> Relaxed:
        centred = self.found and np.abs(self.found[0].inner).max() < ESCAPED
        scaled = condition(plan.sip, np.array([self.upper]) if centred else None)
        needed = abs(self.upper - self.progress.target) / scaled.unit if centred else 1.0
        assembly = Assembly(replace(plan, sip=scaled.program))
        tol = conic_tolerance(self.settings, needed)
        solved = assembly.solve(self.settings.solver, tol, self.settings.budget)
        return Relaxed(solved, *map(float, scaled.transform[0]))

    def _node_of(self, block: Block) -> Node:
        return self.root if block.domain.infinity is not None else self.node

    def _interior(self, relaxed: Relaxed) -> Iterator[Relaxed]:
        own = interior_solutions(relaxed.solved, self.settings.solver, self.settings.budget)
        return (replace(relaxed, solved=solved) for solved in own)

    def claim_bound(self, relaxed: Relaxed) -> None:
        block, level = relaxed.block, relaxed.level
        node, self.level, self.interior = self._node_of(block), level, None
        self.blurred = abs(self.upper - level) < ACCURACY_GAP * relaxed.gain
        if block.template is None or block.domain.is_interval:
            return  # subdivision needs no certificate
        if block.domain.bounded and block.domain.infinity is None:
            closing = level > self.progress.target  # then the solver's residual is worth removing
            for one in [next(self._interior(relaxed)), relaxed] if closing else [relaxed]:
                self.ledger.submit(Bound(node, one.level, certificate(one.solved, 0)))
                if self.settled:
                    break
            return
        for inside in self._interior(relaxed):
            own = certificate(inside.solved, 0, strict=True)
            if self.ledger.submit(Bound(node, inside.level, own)).holds:
                self.interior = own, inside.level
                return

    def claim_empty(self, relaxed: Relaxed, plan: Outline) -> None:
        """A ray is a certificate that a negative multiple of the denominator is nonnegative."""
        block = relaxed.block
        if self.found or block.domain.infinity is not None or block.template is None:
            return
        if not relaxed.solved.ray:  # the objective may be what hides it
            alone = self.block.data.with_coefficients(self.block.data.coefficients * [1.0, 0.0])
            relaxed = self.solve(replace(plan, sip=level_program(replace(self.block, data=alone))))
        if not relaxed.solved.ray:
            return
        for ray in [relaxed] if block.domain.bounded else self._interior(relaxed):
            own = certificate(ray.solved, 0, strict=not block.domain.bounded)
            own = replace(own, scale=own.scale * ray.gain * float(ray.solved.x[0]) / 2)
            if self.ledger.submit(Bound(self.node, math.inf, own)).holds:
                return

    def _levels(self) -> list[float]:
        """Bounds that would settle the branch, the tightest first."""
        best = self.ledger.best
        if best is None or self.progress.enough < self.progress.target + self.ledger.allowance(
            best.value
        ):
            return [self.progress.target]
        return [best.upper - share * self.ledger.allowance(best.value) for share in SHORTFALLS]

    def claim_by_subdivision(self, contacts: Array | None = None) -> list[Array]:
        """Returns the points, in the user's coordinates, at which the verifier found less.

        Given `contacts` at which the interpolants are least, the numerical check is allowed.
        """
        own = [] if contacts is None else [self.block.domain.frame.exact_outer(u) for u in contacts]
        lower = []
        for level in self._levels():
            outcome = self.ledger.submit(Bound(self.node, level, None, own, contacts is not None))
            if outcome.holds:
                return []
            if outcome.counterexample is not None:
                lower.append(np.array([*map(to_float, outcome.counterexample)]))
        return lower

    def claim_exactly(self, block: Block, order: int) -> None:
        """By rational rounding, at the best value if that is a short fraction, or just below it."""
        node, template = self._node_of(block), block.template
        if (
            template is None
            or node.piece.errors
            or not math.isfinite(target := self.progress.target)
        ):
            return
        levels = [
            rational(target)
            if target == self.progress.enough
            else snapped(target + (self.upper - target) / 2, (self.upper - target) / 4, 10**12)
        ]
        short = snapped(self.upper, (self.upper - target) / 100) if self.found else levels[0]
        levels = [short] * (short.height_bits() < 30 and short > levels[0]) + levels
        if self.lower < self.progress.enough <= self.upper:  # the sign of a slack is asked for
            levels = [rational(self.progress.enough)]
        extra = order - self.whole[0].least_order
        recipe = Recipe(extra, 1 + (extra > 0), bool(template.sphere or template.power))
        for level in levels:
            slack = Slack(self.numerator - self.denominator * level, node.piece.region, recipe)
            found = Identities([slack]).solve(self.settings.budget)
            if found and self.ledger.submit(Bound(node, level, found[1][0])).holds:
                return

    def move_to(self, node: Node) -> bool:
        """Go on in a child's box, if it has one."""
        region = node.piece.region
        bounds = find_bounds(region)
        if bounds is None:
            self.ledger.submit(Bound(node, math.inf))
        if bounds is None or not bounds.finite:
            return False
        self.node = node
        self.adopt(self.maker.blocks(node.piece, bounds, False)[0], bounds)
        return True

    def tighten_by_propagation(self) -> bool:
        """On an unbounded set: no point is better, or else the better ones lie in a box."""
        if self.block.domain.bounded or not self.found:
            return False
        self.ledger.submit(Sublevel(self.node, self._levels()[0]))
        if self.settled:
            return False
        level = self.upper + HEADROOM * max(abs(self.upper), self.ledger.scale)
        return any(map(self.move_to, self.ledger.submit(Sublevel(self.node, level)).nodes))

    def tighten_by_certificate(self, relaxed: Relaxed) -> bool:
        """The box that a certificate gives for the better points, if it is much smaller."""
        block, bounded = relaxed.block, self.block.domain.bounded
        if not self.found or block.domain is not self.block.domain or block.template is None:
            return False
        if block.template.power or not (bounded or self.interior):
            return False
        own, level = self.interior or (certificate(relaxed.solved, 0, regular=True), relaxed.level)
        ceiling = self.upper + self.ledger.allowance(self.upper)
        for child in self.ledger.submit(Sublevel(self.node, ceiling, own, level)).nodes:
            old = (s if is_finite(s) else None for s in self.bounds.spans)
            gains = (
                o is None or TIGHTENING * (n[1] - n[0]) < o[1] - o[0]
                for o, n in zip(old, child.box)
                if is_finite(n)
            )
            return any(gains) and self.move_to(child)
        return False

    def halves(self) -> list[Branch]:
        """The two sides of the widest gap between rival minima, each to be tightened."""
        domain = self.block.domain
        if not self.found or not domain.bounded or self.block.truth is not None:
            return []
        self.search([])
        slack = self.slack(self.upper)
        rivals = self.ends[slack(self.ends)[:, 0] < ACCURACY_GAP * slack.magnitudes[0]]
        if not 2 <= len(rivals) <= MAX_RIVALS:
            return []
        ordered = np.sort(rivals, axis=0)
        k, j = np.unravel_index(np.diff(ordered, axis=0).argmax(), (len(ordered) - 1, domain.n))
        if ordered[k + 1, j] - ordered[k, j] < 1e-3:
            return []
        middle = round(float(ordered[k : k + 2, j].mean()) * 2**14) / 2**14
        wall = (
            Poly.variable(int(j))
            - domain.frame.center[j]
            - domain.frame.radius[j] * rational(middle)
        )
        out = []
        for sign, child in zip((-1, 1), self.ledger.submit(Split(self.node, wall)).nodes):
            half = Branch(self.maker, self.root, *self.whole, self.progress)
            half.found = [f for f in self.found if sign * (f.inner[j] - middle) > 0]
            if half.move_to(child):
                half.search([half.block.domain.frame.inner(domain.frame.outer(rivals))], 0)
                out.append(half)
        return out

    def plain_points(self, points: Array, block: Block) -> Array:
        """A block's points in the frame that the search uses."""
        if (infinity := block.domain.infinity) is None:
            return points
        whole, bounds = self.whole
        free = ~np.array([*map(is_finite, bounds.spans)])
        own = points[:, :infinity] / np.where(free, np.maximum(points[:, [infinity]], 1e-3), 1.0)
        return self.block.domain.frame.inner(whole.domain.frame.outer(own))

    def plain_block(self, order: int) -> Block:
        """Without constraints, the plain relaxation is the same at every order. The slack is then
        multiplied by (1 + |u|**2)**power. That is what homogenizing amounts to, but here the Newton
        polytope removes zeros at infinity."""
        block, n = self.block, self.block.domain.n
        power = order - block.least_order
        if power <= 0 or block.domain.constraints.count or not self.settings.homogenize:
            return block
        factor = (Poly.sum(Poly.variable(j) ** 2 for j in range(n)) + 1) ** power
        columns = [block.domain.frame.pull(p) * factor for p in (-self.denominator, self.numerator)]
        assert block.template is not None
        template = replace(block.template, power=power)
        return replace(block, data=Series.from_exact(columns, n, False), template=template)

    def spherical_block(self) -> Block | None:
        """The whole set, homogenized. It may converge at a far lower order than a box in it."""
        whole, bounds = self.whole
        if whole.domain.bounded or not (
            self.settings.homogenize and whole.domain.constraints.count
        ):
            return None
        return self.maker.spherical_block(whole.piece, bounds, whole.domain.frame)
