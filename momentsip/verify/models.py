"""Taylor models on boxes: a polynomial in s on [-1, 1]**n, and a bound on what it misses.

A box is a dyadic part of a first one. Polynomials are moved to it in ball arithmetic, and only
then rounded, so a model is accurate relative to the values on its own box. Functions are expanded
as themselves. A series in several variables is packed into one in a single variable z (Kronecker):
s_j becomes z**(B + offset_j), so that the powers of z below B (K + 1) are the terms up to degree K.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import arb, arb_mat, arb_poly, fmpq

from momentsip.algebra import bases
from momentsip.algebra.balls import (
    BITS,
    TINY,
    Ball,
    accurate_sums,
    float_above,
    precision,
    rounding,
)
from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import Poly, Rational, log2, univariate
from momentsip.algebra.frame import Frame
from momentsip.verify.taylor import TERMS, Enclosure, Undefined, Walk, series, series_precision

ORDERS = {1: TERMS, 2: 8, 3: 5}  # of a function's model, by its number of variables
DIRECT_DEGREE = 64  # above this, a box's polynomial comes from its parent's, without its tail
TAIL_BITS = 150
MOST_BITS = 10**8  # of a model's exponent, which must fit a machine integer
RESOLVED_TURN, MAX_FIRST_LEVEL = 1.3, 12  # radians on half a cell, for a series at rounding level

Cell = tuple[tuple[int, int], ...]  # per variable, a level and which of its 2**level parts


class Model(NamedTuple):
    """2**exponent times the polynomial with these `coefficients`, to within `error`."""

    coefficients: Array
    error: float
    exponent: int

    @property
    def size(self) -> float:
        return float(np.abs(self.coefficients).sum())

    def times(self, other: Model) -> Model:
        few, many = sorted((self.coefficients, other.coefficients), key=np.size)
        if max(map(min, few.shape, many.shape)) == 1:  # in different variables, so nothing is added
            product, operations = few * many, 0
        else:
            product, operations = np.zeros(np.add(few.shape, many.shape) - 1), few.size
            for at in zip(*np.nonzero(few)):
                product[tuple(slice(k, k + d) for k, d in zip(at, many.shape))] += few[at] * many
        if math.isinf(self.error + other.error):
            return Model(0 * product, math.inf, 0)
        error = self.error * (other.size + other.error) + self.size * other.error
        error += rounding(operations) * (self.size * other.size + error) + TINY
        return Model(product, error, self.exponent + other.exponent)


def _rounded(balls: Array, remainder: Ball = 0) -> Model:
    """From balls for the coefficients, and for what else there is."""
    total = sum(map(abs, balls.flat), arb(0)) + abs(remainder)
    if not total < arb(2) ** MOST_BITS:
        return Model(np.zeros(balls.shape), math.inf, 0)
    if total.is_zero():
        return Model(np.zeros(balls.shape), 0.0, -(10**9))
    mantissa, exponent = total.upper().man_exp()
    exponent = max(int(exponent) + mantissa.bit_length(), -MOST_BITS)
    unit = arb(2) ** -exponent
    scaled = [c * unit for c in balls.flat]
    error = float_above(sum((c.rad() for c in scaled), abs(remainder) * unit))
    coefficients = np.array([*map(float, scaled)]).reshape(balls.shape)
    return Model(coefficients, error + rounding(1) * np.abs(coefficients).sum() + TINY, exponent)


def part_of(span: tuple[Rational, Rational], level: int, k: int) -> tuple[Rational, Rational]:
    """The middle and the radius of one of 2**level equal parts."""
    radius = (span[1] - span[0]) / 2 ** (level + 1)
    return span[0] + (2 * k + 1) * radius, radius


def frame_of(box: Sequence[tuple[Rational, Rational]], cell: Cell) -> Frame:
    return Frame(*zip(*(part_of(span, *own) for span, own in zip(box, cell))))


class PolynomialModels:
    """Of one polynomial, on the cells of a box."""

    def __init__(self, p: Poly, box: Sequence[tuple[Rational, Rational]]) -> None:
        self.box, self.degree = box, p.degree
        self.shape = tuple(
            1 + max((m.count(j) for m in p.terms), default=0) for j in range(len(box))
        )
        self._bits = BITS + 12 * min(self.degree, DIRECT_DEGREE)
        self._parents: dict[tuple[int, int], tuple[arb_poly, Ball]] = {}
        if len(box) == 1:
            self._line = univariate(p)
        else:
            self._tensor = np.full(self.shape, fmpq(0), object)
            for m, c in p.terms.items():
                self._tensor[tuple(map(m.count, range(len(box))))] = c

    def _inherited(self, level: int, k: int) -> tuple[arb_poly, Ball]:
        """The polynomial on a part of an interval, and a bound on the terms that were dropped."""
        if (level, k) in self._parents:
            return self._parents[level, k]
        if level:
            parent, tail = self._inherited(level - 1, k // 2)
            bits, inner = self._bits + 2 * parent.length(), [k % 2 - fmpq(1, 2), fmpq(1, 2)]
        else:
            parent, tail, inner = self._line, arb(0), list(part_of(self.box[0], 0, 0))
            with precision():  # the bits that cancel, about
                most = arb_poly([*map(abs, parent.coeffs())])(arb(abs(inner[0]) + inner[1]))
            seen = max(
                abs(parent(fmpq(round((inner[0] + inner[1] * s / 3) * 2**20), 2**20)))
                for s in (-3, 1, 3)
            )
            self._negligible = arb(2) ** (round(log2(seen or fmpq(1))) - TAIL_BITS)
            bits = (
                self._bits
                + 2 * self.degree
                + max(0, round(float((most / self._negligible).log())) * 2)
            )
        with precision(bits):
            coefficients = arb_poly(parent)(arb_poly(inner)).coeffs()
            while coefficients and abs(coefficients[-1]) < self._negligible:
                tail += abs(coefficients.pop())
            self._parents[level, k] = arb_poly(coefficients), tail
        return self._parents[level, k]

    def on(self, cell: Cell) -> Model:
        if self.degree > DIRECT_DEGREE and len(cell) == 1:
            moved, tail = self._inherited(*cell[0])
            with precision():
                return _rounded(np.array(moved.coeffs() or [arb(0)], object), tail)
        frame = frame_of(self.box, cell)
        with precision(self._bits):
            if len(cell) == 1:
                moved = arb_poly(self._line)(arb_poly([frame.center[0], frame.radius[0]]))
                return _rounded(np.array(moved.coeffs() or [arb(0)], object))
            tensor = self._tensor
            for size, center, radius in zip(self.shape, frame.center, frame.radius):
                line, shift = arb_poly([center, radius]), [arb_poly([1])]
                while len(shift) < size:
                    shift.append(shift[-1] * line)
                matrix = arb_mat([[p[k] for k in range(size)] for p in shift])
                flat = arb_mat(size, tensor.size // size, tensor.ravel().tolist())
                moved = np.array((flat.transpose() * matrix).entries(), object)
                tensor = moved.reshape(*tensor.shape[1:], size)  # the axes come round in turn
            return _rounded(tensor)


class FunctionModels:
    """Of an expression in symbols that are polynomials in the box's variables.

    A product of functions of different variables takes its models from those of its `factors`.
    Raises `NoEnclosure` for a function with no rule.
    """

    def __init__(
        self,
        e: sp.Expr,
        symbols: dict[sp.Symbol, Poly],
        box: Sequence[tuple[Rational, Rational]],
        factors: Sequence[FunctionModels] = (),
    ) -> None:
        self.e, self.box, self.factors = e, box, factors
        self.symbols = {s: p for s, p in symbols.items() if s in e.free_symbols}
        self.axes = sorted({j for p in self.symbols.values() for j in p.variables}) or [0]
        self.order = TERMS if factors else ORDERS[len(self.axes)]
        self.shape = tuple(self.order + 1 if j in self.axes else 1 for j in range(len(box)))
        self._rows = bases.exponents(len(self.axes), self.order)
        self._known: dict[Cell, Model] = {}
        if len(self.axes) == 1:
            self._enclosure = Enclosure(e, {s: univariate(p) for s, p in self.symbols.items()})

    @cached_property
    def wave(self) -> tuple[Ball, Ball] | None:
        """If the function is cos(a + b t) on an interval, a and b."""
        if len(self.box) > 1 or not isinstance(self.e, sp.cos | sp.sin):
            return None
        angle = self._enclosure.as_polynomial(self.e.args[0])
        if angle is None or angle.degree() != 1:
            return None
        with precision():
            return arb(angle[0]) - isinstance(self.e, sp.sin) * arb.pi() / 2, arb(angle[1])

    def _series(self, frame: Frame, everywhere: bool) -> list[Ball]:
        """The coefficients up to the order, graded, at the middle or on the whole box."""
        if len(self.axes) == 1:
            (j,) = self.axes
            with series_precision(self._enclosure.degree):
                return self._enclosure.series(frame.center[j], frame.radius[j], everywhere, True)
        base = (self.order + 1) ** (len(self.axes) - 1)
        exponents = np.array([base, base + 1, base + self.order + 1][: len(self.axes)])
        with precision(128, base * (self.order + 1)):
            variables: dict[int, Any] = {}
            for j, k in zip(self.axes, exponents.tolist()):
                start = arb(frame.center[j]) + arb(0, frame.radius[j] * everywhere)
                variables[j] = series(start, *[0] * (k - 1), frame.radius[j])
            known = {}
            for s, p in self.symbols.items():
                terms = (
                    math.prod((variables[j] for j in m), start=series(c))
                    for m, c in p.terms.items()
                )
                known[s] = sum(terms, series())
            found = Walk(known, where_real=True)(self.e)
            return [
                found[k] if k < found.prec else arb.nan() for k in (self._rows @ exponents).tolist()
            ]

    def on(self, cell: Cell) -> Model:
        """Of the order whose Lagrange remainder is least."""
        if self.factors:
            return reduce(Model.times, (f.on(cell) for f in self.factors))
        own = tuple(cell[j] for j in self.axes)
        if own not in self._known:
            self._known[own] = self._expand(frame_of(self.box, cell))
        return self._known[own]

    def _expand(self, frame: Frame) -> Model:
        try:
            everywhere = self._series(frame, True)
        except Undefined:
            return Model(np.zeros((1,) * len(self.box)), math.inf, 0)
        with precision():
            ends = np.cumsum(np.bincount(self._rows.sum(axis=1))).tolist()
            unit = arb(1) if everywhere[0].is_zero() else everywhere[0].abs_upper()
            radii = [float(c.rad() / unit) if c.is_finite() else np.inf for c in everywhere]
            remainders = np.add.reduceat(radii, [0, *ends[:-1]])
            remainders[np.maximum.accumulate(np.isinf(remainders))] = np.inf
            order = int(remainders.argmin())
            start, stop = [0, *ends][order : order + 2]
            try:
                centre = self._series(frame, False) if start else []
            except Undefined:
                start, stop, centre = 0, 1, []
            balls = np.full(self.shape, arb(0), object)
            places = np.zeros((stop, len(self.box)), int)
            places[:, self.axes] = self._rows[:stop]
            balls[tuple(places.T)] = [*centre[:start], *everywhere[start:stop]]
            return _rounded(balls)


class Table(NamedTuple):
    """A `Model` of each of F functions: shapes (F, T), (F,) and (F,)."""

    coefficients: Array
    errors: Array
    exponents: Array

    def combined(self, mantissas: Array, exponents: Array) -> tuple[Model, float]:
        """The sum with these weights, which may be rounded, and the size of its terms."""
        exponents = np.where(mantissas != 0, exponents + self.exponents, -(10**9))
        weights = np.ldexp(mantissas, np.maximum(exponents - exponents.max(), -900))
        used = weights != 0
        weights, sizes = weights[used], np.abs(self.coefficients[used]).sum(axis=1)
        terms = (weights[:, None] * self.coefficients[used]).ravel()
        columns = np.tile(np.arange(self.coefficients.shape[1]), len(weights))
        sums, slips = accurate_sums(columns, terms)
        size = float(np.abs(weights) @ sizes)
        error = 1.01 * (np.abs(weights) @ self.errors[used] + slips.sum()) + 2 * EPS * size + TINY
        error += 2.0**-899 * sizes.sum()  # for the weights that were kept from underflow
        return Model(sums, float(error), int(exponents.max())), size


def _phasors(angles: Sequence[Ball]) -> Array:
    """exp(i a), with each part rounded once; NaN if the ball is not far narrower than that."""
    pairs = (angle.sin_cos() for angle in angles)
    return np.array(
        [complex(c, s) if s.rad() + c.rad() < 1e-30 else np.nan for s, c in pairs], complex
    )


class FunctionTables:
    """Of many functions at once, on a common `shape`. Waves have their series in closed form."""

    def __init__(self, functions: Sequence[FunctionModels]) -> None:
        self.functions, self.box = functions, functions[0].box
        self.shape = tuple(np.max([f.shape for f in functions], axis=0).tolist())
        self._waves = {k: wave for k, f in enumerate(functions) if (wave := f.wave)}
        self._known: dict[Cell, Table] = {}
        self._levels: dict[int, tuple[Array, Array, Array]] = {}
        self._phasors: dict[tuple[int, int], Array] = {}
        self._others = [(k, f) for k, f in enumerate(functions) if k not in self._waves]

    @cached_property
    def first_level(self) -> int:
        if not self._waves:
            return 0
        turn = np.abs(self._level(0)[0]).max()
        return int(np.clip(np.ceil(np.log2(turn / RESOLVED_TURN + 1e-9)), 0, MAX_FIRST_LEVEL))

    def _level(self, level: int) -> tuple[Array, Array, Array]:
        """For cos(a + b t), on cells of radius r: z = b r, exp(i z), and the (i z)**j / j!."""
        if level not in self._levels:
            with precision():
                radius = part_of(self.box[0], level, 0)[1]
                turns = [b * radius for _, b in self._waves.values()]
                z = np.array([float(k) if k.rel_accuracy_bits() > 60 else np.inf for k in turns])
                ratios = 1j * z.clip(-1e3, 1e3)[:, None] / np.arange(1, self.shape[0] + 1)
                powers = np.cumprod(np.column_stack([np.ones(len(z)), ratios]), axis=1)
                self._levels[level] = z, _phasors(turns), powers
        return self._levels[level]

    def _turns(self, level: int) -> int:
        """Since a phasor was computed in balls. Fine cells may need all their digits."""
        return level if level <= self.first_level + 1 else 0

    def _phasor(self, level: int, k: int) -> Array:
        """exp(i (a + b m)) at a cell's middle m, from balls or by a turn of its parent's."""
        if (level, k) not in self._phasors:
            if self._turns(level):
                turn = self._level(level)[1]
                found = self._phasor(level - 1, k // 2) * (turn if k % 2 else turn.conj())
            else:
                with precision():
                    middle = arb(part_of(self.box[0], level, k)[0])
                    found = _phasors([a + b * middle for a, b in self._waves.values()])
            self._phasors[level, k] = found
        return self._phasors[level, k]

    def _of_waves(self, cell: Cell) -> tuple[Array, Array]:
        """The real parts of exp(i c) (i z s)**j / j!. The next term bounds the rest.

        Each turn adds at most 2 EPS to the phasor's error: its own rounding, and the product's.
        """
        ((level, k),) = cell
        z, _, powers = self._level(level)
        terms, sizes = (self._phasor(level, k)[:, None] * powers[:, :-1]).real, np.abs(powers)
        slips = EPS * (1 + 2 * self._turns(level) + 2 * np.arange(self.shape[0]))
        errors = 1.01 * sizes[:, -1] + sizes[:, :-1] @ slips + 1e-28
        if not self._turns(level):  # a fresh phasor's parts are each accurate relatively
            errors = 1.01 * sizes[:, -1] + np.abs(terms) @ slips + 1e-28
        useful = (errors < 1) & (np.abs(z) < 4) & np.isfinite(terms[:, 0])
        return np.where(useful[:, None], terms, 0.0), np.where(useful, errors, 1.0)

    def on(self, cell: Cell) -> Table:
        if cell not in self._known:
            count = len(self.functions)
            coefficients, errors = np.zeros((count, *self.shape)), np.zeros(count)
            exponents = np.zeros(count, int)
            if waves := list(self._waves):
                coefficients[waves], errors[waves] = self._of_waves(cell)
            for k, f in self._others:
                own, errors[k], exponents[k] = f.on(cell)
                coefficients[k][tuple(map(slice, own.shape))] = own
            self._known[cell] = Table(coefficients.reshape(count, -1), errors, exponents)
        return self._known[cell]
