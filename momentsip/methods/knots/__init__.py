"""Inner approximation of a linear semi-infinite program in one index variable, by knots.

Harris and Parrilo, *Cubic interpolation to certify nonnegativity*. Between knots the slack is
replaced by its interpolant less a rigorous error bound that varies with x, so every solution is
feasible for the original problem. The verifier checks that afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import sympy as sp

from momentsip.certify.knots import CUBIC, LINEAR, Interpolation
from momentsip.errors import ModelError
from momentsip.methods.knots.columns import DerivativeBounds
from momentsip.methods.knots.grid import Grid
from momentsip.methods.knots.rounds import Rounds
from momentsip.methods.moment import warn_of_empty_sets
from momentsip.methods.progress import Progress
from momentsip.model.relations import brief
from momentsip.model.statement import Model as Model
from momentsip.options import whole_number
from momentsip.reductions.bounding import Enclose

FIRST_KNOTS = 9


def _real(value: Any, name: str, least: float = -math.inf) -> float:
    is_real = isinstance(value, Real) or (isinstance(value, sp.Expr) and value.is_comparable)
    if isinstance(value, bool) or not is_real or not math.isfinite(value) or value < least:
        limit = f", at least {least:g}" if least > -math.inf else ""
        raise ModelError(f"{name} must be a finite number{limit}, not {brief(repr(value))}.")
    return float(value)


@dataclass(frozen=True)
class _Knots:
    knots: Any = None
    derivative_bound: Any = None

    _rule: ClassVar[Interpolation]

    def __post_init__(self) -> None:
        knots, bound = self.knots, self.derivative_bound
        if isinstance(knots, Iterable) and not isinstance(knots, str | bytes):
            knots = tuple(_real(knot, "A knot") for knot in knots)
        elif knots is not None:
            knots = whole_number(knots, "knots", 2)
        if isinstance(bound, Mapping):
            bound = {f: _real(size, "A derivative bound", 0) for f, size in bound.items()}
        elif bound is not None:
            bound = _real(bound, "derivative_bound", 0)
        self.__dict__.update(knots=knots, derivative_bound=bound)

    def _run(self, progress: Progress, enclose: Enclose) -> None:
        settings, knots = progress.settings, self.knots
        if settings.order is not None:
            if knots is not None:
                raise ModelError(
                    "Here order is the number of knots. Give knots or order, not both."
                )
            knots = whole_number(settings.order, "order, the number of knots,", 2)
        limit = settings.max_order or math.inf
        first = int(max(2, min(FIRST_KNOTS, limit))) if knots is None else knots
        bounds = DerivativeBounds(self._rule.degree + 1, self.derivative_bound)
        grid = Grid(progress.ledger.lifted, enclose, settings, self._rule, first, bounds)
        warn_of_empty_sets(grid.model, grid.compiled.empty, progress)
        Rounds(grid, progress).run([limit if knots is None else None])
        if knots is not None:
            progress.reason = "Use more knots, or leave their number out to have them adapt."
            if len(grid) > grid.asked:
                progress.note("Knots were added where the data could not be enclosed.")
        elif grid.knots >= limit:
            progress.reason = f"The limit of {limit} knots was reached. Raise max_order."
        else:
            progress.reason = (
                "More knots do not help: the optimum may not be attained, no x may satisfy the "
                "constraints strictly, or tol is near rounding level. Raise tol, or use "
                'method="moment".'
            )


@dataclass(frozen=True)
class Cubic(_Knots):
    """Cubic interpolants and second-order cones, for linear problems with one index variable.

    Parameters
    ----------
    knots
        A number of equispaced knots for each interval, ends included, or a list of places. Kinks
        are added. By default knots are refined where a constraint is tight, until `tol` is met.
    derivative_bound
        Needed only for `function` atoms: a bound on the size of their fourth derivatives, as one
        number or as a dict from atoms to numbers. Feasibility then rests on it.
    """

    _rule = CUBIC


@dataclass(frozen=True)
class Linear(_Knots):
    """Linear interpolants and a linear program, solved by HiGHS. It needs more knots than `Cubic`.

    Parameters
    ----------
    knots
        As for `Cubic`.
    derivative_bound
        As for `Cubic`, but for second derivatives.
    """

    _rule = LINEAR
