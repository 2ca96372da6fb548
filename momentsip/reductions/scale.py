"""Scaling of rows, unknowns and objective, and orthonormalization of ill-conditioned columns.

The scaling fits the logarithms of the entries by least squares, so the scaled program is the
same whatever units the user chose.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import lapack

from momentsip.algebra.balls import TINY
from momentsip.algebra.dense import (
    Array,
    Matrix,
    as_dense,
    dot,
    largest,
    least_squares,
    mm,
    nonzero_or_one,
)
from momentsip.algebra.series import DENSE_ENTRIES, compact
from momentsip.reductions.program import LinearSIP

SWEEPS = 30
FINITE_WEIGHT = 1e-3  # a loose bound such as x <= 1e9 must not set the scale
ILL_CONDITIONED = 1e3  # columns are orthonormalized above this condition number
DEPENDENT = 1e-14  # directions weaker than this are rounding errors, and are not amplified
RANK_GAP = 1e3
ORTHONORMAL_WORK = 2e9  # flops


@dataclass(frozen=True, eq=False)
class Conditioned:
    """`program` in unknowns w, where the original (x, 1) is `transform` (w, 1).

    The original objective is `unit` times the program's, plus `offset`.
    """

    program: LinearSIP
    transform: Matrix
    unit: float
    offset: float
    rank_in_doubt: bool = False  # the columns fade into rounding, so some of them go unseen

    @property
    def sizes(self) -> Array:
        """How far each original unknown moves for a unit step in w."""
        return largest(self.transform[:-1][:, :-1], 1)

    def objective(self, w: Array) -> float:
        return self.unit * dot(self.program.cost[:-1], w) + self.offset

    def inner(self, x: Array) -> Array:
        transform = as_dense(self.transform)[:-1]
        sizes = nonzero_or_one(self.sizes)
        return least_squares(
            transform[:, :-1] / sizes[:, None], (x - transform[:, -1]) / sizes, 0.0
        )

    def outer(self, w: Array) -> Array:
        return mm(self.transform, np.append(w, 1.0))[:-1]


def _column_scales(blocks: Array, finite: Array) -> Array:
    """Scales with the constant's equal to 1, from the magnitudes in each row."""
    sizes = np.vstack([blocks, finite])
    weights = (sizes > 0) * np.repeat([1.0, FINITE_WEIGHT], [len(blocks), len(finite)])[:, None]
    logs, columns = np.log2(nonzero_or_one(sizes)), np.zeros(sizes.shape[1])
    weights *= (sizes > 0).sum(axis=1, keepdims=True) > 1
    by_row, by_column = (nonzero_or_one(weights.sum(axis=a)) for a in (1, 0))
    row_logs, column_logs = (weights * logs).sum(axis=1), (weights * logs).sum(axis=0)
    for _ in range(SWEEPS):
        rows = -(row_logs + mm(weights, columns)) / by_row
        last, columns = columns, -(column_logs + mm(weights.T, rows)) / by_column
        if np.abs(columns - last).max() < 0.05:
            break
    tied = weights[:, -1].any()
    return 2.0 ** np.round(
        np.append(columns[:-1] - columns[-1] * tied, 0) * np.append(weights[:, :-1].any(axis=0), 1)
    )


def unit_rows(rows: Array) -> Array:
    return rows / nonzero_or_one(largest(rows, 1))[:, None]


def _mixes_unknowns(sip: LinearSIP) -> bool:
    """Whether any row holds two unknowns. If none does, the columns are orthogonal already."""
    parts = [*(b.data.coefficients for b in sip.blocks), sip.inequalities, sip.equalities]
    return any((rows[:, :-1] != 0).sum(axis=1).max(initial=0) > 1 for rows in parts)


def orthonormalizer(stack: Array, limit: float = ILL_CONDITIONED) -> tuple[Array, bool] | None:
    """A matrix that makes the columns orthonormal, if they are far from it, and whether their
    rank is in doubt: exact dependence leaves a wide gap in the spectrum."""
    lengths = nonzero_or_one(np.linalg.norm(stack, axis=0))
    root, failed = lapack.dpotrf(mm(stack.T, stack) / np.outer(lengths, lengths))
    if not failed and lapack.dtrcon(root)[0] * limit > 1:
        return None  # a cheap test that spares most problems the decomposition
    padded = np.vstack(
        [stack / lengths, np.zeros((max(0, stack.shape[1] - len(stack)), stack.shape[1]))]
    )
    _, spectrum, directions = scipy.linalg.svd(padded, full_matrices=False, lapack_driver="gesvd")
    real = spectrum > DEPENDENT * spectrum[0]
    if not real.any() or spectrum[real][-1] * limit > spectrum[0]:
        return None
    in_doubt = not real.all() and spectrum[real][-1] < RANK_GAP * DEPENDENT * spectrum[0]
    return directions.T / np.where(real, spectrum, spectrum[0]) / lengths[:, None], bool(in_doubt)


