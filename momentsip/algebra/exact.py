"""Sparse polynomials with rational coefficients.

Changes of variable and of basis happen here, before anything is rounded: a Chebyshev polynomial
of degree 49 has monomial coefficients near 5e17 that cancel to size one.
"""

from __future__ import annotations

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import groupby
from typing import Any

from flint import fmpq, fmpq_poly, fmpz_poly

from momentsip.errors import ProblemTooLargeError

Monomial = tuple[int, ...]  # sorted variable numbers with repeats: x0**2 * x3 is (0, 0, 3)
Rational = Any  # flint.fmpq

MAX_PRODUCTS = 5e7  # about a minute of Python arithmetic
MAX_TERMS = 6e5  # a relaxation has at least this many moments, which no machine factors
MAX_DEGREE = 50_000
MAX_DENSE_DEGREE = 3000  # with every lower power present, a change of basis then takes seconds
_UNIT, _ZERO = fmpq(1), fmpq(0)
FEW_FACTORS = 8  # higher powers of one variable are left to FLINT


def rational(value: Any) -> Rational:
    """An int, float or fraction as the rational that it is."""
    return value if isinstance(value, fmpq) else fmpq(*value.as_integer_ratio())


def to_float(value: Rational) -> float:
    """The nearest double; infinite beyond their range."""
    try:
        return int(value.p) / int(value.q)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def log2(value: Rational) -> float:
    return math.log2(abs(int(value.p))) - math.log2(int(value.q))


def powers(monomial: Monomial) -> list[tuple[int, int]]:
    """Pairs (variable, exponent)."""
    if monomial and monomial[0] == monomial[-1]:
        return [(monomial[0], len(monomial))]
    return [(v, len(list(run))) for v, run in groupby(monomial)]


