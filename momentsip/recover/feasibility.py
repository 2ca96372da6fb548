"""Whether an x satisfies a program, judged point by point on the original rows.

A violation is measured against the terms at its own point, never against the constraint's largest
values. Where the rounded series is too coarse for that, the exact data is evaluated instead.
"""

from __future__ import annotations

import numpy as np

from momentsip.algebra.dense import EPS, Array, least_squares, mm, nonzero_or_one
from momentsip.recover.search import Landscape
from momentsip.reductions.program import Block, LinearSIP

RELATIVE = 1e-8  # a violation may be this share of the terms at its own point,
NATURAL = 1e-9  # or this share of them with x at its natural size, up to RELATIVE in user's units
FINITE = 1e-11  # finite rows can be met almost exactly, so they are held to this share
OVERSIZE = 100.0  # times its usual size, beyond which x is held to smaller shares,
STRICTEST = 10 * EPS  # down to this one
UNRESOLVED = 1e-5  # the largest violation, as a share of the slack's own range
CANCELLING = 1e-2  # a row nearly cancels below this share of its terms
DWARFED, ROOM = 1e5, 30.0  # terms over their constant; slack over its rounding error
ROUNDING = 1e-13  # a share that is as good as zero
ACTIVE = 1e-6  # a slack below this share of its terms, and of its own range, is zero
FAINT = 1e-6  # where a row is this much below its block's size, the solver did not see it
COARSE = 1e-6  # a tight point whose rounding error exceeds this share cannot be judged
PROBED = 4  # faint points around which more are examined
PROBE_TERMS = 300_000  # bounds the exact arithmetic of one check


def settle(sip: LinearSIP, x: Array) -> Array:
    """x with the rounding errors in its bounds removed, so that x >= 0 means what it says."""
    x = x.copy()
    for rows, both in ((sip.inequalities, False), (sip.equalities, True)):
        for row in rows[np.count_nonzero(rows[:, :-1], axis=1) == 1]:
            (j,) = np.flatnonzero(row[:-1])
            if both or row[j] * x[j] + row[-1] < 0:
                x[j] = -row[-1] / row[j] + 0.0
    return x


def onto_rows(rows: Array, x: Array) -> Array:
    """The nearest point at which these rows vanish."""
    return x - least_squares(rows[:, :-1], mm(rows, np.append(x, 1.0)), 1e-11)


def onto_finite_rows(sip: LinearSIP, x: Array) -> Array:
    """A near point that satisfies the finite rows, which x violates by a solver's tolerance."""
    held = np.zeros(len(sip.inequalities), bool)
    for _ in range(4):
        if held.any() or len(sip.equalities):
            x = onto_rows(np.vstack([sip.equalities, sip.inequalities[held]]), x)
        violated = (mm(sip.inequalities, np.append(x, 1.0)) < 0) & ~held
        if not violated.any():
            break
        held |= violated
    return x


def _dwarfing(sip: LinearSIP, x: Array) -> float:
    """The most by which the terms of a finite row, which nearly cancel, exceed its constant."""
    rows, point = np.vstack([sip.inequalities, sip.equalities]), np.append(x, 1.0)
    constants, terms = np.abs(rows[:, -1]), mm(np.abs(rows), np.abs(point))
    least = np.where(rows[:, :-1] != 0, np.abs(rows[:, :-1]), np.inf).min(axis=1, initial=np.inf)
    counted = (constants > ROUNDING * least) & (mm(rows, point) <= constants + CANCELLING * terms)
    return float((terms[counted] / constants[counted]).max(initial=0))


def leniency(sip: LinearSIP, x: Array, usual: Array) -> float:
    """The part of the relative tolerances that x earns, given the sizes that the data suggest.

    Some infeasible problems are violated ever less, beside their terms, as x grows without bound.
    """
    size = float(np.abs(x / nonzero_or_one(usual)).max(initial=OVERSIZE))
    return (OVERSIZE / max(size, _dwarfing(sip, x))) ** 2


def shows_solvable(sip: LinearSIP, x: Array, checks: list[SlackCheck]) -> bool:
    """Whether an x that passed these checks is evidence that an exactly feasible one exists.

    Once its terms dwarf a constant, what that constant forbids is lost in rounding, and only room
    to spare counts.
    """
    if not checks or _dwarfing(sip, x) < DWARFED:
        return True
    if any(block.undivided for block in sip.blocks):
        return False  # a slack with roots has no room
    roomy = all((check.values > ROOM * check.noise).all() for check in checks)
    return roomy and finite_rows_hold(sip, x, 0 * x, lenient=0.0)


def finite_rows_hold(
    sip: LinearSIP, x: Array, sizes: Array, constant: float = 1.0, lenient: float = 1.0
) -> bool:
    """`sizes` are the unknowns' natural sizes, which matter where a row's own terms vanish.

    With `constant` zero, x is a direction, and only rounding is forgiven.
    """
    point, share = np.append(x, constant), max(FINITE * lenient, STRICTEST) if constant else 8 * EPS
    for rows, fold in ((sip.inequalities, np.negative), (sip.equalities, np.abs)):
        local, natural = mm(np.abs(rows), np.abs(point)), mm(np.abs(rows[:, :-1]), sizes)
        allowed = share * local + constant * np.minimum(FINITE * natural, RELATIVE)
        if not (fold(mm(rows, point)) <= allowed).all():
            return False
    return True


