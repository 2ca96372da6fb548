"""What points of the index sets add to knots: the other bound, infeasibility and active sets."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from momentsip.algebra.dense import EPS, Array, least_squares, nonzero_or_one
from momentsip.algebra.exact import to_float
from momentsip.methods.knot_grid import Grid, Places, Slack
from momentsip.methods.knot_programs import (
    LP_UNIT,
    Scaled,
    scaled_around,
    spread,
    unit_rows,
    with_level,
)
from momentsip.recover.active import ActiveSet, merge_points
from momentsip.recover.discretization import combine, solve_discretized
from momentsip.recover.feasibility import ACTIVE
from momentsip.reductions.program import LinearSIP

EXCHANGES = 25
STRIDES = np.array([-4e-3, -4e-4, 4e-4, 4e-3])  # further around, as shares of all pieces
NEWTON_STEPS = 8
CONVERGED = 1e-9  # a scaled residual from which one more step reaches rounding level
SPREAD = 40  # points along the sets, and minimizers taken at once, besides some per unknown
OFFSETS = np.array([0.0, -1e-3, 1e-3, -0.03, 0.03, -0.3, 0.3])  # around a minimizer, on its piece


def _lowest(grid: Grid, x: Array) -> tuple[Places, Array]:
    """The slack's lowest local minimizers, and the values there as shares of its range."""
    places, values = grid.minima(x)
    ranges = nonzero_or_one(grid.largest(grid.slack(x).models.sizes[:, 0]))
    values = values / ranges[places.pieces]
    order = np.argsort(values)[: SPREAD + 2 * len(x)]
    return places[order], values[order]


def _around(grid: Grid, places: Places) -> Places:
    s = (places.s[:, None] + OFFSETS).ravel()
    pieces = np.repeat(places.pieces, len(OFFSETS))
    beyond = (pieces + np.sign(s).astype(int) * (np.abs(s) > 1)).clip(0, len(grid) - 1)
    s = np.where(beyond == pieces, s.clip(-1, 1), s - 2 * np.sign(s))
    # On a fine grid those are all one point to a linear program.
    strides = np.setdiff1d((STRIDES * len(grid)).astype(int), 0)
    further = (places.pieces[:, None] + strides).ravel().clip(0, len(grid) - 1)
    return Places(np.append(beyond, further), np.append(s, np.zeros(len(further))))


def _relaxed(program: LinearSIP) -> LinearSIP:
    """Minimize a level >= -1 that is added to every row."""
    cost = np.eye(1, program.count + 2)[0]
    rows = with_level(np.vstack([program.inequalities, program.equalities, -program.equalities]), 1)
    return LinearSIP(cost, np.vstack([rows, cost + cost[::-1]]), rows[:0], ())


def point_bounds(
    grid: Grid, scaled: Scaled, elastic: bool = False
) -> Iterator[tuple[float, Array]]:
    """Lower bounds on the scaled objective from more and more points, each with its x.

    If `elastic` they bound the least violation instead, so a positive one shows infeasibility.
    """
    program = _relaxed(scaled.program) if elastic else scaled.program
    m, x = scaled.program.count, scaled.transform[:-1, -1]
    count = SPREAD + 4 * m
    pieces = spread(np.arange(len(grid)), count)
    s = -np.cos(np.linspace(0, np.pi, 1 + math.ceil(count / max(len(pieces), 1))))
    found = [
        grid.rows(Places(np.repeat(pieces, len(s)), np.tile(s, len(pieces)))),
        grid.rows(_around(grid, _lowest(grid, x)[0])),
    ]
    for _ in range(EXCHANGES):
        grid.budget.check()
        stated, errors = (np.vstack(part) for part in zip(*found))
        rows = stated @ scaled.transform
        sizes = nonzero_or_one(np.abs(rows).max(axis=1))
        # A row that vanishes but for its error would pass for a constraint once it is scaled.
        sizes = np.maximum(sizes, (errors @ np.abs(scaled.transform)).max(axis=1) / ACTIVE)
        rows = with_level(rows / sizes[:, None], 1.0) if elastic else rows / sizes[:, None]
        rows[:, -1] += errors @ np.abs(np.append(x, 1.0)) / sizes
        rows = np.vstack([rows, program.inequalities])
        solved = solve_discretized(program, rows, np.zeros(program.count), LP_UNIT, grid.budget)
        if solved is None:
            return
        combination = combine(program, rows, *solved)
        last, x = x, scaled.outer(solved[0][-m:] if m else solved[0][:0])
        doubt = errors[:, :-1] @ np.abs(x - last) + EPS * np.abs(stated) @ np.abs(np.append(x, 1))
        yield combination.bound - float(combination.weights[: len(sizes)] @ (doubt / sizes)), x
        places, values = _lowest(grid, x)
        if not (values < 0).any():
            return
        found.append(grid.rows(_around(grid, places[values < 0])))


