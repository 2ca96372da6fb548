"""Searches for the lemmas that take a relaxation: minima, bounds and emptiness of regions."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from momentsip.algebra.exact import Poly, rational, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, is_finite, meet
from momentsip.algebra.series import Series
from momentsip.errors import ProblemTooLargeError
from momentsip.local.multistart import Multistart
from momentsip.methods.moment.branch import Branch
from momentsip.methods.moment.polynomial import solve_polynomial
from momentsip.methods.progress import Progress, Settings
from momentsip.methods.spatial.partner import FEW_VARIABLES, Partner
from momentsip.model.exact import Statement, Subproblem
from momentsip.model.statement import Model
from momentsip.reductions.bounding import Enclose, find_bounds
from momentsip.reductions.domain import Domain, make_domain
from momentsip.reductions.objective import level_maker, level_program
from momentsip.reductions.unknowns import Unknowns
from momentsip.relax.assemble import outline
from momentsip.relax.putinar import Shape
from momentsip.verify.boxes import padded
from momentsip.verify.ledger import Ledger
from momentsip.verify.lemmas import Lemmas

WORK = 1e10  # flops: a question is never worth a large relaxation
SIGN_WORK, SIGN_TOLERANCE = 3e11, 1e-13  # for the sign of a slack, which decides a status
EXTRA_ORDERS = 2
ROUGH = 1e-5  # bounds are padded, so they need few digits
LOOSE = 0.2  # a box is tightened when the set's points fill less of it than this
TIGHTENED_VARIABLES = 8
ESCAPED = 1e5


def begin(model: Model, settings: Settings, verbose: bool = False) -> tuple[Progress, Enclose]:
    """An empty record for a model, and the way to bound its regions."""
    oracle = Oracle(settings)
    statement = Statement(model, Unknowns(model.variables, model.spaces))
    ledger = Ledger(statement, oracle.lemmas, settings.tol, rigorous=settings.rigorous)
    return Progress(settings, ledger, model.sign, verbose), oracle.enclose


class Oracle:
    def __init__(self, settings: Settings) -> None:
        self.settings = Settings(
            settings.budget, tol=ROUGH, work=WORK, rigorous=True, branches=True
        )
        self.lemmas = Lemmas(self._search, settings.budget.check)

    def _progress(self, problem: Statement, settings: Settings, scale: float = 1.0) -> Progress:
        return Progress(settings, Ledger(problem, self.lemmas, settings.tol, scale, True))

    def _search(self, problem: Statement, level: float | None) -> Ledger:
        if not isinstance(problem, Subproblem):
            progress = self._progress(
                problem, replace(self.settings, tol=SIGN_TOLERANCE, work=SIGN_WORK)
            )
            progress.enough, progress.answered = 0.0, lambda p: p.ledger.upper < 0
            if (partner := Partner.of(progress)) is not None:
                partner.begin(leads=True)
            return progress.ledger
        region, objective = problem.region, problem.objective.poly
        degree = max(p.degree for p in (objective, *region.inequalities, *region.equalities))
        settings = replace(self.settings, max_order=(degree + 1) // 2 + EXTRA_ORDERS)
        if level is None:
            progress = self._progress(problem, settings)
        else:
            settings = replace(settings, tol=SIGN_TOLERANCE, work=SIGN_WORK)
            progress = self._progress(problem, settings, to_float(objective.norm()))
            progress.enough, progress.answered = level, lambda p: p.ledger.upper < level
        if partner := Partner.of(progress) if region.n > FEW_VARIABLES else None:
            partner.begin()
        with contextlib.suppress(ProblemTooLargeError):
            if not progress.finished:
                solve_polynomial(level_maker(()), progress, partner)
        return progress.ledger

    def _bound(self, region: Region, domain: Domain, objective: Poly, order: int) -> float:
        """A lower bound on a polynomial in frame coordinates, from one relaxation."""
        frame = Frame(domain.frame.center, tuple(r or rational(1) for r in domain.frame.radius))
        progress = self._progress(Subproblem(region, frame.inverse.pull(objective)), self.settings)
        for node in progress.ledger.nodes():
            bounds = find_bounds(region)
            assert bounds is not None
            block = level_maker(()).block(node.piece, domain)
            plan = outline(level_program(block), [Shape(order, products=2, linear_only=True)])
            if plan.flops > WORK:
                return -math.inf
            branch = Branch(level_maker(()), node, block, bounds, progress)
            if (relaxed := branch.solve(plan)).solved.usable:
                branch.claim_bound(relaxed)
                if branch.lower == -math.inf:
                    progress.enough = relaxed.level - abs(relaxed.level) / 16 - 1e-3
                    branch.claim_exactly(block, order)
        return self.lemmas.learn(progress.ledger)

    def _ball(self, region: Region, multistart: Multistart) -> list[Interval] | None:
        """A box from a certificate that the set lies in a ball, which makes it Archimedean."""
        domain, n = multistart.domain, region.n
        square = Poly.sum(Poly.variable(j) ** 2 for j in range(n))
        with np.errstate(all="ignore"):
            far = multistart.minima(Series.from_exact([-square], n, False), [], 12).points
        points = np.vstack([multistart.samples, far])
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
            if (bound := self._bound(region, domain, -square, order)) > -math.inf:
                radius = rational(math.ceil(1 + 32 * math.sqrt(max(0.0, -bound)))) / 32
                return [
                    (c - r * radius, c + r * radius) for c, r in zip(frame.center, frame.radius)
                ]
        return None

    def _tightened(self, region: Region, spans: list[Interval], loose: list[int]) -> list[Interval]:
        bounds = find_bounds(region.within(spans))
        if bounds is None:
            return spans
        domain = make_domain(bounds, Frame.of_box(bounds.spans))
        out = list(spans)
        for j in loose:
            order = max(1, (domain.degree + 1) // 2)
            low, high = (
                s * self._bound(region, domain, Poly.variable(j) * s, order) for s in (1, -1)
            )
            if low <= high < math.inf:
                out[j] = meet(spans[j], padded(low, high, domain.frame, j))
        return out

    def enclose(self, region: Region, spans: list[Interval], frame: Frame) -> list[Interval] | None:
        bounds = find_bounds(region)
        if bounds is None or region.n == 1:
            return spans if bounds else None
        polys = (*bounds.rest.inequalities, *bounds.rest.equalities)
        multistart = Multistart(make_domain(bounds, frame))
        if not len(multistart.samples):
            return None if self.lemmas.minimum(region, Poly()).bound == math.inf else spans
        if not bounds.finite:
            if max(p.degree for p in polys) < 2 or (ball := self._ball(region, multistart)) is None:
                return spans
            spans = list(map(meet, spans, ball))
        for _ in range(3 if region.n <= TIGHTENED_VARIABLES else 0):
            filled = np.ptp(Frame.of_box(spans).inner(frame.outer(multistart.samples)), axis=0) / 2
            loose = [j for j in range(region.n) if filled[j] < LOOSE and spans[j][0] != spans[j][1]]
            spans, last = self._tightened(region, spans, loose) if loose else spans, spans
            if all(4 * (b - a) > d - c for (a, b), (c, d) in zip(spans, last)):
                break
        return spans
