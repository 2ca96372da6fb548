"""Boxes that provably hold a region, found without a relaxation.

In order: constraints in one variable, exact propagation through separable terms, ellipsoids, and
linear programs on the linear constraints. Irrational ends are moved outward, and floating-point
steps only guess what is then checked. Not every bounded set is found.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from flint import arb_mat, fmpq, fmpq_poly

from momentsip.algebra.balls import float_above, float_below, floats, precision
from momentsip.algebra.exact import Monomial, Poly, Rational, powers, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.lp import solve_lp
from momentsip.algebra.region import Region
from momentsip.algebra.roots import (
    WHOLE,
    Interval,
    is_finite,
    maximum,
    meet,
    solution_set,
    univariate,
)
from momentsip.algebra.rounded import FLOAT_NOISE, any_rounded
from momentsip.verify.duals import dual_bound, linear_row
from momentsip.verify.exact import Arithmetic, is_semidefinite

SWEEPS = 8
COMPLETED_VARIABLES = 12  # completing squares exactly takes a millisecond up to here
WORTHWHILE = fmpq(3, 4)  # a derived range replaces a known one only if this much narrower
PADDING = 1e-3  # of a range that was computed in floating point


def padded(low: float, high: float, frame: Frame, j: int) -> Interval:
    """A floating range of frame variable j, widened to short rationals in the outer variable."""
    width = max(high - low, 1e-6) if math.isfinite(high - low) else 1.0
    unit = 2.0 ** math.floor(math.log2(width * PADDING))
    ends = [
        frame.center[j] + frame.radius[j] * rational((rounded(v / unit) + pad) * unit)
        if math.isfinite(v)
        else None
        for v, rounded, pad in ((low, math.floor, -1), (high, math.ceil, 1))
    ]
    return ends[0], ends[1]


@dataclass
class Bounds:
    """`stated` ranges come from constraints in one variable, which `rest` no longer holds.

    `covered` variables are bounded by a single constraint, which makes a box weight needless.
    """

    stated: list[Interval]
    spans: list[Interval]
    rest: Region
    covered: set[int]

    @property
    def finite(self) -> bool:
        return all(map(is_finite, self.spans))

    def tighten(self, j: int, span: Interval) -> bool:
        old, new = self.spans[j], meet(self.spans[j], span)
        if new == old or (is_finite(old) and new[1] - new[0] > WORTHWHILE * (old[1] - old[0])):
            return False
        self.spans[j] = new
        return True

    @property
    def clash(self) -> bool:
        return any(a is not None and b is not None and a > b for a, b in self.spans)


def _separate(region: Region) -> Bounds | None:
    single: dict[int, tuple[list[Poly], list[Poly]]] = defaultdict(lambda: ([], []))
    rest: tuple[list[Poly], list[Poly]] = [], []
    for kind, polys in enumerate((region.inequalities, region.equalities)):
        for p in dict.fromkeys(p.normalized() for p in polys if p):
            used = p.variables
            if used:
                (single[min(used)] if len(used) == 1 else rest)[kind].append(p)
            elif kind or p.coefficient() < 0:
                return None
    known = set(rest[0])
    for p in list(rest[0]):  # g >= 0 with -g >= 0 has no interior: it is an equality
        if p in known and -p in known:
            known -= {p, -p}
            rest[1].append(p)
    known -= {q for p in rest[1] for q in (p, -p)}
    rest[0][:] = [p for p in rest[0] if p in known]
    spans = [WHOLE] * region.n
    stated, covered = list(spans), set()
    for j, (inequalities, equalities) in single.items():
        found = solution_set([*map(univariate, inequalities)], [*map(univariate, equalities)])
        if not found:
            return None
        spans[j] = found[0][0], found[-1][1]
        if len(found) == 1 or not equalities:
            stated[j] = spans[j]
        elif is_finite(spans[j]):
            covered.add(j)
        if len(found) > 1:
            rest[0].extend(p for p in inequalities if p.degree > 1 or equalities)
            rest[1].extend(equalities)
    return Bounds(stated, spans, Region(region.n, tuple(rest[0]), tuple(rest[1])), covered)


def _unbounded_term_maximum(m: Monomial, c: Rational, spans: Sequence[Interval]) -> Rational | None:
    """Finite only if the term is never positive; it is then largest nearest to the origin."""
    nearest = c
    sign = 1 if c > 0 else -1
    for v, k in powers(m):
        a, b = spans[v]
        if a is not None and a >= 0:
            nearest *= a**k
        elif b is not None and b <= 0:
            nearest, sign = nearest * b**k, sign * (-1) ** k
        elif k % 2:
            return None
        else:
            nearest *= 0
    return nearest if sign < 0 else None


def _term_maximum(m: Monomial, c: Rational, spans: Sequence[Interval]) -> Rational | None:
    low = high = c
    for v, k in powers(m):
        a, b = spans[v]
        if a is None or b is None:
            return _unbounded_term_maximum(m, c, spans)
        ends = [a**k, b**k] + [fmpq(0)] * (k % 2 == 0 and a < 0 < b)
        values = [e * side for e in ends for side in (low, high)]
        low, high = min(values), max(values)
    return high


def _split(p: Poly, spans: Sequence[Interval]) -> tuple[dict[int, fmpq_poly], Rational | None]:
    """The parts of p in one variable each, and an upper bound on all the rest."""
    parts: dict[int, dict[Monomial, Rational]] = defaultdict(dict)
    rest: Rational | None = fmpq(0)
    for m, c in p.terms.items():
        if m and m[0] == m[-1]:
            parts[m[0]][m] = c
        elif rest is not None:
            most = _term_maximum(m, c, spans)
            rest = None if most is None else rest + most
    return {j: univariate(Poly(terms)) for j, terms in parts.items()}, rest


def upper_bound(p: Poly, spans: Sequence[Interval]) -> Rational | None:
    """A bound on a box by interval arithmetic; exact when p is separable."""
    if p.degree == 1:
        ends = [(c, spans[m[0]][c > 0] if m else 1) for m, c in p.terms.items()]
        return None if any(end is None for _, end in ends) else sum(c * end for c, end in ends)
    parts, rest = _split(p, spans)
    maxima = [rest, *(maximum(q, spans[j]) for j, q in parts.items())]
    return None if any(most is None for most in maxima) else sum(maxima)  # type: ignore[arg-type]


def magnitude(p: Poly, spans: Sequence[Interval]) -> Rational | None:
    """A bound on |p| on a box, term by term."""
    used = p.variables
    if not all(is_finite(spans[j]) for j in used):
        return None
    return p.majorant()({j: max(map(abs, spans[j])) for j in used})  # type: ignore[arg-type]


def _implied(p: Poly, spans: Sequence[Interval]) -> dict[int, Interval] | None:
    """The ranges that p >= 0 leaves to its variables; None if it cannot hold."""
    parts, rest = _split(p, spans)
    maxima = {j: maximum(q, spans[j]) for j, q in parts.items()}
    free = [j for j, most in maxima.items() if most is None]
    if rest is None or len(free) > 1:
        return {}
    total, out = rest + sum(most for most in maxima.values() if most is not None), {}
    summands = [rest, *(most for most in maxima.values() if most is not None)]
    noise = FLOAT_NOISE * max(map(abs, summands)) if total < 0 and any_rounded(summands) else 0
    for j in free or parts:
        ends = [fmpq_poly([-end * s, s]) for end, s in zip(spans[j], (1, -1)) if end is not None]
        others = total - (maxima[j] or 0)
        found = solution_set([parts[j] + others, *ends])
        if not found and noise:
            found = solution_set([parts[j] + others + noise, *ends])
        if not found:
            return None
        out[j] = found[0][0], found[-1][1]
    return out if parts or total >= -noise else None


def _ellipsoid(p: Poly, bounds: Bounds, frame: Frame) -> None:
    """If p = depth - (u - c)'A(u - c) with A definite, then (u_j - c_j)**2 <= depth inv(A)_jj."""
    used, q = sorted(p.variables), frame.pull(p).normalized()
    form = [[-q.coefficient(*sorted((i, j))) / (1 if i == j else 2) for j in used] for i in used]
    if not is_semidefinite([row[: i + 1] for i, row in enumerate(form)], Arithmetic()):
        return
    with precision():
        try:
            inverse = arb_mat(form).inv()
        except ZeroDivisionError:
            return
        slopes = arb_mat([[q.coefficient(j) / 2] for j in used])
        centre = inverse * slopes
        depth = ((slopes.transpose() * centre)[0, 0] + q.coefficient()).upper().max(0)
        for i, j in enumerate(used):
            half = (depth * inverse[i, i]).abs_upper().sqrt()
            ends = float_below(centre[i, 0] - half), float_above(centre[i, 0] + half)
            bounds.tighten(j, padded(*ends, frame, j))
    bounds.covered.update(used)


