"""What a method may hand to the ledger. A claim is data, and may be as wrong as it likes.

All claims are about minimizing. One with `numerical` may fall back on the floating-point check.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import ONE, Poly, Rational
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval
from momentsip.model.exact import Constraint
from momentsip.model.pieces import Piece
from momentsip.verify.goals import Certificate
from momentsip.verify.gram import Putinar
from momentsip.verify.nodes import Node
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.spatial.cuts import Request
from momentsip.verify.spatial.graph import Graph


class IndexPoint(NamedTuple):
    """A point in or just beside a constraint's set; for a matrix M, also a vector v for v'Mv.

    One `at_rest` lies beside a common zero of what multiplies the unknown polynomials: an
    equilibrium, in control. They then drop out of its row exactly, though it may be irrational.
    """

    constraint: Constraint
    point: tuple[Rational, ...]
    vector: tuple[Rational, ...] = ()
    at_rest: bool = False

    def __hash__(self) -> int:
        """By numerators, since FLINT's rationals are slow to hash."""
        return hash((id(self.constraint), *(int(v.numerator) for v in self.point + self.vector)))


@dataclass(frozen=True, eq=False)
class Point:
    """A feasible point lies beside `neighbour`, which by default is x. Then x is reported.

    The neighbour is moved onto the finite constraints and the further linear `equalities`.
    `certificates` are for its slacks, and with `search` a method may be asked for others.
    `contacts` are where the slacks are least.
    """

    x: Array
    neighbour: Sequence[Rational] | None = None
    certificates: Sequence[Certificate] = ()
    equalities: Sequence[Poly] = ()
    contacts: Sequence[IndexPoint] = ()
    search: bool = False
    numerical: bool = False


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Weights on index points, and then on the verifier's finite rows, that give the cost.

    With `farkas` they give zero instead, and show that no point is feasible.
    """

    points: Sequence[IndexPoint]
    weights: Array
    farkas: bool = False
    numerical: bool = False


@dataclass(frozen=True, eq=False)
class Ray:
    """A direction that lowers the cost and that every linear constraint allows."""

    direction: Sequence[Rational]
    certificates: Sequence[Certificate] = ()
    numerical: bool = False


@dataclass(frozen=True, eq=False)
class Curve:
    """As t grows, the curve stays in the node and takes the objective to minus infinity.

    Its n coordinates are polynomials in the n of a true point beside `base`, in t and in 1/t.
    """

    node: Node
    coordinates: Sequence[Poly]
    base: Sequence[Rational]


@dataclass(frozen=True, eq=False)
class Bound:
    """The objective is at least `level` on the node, which is empty if that is infinite.

    A certificate that falls a little short gives a lower level. `contacts` are points of the
    node, for the numerical check.
    """

    node: Node
    level: float | Rational
    certificate: Certificate | None = None
    contacts: Sequence[Sequence[Rational]] = ()
    numerical: bool = False


@dataclass(frozen=True, eq=False)
class Sublevel:
    """Tighten the node's box to the points with an objective of at most `level`.

    That is done by propagation, or by a certificate for the objective less `certified`.
    """

    node: Node
    level: float
    certificate: Putinar | None = None
    certified: float = 0.0


@dataclass(frozen=True, eq=False)
class Split:
    """Branch on the sign of a polynomial: first nonpositive, then nonnegative."""

    node: Node
    wall: Poly


@dataclass(frozen=True, eq=False)
class IndexMap:
    """An index point as a function of x. The coordinate `solved`, if any, is over `denominator`."""

    images: Mapping[int, Poly]
    solved: int = -1
    denominator: Poly = ONE

    def __call__(self, p: Poly) -> Poly:
        """p at the point, times a power of the denominator."""
        if self.solved >= 0:
            p = p.cleared(self.solved, Poly.variable(self.solved), self.denominator)
        return p.substitute(self.images)


@dataclass(frozen=True, eq=False)
class Cut:
    """In the box, a feasible x has a negative guard or slack(x, q(x)) >= 0 on a joint `piece`.

    Where the slack is no polynomial in x, `approximation` is one that is close to it on the box.
    """

    box: Sequence[Interval]
    piece: Piece
    q: IndexMap
    guards: Sequence[Poly] = ()
    approximation: Poly | None = None


@dataclass(frozen=True, eq=False)
class Restrict:
    """The node's feasible points lie in this region: its constraints are the node's own, or cuts.

    `numerator` is a polynomial close to that of the objective.
    """

    node: Node
    region: Region
    numerator: Poly


@dataclass(frozen=True, eq=False)
class Narrow:
    """Tighten a cell by propagation, for the points with an objective of at most `level`."""

    cell: Cell
    level: float


@dataclass(frozen=True, eq=False)
class Strengthen:
    """Add the requested cuts to a cell, which keeps those of a mask, or all."""

    cell: Cell
    requests: Sequence[Request]
    keep: Array | None = None


@dataclass(frozen=True, eq=False)
class Duals:
    """Weights on a cell's rows. One set bounds the objective; several tighten or empty the box."""

    cell: Cell
    weights: Array


@dataclass(frozen=True, eq=False)
class Bisect:
    """Split a cell at a value of one column; with None, by the factors of a product that is 0."""

    cell: Cell
    column: int
    at: float | None


@dataclass(frozen=True, eq=False)
class Instance:
    """A for-all constraint at one point of its set becomes a row of a graph."""

    graph: Graph
    place: IndexPoint


@dataclass(frozen=True, eq=False)
class Lemma:
    """The node's problem is the subproblem of another ledger, whose bounds it takes."""

    node: Node
    ledger: Any


Claim = (
    Point
    | Multipliers
    | Ray
    | Curve
    | Bound
    | Sublevel
    | Split
    | Cut
    | Restrict
    | Narrow
    | Strengthen
    | Duals
    | Bisect
    | Instance
    | Lemma
)
