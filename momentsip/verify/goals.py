"""A goal: one slack, with no unknowns left, is nonnegative on one basic set."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import sympy as sp
from flint import fmpq, fmpq_poly

from momentsip.algebra.balls import Number, float_below, middle_and_radius
from momentsip.algebra.exact import ONE, Poly, from_univariate, rational, univariate
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, is_finite, meet
from momentsip.model.homogenization import on_intervals
from momentsip.model.pieces import Part, Piece
from momentsip.model.unknowns import Layout
from momentsip.verify.boxes import magnitude, upper_bound
from momentsip.verify.exact import (
    Arithmetic,
    Flaw,
    Hypotheses,
    Obligation,
    check_proof,
    is_semidefinite,
)
from momentsip.verify.faces import is_solid
from momentsip.verify.gram import Putinar, Residual
from momentsip.verify.identities import Proof
from momentsip.verify.lagrangian import Lagrangian
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.subdivision import Finding, Subdivision, is_affordable
from momentsip.verify.taylor import sign_factor
from momentsip.verify.values import Values

PLAIN = Part((0, 0), 0, sp.S.One)
FALLBACK_EFFORT = 0.02  # of subdivision's work, after a certificate: the next one is cheaper
FALLBACK_VARIABLES = 3  # in more, that work never suffices
FEW_TERMS, LOW_DEGREE = 300, 8  # up to here, a bound term by term is tried first


@dataclass(frozen=True, eq=False)
class Identity:
    """An exact certificate on a region, for the slack times a `multiplier`.

    A matrix slack M stands for v'Mv, with v numbered from n + 1 on. A multiplier that is not
    constant needs a box with interior: it is positive on a dense part of that, if nonnegative.
    """

    region: Region
    proof: Proof
    multiplier: Poly = ONE


Certificate = Putinar | Identity | Lagrangian


def _divided(divisor: fmpq_poly, p: Poly) -> Poly:
    return from_univariate(univariate(p) // divisor, 0)


@dataclass(frozen=True, eq=False)
class Goal:
    """The `piece` has one part per cell and function. Its region lies in `box`, or is empty."""

    piece: Piece
    index: Sequence[sp.Symbol]
    box: list[Interval] | None
    size: int = 0

    @staticmethod
    def at(
        piece: Piece,
        x: Sequence[Number],
        layout: Layout,
        index: Sequence[sp.Symbol],
        box: list[Interval] | None,
        size: int = 0,
    ) -> Goal:
        """A piece at x, whose last entry is the constant's. Balls in x become errors."""
        known: dict[object, tuple[Poly, list[Poly]]] = {}

        def value(unknown: int | sp.Expr) -> tuple[Poly, list[Poly]]:
            if isinstance(unknown, int) or not unknown.free_symbols:
                own = x[unknown] if isinstance(unknown, int) else Values(x, {}, layout)[unknown]
                middle, radius = middle_and_radius(own)
                return Poly.constant(middle), [Poly.constant(radius)] * bool(radius)
            middles, radii = zip(*map(middle_and_radius, x[layout.spans[unknown.args[0]]]))
            alone = ([*[fmpq(0)] * k, r] for k, r in enumerate(radii) if r)
            chart = {j: p for j, p in enumerate(piece.coordinates) if p != Poly.variable(j)}
            middle, *errors = (
                layout.at(unknown, c, index).substitute(chart) for c in (middles, *alone)
            )
            return middle, errors

        sums: dict[Part, list[Poly]] = {}
        errors = []
        for k, (part, p) in enumerate([*piece.parts.items(), *piece.errors]):
            if part.unknown not in known:
                known[part.unknown] = value(part.unknown)
            (middle, radii), key = known[part.unknown], part._replace(unknown=0)
            product = p * (middle if middle.degree else middle.coefficient())
            errors += [(key, p * r) for r in radii]
            if k < len(piece.parts):
                sums.setdefault(key, []).append(product)
            elif product:
                errors.append((key, product))
        parts = {key: total for key, own in sums.items() if (total := Poly.sum(own))}
        return Goal(replace(piece, parts=parts, errors=tuple(errors)), index, box, size)

    @property
    def bounded(self) -> bool:
        return self.box is None or all(map(is_finite, self.box))

    @property
    def polynomial(self) -> Poly | None:
        """The slack less its errors, if it is a scalar polynomial and they have a bound."""
        keys = [*self.piece.parts, *(part for part, _ in self.piece.errors)]
        if self.size or self.box is None or any(key != PLAIN for key in keys):
            return None
        sizes = [magnitude(p, self.box) for _, p in self.piece.errors]
        known = all(size is not None for size in sizes)
        return self.piece.parts.get(PLAIN, Poly()) - sum(sizes) if known else None  # type: ignore[arg-type]

    def plus(self, amount: Poly) -> Goal:
        """With this added to the slack, or to a matrix's diagonal."""
        parts = dict(self.piece.parts)
        for key in (PLAIN._replace(cell=(i, i)) for i in range(max(1, self.size))):
            parts[key] = parts.get(key, Poly()) + amount
        return replace(self, piece=replace(self.piece, parts=parts))

    def margin(self, certificate: Certificate) -> float:
        """The lower bound that a certificate proves."""
        if self.box is None:
            return math.inf
        if isinstance(certificate, Putinar):
            return Residual(self.piece, self.box, self.size, certificate).margin
        if isinstance(certificate, Lagrangian):
            own = self.polynomial if certificate.region == self.piece.region else None
            least = None if own is None else certificate.bound(own, self.box)
            return -math.inf if least is None else float_below(least)
        region, multiplier = self.piece.region, certificate.multiplier
        if self.size and self.piece.is_polynomial and not self.piece.errors:
            slack: Poly | None = self.piece.quadratic_form()
        else:
            slack = self.polynomial
        if slack is None or not self._is_multiplier(multiplier):
            return -math.inf
        known = Hypotheses(list(region.inequalities), list(region.equalities), [])
        task = Obligation("", slack * multiplier, None, known)
        try:
            check_proof(task, certificate.proof, region.n, Arithmetic())
        except Flaw:
            return -math.inf
        return 0.0

    def _is_multiplier(self, p: Poly) -> bool:
        """Whether p is positive on a dense part of the region, a box with interior unless p = 1."""
        region = self.piece.region
        if p == ONE:
            return True
        if not (p and is_solid(region) and max(p.variables, default=0) < region.n):
            return False
        assert self.box is not None
        return (most := upper_bound(-p, self.box)) is not None and most <= 0

    def _at_point(self) -> bool:
        """A constant matrix, by exact elimination."""
        assert self.box is not None
        point = [low for low, _ in self.box]
        error = sum((abs(p(point)) for _, p in self.piece.errors), fmpq(0))
        gram = [[fmpq(0)] * i + [-error] for i in range(max(1, self.size))]
        for ((i, j), _, _), p in self.piece.parts.items():
            gram[j][i] += p(point)
        return is_semidefinite(gram, Arithmetic())

    def _intervals(self) -> Iterator[tuple[Piece, Interval]]:
        """In one variable, bounded intervals without the zeros that all terms share."""
        assert self.box is not None
        for span in (meet(own, self.box[0]) for own in self.piece.region.intervals()):
            own = [(self.piece.on(Region(1)), span)]
            if not is_finite(span):
                halves = on_intervals(self.piece, span, guess_frame([], [span]))
                own = [(half.on(Region(1)), (fmpq(-1), fmpq(1))) for half in halves]
            elif span[0] < 0 < span[1] and not self.piece.is_polynomial:
                own = [(own[0][0], (span[0], fmpq(0))), (own[0][0], (fmpq(0), span[1]))]
            for piece, (low, high) in own:
                polys = [*piece.parts.values(), *(p for _, p in piece.errors)]
                common = reduce(fmpq_poly.gcd, map(univariate, polys), fmpq_poly())
                if low < high and common.degree() > 0:
                    spare = common // sign_factor(common, low, high)
                    piece = piece.with_slack(partial(_divided, spare))
                if low <= high:
                    yield piece, (low, high)

    def subdivided(self, lemmas: Lemmas, effort: float) -> Finding:
        """By branch and bound, where that applies. The point is in the user's coordinates."""
        piece = self.piece
        assert self.box is not None
        polys = (*piece.parts.values(), *(p for _, p in piece.errors), *piece.region.inequalities)
        functions = [part.function for part in (*piece.parts, *dict(piece.errors))]
        pairs = zip(self.index, piece.coordinates)
        inner = [p for s, p in pairs if any(f.has(s) for f in functions)]
        smooth = {v for p in inner for v in p.variables}
        used = sorted(smooth.union(*(p.variables for p in (*polys, *piece.region.equalities))))
        if piece.region.n == 1 and (self.bounded or piece.is_polynomial):
            tasks = [(own, [span]) for own, span in self._intervals()]
        elif self.bounded and is_affordable(polys, len(used), len(smooth)):
            images = {j: Poly.constant(low) for j, (low, _) in enumerate(self.box)}
            images |= {j: Poly.variable(k) for k, j in enumerate(used)}
            if len(used) < piece.region.n:
                piece = piece.mapped(lambda p: p.substitute(images), max(1, len(used)))
            tasks = [(piece, [self.box[j] for j in used or [0]])]
        else:
            return Finding(-math.inf)
        for own, box in tasks:
            if not (
                found := Subdivision(own, self.index, box, self.size, lemmas).run(effort)
            ).holds:
                return Finding(-math.inf, found.point and own.user_point(found.point))
        return Finding(0.0)

    def prove(
        self, certificates: Sequence[Certificate], lemmas: Lemmas, search: bool = False
    ) -> Finding:
        """By each means in turn. With `search`, a method is asked last. Raises `NoEnclosure`."""
        piece = self.piece
        if self.box is None or not (piece.parts or piece.errors):
            return Finding(0.0)
        if piece.is_polynomial and all(low is not None and low == high for low, high in self.box):
            point = piece.user_point([low for low, _ in self.box])
            return Finding(0.0) if self._at_point() else Finding(-math.inf, point)
        certificates = [c for c in certificates if c.region == piece.region]
        # Constraints that share a set each have their own certificate, made on their own region.
        for certificate in sorted(certificates, key=lambda c: c.region is not piece.region):
            if (margin := self.margin(certificate)) >= 0:
                return Finding(margin)
        slack = self.polynomial
        if slack is not None and len(slack.terms) <= FEW_TERMS and slack.degree <= LOW_DEGREE:
            most = upper_bound(-slack, self.box)
            if most is not None and most <= 0:
                return Finding(float_below(-most))
        if certificates and not search and piece.region.n > FALLBACK_VARIABLES:
            return Finding(-math.inf)
        found = self.subdivided(lemmas, FALLBACK_EFFORT if certificates and not search else 1.0)
        if found.holds or found.point or not search or slack is None:
            return found
        least = lemmas.minimum(piece.region, slack, 0.0)
        if least.point is None or least.value >= 0:
            return Finding(least.bound)
        return Finding(-math.inf, piece.user_point([*map(rational, least.point.tolist())]))
