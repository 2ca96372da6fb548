"""From SymPy to polynomial pieces: kinks, quotients and roots of the index (Guo, section 3.1.3).

All three steps are exact. A kink splits the set; a denominator of proven sign is cleared; a root
becomes a new variable w >= 0 with w**q equal to its radicand. The pieces cover every point of
the set at which the slack is defined.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import sympy as sp

from momentsip.algebra.exact import ONE, Poly, Rational, degree_in, rational, to_float
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.parse import Parser, rationalized
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, inner_point, is_finite
from momentsip.errors import ModelError
from momentsip.model.atoms import PolynomialVariable, Space
from momentsip.model.even_powers import read_even_powers
from momentsip.model.kinks import (
    KINKS,
    Case,
    Cells,
    hidden_branch,
    is_algebraic,
    simple_exponent,
    split_kinks,
    tree_size,
    undefined_error,
)
from momentsip.model.pieces import Part, Piece
from momentsip.model.relations import Condition, brief, nodes
from momentsip.model.unknowns import NotAffine, is_unknown_atom
from momentsip.verify.boxes import proved_bounds, upper_bound
from momentsip.verify.lemmas import ROUNDED_SET, Lemmas

MAX_PIECES = 256
LIFT_DEGREE = 8  # in one variable, higher degrees are cheaper to interpolate than to lift
NEGATIVE = 1e-9  # a radicand below this, relatively, is negative and not just rounded
POINT_WIDTH = rational(1e-30)  # of max(1, |t|): an irrational point's enclosure is narrower
ROUNDED = 1e-14  # the same in one variable, where the point is exact


class _SignChange(Exception):
    def __init__(self, base: sp.Expr) -> None:
        self.base = base


def _radicals(*expressions: sp.Expr) -> set[tuple[sp.Expr, int]]:
    """Each radicand with the order of its root."""
    powers = ((e, simple_exponent(e)) for e in nodes(*expressions) if not e.is_number)
    return {(e.base, k.denominator) for e, k in powers if k and k.denominator > 1}


class _Rationalizer:
    """Turns one case into a piece. The region grows as roots are lifted."""

    def __init__(
        self, index: Sequence[sp.Symbol], case: Case, parser: Parser, lemmas: Lemmas
    ) -> None:
        self.index, self.case, self.lemmas = list(index), case, lemmas
        self.parser = parser
        self.region = Region(len(index))
        self.slots = {j: j for j in range(len(index))}  # from generators to region variables
        self.roots: dict[tuple[sp.Expr, int], sp.Dummy] = {}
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

        An irrational end of a range is moved outward: a y + b gains the most that the errors in
        a and b can take from it at that end.
        """
        p, radius = self.parser(c.slack), self.parser.radius(c.slack)
        j = min(p.variables, default=len(self.index))
        if not (radius and j < len(self.index) and set(p.terms) | set(radius.terms) <= {(), (j,)}):
            return [(self._read(c.slack), c.equality)]
        end = (abs(p.coefficient()) + radius.coefficient()) / (
            abs(p.coefficient(j)) - radius.coefficient(j)
        )
        shift = radius.coefficient() + radius.coefficient(j) * end
        if shift > POINT_WIDTH / 1000 * abs(p.coefficient(j)) * max(end, 1):
            return [(self._read(c.slack), c.equality)]
        sides = [p, -p][: 1 + c.equality]
        self.lemmas.inward.update({q + shift: q - shift for q in sides})
        return [(q + shift, False) for q in sides]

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

    def _place(self, point: Sequence[float]) -> str:
        return ", ".join(f"{v} = {x + 0.0:.9g}" for v, x in zip(self.index, np.round(point, 12)))

    def _positive(self, p: Poly) -> bool:
        bounds = proved_bounds(self.region)
        most = upper_bound(-p, bounds.spans) if bounds else -1
        return most is not None and most < 0

    def _sign(self, base: sp.Expr) -> int:
        """The sign of a denominator on the region."""
        if base in self.signs:
            return self.signs[base]
        radicands = [key[0] for key, w in self.roots.items() if w == base]
        if radicands:
            return abs(self._sign(radicands[0]))
        p = self._local(self.clear([self._read(base)])[0])
        sign = next((s for s in (1, -1) if self._positive(p * s)), 0)
        if not sign:
            zeros = self.region.given(equalities=[p])
            if zeros.n == 1:
                pole = next(([to_float(inner_point(span))] for span in zeros.intervals()), None)
            else:
                pole = self.lemmas.minimum(zeros, Poly()).point  # type: ignore[assignment]
            if pole is not None:
                raise ModelError(
                    f"the denominator {brief(base)} vanishes at {self._place(pole)}, a pole inside "
                    "the set. Keep the set away from it, or multiply it out by hand."
                )
            sign = next((s for s in (1, -1) if self._least(p * s)[0] > 0), 0)
        if not sign:
            raise _SignChange(base)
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
                    f"the radicand {brief(base)} is negative at {self._place(point)}, inside the "
                    f"set. Add {brief(base)} >= 0 to the set, or use Abs."
                )
            w = self.roots[base, q] = sp.Dummy("w", nonnegative=True)
            (generator,) = self.parser(w).variables
            self.slots[generator] = self.region.n
            v = Poly.variable(self.region.n)
            grown = replace(self.region, n=self.region.n + 1)
            self.region = grown.given([v], [denominator * v**q - numerator])
        return self.roots[base, q]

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
        for p, equality, derived in parsed:
            if max(p.variables, default=0) >= n:
                self.defining = not derived
                q = [self._local(self.clear([p])[0])]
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
        roots: dict[sp.Dummy, sp.Expr] = {}
        for (base, q), w in self.roots.items():
            roots[w] = base.xreplace(roots) ** sp.Rational(1, q)
        return replace(piece, meanings=(*self.index, *roots.values())) if roots else piece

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


