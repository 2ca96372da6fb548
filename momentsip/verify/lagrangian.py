"""Weak duality for a slack on a convex set: the certificate of a robust counterpart.

Where g_k >= 0 and h_j = 0, the slack is at least itself less the sums of w_k g_k and of v_j h_j,
for w >= 0. A concave g_k is below each of its tangents, which may stand in for it. For an affine
slack what is left is then affine, and is bounded on the set's box.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, Rational, rational
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval
from momentsip.verify.boxes import upper_bound
from momentsip.verify.exact import Arithmetic, is_semidefinite


@lru_cache(maxsize=16)
def is_concave(g: Poly) -> bool:
    """Decided up to degree two."""
    curved = {m: c for m, c in g.terms.items() if len(m) > 1}
    if g.degree > 2 or all(m[0] == m[1] for m in curved):
        return g.degree <= 2 and all(c < 0 for c in curved.values())
    used = sorted({v for m in curved for v in m})
    form = [[-g.coefficient(j, i) * (1 + (i == j)) for j in used if j <= i] for i in used]
    return is_semidefinite(form, Arithmetic())


def _tangent(g: Poly, point: Array) -> Poly:
    """Of a quadratic: at (a, b), y z becomes a z + b y - a b."""
    at, terms = [*map(rational, point.tolist())], {m: c for m, c in g.terms.items() if len(m) < 2}
    for m, c in g.terms.items():
        if len(m) == 2:
            (i, j), a, b = m, at[m[0]] * c, at[m[1]] * c
            for key, value in (((j,), a), ((i,), b), ((), -a * at[j])):
                terms[key] = terms.get(key, 0) + value
    return Poly(terms)


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """`weights` are for the region's inequalities and then its equalities.

    The curved inequalities, by number, have `points` at which their tangents are taken.
    """

    region: Region
    weights: Array
    points: dict[int, Array]

    def bound(self, slack: Poly, box: Sequence[Interval]) -> Rational | None:
        """A lower bound on the slack, on the region's part in the box."""
        count, terms = len(self.region.inequalities), [-slack]
        polys = (*self.region.inequalities, *self.region.equalities)
        weights = self.weights[: len(polys)]
        signed = np.where(np.arange(len(weights)) < count, weights > 0, weights != 0)
        for k in np.flatnonzero(signed & np.isfinite(weights)).tolist():
            g, weight, point = polys[k], float(weights[k]), self.points.get(k, np.zeros(0))
            has_point = len(point) == self.region.n and np.isfinite(point).all()
            terms.append(
                (_tangent(g, point) if has_point and k < count and is_concave(g) else g) * weight
            )
        most = upper_bound(Poly.sum(terms), box)
        return None if most is None else -most
