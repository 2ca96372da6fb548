"""Removable singularities take their limit.

If g vanishes to order k at t0, then g = (t - t0)**k D, with D smooth and not zero there. Written
so, the powers of t - t0 cancel in a product such as log(1 + t) / t. The Taylor coefficients of D at
t are divided differences of g, so by Hermite and Genocchi's formula the j-th lies in the range of
g's (j + k)-th between t0 and t. Powers times logarithms are written in y log y, which is 0 at 0.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp
from flint import arb, ctx
from scipy import special

from momentsip.algebra.balls import precision
from momentsip.algebra.dense import Array
from momentsip.algebra.parse import rationalized
from momentsip.model.atoms import Applied, Space, Unevaluated
from momentsip.model.ranges import Range, stated_ranges
from momentsip.model.relations import nodes
from momentsip.model.sets import IndexSet
from momentsip.model.statement import Model, Requirement
from momentsip.verify.taylor import (
    TERMS,
    BallSeries,
    NoEnclosure,
    Undefined,
    Walk,
    composed,
    rough,
    series,
)

MAX_ORDER = 8  # of a zero
MAX_ZEROS = 32  # of a sine or cosine on its range

_KINKS = sp.Abs, sp.Max, sp.Min, sp.sign, sp.Heaviside, sp.Piecewise

Zeros = tuple[tuple[sp.Expr, int], ...]  # places, with their orders


class _Function(sp.Atom):
    """g as an expression in t, and its zeros."""

    g: sp.Expr
    t: sp.Symbol
    zeros: Zeros

    def __new__(cls, g: sp.Expr, t: sp.Symbol, zeros: Zeros) -> _Function:
        self = super().__new__(cls)
        self.g, self.t, self.zeros = g, t, zeros
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _Function, self._hashable_content()

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.g, self.t, self.zeros

    def coefficients(self, at: Any, count: int) -> list[Any]:
        """Of g divided by its zeros' factors, for every point of a ball. Raises `Undefined`."""
        zeros = [(Walk()(place)[0], k) for place, k in self.zeros]
        zeros.sort(key=lambda pair: float(abs(pair[0] - at).mid()))
        found = []
        for skip, place in ((0, at), (zeros[0][1], at.union(zeros[0][0]))):
            with precision(ctx.prec, count + skip):
                try:
                    own = Walk({self.t: series(place, 1)})(self.g)
                except Undefined:
                    continue
                own = series(*(own[j] if j < own.prec else arb.nan() for j in range(skip, ctx.cap)))
                distances = [(series(at - zero, 1), k) for zero, k in zeros[bool(skip) :]]
                if all(d[0] > 0 or d[0] < 0 for d, _ in distances):
                    for d in (d for d, k in distances for _ in range(k)):
                        own /= d  # one by one, since a product of balls may hold zero
                    found.append([own[j] for j in range(count)])
        if not found:
            raise Undefined
        return [
            min(c, key=lambda b: float(b.rad()) if b.is_finite() else math.inf) for c in zip(*found)
        ]


class _Extended(Unevaluated):
    """A `formula` in the last argument, with its limits where it is undefined."""

    formula: sp.Expr

    @property
    def arguments(self) -> tuple[sp.Expr, ...]:
        return self.args[-1:]

    def _sympystr(self, printer: Any) -> str:
        return f"({printer._print(self.formula)})"


class Deflated(_Extended):
    """A function divided by the factors of its zeros. The arguments are a `_Function` and t."""

    @property
    def formula(self) -> sp.Expr:
        own, t = self.args
        return own.g.subs(own.t, t) / sp.Mul(*((t - place) ** k for place, k in own.zeros))

    def enclosure(self, walk: Walk) -> BallSeries:
        inner = walk(self.args[1])
        return composed(self.args[0].coefficients(inner[0], min(ctx.cap, TERMS + 1)), inner)

    def numeric(self, points: Array) -> Array:
        """In balls, since the quotient cancels near a zero."""

        def value(t: float) -> float:
            try:
                return float(self.args[0].coefficients(arb(t), 1)[0])
            except Undefined:
                return math.nan

        with precision():
            return np.array([*map(value, points.astype(float).tolist())])


