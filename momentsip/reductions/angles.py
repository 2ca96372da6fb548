"""Trigonometric polynomials as polynomials on circles.

A variable t is an angle if, its own range aside, it occurs only in sines and cosines of whole
multiples of w t, for one frequency w. With c + i s = exp(i w t), these are polynomials in c and s.
The range m - h <= w t <= m + h is the arc c cos m + s sin m >= cos h. Where s does not occur, c
alone ranges over an interval. The problem stays the same, so this step is trusted.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import ONE, Poly, chebyshev_polynomial, rational
from momentsip.algebra.parse import expression, rationalized
from momentsip.model.kinks import is_algebraic
from momentsip.model.ranges import Range, bounded_symbol, stated_ranges
from momentsip.model.relations import Condition, nodes
from momentsip.model.sets import IndexSet, SemialgebraicSet
from momentsip.model.sos import Hidden
from momentsip.model.statement import Model, Requirement

INTERPOLATED = 2  # on a box in so many variables, waves of any degree are quick as they are
LOW_DEGREE = 4  # in one variable more, circles are quicker up to this degree
MAX_DEGREE = 200
MAX_TURNS = 16  # of a long range, in which active points are listed
NEAR = 1e-7  # radians beyond an end that still count as that end


@dataclass(frozen=True)
class Circle:
    """`sine` is None if only the cosine occurs."""

    angle: sp.Symbol
    frequency: sp.Expr
    cosine: sp.Symbol
    sine: sp.Symbol | None

    @property
    def symbols(self) -> tuple[sp.Symbol, ...]:
        return (self.cosine,) if self.sine is None else (self.cosine, self.sine)

    def conditions(self, own: Range) -> list[Condition]:
        low, high = own.low * self.frequency, own.high * self.frequency
        c, s = self.cosine, self.sine
        is_whole = not own.is_finite or bool(high - low >= 2 * sp.pi)
        if s is None:
            values = [-1, 1] if is_whole else [sp.cos(low), sp.cos(high)]
            turns = () if is_whole else range(sp.ceiling(low / sp.pi), sp.floor(high / sp.pi) + 1)
            values += [(-1) ** abs(k) for k in turns]
            return [Condition(c - min(values)), Condition(max(values) - c)]
        circle = Condition(c**2 + s**2 - 1, True)
        if is_whole:
            return [circle]
        middle, half = (low + high) / 2, (high - low) / 2
        return [circle, Condition(c * sp.cos(middle) + s * sp.sin(middle) - sp.cos(half))]

    def angles(self, at: Mapping[sp.Symbol, float], own: Range) -> list[float]:
        """Those in the range, the smallest in size first. An infinite range counts as one turn."""
        w, c = float(self.frequency), at[self.cosine]
        if self.sine is None:
            phases = [sign * math.acos(min(1.0, max(-1.0, c))) for sign in (1, -1)]
        else:
            phases = [math.atan2(at[self.sine], c)]
        low, high = float(own.low) * w, float(own.high) * w
        start = min(max(0.0, low), high)
        turns = np.arange(-MAX_TURNS, MAX_TURNS + 1) + round(start / math.tau)
        found = np.add.outer(math.tau * turns, phases).ravel()
        outside = np.abs(found - found.clip(low, high))
        found = found[outside <= outside.min() + NEAR].clip(low, high)
        found = found[np.argsort(np.abs(found), kind="stable")] / w
        return found.tolist() if own.is_finite else found[:1].tolist()

    @property
    def meanings(self) -> dict[sp.Symbol, sp.Expr]:
        phase = self.frequency * self.angle
        return dict(zip(self.symbols, (sp.cos(phase), sp.sin(phase))))


def _is_wave(e: sp.Basic) -> bool:
    return isinstance(e, sp.sin | sp.cos) and not e.is_number


def _speeds(wave: sp.Expr) -> dict[sp.Symbol, sp.Expr] | None:
    """The slopes of its argument, if that is affine."""
    argument = rationalized(wave.args[0])
    slopes = {t: argument.diff(t) for t in argument.free_symbols}
    plain = all(e.is_Atom or e.is_Add or e.is_Mul or e.is_number for e in nodes(argument))
    return slopes if plain and all(k.is_number for k in slopes.values()) else None


def _outside_waves(expressions: Iterable[sp.Basic]) -> set[sp.Basic]:
    seen, pending = set(), list(expressions)
    while pending:
        if (e := pending.pop()) not in seen:
            seen.add(e)
            pending.extend(() if _is_wave(e) else e.args)
    return seen


class Substitution:
    """For the `symbols` that are angles in the expressions: `circles`, and each wave's `image`."""

    def __init__(self, symbols: Sequence[sp.Symbol], expressions: Sequence[sp.Expr]) -> None:
        outside = _outside_waves(expressions)
        waves = {e: _speeds(e) for e in outside if _is_wave(e)}
        frequencies = {}
        for t in (t for t in symbols if t not in outside):
            slopes = [own[t] for own in waves.values() if own and own.get(t)]
            ratios = [k / abs(slopes[0]) for k in slopes]
            if slopes and all(k.is_Rational for k in ratios):
                # Not SymPy's gcd_list, which stops at the first 1 that it meets.
                common = sp.Rational(
                    math.gcd(*(k.p for k in ratios)), math.lcm(*(k.q for k in ratios))
                )
                if all((k / (w := abs(slopes[0]) * common)).is_Integer for k in slopes):
                    frequencies[t] = w
        while mixed := {
            t
            for e, own in waves.items()
            if own is None or not own.keys() <= frequencies.keys()
            for t in e.free_symbols & frequencies.keys()
        }:
            frequencies = {t: w for t, w in frequencies.items() if t not in mixed}
        multiples = {
            e: {t: int(k / frequencies[t]) for t, k in own.items()}
            for e, own in waves.items()
            if own and own.keys() <= frequencies.keys()
        }
        self.degree = max((sum(map(abs, own.values())) for own in multiples.values()), default=0)
        if self.degree > MAX_DEGREE:
            frequencies, multiples = {}, {}
        pairs = {
            t: (Hidden(f"cos({w * t})"), Hidden(f"sin({w * t})")) for t, w in frequencies.items()
        }
        self.image = {e: _expanded(e, own, pairs) for e, own in multiples.items()}
        used = set().union(*(e.free_symbols for e in self.image.values()))
        self.circles = {
            t: Circle(t, frequencies[t], c, s if s in used else None) for t, (c, s) in pairs.items()
        }

    def __call__(self, e: sp.Expr) -> sp.Expr:
        """Floats become rationals first, as SymPy would round their products with the images."""
        if not (own := nodes(e) & self.image.keys()):
            return e
        names = {wave: sp.Dummy() for wave in own}
        return rationalized(e.xreplace(names)).xreplace(
            {n: self.image[w] for w, n in names.items()}
        )

    def variables(self, symbols: Sequence[sp.Symbol]) -> tuple[sp.Symbol, ...]:
        groups = (self.circles[t].symbols if t in self.circles else (t,) for t in symbols)
        return tuple(s for group in groups for s in group)

    def conditions(self, stated: Sequence[Condition]) -> list[Condition]:
        ranges, kept = stated_ranges(stated), (c for c in stated if not self.is_range(c))
        arcs = (k for t, c in self.circles.items() for k in c.conditions(ranges.get(t, Range())))
        return [*(replace(c, slack=self(c.slack)) for c in kept), *arcs]

    def is_range(self, c: Condition) -> bool:
        return bounded_symbol(c) in self.circles


