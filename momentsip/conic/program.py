"""A conic program, its dual, and what a solver returns.

    minimize  cost.z + offset   such that  E z = f  and  G z + h lies in the cones
    maximize  f.y - h.x + offset   such that  G'x + E'y = cost  and  x lies in the dual cones

For a matrix cone, x is `cone.lower(X)` with X positive semidefinite.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from momentsip.algebra.dense import Array, Matrix, mm
from momentsip.conic.cones import Cone, MatrixCone


@dataclass(frozen=True, eq=False)
class ConicProgram:
    """`G` is a sparse CSR array; `E` is sparse or dense."""

    cost: Array
    E: Matrix
    f: Array
    G: Matrix
    h: Array
    cones: tuple[Cone, ...]
    offset: float = 0.0
    unit: float = 1.0  # objectives much smaller than this are judged absolutely

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of G that each cone takes."""
        ends = np.cumsum([0, *(cone.dim for cone in self.cones)]).tolist()
        return [slice(a, b) for a, b in zip(ends, ends[1:])]

    @cached_property
    def dense_flops(self) -> float:
        """Roughly, of the largest dense factorizations and products in one iteration."""
        sizes = [c.size for c in self.cones if isinstance(c, MatrixCone)]
        largest = max(sizes, default=0)
        return min(len(self.cost), largest**2) ** 3 / 3 + 30.0 * largest**3

    def lower(self, duals: list[Array]) -> Array:
        """The vector x for the cones' dual points."""
        parts = (c.lower(d) if isinstance(c, MatrixCone) else d for c, d in zip(self.cones, duals))
        return np.concatenate([np.zeros(0), *parts])

    def dual_residual(self, s: ConicSolution) -> Array:
        """cost - G'x - E'y, with x recomputed from the dual matrices; for a ray, without cost."""
        return self.cost * (not s.is_ray) - mm(self.E.T, s.y) - self.G.T @ self.lower(s.duals)


class Verdict(Enum):
    """What a solver believes. Nothing is reported to the user on its word alone."""

    OPTIMAL = "optimal"
    STALLED = "stalled"  # the best iterate, short of the tolerance
    INFEASIBLE = "infeasible"  # (y, duals) is an improving ray of the dual
    UNBOUNDED = "unbounded"  # z is an improving ray
    FAILED = "failed"  # the vectors mean nothing


@dataclass(frozen=True, eq=False)
class ConicSolution:
    """`duals` has a (count, size, size) stack per matrix cone, and a vector for the others."""

    verdict: Verdict
    z: Array
    y: Array
    duals: list[Array]
    iterations: int = 0
    error: float = np.inf  # the largest relative residual or gap
    route: str = ""  # how it was solved, for the history
    dualized: bool = False  # the dual had fewer unknowns, and was solved in its place

    @property
    def is_ray(self) -> bool:
        return self.verdict in (Verdict.INFEASIBLE, Verdict.UNBOUNDED)


def blank_solution(program: ConicProgram, verdict: Verdict) -> ConicSolution:
    """All zeros, in the right shapes."""
    duals = [
        np.zeros((c.count, c.size, c.size) if isinstance(c, MatrixCone) else c.dim)
        for c in program.cones
    ]
    return ConicSolution(verdict, np.zeros(len(program.cost)), np.zeros(len(program.f)), duals)
