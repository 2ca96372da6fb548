"""A problem as linear rows over columns that each stand for one product or function."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from momentsip.algebra.balls import TINY, float_above, float_below
from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import Monomial, Poly, powers, to_float
from momentsip.algebra.parse import Reading
from momentsip.algebra.region import Region
from momentsip.verify.spatial.functions import Function, T, function
from momentsip.verify.spatial.intervals import LARGEST, outward
from momentsip.verify.spatial.rows import NO_ROWS, Rows
from momentsip.verify.taylor import NoEnclosure

EXACT = Poly()


class Application(NamedTuple):
    column: int
    argument: int
    function: Function


class Graph:
    """Columns: the n variables, the constant 1, and then sums, products and functions of earlier
    columns. A graph only grows.

    Attributes
    ----------
    products
        Triples (k, i, j) with z_k = z_i z_j.
    sums
        For each column that is a sum, the one row that gives its value.
    monomials
        The column of each product of variables, sums and functions; `monomial_of` is the inverse.
    constraints
        Rows that hold at every feasible point; `matrices` are the lower triangles of semidefinite
        matrices, row by row.
    box, gaps
        The ranges that constraints in one variable leave, and the open intervals that they remove.
    """

    def __init__(self, n: int) -> None:
        self.n = self.one = n
        self.monomial_of: list[Monomial] = [*((j,) for j in range(n)), ()]
        self.monomials = {m: k for k, m in enumerate(self.monomial_of)}
        self.products: list[tuple[int, int, int]] = []
        self.applications: list[Application] = []
        self.sums: dict[int, Rows] = {}
        self.objective = self.constraints = NO_ROWS
        self.matrices: list[Rows] = []
        self.identities: list[Rows] = []  # equations that hold at every point
        self.box = np.array([[-np.inf], [np.inf]]).repeat(n, axis=1)
        self.gaps: list[tuple[int, float, float]] = []
        self.zeros: list[int] = []  # products that a constraint holds at zero
        self.cutoffs: dict[float, Rows] = {}  # the last row "level - objective" that was made
        self._named: dict[Any, int] = {}
        self._frozen: Frozen | None = None

    @property
    def width(self) -> int:
        return len(self.monomial_of)

    def _new(self, monomial: Monomial | None = None) -> int:
        k = self.width
        self.monomial_of.append(monomial or (k,))
        self.monomials[self.monomial_of[k]] = k
        return k

    def column(self, m: Monomial) -> int:
        if m not in self.monomials:
            groups = powers(m)
            if len(groups) == 1 and len(m) > 2:
                self.applications.append(Application(self._new(m), m[0], function(T ** len(m))))
            else:
                walls = np.cumsum([k for _, k in groups[:-1]] or [1]).tolist()
                wall = min(walls, key=lambda w: abs(2 * w - len(m)))
                i, j = self.column(m[:wall]), self.column(m[wall:])
                self.products.append((self._new(m), i, j))
        return self.monomials[m]

    def product_columns(self, left: Array, right: Array) -> Array:
        """The column of each product of two columns; -1 where there is none."""
        of, known = self.monomial_of, self.monomials
        pairs = zip(left.tolist(), right.tolist())
        return np.array([known.get(tuple(sorted(of[i] + of[j])), -1) for i, j in pairs], int)

    def rows(self, readings: Sequence[Reading], equality: Sequence[bool] | None = None) -> Rows:
        entries = []
        for r, (p, radius) in enumerate(readings):
            for m in dict.fromkeys([*p.terms, *radius.terms]) or [()]:
                value = to_float(c := p.coefficient(*m))
                error = 0.0 if c.q == 1 and abs(value) < 2**53 else EPS * abs(value) + TINY
                error += float_above(radius.terms[m]) * (1 + 2 * EPS) if m in radius.terms else 0.0
                if not abs(value) + error < LARGEST:
                    raise NoEnclosure("A coefficient is too large for floating point.")
                entries.append((r, self.column(m), value, error))
        kinds = np.array(equality or [False] * len(readings), bool)
        if not entries:
            return NO_ROWS
        row, column, values, errors = map(np.array, zip(*entries))
        return Rows(row, column, values, errors, kinds)

    def named(self, reading: Reading) -> int:
        """The column that equals a polynomial."""
        p, radius = reading
        if not radius and [*p.terms.values()] == [1]:
            return self.column(next(iter(p.terms)))
        key = object() if radius else p
        if key not in self._named:
            row = self.rows([reading], [True])
            self.sums[self._named.setdefault(key, self._new())] = row
        return self._named[key]

    def factor(self, reading: Reading) -> Reading:
        """The same polynomial as one term."""
        if len(reading[0].terms | reading[1].terms) <= 1:
            return reading
        return Poly.variable(self.named(reading)), EXACT

    def applied(self, e: sp.Expr, argument: Reading) -> Reading:
        """The expression in T, at the argument."""
        key = own, j = function(e), self.named(argument)
        if key not in self._named:
            self.applications.append(Application(self._named.setdefault(key, self._new()), j, own))
        return Poly.variable(self._named[key]), EXACT

    def add(self, readings: Sequence[Reading], equality: Sequence[bool]) -> None:
        self.constraints = Rows.stack([self.constraints, self.rows(readings, equality)])

    def require(self, readings: Sequence[Reading], equality: Sequence[bool]) -> None:
        """The same for the problem's own constraints, of which some only bound a variable."""
        kept, single = [], defaultdict(list)
        for (p, radius), kind in zip(readings, equality):
            is_single = not radius and len(used := p.variables) == 1 and min(used) < self.n
            if is_single and p.degree == 1:
                end, slope = -p.coefficient() / p.coefficient(j := min(used)), p.coefficient(j)
                self._bound(
                    j, end if kind or slope > 0 else None, end if kind or slope < 0 else None
                )
                continue
            kept.append(((p, radius), kind))
            if kind and not radius and len(p.terms) == 1:
                self.zeros.append(self.column(next(iter(p.terms))))
            if is_single:
                single[min(used)].append((p.substitute({min(used): Poly.variable(0)}), kind))
        for j, own in single.items():
            kinds = (tuple(p for p, kind in own if kind == k) for k in (False, True))
            if spans := Region(1, *kinds).intervals():
                self._bound(j, spans[0][0], spans[-1][1])
            pairs = zip(spans, spans[1:])
            gaps = ((j, float_above(a[1]), float_below(b[0])) for a, b in pairs)
            self.gaps += [gap for gap in gaps if 1 / LARGEST < gap[2] - gap[1] < LARGEST]
        self.add([reading for reading, _ in kept], [kind for _, kind in kept])

    def _bound(self, j: int, low: Any, high: Any) -> None:
        ends = [-math.inf if low is None else float_below(low)]
        ends += [math.inf if high is None else float_above(high)]
        if any(v and math.isfinite(v) and not 1 / LARGEST < abs(v) < LARGEST for v in ends):
            ends = outward(np.array(ends)[:, None])[:, 0].tolist()
        self.box[:, j] = max(self.box[0, j], ends[0]), min(self.box[1, j], ends[1])

    def arguments(self) -> dict[int, list[int]]:
        """The columns that each derived column is made from."""
        found = {k: [i, j] for k, i, j in self.products}
        found |= {k: [j] for k, j, _ in self.applications}
        return found | {k: row.column.tolist() for k, row in self.sums.items()}

    def below(self, rows: Rows) -> set[int]:
        """The columns of some rows, and all that those are made from."""
        found = set(rows.column.tolist())
        for k, own in sorted(self.arguments().items(), reverse=True):
            found.update(own if k in found else ())
        return found

    def frozen(self) -> Frozen:
        """The graph as it is now, in arrays."""
        known = self._frozen
        if known is None or known.width != self.width or known.constraints is not self.constraints:
            known = self._frozen = Frozen(self)
        return known


