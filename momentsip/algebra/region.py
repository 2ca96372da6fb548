"""Basic closed sets with exact polynomial data."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from momentsip.algebra.exact import Poly, univariate
from momentsip.algebra.roots import Interval, solution_set


@dataclass(frozen=True)
class Region:
    """The points of R**n where each inequality is nonnegative and each equality is zero."""

    n: int
    inequalities: tuple[Poly, ...] = ()
    equalities: tuple[Poly, ...] = ()

    def given(self, inequalities: Iterable[Poly] = (), equalities: Iterable[Poly] = ()) -> Region:
        return Region(self.n, (*self.inequalities, *inequalities), (*self.equalities, *equalities))

    def mapped(self, change: Callable[[Poly], Poly], n: int | None = None) -> Region:
        parts = (tuple(map(change, polys)) for polys in (self.inequalities, self.equalities))
        return Region(self.n if n is None else n, *parts)

    def within(self, spans: Iterable[Interval]) -> Region:
        """The part inside a box."""
        ends = ((j, s, end) for j, span in enumerate(spans) for s, end in zip((1, -1), span))
        return self.given((Poly.variable(j) - end) * s for j, s, end in ends if end is not None)

    def intervals(self) -> list[Interval]:
        """Disjoint intervals that cover a region in one variable."""
        kinds = self.inequalities, self.equalities
        return solution_set(*([*map(univariate, polys)] for polys in kinds))

    def components(self) -> list[Region]:
        """In one variable, the disjoint intervals; otherwise the region itself."""
        return [Region(1).within([span]) for span in self.intervals()] if self.n == 1 else [self]
