"""Linear conditions on x that a for-all constraint implies, where no index point shows them.

Let a slack in one variable be s = g q, modulo the linear equalities known so far, with g free of x.
Beside a root of g, the sign of s is that of q at the root: this *limit row* must be nonnegative,
and zero if g changes sign there. At infinity the leading coefficient plays that part. Opposite
rows are equalities too, and new equalities may give g new roots. This is facial reduction, done
exactly. An identity on a set with interior gives an equality for each monomial.
"""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise

import sympy as sp
from flint import fmpq, fmpq_mat, fmpq_poly

from momentsip.algebra.balls import is_zero, middle_and_radius
from momentsip.algebra.exact import Poly, Rational, from_univariate, univariate
from momentsip.algebra.parse import expression
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, is_finite
from momentsip.model.exact import Constraint, Formula
from momentsip.model.pieces import Part, Piece
from momentsip.model.unknowns import Layout
from momentsip.verify.boxes import proved_bounds
from momentsip.verify.rationalizer import POINT_WIDTH
from momentsip.verify.taylor import Enclosure, NoEnclosure, Undefined, series_precision

MAX_DEGREE = 100  # of an unknown polynomial that is written out; the cost is cubic in it
MAX_IDENTITY = 400  # the same for the coefficients of one in an identity


@dataclass
class Face:
    """`rows` hold for every feasible x. Given them, each piece in `reduced` says what its key says,
    and those in `identities` say nothing more. The first `stated` rows come from identities and
    from smooth slacks, which no piece in `reduced` stands for."""

    rows: list[Formula] = field(default_factory=list)
    reduced: dict[Piece, Piece] = field(default_factory=dict)
    identities: set[Piece] = field(default_factory=set)
    stated: int = 0


def written_out(piece: Piece, index: Sequence[sp.Symbol], layout: Layout) -> Piece:
    """With a column for each coefficient of an unknown polynomial."""
    parts: dict[Part, Poly] = defaultdict(Poly)
    for part, p in piece.parts.items():
        if isinstance(part.unknown, int):
            parts[part] += p
            continue
        chart = {j: q for j, q in enumerate(piece.coordinates) if q != Poly.variable(j)}
        start = layout.spans[part.unknown.args[0]].start
        for j, q in enumerate(layout.expand(part.unknown, index), start):
            parts[part._replace(unknown=j)] += p * q.substitute(chart)
    return replace(piece, parts=dict(parts))


def _is_wide(span: Interval) -> bool:
    return not is_finite(span) or span[1] - span[0] > POINT_WIDTH * max(abs(span[0]), 1)


def _is_inside(t: Rational, span: Interval) -> bool:
    """Whether it is so by more than an irrational end was moved."""
    low, high = span
    return (low is None or (low < t and _is_wide((low, t)))) and (
        high is None or (t < high and _is_wide((t, high)))
    )


def _sides(t: Rational, span: Interval) -> tuple[int, ...]:
    """From which sides the interval approaches a point."""
    return (1, -1) if _is_inside(t, span) else (1,) * (t == span[0]) + (-1,) * (t == span[1])


def _linear(row: dict[int, Rational], count: int) -> Poly:
    return Poly({(j,) * (j < count): c for j, c in row.items()})


def _smooth_limits(piece: Piece, c: Constraint, span: Interval, count: int) -> Iterator[Formula]:
    """At an end or at zero, the first row of Taylor coefficients that is not zero."""
    t, columns = sp.Dummy(), defaultdict(list)
    for part, p in piece.parts.items():
        columns[part.unknown].append((p, part.function))
    symbols = dict(zip((t, *c.index), map(univariate, (Poly.variable(0), *piece.coordinates))))
    for point in {*span, fmpq(0)} if is_finite(span) else ():
        plain = (own[0][0] for own in columns.values() if len(own) == 1 and own[0][1] == 1)
        if not (sides := _sides(point, span)) or any(p([point]) for p in plain):
            continue
        table = {}
        for j, own in columns.items():
            terms = (sp.Mul(expression(p, [t]), f, evaluate=False) for p, f in own)
            column = Enclosure(sp.Add(*terms, evaluate=False), symbols)
            with series_precision(column.degree):
                table[j] = column.series(point, fmpq(1), False)
        order = next(
            (k for k, row in enumerate(zip(*table.values())) if not all(map(is_zero, row))), 0
        )
        if order and all(own[order].is_finite() for own in table.values()):
            pairs = {j: middle_and_radius(own[order]) for j, own in table.items()}
            row, radius = (_linear({j: p[k] for j, p in pairs.items()}, count) for k in (0, 1))
            signs = {side**order for side in sides}
            yield Formula(row * min(signs), len(signs) > 1, radius)


