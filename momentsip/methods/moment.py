"""The moment method: recognizes the kind of model and runs the hierarchy that fits it."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral

import numpy as np
import sympy as sp

from momentsip.algebra.exact import Poly, to_float
from momentsip.algebra.parse import Parser
from momentsip.errors import EmptySetWarning, ModelError
from momentsip.methods.jumps import step_off_jumps
from momentsip.methods.linear import solve_linear
from momentsip.methods.oracle import RelaxationOracle
from momentsip.methods.polynomial import solve_polynomial
from momentsip.methods.progress import Progress, Settings
from momentsip.model.constraints import PSD
from momentsip.model.relations import nodes
from momentsip.model.statement import Model
from momentsip.reductions.blocks import CUT_DEGREE
from momentsip.reductions.bounding import Bounds
from momentsip.reductions.compile import Compiled, compile_linear
from momentsip.reductions.even_powers import EvenPowers, read_even_powers
from momentsip.reductions.objective import CONSTANT, level_maker, objective_pieces
from momentsip.reductions.region import Piece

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

    def _run(self, model: Model, progress: Progress) -> None:
        """Raises `NotAffine` for a for-all problem that is not linear."""
        progress.settings = self._configure(progress.settings)
        if is_polynomial_problem(model) and not _looks_affine(model):
            run_polynomial(model, progress)
        else:
            run_linear(compile_linear(model, RelaxationOracle(progress.settings)), progress)


def is_polynomial_problem(model: Model) -> bool:
    """Whether the decision variables can be treated as an index."""
    if not model.variables or model.spaces or any(r.index_set for r in model.requirements):
        return False
    return not (any(isinstance(r.body, PSD) for r in model.requirements) and _looks_affine(model))


def _looks_affine(model: Model) -> bool:
    def bends(e: sp.Basic) -> bool:
        if e.is_Atom or e.is_Add or e.is_number:
            return False
        return not e.is_Mul or sum(not a.is_number for a in e.args) > 1

    expressions = [model.objective, *(e for r in model.requirements for e in r.expressions)]
    return not any(map(bends, nodes(*expressions)))


def objective_scale(coefficients: list[float]) -> float:
    return min(1.0, max(map(abs, coefficients), default=0.0) or 1.0)


def _caller_level() -> int:
    """The `stacklevel` of the first caller outside this package."""
    frame, level = inspect.currentframe(), 0
    while frame is not None and frame.f_globals.get("__name__", "").startswith("momentsip."):
        frame, level = frame.f_back, level + 1
    return level


def warn_of_empty_sets(compiled: Compiled, progress: Progress) -> None:
    for source in compiled.empty:
        text = f"The index set of {compiled.model.label(source)} is empty, so it restricts nothing."
        progress.note(text)
        warnings.warn(text, EmptySetWarning, stacklevel=_caller_level())


def run_linear(compiled: Compiled, progress: Progress) -> None:
    progress.scale = objective_scale(np.asarray(compiled.cost[:-1]).tolist())
    warn_of_empty_sets(compiled, progress)
    homogenize = progress.settings.homogenize
    several = any(not bounds.finite and piece.region.n > 1 for _, piece, bounds in compiled.pieces)
    lines = any(not bounds.finite and piece.region.n == 1 for _, piece, bounds in compiled.pieces)
    high = any(space.degree >= CUT_DEGREE for space in compiled.unknowns.spaces)
    # Cut lines suit a solution of full degree, and whole ones suit a solution of low degree.
    choices = [(True, True)] * (homogenize and lines and high) + [(homogenize, False)]
    choices += [(False, False)] * (homogenize and several)
    solve_linear([partial(compiled.program, *choice) for choice in choices], progress)


def _even_powers(model: Model, pieces: list[tuple[Piece, Bounds]]) -> EvenPowers | None:
    """The objective as a sum of even powers, where that can make up for missing bounds."""
    n = len(model.variables)
    own = tuple(map(Poly.variable, range(n)))
    if all(bounds.finite for _, bounds in pieces) or any(p.coordinates != own for p, _ in pieces):
        return None
    return read_even_powers(model.objective, model.sign, Parser(model.variables, intended=True), n)


def run_polynomial(model: Model, progress: Progress) -> None:
    pieces = objective_pieces(model, RelaxationOracle(progress.settings))
    tops = (
        p
        for piece, _ in pieces
        for part, p in piece.parts.items()
        if part.unknown == CONSTANT.unknown
    )
    progress.scale = objective_scale([to_float(c) for p in tops for m, c in p.terms.items() if m])
    maker, even_powers = level_maker(model.variables), _even_powers(model, pieces)
    try:
        solve_polynomial(maker, pieces, progress, even_powers=even_powers, every_minimizer=True)
    finally:
        step_off_jumps(model, progress)
