"""An obligation laid out for a semidefinite program, with the way back to a `Proof`.

The search works in scaled variables u, on monomials or Chebyshev polynomials. Its weights are
products of the user's own inequalities, so the identity that it finds is one in the user's own
polynomials once u is written out.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from flint import fmpq

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import ONE, Monomial, Poly, Rational, log2
from momentsip.algebra.frame import Frame
from momentsip.algebra.framing import aligned_axes, asymptotes, guess_frame
from momentsip.algebra.polynomial import from_chebyshev
from momentsip.algebra.region import Region
from momentsip.algebra.roots import WHOLE, is_finite
from momentsip.algebra.series import Series
from momentsip.model.pieces import Piece
from momentsip.reductions.bounding import find_bounds
from momentsip.reductions.domain import Domain
from momentsip.reductions.program import Block
from momentsip.relax.faces import Basis
from momentsip.relax.putinar import (
    MAX_PRODUCTS,
    MONOMIAL_ORDER,
    Shape,
    find_cliques,
    moment_count,
    quadratic_module,
)
from momentsip.verify.exact import Arithmetic, Hypotheses, Obligation, homogenized
from momentsip.verify.identities import Homogenization, PolyMatrix

SHORT_BITS = 24  # a longer center or scale is rounded, since every basis element holds its powers


class Recipe(NamedTuple):
    """`extra` is added to the least order; `products` is the most inequalities in one weight."""

    extra: int = 0
    products: int = 1
    homogenize: bool = False
    sparsity: str = "auto"


@dataclass(frozen=True)
class Weight:
    """`entries` is `scale` times the product of the inequalities `factors`, or times a matrix."""

    factors: tuple[int, ...]
    scale: Rational
    entries: PolyMatrix
    matrix: int | None = None


@dataclass(frozen=True)
class GramBlock:
    """Squares on a basis. `rows` says which row of the weight goes with each element."""

    weight: Weight
    basis: list[Poly]
    rows: list[int]

    def on(self, basis: Basis) -> GramBlock:
        """On these combinations of its elements, unless one mixes rows of the weight."""
        if any(len({self.rows[a] for a in own}) > 1 for own in basis):
            return self
        elements = [Poly.sum(self.basis[a] * c for a, c in own.items()) for own in basis]
        return GramBlock(self.weight, elements, [self.rows[min(own)] for own in basis])


@dataclass(frozen=True)
class Multiple:
    """`polynomial` is `scale` times an equality, and is multiplied by the span of `basis`."""

    equality: int
    scale: Rational
    polynomial: Poly
    basis: list[Poly]


@dataclass(frozen=True)
class Goal:
    """`parts[()]` plus each unknown j times `parts[(j,)]` must be a combination.

    If `chebyshev`, every `Poly` here holds Chebyshev coefficients. `outward` writes each u in the
    user's variables, and `unit` lists inequalities whose product stands for the constant 1.
    Parts that were multiplied by a power of |u|**2 have a `cofactor`: the number of the sphere's
    equation, and the parts of the multiple of it that undoes this.
    """

    parts: dict[Monomial, Poly]
    blocks: list[GramBlock]
    multiples: list[Multiple]
    chebyshev: bool
    outward: dict[int, Poly]
    homogenization: Homogenization | None
    unit: list[int]
    cofactor: tuple[int, dict[Monomial, Poly]] | None = None

    def given(self, unknown: int, value: Rational) -> Goal:
        """With this value for an unknown."""

        def fixed(parts: dict[Monomial, Poly]) -> dict[Monomial, Poly]:
            rest = {key: p for key, p in parts.items() if key != (unknown,)}
            return rest | {(): parts.get((), Poly()) + parts[unknown,] * value}

        cofactor = self.cofactor and (self.cofactor[0], fixed(self.cofactor[1]))
        return replace(self, parts=fixed(self.parts), cofactor=cofactor)

    def multiply(self, p: Poly, q: Poly) -> Poly:
        if not self.chebyshev:
            return p * q
        total: dict[Monomial, Rational] = {}
        for (a, c), (b, d) in product(p.terms.items(), q.terms.items()):
            # T_i T_j = (T_{i+j} + T_{|i-j|}) / 2 in each variable that the two share
            pairs = [(v, a.count(v), b.count(v)) for v in sorted({*a, *b})]
            choices = [[(v,) * k for k in {i + j, abs(i - j)}] for v, i, j in pairs]
            share = c * d / math.prod(map(len, choices))
            for pieces in product(*choices):
                m = sum(pieces, ())
                total[m] = total.get(m, 0) + share
        return Poly(total)

    def written_out(self, p: Poly) -> Poly:
        """A polynomial of the search in the user's variables."""
        return (from_chebyshev(p) if self.chebyshev else p).substitute(self.outward)