class _Equalities:
    """Exact linear equalities, kept in reduced echelon form."""

    def __init__(self, count: int) -> None:
        self.count, self.pivots = count, dict[int, Poly]()  # each pivot, in the other unknowns

    def reduced(self, row: Poly) -> Poly:
        return row.substitute({j: self.pivots[j] for j in row.variables & self.pivots.keys()})

    def add(self, row: Poly) -> bool:
        """Whether it is new. Raises `ZeroDivisionError` if it contradicts the others."""
        if not (row := self.reduced(row)):
            return False
        j = max(row.variables, default=self.count)
        image = {j: Poly.variable(j) - row * (1 / row.coefficient(j))}
        self.pivots = {
            k: p.substitute(image) if j in p.variables else p for k, p in self.pivots.items()
        }
        self.pivots |= image
        return True

    def columns(self, columns: dict[int, fmpq_poly]) -> list[fmpq_poly]:
        """A slack's columns once the pivots are substituted."""
        out = defaultdict(fmpq_poly, {j: p for j, p in columns.items() if j not in self.pivots})
        for j in columns.keys() & self.pivots.keys():
            for m, c in self.pivots[j].terms.items():
                out[m[0] if m else self.count] += columns[j] * c
        return [p for p in out.values() if p]


def _limits(
    columns: dict[int, fmpq_poly], span: Interval, known: _Equalities
) -> tuple[list[Poly], fmpq_poly, dict[int, fmpq_poly]]:
    """The limit rows, the common factor, and the columns divided by it."""
    if not (free := known.columns(columns)):
        return [], fmpq_poly([1]), {}
    common, degree = reduce(fmpq_poly.gcd, free, fmpq_poly()), max(p.degree() for p in free)
    # What the division and the truncation leave out is a combination of the equalities.
    quotients = {j: p.truncate(degree + 1) // common for j, p in columns.items()}
    rows = []
    for factor, power in common.factor()[1]:
        if factor.degree() == 1:
            root = -factor[0] / factor[1]
            rest = (common // fmpq_poly([-root, 1]) ** power)(root)
            row = _linear({j: q(root) * rest for j, q in quotients.items()}, known.count)
            rows += [row * side**power for side in _sides(root, span)]
    leading = _linear({j: p[degree] for j, p in columns.items()}, known.count)
    rows += [leading * sign**degree for sign, end in zip((-1, 1), span) if end is None]
    return rows, common, quotients


def _coefficient_rows(piece: Piece, count: int) -> list[Poly]:
    """Independent rows that vanish exactly when every coefficient of the slack does."""
    monomials = {m: i for i, m in enumerate({m: 0 for p in piece.parts.values() for m in p.terms})}
    table = fmpq_mat(len(monomials), count + 1)
    for part, p in piece.parts.items():
        for m, c in p.terms.items():
            table[monomials[m], part.unknown] = c
    echelon, rank = table.rref()
    return [_linear(dict(enumerate(row)), count) for row in echelon.tolist()[:rank]]


def is_solid(region: Region) -> bool:
    """Whether the region is a box with interior."""
    bounds = proved_bounds(region)
    if bounds is None or bounds.rest.inequalities or bounds.rest.equalities:
        return False
    return all(map(_is_wide, bounds.spans))


def _sums_of_sides(pieces: Sequence[tuple[Constraint, Piece]], count: int) -> Iterator[Formula]:
    """The two sides of |e| <= d add up to 2 d >= 0, which no ball at an index point would show."""
    for (c, a), (other, b) in pairwise(pieces):
        same = c.source == other.source and (a.region, a.factor) == (b.region, b.factor)
        if not same or c.size or other.size or a.errors or b.errors or a.is_polynomial:
            continue
        keys = a.parts.keys() | b.parts.keys()
        total = {k: p for k in keys if (p := a.parts.get(k, Poly()) + b.parts.get(k, Poly()))}
        plain = all(k.function == 1 and isinstance(k.unknown, int) for k in total)
        if plain and total and not any(p.degree for p in total.values()) and is_solid(a.region):
            yield Formula(_linear({k.unknown: p.coefficient() for k, p in total.items()}, count))  # type: ignore[misc]


def minimal_face(
    pieces: Sequence[tuple[Constraint, Piece]], conditions: Sequence[Formula], layout: Layout
) -> Face:
    """`conditions` are the finite constraints, of which the exact linear ones are used."""
    face, count, lines = Face(), layout.count, []
    linear = [c for c in conditions if c.poly.degree == 1 and not c.radius]
    linear = [c for c in linear if max(c.poly.variables) < count]
    for c, piece in pieces:
        atoms = {part.unknown for part in piece.parts if not isinstance(part.unknown, int)}
        if c.size or piece.errors or not all(map(layout.is_rational, atoms)):
            continue
        size = max((len(layout.rows(atom.args[0])) for atom in atoms), default=0)
        if c.equality:
            if piece.is_polynomial and size <= MAX_IDENTITY and is_solid(piece.region):
                rows = _coefficient_rows(written_out(piece, c.index, layout), count)
                face.rows += [Formula(row, True) for row in rows]
                face.identities.add(piece)
        elif piece.region.n == 1 and is_solid(piece.region):
            (span,) = piece.region.intervals()
            if piece.is_polynomial and size <= MAX_DEGREE:
                lines.append((c, piece, span))
            elif not atoms:
                with contextlib.suppress(Undefined, NoEnclosure):
                    face.rows += _smooth_limits(piece, c, span, count)
    face.stated = len(face.rows)
    known, tables = _Equalities(count), {}
    stated = [*linear, *(row for row in face.rows if not row.radius)]
    face.rows += {row.poly: row for row in _sums_of_sides(pieces, count)}.values()
    try:
        for row in stated if lines else ():
            if row.equality:
                known.add(row.poly)
    except ZeroDivisionError:  # perhaps by rounding alone, which is for the search to weigh
        return face
    limits: dict[Poly, None] = {}
    while lines:
        for c, piece, span in lines:
            shared = reduce(fmpq_poly.gcd, map(univariate, piece.parts.values()), fmpq_poly())
            if is_finite(span) and not (known.pivots or piece.has_poles or shared.degree() > 0):
                continue
            if piece not in tables:
                parts = written_out(piece, c.index, layout).parts
                tables[piece] = {part.unknown: univariate(p) for part, p in parts.items()}
            rows, common, quotients = _limits(tables[piece], span, known)
            for end in span if piece.has_poles else ():  # the cleared slack is continuous there
                if end is not None and not piece.factor([end]):
                    rows.append(_linear({j: p(end) for j, p in tables[piece].items()}, count))
            limits.update(dict.fromkeys(row.normalized() for row in rows if row))
            degrees = [
                max((p.degree() for p in t.values()), default=0) for t in (tables[piece], quotients)
            ]
            if degrees[1] < degrees[0] and (common.degree() or not is_finite(span)):
                parts = {
                    Part((0, 0), j, sp.S.One): from_univariate(q, 0) for j, q in quotients.items()
                }
                face.reduced[piece] = replace(
                    piece, parts=parts, divisor=from_univariate(common, 0)
                )
        signed = [*limits, *(c.poly for c in stated if not c.equality)]
        reduced = {known.reduced(row).normalized(): row for row in signed}
        try:
            new = [
                row
                for key, row in reduced.items()
                if key.degree and -key in reduced and known.add(row)
            ]
        except ZeroDivisionError:
            break
        if not new:
            break
        face.rows += [Formula(row, True) for row in new]
    face.rows += [Formula(row) for row in limits if known.reduced(row)]
    return face
