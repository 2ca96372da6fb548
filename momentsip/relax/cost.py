"""Estimates of work and memory, which choose a representation and refuse what cannot fit."""

from __future__ import annotations

import math
from typing import NamedTuple

from momentsip.algebra.dense import Array
from momentsip.conic.solve import prefers_dual
from momentsip.reductions.program import Block
from momentsip.relax.putinar import Shape

ITERATIONS = 15
GATHER = 60  # flops that one indexed or elementwise operation costs in time
COSINE_ORDER = 120  # from here on, cosine transforms beat the rank-one products
TERM_SHARE = 0.1  # term sparsity rarely keeps more than this of a clique's moments


class Estimate(NamedTuple):
    representation: str  # the cheapest, should the module have no structure
    moments: int
    largest: int  # the largest block's size
    flops: float
    memory: float


def _float(value: int) -> float:
    return float(min(value, 10**60))


def estimate(
    block: Block, shape: Shape, cliques: list[Array], unknowns: int, native: bool
) -> Estimate:
    """From counts alone, so it takes no time however large the relaxation is."""
    k, domain, width = shape.order, block.domain, max(1, block.size)
    halves = [0, *((g.degree + 1) // 2 for g in domain.weights)]
    widest = max(map(len, cliques))
    counts = [math.comb(len(c) + 2 * k, 2 * k) * width * (width + 1) // 2 for c in cliques]
    per_clique = halves if len(cliques) == 1 else [0] + [1] * widest
    sizes = [_float(width * math.comb(widest + k - d, widest)) for d in per_clique if d <= k]
    largest = _float(max(counts))
    share = sum(map(_float, counts)) / largest
    area, volume = sum(s * s for s in sizes), sum(s**3 for s in sizes)
    if shape.sparsity == "term" and not block.data.chebyshev:
        largest = max(1.0, min(largest * TERM_SHARE, 20 * sizes[0]) ** 0.8)
        return Estimate(
            "coefficients",
            sum(counts),
            int(sizes[0]),
            ITERATIONS * share * largest**3,
            share * (100 * largest**2 + 200 * area),
        )
    side = largest
    if (
        native
        and len(cliques) == 1
        and prefers_dual(largest, dual := area / 2 + sum(sizes) / 2 + unknowns - largest)
    ):
        side = max(dual, unknowns, 1)
    spread = 2.0 ** min(widest, k) if block.data.chebyshev or k > 4 else 1.0  # terms per product
    touched = side * sizes[0] ** 2 + sum(min(side, s * s) * s * s for s in sizes[1:])
    options = {"coefficients": GATHER * spread * touched / 2 + 4 * spread * area * sizes[0] ** 2}
    plain = domain.bounded and len(cliques) == 1 and not block.size and not domain.region.equalities
    if plain and side == largest and (native or domain.n == 1):
        setup = 0 if domain.n <= 2 else 2 * largest**3 / ITERATIONS
        options["interpolant"] = (
            largest * largest * (2 * sum(sizes) + GATHER * len(sizes) / 2)
            + 14 * largest * area
            + setup
        )
    name = min(options, key=options.__getitem__)
    if "interpolant" in options and domain.n <= 2 and k > 2 * domain.n - 2:
        name = "interpolant"  # few variables: better conditioned, and no slower
    work, memory = options[name], 8 * (4 * side**2 + 12 * area + 40 * spread * area)
    if name == "interpolant":
        memory = 8 * (6 * largest**2 + 12 * area + 3 * largest * sum(sizes))
    if plain and domain.is_interval and k >= COSINE_ORDER and native:
        name, work, memory = "cosine", 20 * GATHER * largest**2, 8 * (1.5 * largest**2 + 5 * area)
    if not native:  # other solvers hold each constraint matrix in full
        work, memory = (
            2 * largest * largest * area + 4 * largest * volume,
            memory + 40 * largest * area,
        )
    flops = ITERATIONS * share * (work + 14 * volume + side**3 / 3)
    return Estimate(name, sum(counts), int(sizes[0]), flops, share * memory)