def _applied(sip: LinearSIP, matrix: Matrix) -> LinearSIP:
    """The program in new unknowns, with every row and block scaled to size one."""
    blocks = []
    for block in sip.blocks:
        size = float(largest(mm(block.data.coefficients, matrix), 0).max(initial=0))
        blocks.append(
            block.transformed(matrix, 2.0 ** -round(math.log2(size if size > TINY else 1.0)))
        )
    inequalities, equalities = (
        unit_rows(mm(r, matrix)) for r in (sip.inequalities, sip.equalities)
    )
    return LinearSIP(mm(matrix.T, sip.cost), inequalities, equalities, tuple(blocks))


def _deciding(sip: LinearSIP, sizes: Array, origin: Array) -> Array:
    """Of each constraint's pieces, the one that says how far the unknowns must move from the
    origin: the most violated, or else the tightest. Faint tails and remote slack say nothing."""
    pieces = defaultdict(list)
    for i, block in enumerate(sip.blocks):
        pieces[block.source].append(i)
    chosen = []
    for own in pieces.values():
        depths, lengths = np.zeros(len(own)), nonzero_or_one(sizes[own, :-1].max(axis=1, initial=0))
        for k, block in enumerate(sip.blocks[i] for i in own if len(own) > 1):
            probes = np.cos(np.pi * np.random.default_rng(0).random((40, block.data.n)))
            depths[k] = -block.data.combine(origin)(probes).min()
        violated = (depths / lengths).max() > 0
        margins = np.where(sizes[own, -1] > 0, sizes[own, -1], np.inf)
        row = sizes[own[np.argmax(depths / lengths) if violated else np.argmin(margins / lengths)]]
        others = sizes[own].max(axis=0)  # for the unknowns that this piece lacks
        chosen.append(np.where(row > 0, row, others))
    return np.array(chosen).reshape(-1, sizes.shape[1])


def _extreme_scales(sizes: Array, scales: Array, stretch: int) -> Array:
    """The largest or the smallest size that any one block suggests for each unknown."""
    with np.errstate(all="ignore"):
        logs = stretch * np.log2(sizes[:, -1:] / sizes)
    best = np.where(np.isfinite(logs), logs, -np.inf).max(axis=0, initial=-np.inf)
    return np.where(np.isfinite(best), 2.0 ** np.round(stretch * best.clip(-900, 900)), scales)


def _scaled_and_shifted(scales: Array, origin: Array) -> Matrix:
    """The diagonal matrix of the scales, with the origin as its last column."""
    m = len(scales) - 1
    if len(scales) ** 2 <= DENSE_ENTRIES:
        return np.column_stack([np.diag(scales)[:, :-1], origin])
    shift = sparse.csr_array((origin[:-1], (np.arange(m), np.full(m, m))), (m + 1, m + 1))
    return compact(sparse.diags_array(scales) + shift)


def condition(sip: LinearSIP, centre: Array | None = None, stretch: int = 0) -> Conditioned:
    """With a `centre`, the new unknowns measure the way from it, in units of the slack there.

    Solving again around a first answer then gains as many digits as the slack is smaller than
    its terms: all of them, for an approximation error of 1e-10. A `stretch` of 1 or -1 scales
    the unknowns as large or as small as any block would have them.
    """
    m = sip.count
    origin = np.append(np.zeros(m) if centre is None else centre, 1.0)
    sizes = np.array([largest(b.data.coefficients, 0) for b in sip.blocks]).reshape(-1, m + 1)
    sizes[:, -1] = [np.abs(mm(b.data.coefficients, origin)).max(initial=0) for b in sip.blocks]
    finite = np.abs(np.vstack([sip.inequalities, sip.equalities]))
    if centre is not None and sizes[:, -1].any():
        finite[:, -1] = 0
    scales = _column_scales(_deciding(sip, sizes, origin), finite)
    if stretch:
        scales = _extreme_scales(sizes, scales, stretch)
    transform = _scaled_and_shifted(scales, origin)
    program = _applied(sip, transform)
    in_doubt = False
    height = sum(len(b.data.slots) for b in sip.blocks) + len(finite)
    if sip.blocks and height * m * m < ORTHONORMAL_WORK and _mixes_unknowns(sip):
        parts = [as_dense(b.data.coefficients) for b in program.blocks]
        change = orthonormalizer(
            np.vstack([*parts, program.inequalities, program.equalities])[:, :-1]
        )
        if change is not None:
            transform, in_doubt = mm(transform, scipy.linalg.block_diag(change[0], 1.0)), change[1]
            program = _applied(sip, transform)
    return _with_unit_cost(program, transform, in_doubt)


def in_unknowns(sip: LinearSIP, transform: Matrix) -> Conditioned:
    """For a change of unknowns that the caller has chosen."""
    return _with_unit_cost(_applied(sip, transform), transform, False)


def _with_unit_cost(program: LinearSIP, transform: Matrix, in_doubt: bool) -> Conditioned:
    unit = float(np.abs(program.cost[:-1]).max(initial=0)) or 1.0
    cost = np.append(program.cost[:-1] / unit, 0.0)
    scaled = LinearSIP(cost, program.inequalities, program.equalities, program.blocks)
    return Conditioned(scaled, transform, unit, float(program.cost[-1]), in_doubt)
