"""A constraint on one basic set, with exact polynomial data, before any scaling."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy as sp
from flint import fmpq

from momentsip.algebra.exact import ONE, Poly, Rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.parse import to_sympy
from momentsip.algebra.region import Region


class Part(NamedTuple):
    """What multiplies one polynomial in a slack.

    `cell` is the matrix entry; `unknown` is a column of the program or an unknown polynomial;
    `function` is a factor that is not algebraic in the index, or 1.
    """

    cell: tuple[int, int]
    unknown: int | sp.Expr
    function: sp.Expr


@dataclass(frozen=True, eq=False)
class Piece:
    """A constraint on one basic set, in that set's own variables.

    The user's index point is `coordinates / denominator`. The sum of the parts is the user's
    slack times `factor / divisor`, which is positive except at infinity and at the divisor's
    roots. Each of the `errors`, times some number in [-1, 1], adds to its part: they stand for
    the rounding of irrational constants.
    """

    region: Region
    parts: Mapping[Part, Poly]
    coordinates: tuple[Poly, ...]
    denominator: Poly = ONE
    factor: Poly = ONE
    errors: tuple[tuple[Part, Poly], ...] = ()
    divisor: Poly = ONE
    congruence: tuple[Rational, ...] = ()  # a matrix has been multiplied by this diagonal, twice
    meanings: tuple[sp.Expr, ...] = ()  # the variables in the user's terms, unless they are those
    has_poles: bool = False  # whether the region also holds points where the data is undefined

    @staticmethod
    def of_objective(region: Region, numerator: Poly, denominator: Poly = ONE) -> Piece:
        """The slack numerator - level * denominator, with the level as its one unknown."""
        parts = {LEVEL_PART: -denominator, CONSTANT: numerator}
        return Piece(region, parts, tuple(map(Poly.variable, range(region.n))), ONE, denominator)

    @property
    def is_polynomial(self) -> bool:
        return all(part.function == 1 for part in (*self.parts, *dict(self.errors)))

    def with_slack(self, change: Callable[[Poly], Poly]) -> Piece:
        """The piece with a linear map applied to its slack."""
        parts = {part: change(p) for part, p in self.parts.items()}
        return replace(self, parts=parts, errors=tuple((k, change(p)) for k, p in self.errors))

    def mapped(self, change: Callable[[Poly], Poly], n: int | None = None) -> Piece:
        """The piece under a change of its variables."""
        return replace(
            self.with_slack(change),
            region=self.region.mapped(change, n),
            coordinates=tuple(map(change, self.coordinates)),
            denominator=change(self.denominator),
            factor=change(self.factor),
            divisor=change(self.divisor),
        )

    def in_user_terms(self, index: Sequence[sp.Expr], frame: Frame | None = None) -> list[sp.Expr]:
        """The variables, or their coordinates in a frame, as expressions in the index."""
        own = list(self.meanings or index)
        triples = zip(own, frame.center, frame.radius) if frame else ()
        return [(v - to_sympy(c)) / (to_sympy(r) or 1) for v, c, r in triples] or own

    def quadratic_form(self, unknowns: Sequence[Poly] = (ONE,)) -> Poly:
        """v'Mv for a polynomial matrix slack M, with v numbered from n + 1 on."""
        v = self.region.n + 1
        return Poly.sum(
            p * Poly({(v + i, v + j): fmpq(1 if i == j else 2)}) * unknowns[k]  # type: ignore[call-overload]
            for ((i, j), k, _), p in self.parts.items()
        )

    def on(self, region: Region) -> Piece:
        return replace(self, region=region)

    def user_point(self, point: Sequence[Rational]) -> list[Rational] | None:
        """None at infinity."""
        scale = self.denominator(point)
        return [p(point) / scale for p in self.coordinates] if scale > 0 else None


LEVEL_PART, CONSTANT = (Part((0, 0), column, sp.S.One) for column in (0, 1))
