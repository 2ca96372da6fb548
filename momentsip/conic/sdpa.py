"""The sparse SDPA file format.

The format has no equalities and no constant. Equalities are solved, never written as two
inequalities, which would leave no interior. The constant becomes one more variable t >= constant,
or is left to the reader of a scaled file.
"""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np
from scipy import sparse

from momentsip.algebra.dense import independent_columns
from momentsip.conic.cones import Nonnegative, Semidefinite
from momentsip.conic.presolve import (
    RANK_WORK,
    Decided,
    explicit,
    with_idle_variable,
    without_equalities,
)
from momentsip.conic.program import ConicProgram
from momentsip.errors import ModelError


def _in_standard_form(program: ConicProgram) -> ConicProgram:
    try:
        p = without_equalities(explicit(program))
    except Decided:
        raise ModelError(
            "The relaxation's equalities contradict each other, so there is no SDP to write. "
            "Call solve() to learn whether the problem is infeasible or unbounded."
        ) from None
    if p.G.shape[0] * p.G.shape[1] ** 2 >= RANK_WORK:
        return p
    keep = independent_columns(np.vstack([p.G.toarray(), p.cost]), 1e-13)  # or solvers refuse it
    return replace(p, G=p.G[:, keep], cost=p.cost[keep])


def _write(p: ConicProgram, path: str | os.PathLike[str], comment: str = "") -> None:
    sizes: list[int] = []
    places = []
    for cone in p.cones:
        if isinstance(cone, Semidefinite):
            block, i, j = np.indices((cone.count, cone.size, cone.size)).reshape(3, -1)
            places.append([block + len(sizes), i, j])
            sizes += [cone.size] * cone.count
        else:
            places.append([np.full(cone.dim, len(sizes)), *[np.arange(cone.dim)] * 2])
            sizes.append(-cone.dim)
    block, i, j = np.hstack(places) + 1
    matrices = sparse.hstack([sparse.csr_array(-p.h[:, None]), p.G]).tocsc().tocoo()
    upper = (i <= j)[matrices.row] & (matrices.data != 0)
    row = matrices.row[upper]
    columns = matrices.col[upper], block[row], i[row], j[row], matrices.data[upper]
    with open(path, "w", encoding="ascii") as out:
        out.write(f"{comment}{len(p.cost)}\n{len(sizes)}\n{' '.join(map(str, sizes))}\n")
        out.write(" ".join(map(repr, p.cost.tolist())) + "\n")
        out.writelines(" ".join(map(repr, e)) + "\n" for e in zip(*(c.tolist() for c in columns)))


def write_sdpa(
    program: ConicProgram, path: str | os.PathLike[str], scale: float, shift: float
) -> None:
    """Write a file whose optimum is `scale` (positive) times the program's, plus `shift`."""
    p = _in_standard_form(program)
    G = sparse.block_diag([p.G, sparse.eye_array(1)], "csr")
    cost, h = np.append(scale * p.cost, 1.0), np.append(p.h, -(scale * p.offset + shift))
    _write(replace(p, cost=cost, G=G, h=h, cones=(*p.cones, Nonnegative(1))), path)


def write_scaled_sdpa(
    program: ConicProgram, path: str | os.PathLike[str], scale: float, shift: float
) -> tuple[float, float]:
    """Write a file whose costs are of size one. Returns `scale` and `shift` for its optimum."""
    p = _in_standard_form(program)
    p = p if len(p.cost) else with_idle_variable(p)[0]
    unit = float(np.abs(p.cost).max(initial=0)) or 1.0
    scale, shift = float(scale * unit), float(scale * p.offset + shift)
    comment = f"* value = scale * optimum + shift\n* scale = {scale!r}\n* shift = {shift!r}\n"
    _write(replace(p, cost=p.cost / unit), path, comment)
    return scale, shift
