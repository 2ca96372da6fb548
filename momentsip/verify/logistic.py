"""Other forms of products with logistic factors, which balls enclose far more tightly."""

from __future__ import annotations

import itertools
from functools import lru_cache

import sympy as sp

from momentsip.algebra.parse import rationalized


def _exponent(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """u and r with term = exp(u) r."""
    factors = sp.Mul.make_args(term)
    u = sp.Add(*(f.args[0] for f in factors if isinstance(f, sp.exp)))
    return u, sp.Mul(*(f for f in factors if not isinstance(f, sp.exp)))


def _grows_with(u: sp.Expr, v: sp.Expr) -> bool:
    """Whether u is a positive multiple of v, but for a constant."""
    if not (u.free_symbols and v.free_symbols):
        return False
    a, b = (sp.expand_mul(e).as_independent(*e.free_symbols, as_Add=True)[1] for e in (u, v))
    ratio = a.as_content_primitive()[0] / b.as_content_primitive()[0]
    return bool(sp.expand_mul(a - ratio * b) == 0)


def _is_denominator(e: sp.Basic) -> bool:
    return bool(e.is_Pow and e.base.is_Add and e.exp.is_Integer and e.exp < 0)


def _is_logistic(e: sp.Basic) -> bool:
    """One over a positive sum of exponentials."""
    return _is_denominator(e) and all(
        r.is_Number and r > 0 for _, r in map(_exponent, e.args[0].args)
    )


def _flattened(product: sp.Expr) -> sp.Expr | None:
    """With 1 / (1 - p) as one quotient for a logistic p, since that difference cancels."""
    if not any(_is_denominator(f) and f.base.has(sp.exp) for f in product.args):
        return None
    factors = sp.Mul.make_args(rationalized(product))
    for outer in filter(_is_denominator, factors):
        terms = outer.base.args
        inner = [f for term in terms for f in sp.Mul.make_args(term) if _is_logistic(f)]
        if len(inner) == 1:
            numerator = sp.Add(*(term / inner[0] for term in terms))
            return sp.Mul(
                *(f for f in factors if f is not outer), (numerator * inner[0]) ** outer.exp
            )
    return None


def _saturating(product: sp.Expr) -> sp.Expr | None:
    """exp(u) / (1 + exp(u)) as 1 / (exp(-u) + 1), and the like.

    Balls do not see that the two exponentials cancel, and would need tiny pieces where both are
    large.
    """
    if not any(isinstance(f, sp.exp) and not f.is_number for f in product.args):
        return None
    factors = sp.Mul.make_args(rationalized(product))
    sums = filter(_is_denominator, factors)
    for below, above in itertools.product(sums, (f for f in factors if isinstance(f, sp.exp))):
        terms, u = [*map(_exponent, below.base.args)], above.args[0]
        if any(_grows_with(u, v) for v, _ in terms):
            base = sp.Add(*(r * sp.exp(sp.expand_mul(v + u / below.exp)) for v, r in terms))
            others = (f for f in factors if f is not below and f is not above)
            return sp.Mul(*others, base**below.exp) if base.is_Add else None
    return None


@lru_cache(maxsize=1024)
def tighter_form(product: sp.Expr) -> sp.Expr | None:
    """The same function on the same domain, or None."""
    return flat if (flat := _flattened(product)) is not None else _saturating(product)
