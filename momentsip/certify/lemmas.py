"""Exact certificates for the verifier, where floating-point ones cannot leave a margin.

A slack that is forced to vanish somewhere, if only at infinity, has singular Gram matrices. Facial
reduction and rational rounding then still give an identity, as they do for `Result.certify`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from momentsip.algebra.exact import ONE, Poly, Rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.budget import Budget
from momentsip.certify.goals import Goal, Layout, Recipe
from momentsip.certify.rounding import Aim, best_solution, feasible_solution
from momentsip.verify.boxes import proved_bounds
from momentsip.verify.exact import Hypotheses, Obligation
from momentsip.verify.faces import is_solid
from momentsip.verify.goals import Identity
from momentsip.verify.identities import Proof

MAX_MOMENTS, MAX_GRAM_ENTRIES = 2000, 10_000  # a few seconds of exact arithmetic
FIRST_UNKNOWN = 10**6  # the number of the unknown x_0, beyond every index variable


class Slack(NamedTuple):
    """A polynomial that must be nonnegative, or zero, on a region, and how to show that.

    Its variables are the region's n, then from n + 1 on the entries of a matrix's vector, and the
    unknowns, in which it is affine.
    """

    polynomial: Poly
    region: Region = Region(0)
    recipe: Recipe = Recipe()
    frame: Frame | None = None
    equality: bool = False


def _polya_multiplier(slack: Slack) -> Poly | None:
    """For a form on a product of lines and half-lines: a norm on that cone, or its square.

    No multiplier with a constant term can help there, since the form itself would remain as the
    terms of lowest degree.
    """
    region, n = slack.region, slack.region.n
    degrees = {sum(v < n for v in m) for m in slack.polynomial.terms}
    if len(degrees) != 1 or not n or not is_solid(region) or not (bounds := proved_bounds(region)):
        return None
    if not all(span in ((0, None), (None, 0), (None, None)) for span in bounds.spans):
        return None
    if (None, None) in bounds.spans:
        return Poly.sum(Poly.variable(j) ** 2 for j in range(n))
    return Poly.sum(Poly.variable(j) * (1 if s[0] == 0 else -1) for j, s in enumerate(bounds.spans))


def _goal(slack: Slack) -> tuple[Goal | None, Poly]:
    """With the multiplier that it has."""
    target, region, recipe, frame, equality = slack
    multiplier = ONE
    if not equality and (norm := _polya_multiplier(slack)) is not None:
        multiplier = norm**recipe.extra
        recipe, frame = recipe._replace(extra=0, homogenize=False, products=region.n), None
    known = Hypotheses(list(region.inequalities), list(region.equalities), [])
    task = Obligation("", target * multiplier, None, known, equality)
    return Layout(task, region.n, FIRST_UNKNOWN, frame).goal(recipe, MAX_MOMENTS), multiplier


class Identities:
    """The search for unknowns with which several slacks all have exact certificates."""

    def __init__(self, slacks: Sequence[Slack]) -> None:
        self.slacks, found = slacks, [*map(_goal, slacks)]
        self.goals = [goal for goal, _ in found if goal is not None]
        self.multipliers = [multiplier for _, multiplier in found]
        entries = sum(len(b.basis) ** 2 for goal in self.goals for b in goal.blocks) / 2
        self.affordable = len(self.goals) == len(slacks) and entries <= MAX_GRAM_ENTRIES

    def solve(
        self,
        budget: Budget,
        count: int = 0,
        is_useful: Callable[[float], bool] | None = None,
    ) -> tuple[list[Rational], list[Identity]] | None:
        """So many unknowns, and the certificates. With `is_useful`, the last one is minimized."""
        if not self.affordable:
            return None
        if is_useful is None:
            found = feasible_solution(self.goals, budget)
        else:
            aim = Aim(FIRST_UNKNOWN + count - 1, 1, None, 0.0, is_useful, precise=False)
            found = best_solution(self.goals, aim, budget)
        if found is None:
            return None
        system, values = found
        parts = zip(self.slacks, self.goals, system.combinations(values), self.multipliers)
        proofs = [
            Identity(slack.region, Proof(own, (), goal.homogenization), multiplier)
            for slack, goal, own, multiplier in parts
            if slack.region.n
        ]
        return [system.unknown(values, FIRST_UNKNOWN + j) for j in range(count)], proofs
