"""A set in one variable, cut into stretches on which an expression has no algebraic kink."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from flint import fmpq, fmpq_poly

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Rational, rational, to_float
from momentsip.algebra.parse import Parser, rationalized, to_sympy
from momentsip.algebra.roots import Interval, is_finite, solution_set, univariate
from momentsip.certify.knots import Pieces
from momentsip.errors import ModelError
from momentsip.model.kinks import Case, split_kinks, undefined_error
from momentsip.model.relations import Condition, brief
from momentsip.model.sets import IndexSet

WIDENING = fmpq(1, 2**100)  # irrational ends are rounded more finely, and moved out by this share


@dataclass(frozen=True)
class Stretch:
    """`expression` on [low, high], which lies in the interval `hull` of the set.

    Positions along it run from 0 to 1. They are floats that stand for exact points.
    """

    expression: sp.Expr
    low: Rational
    high: Rational
    hull: Interval

    def point(self, position: float) -> Rational:
        return self.low + (self.high - self.low) * rational(position)

    def pieces(self, starts: Array, stops: Array) -> Pieces:
        ends = zip(map(self.point, starts.tolist()), map(self.point, stops.tolist()))
        return [((a + b) / 2, (b - a) / 2) for a, b in ends]

    def points(self, positions: Array) -> Array:
        return np.array([to_float(self.point(s)) for s in positions.tolist()])


def _read(e: sp.Expr, t: sp.Symbol) -> tuple[fmpq_poly, bool] | None:
    """A polynomial whose roots are those of e to 110 bits, and whether it is e exactly."""
    parser = Parser([t])
    found = parser(e)
    return None if found.variables - {0} else (univariate(found), not parser.radius(e))


def _spans(
    conditions: Sequence[Condition], t: sp.Symbol, strict: Sequence[sp.Expr] = ()
) -> list[Interval] | None:
    """Intervals that cover where the conditions hold; None if they are not polynomial."""
    read = [_read(e, t) for e in (*(c.slack for c in conditions), *strict)]
    known = [pair for pair in read if pair is not None]
    # Rounding a coefficient moves a simple root a little, but it may remove a double one.
    if len(known) < len(read) or any(not exact and p.degree() > 1 for p, exact in known):
        return None
    kinds = [[p for (p, _), c in zip(known, conditions) if c.equality == k] for k in (False, True)]

    def widened(end: Rational | None, sign: int) -> Rational | None:
        if end is None:
            return None
        vanishing = [exact for p, exact in known if p and not p(end)]
        return end if vanishing and all(vanishing) else end + sign * WIDENING * abs(end)

    spans = [(widened(a, -1), widened(b, 1)) for a, b in solution_set(*kinds)]
    excluded = [p for p, exact in known[len(conditions) :] if exact]
    return [(a, b) for a, b in spans if a is None or a != b or all(p(a) for p in excluded)]


def _without_kinks(e: sp.Expr, t: sp.Symbol, hull: Interval) -> list[Stretch]:
    """Kinks that are not roots of polynomials stay, and the enclosures deal with them."""
    low, high = hull
    stretches = []
    for case in split_kinks(Case((), {(0, 0): e}), {t}):
        limits = [Condition(t - to_sympy(low)), Condition(to_sympy(high) - t)]
        spans = _spans([*limits, *case.conditions], t, case.strict)
        if spans is None:
            return [Stretch(e, low, high, hull)]
        if spans and case.undefined is not None:
            raise undefined_error(case.undefined, f"{t} = {to_float(sum(spans[0]) / 2):.9g}")
        stretches += [Stretch(case.cells[0, 0], max(a, low), min(b, high), hull) for a, b in spans]
    return sorted(stretches, key=lambda stretch: (stretch.low, stretch.high))


def stretches_of(e: sp.Expr, domain: IndexSet) -> list[Stretch]:
    """Closed stretches that cover the set. At a jump, both one-sided limits count as values."""
    if len(domain.variables) != 1:
        raise ModelError(f"knots need a set in one variable, not in {domain.variables}.")
    (t,), out = domain.variables, []
    e = rationalized(e)
    for part in domain.parts:
        conditions = tuple(Condition(rationalized(c.slack), c.equality) for c in part._conditions)
        for case in split_kinks(Case(conditions, {}), {t}):
            hulls = _spans(case.conditions, t, case.strict)
            if hulls is None or not all(map(is_finite, hulls)):
                raise ModelError(
                    f"knots need bounded intervals with fixed ends, not {brief(part)}. Write the "
                    "set as Interval(t, a, b), or a union of such."
                )
            out += [stretch for hull in hulls for stretch in _without_kinks(e, t, hull)]
    return out
