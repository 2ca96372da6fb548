"""The moment method: recognizes the kind of model and runs the hierarchy that fits it."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

from momentsip.errors import EmptySetWarning, ModelError
from momentsip.methods.moment.linear import solve_linear
from momentsip.methods.moment.polynomial import solve_polynomial
from momentsip.methods.moment.robust import has_counterpart, solve_robust
from momentsip.methods.progress import Progress, Settings
from momentsip.methods.spatial.partner import Partner
from momentsip.model.exact import Statement, is_polynomial_problem, looks_affine
from momentsip.model.statement import Model
from momentsip.reductions.blocks import CUT_DEGREE
from momentsip.reductions.bounding import Enclose
from momentsip.reductions.compile import Compiled, compile_linear
from momentsip.reductions.objective import level_maker

ALL_PRODUCTS = 1000


@dataclass(frozen=True)
class Moment:
    """The moment and sum-of-squares hierarchy.

    Parameters
    ----------
    homogenize
        Whether a set that is not shown to be bounded may be homogenized.
    schmudgen
        Products of a set's constraints as further weights: True for all that fit the order, a
        number for products of at most so many, False for none. By default, products of up to three
        linear constraints, and pairs of a few curved ones, join in once the first order has failed.
    """

    homogenize: bool = True
    schmudgen: bool | int | None = None

    def __post_init__(self) -> None:
        is_count = isinstance(self.schmudgen, Integral) and self.schmudgen >= 0
        if not (self.schmudgen is None or is_count):
            raise ModelError(
                f"schmudgen must be True, False or a number of factors, not {self.schmudgen!r}."
            )

    def _configure(self, settings: Settings) -> Settings:
        products = None
        if self.schmudgen is not None:
            products = ALL_PRODUCTS if self.schmudgen is True else max(1, self.schmudgen)
        return replace(settings, homogenize=bool(self.homogenize), products=products)

    def _run(self, progress: Progress, enclose: Enclose) -> None:
        """Raises `NotAffine` for a for-all problem that is not linear."""
        progress.settings, ledger = self._configure(progress.settings), progress.ledger
        statement = ledger.lifted.statement
        model = statement.model
        if not is_polynomial_problem(model) or looks_affine(model):
            if progress.settings.branches and has_counterpart(ledger.lifted):
                solve_robust(progress)
            if not progress.finished:
                run_linear(compile_linear(ledger.lifted, enclose), progress)
            return
        if (partner := Partner.of(progress)) is not None:
            partner.begin()
            partner.complete()
        if progress.finished:
            return
        if statement.constraints:
            ledger.lift(Statement(model, statement.layout, minors=True))
        maker = level_maker(model.variables, progress.settings.budget.check)
        solve_polynomial(maker, progress, partner, enclose)


def _caller_level() -> int:
    """The `stacklevel` of the first caller outside this package."""
    frame, level = inspect.currentframe(), 0
    inside = "momentsip.", "contextlib"
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    return level


def warn_of_empty_sets(model: Model, sources: list[int], progress: Progress) -> None:
    for source in sources:
        text = f"The index set of {model.label(source)} is empty, so it restricts nothing."
        progress.note(text)
        warnings.warn(text, EmptySetWarning, stacklevel=_caller_level())


def run_linear(compiled: Compiled, progress: Progress) -> None:
    warn_of_empty_sets(compiled.model, compiled.empty, progress)
    homogenize = progress.settings.homogenize
    several = any(not bounds.finite and piece.region.n > 1 for _, piece, bounds in compiled.pieces)
    lines = any(not bounds.finite and piece.region.n == 1 for _, piece, bounds in compiled.pieces)
    high = any(space.degree >= CUT_DEGREE for space in compiled.unknowns.spaces)
    # Cut lines suit a solution of full degree, and whole ones suit a solution of low degree.
    choices = [(True, True)] * (homogenize and lines and high) + [(homogenize, False)]
    choices += [(False, False)] * (homogenize and several)
    solve_linear(
        [partial(compiled.program, *choice) for choice in choices], progress, compiled.identities
    )
    if not progress.finished and any(piece.has_poles for _, piece, _ in compiled.pieces):
        progress.note("A denominator vanishes on the boundary of an index set: keep away from it.")
