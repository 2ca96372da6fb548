"""The constraint that a polynomial is a sum of squares, as matrix inequalities and equations.

    p = b'G b + sum of g_i b_i'G_i b_i + sum of h_j q_j,    with G, G_i semidefinite

for a set with inequalities g_i and equations h_j. The entries of the Gram matrices and the
coefficients of the q_j are further decision variables, which no result shows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy as sp

from momentsip.algebra import bases
from momentsip.algebra.exact import Poly
from momentsip.algebra.parse import Parser, expression, polynomial, rationalized
from momentsip.errors import ModelError, ProblemTooLargeError
from momentsip.model.atoms import PolynomialVariable
from momentsip.model.constraints import PSD
from momentsip.model.pickling import Verbatim
from momentsip.model.relations import Condition, brief, nodes, read_expression
from momentsip.model.sets import IndexSet, Reals, SemialgebraicSet
from momentsip.options import whole_number

MOST_ENTRIES = 3000  # of all Gram matrices; each is a SymPy symbol
SIGN_PROBES = 50

Exponents = tuple[int, ...]


class Hidden(sp.Symbol):
    """A decision variable that the user did not write."""


class Block(NamedTuple):
    """weight * basis' gram basis. For a matrix p, `rows` says which row each element is in."""

    weight: sp.Expr
    basis: list[sp.Expr]
    rows: list[int]
    gram: sp.ImmutableMatrix


