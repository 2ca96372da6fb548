"""From a statement that is affine in its unknowns to a linear semi-infinite program."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
from flint import fmpq

from momentsip.algebra.balls import floats
from momentsip.algebra.dense import Array, as_dense, least_squares, nonzero_or_one
from momentsip.algebra.exact import Poly, log2, to_float, univariate
from momentsip.algebra.framing import guess_frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, clipped, inner_point, real_roots
from momentsip.errors import ModelError
from momentsip.model.exact import Constraint
from momentsip.model.pieces import Piece
from momentsip.model.statement import Model
from momentsip.model.unknowns import NotAffine
from momentsip.reductions.blocks import BlockMaker
from momentsip.reductions.bounding import Enclose, bound_region
from momentsip.reductions.program import Block, LinearSIP
from momentsip.reductions.unknowns import Unknowns
from momentsip.verify.boxes import Bounds
from momentsip.verify.claims import IndexPoint
from momentsip.verify.faces import is_solid
from momentsip.verify.ledger import Verifier

NOISE = 1e-14  # of an interpolated identity's largest singular value
UNBALANCED = 6  # bits between the rows of a matrix from which it is rescaled


@contextmanager
def naming(model: Model, source: int) -> Iterator[None]:
    """Say in which constraint an error arose."""
    try:
        yield
    except ModelError as error:
        raise ModelError(f"In {model.label(source)}: {error}") from error.__cause__
    except NotAffine as error:
        error.source = source
        raise


@dataclass
class Compiled:
    """A statement as a program.

    `empty` lists the constraints whose index sets have no point, and `identities` are points of
    those identities that were replaced by rows in floating point.
    """

    model: Model
    unknowns: Unknowns
    cost: Array
    rows: tuple[list[Array], list[Array]] = field(default_factory=lambda: ([], []))
    pieces: list[tuple[BlockMaker, Piece, Bounds]] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)
    identities: list[IndexPoint] = field(default_factory=list)

    def program(
        self, homogenize: bool = True, cut: bool = False, missed: Sequence[IndexPoint] = ()
    ) -> LinearSIP:
        """`missed` are points at which earlier interpolants were wrong."""
        blocks: list[Block] = []
        for maker, piece, bounds in self.pieces:
            own = (
                np.array([*map(to_float, p.point)])
                for p in missed
                if p.constraint.source == maker.source
            )
            with naming(self.model, maker.source):
                made = replace(maker, missed=tuple(own)).blocks(piece, bounds, homogenize, cut)
            blocks += [replace(block, roots=_roots(piece, bounds)) for block in made]
        inequalities, equalities = (
            np.vstack([np.zeros((0, len(self.cost))), *r]) for r in self.rows
        )
        return LinearSIP(self.cost, inequalities, equalities, tuple(blocks))


def _roots(piece: Piece, bounds: Bounds) -> tuple[tuple[float, ...], ...]:
    roots = real_roots(univariate(piece.divisor))
    inside = (piece.user_point([t]) for t in roots if clipped(t, bounds.spans[0]) == t)
    return tuple((*map(to_float, point),) for point in inside if point)


def _between_roots(piece: Piece) -> list[Piece]:
    """A piece that was divided, in parts on which the divisor has one sign, and with that sign."""
    ((low, high),), divisor = piece.region.intervals(), univariate(piece.divisor)
    roots = [
        t for t in real_roots(divisor) if t not in (low, high) and clipped(t, (low, high)) == t
    ]
    parts: list[tuple[int, Interval]] = []
    for span in zip([low, *roots], [*roots, high]):
        sign = 1 if divisor(inner_point(span)) > 0 else -1
        if parts and parts[-1][0] == sign:
            span = parts.pop()[1][0], span[1]
        parts.append((sign, span))
    signed = {1: piece, -1: piece.with_slack(Poly.__neg__)}
    return [signed[sign].on(Region(1).within([span])) for sign, span in parts]


def _identity_rows(blocks: list[Block]) -> Array | None:
    """On a set with interior, a slack is zero when the coefficients of its interpolants are."""
    rows = np.vstack([as_dense(b.data.coefficients) for b in blocks])
    sizes = nonzero_or_one(np.abs(rows).max(axis=0))
    _, spectrum, directions = np.linalg.svd(rows / sizes, full_matrices=False)
    real = spectrum > NOISE * spectrum[0]
    if real.sum() == len(rows):
        return rows
    if (spectrum[real] < 1e4 * NOISE * spectrum[0]).any():
        return None  # no clear gap tells the equations from the noise
    return directions[real] * (np.abs(directions[real]) > NOISE) * sizes


def _balanced(piece: Piece, bounds: Bounds, size: int) -> Piece:
    """A matrix inequality as D M D, with a diagonal D that evens out the entries' sizes."""
    frame = guess_frame([], bounds.spans)
    columns = list(dict.fromkeys((part.unknown, part.function) for part in piece.parts))
    system, logs = [], []
    for part, p in piece.parts.items():
        if norm := frame.pull(p).norm():
            system.append(
                np.bincount(
                    [*part.cell, size + columns.index(part[1:])], minlength=size + len(columns)
                )
            )
            logs.append(-log2(norm))
    if not system or len(system) * len(system[0]) ** 2 > 1e9:
        return piece
    exponents = least_squares(np.array(system, float), np.array(logs))[:size]
    if np.ptp(exponents) < UNBALANCED:
        return piece
    scales = [fmpq(2) ** round(e) for e in exponents - exponents.mean()]
    parts = {k: p * (scales[k.cell[0]] * scales[k.cell[1]]) for k, p in piece.parts.items()}
    return replace(piece, parts=parts, congruence=tuple(scales))


