"""Points of a block's domain, and the local minima of a slack on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from momentsip.algebra.dense import Array
from momentsip.algebra.roots import local_minima
from momentsip.algebra.series import Jet, Series
from momentsip.local import descent
from momentsip.reductions.domain import Domain
from momentsip.reductions.program import AT_INFINITY, quadratic_form

SAMPLE_ENTRIES = 20_000  # points times variables squared, which bounds the cost of sampling
OUTSIDE = 1e-11  # a rough test of membership, relative to a constraint's terms
NOISE = 1e-14
ON_BOUNDARY = 1e-8  # a constraint of the set is active below this
SAME_POINT = 1e-7
MOST_MINIMA = 150  # more are taken for a continuum
MANY_MINIMA, MANY_VARIABLES = 6, 12  # from so many minimizers on, and up to so many variables,
BATCHES, BATCH = 8, 150  # further batches of starts look for more
SAME_BASIN = 0.1  # closer minima are one if no ridge parts them
DESCENDED = 16, 3  # one in so many scattered points is also a start: at first, and at most
SAME_SITE, SCATTER = 1e-6, (3e-5, 3e-3)  # for many points at once: merged; distances of neighbours
FAR_OUT = (1e-2, 1e-4, 1e-6, 1e-8)  # values of the homogenizing variable at far real points


@dataclass(frozen=True, eq=False)
class Minima:
    """Distinct local minimizers (r, n) and their values, lowest first."""

    points: Array
    values: Array

    @property
    def least(self) -> float:
        return float(self.values.min(initial=np.inf))


def _apart(points: Array) -> Array:
    return points[np.unique((points / SAME_SITE).round(), axis=0, return_index=True)[1]]


class Multistart:
    """A domain, times the unit sphere of a matrix inequality's `size` vector entries."""

    def __init__(self, domain: Domain, size: int = 0) -> None:
        self.domain, self.size, self.n = domain, size, domain.n + size
        self.inequalities = len(domain.region.inequalities)
        self.is_point = domain.is_interval and not domain.frame.radius[0]
        # Then `minima` needs no starts, and the verifier needs no certificate.
        self.exhaustive = self.is_point or (domain.is_interval and not size)

    @cached_property
    def constraints(self) -> Series:
        own = self.domain.constraints
        if not self.size:
            return own
        one = Series.from_rows(np.zeros((1, own.n), int), np.ones((1, 1)), own.chebyshev)
        squares = [quadratic_form(one, (i, i), self.size) for i in range(self.size)]
        sphere = Series.sum([*squares, one.with_coefficients(-one.coefficients)])
        return Series(self.n, own.slots, own.degrees, own.coefficients, own.chebyshev).beside(
            sphere
        )

    def _moved(self, points: Array, held: Array | None = None) -> tuple[Array, Array]:
        """The points moved onto the set, and which of them got there."""
        if self.domain.is_box and points.shape[1] == self.domain.n:
            edge = np.abs(points) > 1 - (1e-10 if held is None else ON_BOUNDARY)
            return np.where(edge, np.sign(points), points), np.isfinite(points.sum(axis=1))
        series = self.constraints if points.shape[1] == self.n else self.domain.constraints
        with np.errstate(all="ignore"):
            moved = descent.project(series, self.inequalities, points, held)
            if self.domain.bounded:
                moved = np.where(np.abs(moved) > 1 - 1e-15, np.sign(moved), moved)
            if (k := self.domain.infinity) is not None:
                # A row at infinity may be exactly zero, and noise in its place would be scaled up.
                moved[(moved[:, [k]] <= AT_INFINITY) & (np.abs(moved) < NOISE)] = 0
            values = series(moved)
            values[:, self.inequalities :] = -np.abs(values[:, self.inequalities :])
            inside = values >= -OUTSIDE * np.maximum(series.sizes_at(moved), 1e-3)
        return moved, np.isfinite(moved.sum(axis=1)) & inside.all(axis=1)

    def onto(self, points: Array) -> Array:
        """The points moved onto the set, without those that do not get there."""
        moved, inside = self._moved(points)
        return moved[inside]

    def _descend(self, slack: Series, starts: Array) -> Array:
        limit = 1.2 if self.domain.bounded else np.inf
        starts = starts[np.isfinite(starts).all(axis=1)].clip(-limit, limit)
        if not len(starts):
            return starts
        with np.errstate(all="ignore"):
            system = slack.beside(self.constraints)
            ends, inside = self._moved(*descent.descend(system, self.inequalities, starts, limit))
            # Where the descent failed, its start may still be the better point.
            failed = ~inside | (slack(ends) > slack(starts) + 1e-9 * slack.sizes_at(starts))[:, 0]
            if failed.any():
                others, valid = self._moved(starts[failed])
                better = valid & (~inside[failed] | (slack(others) < slack(ends[failed]))[:, 0])
                replaced = np.flatnonzero(failed)[better]
                ends[replaced], inside[replaced] = others[better], True
        return ends[inside]

    @cached_property
    def samples(self) -> Array:
        """Seeded points of the domain itself, its boundary included."""
        n, rng = self.domain.n, np.random.default_rng(0)
        if self.domain.is_interval:
            return np.zeros((1, 1)) if self.is_point else np.cos(np.linspace(0, np.pi, 65))[:, None]
        count = int(np.clip(SAMPLE_ENTRIES // n**2, 2, 400 if self.domain.is_box else 120))
        points = rng.uniform(-1.15, 1.15, (count, n)).clip(-1, 1)
        if not self.domain.bounded:
            points = rng.normal(size=(count, n)) * 10 ** (rng.exponential(0.8, (count, 1)) - 0.3)
        elif not self.domain.is_box:
            points[::3] *= rng.random((len(points[::3]), 1))
        return self.onto(points)

    def with_vectors(self, slack: Series, points: Array, count: int = 1) -> Array:
        """Domain points, each with the `count` lowest eigenvectors of the matrix there."""
        if not self.size or points.shape[1] == self.n:
            return points
        n = self.domain.n
        padded = np.hstack([points, np.zeros((len(points), self.size))])
        matrices = Jet(slack, padded).hessian(np.ones((len(points), 1)))[:, n:, n:]
        vectors = np.linalg.eigh(matrices)[1][..., :count].swapaxes(1, 2).reshape(-1, self.size)
        return np.hstack([np.repeat(points, min(count, self.size), axis=0), vectors])

    def promising(self, slack: Series, count: int) -> Array:
        """Low samples that are spread out, as starts."""
        if not count:
            return np.zeros((0, self.n))
        points = self.with_vectors(slack, self.samples)
        points = points[np.argsort(slack(points)[:, 0])]
        where = points[:, : self.domain.n]
        distance = cdist(where, where, "chebyshev")
        lower = np.tri(len(points), k=-1, dtype=bool)
        # The best start is far from every lower sample, since it then has a basin of its own.
        isolation = np.where(lower, distance, np.inf).min(axis=1, initial=np.inf)
        isolation *= np.linspace(1, 0.5, len(points))
        chosen = np.union1d(
            np.argsort(-isolation)[: count - count // 4], np.arange(len(points))[: count // 4]
        )
        return points[chosen]

    def minima(self, slack: Series, starts: list[Array], samples: int = 16) -> Minima:
        """Local minima from the starts and from so many samples."""
        if self.is_point:
            points = self.with_vectors(slack, self.samples, self.size)
            return Minima(points, slack(points)[:, 0])
        if self.exhaustive:
            points = local_minima(slack.vector())[:, None]
        else:
            samples = min(samples, max(1, SAMPLE_ENTRIES // self.n**2))
            pool = [self.with_vectors(slack, s, 2) for s in starts if len(s)]
            points = self._descend(slack, np.vstack([*pool, self.promising(slack, samples)]))
        return self.distinct(slack, points)

    def lowest(self, slack: Series, share: float) -> Array:
        """On an interval, the minimizers at which the slack is below a share of its size."""
        if not self.exhaustive:
            return np.zeros((0, self.n))
        minima = self.minima(slack, [])
        return minima.points[minima.values <= share * slack.magnitudes[0]]

    def exhaust(self, slack: Series, minima: Minima, level: float) -> Minima:
        """More minimizers with values up to `level`, for as long as fresh starts find new ones."""
        if self.exhaustive or self.size or self.n > MANY_VARIABLES:
            return minima
        rng = np.random.default_rng(2)
        for _ in range(BATCHES if len(minima.points) >= MANY_MINIMA else 0):
            radius = 1.0 if self.domain.bounded else 1.5 * np.abs(minima.points).max()
            ends = self._descend(slack, self.onto(rng.uniform(-radius, radius, (BATCH, self.n))))
            ends = ends[slack(ends)[:, 0] <= level]
            more = self.distinct(slack, np.vstack([minima.points, ends]))
            gained = len(more.points) - len(minima.points)
            if (
                gained <= 0 or gained > 0.9 * len(ends) or len(more.points) > MOST_MINIMA
            ):  # nothing new, or a continuum
                break
            minima = more
        return minima

    def scattered(self, slack: Series, known: Array, count: int, seed: int) -> Array:
        """Random points, the minimizers that they and `known` lead to, and points around those.

        No basin is merged, so a curve or a surface of minimizers is covered evenly.
        """
        rng, n = np.random.default_rng(seed), self.domain.n
        if self.is_point or not count:
            starts = self.samples[:1]
        elif self.domain.is_box:
            starts = np.sin(rng.uniform(-1.7, 1.7, (count, n)).clip(-np.pi / 2, np.pi / 2))
        elif self.domain.bounded:  # most of the cube may lie outside, and would end on the boundary
            starts = self.onto(rng.uniform(-1, 1, (count, n)) * rng.random((count, 1)) ** (1 / n))
        else:
            starts = self.onto(rng.normal(size=(count, n)) * 10 ** rng.normal(0, 0.5, (count, 1)))
        starts = self.with_vectors(slack, starts, self.size)
        if self.exhaustive or self.is_point:
            ends = self.minima(slack, []).points
        else:
            first, most = count // DESCENDED[0], count // DESCENDED[1]
            ends = _apart(self._descend(slack, starts[:first]))
            if 2 * len(ends) > first:  # they fill a curve or a surface
                ends = np.vstack([ends, self._descend(slack, starts[first:most])])
            ends = _apart(np.vstack([ends, self._descend(slack, known)]))
        # Few minimizers need neighbours on each side; many lend each other theirs.
        pairs = int(np.clip(count // max(1, 4 * len(ends)), 1, 4 * self.n))
        moves = rng.normal(size=(pairs, *ends.shape)) * rng.choice(SCATTER, (pairs, len(ends), 1))
        near = np.concatenate([ends + moves, ends - moves]).reshape(-1, self.n)
        if (k := self.domain.infinity) is not None:
            ends = np.vstack([ends, starts * (np.arange(self.n) != k)])
        return np.vstack([starts, self.onto(np.vstack([ends, near]))])

    def _same_basin(
        self, slack: Series, points: Array, values: Array, low: Array, high: Array
    ) -> Array:
        """For pairs of minimizers, whether no ridge above the higher one parts them."""
        same = np.ones(len(low), bool)
        for share in (0.5, 0.382, 0.827):
            between = points[low[same]] + share * (points[high[same]] - points[low[same]])
            noise = 1e-14 * slack.sizes_at(between)[:, 0]
            same[same] = slack(between)[:, 0] <= values[high[same]] + noise
        return same

    def distinct(self, slack: Series, points: Array) -> Minima:
        """One point for each basin."""
        with np.errstate(all="ignore"):
            values = slack(points)[:, 0]
        order = np.argsort(values)[: np.count_nonzero(np.isfinite(values))]
        points, values, n = points[order], values[order], self.domain.n
        if self.size:  # v and -v are the same
            lead = np.abs(points[:, n:] * np.linspace(1, 1.01, self.size)).argmax(axis=1)
            points[:, n:] *= np.sign(points[np.arange(len(points)), n + lead])[:, None]
        distance = np.abs(points[:, None] - points).max(axis=2, initial=0)
        flat = self.domain.is_box and not self.size  # then a chord stays inside the set
        radius = min(SAME_BASIN, 2 / max(1, slack.degree)) if flat else SAME_BASIN / 10
        low, high = np.nonzero(np.triu(distance < radius, 1))
        same = distance[low, high] < (SAME_POINT if flat else SAME_BASIN / 1000)
        if not same.all():
            same[~same] = self._same_basin(slack, points, values, low[~same], high[~same])
        keep = np.setdiff1d(np.arange(len(points)), high[same])
        return Minima(points[keep], values[keep])

    def around(self, points: Array, distances: tuple[float, ...]) -> Array:
        """Neighbours along each axis, which stand in for derivatives in a discretization."""
        moves = np.kron(np.outer([1, -1], distances).reshape(-1, 1), np.eye(self.n))
        near = (points[:, None] + moves).reshape(-1, self.n)
        if (k := self.domain.infinity) is not None:
            far = np.repeat(points[points[:, k] < FAR_OUT[0]], len(FAR_OUT), axis=0)
            far[:, k] = np.resize(FAR_OUT, len(far))
            near = np.vstack([near, far])
        return self.onto(near)

    def face(self, point: Array) -> tuple[Array, Array]:
        """Which constraints are active at a point, and a basis of their tangent space."""
        jet = Jet(self.constraints, point[None], 1)
        held = np.abs(jet.values[0]) < ON_BOUNDARY
        normals = jet.jacobian()[0, held]
        if self.is_point:
            normals = np.vstack([normals, np.eye(1, self.n)])
        tangents = scipy.linalg.null_space(normals, 1e-6).T if len(normals) else np.eye(self.n)
        return held, tangents

    def along_face(self, point: Array, distance: float) -> Array:
        """Neighbours in opposite pairs, on the constraints that are active at a point."""
        held, tangents = self.face(point)
        near = point + distance * np.vstack([tangents, -tangents])
        if not len(near):
            return near
        moved, inside = self._moved(near, np.tile(held, (len(near), 1)))
        return moved[inside] if np.all(inside) else near[:0]
