"""Gram matrices and moments in the user's variables.

A block's variables may be scaled, may stand for roots, and may lie on a sphere. Each is an
expression in the user's index, and its slack is the user's times a known factor. So its certificate
is an identity in the user's terms, and its measure is a measure on the user's set.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq

from momentsip.algebra import bases
from momentsip.algebra.balls import floats
from momentsip.algebra.dense import Array, mm
from momentsip.algebra.exact import ONE, Poly, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.functional import Functional
from momentsip.algebra.moments import MomentSequence
from momentsip.algebra.parse import expression, to_sympy
from momentsip.algebra.series import Series
from momentsip.errors import ModelError
from momentsip.local.atoms import trace_moments
from momentsip.model.exact import NOWHERE, is_polynomial_problem
from momentsip.model.pieces import Piece
from momentsip.model.statement import Model
from momentsip.relax.assemble import Solved
from momentsip.relax.putinar import Multiplier
from momentsip.verify.exact import Arithmetic, Hypotheses, homogenized
from momentsip.verify.goals import Identity

MAX_ENTRIES = 4e6  # larger Gram matrices are not kept with a result


@dataclass(frozen=True, eq=False)
class Gram:
    """One term `weight * basis' matrix basis` of a certificate. NumPy sees it as its matrix.

    For a matrix inequality of size s, the basis is repeated s times, once for each row.
    """

    weight: sp.Expr
    basis: list[sp.Expr]
    matrix: Array

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.matrix, dtype)


def _where(piece: Piece, index: Sequence[sp.Symbol]) -> sp.Basic:
    """The condition that tells a piece from the others of its set."""
    own, region = piece.in_user_terms(index), piece.region
    stated = (h for h in region.equalities if all(own[v] in index for v in h.variables))
    relations = [expression(g, own) >= 0 for g in region.inequalities]
    return sp.And(*relations, *(sp.Eq(expression(h, own), 0) for h in stated))


def _chart(piece: Piece) -> Piece:
    return replace(piece, parts={}, errors=())


@dataclass(frozen=True, eq=False)
class Squares:
    """A block's certificate in doubles, for the slack times (1 + |u|**2)**power."""

    piece: Piece
    frame: Frame
    chebyshev: bool
    power: int
    squares: list[tuple[Multiplier, Array]]
    excess: float = 0.0  # a constant that is added to them
    size: int = 0

    def terms(self, index: Sequence[sp.Symbol]) -> list[Gram]:
        piece, inner = self.piece, self.piece.in_user_terms(index, self.frame)
        own, norm = piece.in_user_terms(index), sp.Add(1, *(u**2 for u in inner))
        share = sp.Abs(expression(piece.divisor, own)) / expression(piece.factor, own)
        share /= norm**self.power

        def element(row: Array, variables: Array) -> sp.Expr:
            factors = zip(row.tolist(), (inner[j] for j in variables))
            if self.chebyshev:
                return sp.Mul(*(sp.chebyshevt(k, u, evaluate=k < 2) for k, u in factors))
            return sp.Mul(*(u**k for k, u in factors))

        one = Multiplier(ONE, np.arange(0), np.zeros((1, 0), int))
        out, constant = [], [(one, self.excess * np.eye(max(1, self.size)))] * bool(self.excess)
        for m, matrix in self.squares + constant:
            rows = np.repeat([*map(to_float, piece.congruence)] or 1.0, len(m.rows))
            matrix = matrix / np.outer(rows, rows) if piece.congruence else matrix
            basis = [element(row, m.variables) for row in m.rows]
            out.append(Gram(expression(m.weight, inner) * share, basis, matrix))
        return out