def unit_scale(size: Rational) -> Rational:
    """A power of two that brings this size near one."""
    return fmpq(2) ** -round(log2(size)) if size else fmpq(1)


def _short(center: Rational, radius: Rational) -> tuple[Rational, Rational]:
    if not radius:
        return center, fmpq(1)
    if max(center.height_bits(), radius.height_bits()) <= SHORT_BITS:
        return center, radius
    grid = unit_scale(radius) * 2**12
    return (center * grid).round() / grid, (radius * grid).round() / grid


def _size(polys: list[Poly]) -> Poly:
    """A polynomial with every term that occurs in these."""
    return Poly.sum(Poly({m: abs(c) for m, c in p.terms.items()}) for p in polys)


def _entries(matrices: list[PolyMatrix]) -> list[Poly]:
    return [entry for matrix in matrices for row in matrix for entry in row]


class Layout:
    """One obligation in scaled variables.

    Numbers above `h` are the entries of a matrix's vector and, from `first_unknown` on, unknowns.
    """

    def __init__(
        self, task: Obligation, h: int, first_unknown: int, frame: Frame | None = None
    ) -> None:
        """Without a `frame` for the variables below h, one is guessed."""
        self.task, self.h, self.first_unknown = task, h, first_unknown
        known = task.hypotheses
        polys = [task.target, *known.inequalities, *known.equalities, *_entries(known.matrices)]
        occurring = sorted({v for p in polys for v in p.variables})
        self.used = [v for v in occurring if v < h]
        self.vector = [v for v in occurring if h < v < first_unknown]
        self.degree = max((sum(v < h for v in m) for p in polys for m in p.terms), default=0)
        self.frames: dict[int, tuple[Rational, Rational]] = {}
        self.free: list[int] = []  # the variables that are not known to be bounded
        if self.used:
            self._find_frames(frame)

    def _find_frames(self, given: Frame | None) -> None:
        n, known = len(self.used), self.task.hypotheses
        renumbered = {v: Poly.variable(j) for j, v in enumerate(self.used)}
        local = known.mapped(lambda p: p.substitute(renumbered))
        bounds = find_bounds(Region(n, tuple(local.inequalities), tuple(local.equalities)))
        spans = [WHOLE] * n if bounds is None else bounds.spans
        parts = self.task.target.collect(lambda v: v >= self.first_unknown)
        stated = list(parts.get((), Poly()).collect(lambda v: v > self.h).values())
        data = [p.substitute(renumbered) for p in stated]
        if given is None:
            frame = guess_frame([*data, *local.inequalities, *local.equalities], spans)
            curved = [h for h in local.equalities if h.degree > 1]
            centre = asymptotes(curved, [j for j in range(n) if not is_finite(spans[j])])
            frame = replace(frame, center=tuple(map(centre.get, range(n), frame.center)))
        else:
            frame = Frame(
                *(tuple(own[v] for v in self.used) for own in (given.center, given.radius))
            )
        self.frames = dict(zip(self.used, map(_short, frame.center, frame.radius)))
        self.free = [v for v, span in zip(self.used, spans) if not is_finite(span)]

    @property
    def is_unconstrained(self) -> bool:
        """Whether all variables range over the whole space."""
        return not any(self.task.hypotheses)

    def _chart(self, homogenize: bool) -> tuple[dict[int, Poly], dict[int, Poly]]:
        """The user's variables in terms of u, and the reverse."""
        numbers = [*self.used, *[self.h] * homogenize, *self.vector]
        inward, outward, on_sphere = {}, {}, set(self.free if homogenize else ())
        for j, v in enumerate(numbers):
            center, scale = self.frames.get(v, (fmpq(0), fmpq(1)))
            inner, outer = Poly.variable(len(self.used)), Poly.variable(self.h)
            if v not in on_sphere:
                inner = outer = ONE
            inward[v] = inner * center + Poly.variable(j) * scale
            outward[j] = (Poly.variable(v) - outer * center) * (1 / scale)
        return self._aligned(inward, outward) if self.is_unconstrained else (inward, outward)

    def _aligned(
        self, inward: dict[int, Poly], outward: dict[int, Poly]
    ) -> tuple[dict[int, Poly], dict[int, Poly]]:
        """The same in axes that suit the zeros at infinity."""
        own = range(len(self.used))
        scaled = {v: Poly.variable(j) * self.frames[v][1] for j, v in enumerate(self.used)}
        parts = self.task.target.collect(lambda v: v > self.h).values()
        if (axes := aligned_axes([p.substitute(scaled) for p in parts], own)) is None:
            return inward, outward
        old = {
            j: Poly({(k,): c for k, c in zip(own, row)}) for j, row in zip(own, axes.inv().tolist())
        }
        new = {
            j: Poly.sum(outward[k] * c for k, c in zip(own, row))
            for j, row in zip(own, axes.tolist())
        }
        return {v: p.substitute(old) for v, p in inward.items()}, outward | new

    def goal(self, recipe: Recipe, most_moments: float) -> Goal | None:
        """None if it would take more moments than allowed."""
        target, known, how = self.task.target, self.task.hypotheses, None
        unit = [] if self.task.denominator is None else [len(known.inequalities) - 1]
        if recipe.homogenize and self.free:
            frames = {v: self.frames[v] for v in self.free}
            degrees = [
                max((sum(v in frames for v in m) for m in p.terms), default=0)
                for p in (target, self.task.denominator or ONE)
            ]
            how = Homogenization(max(degrees), frames)
            unit += [len(known.inequalities)] * (how.degree - degrees[1])
            target, known = homogenized(target, known, how, self.h, Arithmetic())
        inward, outward = self._chart(how is not None)
        known = known.mapped(lambda p: p.substitute(inward))
        parts = target.collect(lambda v: v >= self.first_unknown)
        parts = {key: p.substitute(inward) for key, p in parts.items()}
        goal = Goal(parts, [], [], False, outward, how, unit)
        bounded = how is not None or not self.free
        if how is not None and self.is_unconstrained:
            goal, bounded = _as_forms(goal, known, recipe.extra), False
            known, recipe = (
                known._replace(equalities=known.equalities[:-1]),
                recipe._replace(extra=0),
            )
        goal_or_none = _with_module(goal, known, len(self.vector), bounded, recipe, most_moments)
        if goal_or_none is not None and self.task.is_equality:
            return replace(goal_or_none, blocks=[])
        return goal_or_none


