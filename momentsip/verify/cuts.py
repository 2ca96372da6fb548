"""Polynomial inequalities in x that every feasible point of a nonlinear problem satisfies.

If q(x) lies in the index set, then slack(x, q(x)) >= 0. On a fixed set q is a true point. On a set
that moves with x, each of its constraints must hold along q, or else be a guard of the cut.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import sympy as sp

from momentsip.algebra.balls import Number, is_exact, middle_and_radius, nearest
from momentsip.algebra.exact import ONE, Poly, Rational, rational, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.parse import expression
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, contains
from momentsip.model.exact import NOWHERE, Constraint, Formula, Statement
from momentsip.model.pieces import Part, Piece
from momentsip.model.relations import Condition
from momentsip.verify import numerical
from momentsip.verify.boxes import magnitude, upper_bound
from momentsip.verify.claims import Cut, IndexMap
from momentsip.verify.goals import PLAIN, Goal
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.lifting import polynomial_pieces
from momentsip.verify.points import true_point
from momentsip.verify.primal import Refused
from momentsip.verify.taylor import NoEnclosure
from momentsip.verify.values import CALLABLE, Values

MANY_VARIABLES = "an interpolant was compared with its function at samples only"
LEAVES = rational(1e-9)  # of its terms: by so much may a map leave its set, for a numerical cut
SHIFTS = (1e-13, 1e-10, 1e-7, 1e-4, 0.1)  # of an approximation's size: tried as its error


class Scope(NamedTuple):
    """Where a cut holds: within the box, wherever no guard is negative."""

    box: list[Interval]
    guards: frozenset[Poly]
    doubt: str


class Joint(NamedTuple):
    """A piece in x and the index together, whose `symbols` are its first variables."""

    piece: Piece
    symbols: list[sp.Symbol]


def deficit(goal: Goal, approximation: Poly, lemmas: Lemmas) -> tuple[Rational, str]:
    """What must be added to an approximation's error to make it nonnegative, and any doubt."""
    if (slack := goal.polynomial) is not None:
        if (most := upper_bound(-slack, goal.box or [])) is None:
            raise Refused
        return max(most, rational(0)), ""
    if not goal.bounded or goal.box is None:
        raise Refused
    size = sum(map(abs, Frame.of_box(goal.box).pull(approximation).chebyshev_terms().values()))
    try:
        for shift in (size * rational(share) for share in SHIFTS):
            if (found := goal.plus(ONE * shift).prove((), lemmas)).holds:
                return shift, ""
            if found.point is None:  # no violation either: subdivision is out of its depth
                break
        else:
            raise Refused
        doubt = MANY_VARIABLES
    except NoEnclosure:
        doubt = CALLABLE
    if len(goal.index) != len(goal.piece.coordinates):
        raise Refused
    least = min(numerical.values(goal, []), default=0.0)
    return 2 * rational(max(-least, 0.0)) + size * rational(SHIFTS[0]), doubt


