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
from momentsip.algebra.exact import Rational, rational
from momentsip.algebra.rounded import snapped
from momentsip.algebra.series import Series
from momentsip.model.exact import Constraint
from momentsip.model.pieces import Piece
from momentsip.reductions.domain import Domain
from momentsip.verify.claims import IndexPoint
from momentsip.verify.gram import Putinar

FAR_OUT = 2.0**-40  # the homogenizing variable at a real point that stands for a direction
SNAP = rational(1e-9)  # of the set's extent: the error of a polished point, generously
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
    constraint: Constraint | None = None
    template: Putinar | None = None  # a certificate without its terms, if the block can have one
    roots: tuple[tuple[float, ...], ...] = ()  # user's points at which every slack is zero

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
        polys = [
            frame.pull(p)
            for p in (*piece.coordinates, piece.denominator, piece.factor, piece.divisor)
        ]
        return Series.from_exact(polys, self.domain.n, False)

    def factor(self, points: Array) -> Array:
        """The block's slack divided by the user's."""
        factor, divisor = self._chart(points[:, : self.domain.n]).T[-2:]
        whole, divisor = factor * self.scale, np.abs(divisor)
        return np.divide(whole, divisor, out=np.zeros(len(points)), where=divisor > 0)

    @cached_property
    def vanishes_at_centre(self) -> bool:
        """Whether u = 0 is in the set, and the monomials show that every slack is zero there."""
        region = self.domain.region
        if any(g.coefficient() < 0 for g in region.inequalities) or any(
            h.coefficient() for h in region.equalities
        ):
            return False
        used = self.data.degrees[self.data.triplets[0]]
        return not self.data.chebyshev and not self.size and bool(used.any(axis=1).all())

    def is_infinite(self, points: Array) -> Array:
        if self.domain.infinity is not None:
            return points[:, self.domain.infinity] <= AT_INFINITY
        return (points[:, 0] >= 1 - AT_INFINITY) & bool(self.piece.denominator.degree)

    def user_points(self, points: Array) -> Array:
        """The user's coordinates; for a point at infinity, the unit direction."""
        chart = self._chart(points[:, : self.domain.n])[:, :-1]
        far = self.is_infinite(points)
        lengths = np.linalg.norm(chart[:, :-2], axis=1)
        return (
            chart[:, :-2] / np.where(far, np.where(lengths > 0, lengths, 1), chart[:, -2])[:, None]
        )

    def rows(self, points: Array) -> Array:
        """The constraint's rows at points, from the true function where there is one."""
        return self.data(points) if self.truth is None else self.truth(points)

    def precise_rows(self, points: Array) -> Array:
        """Rows in which each entry is right relative to itself, however small it is."""
        if self.precise is None or not len(points):
            return self.rows(points)
        n, frame = self.domain.n, self.domain.frame
        return self.precise([frame.exact_outer(p[:n]) for p in points], points[:, n:])

    def index_point(self, point: Array, snap: bool = False) -> IndexPoint:
        """A point as the verifier takes it. One at infinity becomes a far real one.

        With `snap`, each coordinate is taken to be the simple fraction that it nearly is.
        """
        assert self.constraint is not None
        domain, u = self.domain, point[: self.domain.n].copy()
        if domain.infinity is not None:
            u[domain.infinity] = max(u[domain.infinity], FAR_OUT)
        elif self.piece.denominator.degree:
            u[0] = min(u[0], 1 - FAR_OUT)
        own, vector = domain.frame.exact_outer(u), [*map(rational, point[domain.n :].tolist())]
        if snap:
            own = [snapped(v, r * SNAP) for v, r in zip(own, domain.frame.radius)]
            lead = max(vector, key=abs, default=1)
            vector = [snapped(v / lead, SNAP) for v in vector]
        if self.piece.congruence:
            vector = [v * d for v, d in zip(vector, self.piece.congruence)]
        return IndexPoint(self.constraint, tuple(self.piece.user_point(own) or ()), tuple(vector))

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
