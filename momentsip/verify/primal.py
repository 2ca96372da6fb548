"""The feasible side: a point or a ray satisfies every constraint of the statement."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq

from momentsip.algebra.balls import (
    Number,
    float_above,
    is_exact,
    is_zero,
    middle_and_radius,
    nearest,
)
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, Rational, rational
from momentsip.algebra.parse import Parser, rationalized, to_sympy
from momentsip.algebra.roots import is_finite
from momentsip.errors import ModelError
from momentsip.model.atoms import PolynomialIntegral, PolynomialVariable
from momentsip.model.cones import conic_form
from momentsip.model.exact import Constraint, Formula, Statement
from momentsip.model.pieces import Piece
from momentsip.model.statement import Model, Requirement
from momentsip.model.unknowns import Layout, NotAffine
from momentsip.verify import numerical
from momentsip.verify.claims import IndexPoint, Point, Ray
from momentsip.verify.faces import Face, minimal_face
from momentsip.verify.goals import Goal
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.lifting import polynomial_pieces
from momentsip.verify.numerical import NO_MARGIN, VIOLATION
from momentsip.verify.points import true_point
from momentsip.verify.taylor import NoEnclosure, Undefined
from momentsip.verify.values import CALLABLE, Values

ROUNDED_POINT = "an irrational value inside a function was rounded"
BESIDE = 1e-7, 1e-9  # relative, absolute: x is reported only this close to the proved point
VISIBLE = 1e-14  # a smaller move onto the finite constraints would only spoil round coordinates


@dataclass(eq=False)
class Solution:
    """A point to report and its `value`. The optimum is at most `upper`.

    `doubt` says why that has no proof. The method that found it fills in `active`.
    """

    x: Array
    value: float
    upper: float
    doubt: str = ""
    active: dict[int, Any] = field(default_factory=dict)


class Refused(Exception):
    """A claim does not hold, or cannot be shown to. `violation` is where it seems to fail."""

    def __init__(self, violation: IndexPoint | None = None) -> None:
        self.violation = violation


class Primal:
    """The pieces of a statement's constraints, and the checks of points on them."""

    def __init__(self, statement: Statement, lemmas: Lemmas) -> None:
        self.statement, self.lemmas, self.layout = statement, lemmas, statement.layout
        self._forms: dict[Constraint, Constraint] = {}
        self._pieces: dict[Constraint, list[Piece] | NotAffine] = {}

    def at(self, x: Sequence[Number]) -> Values:
        return Values(x, self.layout.columns, self.layout, self.lemmas.check)

    def pieces(self, c: Constraint) -> list[Piece]:
        """Of a constraint that is affine in x, on a fixed set. Raises `NotAffine`."""
        if c not in self._pieces:
            rest = c.cells, self.layout.columns, self.statement.parser(c.index), self.lemmas
            try:
                own = [p for s in c.sets for p in polynomial_pieces(c.index, s, *rest)]
                self._pieces[c] = own
            except NotAffine as error:
                self._pieces[c] = error
        if isinstance(found := self._pieces[c], NotAffine):
            raise NotAffine(found.term)
        return found

    def _affine_pieces(self, c: Constraint) -> list[Piece] | None:
        try:
            return self.pieces(c)
        except (NotAffine, ModelError):
            return None

    def is_bounded(self, c: Constraint) -> bool:
        """Whether the set of an affine constraint is."""
        boxes = (self.lemmas.box(piece.region) for piece in self.pieces(c))
        return all(is_finite(span) for box in boxes for span in box or ())

    def _simplest(self, c: Constraint) -> Constraint:
        """The constraint itself, or an affine matrix inequality that says the same."""
        if c not in self._forms:
            self._forms[c] = c
            if not (c.size or c.equality) and self._affine_pieces(c) is None:
                matrix = conic_form(c.cells[0, 0], self.layout.columns)
                if matrix and self._affine_pieces(other := c.with_matrix(matrix)) is not None:
                    self._forms[c] = other
        return self._forms[c]

    @cached_property
    def face(self) -> Face:
        own = [(c, p) for c in self.statement.constraints for p in self._affine_pieces(c) or ()]
        return minimal_face(own, self.statement.conditions, self.layout) if own else Face()

    def _substituted(self, c: Constraint, x: Sequence[Number]) -> tuple[list[Piece], str]:
        """The pieces of any constraint once x is put in. Balls are put in by the parser."""
        layout, doubt = self.layout, ""
        pairs = {s: middle_and_radius(x[layout.columns[s]]) for s in layout.symbols}
        inside = [rationalized(k.slack) for s in c.sets for k in s]
        inside += (rationalized(e) for e in c.cells.values())
        probe = Parser(layout.symbols)
        hidden = {
            s
            for e in inside
            for v in probe(e).variables
            for s in probe.generators[v].free_symbols
            if v >= len(pairs)
        }
        balls = {s: pair for s, pair in pairs.items() if pair[1] and s not in hidden}
        if any(pairs[s][1] for s in hidden & pairs.keys()):
            doubt = ROUNDED_POINT
        values: dict[Any, sp.Expr] = {s: to_sympy(pairs[s][0]) for s in pairs.keys() - balls.keys()}
        for atom in {a for e in inside for a in e.atoms(PolynomialVariable, PolynomialIntegral)}:
            own = x[layout.spans[atom.args[0]]]
            if not all(map(is_exact, own)) or (
                not atom.free_symbols and not layout.is_rational(atom)
            ):
                doubt = ROUNDED_POINT
            middles = [to_sympy(middle_and_radius(v)[0]) for v in own]
            values[atom] = layout.written_out(atom, middles).xreplace(values)
        fixed = iter([e.xreplace(values) for e in inside])
        sets = [[replace(k, slack=next(fixed)) for k in s] for s in c.sets]
        rest = dict(zip(c.cells, fixed)), {1: 0}, Parser(c.index, balls), self.lemmas
        return [p for s in sets for p in polynomial_pieces(c.index, s, *rest)], doubt

    def _goals(self, c: Constraint, x: list[Number]) -> tuple[list[Goal], str]:
        """With any doubt. `x` ends with the constant: 1, or 0 for a ray."""
        goals, doubt = [], ""
        if (pieces := self._affine_pieces(c)) is None:
            if is_zero(x[-1]):
                raise Refused
            try:
                (pieces, doubt), x = self._substituted(c, x), x[-1:]
            except (ModelError, NotAffine, ValueError, TypeError):  # undefined at this x
                raise Refused from None
        for piece in pieces:
            atoms = {k.unknown for k in piece.parts if not isinstance(k.unknown, int)}
            if not all(self.layout.is_rational(atom) for atom in atoms if atom.free_symbols):
                doubt = ROUNDED_POINT
            goal = Goal.at(piece, x, self.layout, c.index, self.lemmas.box(piece.region), c.size)
            goals.append(goal)
            if c.equality:
                goals.append(replace(goal, piece=goal.piece.with_slack(Poly.__neg__)))
        return goals, doubt

    def _slack(self, c: Constraint, x: list[Number], point: Sequence[Rational]) -> numerical.Slack:
        """In the user's own terms. Along a ray, it is the slope."""
        count, symbols = self.layout.count, (*self.layout.symbols, *c.index)
        parser = self.statement.parser((*range(count - len(self.layout.symbols)), *symbols))
        places = {s: j for j, s in enumerate(symbols, count - len(self.layout.symbols))}
        cells = {}
        for cell, e in c.cells.items():
            formula = Formula.read(parser, e, c.equality)
            if is_zero(x[-1]):
                groups = formula.poly.collect(
                    lambda v: (
                        v < count
                        or parser.generators[v].has(PolynomialVariable, PolynomialIntegral)
                    )
                )
                formula = replace(
                    formula, poly=formula.poly - groups.get((), Poly()), radius=Poly()
                )
            cells[cell] = numerical.slack(
                formula, Values([*x[:-1], *point], places, self.layout), count
            )
        return numerical.matrix_slack(cells, c.size) if c.size else cells[0, 0]

    def _check_numerically(
        self, c: Constraint, goal: Goal, x: list[Number], points: list[Any], claim: Point | Ray
    ) -> tuple[float, str]:
        """The largest relative violation, and the reason that there is no proof."""
        if not (claim.numerical and goal.bounded) or (c.size and self.statement.has_squares):
            raise Refused(IndexPoint(c, tuple(points[0])) if points else None)
        contacts = claim.contacts if isinstance(claim, Point) else ()
        points = [*points, *(k.point for k in contacts if k.constraint.source == c.source)]
        worst, (samples, largest) = 0.0, numerical.samples(goal)
        for point in dict.fromkeys(map(tuple, (*points, *samples))):
            try:
                own = self._slack(c, x, point)
            except Undefined:
                continue
            if not own.violation <= VIOLATION:
                raise Refused(IndexPoint(c, point))
            worst, largest = max(worst, own.violation), max(largest, own.terms)
        try:
            eased = goal.plus(goal.piece.factor * (numerical.ELSEWHERE * largest))
            found = eased.prove(claim.certificates, self.lemmas, getattr(claim, "search", False))
        except NoEnclosure:
            return worst, CALLABLE
        if not found.holds:
            raise Refused(IndexPoint(c, tuple(found.point)) if found.point else None)
        return worst, NO_MARGIN

    def _on_smooth_set(self, c: Constraint, x: list[Number]) -> None:
        """The least slack on each part of the set is a problem of its own. Raises `Refused`."""
        if c.size or self.layout.spans or is_zero(x[-1]) or not all(map(is_exact, x)):
            raise Refused
        values = {s: to_sympy(x[self.layout.columns[s]]) for s in self.layout.symbols}

        def fixed(e: sp.Expr) -> sp.Expr:
            return rationalized(e).xreplace(values)

        for part, sign in product(c.sets, (1, -1)[: 1 + c.equality]):
            inside = tuple(Requirement(replace(k, slack=fixed(k.slack))) for k in part)
            model = Model(fixed(c.cells[0, 0]), sign, (), inside, c.index, ())
            try:
                least = self.lemmas.sign(Statement(model, Layout(c.index)))
            except ModelError:  # not real at this x
                raise Refused from None
            if not least.bound >= 0:
                place = [] if least.point is None or least.value >= 0 else least.point.tolist()
                raise Refused(IndexPoint(c, tuple(map(rational, place))) if place else None)

    def _for_all(self, x: list[Number], claim: Point | Ray) -> tuple[float, str]:
        """The largest relative violation that was forgiven, and any doubt. Raises `Refused`."""
        worst, doubt = 0.0, ""
        for stated in self.statement.constraints:
            if stated.has_smooth_set:
                self._on_smooth_set(stated, x)
                continue
            # On an unbounded set, the matrix of a sum of squares is singular at infinity.
            c = self._simplest(stated)
            c = c if c is stated or claim.certificates or self.is_bounded(c) else stated
            goals, rounded = self._goals(c, x)
            doubt = doubt or rounded or self.lemmas.doubt
            for goal in goals:
                try:
                    search = isinstance(claim, Ray) or claim.search
                    if (found := goal.prove(claim.certificates, self.lemmas, search)).holds:
                        continue
                    points = [found.point] if found.point else []
                except NoEnclosure:
                    points = []
                violation, doubt = self._check_numerically(c, goal, x, points, claim)
                worst = max(worst, violation)
        return worst, doubt

    def _objective(self, x: Sequence[Number]) -> tuple[Number, str]:
        at = self.at(x)
        numerator, denominator = at.of(self.statement.objective), at.of(self.statement.denominator)
        if not denominator > 0:
            raise Refused
        return numerator / denominator, at.doubt

    def point(self, claim: Point, scale: float) -> Solution:
        """Raises `Refused` or `Undefined`. `scale` is the least size of the objective's terms."""
        statement, count = self.statement, self.statement.count
        shown = np.array(claim.x[:count], float)
        if len(shown) < count or not np.isfinite(shown).all():
            raise Refused
        start = list(claim.neighbour or map(rational, shown.tolist()))[:count]
        hints = [Formula(p, True) for p in claim.equalities if p.variables <= set(range(count))]
        hints += [row for row in self.face.rows if row.equality]
        x = true_point([*statement.conditions, *hints], start, self.at)
        share, doubt = 0.0, ""
        # A Gram matrix that fails by rounding may stand for a polynomial that is far below zero.
        if x is None and (statement.has_squares or not claim.numerical):
            raise Refused
        if claim.numerical:
            at, spans = self.at(start), self.layout.spans.values()
            finite = [numerical.slack(c, at, count, spans) for c in statement.conditions]
        if x is None:
            x, doubt = start, NO_MARGIN
            for c, own in zip(statement.conditions, finite):
                share = max(share, numerical.sensitivity(own.violation, c.poly.degree == 1))
            if not all(own.violation <= VIOLATION for own in finite):
                raise Refused
        violation, reason = self._for_all([*x, fmpq(1)], claim)
        if NO_MARGIN in (doubt, reason) and numerical.hides_constant(finite):
            raise Refused
        upper, rough = self._objective(x)
        if share := max(share, numerical.sensitivity(violation, False)):
            terms = numerical.slack(statement.objective, self.at(x), count)
            upper += rational(share * max(terms.terms - terms.constant, scale))
        proved = np.array([*map(nearest, x)])
        moved = proved - np.array([*map(nearest, start)])
        shown += moved * (np.abs(moved) > VISIBLE * np.maximum(1, np.abs(shown)))
        if not (np.abs(shown - proved) <= BESIDE[0] * np.abs(proved) + BESIDE[1]).all():
            shown = proved
        try:
            value = nearest(self._objective([*map(rational, shown.tolist())])[0])
        except (Undefined, Refused):
            shown, value = proved, nearest(upper)
        if not (math.isfinite(value) and np.isfinite(shown).all()):
            raise Refused
        return Solution(
            shown + 0.0, value, max(float_above(upper), value), doubt or reason or rough
        )

    def ray(self, claim: Ray) -> str:
        """Any doubt. Raises `Refused` unless the statement is linear and allows the direction."""
        statement, count = self.statement, self.statement.count

        def slope(f: Formula) -> Formula:
            if max(f.poly.degree, f.radius.degree) > 1 or max(f.poly.variables, default=0) >= count:
                raise Refused
            poly, radius = (p - p.coefficient() for p in (f.poly, f.radius))
            return replace(f, poly=poly, radius=radius)

        conditions = [*statement.conditions, *(row for row in self.face.rows if row.equality)]
        d = true_point([*map(slope, conditions)], claim.direction, self.at)
        if d is None or statement.denominator.poly.degree:
            raise Refused
        if not self.at(d).of(slope(statement.objective)) < 0:
            raise Refused
        return self._for_all([*d, fmpq(0)], claim)[1]