class Frozen:
    """`products` (3, P) are of two different columns, and `squares` (2, S) of one with itself.

    `rows` are the sums' equations, the identities, the matrices' diagonals and the constraints.
    """

    def __init__(self, graph: Graph) -> None:
        self.width, self.one, self.constraints = graph.width, graph.one, graph.constraints
        self.applications, self.gaps = list(graph.applications), graph.gaps
        self.zeros = np.array(graph.zeros, int)
        triples = np.array(graph.products, int).reshape(-1, 3).T
        is_square = triples[1] == triples[2]
        self.products, self.squares = triples[:, ~is_square], triples[:2, is_square]
        sums = Rows.stack([*graph.sums.values()])
        count, own = len(sums), np.array([*graph.sums], int)
        parts = [(sums.row, np.arange(count)), (sums.column, own)]
        parts += [(sums.value, -np.ones(count)), (sums.error, np.zeros(count))]
        order = np.argsort(np.concatenate(parts[0]), kind="stable")
        row, column, value, error = (np.concatenate(pair)[order] for pair in parts)
        self.sums = Rows(row, column, value, error, sums.equality)
        diagonals = (m[np.equal(*np.tril_indices(matrix_size(m)))] for m in graph.matrices)
        self.rows = Rows.stack([self.sums, *graph.identities, *diagonals, graph.constraints])

    @cached_property
    def singles(self) -> Array:
        """Shape (2, count): the squares and functions, with their arguments."""
        own = np.array([a[:2] for a in self.applications], int).reshape(-1, 2)
        return np.hstack([self.squares, own.T])

    @cached_property
    def arguments(self) -> Array:
        """The columns whose ranges decide the envelopes."""
        return np.unique(np.concatenate([*self.products[1:], self.singles[1]]))


def matrix_size(triangle: Rows) -> int:
    return math.isqrt(2 * len(triangle))
