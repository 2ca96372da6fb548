"""From SymPy to polynomial pieces: kinks, quotients and roots of the index (Guo, section 3.1.3).

Each step is exact: a kink splits the set, and `Rationalizer` does the rest. The pieces cover every
point of the set at which the slack is defined.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from momentsip.algebra.exact import Poly, rational, to_float
from momentsip.algebra.parse import Parser
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, inner_point, is_finite
from momentsip.errors import ModelError
from momentsip.model.kinks import (
    Case,
    Cells,
    hidden_branch,
    split_kinks,
    undefined_error,
)
from momentsip.model.pieces import Piece
from momentsip.model.relations import Condition, brief
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.rationalizer import POINT_WIDTH, Rationalizer, SignChange

MAX_PIECES = 256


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
    closure: bool = True,
) -> list[Piece]:
    """Pieces that together say what the slacks say on one basic set.

    `columns` numbers the decision variables, and the constant under the key 1. In one variable
    each piece is an interval. With `keep_index`, the pieces' first variables are the index itself.
    `closure` is as for `Rationalizer`. Raises `NotAffine`, or `ModelError` with a pole or a bad
    radicand.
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
        reader = Rationalizer(index, case, parser, lemmas, closure)
        try:
            reader.describe()
            if reader.region.n == 1 and not reader.region.intervals():
                continue
            piece = reader.piece(columns)
            strict = [reader.polynomial(reader.parser(s)) for s in case.strict]
        except SignChange as change:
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
                raise undefined_error(case.undefined, reader.place(point))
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
        """Those that are no poles, with the slack there."""
        (span,), out = piece.region.intervals(), list[tuple[object, ...]]()
        for t in (t for t in span if t is not None and piece.factor([t])):
            row = ((k, p([t]) / piece.factor([t])) for k, p in piece.parts.items())
            out.append((piece.coordinates[0]([t]), frozenset(pair for pair in row if pair[1])))
        return out

    if len(pieces) < 2:
        return pieces
    found = [ends(p) if p.region.n == 1 else [] for p in pieces]
    single = [len(e) == 2 and e[0] == e[1] for e in found]
    covered = {end for e, point in zip(found, single) if not point for end in e}
    return [p for p, e, point in zip(pieces, found, single) if not (point and e[0] in covered)]
