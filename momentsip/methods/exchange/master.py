"""The master problem of the exchange method: finitely many cuts, solved globally."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, rational, to_float
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, is_finite
from momentsip.local.refine import Refiner
from momentsip.methods.moment.linear import solve_linear
from momentsip.methods.moment.polynomial import solve_polynomial
from momentsip.methods.progress import Progress, Settings
from momentsip.methods.spatial.partner import Partner
from momentsip.model.exact import Subproblem
from momentsip.reductions.nonlinear import UpperLevel
from momentsip.reductions.objective import level_maker
from momentsip.reductions.program import LinearSIP
from momentsip.verify.boxes import upper_bound
from momentsip.verify.claims import Lemma, Restrict, Split, Sublevel
from momentsip.verify.ledger import Ledger
from momentsip.verify.nodes import Node

MOMENTS = 500  # on a box, branching takes the place of a further order with more
WORK = 1e11  # flops for a relaxation on an unbounded node, where branching seldom helps
EXTRA_ORDERS = 2
TOLERANCE_SHARE = 0.25  # of tol, which the cuts and the feasible point must share
HEADROOM = 0.01  # a box keeps objective values this far above the best, so that it has interior
SAME_CUT = 1e-7  # nearly parallel constraints make every vertex degenerate


@dataclass(frozen=True, eq=False)
class Master:
    """A part of the feasible set, with a lower bound on it. `node` is the ledger's.

    Its points have `inside` >= 0 and `outside` < 0; the master takes the closure. `age` counts
    the masters that were solved on the way here. A `thorough` one is solved as far as it can be.
    """

    refiner: Refiner
    node: Node
    spans: list[Interval]
    cuts: tuple[Poly, ...] = ()
    inside: tuple[Poly, ...] = ()
    outside: tuple[Poly, ...] = ()
    lower: float = -math.inf
    age: int = 0
    thorough: bool = False

    @property
    def upper_level(self) -> UpperLevel:
        return self.refiner.upper_level

    @property
    def bounded(self) -> bool:
        return all(map(is_finite, self.spans))

    @cached_property
    def region(self) -> Region:
        walls = [*self.cuts, *self.inside, *(-p for p in self.outside)]
        return self.upper_level.region.given(walls).within(self.spans)

    @cached_property
    def degree(self) -> int:
        region = self.region
        polys = (
            self.upper_level.numerator,
            self.upper_level.denominator,
            *region.inequalities,
            *region.equalities,
        )
        return max(p.degree for p in polys)

    def restricted(self, ledger: Ledger) -> Node:
        """The ledger's node with these very constraints, unless it refuses them."""
        if self.node.piece.region == self.region:
            return self.node
        found = ledger.submit(Restrict(self.node, self.region, self.upper_level.numerator)).nodes
        return found[0] if found else self.node

    def _within(self, node: Node) -> Master:
        """On a child's smaller box, without the cuts that hold on all of it."""
        spans = list(map(_shortened, node.box, self.spans))
        worst = (upper_bound(-p, spans) for p in self.cuts)
        cuts = tuple(p for p, most in zip(self.cuts, worst) if most is None or most > 0)
        return replace(
            self, node=node, spans=spans, cuts=cuts, lower=max(self.lower, node.lower.best)
        )

    def narrowed(self, progress: Progress) -> Master | None:
        """On a box that holds every point better than the best known; None if there is none."""
        ledger = progress.ledger
        found = ledger.submit(Sublevel(self.restricted(ledger), _ceiling(ledger, HEADROOM))).nodes
        return self._within(found[0]) if found else None

    def with_cuts(self, fresh: Sequence[Poly]) -> Master:
        """A new cut takes the place of any that it nearly repeats."""
        radius = self.refiner.system.radius.tolist()

        def scaled(p: Poly) -> dict[tuple[int, ...], float]:
            terms = {m: to_float(c) * math.prod(radius[v] for v in m) for m, c in p.terms.items()}
            size = max(map(abs, terms.values()))
            return {m: c / size for m, c in terms.items()}

        kept: dict[Poly, dict[tuple[int, ...], float]] = {p: scaled(p) for p in self.cuts}
        for cut in reversed([p for p in fresh if p]):
            new = scaled(cut)
            for p, old in list(kept.items()):
                if all(abs(old.get(m, 0) - new.get(m, 0)) < SAME_CUT for m in old | new):
                    del kept[p]
            kept[cut] = new
        return replace(self, cuts=tuple(kept))

    def thinned(self, points: Sequence[Array], capacity: int) -> Master:
        """With only so many cuts: those that are tightest at one of the points."""
        if len(self.cuts) <= capacity or not points:
            return self
        exact = [[*map(rational, z.tolist())] for z in points]
        exact = [[*z, *[rational(0)] * (len(self.spans) - len(z))] for z in exact]
        slack = [min(to_float(p(z)) for z in exact) for p in self.cuts]
        return replace(self, cuts=tuple(self.cuts[k] for k in sorted(np.argsort(slack)[:capacity])))

    def branches(self, ledger: Ledger, cut: Poly, guards: Sequence[Poly]) -> Iterator[Master]:
        """Each guard in turn is the first to be negative; or all hold, and so does the cut."""
        master = self
        for guard in guards:
            if guard not in master.inside and -guard not in master.outside:
                below, above = ledger.submit(Split(master.node, guard)).nodes
                yield replace(master, node=below, outside=(*master.outside, guard))
                master = replace(master, node=above, inside=(*master.inside, guard))
        yield master.with_cuts([cut])


