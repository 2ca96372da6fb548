"""The vector x: Chebyshev coefficients of the unknown polynomials, then the decision symbols."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from flint import fmpq, fmpq_poly, fmpz_poly

from momentsip.algebra import bases
from momentsip.algebra.balls import (
    BITS,
    Number,
    chebyshev_table,
    is_exact,
    middle_and_radius,
    precision,
)
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import ONE, Poly, Rational, from_univariate
from momentsip.algebra.frame import Frame
from momentsip.algebra.parse import Parser, expression, number, polynomial, rationalized, to_sympy
from momentsip.algebra.polynomial import exact_series
from momentsip.errors import ModelError, ProblemTooLargeError
from momentsip.model.atoms import PolynomialIntegral, PolynomialVariable, Space
from momentsip.model.integrals import basis_integrals

MAX_COEFFICIENTS = 200_000  # a dense Schur complement of this order takes 320 GB


class NotAffine(Exception):
    """The unknowns enter in a way that a linear program cannot hold."""

    def __init__(self, term: sp.Expr) -> None:
        self.term, self.source = term, -1


def is_unknown_atom(e: sp.Expr, index: Sequence[sp.Symbol]) -> bool:
    """Whether e is an unknown polynomial's value, derivative or integral."""
    if isinstance(e, PolynomialVariable):
        return e.free_symbols <= set(index) and not e.args[2].has(Space)
    return isinstance(e, PolynomialIntegral)


def _clenshaw(coefficients: Sequence[Rational]) -> fmpq_poly:
    """The sum of c_k T_k, in powers."""
    scaled = fmpq_poly(list(coefficients))
    whole, ahead, behind = scaled.numer().coeffs() or [0], fmpz_poly(), fmpz_poly()
    for c in reversed(whole[1:]):
        ahead, behind = 2 * ahead.left_shift(1) - behind + c, ahead
    return fmpq_poly(ahead.left_shift(1) - behind + whole[0], scaled.denom())


