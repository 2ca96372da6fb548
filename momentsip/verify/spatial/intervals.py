"""Arrays of intervals, of shape (2, N), rounded outward.

An end is zero, infinite, or between SMALLEST and LARGEST in size. Products of three such numbers
neither overflow nor underflow, so every rounding error is relative.
"""

from __future__ import annotations

import numpy as np

from momentsip.algebra.dense import EPS, Array

SMALLEST, LARGEST = 1e-100, 1e100
SIDES = np.array([[-1.0], [1.0]])


def outward(box: Array) -> Array:
    """Intervals that hold the true ones, if these took up to three operations. NaN is unknown."""
    ends = box * SIDES  # now both ends are upper bounds
    ends *= 1 + np.copysign(2 * EPS, ends)
    size = np.abs(ends)
    if (odd := ~(size <= LARGEST) | ((size < SMALLEST) & (size > 0))).any():
        v, small = ends[odd], size[odd] < 1
        ends[odd] = np.where(v < 0, np.where(small, 0, -LARGEST), np.where(small, SMALLEST, np.inf))
    return ends * SIDES


def around(middle: Array, radius: Array) -> Array:
    return outward(middle + SIDES * radius)


def times(a: Array, b: Array) -> Array:
    """Before rounding. Zero times infinity is zero."""
    corners = (a[:, None] * b).reshape(4, -1)
    corners[np.isnan(corners)] = 0.0
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def squared(a: Array) -> Array:
    """Before rounding."""
    return np.array([np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])]) ** 2


def divided(a: Array, b: Array) -> Array:
    """All q with q b = a, before rounding."""
    sign = np.where(b[0] >= 0, 1.0, -1.0)
    out = times(a, sign / np.abs(b[::-1]))
    one_sided, apart = (b[0] >= 0) | (b[1] <= 0), (a[0] > 0) | (a[1] < 0)
    return np.where((b[0] > 0) | (b[1] < 0) | (one_sided & apart), out, SIDES * np.inf)


def magnitudes(box: Array) -> Array:
    return np.maximum(-box[0], box[1])


def narrow(box: Array, columns: Array, found: Array) -> None:
    """Intersect in place. A column may come several times."""
    np.maximum.at(box[0], columns, found[0])
    np.minimum.at(box[1], columns, found[1])


def is_empty(box: Array) -> bool:
    return bool((box[0] > box[1]).any())