class Cuts:
    """The cuts that have been verified for a statement with no unknown polynomials."""

    def __init__(self, statement: Statement, lemmas: Lemmas) -> None:
        self.statement, self.lemmas, self.n = statement, lemmas, statement.count
        self._joints: dict[Piece, tuple[Joint, list[Interval]]] = {}
        self._scopes: dict[Poly, list[Scope]] = {}

    def joints(self, c: Constraint, box: list[Interval]) -> list[Joint]:
        """The constraint's pieces for x in a box. A matrix is v'Mv on the unit sphere."""
        x, vector = self.statement.model.variables, [sp.Dummy("v") for _ in range(c.size)]
        slack, sphere = c.cells.get((0, 0), sp.S.Zero), []
        if c.size:
            terms = (
                sp.Mul(1 + (i != j), vector[i], vector[j], e, evaluate=False)
                for (i, j), e in c.cells.items()
            )
            slack = sp.Add(*terms, evaluate=False)
            sphere = [Condition(1 - sp.Add(*(v**2 for v in vector)), True)]
        finite = c.index == (NOWHERE,)
        symbols = [*x, *(() if finite else c.index), *vector]
        # The box of x decides the signs of denominators, but it is no part of the index set.
        walls = Region(self.n).within(box).inequalities
        stated = [Condition(expression(wall, x)) for wall in walls] + sphere
        rest = {(0, 0): slack}, {1: 0}, self.statement.parser(symbols), self.lemmas, True, False
        out = []
        for own in [[]] if finite else c.sets:
            for piece in polynomial_pieces(symbols, [*stated, *own], *rest):
                kept = (g for g in dict.fromkeys(piece.region.inequalities) if g and g not in walls)
                piece = piece.on(replace(piece.region, inequalities=tuple(kept)))
                signed = [piece, piece.with_slack(Poly.__neg__)][: 1 + c.equality]
                out += [Joint(p, symbols) for p in signed]
        self._joints.update({joint.piece: (joint, box) for joint in out})
        return out

    def _on_fixed_set(self, region: Region, claim: Cut) -> dict[int, Number]:
        """A true point beside a constant map."""
        start = [rational(0)] * self.n + [
            claim.q.images[j].coefficient() for j in range(self.n, region.n)
        ]
        conditions = [
            *map(Formula, region.inequalities),
            *(Formula(h, True) for h in region.equalities),
        ]
        if (point := true_point(conditions, start, lambda y: Values(y, {}))) is None:
            raise Refused
        return dict(enumerate(point[self.n :], self.n))

    def _stays_inside(self, region: Region, claim: Cut, box: list[Interval]) -> str:
        """Any doubt that the map stays in the set."""
        guards, doubt = {g.normalized() for g in claim.guards}, ""
        sizes = {j: q.majorant() for j, q in claim.q.images.items()}
        most = upper_bound(-claim.q.denominator, box)
        # A guard "denominator - a positive number" also keeps the denominator from zero.
        guarded = (g * _ratio(claim.q.denominator, g) - claim.q.denominator for g in guards)
        if (most is None or most >= 0) and not any(p and p == ONE * -p.norm() for p in guarded):
            raise Refused
        for h in (*region.inequalities, *region.equalities, *(-h for h in region.equalities)):
            image = claim.q(h)
            if not image or image.normalized() in guards:
                continue
            most = upper_bound(-image, box)
            if most is not None and most <= 0:
                continue
            terms = IndexMap(sizes, claim.q.solved, claim.q.denominator.majorant())(h.majorant())
            allowed = LEAVES * max(terms.norm(), magnitude(terms, box) or 0)
            if image.norm() > allowed and (most is None or most > allowed):
                raise Refused
            doubt = numerical.NO_PROOF
        return doubt

    def add(self, claim: Cut) -> tuple[Poly, str]:
        """The verified cut, with any doubt. Raises `Refused`."""
        if claim.piece not in self._joints:
            raise Refused
        (piece, symbols), outer = self._joints[claim.piece]
        box = list(claim.box[: self.n])
        given = set(claim.q.images) == set(range(self.n, piece.region.n))
        if not given or not all(map(contains, outer, box)):
            raise Refused
        if any(
            max(p.variables, default=0) >= self.n
            for p in (*claim.q.images.values(), claim.q.denominator)
        ):
            raise Refused
        region = replace(
            piece.region,
            inequalities=tuple(self.lemmas.inward.get(g, g) for g in piece.region.inequalities),
        )
        moves = any(
            min(h.variables, default=self.n) < self.n
            for h in (*region.inequalities, *region.equalities)
        )
        if not moves and claim.q.solved < 0 and not any(q.degree for q in claim.q.images.values()):
            piece, doubt = _at_point(piece, symbols, self._on_fixed_set(region, claim), self.n)
        else:
            doubt = self._stays_inside(region, claim, box)
            if claim.q.solved >= 0 and (piece.errors or not piece.is_polynomial):
                raise Refused
            piece = piece.mapped(claim.q, self.n)
        cut = piece.parts.get(PLAIN, Poly())
        if piece.errors or not piece.is_polynomial:
            cut = cut if piece.is_polynomial else claim.approximation or Poly()
            on = Region(self.n, tuple(claim.guards))
            excess = Goal(piece.with_slack(Poly.__neg__).on(on), symbols, box).plus(cut)
            if piece.is_polynomial and excess.polynomial is None:
                doubt = numerical.NO_PROOF  # rounded far below a double, but x has no bounds
            else:
                shift, rough = deficit(excess, cut, self.lemmas)
                cut, doubt = cut + _short_above(shift), doubt or rough
        scope = Scope(box, frozenset(g.normalized() for g in claim.guards), doubt)
        self._scopes.setdefault(cut.normalized(), []).append(scope)
        return cut.normalized(), doubt

    def doubt(self, cut: Poly, region: Region, box: Sequence[Interval]) -> str | None:
        """None unless the cut holds for the feasible points of this region and box."""
        scopes = [s for s in self._scopes.get(cut, ()) if all(map(contains, s.box, box))]
        if any(scope.guards for scope in scopes):
            known = {g.normalized() for g in region.inequalities}
            scopes = [scope for scope in scopes if scope.guards <= known]
        return min((scope.doubt for scope in scopes), default=None)


def _ratio(p: Poly, g: Poly) -> Rational:
    """Of their coefficients on a leading term of g, if that is positive; otherwise zero."""
    m = max(g.terms, key=len, default=())
    return max(p.coefficient(*m) / g.coefficient(*m), rational(0)) if m else rational(0)


def _short_above(value: Rational) -> Rational:
    return rational(math.nextafter(to_float(value), math.inf)) if value else value


def _at_point(
    piece: Piece, symbols: list[sp.Symbol], point: dict[int, Number], n: int
) -> tuple[Piece, str]:
    """The piece in x alone. Functions of the index become numbers, and balls become errors."""
    whole = [rational(0)] * n + [point[j] for j in sorted(point)]
    at = Values(whole, {s: j for j, s in enumerate(symbols)})
    parts: dict[Part, Poly] = defaultdict(Poly)
    errors = []
    for k, (part, p) in enumerate([*piece.parts.items(), *piece.errors]):
        factor, key = rational(1), part
        if not part.function.has(*symbols[:n]):
            factor, key = at[part.function], PLAIN
        elif part.function.has(*symbols[n:]) and not all(map(is_exact, point.values())):
            raise Refused
        for m, q in p.collect(lambda v: v < n).items():
            middle, radius = middle_and_radius(value := at.of(Formula(q)) * factor)
            if k >= len(piece.parts):
                middle, radius = rational(0), abs(middle) + radius
            elif radius:  # short numbers keep the master's exact arithmetic quick
                middle, radius = (
                    rational(nearest(value)),
                    radius + abs(rational(nearest(value)) - middle),
                )
            parts[key] += Poly({m: middle})
            errors += [(key, Poly({m: radius}))] * bool(radius)
    coordinates = (
        *map(Poly.variable, range(n)),
        *(Poly.constant(middle_and_radius(v)[0]) for v in whole[n:]),
    )
    return Piece(
        Region(n), dict(parts), coordinates[: len(symbols)], errors=tuple(errors)
    ), at.doubt