def _expanded(
    wave: sp.Expr, multiples: Mapping[sp.Symbol, int], pairs: Mapping[sp.Symbol, tuple]
) -> sp.Expr:
    """By cos k t = T_k(c), sin k t = s T_k'(c) / k, and the addition theorems."""
    real, imaginary, generators = ONE, Poly(), list[sp.Symbol]()
    for t, k in multiples.items():
        c, s = len(generators), Poly.variable(len(generators) + 1)
        generators += pairs[t]
        a = chebyshev_polynomial(abs(k), c)
        b = a.diff(c) * s * (1 / rational(k) if k else 0)
        real, imaginary = real * a - imaginary * b, real * b + imaginary * a
    phase = rationalized(wave.args[0]).subs(dict.fromkeys(multiples, 0))
    phase -= sp.pi / 2 if isinstance(wave, sp.sin) else 0
    parts = expression(real, generators), expression(imaginary, generators)
    return sp.cos(phase) * parts[0] - sp.sin(phase) * parts[1]


def _all_but_ranges(conditions: Iterable[Condition]) -> Iterator[sp.Expr]:
    return (c.slack for c in conditions if bounded_symbol(c) is None)


def _is_boxed(symbols: Sequence[sp.Symbol], conditions: Sequence[Condition]) -> bool:
    ranges = stated_ranges(conditions)
    return all(ranges.get(t, Range()).is_finite for t in symbols)


def _has_empty_range(conditions: Sequence[Condition]) -> bool:
    return any(own.low > own.high for own in stated_ranges(conditions).values())


def _on_index(own: Sequence[Requirement]) -> Substitution | None:
    """For the requirements of one ForAll, unless interpolation serves better."""
    assert (domain := own[0].index_set) is not None
    index, parts = domain.variables, [part._conditions for part in domain.parts]
    is_boxed = all(_is_boxed(index, part) for part in parts)
    if (is_boxed and len(index) <= INTERPOLATED) or any(map(_has_empty_range, parts)):
        return None
    stated = [e for r in own for e in r.expressions]
    stated += (e for part in parts for e in _all_but_ranges(part))
    change = Substitution(index, stated)
    if is_boxed and len(index) == INTERPOLATED + 1 and change.degree > LOW_DEGREE:
        return None
    left = (e for e in _outside_waves(stated) - change.image.keys() if e.free_symbols & {*index})
    smooth = (e for e in left if isinstance(e, sp.Function | sp.Pow) and not e.has(*change.image))
    is_exact = all(is_algebraic(e, e.free_symbols) for e in smooth)
    return change if change.circles and is_exact else None


