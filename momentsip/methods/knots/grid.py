"""The knots of all for-all constraints of a model, and the slack of an x between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial as monomials

from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import rational, to_float
from momentsip.certify.knots import UNDERFLOW, Interpolation, TaylorModels
from momentsip.certify.stretches import Stretch, stretches_of
from momentsip.errors import ModelError
from momentsip.methods.knots.columns import Columns, DerivativeBounds
from momentsip.methods.progress import Settings
from momentsip.model.exact import Constraint
from momentsip.reductions.bounding import Enclose
from momentsip.reductions.compile import compile_linear, naming
from momentsip.verify.ledger import Verifier

Knots = int | tuple[float, ...]

SAME_KNOT = 1e-9  # of a stretch: a knot this near its end is that end
MAX_HALVINGS = 50  # to get a finite enclosure
OVERESTIMATE = 100.0  # an error this many times a function's known size is of no use
MAX_WILD = 200  # so many such pieces at once mean that the function is zero
ACCURATE = 1e-13  # a model with no more relative error gives rows at points as well
BYTES_PER_ENTRY = 8 * 16 * 4  # a few copies of a series for each piece and unknown
NEWTON_STEPS = 8


def _positions(stretch: Stretch, knots: Knots) -> Array:
    length, (first, last) = stretch.high - stretch.low, stretch.hull
    if not length:
        return np.array([0.0, 1.0])
    if isinstance(knots, int):
        start, stop = (to_float((end - stretch.low) / length) for end in (first, last))
        inner = np.linspace(start, stop, knots)
    else:
        inner = np.unique([to_float((rational(knot) - stretch.low) / length) for knot in knots])
    return np.concatenate([[0.0], inner[(inner > SAME_KNOT) & (inner < 1 - SAME_KNOT)], [1.0]])


def _is_inequality(c: Constraint) -> bool:
    return not (c.size or c.equality)


@dataclass(frozen=True, eq=False)
class Slack:
    """On each piece: the slack's model, its rigorous `lower` bound, and what that may give away."""

    models: TaylorModels
    lower: Array
    loss: Array


@dataclass(frozen=True, eq=False)
class Places:
    """Points, each as a piece and a coordinate in [-1, 1] on it."""

    pieces: Array
    s: Array

    def __getitem__(self, chosen: Array) -> Places:
        return Places(self.pieces[chosen], self.s[chosen])


