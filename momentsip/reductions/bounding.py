"""Bounds on a region's variables without a relaxation.

In order: constraints in one variable, exact propagation through separable terms, ellipsoids, and
linear programs on the linear constraints. Every bound is valid; not every bounded set is found.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq, fmpq_poly
from scipy.optimize import linprog

from momentsip.algebra.exact import Monomial, Poly, Rational, powers, rational, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.roots import WHOLE, Span, is_finite, maximum, solution_set, univariate
from momentsip.algebra.rounded import FLOAT_NOISE, any_rounded, coincide
from momentsip.reductions.framing import guess_frame
from momentsip.reductions.region import Region

SWEEPS = 8
ROOT_NOISE = rational(1e-30)  # a derived range this narrow, relatively, is a point
COMPLETED_VARIABLES = 12  # completing squares exactly takes a millisecond up to here
WORTHWHILE = fmpq(3, 4)  # a derived range replaces a known one only if this much narrower
PADDING = 1e-3  # of a range that was computed in floating point


def meet(a: Span, b: Span) -> Span:
    lows, highs = ([end for end in ends if end is not None] for ends in zip(a, b))
    return max(lows, default=None), min(highs, default=None)


def padded(low: float, high: float, frame: Frame, j: int) -> Span:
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

    stated: list[Span]
    spans: list[Span]
    rest: Region
    covered: set[int]

    @property
    def finite(self) -> bool:
        return all(map(is_finite, self.spans))

    def tighten(self, j: int, span: Span) -> bool:
        old, new = self.spans[j], meet(self.spans[j], span)
        if is_finite(new) and new[1] - new[0] < ROOT_NOISE * abs(new[0]) and coincide(*new):
            new = (old[0], old[0]) if new[0] == old[0] else (new[1], new[1])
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
        for p in dict.fromkeys(p * (1 / p.norm()) for p in polys if p):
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


def _unbounded_term_maximum(m: Monomial, c: Rational, spans: Sequence[Span]) -> Rational | None:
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


def _term_maximum(m: Monomial, c: Rational, spans: Sequence[Span]) -> Rational | None:
    low = high = c
    for v, k in powers(m):
        a, b = spans[v]
        if a is None or b is None:
            return _unbounded_term_maximum(m, c, spans)
        ends = [a**k, b**k] + [fmpq(0)] * (k % 2 == 0 and a < 0 < b)
        values = [e * side for e in ends for side in (low, high)]
        low, high = min(values), max(values)
    return high


def _split(p: Poly, spans: Sequence[Span]) -> tuple[dict[int, fmpq_poly], Rational | None]:
    """The parts of p in one variable each, and an upper bound on all the rest."""
    parts: dict[int, dict[Monomial, Rational]] = defaultdict(dict)
    rest: Rational | None = fmpq(0)
    for m, c in p.terms.items():
        if m and m[0] == m[-1]:
            parts[m[0]][m] = c
        elif rest is not None:
            top = _term_maximum(m, c, spans)
            rest = None if top is None else rest + top
    return {j: univariate(Poly(terms)) for j, terms in parts.items()}, rest


def upper_bound(p: Poly, spans: Sequence[Span]) -> Rational | None:
    """A bound on a box by interval arithmetic; exact when p is separable."""
    parts, rest = _split(p, spans)
    tops = [rest, *(maximum(q, spans[j]) for j, q in parts.items())]
    return None if any(top is None for top in tops) else sum(tops)  # type: ignore[arg-type]


def _implied(p: Poly, spans: Sequence[Span]) -> dict[int, Span] | None:
    """The ranges that p >= 0 leaves to its variables; None if it cannot hold."""
    parts, rest = _split(p, spans)
    tops = {j: maximum(q, spans[j]) for j, q in parts.items()}
    free = [j for j, top in tops.items() if top is None]
    if rest is None or len(free) > 1:
        return {}
    total, out = rest + sum(top for top in tops.values() if top is not None), {}
    # Critical points are rounded, so a set that is a single point needs this margin.
    inexact = any(q.degree() > 2 for q in parts.values())
    margin = abs(total) * fmpq(1, 2**80) + fmpq(1, 2**200) if inexact else 0
    summands = [rest, *(top for top in tops.values() if top is not None)]
    noise = FLOAT_NOISE * max(map(abs, summands)) if total < 0 and any_rounded(summands) else 0
    for j in free or parts:
        ends = [fmpq_poly([-end * s, s]) for end, s in zip(spans[j], (1, -1)) if end is not None]
        others = total - (tops[j] or 0) + margin
        found = solution_set([parts[j] + others, *ends])
        if not found and noise:
            found = solution_set(
                [parts[j] + (0 if abs(others) <= noise else others + noise), *ends]
            )
        if not found:
            return None
        out[j] = found[0][0], found[-1][1]
    return out if parts or total >= -noise else None


def _ellipsoid(p: Poly, bounds: Bounds, frame: Frame) -> None:
    used, q = sorted(p.variables), frame.pull(p)
    q, at = q * (1 / (q.norm() or 1)), {v: i for i, v in enumerate(used)}
    form = np.zeros((len(used) + 1,) * 2)
    for m, c in q.terms.items():
        i, j = [*(at[v] for v in m), -1, -1][:2]
        form[[i, j], [j, i]] = -to_float(c) / (1 if i == j else 2)
    spectrum = np.linalg.eigvalsh(form[:-1, :-1])
    if not spectrum[0] > 1e-10 * spectrum[-1] > 0:
        return
    inverse = np.linalg.inv(form[:-1, :-1])
    centre = -inverse @ form[:-1, -1]
    depth = max(0, -form[:-1, -1] @ centre - form[-1, -1]) + 1e-9 * abs(form[-1, -1])
    for j, middle, half in zip(used, centre, np.sqrt(depth * np.diag(inverse))):
        bounds.tighten(j, padded(middle - half, middle + half, frame, j))
    bounds.covered.update(used)


def _linear_programs(bounds: Bounds, frame: Frame) -> None:
    full = bounds.rest.within(bounds.spans)
    rows = [
        frame.pull(p)
        for p in (*full.inequalities, *full.equalities, *(-h for h in full.equalities))
        if p.degree == 1
    ]
    matrix = np.zeros((len(rows), full.n + 1))
    for i, p in enumerate(rows):
        for m, c in p.terms.items():
            matrix[i, m[0] if m else -1] = to_float(c / p.norm())
    if (np.abs(matrix[:, :-1][matrix[:, :-1] != 0]) < 1e-8).any():
        return  # HiGHS would drop these entries, and its bounds would not be valid
    coupled = {v for p in rows if len(p.variables) > 1 for v in p.variables}
    for j in sorted(v for v in coupled if not is_finite(bounds.spans[v])):
        ends = []
        for sign in (1, -1):
            cost = sign * np.eye(1, full.n, j)[0]
            found = linprog(cost, -matrix[:, :-1], matrix[:, -1], bounds=(None, None))
            ends.append(sign * found.fun if found.status == 0 else -sign * math.inf)
        bounds.tighten(j, padded(ends[0], ends[1], frame, j))


class _Propagator:
    """`_implied` for a list of constraints, each redone only if its variables' ranges changed."""

    def __init__(self, polys: list[Poly]) -> None:
        self.polys, self._variables = polys, [sorted(p.variables) for p in polys]
        self._known: dict[int, tuple[list[Span], dict[int, Span] | None]] = {}

    def implied(self, i: int, spans: Sequence[Span]) -> dict[int, Span] | None:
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


