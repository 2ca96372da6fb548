"""Index points on a grid: those of its discretization, and the active ones."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from momentsip.algebra.dense import Array, nonzero_or_one
from momentsip.algebra.exact import to_float
from momentsip.algebra.rounded import snapped
from momentsip.algebra.series import Series
from momentsip.local.active import ACTIVE, ActiveSet, merge_points
from momentsip.local.discretization import fit_multipliers, spread
from momentsip.local.newton import polish
from momentsip.methods.knots.grid import Grid, Places, Slack
from momentsip.reductions.program import SNAP
from momentsip.reductions.scale import Conditioned, unit_rows
from momentsip.verify.claims import IndexPoint

STRIDES = np.array([-4e-3, -4e-4, 4e-4, 4e-3])  # further around, as shares of all pieces
POLISHINGS = 3  # a model holds only near its own piece, which a minimizer may leave
SPREAD = 40  # points along the sets, and minimizers taken at once, besides some per unknown
OFFSETS = np.array([0.0, -1e-3, 1e-3, -0.03, 0.03, -0.3, 0.3])  # around a minimizer, on its piece
OFF_JUMP = 2.0**-50  # the end of a stretch may belong to the next one

Site = tuple[int, float]  # a stretch, and a position on it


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


def sites_of(grid: Grid, places: Places) -> list[Site]:
    return list(zip(grid.owner[places.pieces].tolist(), grid.positions(places).tolist()))


def index_point(grid: Grid, site: Site, snap: bool = False) -> IndexPoint:
    stretch, constraint = grid.columns[site[0]].stretch, grid.inequalities[grid.groups[site[0]]]
    t = stretch.point(site[1])
    if snap:
        t = snapped(t, SNAP * (stretch.high - stretch.low))
    elif t not in stretch.hull:
        t = stretch.point(min(max(site[1], OFF_JUMP), 1 - OFF_JUMP))
    return IndexPoint(constraint, (t,))


class GridSites:
    """The index points of a grid, for its discretization."""

    def __init__(self, grid: Grid, scaled: Conditioned) -> None:
        self.grid, self.scaled = grid, scaled

    def rows(self, sites: Sequence[Site]) -> Array:
        owners, positions = np.array(sites).reshape(-1, 2).T
        return (
            self.grid.rows(self.grid.places(owners.astype(int), positions)) @ self.scaled.transform
        )

    def exact(self, site: Site, snap: bool) -> IndexPoint:
        return index_point(self.grid, site, snap)

    def freedom(self, site: Site) -> int:
        return int(0 < site[1] < 1)

    def neighbours(self, site: Site, distance: float) -> list[Site]:
        inside = distance < site[1] < 1 - distance
        return [(site[0], site[1] + sign * distance) for sign in (-1, 1) if inside]

    def spread(self, w: Array) -> list[Site]:
        count = SPREAD + 4 * len(w)
        pieces = spread(np.arange(len(self.grid)), count)
        s = -np.cos(np.linspace(0, np.pi, 1 + math.ceil(count / max(len(pieces), 1))))
        places = Places(np.repeat(pieces, len(s)), np.tile(s, len(pieces)))
        return list(dict.fromkeys(sites_of(self.grid, places)))

    def lowest(self, w: Array, below: float = math.inf) -> list[Site]:
        """Around the slack's minimizers."""
        places, values = _lowest(self.grid, self.scaled.outer(w))
        return sites_of(self.grid, _around(self.grid, places[values < below]))

    def violated(self, w: Array, near: Sequence[Site]) -> list[Site]:
        return self.lowest(w, 0.0)


def active_places(grid: Grid, x: Array, slack: Slack) -> Places:
    """The local minimizers of the slack that are zero as far as the knots can tell."""
    places, values = grid.minima(x)
    small = ACTIVE * grid.largest(slack.models.sizes[:, 0]) + 8 * slack.models.error[:, 0]
    binding = np.pad(np.where(slack.lower <= small, slack.loss, 0), 1)
    small += 2 * np.max([binding[:-2], binding[1:-1], binding[2:]], axis=0, initial=0)
    return places[spread(np.flatnonzero(values <= small[places.pieces]), 10 * (SPREAD + len(x)))]


