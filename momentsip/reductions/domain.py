"""A region in scaled coordinates, as relaxations and local searches use it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from flint import fmpq

from momentsip.algebra.exact import Poly
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import WHOLE, is_finite
from momentsip.algebra.series import Series
from momentsip.verify.boxes import Bounds, upper_bound

FEW_TERMS = 200  # longer constraints are not tested for being redundant
MONOMIAL_DEGREE = 6  # on a box, monomials lose at most two digits up to this degree


@dataclass(frozen=True, eq=False)
class Domain:
    """A set in frame coordinates u. If `bounded`, it lies in [-1, 1]**n.

    `region` describes it, with each polynomial scaled to size one. `weights` generate the
    quadratic module: the same inequalities, with two ends of a range merged into one quadratic,
    and with the box weights that make the module Archimedean. On a homogenized set, `infinity` is
    the variable that is zero at infinity.
    """

    frame: Frame
    region: Region
    weights: tuple[Poly, ...]
    bounded: bool
    is_box: bool
    infinity: int | None = None

    @property
    def n(self) -> int:
        return self.region.n

    @property
    def is_interval(self) -> bool:
        return self.is_box and self.n == 1

    @cached_property
    def degree(self) -> int:
        return max((p.degree for p in (*self.weights, *self.region.equalities)), default=0)

    @cached_property
    def constraints(self) -> Series:
        """The inequalities and then the equalities."""
        polys = [*self.region.inequalities, *self.region.equalities]
        return Series.from_exact(polys, self.n, self.wants_chebyshev(polys))

    def wants_chebyshev(self, polys: Iterable[Poly]) -> bool:
        """Monomials keep data sparse, so they are used wherever they are accurate."""
        if not self.bounded or self.infinity is not None:
            return False
        return self.n == 1 or any(p.degree > MONOMIAL_DEGREE for p in polys)


def _normalized(polys: Iterable[Poly]) -> tuple[Poly, ...]:
    return tuple(dict.fromkeys(p.normalized() for p in polys if p))


def _split_implied(bounds: Bounds, frame: Frame) -> tuple[list[Poly], set[int]]:
    """The inequalities that the box does not imply, and the variables of those that it does."""
    cube = [(fmpq(-1), fmpq(1)) if is_finite(span) else WHOLE for span in bounds.spans]
    needed, relieved = [], set()
    for g in map(frame.pull, bounds.rest.inequalities):
        covering = g.degree > 1 and g.variables & bounds.covered
        most = None if covering or len(g.terms) > FEW_TERMS else upper_bound(-g, cube)
        if most is None or most > 0:
            needed.append(g)
        else:
            relieved |= g.variables
    return needed, relieved


_LAST: list[tuple[tuple, Domain] | None] = [None]


def make_domain(bounds: Bounds, frame: Frame, infinity: int | None = None) -> Domain:
    """`frame` must take [-1, 1] to each finite range. Constraints often share their set."""
    # Compared, not hashed: FLINT's rationals are slow to hash, and most of these are identical.
    own = bounds.stated[:], bounds.spans[:], bounds.rest, {*bounds.covered}
    key = own, frame.center, frame.radius, infinity
    if (last := _LAST[0]) is None or last[0] != key:
        last = _LAST[0] = key, _new_domain(bounds, frame, infinity)
    return last[1]


def _new_domain(bounds: Bounds, frame: Frame, infinity: int | None) -> Domain:
    n, one = len(bounds.spans), Poly.constant(1)
    inequalities, relieved = _split_implied(bounds, frame)
    equalities = [q for h in bounds.rest.equalities if (q := frame.pull(h))]
    fixed = [j for j in range(n) if not frame.radius[j] and n > 1]
    is_box = bounds.finite and not (inequalities or equalities or fixed)
    weights, ends = list(inequalities), []
    for j in sorted(set(range(n)) - set(fixed)):
        u, span = Poly.variable(j), bounds.spans[j]
        finite = is_finite(span)
        # A derived end describes the set only where it stands in for a stated constraint.
        sides = [
            one + u * sign if finite else (u - (end - frame.center[j]) / frame.radius[j]) * sign
            for sign, end, stated in zip((1, -1), span, bounds.stated[j])
            if stated is not None or (finite and (is_box or j in relieved))
        ]
        ends += sides
        merged = finite and (len(sides) == 2 or j not in bounds.covered)
        weights += [one - u * u] if merged else sides
    equalities += map(Poly.variable, fixed)
    region = Region(n, _normalized(inequalities + ends), _normalized(equalities))
    return Domain(frame, region, _normalized(weights), bounds.finite, is_box, infinity)
