"""Active points in the user's coordinates, gathered over the blocks of each constraint."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from momentsip.algebra.dense import EPS, Array, mm, nonzero_or_one
from momentsip.reductions.program import Block

SAME_POINT = 1e-7  # of the set's extent
ACTIVE = 1e-6  # a slack below this share of its terms, and of its own range, is zero
VANISHED = 1e-8  # the same of the block's largest terms, for where its own all vanish


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Where a for-all constraint is tight.

    Attributes
    ----------
    points
        Shape (r, n), in the user's coordinates, with columns in the set's variable order.
    weights
        Shape (r,): the multipliers, which may be zero.
    at_infinity
        Shape (s, n): unit directions in which the constraint is tight at infinity.
    """

    points: Array
    weights: Array
    at_infinity: Array


def merge_points(points: Array, weights: Array, extent: Array | float) -> tuple[Array, Array]:
    """Sorted distinct points, with the weights of repeats added up."""
    if not len(points):
        return points, weights
    scaled = points / extent
    first = (np.abs(scaled[:, None] - scaled).max(axis=2) < SAME_POINT).argmax(axis=1)
    kept = np.unique(first)
    kept = kept[np.lexsort(scaled[kept].round(6).T[::-1])]
    return points[kept] + 0.0, np.bincount(first, weights)[kept]


def rounding_noise(block: Block, point: Array, points: Array) -> Array:
    """The error in a block's slack at these points, for `point` = (x, 1)."""
    noise = 2 * EPS * mm(block.data.sizes_at(points), np.abs(point))
    if block.data.chebyshev:
        noise += 2 * EPS * np.abs(mm(block.data.coefficients, point)).sum()
    return noise if block.error is None else noise + block.error @ np.abs(point)


def are_active(block: Block, point: Array, sizes: Array, points: Array, leeway: float) -> Array:
    """Which points are active for `point` = (x, 1), whose own error may leave `leeway` at them.

    `sizes` are the natural sizes of the unknowns.
    """
    rows, noise = block.rows(points), rounding_noise(block, point, points)
    values, terms = mm(rows, point), mm(np.abs(rows), np.abs(point))
    overall = float(block.data.magnitudes @ (np.abs(point) + np.append(sizes, 0.0)))
    extent = float(np.abs(mm(block.data.coefficients, point)).sum())
    factor = np.abs(block.factor(points))
    unit = np.where(block.is_infinite(points) | (factor == 0), np.inf, factor)  # the user's 1
    small = ACTIVE * terms + np.minimum(VANISHED * overall, ACTIVE * unit)
    is_noise = extent <= VANISHED * overall and -(values + noise).min(initial=0) >= ACTIVE * extent
    return values <= np.minimum(small, np.inf if is_noise else ACTIVE * extent + leeway) + 8 * noise


def gather_active(found: Sequence[tuple[Block, Array, Array]]) -> dict[int, ActiveSet]:
    """From each block's active points and weights to one set per constraint."""
    by_source: dict[int, list[tuple[Array, ...]]] = defaultdict(list)
    for block, points, weights in found:
        n = len(block.piece.coordinates)
        extent = block.domain.frame.floats[1][:n] if block.domain.n >= n else np.ones(n)
        multipliers = weights * block.factor(points)
        by_source[block.source].append(
            (block.user_points(points), multipliers, block.is_infinite(points), extent)
        )
        if block.roots:
            zeros = np.zeros(len(block.roots))
            by_source[block.source].append((np.array(block.roots), zeros, zeros > 0, extent))
    out = {}
    for source, parts in by_source.items():
        points, weights, far = (np.concatenate([part[i] for part in parts]) for i in range(3))
        extent = nonzero_or_one(np.max([part[3] for part in parts], axis=0))
        directions = merge_points(points[far], weights[far], 1e3)[0]
        out[source] = ActiveSet(*merge_points(points[~far], weights[~far], extent), directions)
    return out