class XLogX(_Extended):
    """y log y, for y >= 0."""

    @property
    def formula(self) -> sp.Expr:
        return self.args[0] * sp.log(self.args[0])

    def enclosure(self, walk: Walk) -> BallSeries:
        y = walk(self.args[0])
        if y[0] > 0:
            return y * y.log()
        if not walk.is_nonnegative(self.args[0]):
            raise Undefined
        most = y[0].abs_upper()
        end, least = most * most.log() if most > 0 else most, -arb(-1).exp()
        return rough(end.union(arb(0)).union(end if most < -least else least))

    def numeric(self, points: Array) -> Array:
        return special.xlogy(points, points)


def _is_function_of(e: sp.Expr, t: sp.Symbol) -> bool:
    return e.free_symbols == {t} and not e.has(Space, Applied)


def _is_smooth(e: sp.Expr, t: sp.Symbol) -> bool:
    """A zero at a kink has no order. Kinks are left to be split later."""
    return _is_function_of(e, t) and not e.has(*_KINKS)


def _is_quotient(e: sp.Basic) -> bool:
    return bool(e.is_Pow and e.exp.is_Integer and e.exp < 0 and not e.is_number)


def _order(g: sp.Expr, t: sp.Symbol, place: sp.Expr) -> int:
    """How many of g's derivatives, itself included, SymPy shows to be zero there."""
    for k in range(MAX_ORDER + 1):
        if g.subs(t, place) != 0:
            return k
        g = g.diff(t)
    return 0


def _suspects(g: sp.Expr, t: sp.Symbol, own: Range) -> Iterator[sp.Expr]:
    """Where g may be zero: at plain numbers, at its range's ends, and at its factors' roots."""
    yield from (sp.S.Zero, sp.S.One, *(end for end in own if end.is_finite))
    if g.is_polynomial(t):
        yield from sp.roots(g, t, cubics=False, quartics=False, filter="R")
    for wave in g.atoms(sp.sin, sp.cos) if own.is_finite else ():
        if (slope := wave.args[0].diff(t)).is_number and slope:
            phase, step = wave.args[0].subs(t, 0), sp.pi / 2
            first, last = sorted((slope * end + phase) / step for end in own)
            quarters = range(sp.ceiling(first), sp.floor(last) + 1)
            yield from ((k * step - phase) / slope for k in quarters[: 2 * MAX_ZEROS])


def _deflated(g: sp.Expr, t: sp.Symbol, zeros: Zeros) -> sp.Expr:
    if not zeros:
        return g
    if g.is_polynomial(t):
        return sp.quo(g, sp.Mul(*((t - place) ** k for place, k in zeros)), t)
    atom = Deflated(_Function(g, t, zeros), t)
    with precision():
        atom.args[0].coefficients(Walk()(zeros[0][0])[0], 1)
    return atom


def _cancelled(term: sp.Expr, t: sp.Symbol, own: Range) -> sp.Expr | None:
    """A product with the common zeros of its factors taken out. None if a pole would remain."""
    stated = sp.Mul.make_args(term)
    pairs = [(f.base, f.exp) if f.is_Pow and f.exp.is_Integer else (f, 1) for f in stated]
    pairs = [(g, k) for g, k in pairs if _is_smooth(g, t)]
    suspects = {z: g for g, k in pairs if k < 0 for z in _suspects(g, t, own) if _order(g, t, z)}
    if not (places := sorted(filter(own.holds, suspects))):
        return term
    orders = [[_order(g, t, place) for place in places] for g, _ in pairs]
    left = [sum(k * order for (_, k), order in zip(pairs, column)) for column in zip(*orders)]
    if min(left) < 0:
        return None
    zeros = (tuple(pair for pair in zip(places, row) if pair[1]) for row in orders)
    try:
        factors = [_deflated(g, t, z) ** k for (g, k), z in zip(pairs, zeros)]
    except (Undefined, NoEnclosure):
        return None
    factors += ((t - place) ** k for place, k in zip(places, left))
    return sp.Mul(*factors, *(f for f in stated if not _is_smooth(f, t)))


