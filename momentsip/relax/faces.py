"""Facial reduction: smaller bases, for a program whose Gram matrices are all singular.

Solvers lose half their digits on such a program, and no rounded matrix stays in its cone. Moments z
that cost nothing, and that the unknowns do not see, give sum of <S(z), X> = 0 for every feasible X.
So the range of S(z) is a common kernel, and the bases can be cut down to its complement. What no
basis then reaches becomes an equality on the unknowns. There are two ways to such a z:

- A linear program finds those with diagonal S(z) (Permenter and Parrilo, *Partial facial
  reduction*). This includes Newton polytopes and zeros at the origin.
- An interior-point method with no cost ends in the relative interior, so it shows the whole kernel.
  That is made rational by row reduction or else by LLL, which also finds the conjugates of
  irrational zeros (Monniaux and Corbineau, *On the generation of Positivstellensatz witnesses in
  degenerate cases*).

A face only restricts the Gram matrices, so a wrong guess costs time, or a weaker bound.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg
from flint import fmpq, fmpq_mat, fmpz_mat
from scipy import sparse

from momentsip.algebra.dense import Array, as_dense, independent_columns, least_squares, mm
from momentsip.algebra.exact import Rational, to_float
from momentsip.algebra.lp import solve_lp
from momentsip.algebra.rounded import short_fraction
from momentsip.budget import Budget
from momentsip.conic.cones import Cone, Nonnegative, Semidefinite
from momentsip.conic.orthogonal import orthogonal_work
from momentsip.conic.presolve import INCONSISTENT, explicit
from momentsip.conic.primal_dual import DEAR_WORK
from momentsip.conic.program import ConicProgram, ConicSolution, Verdict, blank_solution
from momentsip.conic.solve import solve_conic

Basis = list[dict[int, Rational]]  # each new element, as a combination of a block's old ones
Face = list[Basis]  # for each matrix of each cone, and each entry of a nonnegative one

ROUNDS = 8  # of reduction; each takes one step of the singularity degree
CENTRE_TOLERANCE = 1e-13  # beyond reach on purpose: the solver returns its best iterate
COMPLEMENTARY = 1e-3  # v is in the kernel if v'Xv is below this share of v'Sv,
ZERO_EIGENVALUE = 1e-6  # and below this share of the largest eigenvalue
COINCIDENCE = 3e-3  # about the chance that a random number passes for a short fraction
NOISE = 30  # a kernel vector is good to this many square roots of the gap in the spectrum
LATTICE_SIZE, LATTICE_GAP = 60, 20  # true relations are this much shorter than chance ones
LARGEST_MOMENT = 1e4  # in the linear program: then its tolerances cannot add up to a unit


def _tables(program: ConicProgram) -> list[Array]:
    """Each block's rows of G, as a square array."""
    sizes = (c.size if isinstance(c, Semidefinite) else 1 for c in program.cones)
    rows = (np.arange(s.start, s.stop).reshape(-1, n, n) for s, n in zip(program.spans, sizes))
    return [table for stack in rows for table in stack]


def _whole(size: int) -> Basis:
    return [{a: fmpq(1)} for a in range(size)]


def _forced_diagonals(program: ConicProgram, tables: list[Array], budget: Budget) -> Array:
    """Maximize the sum of t, with 0 <= t <= 1, where S(z) is diagonal and at least diag(t)."""
    diagonal = np.concatenate([table.diagonal() for table in tables])
    others = np.concatenate([table[np.triu_indices(len(table), 1)] for table in tables])
    count, n = len(diagonal), len(program.cost)
    zero = sparse.vstack([program.G[others], program.E, program.cost[None]], "csr")
    found = solve_lp(
        np.repeat([0.0, -1.0], [n, count]),
        sparse.hstack([program.G[diagonal], -sparse.eye_array(count, count + 1)], "csr"),
        sparse.hstack([zero, sparse.csr_array((zero.shape[0], count + 1))], "csr"),
        np.repeat([[-LARGEST_MOMENT, LARGEST_MOMENT], [0, 1]], [n, count], axis=0),
        budget,
    )
    return diagonal[found.x[n:] > 0.5] if found else diagonal[:0]


def diagonal_face(program: ConicProgram, budget: Budget) -> Face | None:
    """Without the basis elements whose diagonal entries must be zero; None if there are none."""
    tables = _tables(program)
    kept = [np.arange(len(table)) for table in tables]
    while any(map(len, kept)):
        own = [table[np.ix_(k, k)] for table, k in zip(tables, kept)]
        if not len(forced := _forced_diagonals(program, own, budget)):
            break
        is_free = ~np.bincount(forced, minlength=len(program.h)).astype(bool)
        kept = [k[is_free[table.diagonal()]] for table, k in zip(own, kept)]
    if sum(map(len, kept)) == sum(map(len, tables)):
        return None
    return [[{a: fmpq(1)} for a in k.tolist()] for k in kept]


def _short_fraction(value: float, noise: float) -> Rational | None:
    for digits in range(7):
        guess = short_fraction(value, 10**digits)
        if abs(value - float(guess)) <= min(noise, COINCIDENCE / int(guess.q) ** 2):
            return guess
    return None


def _by_row_reduction(kernel: Array, noise: float) -> Basis | None:
    """The complement of the rows of `kernel`, if its echelon form has short fractions."""
    order = scipy.linalg.qr(kernel, mode="r", pivoting=True)[1]
    dropped, kept = order[: len(kernel)], np.sort(order[len(kernel) :])
    relations = scipy.linalg.solve(kernel[:, dropped], kernel[:, kept])
    basis = []
    for a, column in zip(kept.tolist(), relations.T.tolist()):
        basis.append({a: fmpq(1)})
        for b, value in zip(dropped.tolist(), column):
            if (share := _short_fraction(-value, noise)) is None:
                return None
            basis[-1] |= {b: share} if share else {}
    return basis


