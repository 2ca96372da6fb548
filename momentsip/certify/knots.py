"""Functions between knots as polynomials with rigorous errors, and lower bounds on them.

Harris and Parrilo, *Cubic interpolation to certify nonnegativity*, section 2. On a piece of length
h, with s in [0, 1] along it, a function g and its Hermite cubic or its chord p satisfy

    g >= p - 4 d s (1 - s),   d = max(0, -g'''') h**4 / 384   or   d = max(0, g'') h**2 / 8.

At the middle this is the paper's g >= p - d. It loses nothing at the knots, and it needs one side
of the derivative only. The derivative is bounded by its Bernstein coefficients on the piece.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from flint import arb_poly

from momentsip.algebra.balls import TINY, Ball
from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import Rational
from momentsip.verify.taylor import TERMS, Enclosure, Undefined, series_precision

UNDERFLOW = 1e-290  # a smaller error is nothing but TINY
UP = 1 + 2.0**-30  # covers the rounding in a sum of up to a million error terms
NEGLIGIBLE = EPS / 8  # trailing terms below this share of the rest move into the error

Pieces = Sequence[tuple[Rational, Rational]]  # middles and radii


@dataclass(frozen=True, eq=False)
class TaylorModels:
    """C functions on N pieces, each within `error` (N, C) of a polynomial in s on [-1, 1].

    `coefficients` has shape (N, D, C). The error is infinite where nothing is known.
    """

    coefficients: Array
    error: Array

    def __len__(self) -> int:
        return len(self.error)

    def __getitem__(self, pieces: Any) -> TaylorModels:
        return TaylorModels(self.coefficients[pieces], self.error[pieces])

    @property
    def sizes(self) -> Array:
        """Bounds (N, C) on the polynomials."""
        return np.abs(self.coefficients).sum(axis=1)

    def are_accurate(self, share: float) -> Array:
        """The pieces on which every error is within a share of its function's size."""
        return np.asarray((self.error <= share * self.sizes + UNDERFLOW).all(axis=1))

    def padded(self, terms: int) -> Array:
        missing = terms - self.coefficients.shape[1]
        return np.pad(self.coefficients, ((0, 0), (0, missing), (0, 0)))

    @staticmethod
    def stack(parts: Sequence[TaylorModels]) -> TaylorModels:
        terms = max(part.coefficients.shape[1] for part in parts)
        coefficients = np.concatenate([part.padded(terms) for part in parts])
        return TaylorModels(coefficients, np.concatenate([part.error for part in parts]))

    def trimmed(self) -> TaylorModels:
        tails = np.abs(self.coefficients[:, ::-1]).cumsum(axis=1)[:, ::-1]
        terms = max(1, int((tails > NEGLIGIBLE * tails[:, :1]).any(axis=(0, 2)).sum()))
        if terms == tails.shape[1]:
            return self
        return TaylorModels(self.coefficients[:, :terms], UP * (self.error + tails[:, terms]))

    def times(self, factor: TaylorModels) -> TaylorModels:
        """Every function times the single one of `factor`."""
        count, terms, width = self.coefficients.shape
        product = np.zeros((count, terms + factor.coefficients.shape[1] - 1, width))
        for k in range(factor.coefficients.shape[1]):
            product[:, k : k + terms] += self.coefficients * factor.coefficients[:, k : k + 1]
        own, other = self.sizes, factor.sizes
        with np.errstate(invalid="ignore"):
            error = self.error * (other + factor.error) + own * factor.error
        error += min(terms, factor.coefficients.shape[1]) * EPS * own * other + TINY
        return TaylorModels(product, UP * np.where(np.isnan(error), np.inf, error)).trimmed()

    def restricted(self, low: Array, high: Array) -> TaylorModels:
        """On the part of each piece between two shares of its length, known to a few roundings."""
        middle, radius = (low + high - 1)[:, None, None], (high - low)[:, None, None]
        out = np.zeros_like(self.coefficients)
        for k in reversed(range(out.shape[1])):
            raised = out[:, :-1] * radius
            out *= middle
            out[:, 1:] += raised
            out[:, 0] += self.coefficients[:, k]
        steps = 1 + 12 * np.arange(out.shape[1])  # roundings that reach each term, with the ends'
        rounding = EPS * np.einsum("k,nkc->nc", steps, np.abs(self.coefficients))
        return TaylorModels(out, UP * (self.error + rounding + TINY)).trimmed()

    def combined(self, weights: Array) -> TaylorModels:
        """The single function that is the sum of these with the weights (C,)."""
        error = (self.error + len(weights) * EPS * self.sizes) @ np.abs(weights)
        return TaylorModels(self.coefficients @ weights[:, None], UP * error[:, None] + TINY)

    def at(self, s: Array, order: int = 0) -> Array:
        """Values (N, C) of the polynomials, or of a derivative, at one point of each piece."""
        coefficients = np.polynomial.polynomial.polyder(self.coefficients, order, axis=1)
        powers = s[:, None] ** np.arange(coefficients.shape[1])
        return np.einsum("nk,nkc->nc", powers, coefficients)