def _without_poles(e: sp.Expr, t: sp.Symbol, own: Range) -> sp.Expr | None:
    """A sum is put over one denominator, and a product with unknowns is multiplied out."""
    terms = {term: _cancelled(term, t, own) for term in sp.Add.make_args(e)}
    for term in (term for term, found in terms.items() if found is None):
        for inner in (f for f in sp.Mul.make_args(term) if f.is_Add and f.free_symbols - {t}):
            parts = [_cancelled(part * (term / inner), t, own) for part in inner.args]
            terms[term] = terms[term] if None in parts else sp.Add(*parts)
    rest = sp.Add(*(term for term, found in terms.items() if found is None))
    cured = _cancelled(sp.together(rest), t, own) if rest.is_Add else None if rest else rest
    return None if cured is None else sp.Add(cured, *filter(None, terms.values()))


def _with_entropies(term: sp.Expr, t: sp.Symbol, own: Range) -> sp.Expr:
    """b**h log(b)**m is (m y log(y) / h)**m with y = b**(h / m), where b is zero at an end."""
    logs = [e for e in term.atoms(sp.log) if _is_function_of(e, t)]
    for log in (e for e in logs if any(z.is_finite and not e.args[0].subs(t, z) for z in own)):
        scale, base = log.args[0].as_independent(t, as_Add=False)
        scale, base = (scale, base) if scale > 0 else (-scale, -base)
        powers = (factor.as_base_exp() for factor in sp.Mul.make_args(term))
        h = sp.Add(*(k for g, k in powers if g == base))
        name = sp.Dummy()
        inner = term.xreplace({log: name + sp.log(scale)})
        if h.is_number and h > 0 and inner.is_polynomial(name):
            rest, total = inner / base**h, []
            for m in range(sp.degree(rest, name) + 1):
                power = (XLogX(base ** (h / m)) * m / h) ** m if m else base**h
                total.append(power * rest.diff(name, m).subs(name, 0) / math.factorial(m))
            return sp.Add(*(_with_entropies(part, t, own) for part in total))
    return term


def _with_limits(e: sp.Expr, t: sp.Symbol, own: Range) -> sp.Expr:
    """The outermost sum or product whose singularities cancel is rewritten."""
    if not any(_may_be_singular(a, {t}) for a in nodes(e)):
        return e
    if isinstance(e, sp.Expr) and not isinstance(e, sp.Piecewise):
        e = sp.Add(*(_with_entropies(term, t, own) for term in sp.Add.make_args(e)))
        e = e if (found := _without_poles(e, t, own)) is None else found
    arguments = tuple(_with_limits(a, t, own) for a in e.args)
    return e if arguments == e.args else e.func(*arguments)


def _may_be_singular(e: sp.Basic, index: set[sp.Symbol]) -> bool:
    is_suspect = _is_quotient(e) or isinstance(e, sp.log)
    return is_suspect and len(e.free_symbols) == 1 and e.free_symbols <= index


def with_limits(e: sp.Expr, domain: IndexSet) -> sp.Expr:
    """The expression with its removable singularities on the set removed."""
    index = set(domain.variables)
    suspects = {min(a.free_symbols) for a in nodes(e) if _may_be_singular(a, index)}
    if not suspects:
        return e
    parts, out = [stated_ranges(part._conditions) for part in domain.parts], rationalized(e)
    for t in (t for t in domain.variables if t in suspects):
        lows, highs = zip(*(ranges.get(t, Range()) for ranges in parts))
        out = _with_limits(out, t, Range(min(lows), max(highs)))
    return e if out == rationalized(e) else out


def model_with_limits(model: Model) -> Model:
    def extended(r: Requirement) -> Requirement:
        index = set(r.index_set.variables) if r.index_set else set()
        if r.index_set and any(_may_be_singular(e, index) for e in nodes(*r.expressions)):
            return r.mapped(partial(with_limits, domain=r.index_set))
        return r

    return replace(model, requirements=tuple(map(extended, model.requirements)))


def without_limits(e: sp.Expr) -> sp.Expr:
    """In SymPy's own functions again."""
    return e.xreplace({atom: atom.formula for atom in e.atoms(_Extended)})
