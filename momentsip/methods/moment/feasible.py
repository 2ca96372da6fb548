"""The feasible side of a linear program: from a solved round to points with certificates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from itertools import islice

import numpy as np

from momentsip.algebra.balls import floats
from momentsip.algebra.dense import Array, as_dense, mm
from momentsip.algebra.exact import Poly, Rational, rational
from momentsip.algebra.rounded import snapped
from momentsip.local.active import rounding_noise
from momentsip.local.interior import constant_step, inward_step
from momentsip.methods.moment.rounds import LOOSE, Round, Trial, conic_tolerance
from momentsip.model.unknowns import NotAffine
from momentsip.reductions.program import LinearSIP
from momentsip.relax.assemble import Assembly, Solved, outline
from momentsip.relax.certificates import adapted, certificate, forced_zeros, interior_solutions
from momentsip.verify.claims import IndexPoint, Point, Ray
from momentsip.verify.gram import Putinar
from momentsip.verify.ledger import Ledger, Outcome
from momentsip.verify.primal import Solution

# Margins, as shares of a slack's terms. A certificate's residual takes more than subdivision.
MARGINS, CERTIFIED_MARGIN = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6), 1e-12
AFFORDABLE = 0.2  # of the tolerance: what the first margin may cost
HOPELESS = 1e-5  # no margin mends a violation of this share of the terms
RECHECK_WORK = 3e10  # flops that a relaxation of its own, for one x, may cost
RECHECK_MARGINS = (1e-10, 3e-9)
RAISED = 1.1  # times a residual: the constant that covers it
ROUNDED = 1e-15  # of a row's terms
SNAP = 1e-9  # relative: an unknown this near a short fraction may be that fraction


class Effort(IntEnum):
    """How far to go: to neighbours of a point, to the round's own solution without its residual,
    deeper inside the cones, or to every last resort."""

    BESIDE, RESTORED, INSIDE, ALL = range(4)


class FeasibleSide:
    """Claims that a trial of a round, or a point beside it, is feasible.

    In an `auxiliary` program, the first unknown is a level that is added to every slack, and is
    not part of x. With `ray`, x is a direction. `missed` collects the points at which the verifier
    found a violation that no margin mends.
    """

    def __init__(
        self, current: Round, ledger: Ledger, auxiliary: bool = False, ray: bool = False
    ) -> None:
        self.round, self.ledger, self.first, self.ray = current, ledger, int(auxiliary), ray
        self.budget, self.program = current.settings.budget, current.program
        self.missed: list[IndexPoint] = []
        self._tried: list[tuple[Array, list[float]]] = []  # points, and the margins beside them
        self._adapted: list[Putinar] = []  # these leave less of a slack than the round's own
        self.behind: dict[Solution, Solved] = {}  # for points that are not the round's own
        self.has_certificate = True  # not if the level had to be positive
        self._interior = interior_solutions(current.solved, current.settings.solver, self.budget)
        self.search = True  # whether a last resort may ask for a lower-level hierarchy
        if auxiliary:  # the level may fall, but not rise above zero
            row = -as_dense(current.scaled.transform[[0]])
            self.program = replace(
                self.program, inequalities=np.vstack([self.program.inequalities, row])
            )
        blocks = zip(self.program.blocks, current.multistarts if current.has_certificates else ())
        self.certified = [i for i, (b, m) in enumerate(blocks) if b.template and not m.exhaustive]

    @property
    def _can_solve_again(self) -> bool:
        """Always, if only interior Gram matrices can prove a block."""
        blocks = (self.program.blocks[i] for i in self.certified)
        needed = any(not b.domain.bounded or b.vanishes_at_centre for b in blocks)
        return needed or self.round.plan.flops <= RECHECK_WORK

    def _submit(
        self,
        x: Array,
        neighbour: Sequence[Rational],
        certificates: Sequence[Putinar] = (),
        equalities: Sequence[Poly] = (),
        trial: Trial | None = None,
        search: bool = False,
    ) -> Outcome:
        """Given the `trial`, the numerical check is allowed."""
        self.budget.check()
        x, neighbour = x[self.first :], neighbour[self.first :]
        if self.ray:
            return self.ledger.submit(Ray(neighbour, certificates, trial is not None))
        minima = zip(self.program.blocks, trial.minima if trial else ())
        contacts = [block.index_point(u) for block, own in minima for u in own.points]
        claim = Point(x, neighbour, certificates, equalities, contacts, search, trial is not None)
        return self.ledger.submit(claim)

    def _step(self, trial: Trial, share: float) -> tuple[Array, list[float]]:
        """A step that gives the slacks margins, and the least margin in each block."""
        current, w = self.round, trial.w
        point = np.append(current.scaled.outer(w), 1.0)
        natural = np.abs(point) + np.append(1e-3 * current.scaled.sizes, 0.0)
        parts, least = [(np.zeros((0, len(w) + 1)), np.zeros(0), np.zeros(0))], []
        cost = self.ledger.allowance(current.scaled.objective(w)) / current.scaled.unit
        for i, (block, multistart) in enumerate(zip(current.sip.blocks, current.multistarts)):
            samples = multistart.with_vectors(
                current.slack(i, w), multistart.samples, multistart.size
            )
            points = np.vstack([trial.minima[i].points, samples])
            rows, ratio = block.rows(points), current.ratios[i]
            terms, noise = mm(np.abs(rows), natural), rounding_noise(block, point, points)
            wanted = 8 * noise
            if i in self.certified:
                size = float(block.data.magnitudes @ natural)
                wanted = np.maximum(wanted, CERTIFIED_MARGIN * size * share / MARGINS[0])
            affordable = AFFORDABLE * cost / ratio / max(current.solved.mass(i), 1e-2)
            margins = np.maximum(share * terms, np.minimum(wanted, affordable * share / MARGINS[0]))
            rough = (noise > margins / 4) & (mm(rows, point) < margins + 4 * noise)
            rows[rough] = block.precise_rows(points[rough])
            parts.append(
                (
                    ratio * mm(rows, current.scaled.transform),
                    ratio * mm(rows, point),
                    ratio * margins,
                )
            )
            least.append(
                ratio * margins[: len(trial.minima[i].points)].min(initial=margins.max(initial=0))
            )
        return inward_step(self.program, w, *map(np.concatenate, zip(*parts))), least

    def _neighbour(self, w: Array, step: Array) -> list[Rational]:
        moves = mm(self.round.scaled.transform, np.append(step, 0.0))[:-1]
        return [
            rational(a) + rational(b)
            for a, b in zip(self.round.unknowns(w).tolist(), moves.tolist())
        ]

    def _own_certificate(self, i: int, w: Array) -> Putinar | None:
        """From the lower-level relaxation, which finds the least value of a fixed slack."""
        current, settings = self.round, self.round.settings
        block = self.program.blocks[i]
        lifted = replace(block, data=block.unit.beside(current.slack(i, w)), error=None, truth=None)
        lower_level = LinearSIP(np.array([1.0, 0.0]), np.zeros((0, 2)), np.zeros((0, 2)), (lifted,))
        assembly = Assembly(outline(lower_level, [current.plan.shapes[i]], settings.solver))
        solved = assembly.solve(settings.solver, conic_tolerance(settings), self.budget)
        return certificate(solved.restored(self.budget), 0) if solved.usable else None

    def _is_hopeless(self, outcome: Outcome, x: Array) -> bool:
        violation = outcome.violation
        if violation is None or violation.constraint.size or self.ray:
            return False
        try:
            (row,) = self.ledger.verifier.discretized.rows([violation])
        except NotAffine:
            return False
        if row is None:
            return False
        terms = floats(row) * np.append(x[self.first :][: len(row) - 1], 1.0)
        if hopeless := terms.sum() < -HOPELESS * np.abs(terms).sum():
            self.missed.append(violation)
        return bool(hopeless)

    def _moved(self, trial: Trial, step: Array) -> Trial:
        minima = self.round.search(trial.w + step, [[m.points] for m in trial.minima], 0)
        return Trial(trial.w + step, minima)

    def _is_new(self, w: Array, margins: list[float]) -> bool:
        """Whether no such margins have been tried beside this point."""
        near = (m for v, m in self._tried if np.abs(v - w).max(initial=0) <= SNAP)
        if any(all(b / 2 <= a <= 2 * b for a, b in zip(margins, known)) for known in near):
            return False
        self._tried.append((w, margins))
        return True

    def _has_margins(self, trial: Trial, step: Array, margins: list[float]) -> bool:
        """Whether a step gave what was asked. A slack that must vanish somewhere takes none."""
        for i in self.certified:
            rows = self.program.blocks[i].rows(trial.minima[i].points)
            if (
                mm(rows, np.append(trial.w + step, 1.0))
                < margins[i] / 4 - ROUNDED * np.abs(rows).sum(axis=1)
            ).any():
                return False
        return True

    def beside(
        self, trial: Trial, ceiling: float = np.inf, shares: Sequence[float] = MARGINS
    ) -> Outcome:
        """Neighbours with ever wider margins, with the round's certificates adapted to them.

        None is tried whose objective is above the ceiling.
        """
        current, x, outcome = self.round, self.round.unknowns(trial.w), Outcome(False)
        if any(not b.domain.bounded for b in self.program.blocks):
            return outcome
        origin = trial.w
        for share in shares:
            step, margins = self._step(trial, share)
            if current.scaled.objective(w := trial.w + step) > ceiling and share > shares[0]:
                break
            if not self._is_new(origin, margins):
                continue
            own = [adapted(current.solved, i, w, margins[i], self.budget) for i in self.certified]
            self._adapted = self._adapted or own
            outcome = self._submit(x, self._neighbour(trial.w, step), own)
            if outcome.holds or self._is_hopeless(outcome, x) or not self.program.blocks:
                break
            if self.certified and not (
                self.has_certificate and self._has_margins(trial, step, margins)
            ):
                break
            trial = self._moved(trial, step) if outcome.violation else trial
        return outcome

    def raised(self) -> Outcome:
        """The round's own solution, with constants added to the slacks that exceed its residuals.

        That needs no accuracy and no further solve, but x must be able to add such constants.
        """
        solved, blocks = self.round.solved, self.program.blocks
        if any(b.size or not b.domain.bounded or b.domain.infinity is not None for b in blocks):
            return Outcome(False)
        margins = RAISED * solved.residuals() + CERTIFIED_MARGIN
        if (step := constant_step(self.program, solved.x, margins)) is None:
            return Outcome(False)
        x = self.round.scaled.outer(solved.x + step)
        own = [certificate(solved, i) for i in self.certified]
        return self._submit(x, [*map(rational, x.tolist())], own)

    def inside(self, trial: Trial, most: int | None) -> Outcome:
        """The round's solution, moved inside the cones until its certificates leave a margin.

        It goes on from where the last call stopped, for at `most` so many steps.
        """
        current, x = self.round, self.round.unknowns(trial.w)
        parts, count = current.solved.assembly.parts, current.sip.count - self.first
        forms = (p for i in self.certified for p in forced_zeros(parts[i]))
        zeros = [p.substitute({count: Poly.constant(1)}) for p in forms]
        for solved in islice(self._interior, most) if self.certified else ():
            own = [certificate(solved, i, strict=True) for i in self.certified]
            neighbour = [*map(rational, current.unknowns(solved.x).tolist())]
            if (outcome := self._submit(x, neighbour, own, zeros)).holds:
                self.behind |= {outcome.solution: solved} if outcome.solution else {}
                return outcome
        return Outcome(False)

    def _short(self, trial: Trial) -> list[Rational]:
        """x in short fractions, which may be exactly on the face that leaves no margin."""
        x = self.round.unknowns(trial.w)
        if self.ray:
            x = x / (np.abs(x[self.first :]).max() or 1.0)
        sizes = SNAP * np.maximum(
            np.abs(x), np.abs(x).max() if self.ray else self.round.scaled.sizes
        )
        return [*map(snapped, x.tolist(), sizes.tolist())]

    def _last_resorts(self, trial: Trial) -> Iterator[Outcome]:
        current, x = self.round, self.round.unknowns(trial.w)
        yield self._submit(x, self._short(trial))
        own: list[Putinar] = []
        bounded = [i for i in self.certified if self.program.blocks[i].domain.bounded]
        cheap = sum(current.plan.estimates[i].flops for i in bounded) <= RECHECK_WORK
        open_ended = any(not b.domain.bounded for b in self.program.blocks)
        for share in RECHECK_MARGINS if open_ended or (bounded and cheap) else ():
            step = self._step(trial, share)[0]
            own = [c for i in bounded if cheap and (c := self._own_certificate(i, trial.w + step))]
            search = open_ended and self.search and share == RECHECK_MARGINS[-1]
            yield self._submit(x, self._neighbour(trial.w, step), own, search=search)
        if open_ended and self.search:
            yield self._submit(x, self._short(trial), own, search=True)
        yield from self.numerically(trial, own)

    def numerically(self, trial: Trial, known: Sequence[Putinar] = ()) -> Iterator[Outcome]:
        own = [*known, *self._adapted, *(certificate(self.round.solved, i) for i in self.certified)]
        x, step = self.round.unknowns(trial.w), self._step(trial, MARGINS[0])[0]
        yield self._submit(x, self._neighbour(trial.w, step), own, trial=self._moved(trial, step))
        yield self._submit(x, self._neighbour(trial.w, 0 * step), own, trial=trial)

    def is_promising(self, trial: Trial) -> bool:
        """Whether local search has found nothing but small violations."""
        level = max(0.0, self.round.scaled.outer(trial.w)[0]) if self.first else 0.0
        depth = level - min((m.least for m in trial.minima), default=0.0)
        return depth < LOOSE * max(1.0, np.abs(trial.w).max(initial=0))

    def _outcomes(self, trial: Trial, effort: Effort) -> Iterator[Outcome]:
        known, value = len(self.missed), self.round.scaled.objective(trial.w)
        yield self.beside(trial, value + self.ledger.allowance(value))
        if effort > Effort.BESIDE and len(self.missed) == known and self.has_certificate:
            again = self._can_solve_again or self.ledger.best is None
            yield self.inside(trial, None if again and effort > Effort.RESTORED else 1)
        if effort is Effort.ALL and len(self.missed) == known:
            yield from self._last_resorts(trial)
            yield self.beside(trial)

    def claim(self, trial: Trial, effort: Effort, enough: float = np.inf) -> list[Solution]:
        """Try each way in turn, until a point holds whose value is at most `enough`."""
        found = []
        for outcome in self._outcomes(trial, effort) if self.is_promising(trial) else ():
            found += [outcome.solution] if outcome.solution else []
            if outcome.holds and (not outcome.solution or outcome.solution.upper <= enough):
                break
        return found
