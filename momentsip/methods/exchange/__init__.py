"""The exchange method for nonlinear and generalized semi-infinite programs.

A master problem with finitely many cuts, solved globally, gives the lower bound. The worst index
points for its minimizers give new cuts (Blankenship and Falk). Local refinement gives the
feasible points. A cut that holds only where its index point stays in a moving set
splits the master into branches, and so does a box on which the hierarchy is too dear.
"""

from __future__ import annotations

from dataclasses import dataclass

from momentsip.methods.exchange.tree import Tree, prepare
from momentsip.methods.progress import Progress
from momentsip.options import whole_number
from momentsip.reductions.bounding import Enclose


@dataclass(frozen=True)
class Exchange:
    """Cutting planes with a global master problem, for any polynomial semi-infinite program.

    `order` and `max_order` of `solve` apply to the master problems.

    Parameters
    ----------
    rounds
        The most master problems to solve. By default 500, or as many as fit a `time_limit`.
    """

    rounds: int | None = None

    def __post_init__(self) -> None:
        if self.rounds is not None:
            whole_number(self.rounds, "rounds")

    def _run(self, progress: Progress, enclose: Enclose) -> None:
        tree = Tree(prepare(progress, enclose), progress, enclose, self.rounds)
        tree.run(tree.roots())