@dataclass(frozen=True)
class Layout:
    """A row of data has an entry for each unknown, and then the constant, at position `count`."""

    symbols: tuple[sp.Symbol, ...]
    spaces: tuple[Space, ...] = ()

    @cached_property
    def frames(self) -> dict[Space, Frame]:
        """The box of each polynomial's Chebyshev basis. Any box gives a basis."""
        return {space: Frame.identity(len(space.domain.variables)) for space in self.spaces}

    @cached_property
    def spans(self) -> dict[Space, slice]:
        sizes = [math.comb(len(s.domain.variables) + s.degree, s.degree) for s in self.spaces]
        if sum(sizes) > MAX_COEFFICIENTS:
            raise ProblemTooLargeError(
                f"The unknown polynomials have {sum(sizes):,} coefficients, which needs about "
                f"{8e-9 * sum(sizes) ** 2:.3g} GB. Lower their degree."
            )
        ends = np.cumsum([0, *sizes]).tolist()
        return {space: slice(a, b) for space, a, b in zip(self.spaces, ends, ends[1:])}

    @cached_property
    def columns(self) -> dict[sp.Expr | int, int]:
        """The position of each symbol, and of the constant under the key 1."""
        start = max((span.stop for span in self.spans.values()), default=0)
        return {key: start + i for i, key in enumerate((*self.symbols, 1))}

    @property
    def count(self) -> int:
        return self.columns[1]

    @staticmethod
    def rows(space: Space) -> Array:
        return bases.exponents(len(space.domain.variables), space.degree)

    @cached_property
    def _integrals(self) -> dict[Space, Array]:
        return {}

    def row(self, atom: sp.Expr, arguments: Sequence[Number]) -> Array:
        """The numbers (T,) that multiply a polynomial's coefficients in one of its atoms."""
        space = atom.args[0]
        frame, rows = self.frames[space], self.rows(space)
        if isinstance(atom, PolynomialIntegral):
            if space not in self._integrals:
                with precision(BITS + 2 * space.degree):
                    self._integrals[space] = basis_integrals(space.domain, frame, rows)
            return self._integrals[space]
        return self.table(atom, np.array([arguments], object))[0]

    def table(self, atom: sp.Expr, arguments: Array) -> Array:
        """The same for a value or a derivative at N points (N, n): shape (N, T)."""
        space, factors = atom.args[0], []
        frame, rows = self.frames[space], self.rows(space)
        for j, (order, c, r) in enumerate(zip(map(int, atom.args[1]), frame.center, frame.radius)):
            own = chebyshev_table((arguments[:, j] - c) / r, space.degree, order)
            factors.append((own / r**order if order else own)[:, rows[:, j]])
        return np.prod(factors, axis=0)

    def _combined(self, atom: sp.Expr, coefficients: Sequence[Rational]) -> Poly:
        """With these coefficients, and differentiated, in the polynomial's own variables."""
        space = atom.args[0]
        frame, n = self.frames[space], len(space.domain.variables)
        if n == 1:
            inward = fmpq_poly([-frame.center[0], 1]) / frame.radius[0]
            p = from_univariate(_clenshaw(coefficients)(inward), 0)
        else:
            p = exact_series(frame, self.rows(space), coefficients)
        for j in np.repeat(np.arange(n), list(map(int, atom.args[1]))):
            p = p.diff(int(j))
        return p

    def at(
        self, atom: sp.Expr, coefficients: Sequence[Rational], index: Sequence[sp.Symbol]
    ) -> Poly:
        """An atom with these coefficients, as a polynomial in the index."""
        return self._combined(atom, coefficients).substitute(self._images(atom, index))

    @staticmethod
    def _images(atom: sp.Expr, index: Sequence[sp.Symbol]) -> dict[int, Poly]:
        arguments = [polynomial(a, index) for a in atom.args[2]]
        if any(a is None for a in arguments):
            raise ModelError(f"the arguments of {atom} must be polynomials in the index.")
        return {j: a for j, a in enumerate(arguments) if a is not None and a != Poly.variable(j)}

    def _units(self, space: Space) -> list[list[Rational]]:
        count = len(self.rows(space))
        return [[fmpq(int(i == j)) for j in range(i + 1)] for i in range(count)]

    def expand(self, atom: sp.Expr, index: Sequence[sp.Symbol]) -> list[Poly]:
        """What multiplies each coefficient in an atom, as polynomials in the index.

        Irrational constants in the atom are rounded: see `is_rational`.
        """
        if isinstance(atom, PolynomialIntegral):
            return [Poly.constant(middle_and_radius(v)[0]) for v in self.row(atom, [])]
        space, images = atom.args[0], self._images(atom, index)
        frame, factors = self.frames[space], []
        for j, (order, c, r) in enumerate(zip(map(int, atom.args[1]), frame.center, frame.radius)):
            own = [
                fmpq_poly(fmpz_poly.chebyshev_t(k))(fmpq_poly([-c, 1]) / r)
                for k in range(space.degree + 1)
            ]
            for _ in range(order):
                own = [p.derivative() for p in own]
            factors.append([from_univariate(p, j).substitute(images) for p in own])
        rows = self.rows(space).tolist()
        return [math.prod(map(list.__getitem__, factors, row), start=ONE) for row in rows]

    def is_rational(self, atom: sp.Expr) -> bool:
        """Whether `at` and `expand` lose nothing on this atom."""
        if isinstance(atom, PolynomialIntegral):
            return all(map(is_exact, self.row(atom, [])))
        parser = Parser()
        return not any(map(parser.radius, atom.args[2]))

    def written_out(self, atom: sp.Expr, coefficients: Sequence[sp.Expr]) -> sp.Expr:
        """An atom as a SymPy expression, for numbers or symbols as its coefficients."""
        if isinstance(atom, PolynomialIntegral):
            basis = [to_sympy(p.coefficient()) for p in self.expand(atom, ())]
        else:
            arguments = [*map(rationalized, atom.args[2])]
            if all(c.is_Rational for c in coefficients):
                return expression(self._combined(atom, [*map(number, coefficients)]), arguments)
            units = self._units(atom.args[0])
            basis = [expression(self._combined(atom, unit), arguments) for unit in units]
        return sp.Add(*(c * b for c, b in zip(coefficients, basis)))