def _by_lattice(kernel: Array, noise: float) -> Basis | None:
    """The short integer vectors in that complement. They may span less than all of it."""
    size = kernel.shape[1]
    if size > LATTICE_SIZE:
        return None
    lattice = np.hstack([np.eye(size), np.rint(kernel.T * NOISE / noise)]).astype(np.int64)
    rows = np.array(fmpz_mat(lattice.tolist()).lll().tolist(), float)
    rows = rows[np.argsort(np.linalg.norm(rows, axis=1))]
    lengths = np.linalg.norm(rows, axis=1)[: size - len(kernel) + 1]
    if not len(gaps := np.flatnonzero(lengths[1:] > LATTICE_GAP * lengths[:-1])):
        return None
    echelon = fmpq_mat(rows[: gaps[0] + 1, :size].astype(np.int64).tolist()).rref()[0].tolist()
    return [{a: c / max(map(abs, row)) for a, c in enumerate(row) if c} for row in echelon]


def centre(program: ConicProgram, budget: Budget) -> ConicSolution:
    """Gram matrices in the relative interior of all feasible ones, if there are any."""
    return solve_conic(replace(program, f=0 * program.f), "native", CENTRE_TOLERANCE, budget)


def _kernel(gram: Array, moments: Array, zero: float) -> tuple[Array, float]:
    """Its basis as rows, and their error."""
    spectrum, vectors = scipy.linalg.eigh(gram)
    opposite = (vectors * mm(moments, vectors)).sum(axis=0)
    is_zero = spectrum <= np.minimum(zero, COMPLEMENTARY * opposite)
    count = int(np.flatnonzero(is_zero).max(initial=-1)) + 1
    gap = abs(spectrum[count - 1] / spectrum[count]) if 0 < count < len(gram) else 0.0
    return vectors[:, :count].T, NOISE * np.sqrt(max(gap, 1e-16))


def kernel_face(program: ConicProgram, inside: ConicSolution) -> Face | None:
    """The face that holds the `centre`; None if no smaller one is recognised."""
    grams, moments, tables = program.lower(inside.duals), program.G @ inside.z, _tables(program)
    zero = ZERO_EIGENVALUE * max(1.0, grams.max(initial=0))
    kernels = [_kernel(grams[table], moments[table], zero) for table in tables]
    for complement in (_by_row_reduction, _by_lattice):
        face = []
        for kernel, noise in kernels:
            count, size = kernel.shape
            found = complement(kernel, noise) if 0 < count < size else _whole(size - count)
            face.append(_whole(size) if found is None else found)
        if sum(map(len, face)) < sum(map(len, tables)):
            return face
    return None


def _matrix(basis: Basis, size: int) -> Array:
    out = np.zeros((size, len(basis)))
    for column, element in zip(out.T, basis):
        column[list(element)] = [*map(to_float, element.values())]
    return out


def _restricted(program: ConicProgram, changes: list[Array]) -> ConicProgram | None:
    """With X = T X' T' in each block, and without the moments that nothing tells apart then.

    None if the cost does: the Gram side is infeasible.
    """
    pairs = [(t, sparse.csr_array(c.T)) for t, c in zip(_tables(program), changes) if c.size]
    rows = [sparse.kron(c, c, "csr") @ program.G[table.ravel()] for table, c in pairs]
    G, E = sparse.vstack([program.G[:0], *rows], "csr"), as_dense(program.E)
    stack = np.vstack([G.toarray(), E])
    used = independent_columns(stack)
    left = program.cost - mm(stack.T, least_squares(stack[:, used].T, program.cost[used]))
    if np.abs(left).max(initial=0) > INCONSISTENT * np.abs(program.cost).max(initial=0):
        return None
    cones: list[Cone] = [
        Semidefinite(1, n) if (n := c.shape[0]) > 1 else Nonnegative(1) for _, c in pairs
    ]
    G = sparse.csr_array(G[:, used]).sorted_indices()
    own = program.cost[used], E[:, used], program.f, G, np.zeros(G.shape[0]), tuple(cones)
    return ConicProgram(*own, program.offset, program.unit)


def solve_on_face(whole: ConicProgram, tol: float, budget: Budget) -> ConicSolution | None:
    """The Gram side's solution after facial reduction, without moments.

    None if nothing reduces, or if the program is too large for the dense algebra that this takes.
    """
    if orthogonal_work(whole) > DEAR_WORK:
        return None
    program = whole = explicit(whole)
    changes = [np.eye(len(table)) for table in _tables(whole)]
    for _ in range(ROUNDS):
        face = diagonal_face(program, budget)
        if face is None and program.cones and not (inside := centre(program, budget)).is_ray:
            face = kernel_face(program, inside)
        if face is None:
            break
        bases = iter(face)
        changes = [mm(c, _matrix(next(bases), c.shape[1])) if c.size else c for c in changes]
        if (smaller := _restricted(whole, changes)) is None:
            return replace(blank_solution(whole, Verdict.UNBOUNDED), error=0.0)
        program = smaller
    if program is whole:
        return None
    found, grams = solve_conic(program, "native", tol, budget), np.zeros(len(whole.h))
    duals = (d.reshape(len(d[0]), -1) if d.ndim > 1 else d[None] for d in found.duals)
    for table, change in zip(_tables(whole), changes):
        if change.size:
            grams[table] = mm(change, mm(next(duals), change.T))
    shapes = blank_solution(whole, found.verdict)
    own = [grams[span].reshape(d.shape) for span, d in zip(whole.spans, shapes.duals)]
    return replace(found, z=shapes.z, duals=own)
