"""Optimal designs of experiments.

Papp, *Semi-infinite programming using high-degree polynomial interpolants and semidefinite
programming*, 6.3. A design on sample points is improved by moving its support. A semi-infinite
program then maximizes the sensitivity g'Ng over the whole domain: that bounds the efficiency, and
its active points join the support until the bound is met. The E criterion is not smooth where the
least eigenvalue is multiple, so there N comes from the semidefinite program of Papp's Example 3.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import scipy.linalg
import sympy as sp
from numpy.linalg import LinAlgError

from momentsip.algebra.dense import Array, nonnegative_least_squares
from momentsip.applications.criteria import Criterion, PMean, information_matrix
from momentsip.applications.domains import climbed, read_domain, read_function, sample
from momentsip.applications.regressors import Regressors
from momentsip.applications.support import moved
from momentsip.budget import Budget, OutOfTime
from momentsip.errors import ModelError
from momentsip.model.atoms import Applied
from momentsip.model.constraints import PSD, ForAll
from momentsip.model.relations import flatten, read_expression
from momentsip.model.sets import IndexSet
from momentsip.options import one_of, positive_number
from momentsip.problem import Problem, read_budget
from momentsip.result import Result
from momentsip.verify.ledger import Status, status_of_gap
from momentsip.verify.limits import without_limits

ROUNDS = 12
SAMPLE_ROUNDS = 30
SAMPLE_DIGITS = 7
SAMPLE_GAP = 1e-4  # the samples need only show roughly where the support lies
SEARCH_SHARE = 0.5  # of the time that is left: the rest is for the bound on the efficiency
IDLE = 1e-6  # a point with less leverage than this carries no information
TWINS = (0.1, 1e-2, 1e-3, 1e-5)  # distances, in half extents, at which to try merging points
SAME = 1e-12  # information that differs by this share is equal


@dataclass(frozen=True, eq=False)
class Design:
    """An approximate design: a probability measure on finitely many points.

    Attributes
    ----------
    points, weights
        The sorted support, of shape (r, n), and the share of the observations at each point.
    value
        det M, the trace of inv(M), the least eigenvalue of M or their p-mean, for the information
        matrix M.
    efficiency
        A lower bound, from the equivalence theorem, on the efficiency against any design.
    status
        "optimal" if the efficiency is at least 1 - `tol`, else "feasible".
    polynomial
        Papp's polynomial 1 - weight * f'Nf, as an unexpanded SymPy expression. It is nonnegative
        on the domain, and zero on the support of an optimal design. It is a polynomial if the
        regressors and the weight are, and None if one of them is a callable.
    message
        Why the design is not "optimal", and what to try.
    """

    points: Array
    weights: Array
    value: float
    efficiency: float
    status: Status
    polynomial: sp.Expr | None = field(default=None, repr=False)
    message: str = field(default="", repr=False)


@dataclass(frozen=True, eq=False)
class _Support:
    points: Array
    weights: Array
    information: float
    gradient: Array


class _Search:
    """Improves supports for one model and criterion."""

    def __init__(
        self,
        model: Regressors,
        criterion: Criterion,
        domain: IndexSet,
        tol: float,
        solver: str,
        budget: Budget,
    ) -> None:
        self.solver, self.budget = solver, budget
        self.turn = Budget()  # the part of the budget for improving the support
        self.model, self.criterion, self.domain, self.tol = model, criterion, domain, tol

    def begin_turn(self) -> None:
        self.turn = Budget(self.budget.remaining * SEARCH_SHARE)

    def weighed(self, points: Array, digits: int | None = None) -> _Support:
        """The best design on some of these points."""
        points = np.unique(points, axis=0)
        rows = self.model(points)
        weights, gradient = self.criterion.best_weights(rows, digits)
        matrix = information_matrix(rows, weights)
        leverage = weights * np.einsum("ij,ji->i", rows, np.linalg.solve(matrix, rows.T))
        used = leverage > (IDLE if digits is None else 10.0 ** (3 - digits))
        if digits is None and not used.all():
            return self.weighed(points[used])
        value = self.criterion.information(matrix)[0]
        return _Support(points[used], weights[used], value, gradient)

    def thinned(self, support: _Support) -> Array:
        """Fewer points with the same information matrix, by Caratheodory's theorem."""
        rows = self.model(support.points)
        i, j = np.triu_indices(self.model.size)
        products = np.vstack(
            [(rows[:, i] * rows[:, j]).T / np.square(rows).max(), np.ones(len(rows))]
        )
        if np.linalg.matrix_rank(products, 1e-9) == len(rows):
            return support.points
        weights = nonnegative_least_squares(products, products @ support.weights)
        return support.points[weights > 0]

    def on_samples(self, samples: Array) -> _Support:
        rows, m = self.model(samples), self.model.size
        points = samples[scipy.linalg.qr(rows.T, mode="r", pivoting=True)[1][:m]]
        local = samples / self.model.radius
        for _ in range(SAMPLE_ROUNDS):
            support = self.weighed(points, SAMPLE_DIGITS)
            excess = ((rows @ support.gradient) * rows).sum(axis=1) / support.information - 1
            entering: list[Any] = []
            while excess.max() > SAMPLE_GAP and len(entering) < 2 * m:
                entering.append(excess.argmax())
                excess[np.abs(local - local[entering[-1]]).max(axis=1) < TWINS[0]] = 0
            if not entering or self.turn.remaining <= 0:
                break
            points = np.vstack([support.points, samples[entering]])
        return self.merged(self.weighed(points))

    def better(self, support: _Support, points: Array, slack: float = SAME) -> _Support:
        """The design on the points, unless it is worse."""
        try:
            found = self.weighed(points)
        except LinAlgError:
            return support
        return found if found.information >= (1 - slack) * support.information else support

    def merged(self, support: _Support) -> _Support:
        """The support moved to a local optimum, with neighbours joined where that loses nothing."""
        tried = set()
        for distance in (*TWINS, 0.0):
            if self.turn.remaining <= 0:
                return support
            local = support.points / self.model.radius
            near = np.abs(local[:, None] - local).max(axis=2) <= distance
            leader = (near * support.weights).argmax(axis=1)
            kept = np.unique(leader)
            if len(kept) < self.model.size or len(kept) in tried:
                continue
            tried.add(len(kept))
            weights = np.bincount(leader, support.weights)[kept]
            joined = support.points[kept]
            shifted = moved(self.model, self.criterion, self.domain, joined, weights, self.turn)
            found = self.better(support, shifted)
            if found is support and len(kept) < len(local):  # moving fails where E is not smooth
                found = self.better(support, joined, self.tol / 100)
            support = found
        fewer = self.thinned(support)
        return support if len(fewer) == len(support.points) else self.better(support, fewer)

    def _solved(self, build: Callable[[bool], Problem]) -> Result:
        """Solve with opaque regressors if they cancel, unless they are too noisy for that."""
        self.budget.check()
        options: dict[str, Any] = {"tol": self.tol / 10, "solver": self.solver}
        if self.model.cancels:
            with suppress(ModelError):
                return build(True).solve(**options | self.budget.options())
        return build(False).solve(**options | self.budget.options())

    def ceiling(self, gradient: Array, support: _Support) -> tuple[float, Array]:
        """A bound on the information of any design, and the points where the sensitivity peaks."""
        level, model, scale = sp.Dummy("level"), self.model, support.information

        def build(opaque: bool) -> Problem:
            form = model.form(sp.Matrix(gradient / scale), opaque)
            return Problem(minimize=level, subject_to=[ForAll(self.domain, level - form)])

        def sensitivity(points: Array) -> Array:
            rows = model(points)
            return ((rows @ gradient) * rows).sum(axis=1)

        result = self._solved(build)
        peaks = np.vstack([result.active_set().points, support.points])
        peaks = climbed(sensitivity, peaks, self.domain, model.radius, self.budget)
        return max(scale * result.upper_bound, sensitivity(peaks).max()), peaks

    def eigenvalue_program(self, scale: float) -> tuple[Array, Array] | None:
        """The optimal N for the E criterion, and the points that can support the design."""
        m, transform = self.model.size, self.model.transform
        entries = {(i, j): sp.Dummy() for i in range(m) for j in range(i, m)}
        matrix = sp.Matrix(m, m, lambda i, j: entries[min(i, j), max(i, j)])
        objective = sum(matrix.multiply_elementwise(sp.Matrix(scale * transform @ transform.T)))

        def build(opaque: bool) -> Problem:
            below = ForAll(self.domain, 1 - self.model.form(matrix, opaque))
            return Problem(maximize=objective, subject_to=[below, PSD(matrix)])

        result = self._solved(build)
        if result.x is None:
            return None
        return self.criterion.normalized(result[matrix]), result.active_set().points


