"""Why homogenizing may fall short: the conditions of Guo, sections 3.2 and 3.3.

The directions of a set are the unit vectors on which its constraints' leading forms hold. It is
closed at infinity if its own points approach each of them (Definition 3.13). The extended Slater
condition asks for an x whose slack's leading form is positive on them (Definition 3.15), and an
objective is stably bounded from below if its own is (Proposition 3.20). These tests are local
searches. They word a message, and claim nothing.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, Rational, degree_in, rational
from momentsip.algebra.frame import Frame
from momentsip.algebra.lp import solve_lp
from momentsip.algebra.region import Region
from momentsip.algebra.roots import Interval, is_finite
from momentsip.algebra.series import Series
from momentsip.local.multistart import Multistart
from momentsip.model.pieces import CONSTANT, Piece
from momentsip.reductions.bounding import find_bounds
from momentsip.reductions.domain import make_domain
from momentsip.verify.faces import written_out
from momentsip.verify.ledger import Verifier

MAX_VARIABLES, MAX_UNKNOWNS = 8, 300  # the tests then take a fraction of a second
FAR = rational(1e-3)  # the homogenizing variable at the points that should approach a direction
APART = 0.3  # a distance on the unit sphere that they would then not keep
POSITIVE = 1e-7  # of a leading form's coefficients
ROUNDS = 8


class Horizon:
    """A region seen from far away. Variables that are bounded on it stay as they are."""

    def __init__(self, region: Region, spans: Sequence[Interval]) -> None:
        self.region = region.within(spans)
        self.free = [j for j, span in enumerate(spans) if not is_finite(span)]
        self.directions = self._at(rational(0))

    def homogenized(self, polys: Sequence[Poly], height: Rational) -> list[Poly]:
        """To their common degree, with the homogenizing variable at this height."""
        degree = degree_in(polys, self.free)
        return [
            Poly(
                {
                    m: c * height ** (degree - sum(v in self.free for v in m))
                    for m, c in p.terms.items()
                }
            )
            for p in polys
        ]

    def _at(self, height: Rational) -> Multistart | None:
        sphere = Poly.sum(Poly.variable(j) ** 2 for j in self.free) - 1
        region = self.region.mapped(lambda p: self.homogenized([p], height)[0]).given([], [sphere])
        if (bounds := find_bounds(region)) is None or not bounds.finite:
            return None
        found = Multistart(make_domain(bounds, Frame.of_box(bounds.spans)))
        return found if len(found.samples) else None

    @cached_property
    def candidates(self) -> Array:
        """Sampled directions, with any along the axes: those are often isolated."""
        assert (own := self.directions) is not None
        axes = np.kron(np.eye(self.region.n)[self.free], [[1], [-1]])
        return own.domain.frame.outer(
            np.vstack([own.onto(own.domain.frame.inner(axes)), own.samples])
        )

    def least(self, p: Poly, where: Multistart | None = None) -> tuple[float, Array]:
        assert (own := where or self.directions) is not None
        series = Series.from_exact([own.domain.frame.pull(p)], self.region.n, False)
        starts = [] if where else [own.domain.frame.inner(self.candidates[: 2 * len(self.free)])]
        found = own.minima(series, starts, 8)
        points = np.vstack([found.points, own.samples])
        values = series(points)[:, 0]
        return float(values.min()), own.domain.frame.outer(points[[values.argmin()]])[0]

    def false_direction(self) -> Array | None:
        """One that the region's own far points do not approach."""
        if (far := self._at(FAR)) is None:
            return self.candidates[0]
        near = far.domain.frame.outer(far.samples)
        apart = np.linalg.norm((self.candidates[:, None] - near)[..., self.free], axis=2).min(
            axis=1
        )
        for d in self.candidates[np.argsort(-apart)[:3]]:
            square = Poly.sum((Poly.variable(j) - d[j]) ** 2 for j in self.free)
            if self.least(square, far)[0] > APART**2:
                return d
        return None

    def forced_zero(self, columns: Sequence[Poly]) -> Array | None:
        """A direction that keeps combinations from being positive. The last is the constant."""
        forms = [p.normalized() for p in self.homogenized(columns, rational(0))]
        series, points = Series.from_exact(forms, self.region.n, False), self.candidates
        limits = [*[(-1, 1)] * (len(forms) - 1), (0, 1), (None, 1)]
        for _ in range(ROUNDS):
            rows = np.column_stack([series(points), -np.ones(len(points)), np.zeros(len(points))])
            found = solve_lp(-np.eye(len(limits))[-1], rows, rows[:0], limits)
            if found is None or found.x[-1] < POSITIVE:
                return points[0 if found is None else np.abs(found.multipliers).argmax()]
            value, point = self.least(Poly.sum(p * c for p, c in zip(forms, found.x.tolist())))
            if value > POSITIVE:
                return None
            points = np.vstack([points, point])
        return None

    def text(self, direction: Array, names: Sequence[sp.Expr]) -> str:
        values = ", ".join(f"{round(direction[j], 3) + 0.0:g}" for j in self.free)
        return f"({', '.join(str(names[j]) for j in self.free)}) = ({values})"


def _horizon(piece: Piece, verifier: Verifier) -> Horizon | None:
    box = verifier.lemmas.box(piece.region)
    if box is None or all(map(is_finite, box)) or not 1 < piece.region.n <= MAX_VARIABLES:
        return None
    found = Horizon(piece.region, box)
    return found if found.directions and piece.is_polynomial else None


def _not_closed(horizon: Horizon, names: Sequence[sp.Expr], subject: str) -> Iterator[str]:
    if (d := horizon.false_direction()) is not None:
        yield (
            f"{subject} is not closed at infinity: no points of it approach the direction "
            f"{horizon.text(d, names)}, which homogenizing adds. Cut that off with a redundant "
            "constraint."
        )


def index_set_faults(verifier: Verifier) -> Iterator[str]:
    """A sentence for each condition that a linear constraint on an unbounded set fails."""
    layout = verifier.statement.layout
    for c in verifier.statement.constraints:
        for piece in verifier.primal.pieces(c):
            if (horizon := _horizon(piece, verifier)) is None:
                continue
            names, subject = piece.in_user_terms(c.index), f"constraint {c.source + 1}"
            yield from _not_closed(horizon, names, f"The set of {subject}")
            atoms = (k.unknown for k in piece.parts if not isinstance(k.unknown, int))
            if c.size or layout.count > MAX_UNKNOWNS or not all(map(layout.is_rational, atoms)):
                continue
            parts = {k.unknown: p for k, p in written_out(piece, c.index, layout).parts.items()}
            constant = parts.pop(layout.count, Poly())
            if (d := horizon.forced_zero([*parts.values(), constant])) is not None:
                yield (
                    f"The extended Slater condition fails for {subject}: no x makes the slack's "
                    f"leading form positive in all directions, such as {horizon.text(d, names)}."
                )


def objective_faults(verifier: Verifier, pieces: Sequence[Piece]) -> Iterator[str]:
    """The same for a polynomial problem. With a stably bounded objective, nothing else matters."""
    for piece in pieces:
        if (horizon := _horizon(piece, verifier)) is None or piece.factor.degree:
            continue
        (form,) = horizon.homogenized([piece.parts.get(CONSTANT, Poly())], rational(0))
        value, d = horizon.least(form.normalized())
        if value < POSITIVE:
            names = piece.in_user_terms(())
            yield (
                "The objective is not stably bounded: its leading form does not grow in the "
                f"direction {horizon.text(d, names)}."
            )
            yield from _not_closed(horizon, names, "The feasible set")
