"""The exact statement of a problem: the one reading that every claim is checked against.

A float is the rational that `number` makes of it. An irrational constant is a rational with a
radius. Each expression is parsed once, and the reductions share that parse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import sympy as sp

from momentsip.algebra.balls import BITS, ball, middle_and_radius, precision
from momentsip.algebra.exact import ONE, Poly, rational
from momentsip.algebra.parse import Parser, expression, number
from momentsip.algebra.region import Region
from momentsip.model.atoms import PolynomialIntegral
from momentsip.model.constraints import PSD
from momentsip.model.kinks import JUMPS, KINKS, simple_exponent
from momentsip.model.relations import Condition, nodes
from momentsip.model.sets import IndexSet
from momentsip.model.sos import SOS
from momentsip.model.statement import Model, Requirement
from momentsip.model.unknowns import Layout, is_unknown_atom

BY_SYMPY = "a constant has no enclosure in ball arithmetic, so SymPy evaluated it"
NOWHERE = sp.Dummy("nowhere")  # a finite matrix inequality holds on the one-point set {0}


@dataclass(frozen=True, eq=False)
class Formula:
    """A polynomial whose first variables are coordinates, and whose others are `generators`.

    Each coefficient is within its entry of `radius` of the true one. As a condition, it says that
    the polynomial is nonnegative, or zero if `equality`.
    """

    poly: Poly
    equality: bool = False
    radius: Poly = field(default_factory=Poly)
    generators: Sequence[Any] = ()

    @staticmethod
    def read(parser: Parser, e: sp.Expr, equality: bool = False) -> Formula:
        return Formula(parser(e), equality, parser.radius(e), parser.generators)


@dataclass(frozen=True, eq=False)
class Constraint:
    """For each index point in one of the `sets`, the symmetric matrix of `cells` is semidefinite.

    `size` is zero for a scalar, whose one cell is nonnegative, or zero if `equality`.
    """

    source: int
    index: tuple[sp.Symbol, ...]
    sets: list[list[Condition]]
    cells: dict[tuple[int, int], sp.Expr]
    size: int = 0
    equality: bool = False
    domain: IndexSet | None = None

    @staticmethod
    def of(r: Requirement) -> Constraint:
        index = r.index_set.variables if r.index_set else (NOWHERE,)
        sets = [p._conditions for p in r.index_set.parts] if r.index_set else None
        sets = sets or [[Condition(NOWHERE, True)]]
        if isinstance(r.body, Condition):
            return Constraint(
                r.source, index, sets, {(0, 0): r.body.slack}, 0, r.body.equality, r.index_set
            )
        return Constraint(r.source, index, sets, {}, 0, False, r.index_set).with_matrix(r.body)

    @cached_property
    def moves(self) -> bool:
        """Whether the set depends on x."""
        return any(k.slack.free_symbols - set(self.index) for s in self.sets for k in s)

    @cached_property
    def has_smooth_set(self) -> bool:
        """Whether the set is described with a function that is not algebraic."""
        exact = (*KINKS, *JUMPS, sp.re, sp.im, sp.conjugate)
        return any(
            simple_exponent(e) is None if e.is_Pow else not isinstance(e, exact)
            for e in nodes(*(k.slack for s in self.sets for k in s))
            if isinstance(e, sp.Pow | sp.Function) and not e.is_number
        )

    def with_matrix(self, body: PSD) -> Constraint:
        matrix, size = body.matrix, body.matrix.rows
        pairs = ((i, j) for i in range(size) for j in range(i, size))
        return replace(self, cells={c: matrix[c] for c in pairs if matrix[c] != 0}, size=size)


def scalar_conditions(body: Condition | PSD) -> list[Condition]:
    """A symmetric matrix is semidefinite exactly when the elementary symmetric functions of its
    eigenvalues are nonnegative. Faddeev and LeVerrier's recursion gives them without division."""
    if isinstance(body, Condition):
        return [body]
    parser, size = Parser(), body.matrix.rows

    def entry(e: sp.Expr) -> Poly:
        """Irrational constants stay as they are, as further generators."""
        names = {c: sp.Dummy() for c in nodes(e) if c.is_number and not c.is_Number}
        constants.update({name: c for c, name in names.items()})
        return parser(e.xreplace(names))

    constants: dict[sp.Symbol, sp.Expr] = {}
    upper = {(i, j): entry(body.matrix[i, j]) for i in range(size) for j in range(i, size)}
    entries = [[upper[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]
    generators = [g.xreplace(constants) for g in parser.generators]
    power, out = entries, []
    for k in range(1, size + 1):
        total = Poly.sum(power[i][i] for i in range(size)) * (1 / rational(k))
        out.append(Condition(expression(total, generators)))
        if k < size:
            power = [
                [
                    total * entries[i][j]
                    - Poly.sum(entries[i][a] * power[a][j] for a in range(size))
                    for j in range(size)
                ]
                for i in range(size)
            ]
    return out


def looks_affine(model: Model) -> bool:
    def bends(e: sp.Basic) -> bool:
        if e.is_Atom or e.is_Add or e.is_number:
            return False
        return not e.is_Mul or sum(not a.is_number for a in e.args) > 1

    expressions = [model.objective, *(e for r in model.requirements for e in r.expressions)]
    return not any(map(bends, nodes(*expressions)))


def is_polynomial_problem(model: Model) -> bool:
    """Whether the decision variables can be treated as an index."""
    if not model.variables or model.spaces or any(r.index_set for r in model.requirements):
        return False
    return not (any(isinstance(r.body, PSD) for r in model.requirements) and looks_affine(model))


class Statement:
    """Minimize `objective / denominator` over x, under `conditions` and `constraints`.

    With `minors`, a finite matrix inequality is read as scalar conditions.
    """

    denominator = Formula(ONE)
    has_squares = False  # whether Gram matrices are among the unknowns, and need a proof

    def __init__(self, model: Model, layout: Layout, minors: bool = False) -> None:
        self.model, self.layout, self.count, self._minors = model, layout, layout.count, minors
        self._parsers: dict[tuple[Any, ...], Parser] = {}
        self.has_squares = any(isinstance(c, SOS) and c._needs_proof for c in model.constraints)
        self.signed_objective = sp.Mul(model.sign, model.objective, evaluate=False)

    def parser(self, variables: Sequence[Any]) -> Parser:
        """The one parser for expressions in these variables."""
        if tuple(variables) not in self._parsers:
            self._parsers[tuple(variables)] = Parser(variables)
        return self._parsers[tuple(variables)]

    @property
    def doubt(self) -> str:
        """Why the reading so far is not exact, if it is not."""
        return "" if all(p.is_enclosed for p in self._parsers.values()) else BY_SYMPY

    @cached_property
    def _finite_parser(self) -> Parser:
        coefficients = self.count - len(self.model.variables)
        return self.parser((*range(coefficients), *self.model.variables))

    def _formula(self, e: sp.Expr, equality: bool = False) -> Formula:
        """In x. Where it is linear in unknown polynomials, these are written out."""
        parser = self._finite_parser
        found = Formula.read(parser, e, equality)
        others = {v: parser.generators[v] for v in found.poly.variables if v >= self.count}
        if found.poly.degree != 1 or not all(is_unknown_atom(a, ()) for a in others.values()):
            return found
        middles, radii = {}, {}
        for v, atom in others.items():
            arguments = [] if isinstance(atom, PolynomialIntegral) else atom.args[2]
            if not all(a.is_number for a in arguments):
                return found
            with precision(BITS + 2 * atom.args[0].degree):
                at = [ball(number(a), parser.radius(a).coefficient()) for a in arguments]
                row = [*map(middle_and_radius, self.layout.row(atom, at))]
            columns = [(j,) for j in range(self.count)[self.layout.spans[atom.args[0]]]]
            middles[v], radii[v] = (Poly(dict(zip(columns, part))) for part in zip(*row))
        sizes = {v: middles[v].majorant() + radii[v] for v in others}
        spread = Poly.sum(radii[v] * abs(found.poly.coefficient(v)) for v in others)
        radius = found.radius.substitute(sizes) + spread
        return Formula(found.poly.substitute(middles), equality, radius, parser.generators)

    @cached_property
    def objective(self) -> Formula:
        return self._formula(self.signed_objective)

    @cached_property
    def _requirements(self) -> list[Requirement]:
        return list(dict.fromkeys(self.model.requirements))

    def _is_finite(self, r: Requirement) -> bool:
        return r.index_set is None and (self._minors or isinstance(r.body, Condition))

    @cached_property
    def finite(self) -> list[tuple[Condition, int]]:
        """The conditions as SymPy has them, each with the position of the user's constraint."""
        own = filter(self._is_finite, self._requirements)
        return [(c, r.source) for r in own for c in scalar_conditions(r.body)]

    @cached_property
    def conditions(self) -> list[Formula]:
        return [self._formula(c.slack, c.equality) for c, _ in self.finite]

    @cached_property
    def constraints(self) -> list[Constraint]:
        return [Constraint.of(r) for r in self._requirements if not self._is_finite(r)]


class Subproblem(Statement):
    """Minimize a quotient of polynomials on a region, where its denominator is positive."""

    def __init__(self, region: Region, numerator: Poly, denominator: Poly = ONE) -> None:
        self.region, self.count, self.layout = region, region.n, Layout(())
        self.objective, self.denominator = Formula(numerator), Formula(denominator)
        self.conditions = [Formula(g) for g in region.inequalities]
        self.conditions += [Formula(h, True) for h in region.equalities]
        self.constraints, self._parsers = [], {}
