"""Moment and localizing matrices in the user's monomials, symbolic and numeric (Guo, section 2).

Rows and columns are graded: 1, y1, y2, y1**2, y1*y2, y2**2, ...
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from momentsip.algebra import bases
from momentsip.algebra.dense import Array, least_squares, mm
from momentsip.algebra.exact import Poly, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.functional import Functional, flat_order
from momentsip.algebra.parse import polynomial, to_sympy
from momentsip.algebra.series import Series
from momentsip.errors import ModelError

MISMATCH = 1e-4  # atoms must reproduce the moments this well, relatively
TOP_MISMATCH = 1e-2  # and those of the top degree, which hold all that the numerical rank left out
POINT_MASS = 1e-8  # a variance below this share of the second moment is noise
NOISY_KURTOSIS = 1e6  # beyond this, the moments of a variable are noise about zero


class Atoms(NamedTuple):
    """A finite measure: `points` of shape (r, n) and `weights` of shape (r,)."""

    points: Array
    weights: Array


def _symbols(variables: Any) -> tuple[sp.Symbol, ...]:
    found = tuple(variables) if isinstance(variables, Iterable) else (variables,)
    if not found or not all(isinstance(v, sp.Symbol) for v in found):
        raise ModelError(f"variables must be SymPy symbols, not {variables!r}.")
    return found


def _read(e: Any, variables: Sequence[sp.Symbol]) -> Poly:
    try:
        poly = polynomial(sp.sympify(e, strict=True).as_expr(), variables)
    except (sp.SympifyError, AttributeError):
        poly = None
    if poly is None:
        raise ModelError(f"{e!r} is not a SymPy polynomial in {tuple(variables)}.")
    return poly


def _monomials(n: int, order: int) -> list[Poly]:
    if not isinstance(order, Integral) or order < 0:
        raise ModelError(f"The order must be a whole number, at least 0, not {order!r}.")
    rows = bases.exponents(n, int(order))
    return [Poly({tuple(np.repeat(np.arange(n), row).tolist()): rational(1)}) for row in rows]


def localizing_matrix(g: Any, variables: Any, order: int) -> sp.Matrix:
    """The matrix of L(g m_i m_j) over the monomials m of degree up to `order`.

    Entries are linear in the moments, which are named `z[a1, ..., an]` by their exponents.
    """
    symbols = _symbols(variables)
    weight, z, n = _read(g, symbols), sp.IndexedBase("z"), len(symbols)
    basis = _monomials(n, order)

    def riesz(p: Poly) -> sp.Expr:
        return sp.Add(*(to_sympy(c) * z[tuple(map(m.count, range(n)))] for m, c in p.terms.items()))

    return sp.Matrix([[riesz(weight * a * b) for b in basis] for a in basis])


def moment_matrix(variables: Any, order: int) -> sp.Matrix:
    """The matrix of moments `z[a + b]` over the exponents a, b of degree up to `order`."""
    return localizing_matrix(1, variables, order)


class MomentSequence:
    """Numeric moments up to a degree.

    Parameters
    ----------
    variables
        SymPy symbols.
    moments
        A value for each tuple of exponents, up to some total degree.
    """

    _step = 1  # half the degree of the set that the moments belong to, if they have one

    def __init__(self, variables: Any, moments: Mapping[tuple[int, ...], float]) -> None:
        self.variables = _symbols(variables)
        n = len(self.variables)
        if not isinstance(moments, Mapping) or not all(isinstance(k, tuple) for k in moments):
            raise ModelError("moments must be a dict from tuples of exponents to numbers.")
        self.degree = max(map(sum, moments), default=0)
        rows = bases.exponents(n, self.degree)
        try:
            values = np.array([moments[tuple(row)] for row in rows.tolist()], float)
        except KeyError as missing:
            raise ModelError(f"The moment with exponents {missing} is missing.") from None
        except (TypeError, ValueError):
            raise ModelError("Each moment must be a real number.") from None
        if not np.isfinite(values).all():
            raise ModelError("A moment is NaN or infinite. Check the data behind it.")
        self._frame = Frame.identity(n)
        self._functional = Functional.of(bases.keys_of(rows, np.arange(n)), values, False)

    @classmethod
    def _on_frame(
        cls, variables: Any, degree: int, frame: Frame, functional: Functional, step: int = 1
    ) -> MomentSequence:
        """Moments are kept on a scaled box, where ranks and atoms are well conditioned."""
        out = cls.__new__(cls)
        out.variables, out.degree = _symbols(variables), degree
        out._frame, out._functional, out._step = frame, functional, step
        out._standardized = frame, functional
        return out

    @classmethod
    def from_atoms(cls, variables: Any, points: Any, weights: Any, degree: int) -> MomentSequence:
        """The moments of the measure with these weights (r,) at these points (r, n)."""
        n = len(_monomials(len(_symbols(variables)), 1)) - 1
        at, mass = np.asarray(points, float), np.asarray(weights, float).ravel()
        if at.size != n * len(mass) or not at.size or not np.isfinite([*at.flat, *mass]).all():
            raise ModelError(f"Give one finite weight for each finite point of {n} coordinates.")
        at, rows = at.reshape(-1, n), bases.exponents(n, len(_monomials(1, degree)) - 1)
        ends = [(rational(v.min()), rational(v.max())) for v in at.T]
        frame = Frame.of_box([(a, b) if a < b else (a - 1, b + 1) for a, b in ends])
        values = mm(bases.vandermonde(frame.inner(at), rows).T, mass)
        functional = Functional.of(bases.keys_of(rows, np.arange(n)), values, True)
        return cls._on_frame(variables, degree, frame, functional)

    def _spread(self, j: int) -> tuple[float, float]:
        """The mean of a variable, and the unit that its moments suggest."""
        powers = [Poly.variable(j) ** k for k in range(min(self.degree, 4) + 1)]
        raw = self._apply(powers)
        if len(raw) < 3 or not (raw[0] > 0 and raw[2] > 0):
            return 0.0, 1.0
        mean, square = raw[1] / raw[0], raw[2] / raw[0]
        if len(raw) == 5 and abs(raw[4] / raw[0]) > NOISY_KURTOSIS * square**2:
            return 0.0, 1.0
        variance = square - mean**2
        return mean, math.sqrt(variance if variance > POINT_MASS * square else square)

    @cached_property
    def _standardized(self) -> tuple[Frame, Functional]:
        """The same moments about their mean and in their own unit, where ranks can be read."""
        n = len(self.variables)
        means, units = zip(*map(self._spread, range(n)))
        frame = Frame(tuple(map(rational, means)), tuple(map(rational, units)))
        pairs = enumerate(zip(frame.center, frame.radius))
        inward = {j: (Poly.variable(j) - c) * (1 / r) for j, (c, r) in pairs}
        values = self._apply([m.substitute(inward) for m in _monomials(n, self.degree)])
        keys = bases.keys_of(bases.exponents(n, self.degree), np.arange(n))
        return frame, Functional.of(keys, values, False)

    def __repr__(self) -> str:
        return f"MomentSequence(degree {self.degree} in {', '.join(map(str, self.variables))})"

    def _apply(self, polys: Sequence[Poly]) -> Array:
        needed = max(p.degree for p in polys)
        if needed > self.degree:
            raise ModelError(f"This needs moments of degree {needed}; they stop at {self.degree}.")
        inner = [self._frame.pull(p) for p in polys]
        series = Series.from_exact(inner, len(self.variables), self._functional.chebyshev)
        return mm(series.coefficients.T, self._functional[series.keys])

    def riesz(self, f: Any) -> float:
        """The Riesz functional: the integral of a polynomial."""
        return float(self._apply([_read(f, self.variables)])[0])

    def localizing_matrix(self, g: Any, k: int) -> Array:
        """The matrix of L(g m_i m_j) over the monomials m of degree up to k."""
        n, weight = len(self.variables), _read(g, self.variables)
        _monomials(1, k)
        values = self._apply([weight * m for m in _monomials(n, 2 * k)])
        table = Functional.of(bases.keys_of(bases.exponents(n, 2 * k), np.arange(n)), values, False)
        return table.matrix(np.arange(n), k)

    def moment_matrix(self, k: int) -> Array:
        """The moment matrix over the monomials of degree up to k."""
        return self.localizing_matrix(1, k)

    def ranks(self) -> tuple[int, ...]:
        """Numerical ranks of the moment matrices of orders 0, 1, ..."""
        return self._standardized[1].ranks(np.arange(len(self.variables)), self.degree // 2)

    def flat_truncation(self, step: int = 1) -> int | None:
        """The first order t with rank M_t = rank M_(t - step), or None if there is none.

        For a relaxation's moments, the step is at least half the degree of the set's constraints:
        only then do the atoms lie in the set.
        """
        return flat_order(self.ranks(), max(step, self._step))

    def atoms(self) -> Atoms:
        """The finite measure behind a flat truncation. Raises `ModelError` if there is none."""
        ranks, everything = self.ranks(), np.arange(len(self.variables))
        frame, functional = self._standardized
        for t in range(self._step, len(ranks)):
            if ranks[t] != ranks[t - self._step]:
                continue
            rows = bases.exponents(len(everything), 2 * t)
            wanted, lower = functional[bases.keys_of(rows, everything)], rows.sum(axis=1) < 2 * t
            allowed = np.where(lower, MISMATCH, TOP_MISMATCH) * np.abs(wanted).max()
            for points in functional.atoms(everything, t - 1, ranks[t]):
                values = bases.vandermonde(points, rows, functional.chebyshev).T
                weights = least_squares(values[lower], wanted[lower])
                if (weights > 0).all() and (np.abs(mm(values, weights) - wanted) <= allowed).all():
                    order = np.lexsort(points.round(7).T[::-1])
                    return Atoms(frame.outer(points[order]), weights[order])
        raise ModelError(
            f"These moments have no flat truncation (the ranks are {ranks}), so they determine no "
            "atoms. Raise the order, or use solve(), which finds points without flatness."
        )
