"""Compact stand-ins for unbounded sets (Guo, section 3.2.1).

Homogenizing *restricts* the decision variables: the compact set may hold points at infinity that
no sequence of real points approaches. A feasible x stays feasible, but the bound from the other
side must come from real points.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import sympy as sp

from momentsip.algebra.exact import Poly, degree_in
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval
from momentsip.model.pieces import Piece


def form(p: Poly, free: Collection[int], degree: int, new: int) -> Poly:
    return Poly({m + (new,) * (degree - sum(v in free for v in m)): c for m, c in p.terms.items()})


def on_sphere(piece: Piece, free: Collection[int]) -> Piece:
    """Put the `free` variables on a half sphere, with one new variable that is 0 at infinity.

    The other variables are bounded already. Leaving them alone keeps terms that are of high
    degree only in them from making the slack vanish at infinity.
    """
    n = piece.region.n
    region = piece.region.mapped(lambda p: form(p, free, degree_in([p], free), n), n + 1)
    sphere = Poly.sum(Poly.variable(j) ** 2 for j in (*free, n)) - 1
    slacks = [*piece.parts.values(), *(p for _, p in piece.errors)]
    chart, divisor = degree_in(piece.coordinates, free), degree_in([piece.divisor], free)
    slack = max(degree_in(slacks, free), degree_in([piece.factor], free) - divisor)
    return replace(
        piece.with_slack(lambda p: form(p, free, slack, n)),
        region=region.given([Poly.variable(n)], [sphere]),
        coordinates=tuple(form(p, free, chart, n) for p in piece.coordinates),
        denominator=Poly.variable(n) ** chart,
        factor=form(piece.factor, free, slack + divisor, n),
        divisor=form(piece.divisor, free, divisor, n),
    )


def on_intervals(
    piece: Piece, span: Interval, frame: Frame, index: Sequence[sp.Expr] = ()
) -> list[Piece]:
    """Map each half-line to [-1, 1] by t = end + unit (1 + u) / (1 - u). This is exact.

    Given the `index`, the pieces know what u means.
    """
    low, high = span
    end = frame.center[0] if low is None and high is None else high if low is None else low
    unit = max(frame.radius[0], abs(frame.center[0] - end))
    u, pieces = Poly.variable(0), []
    for sign in [-1] * (low is None) + [1] * (high is None):
        image = {0: (-u + 1) * end + (u + 1) * (unit * sign), 1: -u + 1}
        forms = replace(on_sphere(piece, [0]), region=Region(2))
        mapped = forms.mapped(lambda p: p.substitute(image), 1)  # noqa: B023
        ratios = piece.in_user_terms(index, Frame((end,), (unit * sign,))) if index else ()
        meanings = tuple((s - 1) / (s + 1) for s in ratios)
        pieces.append(replace(mapped, region=Region(1, (-(u * u) + 1,)), meanings=meanings))
    return pieces
