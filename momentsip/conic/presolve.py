"""Equivalent smaller programs, each returned with the function that takes a solution back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy import sparse

from momentsip.algebra.dense import (
    Array,
    Matrix,
    as_dense,
    dot,
    independent_columns,
    largest,
    least_squares,
    mm,
    nonzero_or_one,
)
from momentsip.conic.cones import MatrixCone, Nonnegative, SecondOrder, Semidefinite, lift
from momentsip.conic.program import ConicProgram, ConicSolution, Verdict, blank_solution

Undo = Callable[[ConicSolution], ConicSolution]

SHORT_ROW = 4  # substituting from a longer equality would spoil the cones' structure
WORTH_ELIMINATING = 50  # fewer unknowns are factored faster than they are substituted
PIVOT_SHARE = 0.1  # a pivot is at least this share of its row's largest entry
RANK_WORK = 3e9  # above this many flops, dependent rows are left to regularization
INCONSISTENT = 1e-9  # dependent equalities that disagree by more have no solution


class Decided(Exception):
    """Presolve alone has settled the program."""

    def __init__(self, solution: ConicSolution) -> None:
        self.solution = solution


def _unchanged(solution: ConicSolution) -> ConicSolution:
    return solution


def substitute(p: ConicProgram, basis: Matrix, origin: Array, keep: Array) -> ConicProgram:
    """The program in w, where z = origin + basis w, with the equalities `keep`."""
    E, G = p.E[keep], sparse.csr_array(p.G @ basis)
    G.sort_indices()
    offset = p.offset + dot(p.cost, origin)
    f, h = p.f[keep] - mm(E, origin), p.h + p.G @ origin
    return ConicProgram(basis.T @ p.cost, E @ basis, f, G, h, p.cones, offset, p.unit)


def _pivots(E: Matrix, any_row: bool) -> tuple[Array, Array, Array]:
    """Rows, columns and values of entries that are alone in their column among eligible rows."""
    lengths = np.diff(E.indptr)
    entries = E.tocoo()
    eligible = np.ones(E.nnz, bool) if any_row else lengths[entries.row] <= SHORT_ROW
    row, column, value = entries.row[eligible], entries.col[eligible], entries.data[eligible]
    alone = np.bincount(column, minlength=E.shape[1])[column] == 1
    good = np.flatnonzero(
        alone & (np.abs(value) >= PIVOT_SHARE * largest(E, 1)[row] * (not any_row))
    )
    good = good[np.lexsort((-column[good], -np.abs(value[good]) * any_row))]
    chosen = good[np.unique(row[good], return_index=True)[1]]
    return row[chosen], column[chosen], value[chosen]


def eliminate(p: ConicProgram, any_row: bool = False) -> tuple[ConicProgram, Undo]:
    """Solve equalities for variables that only they contain.

    When the unknown is a whole polynomial between two others, this finds z2 = w - z1 and halves
    the Schur complement.
    """
    n = len(p.cost)
    if n <= WORTH_ELIMINATING and not any_row:
        return p, _unchanged
    E = sparse.csr_array(p.E, copy=True)
    E.eliminate_zeros()
    rows, columns, values = _pivots(E, any_row)
    if not len(rows):
        return p, _unchanged
    free, keep = np.setdiff1d(np.arange(n), columns), np.setdiff1d(np.arange(len(p.f)), rows)
    place = sparse.csr_array((1 / values, (columns, np.arange(len(rows)))), (n, len(rows)))
    basis = sparse.eye_array(n, format="csr")[:, free] - place @ E[rows][:, free]
    origin = place @ p.f[rows]

    def undo(s: ConicSolution) -> ConicSolution:
        y = np.zeros(len(p.f))
        y[keep] = s.y
        rest = p.cost * (not s.is_ray) - p.G.T @ p.lower(s.duals) - E.T @ y
        y[rows] = rest[columns] / values
        return replace(s, z=origin * (not s.is_ray) + basis @ s.z, y=y)

    return substitute(replace(p, E=E), basis, origin, keep), undo


def independent_rows(p: ConicProgram) -> tuple[ConicProgram, Undo]:
    """Scale the equalities and drop those that others imply. Raises `Decided` if they clash."""
    count, n = p.E.shape
    if not count:
        return p, _unchanged
    scale = 1 / nonzero_or_one(largest(p.E, 1))
    E, f = p.E * scale[:, None], p.f * scale
    keep = np.arange(count)
    if count * count * n > RANK_WORK:
        E = sparse.csr_array(E) if sparse.issparse(E) else E
    else:
        E = as_dense(E)
        keep = independent_columns(E.T, 1e-13)
        if len(keep) < count:
            miss = f - mm(E, least_squares(E, f))
            if np.abs(miss).max() > INCONSISTENT * np.abs(f).max():
                ray = scale * miss / dot(miss, miss)
                raise Decided(replace(blank_solution(p, Verdict.INFEASIBLE), y=ray, error=0.0))

    def undo(s: ConicSolution) -> ConicSolution:
        y = np.zeros(count)
        y[keep] = s.y
        return replace(s, y=y * scale)

    return replace(p, E=E[keep], f=f[keep]), undo


def without_equalities(p: ConicProgram) -> ConicProgram:
    """The program on the solution space of all its equalities. There is no way back."""
    p = eliminate(replace(p, E=sparse.csr_array(p.E)), any_row=True)[0]
    p = independent_rows(p)[0]
    count, n = p.E.shape
    if not count:
        return p
    q, r, order = scipy.linalg.qr(as_dense(p.E), mode="economic", pivoting=True)
    solved = scipy.linalg.solve_triangular(r[:, :count], np.column_stack([r[:, count:], q.T @ p.f]))
    body = solved[:, :-1] * (np.abs(solved[:, :-1]) > 1e-15)
    basis = sparse.vstack([sparse.csr_array(-body), sparse.eye_array(n - count)], format="csr")
    origin = np.concatenate([solved[:, -1], np.zeros(n - count)])
    back = np.argsort(order)
    return substitute(p, basis[back], origin[back], np.zeros(0, int))


def with_idle_variable(p: ConicProgram) -> tuple[ConicProgram, Undo]:
    """A program with no unknowns left still has cones to test, and solvers want an unknown."""
    G = sparse.csr_array(([1.0], ([len(p.h)], [0])), (len(p.h) + 1, 1))
    cones = (*p.cones, Nonnegative(1))
    padded = ConicProgram(np.ones(1), np.zeros((0, 1)), p.f, G, np.append(p.h, 0), cones, p.offset)
    return padded, lambda s: replace(s, z=s.z[:0], duals=s.duals[:-1])


def explicit(p: ConicProgram) -> ConicProgram:
    """The same program with every matrix cone given by its entries."""
    if all(isinstance(c, Semidefinite | Nonnegative | SecondOrder) for c in p.cones):
        return p
    maps = [c.explicit() if isinstance(c, MatrixCone) else sparse.eye_array(c.dim) for c in p.cones]
    spread = sparse.block_diag(maps, format="csr")
    cones = tuple(
        Semidefinite(c.count, c.size) if isinstance(c, MatrixCone) else c for c in p.cones
    )
    return replace(p, G=sparse.csr_array(spread @ p.G), h=spread @ p.h, cones=cones)


def dual_unknowns(p: ConicProgram) -> int:
    """How many unknowns the dual has once its equalities are solved."""
    entries = sum(
        c.count * c.size * (c.size + 1) // 2 if isinstance(c, MatrixCone) else c.dim
        for c in p.cones
    )
    return entries + len(p.f) - len(p.cost)


def dualize(original: ConicProgram) -> tuple[ConicProgram, Undo]:
    """The dual as a program of the same form. Its optimum is minus the original's."""
    p = explicit(original)
    parts = []
    for cone in p.cones:
        if isinstance(cone, Semidefinite):
            i, j = np.triu_indices(cone.size)
            number = np.zeros((cone.size, cone.size), int)
            number[i, j] = number[j, i] = np.arange(len(i))
            columns = (number.ravel() + len(i) * np.arange(cone.count)[:, None]).ravel()
            parts.append(sparse.csr_array((np.ones(cone.dim), (np.arange(cone.dim), columns))))
        else:
            parts.append(sparse.eye_array(cone.dim))
    unpack = sparse.csr_array(sparse.block_diag(parts))
    count, packed = len(p.f), unpack.shape[1]
    G = sparse.hstack([sparse.csr_array((len(p.h), count)), unpack], format="csr")
    E = sparse.hstack([sparse.csr_array(p.E.T), p.G.T @ unpack], format="csr")
    cost = np.concatenate([-p.f, unpack.T @ p.h])
    dual = ConicProgram(cost, E, p.cost, G, np.zeros(len(p.h)), p.cones, -p.offset, p.unit)
    swapped = {Verdict.INFEASIBLE: Verdict.UNBOUNDED, Verdict.UNBOUNDED: Verdict.INFEASIBLE}

    def undo(s: ConicSolution) -> ConicSolution:
        x = unpack @ s.z[count : count + packed]
        duals = [lift(c, x[r]) for c, r in zip(p.cones, p.spans)]
        verdict = swapped.get(s.verdict, s.verdict)
        return replace(s, verdict=verdict, z=-s.y, y=s.z[:count], duals=duals)

    return dual, undo
