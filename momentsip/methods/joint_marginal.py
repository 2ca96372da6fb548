"""The joint+marginal method of Lasserre, "An algorithm for semi-infinite polynomial optimization".

A polynomial Phi_d lies above Phi(x) = max of g(x, y) over Y(x), and tends to it in the mean, (3.6)
and (3.7). The algorithm minimizes f under Phi_d <= epsilon, has the minimizer verified,
as (3.5) does, and adjusts epsilon. It gives feasible points, but no bound that tends to theirs.
"""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

from momentsip.algebra.polynomial import Polynomial
from momentsip.algebra.roots import is_finite
from momentsip.budget import Budget
from momentsip.errors import ModelError
from momentsip.local.lower_level import IndexSearch, all_minima
from momentsip.local.refine import Refiner
from momentsip.methods.exchange.incumbent import Incumbent
from momentsip.methods.exchange.master import Master, solve_master
from momentsip.methods.exchange.rounds import prepare
from momentsip.methods.exchange.surrogate import Surrogate, upper_polynomial
from momentsip.methods.progress import Progress, Record, Settings
from momentsip.model.integrals import ellipsoid_of
from momentsip.model.relations import brief, read_expression
from momentsip.model.sets import Ball, Box, IndexSet, Simplex
from momentsip.options import positive_number, whole_number
from momentsip.reductions.bounding import Enclose


def _read_degree(degree: int | None, order: int | None) -> int | None:
    if degree is not None and whole_number(degree, "degree") > 2 * (order or degree):
        raise ModelError(f"degree={degree} needs an order of at least {(degree + 1) // 2}.")
    return degree


def value_function(
    g: Any, index_set: IndexSet, over: IndexSet, order: int, degree: int | None = None
) -> Polynomial:
    """A polynomial in x that lies above the maximum of g(x, y) over the index set.

    Among those with a certificate of this order it has the least mean, and it tends to the
    maximum in the mean as the order rises. Where the index set is empty it is merely kept from
    falling far below the values of g.

    Parameters
    ----------
    g
        An expression in the variables of both sets.
    index_set
        The set of y. Its constraints may involve x.
    over
        The `Box`, `Interval`, `Ball` or `Simplex` of x, or a set with one quadratic inequality
        that describes an ellipsoid.
    order
        The relaxation order d.
    degree
        That of the polynomial: by default 2d, and no more.

    Returns
    -------
    Polynomial
        In the variables of `over`.
    """
    g, order = read_expression(g, "The function g"), whole_number(order, "order")
    if not isinstance(index_set, IndexSet):
        raise ModelError(
            f"index_set must be a set such as Interval(y, 0, 1), not {brief(index_set)}."
        )
    is_simple = isinstance(over, Box | Ball | Simplex)
    if not (is_simple or (isinstance(over, IndexSet) and ellipsoid_of(over))):
        raise ModelError(
            "over must be a Box, an Interval, a Ball, a Simplex or an ellipsoid, not "
            f"{brief(over)}."
        )
    if shared := set(over.variables) & set(index_set.variables):
        raise ModelError(f"{min(shared, key=str)} is a variable of both sets. Keep it in one.")
    stated = [g, *(c for part in index_set.parts for c in part.constraints)]
    used = set().union(*(e.free_symbols for e in stated))
    if stray := used - {*over.variables, *index_set.variables}:
        raise ModelError(f"{min(stray, key=str)} is a variable of neither set. Add it to over.")
    found = upper_polynomial(
        g, index_set, over, order, Settings(Budget()), _read_degree(degree, order)
    )
    if found is None:
        raise ModelError(
            f"No polynomial above {brief(g)} has a certificate of order {order}. Raise the order, "
            "and check that the index set is bounded and not empty."
        )
    return found