class Poly:
    """A polynomial in variables numbered from zero. Treat it as immutable."""

    __slots__ = ("terms", "_degree", "_hash")

    def __init__(self, terms: Mapping[Monomial, Rational] | None = None) -> None:
        self.terms = {m: c for m, c in terms.items() if c} if terms else {}

    @staticmethod
    def _of(terms: dict[Monomial, Rational]) -> Poly:
        """With these very terms, of which none is zero."""
        out = object.__new__(Poly)
        out.terms = terms
        return out

    @staticmethod
    def constant(value: Any) -> Poly:
        return Poly._of({(): rational(value)} if value else {})

    @staticmethod
    def variable(number: int) -> Poly:
        return Poly._of({(number,): _UNIT})

    @staticmethod
    def sum(parts: Iterable[Poly]) -> Poly:
        total: dict[Monomial, Rational] = {}
        for part in parts:
            if total.keys().isdisjoint(part.terms):
                total.update(part.terms)
                continue
            for m, c in part.terms.items():
                if m not in total or (c := total[m] + c):
                    total[m] = c
                else:
                    del total[m]
        return Poly._of(total)

    @property
    def degree(self) -> int:
        if (known := getattr(self, "_degree", None)) is None:
            known = self._degree = max(map(len, self.terms), default=0)
        return known

    @property
    def variables(self) -> set[int]:
        return set().union(*self.terms)

    def coefficient(self, *monomial: int) -> Rational:
        return self.terms.get(monomial, _ZERO)

    def norm(self) -> Rational:
        """The largest coefficient's magnitude."""
        return max(map(abs, self.terms.values()), default=_ZERO)

    def majorant(self) -> Poly:
        """The polynomial with the coefficients' magnitudes."""
        return Poly._of({m: abs(c) for m, c in self.terms.items()})

    def above(self, noise: Poly) -> Poly:
        """Without the terms that are no larger than those of `noise`."""
        return Poly({m: c for m, c in self.terms.items() if abs(c) > noise.coefficient(*m)})

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Poly) and self.terms == other.terms)

    def __hash__(self) -> int:
        if (known := getattr(self, "_hash", None)) is None:
            known = self._hash = hash(frozenset(self.terms))
        return known

    def __repr__(self) -> str:
        return f"Poly({self.terms})"

    def __add__(self, other: Any) -> Poly:
        return Poly.sum([self, other if isinstance(other, Poly) else Poly.constant(other)])

    def __neg__(self) -> Poly:
        return Poly._of({m: -c for m, c in self.terms.items()})

    def __sub__(self, other: Any) -> Poly:
        return self + -other

    def __mul__(self, other: Any) -> Poly:
        if not isinstance(other, Poly):
            factor = rational(other)
            return Poly._of({m: c * factor for m, c in self.terms.items()} if factor else {})
        if len(self.terms) * len(other.terms) > MAX_PRODUCTS:
            raise ProblemTooLargeError(
                f"A product of polynomials with {len(self.terms)} and {len(other.terms)} terms is "
                "too large. Name its factors with new variables and equalities."
            )
        if len(self.terms) == 1 or len(other.terms) == 1:  # most products, and nothing cancels
            one, many = (self, other) if len(self.terms) == 1 else (other, self)
            ((a, p),) = one.terms.items()
            return Poly._of({tuple(sorted(a + b)): p * q for b, q in many.terms.items()})
        total: dict[Monomial, Rational] = {}
        for a, p in self.terms.items():
            for b, q in other.terms.items():
                m = tuple(sorted(a + b))
                total[m] = total[m] + p * q if m in total else p * q
        return Poly(total)

    def _power_terms(self, exponent: int) -> int:
        """A bound on the number of terms in a power."""
        n, count = len(self.variables), max(1, len(self.terms))
        dense = math.comb(n + self.degree * exponent, n)
        return min(dense, math.comb(count + exponent - 1, exponent))

    def __pow__(self, exponent: int) -> Poly:
        if len(self.terms) == 1 and self.degree * exponent <= MAX_DEGREE:
            ((m, c),) = self.terms.items()
            return Poly._of({tuple(sorted(m * exponent)): c**exponent})
        n, degree = len(self.variables), self.degree * exponent
        if degree > MAX_DEGREE or (exponent > 1 and self._power_terms(exponent) > MAX_TERMS):
            raise ProblemTooLargeError(
                f"A power of degree {degree} in {n} variables is too large. Name its base with a "
                "new variable and an equality, or lower the exponent."
            )
        if n == 1 and exponent > FEW_FACTORS:
            check_dense_degree(degree)
            return from_univariate(univariate(self) ** exponent, min(self.variables))
        result = self if exponent else Poly.constant(1)
        for _ in range(exponent - 1):
            result = result * self
        return result

    def __call__(self, point: Sequence[Rational]) -> Rational:
        total = fmpq()
        for m, c in self.terms.items():
            few = len(m) <= FEW_FACTORS
            factors = (point[v] for v in m) if few else (point[v] ** k for v, k in powers(m))
            total += math.prod(factors, start=c)
        return total

    def diff(self, variable: int) -> Poly:
        out = {}
        for m, c in self.terms.items():
            if variable in m:
                at = m.index(variable)
                out[m[:at] + m[at + 1 :]] = c * m.count(variable)
        return Poly(out)

    def collect(self, chosen: Callable[[int], bool]) -> dict[Monomial, Poly]:
        """Group the terms by their monomial in the chosen variables."""
        picked = set(filter(chosen, self.variables))
        groups: dict[Monomial, dict[Monomial, Rational]] = {}
        for m, c in self.terms.items():
            if picked.isdisjoint(m):
                groups.setdefault((), {})[m] = c
            else:
                key = tuple([v for v in m if v in picked])
                groups.setdefault(key, {})[tuple([v for v in m if v not in picked])] = c
        return {key: Poly._of(terms) for key, terms in groups.items()}

    def substitute(self, values: Mapping[int, Poly]) -> Poly:
        """Replace variables by polynomials, all at once."""
        if values.keys().isdisjoint(self.variables):
            return self
        known: dict[int, list[Poly]] = {}

        def power(v: int, k: int) -> Poly:
            ladder = known.setdefault(v, [values[v]])
            while len(ladder) < k:
                ladder.append(ladder[-1] * values[v])
            return ladder[k - 1]

        def image(m: Monomial, c: Rational) -> Poly:
            part = Poly._of({tuple(v for v in m if v not in values): c})
            for v, k in powers(m):
                if v in values:
                    part = part * power(v, k)
            return part

        return Poly.sum(image(m, c) for m, c in self.terms.items()) if values else self

    def along(self, variable: int, change: Callable[[fmpq_poly], fmpq_poly]) -> Poly:
        """Under a linear map of the polynomials in one variable."""
        lines: dict[Monomial, dict[int, Rational]] = {}
        for m, c in self.terms.items():
            start, stop = bisect_left(m, variable), bisect_right(m, variable)
            lines.setdefault(m[:start] + m[stop:], {})[stop - start] = c
        out = {}
        for rest, line in lines.items():
            image = change(fmpq_poly([line.get(k, 0) for k in range(max(line) + 1)]))
            at = bisect_left(rest, variable)
            for k, c in enumerate(image.coeffs()):
                out[rest[:at] + (variable,) * k + rest[at:]] = c
        return Poly(out)

    def cleared(
        self, variable: int, numerator: Poly, denominator: Poly, degree: int | None = None
    ) -> Poly:
        """p at variable = numerator / denominator, times denominator**degree.

        By default that is p's own degree in the variable.
        """
        groups = self.collect(variable.__eq__)
        degree = max(map(len, groups), default=0) if degree is None else degree
        return Poly.sum(
            q * numerator ** len(m) * denominator ** (degree - len(m)) for m, q in groups.items()
        )

    def divided(self, divisor: Poly) -> Poly | None:
        """The exact quotient, if there is one."""
        rest, quotient = self, Poly()
        lead = min(divisor.terms, key=lambda m: (-len(m), m))
        while rest:
            top = min(rest.terms, key=lambda m: (-len(m), m))
            if Counter(lead) - Counter(top):
                return None
            left = tuple(sorted((Counter(top) - Counter(lead)).elements()))
            term = Poly({left: rest.terms[top] / divisor.terms[lead]})
            rest, quotient = rest - term * divisor, quotient + term
        return quotient

    def normalized(self) -> Poly:
        """The positive multiple whose largest coefficient has magnitude one."""
        return self if (norm := self.norm()) in (0, 1) else self * (1 / norm)

    def chebyshev_terms(self) -> dict[Monomial, Rational]:
        """Coefficients on products of Chebyshev polynomials: (0, 0, 3) is T2(x0) T1(x3)."""
        if self.degree > FEW_FACTORS and len(self.variables) == 1:
            return _univariate_in_chebyshev(self)
        total: dict[Monomial, Rational] = {}
        for m, c in self.terms.items():
            parts = [((), c)]
            for v, k in powers(m):
                row = power_in_chebyshev(k)
                parts = [(a + (v,) * j, p * q) for a, p in parts for j, q in row]  # type: ignore
            for a, p in parts:
                total[a] = total[a] + p if a in total else p
        return {m: c for m, c in total.items() if c}