def _with_fixed(p: Poly, fixed: dict[int, Poly]) -> Poly:
    """p at the fixed values, without the terms that rounding them could account for."""
    own = {j: fixed[j] for j in p.variables & fixed.keys()}
    if not own or not any_rounded(c for q in (p, *own.values()) for c in q.terms.values()):
        return p
    changes = ((p.diff(j) * value).substitute(own).majorant() for j, value in own.items())
    whole = p.substitute(own)
    cleaned = whole.above(Poly.sum(changes) * FLOAT_NOISE)
    return p if cleaned == whole else cleaned


def _forgiving_rounding(bounds: Bounds) -> Bounds | None:
    """Where variables are fixed at rounded values, a residue of 1e-60 is not a constraint."""
    spans = enumerate(bounds.spans)
    fixed = {j: Poly.constant(a) for j, (a, b) in spans if a is not None and a == b}
    rest = bounds.rest.mapped(lambda p: _with_fixed(p, fixed)) if fixed else bounds.rest
    return bounds if rest == bounds.rest else find_bounds(rest.within(bounds.spans))


def _is_negative_quadratic(p: Poly) -> bool:
    """Whether completing squares shows, exactly, that p is negative everywhere."""
    if p.degree != 2 or p.coefficient() >= 0 or len(p.variables) > COMPLETED_VARIABLES:
        return False
    rounded, size = any_rounded(p.terms.values()), abs(p.coefficient())
    for v in sorted(p.variables):
        if (curvature := p.coefficient(v, v)) < 0:
            p = p - p.diff(v) ** 2 * (1 / (4 * curvature))
    return not p.degree and p.coefficient() < -FLOAT_NOISE * size * rounded


def find_bounds(region: Region) -> Bounds | None:
    """None if the region is shown to be empty."""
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
    return _forgiving_rounding(bounds)
