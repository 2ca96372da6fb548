"""What a certificate holds: a problem, a claim about it, and the identities that prove the claim.

Variables are numbered: the decision variables, the index variables, the homogenizing variable,
and then the entries of the vector v that turns a matrix M into the polynomial v'Mv.
"""

from __future__ import annotations

from dataclasses import dataclass

from momentsip.algebra.exact import Poly, Rational

PolyMatrix = list[list[Poly]]  # the rows of a symmetric matrix, each up to the diagonal
Gram = list[list[Rational]]  # likewise

NONNEGATIVE, ZERO, SEMIDEFINITE = KINDS = "nonnegative", "zero", "semidefinite"


@dataclass(frozen=True)
class Relation:
    """The denominator is not zero, and `matrix / denominator` is as `kind` says.

    A single polynomial is a matrix with one entry.
    """

    kind: str
    matrix: PolyMatrix
    denominator: Poly | None = None


@dataclass(frozen=True)
class Constraint:
    """A relation for all values of `index` in a union of basic sets; finite if `index` is empty."""

    relation: Relation
    index: tuple[int, ...] = ()
    union: tuple[tuple[Relation, ...], ...] = ((),)


@dataclass(frozen=True)
class RationalProblem:
    """Minimize `sign * objective / denominator` under the constraints."""

    variables: list[str]
    index_variables: list[str]
    sign: int
    objective: Poly
    denominator: Poly | None
    constraints: list[Constraint]

    @property
    def homogenizer(self) -> int:
        """The number of the homogenizing variable."""
        return len(self.variables) + len(self.index_variables)

    def names(self) -> list[str]:
        """The name of every variable that a proof may use."""
        size = max((len(c.relation.matrix) for c in self.constraints), default=0)
        vector = [f"_v{i}" for i in range(size)]
        return [*self.variables, *self.index_variables, "_h", *vector]


@dataclass(frozen=True)
class Squares:
    """The product of the inequalities `weight`, times the sum of G_ab basis_a basis_b.

    With `matrix`, each term has the further factor M[rows_a][rows_b] from that hypothesis.
    """

    weight: list[int]
    basis: list[Poly]
    gram: Gram
    matrix: int | None = None
    rows: list[int] | None = None


@dataclass(frozen=True)
class Combination:
    """Weighted squares, plus multiples (number of an equality, polynomial) of the equalities."""

    squares: list[Squares]
    multiples: list[tuple[int, Poly]]


@dataclass(frozen=True)
class Homogenization:
    """`frames` gives a (center, scale) for each variable that goes on the sphere."""

    degree: int
    frames: dict[int, tuple[Rational, Rational]]


@dataclass(frozen=True)
class Proof:
    """A combination that equals the target. Each lemma first adds an inequality.

    `denominator` is a number s, with a proof that s times the target's denominator is at least 1.
    """

    combination: Combination
    lemmas: tuple[tuple[Poly, Combination], ...] = ()
    homogenization: Homogenization | None = None
    denominator: tuple[Rational, Proof] | None = None


@dataclass(frozen=True)
class Content:
    """The claim is that no feasible point is better than `bound` or, given a `point`, that this
    point is feasible and no worse than `bound`."""

    statement: RationalProblem
    bound: Rational
    point: list[Rational] | None
    proofs: list[Proof]
