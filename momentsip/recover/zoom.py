"""A smaller box that holds every minimizer, read off a certificate.

If f - bound = v'Xv + (terms that are nonnegative on the set), every point that beats a known one
has v'Xv <= gap. Cauchy and Schwarz then bound each linear form in v, so each coordinate. Solving
again on that box regains the digits that a wide range of values costs.
"""

from __future__ import annotations

import numpy as np

from momentsip.algebra.dense import Array, cholesky, invert_lower
from momentsip.relax.module import Multiplier

RIDGE = 1e-13  # added to X so that its inverse can be trusted; the gap grows to match
SAFETY = 1.5
NARROWEST = 1e-4  # of the old box: one step goes no further


def minimizer_box(
    squares: list[Multiplier], grams: list[Array], gap: float, n: int, reach: float
) -> tuple[Array, Array]:
    """Lowest and highest coordinates. `reach` bounds the coordinates beforehand."""
    low, high = np.full(n, -np.inf), np.full(n, np.inf)
    for square, gram in zip(squares, grams):
        if square.weight.degree:
            continue
        degrees = square.rows.sum(axis=1)
        linear, constant = np.flatnonzero(degrees == 1), np.flatnonzero(degrees == 0)
        if not len(linear):
            continue
        ridge = RIDGE * max(np.trace(gram), 1e-300)
        try:
            root = invert_lower(cholesky((gram + ridge * np.eye(len(gram)))[None]))[0]
        except np.linalg.LinAlgError:
            continue
        forms, centres = root[:, linear], np.zeros(len(linear))
        if len(constant):
            one = root[:, constant[0]]
            centres = one @ forms / (one @ one)
            forms = forms - np.outer(one, centres)
        room = gap + ridge * float(np.sum(reach ** (2.0 * degrees)))
        halves = np.maximum(SAFETY * np.sqrt(room) * np.linalg.norm(forms, axis=0), NARROWEST)
        own = square.variables[square.rows[linear].argmax(axis=1)]
        low[own] = np.maximum(low[own], centres - halves)
        high[own] = np.minimum(high[own], centres + halves)
    return low, high
