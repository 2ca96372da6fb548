"""Exact certificates for the verifier, where floating-point ones cannot leave a margin.

On an unbounded set the Gram matrices are often all singular. Facial reduction and rational
rounding then still give an identity, as they do for `Result.certify`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from momentsip.algebra.exact import Poly
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.budget import Budget
from momentsip.certify.goals import Layout, Recipe
from momentsip.certify.rounding import feasible_solution
from momentsip.verify.exact import Hypotheses, Obligation
from momentsip.verify.goals import Identity, multiplier
from momentsip.verify.identities import Proof

MAX_MOMENTS, MAX_GRAM_ENTRIES = 1400, 10_000  # a few seconds of exact arithmetic


def identities(
    region: Region,
    slack: Poly,
    frame: Frame,
    power: int,
    recipes: Sequence[Recipe],
    budget: Budget,
) -> Iterator[Identity]:
    """Certificates that the slack, times (1 + |u|**2)**power, is nonnegative on the region."""
    known = Hypotheses(list(region.inequalities), list(region.equalities), [])
    task = Obligation("", slack * multiplier(frame, power), None, known)
    layout = Layout(task, region.n, region.n + 1)
    for recipe in recipes:
        goal = layout.goal(recipe, MAX_MOMENTS)
        if goal is None or sum(len(b.basis) ** 2 for b in goal.blocks) > 2 * MAX_GRAM_ENTRIES:
            continue
        if (found := feasible_solution([goal], budget)) is not None:
            (combination,) = found.system.combinations(found.values)
            yield Identity(region, Proof(combination, (), goal.homogenization), frame, power)
