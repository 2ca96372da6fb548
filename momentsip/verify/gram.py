"""Putinar certificates in floating point, with every rounding error accounted for.

    scale * slack = sum of weight * |L'v|**2  +  sum of equality * polynomial  +  residual

The squares are nonnegative however the factors L were found, and each weight is checked against
the set. So the slack is at least the residual, whose coefficients are computed with a priori
bounds on their errors (Jansson, Chaykin and Keil, *Rigorous error bounds for the optimal value in
semidefinite programming*). It is bounded in two ways:

- On the box [-1, 1]**n, every basis element is at most 1 in size.
- Anywhere, |a b| <= (a**2 + b**2) / 2 for monomials a and b of one basis. This needs a residual
  with a dominant diagonal, which is what a definite Gram matrix less a multiple of I leaves.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from flint import fmpq

from momentsip.algebra.balls import TINY, float_above, rounding
from momentsip.algebra.dense import Array, least_squares, mm, stack_product
from momentsip.algebra.exact import ONE, Monomial, Poly, Rational, degree_in, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, contains
from momentsip.model.homogenization import form
from momentsip.model.pieces import Piece
from momentsip.verify.boxes import upper_bound
from momentsip.verify.terms import Products, Sum, Totals

UNIT = fmpq(-1), fmpq(1)


class Square(NamedTuple):
    """The normalized product of `factors`, times |root' v|**2.

    v lists the basis `rows` (L, n) over `variables`, once for each row of a matrix slack.
    """

    factors: tuple[Poly, ...]
    variables: Array
    rows: Array
    root: Array


class Multiple(NamedTuple):
    """An equality times a polynomial in each cell: `coefficients` is (cells, L)."""

    equality: Poly
    variables: Array
    rows: Array
    coefficients: Array


@dataclass(frozen=True, eq=False)
class Putinar:
    """A certificate on a `region`, in the coordinates u of `frame`.

    The slack may first be multiplied by (1 + |u|**2)**power, a matrix by diag(`congruence`) on
    both sides, and the variables in `sphere` may be put on the half sphere, at that `degree`.
    """

    region: Region
    frame: Frame
    chebyshev: bool
    scale: float
    squares: Sequence[Square]
    multiples: Sequence[Multiple] = ()
    power: int = 0
    congruence: Sequence[Rational] = ()
    sphere: frozenset[int] = frozenset()
    degree: int = 0


class _Set:
    """What is known on the set, in the certificate's coordinates. Raises `ValueError`."""

    def __init__(self, region: Region, box: Sequence[Interval], c: Putinar) -> None:
        self.c, self.n = c, region.n + bool(c.sphere)
        self.box: list[Interval] = []
        for j, (span, center, radius) in enumerate(zip(box, c.frame.center, c.frame.radius)):
            if radius < 0 or (not radius and span != (center, center)):
                raise ValueError
            low, high = (None if e is None else (e - center) / (radius or 1) for e in span)
            self.box.append(UNIT if j in c.sphere else (low, high))
        self.box += [(fmpq(0), fmpq(1))] * bool(c.sphere)
        self.in_cube = all(contains(UNIT, span) for span in self.box)
        known = region.within(box[j] if j in c.sphere else (None, None) for j in range(region.n))
        known = known.mapped(lambda p: self.pulled(p).normalized())
        self.inequalities, self.equalities = set(known.inequalities), set(known.equalities)
        if c.sphere:
            self.equalities.add(Poly.sum(Poly.variable(j) ** 2 for j in (*c.sphere, region.n)) - 1)
        self._depths: dict[Poly, float] = {}

    def pulled(self, p: Poly, degree: int | None = None) -> Poly:
        p, sphere = self.c.frame.pull(p), self.c.sphere
        own = degree_in([p], sphere) if sphere else 0
        if degree is not None and own > degree:
            raise ValueError
        return form(p, sphere, own if degree is None else degree, self.n - 1) if sphere else p

    def depth(self, g: Poly) -> float:
        """How far below zero a polynomial can be on the set."""
        if g in self.inequalities or g in self.equalities or -g in self.equalities:
            return 0.0
        if g not in self._depths:
            most = upper_bound(-g, self.box)
            self._depths[g] = math.inf if most is None else max(0.0, float_above(most))
        return self._depths[g]


