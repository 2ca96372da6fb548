"""The one loop: relax a node, hand what that suggests to the ledger, and choose the next move.

A method is a `Strategy`. Its `moves` are an ordered table, and the first that applies is made.
A move that returns several nodes branches, and the open node of least priority goes next.
"""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from momentsip.methods.progress import Progress, Record

Node = TypeVar("Node")
Solution = TypeVar("Solution")


class Move(NamedTuple):
    """`make(strategy, node, solution)` gives the next nodes, or None if it does not apply."""

    name: str
    why: str
    make: Callable[[Any, Any, Any], Sequence[Any] | None]


class Strategy(Generic[Node, Solution]):
    moves: ClassVar[Sequence[Move]]

    def __init__(self, progress: Progress) -> None:
        self.progress, self.ledger, self.settings = progress, progress.ledger, progress.settings
        self.open: list[tuple[float, int, Node, str]] = []
        self._tickets = itertools.count()

    def relax(self, node: Node) -> Solution:
        raise NotImplementedError

    def recover(self, node: Node, solution: Solution) -> Record | None:
        """Submit claims. Returns what the history should say of this step, if anything."""
        raise NotImplementedError

    def priority(self, node: Node) -> float:
        return 0.0

    @property
    def satisfied(self) -> bool:
        return self.progress.finished

    @property
    def paused(self) -> bool:
        """Whether to stop between two nodes. A later `run` goes on from there."""
        return False

    def _push(self, nodes: Iterable[Node], move: str) -> None:
        for node in nodes:
            heapq.heappush(self.open, (self.priority(node), next(self._tickets), node, move))

    def run(self, roots: Iterable[Node]) -> None:
        self._push(roots, "")
        while self.open and not (self.satisfied or self.paused):
            self.settings.budget.check()
            _, _, node, reason = heapq.heappop(self.open)
            solution = self.relax(node)
            if (record := self.recover(node, solution)) is not None:
                self.progress.record(replace(record, move=reason))
            for move in () if self.satisfied else self.moves:
                if (nodes := move.make(self, node, solution)) is not None:
                    self._push(nodes, f"{move.name}: {move.why}")
                    break
