"""Which relaxations a hierarchy tries, in which order, and when it gives up."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.errors import ModelError
from momentsip.methods.progress import Progress, Record, Settings
from momentsip.reductions.program import Block, LinearSIP
from momentsip.relax.assemble import Outline, outline
from momentsip.relax.cost import Estimate
from momentsip.relax.putinar import Shape

EXTRA_ORDERS = 7  # beyond the first; double precision rarely gains from more
DEFAULT_WORK = 2e12  # flops, about a minute: no larger relaxation is started unasked
STALLED_WORK = (DEFAULT_WORK, 2e11, 2e10, 2e9)  # the same, once so many orders brought nothing
HOPE = 3  # estimates may be so much too high, and only what cannot end in time is skipped
TERM_FIRST_WORK = 3e11  # above this, term sparsity is worth a try before the full relaxation
AUTOMATIC_PRODUCTS = 3


class TooMuchWork(Exception):
    """The next relaxation is beyond what is started without being asked. It has its flops."""


def is_exact(block: Block) -> bool:
    """On an interval the least order is exact (Markov and Lukacs), so there is no hierarchy."""
    return block.domain.is_interval


def first_order(blocks: Sequence[Block]) -> int:
    rising = [b for b in blocks if not is_exact(b)]
    return max((b.least_order for b in rising or blocks), default=1)


def check_order(blocks: Sequence[Block], order: int, name: str = "order") -> None:
    """Interpolated functions bring their own degree; all else must fit the order."""
    least = max((b.least_order for b in blocks if b.error is None), default=0)
    if order < least:
        raise ModelError(
            f"{name}={order} is too low: the degrees in this problem need at least {least}. Pass "
            f"{name}={least} or more, or leave it out."
        )


def orders(blocks: Sequence[Block], settings: Settings) -> range:
    if settings.order is not None:
        check_order(blocks, settings.order)
        return range(settings.order, settings.order + 1)
    first = first_order(blocks)
    if settings.max_order is not None:
        check_order(blocks, settings.max_order, "max_order")
    if all(map(is_exact, blocks)):
        return range(first, first + 1)
    return range(first, max(first, settings.max_order or first + EXTRA_ORDERS) + 1)


def shapes(
    blocks: Sequence[Block], order: int, sparsity: str, products: int | None, later: bool = False
) -> list[Shape]:
    """`later` orders also multiply linear constraints, which is cheap and often decisive."""
    automatic = products is None
    most = (AUTOMATIC_PRODUCTS if later else 1) if automatic else products
    return [
        Shape(
            b.least_order if is_exact(b) else max(order, b.least_order),
            sparsity,
            1 if b.domain.is_box and automatic else most or 1,
            automatic,
        )
        for b in blocks
    ]


def stalled_orders(progress: Progress, order: int) -> int:
    """How many orders before this one left both bounds about where they were."""
    last = {record.order: record for record in progress.relaxations if record.order < order}
    if not last:
        return 0
    now = last[max(last)]

    def is_level(then: Record) -> bool:
        known = [np.isfinite([r.lower_bound, r.upper_bound]).sum() for r in (then, now)]
        gaps = [r.upper_bound - r.lower_bound for r in (then, now)]
        return bool(known[0] == known[1] and not gaps[1] < 0.5 * gaps[0])

    return now.order - min((k for k, then in last.items() if is_level(then)), default=now.order)


def outlines(
    sip: LinearSIP, order: int, later: bool, settings: Settings, stalled: int = 0
) -> Iterator[Outline]:
    """The relaxations of one order, from weak and cheap to strong.

    Raises `ProblemTooLargeError`, `OutOfTime` or `TooMuchWork` if not even the first will do.
    """

    def make(sparsity: str) -> Outline:
        return outline(
            sip, shapes(sip.blocks, order, sparsity, settings.products, later), settings.solver
        )

    budget, plans = settings.budget, [make(settings.sparsity)]
    if settings.sparsity == "auto":
        if any(len(c) > 1 for c in plans[0].cliques):
            plans.append(make("dense"))
        if plans[0].flops > TERM_FIRST_WORK and all(
            map(_has_few_terms, sip.blocks, plans[0].estimates, plans[0].cliques, plans[0].shapes)
        ):
            plans.insert(0, make("term"))
    unasked = (
        settings.order is None and settings.max_order is None and math.isinf(budget.time_limit)
    )
    work = settings.work or (STALLED_WORK[min(stalled, 3)] if unasked else math.inf)
    for i, plan in enumerate(plans):
        too_slow = plan.flops > work or not budget.affords(plan.flops / HOPE, threaded=True)
        if i and (too_slow or not budget.fits(sum(e.memory for e in plan.estimates))):
            return
        # A dense relaxation only follows a sparse one if it is no dearer than the next order.
        if (
            i
            and plan.shapes[0].sparsity == "dense"
            and plan.flops > max(100 * plans[i - 1].flops, 3e10)
        ):
            return
        plan.reserve(budget)
        budget.require(plan.flops / HOPE, threaded=True)
        if too_slow and (later or settings.work):
            raise TooMuchWork(plan.flops)
        yield plan


def _has_few_terms(block: Block, estimate: Estimate, cliques: list[Array], shape: Shape) -> bool:
    """An equation's multiplier keeps its whole basis, so all those products count as terms."""
    widest, equations = max(map(len, cliques)), block.domain.region.equalities
    products = (
        len(h.terms) * math.comb(widest + 2 * shape.order - h.degree, widest) for h in equations
    )
    few = 10 * len(block.data.slots) < estimate.moments and 3 * sum(products) < estimate.moments
    return few and not block.data.chebyshev and not block.size


def explain_stop(progress: Progress, order: int, too_much: bool) -> None:
    settings = progress.settings
    if too_much:
        progress.reason = (
            f"Order {order} would take too long for what it promises, and was not started. Pass "
            f"max_order={order} or a time_limit to allow it."
        )
    elif settings.order is not None:
        progress.reason = f"Only order {order} was solved, as asked. Raise order, or leave it out."
    else:
        limit = "the last that is tried unasked" if settings.max_order is None else "the max_order"
        progress.reason = (
            f"The gap is still open at order {order}, {limit}. Raise max_order, add redundant "
            "constraints that are tight at the solution, or try Moment(schmudgen=True)."
        )
