"""Two exact rewritings of constraints on intervals, for when a first solve lacks digits.

`grade` cuts an interval around the points that matter, so that each part is scaled on its own.
`deflate` divides out roots that every x gives the slack, which leave the relaxation no interior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import chain

import numpy as np
from flint import fmpq_poly
from numpy.polynomial import chebyshev as cheb

from momentsip.algebra.dense import Array, as_dense, least_squares, mm, nonzero_or_one
from momentsip.algebra.exact import to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.roots import from_univariate, real_roots, series_roots, univariate
from momentsip.algebra.series import Series
from momentsip.reductions.program import Block, LinearSIP
from momentsip.reductions.region import Piece

WIDE_RANGE = 1e4  # a column's size over its value at a tight point
MAX_NEW_BLOCKS = 40
MAX_CENTRES = 4
SHARES = (1 / 4, 1 / 16, 1 / 64)  # of the half-width: distances of the cuts from a centre
IN_SPAN = 1e-13  # a row this close to a combination of the equalities is one
SIGNIFICANT = 1e-4  # a smaller row could be rounding, and is left to the exact division
MAX_DEGREE = 300


def _in_frame(f: Callable[[Array], Array], own: Frame, other: Frame, points: Array) -> Array:
    return f(own.inner(other.outer(points)))


def _part(block: Block, piece: Piece) -> list[Block]:
    """Blocks for a part of an interval. They inherit what was divided out of the whole."""
    assert block.remake is not None
    out, whole, divisor = [], block.domain.frame, block.divisor
    for b in block.remake(piece):
        frame = b.domain.frame
        roots = frame.inner(whole.outer(np.array(block.roots)))
        own = None if divisor is None else partial(_in_frame, divisor, whole, frame)
        inside = tuple(roots[np.abs(roots) <= 1 + 1e-12].clip(-1, 1).tolist())
        out.append(replace(b, roots=inside, divisor=own))
    return out


def _graded(block: Block, tight: Array) -> list[Block]:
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
    return [b for s in spans for b in _part(block, block.piece.on(block.piece.region.within([s])))]


def grade(sip: LinearSIP, tight: list[Array]) -> LinearSIP | None:
    """Cut around those tight points at which some column is tiny. None if there are none."""
    blocks = [b for block, own in zip(sip.blocks, tight) for b in _graded(block, own)]
    worthwhile = len(sip.blocks) < len(blocks) <= len(sip.blocks) + MAX_NEW_BLOCKS
    return replace(sip, blocks=tuple(blocks)) if worthwhile else None


def _without_common_factor(block: Block) -> list[Block]:
    """Divide exactly by the polynomial that all the parts share."""
    piece, frame = block.piece, block.domain.frame
    polys = {part: univariate(p) for part, p in piece.parts.items() if p}
    common = reduce(lambda a, b: a.gcd(b), polys.values(), fmpq_poly())
    low, high = (frame.center[0] + s * frame.radius[0] for s in (-1, 1))
    roots = [t for t in real_roots(common) if low <= t <= high]
    if not roots or low == high or block.remake is None:
        return [block]
    factor = Series.from_exact([frame.pull(from_univariate(common, 0))], 1, False)
    inner = frame.inner(np.array([*map(to_float, roots)])).clip(-1, 1)
    block = replace(block, roots=tuple(inner.tolist()), divisor=lambda u: factor(u[:, :1])[:, 0])
    ends, out = sorted({low, *roots, high}), []
    for span in zip(ends, ends[1:]):
        signed = common if common((span[0] + span[1]) / 2) > 0 else -common
        parts = {part: from_univariate(p // signed, 0) for part, p in polys.items()}
        out += _part(block, replace(piece, parts=parts, region=piece.region.within([span])))
    return out


def _deflated(block: Block, equalities: Array) -> tuple[Block, Array]:
    """The block without its forced roots, and the equalities with those that the roots imply."""
    table: Array = np.zeros((block.degree + 1, block.data.count))
    table[block.data.degrees[:, 0]] = as_dense(block.data.coefficients)
    units = nonzero_or_one(block.data.magnitudes)
    if not block.data.magnitudes[-1]:  # the equalities' constants must still be seen
        lengths = nonzero_or_one(np.abs(equalities / units)[:, :-1].max(axis=1, initial=0))
        units[-1] = np.abs(equalities[:, -1] / lengths).max() or 1.0

    def free(rows: Array) -> Array:
        """What is left of rows, in scaled columns, after the equalities are used."""
        basis = (equalities / units).T
        basis = basis / nonzero_or_one(np.abs(basis).max(axis=0, initial=0))
        return rows / units - mm(basis, least_squares(basis, (rows / units).T)).T

    def cleaned(rows: Array) -> Array:
        """Rounding errors in place of zeros would mislead the scaling."""
        relative = np.abs(rows / units)
        return rows * (relative > IN_SPAN * relative.max())

    mixed: Array = mm(free(table), np.random.default_rng(0).normal(size=len(units)))
    roots: list[float] = []
    for root in dict.fromkeys([-1.0, 1.0, *(u for u in series_roots(mixed) if abs(u) < 1 - 1e-6)]):
        count = 0
        while len(table) > 1:
            row = cleaned(np.asarray(cheb.chebval(root, table)))
            size = np.abs(row / units).max()
            spanned = size > SIGNIFICANT and np.abs(free(row[None])).max() <= IN_SPAN * size
            if not spanned:
                if abs(root) == 1 or count % 2 == 0:
                    break
                equalities = np.vstack([equalities, row])  # an inner root cannot change the sign
            quotients = [cheb.chebdiv(column, [-root, 1.0])[0] for column in table.T]
            table = np.column_stack([np.pad(q, (0, len(table) - 1 - len(q))) for q in quotients])
            table, count = cleaned(-table if root == 1 else table), count + 1
        roots += [root] * count
        if abs(root) < 1 and count % 2:  # what is left would change sign there
            equalities = np.vstack([equalities, table])
    if not roots:
        return block, equalities
    data = Series.from_rows(np.arange(len(table))[:, None], table)
    earlier = block.divisor or (lambda u: np.ones(len(u)))

    def divisor(u: Array) -> Array:
        return earlier(u) * (u[:, :1] - roots).prod(axis=1)

    divided = replace(block, data=data, roots=(*block.roots, *roots), divisor=divisor)
    return replace(
        divided, remake=None, precise=None, undivided=block.undivided or block
    ), equalities


def deflate(sip: LinearSIP) -> LinearSIP | None:
    """None if no slack has a forced root."""
    blocks, equalities = [], sip.equalities
    split = (_without_common_factor(b) if b.domain.is_interval else [b] for b in sip.blocks)
    for block in chain.from_iterable(split):
        plain = block.domain.is_interval and not block.size and block.error is None
        if plain and len(equalities) and 0 < block.degree <= MAX_DEGREE:
            block, equalities = _deflated(block, equalities)
        blocks.append(block)
    found = any(block.roots for block in blocks)
    return replace(sip, equalities=equalities, blocks=tuple(blocks)) if found else None