class Grid:
    """Pieces in order along each stretch. `finite` holds the cost and the finite constraints.

    Piece i lies on stretch `owner[i]`, between positions `starts[i]` and `stops[i]`. Stretch j
    belongs to the inequality `groups[j]` of the user's constraint `sources[j]`.
    """

    def __init__(
        self,
        verifier: Verifier,
        enclose: Enclose,
        settings: Settings,
        rule: Interpolation,
        knots: Knots,
        bounds: DerivativeBounds,
    ) -> None:
        model = verifier.statement.model
        self.model, self.rule, self.budget = model, rule, settings.budget
        self.inequalities = [*filter(_is_inequality, verifier.statement.constraints)]
        stretches = [*map(self._stretches, self.inequalities)]
        self.compiled = compile_linear(verifier, enclose, False, lambda c: not _is_inequality(c))
        for maker, _, _ in self.compiled.pieces:
            raise ModelError(
                f"In {model.label(maker.source)}: knots take scalar inequalities, and identities "
                'on whole intervals. Use method="moment".'
            )
        self.finite = self.compiled.program()
        self.columns: list[Columns] = []
        labels = []
        for group, r in enumerate(self.inequalities):
            with naming(model, r.source):
                rest = r.index[0], self.compiled.unknowns, bounds, self.budget.check
                own = [Columns(s, *rest) for s in stretches[group]]
            self.columns += own
            labels += [(group, r.source)] * len(own)
            if not own and r.source not in self.compiled.empty:
                self.compiled.empty.append(r.source)
        self.groups, self.sources = np.array(labels, int).reshape(-1, 2).T
        self._reserve(len(labels) * (knots if isinstance(knots, int) else len(knots)) // 2)
        edges = [_positions(c.stretch, knots) for c in self.columns]
        self.owner = np.repeat(np.arange(len(edges)), [len(e) - 1 for e in edges])
        self.starts = np.concatenate([np.zeros(0), *(e[:-1] for e in edges)])
        self.stops = np.concatenate([np.zeros(0), *(e[1:] for e in edges)])
        self.models = self._enclose(self.owner, self.starts, self.stops)
        self.asked = len(self)
        self._make_finite()
        self._make_useful()

    def _stretches(self, r: Constraint) -> list[Stretch]:
        assert r.domain is not None
        with naming(self.model, r.source):
            return stretches_of(r.cells[0, 0], r.domain)

    def __len__(self) -> int:
        return len(self.owner)

    @property
    def solid(self) -> Array:
        """Which pieces are more than a point."""
        return np.array([c.stretch.low < c.stretch.high for c in self.columns], bool)[self.owner]

    @property
    def knots(self) -> int:
        """The most that one inequality has."""
        hulls = {(group, c.stretch.hull) for group, c in zip(self.groups, self.columns)}
        counted = [*self.groups[self.owner[self.solid]], *(group for group, _ in hulls)]
        return int(np.bincount(np.array(counted, int)).max(initial=0))

    def _reserve(self, pieces: int) -> None:
        size = float(pieces) * (self.finite.count + 1) * BYTES_PER_ENTRY
        self.budget.reserve(size, f"A grid of {pieces:,} pieces")

    def _enclose(self, owner: Array, starts: Array, stops: Array) -> TaylorModels:
        """`owner` must be sorted."""
        width = self.finite.count + 1
        parts = [TaylorModels(np.zeros((0, 1, width)), np.zeros((0, width)))]
        for j in np.unique(owner):
            with naming(self.model, self.sources[j]):
                parts.append(self.columns[j].models(starts[owner == j], stops[owner == j]))
        return TaylorModels.stack(parts)

    def _make_finite(self) -> None:
        """Ball arithmetic on a long piece may be unable to keep a denominator from zero."""
        for level in range(MAX_HALVINGS + 1):
            bad = np.flatnonzero(np.isinf(self.models.error).any(axis=1))
            if not len(bad):
                return
            middles = (self.starts + self.stops)[bad] / 2
            hopeless = np.isinf(self._enclose(self.owner[bad], middles, middles).error).any(axis=1)
            if hopeless.any() or level == MAX_HALVINGS or not self._split(bad):
                break
        worst = hopeless.argmax()
        j = self.owner[bad[worst]]
        place = self.columns[j].stretch.points(middles[[worst]])[0]
        raise ModelError(
            f"In {self.model.label(self.sources[j])}: the data is not shown to be real and finite "
            f"near {self.columns[j].t} = {round(place, 12):.9g}. Keep the set away from there, or "
            'use method="moment".'
        )

    def _make_useful(self) -> None:
        """Or it may bound a peak by a number so large that it would set the scale of everything."""
        seen = self.over_groups(np.abs(self.models.coefficients[:, 0]) - self.models.error)
        for _ in range(2 * MAX_HALVINGS):
            wild = self.models.error > OVERESTIMATE * seen[self.groups[self.owner]] + UNDERFLOW
            bad = np.flatnonzero(wild.any(axis=1))
            if not 0 < len(bad) <= MAX_WILD:
                return
            middles = (self.starts + self.stops)[bad] / 2
            groups, known = self.groups[self.owner[bad]], seen.copy()
            np.maximum.at(seen, groups, self._enclose(self.owner[bad], middles, middles).sizes)
            if (seen <= 2 * known).all() and not self.refine(bad):
                return

    def _split(self, pieces: Array) -> bool:
        self._reserve(len(self) + len(pieces))
        cuts = np.linspace(self.starts[pieces], self.stops[pieces], 3, axis=1)
        possible = (np.diff(cuts) > 0).all(axis=1) & self.solid[pieces]
        pieces, cuts = pieces[possible], cuts[possible]
        if not len(pieces):
            return False
        new = np.repeat(self.owner[pieces], 2), cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        kept = np.setdiff1d(np.arange(len(self)), pieces)
        models = TaylorModels.stack([self.models[kept], self._enclose(*new)])
        owner, starts, stops = (
            np.append(old[kept], own)
            for old, own in zip((self.owner, self.starts, self.stops), new)
        )
        order = np.lexsort((starts, owner))
        self.owner, self.starts, self.stops = owner[order], starts[order], stops[order]
        self.models = models[order].trimmed()
        return True

    def refine(self, pieces: Array) -> bool:
        """Halve these pieces. False if none of them can be halved."""
        done = self._split(pieces)
        self._make_finite()
        return done

    def slack(self, x: Array, constant: float = 1.0) -> Slack:
        models = self.models.combined(np.append(x, constant))
        return Slack(models, *self.rule.bounds(models))

    def over_groups(self, values: Array) -> Array:
        """For each inequality, the largest of nonnegative values on its pieces."""
        out = np.zeros((self.groups.max(initial=-1) + 1, *values.shape[1:]))
        np.maximum.at(out, self.groups[self.owner], values)
        return out

    def largest(self, values: Array) -> Array:
        """For each piece, the largest of nonnegative values on the pieces of its inequality."""
        return self.over_groups(values)[self.groups[self.owner]]

    def minima(self, x: Array) -> tuple[Places, Array]:
        """The local minimizers of the slack's models, and their values."""
        c = self.models.coefficients @ np.append(x, 1.0)
        s = -np.cos(np.linspace(0, np.pi, c.shape[1] + 2))
        values = np.pad(monomials.polyval(s, c.T), ((0, 0), (1, 1)), constant_values=np.inf)
        lowest = (values[:, 1:-1] < values[:, :-2]) & (values[:, 1:-1] <= values[:, 2:])
        pieces, k = np.nonzero(lowest)
        own, at = c[pieces].T, s[k]
        low, high = s[np.maximum(k - 1, 0)], s[np.minimum(k + 1, len(s) - 1)]
        first, second = monomials.polyder(own), monomials.polyder(own, 2)
        for _ in range(NEWTON_STEPS):
            slope, bend = (monomials.polyval(at, d, tensor=False) for d in (first, second))
            at = (at - np.divide(slope, bend, out=np.zeros(len(at)), where=bend > 0)).clip(
                low, high
            )
        # An inner knot is a minimizer only if the pieces on both sides fall towards it.
        joined = np.append(self.owner[1:] == self.owner[:-1], False)
        rises = np.isin(pieces + 1, pieces[at == -1])
        keep = np.where(at == 1, rises | ~joined[pieces], (at > -1) | ~joined[pieces - 1])
        return Places(pieces, at)[keep], monomials.polyval(at, own, tensor=False)[keep]

    def positions(self, places: Places) -> Array:
        share = (places.s + 1) / 2
        return self.starts[places.pieces] * (1 - share) + self.stops[places.pieces] * share

    def places(self, owners: Array, positions: Array) -> Places:
        first, last = (np.searchsorted(self.owner, owners, side) for side in ("left", "right"))
        found = [
            a + np.searchsorted(self.stops[a : b - 1], at)
            for a, b, at in zip(first, last, positions)
        ]
        pieces = np.array(found, int)
        return Places(
            pieces, 2 * (positions - self.starts[pieces]) / (self.stops - self.starts)[pieces] - 1
        )

    def rows(self, places: Places) -> Array:
        """The constraints' rows at points; zero where they vanish but for their error."""
        own = self.models[places.pieces]
        rows, errors = own.at(places.s), own.error + 2 * EPS * own.sizes
        rough = np.flatnonzero(~own.are_accurate(ACCURATE))
        rough = rough[np.argsort(places.pieces[rough], kind="stable")]
        positions = self.positions(places[rough])
        exact = self._enclose(self.owner[places.pieces[rough]], positions, positions)
        rows[rough], errors[rough] = exact.coefficients[:, 0], exact.error
        return np.where((np.abs(rows) > 100 * errors).any(axis=1, keepdims=True), rows, 0)
