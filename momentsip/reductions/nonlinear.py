"""From a model to a polynomial semi-infinite program, with index sets that may depend on x:

    minimize f(x) over a union of basic sets X, with g(x, y) >= 0 wherever (x, y) lies in K.

Kinks, quotients and roots are resolved in x and y together. A matrix inequality is v'Mv >= 0 on
the unit sphere, and a smooth function is replaced by an interpolant that is exact to rounding.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array, as_dense
from momentsip.algebra.exact import Poly, to_float
from momentsip.algebra.parse import polynomial, rationalized
from momentsip.algebra.polynomial import exact_series
from momentsip.algebra.region import Region
from momentsip.algebra.roots import WHOLE, Interval, is_finite
from momentsip.errors import ModelError
from momentsip.model.atoms import PolynomialIntegral, PolynomialVariable
from momentsip.model.constraints import PSD
from momentsip.model.exact import Constraint, Statement
from momentsip.model.kinks import always_evaluated, simple_exponent, tree_size
from momentsip.model.pieces import CONSTANT, Part, Piece
from momentsip.model.relations import Condition, brief, nodes
from momentsip.model.statement import Model, Requirement
from momentsip.reductions.blocks import BlockMaker
from momentsip.reductions.bounding import Enclose, bound_region, find_bounds
from momentsip.reductions.compile import naming
from momentsip.reductions.unknowns import Unknowns
from momentsip.verify.boxes import upper_bound
from momentsip.verify.claims import Restrict, Split, Sublevel
from momentsip.verify.goals import PLAIN
from momentsip.verify.ledger import Ledger
from momentsip.verify.lemmas import ROUNDED_SET
from momentsip.verify.nodes import Node

BLUR = 1e-15  # a few units in the last place
RESOLVED = 1e-10  # an interpolant stands for its function only if it is this close, relatively


@dataclass(frozen=True, eq=False)
class SemiInfiniteConstraint:
    """slack >= 0 on a region. Variables are numbered x first, `n` of them, and then the index.

    The user's index is the first `shown` of the rest, and `slack` is the user's times `factor`,
    to within the share `error` of its terms. `spans` enclose all the variables, and `piece`
    is the verifier's. Without one, further variables stand for functions, as in a graph.
    """

    n: int
    region: Region
    slack: Poly
    factor: Poly
    spans: list[Interval]
    origin: Constraint
    piece: Piece | None
    shown: int
    error: float = 0.0

    @cached_property
    def walls(self) -> tuple[Poly, ...]:
        return (*self.region.inequalities, *self.region.equalities)

    @cached_property
    def moves(self) -> bool:
        """Whether the index set depends on x."""
        return any(min(h.variables, default=self.n) < self.n for h in self.walls)

    def _blur(self, h: Poly, x: Array) -> float:
        """By how much rounding x can change a constraint."""
        ends = (max(abs(to_float(e)) for e in s) if is_finite(s) else 1.0 for s in self.spans)
        sizes = [*np.abs(x[: self.n]).tolist(), *list(ends)[self.n :]]
        moving = ((m, c) for m, c in h.terms.items() if m and m[0] < self.n)
        return BLUR * sum(abs(to_float(c)) * math.prod(sizes[v] for v in m) for m, c in moving)

    def at(self, x: Array) -> tuple[Region, Poly]:
        """The index set and the slack for one x, with the index numbered from zero.

        A moving set is enlarged by rounding level, so that no x passes for feasible only because
        an isolated point has left its set in the last digit.
        """
        count = self.region.n - self.n
        images = [*map(Poly.constant, x[: self.n].tolist()), *map(Poly.variable, range(count))]
        values = dict(enumerate(images))
        walls = tuple(h + self._blur(h, x) for h in self.region.inequalities)
        region = replace(self.region, inequalities=walls)
        return region.mapped(lambda p: p.substitute(values), count), self.slack.substitute(values)


@dataclass(frozen=True, eq=False)
class UpperLevel:
    """The objective on a basic set. Variables after x stand for its roots."""

    region: Region
    numerator: Poly
    denominator: Poly
    spans: list[Interval]
    node: Node


@dataclass(frozen=True, eq=False)
class NonlinearSIP:
    """`names` say which of the user's unknowns each entry of x belongs to, and `spans` enclose x.

    `empty` lists the constraints whose index sets have no point, whatever x is.
    """

    names: list[str]
    spans: list[Interval]
    upper_levels: list[UpperLevel]
    constraints: list[SemiInfiniteConstraint]
    empty: list[int]

    @property
    def n(self) -> int:
        return len(self.names)

    def ask_for_bounds(self, why: str, spans: Sequence[Interval] | None = None) -> str:
        pairs = zip(self.names, spans or self.spans)
        free = list(dict.fromkeys(name for name, span in pairs if not is_finite(span)))
        return (
            f"{why}, and no bounds are known for {brief(', '.join(free))}. Add a lower and an "
            "upper bound on each."
        )


def _rewritten(r: Requirement, change: Callable[[sp.Basic], sp.Basic]) -> Requirement:
    if isinstance(r.body, PSD):
        return replace(r, body=PSD(r.body.matrix.applyfunc(lambda e: change(rationalized(e)))))
    return replace(r, body=replace(r.body, slack=change(rationalized(r.body.slack))))


def _with_coefficients(model: Model) -> tuple[Model, list[str], str]:
    """The model with a symbol for each coefficient of an unknown polynomial, and any doubt."""
    unknowns = Unknowns(model.variables, model.spaces)
    names = [s.name for s, span in unknowns.spans.items() for _ in range(span.start, span.stop)]
    coefficients = [sp.Dummy(name) for name in names]
    names += [s.name for s in model.variables]

    def written_out(e: sp.Basic) -> sp.Basic:
        atoms = e.atoms(PolynomialVariable, PolynomialIntegral)
        integrals.update(e.atoms(PolynomialIntegral))
        own = {atom: coefficients[unknowns.spans[atom.args[0]]] for atom in atoms}
        return e.xreplace({atom: unknowns.written_out(atom, own[atom]) for atom in atoms})

    if not model.spaces:
        return model, names, ""
    integrals: set[sp.Expr] = set()
    plain = replace(
        model,
        objective=written_out(rationalized(model.objective)),
        requirements=tuple(_rewritten(r, written_out) for r in model.requirements),
        variables=(*coefficients, *model.variables),
        spaces=(),
    )
    return plain, names, "" if all(map(unknowns.is_rational, integrals)) else ROUNDED_SET


def _with_named_roots(model: Model) -> tuple[Model, list[str]]:
    """A root of x alone becomes a further variable, so that it does not make index sets move.

    That holds x to the root's domain. So the finite constraints must do the same, or the root must
    count at every x.
    """
    roots: dict[sp.Expr, sp.Dummy] = {}
    requirements, x = [], set(model.variables)
    finite = [r.body for r in model.requirements if not (r.index_set or isinstance(r.body, PSD))]

    def is_held(radicand: sp.Expr) -> bool:
        known = (polynomial(c.slack, model.variables) for c in finite)
        bounds = find_bounds(Region(len(x), tuple(filter(None, known))))
        p = polynomial(radicand, model.variables)
        most = upper_bound(-p, bounds.spans) if p and bounds else None
        return most is not None and most <= 0

    for r in model.requirements:
        if r.index_set or isinstance(r.body, PSD):
            limits = [c for p in r.index_set.parts for c in p.constraints] if r.index_set else []
            own = [*map(rationalized, r.expressions)]
            always = () if any(c.free_symbols & x for c in limits) else always_evaluated(*own)
            named = {}
            for e in sorted(nodes(*own), key=tree_size):
                power = None if e.is_number or not e.free_symbols <= x else simple_exponent(e)
                if power and power.denominator > 1 and (e in always or is_held(e.base)):
                    named[e] = roots.setdefault(e, sp.Dummy("root"))
            r = _rewritten(r, partial(sp.Basic.xreplace, rule=named)) if named else r
        requirements.append(r)
    requirements += [Requirement(Condition(w - e, True)) for e, w in roots.items()]
    variables = (*model.variables, *roots.values())
    return replace(model, requirements=tuple(requirements), variables=variables), [*map(str, roots)]


def _interpolated(
    piece: Piece,
    column: int | sp.Expr,
    symbols: Sequence[sp.Symbol],
    spans: Sequence[Interval],
    check: Callable[[], None],
) -> Iterator[tuple[list[Interval], Poly, float]]:
    """Cells that cover the box, each with a column as one polynomial and its relative error."""
    data = {p.function: poly for p, poly in piece.parts.items() if p.unknown == column}
    plain = data.pop(sp.S.One, Poly())
    if not data:
        yield [WHOLE] * len(symbols), plain, 0.0
        return
    used = [j for j, s in enumerate(symbols) if any(s in f.free_symbols for f in data)]
    one = Poly.constant(1)
    box = Region(len(used)).within(spans[j] for j in used)
    parts = {Part((0, 0), k, f): one for k, f in enumerate(data)}
    functions = Piece(box, parts, tuple(map(Poly.variable, range(box.n))), one, one)
    maker = BlockMaker(
        [symbols[j] for j in used], Unknowns(tuple(sp.Dummy() for _ in data)), -1, check=check
    )
    back = {k: Poly.variable(j) for k, j in enumerate(used)}
    bounds = find_bounds(box)
    assert bounds is not None
    blocks = maker.blocks(functions, bounds, False)
    largest = np.max([b.data.magnitudes for b in blocks], axis=0) + 1e-300
    for block in blocks:
        error = 0.0 if block.error is None else float((block.error / largest).max())
        if error > RESOLVED:
            raise ModelError(
                f"{brief(next(iter(data)))} is not smooth enough to interpolate, which a nonlinear "
                "problem needs. Split the set where it is not smooth, with A | B."
            )
        frame, table = block.domain.frame, as_dense(block.data.coefficients)
        total = plain
        for factor, column in zip(data.values(), table.T.tolist()):
            check()
            total += factor * exact_series(frame, block.data.rows(), column).substitute(back)
        own = dict(zip(used, ((c - r, c + r) for c, r in zip(frame.center, frame.radius))))
        cell = [own[j] if own.get(j, spans[j]) != spans[j] else WHOLE for j in range(len(symbols))]
        yield cell, total, error


def _on_cells(
    ledger: Ledger, node: Node, cells: list[tuple[list[Interval], Poly, float]]
) -> Iterator[tuple[Node, Poly]]:
    """The node, split along the walls between the cells, with each cell's polynomial."""
    walls = ((j, s[1]) for cell, _, _ in cells for j, s in enumerate(cell) if s[1] is not None)
    for j, end in walls:
        below = [c for c in cells if c[0][j][1] is not None and c[0][j][1] <= end]
        above = [c for c in cells if c[0][j][0] is not None and c[0][j][0] >= end]
        if below and above and len(below) + len(above) == len(cells):
            halves = ledger.submit(Split(node, Poly.variable(j) - end)).nodes
            for half, own in zip(halves, (below, above)):
                yield from _on_cells(ledger, half, own)
            return
    yield node, cells[0][1]


