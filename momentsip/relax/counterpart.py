"""The robust counterpart of a program whose slacks are affine in the index.

On the set of A u + a >= 0, E u + e = 0 and |L_k u + l_k| <= 1, the slack b + c.u is nonnegative
exactly when there are lambda >= 0, nu and t_k >= |v_k| with

    c = A' lambda + E' nu + sum of L_k' v_k,    b >= a.lambda + e.nu + sum of (t_k + l_k.v_k).

That is conic duality (Ben-Tal and Nemirovski, *Robust solutions of uncertain linear programs*).
The multipliers of these two lines are a mass, and that mass times the worst index point.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from momentsip.algebra.dense import Array, Matrix, as_dense, eigh, least_squares, mm
from momentsip.algebra.exact import Poly, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.lp import solve_lp
from momentsip.algebra.region import Region
from momentsip.budget import Budget
from momentsip.conic.cones import Cone, Nonnegative, SecondOrder, Semidefinite
from momentsip.conic.program import ConicProgram, ConicSolution, Verdict, blank_solution
from momentsip.conic.solve import solve_conic
from momentsip.reductions.program import Block, LinearSIP
from momentsip.verify.lagrangian import Lagrangian

FLAT = 1e-13  # of the largest curvature
TOLERANCE = 1e-12  # the verifier pays for each residual with the set's whole width
INSIDE = 1e-14  # how far a worst point is taken into its set
WEIGHTLESS = 1e-9  # of the largest mass


class NoCounterpart(Exception):
    """A quadratic inequality is no ellipsoid or cylinder with interior."""


class Ellipsoid(NamedTuple):
    """Inequality `number` of a region is `depth` (1 - |L u + l|**2). `rows` is [L, l]."""

    number: int
    rows: Matrix
    depth: float


def _ellipsoid(number: int, g: Poly, n: int) -> Ellipsoid:
    form, slope = np.zeros((n, n)), np.zeros(n)
    for m, c in g.terms.items():
        if len(m) == 2:
            form[m] = -to_float(c)
        elif m:
            slope[m] = to_float(c)
    if np.count_nonzero(form) == np.count_nonzero(form.diagonal()):
        bends, axes = form.diagonal(), np.eye(n)
    else:
        (bends,), (axes,) = eigh((form + form.T)[None] / 2)
    curved, slope = bends > FLAT * bends.max(), mm(axes.T, slope)
    roots = np.sqrt(bends[curved])
    shift = -slope[curved] / roots / 2
    depth = to_float(g.coefficient()) + shift @ shift
    if not depth > 0 or np.abs(slope[~curved]).max(initial=0) > FLAT:
        raise NoCounterpart
    rows = np.column_stack([axes.T[curved] * roots[:, None], shift]) / np.sqrt(depth)
    return Ellipsoid(number, sparse.csr_array(rows), depth)


def _linear(polys: Sequence[Poly], n: int) -> Matrix:
    entries = [
        (to_float(c), k, m[0] if m else n) for k, p in enumerate(polys) for m, c in p.terms.items()
    ]
    values, rows, columns = np.reshape(entries, (-1, 3)).T
    return sparse.csr_array((values, (rows.astype(int), columns.astype(int))), (len(polys), n + 1))


class ConvexSet:
    """A region in frame coordinates. `rows` and `equalities` multiply (u, 1)."""

    def __init__(self, region: Region, frame: Frame, budget: Budget) -> None:
        self.budget = budget
        self.frame, self.n, count = frame, region.n, len(region.inequalities)
        polys = [*map(frame.pull, (*region.inequalities, *region.equalities))]
        self._norms = np.array([to_float(p.norm()) or 1.0 for p in polys])
        polys = [p.normalized() for p in polys]
        self._linear = [k for k in range(count) if polys[k].degree <= 1]
        self.rows = _linear([polys[k] for k in self._linear], self.n)
        self.equalities = _linear(polys[count:], self.n)
        curved = (k for k in range(count) if polys[k].degree > 1)
        self.ellipsoids = [_ellipsoid(k, polys[k], self.n) for k in curved]

    @cached_property
    def stacked(self) -> Matrix:
        """What each multiplier multiplies: lambda, nu, then t and v for each ellipsoid."""
        one = sparse.eye_array(1, self.n + 1, k=self.n)
        cones = (rows for e in self.ellipsoids for rows in (one, e.rows))
        return sparse.vstack([self.rows, self.equalities, *cones], "csr")

    @cached_property
    def cones(self) -> tuple[Cone, ...]:
        own = (SecondOrder(1, e.rows.shape[0] + 1) for e in self.ellipsoids)
        return (Nonnegative(self.rows.shape[0]), *own)

    @cached_property
    def signed(self) -> Array:
        """The multipliers that lie in the `cones`."""
        free = self.rows.shape[0] + np.arange(self.equalities.shape[0])
        return np.delete(np.arange(self.stacked.shape[0]), free)

    def _slacks(self, u: Array) -> Array:
        point = np.append(u, 1.0)
        inside = (1 - np.linalg.norm(e.rows @ point) for e in self.ellipsoids)
        return np.array([*(self.rows @ point), *inside])

    def lowest(self, slope: Array) -> Array | None:
        """A point at which slope.u is least. For a slope of zero it is well inside."""
        rows, E = self.stacked[self.signed], self.equalities
        data = E[:, :-1], -E[:, -1:].toarray()[:, 0], rows[:, :-1], rows[:, -1:].toarray()[:, 0]
        program = ConicProgram(slope, *data, tuple(c for c in self.cones if c.dim))
        found = solve_conic(program, budget=self.budget)
        return None if found.is_ray or found.verdict is Verdict.FAILED else found.z

    @cached_property
    def _middle(self) -> Array | None:
        origin = np.zeros(self.n)
        is_inside = self._slacks(origin).min(initial=1) > 0 and not self.equalities.shape[0]
        return origin if is_inside else self.lowest(origin)

    @cached_property
    def star(self) -> Array:
        """Points in opposite pairs around the middle, which span the set."""
        if self._middle is None:
            return np.zeros((0, self.n))
        steps = scipy.linalg.null_space(self.equalities[:, :-1].toarray()).T
        curved = (np.linalg.norm(e.rows[:, :-1] @ steps.T, axis=0) for e in self.ellipsoids)
        rates = np.vstack([np.abs(self.rows[:, :-1] @ steps.T), *curved])
        room = self._slacks(self._middle)[:, None] / np.maximum(rates, FLAT)
        steps = steps * room.min(axis=0, initial=2.0)[:, None] / 2
        return self._middle + np.vstack([steps, -steps])

    def inward(self, u: Array) -> Array:
        """A point that misses the set by a solver's error, moved towards the set's middle."""
        if self._middle is None:
            return u
        here, there = self._slacks(u), self._slacks(self._middle)
        short = (here < INSIDE) & (there > np.sqrt(INSIDE))
        share = ((INSIDE - here[short]) / (there - here)[short]).max(initial=0)
        return u + share * (self._middle - u)

    def certificate(self, multipliers: Array, region: Region) -> Lagrangian:
        """t + v.(L u + l) >= 0 is the tangent at the point where L u + l = -v / |v|."""
        weights, points, at = np.zeros(len(self._norms)), {}, len(self._linear)
        weights[self._linear], free = multipliers[:at], self.equalities.shape[0]
        weights[len(weights) - free :], at = multipliers[at : at + free], at + free
        for number, rows, depth in self.ellipsoids:
            v, rows = multipliers[at + 1 : at + 1 + rows.shape[0]], rows.toarray()
            at, length = at + 1 + len(v), float(np.linalg.norm(v)) or 1.0
            points[number] = self.frame.outer(
                least_squares(rows[:, :-1], -v / length - rows[:, -1])
            )
            weights[number] = np.linalg.norm(v) / (2 * depth)
        return Lagrangian(region, weights / self._norms, points)


def _coefficients(block: Block) -> Matrix:
    """What (w, 1) contributes to each coefficient of (u, 1), or to each entry of a matrix."""
    data, n, size = block.data, block.domain.n, block.size
    terms = np.arange(len(data.slots))
    if size:
        i, j = np.sort(np.where(data.degrees > 0, data.slots, -1))[:, -2:].T - n
        places, terms = np.append(i * size + j, j * size + i), np.tile(terms, 2)
    else:
        places = np.where(data.degrees.any(axis=1), (data.slots * data.degrees).sum(axis=1), n)
    shape = size**2 or n + 1, len(data.slots)
    gather = sparse.csr_array((np.full(len(terms), 0.5 if size else 1.0), (places, terms)), shape)
    return gather @ sparse.csr_array(data.coefficients)


def _by_simplex(p: ConicProgram, first: int, budget: Budget) -> ConicSolution:
    """The sign of a variable from the `first` on is a bound, whose multiplier is not returned."""
    starts = p.G.indptr[:-1].clip(0, p.G.nnz - 1)
    is_sign = (np.diff(p.G.indptr) == 1) & (p.h == 0) & (p.G.data[starts] == 1)
    is_sign &= p.G.indices[starts] >= first
    bounds = np.full((len(p.cost), 2), np.nan)
    bounds[p.G.indices[starts[is_sign]], 0] = 0.0
    pairs = (p.G[~is_sign], p.h[~is_sign]), (p.E, -p.f)
    inequalities, equalities = (sparse.hstack([a, b[:, None]], "csr") for a, b in pairs)
    if (found := solve_lp(p.cost, inequalities, equalities, bounds, budget)) is None:
        return blank_solution(p, Verdict.FAILED)
    weights, count = np.zeros(len(p.h)), inequalities.shape[0]
    weights[~is_sign] = found.multipliers[:count]
    duals = [weights[span] for span in p.spans]
    return ConicSolution(Verdict.OPTIMAL, found.x, found.multipliers[count:], duals, 0, 0.0)


@dataclass(frozen=True, eq=False)
class Counterpart:
    """A block with no set is a finite matrix inequality. Each slack is kept above its margin."""

    sip: LinearSIP
    sets: Sequence[ConvexSet | None]
    margins: Array

    @property
    def is_linear(self) -> bool:
        return all(own and not own.ellipsoids for own in self.sets)

    @cached_property
    def _starts(self) -> list[int]:
        """Of each block's multipliers among the unknowns."""
        counts = (own.stacked.shape[0] if own else 0 for own in self.sets)
        return np.cumsum([self.sip.count, *counts]).tolist()

    def _program(self) -> ConicProgram:
        """Its cones are the finite rows, and per block the mass's and the set's, or the matrix."""
        m, width = self.sip.count, self._starts[-1] + 1
        columns = np.append(np.arange(m), width - 1)
        of_x = sparse.csr_array((np.ones(m + 1), (np.arange(m + 1), columns)), (m + 1, width))
        G, E = ([sparse.csr_array(r) @ of_x] for r in (self.sip.inequalities, self.sip.equalities))
        cones: list[Cone] = [Nonnegative(len(self.sip.inequalities))]
        for block, own, start, margin in zip(
            self.sip.blocks, self.sets, self._starts, self.margins
        ):
            slack = _coefficients(block) @ of_x
            if own is None:
                cones.append(Semidefinite(1, block.size))
                G.append(
                    slack - sparse.csr_array(margin * cones[-1].identity()[:, None]) @ of_x[-1:]
                )
                continue
            multipliers = sparse.eye_array(own.stacked.shape[0], width, k=start, format="csr")
            rest = sparse.csr_array(slack - own.stacked.T @ multipliers)
            E.append(rest[:-1])
            G += [rest[-1:] - margin * of_x[-1:], multipliers[own.signed]]
            cones += [Nonnegative(1), *own.cones]
        rows, equalities = sparse.vstack(G, "csr"), sparse.vstack(E, "csr")
        h, f = (as_dense(a[:, -1:])[:, 0] for a in (rows, -equalities))
        cost = np.append(self.sip.cost[:-1], np.zeros(width - 1 - m))
        return ConicProgram(cost, equalities[:, :-1], f, rows[:, :-1], h, tuple(cones))

    def solve(self, budget: Budget) -> ConicSolution:
        program = self._program()
        if self.is_linear:
            return _by_simplex(program, self.sip.count, budget)
        own = replace(program, cones=tuple(c for c in program.cones if c.dim))
        found = solve_conic(own, "native", TOLERANCE, budget)
        duals = iter(found.duals)
        return replace(found, duals=[next(duals) if c.dim else np.zeros(0) for c in program.cones])

    def certificates(self, solution: ConicSolution) -> list[Lagrangian]:
        own = zip(self.sip.blocks, self.sets, self._starts, self._starts[1:])
        return [s.certificate(solution.z[a:b] / k.scale, k.piece.region) for k, s, a, b in own if s]

    def worst_points(self, solution: ConicSolution) -> list[tuple[Array, Array]]:
        """Per block, the points that carry weight, and their weights."""
        found, cone, row = [], 1, len(self.sip.equalities)
        for own in self.sets:
            dual, cone = solution.duals[cone], cone + 1 + (len(own.cones) if own else 0)
            if own is None:
                (weights,), (vectors,) = eigh(dual)
                found.append((np.insert(vectors.T, 0, 0.0, axis=1), weights))
            else:
                found.append((solution.y[None, row : row + own.n] / (dual[0] or 1.0), dual))
                row += own.n
        least = WEIGHTLESS * max(weights.max() for _, weights in found)
        found = [(points[weights > least], weights[weights > least]) for points, weights in found]
        return [
            (own.inward(points[0])[None] if own and len(points) else points, weights)
            for own, (points, weights) in zip(self.sets, found)
        ]
