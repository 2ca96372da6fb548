"""Bound tightening by interval arithmetic, forward and backward through a graph."""

from __future__ import annotations

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.verify.spatial.graph import Frozen
from momentsip.verify.spatial.intervals import (
    divided,
    is_empty,
    magnitudes,
    narrow,
    outward,
    squared,
    times,
)
from momentsip.verify.spatial.rows import Rows

SWEEPS = 12
PROGRESS = 0.8  # a sweep is repeated if it takes some width below this share


def by_rows(box: Array, rows: Rows) -> bool:
    """Each term of an inequality makes up for the most that the others give. False if empty."""
    a = rows.coefficients
    most = times(a, box[:, rows.column])[1]
    endless = most == np.inf
    most[endless] = 0.0
    total = rows.sums(most) + rows.roundings * rows.sums(np.abs(most))
    count = rows.sums(endless)
    if ((total < 0) & (count == 0)).any():
        return False
    own = (count[rows.row] == endless) & ((a[0] > 0) | (a[1] < 0))
    quotients = (most - total[rows.row])[own] / a[:, own]
    found = np.array([quotients.min(axis=0), quotients.max(axis=0)])
    found[(a[0, own] > 0).astype(int), np.arange(found.shape[1])] = np.nan
    narrow(box, rows.column[own], outward(found))
    return not is_empty(box)


def _by_products(box: Array, graph: Frozen) -> None:
    (k, i, j), (s, t) = graph.products, graph.squares
    if len(k):
        narrow(box, k, outward(times(box[:, i], box[:, j])))
        both = divided(box[:, np.concatenate([k, k])], box[:, np.concatenate([j, i])])
        narrow(box, np.concatenate([i, j]), outward(both))
    if len(s):
        narrow(box, s, outward(squared(box[:, t])))
        inner, outer = outward(np.sqrt(np.maximum(box[:, s], 0)))
        low = np.where(box[0, t] > -inner, inner, -outer)
        narrow(box, t, np.array([low, np.where(box[1, t] < inner, -inner, outer)]))


def _by_functions(box: Array, graph: Frozen, seen: dict[int, list], backward: bool) -> None:
    for k, j, f in graph.applications:
        (low, least), (high, most) = state = box[:, [j, k]].tolist()
        if seen.get(k) == state or low > high:
            continue
        image = f.image(low, high)
        if backward and (least > image[0] or most < image[1] or low < f.least_argument):
            low, high = f.preimage(low, high, (least, most))
        ends = outward(np.array([[low, image[0]], [high, image[1]]]))
        narrow(box, np.array([j, k]), ends)
        seen[k] = box[:, [j, k]].tolist() if [low, high] == [state[0][0], state[1][0]] else []


def _by_gaps(box: Array, graph: Frozen) -> None:
    for j, low, high in graph.gaps:
        if low < box[0, j] < high:
            box[0, j] = high
        if low < box[1, j] < high:
            box[1, j] = low


def propagate(box: Array, graph: Frozen, rows: Rows, backward: bool = True) -> bool:
    """Shrink the box in place, under inequalities. False if it holds no point.

    Only going `backward` through a function keeps its argument to its domain.
    """
    seen: dict[int, list] = {}
    narrow(box, graph.zeros, np.zeros((2, len(graph.zeros))))
    for _ in range(SWEEPS):
        before, ends = box[1] - box[0], np.isfinite(box).sum()
        _by_gaps(box, graph)
        _by_products(box, graph)
        _by_functions(box, graph, seen, backward)
        if is_empty(box) or not by_rows(box, rows):
            return False
        shrunk = (box[1] - box[0] < PROGRESS * before) & (before > 1e-12 * magnitudes(box))
        if not shrunk.any() and np.isfinite(box).sum() == ends:
            break
    _by_gaps(box, graph)
    return not is_empty(box)


def by_leading_terms(box: Array, rows: Rows) -> None:
    """First bounds on unbounded columns, from inequalities that each lean on one of them.

    Such a row says +-z_j >= -b - rho M, where M is the largest |z| among the unbounded columns
    that it has and rho is at rounding level. If each of these has both its ends from the box or
    from a row, then M <= max |b| / (1 - max rho).
    """
    a, z = rows.coefficients, box[:, rows.column]
    most = times(a, z)[1]
    endless, sizes, slopes = most == np.inf, magnitudes(a), np.maximum(a[0], -a[1])
    most[endless] = 0.0
    total = rows.sums(most) + rows.roundings * rows.sums(np.abs(most))
    wanted = (slopes > 0) & np.isinf(np.where(a[0] > 0, z[0], z[1]))
    found: dict[tuple[int, int], tuple[float, set[int]]] = {}
    for r in np.unique(rows.row[wanted]):
        lead = np.argmax(slopes * (wanted & (rows.row == r)))
        others = np.setdiff1d(np.flatnonzero(endless & (rows.row == r)), [lead])
        if sizes[others].sum() < slopes[lead] / 4:
            end, b = (int(rows.column[lead]), int(a[0, lead] < 0)), abs(total[r] - most[lead])
            own = b / slopes[lead], set(rows.column[others].tolist())
            found[end] = min(own, found.get(end, own), key=lambda row: row[0])
    while found:
        held = np.isfinite(box)
        held[[side for _, side in found], [j for j, _ in found]] = True
        kept = {end: row for end, row in found.items() if held[:, [*row[1]]].all()}
        if len(kept) == len(found):
            columns = np.array([j for j in {j for j, _ in found} if held[:, j].all()], int)
            stated = np.abs(box[:, columns])
            radius = 2 * max(
                stated[np.isfinite(stated)].max(initial=0), *(b for b, _ in found.values())
            )
            narrow(box, columns, outward(np.outer([-radius, radius], np.ones(len(columns)))))
            return
        found = kept
