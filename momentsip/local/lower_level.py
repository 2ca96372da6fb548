"""The local minima of a nonlinear constraint's slack for one x, with their multipliers.

At a minimum y with multipliers l, the Lagrangian g(x, y) - l.h(x, y) agrees with the least slack
to first order in x, whether or not the index set moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq

from momentsip.algebra.dense import EPS, Array, least_squares, nonzero_or_one
from momentsip.algebra.exact import Poly
from momentsip.algebra.frame import Frame
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, is_finite
from momentsip.algebra.series import Jet, Series
from momentsip.local.multistart import Multistart
from momentsip.reductions.bounding import find_bounds
from momentsip.reductions.domain import MONOMIAL_DEGREE, make_domain
from momentsip.reductions.nonlinear import SemiInfiniteConstraint

NEGLIGIBLE = 1e-11  # a violation that a relative move of this size would undo is rounding
BINDING = 1e-8  # a constraint this close, in the same measure, is active
FAR = 1e8  # in an unbounded set, farther points make cuts that no solver can use


class System:
    """Polynomials with their derivatives, in the user's coordinates."""

    def __init__(self, polys: Sequence[Poly], spans: Sequence[Interval]) -> None:
        frame = guess_frame(list(polys), list(spans))
        chebyshev = any(p.degree > MONOMIAL_DEGREE for p in polys)
        radius = tuple(r or fmpq(1) for r in frame.radius)
        # Monomials about the origin keep the relative accuracy of small coordinates.
        center = tuple(
            c if chebyshev or abs(c) > 2 * r else fmpq(0) for c, r in zip(frame.center, radius)
        )
        self.frame = Frame(center, radius)
        self.radius = self.frame.floats[1]
        self.series = Series.from_exact([*map(self.frame.pull, polys)], len(spans), chebyshev)
        self._widest = np.where([*map(is_finite, spans)], self.radius, np.inf)

    def sizes(self, point: Array) -> Array:
        """The natural length of a step in each coordinate."""
        own = np.maximum(np.minimum(self.radius, 1), np.minimum(np.abs(point), self._widest))
        return own + 1e-4 * np.abs(point)

    def values(self, points: Array) -> Array:
        """Shape (N, k)."""
        return self.series(self.frame.inner(points))

    def linear(self, points: Array) -> tuple[Array, Array]:
        """Values (N, k) and gradients (N, k, n)."""
        jet = Jet(self.series, self.frame.inner(points), 1)
        return jet.values, jet.jacobian() / self.radius

    def hessian(self, point: Array, weights: Array) -> Array:
        jet = Jet(self.series, self.frame.inner(point)[None])
        return jet.hessian(weights[None])[0] / np.outer(self.radius, self.radius)

    def noise(self, point: Array) -> Array:
        """The rounding error of each value."""
        return 8 * EPS * self.series.sizes_at(self.frame.inner(point)[None])[0]


@dataclass(frozen=True, eq=False)
class Minimizer:
    """An index point y for one x.

    `weights` combine the slack and the set's constraints into the Lagrangian, `binding` numbers
    the active ones among them, and `gradient` is the Lagrangian's in x. `sensitivity` is what the
    slack changes by over a natural step, and `tolerance` the violation that counts as rounding.
    """

    search: IndexSearch
    y: Array
    value: float
    weights: Array
    binding: Array
    gradient: Array
    sensitivity: float
    tolerance: float

    @property
    def violated(self) -> bool:
        return self.value < -self.tolerance

    @property
    def depth(self) -> float:
        """About how far x must move, relatively, to undo the violation."""
        return -self.value / (self.sensitivity or 1.0)


class IndexSearch:
    """Local search on one constraint. Column 0 of `system` is the slack; the set's follow."""

    def __init__(self, constraint: SemiInfiniteConstraint, system: System | None = None) -> None:
        self.constraint = constraint
        self.system = system or System([constraint.slack, *constraint.walls], constraint.spans)
        self._fixed: list[Multistart] | None = None

    def multistarts(self, region: Region) -> list[Multistart]:
        if self._fixed is not None:
            return self._fixed
        found = []
        for bounds in filter(None, map(find_bounds, region.components())):
            rest = bounds.rest
            frame = guess_frame([*rest.inequalities, *rest.equalities], bounds.spans)
            frame = Frame.of_box(bounds.spans) if bounds.finite else frame
            found.append(Multistart(make_domain(bounds, frame)))
        self._fixed = None if self.constraint.moves else found
        return found

    def minimizer(self, x: Array, y: Array) -> Minimizer:
        n, system = self.constraint.n, self.system
        point = np.concatenate([x[:n], y])
        (values,), (gradients,) = system.linear(point[None])
        sizes, noise = system.sizes(point), system.noise(point)
        sensitivity = np.abs(gradients) @ sizes
        active = values <= BINDING * sensitivity + noise
        active[0], active[1 + len(self.constraint.region.inequalities) :] = False, True
        binding = np.flatnonzero(active)
        weights = np.eye(1, len(values))[0]
        if len(binding):
            normals = gradients[binding, n:] * sizes[n:]
            lengths = nonzero_or_one(np.linalg.norm(normals, axis=1))
            pull = gradients[0, n:] * sizes[n:]
            weights[binding] = -least_squares(normals.T / lengths, pull, 1e-10) / lengths
        blur = noise[0] * (1 + self.constraint.error / (8 * EPS))
        gradient = weights @ gradients[:, :n]
        tolerance = NEGLIGIBLE * sensitivity[0] + blur
        return Minimizer(self, y, values[0], weights, binding, gradient, sensitivity[0], tolerance)

    def minima(self, x: Array, starts: Sequence[Array] = (), samples: int = 12) -> list[Minimizer]:
        """The local minima that are true points of the set, lowest first."""
        region, slack = self.constraint.at(x)
        found = []
        for multistart in self.multistarts(region):
            domain = multistart.domain
            pulled = domain.frame.pull(slack)
            pulled *= 1 / (pulled.norm() or 1)
            series = Series.from_exact([pulled], domain.n, domain.wants_chebyshev([pulled]))
            known = [domain.frame.inner(np.array(starts))] if len(starts) else []
            points = multistart.minima(series, known, samples).points
            if not domain.bounded and len(points):
                points = multistart.onto(points.clip(-FAR, FAR))
            found += [self.minimizer(x, y) for y in domain.frame.outer(points)]
        return sorted(found, key=lambda c: c.value)

    def samples(self, x: Array) -> Array:
        """True points of the set for this x, spread out: each is farthest from those before."""
        region, _ = self.constraint.at(x)
        parts = [np.zeros((0, region.n))]
        for multistart in self.multistarts(region):
            if len(points := multistart.samples):
                parts.append(multistart.domain.frame.outer(points))
        pool = np.unique(np.vstack(parts), axis=0)
        scaled = np.arcsinh(pool / self.system.radius[self.constraint.n :])
        order, distance = [], np.full(len(pool), np.inf)
        for _ in range(len(pool)):
            order.append(int(distance.argmax()))
            distance = np.minimum(distance, np.abs(scaled - scaled[order[-1]]).max(axis=1))
        return pool[order]


def all_minima(
    searches: Sequence[IndexSearch], x: Array, known: Sequence[Minimizer] = (), samples: int = 12
) -> list[Minimizer]:
    """Every constraint's local minima; earlier minimizers serve as starts."""
    return [
        c for s in searches for c in s.minima(x, [k.y for k in known if k.search is s], samples)
    ]
