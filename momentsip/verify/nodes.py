"""The tree of lower bounds. A node is a part of the feasible set, and its children cover it."""

from __future__ import annotations

import math
from typing import NamedTuple

from momentsip.algebra.roots import Interval
from momentsip.model.pieces import Piece


class Lower(NamedTuple):
    """A proved lower bound, and the best of any kind, with the reason if that has no proof."""

    proved: float = -math.inf
    best: float = -math.inf
    doubt: str = ""

    @staticmethod
    def of(value: float, doubt: str = "") -> Lower:
        return Lower(-math.inf if doubt else value, value, doubt)

    def joined(self, other: Lower) -> Lower:
        """Both hold."""
        proved, better = max(self.proved, other.proved), max(self, other, key=lambda b: b.best)
        return Lower(proved, better.best, better.doubt if better.best > proved else "")


class Node:
    """Minimize the objective of `piece` on its region, within `box`. Only the ledger changes it.

    The objective may exceed the parent's by `loss`. With a `doubt`, the step from the parent has
    no proof. A node may be covered in several ways, and each gives a bound.
    """

    def __init__(
        self,
        piece: Piece | None,
        box: list[Interval],
        loss: float = 0.0,
        doubt: str = "",
        lower: Lower = Lower(),  # noqa: B008
    ) -> None:
        self._piece, self.box, self.loss, self.doubt, self.lower = piece, box, loss, doubt, lower
        self._parent: Node | None = None
        self._siblings: list[Node] = []

    @property
    def piece(self) -> Piece:
        assert self._piece is not None, "the root, and a part that was cut off, have none"
        return self._piece

    def cover(self, children: list[Node]) -> list[Node]:
        for child in children:
            child._parent, child._siblings = self, children
        self.raise_to(_least(children))
        return children

    def raise_to(self, lower: Lower) -> None:
        node: Node | None = self
        while node is not None and (better := node.lower.joined(lower)) != node.lower:
            node.lower = better
            lower, node = _least(node._siblings), node._parent


def _least(children: list[Node]) -> Lower:
    def lowered(value: float, loss: float) -> float:
        return math.nextafter(value - loss, -math.inf) if loss and math.isfinite(value) else value

    proved = (-math.inf if c.doubt else lowered(c.lower.proved, c.loss) for c in children)
    best = (lowered(c.lower.best, c.loss) for c in children)
    doubt = next(filter(None, (c.doubt or c.lower.doubt for c in children)), "")
    return Lower(min(proved, default=math.inf), min(best, default=math.inf), doubt)
