"""The one check that is not a proof. It serves what has no enclosure, or no margin.

It applies on bounded sets only. The true functions are evaluated in extended precision at the
points where the slack is least and at seeded samples, and each violation is measured against the
terms at its own point: the sum of |x_j d slack / d x_j|, and the rest.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from momentsip.algebra.balls import Number, floats, nearest
from momentsip.algebra.dense import Array, least_squares, nonzero_or_one
from momentsip.algebra.exact import ONE, Rational, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.series import Series
from momentsip.model.exact import Formula
from momentsip.verify.goals import Goal
from momentsip.verify.taylor import NoEnclosure, Undefined
from momentsip.verify.values import Values

NO_MARGIN = "a constraint has no margin above rounding, so it was checked at points"
NO_BASIS = "the multipliers are degenerate, so they were checked to rounding level"
NO_PROOF = "a cut was checked to rounding level"

VIOLATION = 2e-14  # the most by which a constraint may fail at a point, over its terms there
ELSEWHERE = 1e-8  # between the points, where a formula allows a proof: over the largest terms
DWARFED = 1e5  # the most by which the terms of a tight finite constraint may exceed its constant
RANK_GAP = 1e-13, 1e-9  # no singular value may lie between these, or a rank is not known
NOISE = 1e-12  # of a sum's terms: more than its rounding in floating point
SAMPLES = 150


class Slack(NamedTuple):
    """A constraint at one point: its value, the size of its terms, and of its constant alone."""

    value: float
    terms: float
    constant: float

    @property
    def violation(self) -> float:
        return 0.0 if self.value >= 0 else -self.value / self.terms if self.terms else math.inf


def slack(formula: Formula, at: Values, count: int, whole: Iterable[slice] = ()) -> Slack:
    """The first `count` coordinates of the point are x. Raises `Undefined`.

    In each of the spans `whole`, every unknown counts as much as the largest.
    """
    value, sizes = at.of(formula), np.abs([*map(nearest, at.point[:count])])
    for span in whole:
        sizes[span] = sizes[span].max()
    try:
        slopes = at.gradient(formula, count)
    except (Undefined, NoEnclosure):
        slopes = {}
    slopes = {j: s for j, s in slopes.items() if math.isfinite(nearest(s) * sizes[j])}
    rest = abs(value - sum(s * at.point[j] for j, s in slopes.items()))
    constant = nearest(rest) if rest > 0 else 0.0  # a ball around zero is no constant
    terms = sum(abs(nearest(s)) * float(sizes[j]) for j, s in slopes.items())
    signed = -abs(nearest(value)) if formula.equality else nearest(value)
    return Slack(signed, constant + terms, constant)


def matrix_slack(cells: dict[tuple[int, int], Slack], size: int) -> Slack:
    """That of v'Mv, for the lowest eigenvector v of M with its diagonal scaled to one."""
    matrix, terms = np.zeros((2, size, size))
    for (i, j), own in cells.items():
        matrix[i, j] = matrix[j, i] = own.value
        terms[i, j] = terms[j, i] = own.terms
    scales = 1 / np.sqrt(nonzero_or_one(terms.diagonal()))
    spectrum, vectors = np.linalg.eigh(matrix * np.outer(scales, scales))
    v = np.abs(vectors[:, 0]) * scales
    return Slack(spectrum[0], v @ terms @ v, 0.0)


def hides_constant(finite: Iterable[Slack]) -> bool:
    """Some infeasible problems are violated ever less, beside their terms, as x grows.

    A tight constraint whose constant is lost in its terms is the sign of that.
    """
    return any(
        s.value <= s.constant + s.terms / 100 and 0 < s.constant / s.terms < 1 / DWARFED
        for s in finite
        if s.terms
    )


def sensitivity(violation: float, is_linear: bool) -> float:
    """The share of the objective's terms that a relative violation may have gained.

    Linear rows have Hoffman's error bound. Otherwise, with no margin, the distance to a feasible
    point goes as the square root.
    """
    return violation / math.sqrt(VIOLATION) if is_linear else math.sqrt(violation)


def _samples(goal: Goal) -> Iterator[list[Rational]]:
    region, frame = goal.piece.region, Frame.of_box(goal.box or [])
    for u in np.random.default_rng(0).uniform(-1.1, 1.1, (SAMPLES, region.n)).clip(-1, 1):
        point = frame.exact_outer(u)
        inside = all(g(point) >= 0 for g in region.inequalities)
        if inside and not any(h(point) for h in region.equalities):
            yield point


def samples(goal: Goal) -> tuple[list[list[Rational]], float]:
    """Seeded points of a bounded goal's set, in the user's coordinates.

    Of a plain polynomial, those with a clearly positive value are left out, and the largest such
    value comes back instead.
    """
    points, piece, largest = list(_samples(goal)), goal.piece, 0.0
    if points and piece.factor == ONE and (slack := goal.polynomial) is not None:
        series = Series.from_exact([slack], piece.region.n, False)
        near = floats(np.array(points, object))
        found = series(near)[:, 0]
        clear = found > NOISE * series.sizes_at(near)[:, 0]
        points, largest = [*compress(points, ~clear)], found[clear].max(initial=0)
    return [*filter(None, map(piece.user_point, points))], float(largest)


def values(goal: Goal, points: Sequence[Sequence[Rational]]) -> Iterator[float]:
    """A scalar goal's slack at these points of its own variables, and at seeded ones."""
    piece = goal.piece
    for point in (*points, *_samples(goal)):
        at = Values([p(point) for p in piece.coordinates], {s: j for j, s in enumerate(goal.index)})
        with contextlib.suppress(Undefined):
            yield nearest(sum(p(point) * at[part.function] for part, p in piece.parts.items()))


def dual_bound(rows: Array, free: Array, cost: Array, weights: Array) -> Number | None:
    """As in `duals`, for weights that miss each entry of the cost by rounding only.

    That is believed only if the columns' dependence is clear: on all the rows, also those with no
    weight, they must not fade gradually into rounding.
    """
    matrix, target = floats(rows[:, :-1]), floats(cost[:-1])
    used = free | (weights > 0)
    if not (np.isfinite(matrix).all() and np.isfinite(weights).all() and used.any()):
        return None
    scaled = matrix / nonzero_or_one(np.abs(matrix).max(axis=0))
    spectrum = scipy.linalg.svdvals(scaled / nonzero_or_one(np.abs(scaled).max(axis=1))[:, None])
    if ((RANK_GAP[0] * spectrum[0] < spectrum) & (spectrum < RANK_GAP[1] * spectrum[0])).any():
        return None
    own, weights = matrix[used].T, weights[used].copy()
    terms = nonzero_or_one(np.abs(target) + np.abs(own) @ np.abs(weights))
    weights *= 1 + least_squares(own * weights / terms[:, None], (target - own @ weights) / terms)
    if (weights[~free[used]] < 0).any() or (abs(target - own @ weights) > 1e-14 * terms).any():
        return None
    exact: Sequence[Rational] = [*map(rational, weights.tolist())]
    noise = rational(NOISE * float(np.abs(weights) @ np.abs(floats(rows[used, -1]))))
    return cost[-1] - np.array(exact, object) @ rows[used, -1] - noise
