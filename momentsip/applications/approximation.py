"""Best uniform, one-sided and rational approximation.

The polynomial kinds are one linear semi-infinite program each (Papp, *Semi-infinite programming
using high-degree polynomial interpolants and semidefinite programming*, 6.2). A quotient is
found on points, and such programs then bound its error and show that it has no pole.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array
from momentsip.algebra.parse import rationalized
from momentsip.algebra.polynomial import Polynomial
from momentsip.applications.domains import integrate, read_domain, read_function, values_at
from momentsip.applications.quotients import NOISE, Corrections
from momentsip.budget import Budget, OutOfTime
from momentsip.errors import ModelError
from momentsip.model.atoms import Applied, PolynomialVariable
from momentsip.model.constraints import ForAll
from momentsip.model.sets import Box, IndexSet
from momentsip.options import one_of, whole_number
from momentsip.problem import Problem, read_budget
from momentsip.result import Result
from momentsip.verify.ledger import Status, status_of_gap

KINDS = ("uniform", "lower", "upper")
MAX_DEFECT = 2
CHECKS = 4  # of a quotient, each of which may find a peak that was missed
SEARCH_SHARE = 0.4  # of the time that is left: a quotient counts only after its check
SAME_PEAK = 0.1  # of the domain's half extent
NEAR_PEAK = 1e-4  # peaks of the error within this share of the highest are contact points


@dataclass(frozen=True, eq=False, repr=False)
class Approximation:
    """A best approximation. Call it on numbers or arrays, one argument per variable.

    Attributes
    ----------
    polynomial
        The approximant, or its numerator.
    denominator
        Positive on the domain; None unless the approximant is rational.
    error
        What was minimized: the largest |f - p|, or for a one-sided kind the integral of |f - p|.
    lower_bound
        No approximant of this kind and degree has a smaller error.
    contact_points
        Shape (r, n), sorted: where the error peaks, or where a one-sided p touches f.
    status, message
        "optimal" if `error` and `lower_bound` agree within `tol`; else "feasible", and why.
    """

    polynomial: Polynomial
    denominator: Polynomial | None
    error: float
    lower_bound: float
    contact_points: Array
    status: Status
    message: str

    def __call__(self, *coordinates: Any) -> Any:
        numerator = self.polynomial(*coordinates)
        return numerator if self.denominator is None else numerator / self.denominator(*coordinates)

    def as_expr(self) -> sp.Expr:
        """The approximant as a SymPy expression."""
        numerator = self.polynomial.as_expr()
        return numerator if self.denominator is None else numerator / self.denominator.as_expr()

    def __repr__(self) -> str:
        degree: Any = self.polynomial.degree
        if self.denominator is not None:
            degree = degree, self.denominator.degree
        return (
            f"Approximation(degree {degree}, error {self.error:.10g}, "
            f"{len(self.contact_points)} contact points, {self.status})"
        )


def _solved(problem: Problem, options: dict[str, Any]) -> Result:
    result = problem.solve(**options)
    if result.status in ("infeasible", "unbounded"):
        raise ModelError(
            "No approximation has a finite error: f has a pole on the domain, or the domain is "
            "unbounded or empty. Choose a bounded domain on which f is finite."
        )
    if result.x is None:
        raise ModelError(f"No approximation was found. {result.message}")
    return result


def _contacts(result: Result, constraints: list[ForAll]) -> Array:
    return np.unique(np.vstack([result.active_set(c).points for c in constraints]), axis=0)


def _band(domain: IndexSet, difference: sp.Expr, width: sp.Expr) -> list[ForAll]:
    return [ForAll(domain, width - difference), ForAll(domain, width + difference)]


def _uniform(f: sp.Expr, domain: IndexSet, degree: int, options: dict[str, Any]) -> Approximation:
    p, level = PolynomialVariable("p", domain, degree), sp.Dummy("error")
    band = _band(domain, f - p, level)
    result = _solved(Problem(minimize=level, subject_to=band), options)
    error, lower = max(result.upper_bound, 0.0), max(result.lower_bound, 0.0)
    contacts = _contacts(result, band)
    return Approximation(result[p], None, error, lower, contacts, result.status, result.message)


def _one_sided(
    f: sp.Expr, domain: IndexSet, degree: int, sign: int, options: dict[str, Any]
) -> Approximation:
    """`sign` is 1 for p above f, and -1 for p below."""
    p = PolynomialVariable("p", domain, degree)
    side = ForAll(domain, sign * (p - f))
    result = _solved(Problem(minimize=sign * p.integral(), subject_to=[side]), options)
    found, contacts = result[p], _contacts(result, [side])

    def excess(points: Array) -> Array:
        return sign * (found(*points.T) - values_at(f, domain.variables, points))

    size = np.abs(found(*contacts.T)).max(initial=0)
    error = max(integrate(excess, domain, NOISE * size), 0.0)
    lower = max(error - (result.upper_bound - result.lower_bound), 0.0)
    return Approximation(found, None, error, lower, contacts, result.status, result.message)


class _Rational:
    """Checks on the whole domain what differential correction finds on points."""

    def __init__(
        self, f: sp.Expr, domain: IndexSet, degrees: list[int], options: dict[str, Any]
    ) -> None:
        self.f, self.domain, self.options, self.level = f, domain, options, sp.Dummy("level")
        self.budget = read_budget(options.get("time_limit"))
        self.fallback = _uniform(f, domain, degrees[0], options)
        self.tol = options.get("tol", 1e-7)
        self.degrees = degrees
        self.search = search = Corrections(f, domain, degrees, self.tol)
        ends = zip(search.center - search.radius, search.center + search.radius)
        self.box = Box(dict(zip(domain.variables, ends)))
        self.p, self.q = (PolynomialVariable(s, self.box, k) for s, k in zip("pq", degrees))

    def _solve(self, constraints: list[Any]) -> Result:
        """Minimize the level."""
        options = {**self.options, **self.budget.options(), "tol": self.tol / 10}
        return Problem(minimize=self.level, subject_to=constraints).solve(**options)

    def _checked_error(self) -> float:
        """A bound on the best quotient's error; where that peaks joins the points."""
        search, (p, q) = self.search, self.search.expressions()
        if not self._solve([ForAll(self.domain, self.level + q)]).upper_bound < 0:
            return math.inf
        unit = max(search.error, NOISE * search.size)
        band = _band(self.domain, self.f * q - p, unit * self.level * q)
        result = self._solve(band)
        search.add(_contacts(result, band))
        return max(unit * result.upper_bound, search.error)

    def _excludes(self, denominator: Polynomial, points: Array, error: float) -> bool:
        """Whether no quotient gets within `error` of f even at these points alone."""
        self.budget.check()
        rows, ratios = [], []
        for point, value, size in zip(points, self.search.values(points), denominator(*points.T)):
            place = dict(zip(self.domain.variables, map(sp.Rational, point.tolist())))
            p, q = (atom.at(place) / sp.Rational(size) for atom in (self.p, self.q))
            f = sp.Rational(value) if self.f.has(Applied) else rationalized(self.f).xreplace(place)
            misfit = (f * q - p) / sp.Rational(error)
            rows += [q + self.level + misfit, q + self.level - misfit]
            ratios.append(q)
        return self._solve([*rows, sp.Eq(sp.Add(*ratios), len(points))]).lower_bound > 0

    def _contact_points(self, share: float) -> Array:
        """One point for each peak of the error that is within a share of the highest."""
        search = self.search
        errors, points = partial(search.errors, search.best), search.peaks(search.best, share)
        kept = points[:0]
        for point in points[np.argsort(-errors(points))]:
            # Two points are one peak if they are near and the error stays high between them.
            near = kept[(np.abs(kept - point) < SAME_PEAK * search.radius).all(axis=1)]
            between = [errors(point + step * (near - point)) for step in (0.25, 0.5, 0.75)]
            if not (np.min(between, axis=0) >= (1 - 2 * share) * search.error).any():
                kept = np.vstack([kept, point])
        return np.unique(kept, axis=0)

    def _polynomials(self, expressions: list[Any]) -> tuple[Polynomial, Polynomial]:
        stated = zip((self.p, self.q), expressions)
        identities = [ForAll(self.box, sp.Eq(atom, e, evaluate=False)) for atom, e in stated]
        solved = Problem(subject_to=identities).solve()
        return solved[self.p], solved[self.q]

    def _attempt(self) -> Approximation:
        search, noise, found = self.search, NOISE * self.search.size, self.fallback
        error, checked = found.error, None
        with suppress(OutOfTime):
            for _ in range(CHECKS if error > noise > 0 else 0):
                search.improve(Budget(self.budget.remaining * SEARCH_SHARE))
                before, own = search.error, self._checked_error()
                if own < error:
                    error, checked = own, search.expressions()
                if search.error <= (1 + self.tol / 10) * before + noise:
                    break
        improved = checked is not None
        numerator, denominator = self._polynomials(checked or [found.as_expr(), 1])
        found = replace(found, polynomial=numerator, denominator=denominator)
        # The coefficients have been rounded once more.
        misfit = np.abs(search.values(search.points) - found(*search.points.T)).max()
        error = float(max(error, misfit))
        gap = max(self.tol * error / 2, noise)
        while gap < error:
            share = max(gap / error, NEAR_PEAK)
            if improved:
                found = replace(found, contact_points=self._contact_points(min(share, 0.1)))
            peaks = np.vstack([search.peaks(search.best), found.contact_points])
            try:
                if self._excludes(denominator, peaks, error - gap):
                    break
                gap *= 10
            except OutOfTime:
                gap = error
        return replace(found, error=error, lower_bound=float(max(error - gap, 0.0)))

    def approximation(self) -> Approximation:
        """If the best quotient has lower degrees, as for an even f, it is sought with those."""
        size, attempts = self.search.size, []
        for defect in range(min(*self.degrees, MAX_DEFECT) + 1):
            if defect:
                degrees = [k - defect for k in self.degrees]
                self.search = Corrections(self.f, self.domain, degrees, self.tol)
            attempts.append(self._attempt())
            found = min(attempts, key=lambda attempt: attempt.error)
            found = replace(found, lower_bound=max(a.lower_bound for a in attempts))
            gap = found.lower_bound, found.error, found.error
            if (status := status_of_gap(*gap, self.tol, min(size, 1.0) or 1.0)) is Status.OPTIMAL:
                return replace(found, status=status, message="The bounds agree within tol.")
            if self.budget.remaining <= 0:
                message = "The gap is open, and time ran out. Raise time_limit."
                return replace(found, status=status, message=message)
        message = (
            "The gap is open: the best denominator is so near zero that the error's last digits "
            "are below what doubles resolve. Lower the degrees, or raise tol."
        )
        if self.budget.time_limit < math.inf:
            message += " The time limit may also have cut a search short."
        return replace(found, status=status, message=message)


