"""From exact pieces to scaled numeric blocks: bound, homogenize if need be, then round once."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import sympy as sp
from scipy import sparse

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import ONE, Poly, Rational, degree_in, to_float
from momentsip.algebra.frame import Frame
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.functions import evaluate
from momentsip.algebra.roots import WHOLE, Interval, is_finite, meet
from momentsip.algebra.series import Series
from momentsip.errors import ModelError
from momentsip.model.atoms import PolynomialVariable, Space
from momentsip.model.exact import Constraint
from momentsip.model.homogenization import on_intervals, on_sphere
from momentsip.model.pieces import Piece
from momentsip.model.relations import brief
from momentsip.reductions import interpolate
from momentsip.reductions.bounding import find_bounds
from momentsip.reductions.domain import Domain, make_domain
from momentsip.reductions.program import Block, quadratic_form
from momentsip.reductions.unknowns import Unknowns
from momentsip.verify.boxes import Bounds
from momentsip.verify.faces import written_out
from momentsip.verify.gram import Putinar

CUT_DEGREE = 8  # from here on, a line is also tried cut at an unknown polynomial's own interval


@dataclass(frozen=True)
class BlockMaker:
    """Makes the blocks of one constraint. `size` is its matrix size, or 0 for a scalar."""

    index: Sequence[sp.Symbol]
    unknowns: Unknowns
    source: int
    size: int = 0
    constraint: Constraint | None = None
    check: Callable[[], None] = lambda: None  # raises once time is up
    missed: tuple[Array, ...] = ()  # see `subdivide`

    def blocks(
        self, piece: Piece, bounds: Bounds, homogenize: bool, cut: bool = False
    ) -> list[Block]:
        self.check()
        functions = [part.function for part in piece.parts if part.function != 1]
        if bounds.finite and functions:
            return [replace(b, remake=self._on_bounded) for b in self._smooth_blocks(piece, bounds)]
        if bounds.finite:
            block = self.block(piece, make_domain(bounds, Frame.of_box(bounds.spans)))
            return [replace(block, remake=self._on_bounded)]
        if functions:
            own = zip(piece.in_user_terms(self.index), bounds.spans)
            free = [str(v) for v, span in own if not is_finite(span)]
            raise ModelError(
                f"{brief(functions[0])} is not algebraic, and such functions need a bounded set, "
                f"but no range is known for {brief(', '.join(free))}. Give it one, or substitute a "
                "variable such as s = exp(-t)."
            )
        if cut and (parts := self._cut_at_own_range(piece, bounds.spans[0])):
            return parts
        frame, piece = self._frame(piece, bounds), written_out(piece, self.index, self.unknowns)
        if not homogenize:
            return [self.block(piece, make_domain(bounds, frame))]
        if piece.region.n == 1:
            halves = on_intervals(piece, bounds.spans[0], frame, self.index)
            return [block for half in halves for block in self._on_bounded(half)]
        return [self.spherical_block(piece, bounds, frame)]

    def _frame(self, piece: Piece, bounds: Bounds) -> Frame:
        """For an unbounded set. In several variables, an unknown polynomial's basis has no say:
        the sum of f_j dV/dy_j is balanced for every V where the sum of f_j / y_j is."""
        conditions = [*bounds.rest.inequalities, *bounds.rest.equalities]
        atoms = {k: k.unknown for k in piece.parts if isinstance(k.unknown, PolynomialVariable)}
        plain = piece.coordinates == tuple(map(Poly.variable, range(piece.region.n)))
        own = all(set(a.args[2]) <= set(self.index) for a in atoms.values())
        if not (atoms and plain and own and piece.region.n > 1):
            polys = written_out(piece, self.index, self.unknowns).parts.values()
            return guess_frame([*polys, *conditions], bounds.spans)
        operators, top = defaultdict[Space, Poly](Poly), max(max(a.args[1]) for a in atoms.values())
        for part, atom in atoms.items():
            pairs = zip(map(self.index.index, atom.args[2]), atom.args[1])
            shift = math.prod((Poly.variable(j) ** int(top - k) for j, k in pairs), start=ONE)
            operators[atom.args[0]] += piece.parts[part].majorant() * shift
        others = [p for part, p in piece.parts.items() if part not in atoms]
        power = max(1, *(space.degree for space in operators))
        centre = guess_frame([*piece.parts.values(), *conditions], bounds.spans)
        if any(c for c, span in zip(centre.center, bounds.spans) if not is_finite(span)):
            return centre
        units = guess_frame([*operators.values(), *others, *conditions], bounds.spans, power)
        return replace(centre, radius=units.radius)

    def _cut_at_own_range(self, piece: Piece, span: Interval) -> list[Block]:
        """A line cut just beyond an unknown polynomial's own interval, if it has one there.

        Mapping the whole line would leave its values there 2**degree times below its columns.
        """
        spaces = (
            atom.args[0]
            for _, atom, _ in piece.parts
            if isinstance(atom, PolynomialVariable) and tuple(atom.args[2]) == tuple(self.index)
        )
        space = max(spaces, key=lambda s: s.degree, default=None)
        is_line = piece.region.n == 1 and piece.coordinates == (Poly.variable(0),)
        if space is None or space.degree < CUT_DEGREE or not is_line:
            return []
        frame = self.unknowns.frames[space]
        center, radius = frame.center[0], frame.radius[0]
        extent = radius + radius / space.degree**2
        low, high = meet(span, (center - extent, center + extent))
        if low >= high:
            return []
        blocks = self._on_bounded(piece.on(piece.region.within([(low, high)])))
        tails = ((low, (span[0], low)), (high, (high, span[1])))
        for end, tail in ((end, tail) for end, tail in tails if tail[0] != tail[1]):
            if is_finite(tail):
                parts = [piece.on(piece.region.within([tail]))]
            else:  # this unit makes a Chebyshev polynomial as large at infinity as at the end
                parts = on_intervals(
                    written_out(piece, self.index, self.unknowns),
                    tail,
                    Frame((end,), (radius / 2,)),
                    self.index,
                )
            blocks += [block for part in parts for block in self._on_bounded(part)]
        return blocks

    def _on_bounded(self, piece: Piece) -> list[Block]:
        bounds = find_bounds(piece.region)
        return [] if bounds is None else self.blocks(piece, bounds, False)

    def spherical_block(self, piece: Piece, bounds: Bounds, frame: Frame) -> Block:
        n, cube = piece.region.n, Frame.identity(piece.region.n + 1)
        free = {j for j, span in enumerate(bounds.spans) if not is_finite(span)}
        halves = [bounds.stated[j] if j in free else WHOLE for j in range(n)]
        stated_region, inner = piece.region, piece.in_user_terms(self.index, frame)
        scale = sp.Add(1, *(inner[j] ** 2 for j in free if inner)) ** -sp.S.Half
        meanings = (*(u * scale if j in free else u for j, u in enumerate(inner)), scale)
        piece = on_sphere(piece.on(bounds.rest.within(halves)).mapped(frame.pull), free)
        spans = [(-r, r) for r in cube.radius]
        stated = [WHOLE if j == n or j in free else span for j, span in enumerate(spans)]
        domain = make_domain(Bounds(stated, spans, piece.region, {*free, n}), cube, n)
        block = self.block(
            replace(piece, region=piece.region.within(stated), meanings=meanings), domain
        )
        sphere, degree = frozenset(free), degree_in([piece.factor], {*free, n})
        assert block.template is not None
        template = replace(
            block.template, region=stated_region, frame=frame, sphere=sphere, degree=degree
        )
        return replace(block, template=template)

    def _smooth_blocks(self, piece: Piece, bounds: Bounds) -> list[Block]:
        blocks = []
        for spans, degree in interpolate.subdivide(
            piece, bounds.spans, self.index, self.missed, self.check
        ):
            part = piece.on(piece.region.within(spans)) if spans != bounds.spans else piece
            own = find_bounds(part.region) if part is not piece else bounds
            if own is not None:
                own.spans = spans  # the box on which the functions were resolved
                blocks.append(self.block(part, make_domain(own, Frame.of_box(spans)), degree))
        return blocks

    def _as_it_is(self, atom: sp.Expr, p: Poly, piece: Piece, frame: Frame) -> Series | None:
        """A multiple of an unknown polynomial on its own box: its coefficients carry over."""
        if p.degree or not isinstance(atom, PolynomialVariable) or any(atom.args[1]):
            return None
        space, arguments = atom.args[0], atom.args[2]
        if len(set(arguments) & set(self.index)) < len(arguments):
            return None
        places, own = [self.index.index(a) for a in arguments], self.unknowns.frames[space]
        for j, center, radius in zip(places, own.center, own.radius):
            if piece.coordinates[j] != Poly.variable(j) or (frame.center[j], frame.radius[j]) != (
                center,
                radius,
            ):
                return None
        rows = np.zeros((len(self.unknowns.rows(space)), piece.region.n), np.int32)
        rows[:, places] = self.unknowns.rows(space)
        diagonal = sparse.eye_array(
            len(rows), self.unknowns.count + 1, k=self.unknowns.spans[space].start
        )
        return Series.from_rows(rows, sparse.csr_array(diagonal * to_float(p.coefficient())))

    def _precise_rows(self, piece: Piece, points: list[list[Rational]], vectors: Array) -> Array:
        """Polynomial factors are evaluated exactly, so that no cancellation can spoil them."""
        rows = np.zeros((len(points), self.unknowns.count + 1))
        places = [[to_float(p(point)) for point in points] for p in piece.coordinates]
        index = dict(zip(self.index, np.array(places)))
        for ((i, j), unknown, function), p in piece.parts.items():
            column = np.array([to_float(p(point)) for point in points])
            column *= evaluate(function, index) if function != 1 else 1
            column *= vectors[:, i] * vectors[:, j] * (1 if i == j else 2) if self.size else 1
            if isinstance(unknown, int):
                rows[:, unknown] += column
            else:
                span = self.unknowns.spans[unknown.args[0]]
                rows[:, span] += column[:, None] * self.unknowns.values(unknown, index)
        return rows

    def block(self, piece: Piece, domain: Domain, function_degree: int = 0) -> Block:
        width, n = self.unknowns.count + 1, domain.n
        pulled = {part: domain.frame.pull(p) for part, p in piece.parts.items()}
        plain = all(isinstance(part.unknown, int) and part.function == 1 for part in pulled)
        chebyshev = not plain or domain.wants_chebyshev(pulled.values())
        exact: dict[tuple[int, int], list[Poly]] = defaultdict(lambda: [Poly()] * width)
        exact[0, 0] = [Poly()] * width
        summands, sampled = [], {}
        for part, p in pulled.items():
            if part.function == 1 and isinstance(part.unknown, int):
                exact[part.cell][part.unknown] = p
            elif part.function == 1 and (
                own := self._as_it_is(part.unknown, p, piece, domain.frame)
            ):
                summands.append((part.cell, own))
            else:
                sampled[part] = p
        summands += [
            (cell, Series.from_exact(polys, n, chebyshev)) for cell, polys in exact.items()
        ]

        def total(cells: list[tuple[tuple[int, int], Series]]) -> Series:
            terms = [quadratic_form(s, cell, self.size) if self.size else s for cell, s in cells]
            return Series.sum(terms) if len(terms) > 1 else terms[0]

        template = Putinar(
            piece.region, domain.frame, chebyshev, 1.0, (), congruence=piece.congruence
        )
        make = partial(
            Block,
            domain,
            piece=piece,
            source=self.source,
            size=self.size,
            precise=partial(self._precise_rows, piece),
            constraint=self.constraint,
            template=template if piece.is_polynomial else None,
        )
        if not sampled:
            return make(total(summands))
        sampler = interpolate.Sampler(sampled, piece, domain, self.index, self.unknowns, self.check)
        fitted, error = sampler.interpolate(function_degree)
        block = make(total(summands + fitted))
        if all(part.function == 1 for part in sampled):
            return block
        known = total(summands)
        return replace(block, error=error, truth=lambda points: known(points) + sampler(points))
