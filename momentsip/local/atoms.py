"""Candidate points from a solved relaxation, and the report on flat truncation."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentsip.algebra import bases
from momentsip.algebra.dense import Array, eigh, least_squares
from momentsip.algebra.functional import Functional, flat_order
from momentsip.reductions.program import Block
from momentsip.relax.putinar import Module

RANK_SIZE = 130  # larger moment matrices are not worth a rank for every order
RANKED_CLIQUES = 30
MAX_STITCHED = 16  # combinations of the cliques' atoms that are followed
AGREEMENT = 0.02  # two cliques' atoms are one if they agree this well on shared variables


@dataclass(frozen=True, eq=False)
class Reading:
    """`ranks` of the moment matrices by order, if they were computed, and points to start from."""

    ranks: tuple[int, ...]
    flat: bool
    points: Array


def _cell(block: Block, moments: Functional, i: int, j: int, rows: Array) -> Array:
    """Moments of v_i v_j times each basis element."""
    shift = bases.variable_keys(block.domain.n + np.array([i, j])).sum(keepdims=True)
    return moments[bases.keys_of(rows, np.arange(block.domain.n)) + shift]


def trace_moments(block: Block, moments: Functional, order: int) -> Functional:
    """The scalar measure behind a matrix-valued one."""
    if not block.size:
        return moments
    rows = bases.exponents(block.domain.n, 2 * order)
    trace = np.sum([_cell(block, moments, i, i, rows) for i in range(block.size)], axis=0)
    return Functional.of(bases.keys_of(rows, np.arange(block.domain.n)), trace, moments.chebyshev)


def dual_vectors(block: Block, moments: Functional, order: int, points: Array) -> Array:
    """Points with the eigenvectors of their matrix weights, fitted to the moments.

    Where an eigenvalue of the slack is multiple, only these say which vectors are loaded.
    """
    rows = bases.exponents(block.domain.n, 2 * order)
    i, j = np.triu_indices(block.size)
    wanted = np.column_stack(
        [_cell(block, moments, a, b, rows) for a, b in zip(i.tolist(), j.tolist())]
    )
    weights = np.zeros((len(points), block.size, block.size))
    weights[:, i, j] = weights[:, j, i] = least_squares(
        bases.vandermonde(points, rows, moments.chebyshev).T, wanted, 1e-7
    )
    values, vectors = np.linalg.eigh(weights)
    point, which = np.nonzero(values > 1e-6 * values.max(initial=0))
    return np.hstack([points[point], vectors[point, :, which]])


def _stitch(moments: Functional, cliques: list[Array], order: int, n: int) -> Array:
    """Join the cliques' atoms along the running intersection order."""
    mass = moments[np.zeros(1, np.uint64)][0]
    keys = bases.variable_keys(np.arange(n))
    mean, square = moments[keys] / mass, moments[keys + keys] / mass
    variance = ((square + 1) / 2 if moments.chebyshev else square) - mean**2
    points, known = mean[None].copy(), variance < AGREEMENT**2 / 10
    for clique in cliques:
        if known[clique].all():
            continue
        atoms = next(
            iter(moments.atoms(clique, max(order - 1, 1) if order > 1 else 0)), mean[None, clique]
        )
        shared = known[clique]
        distance = np.abs(points[:, None, clique[shared]] - atoms[:, shared]).max(axis=2, initial=0)
        left, right = np.nonzero(distance <= distance.min(axis=1, keepdims=True) + AGREEMENT)
        points = points[left[:MAX_STITCHED]]
        points[:, clique[~shared]] = atoms[right[:MAX_STITCHED]][:, ~shared]
        known[clique] = True
    signs = np.random.default_rng(0).choice([-1, 1], n)
    spread = np.sqrt(np.maximum(variance, 0)) * signs
    return (
        np.vstack([points, mean + spread])
        if len(points) == 1 and np.abs(spread).max() > AGREEMENT
        else points
    )


def _gaussian(moments: Functional, n: int) -> Array:
    """The mean, and draws with the measure's covariance, for when atoms cannot be read."""
    second = moments.matrix(np.arange(n), 1)
    mean = second[0, 1:] / second[0, 0]
    (values,), (vectors,) = eigh((second[1:, 1:] / second[0, 0] - np.outer(mean, mean))[None])
    if values[-1] < AGREEMENT**2:
        return mean[None]
    draws = (
        np.random.default_rng(0).normal(size=(4, n)) * np.sqrt(np.maximum(values, 0))
    ) @ vectors.T
    return np.vstack([mean, mean + draws, mean - draws])


def read_moments(block: Block, module: Module, moments: Functional) -> Reading:
    domain, k = block.domain, module.order
    moments = trace_moments(block, moments, k)
    nothing = Reading((), False, np.zeros((0, domain.n)))
    if not (np.isfinite(moments.values).all() and moments[np.zeros(1, np.uint64)][0] > 0):
        return nothing
    step = max(1, (domain.degree + 1) // 2)
    sizes = [len(bases.exponents(len(c), k)) for c in module.cliques]
    ranks: list[tuple[int, ...]] = []
    if len(sizes) <= RANKED_CLIQUES and (
        max(sizes) <= RANK_SIZE or domain.n > 1 and max(sizes) <= 4 * RANK_SIZE
    ):
        ranks = [moments.ranks(clique, k) for clique in module.cliques]
    flat = [flat_order(r, step, block.least_order) for r in ranks]
    reading = replace(
        nothing, ranks=tuple(map(max, zip(*ranks))), flat=bool(flat) and None not in flat
    )
    if domain.is_interval and not block.size or not k:
        return reading  # the slack's own minima are better than atoms
    if len(module.cliques) > 1:
        return replace(reading, points=_stitch(moments, module.cliques, k, domain.n))
    level = flat[0] - 1 if reading.flat and flat[0] else None
    if level is None:  # the highest order at which the rank still holds level, or else the last two
        level = next(
            (t - 1 for t in range(k, 0, -1) if ranks and ranks[0][t] == ranks[0][t - 1]), None
        )
    orders = [level] if level is not None else range(max(k - 2, 1), k)
    found = [
        p
        for t in orders
        for p in moments.atoms(module.cliques[0], t)[: 1 if reading.flat else 2]
        if len(p) <= 60
    ]
    return replace(
        reading,
        points=np.vstack(
            [*found, *([] if reading.flat and found else [_gaussian(moments, domain.n)])]
        ),
    )