@dataclass(frozen=True, eq=False)
class ExactSquares:
    """The same from a rational identity, for a matrix of this `size`."""

    piece: Piece
    identity: Identity
    size: int

    def terms(self, index: Sequence[sp.Symbol]) -> list[Gram]:
        piece, proof, n = self.piece, self.identity.proof, self.piece.region.n
        own, known = piece.in_user_terms(index), Hypotheses([*piece.region.inequalities], [], [])
        share = 1 / expression(piece.factor * self.identity.multiplier, own)
        if (how := proof.homogenization) is not None:
            known = homogenized(Poly(), known, how, n, Arithmetic())[1]
            axes = ((own[v] - to_sympy(c)) / to_sympy(s) for v, (c, s) in how.frames.items())
            scale = sp.Add(1, *(u**2 for u in axes)) ** -sp.S.Half
            own = [*(v * scale if j in how.frames else v for j, v in enumerate(own)), scale]
            share /= scale**how.degree
        out = []
        for term in proof.combination.squares:
            count = len(term.basis)
            matrix = floats(np.array([row + [0] * (count - len(row)) for row in term.gram]))
            matrix, basis = matrix + np.tril(matrix, -1).T, term.basis
            if self.size:  # each element is linear in the matrix's vector
                rows = [[b.diff(n + 1 + i) for b in basis] for i in range(self.size)]
                monomials = sorted({m for row in rows for p in row for m in p.terms})
                spread = [[p.coefficient(*m) for p in row] for row in rows for m in monomials]
                change, basis = floats(np.array(spread)), [Poly({m: fmpq(1)}) for m in monomials]
                matrix = mm(change, mm(matrix, change.T))
            weight = math.prod((known.inequalities[i] for i in term.weight), start=ONE)
            elements = [expression(b, own) for b in basis]
            out.append(Gram(expression(weight, own) * share, elements, matrix))
        return out


