"""Sums of squares and Euclidean norms as matrix inequalities, by Schur complements.

t >= |r|**2 exactly when [[t, r'], [r, I]] is semidefinite, and t >= |r| when [[t, r'], [r, tI]] is.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import sympy as sp

from momentsip.algebra.parse import rationalized, whole
from momentsip.model.atoms import Space
from momentsip.model.constraints import PSD
from momentsip.model.even_powers import weighted_terms
from momentsip.model.relations import nodes


def is_square(weight: sp.Expr, term: sp.Expr) -> bool:
    return bool(term.is_Pow and whole(term.exp) == 2 and weight > 0)


def is_root(weight: sp.Expr, term: sp.Expr) -> bool:
    return bool(term.is_Pow and term.exp.is_Number and float(term.exp) == 0.5 and weight > 0)


def arrow(corner: sp.Expr, squares: Sequence[tuple[sp.Expr, sp.Expr]], diagonal: sp.Expr) -> PSD:
    """corner * diagonal is at least the sum of weight * base**2."""
    rows = [[corner, *(base for _, base in squares)]]
    for i, (weight, base) in enumerate(squares):
        rows.append(
            [base, *(diagonal / weight if j == i else sp.S.Zero for j in range(len(squares)))]
        )
    return PSD(rows)


def conic_form(slack: sp.Expr, unknowns: Collection[sp.Symbol]) -> PSD | None:
    """slack >= 0 as a matrix inequality, if it bounds squares or one norm that hold unknowns."""

    def is_unknown(e: sp.Expr) -> bool:
        return any(isinstance(a, Space) or (a.is_Symbol and a in unknowns) for a in nodes(e))

    terms = list(weighted_terms(rationalized(slack), sp.S.NegativeOne))
    squares = [(w, t) for w, t in terms if is_square(w, t) and is_unknown(t)]
    roots = [(w, t) for w, t in terms if is_root(w, t) and is_unknown(t)]
    if len(roots) + bool(squares) != 1:
        return None
    rest = sp.Add(*(-w * t for w, t in terms if (w, t) not in squares + roots))
    if squares:
        return arrow(rest, [(w, t.base) for w, t in squares], sp.S.One)
    ((weight, root),) = roots
    inside = list(weighted_terms(root.base))
    if not all(is_square(w, t) or (t.is_number and w * t > 0) for w, t in inside):
        return None
    edge = [(w * t, sp.S.One) if t.is_number else (w, t.base) for w, t in inside]
    return arrow(rest / weight, edge, rest / weight)