def _upper_levels(ledger: Ledger, enclose: Enclose) -> Iterator[UpperLevel]:
    variables = ledger.lifted.statement.model.variables

    def boxed(node: Node) -> Sequence[Node]:
        return ledger.submit(Sublevel(node, math.inf)).nodes

    for root in ledger.nodes(keep_variables=True):
        if not getattr(find_bounds(root.piece.region), "finite", True):
            bound_region(root.piece.region, enclose)  # the ledger learns what this finds
        for whole in boxed(root):
            cells = list(
                _interpolated(
                    whole.piece, CONSTANT.unknown, variables, whole.box, ledger.lemmas.check
                )
            )
            for part, numerator in _on_cells(ledger, whole, cells):
                walls = (
                    g
                    for g in part.piece.region.inequalities
                    if g not in whole.piece.region.inequalities
                )
                region = root.piece.region.given(walls)
                for own in boxed(part) if part is not whole else [whole]:
                    found = ledger.submit(Restrict(own, region, numerator)).nodes
                    yield UpperLevel(region, numerator, own.piece.factor, own.box, (*found, own)[0])


def _hull(upper_levels: Sequence[UpperLevel], n: int) -> list[Interval]:
    spans = []
    for j in range(n):
        lows, highs = ([o.spans[j][side] for o in upper_levels] for side in (0, 1))
        low = None if any(end is None for end in lows) else min(lows, default=None)
        high = None if any(end is None for end in highs) else max(highs, default=None)
        spans.append((low, high))
    return spans


