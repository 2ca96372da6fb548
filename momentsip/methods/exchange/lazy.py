"""Exchange in one tree: a for-all constraint on a fixed set gives its cuts as they are needed.

The master is never solved again from the start. Where the tree looks for a point, the worst index
points there become rows of its graph, and so hold in every cell.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import rational
from momentsip.errors import ModelError
from momentsip.local.evaluation import GraphProblem
from momentsip.local.factorable import GraphSearch, graph_refiner, spans_of
from momentsip.local.lower_level import IndexSearch, Minimizer, all_minima
from momentsip.methods.exchange.incumbent import Incumbent
from momentsip.methods.progress import Progress
from momentsip.methods.spatial.partner import Partner, root_cell
from momentsip.methods.spatial.points import PointFinder
from momentsip.model.exact import Constraint
from momentsip.model.kinks import is_algebraic
from momentsip.model.relations import nodes
from momentsip.reductions.nonlinear import lift_coefficients, semi_infinite
from momentsip.verify.claims import IndexPoint, Instance, Narrow
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.taylor import NoEnclosure, Undefined

SEARCH_SECONDS = 4e-3, 0.03  # per constraint: of a search for cuts, and of a local solution
REFUSAL_SECONDS = 0.2  # of the proofs for one point, if they all fail
SAMPLES = 4  # starts of a search for cuts
TIGHT = 1e-6  # minimizers of a feasible point that are this close give cuts
EXCHANGES = 20  # of one local search
SPREAD = 20  # first cuts per constraint, if they need no columns of their own
NEAR = 0.05  # in natural steps: Newton's method would lead from there to a known solution
DEEP = 1e-3  # of a natural step: a violation that needs no search for the worst point
DEEPEST = 3  # cuts per constraint and point


def _searches(c: Constraint, root: Cell, progress: Progress) -> Iterator[IndexSearch]:
    """Polynomials stand for the constraint, unless x is inside a function or the set has one."""
    statement, box = progress.ledger.lifted.statement, root.ranges[:, : root.graph.n]
    x, symbols = set(statement.model.variables), {*statement.model.variables, *c.index}
    functions = (e for e in nodes(*c.cells.values()) if e.is_Function or e.is_Pow)
    if not c.has_smooth_set and all(
        is_algebraic(e, symbols) or not e.free_symbols & x for e in functions
    ):
        yield from (
            IndexSearch(own)
            for own in semi_infinite(c, progress.ledger, spans_of(box))
            if own.slack
        )
    elif c.size:
        raise NoEnclosure("A matrix has no search on a graph.")
    else:
        for part in c.sets:
            for sign in (1, -1)[: 1 + c.equality]:
                yield GraphSearch(statement, c, part, sign, box, progress.settings.budget)


class Cutter(PointFinder):
    """Local search on the master leads to cuts, and from there to feasible points."""

    shares = 0.5, 0.15

    def __init__(self, root: Cell, progress: Progress, searches: list[IndexSearch]) -> None:
        super().__init__(root, progress)
        statement, n = self.ledger.lifted.statement, root.graph.n
        self.searches, self.incumbent = searches, Incumbent(searches, n, progress)
        self.refiner = graph_refiner(statement, root, searches, progress.settings.budget)
        self._cut: set[tuple] = set()
        x = np.zeros(n).clip(*self.box)
        count = 3 if np.isfinite(self.box).all() else 2 * n + 3
        self._pools = {s: s.samples(x) for s in searches}
        self.incumbent.known = [s.minimizer(x, y) for s in searches for y in self._pools[s][:count]]
        self.cut(self.incumbent.known)
        for s, pool in self._pools.items():  # between few cuts, local search finds false valleys
            width = self.graph.width
            self.cut(s.minimizer(x, y) for y in pool[count:SPREAD] if self.graph.width == width)

    def cut(self, minimizers: Iterable[Minimizer]) -> None:
        before = self.graph.frozen()
        for found in minimizers:
            own, y = found.search.constraint, [*map(rational, found.y.tolist())]
            c, key = own.origin, (own.origin, *found.y.round(14).tolist())
            if c.domain is not None and key not in self._cut:
                self._cut.add(key)
                place = IndexPoint(c, tuple(y[: own.shown]), tuple(y[own.shown :][: c.size]))
                self.ledger.submit(Instance(self.graph, place))
        if self.graph.frozen() is not before:
            self.problem = GraphProblem(self.graph)

    def _cut_by_samples(self, x: Array) -> bool:
        """Far from the feasible set, the worst of some fixed points gives as good a cut."""
        rows = self.graph.constraints
        for search, pool in self._pools.items():
            values = search.system.values(np.hstack([np.tile(x, (len(pool), 1)), pool]))[:, 0]
            if len(pool) and (worst := search.minimizer(x, pool[values.argmin()])).depth > DEEP:
                self.cut([worst])
        return self.graph.constraints is not rows

    def _examine(self, x: Array) -> list[Minimizer]:
        """Cut x off, if it is not feasible."""
        self.work += SEARCH_SECONDS[0] * len(self.searches)
        found = all_minima(self.searches, x, samples=SAMPLES)
        for search in self.searches:
            self.cut([c for c in found if c.search is search and c.violated][:DEEPEST])
        return found

    def adopt_best(self) -> None:
        """The cuts at a feasible point were made when it was found."""

    def is_known(self, x: Array) -> bool:
        return self._is_beside(x, [s.x for s in self.incumbent.solutions])

    def is_near(self, x: Array) -> bool:
        return any(
            (np.abs(s.x - x) <= NEAR * self.sizes(x)).all() for s in self.incumbent.solutions
        )

    def _master(self, x: Array) -> Array | None:
        """A local minimizer under the cuts so far, unless it is no better than what is known."""
        found = self.descend(x, self.incumbent.ceiling)
        is_news = found.value < self.progress.target or not self.is_known(found.x)
        return (
            found.x
            if found.is_feasible and found.value <= self.incumbent.ceiling and is_news
            else None
        )

    def _improve(self, x: Array, minimizers: list[Minimizer]) -> None:
        incumbent = self.incumbent
        self.work += SEARCH_SECONDS[1] * len(self.searches) * incumbent.is_due
        refusals = incumbent.refusals
        incumbent.improve(self.refiner, x, minimizers, False)
        self.cut(incumbent.offer(self.refiner, x, minimizers))
        self.work += REFUSAL_SECONDS * (incumbent.refusals - refusals)
        while incumbent.fresh:
            x, minimizers = incumbent.fresh.pop()
            self.cut(c for c in minimizers if c.depth > -TIGHT)
            self._note_minimizer(self.descend(x, math.inf))

    def search(self, x: Array, is_exact: bool = False) -> None:
        """Exchange locally until this valley of the master is filled, so that the tree need not
        find each of its cuts."""
        is_refined = False
        for count in range(EXCHANGES):
            rows = self.graph.constraints
            if (found := self._master(x)) is None:
                if is_exact and not count and not self._cut_by_samples(x):
                    self._examine(x)
                return
            if self._cut_by_samples(x := found) and count < EXCHANGES - 1:
                continue
            minimizers = self._examine(x)
            is_last = self.graph.constraints is rows
            if is_last or not (is_refined or self.is_near(x)):
                is_refined = True
                self._improve(x, minimizers)
            if is_last or self.progress.finished:
                return


def lazy_tree(progress: Progress) -> Partner | None:
    """None if a set moves, or the problem has no graph."""
    if not progress.settings.branches:
        return None
    lift_coefficients(progress.ledger)
    statement = progress.ledger.lifted.statement
    if any(c.moves for c in statement.constraints) or (root := root_cell(progress)) is None:
        return None
    progress.ledger.submit(Narrow(root, math.inf))
    try:
        with np.errstate(all="ignore"):
            own = [[*_searches(c, root, progress)] for c in statement.constraints]
            if root.is_empty or not all(own):
                return None
            cutter = Cutter(root, progress, [search for found in own for search in found])
    except (ModelError, Undefined):  # the rounds say what is wrong, or need no graph
        return None
    return Partner(progress, root, lambda *_: cutter)