def _tight_rows(grid: Grid, scaled: Conditioned, x: Array) -> Array:
    finite = grid.finite.inequalities
    tight = finite @ np.append(x, 1.0) <= ACTIVE * np.abs(finite[:, :-1]) @ scaled.sizes
    return unit_rows(finite[tight] @ scaled.transform)


def _weights(grid: Grid, scaled: Conditioned, places: Places, tight: Array, w: Array) -> Array:
    """On the places, the tight rows and the equalities."""
    program = scaled.program
    rows = np.vstack([grid.rows(places) @ scaled.transform, tight, program.equalities])
    sizes = nonzero_or_one(np.abs(rows).max(axis=1, initial=0))
    free = np.arange(len(rows))[::-1] < len(program.equalities)
    return fit_multipliers(rows / sizes[:, None], free, program.cost, w) / sizes


def _gathered(grid: Grid, places: Places, weights: Array) -> dict[int, ActiveSet]:
    owner, positions, out = grid.owner[places.pieces], grid.positions(places), {}
    for source in np.unique(grid.sources[owner]).tolist():
        own = np.flatnonzero(grid.sources[owner] == source)
        stretches = [grid.columns[j].stretch for j in owner[own]]
        points = np.array([s.points(positions[[i]]) for s, i in zip(stretches, own)])
        extent = max(to_float(s.hull[1] - s.hull[0]) for s in stretches) or 1.0
        out[source] = ActiveSet(*merge_points(points, weights[own], extent), np.zeros((0, 1)))
    return out


def _followed(grid: Grid, places: Places, x: Array) -> Places:
    """The minimizers at x that are nearest to the places."""
    found = grid.minima(x)[0]
    new, old = (2 * grid.owner[p.pieces] + grid.positions(p) for p in (found, places))
    return found[np.abs(old[:, None] - new).argmin(axis=1)]


def _polished(
    grid: Grid, scaled: Conditioned, places: Places, tight: Array, w: Array
) -> Array | None:
    """Each place is a block of its own, with its piece's model; at an end it is a finite row."""
    weights, positions = _weights(grid, scaled, places, tight, w), grid.positions(places)
    moves = (positions > 0) & (positions < 1)
    models = grid.models[places.pieces[moves]].coefficients @ scaled.transform
    sizes = nonzero_or_one(np.abs(models).max(axis=(1, 2), initial=0))
    free = Series.from_rows(np.zeros((1, 1), int), np.zeros((1, 0)), False)
    powers = np.arange(models.shape[1])[:, None]
    blocks = [
        (Series.from_rows(powers, model / size, False), free) for model, size in zip(models, sizes)
    ]
    rows = np.vstack(
        [grid.rows(places[~moves]) @ scaled.transform, tight, scaled.program.equalities]
    )
    own, rest = np.split(weights, [len(moves)])
    weights = np.concatenate([own[moves] * sizes, own[~moves], rest])
    with np.errstate(all="ignore"):
        found = polish(
            scaled.program.cost, blocks, w, list(places.s[moves, None, None]), rows, weights
        )
    return found[0] if found else None


def sharpened(grid: Grid, scaled: Conditioned, x: Array) -> tuple[Array, Places] | None:
    """The optimum near x, on which the unknowns are centred, and its active places."""
    places, tight = active_places(grid, x, grid.slack(x)), _tight_rows(grid, scaled, x)
    w = np.zeros(len(x))
    if not 0 < len(places.s) <= 2 * len(x) + 2:
        return None
    for _ in range(POLISHINGS):
        found = _polished(grid, scaled, places, tight, w)
        if found is None or not np.abs(found).max() < 1:
            return None
        w, last, places = found, places, _followed(grid, places, scaled.outer(found))
        if (last.pieces == places.pieces).all():
            break
    return w, places


def active_sets(grid: Grid, scaled: Conditioned, w: Array, places: Places) -> dict[int, ActiveSet]:
    """With the multipliers that fit the cost best."""
    weights = _weights(grid, scaled, places, _tight_rows(grid, scaled, scaled.outer(w)), w)
    return _gathered(grid, places, weights * scaled.unit)