def _as_forms(goal: Goal, known: Hypotheses, power: int) -> Goal:
    """On the sphere s = 0, a form p is p (1 + s)**power. That is a form again, and as a sum of
    squares on the whole space it has a Newton polytope, which removes zeros at infinity."""
    norm = known.equalities[-1] + 1
    series = -Poly.sum(norm**k for k in range(power))
    cofactor = len(known.equalities) - 1, {key: p * series for key, p in goal.parts.items()}
    parts = {key: p * norm**power for key, p in goal.parts.items()}
    return replace(goal, parts=parts, cofactor=cofactor)


def _merged_ends(inequalities: dict[int, Poly]) -> list[tuple[int, ...]]:
    """The inequalities as weights, with the two ends of a range multiplied into one."""
    ends: dict[int, dict[bool, tuple[Rational, int]]] = {}
    weights: list[tuple[int, ...]] = []
    for i, g in inequalities.items():
        if g.degree == 1 == len(g.variables):
            (v,) = g.variables
            slope, sides = g.coefficient(v), ends.setdefault(v, {})
            end = g.coefficient() / abs(slope), i
            sides[slope > 0] = min(sides.get(slope > 0, end), end)
        else:
            weights.append((i,))
    for sides in ends.values():
        offsets, numbers = zip(*sides.values())
        weights += [numbers] if sum(offsets) > 0 else [(i,) for i in numbers]
    return weights


