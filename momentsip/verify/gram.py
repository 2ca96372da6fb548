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

from momentsip.algebra import bases
from momentsip.algebra.balls import TINY, accurate_sums, float_above, rounding
from momentsip.algebra.dense import Array, least_squares, mm
from momentsip.algebra.exact import ONE, Monomial, Poly, Rational, degree_in, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, contains
from momentsip.model.homogenization import form
from momentsip.model.pieces import Piece
from momentsip.verify.boxes import upper_bound

Key = tuple[int, int, Monomial]  # a cell of the matrix, and a basis element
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


def _distinct(rows: Array) -> tuple[Array, Array]:
    """The first of each distinct row, and each row's number among them. No hash is trusted."""
    radix, n = int(rows.max(initial=0)) + 1, rows.shape[1]
    if radix**n < 2**62:
        packed = rows @ radix ** np.arange(n, dtype=np.int64)
    else:
        short = np.ascontiguousarray(rows, np.min_scalar_type(radix))
        packed = short.view(f"V{short.itemsize * n}")[:, 0]
    return np.unique(packed, return_index=True, return_inverse=True)[1:]


class _Products:
    """All products of two lists of basis elements, as a linear map to the distinct `rows`."""

    def __init__(self, left: Array, right: Array, chebyshev: bool) -> None:
        left, right = np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))
        self.pair, rows, self.share = np.arange(len(left)), left + right, np.ones(len(left))
        if chebyshev:
            self.pair, rows, self.share = bases.chebyshev_products(left, right)
        first, self.target = _distinct(rows)
        self.rows, self.origin = rows[first], self.pair[first]
        self._local: list[list[int]] | None = None

    def __call__(self, weights: Array, errors: Array) -> tuple[Array, Array]:
        """Coefficients with their errors. The shares are powers of two."""
        sums, slips = accurate_sums(self.target, weights.ravel()[self.pair] * self.share)
        carried = np.bincount(self.target, errors.ravel()[self.pair] * self.share)
        return sums, 1.01 * carried + slips

    def monomials(self, variables: Array) -> list[Monomial]:
        if self._local is None:
            flat = np.repeat(np.indices(self.rows.shape)[1].ravel(), self.rows.ravel()).tolist()
            ends = np.cumsum([0, *self.rows.sum(axis=1)]).tolist()
            self._local = [flat[a:b] for a, b in zip(ends, ends[1:])]
        names = variables.tolist()
        return [tuple([names[j] for j in m]) for m in self._local]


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
        self._places: dict[Key, int] = {}
        self._entries: list[tuple[list[int], Array, Array]] = []  # places, values, their errors
        self._pairs: dict[int, tuple[Key, Key]] = {}  # a term, and two squares that dominate it
        self._products: dict[tuple, _Products] = {}
        self._loss = 0.0  # what weights that are not quite nonnegative may take, on the box
        self._spare: dict[Key, float] = {}  # what is left of each square in the residual
        try:
            self._set = _Set(piece.region, box, c)
            with np.errstate(all="ignore"):
                self._add_slack(piece)
                for square in c.squares:
                    self._subtract_square(square)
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

    def _add(
        self, cell: tuple[int, int], terms: list[Monomial], values: Array, errors: Array
    ) -> None:
        places, (i, j) = self._places, cell
        own = [places.setdefault((i, j, m), len(places)) for m in terms]
        self._entries.append((own, values, errors))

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
            self._add(part.cell, list(terms), values * exact, errors)

    def _product(self, left: Array, right: Array) -> _Products:
        key = left.shape, left.tobytes(), right.tobytes()
        if key not in self._products:
            if min(left.min(initial=0), right.min(initial=0)) < 0:
                raise ValueError
            self._products[key] = _Products(left, right, self.c.chebyshev)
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
        products: _Products,
        variables: Array,
        weight: Array,
        *own: Array,
    ) -> None:
        """A weight times a polynomial, which is given by its coefficients and their errors."""
        values, errors = own
        errors = np.outer(errors + rounding(1) * np.abs(values), np.abs(weight)) + TINY
        sums, errors = products(np.outer(values, weight), errors)
        self._add(cell, products.monomials(variables), -sums, errors)

    def _subtract_square(self, square: Square) -> None:
        factors, variables, rows, root = square
        product = math.prod(factors[1:], start=factors[0]) if factors else ONE
        weight_rows, weight = self._weight(product.normalized(), variables)
        inner, count = self._product(rows, rows), len(rows)
        outer = self._product(inner.rows, weight_rows)
        gram = mm(root, root.T).reshape(self.width, count, self.width, count)
        sizes = mm(np.abs(root), np.abs(root).T).reshape(gram.shape)
        if depths := [d for d in (self._set.depth(g.normalized()) for g in factors) if d]:
            self._loss += (depths[0] * sizes.sum() * 2) if len(factors) == 1 else math.inf
        starts = len(self._entries)
        for i, j in zip(*map(np.ndarray.tolist, np.triu_indices(self.width))):
            own = inner(gram[i, :, j], rounding(root.shape[1]) * sizes[i, :, j] + TINY)
            self._subtract((i, j), outer, variables, weight * (1 if i == j else 2), *own)
        if len(weight) == 1 and weight[0] > 0 and not (self.c.chebyshev or depths):
            self._note_pairs(square, weight_rows[0], inner.origin[outer.origin], starts)

    def _note_pairs(self, square: Square, weight: Array, origins: Array, start: int) -> None:
        """Under a monomial weight w, the term w a b is dominated by w a**2 and w b**2."""
        squares = [tuple(np.repeat(square.variables, 2 * r + weight).tolist()) for r in square.rows]
        pairs = list(zip(*map(np.ndarray.tolist, np.divmod(origins, len(squares)))))
        cells = zip(*map(np.ndarray.tolist, np.triu_indices(self.width)))
        for (i, j), (places, _, _) in zip(cells, self._entries[start:]):
            for place, (a, b) in zip(places, pairs):
                self._pairs.setdefault(place, ((i, i, squares[a]), (j, j, squares[b])))
            self._spare.update({(i, i, m): 0.0 for m in squares})

    def _subtract_multiple(self, multiple: Multiple) -> None:
        h, variables, rows, coefficients = multiple
        weight_rows, weight = self._weight(h, variables)
        if depth := max(self._set.depth(h), self._set.depth(-h)):
            self._loss += 2 * depth * np.abs(coefficients).sum()
        cells = zip(*map(np.ndarray.tolist, np.triu_indices(self.width)))
        for cell, own in zip(cells, coefficients if len(rows) else ()):
            self._subtract(cell, self._product(rows, weight_rows), variables, weight, own, 0 * own)

    def _least(self) -> float:
        """A lower bound on the residual; for a matrix, on its eigenvalues."""
        for i in range(self.width):
            self._add((i, i), [()], np.zeros(1), np.zeros(1))
        places, values, errors = (np.concatenate(part) for part in zip(*self._entries))
        values, slips = accurate_sums(places := places.astype(int), values)
        errors = 1.01 * np.bincount(places, errors) + slips
        if not (np.isfinite(values).all() and np.isfinite(errors).all()):
            return -math.inf
        least = self._on_cube(values, errors) if self._set.in_cube else -math.inf
        dominated = least < 0 and self._pairs and not self._loss
        return max(least, self._dominated(values, errors)) if dominated else least

    def _on_cube(self, values: Array, errors: Array) -> float:
        """For a matrix, by Gershgorin's circles."""
        i, j, constant = np.array([(i, j, i == j and not m) for i, j, m in self._places]).T
        sizes = (errors + np.abs(values) * (1 - constant)) / 2
        spread = np.bincount(i, sizes, self.width) + np.bincount(j, sizes, self.width) + self._loss
        centres = np.bincount(i, values * constant)
        return float((centres - spread - rounding(len(values)) * (spread + abs(centres))).min())

    def _dominated(self, values: Array, errors: Array) -> float:
        spare, charged = dict(self._spare), defaultdict[Key, float](float)
        spare.update({(i, i, ()): 0.0 for i in range(self.width)})
        for key, place in self._places.items():
            value, error = values[place], errors[place]
            if key in spare:
                spare[key], charged[key] = value, charged[key] + error
            elif place in self._pairs:
                for square in self._pairs[place]:
                    charged[square] += (abs(value) + error) / 2
            elif not (key[0] == key[1] and key[2][::2] == key[2][1::2] and value >= error):
                return -math.inf
        left = {
            k: v - (charged[k] + abs(v)) * rounding(len(values)) - charged[k]
            for k, v in spare.items()
        }
        if any(value < 0 for key, value in left.items() if key[2]):
            return -math.inf
        self._spare = left
        return min(value for key, value in left.items() if not key[2])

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
        for factors, variables, rows, root in c.squares:
            linear, degrees = np.flatnonzero(rows.sum(axis=1) == 1), rows.sum(axis=1)
            if factors or not len(linear):
                continue
            sizes = np.ones(len(rows))
            if not self._set.in_cube:  # each square that the residual has to spare is below the gap
                keys = [(0, 0, tuple(np.repeat(variables, 2 * row).tolist())) for row in rows]
                spare = np.array([self._spare.get(key, 0.0) for key in keys])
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