def approximate(
    f: Any, domain: IndexSet, degree: Any, kind: str = "uniform", **options: Any
) -> Approximation:
    """The best approximation of a function by a polynomial or a quotient of two.

    Parameters
    ----------
    f
        A SymPy expression in the domain's variables, or a vectorized callable of them.
    domain
        A bounded set. The one-sided kinds need one that `PolynomialVariable.integral` accepts.
    degree
        The largest total degree, or a pair (m, n) for numerator and denominator.
    kind
        "uniform" minimizes the largest error. "lower" and "upper" keep the polynomial on one side
        of f and minimize the integral of the error.
    **options
        Passed to `Problem.solve`.
    """
    kind, domain = one_of(kind, "kind", KINDS), read_domain(domain)
    f = read_function(f, domain, "The function")
    if isinstance(degree, tuple | list):
        if len(degree) != 2 or kind != "uniform":
            raise ModelError('A rational approximation takes degree=(m, n) and kind="uniform".')
        degrees = [whole_number(k, "A degree", 0) for k in degree]
        return _Rational(f, domain, degrees, options).approximation()
    degree = whole_number(degree, "degree", 0)
    if kind == "uniform":
        return _uniform(f, domain, degree, options)
    return _one_sided(f, domain, degree, 1 if kind == "upper" else -1, options)