def _weights(known: Hypotheses, products: int, degree: int) -> dict[Poly, Weight]:
    """Each weight under the polynomial that stands for it in a quadratic module."""
    useful = {i: g for i, g in enumerate(known.inequalities) if g.degree or g.coefficient() < 0}
    chosen = [(), *_merged_ends(useful)]
    added = 0
    for count in range(2, min(products, degree) + 1):
        added += math.comb(len(useful), count)
        if added > MAX_PRODUCTS * (3 if count == 2 else 1):
            break
        subsets = combinations(useful, count)
        chosen += [s for s in subsets if sum(useful[i].degree for i in s) <= degree]
    weights: dict[Poly, Weight] = {}
    for factors in chosen:
        g = math.prod((useful[i] for i in factors), start=ONE)
        scale = unit_scale(g.norm())
        weights.setdefault(g * (1 / g.norm()), Weight(factors, scale, [[g * scale]]))
    for number, matrix in enumerate(known.matrices):
        if stand_in := _size(_entries([matrix])):
            scale = unit_scale(stand_in.norm())
            scaled = [[entry * scale for entry in row] for row in matrix]
            # Its size above 1 keeps it apart from every other key.
            key = stand_in * ((number + 2) / stand_in.norm())
            weights[key] = Weight((), scale, scaled, number)
    return weights


def _basis(variables: Array, rows: Array) -> list[Poly]:
    return [Poly({tuple(np.repeat(variables, row).tolist()): fmpq(1)}) for row in rows]


def _with_module(
    goal: Goal, known: Hypotheses, size: int, bounded: bool, recipe: Recipe, most_moments: float
) -> Goal | None:
    """Choose the weights and their bases. `size` is that of a matrix target, or zero."""
    n = len(goal.outward) - size
    vector = [Poly.variable(n + i) for i in range(size)] or [ONE]
    squares = [a * b for i, a in enumerate(vector) for b in vector[: i + 1]]
    equalities = {h * unit_scale(h.norm()): i for i, h in enumerate(known.equalities) if h}
    cells = [q for p in goal.parts.values() for q in p.collect(lambda v: v >= n).values()]
    data = _size([ONE, *(q * (1 / q.norm()) for q in cells)] if bounded else cells)
    degrees = [
        p.degree for p in (data, *known.inequalities, *equalities, *_entries(known.matrices))
    ]
    is_interval = n == 1 and bounded and not equalities and max(degrees[1:], default=0) == 1
    order = max(1, (max(degrees) + 1) // 2) + (0 if is_interval else recipe.extra) if n else 0
    weights = _weights(known, 1 if is_interval else recipe.products, 2 * order)
    chebyshev = bounded and goal.homogenization is None and order > MONOMIAL_ORDER

    if n:
        region = Region(n, (), tuple(equalities))
        domain = Domain(Frame.identity(n), region, tuple(weights)[1:], bounded, False)
        series = Series.from_exact([data * unit_scale(data.norm())], n, False)
        piece = Piece(region, {}, (), ONE, ONE)
        # Calling it a matrix keeps the pruning of scalar weights away from matrix weights.
        block = Block(domain, series, piece, -1, size or len(known.matrices))
        shape = Shape(order, recipe.sparsity)
        cliques = find_cliques(block, shape)
        if moment_count([max(cliques, key=len)], order) * len(squares) > most_moments:
            return None
        module = quadratic_module(block, shape, cliques, chebyshev)
        chebyshev = module.chebyshev
        bases = [(m.weight, _basis(m.variables, m.rows)) for m in module.squares]
        ideal = [(m.weight, _basis(m.variables, m.rows)) for m in module.ideal]
    else:
        bases, ideal = [(g, [ONE]) for g in weights], [(h, [ONE]) for h in equalities]

    def convert(p: Poly) -> Poly:
        return Poly(p.chebyshev_terms()) if chebyshev else p

    blocks = []
    for key, basis in bases:
        entries = [[convert(entry) for entry in row] for row in weights[key].entries]
        elements = [(b * v, row) for row in range(len(entries)) for v in vector for b in basis]
        weight = replace(weights[key], entries=entries)
        blocks.append(GramBlock(weight, [b for b, _ in elements], [row for _, row in elements]))
    multiples = []
    for h, basis in ideal:
        scale = unit_scale(known.equalities[equalities[h]].norm())
        spanning = [convert(square) * b for square in squares for b in basis]
        multiples.append(Multiple(equalities[h], scale, convert(h), spanning))
    parts = {key: convert(p) for key, p in goal.parts.items()}
    return replace(goal, parts=parts, blocks=blocks, multiples=multiples, chebyshev=chebyshev)


def outline(goals: list[Goal]) -> tuple:
    """Equal for two lists of goals that make the same program."""
    return tuple(
        (
            goal.homogenization is None,
            frozenset(Counter((b.weight.factors, len(b.basis)) for b in goal.blocks).items()),
            sum(len(m.basis) for m in goal.multiples),
        )
        for goal in goals
    )
