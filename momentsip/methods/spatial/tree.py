"""Spatial branch and bound: bound a cell by a linear program, then tighten it or split it."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.algebra.lp import Basis
from momentsip.methods.loop import Move, Strategy
from momentsip.methods.progress import BRANCHING, Progress, Record
from momentsip.methods.spatial import branching
from momentsip.methods.spatial.points import MOST_SOLUTIONS, PointFinder
from momentsip.methods.spatial.program import CellProgram, Solver, Vertex
from momentsip.methods.spatial.separation import Separator
from momentsip.methods.spatial.tightening import Tightener
from momentsip.verify.claims import Bisect, Duals, Narrow, Strengthen
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.spatial.graph import Frozen

CELL_SECONDS = 2e-3, 2e-4  # fixed, and per function
ROUNDS = 20, 1  # of cuts: at the root, and below it
CUT_GAIN = 0.03  # of the gap: cuts go on for as long as a round closes so much
SLACK = 1e-7  # in units of the box: a cut with more is dropped
EXACT = 1e-9  # relative: a vertex that misses no product or function by more is a point
BLAMED = 0.01  # of the most: a column with less blame is not tightened
AGAIN = 0.7  # a cell is bounded again, not split, if the widths to blame fall below this share
MOST_TIES = 64  # closed cells that are kept because they may hold further minimizers
TIE_CELLS = 8  # that are split off from those, for each minimizer that is known


@dataclass(frozen=True, eq=False)
class Part:
    """A cell, with the basis that its parent ended with."""

    cell: Cell
    basis: Basis = None
    depth: int = 0


@dataclass(eq=False)
class Relaxed:
    """The program of a cell for the graph as it was. `vertex` is None if the solver failed.

    Recovery adds the `blame` of each column, and the `basis` for the next cells.
    """

    program: CellProgram
    graph: Frozen
    vertex: Vertex | None
    blame: Array
    basis: Basis = None

    @property
    def z(self) -> Array:
        return self.program.centre if self.vertex is None else self.vertex.z


class Tree(Strategy[Part, Relaxed | None]):
    """The cell with the least bound goes first."""

    def __init__(self, progress: Progress, root: Cell, points: PointFinder) -> None:
        super().__init__(progress)
        self.root, self.graph, self.points = root, root.graph, points
        self.solver, self.tightener = Solver(), Tightener(self.ledger)
        self.nodes, self._allowed = 0, 0.0
        self._separator: Separator | None = None
        self._widths, self._ties = np.zeros(0), list[Cell]()
        self._push([Part(root)], "")

    @property
    def work(self) -> float:
        """In seconds of a typical core, estimated from counts."""
        each = CELL_SECONDS[0] + CELL_SECONDS[1] * len(self.graph.applications)
        return self.nodes * each + self.solver.work + self.points.work

    @property
    def paused(self) -> bool:
        return self.work >= self._allowed

    @property
    def is_done(self) -> bool:
        return not self.open or self.satisfied

    def work_until(self, work: float) -> None:
        self._allowed = work
        with np.errstate(all="ignore"):
            self.run([])

    def record(self) -> Record:
        text = f"{self.nodes} nodes, {len(self.open)} open, gap {max(self.progress.gap, 0):.2g}"
        own = Record(0, self.root.lower.best, solver=BRANCHING, representation=text)
        return replace(own, iterations=self.nodes)

    def list_ties(self) -> None:
        """Once no point is better, split on where one may be as good, while that finds some."""
        points, n, spent = self.points, self.graph.n, 0
        cells = deque([*self._ties, *(part.cell for _, _, part, _ in self.open[:MOST_TIES])])
        each = len(cells) + TIE_CELLS + 2 * len(self.graph.gaps)
        while cells and spent < each * len(points.solutions) < each * MOST_SOLUTIONS:
            self.ledger.submit(Narrow(cell := cells.popleft(), self.ledger.upper))
            box, spent = cell.ranges[:, :n], spent + 1
            if cell.is_empty or (points.is_known(box[0]) and points.is_known(box[1])):
                continue
            vertex = self._with_cuts(cell, self._program(cell, None), 0)
            if vertex is None or cell.is_empty:
                continue
            if not points.is_known(x := vertex.z[:n]) and (
                self.graph.gaps or self._is_exact(cell, vertex)
            ):
                points.search(x)
            j = int(np.argmax(self._shares(cell)[:n] * np.isfinite(box[1] - box[0])))
            halves = self.ledger.submit(Bisect(cell, j, float(box[:, j].mean()))).nodes
            cells += [cast(Cell, half) for half in halves]

    @staticmethod
    def _is_exact(cell: Cell, vertex: Vertex | None) -> bool:
        if vertex is None:
            return False
        errors = np.abs(branching.errors(cell, vertex.z))
        return bool((errors <= EXACT * (np.abs(vertex.z) + 1e-3)).all())

    @property
    def separator(self) -> Separator:
        if self._separator is None or self._separator.frozen is not self.graph.frozen():
            self._separator = Separator(self.graph)
        return self._separator

    def priority(self, node: Part) -> float:
        return node.cell.lower.best

    def _settled(self, cell: Cell) -> bool:
        return cell.is_empty or cell.lower.best >= self.progress.target

    def _program(self, cell: Cell, basis: Basis, bare: bool = False) -> CellProgram:
        best, typical = self.ledger.best, np.zeros(self.graph.width)
        if best is not None and np.isinf(cell.ranges).any():
            typical = np.abs(np.nan_to_num(self.points.problem.evaluation.values(best.x)))
        return CellProgram(self.solver, cell, basis, self.settings.budget, typical, bare)

    def _solved(self, cell: Cell, program: CellProgram) -> Vertex | None:
        if (vertex := program.minimum()) is None:
            if (ray := program.farkas()) is not None:
                self.ledger.submit(Duals(cell, ray[None]))
            return None
        self.ledger.submit(Duals(cell, vertex.multipliers))
        if program.leaning.any() and not self._settled(cell) and (other := program.minimum(True)):
            self.ledger.submit(Duals(cell, (vertex := other).multipliers))
        return vertex

    def _cut_at_minimizer(self, cell: Cell) -> None:
        """Those cuts alone may close the gap, by a far smaller program."""
        if (found := self.points.take_minimizer()) is not None:
            self.ledger.submit(Strengthen(cell, self.separator.at_minimizer(found)))
            if self.separator.forms:
                self._solved(cell, self._program(cell, None, True))

    def _with_cuts(self, cell: Cell, program: CellProgram, rounds: int) -> Vertex | None:
        vertex, last, target = self._solved(cell, program), -math.inf, self.progress.target
        for _ in range(rounds):
            if vertex is None or self._settled(cell):
                break
            value, count = float(program.objective @ vertex.z), len(cell.cuts)
            if value - last < CUT_GAIN * (target - value if target < math.inf else abs(value)):
                break
            self.ledger.submit(Strengthen(cell, self.separator.requests(vertex.z, cell.ranges)))
            if len(cell.cuts) == count:
                break
            program.add(cell.cuts[np.arange(len(cell.cuts)) >= count])
            vertex, last = self._solved(cell, program), value
        return vertex

    def relax(self, node: Part) -> Relaxed | None:
        if self._settled(cell := node.cell):
            return None
        self.nodes += 1
        if self.nodes == 1:
            self.points.begin()
        self.points.adopt_best()
        self.ledger.submit(Narrow(cell, min(self.ledger.upper, self.progress.enough)))
        if not (node.depth or self._settled(cell)):
            self._cut_at_minimizer(cell)
        if self._settled(cell):
            return None
        program = self._program(cell, node.basis)
        vertex = self._with_cuts(cell, program, ROUNDS[node.depth > 0])
        return Relaxed(program, cell.frozen, vertex, np.zeros(0))

    def _shares(self, cell: Cell) -> Array:
        """Each column's width, as a share of the first finite one that it had."""
        widths = cell.ranges[1] - cell.ranges[0]
        known = np.append(self._widths, np.full(len(widths) - len(self._widths), np.inf))
        self._widths = np.where(np.isinf(known) | (cell is self.root), widths, known)
        return np.where(np.isinf(widths), 1.0, widths / nonzero_or_one(self._widths))

    def _basis(self, cell: Cell, relaxed: Relaxed) -> Basis:
        """That of the vertex, without the cuts that have slack there."""
        if relaxed.vertex is None or not len(cell.cuts):
            return self.solver.basis() if relaxed.vertex else None
        slack = relaxed.program.depths(cell.cuts, relaxed.z) < -SLACK
        self.ledger.submit(Strengthen(cell, [], ~slack))
        return self.solver.basis(relaxed.program.drop(slack))

    def recover(self, node: Part, relaxed: Relaxed | None) -> Record | None:
        cell = node.cell
        if relaxed is not None and not self._settled(cell):
            is_exact = self._is_exact(cell, relaxed.vertex)
            self.points.visit(relaxed.z[: self.graph.n], is_exact, self.work)
        if self._settled(cell):
            self._ties = [c for c in (*self._ties, cell) if not c.is_empty][-MOST_TIES:]
        elif relaxed is not None and relaxed.graph is cell.frozen:
            gap, depths = (
                self.progress.target - cell.lower.best,
                self.points.problem.evaluation.depths,
            )
            relaxed.blame = branching.blame(
                cell, relaxed.program, relaxed.vertex, self._shares(cell), depths, gap
            )
            relaxed.basis = self._basis(cell, relaxed)
        self.progress.tick(self.record)
        return None

    def close(self, node: Part, relaxed: Relaxed | None) -> list[Part] | None:
        return [] if relaxed is None or self._settled(node.cell) else None

    def cut(self, node: Part, relaxed: Relaxed) -> list[Part] | None:
        has_grown = relaxed.graph is not node.cell.frozen
        if has_grown or (self.points.minimizer is not None and not node.depth):
            return [replace(node, basis=None)]
        return None

    def tighten(self, node: Part, relaxed: Relaxed) -> list[Part] | None:
        """The root also needs ends for its unbounded columns, which depend on each other."""
        cell, blame, arguments = node.cell, relaxed.blame, relaxed.graph.arguments
        urgency, endless = (
            blame * (blame > BLAMED * blame.max()),
            np.isinf(cell.ranges[1] - cell.ranges[0]),
        )
        if not node.depth:
            urgency = blame * np.isin(np.arange(len(blame)), arguments)
            urgency += endless * endless[arguments].any()
        kept = self.tightener.tighten(cell, relaxed.program, relaxed.z, urgency, self._shares(cell))
        if self._settled(cell):
            return []
        if (kept[endless] == 0).any() or blame @ kept < AGAIN * blame.sum():
            return [replace(node, basis=relaxed.basis)]
        return None

    def split(self, node: Part, relaxed: Relaxed) -> list[Part]:
        """A cell with nothing left to split keeps its bound."""
        cell, blame = node.cell, relaxed.blame
        if not blame.any():
            return []
        place = branching.place(cell, int(blame.argmax()), relaxed.z.clip(*cell.ranges))
        children = self.ledger.submit(Bisect(cell, *place)).nodes
        return [Part(cast(Cell, child), relaxed.basis, node.depth + 1) for child in children]

    moves = (
        Move("close", "nothing here is better", close),
        Move("cut", "local search has found cuts", cut),
        Move("tighten", "linear programs bound the better points", tighten),
        Move("split", "the envelopes leave a gap", split),
    )
