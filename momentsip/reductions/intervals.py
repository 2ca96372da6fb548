"""Subdividing an interval of wide range around the points that matter, to scale each part."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.reductions.program import Block, LinearSIP

WIDE_RANGE = 1e4  # a column's size over its value at a tight point
MAX_NEW_BLOCKS = 40
MAX_CENTRES = 4
SHARES = (1 / 4, 1 / 16, 1 / 64)  # of the half-width: distances of the cuts from a centre


def _parts(block: Block, tight: Array) -> list[Block]:
    if not block.domain.is_interval or block.remake is None or not block.domain.frame.radius[0]:
        return [block]
    faint = (np.abs(block.data(tight)) * WIDE_RANGE < block.data.magnitudes).any(axis=1)
    centres = np.unique(np.round(tight[faint, 0] * 64) / 64)
    if not len(centres):
        return [block]
    cuts = (centres[:, None] + np.outer([-1, 1], SHARES).ravel()).ravel()
    if len(centres) > MAX_CENTRES:  # a whole stretch is too faint to have true minima
        cuts = np.linspace(-1, 1, 9)
    ends = [
        block.domain.frame.exact_outer(u[None])[0] for u in np.unique([-1, *cuts.clip(-1, 1), 1])
    ]
    spans = zip(ends, ends[1:])
    pieces = (block.piece.on(block.piece.region.within([span])) for span in spans)
    return [replace(b, roots=block.roots) for piece in pieces for b in block.remake(piece)]


def subdivided(sip: LinearSIP, tight: list[Array]) -> LinearSIP | None:
    """Cut around those tight points at which some column is tiny. None if there are none."""
    blocks = [b for block, own in zip(sip.blocks, tight) for b in _parts(block, own)]
    worthwhile = len(sip.blocks) < len(blocks) <= len(sip.blocks) + MAX_NEW_BLOCKS
    return replace(sip, blocks=tuple(blocks)) if worthwhile else None
