"""Steps from the boundary of the feasible set to just inside it.

An optimal x has slacks that touch zero, so no rounded x can be proved feasible. A neighbour at
which each slack has a small margin can.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from momentsip.algebra.dense import (
    EPS,
    Array,
    as_dense,
    least_squares,
    mm,
    nonzero_or_one,
    shortest_step,
)
from momentsip.algebra.lp import solve_lp
from momentsip.reductions.program import LinearSIP

NEAR = 1e4  # rows within so many margins of zero may be reached by the step
FINITE_MARGIN = 16 * EPS  # of a finite row's terms


def settle(sip: LinearSIP, x: Array) -> Array:
    """x with the rounding errors in its bounds removed, so that x >= 0 means what it says."""
    x = x.copy()
    for rows, both in ((sip.inequalities, False), (sip.equalities, True)):
        for row in rows[np.count_nonzero(rows[:, :-1], axis=1) == 1]:
            (j,) = np.flatnonzero(row[:-1])
            if both or row[j] * x[j] + row[-1] < 0:
                x[j] = -row[-1] / row[j] + 0.0
    return x


def onto_rows(rows: Array, x: Array) -> Array:
    """The nearest point at which these rows vanish."""
    return x - least_squares(rows[:, :-1], mm(rows, np.append(x, 1.0)), 1e-11)


def onto_finite_rows(sip: LinearSIP, x: Array) -> Array:
    """A near point that satisfies the finite rows, which x violates by a solver's tolerance."""
    held = np.zeros(len(sip.inequalities), bool)
    for _ in range(4):
        if held.any() or len(sip.equalities):
            x = onto_rows(np.vstack([sip.equalities, sip.inequalities[held]]), x)
        violated = (mm(sip.inequalities, np.append(x, 1.0)) < 0) & ~held
        if not violated.any():
            break
        held |= violated
    return x


def inward(slopes: Array, values: Array, margins: Array, equality: Array) -> Array:
    """A short step that gives each inequality its margin, as far as they allow each other."""
    chosen = equality | (values < NEAR * margins.max(initial=0))
    for _ in range(4):
        own = slopes[chosen], values[chosen], margins[chosen], equality[chosen]
        step = np.nan_to_num(shortest_step(*own)[0])
        if not (reached := ~chosen & (values + mm(slopes, step) < margins)).any():
            break
        chosen |= reached
    return step


def inward_step(sip: LinearSIP, x: Array, rows: Array, values: Array, margins: Array) -> Array:
    """The same for these rows of a program's blocks, and for its finite rows."""
    finite, point = np.vstack([sip.inequalities, sip.equalities]), np.append(x, 1.0)
    equality = np.arange(-len(rows), len(finite)) >= len(sip.inequalities)
    own = FINITE_MARGIN * mm(np.abs(finite), np.abs(point))
    slopes = np.vstack([rows, finite])[:, :-1]
    return inward(slopes, np.append(values, mm(finite, point)), np.append(margins, own), equality)


def constant_step(sip: LinearSIP, w: Array, margins: Array) -> Array | None:
    """The cheapest step that raises each slack by a constant, of at least its margin."""
    varying, constant = [sip.equalities[:, :-1]], []
    for block in sip.blocks:
        rows, is_constant = as_dense(block.data.coefficients), ~block.data.degrees.any(axis=1)
        varying.append(rows[~is_constant, :-1])
        constant.append(rows[is_constant, :-1].sum(axis=0))
    triangle = scipy.linalg.qr(np.vstack([*varying, np.zeros(len(w))]), mode="raw")[1]
    if not (basis := scipy.linalg.null_space(triangle, 1e-13)).size or not margins.max() > 0:
        return None
    slacks = np.append(-margins, np.maximum(mm(sip.inequalities, np.append(w, 1.0)), 0))
    rows = mm(np.vstack([*constant, sip.inequalities[:, :-1]]), basis)
    rows = np.column_stack([rows, slacks / margins.max()])
    lengths = nonzero_or_one(np.abs(rows[:, :-1]).max(axis=1))[:, None]
    found = solve_lp(mm(basis.T, sip.cost[:-1]), rows / lengths, bounds=(-1e12, 1e12))
    return None if found is None else margins.max() * mm(basis, found.x)
