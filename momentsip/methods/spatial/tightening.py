"""Bound tightening by optimization: the least and the greatest value of a column in a cell.

Near a regular minimizer that shrinks a box quadratically, where splitting only halves one side.
Elsewhere it may gain nothing, so each column is tried only while that has been paying.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.methods.spatial.program import CellProgram
from momentsip.verify.claims import Duals
from momentsip.verify.ledger import Ledger
from momentsip.verify.spatial.cell import Cell

LEAST_GAIN = 0.05  # the share of its range that a column must be expected to lose
FIRST_GAIN, SIZE_CLASS = 0.3, 2  # what is expected at first, in each class of so many halvings
MEMORY = 4  # tries over which the gain is averaged
RETRY = 0.003  # the expectation grows by so much each time that a column is passed over
AT_END = 0.02  # of the width: an end that a vertex comes so near to cannot move much
SECONDS = 0.1  # for one cell, or half of all the work so far


class Tightener:
    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self._gains = ledger, dict[int, Array]()

    def _expected(self, cell: Cell, shares: Array) -> Array:
        """The gain of each column, in cells of about this size."""
        own = shares[cell.frozen.arguments]
        key = int(-np.log2(own.clip(1e-9, 1)).mean() / SIZE_CLASS) if len(own) else 0
        known = self._gains.get(key, np.zeros(0))
        self._gains[key] = np.append(known, np.full(len(shares) - len(known), FIRST_GAIN))
        return self._gains[key]

    def _multipliers(
        self, cell: Cell, program: CellProgram, columns: list[int], z: Array
    ) -> list[Array]:
        box, solver, found = cell.ranges, program.solver, list[Array]()
        widths, limit = box[1] - box[0], solver.work + max(SECONDS, solver.work / 2)
        near = np.where(np.isinf(widths), 0, AT_END * widths)
        movable = (np.isinf(box) | np.isfinite(widths)) & (np.abs(box - z) > near)
        program.confine(box)
        for column, side in product(columns, (0, 1)):
            if not movable[side, column] or solver.work > limit:
                continue
            if (vertex := program.extreme(column, 1 - 2 * side)) is not None:
                movable &= np.abs(box - vertex.z) > near
                found.append(vertex.multipliers)
            elif (ray := program.farkas()) is not None:
                return [*found, ray]
        return found

    def tighten(
        self, cell: Cell, program: CellProgram, z: Array, urgency: Array, shares: Array
    ) -> Array:
        """The columns with any urgency, the most urgent first. Returns the share of each width that
        is left. `z` is a point of the program, and `shares` compare the widths with the root's."""
        before, gains = cell.ranges[1] - cell.ranges[0], self._expected(cell, shares)
        gains[urgency > 0] += RETRY
        wanted = (urgency > 0) & ((gains >= LEAST_GAIN) | np.isinf(before))
        columns = sorted(np.flatnonzero(wanted).tolist(), key=lambda k: -urgency[k])
        if columns and (found := self._multipliers(cell, program, columns, z)):
            self.ledger.submit(Duals(cell, np.array(found)))
        after = cell.ranges[1] - cell.ranges[0]
        kept = np.where(before > 0, after / nonzero_or_one(before), 1.0)
        kept = np.where(np.isinf(before), np.isinf(after), kept) * (not cell.is_empty)
        gains[wanted] += (1 - kept - gains)[wanted] / MEMORY
        return kept
