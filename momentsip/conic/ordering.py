"""A fill-reducing order of a symmetric pattern, and the size of its factor, without factoring."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from momentsip.algebra.dense import Array, Matrix
from momentsip.budget import Budget


def fill_reducing_order(pattern: Matrix) -> Array:
    """Each unknown's place. Nearly full rows go last: they make minimum degree quadratic."""
    degrees = np.diff(pattern.indptr)
    crowded = degrees > max(10 * np.sqrt(len(degrees)), 3 * np.median(degrees))
    rest = np.flatnonzero(~crowded)
    dominant = (pattern[rest][:, rest] + sparse.diags_array(4.0 * degrees[rest])).tocsc()
    # SciPy orders only on the way to a factor, so this asks for one that drops all it can.
    options = {"SymmetricMode": True}
    dropped = spilu(dominant, 1.0, 1, None, "MMD_AT_PLUS_A", 0.0, options=options)
    places = np.empty(len(degrees), np.int64)
    places[rest], places[crowded] = dropped.perm_c, np.arange(len(rest), len(degrees))
    return places


def column_counts(pattern: Matrix, places: Array, budget: Budget) -> Array:
    """The entries of each column of the Cholesky factor in that order, the diagonal included.

    A column's rows are its own and those of its children in the elimination tree.
    """
    size, order = len(places), np.argsort(places)
    lower = sparse.triu(pattern[order][:, order], 1, "csr")
    counts, waiting = np.arange(size, 0, -1), dict[int, set[int]]()
    for j, (start, stop) in enumerate(zip(lower.indptr.tolist(), lower.indptr[1:].tolist())):
        budget.check()
        rows = waiting.pop(j, set())
        rows.discard(j)
        rows.update(lower.indices[start:stop].tolist())
        if len(rows) + 1 == counts[j]:  # all the rest is dense
            break
        counts[j] = len(rows) + 1
        if rows:
            parent = j + 1 if j + 1 in rows else min(rows)
            smaller, waiting[parent] = sorted((rows, waiting.get(parent, set())), key=len)
            waiting[parent] |= smaller
    return counts
