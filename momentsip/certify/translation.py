"""The user's problem as a `RationalProblem`, with floats read as the solver reads them."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import sympy as sp
from flint import fmpq

from momentsip.algebra.exact import ONE, Monomial, Poly, Rational, degree_in
from momentsip.algebra.parse import Parser
from momentsip.algebra.polynomial import exact_series
from momentsip.certify.reading import MAX_NAME
from momentsip.errors import ModelError
from momentsip.model.atoms import PolynomialIntegral, PolynomialVariable, Space
from momentsip.model.constraints import PSD, ForAll
from momentsip.model.relations import Condition, assumed, brief, conditions, nodes
from momentsip.model.sets import Box, SemialgebraicSet, Simplex
from momentsip.model.statement import Model
from momentsip.reductions.unknowns import Unknowns
from momentsip.verify.identities import (
    NONNEGATIVE,
    SEMIDEFINITE,
    ZERO,
    Constraint,
    RationalProblem,
    Relation,
)


def plain_names(names: Iterable[str]) -> list[str]:
    """Distinct names that the file allows. One that is allowed already is kept."""

    def plain(name: str) -> str:
        letters = (
            c if c.isascii() else unicodedata.name(c, "_").split()[-1].lower()
            for c in unicodedata.normalize("NFKC", name)
        )
        text = re.sub(r"[^A-Za-z0-9_]+", "_", "".join(letters))
        text = text if text == name else text.strip("_")
        return (text if text[:1].isalpha() else "v" + text)[: MAX_NAME - 10]

    names = list(names)
    reserved = {name for name in names if plain(name) == name}
    found: dict[str, None] = {}
    for name in names:
        candidate, copy = plain(name), 1
        while candidate in found or (candidate != name and candidate in reserved):
            copy += 1
            candidate = f"{plain(name)}_{copy}"
        found[candidate] = None
    return list(found)


def _monomial(exponents: Sequence[int]) -> Monomial:
    return tuple(j for j, k in enumerate(exponents) for _ in range(k))


class Translator:
    """Numbers the unknowns as `Unknowns` does, but a polynomial's coefficients are on monomials."""

    def __init__(self, model: Model, unknowns: Unknowns) -> None:
        self.model, self.unknowns = model, unknowns
        sets = [c.index_set for c in model.constraints if isinstance(c, ForAll)]
        self.index = list(dict.fromkeys(v for s in sets for v in s.variables))
        self.numbers: dict[Any, int] = {v: unknowns.columns[v] for v in model.variables}
        self.numbers |= {v: i for i, v in enumerate(self.index, unknowns.count)}
        self._place = "the objective"

    def _refuse(self, cause: str, mend: str) -> ModelError:
        return ModelError(f"No exact certificate can state {self._place}: {cause}. {mend}")

    def _polynomial(self, e: sp.Expr) -> Poly:
        (p,), denominator = self._quotients([e])
        if denominator is not None:
            raise self._refuse(f"{brief(e)} is a nested quotient", "Bring it to one denominator.")
        return p

    def _integrals(self, space: Space) -> list[Rational]:
        rows = self.unknowns.rows(space).tolist()
        totals = [fmpq(0)] * len(rows)
        for part in space.domain.parts:
            if not isinstance(part, Box | Simplex):
                raise self._refuse(
                    "an integral over a ball or a sphere involves pi",
                    "Use a sum of p.at(...) with rational weights.",
                )
            for i, row in enumerate(rows):
                if isinstance(part, Simplex):
                    numerator = math.prod(map(math.factorial, row))
                    totals[i] += fmpq(numerator, math.factorial(len(row) + sum(row)))
                    continue
                value = fmpq(1)
                for v, k in zip(space.domain.variables, row):
                    low, high = (self._polynomial(end).coefficient() for end in part.bounds[v])
                    value *= (high ** (k + 1) - low ** (k + 1)) / (k + 1)
                totals[i] += value
        return totals

    def _unknown(self, atom: sp.Expr) -> Poly:
        space = atom.args[0]
        first = self.unknowns.spans[space].start
        if isinstance(atom, PolynomialIntegral):
            return Poly({(i,): c for i, c in enumerate(self._integrals(space), first)})
        # Negative numbers stand for the polynomial's own variables until the arguments go in.
        rows = enumerate(self.unknowns.rows(space).tolist(), first)
        n = len(space.domain.variables)
        p = Poly({(*(j - n for j in _monomial(row)), i): fmpq(1) for i, row in rows})
        for j in _monomial([int(k) for k in atom.args[1]]):
            p = p.diff(j - n)
        return p.substitute({j - n: self._polynomial(a) for j, a in enumerate(atom.args[2])})

    def _quotients(self, expressions: Sequence[sp.Expr]) -> tuple[list[Poly], Poly | None]:
        """Numerators over one denominator, which is None if there is none."""
        parser = Parser()
        polys = [parser(e) for e in expressions]
        if any(map(parser.radius, expressions)):
            irrational = (e for e in nodes(*expressions) if e.is_number and not e.is_Number)
            raise self._refuse(
                f"{brief(min(irrational, key=lambda e: len(str(e)), default='a constant'))} is not "
                "rational",
                "Replace it by a rational number that errs on the safe side.",
            )
        images, denominator = {}, None
        for j, e in enumerate(parser.generators):
            if e in self.numbers:
                images[j] = Poly.variable(self.numbers[e])
            elif isinstance(e, PolynomialVariable | PolynomialIntegral):
                images[j] = self._unknown(e)
            elif e.is_Pow and e.exp == -1:
                # Multiply through by the base's highest power; j then stands for the base itself.
                images[j], degree = self._polynomial(e.base), degree_in(polys, [j])
                polys = [p.cleared(j, ONE, Poly.variable(j), degree) for p in polys]
                denominator = images[j] ** degree * (1 if denominator is None else denominator)
            else:
                raise self._refuse(
                    f"{brief(e)} is not a polynomial or a quotient of polynomials",
                    'For one index variable, method="cubic" gives a rigorous bound.',
                )
        return [p.substitute(images) for p in polys], denominator

    def _condition(self, condition: Condition) -> Relation:
        polys, denominator = self._quotients([condition.slack])
        return Relation(ZERO if condition.equality else NONNEGATIVE, [polys], denominator)

    def _relations(self, body: Any) -> list[Relation]:
        if not isinstance(body, PSD):
            return [self._condition(c) for c in conditions(body)]
        size = body.matrix.rows
        polys, denominator = self._quotients(list(body.matrix))
        # Rounding may have left it not quite symmetric; v'Mv is the same for its symmetric part.
        matrix = [
            [(polys[i * size + j] + polys[j * size + i]) * fmpq(1, 2) for j in range(i + 1)]
            for i in range(size)
        ]
        return [Relation(SEMIDEFINITE, matrix, denominator)]

    def _signs(self, symbols: Iterable[sp.Symbol]) -> list[Relation]:
        return [self._condition(c) for v in symbols for c in assumed(v)]

    def _basic_set(self, part: SemialgebraicSet) -> tuple[Relation, ...]:
        stated = [r for c in part.constraints for r in self._relations(c)]
        return (*stated, *self._signs(part.variables))

    def _names(self) -> list[str]:
        coefficients = [
            "_".join([space.name, *map(str, row)])
            for space in self.model.spaces
            for row in self.unknowns.rows(space).tolist()
        ]
        # Symbols come first, so that they keep their names if a coefficient would take one.
        symbols = [v.name for v in (*self.model.variables, *self.index)]
        names = plain_names([*symbols, *coefficients])
        return names[len(symbols) :] + names[: len(symbols)]

    def statement(self) -> RationalProblem:
        """Raises `ModelError` for data that is not rational."""
        model, count = self.model, self.unknowns.count
        (objective,), denominator = self._quotients([model.objective])
        constraints = []
        for source, c in enumerate(model.constraints):
            self._place = f"constraint {source + 1}"
            if isinstance(c, ForAll):
                index = tuple(self.numbers[v] for v in c.index_set.variables)
                union = tuple(self._basic_set(part) for part in c.index_set.parts)
                constraints += [Constraint(r, index, union) for r in self._relations(c.constraint)]
            else:
                constraints += map(Constraint, self._relations(c))
        constraints += map(Constraint, self._signs(model.variables))
        names = self._names()
        return RationalProblem(
            names[:count], names[count:], model.sign, objective, denominator, constraints
        )

    def from_solver(self) -> list[Poly]:
        """Each variable of the statement as a linear form in the entries of a solver's point."""
        forms = [Poly.variable(i) for i in range(self.unknowns.count)]
        for space, span in self.unknowns.spans.items():
            rows = self.unknowns.rows(space)
            terms: dict[Monomial, dict] = {_monomial(row): {} for row in rows.tolist()}
            for i, row in enumerate(rows, span.start):
                for m, c in exact_series(self.unknowns.frames[space], row[None], [1]).terms.items():
                    terms[m][(i,)] = c
            forms[span] = map(Poly, terms.values())
        return forms
