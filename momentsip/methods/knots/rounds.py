"""Rounds on a grid: solve, submit x, bound from points, refine."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from momentsip.algebra.dense import EPS, Array, nonzero_or_one
from momentsip.algebra.exact import rational
from momentsip.algebra.rounded import snapped
from momentsip.certify.knots import LINEAR
from momentsip.local.discretization import Discretization
from momentsip.local.interior import onto_finite_rows, onto_rows, settle
from momentsip.methods.knots.grid import Grid, Slack
from momentsip.methods.knots.points import (
    GridSites,
    active_places,
    active_sets,
    index_point,
    sharpened,
    sites_of,
)
from momentsip.methods.knots.programs import Programs, Request, directions_of, scaled_around
from momentsip.methods.loop import Move, Strategy
from momentsip.methods.progress import Progress, Record, Status
from momentsip.reductions.scale import Conditioned
from momentsip.verify.claims import Point, Ray

MAX_ROUNDS = 60
IDLE_ROUNDS = 8  # in which the gap does not halve, before refinement is given up
UNIFORM_KNOTS = 30
MAX_BLIND_KNOTS = 1000  # refinement without a feasible point stops here
RADIUS = 1e2  # of the search, in steps that change the slack by a length times its size
LENGTHS = (1.0, 1e3, 1e6)
SHORTEST_LENGTH = 1e-4
FARTHEST = 1e100
NEARLY = 1e-8  # a level below this may be the margins' doing
MOVES = 7  # times that the search is recentred on a point at the end of its range
SHARE = 1e-11  # the first margin against the solver's error
TIGHTENINGS = 4
NO_MARGIN = 1e-11  # of the slack's terms: an x that misses the knots' conditions by more is dropped
SNAP = 1e-9  # relative: an unknown this near a short fraction may be that fraction
RAY_MARGINS = (1e-6, 0.0)  # a strict ray survives the solver's error, but there may be none
TINY_OPTIMUM = 1e3  # an optimum far below the objective's scale is refined to this many tol
NOISE = 200 * EPS  # of the slack's terms
WIDEST_MARGIN = 1e-5  # of the slack's range
PASSES = 5  # of halving, between two solves
CANCELLATION = 1e-2  # a slack that shrinks by more than this calls for new units
PATIENCE = 3  # rounds before any feasible point, however poor, is sought
COARSE = 0.07  # tight pieces that lose less than this share of the worst loss are left alone


class Rounds(Strategy[float | None, float]):
    """A node is the most knots that there may be, or None to keep them as they are.

    `centre` is the latest x, feasible or not.
    """

    def __init__(self, grid: Grid, progress: Progress) -> None:
        super().__init__(progress)
        self.grid, self.finite, self.gaps = grid, grid.finite, list[float]()
        self.programs = Programs(grid, progress.settings)
        self.centre = onto_rows(self.finite.equalities, np.zeros(self.finite.count))
        self.share = SHARE
        self.rounded = False  # whether the best x has no margin

    def _point(self, scaled: Conditioned, w: Array) -> Array:
        """x, with the solver's error in the finite constraints removed."""
        return settle(self.finite, scaled.outer(onto_finite_rows(scaled.program, w)))

    def _claims(self, scaled: Conditioned, x: Array, slack: Slack) -> Iterator[Point]:
        """x itself; failing that, short fractions beside it, and the numerical check."""
        yield Point(x)
        yield Point(
            x, [*map(snapped, x.tolist(), (SNAP * np.maximum(np.abs(x), scaled.sizes)).tolist())]
        )
        sites = sites_of(self.grid, active_places(self.grid, x, slack))
        yield Point(x, contacts=[index_point(self.grid, site) for site in sites], numerical=True)

    def _offer(self, scaled: Conditioned, x: Array, slack: Slack) -> bool:
        """Whether x nearly meets the knots' conditions and, if it is the best yet, is accepted."""
        grid, point, ledger = self.grid, np.append(x, 1.0), self.ledger
        terms = nonzero_or_one(grid.largest(grid.models.sizes @ np.abs(point)))
        if not (violation := (-slack.lower / terms).max(initial=0)) <= NO_MARGIN:
            return False
        if self.finite.cost @ point >= ledger.upper:
            return True
        for claim in self._claims(scaled, x, slack):
            self.settings.budget.check()
            if (solution := ledger.submit(claim).solution) is not None:
                solution.active = active_sets(
                    grid, scaled, scaled.inner(x), active_places(grid, x, slack)
                )
                self.rounded = violation > 0 if solution is ledger.best else self.rounded
                return True
        return False

    def _claim_ray(self, scaled: Conditioned) -> None:
        cone = directions_of(self.grid, scaled)
        for margin in RAY_MARGINS:
            found = self.programs.solve(Request(cone, 1.0, np.zeros(len(self.grid)), margin))
            if found is not None and (size := np.abs(d := cone.outer(found[0])).max()):
                short = [snapped(v / size, 10 * SNAP) for v in d.tolist()]
                for claim in (Ray([*map(rational, d.tolist())]), Ray(short, numerical=True)):
                    if self.ledger.submit(claim).holds:
                        return

    def _request(self, scaled: Conditioned, radius: float, elastic: bool = False) -> Request:
        margins = self.grid.slack(self.centre).models.error[:, 0]
        return Request(scaled, radius, 1.05 * margins, self.share, elastic)

    def _attempts(self, request: Request, w: Array | None) -> Iterator[tuple[Array, Slack]]:
        """Solutions with ever wider margins, and last with none, in case none exists."""
        for left in reversed(range(1 if self.rounded else TIGHTENINGS)):
            if w is None:
                break
            x = self._point(request.scaled, w)
            slack = self.grid.slack(x)
            self.share = max(SHARE, request.share / 3)
            yield x, slack
            margins = np.maximum(request.margins, 1.2 * slack.models.error[:, 0])
            request = replace(request, margins=margins, share=20 * request.share)
            found = self.programs.solve(request) if left else None
            w = None if found is None else found[0]
        self.share = SHARE
        found = self.programs.solve(replace(request, margins=0 * request.margins, share=0.0))
        if found is not None:
            x = self._point(request.scaled, found[0])
            yield x, self.grid.slack(x)

    def _approach(self, scaled: Conditioned, own: Slack, target: Array, other: Slack) -> None:
        """Move the feasible centre towards a point that just fails. The bounds are concave."""
        failing = other.lower < 0
        shares = other.lower[failing] / (other.lower - own.lower)[failing]
        share = min(1.0, 1.1 * shares.max(initial=0))
        x = settle(self.finite, target + share * (self.centre - target))
        slack = self.grid.slack(x)
        if (slack.lower >= 0).all() and self._offer(scaled, x, slack):
            self.centre = x

    def _tightened(self, request: Request, w: Array | None) -> bool:
        """Offer a feasible x from the request and its solution w, and move the centre there."""
        doubtful: list[tuple[Array, Slack]] = []
        for x, slack in self._attempts(request, w):
            if (slack.lower >= 0).all() and self._offer(request.scaled, x, slack):
                self.centre = x
                if doubtful:
                    self._approach(request.scaled, slack, *doubtful[0])
                return True
            doubtful.append((x, slack))
        offered = [own[0] for own in doubtful if self._offer(request.scaled, *own)]
        if doubtful:
            self.centre = offered[0] if offered else doubtful[0][0]
        return bool(offered)

    def _range(self) -> Array:
        return self.grid.over_groups(self.grid.slack(self.centre).models.sizes[:, 0])

    def _first_solution(self, lengths: tuple[float, ...]) -> tuple[Request, Array | None, float]:
        """The last request, its solution, and the first of the lengths that gives one."""
        for length in dict.fromkeys(lengths):
            request = self._request(scaled_around(self.grid, self.centre, length), RADIUS)
            if (found := self.programs.solve(request)) is not None:
                return request, found[0], length
        return self._request(scaled_around(self.grid, self.centre), RADIUS), None, 1.0

    def _short_length(self) -> float:
        """Near the optimum, shorter units keep the solver's error and the margins small."""
        gap = max(self.progress.gap, 0.0)
        share = math.sqrt(gap / scaled_around(self.grid, self.centre).unit)
        return min(max(share, SHORTEST_LENGTH), 1.0)

    def _value(self) -> float:
        return float(self.finite.cost @ np.append(self.centre, 1.0))

    def _optimize(self) -> bool:
        """Whether the program on these knots gave a feasible point. The centre moves to it."""
        kept, value = self.centre, math.inf
        lengths: tuple[float, ...] = LENGTHS
        if self.ledger.lower > -math.inf:
            lengths = self._short_length(), 1.0
        for _ in range(MOVES):
            before = self._range()
            request, w, length = self._first_solution(lengths)
            feasible = self._tightened(request, w)
            at_end = w is not None and np.abs(w).max() > 0.99 * RADIUS
            open_ended = at_end and self.ledger.best is not None and self.ledger.lower == -math.inf
            if open_ended:
                self._claim_ray(request.scaled)
            if self.ledger.status is Status.UNBOUNDED:
                return True
            if self._is_lost() or (feasible and self._value() >= value):
                break
            if feasible:
                kept, value = self.centre, self._value()
            if at_end:
                lengths = (length * RADIUS,)
            elif w is not None and (length > 1 or (self._range() < CANCELLATION * before).any()):
                lengths = (1.0,)
            else:
                break
        self.centre = kept
        return value < math.inf

    def _is_lost(self) -> bool:
        """Whether the centre is so far out that the constants drown in the rounding."""
        grid = self.grid
        magnitudes = grid.over_groups(grid.models.sizes)
        terms = magnitudes[:, :-1] @ np.abs(self.centre)
        constants = np.where(magnitudes[:, -1] > 0, magnitudes[:, -1], np.inf)
        return bool((EPS * terms > constants).any() or np.abs(self.centre).max() > FARTHEST)

    def _find_point(self) -> bool:
        """Move the centre to where the knots' conditions are violated least."""
        grid, start, least = self.grid, self.centre, math.inf
        units = nonzero_or_one(grid.largest(grid.slack(start).models.sizes[:, 0]))
        # A short range comes first, so that a mere feasibility problem gets a modest x.
        for length, radius in ((1.0, 2.0), *((length, RADIUS) for length in LENGTHS)):
            scaled = scaled_around(grid, start, length)
            request = self._request(scaled, radius, elastic=True)
            if (found := self.programs.solve(request)) is None:
                continue
            (w, level), x = found, self._point(scaled, found[0])
            slack = grid.slack(x)
            if (violation := (-slack.lower / units).max(initial=0)) < 0.99 * least:
                self.centre, least = x, violation
            if violation <= 0 and self._offer(scaled, x, slack):
                return True
            if np.abs(w).max() < 0.99 * radius or level < NEARLY and length == 1:
                kept = self.centre
                if level < NEARLY and self._tightened(request, w):
                    return True
                self.centre = kept
                if np.abs(w).max() < 0.99 * radius:
                    break
        return False

    def _discretization(self, scaled: Conditioned, farkas: bool = False) -> Discretization:
        sites, always = GridSites(self.grid, scaled), self.grid.compiled.identities
        return Discretization(self.ledger, scaled, sites, self.settings.budget, always, farkas)

    def _exchange(self, length: float, target: float, farkas: bool = False) -> Array | None:
        """Claim bounds from points. Returns the discretized problem's solution, if it has one."""
        scaled = scaled_around(self.grid, self.centre, length)
        dual, w = self._discretization(scaled, farkas), np.zeros(self.finite.count + farkas)
        found = dual.exchange(w, GridSites(self.grid, scaled).lowest(w[farkas:]), target)
        return None if found is None else scaled.outer(found[farkas:])

    def _sharpen(self) -> None:
        """Knots locate the active points to about the square root of the gap only."""
        best, scaled = self.ledger.best, scaled_around(self.grid, self.centre)
        if (found := sharpened(self.grid, scaled, self.centre)) is not None:
            w, places = found
            self._discretization(scaled).bound(sites_of(self.grid, places), w)
            if (
                best
                and self.ledger.status is Status.OPTIMAL
                and abs(scaled.objective(w) - best.value)
                <= 2 * self.progress.gap + EPS * scaled.unit
            ):
                best.active = active_sets(self.grid, scaled, w, places)

    def _centre_on_points(self) -> bool:
        """Points give an x that is not feasible, but has the right size and active points."""
        for length in LENGTHS:
            if (
                relaxed := self._exchange(length, math.inf)
            ) is not None and self.ledger.lower > -math.inf:
                self.centre = relaxed
                return True
        return False

    def _feasible_side(self, limit: float | None) -> bool:
        if not self.finite.count:
            scaled, slack = scaled_around(self.grid, self.centre), self.grid.slack(self.centre)
            return self._offer(scaled, self.centre, slack)
        if not self.finite.cost[:-1].any():
            return self._find_point()
        if not self.progress.history and self._centre_on_points() and limit is not None:
            self.refine(limit)
        start = self.centre
        if self._optimize():
            return True
        bounded = self.ledger.lower > -math.inf
        if bounded and (limit or 0) > self.grid.knots and len(self.progress.history) < PATIENCE:
            return False  # more knots are a better way to a feasible point
        found = self._find_point()
        if found and self._optimize():
            return True
        if bounded:
            self.centre = start
        return found

    def relax(self, node: float | None) -> float:
        """The value of the feasible point that the knots give."""
        self.programs.iterations = 0
        return self._value() if self._feasible_side(node) else math.inf

    def recover(self, node: float | None, value: float) -> Record:
        grid, ledger, linear = self.grid, self.ledger, self.grid.rule == LINEAR
        if not self.finite.cost[:-1].any():
            self._discretization(scaled_around(grid, self.centre)).bound([], 0 * self.centre)
        elif value < math.inf:
            self.progress.guess(value, self.centre, 0.0)
            self._sharpen()
        if ledger.best is None:
            self._exchange(1.0, NEARLY, farkas=True)
        if not self.satisfied and self.finite.cost[:-1].any():
            self._exchange(1.0, ledger.upper - self._wanted_gap / 2 if ledger.best else math.inf)
        self.gaps.append(self.progress.gap)
        return Record(
            grid.knots,
            value,
            solver="highs" if linear else self.settings.solver,
            iterations=self.programs.iterations,
            representation=f"{'linear' if linear else 'cubic'} interpolants on {len(grid)} pieces",
        )

    def _losses(self) -> Array:
        """What each piece that is tight at the centre gives away, beyond rounding."""
        slack = self.grid.slack(self.centre)
        noise = NOISE * (self.grid.models.sizes @ np.abs(np.append(self.centre, 1.0)))
        losses = np.where(slack.loss > noise, slack.loss, 0)
        if (losses[slack.lower < 2 * slack.loss] > 0).any():
            return losses * (slack.lower < 2 * slack.loss)
        # Wide margins keep every piece from being tight.
        ranges = self.grid.largest(slack.models.sizes[:, 0])
        return losses * (slack.lower < WIDEST_MARGIN * ranges)

    def refine(self, limit: float) -> bool:
        """Halve the pieces whose error bound matters, within a limit on the knots."""
        grid, before = self.grid, len(self.grid)
        blind = self.ledger.best is None and self.ledger.lower == -math.inf
        if blind and grid.knots < min(UNIFORM_KNOTS, limit / 2):
            return grid.refine(np.arange(len(grid)))  # an infeasible centre says little
        enough = COARSE * grid.over_groups(self._losses())
        for _ in range(PASSES):
            losses = self._losses()
            pieces = np.flatnonzero(losses > enough[grid.groups[grid.owner]])
            count = int(np.clip(limit - grid.knots, 0, len(pieces)))
            if not grid.refine(np.sort(pieces[np.argsort(-losses[pieces])[:count]])):
                break
        return len(grid) > before

    @property
    def _wanted_gap(self) -> float:
        """The bounds of a tiny optimum should also meet relatively."""
        lower, upper = self.ledger.lower, self.ledger.upper
        relative = (
            math.inf if lower <= 0 <= upper else TINY_OPTIMUM * self.settings.tol * abs(upper)
        )
        return min(self.ledger.allowance(upper), relative)

    @property
    def satisfied(self) -> bool:
        optimal = self.ledger.status is Status.OPTIMAL
        return self.progress.gap <= self._wanted_gap if optimal else self.progress.finished

    def add_knots(self, limit: float | None, value: float) -> list[float | None] | None:
        gaps = self.gaps
        idle = len(gaps) > IDLE_ROUNDS and gaps[-1 - IDLE_ROUNDS] / 2 < gaps[-1] < math.inf
        blind = self.ledger.best is None and self.grid.knots > MAX_BLIND_KNOTS
        if limit is None or idle or blind or len(gaps) >= MAX_ROUNDS:
            return None
        return [limit] if self.refine(limit) else None

    def recentre(self, limit: float | None, value: float) -> list[float | None] | None:
        last, gap = [math.inf, *self.gaps][-2:]
        return [limit] if limit is not None and gap < last / 2 else None

    def find_point(self, limit: float | None, value: float) -> list[float | None] | None:
        untried = limit is not None and self.ledger.best is None and len(self.gaps) <= PATIENCE
        return [None] if untried else None

    moves = (
        Move("add knots", "the error bound matters where a constraint is tight", add_knots),
        Move("recentre", "shorter units gain digits", recentre),
        Move("find a point", "none is known to be feasible", find_point),
    )
