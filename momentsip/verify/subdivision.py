"""Branch and bound that shows a slack to be nonnegative on a bounded set in a few variables.

On each box the slack is a Taylor model, and is at least its constant term less the sizes of the
others. That loses only second order in the box's width, so a margin m at an isolated minimum
takes about log(1 / m) / 2 halvings per variable. On a box that the set's boundary crosses, the
bound is that of the Lagrangian, slack - sum of multiplier * constraint. A matrix is turned to its
eigenvectors at the middle, and must then have a dominant diagonal, up to a scaling.

Halving a model is a product with an exact matrix, done for all boxes at once. Only a box whose
model is too coarse to decide anything is expanded anew.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from momentsip.algebra.balls import TINY, rounding
from momentsip.algebra.dense import EPS, Array, nonzero_or_one
from momentsip.algebra.exact import Poly, Rational, powers, univariate
from momentsip.algebra.parse import expression
from momentsip.model.pieces import Piece
from momentsip.verify.boxes import upper_bound
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.models import ORDERS, Cell, PolynomialModels, frame_of
from momentsip.verify.slacks import SlackModels, Term
from momentsip.verify.taylor import Enclosure, Undefined, series_precision, sign_settles
from momentsip.verify.values import Values

MAX_TERMS = {1: 28, 2: 34, 3: 15, 4: 9}  # per variable; further ones count as error
WORK = 6e7  # coefficients of boxes: under a second
EXPANSION_WORK = 2e4  # what an expansion costs, in the same measure
BATCH = 4000  # coefficients that are worth halving at once, even if some boxes need not be
INTERVALS = 400  # the same in one variable, in boxes
MAX_LEVEL = 400
FINE = 14  # from this level on, a negative Lagrangian is taken for a violation
ROUNDED = 1e3 * EPS  # of a model's terms: an error that no further expansion lowers


class Finding(NamedTuple):
    """A proved lower bound on a slack, and a point where it seems negative, if one was met."""

    margin: float
    point: list[Rational] | None = None

    @property
    def holds(self) -> bool:
        return self.margin >= 0


def is_affordable(polys: Sequence[Poly], variables: int, in_functions: int) -> bool:
    """In four variables, the work allows too few boxes to make up for truncated polynomials."""
    if variables == max(MAX_TERMS):
        highest = (k for p in polys for m in p.terms for _, k in powers(m))
        return max(highest, default=0) < MAX_TERMS[variables] and in_functions <= max(ORDERS)
    return variables < max(MAX_TERMS)


class _Boxes(NamedTuple):
    """N boxes with C channels each: the slack's cells, then the set's constraints."""

    levels: Array  # (N, n)
    numbers: Array  # (N, n), Python integers
    coefficients: Array  # (N, C, *shape)
    error: Array  # (N, C)
    terms: Array  # (N,): the size of the slack's terms when it was expanded
    fresh: Array  # (N,): whether that was on this very box

    def take(self, chosen: Array) -> _Boxes:
        return _Boxes(*(field[chosen] for field in self))

    def cell(self, k: int) -> Cell:
        return tuple(zip(self.levels[k].tolist(), self.numbers[k]))


def _joined(parts: Sequence[_Boxes]) -> _Boxes:
    return parts[0] if len(parts) == 1 else _Boxes(*map(np.concatenate, zip(*parts)))


@cache
def _halving(size: int) -> Array:
    """From powers of s to powers on the left and the right half: shape (size, 2 size), exact."""
    rows = [[math.comb(k, j) / 2**k for j in range(size)] for k in range(size)]
    signs = (-1.0) ** np.subtract.outer(np.arange(size), np.arange(size))
    return np.hstack([rows * signs, rows])


@cache
def _parting(size: int, levels: int) -> Array:
    """The same for 2**levels equal parts. Each entry is off by at most `size` roundings."""
    count, k = 2**levels, np.arange(size)
    middles = (2 * np.arange(count) + 1) / count - 1
    ladder = np.cumprod(np.column_stack([np.ones(count), *[middles] * (size - 1)]), axis=1)
    binomials = np.array([[math.comb(a, b) / count**b for b in range(size)] for a in range(size)])
    table = binomials * ladder[:, np.maximum(k[:, None] - k, 0)]
    return table.swapaxes(0, 1).reshape(size, -1)


def _half_cells(levels: Array, numbers: Array, axes: Array) -> tuple[Array, Array]:
    """The left halves, then the right ones."""
    step = np.eye(levels.shape[1], dtype=int)[axes]
    left = numbers * (1 + step).astype(object)
    return np.tile(levels + step, (2, 1)), np.vstack([left, left + step.astype(object)])


class Subdivision:
    """For a piece whose slack has no unknowns. Raises `NoEnclosure`."""

    def __init__(
        self,
        piece: Piece,
        index: Sequence[sp.Symbol],
        box: Sequence[tuple[Rational, Rational]],
        size: int,
        lemmas: Lemmas,
    ) -> None:
        self.check = lemmas.check
        self.piece, self.box, self.n, self.width = piece, box, len(box), max(1, size)
        self.symbols = dict(zip(index, piece.coordinates))
        self.cells = list(zip(*map(np.ndarray.tolist, np.triu_indices(self.width))))
        cutting = [g for g in piece.region.inequalities if (upper_bound(-g, box) or 0) > 0]
        self.limits = [*cutting, *piece.region.equalities]
        self.is_equality = np.arange(len(self.limits)) >= len(cutting)
        self.slack = SlackModels(piece, self.symbols, box, self.cells, lemmas)
        self.functions = self.slack.functions
        self.walls = [PolynomialModels(g, box) for g in self.limits]
        shapes = [*self.slack.shapes, *(p.shape for p in self.walls)]
        full = np.max(shapes, axis=0)
        self.shape = tuple(np.minimum(full, MAX_TERMS[self.n]).tolist())
        # Halving along these lowers the error of an expansion.
        self.truncated = full > self.shape
        for f in self.functions:
            self.truncated[f.axes] = True
        exponents = np.indices(self.shape).reshape(self.n, -1).T
        self.even = (exponents % 2 == 0).all(axis=1) * (exponents.sum(axis=1) > 0) * 1.0
        self.odd = (exponents % 2).any(axis=1) * 1.0
        self.curved = exponents * np.where(exponents.sum(axis=1) > 1, 1, 1e-3)[:, None]
        self.linear = (exponents.sum(axis=1) == 1)[:, None] * exponents * 1.0
        self.work = 0.0

    def _expanded(self, cell: Cell) -> _Boxes:
        channels = len(self.cells) + len(self.walls)
        coefficients, error = np.zeros((channels, *self.shape)), np.zeros(channels)
        models = list(self.slack.on(cell))
        exponent, terms = max(model.exponent for _, model, _, _ in models), 0.0
        walls = enumerate(self.walls, len(self.cells))
        models += [Term(k, wall.on(cell), False, 0.0) for k, wall in walls]
        for k, model, uncertain, size in models:
            scale = 2.0 ** max(model.exponent - exponent, -1000) if k < len(self.cells) else 1.0
            kept = model.coefficients[tuple(map(slice, self.shape))]
            rest = model.coefficients.copy()
            if not uncertain and scale > 2.0**-900:
                coefficients[k][tuple(map(slice, kept.shape))] += scale * kept
                rest[tuple(map(slice, self.shape))] = 0
            own = model.error + np.abs(rest).sum() + rounding(len(models)) * model.size
            error[k] += scale * own * (1 + rounding(rest.size)) + TINY * bool(own)
            # No expansion lowers what is uncertain in the data, so that counts like rounding.
            terms += scale * size * (2 / ROUNDED if uncertain else 1)
        self.work += EXPANSION_WORK * self.slack.cost * (1 if self.n == 1 else self.n)
        levels, numbers = np.array([[a for a, _ in cell]]), np.array([[b for _, b in cell]], object)
        origin = np.array([terms]), np.array([True])
        return _Boxes(levels, numbers, coefficients[None], error[None], *origin)

    def _halved(self, boxes: _Boxes, axes: Array) -> _Boxes:
        parts = []
        for axis in np.unique(axes).tolist():
            own = boxes.take(axes == axis)
            size, sizes = self.shape[axis], np.abs(self._flat(own)).sum(axis=2)
            both = np.moveaxis(own.coefficients, 2 + axis, -1) @ _halving(size)
            halves = np.moveaxis(np.concatenate([both[..., :size], both[..., size:]]), -1, 2 + axis)
            error = (own.error + rounding(size) * sizes + TINY * (sizes > 0)) * (1 + EPS)
            cells = _half_cells(own.levels, own.numbers, np.full(len(error), axis))
            inherited = np.tile(error, (2, 1)), np.tile(own.terms, 2), np.zeros(len(halves), bool)
            parts.append(_Boxes(*cells, halves, *inherited))
        return _joined(parts)

    def _parted(self, boxes: _Boxes, levels: int) -> _Boxes:
        """Intervals halved so many times at once."""
        (count, channels, size), parts = boxes.coefficients.shape, 2**levels
        moved = (boxes.coefficients @ _parting(size, levels)).reshape(count, channels, parts, size)
        sizes = np.abs(boxes.coefficients).sum(axis=2)
        error = (boxes.error + rounding(2 * size) * sizes + TINY * (sizes > 0)) * (1 + EPS)
        numbers = (boxes.numbers * parts + np.arange(parts).astype(object)).reshape(-1, 1)
        own = (a.repeat(parts, axis=0) for a in (boxes.levels + levels, error, boxes.terms))
        deeper, error, terms = own
        coefficients = moved.swapaxes(1, 2).reshape(-1, channels, size)
        return _Boxes(deeper, numbers, coefficients, error, terms, np.zeros(len(terms), bool))

    @staticmethod
    def _flat(boxes: _Boxes) -> Array:
        return boxes.coefficients.reshape(*boxes.error.shape, -1)

    def _lower(self, c: Array, error: Array) -> Array:
        """On [-1, 1]**n, for coefficients along the last axis."""
        spread = np.abs(c) @ self.odd + np.maximum(-c, 0) @ self.even + error
        return c[..., 0] - spread - rounding(c.shape[-1]) * (spread + np.abs(c[..., 0]))

    def _lagrangian(
        self, c: Array, error: Array, walls: Array, slips: Array, free: Array
    ) -> tuple[Array, Array]:
        """Multipliers are fitted to the slopes along the `free` axes; any signed ones will do."""
        crossed = self.is_equality | (self._lower(walls, slips) < 0)
        normals = np.nan_to_num(walls @ self.linear) * crossed[..., None] * free[:, None]
        lengths = nonzero_or_one(np.linalg.norm(normals, axis=2))
        normals /= lengths[..., None]
        system = normals @ normals.swapaxes(1, 2) + 1e-12 * np.eye(walls.shape[1])
        multipliers = (
            np.linalg.solve(system, normals @ (c @ self.linear)[..., None])[..., 0] / lengths
        )
        multipliers = np.nan_to_num(
            np.where(self.is_equality, multipliers, np.maximum(multipliers, 0))
        )
        slack = rounding(walls.shape[1] + 1)
        paid = (np.abs(multipliers) * (slips + slack * np.abs(walls).sum(axis=2))).sum(axis=1)
        error = (error + paid + slack * np.abs(c).sum(axis=1)) * (1 + slack)
        return c - np.einsum("nk,nkt->nt", multipliers, walls), error

    def _turned(self, c: Array, error: Array) -> tuple[Array, Array]:
        """Q'MQ (N, s, s, T) with its errors, for the eigenvectors Q at each middle."""
        i, j = np.array(self.cells).T
        matrix, slips = (
            np.zeros((len(c), self.width, self.width, c.shape[2])),
            np.zeros((len(c), self.width, self.width)),
        )
        matrix[:, i, j] = matrix[:, j, i] = c
        slips[:, i, j] = slips[:, j, i] = error + rounding(2 * self.width) * np.abs(c).sum(axis=2)
        q = np.linalg.eigh(matrix[..., 0])[1]
        turned = np.einsum("nia,nibt->nabt", q, np.einsum("nijt,njb->nibt", matrix, q))
        return turned, 1.01 * np.abs(q).swapaxes(1, 2) @ slips @ np.abs(q)

    def _examined(self, boxes: _Boxes) -> tuple[Array, Array, Array, Array]:
        """Which boxes are done, which have their middle in the set, and the best model of the
        slack (N, T) with its error. For a matrix, that is its lowest diagonal entry."""
        flat, count = self._flat(boxes), len(self.cells)
        c, error = flat[:, 0], boxes.error[:, 0]
        if self.width > 1:
            matrix, slips = self._turned(flat[:, :count], boxes.error[:, :count])
            c, error = matrix[:, 0, 0], slips[:, 0, 0]
        lower = self._lower(c, error)
        inside: Any = np.ones(len(c), bool)
        outside: Any = np.zeros(len(c), bool)
        if self.limits:
            walls, wall_errors = flat[:, count:], boxes.error[:, count:]
            missed = self._lower(-walls, wall_errors) > 0
            outside = (missed | (self.is_equality & (self._lower(walls, wall_errors) > 0))).any(
                axis=1
            )
            inside = ((walls[..., 0] >= wall_errors) & ~self.is_equality).all(axis=1)
            last = (boxes.numbers + 1) >> boxes.levels.astype(object)
            inner = ((boxes.numbers != 0) & (last == 0)).astype(bool)
            plain = c, error
            for free in (np.ones_like(inner), inner)[: 1 + (not inner.all())]:
                other, slip = self._lagrangian(*plain, walls, wall_errors, free)
                better = (own := self._lower(other, slip)) > lower
                c, error = np.where(better[:, None], other, c), np.where(better, slip, error)
                lower = np.where(better, own, lower)
        if self.width == 1:
            return outside | (lower >= 0), inside, c, error
        # With d on the diagonal and -|entry| off it, a positive z that has a positive image shows
        # that every matrix within these bounds is definite.
        comparison = -(np.abs(matrix).sum(axis=3) + slips) * (1 + rounding(c.shape[1]))
        own = np.arange(self.width)
        comparison[:, own, own] = self._lower(matrix[:, own, own], slips[:, own, own])
        comparison[:, 0, 0] = lower
        hopeful = np.isfinite(comparison).all(axis=(1, 2)) & (comparison[:, own, own] > 0).all(
            axis=1
        )
        comparison[~hopeful] = -np.eye(self.width)
        roots = np.sqrt(np.abs(comparison[:, own, own]))[..., None]
        z = (
            np.linalg.pinv(comparison / roots / roots.swapaxes(1, 2)).sum(axis=2, keepdims=True)
            / roots
        )
        positive = (z > 0) & (comparison @ z > rounding(self.width) * np.abs(comparison) @ z)
        return outside | (hopeful & positive.all(axis=(1, 2))), inside, c, error

    @cached_property
    def _vanishes_at_end(self) -> list[bool]:
        """For both ends of an interval, whether the slack may be zero. If not, halving will do."""
        out, places = [], {s: j for j, s in enumerate(self.symbols)}
        for end in self.box[0]:
            at = Values([p([end]) for p in self.symbols.values()], places)
            try:
                value = sum(p([end]) * at[k.function] for k, p in self.piece.parts.items())
                out.append(not (value > 0 or value < 0))
            except Undefined:
                out.append(True)
        return out

    def _touches_zero(self, cell: Cell) -> bool:
        """Whether a zero at an end of an interval is settled by the first derivative not zero."""
        if self.n > 1 or self.width > 1 or self.piece.errors or not self.functions:
            return False
        if not self._vanishes_at_end[cell[0][1] > 0]:
            return False
        t, frame = sp.Dummy(), frame_of(self.box, cell)
        terms = (
            sp.Mul(expression(p, [t]), k.function, evaluate=False)
            for k, p in self.piece.parts.items()
        )
        symbols = {s: univariate(p) for s, p in {**self.symbols, t: Poly.variable(0)}.items()}
        slack = Enclosure(sp.Add(*terms, evaluate=False), symbols)
        with series_precision(slack.degree):
            return sign_settles(slack, frame.center[0], frame.radius[0])

    def _axes(self, c: Array) -> Array:
        return (np.abs(c) @ self.curved).argmax(axis=1) if self.n > 1 else np.zeros(len(c), int)

    def run(self, effort: float = 1.0) -> Finding:
        """A margin of 0 or -inf."""
        level = self.slack.first_level
        boxes = _joined([self._expanded(((level, k),) * self.n) for k in range(2**level)])
        allowed = effort * WORK + 8 * EXPANSION_WORK * self.slack.cost * self.slack.degree
        while self.work < allowed and boxes.levels.max() < MAX_LEVEL:
            self.check()
            with np.errstate(all="ignore"):
                done, inside, c, error = self._examined(boxes)
            if self.n == 1 and self.functions:
                ends = (boxes.numbers[:, 0] == 0) | (
                    (boxes.numbers[:, 0] + 1) >> boxes.levels[:, 0].astype(object) > 0
                )
                for k in np.flatnonzero(ends & ~done & (boxes.levels[:, 0] > 8)).tolist():
                    done[k] = self._touches_zero(boxes.cell(k))
            if done.all():
                return Finding(0.0)
            boxes, inside, c, error = boxes.take(~done), inside[~done], c[~done], error[~done]
            sizes, plain = np.abs(c).sum(axis=1), self._flat(boxes)[:, 0, 0] + boxes.error[:, 0]
            fine = (boxes.levels >= FINE).sum(axis=1) >= np.count_nonzero(np.array(self.shape) > 1)
            negative = (c[:, 0] + error < 0) & (fine | (inside & ((plain < 0) | (self.width > 1))))
            # A model that is constant to within its own rounding will never be positive.
            flat = boxes.fresh & (sizes <= 4 * error) & (error <= ROUNDED * boxes.terms)
            if (failed := negative | flat).any():
                depths = np.where(failed, c[:, 0] / nonzero_or_one(boxes.terms), np.inf)
                cell = boxes.cell(int(depths.argmin()))
                return Finding(-math.inf, list(frame_of(self.box, cell).center))
            boxes = self._refined(boxes, c, error)
        return Finding(-math.inf)

    def _refined(self, boxes: _Boxes, c: Array, error: Array) -> _Boxes:
        walls, count = self._flat(boxes)[:, len(self.cells) :], len(self.cells)
        sizes = np.abs(walls).sum(axis=2)
        coarse = ~(error <= np.abs(c[:, 0]) / 4) | (boxes.error[:, count:] > sizes / 100).any(
            axis=1
        )
        guide = np.abs(c) / nonzero_or_one(np.abs(c[:, 1:]).sum(axis=1))[:, None]
        if self.limits or self.width > 1:  # every variable must shrink in the end
            axes = np.where(np.array(self.shape) > 1, boxes.levels, MAX_LEVEL)
            axes = np.where(
                np.ptp(boxes.levels, axis=1) > 3, axes.argmin(axis=1), self._axes(guide)
            )
        else:
            axes = self._axes(guide)
        parts = []
        if not coarse.all():
            own = boxes.take(~coarse)
            if self.n == 1:
                own = self._parted(own, int(np.clip(np.log2(INTERVALS / len(own.error)), 1, 6)))
            else:
                own = self._halved(own, axes[~coarse])
            while self.n > 1 and own.coefficients.size < BATCH and len(own.error) < 64:
                own = self._halved(
                    own, np.where(np.array(self.shape) > 1, own.levels, MAX_LEVEL).argmin(axis=1)
                )
            self.work += own.coefficients.size + 50 * len(own.error) * (1 + 3 * len(self.limits))
            parts.append(own)
        if coarse.any():
            widest = np.where(self.truncated, boxes.levels, MAX_LEVEL).argmin(axis=1)
            axes = np.where(self.truncated.any() & (error > ROUNDED * boxes.terms), widest, axes)
            levels, numbers = _half_cells(boxes.levels[coarse], boxes.numbers[coarse], axes[coarse])
            for pair in zip(levels.tolist(), numbers):
                self.check()
                parts.append(self._expanded(tuple(zip(*pair))))
        return _joined(parts)