@dataclass(frozen=True, init=False, repr=False)
class SOS(Verbatim):
    """The constraint that p is a sum of squares. That is more than being nonnegative.

    Parameters
    ----------
    p
        A polynomial in the variables of `on`, or a symmetric matrix of them. Its coefficients may
        hold decision variables, and it may hold a `PolynomialVariable`.
    on
        Symbols, or a basic set with polynomial constraints. Then p lies in its quadratic module.
    order
        No term of the sum has a degree above twice this. By default, the least that fits.
    """

    p: Any
    on: SemialgebraicSet
    order: int

    _needs_proof: ClassVar[bool] = True

    def __init__(self, p: Any, on: Any, order: int | None = None) -> None:
        on = on if isinstance(on, IndexSet) else Reals(on)
        if not isinstance(on, SemialgebraicSet):
            raise ModelError("SOS takes a basic set, not a union. Write one SOS for each part.")
        is_matrix = isinstance(p, sp.MatrixBase | np.ndarray | list | tuple)
        p = PSD(p).matrix if is_matrix else read_expression(p, "The polynomial of SOS")
        self.__dict__.update(p=p, on=on)
        degrees = [sum(m) for e in self._matrix for m in self._support(e)]
        least = (max([0, *degrees, *(degree for _, degree in self._limits())]) + 1) // 2
        if order is not None and whole_number(order, "order") < least:
            raise ModelError(
                f"order={order} is too low for this SOS, which needs at least {least}."
            )
        self.__dict__.update(order=least if order is None else int(order))

    def __repr__(self) -> str:
        return f"SOS({self.p.tolist() if self.p.is_Matrix else self.p}, {self.on!r}, {self.order})"

    @property
    def _matrix(self) -> sp.ImmutableMatrix:
        return self.p if self.p.is_Matrix else sp.ImmutableMatrix([[self.p]])

    def _limits(self) -> Iterator[tuple[Condition, int]]:
        for c in () if isinstance(self.on, Reals) else self.on._conditions:
            if (own := polynomial(c.slack, self.on.variables)) is None:
                raise ModelError(
                    f"The set of an SOS must be given by polynomials in {self.on.variables} "
                    f"alone, and {brief(c.slack)} is not one."
                )
            yield c, own.degree

    def _support(self, e: sp.Expr) -> set[Exponents]:
        """The monomials that e may have."""
        variables, found = self.on.variables, set[Exponents]()
        parser, n = Parser(variables), len(variables)
        for m in {*parser(e).terms, *parser.radius(e).terms}:
            spread = 0
            for atom in (parser.generators[v] for v in m if v >= n):
                if not atom.free_symbols & set(variables):
                    continue
                is_unknown = isinstance(atom, PolynomialVariable)
                inner = [polynomial(a, variables) for a in atom.args[2]] if is_unknown else [None]
                if any(a is None for a in inner):
                    raise ModelError(f"SOS takes a polynomial in {variables}, not {brief(atom)}.")
                spread += atom.degree * max(a.degree for a in inner if a is not None)
            own = np.bincount([v for v in m if v < n], minlength=n)
            found.update(map(tuple, (own + bases.exponents(n, spread)).tolist()))
        return found

    def _exponents(self, degree: int) -> list[Exponents]:
        rows = bases.exponents(len(self.on.variables), degree) if degree >= 0 else np.zeros((0, 0))
        return [tuple(map(int, row)) for row in rows]

    def _newton(self, diagonal: sp.Expr) -> list[Exponents]:
        """Without the monomials whose square nothing else gives, again and again (Lofberg)."""
        support = self._support(diagonal)
        basis = self._exponents(max(map(sum, support), default=0) // 2)
        while True:
            mixed = support | {tuple(np.add(a, b).tolist()) for a, b in combinations(basis, 2)}
            if len(kept := [m for m in basis if tuple(2 * k for k in m) in mixed]) == len(basis):
                return basis
            basis = kept

    def _forced_factor(self, diagonal: sp.Expr, degree: int) -> sp.Poly:
        """What divides the leading form of every square, if p's own is known.

        An irreducible factor that changes sign divides every form that vanishes where it does.
        """
        variables, (p, radius) = self.on.variables, Parser(self.on.variables).read(diagonal)
        out, n = sp.Poly(1, *variables), len(variables)
        top = Poly({m: c for m, c in p.terms.items() if sum(v < n for v in m) == 2 * degree})
        is_known = top and max(top.variables, default=n) < n and not radius
        if not is_known or any(a.free_symbols for a in diagonal.atoms(PolynomialVariable)):
            return out
        probes = np.random.default_rng(0).integers(-20, 21, (SIGN_PROBES, n)).tolist()
        for q, power in sp.Poly(expression(top, variables), *variables).factor_list()[1]:
            if power > 1 and {-1, 1} <= {sp.sign(q(*point)) for point in probes}:
                out *= q ** (power // 2)
        return out

    def _basis(self, diagonal: sp.Expr) -> list[sp.Expr]:
        """For a sum of squares on the whole space. What it leaves out, no square can hold."""
        rows = self._newton(diagonal)
        degree = max(map(sum, rows), default=0)
        if (factor := self._forced_factor(diagonal, degree)).is_ground:
            return [*map(self._monomial, rows)]
        rest = degree - factor.total_degree()
        forms = [factor * self._monomial(m) for m in self._exponents(rest) if sum(m) == rest]
        pruned = {m for form in forms for m in form.monoms()} - set(rows)
        entries = [form.coeff_monomial(m) for m in pruned for form in forms]
        kept = sp.Matrix(len(pruned), len(forms), entries).nullspace()
        leading = (sum(c * form.as_expr() for c, form in zip(own, forms)) for own in kept)
        return [*(self._monomial(m) for m in rows if sum(m) < degree), *leading]

    def _monomial(self, m: Exponents) -> sp.Expr:
        return sp.Mul(*(v**k for v, k in zip(self.on.variables, m)))

    def _blocks(self, name: str) -> list[Block]:
        size, limits, out = self._matrix.rows, [*self._limits()], list[Block]()
        weights = [(sp.S.One, 0), *((c.slack, degree) for c, degree in limits if not c.equality)]
        for k, (weight, degree) in enumerate(weights):
            own = [*map(self._monomial, self._exponents(self.order - (degree + 1) // 2))]
            each = [own if limits else self._basis(self._matrix[i, i]) for i in range(size)]
            rows = [i for i, basis in enumerate(each) for _ in basis]
            if (entries := sum(len(b.rows) ** 2 for b in out) + len(rows) ** 2) > 2 * MOST_ENTRIES:
                raise ProblemTooLargeError(
                    f"This SOS has over {entries // 2:,} Gram entries. Write it with ForAll, and "
                    "use solve(order=...) or relax(order)."
                )
            cells = combinations_with_replacement(range(len(rows)), 2)
            upper = {(a, b): Hidden(f"{name}.{k}[{a},{b}]") for a, b in cells}
            table = [
                [upper[min(a, b), max(a, b)] for b in range(len(rows))] for a in range(len(rows))
            ]
            basis = [element for part in each for element in part]
            out += [Block(rationalized(weight), basis, rows, sp.ImmutableMatrix(table))] * bool(
                rows
            )
        return out

    def _taylor(self, atom: PolynomialVariable) -> sp.Expr:
        """An unknown polynomial in powers, with its derivatives at the origin as coefficients."""
        variables, degree = self.on.variables, max(map(sum, self._support(atom)))
        origin = dict.fromkeys(variables, sp.S.Zero)
        return sp.Add(
            *(
                atom.diff(*zip(variables, m)).xreplace(origin)
                * self._monomial(m)
                / math.prod(map(math.factorial, m))
                for m in self._exponents(degree)
            )
        )

    def _coefficients(self, e: sp.Expr) -> list[sp.Expr]:
        """Of a polynomial in the set's variables. Irrational constants stay as they are."""
        variables = self.on.variables
        atoms = (a for a in e.atoms(PolynomialVariable) if a.free_symbols & set(variables))
        e = e.xreplace({atom: self._taylor(atom) for atom in atoms})
        names = {
            c: sp.Dummy()
            for c in nodes(e)
            if isinstance(c, sp.Expr) and c.is_number and not c.is_Number
        }
        parser, back = Parser(variables), {name: c for c, name in names.items()}
        groups = parser(e.xreplace(names)).collect(lambda v: v < len(variables))
        generators = [g.xreplace(back) for g in parser.generators]
        return [expression(own, generators) for own in groups.values()]

    def _expanded(self, name: str) -> Iterator[PSD | Condition]:
        """The Gram matrices, and an equation for each coefficient. `name` starts the new names."""
        blocks = self._blocks(name)
        equations = [(rationalized(c.slack), degree) for c, degree in self._limits() if c.equality]
        yield from (PSD(block.gram) for block in blocks)
        for i, j in combinations_with_replacement(range(self._matrix.rows), 2):
            terms = [
                weight * basis[a] * basis[b] * gram[a, b]
                for weight, basis, rows, gram in blocks
                for a, b in np.argwhere(np.outer(np.equal(rows, i), np.equal(rows, j))).tolist()
            ]
            terms += (
                Hidden(f"{name}.{k}({i},{j}){m}") * self._monomial(m) * h
                for k, (h, degree) in enumerate(equations)
                for m in self._exponents(2 * self.order - degree)
            )
            rest = rationalized(self._matrix[i, j]) - sp.Add(*terms)
            yield from (Condition(c, True) for c in self._coefficients(rest))
