"""The finite constraints as pieces, each with the slack "objective - level"."""

from __future__ import annotations

from dataclasses import replace

import sympy as sp

from momentsip.algebra.exact import Poly, degree_in
from momentsip.algebra.roots import is_finite
from momentsip.model.exact import Statement
from momentsip.model.pieces import Piece
from momentsip.verify.boxes import Bounds, proved_bounds, upper_bound
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.lifting import polynomial_pieces

LEVEL = sp.Dummy("level")


def _solved_for(piece: Piece, v: int, numerator: Poly, denominator: Poly) -> Piece:
    """The piece without variable v, which equals a quotient with a positive denominator."""

    def cleared(p: Poly, degree: int | None = None) -> Poly:
        terms = p.cleared(v, numerator, denominator, degree).terms
        return Poly({tuple(u - (u > v) for u in m): c for m, c in terms.items()})

    slack = degree_in([*piece.parts.values(), *(p for _, p in piece.errors)], [v])
    chart = degree_in(piece.coordinates, [v])
    return replace(
        piece.with_slack(lambda p: cleared(p, slack)),
        region=piece.region.mapped(cleared, piece.region.n - 1),
        coordinates=tuple(cleared(p, chart) for p in piece.coordinates),
        denominator=cleared(piece.denominator, chart),
        factor=cleared(piece.factor, slack),
        meanings=piece.meanings[:v] + piece.meanings[v + 1 :],
    )


def _without_quotient_variables(piece: Piece, bounds: Bounds) -> Piece:
    """An unbounded variable that an equality defines as a quotient is replaced by that quotient:
    the graph of a quotient is rarely closed at infinity."""
    if not piece.is_polynomial:
        return piece
    for h in piece.region.equalities:
        for v in sorted(u for u in h.variables if not is_finite(bounds.spans[u])):
            slope = h.diff(v)
            if v in slope.variables or not slope.degree:
                continue
            for sign in (1, -1):
                most = upper_bound(slope * -sign, bounds.spans)
                if most is not None and most < 0:
                    return _solved_for(
                        piece, v, (slope * Poly.variable(v) - h) * sign, slope * sign
                    )
    return piece


def objective_pieces(statement: Statement, lemmas: Lemmas, keep_variables: bool) -> list[Piece]:
    """Pieces that cover the finite constraints. Variables may be eliminated unless kept."""
    variables, conditions = statement.model.variables, [c for c, _ in statement.finite]
    cells = {(0, 0): sp.Add(statement.signed_objective, -LEVEL, evaluate=False)}
    parser, out = statement.parser(variables), []
    for piece in polynomial_pieces(
        variables, conditions, cells, {LEVEL: 0, 1: 1}, parser, lemmas, keep_variables
    ):
        piece = replace(piece, meanings=piece.meanings or variables)
        while not keep_variables and (bounds := proved_bounds(piece.region)):
            if (simpler := _without_quotient_variables(piece, bounds)) is piece:
                break
            piece = simpler
        out.append(piece)
    return out
