"""One case of a constraint, with its denominators cleared and its roots and convex kinks lifted.

A denominator of proved sign is cleared. A root becomes a new variable w >= 0 with w**q equal to
its radicand. A convex kink in the set becomes a new variable above its branches.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
import sympy as sp

from momentsip.algebra.exact import ONE, Poly, Rational, degree_in, rational, to_float
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.parse import Parser, rationalized
from momentsip.algebra.region import Region
from momentsip.algebra.roots import WHOLE, Interval, inner_point
from momentsip.errors import ModelError
from momentsip.model.atoms import PolynomialVariable, Space
from momentsip.model.cones import is_root, is_square
from momentsip.model.even_powers import read_even_powers, weighted_terms
from momentsip.model.kinks import (
    KINKS,
    Case,
    is_algebraic,
    simple_exponent,
    summed_kinks,
    tree_size,
)
from momentsip.model.pieces import Part, Piece
from momentsip.model.relations import Condition, brief, nodes
from momentsip.model.unknowns import NotAffine, is_unknown_atom
from momentsip.verify.boxes import magnitude, proved_bounds, upper_bound
from momentsip.verify.lemmas import ROUNDED_SET, Lemmas

LIFT_DEGREE = 8  # in one variable, higher degrees are cheaper to interpolate than to lift
NEGATIVE = 1e-9  # a radicand below this, relatively, is negative and not just rounded
POINT_WIDTH = rational(1e-30)  # of max(1, |t|): an irrational point's enclosure is narrower
ROUNDED = 1e-14  # the same in one variable, where the point is exact


class SignChange(Exception):
    def __init__(self, base: sp.Expr) -> None:
        self.base = base


def _radicals(*expressions: sp.Expr) -> set[tuple[sp.Expr, int]]:
    """Each radicand with the order of its root."""
    powers = ((e, simple_exponent(e)) for e in nodes(*expressions) if not e.is_number)
    return {(e.base, k.denominator) for e, k in powers if k and k.denominator > 1}


class Rationalizer:
    """Turns one case into a piece. The region grows as roots are lifted.

    With `closure`, a denominator may vanish where it keeps its sign. The piece then `has_poles`:
    it also holds those points, which the problem does not.
    """

    def __init__(
        self,
        index: Sequence[sp.Symbol],
        case: Case,
        parser: Parser,
        lemmas: Lemmas,
        closure: bool = False,
    ) -> None:
        self.closure, self.has_poles = closure, False
        self.index, self.case, self.lemmas = list(index), case, lemmas
        self.parser = parser
        self.region = Region(len(index))
        self.slots = {j: j for j in range(len(index))}  # from generators to region variables
        self.roots: dict[tuple[sp.Expr, int], sp.Dummy] = {}
        self.kinks: list[sp.Expr] = []
        self.signs: dict[sp.Expr, int] = dict(case.signs)
        self.lift = True
        self.defining = True  # in a set's own description, a radicand restricts the set

    def _read(self, e: sp.Expr) -> Poly:
        """A denominator, a radicand or a condition, where no rounding can be accounted for."""
        if self.parser.radius(e):
            self.lemmas.doubt = ROUNDED_SET
        return self.parser(e)

    def _outward(self, c: Condition) -> list[tuple[Poly, bool]]:
        """A condition as polynomials, with whether each is an equality.

        Irrational constants are rounded so that the set grows: the condition gains the most that
        their errors can take from it. For an end of a range, a y + b, that is at the end itself.
        """
        p, radius = self.parser.read(c.slack)
        if not radius:
            return [(p if c.equality else self._squared(p), c.equality)]
        n, j, shift = len(self.index), min(p.variables, default=len(self.index)), None
        if j < n and set(p.terms) | set(radius.terms) <= {(), (j,)}:
            slope = abs(p.coefficient(j)) - radius.coefficient(j)
            end = (abs(p.coefficient()) + radius.coefficient()) / slope
            shift, size = radius.coefficient() + radius.coefficient(j) * end, slope * max(end, 1)
        elif not c.equality and max((p + radius).variables, default=n) < n:
            shift, size = magnitude(radius, self._exact_box), p.norm()
        if shift is None or shift > POINT_WIDTH / 1000 * size:
            return [(self._read(c.slack), c.equality)]
        sides = [p, -p][: 1 + c.equality]
        self.lemmas.inward.update({q + shift: q - shift for q in sides})
        return [(q + shift, False) for q in sides]

    @cached_property
    def _exact_box(self) -> list[Interval]:
        """Of the polynomial conditions that need no rounding."""
        n, plain = len(self.index), ([], [])  # type: ignore[var-annotated]
        for c in self.case.conditions:
            p, radius = self.parser.read(c.slack)
            if not radius and max(p.variables, default=0) < n:
                plain[c.equality].append(p)
        bounds = proved_bounds(Region(n).given(*plain))
        return bounds.spans if bounds else [WHOLE] * n

    def _local(self, p: Poly) -> Poly:
        if all(self.slots.get(v) == v for v in p.variables):
            return p
        if stray := p.variables - set(self.slots):
            term = self.parser.generators[min(stray)]
            if term.free_symbols - set(self.index) or term.has(PolynomialVariable):
                raise NotAffine(term)
            raise ModelError(
                f"a set cannot be described with {brief(term)} here. Polynomials, quotients, "
                "roots, Abs, Min and Max always work. Elementary functions need branch and bound: "
                "the default options, a bounded set that does not depend on x, and an objective "
                "that is defined everywhere. Or parametrize the set by an interval."
            )
        return Poly({tuple(sorted(self.slots[v] for v in m)): c for m, c in p.terms.items()})

    def place(self, point: Sequence[float]) -> str:
        return ", ".join(f"{v} = {x + 0.0:.9g}" for v, x in zip(self.index, np.round(point, 12)))

    def _positive(self, p: Poly) -> bool:
        bounds = proved_bounds(self.region)
        most = upper_bound(-p, bounds.spans) if bounds else -1
        return most is not None and most < 0

    def _is_nonnegative(self, p: Poly) -> bool:
        if p.normalized() in map(Poly.normalized, self.region.inequalities):
            return True
        if self.region.n == 1:
            spans = self.region.given([-p]).intervals()
            return all(a is not None and a == b and not p([a]) for a, b in spans)
        bounds = proved_bounds(self.region)
        most = upper_bound(-p, bounds.spans) if bounds else 0
        return most is not None and most <= 0

    def _sign(self, base: sp.Expr) -> int:
        """The sign of a denominator on the region."""
        if base in self.signs:
            return self.signs[base]
        radicands = [key[0] for key, w in self.roots.items() if w == base]
        if radicands:
            return abs(self._sign(radicands[0]))
        p = self.polynomial(self._read(base))
        sign = next((s for s in (1, -1) if self._positive(p * s)), 0)
        if not sign:
            zeros = self.region.given(equalities=[p])
            if zeros.n == 1:
                pole = next(([to_float(inner_point(span))] for span in zeros.intervals()), None)
            else:
                pole = self.lemmas.minimum(zeros, Poly()).point  # type: ignore[assignment]
            if pole is not None and self.closure:
                sign = next((s for s in (1, -1) if self._is_nonnegative(p * s)), 0)
                self.has_poles = True
            if pole is not None and not sign:
                raise ModelError(
                    f"the denominator {brief(base)} vanishes at {self.place(pole)}, a pole inside "
                    "the set. Keep the set away from it, or multiply it out by hand."
                )
            sign = sign or next((s for s in (1, -1) if self._least(p * s)[0] > 0), 0)
        if not sign:
            raise SignChange(base)
        self.signs[base] = sign
        return sign

    def _size(self, p: Poly) -> Rational:
        """How large p is on the region, whatever the user's units."""
        bounds = proved_bounds(self.region)
        return (guess_frame([p], bounds.spans).pull(p) if bounds else p).norm()

    def _least(self, p: Poly) -> tuple[float, Sequence[float] | None]:
        """A number that is positive only if p is, and any point found where p is negative."""
        if self.region.n > 1:
            found = self.lemmas.minimum(self.region, p * (1 / (self._size(p) or 1)))
            is_negative = found.point is not None and found.value < -NEGATIVE
            return found.bound, list(found.point) if is_negative else None  # type: ignore[arg-type]
        spans = self.region.given([-p]).intervals()
        for t in map(to_float, map(inner_point, spans)):
            terms = [to_float(c) * t ** len(m) for m, c in p.terms.items()]
            if sum(terms) < -ROUNDED * sum(map(abs, terms)):
                return -1.0, [t]
        return (0.0 if spans else 1.0), None

    def _root(self, base: sp.Expr, q: int) -> sp.Dummy:
        if (base, q) not in self.roots:
            numerator, denominator = map(self._local, self.clear([self._read(base), ONE]))
            if (
                not self.defining
                and not self._positive(numerator)
                and (point := self._least(numerator)[1]) is not None
            ):
                raise ModelError(
                    f"the radicand {brief(base)} is negative at {self.place(point)}, inside the "
                    f"set. Add {brief(base)} >= 0 to the set, or use Abs."
                )
            w = self.roots[base, q] = sp.Dummy("w", nonnegative=True)
            v = self._new_variable(w)
            self.region = self.region.given([v], [denominator * v**q - numerator])
        return self.roots[base, q]

    def _new_variable(self, e: sp.Expr) -> Poly:
        (generator,) = self.parser(e).variables
        self.slots[generator], self.region = (
            self.region.n,
            replace(self.region, n=self.region.n + 1),
        )
        return Poly.variable(self.region.n - 1)

    def _lift_kinks(self) -> None:
        rows = []
        self.kinks = list(dict.fromkeys(k for c in self.case.conditions for k in summed_kinks(c)))
        for kink in self.kinks:
            v, branches = self._new_variable(kink), [self._local(self._read(a)) for a in kink.args]
            branches += [-branches[0], Poly()] if isinstance(kink, sp.Abs) else []
            rows += [b - v if isinstance(kink, sp.Min) else v - b for b in branches]
        self.region = self.region.given(rows)

    def _squared(self, p: Poly) -> Poly:
        """The bound c >= k sqrt(q) as c**2 >= k**2 q, if q is a sum of squares; else p itself."""
        v, c = max(p.variables, default=0), p.coefficient()
        if set(p.terms) != {(), (v,)} or not c > 0 > p.coefficient(v):
            return p
        root = self.parser.generators[v]
        if not (is_root(sp.S.One, root) and all(is_square(*t) for t in weighted_terms(root.base))):
            return p
        return self._read(root.base) * -(p.coefficient(v) ** 2) + c**2

    def polynomial(self, p: Poly) -> Poly:
        """With the sign of p, in the region's variables."""
        return self._local(self.clear([p])[0])

    def _is_resolvable(self, e: sp.Expr) -> bool:
        if simple_exponent(e) is None or not is_algebraic(e, {*self.index, *self.roots.values()}):
            return False
        return (self.lift or not _radicals(e)) and not e.has(*KINKS)

    def clear(self, polys: list[Poly]) -> list[Poly]:
        """The polynomials without quotients or roots, all times one positive factor."""
        while True:
            used = {v for p in polys for v in p.variables} - set(self.slots)
            pending = [v for v in used if self._is_resolvable(self.parser.generators[v])]
            if not pending:
                return polys
            v = max(pending, key=lambda v: tree_size(self.parser.generators[v]))
            power = self.parser.generators[v]
            exponent = simple_exponent(power)
            assert exponent is not None
            if exponent != -1:
                w = self._root(power.base, exponent.denominator) ** exponent.numerator
                polys = [p.substitute({v: self.parser(w)}) for p in polys]
                continue
            sign = self._sign(power.base)
            positive, degree = self._read(power.base) * sign, degree_in(polys, [v])
            polys = [p.cleared(v, ONE * sign, positive, degree) for p in polys]

    def _box_in(self) -> None:
        """State the box that bounded sums of even powers imply, where no other is evident."""
        n, implied = len(self.index), []
        for c in self.case.conditions if n > 1 else ():
            if self.parser(c.slack).degree <= 2:
                continue
            for sign in (-1, 1) if c.equality else (-1,):
                if (total := read_even_powers(c.slack, sign, self.parser, n)) is not None:
                    implied += total.at_most(rational(0))
        if not implied or (known := proved_bounds(self.region)) is None or known.finite:
            return
        if (bounds := proved_bounds(self.region.given(implied))) is None:
            self.region = self.region.given([Poly.constant(-1)])
        elif bounds.finite:
            self.region = self.region.within(bounds.spans)

    def describe(self) -> None:
        """Read the set's conditions into the region, the polynomial ones first."""
        own = sorted(self.case.conditions, key=self.case.derived.__contains__)
        parsed = [(*pair, c in self.case.derived) for c in own for pair in self._outward(c)]
        n, plain = len(self.index), ([], [])  # type: ignore[var-annotated]
        for p, equality, _ in parsed:
            if max(p.variables, default=0) < n:
                plain[equality].append(p)
        self.region = self.region.given(*plain)
        self._box_in()
        self._lift_kinks()
        for p, equality, derived in parsed:
            if max(p.variables, default=0) >= n:
                self.defining = not derived
                q = [self.polynomial(p)]
                self.region = self.region.given([], q) if equality else self.region.given(q)
        self.defining = False

    def _choose_lifting(self, slacks: list[Poly]) -> None:
        """Interpolation takes over roots beside smooth functions, and on a curve of high degree."""
        index = set(self.index)
        terms = [self.parser.generators[v] for v in {v for p in slacks for v in p.variables}]
        varying = [e for e in terms if e.free_symbols and e.free_symbols <= index]
        unknown = [e for e in varying if isinstance(e, PolynomialVariable)]
        roots = _radicals(*varying)
        if self.roots or not roots or not getattr(proved_bounds(self.region), "finite", False):
            return
        if not all(is_algebraic(e, index) for e in varying if e not in unknown):
            self.lift = False
        elif len(index) == 1:
            radicand = self.parser(min(roots, key=str)[0])
            linear = radicand.variables == {0} and radicand.degree == 1
            degrees = [m.count(0) for p in slacks for m in p.terms] + [e.degree for e in unknown]
            self.lift = len(roots) == 1 and (linear or max(degrees) <= LIFT_DEGREE)

    def piece(self, columns: Mapping[sp.Expr | int, int]) -> Piece:
        parsed = [self.parser(e) for e in self.case.cells.values()]
        self._choose_lifting(parsed)
        radii = [*map(self.parser.radius, self.case.cells.values())]
        # Each coefficient errs on its own, so each term of a radius is an error of its own.
        terms = [
            (c, Poly({m: v})) for c, r in zip(self.case.cells, radii) for m, v in r.terms.items()
        ]
        *polys, factor = self.clear([*parsed, *(p for _, p in terms), ONE])
        parts: dict[Part, Poly] = {}
        for cell, slack in zip(self.case.cells, polys):
            for part, p in self._parts(cell, slack, columns):
                parts[part] = parts.get(part, Poly()) + p
        errors = (self._parts(c, p, columns) for (c, _), p in zip(terms, polys[len(parsed) :]))
        coordinates = tuple(map(Poly.variable, range(len(self.index))))
        piece = Piece(self.region, parts, coordinates, ONE, self._local(factor), (*chain(*errors),))
        piece = replace(piece, has_poles=self.has_poles)
        roots: dict[sp.Dummy, sp.Expr] = {}
        for (base, q), w in self.roots.items():
            roots[w] = base.xreplace(roots) ** sp.Rational(1, q)
        lifted = (*self.kinks, *roots.values())
        return replace(piece, meanings=(*self.index, *lifted)) if lifted else piece

    def _parts(
        self, cell: tuple[int, int], slack: Poly, columns: Mapping[sp.Expr | int, int]
    ) -> Iterator[tuple[Part, Poly]]:
        for m, p in slack.collect(lambda v: v not in self.slots).items():
            others = [self.parser.generators[v] for v in m]
            unknown = [e for e in others if not self._is_function(e)]
            if len(unknown) > 1 or any(
                e not in columns and not is_unknown_atom(e, self.index) for e in unknown
            ):
                raise NotAffine(sp.Mul(*unknown))
            function = sp.Mul(*(rationalized(e) for e in others if e not in unknown))
            key = columns.get(unknown[0], unknown[0]) if unknown else columns[1]
            yield Part(cell, key, function), self._local(p)

    def _is_function(self, e: sp.Expr) -> bool:
        return not e.is_Symbol and e.free_symbols <= set(self.index) and not e.has(Space)
