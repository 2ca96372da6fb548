"""Numerical evaluation of SymPy expressions on arrays, by walking the tree.

No code is generated, so no user text is ever executed.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy as sp
from flint import arb
from scipy import special

from momentsip.algebra.balls import precision
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.parse import polynomial
from momentsip.algebra.series import Series
from momentsip.errors import ModelError

Check = Callable[[], None]

UNSTABLE_DEGREE = 8  # a sum of higher powers is summed in the Chebyshev basis instead
EXTREME = 1e30  # beyond this, or its reciprocal, a few factors leave the range of doubles


def _fold(f: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: reduce(f, args)


def _lambert(t: Array, branch: Any = 0) -> Array:
    w = special.lambertw(t, int(np.ravel(branch)[0]))
    return np.where(w.imag == 0, w.real, np.nan)


_WAVES = (sp.cos, sp.sin)
_WIDE = (sp.Add, sp.Mul, sp.Pow, sp.Abs, sp.Max, sp.Min, sp.exp, sp.log, sp.cosh, sp.sinh)
_as_balls = np.frompyfunc(arb, 1, 1)
_SAME_NAME = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sign", "floor")
_INVERSES = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
_SPECIAL = ("erf", "erfc", "erfi", "erfinv", "gamma", "loggamma", "beta")
_NUMERIC: dict[Any, Callable[..., Any]] = {
    **{getattr(sp, name): getattr(np, name) for name in _SAME_NAME},
    **{getattr(sp, "a" + name): getattr(np, "arc" + name) for name in _INVERSES},
    **{getattr(sp, name): getattr(special, name) for name in _SPECIAL},
    sp.Add: _fold(np.add),
    sp.Mul: _fold(np.multiply),
    sp.Max: _fold(np.maximum),
    sp.Min: _fold(np.minimum),
    sp.And: _fold(np.logical_and),
    sp.Or: _fold(np.logical_or),
    sp.Pow: np.power,
    sp.Abs: np.abs,
    sp.re: np.real,
    sp.im: lambda t: t - t,  # NaN where t is not real; never -0.0, which atan2 takes for below
    sp.conjugate: np.real,
    sp.ceiling: np.ceil,
    sp.Heaviside: np.heaviside,
    sp.sinc: lambda t: np.sinc(t / np.pi),
    sp.cot: lambda t: 1 / np.tan(t),
    sp.sec: lambda t: 1 / np.cos(t),
    sp.csc: lambda t: 1 / np.sin(t),
    sp.sech: lambda t: 1 / np.cosh(t),
    sp.besselj: special.jv,
    sp.bessely: special.yv,
    sp.besseli: special.iv,
    sp.besselk: special.kv,
    sp.Ei: special.expi,
    sp.LambertW: _lambert,
    sp.Ge: np.greater_equal,
    sp.Gt: np.greater,
    sp.Le: np.less_equal,
    sp.Lt: np.less,
    sp.Eq: np.equal,
    sp.Ne: np.not_equal,
    sp.Not: np.logical_not,
    sp.ITE: np.where,
}


def compiled(e: sp.Expr, t: sp.Symbol) -> Callable[[Any], Any]:
    """An elementary expression in one symbol, for many quick calls."""
    if e == t:
        return lambda value: value
    if e.is_number:
        constant = float(e)
        return lambda value: constant
    outer, inner = _NUMERIC[e.func], [compiled(a, t) for a in e.args]
    return lambda value: outer(*(f(value) for f in inner))


@lru_cache(maxsize=4096)
def _constant(e: sp.Expr) -> Any:
    z = complex(float(e) if e.is_Number else e)
    return np.float64(np.nan if z.imag else z.real)


@lru_cache(maxsize=4096)
def _multiple(e: sp.Expr) -> tuple[float, sp.Expr] | None:
    """As a constant times a symbol, if it is that."""
    constant, rest = e.as_independent(*e.free_symbols, as_Add=False)
    return (_constant(constant), rest) if rest.is_Symbol else None


def _one_by_one(e: sp.Expr, values: Mapping[sp.Symbol, Array], count: int, check: Check) -> Array:
    """The slow path, for functions that only SymPy knows."""
    out = np.empty(count)
    for i in range(count):
        check()
        found = e.subs({s: sp.Float(float(v[i]), 25) for s, v in values.items()}).evalf(20)
        if not found.is_number:
            raise ModelError(
                f"{e} cannot be evaluated numerically. Give it a formula, or wrap a vectorized "
                "callable with momentsip.function."
            )
        out[i] = float(found) if found.is_real else np.nan
    return out


def _high_degree_sum(e: sp.Expr, values: Mapping[sp.Symbol, Array]) -> Array | None:
    if not any(p.exp.is_Integer and p.exp > UNSTABLE_DEGREE for p in e.atoms(sp.Pow)):
        return None
    poly, points = polynomial(e, list(values)), np.column_stack(list(values.values()))
    if poly is None or not np.isfinite(points).all():
        return None
    frame = Frame.of_box([(rational(v.min()), rational(v.max())) for v in points.T])
    return Series.from_exact([frame.pull(poly)], len(values), True)(frame.inner(points))[:, 0]


def evaluate(e: sp.Expr, values: Mapping[sp.Symbol, Array], check: Check = lambda: None) -> Array:
    """The expression at points given as one array per symbol. NaN where it is not real.

    `check` is called between steps that take time, and may raise.
    """
    return evaluate_all([e], values, check)[0]


def evaluate_all(
    expressions: Sequence[sp.Expr], values: Mapping[sp.Symbol, Array], check: Check = lambda: None
) -> Array:
    """The same for several, with one row each."""
    overflows: list[str] = []
    with np.errstate(all="ignore", over="call", call=lambda kind, _: overflows.append(kind)):
        out = _evaluate(expressions, values, check)
    doubtful = ~np.isfinite(out) | bool(overflows)  # atan(log(inf)) is finite, and may be wrong
    for k in np.flatnonzero(doubtful.any(axis=1)).tolist() if values else ():
        e, bad = expressions[k], doubtful[k]
        if not (steep := list(e.atoms(sp.exp, sp.cosh, sp.sinh))):
            continue
        # A part may overflow or underflow although the whole does not. Balls have no such limit.
        with np.errstate(all="ignore"), precision():
            sizes = np.abs(_evaluate(steep, {s: v[bad] for s, v in values.items()}, check))
            bad[bad.copy()] = ((sizes > EXTREME) | (sizes < 1 / EXTREME)).any(axis=0)
            found = _evaluate([e], {s: v[bad] for s, v in values.items()}, check, wide=True)[0]
        out[k, bad] = np.where(np.isnan(found), out[k, bad], found)
    return out


def _evaluate(
    expressions: Sequence[sp.Expr],
    values: Mapping[sp.Symbol, Array],
    check: Check,
    wide: bool = False,
) -> Array:
    """If `wide`, sums, products, powers and the like are arrays of balls."""
    count = len(next(iter(values.values()), [0]))
    known: dict[sp.Basic, Any] = dict(values)

    def compute(e: sp.Expr) -> Any:
        if e.func in _WAVES and (own := _multiple(e.args[0])):
            return _NUMERIC[e.func](own[0] * walk(own[1]))
        if e is sp.true or e is sp.false:
            return np.full(count, bool(e))
        if hasattr(e, "numeric"):  # a callable that the user wrapped
            return e.numeric(*(np.broadcast_to(plain(a), count) for a in e.arguments))
        if e.is_number and not (wide and e.func in _WIDE):
            return _constant(e)
        if isinstance(e, sp.Piecewise):
            return np.select([walk(c) for _, c in e.args], [walk(v) for v, _ in e.args], np.nan)
        if e.is_Add and (stable := _high_degree_sum(e, values)) is not None:
            return stable
        if wide and e.func in _WIDE:
            return _NUMERIC[e.func](*(_as_balls(walk(a)) for a in e.args))
        if e.func in _NUMERIC:
            return _NUMERIC[e.func](*map(plain, e.args))
        return _one_by_one(e, values, count, check)

    def walk(e: sp.Expr) -> Any:
        if e not in known:
            check()
            known[e] = compute(e)
        return known[e]

    def plain(e: sp.Expr) -> Any:
        return np.asarray(walk(e), float) if wide and isinstance(e, sp.Expr) else walk(e)

    out = np.empty((len(expressions), count))
    for row, e in zip(out, expressions) if count else ():
        row[:] = plain(e)
    return out
