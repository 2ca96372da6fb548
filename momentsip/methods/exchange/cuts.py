"""Cuts in x that every feasible point satisfies, even when the index set depends on x.

For any map q, a feasible x has g(x, q(x)) >= 0 unless q(x) leaves the index set. On a fixed set a
constant q never leaves it. On a moving set q is affine, and is fitted to stay on the binding
constraints; this is exact for translated and scaled boxes, polyhedra and ellipsoids. A constraint
that is linear in one coordinate is solved for it, which makes q rational. Whatever
constraints q may still leave become *guards*: the cut holds, or else some guard is negative.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from momentsip.algebra.dense import Array, least_squares, nonzero_or_one
from momentsip.algebra.exact import Poly, Rational, rational, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.roots import Interval, is_finite
from momentsip.algebra.rounded import short_fraction
from momentsip.local.lower_level import NEGLIGIBLE, Minimizer
from momentsip.reductions.nonlinear import SemiInfiniteConstraint
from momentsip.verify.boxes import upper_bound
from momentsip.verify.claims import Cut, IndexMap

FIT_STEPS = 60  # the fit is a double root, so each step only halves the error
SPARSE = 1e-6  # smaller entries of a fitted slope are its error
SNAP = 1e-8  # in natural steps: a coefficient this near a short fraction may be that fraction
SHRINKINGS = (1e-14, 1e-11)
POLE = 1 / 16  # a denominator is trusted down to this share of its value at x
KEPT_VIOLATION = 0.3  # the share that a point keeps when it is moved inside its set


def fixed_cut(constraint: SemiInfiniteConstraint, y: Array, box: Sequence[Interval]) -> Cut:
    """The constraint at one point of a set that does not move."""
    q = IndexMap(dict(enumerate(map(Poly.constant, y.tolist()), constraint.n)))
    return _claim(constraint, q, box, ())


def _claim(
    constraint: SemiInfiniteConstraint, q: IndexMap, box: Sequence[Interval], guards: Sequence[Poly]
) -> Cut:
    assert constraint.piece is not None
    approximation = None if constraint.piece.is_polynomial else q(constraint.slack)
    return Cut(box, constraint.piece, q, tuple(g.normalized() for g in guards), approximation)


class Extension:
    """Affine maps q with q(x) = y at one minimizer, for use within `spans`."""

    def __init__(self, minimizer: Minimizer, x: Array, spans: Sequence[Interval]) -> None:
        self.minimizer, self.constraint, self.system = (
            minimizer,
            minimizer.search.constraint,
            minimizer.search.system,
        )
        n = self.n = self.constraint.n
        self.x, self.spans = x[:n], spans
        self.point = np.concatenate([self.x, minimizer.y])
        self.sizes = self.system.sizes(self.point)
        self.gradients = self.system.linear(self.point[None])[1][0] * self.sizes
        self.sensitivity = nonzero_or_one(np.abs(self.gradients).sum(axis=1))
        widths = [
            s[1] - s[0] if is_finite(s) else rational(v)
            for s, v in zip(spans, self.sizes[:n].tolist())
        ]
        self.frame = Frame(tuple(map(rational, self.x.tolist())), tuple(widths))

    def _tangent(self, tracking: bool) -> Array:
        """The slope, in natural steps, that keeps the binding constraints to first order.

        It follows the minimizer if `tracking`, and otherwise moves as little as it can.
        """
        n, binding = self.n, self.minimizer.binding
        normals = self.gradients[binding] / self.sensitivity[binding, None]
        count = len(self.minimizer.y)
        curve = np.eye(count, n + count, n)
        if tracking:
            hessian = self.system.hessian(self.point, self.minimizer.weights)
            curve = (hessian * np.outer(self.sizes, self.sizes))[n:]
            curve = curve / (np.abs(curve).max() or 1.0)
        matrix = np.block(
            [[curve[:, n:], normals[:, n:].T], [normals[:, n:], np.zeros((len(binding),) * 2)]]
        )
        right = -np.vstack([curve[:, :n], normals[:, :n]])
        return (np.linalg.pinv(matrix, 1e-10) @ right)[:count]

    def _fitted(self, slope: Array, free: Array) -> Array:
        """Gauss-Newton in the free entries, on the binding constraints at seeded points near x."""
        n, binding = self.n, self.minimizer.binding
        moves = np.random.default_rng(0).uniform(-0.3, 0.3, (3 * slope.size + 10, n))
        slope, last = slope * free, np.inf
        for count in range(FIT_STEPS):
            points = self.point + self.sizes * np.hstack([moves, moves @ slope.T])
            values, gradients = self.system.linear(points)
            normals = (gradients * self.sizes)[:, binding, n:] / self.sensitivity[binding, None]
            matrix = np.einsum("bkp,bn->bkpn", normals, moves)[..., free]
            residual = (values / self.sensitivity)[:, binding].ravel()
            miss = float(np.abs(residual).max())
            if not 1e-16 < miss < 1e6 or (count > 8 and miss > 0.9 * last):
                break
            slope[free] -= least_squares(matrix.reshape(len(residual), -1), residual, 1e-9)
            last = miss
        return np.nan_to_num(slope)

    def _map(self, y: Array, slope: Array) -> IndexMap:
        n = self.n
        slope = np.where(np.abs(slope) < 1e-13, 0.0, slope) * self.sizes[n:, None] / self.sizes[:n]
        moves = [Poly.variable(j) - v for j, v in enumerate(self.x.tolist())]
        images = {
            n + i: Poly.sum(move * rate for move, rate in zip(moves, row)) + start
            for i, (start, row) in enumerate(zip(y.tolist(), slope.tolist()))
        }
        return IndexMap(images)

    def _vanishes(self, q: IndexMap, k: int) -> bool:
        """Whether constraint k is zero along q, to rounding."""
        image = self.frame.pull(q(self.constraint.walls[k - 1]))
        return bool(to_float(image.norm()) <= NEGLIGIBLE * self.sensitivity[k])

    def _left(self, q: IndexMap) -> dict[int, Poly]:
        """The set's constraints that q may fail, by their column, as polynomials in x."""
        out = {}
        for k, h in enumerate(self.constraint.walls, 1):
            if k in self.minimizer.binding and self._vanishes(q, k):
                continue
            image, allowed = q(h), NEGLIGIBLE * self.sensitivity[k]
            inequality = k <= len(self.constraint.region.inequalities)
            most = upper_bound(-image, self.spans) if inequality else None
            if most is None or to_float(most) > allowed:
                out[k] = image
        return out

    def _inside(self, leaving: list[int]) -> Array | None:
        """A point strictly inside these constraints that is still violated."""
        n, binding = self.n, self.minimizer.binding
        normals = self.gradients[binding, n:] / self.sensitivity[binding, None]
        direction = least_squares(normals, np.isin(binding, leaving) * 1.0, 1e-12)
        if not direction.any():
            return None
        steps = np.outer(0.7 ** np.arange(90), direction / np.abs(direction).max())
        points = self.point + self.sizes * np.hstack([np.zeros((len(steps), n)), steps])
        values = self.system.linear(points)[0]
        good = values[:, 0] <= KEPT_VIOLATION * self.minimizer.value
        good &= (values[:, 1:] >= -NEGLIGIBLE * self.sensitivity[1:]).all(axis=1)
        depth = np.where(good, (values / self.sensitivity)[:, leaving].min(axis=1), 0)
        return points[depth.argmax(), n:] if depth.max() > 0 else None

    def _solved(self, q: IndexMap, k: int) -> Iterator[IndexMap]:
        """q with one coordinate changed so that constraint k stays zero."""
        h, x = self.constraint.walls[k - 1], [*map(rational, self.x.tolist())]
        for j in self.n + np.argsort(-np.abs(self.gradients[k, self.n :])):
            groups = h.collect(int(j).__eq__)
            if (
                max(map(len, groups)) == 1
                and abs(self.gradients[k, j]) > 1e-6 * self.sensitivity[k]
            ):
                slope, rest = q(groups[int(j),]), q(groups.get((), Poly()))
                unit = 1 / slope(x)
                yield IndexMap({**q.images, int(j): -rest * unit}, int(j), slope * unit)

    def _leaving(self, left: dict[int, Poly]) -> list[int]:
        """The binding constraints on the index among those that may fail."""
        own = [k for k in self.minimizer.binding.tolist() if k in left]
        return [k for k in own if max(self.constraint.walls[k - 1].variables) >= self.n]

    def _maps(self, slope: Array, tracking: bool) -> Iterator[IndexMap]:
        """Candidates, the best first."""
        tangent = self._map(self.minimizer.y, slope)
        yield tangent
        if tracking:
            return
        if self._leaving(self._left(tangent)):
            with np.errstate(all="ignore"):
                fitted = self._fitted(slope, np.ones(slope.shape, bool))
                fitted = self._fitted(fitted, np.abs(fitted) > SPARSE)
            yield self._map(self.minimizer.y, fitted)
        curved = [k for k in self.minimizer.binding.tolist() if not self._vanishes(tangent, k)]
        if len(curved) == 1:
            yield from self._solved(tangent, curved[0])

    def _exact(self, q: IndexMap) -> IndexMap:
        """A map beside q that stays on or inside the binding constraints exactly, if one is found.

        For a translated and scaled set, the coefficients are short fractions, except for those
        of a point of the unit shape, which is drawn towards its centre.
        """
        walls = [self.constraint.walls[k - 1] for k in self.minimizer.binding.tolist()]

        def coefficient(j: int, m: tuple[int, ...], c: Rational, shrinking: float) -> Rational:
            short = short_fraction(c, 1000)
            near = abs(to_float(short - c)) < SNAP * self.sizes[j] / self.sizes[list(m)].prod()
            return short if near else rational(to_float(c) * (1 - shrinking))

        for shrinking in SHRINKINGS if q.solved < 0 else ():
            images = {
                j: Poly({m: coefficient(j, m, c, shrinking) for m, c in p.terms.items()})
                for j, p in q.images.items()
            }
            worst = (upper_bound(-h.substitute(images), self.spans) for h in walls)
            if all(most is not None and most <= 0 for most in worst):
                return IndexMap(images)
        return q

    def _cut(self, q: IndexMap) -> Cut | None:
        """None if q leaves a binding constraint or an equation."""
        left = self._left(q)
        if self._leaving(left) or max(left, default=0) > len(self.constraint.region.inequalities):
            return None
        q = self._exact(q)
        return self._guarded(q, {k: q(self.constraint.walls[k - 1]) for k in left})

    def _guarded(self, q: IndexMap, left: dict[int, Poly]) -> Cut:
        guards, lowest = list(left.values()), upper_bound(-q.denominator, self.spans)
        if lowest is None or lowest >= 0:
            guards.insert(0, q.denominator - POLE)
        return _claim(self.constraint, q, self.spans, guards)

    def cut(self, tracking: bool) -> Cut | None:
        """The cut with the fewest guards; None if no map is found that stays in the set near x."""
        slope, found = self._tangent(tracking), []
        for cut in filter(None, map(self._cut, self._maps(slope, tracking))):
            if not cut.guards:
                return cut
            found.append(cut)
        if found or tracking or not self.minimizer.violated:
            return min(found, key=lambda cut: len(cut.guards), default=None)
        inner = self._inside(self._leaving(self._left(self._map(self.minimizer.y, slope))))
        if inner is None:
            return None
        left = self._left(q := self._map(inner, slope))
        equations = max(left, default=0) > len(self.constraint.region.inequalities)
        return None if equations else self._guarded(q, left)
