"""How the spatial tree shares the work with a hierarchy.

Neither's success can be foreseen, but a relaxation's cost can. So before each relaxation the tree
gets work in proportion to that cost, and more for as long as its gap keeps shrinking. Seconds here
are estimated from counts, so without a time limit every run takes the same turns.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy as sp

from momentsip.budget import OutOfTime
from momentsip.errors import ModelError
from momentsip.methods.progress import Progress, Status
from momentsip.methods.spatial.points import PointFinder
from momentsip.methods.spatial.tree import Tree
from momentsip.model.exact import Statement
from momentsip.model.kinks import simple_exponent
from momentsip.verify.claims import Narrow
from momentsip.verify.primal import Solution
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.taylor import NoEnclosure, Undefined

MOST_VARIABLES, MOST_ENTRIES = 200, 5e6  # local search keeps dense matrices of rows and columns
FEW_VARIABLES, FEW_MOMENTS = 3, 500  # up to either, a relaxation takes milliseconds;
CHAIN = 16  # so it does for so many variables or more, if each is linked to few
CHEAP = 0.5  # seconds of such relaxations go first
FIRST = 0.2  # seconds that the tree gets before any other hierarchy is even set up
SHARES = 4.0, 0.5  # of a relaxation's cost: for quadratic problems, and for higher degrees
OVERTIME = 4  # times its share: the most that a tree gets beside a hierarchy
RELAXATION_SECONDS = 0.05, 5e-4  # fixed and per moment, beside its flops
FLOP_RATE = 1e10  # what one core sustains in a relaxation of such a problem
BRISK, MOVING = 0.5, 0.9  # shrinking of the gap that earns more work: beside a hierarchy, and alone
UNASKED = 60.0  # seconds: no more are spent in one turn without a time limit


def root_cell(progress: Progress) -> Cell | None:
    """None if there is no graph, or the options ask for particular relaxations.

    Also if the objective may be undefined somewhere: the other methods then say where.
    """
    ledger = progress.ledger
    if not (progress.settings.branches and 0 < ledger.lifted.statement.count <= MOST_VARIABLES):
        return None
    try:
        cell = ledger.cell()
    except (NoEnclosure, Undefined):
        return None
    rows, columns = len(cell.frozen.rows), cell.graph.width
    return cell if (rows + cell.graph.n) * (rows + columns) <= MOST_ENTRIES else None


def _degree(statement: Statement) -> int:
    return max(f.poly.degree for f in (statement.objective, *statement.conditions))


def _has_cheap_hierarchy(statement: Statement) -> bool:
    n, degree = statement.count, _degree(statement)
    if n <= FEW_VARIABLES or (degree > 2 and math.comb(n + degree + degree % 2, n) <= FEW_MOMENTS):
        return True
    groups = [*map(set, statement.objective.poly.terms)]
    groups += (c.poly.variables for c in statement.conditions)
    links = sum(math.comb(len(group), 2) for group in set(map(frozenset, groups)))
    return n >= CHAIN and links <= 2 * n


class Partner:
    """A tree that takes turns with another method.

    It `leads` where a hierarchy would need minors, a common denominator, roots or an interpolant.
    """

    def __init__(
        self,
        progress: Progress,
        root: Cell,
        finder: Callable[[Cell, Progress], PointFinder] = PointFinder,
    ) -> None:
        self.progress, self.root, self._finder, graph = progress, root, finder, root.graph
        functions = [a.function.e for a in graph.applications]
        statement = progress.ledger.lifted.statement
        self.is_algebraic = all(e.func is sp.Abs or simple_exponent(e) for e in functions)
        quotients = sum(bool(e.is_Pow and e.exp < 0) for e in functions)
        roots = sum(bool(e.is_Pow and not e.exp.is_integer) for e in functions)
        is_lifted = graph.n > 1 and (roots > 1 or not self.is_algebraic)
        self.leads = bool(graph.matrices) or quotients > 2 or is_lifted
        self._waits = not self.leads and _has_cheap_hierarchy(statement)
        self._has_begun = False
        self._share, self._spent = SHARES[_degree(statement) > 2], 0.0

    @staticmethod
    def of(progress: Progress) -> Partner | None:
        return None if (cell := root_cell(progress)) is None else Partner(progress, cell)

    @cached_property
    def tree(self) -> Tree:
        """Most small problems never need it."""
        self.progress.ledger.submit(Narrow(self.root, math.inf))
        with np.errstate(all="ignore"):
            return Tree(self.progress, self.root, self._finder(self.root, self.progress))

    @property
    def solutions(self) -> list[Solution]:
        return self.tree.points.solutions if self._has_begun else []

    @property
    def _most(self) -> float:
        settings = self.progress.settings
        if settings.work is not None:
            return settings.work / FLOP_RATE
        return UNASKED if math.isinf(settings.budget.time_limit) else math.inf

    @property
    def _has_bound(self) -> bool:
        return self.root.lower.best > -math.inf

    def _turn(
        self, seconds: float, shrinking: float, why: str = "", most: float = math.inf
    ) -> None:
        """Work for so long, unless a glance gives no bound. Go on, up to the `most`, while the gap
        shrinks to that share of itself each time that the work doubles."""
        if self.progress.finished:
            return
        tree, nodes, self._has_begun = self.tree, self.tree.nodes, True
        start, most = tree.work, min(most, self._most)
        if tree.is_done:
            return
        try:
            seconds = min(seconds, most)
            tree.work_until(start + min(seconds / 2, FIRST))
            if not self._has_bound:
                tree.work_until(start + min(seconds, 2 * FIRST))
            if not self._has_bound:
                return
            tree.work_until(start + seconds / 2)
            last = tree.root.lower.best
            tree.work_until(start + seconds)
            while self._shrank(last, shrinking) and tree.work < start + most and not tree.is_done:
                last = tree.root.lower.best
                tree.work_until(min(2 * tree.work, start + most))
        finally:
            self.progress.record(replace(tree.record(), iterations=tree.nodes - nodes, move=why))

    def _shrank(self, last: float, shrinking: float) -> bool:
        """Without a feasible point, the gap is taken to be a tenth of the bound."""
        lower, upper = self.root.lower.best, self.progress.ledger.upper
        upper = upper if upper < math.inf else lower + abs(lower) / 10
        return upper - lower < shrinking * (upper - last)

    def begin(self, leads: bool = False) -> None:
        if leads or self.leads:
            self._turn(5 * FIRST, MOVING)
        elif not self._waits:
            self._turn(FIRST, BRISK, "", OVERTIME * self._share * FIRST)
        elif self.root.graph.constraints.equality.any() and np.isinf(self.root.ranges).any():
            self._has_begun = True  # bounding such a set takes long, and samples miss it
            with np.errstate(all="ignore"):
                self.tree.points.begin()

    def begin_masters(self) -> None:
        """Before the exchange method's rounds, whose cost triples with each variable.

        Where those are cheap, they are also the better way to a first point, as at a cusp.
        """
        if self._waits:
            self._turn(FIRST, 0.0)
            if self.progress.ledger.best is None:
                return
        cost = 3.0 ** min(max(self.root.graph.n - FEW_VARIABLES, 0), 10)
        self._turn(cost, MOVING, "", math.inf if self.leads else 2 * cost)

    def before(self, flops: float, moments: int) -> None:
        """A turn that leaves the time that the next relaxation needs.

        Raises `OutOfTime` if there is not so much, and the tree has a use for the rest.
        """
        cost = RELAXATION_SECONDS[0] + RELAXATION_SECONDS[1] * moments + flops / FLOP_RATE
        remaining = self.progress.settings.budget.remaining
        if cost > remaining and self._has_begun and self._has_bound:
            raise OutOfTime
        self._spent += cost
        if self._waits and (self._spent < CHEAP or not self.progress.history):
            return
        owed = min(self._share * self._spent - self.tree.work, (remaining - cost) / 3)
        if owed > FIRST / 2:
            most = max(owed, min(OVERTIME * self._share * self._spent, (remaining - cost) / 2))
            self._turn(owed, BRISK, "branch: the next relaxation would cost more", most)

    def takes_over(self, error: Exception) -> bool:
        """From a hierarchy that cannot go on, unless the model is at fault or no bound is near."""
        if isinstance(error, ModelError):
            return not self.is_algebraic
        if self.progress.settings.budget.remaining <= 0:
            return False
        if not self._has_begun:
            self._turn(FIRST, 0.0)
        return self._has_bound

    def finish(self, flops: float = 0.0) -> None:
        """After the last relaxation, for as long as one of so many flops would have taken."""
        seconds = min(max(flops / FLOP_RATE, FIRST), 2 * self.progress.settings.budget.remaining)
        self._turn(seconds, MOVING, "branch: no further relaxation is affordable")
        if not (self._has_bound or self.is_algebraic or self.progress.finished):
            self.progress.note("No lower bound was found. Give each variable two bounds.")
        elif self._has_bound and not self.progress.finished:
            self.progress.note(
                f"Branch and bound has stalled after {self.tree.nodes} nodes. Tighter bounds on "
                "the variables help it most."
            )

    def complete(self) -> None:
        """Look for further minimizers, once the tree has shown that there is no better point."""
        if self.progress.ledger.status is Status.OPTIMAL and self.solutions:
            with np.errstate(all="ignore"):
                self.tree.list_ties()
