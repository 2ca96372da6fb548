"""The range that a variable is given outright, by conditions on it alone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import sympy as sp

from momentsip.algebra.parse import Parser, rationalized
from momentsip.model.relations import Condition


class Range(NamedTuple):
    low: sp.Expr = -sp.oo
    high: sp.Expr = sp.oo

    @property
    def is_finite(self) -> bool:
        return self.low is not -sp.oo and self.high is not sp.oo

    def holds(self, value: sp.Expr) -> bool:
        return bool(self.low <= value) and bool(value <= self.high)


def bounded_symbol(c: Condition) -> sp.Symbol | None:
    """The symbol t, if the condition is a t + b >= 0."""
    if c.equality or len(symbols := c.slack.free_symbols) != 1:
        return None
    p = Parser(symbols)(c.slack)
    return min(symbols) if p.degree == 1 and p.variables == {0} else None


def stated_ranges(conditions: Iterable[Condition]) -> dict[sp.Symbol, Range]:
    """With exact ends, for the symbols that have any."""
    out: dict[sp.Symbol, Range] = {}
    for c in conditions:
        if (t := bounded_symbol(c)) is not None:
            slack, (low, high) = rationalized(c.slack), out.get(t, Range())
            offset = slack.subs(t, 0).doit()
            slope = sp.expand(slack.subs(t, 1).doit() - offset)
            end = -offset / slope
            out[t] = Range(max(low, end), high) if slope > 0 else Range(low, min(high, end))
    return out
