"""Lower bounds on the nodes of the tree, and the steps from a node to its children."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace
from functools import cached_property

from flint import fmpq

from momentsip.algebra.balls import Number, float_above, float_below
from momentsip.algebra.exact import Poly, Rational, rational
from momentsip.algebra.region import Region
from momentsip.algebra.roots import WHOLE, Interval, meet
from momentsip.model.even_powers import EvenPowers, read_even_powers
from momentsip.model.exact import Formula, Statement, Subproblem
from momentsip.model.pieces import CONSTANT, Piece
from momentsip.verify import numerical
from momentsip.verify.boxes import padded, proved_bounds, upper_bound
from momentsip.verify.claims import Bound, Curve, Lemma, Restrict, Split, Sublevel
from momentsip.verify.cuts import Cuts, deficit
from momentsip.verify.goals import Goal
from momentsip.verify.gram import Residual
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.nodes import Lower, Node
from momentsip.verify.objective import objective_pieces
from momentsip.verify.points import true_point
from momentsip.verify.primal import Refused
from momentsip.verify.taylor import NoEnclosure
from momentsip.verify.values import CALLABLE, Values


class Violated(Refused):
    """The objective seems to be below the level at `point`, in the user's coordinates."""

    def __init__(self, point: list[Rational] | None) -> None:
        super().__init__()
        self.point = point


def _is_empty(box: list[Interval]) -> bool:
    return any(low is not None and high is not None and low > high for low, high in box)


