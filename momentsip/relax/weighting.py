"""Weights for data of wide range.

Values at points carry only absolute accuracy. If a slack reaches 3e9 in a corner and the optimum
is decided where it is small, the points, the bases and the rows must all be chosen under its size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from momentsip.algebra.dense import Array, mm
from momentsip.reductions.program import Block
from momentsip.relax.cost import Estimate
from momentsip.relax.representations import WeightFunction

WIDE_RANGE = 1e4  # largest size over the size where it matters
FORESEEN_RANGE = 1e5  # before any solve, a wider range is asked for, since the guess is rough
FORESEEN_DEGREE = 8
MAX_POINTS = 5000


def weight_function(block: Block, x: Array | None, near: Array | None) -> WeightFunction | None:
    """Weights by the size of the block's terms at x, if that is much smaller at `near` than
    elsewhere. Without x and `near`, the constant term and its smallest values stand in."""
    domain = block.domain
    if block.size or not domain.bounded or domain.region.equalities:
        return None
    if math.comb(domain.n + block.degree, domain.n) > MAX_POINTS:
        return None
    weights = np.abs(np.append(np.zeros(block.data.count - 1) if x is None else x, 1.0))

    def size(points: Array) -> Array:
        return mm(np.abs(block.data(points)), weights)

    probes = np.random.default_rng(0).uniform(-1.2, 1.2, (200, domain.n)).clip(-1, 1)
    sizes = size(probes)
    if x is None and np.ptp(np.sign(block.data(probes)[:, -1])):
        return None  # it is small only because it crosses zero
    if near is None or not len(near):
        near, floor = probes[np.argsort(sizes)[:8]], np.quantile(sizes, 0.02)
    else:
        floor = np.median(size(near))
    floor = max(floor, 1e-12 * sizes.max())
    if not sizes.max() > (FORESEEN_RANGE if x is None else WIDE_RANGE) * floor:
        return None
    return lambda points: 1 + size(points) / floor, near


def foreseen_weighting(
    blocks: Sequence[Block], estimates: Sequence[Estimate]
) -> dict[int, WeightFunction]:
    """Weights for large blocks, on which a first solve without them would be dear."""
    found = {
        i: weight_function(block, None, None)
        for i, (block, estimate) in enumerate(zip(blocks, estimates))
        if block.domain.n > 1 and block.error is None
        if block.data.column(block.data.count - 1).degree >= FORESEEN_DEGREE
        if estimate.representation == "interpolant"
    }
    return {i: weighting for i, weighting in found.items() if weighting}
