"""The two auxiliary programs: one finds a feasible x or shows that there is none, one a ray.

Both minimize a margin t >= -1 that is added to the constraints.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from momentsip.algebra.dense import Array, as_dense, dot, largest, mm, nonzero_or_one
from momentsip.methods.progress import Candidate, Settings
from momentsip.methods.rounds import Round, Trial, certified_depth
from momentsip.recover import feasibility
from momentsip.recover.active import gather_active
from momentsip.recover.feasibility import SlackCheck
from momentsip.recover.search import Landscape
from momentsip.reductions.conditioning import Conditioned, condition
from momentsip.reductions.program import LinearSIP
from momentsip.relax.assemble import Outline

INFEASIBLE = 1e-11  # the least violation, in scaled rows, that proves infeasibility
NO_ROOM = 1e-8  # a margin below this may still belong to a feasible x, which is then checked
RAY_ROUNDING = 1e-13
RAY_LENGTH = 1e3  # per unit of descent; along a longer ray, rounding could hide curvature
STRICT = 1e-7  # unless every slack grows by this share of the length


def _with_margin(sip: LinearSIP, scaled: Conditioned, rows_too: bool) -> LinearSIP:
    """t is a new first unknown, and counts the same in every row once the rows are scaled."""

    def widened(rows: Array) -> Array:
        lengths = nonzero_or_one(largest(mm(rows, scaled.transform), 1))
        return np.pad(rows / lengths[:, None], ((0, 0), (1, 0)))

    inequalities, equalities = widened(sip.inequalities), widened(sip.equalities)
    own = scaled.program.equalities
    nearest = np.append(feasibility.onto_rows(own, np.zeros(sip.count)), 1.0)
    if rows_too and np.abs(mm(own, nearest)).max(initial=0) > 1e-13:  # they contradict each other
        inequalities, equalities = (
            np.vstack([inequalities, equalities, -equalities]),
            equalities[:0],
        )
    cost = np.eye(1, sip.count + 2)[0]
    inequalities = np.vstack([inequalities + rows_too * cost, cost + cost[::-1]])
    pairs = zip(sip.blocks, scaled.program.blocks)
    blocks = tuple(block.with_margin(other.scale / block.scale) for block, other in pairs)
    return LinearSIP(cost, inequalities, equalities, blocks)


def _trials(current: Round) -> Iterator[Trial]:
    if current.solved.usable:
        yield from current.polished()
        yield current.first


class FeasibilitySearch:
    """Ends with a `candidate`, or `infeasible`, or neither."""

    def __init__(
        self,
        plan: Outline,
        landscapes: list[Landscape],
        settings: Settings,
        stretch: int,
        centre: Array | None,
    ) -> None:
        self.sip, self.landscapes = plan.sip, landscapes
        self.scaled = condition(plan.sip, centre, stretch)
        self._usual = (self.scaled if centre is None else condition(plan.sip)).sizes
        margined = replace(plan, sip=_with_margin(plan.sip, self.scaled, True))
        centre = None if centre is None else np.append(0.0, centre)
        self.round = Round(margined, landscapes, settings, None, stretch, centre)
        self.candidate = next(filter(None, map(self._checked, _trials(self.round))), None)
        witness = self.round.witness
        if self.candidate is None and witness.lower <= INFEASIBLE:
            self.round.exchange(10 * INFEASIBLE)
        self.infeasible = self.candidate is None and witness.lower > INFEASIBLE

    def _checked(self, trial: Trial) -> Candidate | None:
        sip = self.sip
        (t, *x), (_, *natural) = self.round.unknowns(trial)
        point, sizes = np.array(x), np.array(natural)
        doubt = max(0.0, t + (trial.depths / self.round.ratios).max(initial=0))
        if doubt > NO_ROOM:
            return None
        # Far out on an unbounded set, any doubt at all is worth any amount.
        open_ended = [land.domain for land in self.landscapes if land.is_open_ended]
        if open_ended and (
            doubt or not all(d.bounded for d in open_ended) and self.round.anchor is None
        ):
            return None
        point = feasibility.onto_finite_rows(sip, point) if t > 0 else point
        lenient = feasibility.leniency(sip, point, self._usual)
        if not feasibility.finite_rows_hold(sip, point, sizes, lenient=lenient):
            return None
        point, active, checks = np.append(feasibility.settle(sip, point), 1.0), [], []
        for block, land, minima in zip(sip.blocks, self.landscapes, trial.minima):
            check = SlackCheck(block, land, point, sizes, minima.points, lenient)
            if not check.holds:
                return None
            active.append((block, minima.points[check.active()], np.zeros(check.active().sum())))
            checks.append(check)
        if not feasibility.shows_solvable(sip, point[:-1], checks):
            return None
        # With no interior, a violation is worth about its square root.
        worth = self.scaled.unit * math.sqrt(doubt) * sip.cost[:-1].any()
        value = dot(sip.cost, point)
        return Candidate([point[:-1]], value, value + worth, gather_active(active))


class RaySearch:
    """Looks for a direction that lowers the cost and that every constraint allows."""

    def __init__(self, plan: Outline, landscapes: list[Landscape], settings: Settings) -> None:
        sip, drop = plan.sip, np.diag(np.append(np.ones(plan.sip.count), 0.0))
        blocks = tuple(b.transformed(drop) for b in sip.blocks)
        self.cone = LinearSIP(
            sip.cost @ drop, sip.inequalities @ drop, sip.equalities @ drop, blocks
        )
        self.plan, self.landscapes, self.settings = plan, landscapes, settings
        self.scaled = condition(self.cone)
        self.sizes = self.scaled.sizes

    def _directions(self) -> Iterator[Array]:
        descent = np.append(self.cone.cost[:-1] / self.scaled.unit, 1.0)
        sloped = replace(self.cone, equalities=np.vstack([self.cone.equalities, descent]))
        margined = replace(self.plan, sip=_with_margin(sloped, self.scaled, False))
        current = Round(margined, self.landscapes, self.settings)
        for trial in _trials(current):
            d = current.scaled.outer(trial.w)[1:]
            if current.scaled.outer(trial.w)[0] > 1e-4 * np.abs(d / self.sizes).max():
                return
            yield d
            yield self._snapped(d, [m.points for m in trial.minima])
            for share in (1e-9, 1e-3, 0.5):  # with no interior, small entries may be only error
                relative = np.abs(d / self.sizes)
                yield d * (relative > share * relative.max())

    def _snapped(self, d: Array, minima: list[Array]) -> Array:
        """Make exact what is zero to within the solver's accuracy: rows, contacts, whole slacks."""
        units, cone = np.append(self.sizes, 1.0), self.cone
        w = d / self.sizes
        tight = [cone.equalities * units]
        for block, scaled, points in zip(cone.blocks, self.scaled.program.blocks, minima):
            vanishes = (
                block.data.combine(np.append(d, 0)).magnitudes[0] * scaled.scale / block.scale
                < STRICT * np.abs(w).max()
            )
            rows = as_dense(block.data.coefficients) if vanishes else block.data(points)
            tight.append(rows * units * scaled.scale / block.scale)
        finite = cone.inequalities * units
        rows = np.vstack([*tight[1:], finite / nonzero_or_one(largest(finite, 1))[:, None]])
        rows = np.vstack([tight[0], rows[mm(rows[:, :-1], w) < STRICT * np.abs(w).max()]])
        return self.sizes * feasibility.onto_rows(rows, w)

    def _is_ray(self, d: Array) -> bool:
        """Checked on the original rows, where nothing but rounding is forgiven."""
        point = np.append(d, 0.0)
        descent, terms = -dot(self.cone.cost, point), dot(np.abs(self.cone.cost), np.abs(point))
        if not (
            descent > RAY_ROUNDING * terms
            and feasibility.finite_rows_hold(self.cone, d, self.sizes, 0.0)
        ):
            return False
        blocks = zip(
            self.cone.blocks, self.scaled.program.blocks, self.landscapes, self.plan.shapes
        )
        for block, scaled, land, shape in blocks:
            slack = block.data.combine(point)
            if not (size := float(block.data.magnitudes @ np.abs(point))):
                continue
            slack = slack.with_coefficients(slack.coefficients / size)
            minima = land.minima(slack, [])
            if not SlackCheck(block, land, point, 0 * d, minima.points).holds:
                return False
            length = size * scaled.scale / block.scale * self.scaled.unit / descent
            if length > RAY_LENGTH and minima.least < STRICT:
                return False
            if (
                not land.exhaustive
                and certified_depth(block, slack, shape, self.settings) > NO_ROOM
            ):
                return False
        return True

    def found(self) -> bool:
        return not self.scaled.rank_in_doubt and any(map(self._is_ray, self._directions()))
