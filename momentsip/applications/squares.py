"""A polynomial as a sum of squares: exactly if rounding succeeds, or else in floating point."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from momentsip.algebra.exact import Poly, Rational, rational, to_float
from momentsip.algebra.parse import Parser, expression, polynomial, to_sympy
from momentsip.algebra.region import Region
from momentsip.budget import Budget
from momentsip.certify.lemmas import Identities, Slack
from momentsip.errors import ModelError, MomentSIPError
from momentsip.model.relations import brief, read_expression
from momentsip.model.sos import SOS
from momentsip.problem import Problem

Term = tuple[Rational, Poly]


@dataclass(frozen=True)
class Decomposition:
    """p as the sum of c * q**2.

    Attributes
    ----------
    terms
        The pairs (c, q), with c > 0.
    exact
        Whether they are rational, and add up to p exactly.
    residual
        The largest coefficient of p less their sum.
    """

    terms: list[tuple[sp.Expr, sp.Expr]]
    exact: bool
    residual: float


def _completed(gram: Sequence[Sequence[Rational]], basis: Sequence[Poly]) -> Iterator[Term]:
    """Squares from the lower triangle of a semidefinite matrix, by elimination."""
    size = range(len(basis))
    form = np.array([[gram[max(a, b)][min(a, b)] for b in size] for a in size], object)
    for k in size:
        if (pivot := form[k, k]) > 0:
            row = form[k] / pivot
            form = form - np.outer(row, form[k])
            yield pivot, Poly.sum(b * c for b, c in zip(basis, row))


def _rational_terms(p: Poly, n: int) -> list[Term] | None:
    if (found := Identities([Slack(p, Region(n))]).solve(Budget())) is None:
        return None
    blocks = found[1][0].proof.combination.squares
    return [term for block in blocks for term in _completed(block.gram, block.basis)]


class _NearlySOS(SOS):
    """To rounding level, which will do where the residual is reported."""

    _needs_proof = False


def _has_negative_value(constraint: SOS) -> bool:
    return Problem(minimize=constraint.p).solve(max_order=constraint.order).upper_bound < 0


def _floating_terms(constraint: SOS) -> list[Term] | None:
    """None if there is no Gram matrix."""
    result = Problem(subject_to=[constraint]).solve()
    if result.status == "infeasible" or (not result.proved and _has_negative_value(constraint)):
        return None
    if result.status != "optimal":
        raise MomentSIPError(
            f"Whether {brief(constraint.p)} is a sum of squares could not be decided: it is too "
            "near the boundary of those that are."
        )
    terms = list[Term]()
    for block in result.gram(constraint):
        basis = [*map(Parser(constraint.on.variables), block.basis)]
        values, vectors = np.linalg.eigh(block.matrix)
        squares = (Poly.sum(b * c for b, c in zip(basis, v)) for v in vectors.T.tolist())
        terms += ((rational(c), q) for c, q in zip(values.tolist(), squares) if c > 0)
    return terms


def sos_decomposition(p: Any) -> Decomposition | None:
    """Write a polynomial in all its symbols as a sum of squares; None if it is not one.

    Raises
    ------
    MomentSIPError
        If that is not decided either way.
    """
    e = read_expression(p, "The argument of sos_decomposition")
    stated = sorted(e.free_symbols, key=sp.default_sort_key) or [sp.Dummy()]
    if (poly := polynomial(e, stated)) is None:
        raise ModelError(f"sos_decomposition takes a polynomial, not {brief(e)}.")

    def rest(terms: list[Term]) -> Poly:
        return poly - Poly.sum(q * q * c for c, q in terms)

    terms = _rational_terms(poly, len(stated)) if poly else []
    is_exact = terms is not None and not rest(terms) and not Parser(stated).radius(e)
    if terms is None or rest(terms):
        terms = _floating_terms(_NearlySOS(e, stated))
    if terms is None:
        return None
    pairs = [(to_sympy(c), expression(q, stated)) for c, q in terms]
    pairs = pairs if is_exact else [(c.evalf(17), q.evalf(17)) for c, q in pairs]
    shown = [(Parser()(c).coefficient(), Parser(stated)(q)) for c, q in pairs]
    return Decomposition(pairs, is_exact, to_float(rest(shown).norm()))
