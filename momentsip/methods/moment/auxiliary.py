"""The auxiliary programs of a linear semi-infinite one: for any feasible x, and for a ray.

Both minimize a level t >= -1 that is added to the constraints.
"""

from __future__ import annotations

from dataclasses import replace
from enum import Enum

import numpy as np

from momentsip.algebra.dense import Array, largest, mm, nonzero_or_one
from momentsip.local.interior import onto_rows
from momentsip.reductions.program import LinearSIP
from momentsip.reductions.scale import Conditioned, condition


class Task(Enum):
    OPTIMUM, POINT, RAY = range(3)


def with_level(sip: LinearSIP, scaled: Conditioned, rows_too: bool) -> LinearSIP:
    """t is a new first unknown, and counts the same in every row once the rows are scaled."""

    def widened(rows: Array) -> Array:
        lengths = nonzero_or_one(largest(mm(rows, scaled.transform), 1))
        return np.pad(rows / lengths[:, None], ((0, 0), (1, 0)))

    inequalities, equalities = widened(sip.inequalities), widened(sip.equalities)
    own = scaled.program.equalities
    nearest = np.append(onto_rows(own, np.zeros(sip.count)), 1.0)
    if rows_too and np.abs(mm(own, nearest)).max(initial=0) > 1e-13:  # they contradict each other
        inequalities, equalities = (
            np.vstack([inequalities, equalities, -equalities]),
            equalities[:0],
        )
    cost = np.eye(1, sip.count + 2)[0]
    inequalities = np.vstack([inequalities + rows_too * cost, cost + cost[::-1]])
    pairs = zip(sip.blocks, scaled.program.blocks)
    blocks = tuple(block.with_margin(other.scale / block.scale) for block, other in pairs)
    return LinearSIP(cost, inequalities, equalities, blocks)


def ray_program(sip: LinearSIP) -> LinearSIP:
    """The program without its constants, on the directions that lower the cost by one unit."""
    drop = np.diag(np.append(np.ones(sip.count), 0.0))
    blocks = tuple(b.transformed(drop) for b in sip.blocks)
    cone = LinearSIP(sip.cost @ drop, sip.inequalities @ drop, sip.equalities @ drop, blocks)
    scaled = condition(cone)
    descent = np.append(cone.cost[:-1] / scaled.unit, 1.0)
    return with_level(
        replace(cone, equalities=np.vstack([cone.equalities, descent])), scaled, False
    )