def _contacts(grid: Grid, x: Array, slack: Slack) -> Places:
    """The local minimizers of the slack that are zero as far as the knots can tell."""
    places, values = grid.minima(x)
    small = ACTIVE * grid.largest(slack.models.sizes[:, 0]) + 8 * slack.models.error[:, 0]
    binding = np.pad(np.where(slack.lower <= small, slack.loss, 0), 1)
    small += 2 * np.max([binding[:-2], binding[1:-1], binding[2:]], axis=0, initial=0)
    return places[spread(np.flatnonzero(values <= small[places.pieces]), 10 * (SPREAD + len(x)))]


def _tight_rows(grid: Grid, scaled: Scaled, x: Array) -> Array:
    finite = grid.finite.inequalities
    tight = finite @ np.append(x, 1.0) <= ACTIVE * np.abs(finite[:, :-1]) @ scaled.sizes
    return unit_rows(finite[tight] @ scaled.transform)


def _weights(grid: Grid, scaled: Scaled, places: Places, tight: Array) -> Array:
    rows = np.vstack([grid.rows(places)[0] @ scaled.transform, tight])
    return combine(scaled.program, rows, np.zeros(scaled.program.count)).weights


def _gathered(grid: Grid, places: Places, weights: Array) -> dict[int, ActiveSet]:
    owner, positions, out = grid.owner[places.pieces], grid.positions(places), {}
    for source in np.unique(grid.sources[owner]).tolist():
        own = np.flatnonzero(grid.sources[owner] == source)
        stretches = [grid.columns[j].stretch for j in owner[own]]
        points = np.array([s.points(positions[[i]]) for s, i in zip(stretches, own)])
        extent = max(to_float(s.hull[1] - s.hull[0]) for s in stretches) or 1.0
        out[source] = ActiveSet(*merge_points(points, weights[own], extent), np.zeros((0, 1)))
    return out


def active_sets(grid: Grid, scaled: Scaled, x: Array, slack: Slack) -> dict[int, ActiveSet]:
    """Where the constraints are tight at x, with the multipliers that fit the cost best."""
    places = _contacts(grid, x, slack)
    weights = _weights(grid, scaled, places, _tight_rows(grid, scaled, x))
    return _gathered(grid, places, weights * scaled.unit)


def _followed(grid: Grid, places: Places, x: Array) -> Places:
    """The minimizers at x that are nearest to the places."""
    found = grid.minima(x)[0]
    new, old = (2 * grid.owner[p.pieces] + grid.positions(p) for p in (found, places))
    return found[np.abs(old[:, None] - new).argmin(axis=1)]


def sharpened(grid: Grid, x: Array, gap: float) -> dict[int, ActiveSet] | None:
    """The active sets of the optimum near x, by Newton's method; None if it finds none.

    A contact moves with w, so its value has the curvature -a' a'^T / g'', for row a and slack g.
    """
    scaled, m = scaled_around(grid, x), len(x)
    places, tight = _contacts(grid, x, grid.slack(x)), _tight_rows(grid, scaled, x)
    weights, w = _weights(grid, scaled, places, tight), np.zeros(m)
    count, finite = len(places.s), np.vstack([tight, scaled.program.equalities])
    if not 0 < count <= 2 * m + 2:
        return None
    for _ in range(NEWTON_STEPS):
        own, point = grid.models[places.pieces], np.append(w, 1.0)
        rows, slopes, bends = (own.at(places.s, k) @ scaled.transform for k in range(3))
        positions, bend = grid.positions(places), bends @ point
        moves = (positions > 0) & (positions < 1) & (bend > 0)
        gains = np.where(moves, weights[:count], 0) / np.where(moves, bend, 1)
        hessian = slopes[:, :-1].T @ (gains[:, None] * slopes[:, :-1])
        rows = np.vstack([rows, finite])
        sizes = nonzero_or_one(np.abs(rows[:, :-1]).max(axis=1))
        jacobian = rows[:, :-1] / sizes[:, None]
        system = np.block([[hessian, -jacobian.T], [jacobian, np.zeros((len(rows),) * 2)]])
        right = np.append(
            jacobian.T @ (weights * sizes) - scaled.program.cost[:-1], -rows @ point / sizes
        )
        step = least_squares(system, right)
        w, weights = w + step[:m], weights + step[m:] / sizes
        if not np.abs(w).max() < 1:
            return None
        places = _followed(grid, places, scaled.outer(w))
        if np.abs(right).max() < CONVERGED:
            break
    else:
        return None
    moved = scaled.unit * abs(scaled.program.cost[:-1] @ w)
    signed = weights[: count + len(tight)].min() >= -ACTIVE * np.abs(weights).max()
    if not signed or moved > 2 * gap + CONVERGED * scaled.unit:
        return None
    return _gathered(grid, places, np.maximum(weights, 0) * scaled.unit)
