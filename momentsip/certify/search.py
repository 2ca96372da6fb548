"""The search for a certificate: relaxations of rising order, until one rounds to an exact proof.

The bound is an unknown of the semidefinite program. For a semi-infinite problem so is the point,
which thereby moves just far enough inside the feasible set. A variable that does not occur
linearly keeps the value that the solver gave it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import sympy as sp
from flint import fmpq

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import ONE, Poly, Rational, rational, to_float
from momentsip.algebra.parse import number
from momentsip.algebra.rounded import snapped
from momentsip.budget import Budget, OutOfTime
from momentsip.certify.certificate import Certificate
from momentsip.certify.goals import Goal, Layout, Recipe, outline, unit_scale
from momentsip.certify.rounding import Aim, Solution, best_solution, feasible_solution
from momentsip.certify.translation import Translator
from momentsip.certify.writing import write_content
from momentsip.errors import ModelError, MomentSIPError
from momentsip.model.relations import brief
from momentsip.model.statement import Model
from momentsip.reductions.unknowns import Unknowns
from momentsip.verify.exact import Arithmetic, Obligation, at_values, obligations
from momentsip.verify.identities import Combination, Content, Proof, RationalProblem, Squares

LOSS = 1e-7  # what rounding may cost by default, in units of the objective's scale
CLOSE_ENOUGH = 3e-7  # a relative distance from the solver's value at which the search ends
SURELY_FALSE = 1e-5  # a bound beyond the solver's opposite bound by this share is refused at once
EXTRA_ORDERS = 2  # beyond the order that the solver needed
FIRST_MOMENTS, LATER_MOMENTS = 12_000, 1_400  # in one clique: at the solver's order, and beyond
MAX_GRAM_ENTRIES = 1e6  # about a minute of exact arithmetic, and 50 MB of file
PATIENCE = 30  # seconds, beyond five times the solver's, in which new relaxations are begun
SNAP = 1e-10  # the error of a polished coordinate
DIGITS = 13  # of a default bound


class Answer(NamedTuple):
    """What the solver found, in the user's sense. `relaxations` lists (order, value)."""

    lower: float
    upper: float
    point: Array | None
    relaxations: list[tuple[int, float]]
    by_terms: bool
    seconds: float


def exact_bound(value: Any) -> Rational:
    """The argument `bound` as the rational that it is."""
    try:
        if isinstance(value, sp.Rational | sp.Float):
            return number(value)
        if isinstance(value, fmpq):
            return value
        if isinstance(value, Real) and hasattr(value, "__index__") and not isinstance(value, bool):
            return fmpq(value.__index__())
        if not isinstance(value, bool):
            return rational(value)
    except (AttributeError, ValueError, OverflowError):
        pass
    raise ModelError(
        f"bound must be a finite rational number, not {brief(repr(value))}. Give an int, a float, "
        'a fractions.Fraction such as Fraction("-1.25") or a sympy.Rational.'
    )


def _nonlinear(tasks: list[Obligation], count: int) -> set[int]:
    """The decision variables that a semidefinite program cannot move."""
    found: set[int] = set()
    for task in tasks:
        known = task.hypotheses
        for p in (*known.inequalities, *known.equalities, task.denominator or ONE):
            found |= p.variables
        for m in task.target.terms:
            found.update(m if len(m) > 1 and m[1] < count else ())
    return {v for v in found if v < count}