def _rounded(balls: list[list[Ball]], remainders: Array) -> TaylorModels:
    """One function, from balls for its coefficients on each piece."""
    coefficients = np.zeros((len(balls), max(1, *map(len, balls))))
    error = np.array(remainders, float)
    for i, own in enumerate(balls):
        coefficients[i, : len(own)] = [float(c) for c in own]
        error[i] += sum(float(c.rad()) for c in own)
    with np.errstate(over="ignore"):
        error = UP * (error + EPS * np.abs(coefficients).sum(axis=1) + TINY)
    unknown = ~(error < 1 / TINY * EPS)
    coefficients[unknown], error[unknown] = 0.0, np.inf
    return TaylorModels(coefficients[..., None], error[:, None])


def polynomial_models(polynomials: Sequence[Any], pieces: Pieces) -> TaylorModels:
    """Of exact or ball polynomials in t."""
    with series_precision(max(p.degree() for p in polynomials)):
        maps, parts = [arb_poly(list(piece)) for piece in pieces], []
        for p in map(arb_poly, polynomials):
            parts.append(_rounded([p(inner).coeffs() for inner in maps], np.zeros(len(maps))))
    terms = max(part.coefficients.shape[1] for part in parts)
    coefficients = np.concatenate([part.padded(terms) for part in parts], axis=2)
    return TaylorModels(coefficients, np.hstack([part.error for part in parts])).trimmed()


def _expansion(f: Enclosure, middle: Rational, radius: Rational) -> tuple[list[Ball], float]:
    """The Taylor polynomial of the order whose remainder is least, and that remainder."""
    try:
        everywhere = f.series(middle, radius, True)
        centre = f.series(middle, radius, False) if radius else everywhere
    except Undefined:
        return [], math.inf
    best, error = [everywhere[0].mid()], float(everywhere[0].rad())
    for k in range(1, TERMS + 1 if radius else 0):
        if not (centre[k - 1].is_finite() and everywhere[k].is_finite()):
            break
        if (own := float(everywhere[k].rad())) <= error:
            best, error = [*centre[:k], everywhere[k].mid()], own
    return best, error


def function_models(f: Enclosure, pieces: Pieces) -> TaylorModels:
    if f.polynomial is not None:
        return polynomial_models([f.polynomial], pieces)
    with series_precision(f.degree):
        found = [_expansion(f, *piece) for piece in pieces]
        return _rounded([balls for balls, _ in found], np.array([e for _, e in found])).trimmed()


@cache
def _bernstein(terms: int, order: int) -> Array:
    """From monomials to the Bernstein coefficients on [-1, 1] of a derivative."""
    n = terms - order - 1
    out = np.zeros((max(n + 1, 0), terms))
    for i in range(n + 1):
        # Krawtchouk's recurrence gives the blossom of s**k at i ones and n - i minus ones.
        before, now = Fraction(0), Fraction(1)
        for k in range(n + 1):
            out[i, k + order] = now * math.perm(k + order, order)
            if k < n:
                before, now = now, ((2 * i - n) * now - k * before) / (n - k)
    return out


def _cubic_minimum(b: Array) -> Array:
    """Lower bounds on cubics with Bernstein coefficients (N, 4), but for ten roundings.

    Subdividing anywhere gives a bound. At the turning and inflection points it gives the minimum.
    """
    size = np.abs(b).max(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        c0, c1, c2 = (np.diff(b / size, k)[:, 0] for k in (1, 2, 3))
        q = -(c1 + np.copysign(np.sqrt(c1**2 - c0 * c2), c1))
        cuts = np.column_stack([q / c2, c0 / q, -c1 / c2, np.zeros(len(b)), np.ones(len(b))])
    cuts = np.sort(np.nan_to_num(cuts).clip(0, 1), axis=1)[..., None]
    low, high, least = cuts[:, :-1], cuts[:, 1:], np.full(len(b), np.inf)
    for k in range(4):
        blossom = b[:, None]
        for s in [low] * (3 - k) + [high] * k:
            blossom = (1 - s) * blossom[..., :-1] + s * blossom[..., 1:]
        least = np.minimum(least, blossom.min(axis=(1, 2)))
    return least


@dataclass(frozen=True)
class Interpolation:
    """By Hermite cubics (`degree` 3) or by chords (`degree` 1)."""

    degree: int

    def maps(self, terms: int) -> tuple[Array, Array]:
        """From monomials to the interpolant's Bernstein coefficients, and to bounds below d."""
        k = np.arange(terms)
        signs = (-1.0) ** k
        if self.degree == 1:
            return np.array([signs, signs**2]), _bernstein(terms, 2) / 2
        inward = (3 - 2 * k) / 3
        return np.array([signs, signs * inward, inward, signs**2]), _bernstein(terms, 4) / -24

    def bounds(self, g: TaylorModels) -> tuple[Array, Array]:
        """For one function: a rigorous lower bound on each piece, and how much it may give away."""
        c = g.coefficients[..., 0]
        ends, bends = self.maps(c.shape[1])
        b, bend = c @ ends.T, c @ bends.T
        d = bend.max(axis=1, initial=0)
        if self.degree == 1:
            least = np.minimum(b.min(axis=1), (b.sum(axis=1) + 2 * b.min(axis=1)) / 4 - d)
        else:
            least = _cubic_minimum(b - np.outer(d, [0, 4 / 3, 4 / 3, 0]))
        sizes = np.abs(ends).max(axis=0) + 2 * np.abs(bends).max(axis=0, initial=0)
        error = UP * (g.error[:, 0] + (c.shape[1] + 16) * EPS * (np.abs(c) @ sizes))
        return least - error, np.abs(bend).max(axis=1, initial=0) + 2 * error


CUBIC, LINEAR = Interpolation(3), Interpolation(1)
