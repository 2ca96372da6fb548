"""Sparse linear rows whose coefficients are known to within an error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentsip.algebra.balls import TINY, rounding
from momentsip.algebra.dense import Array
from momentsip.verify.spatial.intervals import SMALLEST, around, times


@dataclass(frozen=True, eq=False)
class Rows:
    """Row r says: the sum of value * z[column] over its entries is >= 0, or 0 if `equality`.

    That holds for some coefficients within `error` of the values. Entries are sorted by row, and
    every row has one. The constant is a column that is fixed at 1.
    """

    row: Array
    column: Array
    value: Array
    error: Array
    equality: Array

    def __len__(self) -> int:
        return len(self.equality)

    @staticmethod
    def table(columns: Array, values: Array, errors: Array) -> Rows:
        """Inequalities of one length, from arrays (count, length). Void where not finite."""
        known = np.isfinite((np.abs(values) + errors).sum(axis=1))[:, None]
        values, errors = (np.where(known, a, 0.0).ravel() for a in (values, errors))
        count, length = columns.shape
        row = np.repeat(np.arange(count), length)
        return Rows(row, columns.ravel(), values, errors, np.zeros(count, bool))

    @staticmethod
    def summed(row: Array, column: Array, value: Array, error: Array, equality: Array) -> Rows:
        """From entries in any order, which may share a place. Each took one operation."""
        width = column.max(initial=0) + 1
        places, own, counts = np.unique(row * width + column, False, True, True)
        error = np.bincount(own, error + rounding(counts[own]) * np.abs(value), len(places))
        value = np.bincount(own, value, len(places))
        void = np.isin(places // width, places[~np.isfinite(value + error)] // width)
        value, error = (np.where(void, 0.0, a) for a in (value, error))
        return Rows(places // width, places % width, value, error, equality)

    @staticmethod
    def stack(parts: Sequence[Rows]) -> Rows:
        if len(parts := [p for p in parts if len(p)] or [NO_ROWS]) == 1:
            return parts[0]
        offsets = np.cumsum([0, *map(len, parts)]).tolist()
        rest = zip(*((p.column, p.value, p.error, p.equality) for p in parts))
        row = np.concatenate([p.row + offset for p, offset in zip(parts, offsets)])
        return Rows(row, *map(np.concatenate, rest))

    def __getitem__(self, keep: Array) -> Rows:
        """The rows of a mask."""
        keep = np.asarray(keep, bool)
        own = keep[self.row]
        row = (np.cumsum(keep) - 1)[self.row[own]]
        return Rows(row, self.column[own], self.value[own], self.error[own], self.equality[keep])

    def __neg__(self) -> Rows:
        return Rows(self.row, self.column, -self.value, self.error, self.equality)

    def entries(self, chosen: Array) -> tuple[Array, Array]:
        """For rows chosen in any order and any number of times: each entry's choice, and itself."""
        lengths = np.diff(self.starts, append=len(self.row))[chosen]
        choice = np.repeat(np.arange(len(chosen)), lengths)
        shifts = self.starts[chosen] - (np.cumsum(lengths) - lengths)
        return choice, np.arange(len(choice)) + shifts[choice]

    @cached_property
    def starts(self) -> Array:
        return np.searchsorted(self.row, np.arange(len(self)))

    @cached_property
    def coefficients(self) -> Array:
        return around(self.value, self.error)

    @cached_property
    def one_sided(self) -> Rows:
        """With each equation as two inequalities."""
        both = Rows.stack([self, -self[self.equality]])
        return replace(both, equality=np.zeros(len(both), bool))

    @cached_property
    def roundings(self) -> Array:
        """For each row, the relative error of a sum over its entries."""
        return rounding(np.bincount(self.row, minlength=len(self)))

    def sums(self, entries: Array) -> Array:
        return np.bincount(self.row, entries, len(self))

    def __call__(self, z: Array) -> Array:
        return self.sums(self.value * z[self.column])

    def dense(self, width: int) -> Array:
        out = np.zeros((len(self), width))
        out[self.row, self.column] = self.value
        return out

    def least(self, box: Array) -> Array:
        """A lower bound on each row's sum."""
        terms = times(self.coefficients, box[:, self.column])[0]
        return self.sums(terms) - self.roundings * self.sums(np.abs(terms))

    def combined(self, weights: Array, width: int) -> Rows:
        """For each row of weights (K, count), that combination. Inequalities get none below 0."""
        weights = np.asarray(weights, float)
        usable = np.isfinite(weights) & (np.where(self.equality, abs(weights), weights) > SMALLEST)
        k, entry = np.nonzero(usable[:, self.row])
        factors, places = weights[k, self.row[entry]], k * width + self.column[entry]
        terms, size = factors * self.value[entry], len(weights) * width
        slips = rounding(np.bincount(places, minlength=size))[places] * np.abs(terms)
        spread = np.abs(factors) * self.error[entry]
        underflow = TINY * ((self.value[entry] != 0) | (self.error[entry] != 0))
        value = np.bincount(places, terms, size)
        error = np.bincount(places, slips + 1.001 * spread + underflow, size)
        columns = np.broadcast_to(np.arange(width), (len(weights), width))
        return Rows.table(columns, value.reshape(-1, width), error.reshape(-1, width))


_NONE = np.zeros(0, int)
NO_ROWS = Rows(_NONE, _NONE, np.zeros(0), np.zeros(0), np.zeros(0, bool))
