"""A rigorous test that a function of one variable is nonnegative.

Harris and Parrilo, *Cubic interpolation to certify nonnegativity*, section 2. Pieces are halved
until the interpolant on each exceeds its error. That can never show a function that touches zero,
so exact polynomials are first divided by their square factors, and a zero at a knot is settled by
the sign of the first derivative that does not vanish there.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq, fmpq_poly

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Rational, rational, to_float
from momentsip.certify.knots import CUBIC, LINEAR, Interpolation, function_models, polynomial_models
from momentsip.certify.stretches import Stretch, stretches_of
from momentsip.errors import ModelError
from momentsip.model.atoms import Applied, PolynomialVariable
from momentsip.model.relations import brief, read_expression
from momentsip.model.sets import IndexSet
from momentsip.options import one_of, whole_number
from momentsip.verify.taylor import (
    Enclosure,
    Undefined,
    series_precision,
    sign_factor,
    sign_settles,
)

METHODS = {"cubic": CUBIC, "linear": LINEAR}
MAX_DEPTH = 120  # halvings: a piece is then far shorter than the spacing of doubles
WITNESSES = 8  # the lowest pieces of a level are searched for a negative value
SAMPLES = np.linspace(-1, 1, 9)


@dataclass(frozen=True, eq=False)
class Nonnegativity:
    """The outcome of `certify_nonnegative`. It is true only if nonnegativity was proved.

    Attributes
    ----------
    proved
        Whether f >= 0 on the whole set.
    knots
        The sorted ends of the pieces of the proof; empty without a proof.
    counterexample
        A point of the set where f is proved negative, or None. It is a float unless the negative
        part is too narrow for that, and then a `Fraction`.
    message
        The outcome in words.
    """

    proved: bool
    message: str
    counterexample: float | Fraction | None = None
    knots: Array = field(default_factory=lambda: np.zeros(0), repr=False)

    def __bool__(self) -> bool:
        return self.proved


class _Test:
    def __init__(self, f: sp.Expr, domain: IndexSet, rule: Interpolation, max_knots: int) -> None:
        (self.t,), self.rule, self.allowed = domain.variables, rule, max_knots
        self.f, self.knots = Enclosure(f, self.t), set[Rational]()
        self.limits = [
            [(Enclosure(c.slack, self.t), c.equality) for c in part._conditions]
            for part in domain.parts
        ]
        self.doubt: Rational | None = None

    def _refutes(self, point: Rational) -> bool:
        """Whether the point is in the set and the function, as it was stated, is negative there."""

        def value(e: Enclosure) -> Any:
            with series_precision(e.degree):
                return e.series(point, fmpq(0), False)[0]

        try:
            return value(self.f) < 0 and any(
                all(value(e).is_zero() if zero else value(e) >= 0 for e, zero in part)
                for part in self.limits
            )
        except Undefined:
            return False

    def _witness(self, points: list[Rational]) -> float | Fraction | None:
        for point in points:
            if self._refutes(rational(to_float(point))):
                return to_float(point)
        exact = next(filter(self._refutes, points), None)
        return None if exact is None else Fraction(int(exact.p), int(exact.q))

    def counterexample(self, stretch: Stretch) -> float | Fraction | None:
        """Halve the stretch until it is proved or refuted. What stays open is noted in `doubt`."""
        f, (low, high) = Enclosure(stretch.expression, self.t), (stretch.low, stretch.high)
        exact = None
        if isinstance(f.polynomial, fmpq_poly):
            exact = sign_factor(f.polynomial, low, high) if low < high else f.polynomial
        self.knots |= {low, high}
        pieces = [((low + high) / 2, (high - low) / 2)]
        for _ in range(MAX_DEPTH):
            if exact is None:
                g = function_models(f, pieces)
            elif exact.is_zero() or (low == high and exact(low) >= 0):
                return None
            else:
                g = polynomial_models([exact / max(map(abs, exact.coeffs()))], pieces)
            values = np.polynomial.polynomial.polyval(SAMPLES, g.coefficients[..., 0].T)
            unproved = np.flatnonzero(~(self.rule.bounds(g)[0] >= 0))
            with series_precision(f.degree):
                left = [i for i in unproved if not sign_settles(f, *pieces[i])]
            if not left:
                return None
            left.sort(key=lambda i: values[i].min())
            suspects = [
                pieces[i][0] + pieces[i][1] * rational(s)
                for i in left[:WITNESSES]
                for s in {SAMPLES[values[i].argmin()], 0.0, 0.25}
            ]
            if (found := self._witness(suspects)) is not None:
                return found
            pieces = [pieces[i] for i in left]
            if low == high or len(self.knots) + len(pieces) > self.allowed:
                break
            self.knots |= {middle for middle, _ in pieces}
            pieces = [(c + side * r / 2, r / 2) for c, r in pieces for side in (-1, 1)]
        self.doubt = pieces[0][0]
        return None


def certify_nonnegative(
    f: Any, interval: IndexSet, method: str = "cubic", max_knots: int = 20_000
) -> Nonnegativity:
    """Prove that f >= 0 on an interval, or find a point where it is not.

    Every rounding error is accounted for, and floats are read as `solve` reads them.

    Parameters
    ----------
    f
        A SymPy expression in the interval's variable, or a relation `a >= b`.
    interval
        A bounded `Interval`, or a union of such.
    method
        "cubic" or "linear": the interpolant between knots.
    max_knots
        Give up, undecided, rather than use more.
    """
    rule = METHODS[one_of(method, "method", tuple(METHODS))]
    if not isinstance(interval, IndexSet) or len(interval.variables) != 1:
        raise ModelError(f"The interval must be like Interval(t, 0, 1), not {brief(interval)}.")
    if isinstance(f, sp.Ge | sp.Le):
        f = sp.Add(f.gts, sp.Mul(-1, f.lts, evaluate=False), evaluate=False)
    is_callable = callable(f) and not isinstance(f, sp.Basic)
    if is_callable or (f := read_expression(f, "The function")).has(Applied):
        raise ModelError("Values of a callable prove nothing between them. Give f as a formula.")
    if stray := f.free_symbols - set(interval.variables) | f.atoms(PolynomialVariable):
        raise ModelError(f"The function depends on {min(stray, key=str)}. Give it a value.")
    test = _Test(f, interval, rule, whole_number(max_knots, "max_knots", 2))
    for stretch in stretches_of(f, interval):
        if (point := test.counterexample(stretch)) is not None:
            return Nonnegativity(False, f"The function is negative at {test.t} = {point}.", point)
    if test.doubt is not None:
        return Nonnegativity(
            False,
            f"Undecided near {test.t} = {to_float(test.doubt):.17g}: the function may touch zero "
            "or be undefined there. Add a small margin, or raise max_knots.",
        )
    knots = np.unique([to_float(knot) for knot in test.knots])
    return Nonnegativity(True, f"Proved with {len(knots)} knots.", None, knots)