def _ceiling(ledger: Ledger, headroom: float) -> float:
    """A little above the best known value."""
    return ledger.upper + headroom * max(abs(ledger.upper), ledger.scale)


def _width(span: Interval) -> float:
    return 0.0 if span[0] is None or span[1] is None else to_float(span[1] - span[0])


def _shortened(span: Interval, old: Interval) -> Interval:
    """New ends moved outward to short numbers, which leaves the cuts themselves to bind."""
    low, high = span
    if low is None or high is None:
        return old
    width = max(_width(span), 1e-6 * abs(to_float(high)), 1e-2 * _width(old))
    if not width:
        return old if is_finite(old) else span
    unit = rational(2.0 ** math.floor(math.log2(width) - 5))
    low, high = ((low / unit).ceil() - 1) * unit, ((high / unit).floor() + 1) * unit
    return (
        low if old[0] is None else max(low, old[0]),
        high if old[1] is None else min(high, old[1]),
    )


def _rows(polys: Sequence[Poly], n: int) -> Array:
    monomials = [*((j,) for j in range(n)), ()]
    rows = [[to_float(p.coefficient(*m)) for m in monomials] for p in polys]
    return np.array(rows).reshape(len(polys), n + 1)


def _orders(master: Master, settings: Settings, thorough: bool) -> list[Settings]:
    """Orders that are worth their cost; failing those, the least order whatever it costs."""
    if settings.order is not None or settings.max_order is not None:
        return [settings]
    least, n = max(1, (master.degree + 1) // 2), len(master.spans)
    most = least + EXTRA_ORDERS
    while master.bounded and not thorough and most > max(least, 2):
        if math.comb(n + 2 * most, n) <= MOMENTS:
            break
        most -= 1
    return [replace(settings, max_order=most, work=WORK), replace(settings, max_order=least)]


def minimize(master: Master, progress: Progress, relaxations: float, enough: float) -> Progress:
    """Solve a master as a problem of its own, until its bound is `enough` or a point is below that.

    Such a point ends the search only after so many `relaxations`: with 0, local search may do,
    and with infinity the master is solved as far as it can be.
    """
    tol, branches = progress.settings.tol * TOLERANCE_SHARE, progress.settings.order is None
    settings = replace(progress.settings, tol=tol, branches=branches)
    region, upper_level = master.region, master.upper_level
    found = progress.subproblem(
        Subproblem(region, upper_level.numerator, upper_level.denominator),
        settings,
        progress.ledger.scale,
    )
    if master.degree <= 1 and not upper_level.denominator.degree:
        cost = _rows(
            [upper_level.numerator * (1 / upper_level.denominator.coefficient())], region.n
        )[0]
        rows = _rows(region.inequalities, region.n), _rows(region.equalities, region.n)
        found.settings = replace(settings, order=None, max_order=None)
        solve_linear([lambda _: LinearSIP(cost, *rows, ())], found)
        return found
    found.enough = enough
    found.answered = lambda own: own.ledger.upper < enough and len(own.history) >= relaxations
    if (partner := Partner.of(found)) is not None:
        partner.begin()
    orders = [] if found.finished else _orders(master, settings, math.isinf(relaxations))
    for found.settings in orders:
        solve_polynomial(level_maker(()), found, partner)
        if found.history or found.finished:
            break
    return found


def solve_master(master: Master, progress: Progress, relaxations: float) -> tuple[Master, Progress]:
    """The same, with the bound handed on to the master's node."""
    found = minimize(master, progress, relaxations, progress.target)
    node = master.restricted(progress.ledger)
    progress.ledger.submit(Lemma(node, found.ledger))
    return replace(master, node=node, lower=max(master.lower, node.lower.best)), found
