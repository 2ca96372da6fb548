"""Sums of even powers as the user wrote them, before expanding hides their structure.

If constant + sum of w_i b_i**(2 k_i) is at most c, with positive w_i, then each |b_i| is at most
((c - constant) / w_i)**(1 / 2 k_i). These inequalities are often easy to turn into a box.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from momentsip.algebra.exact import Poly, Rational, log2, rational
from momentsip.algebra.parse import Parser, number, rationalized, whole
from momentsip.algebra.rounded import FLOAT_NOISE


def weighted_terms(e: sp.Expr, weight: sp.Expr = sp.S.One) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """The expression as a sum of numbers times terms."""
    if e.is_Add:
        for part in e.args:
            yield from weighted_terms(part, weight)
        return
    factors = sp.Mul.make_args(e)
    rest = [f for f in factors if not f.is_number]
    if 0 < len(rest) < len(factors):
        numbers = sp.Mul(*(f for f in factors if f.is_number), evaluate=False)
        yield from weighted_terms(sp.Mul(*rest, evaluate=False), weight * rationalized(numbers))
    else:
        yield weight, e


def _is_plainly_nonnegative(e: sp.Expr) -> bool:
    """Whether it is made of even powers and positive numbers, by sums and products."""
    if e.is_Add or e.is_Mul:
        return all(map(_is_plainly_nonnegative, e.args))
    if e.is_Pow and (k := whole(e.exp)) is not None:
        return k % 2 == 0 or _is_plainly_nonnegative(e.base)
    return bool(e.is_Number and e >= 0)


@dataclass(frozen=True)
class EvenPowers:
    """At least `constant` plus the sum of weight * base**exponent over `terms`."""

    constant: Rational
    terms: tuple[tuple[Rational, Poly, int], ...]

    def at_most(self, level: Rational) -> list[Poly]:
        """Polynomials that are nonnegative wherever the sum is at most `level`."""
        excess = level - self.constant
        if excess < -FLOAT_NOISE * abs(self.constant):
            return [Poly.constant(-1)]
        excess = max(excess, FLOAT_NOISE * abs(self.constant))
        out = []
        for weight, base, exponent in self.terms:
            radius = (
                rational(2) ** math.ceil(log2(excess / weight) / exponent + 1e-9) if excess else 0
            )
            out += [base + radius, -base + radius]
        return out


def read_even_powers(e: sp.Expr, sign: int, parser: Parser, n: int) -> EvenPowers | None:
    """sign * e in this form, if it has it, with bases in the parser's first n variables."""
    constant, terms = rational(0), []
    for factor, term in weighted_terms(e):
        weight = sign * number(factor)
        if term.is_number:
            value = sp.Mul(sign, factor, term, evaluate=False)
            constant += parser(value).coefficient() - parser.radius(value).coefficient()
            continue
        powers = [f.as_base_exp() for f in sp.Mul.make_args(term)]
        exponents = [whole(k) or 1 for _, k in powers]
        if not (weight > 0 and _is_plainly_nonnegative(term)):
            return None
        if any(k < 0 or k % 2 for k in exponents):
            continue
        common, base = math.gcd(*exponents), Poly.constant(1)
        for (inner, _), k in zip(powers, exponents):
            base = base * parser(inner) ** (k // common)
        if max(base.variables, default=0) < n and not any(parser.radius(b) for b, _ in powers):
            terms.append((weight, base, common))
    return EvenPowers(constant, tuple(terms))
