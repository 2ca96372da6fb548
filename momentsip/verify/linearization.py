"""A node's linear relaxation, and the bounds that any multipliers on its rows give.

On a box, scaled to [-1, 1]**n, each product of two variables becomes a new unknown between
McCormick's envelopes, and terms of higher degree are replaced by their range. All unknowns then lie
in [-1, 1], so what a combination of rows misses of the cost is paid for term by term (Neumaier and
Shcherbina, *Safe bounds in linear and mixed-integer linear programming*).
"""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from momentsip.algebra.balls import TINY, float_below, rounding
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, powers, rational, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.roots import Interval, meet
from momentsip.model.pieces import CONSTANT
from momentsip.verify.boxes import padded
from momentsip.verify.nodes import Node

TANGENTS = np.linspace(-1, 1, 9)  # where a square is bounded from below


class Linearization:
    """Of the part of a bounded polynomial node where the objective is at most `level`.

    `rows` r have r.(u, products, 1) >= 0 there, and the first `own` are its constraints. `dropped`
    gives, for these and for the objective, the size of the terms left out, by variable.
    """

    def __init__(self, node: Node, level: float) -> None:
        piece, self.n = node.piece, len(node.box)
        assert piece.is_polynomial and not piece.errors
        self.node, self.level, self.frame = node, level, Frame.of_box(node.box)
        numerator, region = piece.parts.get(CONSTANT, Poly()), piece.region
        polys = [*region.inequalities, *region.equalities, *(-h for h in region.equalities)]
        polys += [piece.factor * level - numerator] if level < math.inf else []
        polys = [q.normalized() for p in polys if (q := self.frame.pull(p))]
        # A quotient has no linear relaxation, and gets no bound.
        objective = Poly() if piece.factor.degree else numerator * (1 / piece.factor.coefficient())
        objective = self.frame.pull(objective)
        self.offset = objective.coefficient()
        self.unit = (objective - self.offset).norm() or rational(1)
        objective = (objective - self.offset) * (1 / self.unit)
        self.pairs = sorted({m for p in (objective, *polys) for m in p.terms if len(m) == 2})
        monomials = [*((j,) for j in range(self.n)), *self.pairs, ()]
        self.columns = {m: k for k, m in enumerate(monomials)}
        found = [*map(self._above, (*polys, -objective))]
        rows, self.own, self.cost = [row for row, _ in found[:-1]], len(polys), -found[-1][0]
        self.dropped = np.array([rest for _, rest in found])
        for k, (i, j) in enumerate(self.pairs, self.n):
            if i == j:
                planes = [(1.0, -a, -a, a * a) for a in TANGENTS]
            else:
                planes = [(a * b, a, b, 1.0) for a, b in product((1.0, -1.0), repeat=2)]
            rows += [np.bincount([k, i, j, len(monomials) - 1], plane) for plane in planes]
        self.rows = np.array(rows).reshape(-1, len(monomials))

    def _above(self, p: Poly) -> tuple[Array, Array]:
        """A row that is at least p on the box, and per variable the size of the terms left out."""
        row, dropped, size = np.zeros(len(self.columns)), np.zeros(self.n), 0.0
        for m, c in p.terms.items():
            value = to_float(c)
            size += abs(value)
            if len(m) <= 2:
                row[self.columns[m]] += value
                continue
            even = all(k % 2 == 0 for _, k in powers(m))
            row[-1] += max(value, 0.0) if even else abs(value)
            np.add.at(dropped, list(m), abs(value) / len(m))
        row[-1] += rounding(len(p.terms)) * size + TINY
        return row, dropped

    def variable(self, j: int, sign: int) -> Array:
        return sign * np.eye(1, len(self.columns), j)[0]

    def least(self, cost: Array, multipliers: Array) -> float:
        """A lower bound on cost.(u, products, 1); infinite if the rows leave no point."""
        weights = np.maximum(multipliers, 0)
        left = cost - weights @ self.rows
        size = np.abs(cost).sum() + (weights @ np.abs(self.rows)).sum()
        bound = left[-1] - np.abs(left[:-1]).sum() - rounding(sum(self.rows.shape)) * size
        if not np.isfinite(bound):
            return -math.inf
        return math.inf if bound > 1.001 * np.abs(cost).sum() else float(bound)

    def bound(self, multipliers: Array) -> float:
        """On the objective."""
        least = self.least(self.cost, multipliers)
        if math.isinf(least):
            return least
        value = self.offset + self.unit * rational(least)
        return -math.inf if self.node.piece.factor.degree else float_below(value)

    def tightened(self, span: Interval, j: int, sign: int, multipliers: Array) -> Interval | None:
        """The range of variable j; None if there is no point."""
        if (least := self.least(self.variable(j, sign), multipliers)) == math.inf:
            return None
        ends = (max(least, -1.0), 1.0) if sign > 0 else (-1.0, -max(least, -1.0))
        low, high = meet(span, padded(*ends, self.frame, j))
        return (low, high) if low <= high else None