def _optimize(search: _Search, samples: Array) -> tuple[_Support, float, Array]:
    """The best support found, a bound on the information of any design, and the N that gives it."""
    search.begin_turn()
    support, bound = search.on_samples(samples), math.inf
    best = support.gradient
    model, criterion = search.model, search.criterion
    pool = support.points
    with suppress(OutOfTime):
        for attempt in range(ROUNDS):
            gradient, known = support.gradient, len(pool)
            if criterion.name == "E" and attempt == 0:
                matrix = information_matrix(model(support.points), support.weights)
                gradient = criterion.information(matrix)[1]
            elif criterion.name == "E" and attempt == 1:
                solved = search.eigenvalue_program(support.information)
                if solved is not None:
                    gradient, contacts = solved
                    support = search.better(support, contacts, search.tol / 10)
                    pool = np.vstack([pool, contacts])
            ceiling, peaks = search.ceiling(gradient, support)
            bound, best = (ceiling, gradient) if ceiling < bound else (bound, best)
            if support.information >= (1 - search.tol) * bound or search.budget.remaining <= 0:
                break
            pool = np.unique(np.vstack([pool, support.points, peaks]), axis=0)
            if len(pool) == known and attempt > 1:
                break
            search.begin_turn()
            support = search.merged(search.better(support, pool))
    return support, bound, best