class SlackCheck:
    """A block's slack at its local minima `points`, for `point` = (x, 1) or a direction (d, 0).

    `holds` if no violation is found, there or where the slack is too faint for a search to see.
    """

    def __init__(
        self,
        block: Block,
        landscape: Landscape,
        point: Array,
        sizes: Array,
        points: Array,
        lenient: float = 1.0,
    ) -> None:
        self._share = max(RELATIVE * lenient, STRICTEST)
        self._block, self._point, self._magnitude = block, point, np.abs(point)
        self._natural = self._magnitude + np.append(sizes, 0.0)
        self.overall = float(block.data.magnitudes @ self._natural)
        self.range = float(np.abs(mm(block.data.coefficients, point)).sum())
        self._error = 0.0 if block.error is None else float(block.error @ self._magnitude)
        self.noise = 2 * EPS * mm(block.data.sizes_at(points), self._magnitude) + self._error
        self.noise += 2 * EPS * self.range * block.data.chebyshev
        self.unit = self._units(points)
        rows = block.rows(points)
        rough = self.noise > self._allowance(rows, self.unit) / 10
        rows[rough] = block.precise_rows(points[rough])
        self.values, self.local = mm(rows, point), mm(np.abs(rows), self._magnitude)
        scale = np.maximum(self.local, np.minimum(self.unit, self.overall)) + 1e-300
        tight = self.values <= self.noise
        self.violation = max(0.0, -float((self.values + self.noise * ~rough).min(initial=0)))
        # The share of its own scale by which the constraint may fail at a tight point.
        self.doubt = float(((self.noise - self.values)[tight] / scale[tight]).max(initial=0))
        self.holds = bool(
            (-self.values <= self._allowance(rows, self.unit)).all()
            and self._is_resolved()
            and not (self.noise > COARSE * scale)[tight].any()
            and self._holds_where_faint(landscape, points)
            and self._holds_undivided(landscape)
        )

    def _is_resolved(self) -> bool:
        """Where terms cancel, a violation may be tiny beside them and still be most of the slack.

        The solver has then not seen the constraint, and its multiplier does not price it.
        """
        return bool((-self.values <= UNRESOLVED * self.range + ROOM * self.noise).all())

    def _units(self, points: Array) -> Array:
        """What the block makes of a slack of 1 in the user's units."""
        size = 1.0 if self._point[-1] else self._magnitude.max()
        factor = np.abs(self._block.factor(points))
        return np.where(self._block.is_infinite(points) | (factor == 0), np.inf, size * factor)

    def _allowance(self, rows: Array, unit: Array) -> Array:
        local, natural = (mm(np.abs(rows), x) for x in (self._magnitude, self._natural))
        if not self._point[-1]:  # any violation grows without bound along a ray
            return 50 * EPS * natural
        return self._share * local + np.minimum(NATURAL * natural, RELATIVE * unit)

    def _holds_where_faint(self, landscape: Landscape, points: Array) -> bool:
        block = self._block
        if block.precise is None or landscape.is_point:
            return True
        slack = block.data.combine(self._point)
        pool = np.vstack([points, landscape.with_vectors(slack, landscape.samples[:100])])
        strength = mm(np.abs(block.data(pool)), self._natural)
        faint = pool[np.argsort(strength)[: np.count_nonzero(strength < FAINT * self.overall)]]
        if not len(faint):
            return True
        probes = np.vstack([faint, landscape.towards(faint[:PROBED])])
        probes = probes[~block.is_infinite(probes)]
        probes = probes[:: 1 + len(probes) * len(block.data.triplets[0]) // PROBE_TERMS]
        rows = block.precise_rows(np.vstack([probes, block.exact_critical_points(self._point)]))
        share = 100 * self._share if self._point[-1] else ROUNDING
        return bool((mm(rows, self._point) >= -share * mm(np.abs(rows), self._natural)).all())

    def _holds_undivided(self, landscape: Landscape) -> bool:
        """A division in floating point is checked on the slack that was divided."""
        if (whole := self._block.undivided) is None:
            return True
        minima = landscape.minima(whole.data.combine(self._point), []).points
        rows = whole.precise_rows(np.vstack([minima, whole.exact_critical_points(self._point)]))
        local, natural = (mm(np.abs(rows), x) for x in (self._magnitude, self._natural))
        allowed = max(self._share, FINITE) * local + np.minimum(FINITE * natural, RELATIVE)
        return bool((-mm(rows, self._point) <= allowed).all())

    def active(self, leeway: float = 0.0) -> Array:
        """Which points are active, when the answer's own error may leave `leeway` at them."""
        small = ACTIVE * self.local + np.minimum(RELATIVE * self.overall, ACTIVE * self.unit)
        vanishing = self.range <= RELATIVE * self.overall and self.violation >= ACTIVE * self.range
        relative = np.inf if vanishing else ACTIVE * self.range + leeway
        return self.values <= np.minimum(small, relative) + 8 * self.noise
