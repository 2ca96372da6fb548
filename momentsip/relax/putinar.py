"""The truncated quadratic module of one block: which weights, times squares on which bases.

    slack = sum of weight_i * (sum of squares) + sum of equality_j * polynomial

Guo, section 3.1. Sizes are counted before any basis is listed, so that a relaxation that is too
large is refused at once.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from momentsip.algebra import bases
from momentsip.algebra.dense import Array, independent_columns
from momentsip.algebra.exact import Poly, to_float
from momentsip.reductions.program import Block
from momentsip.relax import sparsity

SPARSITIES = ("auto", "dense", "correlative", "term")
SMALL_MOMENTS = 150  # so few moments are solved faster than structure is found
CLIQUE_GAIN = 0.5  # "auto" uses cliques when they leave at most this share of the moments
MAX_PRODUCTS = 60
MAX_CURVED = 5
MONOMIAL_ORDER = 4  # above this, moment matrices on monomials are too ill-conditioned


@dataclass(frozen=True)
class Shape:
    """What to build for a block. `products` is the most constraints multiplied in one weight;
    with `linear_only`, those that are not linear are multiplied only in pairs, if they are few."""

    order: int
    sparsity: str = "auto"
    products: int = 1
    linear_only: bool = False


@dataclass(frozen=True, eq=False)
class Multiplier:
    """A weight or an equality, with the basis `rows` over `variables` that multiplies it."""

    weight: Poly
    variables: Array
    rows: Array
    factors: tuple[Poly, ...] = ()  # of a weight that is a product of the set's constraints

    def terms(self, chebyshev: bool) -> tuple[Array, Array]:
        """The weight as (exponents over `variables`, coefficients)."""
        terms = self.weight.chebyshev_terms() if chebyshev else self.weight.terms
        at = {v: i for i, v in enumerate(self.variables.tolist())}
        rows = np.zeros((len(terms), len(at)), np.int32)
        for i, m in enumerate(terms):
            for v in m:
                rows[i, at[v]] += 1
        return rows, np.array([to_float(c) for c in terms.values()])


@dataclass(frozen=True, eq=False)
class Module:
    """`kind` says which structure was used. It is `whole` if there was none to use."""

    order: int
    cliques: list[Array]
    squares: list[Multiplier]
    ideal: list[Multiplier]
    chebyshev: bool
    kind: str
    whole: bool


def moment_count(cliques: list[Array], order: int) -> int:
    return sum(math.comb(len(c) + 2 * order, 2 * order) for c in cliques)


def find_cliques(block: Block, shape: Shape) -> list[Array]:
    n, region = block.domain.n, block.domain.region
    whole = [np.arange(n)]
    dense = moment_count(whole, shape.order)
    if shape.sparsity == "dense" or n == 1 or (shape.sparsity == "auto" and dense <= SMALL_MOMENTS):
        return whole
    cliques = sparsity.variable_cliques(block.data, [*block.domain.weights, *region.equalities], n)
    pays = shape.sparsity != "auto" or moment_count(cliques, shape.order) <= CLIQUE_GAIN * dense
    return cliques if pays else whole


def _products(block: Block, shape: Shape) -> dict[Poly, tuple[Poly, ...]]:
    """Schmudgen's further weights with their factors, the fewest first."""
    factors = [
        g for g in block.domain.region.inequalities if g.degree == 1 or not shape.linear_only
    ]
    found: dict[Poly, tuple[Poly, ...]] = {}
    for count in range(2, min(shape.products, len(factors), 2 * shape.order) + 1):
        if shape.linear_only and len(found) + math.comb(len(factors), count) > MAX_PRODUCTS:
            break
        for chosen in combinations(factors, count):
            if sum(g.degree for g in chosen) <= 2 * shape.order:
                product = math.prod(chosen[1:], start=chosen[0])
                found[product.normalized()] = chosen
    curved = [g for g in block.domain.region.inequalities if g.degree > 1]
    if shape.linear_only and shape.products > 1 and len(curved) <= MAX_CURVED:
        pairs = (
            (a, b) for a, b in combinations(curved, 2) if a.degree + b.degree <= 2 * shape.order
        )
        found.update({(a * b).normalized(): (a, b) for a, b in pairs})
    return {g: own for g, own in found.items() if g not in block.domain.weights}


def _modulo(square: Multiplier, ideal: list[Multiplier], chebyshev: bool) -> Multiplier:
    """Drop basis elements that the equalities make dependent; they would leave no interior."""
    degree, n = int(square.rows.sum(axis=1).max()), len(square.variables)
    keys = bases.keys_of(square.rows, square.variables)
    order, relations = np.argsort(keys), []
    for h in ideal:
        if h.weight.degree <= degree:
            rows = bases.exponents(n, degree - h.weight.degree)
            one = bases.unit_weight(n)[0]
            entry, found, values = bases.products(
                rows, one, h.terms(chebyshev), h.variables, chebyshev
            )
            relations.append(np.zeros((len(rows), len(keys))))
            np.add.at(relations[-1], (entry, order[bases.locate(keys[order], found)[0]]), values)
    if not relations:
        return square
    # Prefer to drop high degrees, so that what is left still starts 1, y1, y2, ...
    dropped = independent_columns(np.vstack(relations) * (1.0 + square.rows.sum(axis=1)))
    return replace(square, rows=np.delete(square.rows, dropped, axis=0))


