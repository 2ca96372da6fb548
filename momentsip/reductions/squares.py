"""Convex quadratics as sums of few squares of affine polynomials."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from flint import fmpq_mat

from momentsip.algebra.dense import Array, least_squares, nonzero_or_one
from momentsip.algebra.exact import Poly, Rational, log2, rational, to_float

EXACT_VARIABLES = 30  # up to here, elimination in rationals takes milliseconds
DOMINANCE = rational(2) ** -7  # a plainly convex form is at least this times its diagonal
ROUNDING = 1e-13  # of the terms that cancelled: data made in floating point is no closer


class NotConvex(Exception):
    """A term is not of a convex kind that a conic program can hold."""


class Square(NamedTuple):
    """weight * base**2. The weight is near 1, and spares the base an irrational factor."""

    weight: Rational
    base: Poly

    @staticmethod
    def of(weight: Rational, base: Poly) -> Square:
        unit = rational(2) ** round(log2(weight) / 2)
        root = unit * rational(math.sqrt(to_float(weight / unit**2)))
        return Square(weight / root**2, base * root)


def expanded(squares: Sequence[Square]) -> Poly:
    """Their sum, exactly."""
    monomials = sorted({m for _, base in squares for m in base.terms})
    if len(monomials) * len(squares) > 8 * sum(len(base.terms) for _, base in squares):
        return Poly.sum(base * base * weight for weight, base in squares)
    rows = [[base.terms.get(m, 0) for m in monomials] for _, base in squares]
    weighted = [
        [c * s.weight for c in row] if s.weight != 1 else row for s, row in zip(squares, rows)
    ]
    gram = (fmpq_mat(rows).transpose() * fmpq_mat(weighted)).tolist() if monomials else []
    pairs = (
        (a, b, gram[i][j]) for i, a in enumerate(monomials) for j, b in enumerate(monomials[i:], i)
    )
    return Poly({a + b: c if a == b else 2 * c for a, b, c in pairs if c})


def is_plainly_convex(q: Poly) -> bool:
    """Whether a quadratic has a dominant diagonal, once that is scaled to ones."""
    roots = {v: math.sqrt(max(to_float(q.coefficient(v, v)), 0.0)) for v in q.variables}
    if not all(roots.values()):
        return False
    sums = dict.fromkeys(roots, 0.0)
    for m, c in q.terms.items():
        for v in m if len(set(m)) == 2 else ():
            sums[v] += abs(to_float(c)) / roots[m[0]] / roots[m[1]] / 2
    return max(sums.values(), default=0.0) < 0.99


def _affine(row: Array, variables: Sequence[int]) -> Poly:
    monomials = [*((v,) for v in variables), ()]
    return Poly({m: rational(c) for m, c in zip(monomials, row.tolist())})


def _table(polys: Sequence[Poly], variables: Sequence[int]) -> Array:
    """Affine polynomials as rows, with the constant last."""
    column = {v: j for j, v in enumerate(variables)}
    table = np.zeros((len(polys), len(variables) + 1))
    for row, p in zip(table, polys):
        for m, c in p.terms.items():
            row[column[m[0]] if m else -1] = to_float(c)
    return table


def as_squares(q: Poly, shift: float = 0.0) -> tuple[list[Square], Poly]:
    """Squares and an affine rest, by completing squares with pivoting.

    In floating point, the share `shift` of the diagonal is left out, to cover the rounding.
    """
    if q.degree > 2:
        raise NotConvex
    variables = sorted({v for m in q.terms if len(m) == 2 for v in m})
    if not variables:
        return [], q
    n, column = len(variables), {v: j for j, v in enumerate(variables)}
    exact = n <= EXACT_VARIABLES
    form = np.full((n + 1, n + 1), rational(0) if exact else 0.0)
    rest: dict[tuple[int, ...], Rational] = {}
    for m, c in q.terms.items():
        if m and m[0] not in column:
            rest[m] = c
            continue
        i, j = [*(column[v] for v in m), n, n][:2]
        entry = c if i == j else c / 2
        form[i, j] = form[j, i] = entry if exact else to_float(entry)
    if not exact:
        form[range(n), range(n)] *= 1 - shift
    floats = np.vectorize(to_float if exact else float, otypes=[float])
    terms = np.abs(floats(form))  # the size of what has been added up in each entry
    residuals = []
    for _ in range(n):
        shares = floats(form.diagonal()[:n]) / nonzero_or_one(terms.diagonal()[:n])
        j = int(shares.argmax())
        if shares[j] <= ROUNDING or shares.min() < -10 * ROUNDING:
            break
        row, pivot = form[j].copy(), form[j, j]
        root = math.sqrt(to_float(rational(pivot)))
        base = _affine(row / (pivot if exact else root), variables)
        residuals.append(Square.of(pivot, base) if exact else Square(rational(1), base))
        form = form - np.outer(row, row / pivot)
        form[j] = form[:, j] = 0 * pivot  # not what rounding leaves of it
        terms += np.outer(*[np.abs(floats(row)) / root] * 2)
    lengths = np.sqrt(terms.diagonal())
    noise = np.abs(floats(form)) <= 10 * ROUNDING * np.maximum(terms, np.outer(lengths, lengths))
    if not noise[:n, :n].all():
        raise NotConvex
    last = np.where(noise[n, :n], 0, 2 * form[n, :n])
    return residuals, Poly(rest) + _affine(np.append(last, form[n, n]), variables)


def compressed(squares: list[Square], row_of: Callable[[int], Array]) -> list[Square] | None:
    """At most a square per unknown and one more, with about the same sum; None if none is saved.

    `row_of` writes a variable in the unknowns: many values of one polynomial depend on a few.
    """
    residuals = [base for _, base in squares]
    if not (variables := sorted({v for r in residuals for v in r.variables})):
        return None
    rows = np.array([row_of(v) for v in variables])
    if len(residuals) <= min(len(variables), int(rows.any(axis=0).sum())):
        return None
    lengths = nonzero_or_one(np.linalg.norm(rows, axis=1))
    triangle, order = scipy.linalg.qr(rows.T / lengths, mode="r", pivoting=True)
    basis = order[: np.count_nonzero(np.abs(triangle.diagonal()) > ROUNDING)]
    table = _table(residuals, variables)
    in_basis = np.eye(len(variables))[:, basis]
    if len(basis) < len(variables):
        in_basis = least_squares(rows[basis].T / lengths[basis], rows.T, 1e-15).T / lengths[basis]
    table = np.column_stack([table[:, :-1] @ in_basis, table[:, -1]])
    triangle = scipy.linalg.qr(table, mode="r")[0][: table.shape[1]]
    triangle[np.abs(triangle) < 1e-2 * ROUNDING * np.linalg.norm(table, axis=0)] = 0
    return [Square(rational(1), _affine(row, [variables[k] for k in basis])) for row in triangle]


def largest_coefficient(squares: Sequence[Square], rest: Poly) -> float:
    """Of the expanded sum of squares plus the rest, the constant apart, up to a limit of 1."""
    diagonal: dict[tuple[int, ...], float] = {}
    for _, r in squares:
        for m, c in r.terms.items():
            diagonal[m] = diagonal.get(m, 0.0) + to_float(c) ** 2
    if any(m and size + to_float(rest.coefficient(*m, *m)) >= 1 for m, size in diagonal.items()):
        return 1.0  # the usual case, which needs no expansion
    total = rest + expanded(squares)
    return min(1.0, max((abs(to_float(c)) for m, c in total.terms.items() if m), default=0.0))
