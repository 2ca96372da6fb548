"""Adaptive Chebyshev interpolation of functions, to rounding level.

Papp, *Semi-infinite programming using high-degree polynomial interpolants and semidefinite
programming*, section 2.1. Where one polynomial will not do, an interval is cut at the end of its
longest resolvable prefix, which searches on kinks and grades towards singularities.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev as cheb

from momentsip.algebra.dense import EPS, Array, nonzero_or_one
from momentsip.algebra.nodes import chebyshev_points

Sampler = Callable[[Array], Array]  # points (N, n) to values (N, k)
Box = tuple[Array, Array]  # its lowest and highest corners

POINTS = {1: (32, 256), 2: (16, 48), 3: (12, 28)}  # per axis: a quick try, and the most
PIECE_POINTS = 64  # once an interval is cut, many low degrees cost less than a few high ones
MAX_PIECES = {1: 200, 2: 64, 3: 16}
MAX_TRIES = 4000  # fits in all; a noisy function would otherwise be cut for ever
NOISE = 4 * EPS  # coefficients below this share of the values are rounding errors
NOISY = 1e-13  # a flat tail up to this level is the function's own noise
MISMATCH = 200  # between the points, the error may be this many times the noise
WIDE_RANGE = 1e5  # values above this multiple of the typical size get pieces of their own
JUMP = 1e-6  # an error above this share of the typical size means a jump or a pole
CHECKS = 2000  # further points at which an interpolant is compared with the function


class Unresolved(Exception):
    """A function is not finite, or not resolvable, at a point."""

    def __init__(self, point: Array, finite: bool) -> None:
        self.point, self.finite = point, finite


class Fit(NamedTuple):
    box: Box
    degree: int  # per axis
    size: Array  # per column, the largest value on the box
    error: Array  # per column


def tensor_points(n: int, count: int) -> Array:
    axes = np.meshgrid(*[chebyshev_points(count)] * n, indexing="ij")
    return np.stack(axes, axis=-1).reshape(-1, n)


def tensor_coefficients(values: Array, n: int, count: int) -> Array:
    """From values (count**n, k) at `tensor_points` to coefficients (count, ..., count, k)."""
    out = values.reshape((count,) * n + (-1,))
    for axis in range(n):
        out = scipy.fft.dct(out, 2, axis=axis) / count
        np.moveaxis(out, axis, 0)[0] /= 2
    return out


def _tensor_values(coefficients: Array, points: Array) -> Array:
    out = None
    for axis in points.T:
        table = np.cos(np.outer(np.arccos(axis.clip(-1, 1)), np.arange(len(coefficients))))
        spec = "pi,i...->p..." if out is None else "pi,pi...->p..."
        out = np.einsum(spec, table, coefficients if out is None else out)
    return np.asarray(out)


class Interpolator:
    """Covers a box with pieces on which every column of a function is resolved.

    `landmarks` (L, n) are points at which narrow features may hide; interpolants must match there.
    """

    def __init__(self, f: Sampler, box: Box, landmarks: Array) -> None:
        self.f, self.box, self.n = f, box, len(box[0])
        rng, self._tries = np.random.default_rng(0), 0
        self._probes = np.vstack(
            [rng.uniform(-1, 1, (100, self.n)), np.sign(tensor_points(self.n, 2))]
        )
        spread = rng.uniform(*box, (CHECKS, self.n))
        ladder = np.outer([-1, 1], 10.0 ** -np.arange(1, 13)).ravel()[:, None, None]
        near = (landmarks[:40] + ladder * (box[1] - box[0])).reshape(-1, self.n).clip(*box)
        self._checks = np.vstack([spread, landmarks, near])
        self._checked = self._sample(self._checks)
        magnitudes = np.abs(self._checked)
        self.typical = np.maximum(
            np.median(magnitudes[:CHECKS], axis=0), magnitudes.max(axis=0) * 1e-3
        )
        self._common = np.maximum(np.quantile(magnitudes[:CHECKS], 0.1, axis=0), 1.0)

    def _sample(self, points: Array) -> Array:
        values = self.f(points)
        bad = np.flatnonzero(~np.isfinite(values).all(axis=1))
        if len(bad):
            raise Unresolved(points[bad[0]], finite=False)
        return values

    def _try(self, box: Box, count: int) -> Fit | None:
        middle, half = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2
        self._tries += 1
        if self._tries > MAX_TRIES:
            raise Unresolved(middle, finite=True)
        values = self._sample(middle + half * tensor_points(self.n, count))
        inside = ((self._checks >= box[0]) & (self._checks <= box[1])).all(axis=1)
        checks = np.vstack([(middle + half * self._probes).clip(*box), self._checks[inside]])
        wanted = np.vstack([self._sample(checks[: len(self._probes)]), self._checked[inside]])
        size = np.abs(np.vstack([values, wanted])).max(axis=0)
        if self.n == 1 and (size > WIDE_RANGE * (self._common + np.abs(values).min(axis=0))).any():
            return None
        # Rounding a point to a double already moves a steep function.
        shake = np.ptp(wanted, axis=0) * np.max(np.abs(middle) / np.where(half > 0, half, np.inf))
        scale = nonzero_or_one(
            np.maximum(np.maximum(size, np.minimum(self.typical, self._common)), shake)
        )
        coefficients = tensor_coefficients(values, self.n, count)
        order = np.indices((count,) * self.n).max(axis=0).ravel()
        envelope = np.zeros(count)
        np.maximum.at(envelope, order, (np.abs(coefficients) / scale).max(axis=-1).ravel())
        envelope = np.maximum.accumulate(envelope[::-1])[::-1]
        floor = envelope[-max(3, count // 10)]
        if floor > NOISY or (floor > NOISE and envelope[2 * count // 3] > 4 * floor):
            return None
        degree = max(0, int(np.count_nonzero(envelope > max(2 * floor, NOISE / 8))) - 1)
        kept = coefficients[(slice(degree + 1),) * self.n]
        found = _tensor_values(kept, (checks - middle) / nonzero_or_one(half))
        error = np.abs(found - wanted).max(axis=0)
        if (error > MISMATCH * max(floor, NOISE) * scale).any():
            return None
        return Fit(box, degree, size, error)

    def _fit(self, box: Box) -> Fit | None:
        quick, most = POINTS[self.n]
        return self._try(box, quick) or self._try(box, most)

    def _prefix(self, start: Array, end: Array) -> Fit:
        """The longest resolvable interval from `start`, to within what matters."""
        low, high, best = start, end, None
        for _ in range(1200):
            middle = (low + high) / 2
            if not low[0] < middle[0] < high[0]:
                break
            fit = self._try((start, middle), PIECE_POINTS)
            if fit is None:
                high = middle
                continue
            low, best = middle, fit
            if fit.degree > 2 * PIECE_POINTS // 3 or high - low < 1e-17 * (high - start):
                break  # the degree, not a kink, ends this piece
        if best is None:
            raise Unresolved(start, finite=True)
        return best

    def _halves(self, box: Box) -> list[Box]:
        """Along the axis whose coefficients fall most slowly; if all fall, along the longest."""
        count, half = POINTS[self.n][0], (box[1] - box[0]) / 2
        values = self._sample(box[0] + half * (1 + tensor_points(self.n, count)))
        sizes = np.abs(tensor_coefficients(values, self.n, count))
        sizes /= nonzero_or_one(np.abs(values).max(axis=0))
        tails = np.array([np.moveaxis(sizes, j, 0)[-3:].max() for j in range(self.n)])
        axis = np.argmax(
            tails if tails.max() > NOISY else half / nonzero_or_one(self.box[1] - self.box[0])
        )
        low, high = box[0].copy(), box[1].copy()
        low[axis] = high[axis] = (low[axis] + high[axis]) / 2
        return [(low, box[1]), (box[0], high)]

    def pieces(self) -> list[Fit]:
        """Raises `Unresolved` with the place of a pole, a jump or a value that is not finite."""
        fits: list[Fit] = []
        pending = [self.box]
        while pending:
            box = pending.pop()
            if len(fits) + len(pending) > MAX_PIECES[self.n]:
                raise Unresolved((box[0] + box[1]) / 2 if self.n > 1 else box[0], finite=True)
            fit = self._try(box, PIECE_POINTS) if fits and self.n == 1 else self._fit(box)
            if fit is None and self.n > 1:
                pending += self._halves(box)
                continue
            if fit is None:
                fit = self._prefix(*box)
                pending.append((fit.box[1], box[1]))
            if (fit.error > JUMP * np.maximum(self.typical, fit.size)).any():
                raise Unresolved(fit.box[1], finite=True)
            fits.append(fit)
        return fits


def turning_points(f: Sampler, box: Box) -> Array:
    """Zeros and extrema of a tame scalar function: where a function *of* it may change fast."""
    n = len(box[0])
    count = POINTS[n][0] * (2 if n == 1 else 1)
    middle, half = (box[0] + box[1]) / 2, (box[1] - box[0]) / 2
    grid = tensor_points(n, count)
    values = f(middle + half * grid)
    if not np.isfinite(values).all():
        return np.zeros((0, n))
    c = tensor_coefficients(values, n, count)
    if n == 1:
        tame = cheb.chebtrim(c[:, 0], 1e-14 * np.abs(c).max())
        roots = np.concatenate([cheb.chebroots(tame), cheb.chebroots(cheb.chebder(tame))])
        return middle + half * roots.real[(abs(roots.imag) < 0.01) & (abs(roots.real) <= 1), None]
    found = grid[[values.argmin(), values.argmax(), np.abs(values).argmin()]]
    for radius in 0.5 ** np.arange(1, 40):  # pattern search on a shrinking grid
        trials = (found[:, None] + radius * np.sign(tensor_points(n, 3))).clip(-1, 1)
        scores = f(middle + half * trials.reshape(-1, n)).reshape(3, -1)
        found = trials[
            range(3), [scores[0].argmin(), scores[1].argmax(), np.abs(scores[2]).argmin()]
        ]
    return middle + half * found