def _linear_programs(bounds: Bounds, frame: Frame) -> None:
    """The least and the greatest value of each variable on the linear constraints."""
    full = bounds.rest.within(bounds.spans)
    polys = (*full.inequalities, *full.equalities, *(-h for h in full.equalities))
    linear = [frame.pull(p).normalized() for p in polys if p.degree == 1]
    rows = np.array([linear_row(p, full.n) for p in linear], object).reshape(-1, full.n + 1)
    matrix, coupled = floats(rows), {v for p in linear if len(p.variables) > 1 for v in p.variables}
    for j in sorted(v for v in coupled if not is_finite(bounds.spans[v])):
        ends = []
        for sign in (1, -1):
            cost = linear_row(Poly.variable(j) * sign, full.n)
            found, least = solve_lp(floats(cost)[:-1], matrix), None
            if found is not None:
                least = dual_bound(rows, np.zeros(len(rows), bool), cost, found.multipliers)
            ends.append(sign * (-math.inf if least is None else float_below(least)))
        bounds.tighten(j, padded(ends[0], ends[1], frame, j))


class _Propagator:
    """`_implied` for a list of constraints, each redone only if its variables' ranges changed."""

    def __init__(self, polys: list[Poly]) -> None:
        self.polys, self._variables = polys, [sorted(p.variables) for p in polys]
        self._known: dict[int, tuple[list[Interval], dict[int, Interval] | None]] = {}

    def implied(self, i: int, spans: Sequence[Interval]) -> dict[int, Interval] | None:
        own = [spans[j] for j in self._variables[i]]
        if i not in self._known or self._known[i][0] != own:
            self._known[i] = own, _implied(self.polys[i], spans)
        return self._known[i][1]

    def tighten(self, bounds: Bounds) -> bool:
        """False if the region is empty."""
        for _ in range(SWEEPS):
            changed = False
            for i in range(len(self.polys)):
                if (found := self.implied(i, bounds.spans)) is None:
                    return False
                changed |= any([bounds.tighten(j, span) for j, span in found.items()])
            if not changed:
                break
        return not bounds.clash


