"""The coefficient functions of a constraint that is affine in x, enclosed between knots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy as sp
from flint import fmpq_poly

from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import Poly, to_float
from momentsip.algebra.functions import evaluate
from momentsip.algebra.parse import Parser, polynomial
from momentsip.algebra.roots import univariate
from momentsip.certify.knots import UP, Pieces, TaylorModels, function_models, polynomial_models
from momentsip.certify.stretches import Stretch
from momentsip.errors import ModelError
from momentsip.model.atoms import Applied, PolynomialIntegral, PolynomialVariable
from momentsip.model.relations import brief
from momentsip.model.unknowns import NotAffine
from momentsip.reductions.unknowns import Unknowns
from momentsip.verify.taylor import Enclosure

# Interpolation nodes for a callable, and the largest value of their node polynomial over n!.
NODES = {2: (np.array([-1.0, 1.0]), 1 / 2), 4: (np.array([-1, -0.4142, 0.4142, 1]), 0.1716 / 24)}
CALLABLE_ROUNDING = 32 * EPS  # trusted accuracy of a callable's values, after interpolation
SIBLINGS = 32  # so many neighbouring pieces are first enclosed as one
INHERITED = 100 * EPS  # and its enclosure serves them all if it is this accurate


@dataclass(frozen=True)
class DerivativeBounds:
    """The user's bounds on the derivative of one `order` of callables."""

    order: int
    bound: float | Mapping[sp.Expr, float] | None

    def of(self, atom: Applied) -> float:
        found = self.bound.get(atom) if isinstance(self.bound, Mapping) else self.bound
        if found is None:
            name = "Cubic" if self.order == 4 else "Linear"
            raise ModelError(
                f"the callable {atom} has no formula to differentiate. Bound the size of its "
                f"derivative of order {self.order} with {name}(derivative_bound=...)."
            )
        return found


def _callable_models(
    atom: Applied, t: sp.Symbol, bounds: DerivativeBounds, pieces: Pieces
) -> TaylorModels:
    nodes, factor = NODES[bounds.order]
    middle, radius = np.array([[to_float(c), to_float(r)] for c, r in pieces]).T
    points = middle[:, None] + radius[:, None] * nodes
    points[:, [0, -1]] = [[to_float(c - r), to_float(c + r)] for c, r in pieces]
    values = evaluate(atom, {t: points.ravel()}).reshape(points.shape)
    finite = np.isfinite(values).all(axis=1)
    values[~finite] = 0
    coefficients = np.linalg.solve(np.vander(nodes, increasing=True), values.T).T
    # Rounded nodes move the values by the slope times the rounding.
    drift = np.ptp(values, axis=1) * np.abs(middle) / np.maximum(radius, 1e-300)
    error = bounds.of(atom) * factor * radius**bounds.order
    error += CALLABLE_ROUNDING * (np.abs(values).max(axis=1) + drift)
    return TaylorModels(coefficients[..., None], np.where(finite, UP * error, np.inf)[:, None])


class Columns:
    """The functions that multiply (x, 1) in a stretch's slack. Raises `NotAffine`."""

    def __init__(
        self,
        stretch: Stretch,
        t: sp.Symbol,
        unknowns: Unknowns,
        bounds: DerivativeBounds,
        check: Callable[[], None],
    ) -> None:
        self.stretch, self.t, self.bounds, self.check = stretch, t, bounds, check
        self.width = unknowns.count + 1
        self.terms: dict[tuple[sp.Expr, ...], dict[int, fmpq_poly]] = defaultdict(dict)
        parser = Parser([t])
        for monomial, factor in parser(stretch.expression).collect(lambda v: v > 0).items():
            self._add([parser.generators[v] for v in monomial], univariate(factor), unknowns)
        self.enclosures = {
            f: Enclosure(f, t) for key in self.terms for f in key if not isinstance(f, Applied)
        }

    def _add(self, factors: list[sp.Expr], factor: fmpq_poly, unknowns: Unknowns) -> None:
        atoms = PolynomialVariable, PolynomialIntegral
        own = [f for f in factors if f.free_symbols - {self.t} or f.has(*atoms)]
        known = [f for f in factors if f not in own]
        unknown = own[0] if own else 1
        if len(own) <= 1 and unknown in unknowns.columns:
            basis = {unknowns.columns[unknown]: Poly.constant(1)}
        elif len(own) == 1 and isinstance(own[0], atoms) and own[0].free_symbols <= {self.t}:
            atom = own[0]
            arguments = atom.args[2] if atom.free_symbols else ()
            if any(polynomial(a, [self.t]) is None for a in arguments):
                raise ModelError(f"the arguments of {atom} must be polynomials in the index.")
            start = unknowns.spans[atom.args[0]].start
            basis = dict(enumerate(unknowns.expand(atom, [self.t]), start))
        else:
            raise NotAffine(sp.Mul(*own))
        callables = [f for f in known if isinstance(f, Applied)]
        for atom in callables:
            if atom.arguments != (self.t,):
                raise ModelError(f"{brief(atom)} must be a callable of {self.t} alone. Wrap it.")
            self.bounds.of(atom)
        formulas = [f for f in known if f not in callables]
        product = [sp.Mul(*formulas, evaluate=False)] if formulas else []
        group = self.terms[(*product, *callables)]
        for column, p in basis.items():
            group[column] = group.get(column, fmpq_poly()) + factor * univariate(p)

    def _directly(self, starts: Array, stops: Array) -> TaylorModels:
        pieces, parts = self.stretch.pieces(starts, stops), []
        for functions, group in self.terms.items():
            self.check()
            models = polynomial_models(list(group.values()), pieces)
            for f in functions:
                if isinstance(f, Applied):
                    models = models.times(_callable_models(f, self.t, self.bounds, pieces))
                else:
                    models = models.times(function_models(self.enclosures[f], pieces))
            parts.append((list(group), models))
        terms = max((models.coefficients.shape[1] for _, models in parts), default=1)
        coefficients = np.zeros((len(pieces), terms, self.width))
        error, sizes, summands = np.zeros((3, len(pieces), self.width))
        for columns, models in parts:
            coefficients[..., columns] += models.padded(terms)
            error[:, columns] += models.error
            sizes[:, columns] += models.sizes
            summands[:, columns] += 1
        return TaylorModels(coefficients, UP * (error + (summands - 1) * EPS * sizes))

    def models(self, starts: Array, stops: Array) -> TaylorModels:
        """On the pieces between these positions, which must be in order."""
        if len(starts) <= 4 * SIBLINGS or (starts[1:] != stops[:-1]).any():
            return self._directly(starts, stops)
        parent = np.arange(len(starts)) // SIBLINGS
        first = starts[::SIBLINGS]
        last = np.append(first[1:], stops[-1])
        parents = self._directly(first, last)
        inherits = parents.are_accurate(INHERITED)[parent]
        origin, length = first[parent], (last - first)[parent]
        low, high = ((ends - origin)[inherits] / length[inherits] for ends in (starts, stops))
        parts = [parents[parent[inherits]].restricted(low, high)]
        others = np.flatnonzero(~inherits)
        for i in range(0, len(others), 8 * SIBLINGS):  # in batches, to heed the time limit
            batch = others[i : i + 8 * SIBLINGS]
            parts.append(self._directly(starts[batch], stops[batch]))
        return TaylorModels.stack(parts)[np.argsort(np.append(np.flatnonzero(inherits), others))]
