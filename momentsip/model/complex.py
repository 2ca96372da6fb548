"""Complex expressions of real unknowns, written out in their real and imaginary parts.

SymPy's own `as_real_imag` takes a symbol for complex unless it is declared real. If all are,
it multiplies a modulus out, which hides that it is convex: that is undone here.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from functools import reduce
from itertools import combinations_with_replacement, product

import numpy as np
import sympy as sp

from momentsip.algebra.parse import Parser, rationalized, whole

MAX_TERMS = 6  # of one coefficient in an expanded modulus

Parts = tuple[sp.Expr, sp.Expr]


class NotReal(Exception):
    """Its argument is a term whose imaginary part does not vanish, or has no rule here."""


def _times(a: Parts, b: Parts) -> Parts:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _power(base: Parts, k: int) -> Parts:
    if k < 0:
        square = base[0] ** 2 + base[1] ** 2
        base = base[0] / square, -base[1] / square
    return reduce(_times, [base] * abs(k))


def _quadratic_form(e: sp.Expr) -> dict[frozenset[sp.Expr], sp.Expr] | None:
    """By pairs from 1 and the symbols outside exponentials, their coefficients in e."""
    unknowns = e.free_symbols.difference(*(wave.free_symbols for wave in e.atoms(sp.exp)))
    terms = defaultdict(list)
    for term in e.args:
        coefficient, monomial = term.as_independent(*unknowns, as_Add=False)
        pair = (
            {monomial.base}
            if monomial.is_Pow and monomial.exp == 2
            else {*sp.Mul.make_args(monomial)}
        )
        if len(pair) > 2 or not pair <= {*unknowns, sp.S.One}:
            return None
        terms[frozenset({monomial, sp.S.One} if monomial.is_Symbol else pair)].append(coefficient)
    return {pair: sp.Add(*own) for pair, own in terms.items()}


def _conjugate(e: sp.Expr) -> sp.Expr:
    return e.xreplace({sp.I: -sp.I})


def _halves(total: sp.Expr, square: sp.Expr) -> Iterator[sp.Expr]:
    """Candidates for w, given w + conj(w) and |w|**2."""
    if len(terms := sp.Add.make_args(total)) <= MAX_TERMS:
        for shares in product((1, 0, sp.S.Half), repeat=len(terms)):
            yield sp.Add(*(share * term for share, term in zip(shares, terms)))
    yield from (total / 2 + sign * sp.I * sp.sqrt(square - total**2 / 4) for sign in (1, -1))


def _as_squared_modulus(e: sp.Expr) -> sp.Expr | None:
    """e as re(z)**2 + im(z)**2, if it is the expansion of |z|**2 for some z = sum of w_j u_j.

    Up to a common phase, each w_j is half of the terms that multiply u_j and a pivot. The halves
    are chosen at a point, and then checked exactly.
    """
    if not (e.is_Add and e.has(sp.exp) and (form := _quadratic_form(e))):
        return None

    def entry(*pair: sp.Expr) -> sp.Expr:
        """Twice the real part of w_j conj(w_k)."""
        return form.get(frozenset(pair), sp.S.Zero) * (2 if pair[0] == pair[1] else 1)

    unknowns = sorted(frozenset().union(*form), key=sp.default_sort_key)
    pivot = next((u for u in unknowns if entry(u, u).is_Rational and entry(u, u) > 0), None)
    if pivot is None:
        return None
    size, symbols = entry(pivot, pivot) / 2, sorted(e.free_symbols - {*unknowns}, key=str)
    probe = dict(
        zip(symbols, map(sp.Float, np.random.default_rng(0).uniform(0.3, 1, len(symbols))))
    )

    def at(f: sp.Expr) -> complex:
        return complex(f.xreplace(probe))

    found, guide = {}, (pivot, complex(size))  # the guide is the w that is farthest from real
    for u in unknowns:
        wanted = [(v, w, at(size * entry(u, v))) for v, w in ((pivot, complex(size)), guide)]
        square = at(size * entry(u, u))

        def miss(w: complex, wanted: list = wanted, square: complex = square) -> float:
            products = (2 * (w * other.conjugate()).real - value for _, other, value in wanted)
            return sum(map(abs, products)) + abs(2 * abs(w) ** 2 - square)

        candidates = _halves(entry(pivot, u), size * entry(u, u) / 2)
        if (w := next((w for w in candidates if miss(at(w)) <= 1e-9 * abs(square)), None)) is None:
            return None
        found[u], guide = w, max(guide, (u, at(w)), key=lambda pair: abs(pair[1].imag))
    for u, v in combinations_with_replacement(unknowns, 2):
        own = found[u] * _conjugate(found[v])
        if sp.expand_mul(own + _conjugate(own) - size * entry(u, v)) != 0:
            return None
    real, imaginary = _parts(sp.Add(*(w * u for u, w in found.items())))
    return real**2 / size + imaginary**2 / size


def _parts(e: sp.Expr) -> Parts:
    if not e.has(sp.I):
        return e, sp.S.Zero
    if e is sp.I:
        return sp.S.Zero, sp.S.One
    if e.is_Add:
        real, imaginary = zip(*map(_parts, e.args))
        return sp.Add(*real), sp.Add(*imaginary)
    if e.is_Mul:
        return reduce(_times, map(_parts, e.args))
    if e.is_Pow and (k := whole(e.exp)) is not None:
        return _power(_parts(e.base), k)
    if isinstance(e, sp.Abs | sp.re | sp.im | sp.conjugate | sp.exp | sp.cos | sp.sin):
        a, b = _parts(e.args[0])
        rules = {
            sp.Abs: lambda: (sp.sqrt(a**2 + b**2) if b != 0 else sp.Abs(a), sp.S.Zero),
            sp.re: lambda: (a, sp.S.Zero),
            sp.im: lambda: (b, sp.S.Zero),
            sp.conjugate: lambda: (a, -b),
            sp.exp: lambda: (sp.exp(a) * sp.cos(b), sp.exp(a) * sp.sin(b)),
            sp.cos: lambda: (sp.cos(a) * sp.cosh(b), -sp.sin(a) * sp.sinh(b)),
            sp.sin: lambda: (sp.sin(a) * sp.cosh(b), sp.cos(a) * sp.sinh(b)),
        }
        return rules[e.func]()
    if not all(isinstance(a, sp.Expr) for a in e.args):
        raise NotReal(e)
    return e.func(*map(_real, e.args)), sp.S.Zero


def _real(e: sp.Expr) -> sp.Expr:
    if e.has(sp.I) and (squares := _as_squared_modulus(e)) is not None:
        return squares
    real, imaginary = _parts(e)
    if Parser()(imaginary):
        raise NotReal(e)
    return real


def real_form(e: sp.Expr) -> sp.Expr:
    """The same function without the imaginary unit. Raises `NotReal`."""
    return _real(rationalized(e))
