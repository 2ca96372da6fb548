"""The polynomial that users get back: Chebyshev coefficients on a box."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq_poly, fmpz_poly
from numpy.polynomial import chebyshev as cheb

from momentsip.algebra.dense import Array, as_dense
from momentsip.algebra.exact import Poly, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.parse import expression
from momentsip.algebra.roots import series_roots
from momentsip.algebra.series import Series
from momentsip.errors import ModelError


def _in_powers(p: fmpq_poly) -> fmpq_poly:
    terms = (fmpz_poly.chebyshev_t(k) * c for k, c in enumerate(p.numer().coeffs()) if c)
    return fmpq_poly(sum(terms, fmpz_poly()), p.denom())


def from_chebyshev(p: Poly) -> Poly:
    """The inverse of `Poly.chebyshev_terms`."""
    for j in p.variables:
        p = p.along(j, _in_powers)
    return p


def exact_series(frame: Frame, rows: Array, coefficients: Iterable[Any]) -> Poly:
    """A sum of products of Chebyshev polynomials on the frame's box, in the outer variables."""
    monomials = (tuple(np.repeat(np.arange(len(row)), row).tolist()) for row in rows)
    p = from_chebyshev(Poly(dict(zip(monomials, map(rational, coefficients)))))
    scales = [1 / r if r else r for r in frame.radius]
    return Frame(tuple(-c * s for c, s in zip(frame.center, scales)), tuple(scales)).pull(p)


@dataclass(frozen=True, eq=False, repr=False)
class Polynomial:
    """A polynomial in a solution. Call it on numbers or arrays, one argument per variable.

    Attributes
    ----------
    variables
        The SymPy symbols, in the order of the arguments.
    """

    variables: tuple[sp.Symbol, ...]
    _frame: Frame
    _series: Series

    @property
    def degree(self) -> int:
        """The largest total degree that it may have."""
        return self._series.degree

    def __repr__(self) -> str:
        return f"Polynomial(degree {self.degree} in {', '.join(map(str, self.variables))})"

    def __call__(self, *coordinates: Any) -> Any:
        """Values, broadcast over the arguments. One array of shape (..., n) also works."""
        n = len(self.variables)
        if len(coordinates) == 1 < n and np.shape(coordinates[0])[-1:] == (n,):
            coordinates = tuple(np.moveaxis(np.asarray(coordinates[0]), -1, 0))
        if len(coordinates) != n:
            raise ModelError(f"{self!r} takes {n} coordinates, not {len(coordinates)}.")
        points = np.stack(np.broadcast_arrays(*coordinates), axis=-1).astype(float)
        values = self._series(self._frame.inner(points.reshape(-1, n)))
        return values.reshape(points.shape[:-1])[()]

    def as_expr(self) -> sp.Expr:
        """The expanded SymPy expression, with enough digits to survive cancellation."""
        coefficients = as_dense(self._series.coefficients)[:, 0].tolist()
        poly = exact_series(self._frame, self._series.rows(), coefficients)
        center, radius = self._frame.floats
        growth = math.log10(2.5 * (1 + np.max(np.abs(center) / np.where(radius, radius, np.inf))))
        lost = self.degree * growth
        return expression(poly, self.variables).evalf(15 if lost < 4 else 17 + int(lost))

    def roots(self) -> Array:
        """The real roots, sorted, of a polynomial in one variable; a double root is listed once."""
        if len(self.variables) != 1:
            raise ModelError(f"roots() needs one variable, and this is {self!r}.")
        c = self._series.vector()
        inside = series_roots(c)
        # Far outside the box the trailing coefficients, which are noise, decide the roots.
        others = (
            cheb.chebroots(cheb.chebtrim(c, 1e-9 * np.abs(c).max())) if len(c) <= 200 else c[:0]
        )
        outside = others.real[(others.imag == 0) & (np.abs(others.real) > 1)]
        if len(inside):
            outside = outside[np.abs(outside[:, None] - inside).min(axis=1) > 1e-7]
        return self._frame.outer(np.sort(np.concatenate([inside, outside])))
