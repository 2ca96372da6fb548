"""The check of a certificate, in integer and rational arithmetic alone.

A claim breaks into obligations "target >= 0 wherever the hypotheses hold". Each is proved by

    target = sum of (product of inequalities) * b'Gb  +  sum of equality * polynomial

with every G positive semidefinite: a weighted sum of squares, as in Papp and Yildiz,
*Sum-of-squares optimization without semidefinite programming*, 7.3. Nothing here depends on how
the identity was found.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from flint import fmpz_mat

from momentsip.algebra.exact import ONE, Monomial, Poly, Rational
from momentsip.errors import ProblemTooLargeError
from momentsip.verify.identities import (
    NONNEGATIVE,
    SEMIDEFINITE,
    ZERO,
    Combination,
    Content,
    Gram,
    Homogenization,
    PolyMatrix,
    Proof,
    RationalProblem,
    Relation,
    Squares,
)

Item = TypeVar("Item")

GUESS_BITS = 400  # the precision of a trial Cholesky factor; it affects speed only


class Flaw(Exception):
    """A step of the proof does not hold."""


class Arithmetic:
    """Exact products, counted so that a short file cannot ask for a long computation.

    A unit of `allowance` is about one operation on short numbers.
    """

    def __init__(self, allowance: float = math.inf) -> None:
        self.allowance = allowance

    def spend(self, units: int) -> None:
        self.allowance -= units
        if self.allowance < 0:
            raise ProblemTooLargeError(
                "The certificate asks for far more arithmetic than a file of its size can need, "
                "so it was not checked."
            )

    def counted(self, value: Rational) -> Rational:
        self.spend(1 + (value.height_bits() ** 2 >> 21))
        return value

    def dot(self, pairs: Iterable[tuple[Poly, Poly]]) -> Poly:
        """The sum of the products of the pairs."""
        total: dict[Monomial, Rational] = {}
        for left, right in pairs:
            degree = left.degree + right.degree
            self.spend((1 + len(left.terms)) * (1 + len(right.terms)) * (1 + degree // 32))
            for a, p in left.terms.items():
                for b, q in right.terms.items():
                    m = tuple(sorted(a + b))
                    total[m] = self.counted(total.get(m, 0) + self.counted(p * q))
        return Poly(total)

    def product(self, *factors: Poly) -> Poly:
        result = ONE
        for factor in factors:
            result = self.dot([(result, factor)])
        return result

    def substitute(self, p: Poly, values: Mapping[int, Rational]) -> Poly:
        total: dict[Monomial, Rational] = {}
        for m, c in p.terms.items():
            for v in m:
                c = self.counted(c * values.get(v, 1))
            rest = tuple(v for v in m if v not in values)
            total[rest] = self.counted(total.get(rest, 0) + c)
        return Poly(total)


class Hypotheses(NamedTuple):
    """Polynomials that are nonnegative, polynomials that are zero, and semidefinite matrices."""

    inequalities: list[Poly]
    equalities: list[Poly]
    matrices: list[PolyMatrix]

    def given(self, *inequalities: Poly) -> Hypotheses:
        return self._replace(inequalities=[*self.inequalities, *inequalities])

    def mapped(self, change: Callable[[Poly], Poly]) -> Hypotheses:
        matrices = [[list(map(change, row)) for row in matrix] for matrix in self.matrices]
        return Hypotheses(
            [*map(change, self.inequalities)], [*map(change, self.equalities)], matrices
        )


class Obligation(NamedTuple):
    """Where the hypotheses hold, the denominator is not zero and target / denominator >= 0."""

    label: str
    target: Poly
    denominator: Poly | None
    hypotheses: Hypotheses
    is_equality: bool = False  # the obligation for minus the target stands next to this one


def _hypotheses(relations: Iterable[Relation], arithmetic: Arithmetic) -> Hypotheses:
    found: dict[str, list] = {NONNEGATIVE: [], ZERO: [], SEMIDEFINITE: []}
    for r in relations:
        # N / D has the sign of N * D, and is zero only where N is.
        factor = ONE if r.denominator is None or r.kind == ZERO else r.denominator
        matrix = [[arithmetic.product(factor, entry) for entry in row] for row in r.matrix]
        found[r.kind].append(matrix if r.kind == SEMIDEFINITE else matrix[0][0])
    return Hypotheses(found[NONNEGATIVE], found[ZERO], found[SEMIDEFINITE])


def _targets(relation: Relation, first: int, arithmetic: Arithmetic) -> list[Poly]:
    """Polynomials that are nonnegative when the relation holds, and only then."""
    if relation.kind != SEMIDEFINITE:
        p = relation.matrix[0][0]
        return [p, -p] if relation.kind == ZERO else [p]
    terms = (
        (entry, Poly.variable(first + i) * Poly.variable(first + j) * (1 if i == j else 2))
        for i, row in enumerate(relation.matrix)
        for j, entry in enumerate(row)
    )
    return [arithmetic.dot(terms)]


def obligations(
    statement: RationalProblem, bound: Poly, at_point: bool, arithmetic: Arithmetic
) -> Iterator[Obligation]:
    """What proves a claim. For a claim about a point, its values have still to be put in."""
    s = statement
    scaled = bound if s.denominator is None else arithmetic.product(bound, s.denominator)
    excess = (s.objective - scaled) * s.sign
    if not at_point:
        finite = (c.relation for c in s.constraints if not c.index)
        yield Obligation("the objective", excess, s.denominator, _hypotheses(finite, arithmetic))
        return
    yield Obligation("the objective", -excess, s.denominator, Hypotheses([], [], []))
    for number, constraint in enumerate(s.constraints, 1):
        relation = constraint.relation
        targets = _targets(relation, s.homogenizer + 1, arithmetic)
        for basic_set in constraint.union:
            known = _hypotheses(basic_set, arithmetic)
            for target in targets:
                label = f"constraint {number}"
                yield Obligation(label, target, relation.denominator, known, len(targets) > 1)


def homogenized(
    target: Poly, known: Hypotheses, how: Homogenization, h: int, arithmetic: Arithmetic
) -> tuple[Poly, Hypotheses]:
    """The obligation on a half sphere, which implies the original one.

    Each real point y has a positive multiple (h, h y) of (1, y) on the sphere, and there every
    polynomial made homogeneous is its value at y times a power of h.
    """

    def degree(*polys: Poly) -> int:
        return max((sum(v in how.frames for v in m) for p in polys for m in p.terms), default=0)

    def form(p: Poly, d: int) -> Poly:
        arithmetic.spend(len(p.terms) * (1 + d))
        return Poly(
            {
                tuple(sorted(m + (h,) * (d - sum(v in how.frames for v in m)))): c
                for m, c in p.terms.items()
            }
        )

    def matrix_form(matrix: PolyMatrix) -> PolyMatrix:
        d = degree(*(entry for row in matrix for entry in row))
        return [[form(entry, d) for entry in row] for row in matrix]

    if degree(target) > how.degree:
        raise Flaw("the degree of homogenization is too low")
    new = Poly.variable(h)
    axes = [(Poly.variable(v) - new * c) * (1 / s) for v, (c, s) in how.frames.items()]
    sphere = arithmetic.dot((axis, axis) for axis in [new, *axes]) - 1
    return form(target, how.degree), Hypotheses(
        [*(form(g, degree(g)) for g in known.inequalities), new],
        [*(form(e, degree(e)) for e in known.equalities), sphere],
        [matrix_form(matrix) for matrix in known.matrices],
    )


def _has_dominant_remainder(gram: Gram, arithmetic: Arithmetic) -> bool:
    """Whether a multiple of G is FF' plus a diagonally dominant matrix, for a guessed F."""
    n = len(gram)
    bits = max(entry.height_bits() for row in gram for entry in row)
    arithmetic.spend(n**3 * (1 + (bits**2 >> 21)) // 16)
    scale = 4 ** (min(bits, GUESS_BITS) + 32)
    whole = [[int((entry * scale).floor()) for entry in row] for row in gram]
    shift = 4 * n * (math.isqrt(max(abs(row[-1]) for row in whole)) + 1)
    factor: list[list[int]] = []
    for row in whole:
        new: list[int] = []
        for entry, above in zip(row, factor):
            new.append((entry - sum(map(operator.mul, new, above))) // above[-1])
            if new[-1] ** 2 > row[-1]:
                return False
        pivot = row[-1] - shift - sum(entry * entry for entry in new)
        if pivot < 1:
            return False
        factor.append([*new, math.isqrt(pivot)])
    # Only the rest of this function needs to be right. Rounding down moved each entry by under 1.
    F = fmpz_mat([row + [0] * (n - len(row)) for row in factor])
    full = fmpz_mat([[whole[max(i, j)][min(i, j)] for j in range(n)] for i in range(n)])
    remainder = (full - F * F.transpose()).tolist()
    return all(2 * row[i] >= sum(map(abs, row)) + n for i, row in enumerate(remainder))


def is_semidefinite(gram: Gram, arithmetic: Arithmetic) -> bool:
    """Decided exactly, by symmetric elimination unless a quicker sufficient test succeeds."""
    if len(gram) > 1 and _has_dominant_remainder(gram, arithmetic):
        return True
    rows = [list(row) for row in gram]
    while rows:
        *last, pivot = rows.pop()
        if pivot < 0 or (pivot == 0 and any(last)):
            return False
        for row, entry in zip(rows, last):
            if entry:
                ratio = entry / pivot
                row[:] = [arithmetic.counted(a - ratio * b) for a, b in zip(row, last)]
    return True


def _pick(items: list[Item], number: int) -> Item:
    if not 0 <= number < len(items):
        raise Flaw("it refers to a hypothesis that does not exist")
    return items[number]


def _sum_of_squares(term: Squares, known: Hypotheses, arithmetic: Arithmetic) -> Poly:
    if not is_semidefinite(term.gram, arithmetic):
        raise Flaw("a Gram matrix is not positive semidefinite")
    matrix = None if term.matrix is None else _pick(known.matrices, term.matrix)

    def entry(a: int, b: int) -> Poly:
        value = Poly.constant(term.gram[a][b] * (1 if a == b else 2))
        if matrix is None or term.rows is None:
            return value
        # By the Schur product theorem, these entries again form a semidefinite matrix.
        low, high = sorted((term.rows[a], term.rows[b]))
        return arithmetic.product(value, _pick(_pick(matrix, high), low))

    return arithmetic.dot(
        (left, arithmetic.dot((entry(a, b), term.basis[b]) for b in range(a + 1)))
        for a, left in enumerate(term.basis)
    )


def _check_identity(
    target: Poly, combination: Combination, known: Hypotheses, arithmetic: Arithmetic
) -> None:
    pairs = [(_pick(known.equalities, i), multiplier) for i, multiplier in combination.multiples]
    for term in combination.squares:
        weight = arithmetic.product(*(_pick(known.inequalities, i) for i in term.weight))
        pairs.append((weight, _sum_of_squares(term, known, arithmetic)))
    if arithmetic.dot(pairs) != target:
        raise Flaw("the two sides of the identity differ")


def check_proof(task: Obligation, proof: Proof, h: int, arithmetic: Arithmetic) -> None:
    """Raises `Flaw`. `h` is the number of the homogenizing variable."""
    target, known = task.target, task.hypotheses
    if (task.denominator is None) != (proof.denominator is None):
        raise Flaw("a denominator and the proof of its sign must come together")
    if task.denominator is not None and proof.denominator is not None:
        scale, inner = proof.denominator
        positive = arithmetic.product(Poly.constant(scale), task.denominator)
        check_proof(Obligation(task.label, positive - 1, None, known), inner, h, arithmetic)
        target, known = arithmetic.product(Poly.constant(scale), target), known.given(positive)
    if proof.homogenization is not None:
        target, known = homogenized(target, known, proof.homogenization, h, arithmetic)
    for lemma, combination in proof.lemmas:
        _check_identity(lemma, combination, known, arithmetic)
        arithmetic.spend(len(known.inequalities) // 64)
        known = known.given(lemma)
    _check_identity(target, proof.combination, known, arithmetic)


def at_values(task: Obligation, change: Callable[[Poly], Poly]) -> Obligation:
    """The obligation with a substitution made in all its polynomials."""
    return task._replace(
        target=change(task.target),
        denominator=None if task.denominator is None else change(task.denominator),
        hypotheses=task.hypotheses.mapped(change),
    )


def find_flaw(content: Content, arithmetic: Arithmetic) -> str | None:
    """The first step that fails, in words; None if the claim is proved."""
    statement, proofs = content.statement, iter(content.proofs)
    values = dict(enumerate(content.point or []))
    bound = Poly.constant(content.bound)
    for task in obligations(statement, bound, content.point is not None, arithmetic):
        if (proof := next(proofs, None)) is None:
            return f"There is no proof for {task.label}."
        task = at_values(task, lambda p: arithmetic.substitute(p, values))
        try:
            check_proof(task, proof, statement.homogenizer, arithmetic)
        except Flaw as flaw:
            return f"In the proof for {task.label}, {flaw}."
    return None if next(proofs, None) is None else "There are more proofs than the claim needs."