def semi_infinite(
    c: Constraint, ledger: Ledger, spans: list[Interval]
) -> Iterator[SemiInfiniteConstraint]:
    n, shown = len(spans), len(c.index) if c.domain else 0
    for piece, symbols in ledger.lifted.bounds.cuts.joints(c, spans):
        if (bounds := find_bounds(piece.region.within(spans))) is None:
            continue
        cells = _interpolated(piece, PLAIN.unknown, symbols, bounds.spans, ledger.lemmas.check)
        for cell, slack, error in cells:
            region = piece.region.within(cell)
            if (
                own := bounds if region == piece.region else find_bounds(region.within(spans))
            ) is not None:
                box = [*spans, *own.spans[n:]]
                yield SemiInfiniteConstraint(
                    n, region, slack, piece.factor, box, c, piece, shown, error
                )


def lift_coefficients(ledger: Ledger) -> None:
    """Go on with a variable for each coefficient of an unknown polynomial."""
    if (model := ledger.verifier.statement.model).spaces:
        plain, _, doubt = _with_coefficients(model)
        ledger.lift(Statement(plain, Unknowns(plain.variables)), doubt)


def compile_nonlinear(ledger: Ledger, enclose: Enclose) -> NonlinearSIP:
    """The entries of x are laid out as in `Unknowns`, and then come its roots."""
    model = ledger.verifier.statement.model
    plain, names, doubt = _with_coefficients(model)
    plain, roots = _with_named_roots(plain)
    names += roots
    if not names:
        raise ModelError('This method needs a decision variable. Leave method="auto".')
    ledger.lift(
        Statement(plain, Unknowns(plain.variables)) if roots or model.spaces else None, doubt
    )
    try:
        upper_levels = list(_upper_levels(ledger, enclose))
    except ModelError as error:
        raise ModelError(f"In the objective or a finite constraint: {error}") from None
    spans, stated = _hull(upper_levels, len(names)), ledger.lifted.statement.constraints
    constraints: list[SemiInfiniteConstraint] = []
    for c in stated if upper_levels else ():
        with naming(model, c.source):
            constraints += semi_infinite(c, ledger, spans)
    sources = {c.source for c in stated if c.domain and upper_levels}
    empty = sorted(sources - {c.origin.source for c in constraints})
    if roots and empty:
        raise ModelError(f"The index set of {model.label(empty[0])} is empty. Leave it out.")
    return NonlinearSIP(names, spans, upper_levels, [c for c in constraints if c.slack], empty)
