"""The linear semi-infinite program that every problem is reduced to.

    minimize cost.(x, 1)  such that  inequalities (x, 1) >= 0,  equalities (x, 1) = 0,
    and for each block  data(u).(x, 1) >= 0  at every point u of its domain.

A matrix inequality is the scalar one v'M(u)v >= 0, with v as `size` further variables.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentsip.algebra.dense import Array, Matrix, mm
from momentsip.algebra.exact import Poly, Rational, to_float, univariate
from momentsip.algebra.roots import real_roots
from momentsip.algebra.rounded import short_fraction
from momentsip.algebra.series import Series
from momentsip.reductions.domain import Domain
from momentsip.reductions.region import Piece

EXACT_DEGREE = 40  # up to here, isolating roots exactly takes milliseconds
AT_INFINITY = 1e-8  # a homogenizing variable below this is zero


def quadratic_form(series: Series, cell: tuple[int, int], size: int) -> Series:
    """The series times v_i v_j, doubled off the diagonal.

    The two factors take a slot each, so they mean the same in either basis.
    """
    count = len(series.slots)
    slots = np.hstack([series.slots, np.tile(np.add(cell, series.n), (count, 1))])
    degrees = np.hstack([series.degrees, np.ones((count, 2), np.intp)])
    coefficients = series.coefficients * (1 if cell[0] == cell[1] else 2)
    return Series(series.n + size, slots, degrees, coefficients, series.chebyshev)


@dataclass(frozen=True, eq=False)
class Block:
    """One for-all constraint on one domain.

    `piece` is its exact origin and holds the way back to the user's coordinates. Where `data`
    interpolates a function, `truth` evaluates that function's columns and `error` bounds the
    difference in each column. `data` is `scale` times what the piece says.
    """

    domain: Domain
    data: Series
    piece: Piece
    source: int
    size: int = 0
    error: Array | None = None
    truth: Callable[[Array], Array] | None = None
    scale: float = 1.0
    precise: Callable[[list[list[Rational]], Array], Array] | None = None  # see `precise_rows`
    remake: Callable[[Piece], list[Block]] | None = None  # builds blocks for a part of the piece
    roots: tuple[float, ...] = ()  # that every x gives the slack, and that were divided out
    divisor: Callable[[Array], Array] | None = None  # what it was divided by, at points
    undivided: Block | None = None  # the block before that, if the division was not exact

    @property
    def degree(self) -> int:
        return self.data.degree - 2 * bool(self.size)

    @property
    def least_order(self) -> int:
        if self.domain.is_interval:
            return (self.degree + 1) // 2
        return max(1, (max(self.degree, self.domain.degree) + 1) // 2)

    @property
    def unit(self) -> Series:
        """A polynomial that equals 1 on the domain."""
        one = Series.from_rows(
            np.zeros((1, self.domain.n), int), np.ones((1, 1)), self.data.chebyshev
        )
        squares = [quadratic_form(one, (i, i), self.size) for i in range(self.size)]
        return Series.sum(squares) if squares else one

    @cached_property
    def _chart(self) -> Series:
        piece, frame = self.piece, self.domain.frame
        polys = [frame.pull(p) for p in (*piece.coordinates, piece.denominator, piece.factor)]
        return Series.from_exact(polys, self.domain.n, False)

    def factor(self, points: Array) -> Array:
        """The block's slack divided by the user's."""
        whole = self._chart(points[:, : self.domain.n])[:, -1] * self.scale
        divisor = np.ones(len(points)) if self.divisor is None else np.abs(self.divisor(points))
        return np.divide(whole, divisor, out=np.zeros(len(points)), where=divisor > 0)

    @cached_property
    def vanishes_at_centre(self) -> bool:
        """Whether every slack is zero at u = 0, as far as the monomials show."""
        used = self.data.degrees[self.data.triplets[0]]
        return not self.data.chebyshev and not self.size and bool(used.any(axis=1).all())

    def is_infinite(self, points: Array) -> Array:
        if self.domain.infinity is not None:
            return points[:, self.domain.infinity] <= AT_INFINITY
        return (points[:, 0] >= 1 - AT_INFINITY) & bool(self.piece.denominator.degree)

    def user_points(self, points: Array) -> Array:
        """The user's coordinates; for a point at infinity, the unit direction."""
        chart = self._chart(points[:, : self.domain.n])
        far = self.is_infinite(points)
        lengths = np.linalg.norm(chart[:, :-2], axis=1)
        return (
            chart[:, :-2] / np.where(far, np.where(lengths > 0, lengths, 1), chart[:, -2])[:, None]
        )

    def rows(self, points: Array) -> Array:
        """The constraint's rows at points, from the true function where there is one."""
        return self.data(points) if self.truth is None else self.truth(points)

    def precise_rows(self, points: Array, snap: bool = False) -> Array:
        """Rows in which each entry is right relative to itself, however small it is.

        With `snap`, a point is taken to be the simple fraction that it nearly is.
        """
        if self.precise is None or not len(points):
            return self.rows(points)
        n, frame = self.domain.n, self.domain.frame
        exact = [frame.exact_outer(p[:n]) for p in points]
        if snap:
            exact = [[*map(_simplest, p, frame.radius)] for p in exact]
        return self.precise(exact, points[:, n:])

    def exact_critical_points(self, point: Array) -> Array:
        """Those of the slack at `point` = (x, 1), if it is a plain polynomial on an interval."""
        parts = self.piece.parts
        plain = all(isinstance(part.unknown, int) and part.function == 1 for part in parts)
        if not (plain and self.domain.is_interval and self.degree <= EXACT_DEGREE) or self.size:
            return np.zeros((0, self.domain.n + self.size))
        slack = Poly.sum(p * float(point[part.unknown]) for part, p in parts.items())
        roots = real_roots(univariate(self.domain.frame.pull(slack)).derivative())
        return np.array([to_float(u) for u in roots if abs(u) < 1]).reshape(-1, 1)

    def _mapped(self, data: Series, change: Callable[[Array], Array], scale: float) -> Block:
        truth, precise = self.truth, self.precise
        return replace(
            self,
            data=data,
            truth=truth and (lambda points: change(truth(points))),
            precise=precise and (lambda points, vectors: change(precise(points, vectors))),
            scale=self.scale * scale,
            remake=None,
        )

    def transformed(self, matrix: Matrix, scale: float = 1.0) -> Block:
        """The block in new unknowns, where the old (x, 1) is `matrix` times the new."""
        matrix = matrix * scale
        data = self.data.with_coefficients(mm(self.data.coefficients, matrix))
        block = self._mapped(data, lambda rows: mm(rows, matrix), scale)
        return block if self.error is None else replace(block, error=mm(abs(matrix).T, self.error))

    def with_margin(self, scale: float) -> Block:
        """The block times `scale`, plus a new first unknown."""
        data = self.unit.beside(self.data.with_coefficients(self.data.coefficients * scale))
        block = self._mapped(data, lambda rows: np.insert(rows * scale, 0, 1.0, axis=1), scale)
        return (
            block if self.error is None else replace(block, error=np.append(0, self.error * scale))
        )


def _simplest(value: Rational, radius: Rational) -> Rational:
    near = short_fraction(value, 1000)
    return near if abs(near - value) * 10**13 <= radius else value


@dataclass(frozen=True, eq=False)
class LinearSIP:
    """Rows are dense, with the constant last."""

    cost: Array
    inequalities: Array
    equalities: Array
    blocks: tuple[Block, ...]

    @property
    def count(self) -> int:
        return len(self.cost) - 1