@dataclass(frozen=True)
class JointMarginal:
    """Lasserre's algorithm: a certified feasible point, in general with an open gap.

    Epsilon starts at 1. It is doubled while the minimizer is too far inside and halved while it
    is infeasible; once both have occurred, it is bisected. The last step tries 0 if nothing else
    was feasible. The lower bound is only that of the finite constraints. Every decision variable
    needs bounds.

    Parameters
    ----------
    order
        The order d of the value function. By default the `order` of `solve`, or else the least
        that fits the degrees.
    steps
        The most values of epsilon to try: k* in the paper.
    margin
        A feasible point whose worst slack is at most this ends the search: the paper's epsilon_0.
    degree
        That of the value function: by default twice the order. A lower one makes the problems in x
        cheaper.
    """

    order: int | None = None
    steps: int = 20
    margin: float = 0.1
    degree: int | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            whole_number(self.order, "order")
        _read_degree(self.degree, self.order)
        whole_number(self.steps, "steps")
        positive_number(self.margin, "margin")

    def _run(self, progress: Progress, enclose: Enclose) -> None:
        sip, settings = prepare(progress, enclose), progress.settings
        if sip.upper_levels and not all(map(is_finite, sip.spans)):
            raise ModelError(sip.ask_for_bounds("The joint-marginal method needs a box around x"))
        searches = [IndexSearch(constraint) for constraint in sip.constraints]
        refiners = [
            Refiner(upper_level, searches, settings.budget) for upper_level in sip.upper_levels
        ]
        plain = copy.copy(progress)
        plain.settings = replace(settings, order=None)  # the order is the value function's
        for r in refiners:
            solve_master(Master(r, r.upper_level.node, r.upper_level.spans), plain, math.inf)
        if progress.finished:
            return
        order = self.order or settings.order
        surrogate = Surrogate.build(sip, order, settings, _read_degree(self.degree, order))
        if surrogate is None:
            progress.reason = "The value function has no certificate of this order. Raise order."
            return
        epsilon = self._search(surrogate, refiners, Incumbent(searches, sip.n, progress))
        progress.reason = (
            f"The joint-marginal method stopped at epsilon = {epsilon:.4g}, and its lower bound "
            'ignores the ForAll constraints. Raise its order, or use method="exchange".'
        )

    def _search(self, surrogate: Surrogate, refiners: list[Refiner], incumbent: Incumbent) -> float:
        """Returns the last epsilon."""
        progress, epsilon, low, high = incumbent.progress, 1.0, 0.0, math.inf
        for step in range(1, self.steps + 1):
            if step == self.steps and progress.ledger.best is None and not low:
                epsilon = surrogate.zero  # the limit of halving, at which every point is feasible
            slack = _try_epsilon(surrogate, epsilon, refiners, incumbent)
            if 0 <= slack <= self.margin or progress.finished or step == self.steps:
                break
            low, high = (low, epsilon) if slack < 0 else (epsilon, high)
            epsilon = 2 * epsilon if high == math.inf else (low + high) / 2
        return epsilon


def _try_epsilon(
    surrogate: Surrogate, epsilon: float, refiners: list[Refiner], incumbent: Incumbent
) -> float:
    """The least slack at a minimizer of (3.9) that the verifier accepts. It is -1 if no minimizer
    passes, and infinite if there is none."""
    progress = incumbent.progress
    solved = [surrogate.minimize(r, epsilon, progress, progress.settings) for r in refiners]
    found, refiner = min(zip(solved, refiners), key=lambda pair: pair[0].ledger.upper)
    slack = -1.0 if found.ledger.best else math.inf
    for z in (solution.x for solution in found.ledger.solutions):
        minimizers = all_minima(refiner.searches, z)
        if any(c.violated for c in minimizers):
            continue
        if incumbent.submit(refiner, z, minimizers)[0]:
            slack = max(0.0, min((c.value for c in minimizers), default=math.inf))
            break
    last = found.history[-1] if found.history else Record(0, found.ledger.upper)
    step = len(progress.history) + 1
    progress.record(replace(last, order=step, representation=f"epsilon {epsilon:.6g}"))
    return slack