def _add_pieces(out: Compiled, maker: BlockMaker, piece: Piece, bounds: Bounds) -> None:
    assert maker.constraint is not None
    if maker.size > 1:
        piece = _balanced(piece, bounds, maker.size)
    if maker.constraint.equality:
        blocks = maker.blocks(piece, bounds, False) if is_solid(piece.region) else []
        if blocks and (rows := _identity_rows(blocks)) is not None:
            points = np.random.default_rng(0).uniform(-1, 1, (len(rows), piece.region.n))
            out.identities += [blocks[k % len(blocks)].index_point(u) for k, u in enumerate(points)]
            out.rows[1].append(rows)
            return
        out.pieces.append((maker, piece.with_slack(Poly.__neg__), bounds))
    if any(piece.parts.values()):
        out.pieces.append((maker, piece, bounds))


def _floats(row: Array) -> Array:
    if not np.isfinite(rounded := floats(row)).all():
        raise ModelError("a coefficient exceeds 1e308. Rescale it.")
    return rounded


def compile_finite(verifier: Verifier) -> Compiled:
    """The objective and the finite constraints alone. Raises `NotAffine`."""
    statement, row = verifier.statement, verifier.discretized.row
    assert isinstance(statement.layout, Unknowns)
    with naming(statement.model, -1):
        out = Compiled(statement.model, statement.layout, _floats(row(statement.objective)))
    for (_, source), condition in zip(statement.finite, statement.conditions):
        with naming(statement.model, source):
            out.rows[condition.equality].append(_floats(row(condition)))
    return out


def compile_linear(
    verifier: Verifier,
    enclose: Enclose,
    reduce: bool = True,
    chosen: Callable[[Constraint], bool] = lambda c: True,
) -> Compiled:
    """Raises `NotAffine` if the unknowns enter otherwise, or if an index set depends on them.

    With `reduce`, slacks are divided by the factors that the verifier's face shows them to have.
    Only the `chosen` constraints get blocks.
    """
    out, primal = compile_finite(verifier), verifier.primal
    pieces = {}
    for c in verifier.statement.constraints:
        with naming(out.model, c.source):
            pieces[c] = primal.pieces(c)
    face, bounded = primal.face, cache(lambda region: bound_region(region, enclose))
    for row in face.rows if reduce else face.rows[: face.stated]:
        if row.equality or row in face.rows[: face.stated]:
            out.rows[row.equality].append(floats(verifier.discretized.row(row)))
    for c in filter(chosen, pieces):
        maker = BlockMaker(c.index, out.unknowns, c.source, c.size, c, verifier.lemmas.check)
        with naming(out.model, c.source):
            if not (own := [piece for piece in pieces[c] if bounded(piece.region)]):
                out.empty += [c.source] * (c.source not in out.empty)
            for piece in (p for p in own if p not in face.identities):
                divided = face.reduced.get(piece) if reduce else None
                for part in _between_roots(divided) if divided else [piece]:
                    if bounds := bounded(part.region):
                        _add_pieces(out, maker, part, bounds)
    return out
