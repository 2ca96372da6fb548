"""Further interior-point steps in extended precision, for bounds closer than doubles resolve.

    minimize c.u   such that   A(X) + F u = b,  X semidefinite;     S = A*(z),  F'z = -c

The steps are Mehrotra's, in the HKM direction, from the floating-point solution moved a little way
into the cones. Balls are used as plain floating-point numbers: the result is checked exactly later.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from flint import arb, arb_mat, fmpq

from momentsip.algebra.balls import precision
from momentsip.algebra.dense import Array, independent_columns
from momentsip.algebra.exact import Rational
from momentsip.certify.system import Approximation, System, Values, Vector

Balls = Any  # flint.arb_mat

BITS = 256
LEAST_GAP = 1e-28  # the Newton system's condition is about 1 / gap**2
MAX_STEPS = 100
PATIENCE = 8  # steps in which the gap must halve
MAX_ENTRIES = 2e6  # equations times matrix entries; a step then takes some ten seconds
COLD_ENTRIES = 1e5  # the same for a cold start, which takes five times the steps
RETREAT = 1e-7  # the least distance from the boundary at the start
WARM_ERROR = 1e-5  # a floating-point solution with a larger error is no place to start
FAR = 1e10  # a cold start must be larger than the solution, which bad scaling can make large
OUT_OF_REACH = 1e-3  # a gap this small beside what is missing means that it will stay missing
STEP_SHARE = 0.95


def _work(system: System) -> int:
    entries = sum(table.size + len(system.rows) // 16 for table in system.tables)
    return len(system.rows) * entries + (len(system.rows) + len(system.free)) ** 3 // 100


def _balls(array: Array) -> Balls:
    rows, columns = array.shape if array.ndim == 2 else (len(array), 1)
    return arb_mat(rows, columns, array.ravel().tolist())


def _array(matrix: Balls) -> Array:
    out = np.empty(matrix.nrows() * matrix.ncols(), object)
    out[:] = matrix.entries()
    return out.reshape(matrix.nrows(), matrix.ncols())


def _reshaped(matrix: Balls, rows: int, columns: int) -> Balls:
    return arb_mat(rows, columns, matrix.entries())


def _symmetric(matrix: Balls) -> Balls:
    return ((matrix + matrix.transpose()) * 0.5).mid()


def _sum(terms: Iterable[Any]) -> Any:
    first, *rest = terms
    return sum(rest, first)


def _inverse_root(matrix: Balls) -> Balls:
    """The inverse of the Cholesky factor. Raises `ZeroDivisionError` outside the cone."""
    n = matrix.nrows()
    factor: list[list[Any]] = []
    for row in matrix.tolist():
        new: list[Any] = []
        for entry, above in zip(row, factor):
            new.append(((entry - sum(a * b for a, b in zip(new, above))) / above[-1]).mid())
        pivot = (row[len(new)] - sum(a * a for a in new)).mid()
        if not pivot > 0:
            raise ZeroDivisionError
        factor.append([*new, pivot.sqrt().mid()])
    full = arb_mat([row + [0] * (n - len(row)) for row in factor])
    return full.solve(_balls(np.eye(n)), algorithm="approx").mid()


def _longest(roots: list[Balls], steps: list[Balls]) -> float:
    """A length, at most one, that keeps the matrices with these inverse roots inside the cones."""
    least = -STEP_SHARE
    for root, step in zip(roots, steps):
        scaled = _array(root * step * root.transpose()).astype(float)
        if not np.isfinite(scaled).all():
            raise ZeroDivisionError
        least = min(least, scipy.linalg.eigvalsh(scaled)[0])
    return -STEP_SHARE / least


class _Map:
    """The matrices A_i of one block, each as a row of `wide` and stacked in `tall`."""

    def __init__(self, system: System, table: Array) -> None:
        self.size, self.count = len(table), len(system.rows)
        place = {row: i for i, row in enumerate(system.rows)}
        entries = np.zeros((self.count, self.size, self.size), object)
        for (a, b), j in np.ndenumerate(table):
            for row, c in system.columns[j].items():
                if row in place:
                    entries[place[row], a, b] = arb(c if a == b else c / 2).mid()
        self.wide = _balls(entries.reshape(self.count, -1))
        self.tall = _balls(entries.reshape(-1, self.size))

    def lower(self, matrix: Balls) -> Balls:
        return self.wide * _reshaped(matrix, self.size**2, 1)

    def lift(self, z: Balls) -> Balls:
        return _reshaped(z.transpose() * self.wide, self.size, self.size).mid()

    def schur(self, X: Balls, inverse: Balls) -> Balls:
        left = _reshaped((self.tall * X).mid(), self.count, self.size**2)
        right = _array((self.tall * inverse).mid()).reshape(self.count, self.size, self.size)
        return left * _balls(right.transpose(2, 1, 0).reshape(-1, self.count))


class _Step(NamedTuple):
    X: list[Balls]
    S: list[Balls]
    z: Balls
    u: Balls


class _Solver:
    def __init__(self, system: System, cost: Vector) -> None:
        self.system = system
        self.maps = [_Map(system, table) for table in system.tables]
        columns = system.matrix()[system.free].toarray().T
        columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
        self.free = [system.free[i] for i in independent_columns(columns, 1e-14)]
        self.F = arb_mat([[system.columns[j].get(i, 0) for j in self.free] for i in system.rows])
        self.b = arb_mat([[system.right[i]] for i in system.rows])
        self.c = arb_mat([[cost.get(j, 0)] for j in self.free])
        self.order = sum(map(len, system.tables))

    def begin(self, start: Approximation, depth: float) -> None:
        """Start this far inside the cones."""

        def inside(matrix: Array) -> Balls:
            spectrum = scipy.linalg.eigvalsh(matrix)
            shift = depth + 1e-14 * abs(spectrum[-1]) - 2 * min(spectrum[0], 0)
            return _balls(matrix + shift * np.eye(len(matrix)))

        self.z, self.u = _balls(start.moments), _balls(start.values[self.free])
        self.X = [inside(start.values[table]) for table in self.system.tables]
        self.S = [inside(_array(A.lift(self.z)).astype(float)) for A in self.maps]

    def gap(self, X: list[Balls], S: list[Balls]) -> float:
        return float(sum((x * s).trace() for x, s in zip(X, S)))

    def _direction(self, kkt: Balls, inverses: list[Balls], targets: list[Balls]) -> _Step:
        """The step that removes all residuals and takes X S to `targets` times S."""

        def moved(z: Balls) -> tuple[list[Balls], list[Balls]]:
            dS = [A.lift(z) - S for A, S in zip(self.maps, self.S)]
            parts = zip(targets, self.X, dS, inverses)
            return [_symmetric(T - X - X * d * inverse) for T, X, d, inverse in parts], dS

        reached = (A.lower(X + d) for A, X, d in zip(self.maps, self.X, moved(self.z)[0]))
        top = _sum(reached) + self.F * self.u - self.b
        bottom = self.F.transpose() * self.z + self.c
        right = arb_mat([*top.tolist(), *bottom.tolist()]).mid()
        solution = kkt.solve(right, algorithm="approx").mid().tolist()
        dz, du = arb_mat(solution[: self.z.nrows()]), arb_mat(solution[self.z.nrows() :])
        return _Step(*moved(self.z + dz), dz, du)

    def step(self, centre_only: bool) -> None:
        primal, dual = [*map(_inverse_root, self.X)], [*map(_inverse_root, self.S)]
        inverses = [(root.transpose() * root).mid() for root in dual]
        H = _sum(A.schur(X, inverse) for A, X, inverse in zip(self.maps, self.X, inverses))
        F, corner = _array(-self.F), np.zeros((len(self.free),) * 2, object)
        kkt = _balls(np.block([[_array(H), F], [F.T, corner]])).mid()
        gap = self.gap(self.X, self.S)
        targets = [inverse * (gap / self.order) for inverse in inverses]
        if not centre_only:
            affine = self._direction(kkt, inverses, [T * 0 for T in targets])
            length = min(_longest(primal, affine.X), _longest(dual, affine.S))
            sigma = max((1 - length) ** 2, 0.01)
            terms = zip(targets, affine.X, affine.S, inverses)
            targets = [T * sigma - dX * dS * inverse * length for T, dX, dS, inverse in terms]
        step = self._direction(kkt, inverses, targets)
        a, b = _longest(primal, step.X), _longest(dual, step.S)
        self.X = [(X + d * a).mid() for X, d in zip(self.X, step.X)]
        self.S = [(S + d * b).mid() for S, d in zip(self.S, step.S)]
        self.u, self.z = (self.u + step.u * a).mid(), (self.z + step.z * b).mid()

    def rounded(self, bits: int) -> Values:
        def short(value: Any) -> Rational:
            return fmpq((value.mid().fmpq() * 2**bits).round(), 2**bits)

        values = [fmpq(0)] * len(self.system.columns)
        for table, X in zip(self.system.tables, self.X):
            for j, value in zip(table.ravel().tolist(), X.entries()):
                values[j] = short(value)
        for j, value in zip(self.free, self.u.entries()):
            values[j] = short(value)
        return values


def _converge(solver: _Solver, enough: Rational | None, tolerance: float) -> Values | None:
    system, ready, gaps = solver.system, False, [np.inf] * PATIENCE
    for _ in range(MAX_STEPS):
        system.budget.check()
        try:
            solver.step(centre_only=ready)
        except ZeroDivisionError:
            return None
        gap = solver.gap(solver.X, solver.S)
        if not LEAST_GAP < gap < gaps[-PATIENCE] / 2:
            return None
        gaps.append(gap)
        was_ready, ready = ready, gap <= tolerance
        if enough is not None:
            missing = float((solver.c.transpose() * solver.u)[0, 0] - enough)
            ready = missing <= 0 or gap < OUT_OF_REACH * missing
        if ready:
            values = system.corrected(solver.rounded(60 - min(0, int(np.log2(gap)))))
            if values is not None and system.in_cones(values):
                return values
            ready = not was_ready  # a full centring step removes the residuals
    return None


def refine(
    system: System, cost: Vector, start: Approximation, enough: Rational | None, tolerance: float
) -> Values | None:
    """An exact solution whose cost is at most `enough`, or else as low as the system allows.

    With no such aim, stop once the gap is below `tolerance`. None if the steps stall, or if the
    system is too large for them.
    """
    depths = [max(RETREAT, 100 * start.error)] if start.error < WARM_ERROR else []
    depths += [FAR] if _work(system) <= COLD_ENTRIES else []
    if not depths or not system.tables or _work(system) > MAX_ENTRIES:
        return None
    with precision(BITS):
        solver = _Solver(system, cost)
        for depth in depths:
            solver.begin(start, depth)
            if (values := _converge(solver, enough, tolerance)) is not None:
                return values
    return None