class _Search:
    """`unknown` is the number of the bound, less `origin`; the point's unknowns follow it."""

    def __init__(
        self, statement: RationalProblem, answer: Answer, forms: list[Poly] | None, budget: Budget
    ) -> None:
        self.statement, self.answer, self.budget = statement, answer, budget
        self.at_point = forms is not None
        self.sign = statement.sign if self.at_point else -statement.sign  # sign * bound is lowered
        self.unknown = len(statement.names())
        # The solver's bound on the side to be proved, and its bound on the other side
        self.reference, self.limit = (answer.upper, answer.lower)[:: self.sign]
        finite = [v for v in (self.reference, self.limit, 0.0) if math.isfinite(v)]
        self.origin = rational(finite[0])
        moving = [abs(c) for m, c in statement.objective.terms.items() if m]
        self.scale = min(1.0, to_float(max(moving, default=fmpq(1))))
        self.size = max(abs(finite[0]), self.scale)
        bound = Poly.variable(self.unknown) + self.origin
        self.tasks = list(obligations(statement, bound, self.at_point, Arithmetic()))
        self.point: dict[int, Poly] = {}
        if forms is not None:
            self._centre_on_answer(forms)
        self.denominators = [self._denominator(task) for task in self.tasks]
        for i, (task, found) in enumerate(zip(self.tasks, self.denominators)):
            if found is not None and task.denominator is not None:
                positive = task.denominator * found[0]
                known = task.hypotheses.given(positive)
                self.tasks[i] = Obligation(
                    task.label, task.target * found[0], positive, known, task.is_equality
                )

    def _centre_on_answer(self, forms: list[Poly]) -> None:
        assert self.answer.point is not None
        fixed = _nonlinear(self.tasks, len(forms))
        fixed = {j for v in fixed for j in forms[v].variables}
        entries = {}
        for j, value in enumerate(self.answer.point.tolist()):
            near = Poly.constant(snapped(value, SNAP * min(self.scale, max(abs(value), 1e-3))))
            entries[j] = near if j in fixed else near + Poly.variable(self.unknown + 1 + j)
        self.point = {v: form.substitute(entries) for v, form in enumerate(forms)}
        self.tasks = [at_values(task, lambda p: p.substitute(self.point)) for task in self.tasks]

    def _layout(self, task: Obligation) -> Layout:
        return Layout(task, self.statement.homogenizer, self.unknown)

    def _programs(self, layouts: list[Layout], skip_weak: bool = False) -> Iterator[list[Goal]]:
        """Distinct relaxations, the cheap ones first.

        With `skip_weak`, only the plainest is tried at orders where the solver fell short.
        """
        spheres = [False, True] if any(layout.free for layout in layouts) else [False]
        first = "term" if self.answer.by_terms else "auto"
        variants = [(products, on, first) for products in (1, 2, 8) for on in spheres]
        variants += [(1, on, sparsity) for sparsity in ("auto", "dense") for on in spheres]
        degree = max(layout.degree for layout in layouts)
        least = max(1, (degree + 1) // 2)
        solved = [(max(0, k - least), value) for k, value in self.answer.relaxations]
        reached = max((extra for extra, _ in solved), default=0)
        close = [k for k, value in solved if abs(value - self.reference) < CLOSE_ENOUGH * self.size]
        start = min(close, default=0) if skip_weak else 0
        seen: set[tuple] = set()
        patience = PATIENCE + 5 * self.answer.seconds
        patience = self.budget.time_limit if math.isfinite(self.budget.time_limit) else patience
        for extra in range(reached + EXTRA_ORDERS + 1):
            for variant in variants if extra >= start else variants[: len(spheres)]:
                self.budget.check()
                if self.budget.elapsed > patience and seen:
                    return
                recipe = Recipe(extra, *variant)
                plain = extra <= reached and recipe.sparsity == first
                most = FIRST_MOMENTS if plain else LATER_MOMENTS
                most *= 1000 if recipe.sparsity == "term" else 1
                found = [layout.goal(recipe, most) for layout in layouts]
                goals = [goal for goal in found if goal is not None]
                entries = sum(len(b.basis) ** 2 for goal in goals for b in goal.blocks) / 2
                fits = len(goals) == len(found) and entries <= MAX_GRAM_ENTRIES
                if fits and outline(goals) not in seen:
                    seen.add(outline(goals))
                    yield goals

    def _denominator(self, task: Obligation) -> tuple[Rational, Proof] | None:
        """A number s and a proof that s times the denominator is at least one."""
        if task.denominator is None:
            return None
        # With the unknown for s, the sign need not be guessed.
        unit = unit_scale(task.denominator.norm())
        target = task.denominator * unit * Poly.variable(self.unknown) - 1
        layout = self._layout(Obligation(task.label, target, None, task.hypotheses))
        for goals in self._programs([layout]):
            if (found := feasible_solution(goals, self.budget)) is not None:
                (combination,) = found.system.combinations(found.values)
                proof = Proof(combination, homogenization=goals[0].homogenization)
                return unit * found.system.unknown(found.values, self.unknown), proof
        raise MomentSIPError(
            f"No certificate was found: the denominator in {task.label} could not be proved to "
            "stay away from zero. Multiply it out, or bound the set away from its zeros."
        )

    def _unknowns(self, found: Solution) -> list[Rational]:
        last = self.unknown + len(self.point)
        return [found.system.unknown(found.values, j) for j in range(last + 1)]

    def _bound(self, found: Solution) -> Rational:
        """The best bound that a solution proves."""
        unknowns, s = self._unknowns(found), self.statement
        if not self.at_point:
            return self.origin + unknowns[self.unknown]
        point = [form(unknowns) for form in self.point.values()]
        return s.objective(point) / (s.denominator or ONE)(point)

    def _leading(self) -> list[Layout]:
        """The second obligation of an equality is minus the first, and needs no search."""
        layouts, skip = [], False
        for task in self.tasks:
            layouts += [] if skip else [self._layout(task)]
            skip = task.is_equality and not skip
        return layouts

    def _content(self, found: Solution, proved: Rational, bound: Rational) -> Content:
        """`found` proves the bound `proved`, and `bound` is no better."""
        goals, combinations = found.system.goals, list(found.system.combinations(found.values))
        unknowns, point = self._unknowns(found), None
        if self.at_point:
            point = [form(unknowns) for form in self.point.values()]
            unknowns[self.unknown] = bound - self.origin
            slack = Squares([], [ONE], [[self.tasks[0].target(unknowns)]])
            combinations[0] = Combination([slack], [])
        elif bound != proved:
            combinations[0].squares.append(Squares(goals[0].unit, [ONE], [[abs(bound - proved)]]))
        proofs, denominators = [], iter(self.denominators)
        for goal, combination in zip(goals, combinations):
            proofs.append(Proof(combination, (), goal.homogenization, next(denominators)))
            if self.tasks[len(proofs) - 1].is_equality:
                opposite = Combination([], [(i, -q) for i, q in combination.multiples])
                proofs.append(Proof(opposite, (), goal.homogenization, next(denominators)))
        return Content(self.statement, bound, point, proofs)

    def nearest(self) -> Content:
        """A proof of a bound near the solver's."""
        is_known = math.isfinite(self.reference) or math.isfinite(self.limit)
        wanted = CLOSE_ENOUGH * self.size if is_known else math.inf  # beyond the origin
        best, least = None, math.inf

        def is_useful(value: float) -> bool:
            return value <= wanted or value < least - (least - wanted) / 8 or best is None

        aim = Aim(self.unknown, self.sign, None, LOSS * self.scale, is_useful)
        try:
            for goals in self._programs(self._leading(), skip_weak=True):
                if (found := best_solution(goals, aim, self.budget)) is not None:
                    value = self.sign * to_float(self._bound(found) - self.origin)
                    best, least = (found, value) if value < least else (best, least)
                if best is not None and least <= wanted:
                    break
        except OutOfTime:
            if best is None:
                raise
        if best is None:
            raise MomentSIPError(f"No certificate was found. {self._advice()}")
        proved = self._bound(best)
        grid = fmpq(10) ** (DIGITS - math.ceil(math.log10(self.size)))
        return self._content(best, proved, self.sign * (self.sign * proved * grid).ceil() / grid)

    def _is_beaten(self, offset: Rational) -> bool:
        """Whether the solver's point, made simple, is exactly feasible and beats the bound."""
        task, point = self.tasks[0], self.answer.point
        if self.at_point or point is None or task.hypotheses.matrices:
            return False
        values = [snapped(value, SNAP) for value in point.tolist()]
        values += [offset] * (self.unknown + 1 - len(values))
        return (
            all(g(values) >= 0 for g in task.hypotheses.inequalities)
            and all(h(values) == 0 for h in task.hypotheses.equalities)
            and task.target(values) < 0
        )

    def given(self, bound: Rational) -> Content:
        """A proof of this very bound."""
        offset = bound - self.origin
        beyond = self.sign * (self.limit - to_float(bound))
        if beyond > SURELY_FALSE * self.size or self._is_beaten(offset):
            raise MomentSIPError(
                f"The bound {to_float(bound):.12g} is false: the optimum lies in "
                f"[{self.answer.lower:.12g}, {self.answer.upper:.12g}]. For this problem, certify "
                f"proves {'an upper' if self.sign > 0 else 'a lower'} bound."
            )
        enough = self.sign * offset
        aim = Aim(self.unknown, self.sign, enough, 0.0, lambda value: value <= to_float(enough))
        nearest = []
        for goals in self._programs(self._leading()):
            fixed = [goals[0].given(self.unknown, offset), *goals[1:]]
            if (found := feasible_solution(fixed, self.budget)) is not None:
                return self._content(found, bound, bound)
            if (found := best_solution(goals, aim, self.budget)) is not None:
                proved = self._bound(found)
                if self.sign * (bound - proved) >= 0:
                    return self._content(found, proved, bound)
                nearest.append(self.sign * to_float(proved - bound))
                if len(nearest) > 1 and abs(nearest[-1] - nearest[0]) < LOSS * self.size:
                    break  # a stronger relaxation gained nothing
        reached = f" The best found falls short by {min(nearest):.1e}." if nearest else ""
        raise MomentSIPError(
            f"No certificate was found for the bound {to_float(bound):.17g}: it is false, or too "
            f"close to the optimum.{reached} Give a looser bound, or none."
        )

    def _advice(self) -> str:
        if self.at_point:
            return (
                "A proof needs a point where the constraints hold with a margin. Write implied "
                "equalities with Eq, and keep the index sets bounded. A variable that occurs "
                "nonlinearly is not moved, so tighten its constraints a little and solve again."
            )
        return "Give a looser bound or a longer time_limit, or bound the variables."


def certify(
    model: Model, unknowns: Unknowns, answer: Answer, bound: Any, time_limit: float | None
) -> Certificate:
    """A verified certificate. Raises `MomentSIPError` if none is found."""
    wanted = None if bound is None else exact_bound(bound)
    budget, translator = Budget(time_limit), Translator(model, unknowns)
    statement, forms = translator.statement(), None
    if model.for_all:
        if answer.point is None:
            raise ModelError(
                "A certificate for a semi-infinite problem shows that a point is feasible, and "
                "this result has no point. See its message."
            )
        forms = translator.from_solver()
    if math.isinf(answer.lower) and answer.lower == answer.upper:
        status = "infeasible" if model.sign * answer.lower > 0 else "unbounded"
        if status == "unbounded" and not model.for_all:
            raise ModelError("The problem is unbounded, so no bound holds.")
        if wanted is None:
            raise ModelError(f"The problem is {status}. Name a bound with certify(bound=...).")
    try:
        search = _Search(statement, answer, forms, budget)
        content = search.nearest() if wanted is None else search.given(wanted)
    except OutOfTime:
        raise MomentSIPError(
            f"No certificate was found in {time_limit:g} s. Raise time_limit."
        ) from None
    # What is returned has passed through the file format and the verifier, like any other file.
    try:
        certificate = Certificate(write_content(content))
    except ModelError as error:
        raise MomentSIPError(f"The proof exceeds the limits of the file format. {error}") from None
    if (flaw := certificate.flaw()) is not None:
        raise MomentSIPError(f"The proof that was found does not hold, which is a bug. {flaw}")
    return certificate
