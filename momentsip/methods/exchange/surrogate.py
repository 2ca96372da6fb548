"""Polynomials above a constraint's violation: (3.6) and (3.7) of Lasserre, "An algorithm for
semi-infinite polynomial optimization". Minimizing under them proposes feasible points."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import sympy as sp

from momentsip.algebra.dense import Array, as_dense
from momentsip.algebra.exact import Poly, to_float
from momentsip.algebra.parse import expression, to_sympy
from momentsip.algebra.polynomial import Polynomial, exact_series
from momentsip.algebra.roots import is_finite
from momentsip.local.refine import Refiner
from momentsip.methods.exchange.master import Master, minimize
from momentsip.methods.moment import Moment
from momentsip.methods.moment.oracle import begin
from momentsip.methods.progress import Progress, Settings, Status
from momentsip.model.atoms import PolynomialVariable
from momentsip.model.constraints import ForAll
from momentsip.model.sets import Box, IndexSet, SemialgebraicSet
from momentsip.model.statement import Model, read_model
from momentsip.reductions.nonlinear import (
    NonlinearSIP,
    SemiInfiniteConstraint,
    UpperLevel,
)
from momentsip.reductions.unknowns import Unknowns
from momentsip.verify.ledger import Ledger

MEAN_TOLERANCE = 1e-6  # on the mean of Phi_d, which is above Phi whatever this is
BELOW_ZERO = 1e-8  # of Phi_d's coefficients
SURROGATE_WORK = 1e10  # flops that the exchange method spends on a value function
SURROGATE_SIZE = 500  # and the most moments that it may have


def _solved(model: Model, settings: Settings) -> Ledger:
    progress, enclose = begin(model, settings)
    Moment(schmudgen=False)._run(progress, enclose)
    return progress.ledger


def _floor(g: sp.Expr, joint: IndexSet, settings: Settings) -> float:
    """A negative number well below g. It keeps Phi_d from sinking where Y(x) is empty."""
    rough = Settings(settings.budget, tol=1e-2, work=SURROGATE_WORK)
    values = []
    for part in joint.parts:
        for sign in (1, -1):
            found = _solved(read_model(sign * g, None, part.constraints), rough).best
            values += [sign * found.value] if found else []
    low, high = min(values, default=0.0), max(values, default=0.0)
    return min(low, 0.0) - (max(high - low, abs(high)) or 1.0)


def upper_polynomial(
    g: sp.Expr,
    index_set: IndexSet,
    over: IndexSet,
    order: int,
    settings: Settings,
    degree: int | None = None,
) -> Polynomial | None:
    """Solve (3.7) as a linear semi-infinite program in the coefficients of Phi_d."""
    phi, joint = PolynomialVariable("phi", over, degree or 2 * order), over & index_set
    constraints = [ForAll(joint, sp.Ge(phi, g, evaluate=False))]
    limits = [c for part in index_set.parts for c in part.constraints]
    if any(c.free_symbols & set(over.variables) for c in limits):
        constraints.append(ForAll(over, phi >= _floor(g, joint, settings)))
    model = read_model(phi.integral(), None, constraints)
    exact = replace(settings, order=order, max_order=None, tol=MEAN_TOLERANCE, sparsity="dense")
    found = _solved(model, exact)
    if found.best is None or found.status is Status.UNBOUNDED:
        return None
    return Unknowns((), model.spaces).polynomial(phi, found.best.x)


def _least_order(constraint: SemiInfiniteConstraint) -> int:
    return max(1, *((p.degree + 1) // 2 for p in (constraint.slack, *constraint.walls)))


@dataclass(frozen=True)
class Surrogate:
    """Polynomials in x, one per constraint, that lie above its violation."""

    polys: list[Poly]

    @property
    def zero(self) -> float:
        """The epsilon that stands for 0: Phi_d is above Phi only to the solver's accuracy."""
        return -BELOW_ZERO * max((to_float(p.norm()) for p in self.polys), default=0.0)

    @staticmethod
    def build(
        sip: NonlinearSIP, order: int | None, settings: Settings, degree: int | None = None
    ) -> Surrogate | None:
        """At the least order that fits each constraint, unless one is given."""
        polys = []
        for constraint in sip.constraints:
            symbols = [sp.Dummy() for _ in range(constraint.region.n)]
            ends = [(a, b if a < b else a + 1) for a, b in sip.spans]
            box = Box({s: tuple(map(to_sympy, span)) for s, span in zip(symbols, ends)})
            region = constraint.region.mapped(lambda p, s=symbols: expression(p, s))  # type: ignore[misc]
            equations = [sp.Eq(h, 0, evaluate=False) for h in region.equalities]
            index_set = SemialgebraicSet(symbols[sip.n :], [*region.inequalities, *equations])
            g = expression(-constraint.slack, symbols)
            own = order or max(_least_order(constraint), ((degree or 0) + 1) // 2)
            phi = upper_polynomial(g, index_set, box, own, settings, degree)
            if phi is None:
                return None
            coefficients = as_dense(phi._series.coefficients)[:, 0].tolist()
            polys.append(exact_series(phi._frame, phi._series.rows(), coefficients))
        return Surrogate(polys)

    def minimize(
        self, refiner: Refiner, epsilon: float, progress: Progress, settings: Settings
    ) -> Progress:
        """Problem (3.9): the objective under Phi_d <= epsilon."""
        upper_level, own = (
            refiner.upper_level,
            Progress(replace(settings, order=None), progress.ledger),
        )
        master = Master(
            refiner, upper_level.node, upper_level.spans, tuple(-p + epsilon for p in self.polys)
        )
        return minimize(master, own, math.inf, math.inf)


def inner_points(sip: NonlinearSIP, upper_level: UpperLevel, progress: Progress) -> list[Array]:
    """Minimizers under Phi_d <= 0, which are feasible, if that is cheap."""
    moments = (math.comb(f.region.n + 2 * _least_order(f), f.region.n) for f in sip.constraints)
    spans = [*sip.spans, *(span for c in sip.constraints for span in c.spans)]
    if not all(map(is_finite, spans)) or max(moments, default=0) > SURROGATE_SIZE:
        return []
    settings = Settings(progress.settings.budget, progress.settings.solver, tol=1e-4)
    if (surrogate := Surrogate.build(sip, None, settings)) is None:
        return []
    found = surrogate.minimize(
        Refiner(upper_level, [], settings.budget), surrogate.zero, progress, settings
    )
    return [solution.x for solution in found.ledger.solutions]
