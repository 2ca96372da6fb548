"""Affine frames: y = center + radius * u, one pair of rationals per variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from flint import fmpq, fmpq_poly

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.algebra.exact import (
    FEW_FACTORS,
    Poly,
    Rational,
    check_dense_degree,
    rational,
    to_float,
    univariate,
)


def _composed(inner: fmpq_poly, p: fmpq_poly) -> fmpq_poly:
    return p(inner)


@dataclass(frozen=True)
class Frame:
    """Takes [-1, 1]**n to a box. A radius of zero fixes its variable."""

    center: tuple[Rational, ...]
    radius: tuple[Rational, ...]

    @staticmethod
    def identity(n: int) -> Frame:
        return Frame((fmpq(0),) * n, (fmpq(1),) * n)

    @staticmethod
    def of_box(box: Sequence[tuple[Rational, Rational]]) -> Frame:
        return Frame(tuple((a + b) / 2 for a, b in box), tuple((b - a) / 2 for a, b in box))

    @cached_property
    def _images(self) -> dict[int, Poly]:
        pairs = enumerate(zip(self.center, self.radius))
        return {i: Poly({(): c, (i,): r}) for i, (c, r) in pairs if c != 0 or r != 1}

    @cached_property
    def inverse(self) -> Frame:
        """The map from y to u. No radius may be zero."""
        pairs = list(zip(self.center, self.radius))
        return Frame(tuple(-c / r for c, r in pairs), tuple(1 / r for _, r in pairs))

    @property
    def box(self) -> list[tuple[Rational, Rational]]:
        return [(c - r, c + r) for c, r in zip(self.center, self.radius)]

    @cached_property
    def floats(self) -> tuple[Array, Array]:
        return np.array([*map(to_float, self.center)]), np.array([*map(to_float, self.radius)])

    def pull(self, poly: Poly) -> Poly:
        """A polynomial in y, written in u."""
        if poly.degree > FEW_FACTORS and (moved := poly.variables & self._images.keys()):
            check_dense_degree(poly.degree)
            if len(moved) <= FEW_FACTORS:
                for j in moved:
                    poly = poly.along(j, partial(_composed, univariate(self._images[j])))
                return poly
        return poly.substitute(self._images)

    def outer(self, u: Array) -> Array:
        center, radius = self.floats
        return center + radius * u

    def inner(self, y: Array) -> Array:
        center, radius = self.floats
        return (y - center) / nonzero_or_one(radius)

    def exact_outer(self, u: Array) -> list[Rational]:
        return [c + r * rational(v) for c, r, v in zip(self.center, self.radius, u.tolist())]
