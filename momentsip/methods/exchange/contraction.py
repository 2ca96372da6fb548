"""Bound tightening by linear programs on a node's linearization, which costs milliseconds."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.lp import LinearProgram
from momentsip.verify.claims import Linearized
from momentsip.verify.ledger import Ledger
from momentsip.verify.linearization import Linearization
from momentsip.verify.nodes import Node

ELASTIC = 1e4  # the cost of violating every row at once, which keeps each program feasible


@dataclass(frozen=True, eq=False)
class Contraction:
    """A node with a smaller box and a bound, and the point at which that is attained.

    `blame` (n,) says how much of the bound's slack each variable's width accounts for.
    """

    node: Node
    point: Array
    blame: Array


def _blame(linear: Linearization, point: Array, multipliers: Array) -> Array:
    own = multipliers[: linear.own]
    weights = np.abs(linear.cost) + own @ np.abs(linear.rows[: linear.own])
    out = np.append(own, 1.0) @ linear.dropped
    for k, (i, j) in enumerate(linear.pairs, linear.n):
        np.add.at(out, [i, j], weights[k] * abs(point[k] - point[i] * point[j]) / 2)
    return out


def contract(ledger: Ledger, node: Node, level: float) -> Contraction | None:
    """None if the node, which must be bounded, has no point with an objective up to the level."""
    linear = Linearization(node, level)
    count, rows = len(linear.cost) - 1, np.insert(linear.rows, -1, 1.0, axis=1)
    program = LinearProgram(rows, bounds=[(-1, 1)] * count + [(0, None)])

    def minimize(cost: Array) -> tuple[Array, Array]:
        """The minimizer and the rows' multipliers; zeros if the solver fails."""
        if (found := program.minimize(np.append(cost[:-1], ELASTIC))) is None:
            return np.zeros(count), np.zeros(len(rows))
        return found.x[:-1], found.multipliers

    point, multipliers = minimize(linear.cost)
    claimed: dict[tuple[int, int] | None, Array] = {None: multipliers}
    seen, is_empty = [point], linear.least(linear.cost, multipliers) == np.inf
    for j, sign in () if is_empty else product(range(linear.n), (1, -1)):
        if min(sign * p[j] for p in seen) > -0.95:  # else this end cannot move much
            there, claimed[j, sign] = minimize(linear.variable(j, sign))
            seen.append(there)
    for child in ledger.submit(Linearized(linear, claimed)).nodes:
        where = linear.frame.outer(point[: linear.n])
        return Contraction(child, where, _blame(linear, point, multipliers))
    return None
