"""Best rational approximation on finitely many points, by differential correction.

If the last quotient has denominator r and error e on the points, then minimizing d subject to
|f q - p| <= e (q + d r) there gives a better one, and convergence is usually quadratic. Points
near the peaks of the error are added until it peaks nowhere else.
"""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import sympy as sp
from numpy.polynomial.chebyshev import chebvander

from momentsip.algebra.dense import EPS, Array, nonzero_or_one
from momentsip.algebra.lp import solve_lp
from momentsip.applications.domains import climbed, sample, values_at
from momentsip.budget import Budget, OutOfTime
from momentsip.errors import ModelError
from momentsip.model.sets import IndexSet

CORRECTIONS = 40
EXCHANGES = 60
NOISE = 100 * EPS  # of the values of f: a smaller error is rounding
NEAR_PEAK = 1e-6  # points whose error is within this share of the largest are peaks
DEPENDENT = 1e-14  # weaker directions change p and q by a common factor, or by rounding


@dataclass(frozen=True, eq=False)
class Quotient:
    """Chebyshev coefficients of p and q."""

    numerator: Array
    denominator: Array


class Corrections:
    """Holds the points, and the `best` quotient so far with its `error` on all that were tried."""

    def __init__(self, f: sp.Expr, domain: IndexSet, degrees: list[int], tol: float) -> None:
        self.f, self.domain, self.tol = f, domain, tol
        n = len(domain.variables)
        self.exponents = [
            np.array([e for e in itertools.product(range(k + 1), repeat=n) if sum(e) <= k])
            for k in degrees
        ]
        self.count = sum(map(len, self.exponents))
        parts = [sample(part, domain.variables, 3 * self.count) for part in domain.parts]
        self.samples = np.vstack(parts)
        low, high = self.samples.min(axis=0), self.samples.max(axis=0)
        self.center, self.radius = (low + high) / 2, nonzero_or_one((high - low) / 2)
        values = self.values(self.samples)
        if not np.isfinite(values).all():
            place = self.samples[~np.isfinite(values)][0].tolist()
            raise ModelError(f"The function is not finite at {place}. Shrink the domain.")
        self.size = float(np.abs(values).max())
        self.points = self.samples[self._spread(np.arange(len(self.samples)), 6 * self.count)]
        numerator, denominator = (np.eye(1, len(rows))[0] for rows in self.exponents)
        self.best = self._last = Quotient(
            numerator * (values.min() + values.max()) / 2, denominator
        )
        self.error = float(np.ptp(values)) / 2

    @staticmethod
    def _spread(indices: Array, count: int) -> Array:
        return indices[np.unique(np.linspace(0, len(indices) - 1, count).round().astype(int))]

    def values(self, points: Array) -> Array:
        return values_at(self.f, self.domain.variables, points)

    def _bases(self, points: Array) -> list[Array]:
        tables = chebvander((points - self.center) / self.radius, max(map(np.max, self.exponents)))
        axes = np.arange(points.shape[1])
        return [tables[:, axes, rows].prod(axis=2) for rows in self.exponents]

    def errors(self, quotient: Quotient, points: Array) -> Array:
        """Infinite where the denominator is not positive."""
        numerator, denominator = self._bases(points)
        p, q = numerator @ quotient.numerator, denominator @ quotient.denominator
        return np.where(q > 0, np.abs(self.values(points) - p / np.where(q > 0, q, 1)), np.inf)

    def expressions(self) -> list[sp.Expr]:
        """The numerator and denominator of the best quotient, exactly."""
        frame = zip(self.domain.variables, self.center, self.radius)
        local = [(v - sp.Rational(c)) / sp.Rational(r) for v, c, r in frame]
        return [
            sp.Add(
                *(
                    sp.Rational(c) * sp.Mul(*map(sp.chebyshevt, row.tolist(), local))
                    for c, row in zip(coefficients, rows)
                )
            )
            for coefficients, rows in zip(
                (self.best.numerator, self.best.denominator), self.exponents
            )
        ]

    def _corrected(self, last: Quotient, error: float, budget: Budget) -> Quotient | None:
        numerator, denominator = self._bases(self.points)
        previous, f = (denominator @ last.denominator)[:, None], self.values(self.points)[:, None]
        misfit = np.hstack([-numerator, f * denominator]) / (error * previous)
        ratio = np.hstack([0 * numerator, denominator]) / previous
        rows, start = (
            np.vstack([misfit - ratio, -misfit - ratio]),
            np.append(last.numerator, last.denominator),
        )
        # Steps in an orthonormal basis stay accurate when q spans many orders of magnitude.
        lengths = nonzero_or_one(np.linalg.norm(rows, axis=0))
        basis, spectrum, directions = np.linalg.svd(rows / lengths, full_matrices=False)
        kept = spectrum > DEPENDENT * spectrum[0]
        change = directions[kept].T / spectrum[kept] / lengths[:, None]
        mean = np.tile(previous[:, 0], 2) @ basis[:, kept]  # of q, which fixes the common factor
        limits = np.column_stack([np.ones(len(rows)), -basis[:, kept], -rows @ start])
        found = solve_lp(
            np.eye(1, kept.sum() + 1)[0],
            limits,
            np.pad(mean / np.abs(mean).max(), 1)[None],
            budget=budget,
        )
        if found is None:
            return None
        p, q = np.split(start + change @ found.x[1:], [len(last.numerator)])
        return Quotient(p / np.abs(q).max(), q / np.abs(q).max())

    def _fitted(self, budget: Budget) -> tuple[Quotient, float]:
        """The best quotient on the points, and its error there."""
        starts = [(self.errors(q, self.points).max(), q) for q in (self._last, self.best)]
        error, quotient = min(starts, key=lambda start: start[0])
        for _ in range(CORRECTIONS):
            if not NOISE * self.size < error < math.inf:
                break
            found = None
            with suppress(OutOfTime):
                found = self._corrected(quotient, error, budget)
            if found is None:
                break
            own, denominator = self.errors(found, self.points).max(), self._bases(self.points)[1]
            if not own < (1 + self.tol) * error:
                break
            # A step that frees q from a near zero gains little itself, but the next one does.
            growth = (denominator @ found.denominator) / (denominator @ quotient.denominator)
            settled = own > (1 - self.tol) * error and growth.max() < 2 * growth.min()
            error, quotient = own, found
            if settled:
                break
        return quotient, float(error)

    def peaks(self, quotient: Quotient, share: float = NEAR_PEAK) -> Array:
        """Those of the points where the error is within a share of its largest."""
        errors = self.errors(quotient, self.points)
        return self.points[errors >= (1 - share) * errors.max()]

    def add(self, points: Array) -> None:
        self.points = np.unique(np.vstack([self.points, points]), axis=0)
        self.error = max(self.error, float(self.errors(self.best, self.points).max()))

    def improve(self, budget: Budget) -> None:
        """Exchange points until the error is hardly larger anywhere than on them."""
        for _ in range(EXCHANGES):
            self._last, level = self._fitted(budget)
            peaks = self.peaks(self._last)
            peaks = peaks[self._spread(np.arange(len(peaks)), 3 * self.count)]
            higher = climbed(
                lambda p: self.errors(self._last, p), peaks, self.domain, self.radius, budget
            )
            errors = self.errors(self._last, self.samples)
            above = np.flatnonzero(errors > level)
            worst = np.append(
                self._spread(above, 2 * self.count) if len(above) else above, errors.argmax()
            )
            self.add(np.vstack([higher, self.samples[worst]]))
            error = float(self.errors(self._last, self.points).max())
            if error <= self.error:
                self.best, self.error = self._last, error
            if error <= (1 + self.tol / 20) * level + NOISE * self.size or budget.remaining <= 0:
                return