class Residual:
    """The residual of a certificate for a piece whose slack has no unknowns.

    Attributes
    ----------
    margin
        A lower bound on the slack. On the sphere or after a multiplier it is only 0 or -inf.
    """

    def __init__(self, piece: Piece, box: Sequence[Interval], size: int, c: Putinar) -> None:
        self.c, self.width, self.margin = c, max(1, size), -math.inf
        self._sum, self._products = Sum(), dict[tuple, Products]()
        self._loss = 0.0  # what weights that are not quite nonnegative may take, on the box
        # Under a monomial weight w, the term w a b is dominated by w a**2 and w b**2.
        self._pairs: list[Array] = []  # the numbers of those three terms
        self._diagonals: dict[int, Array] = {}  # by square: the numbers of its terms w a**2
        self._spare: Array | None = None  # by term: what is left of a square after dominating
        try:
            self._set = _Set(piece.region, box, c)
            with np.errstate(all="ignore"):
                self._add_slack(piece)
                self._subtract_squares()
                for multiple in c.multiples:
                    self._subtract_multiple(multiple)
                least = self._least()
        except (ValueError, IndexError, KeyError):  # the certificate is not one for this goal
            return
        if 0 < c.scale < math.inf and least > -math.inf:
            self.margin = least / c.scale - abs(least / c.scale) * rounding(1)
            if c.sphere or c.power or c.congruence:
                self.margin = 0.0 if least >= 0 else -math.inf

    def _terms(self, p: Poly) -> dict[Monomial, Rational]:
        return p.chebyshev_terms() if self.c.chebyshev else p.terms

    def _add_slack(self, piece: Piece) -> None:
        c = self.c
        multiplier = Poly.sum(
            [ONE, *(Poly.variable(j) ** 2 for j in range(self._set.n * bool(c.power)))]
        )
        for k, (part, p) in enumerate([*piece.parts.items(), *piece.errors]):
            i, j = part.cell
            p = self._set.pulled(p, c.degree)
            if part.function != 1 or (c.congruence and not (c.congruence[i] and c.congruence[j])):
                raise ValueError
            p = p * (c.congruence[i] * c.congruence[j]) if c.congruence else p
            terms = self._terms(p * multiplier**c.power if c.power else p)
            values = np.array([*map(to_float, terms.values())]) * (c.scale * (1 if i == j else 2))
            exact = k < len(piece.parts)
            errors = np.abs(values) * (rounding(1) if exact else 2) + TINY * max(1, c.scale)
            self._sum.add_monomials(part.cell, list(terms), values * exact, errors)

    def _product(self, left: Array, right: Array) -> Products:
        key = left.shape, left.tobytes(), right.shape, right.tobytes()
        if key not in self._products:
            if min(left.min(), right.min()) < 0 or left.shape[1] != right.shape[1]:
                raise ValueError
            self._products[key] = Products(left, right, self.c.chebyshev)
        return self._products[key]

    def _weight(self, p: Poly, variables: Array) -> tuple[Array, Array]:
        """A polynomial as exponent rows over the variables, and coefficients."""
        terms, names = self._terms(p), variables.tolist()
        if names != sorted(set(names)) or not 0 <= names[0] <= names[-1] < self._set.n:
            raise ValueError
        rows = np.zeros((len(terms), len(names)), np.int32)
        place = {v: k for k, v in enumerate(names)}
        for row, m in zip(rows, terms):
            for v in m:
                row[place[v]] += 1
        return rows, np.array([*map(to_float, terms.values())])

    def _subtract(
        self,
        cell: tuple[int, int],
        products: Products,
        variables: Array,
        weights: Array,
        *own: Array,
    ) -> None:
        """B weights times B polynomials, which are given by their coefficients and errors."""
        values, errors = (a[:, :, None] for a in own)
        errors = (errors + rounding(1) * np.abs(values)) * np.abs(weights[:, None]) + TINY
        sums, errors = products(values * weights[:, None], errors)
        self._sum.add_rows(cell, products.rows, variables, -sums, errors)

    def _subtract_squares(self) -> None:
        """Those that differ only in their variables and coefficients go together."""
        batches = defaultdict(list)
        for k, (factors, variables, rows, root) in enumerate(self.c.squares):
            product = math.prod(factors[1:], start=factors[0]) if factors else ONE
            weight_rows, weight = self._weight(product.normalized(), variables)
            if depths := [d for d in (self._set.depth(g.normalized()) for g in factors) if d]:
                size = np.square(np.abs(root).sum(axis=0)).sum()
                self._loss += (depths[0] * size * 2) if len(factors) == 1 else math.inf
            monomial = len(weight) == 1 and weight[0] > 0 and not (self.c.chebyshev or depths)
            inner = self._product(rows, rows)
            outer = self._product(inner.rows, weight_rows)
            batches[inner, outer, root.shape, monomial].append((k, variables, weight, root))
        for (inner, outer, _, monomial), own in batches.items():
            numbers, variables, weights, roots = map(np.array, zip(*own))
            count = len(self.c.squares[numbers[0]].rows)
            shape, starts = (len(own), self.width, count, self.width, count), {}
            gram, sizes = (
                stack_product(r, r.swapaxes(1, 2)).reshape(shape) for r in (roots, np.abs(roots))
            )
            for i, j in zip(*map(np.ndarray.tolist, np.triu_indices(self.width))):
                sums = inner(gram[:, i, :, j], rounding(roots.shape[2]) * sizes[:, i, :, j] + TINY)
                starts[i, j] = self._sum.count + len(outer.rows) * np.arange(len(own))[:, None]
                self._subtract((i, j), outer, variables, weights * (1 if i == j else 2), *sums)
            if monomial:
                diagonal = outer.target[inner.target[:: count + 1]]
                a, b = diagonal[np.array(np.divmod(inner.origin[outer.origin], count))]
                for (i, j), start in starts.items():
                    terms = start + np.arange(len(a)), starts[i, i] + a, starts[j, j] + b
                    self._pairs.append(np.array(terms).reshape(3, -1))
                squares = np.hstack([starts[i, i] + diagonal for i in range(self.width)])
                self._diagonals.update(zip(numbers.tolist(), squares))

    def _subtract_multiple(self, multiple: Multiple) -> None:
        h, variables, rows, coefficients = multiple
        weight_rows, weight = self._weight(h, variables)
        if depth := max(self._set.depth(h), self._set.depth(-h)):
            self._loss += 2 * depth * np.abs(coefficients).sum()
        cells = zip(*map(np.ndarray.tolist, np.triu_indices(self.width)))
        for cell, own in zip(cells, coefficients[:, None] if len(rows) else ()):
            products = self._product(rows, weight_rows)
            self._subtract(cell, products, variables[None], weight[None], own, 0 * own)

    def _least(self) -> float:
        """A lower bound on the residual; for a matrix, on its eigenvalues."""
        for i in range(self.width):
            self._sum.add_monomials((i, i), [()], np.zeros(1), np.zeros(1))
        totals = self._sum.totals()
        if not (np.isfinite(totals.values).all() and np.isfinite(totals.errors).all()):
            return -math.inf
        least = self._on_cube(totals) if self._set.in_cube else -math.inf
        dominated = least < 0 and self._pairs and not self._loss
        return max(least, self._dominated(totals)) if dominated else least

    def _on_cube(self, totals: Totals) -> float:
        """For a matrix, by Gershgorin's circles."""
        _, values, errors, i, j, constant, _ = totals
        sizes = (errors + np.abs(values) * ~constant) / 2
        spread = np.bincount(i, sizes, self.width) + np.bincount(j, sizes, self.width) + self._loss
        centres = np.bincount(i, values * constant)
        return float((centres - spread - rounding(len(values)) * (spread + abs(centres))).min())

    def _dominated(self, totals: Totals) -> float:
        places, values, errors, _, _, constant, even = totals
        is_square = constant.copy()
        is_square[places[np.concatenate([*self._diagonals.values()])]] = True
        pairs = places[np.hstack(self._pairs)]
        pairs = pairs[:, np.unique(pairs[0], return_index=True)[1]]
        term, a, b = pairs[:, ~is_square[pairs[0]]]
        others = ~is_square
        others[term] = False
        if not (even & (values >= errors))[others].all():
            return -math.inf
        halves, count = (np.abs(values) + errors)[term] / 2, len(values)
        charged = errors + np.bincount(a, halves, count) + np.bincount(b, halves, count)
        left = values - (charged + np.abs(values)) * rounding(count) - charged
        if not (left[is_square & ~constant] >= 0).all():
            return -math.inf
        self._spare = left[places]
        return float(left[constant].min())

    def sublevel_box(self, excess: float) -> tuple[Array, Array]:
        """The least and greatest u where the slack is at most `excess`.

        There |L'v|**2 <= gap for each plain square. If L z picks u_j - c out of v, Cauchy and
        Schwarz give |u_j - c| <= |z| sqrt(gap), plus what L z misses.
        """
        c = self.c
        low, high = np.full(len(c.frame.center), -np.inf), np.full(len(c.frame.center), np.inf)
        gap = (excess - self.margin) * c.scale * (1 + rounding(2)) + TINY
        if c.sphere or c.power or c.congruence or self.width > 1 or self._loss:
            return low, high
        if not 0 <= gap < math.inf:
            return low, high
        for k, (factors, variables, rows, root) in enumerate(c.squares):
            linear, degrees = np.flatnonzero(rows.sum(axis=1) == 1), rows.sum(axis=1)
            if factors or not len(linear):
                continue
            sizes = np.ones(len(rows))
            if not self._set.in_cube:  # each square that the residual has to spare is below the gap
                known = self._spare is not None and k in self._diagonals
                spare = self._spare[self._diagonals[k]] if known else 0 * sizes  # type: ignore[index]
                sizes = np.where(degrees > 0, 2 * np.sqrt(gap / np.maximum(spare, TINY)), 1.0)
                sizes[(degrees > 0) & (spare < TINY)] = np.inf
            wanted = np.eye(len(rows))[:, linear]
            z, centres = least_squares(root, wanted, 1e-15), np.zeros(len(linear))
            if (degrees == 0).any():
                one = least_squares(root, (degrees == 0) * 1.0, 1e-15)
                centres = one @ z / (one @ one or 1.0)
                z, wanted[degrees.argmin()] = z - np.outer(one, centres), -centres
            misses = np.abs(mm(root, z) - wanted) + rounding(len(z)) * mm(np.abs(root), np.abs(z))
            with np.errstate(all="ignore"):
                halves = 1.01 * (math.sqrt(gap) * np.linalg.norm(z, axis=0) + sizes @ misses)
            halves += rounding(1) * np.abs(centres)
            own = variables[rows[linear].argmax(axis=1)]
            low[own], high[own] = (
                np.fmax(low[own], centres - halves),
                np.fmin(high[own], centres + halves),
            )
        return low, high
