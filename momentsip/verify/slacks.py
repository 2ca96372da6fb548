"""A slack on the cells of a box, as a sum of Taylor models."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import fmpq

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, Rational, log2, to_float
from momentsip.model.pieces import Piece
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.models import Cell, FunctionModels, Model, PolynomialModels


class Term(NamedTuple):
    """A summand of one matrix entry, and the `size` of its parts before they cancelled.

    An `uncertain` one is only a bound on an error in the data.
    """

    entry: int
    model: Model
    uncertain: bool
    size: float


def _weights(coefficients: Sequence[Rational]) -> tuple[Array, Array]:
    """Mantissas and exponents."""
    exponents = [math.ceil(log2(c)) if c else 0 for c in coefficients]
    mantissas = [to_float(c / fmpq(2) ** e) for c, e in zip(coefficients, exponents)]
    return np.array(mantissas), np.array(exponents)


class SlackModels:
    """Functions with constant coefficients, of which a slack may have hundreds, form one term.

    `cost` counts the expansions that a cell takes, and `degree` says how often the slack may turn.
    Cells above the `first_level` are too long for its waves.
    """

    def __init__(
        self,
        piece: Piece,
        symbols: dict[sp.Symbol, Poly],
        box: Sequence[tuple[Rational, Rational]],
        entries: list[tuple[int, int]],
        lemmas: Lemmas,
    ) -> None:
        parts = [*piece.parts.items(), *piece.errors]
        used = dict.fromkeys(part.function for part, _ in parts if part.function != 1)
        models = {f: lemmas.models(f, symbols, box) for f in used}
        self.functions = list(models.values())
        self._products: list[tuple[int, PolynomialModels, FunctionModels | None, bool]] = []
        sums: dict[int, dict[sp.Expr, Rational]] = defaultdict(dict)
        for k, (part, p) in enumerate(parts):
            entry, uncertain = entries.index(part.cell), k >= len(piece.parts)
            if part.function == 1 or p.degree or uncertain:
                own = PolynomialModels(p, box), models.get(part.function)
                self._products.append((entry, *own, uncertain))
            elif p:
                sums[entry][part.function] = p.coefficient()
        self._sums = [
            (entry, lemmas.tables([models[f] for f in own]), _weights([*own.values()]))
            for entry, own in sums.items()
        ]
        self.shapes = [tables.shape for _, tables, _ in self._sums]
        for _, q, f, _ in self._products:
            self.shapes.append(tuple(np.add(q.shape, f.shape) - 1) if f else q.shape)
        self.degree = max(len(used), *(p.degree for _, p in parts))
        self.first_level = max((tables.first_level for _, tables, _ in self._sums), default=0)
        self.cost = 1 + sum(f.wave is None for f in self.functions)

    def on(self, cell: Cell) -> Iterator[Term]:
        for entry, tables, weights in self._sums:
            model, size = tables.on(cell).combined(*weights)
            shaped = model.coefficients.reshape(tables.shape)
            yield Term(entry, model._replace(coefficients=shaped), False, size)
        for entry, polynomial, function, uncertain in self._products:
            model = polynomial.on(cell)
            model = model.times(function.on(cell)) if function else model
            yield Term(entry, model, uncertain, model.size)