class Bounds:
    """Checks claims on the nodes of one statement. Each method raises `Refused` if one fails."""

    def __init__(self, statement: Statement, lemmas: Lemmas) -> None:
        self.statement, self.lemmas, self.cuts = statement, lemmas, Cuts(statement, lemmas)
        self._index = () if isinstance(statement, Subproblem) else statement.model.variables
        self._least: dict[tuple[Region, Poly], float] = {}
        self._losses: dict[tuple, tuple[list[Interval], float, str]] = {}

    def roots(self, keep_variables: bool) -> list[Node]:
        """Nodes that cover the finite constraints."""
        s = self.statement
        if isinstance(s, Subproblem):
            parts = s.region.components()
            pieces = [Piece.of_objective(r, s.objective.poly, s.denominator.poly) for r in parts]
        else:
            pieces = objective_pieces(s, self.lemmas, keep_variables)
        return [Node(p, [WHOLE] * p.region.n, doubt=self.lemmas.doubt) for p in pieces]

    def box(self, node: Node) -> list[Interval] | None:
        """None if the node is empty."""
        found = self.lemmas.box(node.piece.region)
        return None if found is None or _is_empty(box := [*map(meet, node.box, found)]) else box

    def _goal(self, node: Node, level: float | Rational) -> Goal:
        """numerator - level * denominator >= 0; at an infinite level, -denominator >= 0."""
        x = [fmpq(1), fmpq(0)] if level == math.inf else [rational(level), fmpq(1)]
        return Goal.at(node.piece, x, self.statement.layout, self._index, self.box(node))

    def _least_denominator(self, node: Node, box: list[Interval]) -> Rational:
        """Zero if no positive bound is found."""
        piece = node.piece
        if (most := upper_bound(-piece.factor, box)) is not None and most < 0:
            return -most
        if (key := (piece.region, piece.factor)) not in self._least:
            self._least[key] = self.lemmas.minimum(piece.region, piece.factor).bound
        return rational(min(max(self._least[key], 0.0), 1e300))

    def bound(self, claim: Bound) -> Lower:
        level = claim.level
        if isinstance(level, float) and not level > -math.inf:
            raise Refused
        if (goal := self._goal(claim.node, level)).box is None:
            return Lower.of(math.inf)
        if claim.certificate is not None:
            margin = goal.margin(claim.certificate)
        else:
            try:
                found = goal.prove((), self.lemmas)
            except NoEnclosure:
                if not (claim.numerical and goal.bounded and level != math.inf):
                    raise Refused from None
                if min(numerical.values(goal, claim.contacts), default=-1) < 0:
                    raise Refused from None
                return Lower.of(float_below(rational(level)), CALLABLE)
            if not found.holds:
                raise Violated(found.point)
            margin = found.margin
        if level == math.inf or margin == -math.inf:
            if margin < 0:
                raise Refused
            return Lower.of(math.inf)
        if margin >= 0 and claim.node.piece.factor.degree:
            return Lower.of(float_below(rational(level)))
        if not (least := self._least_denominator(claim.node, goal.box)):
            raise Refused
        return Lower.of(float_below(rational(level) + rational(margin) / least))

    @cached_property
    def _even_powers(self) -> EvenPowers | None:
        if isinstance(s := self.statement, Subproblem):
            return None
        return read_even_powers(
            s.model.objective, s.model.sign, s.parser(self._index), len(self._index)
        )

    def _narrowed(self, node: Node, level: float, box: list[Interval] | None) -> list[Node]:
        """The node in a box that holds its points up to the level, and the rest of it."""
        rest = Node(None, [], lower=Lower.of(level))
        if box is None or _is_empty(box):
            node.cover([rest])
            return []
        child = Node(node.piece.on(node.piece.region.within(box)), box)
        return node.cover([child, rest])[:1]

    def sublevel(self, claim: Sublevel) -> list[Node]:
        node, piece, level = claim.node, claim.node.piece, claim.level
        if not level > -math.inf:
            raise Refused
        if (box := self.box(node)) is None or level == math.inf:
            return self._narrowed(node, level, box)
        if (c := claim.certificate) is not None:
            if (
                not math.isfinite(claim.certified)
                or (most := upper_bound(piece.factor, box)) is None
            ):
                raise Refused
            excess = float_above(max(rational(level) - rational(claim.certified), fmpq(0)) * most)
            residual = Residual(self._goal(node, claim.certified).piece, box, 0, c)
            if residual.margin == -math.inf:
                raise Refused
            ends = enumerate(zip(*residual.sublevel_box(excess)))
            return self._narrowed(
                node, level, [meet(box[j], padded(*own, c.frame, j)) for j, own in ends]
            )
        slack = self._goal(node, level).polynomial
        cuts = [] if slack is None else [-slack]
        plain = piece.coordinates == tuple(map(Poly.variable, range(len(self._index))))
        if plain and not node.loss and self._even_powers is not None:
            cuts += self._even_powers.at_most(rational(level))
        found = proved_bounds(piece.region.within(box).given(cuts))
        return self._narrowed(node, level, [*map(meet, box, found.spans)] if found else None)

    def split(self, claim: Split) -> list[Node]:
        node, children = claim.node, []
        for wall in (-claim.wall, claim.wall):
            box = list(node.box)
            if wall.degree == 1 == len(wall.variables):
                (j,) = wall.variables
                box[j] = meet(
                    box[j], Region(1, (wall.substitute({j: Poly.variable(0)}),)).intervals()[0]
                )
            lower = Lower.of(math.inf if _is_empty(box) else -math.inf)
            children.append(Node(node.piece.on(node.piece.region.given([wall])), box, lower=lower))
        return node.cover(children)

    def restrict(self, claim: Restrict) -> list[Node]:
        node, piece, doubt = claim.node, claim.node.piece, ""
        region, box = piece.region, node.box
        if claim.region.n != region.n or not set(claim.region.equalities) <= set(region.equalities):
            raise Refused
        for g in set(claim.region.inequalities) - set(region.inequalities):
            own = self.cuts.doubt(g, region, box)
            if own is None and ((most := upper_bound(-g, box)) is None or most > 0):
                raise Refused
            doubt = doubt or own or ""
        loss = 0.0
        if (
            piece.errors
            or not piece.is_polynomial
            or piece.parts.get(CONSTANT, Poly()) != claim.numerator
        ):
            goal = self._goal(node, 0.0)
            excess = replace(goal, piece=goal.piece.on(Region(region.n)), box=box).plus(
                -claim.numerator
            )
            if excess.piece.is_polynomial and excess.polynomial is None:
                doubt = numerical.NO_PROOF  # rounded far below a double, but x has no bounds
            else:
                shift, rough = deficit(excess, claim.numerator, self.lemmas)
                if not (least := self._least_denominator(node, box)):
                    raise Refused
                loss, doubt = float_above(shift / least), doubt or rough
        child = Piece.of_objective(claim.region, claim.numerator, piece.factor)
        child = replace(child, coordinates=piece.coordinates, denominator=piece.denominator)
        return node.cover([Node(child, box, loss, doubt or self.lemmas.doubt)])

    def lemma(self, claim: Lemma) -> Lower:
        piece, problem = claim.node.piece, claim.ledger.verifier.statement
        same = isinstance(problem, Subproblem) and piece.is_polynomial and not piece.errors
        stated = piece.region, piece.parts.get(CONSTANT, Poly()), piece.factor
        if not same or (problem.region, problem.objective.poly, problem.denominator.poly) != stated:
            raise Refused
        return claim.ledger.root.lower

    def curve(self, claim: Curve) -> str:
        """Any doubt. For large t, a polynomial has the sign of its leading coefficient."""
        piece, n = claim.node.piece, claim.node.piece.region.n
        if len(claim.coordinates) != n or len(claim.base) != n or not piece.is_polynomial:
            raise Refused
        if piece.has_poles:
            raise Refused

        def along(p: Poly) -> dict[int, Poly]:
            """By power of t, polynomials in the base."""
            groups = defaultdict(list)
            image = p.substitute(dict(enumerate(claim.coordinates)))
            for m, q in image.collect(lambda v: v >= n).items():
                groups[m.count(n) - m.count(n + 1)].append(q)
            return {k: total for k, own in groups.items() if (total := Poly.sum(own))}

        inward = (self.lemmas.inward.get(g, g) for g in piece.region.inequalities)
        signed = [own for g in inward if (own := along(g))]
        conditions = [Formula(q, True) for h in piece.region.equalities for q in along(h).values()]
        conditions += [Formula(own[0]) for own in signed if own.keys() == {0}]
        if (base := true_point(conditions, claim.base, lambda y: Values(y, {}))) is None:
            raise Refused
        at = Values(base, {})

        def leading(groups: dict[int, Poly]) -> tuple[float, Number]:
            values = ((k, at.of(Formula(groups[k]))) for k in sorted(groups, reverse=True))
            return next(((k, v) for k, v in values if not v == 0), (-math.inf, fmpq(0)))  # noqa: SIM201

        rise, lead = leading(along(piece.parts.get(CONSTANT, Poly())))
        for _, error in piece.errors:
            degree, size = leading(along(error))
            lead = lead + abs(size) * (degree == rise) if degree <= rise else fmpq(0)
        positive = [leading(along(p)) for p in (piece.factor, piece.denominator)]
        inside = all(leading(own)[1] >= 0 for own in signed if own.keys() != {0})
        if not (inside and all(v > 0 for _, v in positive) and lead < 0 and rise > positive[0][0]):
            raise Refused
        return self.lemmas.doubt
