"""Answers for the reductions that take a relaxation: minima, bounds and emptiness of regions."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from momentsip.algebra.exact import Poly, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.roots import Span, is_finite
from momentsip.algebra.series import Series
from momentsip.errors import ProblemTooLargeError
from momentsip.methods.polynomial import solve_polynomial
from momentsip.methods.progress import Progress, Settings
from momentsip.recover.search import Landscape
from momentsip.reductions.bounding import find_bounds, meet, padded
from momentsip.reductions.conditioning import condition
from momentsip.reductions.domain import Domain, make_domain
from momentsip.reductions.objective import level_maker, level_program, objective_piece
from momentsip.reductions.program import Block
from momentsip.reductions.region import Minimum, Region
from momentsip.relax.assemble import Assembly, outline
from momentsip.relax.module import Shape

WORK = 1e10  # flops: a question is never worth a large relaxation
EXTRA_ORDERS = 2
ROUGH = 1e-5  # bounds are padded, so they need few digits
LOOSE = 0.2  # a box is tightened when the set's points fill less of it than this
TIGHTENED_VARIABLES = 8
ESCAPED = 1e5


def minimize(region: Region, objective: Poly, settings: Settings, scale: float = 1.0) -> Progress:
    """The hierarchy on exact data. Limits and Ctrl-C pass through to the caller."""
    progress = Progress(settings)
    progress.scale = scale
    bounds = find_bounds(region)
    pieces = [] if bounds is None else [(objective_piece(region, objective), bounds)]
    solve_polynomial(level_maker(()), pieces, progress)
    return progress


class RelaxationOracle:
    def __init__(self, settings: Settings) -> None:
        self.settings = Settings(settings.budget, tol=ROUGH, work=WORK)

    def minimum(self, region: Region, objective: Poly) -> Minimum:
        degree = max(p.degree for p in (objective, *region.inequalities, *region.equalities))
        settings = replace(self.settings, max_order=(degree + 1) // 2 + EXTRA_ORDERS)
        found = Progress(settings)
        with contextlib.suppress(ProblemTooLargeError):
            found = minimize(region, objective, settings)
        if found.best is None:
            return Minimum(found.lower, math.inf, None)
        return Minimum(found.lower, found.best.value, found.best.points[0])

    def _bound(self, domain: Domain, objective: Poly, order: int) -> float:
        """A lower bound on a polynomial in frame coordinates, from one relaxation."""
        data = Series.from_exact([Poly.constant(-1), objective], domain.n, False)
        sip = level_program(Block(domain, data, objective_piece(domain.region, objective), -1))
        scaled = condition(sip)
        plan = outline(scaled.program, [Shape(order, products=2, linear_only=True)])
        if plan.flops > WORK:
            return -math.inf
        solved = Assembly(plan).solve("native", ROUGH, self.settings.budget)
        if solved.usable and not domain.bounded:
            solved = solved.restored(self.settings.budget)
        if not (solved.usable and (domain.bounded or solved.exact)):
            return -math.inf
        return float(scaled.outer(solved.x)[0] - solved.defect(0) / scaled.program.blocks[0].scale)

    def _ball(self, region: Region, landscape: Landscape) -> list[Span] | None:
        """A box from a certificate that the set lies in a ball, which makes it Archimedean."""
        domain, n = landscape.domain, region.n
        square = Poly.sum(Poly.variable(j) ** 2 for j in range(n))
        with np.errstate(all="ignore"):
            far = landscape.minima(Series.from_exact([-square], n, False), [], 12).points
        points = np.vstack([landscape.samples, far])
        if np.abs(points).max() > ESCAPED:
            return None
        low, high = points.min(axis=0), points.max(axis=0)
        margin = np.maximum(high - low, 1e-3 * np.ptp(points, axis=0).max() or 1.0) / 20
        bounds = find_bounds(region)
        assert bounds is not None
        guess = [
            padded(a, b, domain.frame, j)
            for j, (a, b) in enumerate(zip(low - margin, high + margin))
        ]
        frame = Frame.of_box([s if is_finite(s) else g for s, g in zip(bounds.spans, guess)])
        domain = make_domain(bounds, frame)
        least = max(1, (domain.degree + 1) // 2)
        for order in range(least, least + EXTRA_ORDERS + 1):
            if (bound := self._bound(domain, -square, order)) > -math.inf:
                radius = rational(math.ceil(1 + 32 * math.sqrt(max(0.0, -bound)))) / 32
                return [
                    (c - r * radius, c + r * radius) for c, r in zip(frame.center, frame.radius)
                ]
        return None

    def _tightened(self, region: Region, spans: list[Span], loose: list[int]) -> list[Span]:
        bounds = find_bounds(region.within(spans))
        if bounds is None:
            return spans
        domain = make_domain(bounds, Frame.of_box(bounds.spans))
        out = list(spans)
        for j in loose:
            order = max(1, (domain.degree + 1) // 2)
            low, high = (s * self._bound(domain, Poly.variable(j) * s, order) for s in (1, -1))
            if low <= high:
                out[j] = meet(spans[j], padded(low, high, domain.frame, j))
        return out

    def enclose(self, region: Region, spans: list[Span], frame: Frame) -> list[Span] | None:
        bounds = find_bounds(region)
        if bounds is None:
            return None
        polys = (*bounds.rest.inequalities, *bounds.rest.equalities)
        landscape = Landscape(make_domain(bounds, frame))
        if not len(landscape.samples):
            return None if self.minimum(region, Poly()).bound == math.inf else spans
        if not bounds.finite:
            if max(p.degree for p in polys) < 2 or (ball := self._ball(region, landscape)) is None:
                return spans
            spans = list(map(meet, spans, ball))
        for _ in range(3 if region.n <= TIGHTENED_VARIABLES else 0):
            filled = np.ptp(Frame.of_box(spans).inner(frame.outer(landscape.samples)), axis=0) / 2
            loose = [j for j in range(region.n) if filled[j] < LOOSE and spans[j][0] != spans[j][1]]
            spans, last = self._tightened(region, spans, loose) if loose else spans, spans
            if all(4 * (b - a) > d - c for (a, b), (c, d) in zip(spans, last)):
                break
        return spans