def _is_negative_quadratic(p: Poly) -> bool:
    """Whether completing squares shows, exactly, that p is negative everywhere."""
    if p.degree != 2 or p.coefficient() >= 0 or len(p.variables) > COMPLETED_VARIABLES:
        return False
    rounded, size = any_rounded(p.terms.values()), abs(p.coefficient())
    for v in sorted(p.variables):
        if (curvature := p.coefficient(v, v)) < 0:
            p = p - p.diff(v) ** 2 * (1 / (4 * curvature))
    return not p.degree and p.coefficient() < -FLOAT_NOISE * size * rounded


def proved_bounds(region: Region) -> Bounds | None:
    """None if the region is proved empty."""
    found = _bounds(region)
    return found and replace(found, spans=list(found.spans), covered=set(found.covered))


@lru_cache(maxsize=32)  # the search and the verifier ask about the same regions
def _bounds(region: Region) -> Bounds | None:
    if (bounds := _separate(region)) is None:
        return None
    rest = bounds.rest
    polys = [*rest.inequalities, *rest.equalities, *(-h for h in rest.equalities)]
    if any(map(_is_negative_quadratic, polys)):
        return None
    propagator = _Propagator(polys)
    for i, p in enumerate(polys):
        alone = propagator.implied(i, [WHOLE] * region.n) or {}
        if len(alone) == len(p.variables) and all(map(is_finite, alone.values())):
            bounds.covered.update(alone)
    if not propagator.tighten(bounds):
        return None
    tilted = [p for p in polys if p.degree == 2 and not p.variables <= bounds.covered]
    tilted = [p for p in tilted if all(p.coefficient(v, v) < 0 for v in p.variables)]
    if tilted or (polys and not bounds.finite):
        frame = guess_frame(polys, bounds.spans)
        for p in tilted:
            _ellipsoid(p, bounds, guess_frame([p], [WHOLE] * region.n))
        if not bounds.finite:
            _linear_programs(bounds, frame)
        if not propagator.tighten(bounds):
            return None
    return bounds
