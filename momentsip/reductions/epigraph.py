"""Epigraphs that make a convex model affine in its unknowns.

A convex kink is the least t above its branches. By Schur complements, t >= |r|**2 is the matrix
inequality [[t, r'], [r, I]] >= 0, and t >= |r| is [[t, r'], [r, tI]] >= 0. The new variables come
after the model's own, and the optimum is unchanged. Where squares are found in floating point, what
they leave is convex, and is replaced by a tangent: lower bounds still hold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp
from flint import fmpq_mat

from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import ONE, Poly, Rational, rational, to_float
from momentsip.algebra.parse import Parser, expression, rationalized, to_sympy
from momentsip.algebra.rounded import any_rounded
from momentsip.budget import Budget
from momentsip.model.cones import arrow, conic_form, is_root, is_square
from momentsip.model.constraints import PSD
from momentsip.model.even_powers import weighted_terms
from momentsip.model.relations import Condition, convex_kink
from momentsip.model.statement import Model, Requirement
from momentsip.model.unknowns import is_unknown_atom
from momentsip.reductions.squares import (
    DOMINANCE,
    NotConvex,
    Square,
    as_squares,
    compressed,
    expanded,
    is_plainly_convex,
    largest_coefficient,
)
from momentsip.reductions.unknowns import Unknowns

ROUNDED_SQUARES = "a convex term was written as squares in floating point"
FAR = 30  # a larger constant would set the scale of a matrix entry that is in fact small
CHECKED_VARIABLES = 150  # an exact characteristic polynomial takes a second at about this size


def _as_squares(q: Poly) -> tuple[list[Square], Poly]:
    """Squares and an affine rest. Only rounded data may lose what is left at rounding level."""
    place = {v: i for i, v in enumerate({v for m in q.terms if len(m) == 2 for v in m})}
    n = len(place)
    try:
        residuals, rest = as_squares(q, 16 * n * EPS)
    except NotConvex:  # a singular form has nothing to spare
        residuals, rest = as_squares(q)
    if len(residuals) == n or n > CHECKED_VARIABLES or any_rounded(q.terms.values()):
        return residuals, rest
    hessian = fmpq_mat(n, n)
    for m, c in q.terms.items():
        if len(m) == 2:
            hessian[place[m[0]], place[m[1]]] += c
            hessian[place[m[1]], place[m[0]]] += c
    # The eigenvalues are nonnegative exactly when these coefficients are.
    if hessian.rank() > len(residuals) or min((-hessian).charpoly().coeffs()) < 0:
        raise NotConvex
    return residuals, rest


def _is_monomial(term: sp.Expr) -> bool:
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(term))
    return all(base.is_Symbol and k.is_Integer for base, k in powers)


class Epigraph:
    """A model with its convex terms bounded by new variables. Raises `NotConvex`.

    Sums of squares are expanded about the point `near` if it is given, which keeps the digits
    that a large constant would cancel. `scale` is the objective's largest coefficient, at most 1.
    `doubt` says why bounds on the new model are no proofs for the old one, if they are not.
    It is `relaxed` if a tangent has taken the place of a convex rest.
    """

    def __init__(self, model: Model, budget: Budget, near: Array | None = None) -> None:
        self._budget = budget
        self.unknowns = Unknowns(model.variables, model.spaces)
        self._parser = Parser(model.variables)
        self._near, self.doubt, self.relaxed = near, "", False
        self._added: list[Requirement] = []
        self._definitions: dict[int, tuple[str, list[Poly]]] = {}
        self._source, self._coefficients = -1, [0.0]
        self._objective = self._bound(sp.Mul(model.sign, model.objective, evaluate=False))
        self.scale = min(1.0, max(self._coefficients) or 1.0)
        # The cost's one coefficient is the scale, so "optimal" means what it does for the user.
        level = self._variable("max", [self._objective * (1 / rational(self.scale))])
        cost = level * self.scale
        if self._objective.degree:
            self._require(Condition(self._expression(cost - self._objective), True))
        else:
            cost = self._objective
            self._require(Condition(self._expression(level), True))
        kept = [self._requirement(r) for r in model.requirements]
        added = [self._parser.generators[v] for v in self._definitions]
        self.changed = len(added) > 1 or any(a is not b for a, b in zip(kept, model.requirements))
        self.model = replace(
            model,
            objective=self._expression(cost * model.sign),
            requirements=(*kept, *self._added),
            variables=(*model.variables, *added),
        )

    @property
    def is_affine(self) -> bool:
        """Whether what was left as it is, in a model with no ForAll, is affine too."""
        try:
            expressions = (e for r in self.model.requirements for e in r.expressions)
            return all(self._polynomial(e).degree <= 1 for e in expressions)
        except NotConvex:
            return False

    def _expression(self, p: Poly) -> sp.Expr:
        return expression(p, self._parser.generators)

    def _require(self, body: Condition | PSD) -> None:
        self._added.append(Requirement(body, None, self._source))

    def _variable(self, kind: str, parts: list[Poly]) -> Poly:
        t = self._parser(sp.Dummy("bound"))
        self._definitions[min(t.variables)] = kind, parts
        return t

    def _named(self, p: Poly) -> Poly:
        t = self._variable("max", [p])
        self._require(Condition(self._expression(t - p), True))
        return t

    def _polynomial(self, e: sp.Expr) -> Poly:
        """In the unknowns alone."""
        p = self._parser(e)
        if self._parser.radius(e):
            self.doubt = ROUNDED_SQUARES
        for v in p.variables:
            atom = self._parser.generators[v]
            if not (atom.is_Symbol or is_unknown_atom(atom, ())):
                raise NotConvex
        return p

    def _row(self, v: int) -> Array:
        """What multiplies the unknowns in a generator."""
        self._budget.check()
        atom, row = self._parser.generators[v], np.zeros(self.unknowns.count)
        if atom.is_Symbol:
            row[self.unknowns.columns[atom]] = 1.0
        else:
            row[self.unknowns.spans[atom.args[0]]] = self.unknowns.values(atom, {})[0]
        return row

    def _at(self, polys: Sequence[Poly], x: Array) -> list[Rational]:
        """Values at x, with each new variable as low as it may be."""
        known: dict[int, Rational] = {}

        def generator(v: int) -> Rational:
            if v not in self._definitions:
                return rational(float(self._row(v) @ x[: self.unknowns.count]))
            kind, parts = self._definitions[v]
            if kind == "max":
                return max(map(value, parts))
            total = sum((value(p) ** 2 for p in parts), rational(0))
            return total if kind == "squares" else rational(math.sqrt(to_float(total)))

        def value(p: Poly) -> Rational:
            for v in p.variables - known.keys():
                known[v] = generator(v)
            return p(known)  # type: ignore[arg-type]

        return [value(p) for p in polys]

    def value(self, x: Array) -> float:
        """The objective at x, in the minimizing sense."""
        return to_float(self._at([self._objective], x)[0])

    def _tangent(self, q: Poly) -> Poly:
        """An affine function below a small convex quadratic."""
        affine = Poly({m: c for m, c in q.terms.items() if len(m) < 2})
        if (q := q - affine) and not is_plainly_convex(q):
            self.doubt = ROUNDED_SQUARES
        if self._near is None and not self.doubt and affine.variables <= q.variables:
            # At its minimum, which leaves no slopes of rounding size to spoil the scaling
            drops = (affine.coefficient(v) ** 2 / q.coefficient(v, v) for v in affine.variables)
            return Poly.constant(affine.coefficient() - sum(drops, rational(0)) / (4 * DOMINANCE))
        if self._near is None or not q:
            return affine
        used = sorted(q.variables)
        at = dict(zip(used, self._at([*map(Poly.variable, used)], self._near)))
        return affine + Poly.sum(Poly.variable(v) * q.diff(v)(at) for v in used) - q(at)  # type: ignore[arg-type]

    def _completed(self, q: Poly, exactly: bool) -> tuple[list[Square], Poly]:
        squares, rest = _as_squares(q)
        if not (left := q - rest - expanded(squares)):
            return squares, rest
        doubt, tangent = self.doubt, self._tangent(left)
        if exactly or self.doubt != doubt:
            self.doubt = ROUNDED_SQUARES
            return squares, rest
        self.relaxed = True
        return squares, rest + tangent

    def _fewer(self, squares: list[Square], exactly: bool) -> tuple[list[Square], Poly]:
        """No more squares than unknowns: exactly if that succeeds, and else by QR."""
        if (rounded := compressed(squares, self._row)) is None:
            return squares, Poly()
        doubt, self.doubt = self.doubt, ""
        if {v for _, r in rounded for v in r.variables} == {
            v for _, r in squares for v in r.variables
        }:
            with suppress(NotConvex):
                found = self._completed(expanded(squares), exactly)
                if not self.doubt:
                    self.doubt = doubt
                    return found
        self.doubt = ROUNDED_SQUARES
        return rounded, Poly()

    def _squares(
        self, terms: list[tuple[sp.Expr, sp.Expr]], exactly: bool = False
    ) -> tuple[list[Square], Poly]:
        """Squares and an affine rest whose sum is the terms, or if not `exactly`, a little less."""
        squares, others = [], []
        for weight, term in terms:
            self._budget.check()
            size = self._polynomial(weight).coefficient()
            if is_square(weight, term) and (base := self._polynomial(term.base)).degree <= 1:
                squares.append(Square.of(size, base))
            else:
                others.append(self._polynomial(term) * size)
        rest = Poly.sum(others)
        self._coefficients.append(largest_coefficient(squares, rest))
        try:
            more, rest = self._completed(rest, exactly)
        except NotConvex:
            if rest.degree > 2 or not squares:
                raise
            return self._completed(rest + expanded(squares), exactly)
        squares, other = self._fewer([*squares, *more], exactly)
        constants = expanded([s for s in squares if not s.base.degree])
        return [s for s in squares if s.base.degree], rest + other + constants

    def _bound_squares(self, t: Poly, squares: Sequence[Square], diagonal: Poly) -> None:
        pairs = [(to_sympy(weight), self._expression(base)) for weight, base in squares]
        self._require(arrow(self._expression(t), pairs, self._expression(diagonal)))

    def _quadratic(self, terms: list[tuple[sp.Expr, sp.Expr]]) -> Poly:
        squares, rest = self._squares(terms)
        if not squares:
            return rest
        weights, residuals = [s.weight for s in squares], [s.base for s in squares]
        size = sum(to_float(r.coefficient()) ** 2 for r in residuals)
        if self._source >= 0:
            size = abs(to_float(rest.coefficient())) or size
        if self._near is not None:
            *there, other = self._at([*residuals, rest], self._near)
            there = [rational(to_float(at)) for at in there]
            total = sum((w * at**2 for w, at in zip(weights, there)), rational(0))
            size = to_float(total) if self._source >= 0 else abs(to_float(total + other))
            size = max(size, 1e-2 * min(1.0, max(self._coefficients)))
            residuals = [r - at for r, at in zip(residuals, there)]
            rest += (
                Poly.sum(r * (2 * w * at) for w, r, at in zip(weights, residuals, there)) + total
            )
        size = size or max(to_float(r.norm()) for r in residuals) ** 2
        unit = rational(2) ** round(math.log2(size) / 2)
        residuals = [r * (1 / unit) for r in residuals]
        if self._near is not None:
            residuals = [self._named(r) if abs(r.coefficient()) > FAR else r for r in residuals]
        t = self._variable("squares", residuals)
        self._bound_squares(t, [*map(Square, weights, residuals)], ONE)
        return rest + t * unit**2

    def _norm(self, radicand: sp.Expr) -> Poly:
        coefficients = list(self._coefficients)
        squares, rest = self._squares(list(weighted_terms(radicand)), exactly=True)
        self._coefficients = coefficients
        if rest.degree or rest.coefficient() < 0:
            raise NotConvex
        squares += [Square.of(rest.coefficient(), ONE)] if rest else []
        t = self._variable("norm", [base for _, base in squares])
        self._bound_squares(t, squares, t)
        return t

    def _bound(self, e: sp.Expr) -> Poly:
        """An affine polynomial whose least value over the new variables is e."""
        parts, plain = [], []
        for weight, term in weighted_terms(e):
            self._budget.check()
            if term.is_number or _is_monomial(term):
                plain.append((weight, term))
                continue
            size = abs(self._polynomial(weight).coefficient())
            if is_root(weight, term):
                parts.append(self._norm(term.base) * size)
            elif not term.is_Pow and (
                options := convex_kink(rationalized(term) * (1 if weight > 0 else -1))
            ):
                coefficients = list(self._coefficients)
                branches = [self._bound(option) for option in options]
                self._coefficients = coefficients
                t = self._variable("max", branches)
                for branch in branches:
                    self._require(Condition(self._expression(t - branch)))
                parts.append(t * size)
            else:
                plain.append((weight, term))
                continue
            self._coefficients.append(to_float(size))
        return Poly.sum([*parts, self._quadratic(plain)])

    def _requirement(self, r: Requirement) -> Requirement:
        if isinstance(r.body, PSD) or r.body.equality:
            return r
        if r.index_set is not None:
            matrix = conic_form(r.body.slack, self.unknowns.symbols)
            return r if matrix is None else replace(r, body=matrix)
        count, self._source = len(self._added), r.source
        excess = self._bound(sp.Mul(-1, r.body.slack, evaluate=False))
        if len(self._added) == count:
            return r
        return replace(r, body=Condition(self._expression(-excess)))