@dataclass(frozen=True, eq=False)
class Measure:
    """A block's moments, up to a degree, on its frame. `step` is that of flat truncation."""

    piece: Piece
    frame: Frame
    functional: Functional
    degree: int
    step: int
    power: int

    @property
    def is_plain(self) -> bool:
        own = tuple(map(Poly.variable, range(self.piece.region.n)))
        return (
            self.piece.coordinates == own
            and self.piece.factor == ONE
            and not (self.power or self.piece.denominator.degree)
        )

    def _weights(self) -> list[Poly]:
        """For each degree k, what multiplies the numerators of the user's monomials."""
        piece, top = self.piece, max(1, *(p.degree for p in self.piece.coordinates))
        if not piece.denominator.degree:
            squares = (Poly.variable(j) ** 2 for j in range(piece.region.n))
            norm = self.frame.inverse.pull(Poly.sum([ONE, *squares])) if self.power else ONE
            weight = norm**self.power * piece.factor
            return [weight] * max(1, 1 + (self.degree - weight.degree) // top)
        found = [piece.factor]
        while (rest := found[-1].divided(piece.denominator)) is not None:
            found.append(rest)
        return [p for k, p in enumerate(found) if p.degree + k * top <= self.degree]

    def user_moments(self) -> dict[tuple[int, ...], float]:
        weights, coordinates = [*map(self.frame.pull, self._weights())], self.piece.coordinates
        rows = bases.exponents(len(coordinates), len(weights) - 1).tolist()
        inner = [*map(self.frame.pull, coordinates)]
        polys = [math.prod(map(pow, inner, row), start=weights[sum(row)]) for row in rows]
        series = Series.from_exact(polys, self.piece.region.n, self.functional.chebyshev)
        return dict(zip(map(tuple, rows), mm(series.coefficients.T, self.functional[series.keys])))


@dataclass(frozen=True, eq=False)
class Readout:
    """For the position of each constraint, or -1 for the objective: the parts of its set."""

    certificates: dict[int, list[Squares | ExactSquares]]
    measures: dict[int, list[Measure]]

    @staticmethod
    def of(solved: Solved, unit: float, level: float = 0.0) -> Readout:
        """`unit` is that of the objective. Each block's slack includes the `level`."""
        out = Readout({}, {})
        for i, part in enumerate(solved.assembly.parts):
            block, module, piece = part.block, part.module, _chart(part.block.piece)
            frame, power = block.domain.frame, block.template.power if block.template else 0
            squares = [(m, g / block.scale) for m, g in zip(module.squares, solved.grams(i))]
            excess = -level * abs(block.data.coefficients[:, [0]]).max() / block.scale
            own = Squares(piece, frame, part.chebyshev, power, squares, excess, block.size)
            out.certificates.setdefault(block.source, []).append(own)
            found = trace_moments(block, solved.moments(i), module.order)
            found = replace(found, values=found.values * block.scale * unit)
            step = 1 if block.domain.is_interval else max(1, (block.domain.degree + 1) // 2)
            measure = Measure(piece, frame, found, 2 * module.order, step, power)
            out.measures.setdefault(block.source, []).append(measure)
        return out

    @staticmethod
    def fits(solved: Solved) -> bool:
        return solved.usable and sum(d.size for d in solved.conic.duals) <= MAX_ENTRIES

    def with_identities(self, own: Sequence[tuple[int, Piece, Identity, int]]) -> Readout:
        """With these certificates instead: each has a position, a piece and a matrix's size."""
        out = Readout({}, self.measures)
        for source, piece, identity, size in own:
            squares = ExactSquares(_chart(piece), identity, size)
            out.certificates.setdefault(source, []).append(squares)
        return out

    def _find(self, model: Model, constraint: Any) -> tuple[int, tuple[sp.Symbol, ...]]:
        alone = is_polynomial_problem(model) and constraint is None
        source = -1 if alone else model.position(constraint)
        if source not in self.certificates:
            raise ModelError(
                f"No relaxation holds {model.label(source)}: it is an identity, or is void."
            )
        for r in model.requirements:
            if r.source == source and r.index_set:
                return source, r.index_set.variables
        return source, model.variables if alone else (NOWHERE,)

    def gram(self, model: Model, constraint: Any) -> list[Gram]:
        source, symbols = self._find(model, constraint)
        index = [dict(model.meanings).get(s, s) for s in symbols]
        own = [r.body for r in model.requirements if r.source == source >= 0]
        if len(own) > 1 or any(getattr(body, "equality", False) for body in own):
            raise ModelError(
                f"There is no single sum of squares for {model.label(source)}: it has several "
                "sides. State each side as its own ForAll."
            )
        if len(parts := self.certificates[source]) == 1:
            return parts[0].terms(index)
        out, before = [], sp.false
        for part in parts:
            where = _where(part.piece, index)
            for term in part.terms(index):
                weight = sp.Piecewise((0, before), (term.weight, where), (0, True), evaluate=False)
                out.append(replace(term, weight=weight))
            before = sp.Or(before, where, evaluate=False)
        return out

    def moments(
        self, model: Model, constraint: Any, cleared: bool = False
    ) -> MomentSequence | None:
        """None if a constraint was divided by a factor or, on a bounded set, multiplied by one.

        If `cleared`, those on a bounded set belong to the constraint without its denominators.
        """
        source, index = self._find(model, constraint)
        parts = self.measures.get(source, [])
        if not parts or any(part.piece.divisor.degree for part in parts):
            return None
        bounded = not any(part.piece.denominator.degree for part in parts)
        if bounded and source >= 0 and not cleared and any(p.piece.factor.degree for p in parts):
            return None
        if cleared and bounded:
            parts = [replace(part, piece=replace(part.piece, factor=ONE)) for part in parts]
        if (first := parts[0]).is_plain and len(parts) == 1:
            own = index, first.degree, first.frame, first.functional, first.step
            return MomentSequence._on_frame(*own)
        tables = [part.user_moments() for part in parts]
        return MomentSequence(index, {k: sum(t[k] for t in tables) for k in min(tables, key=len)})
