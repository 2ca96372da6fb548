"""Spatial branch and bound: bound a cell by a linear program, then tighten it or split it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.algebra.lp import Basis, LinearProgram
from momentsip.methods.loop import Move, Strategy
from momentsip.methods.progress import BRANCHING, Progress, Record
from momentsip.methods.spatial import branching
from momentsip.methods.spatial.points import PointFinder
from momentsip.methods.spatial.program import CellProgram, Vertex
from momentsip.methods.spatial.separation import Separator
from momentsip.verify.claims import Bisect, Duals, Narrow, Strengthen
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.spatial.cuts import Request
from momentsip.verify.spatial.graph import Frozen

CELL_SECONDS, SOLVE_SECONDS, PIVOT_SECONDS = 1e-3, 3e-4, 1e-8  # the last is per entry
GLANCE = 0.2  # seconds, after which a tree with no finite bound is left alone
OFF_CENTRE = np.array([0.3, 0.7])  # the first start; at the very centre, gradients often vanish
ROUNDS = 20, 2  # of cuts: at the root, and below it
CUT_GAIN = 0.03  # of the gap: cuts go on for as long as a round closes so much
TIGHTENING_GAIN = 0.1  # the share of its range that a column must be expected to lose
TIGHTENING_SECONDS = 0.1  # for one cell, or half of all the work so far
BLAMED = 0.01  # of the most: a column with less blame is not tightened
RETRY = 0.003  # that expectation grows by so much each time that the column is passed over
AGAIN = 0.7  # a cell is bounded again, not split, if the widths to blame fall below this share


@dataclass(frozen=True, eq=False)
class Part:
    """A cell, with the basis that its parent ended with."""

    cell: Cell
    basis: Basis = None
    depth: int = 0


@dataclass(eq=False)
class Relaxed:
    """`vertex` is None if the solver failed. `blame` is for each column."""

    program: CellProgram
    graph: Frozen
    vertex: Vertex | None
    blame: Array
    basis: Basis = None


class Tree(Strategy[Part, Relaxed | None]):
    """The cell with the least bound goes first.

    `work` is in seconds of a typical core, estimated from counts, so that runs repeat exactly.
    """

    def __init__(self, progress: Progress, root: Cell, points: PointFinder) -> None:
        super().__init__(progress)
        self.root, self.graph, self.points = root, root.graph, points
        self.solver = LinearProgram(scaled=True)
        self._separator: Separator | None = None
        self.nodes, self.allowed, self._work = 0, math.inf, 0.0
        self._searches = 0
        self.stuck = 0  # cells that could not be split
        self._widths, self._gains = np.zeros(0), np.zeros(0)
        self._push([Part(self.root)], "")

    @property
    def work(self) -> float:
        return self._work + self.points.work

    @property
    def separator(self) -> Separator:
        if self._separator is None or self._separator.frozen is not self.graph.frozen():
            self._separator = Separator(self.graph)
        return self._separator

    @property
    def paused(self) -> bool:
        return self.work >= self.allowed

    @property
    def gap(self) -> float:
        """Without a feasible point, the rise of the bound stands in for it."""
        lower = self.root.lower.best
        return (
            self.ledger.upper - lower
            if self.ledger.best
            else math.inf
            if lower < 0
            else 1 / (lower + 1e-300)
        )

    def _work_for(self, seconds: float) -> None:
        self.allowed = self.work + seconds
        with np.errstate(all="ignore"):
            self.run([])

    def advance(self, seconds: float, shrinking: float, most: float, why: str) -> None:
        """Work for so long. Then go on, up to the `most`, while the gap shrinks to that share of
        itself each time that the work doubles."""
        if not self.open or self.satisfied:
            return
        nodes, most = self.nodes, self.work + most
        try:
            self._work_for(min(seconds, GLANCE) / 2)
            if self.root.lower.best == -math.inf:
                self._work_for(min(seconds, GLANCE))
            last = self.gap
            if self.root.lower.best > -math.inf:
                self._work_for(seconds / 2 - GLANCE / 2)
                last = self.gap
                self._work_for(seconds / 2)
            while (
                self.open
                and not self.satisfied
                and self.gap < shrinking * last
                and self.work < most
            ):
                last = self.gap
                self._work_for(min(self.work, most - self.work))
        finally:
            self.progress.record(replace(self._record(self.nodes - nodes), move=why))

    def _record(self, nodes: int) -> Record:
        text = f"{self.nodes} nodes, {len(self.open)} open, gap {max(self.progress.gap, 0):.2g}"
        return Record(
            0, self.root.lower.best, solver=BRANCHING, iterations=nodes, representation=text
        )

    def priority(self, node: Part) -> float:
        return node.cell.lower.best

    def _settled(self, cell: Cell) -> bool:
        return cell.is_empty or cell.lower.best >= self.progress.target

    def _solved(self, cell: Cell, program: CellProgram) -> Vertex | None:
        before = self.solver.pivots
        if (vertex := program.minimum()) is not None:
            self.ledger.submit(Duals(cell, vertex.multipliers))
            if (
                program.leaning.any()
                and not self._settled(cell)
                and (other := program.minimum(True))
            ):
                self.ledger.submit(Duals(cell, other.multipliers))
                vertex = other
        elif (ray := program.farkas()) is not None:
            self.ledger.submit(Duals(cell, ray[None]))
        self._charge(program, before)
        return vertex

    def _charge(self, program: CellProgram, pivots: int) -> None:
        steps = self.solver.pivots - pivots + 5
        self._work += SOLVE_SECONDS + PIVOT_SECONDS * steps * len(program.rows.row)

    def _strengthen(self, cell: Cell, program: CellProgram, requests: list[Request]) -> None:
        count = len(cell.cuts)
        self.ledger.submit(Strengthen(cell, requests))
        if len(cell.cuts) > count:
            program.add(cell.cuts[np.arange(len(cell.cuts)) >= count])
        self._work += SOLVE_SECONDS * len(requests)

    def _program(self, cell: Cell, basis: Basis, bare: bool = False) -> CellProgram:
        best, typical = self.ledger.best, np.zeros(self.graph.width)
        if best is not None and np.isinf(cell.ranges).any():
            typical = np.abs(np.nan_to_num(self.points.problem.evaluation.values(best.x)))
        return CellProgram(self.solver, cell, basis, self.settings.budget, typical, bare)

    def _cut_at_minimizer(self, cell: Cell) -> None:
        """Those cuts alone may close the gap, by a far smaller program."""
        if self.points.minimizer is not None:
            requests, self.points.minimizer = (
                self.separator.at_minimizer(*self.points.minimizer),
                None,
            )
            self.ledger.submit(Strengthen(cell, requests))
            if self.separator.forms:
                self._solved(cell, self._program(cell, None, True))

    def relax(self, node: Part) -> Relaxed | None:
        cell, progress = node.cell, self.progress
        if self._settled(cell):
            return None
        self.nodes += 1
        self._work += CELL_SECONDS + SOLVE_SECONDS * len(self.graph.applications) / 2
        if self.nodes == 1:
            box = cell.ranges[:, : self.graph.n]
            self.points.search(np.where(box[1] - box[0] < 1e3, OFF_CENTRE @ box, 0.0))
        self.ledger.submit(Narrow(cell, min(self.ledger.upper, progress.enough)))
        if not (node.depth or self._settled(cell)):
            self._cut_at_minimizer(cell)
        if self._settled(cell):
            return None
        program = self._program(cell, node.basis)
        vertex, last = self._solved(cell, program), -math.inf
        for _ in range(ROUNDS[node.depth > 0]):
            if vertex is None or self._settled(cell):
                break
            value = float(program.objective @ vertex.z)
            gap = progress.target - value if progress.target < math.inf else abs(value)
            if value - last < CUT_GAIN * gap:
                break
            if not (requests := self.separator.requests(vertex.z, cell.ranges)):
                break
            self._strengthen(cell, program, requests)
            vertex, last = self._solved(cell, program), value
        return Relaxed(program, cell.frozen, vertex, np.zeros(0))

    def _shares(self, cell: Cell) -> Array:
        """Each column's width, as a share of the first finite one that it had."""
        widths = cell.ranges[1] - cell.ranges[0]
        known = np.append(self._widths, np.full(len(widths) - len(self._widths), np.inf))
        self._widths = np.where(np.isinf(known) | (cell is self.root), widths, known)
        return np.where(np.isinf(widths), 1.0, widths / nonzero_or_one(self._widths))

    def _blame(self, cell: Cell, relaxed: Relaxed) -> Array:
        program, vertex, shares = relaxed.program, relaxed.vertex, self._shares(cell)
        if vertex is None:
            arguments = np.isin(np.arange(len(shares)), cell.frozen.arguments)
            return shares * arguments * (shares > branching.NARROWEST)
        # A column's price is what its envelopes and cuts hold against the problem's own rows.
        rows, own = program.rows, 1 + len(cell.frozen.rows)
        pulls = rows.value * vertex.multipliers[rows.row] * (rows.row < own)
        prices = np.abs(program.objective - np.bincount(rows.column, pulls, len(shares)))
        gap = self.progress.target - cell.lower.best
        gap = gap if gap < math.inf else 1e-300
        depths = np.array(self.points.problem.evaluation.depth)
        return branching.blame(cell, vertex.z, prices, shares, depths, gap)

    def _search(self, node: Part, vertex: Vertex | None) -> None:
        points, cell, n = self.points, node.cell, self.graph.n
        if cell.is_empty and vertex is None:
            return
        share = points.shares[self.ledger.best is not None]
        x = points.random(cell.ranges[:, :n]) if vertex is None else vertex.z[:n]
        is_exact = (
            vertex is not None
            and (np.abs(branching.errors(cell, vertex.z)) <= 1e-9 * (np.abs(vertex.z) + 1e-3)).all()
        )
        if self._settled(cell) and not (is_exact and cell.lower.best <= self.ledger.upper):
            return
        if (is_exact or points.work <= share * self.work) and not (
            self._settled(cell) and points.is_known(x)
        ):
            self._searches += 1
            lost = not is_exact and self._searches % 3 == 0
            points.search(points.random(self.root.ranges[:, :n]) if lost else x, is_exact)

    def recover(self, node: Part, relaxed: Relaxed | None) -> Record | None:
        if relaxed is not None:
            self.points.adopt_best()
            self._search(node, relaxed.vertex)
            if not self._settled(node.cell) and relaxed.graph is node.cell.frozen:
                relaxed.blame = self._blame(node.cell, relaxed)
        self.progress.tick(lambda: self._record(self.nodes))
        return None

    def close(self, node: Part, relaxed: Relaxed | None) -> list[Part] | None:
        if relaxed is None or self._settled(node.cell):
            return []
        return None

    def _basis(self, cell: Cell, relaxed: Relaxed) -> Basis:
        """That of the vertex, without the cuts that have slack there."""
        vertex, count = relaxed.vertex, len(cell.cuts)
        if vertex is None or not count:
            return self.solver.basis() if vertex else None
        slack = relaxed.program.depths(cell.cuts, vertex.z) < -1e-7
        self.ledger.submit(Strengthen(cell, [], ~slack))
        return self.solver.basis(relaxed.program.drop(slack))

    def cut(self, node: Part, relaxed: Relaxed) -> list[Part] | None:
        if relaxed.graph is not node.cell.frozen:
            return [replace(node, basis=None)]
        relaxed.basis = self._basis(node.cell, relaxed)
        if node.depth or self.points.minimizer is None:
            return None
        return [replace(node, basis=None)]

    def tighten(self, node: Part, relaxed: Relaxed) -> list[Part] | None:
        """The least and the greatest value of each column to blame, where that has been paying."""
        cell, program, blame = node.cell, relaxed.program, relaxed.blame
        box, before = cell.ranges, cell.ranges[1] - cell.ranges[0]
        gains = self._gains = np.append(self._gains, np.ones(len(blame) - len(self._gains)))
        wanted = (blame > BLAMED * blame.max()) if node.depth else np.zeros(len(blame), bool)
        if not node.depth:
            wanted[cell.frozen.arguments] = blame[cell.frozen.arguments] > 0
            wanted |= np.isinf(before) & np.isinf(before[cell.frozen.arguments]).any()
        gains[wanted] += RETRY
        wanted &= (gains >= TIGHTENING_GAIN) | np.isinf(before)
        if not wanted.any():
            return None
        program.confine(box)
        near = np.where(np.isinf(before), 0, 0.02 * before)
        open_ends = wanted & (np.isinf(box) | np.isfinite(before))
        found, vertex = [], relaxed.vertex
        columns = sorted(np.flatnonzero(wanted).tolist(), key=lambda k: -blame[k])
        limit = self._work + max(TIGHTENING_SECONDS, self.work / 2)
        for column, side in product(columns, (0, 1)):
            if not open_ends[side, column] or self._work > limit:
                continue
            if vertex is not None:
                open_ends &= np.abs(box - vertex.z) > near
            if not open_ends[side, column]:
                continue
            pivots, vertex = self.solver.pivots, program.extreme(column, 1 - 2 * side)
            self._charge(program, pivots)
            if vertex is not None:
                found.append(vertex.multipliers)
            elif (ray := program.farkas()) is not None:
                found.append(ray)
                break
        if found:
            self.ledger.submit(Duals(cell, np.array(found)))
        if self._settled(cell):
            gains[wanted] += (1 - gains[wanted]) / 4
            return []
        after = box[1] - box[0]
        kept = np.where(np.isinf(before), np.isinf(after), after / nonzero_or_one(before))
        gains[wanted] += (1 - kept - gains)[wanted] / 4
        bounded = np.isfinite(after).sum() > np.isfinite(before).sum()
        if bounded or blame @ kept < AGAIN * blame.sum():
            return [replace(node, basis=relaxed.basis)]
        return None

    def split(self, node: Part, relaxed: Relaxed) -> list[Part]:
        cell, vertex = node.cell, relaxed.vertex
        if not relaxed.blame.any():
            self.stuck += 1
            return []
        z = relaxed.program.centre if vertex is None else vertex.z.clip(*cell.ranges)
        claim = Bisect(cell, *branching.place(cell, int(relaxed.blame.argmax()), z))
        children = self.ledger.submit(claim).nodes
        return [Part(child, relaxed.basis, node.depth + 1) for child in children]

    moves = (
        Move("close", "nothing here is better", close),
        Move("cut", "local search has found cuts", cut),
        Move("tighten", "linear programs bound the better points", tighten),
        Move("split", "the envelopes leave a gap", split),
    )