def _moved(r: Requirement, change: Substitution, domain: IndexSet | None) -> Requirement:
    return replace(r.mapped(change), index_set=domain)


def _with_conditions(
    domain: IndexSet, variables: tuple[sp.Symbol, ...], parts: Iterable[Iterable[Condition]]
) -> IndexSet:
    def relation(c: Condition) -> sp.Basic:
        return (sp.Eq if c.equality else sp.Ge)(c.slack, 0, evaluate=False)

    return domain._union(variables, [SemialgebraicSet(variables, map(relation, p)) for p in parts])


class Angles:
    """`model` is the stated one on circles. With `branches`, boxed decision angles stay."""

    def __init__(self, stated: Model, branches: bool) -> None:
        self.stated, self.model = stated, stated
        self.index: dict[int, Substitution] = {}  # by the constraint's position
        self.circles: dict[sp.Symbol, Circle] = {}  # of the decision variables
        self._ranges: dict[sp.Symbol, Range] = {}
        waves = [e for e in stated.subexpressions if _is_wave(e)]
        if not (inside := set().union(*(e.free_symbols for e in waves))):
            return
        for source in stated.for_all:
            own = [r for r in stated.requirements if r.source == source]
            if own and inside & {*own[0].index_set.variables} and (change := _on_index(own)):  # type: ignore[union-attr]
                self._replace_index(source, change)
        if inside & set(stated.variables):
            self._replace_decisions(branches)
        groups = (self.circles, *(change.circles for change in self.index.values()))
        meanings = [pair for own in groups for c in own.values() for pair in c.meanings.items()]
        self.model = replace(self.model, meanings=tuple(meanings)) if meanings else stated

    def _replace_index(self, source: int, change: Substitution) -> None:
        domain, self.index[source] = self.stated.constraints[source].index_set, change
        parts = (change.conditions(part._conditions) for part in domain.parts)
        moved = _with_conditions(domain, change.variables(domain.variables), parts)
        own = (
            _moved(r, change, moved) if r.source == source else r for r in self.model.requirements
        )
        self.model = replace(self.model, requirements=tuple(own))

    def _replace_decisions(self, branches: bool) -> None:
        model = self.model
        finite = [c for r in model.requirements if (c := r.scalar)]
        few = len(model.variables) <= INTERPOLATED and not model.for_all
        if ((branches or few) and _is_boxed(model.variables, finite)) or _has_empty_range(finite):
            return
        others = [r for r in model.requirements if not r.scalar]
        stated = [model.objective, *_all_but_ranges(finite)]
        stated += (e for r in others for e in (*r.expressions, *r.limits))
        if not (change := Substitution(model.variables, stated)).circles:
            return
        self.circles, self._ranges = change.circles, stated_ranges(finite)
        out = []
        for r in model.requirements:
            if (domain := r.index_set) and nodes(*r.limits) & change.image.keys():
                parts = (
                    [replace(c, slack=change(c.slack)) for c in p._conditions] for p in domain.parts
                )
                domain = _with_conditions(domain, domain.variables, parts)
            if not (r.scalar and change.is_range(r.scalar)):
                out.append(_moved(r, change, domain))
        for t, circle in self.circles.items():
            out += map(Requirement, circle.conditions(self._ranges.get(t, Range())))
        self.model = replace(
            model,
            objective=change(model.objective),
            requirements=tuple(out),
            variables=change.variables(model.variables),
        )

    def point(self, x: Array) -> Array:
        """The stated problem's unknowns, from those on circles."""
        first = len(x) - len(self.model.variables)
        at = dict(zip(self.model.variables, x[first:].tolist()))
        for t, circle in self.circles.items():
            at[t] = circle.angles(at, self._ranges.get(t, Range()))[0]
        return np.array([*x[:first], *(at[t] for t in self.stated.variables)])

    def index_points(self, source: int, point: Array) -> list[tuple[float, ...]]:
        """The points of a ForAll's own set that one on circles stands for."""
        domain, change = self.stated.constraints[source].index_set, self.index[source]
        at, out = dict(zip(change.variables(domain.variables), point.tolist())), []
        for part in domain.parts:
            ranges, own = stated_ranges(part._conditions), change.circles
            axes = (
                own[t].angles(at, ranges.get(t, Range())) if t in own else [at[t]]
                for t in domain.variables
            )
            found = [*product(*axes)]
            image = dict(zip(domain.variables, found[0]))
            misses = (
                abs(float(e.xreplace(image)) - at[s])
                for circle in own.values()
                for s, e in circle.meanings.items()
            )
            inside = any(c.free_symbols - {*image} for c in part.constraints) or part.contains(
                found[0], 10 * NEAR
            )
            out.append((max(misses) + (not inside), found))
        least = min(miss for miss, _ in out)
        return [*dict.fromkeys(p for miss, found in out if miss <= least + NEAR for p in found)]

    def directions(self, source: int, found: Array) -> Array:
        """Directions at infinity. An angle has no part in them."""
        index, change = self.stated.constraints[source].index_set.variables, self.index[source]
        columns = dict(zip(change.variables(index), found.T))
        return np.column_stack([columns.get(t, np.zeros(len(found))) for t in index])
