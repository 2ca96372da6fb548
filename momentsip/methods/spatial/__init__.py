"""Spatial branch and bound, and the rule by which it shares the work with a hierarchy.

Neither's success can be foreseen, but a relaxation's cost can. So before each relaxation the tree
gets work in proportion to that cost, and more for as long as its gap keeps shrinking. Whichever
would have won alone, the two together take at most a few times as long.
"""

from __future__ import annotations

import math

import numpy as np
import sympy as sp

from momentsip.budget import OutOfTime
from momentsip.errors import ModelError, ProblemTooLargeError
from momentsip.methods.progress import Progress, Status
from momentsip.methods.spatial.points import PointFinder
from momentsip.methods.spatial.tree import Tree
from momentsip.model.kinks import simple_exponent
from momentsip.verify.claims import Narrow
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.taylor import NoEnclosure, Undefined

FEW_VARIABLES, FEW_MOMENTS = 3, 250  # a hierarchy takes milliseconds up to either, if not quadratic
CHEAP = 0.5  # seconds of them that then go first
MOST_VARIABLES, MOST_COLUMNS = 200, 20_000  # local search keeps dense Jacobians of this shape
FIRST = 0.2  # seconds that the tree gets before a hierarchy is even set up
SHARES = 4.0, 0.5  # of a relaxation's cost: for quadratic problems, and for higher degrees
RELAXATION_SECONDS = 0.05, 5e-4  # fixed and per moment, beside its flops
FLOP_RATE = 1e10  # what one core sustains in a relaxation of such a problem
BRISK, MOVING = 0.5, 0.9  # shrinking of the gap that earns more work: beside a hierarchy, and alone
UNASKED = 60.0  # seconds: no more are spent without a time limit


def root_cell(progress: Progress) -> Cell | None:
    """None if there is no graph, or the options ask for a hierarchy.

    Also if the objective may be undefined somewhere: the other methods then say where.
    """
    settings, ledger = progress.settings, progress.ledger
    if not (settings.branches and 0 < ledger.lifted.statement.count <= MOST_VARIABLES):
        return None
    try:
        cell = ledger.cell()
    except (NoEnclosure, Undefined):
        return None
    if cell.graph.width > MOST_COLUMNS:
        return None
    ledger.submit(Narrow(cell, math.inf))
    return cell


class Partner:
    """A tree beside a hierarchy. `is_algebraic` says whether polynomials can state the problem."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self.progress, graph = tree, tree.progress, tree.graph
        functions = [a.function.e for a in graph.applications]
        self.is_algebraic = all(e.func is sp.Abs or simple_exponent(e) for e in functions)
        quotients = sum(bool(e.is_Pow and e.exp < 0) for e in functions)
        self.is_natural = (
            bool(graph.matrices) or quotients > 1 or (not self.is_algebraic and graph.n > 1)
        )
        statement = self.progress.ledger.lifted.statement
        degree = max(f.poly.degree for f in (statement.objective, *statement.conditions))
        moments = math.comb(graph.n + degree + degree % 2, graph.n)
        is_small = graph.n <= FEW_VARIABLES or (degree > 2 and moments <= FEW_MOMENTS)
        self.is_small, self.share, self.spent = (
            is_small and not self.is_natural,
            SHARES[degree > 2],
            0.0,
        )

    @staticmethod
    def of(progress: Progress) -> Partner | None:
        if (cell := root_cell(progress)) is None:
            return None
        return Partner(Tree(progress, cell, PointFinder(cell, progress)))

    @staticmethod
    def of_subproblem(progress: Progress) -> Partner | None:
        """One that has had its first turn. A lower level or a master in few variables needs none."""
        is_few = progress.ledger.lifted.statement.count <= FEW_VARIABLES
        if (partner := None if is_few else Partner.of(progress)) is not None:
            partner.begin()
        return partner

    @property
    def _most(self) -> float:
        if (work := self.progress.settings.work) is not None:
            return work / FLOP_RATE
        return UNASKED if math.isinf(self.progress.settings.budget.time_limit) else math.inf

    def begin(self, alone: bool = False) -> None:
        """A hierarchy needs minors, common denominators or interpolants for a `natural` problem."""
        if alone or self.is_natural:
            self.tree.advance(5 * FIRST, MOVING, self._most, "")
        elif not self.is_small:
            self.tree.advance(FIRST, BRISK, self._most, "")

    def before(self, flops: float, moments: int) -> None:
        """The tree's turn, which leaves the time that the relaxation needs.

        Raises `OutOfTime` if there is not so much, and the tree has a use for the rest.
        """
        cost = RELAXATION_SECONDS[0] + RELAXATION_SECONDS[1] * moments + flops / FLOP_RATE
        remaining = self.progress.settings.budget.remaining
        if cost > remaining and self.tree.root.lower.best > -math.inf:
            raise OutOfTime
        self.spent += cost
        owed = min(self.share * self.spent - self.tree.work, self._most, (remaining - cost) / 3)
        if owed > FIRST / 2 and not (self.is_small and self.spent < CHEAP):
            self.tree.advance(
                owed, BRISK, self._most, "branch: the next relaxation would cost more"
            )

    def takes_over(self, error: Exception) -> bool:
        """From a hierarchy that cannot go on, unless the fault is the model's or no bound is near."""
        if isinstance(error, ModelError) and not isinstance(error, ProblemTooLargeError):
            return not self.is_algebraic
        self.tree.advance(FIRST, 0.0, FIRST, "") if not self.tree.nodes else None
        return self.tree.root.lower.best > -math.inf and self.progress.settings.budget.remaining > 0

    def finish(self, seconds: float) -> None:
        """After the last relaxation, for at least so long."""
        budget = self.progress.settings.budget
        seconds = min(max(seconds, FIRST), self._most, 2 * budget.remaining)
        self.tree.advance(
            seconds, MOVING, self._most, "branch: no further relaxation is affordable"
        )
        if self.tree.root.lower.best > -math.inf and not self.progress.finished:
            self.progress.note(
                f"Branch and bound has stalled after {self.tree.nodes} nodes. Tighter bounds on "
                "the variables help it most."
            )

    def complete(self) -> None:
        if self.progress.ledger.status is Status.OPTIMAL and self.tree.points.solutions:
            with np.errstate(all="ignore"):
                self.tree.points.search_for_rivals()