def _by_terms(block: Block, squares: list[Multiplier], ideal: list[Multiplier]) -> list[Multiplier]:
    def weight_keys(m: Multiplier) -> Array:
        return bases.keys_of(m.terms(False)[0], m.variables)

    support = np.concatenate([block.data.keys, *map(weight_keys, ideal)])
    keys = [bases.keys_of(m.rows, m.variables) for m in squares]
    found = sparsity.term_cliques(keys, [*map(weight_keys, squares)], support)
    return [replace(m, rows=m.rows[c]) for m, cliques in zip(squares, found) for c in cliques]


def _by_newton(
    block: Block, squares: list[Multiplier], ideal: list[Multiplier]
) -> list[Multiplier]:
    support = [block.data.keys[block.data.triplets[0]]]
    for h in ideal:
        one = bases.unit_weight(len(h.variables))[0]
        support.append(bases.products(h.rows, one, h.terms(False), h.variables, False)[1])
    rows = sparsity.newton_bases(
        [m.rows for m in squares],
        [m.variables for m in squares],
        [m.terms(False) for m in squares],
        np.concatenate(support),
    )
    return [replace(m, rows=kept) for m, kept in zip(squares, rows)]


def quadratic_module(
    block: Block, shape: Shape, cliques: list[Array], chebyshev: bool | None = None
) -> Module:
    """`chebyshev` forces the basis; None lets degree and structure choose it."""
    domain, k = block.domain, shape.order
    by_terms = shape.sparsity == "term" and not block.size and not block.data.chebyshev
    # Where every slack vanishes, the lowest monomials would leave the Gram matrices no interior.
    by_newton = not block.size and (not domain.bounded or block.vanishes_at_centre)
    if chebyshev is None or by_terms or by_newton:
        high = block.data.chebyshev or (k > MONOMIAL_ORDER and domain.infinity is None)
        chebyshev = domain.bounded and high and not (by_terms or by_newton)
    holding = defaultdict(list)
    for i, clique in enumerate(cliques):
        for v in clique.tolist():
            holding[v].append(i)
    members = [set(clique.tolist()) for clique in cliques]

    def multipliers(p: Poly, degree: int) -> list[tuple[int, Multiplier]]:
        used = p.variables
        homes = (
            [i for i in holding[min(used)] if used <= members[i]] if used else range(len(cliques))
        )
        # A bound on one variable goes to every clique that has it, to keep each one compact.
        chosen = homes if len(used) <= 1 else homes[:1]
        return [
            (i, Multiplier(p, cliques[i], bases.exponents(len(cliques[i]), degree)))
            for i in chosen
            if degree >= 0
        ]

    equations = defaultdict(list)
    for h in domain.region.equalities:
        for i, m in multipliers(h, 2 * k - h.degree):
            equations[i].append(m)
    ideal = [m for group in equations.values() for m in group]
    products = _products(block, shape)
    weights = [Poly.constant(1), *domain.weights, *products]
    squares = [
        m
        if by_terms or not equations[i] or not domain.bounded and len(m.rows) == 1
        else _modulo(m, equations[i], chebyshev)
        for g in weights
        for i, m in multipliers(g, k - (g.degree + 1) // 2)
    ]
    kinds = ["correlative"] * (len(cliques) > 1)
    count = sum(len(m.rows) for m in squares)
    if by_newton:
        squares = _by_newton(block, squares, ideal)
        kinds += ["Newton polytope"] * (sum(len(m.rows) for m in squares) < count)
    if by_terms:
        squares = _by_terms(block, squares, ideal)
        kinds.append("term")
    elif (
        shape.sparsity != "dense"
        and domain.n > 2
        and not block.size
        and moment_count(cliques, k) > SMALL_MOMENTS
    ):
        symmetry = sparsity.SignSymmetry(block.data, [*weights, *domain.region.equalities])
        if not symmetry.trivial:
            split = [
                replace(m, rows=m.rows[c])
                for m in squares
                for c in symmetry.classes(m.rows, m.variables).values()
            ]
            ideal = [
                replace(m, rows=m.rows[symmetry.classes(m.rows, m.variables).get(0, [])])
                for m in ideal
            ]
            squares = split
            kinds.append("sign symmetry")
    squares = [m for m in squares if len(m.rows)]
    if products:
        squares = [replace(m, factors=products.get(m.weight, ())) for m in squares]
    whole = not (kinds or ideal or block.size or by_newton) and domain.bounded
    return Module(k, cliques, squares, ideal, chebyshev, ", ".join(kinds) or "dense", whole)
