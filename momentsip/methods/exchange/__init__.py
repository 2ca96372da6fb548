"""The exchange method for nonlinear and generalized semi-infinite programs.

A master problem with finitely many cuts, solved globally, gives the lower bound. The worst index
points for its minimizers give new cuts (Blankenship and Falk). Local refinement gives the
feasible points. On fixed index sets, one spatial tree takes the cuts as they come (`lazy`).
Otherwise, or if that stalls, masters are solved in `rounds`. There a cut that holds only where its
index point stays in a moving set splits the master into branches.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from momentsip.errors import ModelError
from momentsip.methods.exchange.lazy import lazy_tree
from momentsip.methods.exchange.rounds import Rounds, prepare
from momentsip.methods.progress import Progress
from momentsip.options import whole_number
from momentsip.reductions.bounding import Enclose

FIRST_ROUNDS = 8  # between two turns of the tree: by then cuts that follow the minimizer are in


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
        if (partner := lazy_tree(progress) if self.rounds is None else None) is not None:
            partner.begin_masters()
        if progress.finished:
            return
        try:
            rounds = Rounds(prepare(progress, enclose), progress, enclose, self.rounds)
        except ModelError:
            if partner is None or progress.bounds() == (-math.inf, math.inf):
                raise
            partner.finish()
            return
        rounds.pause = math.inf if partner is None else FIRST_ROUNDS
        rounds.run(rounds.roots())
        if partner is not None:
            partner.finish()
            rounds.pause = math.inf
            rounds.run([])
