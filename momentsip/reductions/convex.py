"""Epigraphs that make a convex model affine in its unknowns.

A convex kink is the least t above its branches. By Schur complements, t >= |r|**2 is the matrix
inequality [[t, r'], [r, I]] >= 0, and t >= |r| is [[t, r'], [r, tI]] >= 0. The new variables come
after the model's own, and the optimum is unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from flint import fmpq_mat

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, Rational, rational, to_float
from momentsip.algebra.parse import Parser, expression, number, whole
from momentsip.algebra.rounded import any_rounded
from momentsip.model.atoms import Space
from momentsip.model.constraints import PSD
from momentsip.model.relations import Condition, convex_kink, nodes
from momentsip.model.statement import Model, Requirement
from momentsip.reductions.algebraic import is_unknown_atom
from momentsip.reductions.even_powers import weighted_terms
from momentsip.reductions.squares import NotConvex, as_squares, compressed, largest_coefficient
from momentsip.reductions.unknowns import Unknowns

FAR = 30  # a larger constant would set the scale of a matrix entry that is in fact small
CHECKED_VARIABLES = 150  # an exact characteristic polynomial takes a second at about this size


def _as_squares(q: Poly) -> tuple[list[Poly], Poly]:
    """Squares and an affine rest. Only rounded data may lose what is left at rounding level."""
    residuals, rest = as_squares(q)
    place = {v: i for i, v in enumerate({v for m in q.terms if len(m) == 2 for v in m})}
    n = len(place)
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


def _is_square(weight: sp.Expr, term: sp.Expr) -> bool:
    return bool(term.is_Pow and whole(term.exp) == 2 and weight > 0)


def _is_root(weight: sp.Expr, term: sp.Expr) -> bool:
    return bool(term.is_Pow and term.exp.is_Number and float(term.exp) == 0.5 and weight > 0)


def _arrow(corner: sp.Expr, edge: Sequence[sp.Expr], diagonal: sp.Expr) -> PSD:
    rows = [[corner, *edge]]
    for i, entry in enumerate(edge):
        rows.append([entry, *(diagonal if j == i else sp.S.Zero for j in range(len(edge)))])
    return PSD(rows)


class Epigraph:
    """A model with its convex terms bounded by new variables. Raises `NotConvex`.

    Sums of squares are expanded about the point `near` if it is given, which keeps the digits
    that a large constant would cancel. `scale` is the objective's largest coefficient, at most 1.
    """

    def __init__(self, model: Model, near: Array | None = None) -> None:
        self.unknowns = Unknowns(model.variables, model.spaces)
        self._parser = Parser(model.variables, intended=True)
        self._near = near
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
        for v in p.variables:
            atom = self._parser.generators[v]
            if not (atom.is_Symbol or is_unknown_atom(atom, ())):
                raise NotConvex
        return p

    def _row(self, v: int) -> Array:
        """What multiplies the unknowns in a generator."""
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

    def _squares(self, terms: list[tuple[sp.Expr, sp.Expr]]) -> tuple[list[Poly], Poly]:
        """Affine residuals whose squares, with an affine rest, add up to the terms."""
        residuals, others = [], []
        for weight, term in terms:
            if _is_square(weight, term) and (base := self._polynomial(term.base)).degree <= 1:
                residuals.append(base * math.sqrt(weight))
            else:
                others.append(self._polynomial(term) * number(weight, True))
        rest = Poly.sum(others)
        self._coefficients.append(largest_coefficient(residuals, rest))
        try:
            more, rest = _as_squares(rest)
        except NotConvex:
            if rest.degree > 2 or not residuals:
                raise
            return _as_squares(Poly.sum(self._parser(t) * number(w, True) for w, t in terms))
        residuals, constant = compressed([*residuals, *more], self._row)
        return residuals, rest + constant

    def _quadratic(self, terms: list[tuple[sp.Expr, sp.Expr]]) -> Poly:
        residuals, rest = self._squares(terms)
        if not residuals:
            return rest
        size = sum(to_float(r.coefficient()) ** 2 for r in residuals)
        if self._source >= 0:
            size = abs(to_float(rest.coefficient())) or size
        if self._near is not None:
            *there, other = self._at([*residuals, rest], self._near)
            total = sum((r**2 for r in there), rational(0))
            size = to_float(total) if self._source >= 0 else abs(to_float(total + other))
            size = max(size, 1e-2 * min(1.0, max(self._coefficients)))
            residuals = [r - at for r, at in zip(residuals, there)]
            rest += Poly.sum(r * (2 * at) for r, at in zip(residuals, there)) + total
        size = size or max(to_float(r.norm()) for r in residuals) ** 2
        unit = rational(2) ** round(math.log2(size) / 2)
        residuals = [r * (1 / unit) for r in residuals]
        if self._near is not None:
            residuals = [self._named(r) if abs(r.coefficient()) > FAR else r for r in residuals]
        t = self._variable("squares", residuals)
        self._require(_arrow(self._expression(t), [*map(self._expression, residuals)], sp.S.One))
        return rest + t * unit**2

    def _norm(self, radicand: sp.Expr) -> Poly:
        coefficients = list(self._coefficients)
        residuals, rest = self._squares(list(weighted_terms(radicand)))
        self._coefficients = coefficients
        constant = to_float(rest.coefficient())
        if rest.degree or constant < 0:
            raise NotConvex
        residuals += [Poly.constant(math.sqrt(constant))] * (constant > 0)
        t = self._variable("norm", residuals)
        corner = self._expression(t)
        self._require(_arrow(corner, [*map(self._expression, residuals)], corner))
        return t

    def _bound(self, e: sp.Expr) -> Poly:
        """An affine polynomial whose least value over the new variables is e."""
        parts, plain = [], []
        for weight, term in weighted_terms(e):
            if term.is_number or term.is_Symbol:
                plain.append((weight, term))
                continue
            size = abs(number(weight, True))
            if _is_root(weight, term):
                parts.append(self._norm(term.base) * size)
            elif not term.is_Pow and (options := convex_kink(term if weight > 0 else -term)):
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
            return self._for_all(r, r.body.slack)
        count, self._source = len(self._added), r.source
        excess = self._bound(sp.Mul(-1, r.body.slack, evaluate=False))
        if len(self._added) == count:
            return r
        return replace(r, body=Condition(self._expression(-excess)))

    def _for_all(self, r: Requirement, slack: sp.Expr) -> Requirement:
        """Squares, or one norm, of terms that may vary with the index."""

        def is_unknown(e: sp.Expr) -> bool:
            return any(
                isinstance(a, Space) or a in self.unknowns.columns for a in nodes(e) if a != 1
            )

        terms = list(weighted_terms(slack, sp.S.NegativeOne))
        squares = [(w, t) for w, t in terms if _is_square(w, t) and is_unknown(t)]
        roots = [(w, t) for w, t in terms if _is_root(w, t) and is_unknown(t)]
        if not (squares or roots):
            return r
        if len(roots) + bool(squares) > 1:
            raise NotConvex
        rest = sp.Add(*(-w * t for w, t in terms if (w, t) not in squares + roots))
        if squares:
            edge = [sp.sqrt(w) * t.base for w, t in squares]
            return replace(r, body=_arrow(rest, edge, sp.S.One))
        ((weight, root),) = roots
        inside = list(weighted_terms(root.base))
        if not all(_is_square(w, t) or (t.is_number and w * t >= 0) for w, t in inside):
            raise NotConvex
        edge = [sp.sqrt(w * t) if t.is_number else sp.sqrt(w) * t.base for w, t in inside]
        return replace(r, body=_arrow(rest / weight, edge, rest / weight))
