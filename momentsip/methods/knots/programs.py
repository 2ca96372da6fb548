"""The finite programs on knots (Harris and Parrilo, section 3), in well-scaled unknowns.

With Bernstein coefficients b of the interpolant and its error bound d, a piece requires

    chords:  b0, b1 >= 0,  b0 + 3 b1 >= 4 d,  3 b0 + b1 >= 4 d;
    cubics:  4 b0 (3 b2 - 4 d - a) >= b**2,  4 b3 (3 b1 - 4 d - b) >= a**2  for some a, b (Lemma 5).

Few pieces bind, so only a working set is handed to the solver, and violated pieces join it. All
other work is one pass over the pieces, which makes the cost linear in the knots.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from momentsip.algebra.dense import Array, as_dense, nonzero_or_one
from momentsip.certify.knots import LINEAR
from momentsip.conic.cones import Nonnegative, SecondOrder
from momentsip.conic.program import ConicProgram, Verdict
from momentsip.conic.solve import solve_conic
from momentsip.local.discretization import solve_near, spread
from momentsip.methods.knots.grid import Grid
from momentsip.methods.progress import Settings
from momentsip.reductions.program import LinearSIP
from momentsip.reductions.scale import (
    Conditioned,
    condition,
    in_unknowns,
    orthonormalizer,
    unit_rows,
)

SOLVER_TOLERANCE = 1e-11
USABLE = 1e-6  # a stalled solve with a larger error says nothing
FLAT = 1e-8  # a slack counts as at least this share of its terms when it sets the scale
VANISHED = 1e-100  # x tends to zero, and the scale must not follow it into underflow
FORCED = 1e-13  # a row this small beside its piece's others is zero
WHITEN_ABOVE = 30.0  # a condition number
LEAST_SHARE = 1e-3  # of the largest slack: smaller ones weigh no more in the scaling
FINITE_WEIGHT = 1e-6  # signs such as x >= 0 say little about the size of x
SAMPLED_PIECES = 300
BATCH = 60  # pieces that join the working set at once, besides two per unknown
MAX_PASSES = 60
# The two cones of a piece, from (b0, b1, b2, b3) and from its own unknowns (a, b, d).
FROM_ENDS = np.array(
    [[1, 0, 3, 0], [1, 0, -3, 0], [0, 0, 0, 0], [0, 3, 0, 1], [0, -3, 0, 1], [0, 0, 0, 0]], float
)
FROM_LOCAL = np.array([[-1, 0, -4], [1, 0, 4], [0, 1, 0], [0, -1, -4], [0, 1, 4], [1, 0, 0]], float)


def scaled_around(grid: Grid, centre: Array, length: float = 1.0) -> Conditioned:
    """Unknowns that measure the way from a point, in units of `length` times the slack there."""
    finite, point, m = grid.finite, np.append(centre, 1.0), len(centre)
    magnitudes = grid.over_groups(grid.models.sizes)
    slacks = grid.slack(centre).models.sizes[:, 0]
    rows = np.vstack([finite.inequalities, finite.equalities])
    # A loose bound must not set the scale, so finite rows speak only for what nothing else holds.
    lone = (rows[:, :-1] * ~magnitudes[:, :-1].any(axis=0)).any(axis=1)
    summary = np.vstack([magnitudes, np.abs(rows[lone])])
    slacks_there = np.append(grid.over_groups(slacks), np.abs(rows[lone] @ point))
    summary[:, -1] = np.maximum(slacks_there, FLAT * summary @ np.abs(point))
    summary[summary[:, -1] < VANISHED * summary.max(axis=1), -1] = 0
    conditioned = condition(LinearSIP(finite.cost, summary, rows[:0], ()))
    scales = as_dense(conditioned.transform).diagonal()[:-1]

    # Each piece counts by how much a step changes its slack relatively.
    sampled = spread(np.arange(len(grid)), SAMPLED_PIECES + 4 * m)
    shares = np.maximum(slacks / nonzero_or_one(grid.largest(slacks)), LEAST_SHARE)[sampled]
    sizes = nonzero_or_one((magnitudes[:, :-1] * scales).max(axis=1, initial=0))
    sizes = sizes[grid.groups[grid.owner[sampled]]] * shares / shares.min(initial=1)
    pieces = (grid.models.coefficients[sampled] / sizes[:, None, None]).reshape(-1, m + 1)
    weights = np.where(lone, 1.0, FINITE_WEIGHT)[:, None]
    stack = np.vstack([pieces[:, :-1] * scales, weights * unit_rows(rows[:, :-1] * scales)])
    whitening = orthonormalizer(stack, WHITEN_ABOVE) if stack.any() else None
    change = (
        length
        * scales[:, None]
        * (whitening[0] * np.linalg.norm(stack, 2) if whitening else np.eye(m))
    )
    return in_unknowns(finite, np.block([[change, centre[:, None]], [np.zeros(m), np.ones(1)]]))


def directions_of(grid: Grid, scaled: Conditioned) -> Conditioned:
    """The same without constants: its points are the directions in which x can go for ever."""
    transform = scaled.transform.copy()
    transform[:, -1] = 0
    return in_unknowns(grid.finite, transform)


def with_level(rows: Array, level: Array | float) -> Array:
    """Rows with a new first unknown."""
    return np.concatenate([np.broadcast_to(level, (*rows.shape[:-1], 1)), rows], axis=-1)


@dataclass(frozen=True, eq=False)
class Request:
    """One program, within |w| <= `radius`.

    Each slack must exceed `margins` (per piece), and each row `share` of its own size. If
    `elastic`, a level that is added to every slack is minimized in place of the cost.
    """

    scaled: Conditioned
    radius: float
    margins: Array
    share: float = 0.0
    elastic: bool = False


class Programs:
    """Solves requests on a grid, and counts the iterations."""

    def __init__(self, grid: Grid, settings: Settings) -> None:
        self.grid, self.settings, self.iterations = grid, settings, 0

    def _piece_rows(self, request: Request, pieces: Array, levels: Array) -> tuple[Array, Array]:
        own = self.grid.models[pieces].trimmed().coefficients @ request.scaled.transform
        ends, bends = (matrix @ own for matrix in self.grid.rule.maps(own.shape[1]))
        # A row that the equalities force to zero can have no margin.
        equalities = request.scaled.program.equalities
        free = ends - ends @ np.linalg.pinv(equalities) @ equalities
        largest = np.abs(ends).max(axis=(1, 2))[:, None]
        has_room = np.abs(free).max(axis=2) > FORCED * largest
        ends[..., -1] -= request.share * largest * has_room + request.margins[pieces, None]
        if request.elastic:
            ends, bends = with_level(ends, levels[pieces, None, None]), with_level(bends, 0.0)
        sizes = np.abs(np.concatenate([ends, bends], axis=1)).max(axis=(1, 2), keepdims=True)
        return ends / nonzero_or_one(sizes), bends / nonzero_or_one(sizes)

    def _finite_program(self, request: Request) -> LinearSIP:
        program, m = request.scaled.program, request.scaled.program.count
        box = np.column_stack([np.vstack([np.eye(m), -np.eye(m)]) / request.radius, np.ones(2 * m)])
        rows = np.vstack([program.inequalities, box])
        if not request.elastic:
            return replace(program, inequalities=rows)
        cost = np.eye(1, m + 2)[0]
        rows = np.vstack([with_level(rows, 0.0), cost + cost[::-1]])
        return LinearSIP(cost, rows, with_level(program.equalities, 0.0), ())

    def _by_chords(self, program: LinearSIP, ends: Array, bends: Array) -> Array | None:
        mixed = np.array([[0.25, 0.75], [0.75, 0.25]]) @ ends
        parts = ends, mixed[:, :, None] - bends[:, None], program.inequalities
        rows = np.vstack([part.reshape(-1, program.count + 1) for part in parts])
        rows = np.vstack([rows, program.equalities])
        free = np.arange(len(rows))[::-1] < len(program.equalities)
        found = solve_near(program.cost, rows, free, np.zeros(program.count), self.settings.budget)
        return None if found is None else found.x

    def _by_cubics(self, program: LinearSIP, ends: Array, bends: Array) -> Array | None:
        count, width = len(ends), program.count + 1
        bends = np.pad(bends, ((0, 0), (0, 1), (0, 0)))  # the zero row says d >= 0
        shared = [program.inequalities, -bends, FROM_ENDS @ ends]
        rows = np.vstack([part.reshape(-1, width) for part in shared])
        own = [np.tile([0.0, 0.0, 1.0], (bends.shape[1], 1)), FROM_LOCAL]
        local = [sparse.kron(sparse.eye_array(count), part, format="csr") for part in own]
        local.insert(0, sparse.csr_array((len(program.inequalities), 3 * count)))
        cones = Nonnegative(len(rows) - 6 * count), SecondOrder(2 * count, 3)
        conic = ConicProgram(
            np.pad(program.cost[:-1], (0, 3 * count)),
            np.pad(program.equalities[:, :-1], ((0, 0), (0, 3 * count))),
            -program.equalities[:, -1],
            sparse.hstack([sparse.csr_array(rows[:, :-1]), sparse.vstack(local)], format="csr"),
            rows[:, -1],
            cones if count else cones[:1],
        )
        found = solve_conic(conic, self.settings.solver, SOLVER_TOLERANCE, self.settings.budget)
        self.iterations += found.iterations
        stalled = found.verdict is Verdict.STALLED and found.error < USABLE
        return found.z[: program.count] if stalled or found.verdict is Verdict.OPTIMAL else None

    def _joining(self, values: Array, eligible: Array) -> Array:
        """Of the eligible pieces, the lowest dips of the values, and others evenly spread."""
        padded = np.pad(np.where(eligible, values, np.inf), 1, constant_values=np.inf)
        dips = np.flatnonzero(eligible & (values <= padded[:-2]) & (values <= padded[2:]))
        count = BATCH + 2 * self.grid.finite.count
        lowest = dips[np.argsort(values[dips])[:count]]
        return np.union1d(lowest, spread(np.flatnonzero(eligible), count))

    def solve(self, request: Request) -> tuple[Array, float] | None:
        """The solution w and the level (0 unless elastic); None if there seems to be none."""
        grid, transform = self.grid, request.scaled.transform
        program = self._finite_program(request)
        sizes = np.abs(grid.models.coefficients @ transform).max(axis=(1, 2))
        levels = nonzero_or_one(grid.largest(sizes))
        start = grid.slack(transform[:-1, -1], transform[-1, -1])
        pieces = self._joining(start.lower / levels, np.ones(len(grid), bool))
        pieces = np.union1d(pieces, self._joining(start.lower, start.lower < 2 * start.loss))
        method = self._by_chords if grid.rule == LINEAR else self._by_cubics
        for _ in range(MAX_PASSES):
            self.settings.budget.check()
            z = method(program, *self._piece_rows(request, pieces, levels))
            if z is None:
                return None
            w, level = (z[1:], z[0]) if request.elastic else (z, 0.0)
            slack = grid.slack(request.scaled.outer(w), transform[-1, -1])
            values = slack.lower / levels + level
            violated = values < 0
            violated[pieces] = False
            if not violated.any():
                break
            pieces = np.union1d(pieces, self._joining(values, violated))
        return w, level
