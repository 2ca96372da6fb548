"""A regression model in a basis that is orthonormal on sample points.

Designs are computed for g = T f, so that neither the regressors' units nor their near dependence
costs accuracy. Polynomials change basis exactly: 1, t, t**2, t**3 on [2000, 2020] lose nothing.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np
import sympy as sp
from flint import fmpq_mat

from momentsip.algebra.balls import floats
from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.algebra.exact import Poly, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.parse import expression, polynomial, to_sympy
from momentsip.algebra.polynomial import from_chebyshev
from momentsip.algebra.series import Series
from momentsip.applications.domains import values_at
from momentsip.errors import ModelError
from momentsip.model.atoms import function
from momentsip.model.relations import brief

DEPENDENT = 1e-11  # in floating point, a weaker direction is mostly rounding
EXACT_PASSES = 5  # each resolves another factor of DEPENDENT in polynomial regressors
WELL_CONDITIONED = 1e-3
NOISY = 1e-5  # beyond this the functions g are too noisy to be interpolated
STEP = 1e-5  # of a point's own unit, for central differences


def _exact(matrix: Array) -> fmpq_mat:
    return fmpq_mat([[*map(rational, row)] for row in matrix.tolist()])


def _series(coefficients: list[Poly], n: int) -> Series:
    """From Chebyshev coefficients."""
    own = Series.from_exact(coefficients, n, False)
    return Series(n, own.slots, own.degrees, own.coefficients, True)


class Regressors:
    """The functions g = `transform` f, and the weight. `samples` has shape (N, n).

    A `thin` domain has equalities, which samples meet to rounding level only.
    """

    def __init__(
        self,
        f: list[sp.Expr],
        weight: sp.Expr,
        variables: tuple[sp.Symbol, ...],
        samples: Array,
        thin: bool,
    ) -> None:
        self.variables, self.weight, self.size = variables, weight, len(f)
        self.low, self.high = samples.min(axis=0), samples.max(axis=0)
        self.center, self.radius = (self.low + self.high) / 2, (self.high - self.low) / 2
        self.radius = nonzero_or_one(self.radius)
        self._stated, self._mix = f, np.eye(len(f))
        self._frame = Frame(
            *(tuple(map(rational, own.tolist())) for own in (self.center, self.radius))
        )
        self._polys = self._in_local_variables(f)
        self._series = _series(self._polys, len(variables))
        self._check(samples)
        self._exact = _exact(np.eye(len(f)))
        self.log_determinant = 0.0  # of the transform
        self._orthonormalize(samples, bool(self._polys) and not thin)
        self.transform = floats(np.array(self._exact.tolist(), object))

    def _in_local_variables(self, f: list[sp.Expr]) -> list[Poly]:
        """Exact Chebyshev coefficients on the box, or nothing unless all are polynomials."""
        exact = (e.xreplace({c: sp.Rational(c) for c in e.atoms(sp.Float)}) for e in f)
        polys = [p for e in exact if (p := polynomial(e, self.variables)) is not None]
        whole = len(polys) == len(f)
        return [Poly(self._frame.pull(p).chebyshev_terms()) for p in polys if whole]

    def _check(self, samples: Array) -> None:
        weights = values_at(self.weight, self.variables, samples)
        if not weights.any():
            raise ModelError("The weight is zero everywhere, so no design gives information.")
        faults = [(~(weights >= 0) | np.isinf(weights), "The weight is negative or not finite")]
        for e, column in zip(self._stated, self._columns(samples).T):
            faults.append((~np.isfinite(column), f"The regressor {brief(e)} is not finite"))
        for bad, text in faults:
            if bad.any():
                place = dict(zip(self.variables, samples[bad][0].tolist()))
                raise ModelError(f"{text} at {place}. Define it there, or shrink the domain.")

    def _orthonormalize(self, samples: Array, exact: bool) -> None:
        suspects = None
        for _ in range(EXACT_PASSES if exact else 1):
            rows = np.vstack([self(samples), np.zeros((self.size, self.size))])
            sizes = nonzero_or_one(np.abs(rows).max(axis=0))
            _, spectrum, directions = np.linalg.svd(rows / sizes, full_matrices=False)
            if suspects is None:
                suspects = np.abs(directions[-1]) > 1e-6
            weakest = spectrum[-1] / (spectrum[0] or 1.0)
            spectrum = np.maximum(spectrum, DEPENDENT * (spectrum[0] or 1.0))
            self._apply(directions / spectrum[:, None] / sizes)
            self.log_determinant -= np.log(spectrum).sum() + np.log(sizes).sum()
            if weakest > (WELL_CONDITIONED if exact else DEPENDENT):
                self.cancels = not self._polys and NOISY < weakest < WELL_CONDITIONED
                return
        assert suspects is not None
        names = ", ".join(brief(e) for e, involved in zip(self._stated, suspects) if involved)
        raise ModelError(
            f"The model is singular: where the weight is positive, the regressors {names} are "
            "linearly dependent to rounding level, so no design estimates every parameter. Drop "
            "one of them, or enlarge the domain."
        )

    def _apply(self, change: Array) -> None:
        self._exact = (exact := _exact(change)) * self._exact
        if not self._polys:
            self._mix = change @ self._mix
            return
        terms = sorted({m for p in self._polys for m in p.terms})
        table = exact * fmpq_mat([[p.coefficient(*m) for m in terms] for p in self._polys])
        self._polys = [Poly(dict(zip(terms, row))) for row in table.tolist()]
        self._series = _series(self._polys, len(self.variables))

    def _columns(self, points: Array) -> Array:
        if not self._polys:
            return np.column_stack([values_at(e, self.variables, points) for e in self._stated])
        return self._series((points - self.center) / self.radius)

    @cached_property
    def _expressions(self) -> list[sp.Expr]:
        if not self._polys:
            rows = (map(to_sympy, row) for row in self._exact.tolist())
            return [sp.Add(*map(sp.Mul, row, self._stated)) for row in rows]
        frame = zip(self.variables, self._frame.center, self._frame.radius)
        local = [(v - to_sympy(c)) / to_sympy(r) for v, c, r in frame]
        return [expression(from_chebyshev(p), local) for p in self._polys]

    def __call__(self, points: Array) -> Array:
        """Rows sqrt(weight) g at points (N, n), of shape (N, m)."""
        weights = np.maximum(values_at(self.weight, self.variables, points), 0)
        return np.sqrt(weights)[:, None] * (self._columns(points) @ self._mix.T)

    def with_slopes(self, points: Array, units: Array) -> tuple[Array, Array]:
        """The rows, and their derivatives (n, N, m) per `units` (N, n), from within the box."""
        n = len(self.variables)
        steps = STEP * np.eye(n)[:, None] * units
        ahead, behind = np.minimum(points + steps, self.high), np.maximum(points - steps, self.low)
        rows = self(np.vstack([points, *ahead, *behind])).reshape(2 * n + 1, len(points), -1)
        widths = nonzero_or_one(((ahead - behind) / units).sum(axis=2))
        return rows[0], np.nan_to_num((rows[1 : n + 1] - rows[n + 1 :]) / widths[..., None])

    def _entry(self, i: int, *coordinates: Array) -> Array:
        return self._columns(np.column_stack(coordinates)) @ self._mix[i]

    def form(self, matrix: sp.Matrix, opaque: bool = False) -> sp.Expr:
        """The expression weight * g' matrix g, in the domain's variables.

        Multiplying out g g' squares its cancellation, which `opaque` callables prevent.
        """
        if opaque:
            g = [function(partial(self._entry, i), *self.variables) for i in range(self.size)]
        else:
            g = self._expressions
        # Unevaluated, since SymPy would multiply the entries into the sums and round them.
        rows = [
            sp.Add(*(sp.Mul(c, e, evaluate=False) for c, e in zip(row, g)), evaluate=False)
            for row in matrix.tolist()
        ]
        terms = (sp.Mul(a, b, evaluate=False) for a, b in zip(g, rows))
        return sp.Mul(self.weight, sp.Add(*terms, evaluate=False), evaluate=False)
