"""The vector of unknowns: Chebyshev coefficients of the unknown polynomials, then the symbols."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import sympy as sp
from flint import fmpq

from momentsip.algebra import bases
from momentsip.algebra.balls import floats
from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.algebra.frame import Frame
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.functions import evaluate
from momentsip.algebra.parse import polynomial
from momentsip.algebra.polynomial import Polynomial
from momentsip.algebra.region import Region
from momentsip.algebra.roots import WHOLE, is_finite
from momentsip.algebra.series import Series
from momentsip.model.atoms import PolynomialIntegral, Space
from momentsip.model.sets import IndexSet
from momentsip.model.unknowns import Layout
from momentsip.reductions.bounding import find_bounds


def enclosing_frame(domain: IndexSet) -> Frame:
    """A box around the set, from those of its conditions that are polynomial in its variables."""
    n, boxes = len(domain.variables), []
    for part in domain.parts:
        read = [(polynomial(c.slack, domain.variables), c.equality) for c in part._conditions]
        polys = [tuple(p for p, equality in read if p and equality == kind) for kind in (0, 1)]
        if (bounds := find_bounds(Region(n, *polys))) is not None:
            frame = guess_frame([*polys[0], *polys[1]], bounds.spans)
            boxes.append([(c - r, c + r) for c, r in zip(frame.center, frame.radius)])
    hull = [(min(a for a, _ in s), max(b for _, b in s)) for s in zip(*boxes)] or [WHOLE] * n
    return Frame.of_box([s if is_finite(s) and s[0] < s[1] else (fmpq(-1), fmpq(1)) for s in hull])


class Unknowns(Layout):
    """The layout of x, with a frame for each unknown polynomial, and its values in doubles."""

    @cached_property
    def frames(self) -> dict[Space, Frame]:
        return {space: enclosing_frame(space.domain) for space in self.spaces}

    def values(self, atom: sp.Expr, index: Mapping[sp.Symbol, Array]) -> Array:
        """What multiplies an unknown polynomial's coefficients in an atom: shape (N, T)."""
        space = atom.args[0]
        frame, rows = self.frames[space], self.rows(space)
        if isinstance(atom, PolynomialIntegral):
            return floats(self.row(atom, []))[None]
        points = frame.inner(np.column_stack([evaluate(a, index) for a in atom.args[2]]))
        out = np.ones((len(points), len(rows)))
        for j, (order, radius) in enumerate(
            zip(map(int, atom.args[1]), nonzero_or_one(frame.floats[1]))
        ):
            out *= (
                bases.tables(points[:, j], space.degree, True, order)[-1][:, rows[:, j]]
                / radius**order
            )
        return out

    def polynomial(self, atom: sp.Expr, x: Array) -> Polynomial:
        """An unknown polynomial, or one of its derivatives, at the solution x."""
        space = atom.args[0]
        frame, rows, coefficients = self.frames[space], self.rows(space), x[self.spans[space]]
        if any(atom.args[1]):
            tensor = np.zeros((space.degree + 1,) * rows.shape[1])
            tensor[tuple(rows.T)] = coefficients
            for j, order in enumerate(map(int, atom.args[1])):
                tensor = np.polynomial.chebyshev.chebder(tensor, order, 1 / frame.floats[1][j], j)
            rows = bases.exponents(rows.shape[1], atom.degree)
            coefficients = tensor[tuple(rows.T)]
        return Polynomial(
            space.domain.variables, frame, Series.from_rows(rows, coefficients[:, None])
        )