def _read_criterion(criterion: Any) -> tuple[str, float]:
    """Its name, and its order as a mean."""
    if isinstance(criterion, bool) or not isinstance(criterion, Real | sp.Number):
        return one_of(criterion, "criterion", ("D", "A", "E")), math.nan
    if not (power := float(criterion)) < 1:
        raise ModelError(
            f"A p-mean criterion needs p < 1, not {criterion}. From 1 on, one point is optimal, "
            "and it estimates nothing."
        )
    return {0: "D", -math.inf: "E"}.get(power, "p"), power


def _polynomial(model: Regressors, matrix: Array) -> sp.Expr | None:
    form = model.form(sp.Matrix(matrix).applyfunc(sp.Rational))
    return None if form.has(Applied) else 1 - without_limits(form)


def _read_model(
    regressors: Any, weight: Any, domain: IndexSet, parameters: Any
) -> tuple[list[sp.Expr], sp.Expr]:
    if parameters is None:
        listed = list(flatten(regressors))
        if not listed:
            raise ModelError("There are no regressors. Give a list such as [1, t, t**2].")
        f = [read_function(e, domain, f"Regressor {i}") for i, e in enumerate(listed, 1)]
        return f, read_function(weight, domain, "The weight")
    named = isinstance(parameters, Mapping) and all(isinstance(b, sp.Symbol) for b in parameters)
    if not named or not parameters or set(parameters) & set(domain.variables):
        raise ModelError("parameters must map the model's own symbols to guesses: {a: 1, b: 0.5}.")
    if isinstance(regressors, Iterable | sp.MatrixBase):
        raise ModelError("With parameters, give the mean response as one SymPy expression.")
    guess = {b: read_expression(v, f"The guess for {b}") for b, v in parameters.items()}
    response = read_function(regressors, domain, "The response", list(guess))
    slopes = [response.diff(b) for b in guess]
    for b, slope in zip(guess, slopes):
        if slope == 0 or slope.has(sp.Derivative):
            raise ModelError(f"The response has no derivative in {b} to use. List the regressors.")
    weight = read_function(weight, domain, "The weight", list(guess)).subs(guess)
    return _read_model([slope.subs(guess) for slope in slopes], weight, domain, None)


def optimal_design(
    regressors: Any,
    domain: IndexSet,
    criterion: str | float = "D",
    weight: Any = 1,
    *,
    parameters: Mapping[sp.Symbol, Any] | None = None,
    tol: float = 1e-7,
    solver: str = "auto",
    time_limit: float | None = None,
) -> Design:
    """The design that is best for the information matrix M, the mean of weight * f f'.

    Parameters
    ----------
    regressors
        The functions f, as SymPy expressions or vectorized callables. With `parameters`, the mean
        response of a nonlinear model instead.
    domain
        The bounded set on which observations can be made.
    criterion
        "D" maximizes det M, "A" minimizes the trace of inv(M), "E" maximizes the least eigenvalue.
        A number p < 1 maximizes the p-mean of the m eigenvalues, (tr(M**p) / m)**(1 / p).
    weight
        The reciprocal of the variance of an observation: a nonnegative function on the domain.
    parameters
        Guesses {symbol: value} for a nonlinear model, at which the design is locally optimal.
    tol
        The design is "optimal" once its efficiency is shown to be at least 1 - `tol`.
    solver
        As in `Problem.solve`.
    time_limit
        In seconds. The best design so far is returned, with the efficiency that has been shown.
    """
    budget = read_budget(time_limit)
    (name, power), domain = _read_criterion(criterion), read_domain(domain)
    f, weight = _read_model(regressors, weight, domain, parameters)
    samples = np.vstack([sample(part, domain.variables, 3 * len(f)) for part in domain.parts])
    if not len(samples):
        raise ModelError(f"The domain {domain!r} has no point. Check its constraints.")
    thin = any(c.has(sp.Eq) for part in domain.parts for c in part.constraints)
    model = Regressors(f, weight, domain.variables, samples, thin)
    own = PMean(name, model.transform, power) if name == "p" else Criterion(name, model.transform)
    search = _Search(model, own, domain, positive_number(tol, "tol"), solver, budget)
    support, bound, gradient = _optimize(search, samples)
    value = 1 / support.information if name == "A" else support.information
    if name == "D":
        logarithm = len(f) * math.log(value) - 2 * model.log_determinant
        with np.errstate(over="ignore"):
            value = np.exp(logarithm / len(f) if power == 0 else logarithm)
    efficiency = float(min(1.0, support.information / bound))
    order = np.lexsort((support.points / model.radius).round(6).T[::-1])
    status = status_of_gap(efficiency, 1.0, 1.0, tol, 1.0)
    points, weights = support.points[order] + 0.0, support.weights[order]
    polynomial = _polynomial(model, gradient / bound) if bound < math.inf else None
    advice = "tol" if budget.time_limit == math.inf else "time_limit or tol"
    message = f"The efficiency is only shown to be {efficiency:.9g}. Raise {advice}."
    message *= status is not Status.OPTIMAL
    return Design(points, weights, float(value), efficiency, status, polynomial, message)
