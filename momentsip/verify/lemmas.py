"""Facts about regions that took a search to prove, such as the sign of a denominator.

The search is a method, so it is not trusted: it returns the ledger of a subproblem, and only what
that ledger has proved is used.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import sympy as sp

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import ONE, Poly
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, meet
from momentsip.model.exact import Statement, Subproblem
from momentsip.verify.boxes import proved_bounds
from momentsip.verify.models import FunctionModels, FunctionTables

ROUNDED_SET = "a set, a root or a denominator has an irrational constant, which was rounded"

# Works on a subproblem, until its bounds are on one side of a level if one is given
Search = Callable[[Statement, float | None], Any]


class Minimum(NamedTuple):
    """A proved lower bound, and the best point found (None if there is none) with its value."""

    bound: float
    value: float
    point: Array | None


class Lemmas:
    """`check` raises once time is up.

    Attributes
    ----------
    doubt
        Why the pieces of this problem are not exact, if they are not.
    inward
        For each inequality that was rounded outward, one that implies the true inequality.
    """

    def __init__(
        self, search: Search | None = None, check: Callable[[], None] = lambda: None
    ) -> None:
        self._search, self.check, self.doubt = search, check, ""
        self.inward: dict[Poly, Poly] = {}
        self._models: dict[tuple, FunctionModels] = {}
        self._tables: dict[tuple, FunctionTables] = {}
        self._facts: dict[Region, list[Poly]] = {}

    def models(
        self, e: sp.Expr, symbols: dict[sp.Symbol, Poly], box: Sequence[Interval]
    ) -> FunctionModels:
        """A function's Taylor models, which are the same for every x."""
        ends = ((int(end.p), int(end.q)) for span in box for end in span)  # quicker to hash
        if (key := (e, *symbols.items(), *ends)) not in self._models:
            groups = defaultdict(list)
            for factor in sp.Mul.make_args(e) if len(box) > 1 else ():
                own = (symbols[s].variables for s in factor.free_symbols)
                groups[frozenset().union(*own)].append(factor)
            separable = len(groups) > 1 and all(len(axes) == 1 for axes in groups)
            factors = [
                self.models(sp.Mul(*own), symbols, box) for own in groups.values() if separable
            ]
            self._models[key] = FunctionModels(e, symbols, box, factors)
        return self._models[key]

    def tables(self, functions: Sequence[FunctionModels]) -> FunctionTables:
        if (key := tuple(functions)) not in self._tables:
            self._tables[key] = FunctionTables(key)
        return self._tables[key]

    def learn(self, ledger: Any) -> float:
        """The proved lower bound of a subproblem, which `box` uses from now on."""
        problem, bound = ledger.verifier.statement, ledger.proved_lower
        if bound > -math.inf and problem.denominator.poly == ONE:
            fact = -ONE if bound == math.inf else problem.objective.poly - bound
            self._facts.setdefault(problem.region, []).append(fact)
        return bound

    def _least(self, problem: Statement, level: float | None, learn: bool = False) -> Minimum:
        ledger = self._search and self._search(problem, level)
        if ledger is None or ledger.verifier.statement is not problem:
            return Minimum(-math.inf, math.inf, None)
        bound, best = self.learn(ledger) if learn else ledger.proved_lower, ledger.best
        return Minimum(bound, best.value, best.x) if best else Minimum(bound, math.inf, None)

    def minimum(self, region: Region, objective: Poly, level: float | None = None) -> Minimum:
        return self._least(Subproblem(region, objective), level, not objective)

    def sign(self, problem: Statement) -> Minimum:
        """The same for a problem with any functions, until its minimum has a known sign."""
        return self._least(problem, 0.0)

    def box(self, region: Region) -> list[Interval] | None:
        """A box that holds the region; None if the region is empty."""
        if (bounds := proved_bounds(region)) is None or region not in self._facts:
            return bounds.spans if bounds else None
        spans = bounds.spans
        for fact in self._facts[region]:
            if (found := proved_bounds(Region(region.n, (fact,)))) is None:
                return None
            spans = [*map(meet, spans, found.spans)]
        return spans
