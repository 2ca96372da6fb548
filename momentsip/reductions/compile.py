"""From a model that is affine in its unknowns to a linear semi-infinite program."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp
from flint import fmpq, fmpq_mat

from momentsip.algebra.dense import Array, as_dense, least_squares, nonzero_or_one
from momentsip.algebra.exact import log2, to_float
from momentsip.algebra.parse import Parser
from momentsip.errors import ModelError
from momentsip.model.constraints import PSD
from momentsip.model.relations import Condition
from momentsip.model.statement import Model, Requirement
from momentsip.reductions.algebraic import NotAffine, is_unknown_atom, polynomial_pieces
from momentsip.reductions.blocks import BlockMaker, bound_region
from momentsip.reductions.bounding import Bounds
from momentsip.reductions.framing import guess_frame
from momentsip.reductions.program import Block, LinearSIP
from momentsip.reductions.region import Oracle, Piece, Region
from momentsip.reductions.unknowns import Unknowns

NOISE = 1e-14  # of an interpolated identity's largest singular value
UNBALANCED = 6  # bits between the rows of a matrix from which it is rescaled
NOWHERE = sp.Dummy("nowhere")  # a finite matrix inequality holds on the one-point set {0}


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


def affine_rows(expressions: Sequence[sp.Expr], unknowns: Unknowns) -> Array:
    """Rows r with e = r.(x, 1). Raises `NotAffine`."""
    parser, rows = Parser(), np.zeros((len(expressions), unknowns.count + 1))
    for row, e in zip(rows, expressions):
        for m, c in parser(e).terms.items():
            term: sp.Expr = sp.Mul(*(parser.generators[v] for v in m)) if m else 1
            if term in unknowns.columns:
                row[unknowns.columns[term]] += to_float(c)
            elif is_unknown_atom(term, ()):
                row[unknowns.spans[term.args[0]]] += to_float(c) * unknowns.values(term, {})[0]
            else:
                raise NotAffine(term)
    if not np.isfinite(rows).all():
        raise ModelError("a coefficient exceeds 1e308. Rescale it.")
    return rows


@dataclass
class Compiled:
    """A model as a program. `empty` lists the constraints whose index sets have no point."""

    model: Model
    unknowns: Unknowns
    cost: Array
    rows: tuple[list[Array], list[Array]] = field(default_factory=lambda: ([], []))
    pieces: list[tuple[BlockMaker, Piece, Bounds]] = field(default_factory=list)
    empty: list[int] = field(default_factory=list)

    @property
    def bounded(self) -> bool:
        return all(bounds.finite for _, _, bounds in self.pieces)

    def program(self, homogenize: bool = True, cut: bool = False) -> LinearSIP:
        blocks: list[Block] = []
        for maker, piece, bounds in self.pieces:
            with naming(self.model, maker.source):
                blocks += maker.blocks(piece, bounds, homogenize, cut)
        inequalities, equalities = (
            np.vstack([np.zeros((0, len(self.cost))), *r]) for r in self.rows
        )
        return LinearSIP(self.cost, inequalities, equalities, tuple(blocks))


def _identity_rows(maker: BlockMaker, piece: Piece, bounds: Bounds) -> Array | None:
    """On a set with interior, a slack is zero exactly when its coefficients are."""
    solid = all(a is None or a != b for a, b in bounds.spans)
    if bounds.rest.inequalities or bounds.rest.equalities or not solid:
        return None
    if all(isinstance(part.unknown, int) and part.function == 1 for part in piece.parts):
        return _exact_identity_rows(piece, maker.unknowns.count + 1)
    rows = np.vstack([as_dense(b.data.coefficients) for b in maker.blocks(piece, bounds, False)])
    sizes = nonzero_or_one(np.abs(rows).max(axis=0))
    _, spectrum, directions = np.linalg.svd(rows / sizes, full_matrices=False)
    real = spectrum > NOISE * spectrum[0]
    if real.sum() == len(rows):
        return rows
    if (spectrum[real] < 1e4 * NOISE * spectrum[0]).any():
        return None  # no clear gap tells the equations from the noise
    return directions[real] * (np.abs(directions[real]) > NOISE) * sizes


def _exact_identity_rows(piece: Piece, width: int) -> Array:
    monomials = {m: i for i, m in enumerate({m for p in piece.parts.values() for m in p.terms})}
    table = fmpq_mat(len(monomials), width)
    for part, p in piece.parts.items():
        for m, c in p.terms.items():
            table[monomials[m], part.unknown] = c
    echelon, rank = table.rref()
    return np.array([[*map(to_float, row)] for row in echelon.tolist()[:rank]]).reshape(-1, width)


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
    return replace(piece, parts=parts)


def _add_pieces(
    out: Compiled, r: Requirement, oracle: Oracle, known: dict[Region, Bounds | None]
) -> None:
    if isinstance(r.body, PSD):
        size, matrix = r.body.matrix.rows, r.body.matrix
        cells = {
            (i, j): matrix[i, j] for i in range(size) for j in range(i, size) if matrix[i, j] != 0
        }
    else:
        size, cells = 0, {(0, 0): r.body.slack}
    index = r.index_set.variables if r.index_set else (NOWHERE,)
    sets = (
        [p._conditions for p in r.index_set.parts] if r.index_set else [[Condition(NOWHERE, True)]]
    )
    maker, found = BlockMaker(index, out.unknowns, r.source, size), False
    for conditions in sets:
        for piece in polynomial_pieces(index, conditions, cells, out.unknowns.columns, oracle):
            if piece.region not in known:
                known[piece.region] = bound_region(piece.region, oracle)
            if (bounds := known[piece.region]) is None:
                continue
            found, piece = True, _balanced(piece, bounds, size) if size > 1 else piece
            if isinstance(r.body, Condition) and r.body.equality:
                if (rows := _identity_rows(maker, piece, bounds)) is not None:
                    out.rows[1].append(rows)
                    continue
                opposite = {part: -p for part, p in piece.parts.items()}
                out.pieces.append((maker, replace(piece, parts=opposite), bounds))
            if any(piece.parts.values()):
                out.pieces.append((maker, piece, bounds))
    if not found and r.source not in out.empty:
        out.empty.append(r.source)


def compile_linear(model: Model, oracle: Oracle) -> Compiled:
    """Raises `NotAffine` if the unknowns enter otherwise, or if an index set depends on them."""
    unknowns = Unknowns(model.variables, model.spaces)
    with naming(model, -1):
        out = Compiled(model, unknowns, model.sign * affine_rows([model.objective], unknowns)[0])
    known: dict[Region, Bounds | None] = {}
    for r in sorted(dict.fromkeys(model.requirements), key=lambda r: r.index_set is not None):
        with naming(model, r.source):
            if r.index_set is None and isinstance(r.body, Condition):
                out.rows[r.body.equality].append(affine_rows([r.body.slack], unknowns))
            else:
                _add_pieces(out, r, oracle, known)
    return out
