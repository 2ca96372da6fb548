"""The boxes in which the search works: the verifier's, made tighter by relaxations."""

from __future__ import annotations

from collections.abc import Callable

from momentsip.algebra.exact import Poly
from momentsip.algebra.frame import Frame
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import WHOLE, Interval, is_finite
from momentsip.algebra.rounded import FLOAT_NOISE, any_rounded
from momentsip.verify.boxes import Bounds, proved_bounds

# From a region, its box and a frame, to a box at least as tight, or None if the region is empty
Enclose = Callable[[Region, list[Interval], Frame], list[Interval] | None]


def _with_fixed(p: Poly, fixed: dict[int, Poly]) -> Poly:
    """p at the fixed values, without the terms that rounding them could account for."""
    own = {j: fixed[j] for j in p.variables & fixed.keys()}
    if not own or not any_rounded(c for q in (p, *own.values()) for c in q.terms.values()):
        return p
    changes = ((p.diff(j) * value).substitute(own).majorant() for j, value in own.items())
    whole = p.substitute(own)
    cleaned = whole.above(Poly.sum(changes) * FLOAT_NOISE)
    return p if cleaned == whole else cleaned


def find_bounds(region: Region) -> Bounds | None:
    """Where variables are fixed at rounded values, a residue of rounding is no constraint."""
    if (bounds := proved_bounds(region)) is None:
        return None
    spans = enumerate(bounds.spans)
    fixed = {j: Poly.constant(a) for j, (a, b) in spans if a is not None and a == b}
    rest = bounds.rest.mapped(lambda p: _with_fixed(p, fixed)) if fixed else bounds.rest
    return bounds if rest == bounds.rest else find_bounds(rest.within(bounds.spans))


def bound_region(region: Region, enclose: Enclose) -> Bounds | None:
    """Bounds, from a relaxation where the cheap ones fail; None if the region is empty."""
    bounds = find_bounds(region)
    if bounds is None:
        return bounds
    polys, n = [*bounds.rest.inequalities, *bounds.rest.equalities], region.n
    # The box of a ball or the like is already tight.
    if not polys or (len(polys) == 1 and len(bounds.covered) == n and bounds.stated == [WHOLE] * n):
        return bounds
    frame = guess_frame(polys, bounds.spans)
    spans = enclose(region, bounds.spans, frame)
    if spans is None:
        return None
    if not bounds.finite and all(map(is_finite, spans)):  # the certificate is Archimedean itself
        bounds.covered.update(j for j, span in enumerate(bounds.spans) if not is_finite(span))
    for j, span in enumerate(spans):
        bounds.tighten(j, span)
    return None if bounds.clash else bounds
