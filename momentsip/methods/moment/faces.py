"""A linear program's relaxation on its minimal face, in rationals.

In control, slacks are forced to vanish: at an equilibrium, on a ray, in the leading form. No margin
then absorbs rounding, and x itself must satisfy equalities that nobody stated. So the relaxation is
set up again with exact data, reduced to its face, and rounded to an x with exact certificates.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from momentsip.algebra.exact import ONE, Poly, degree_in, rational, to_float
from momentsip.budget import Budget
from momentsip.certify.goals import Recipe, outline
from momentsip.certify.lemmas import FIRST_UNKNOWN, MAX_MOMENTS, Identities, Slack
from momentsip.model.exact import Constraint
from momentsip.model.pieces import Piece
from momentsip.relax.assemble import Outline
from momentsip.verify.claims import Point
from momentsip.verify.faces import written_out
from momentsip.verify.goals import Identity
from momentsip.verify.ledger import Verifier

MAX_UNKNOWNS = 600  # exact elimination is cubic in them


class ExactRelaxation:
    """Of the same strength as `plan`, whose order is `extra` above the first."""

    def __init__(self, verifier: Verifier, plan: Outline, extra: int) -> None:
        self.verifier, self.plan, self.extra = verifier, plan, extra
        self.count = count = verifier.statement.count
        self._unknowns = [*(Poly.variable(FIRST_UNKNOWN + j) for j in range(count)), ONE]
        self._pieces = [
            (c, piece)
            for c in verifier.statement.constraints
            for piece in verifier.primal.pieces(c)
            if piece not in verifier.primal.face.identities
            and verifier.lemmas.box(piece.region) is not None
        ]

    @property
    def applies(self) -> bool:
        """Whether all data is rational, and exact arithmetic on it would not take too long."""
        pieces, layout = [piece for _, piece in self._pieces], self.verifier.statement.layout
        atoms = {k.unknown for p in pieces for k in p.parts if not isinstance(k.unknown, int)}
        return (
            self.count <= MAX_UNKNOWNS
            and sum(e.moments for e in self.plan.estimates) <= 4 * MAX_MOMENTS
            and all(piece.is_polynomial and not piece.errors for piece in pieces)
            and all(map(layout.is_rational, atoms))
            and self._search.affordable
        )

    def _for_all(self, c: Constraint, piece: Piece) -> Iterator[Slack]:
        piece, region = written_out(piece, c.index, self.verifier.statement.layout), piece.region
        if c.size:
            slack = piece.quadratic_form(self._unknowns)
        else:
            slack = Poly.sum(p * self._unknowns[k.unknown] for k, p in piece.parts.items())  # type: ignore[call-overload]
        blocks = zip(self.plan.sip.blocks, self.plan.shapes)
        own = ((b.template, s) for b, s in blocks if b.constraint is c and b.template)
        template, shape = next(((t, s) for t, s in own if t.region == region), (None, None))
        conditions = (*region.inequalities, *region.equalities)
        if template is None or shape is None or not conditions:
            recipe = Recipe(self.extra, 1, self.extra > 0)
        else:
            least = (degree_in([slack, *conditions], range(region.n)) + 1) // 2
            extra = max(0, shape.order - max(1, least))
            recipe = Recipe(extra, shape.products, bool(template.sphere), shape.sparsity)
        for sign in (1, -1)[: 1 + c.equality]:
            yield Slack(slack * sign, region, recipe, template.frame if template else None)

    def _affine(self, p: Poly) -> Poly:
        return p.substitute({j: self._unknowns[j] for j in p.variables})

    @cached_property
    def _search(self) -> Identities:
        """The objective is a last unknown."""
        rows = [*self.verifier.statement.conditions]
        rows += [row for row in self.verifier.primal.face.rows if row.equality]
        slacks = [slack for c, piece in self._pieces for slack in self._for_all(c, piece)]
        slacks += [Slack(self._affine(row.poly), equality=row.equality) for row in rows if row.poly]
        if self.plan.sip.cost[:-1].any():
            terms = (x * rational(c) for x, c in zip(self._unknowns, self.plan.sip.cost.tolist()))
            level = Poly.variable(FIRST_UNKNOWN + self.count)
            slacks.append(Slack(level - Poly.sum(terms), equality=True))
        return Identities(slacks)

    @property
    def has_multipliers(self) -> bool:
        """Whether it is stronger than the plan, for a form on a cone."""
        return any(p.degree for p in self._search.multipliers)

    @property
    def outline(self) -> tuple:
        """Equal for two relaxations that make the same program."""
        return outline(self._search.goals)

    def certificates(self, claim: Point) -> list[tuple[int, Piece, Identity, int]]:
        """Those of a point that this relaxation gave, as a readout takes them."""
        pieces = ((c, p) for c, p in self._pieces for _ in range(1 + c.equality))
        pairs = zip(pieces, claim.certificates)
        return [
            (c.source, p, own, c.size)
            for (c, p), own in pairs
            if isinstance(own, Identity) and not c.equality
        ]

    def point(self, ceiling: float, budget: Budget) -> Point | None:
        """A feasible point near the relaxation's optimum, unless that is above the ceiling."""
        aim = (lambda value: value < ceiling) if self.plan.sip.cost[:-1].any() else None
        if (found := self._search.solve(budget, self.count + 1, aim)) is None:
            return None
        x = found[0][:-1]
        return Point(np.array([*map(to_float, x)]), x, found[1])