def _on_one_variable(piece: Piece) -> Piece:
    """A curve with an equation linear in one of its two variables is an interval of the other."""
    if piece.region.n != 2 or len(piece.coordinates) != 1:
        return piece
    for h in piece.region.equalities:
        slope = h.diff(0)
        if slope and not slope.degree:
            solved = (Poly.variable(0) - h * (1 / slope.coefficient())).substitute(
                {1: Poly.variable(0)}
            )
            line = piece.mapped(lambda p: p.substitute({0: solved, 1: Poly.variable(0)}), 1)  # noqa: B023
            return replace(line, meanings=piece.meanings[1:])
    return piece


def polynomial_pieces(
    index: Sequence[sp.Symbol],
    conditions: Sequence[Condition],
    cells: Cells,
    columns: Mapping[sp.Expr | int, int],
    parser: Parser,
    lemmas: Lemmas,
    keep_index: bool = False,
) -> list[Piece]:
    """Pieces that together say what the slacks say on one basic set.

    `columns` numbers the decision variables, and the constant under the key 1. In one variable
    each piece is an interval. With `keep_index`, the pieces' first variables are the index itself.
    Raises `NotAffine`, or `ModelError` with a pole or a bad radicand.
    """
    pieces: list[Piece] = []
    pending = []
    for case in split_kinks(Case(tuple(conditions), cells), set(index)):
        if (hidden := hidden_branch(case, set(index))) is not None:
            raise ModelError(
                f"{brief(hidden)} can be split only in one variable, at algebraic conditions. "
                "State each branch on a set of its own, or use Abs, Min and Max."
            )
        pending.append(case)
        if len(pending) > MAX_PIECES:
            raise ModelError(
                f"its Abs, Min and Max split the set into more than {MAX_PIECES} pieces. Bound "
                "each by a new variable."
            )
    while pending:
        case = pending.pop(0)
        lemmas.check()
        reader = _Rationalizer(index, case, parser, lemmas)
        try:
            reader.describe()
            if reader.region.n == 1 and not reader.region.intervals():
                continue
            piece = reader.piece(columns)
            strict = [reader._local(reader.clear([reader.parser(s)])[0]) for s in case.strict]
        except _SignChange as change:
            for sign in (1, -1):
                pending.append(_signed(case, change.base, sign))
            continue
        if not all(strict):
            continue
        own = [piece if keep_index else _on_one_variable(piece)]
        if (piece := own[0]).region.n == 1:
            spans = [s for s in piece.region.intervals() if not _vanishes(strict, piece, s)]
            own = [piece.on(Region(1).within([span])) for span in spans]
        if case.undefined is not None:
            for point in filter(None, (_some_point(p, lemmas) for p in own)):
                raise undefined_error(case.undefined, reader._place(point))
        else:
            pieces += own
    return _without_repeated_points(pieces)


def _signed(case: Case, base: sp.Expr, sign: int) -> Case:
    """The part of a set, free of poles, on which a denominator has one sign."""
    conditions = (Condition(sign * base), *case.conditions)
    return replace(case, conditions=conditions, signs=(*case.signs, (base, sign)))


def _some_point(piece: Piece, lemmas: Lemmas) -> list[float] | None:
    """In the user's coordinates."""
    if piece.region.n == 1:
        point = [to_float(inner_point(piece.region.intervals()[0]))]
    elif (found := lemmas.minimum(piece.region, Poly()).point) is None:
        return None
    else:
        point = found.tolist()
    return [to_float(p([*map(rational, point)])) for p in piece.coordinates]


def _vanishes(strict: list[Poly], piece: Piece, span: Interval) -> bool:
    """Whether the interval is a mere point, at which a strict condition fails."""
    if not is_finite(span) or span[1] - span[0] > POINT_WIDTH * abs(span[0]):
        return False
    ends = [[piece.coordinates[0]([t]), t] for t in span]
    own = (p for p in strict if max(p.variables, default=0) < 2)
    return any(min(map(p, ends)) <= 0 for p in own)


def _without_repeated_points(pieces: list[Piece]) -> list[Piece]:
    """Splitting at a kink can leave its point as a piece, beside an interval that ends there."""

    def ends(piece: Piece) -> list[tuple[object, ...]]:
        (span,) = piece.region.intervals()
        values = (
            [p([t]) / piece.factor([t]) for p in piece.parts.values()]
            for t in span
            if t is not None
        )
        return [
            (piece.coordinates[0]([t]), frozenset((k, v) for k, v in zip(piece.parts, row) if v))
            for t, row in zip((t for t in span if t is not None), values)
        ]

    if len(pieces) < 2:
        return pieces
    found = [ends(p) if p.region.n == 1 else [] for p in pieces]
    single = [len(e) == 2 and e[0] == e[1] for e in found]
    covered = {end for e, point in zip(found, single) if not point for end in e}
    return [p for p, e, point in zip(pieces, found, single) if not (point and e[0] in covered)]