ONE = Poly.constant(1)


def degree_in(polys: Iterable[Poly], variables: Collection[int]) -> int:
    return max((sum(v in variables for v in m) for p in polys for m in p.terms), default=0)


def univariate(poly: Poly) -> fmpq_poly:
    coefficients = [fmpq(0)] * (poly.degree + 1)
    for m, c in poly.terms.items():
        coefficients[len(m)] = c
    return fmpq_poly(coefficients)


def from_univariate(p: fmpq_poly, variable: int) -> Poly:
    return Poly({(variable,) * k: c for k, c in enumerate(p.coeffs())})


def check_dense_degree(degree: int) -> None:
    if degree > MAX_DENSE_DEGREE:
        raise ProblemTooLargeError(
            f"A polynomial of degree {degree} is too large to expand. Lower the degree, or wrap "
            "it as a callable with momentsip.function, which is interpolated."
        )


def _univariate_in_chebyshev(poly: Poly) -> dict[Monomial, Rational]:
    """With t = (z + 1/z) / 2, T_k(t) is (z**k + z**-k) / 2. Horner's rule gives (2z)**d p(t)."""
    (variable,), p, degree = poly.variables, univariate(poly), poly.degree
    check_dense_degree(degree)
    total = fmpz_poly()
    for k, c in enumerate(reversed(p.numer().coeffs())):
        total += total.left_shift(2) + fmpz_poly([c << k]).left_shift(k)
    scale = p.denom() << degree
    terms = ((k, total[degree + k] * (2 if k else 1)) for k in range(degree + 1))
    return {(variable,) * k: fmpq(c, scale) for k, c in terms if c}


@lru_cache(maxsize=1024)
def power_in_chebyshev(k: int) -> list[tuple[int, Rational]]:
    """Pairs (j, c) with t**k = sum of c T_j(t)."""
    return [(j, fmpq(math.comb(k, (k - j) // 2) * (2 if j else 1), 2**k)) for j in range(k, -1, -2)]


@lru_cache(maxsize=1024)
def chebyshev_in_powers(k: int) -> list[tuple[int, Rational]]:
    """Pairs (j, c) with T_k(t) = sum of c t**j."""
    return [(j, fmpq(c)) for j, c in enumerate(fmpz_poly.chebyshev_t(k).coeffs()) if c]


def chebyshev_polynomial(k: int, variable: int) -> Poly:
    return Poly({(variable,) * j: c for j, c in chebyshev_in_powers(k)})
