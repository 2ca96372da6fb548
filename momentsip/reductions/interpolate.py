"""Smooth functions and upsampled unknown polynomials as Chebyshev series (Papp, sections 2, 5).

Interpolants only guide the search: the verifier checks the functions as themselves. Each block
carries an estimate of its columns' error, and the true function, which polishing uses.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp
from scipy import special

from momentsip.algebra import interpolation
from momentsip.algebra.dense import EPS, Array
from momentsip.algebra.exact import Poly, rational, to_float
from momentsip.algebra.functions import evaluate_all
from momentsip.algebra.nodes import standard_nodes
from momentsip.algebra.parse import Parser, polynomial
from momentsip.algebra.roots import Interval
from momentsip.algebra.series import Series
from momentsip.errors import ModelError
from momentsip.model.atoms import PolynomialVariable
from momentsip.model.pieces import Part, Piece
from momentsip.model.relations import brief, nodes
from momentsip.reductions.domain import Domain
from momentsip.reductions.unknowns import Unknowns

MAX_VARIABLES = 3
MAX_CROSSINGS = 12
WAVE_DEGREES = {1: 1000, 2: 48, 3: 28}  # up to these, waves stay on one box
NEGLIGIBLE = {1: EPS / 2, 2: 8 * EPS, 3: 500 * EPS}  # total degree costs more in more variables


def _index_values(
    chart: Series, index: Sequence[sp.Symbol], points: Array
) -> dict[sp.Symbol, Array]:
    return dict(zip(index, chart(points).T))


def _wave_degree(functions: list[sp.Expr], index: Sequence[sp.Symbol], radii: Array) -> int | None:
    """For products of sines and cosines of affine arguments, the degree per axis that they need.

    The Chebyshev coefficients of exp(i z u) have the sizes 2 J_k(z).
    """
    parser, fastest = Parser(index), 0.0
    for f in functions:
        speeds = np.zeros(len(index))
        for base, power in (factor.as_base_exp() for factor in sp.Mul.make_args(f)):
            if not (isinstance(base, sp.cos | sp.sin) and power.is_Integer and power > 0):
                return None
            angle = parser(base.args[0])
            if angle.degree != 1 or max(angle.variables) >= len(index):
                return None
            speeds += [int(power) * abs(to_float(angle.coefficient(j))) for j in range(len(index))]
        fastest = max(fastest, (speeds * radii).max())
    degrees = np.arange(min(int(fastest), WAVE_DEGREES[1]), WAVE_DEGREES[len(index)])
    small = degrees[(np.abs(special.jv(degrees + 1, fastest)) < EPS / 8) & (degrees > fastest - 1)]
    return int(small[0]) if len(small) else None


def subdivide(
    piece: Piece,
    spans: list[Interval],
    index: Sequence[sp.Symbol],
    missed: Sequence[Array],
    check: Callable[[], None],
) -> list[tuple[list[Interval], int]]:
    """Boxes on which the piece's functions are resolved, each with the degree that it takes.

    `missed` are points, in the user's coordinates, at which earlier interpolants were wrong.
    """
    functions = [*dict.fromkeys(part.function for part in piece.parts if part.function != 1)]
    n = piece.region.n
    if n > MAX_VARIABLES:
        raise ModelError(
            f"{brief(functions[0])} is not algebraic, and such functions are interpolated in at "
            f"most {MAX_VARIABLES} variables. Replace it by a polynomial or a quotient."
        )
    chart = Series.from_exact(piece.coordinates, n, False)

    def sampler(expressions: list[sp.Expr]) -> interpolation.Sampler:
        def sample(points: Array) -> Array:
            values = _index_values(chart, index, points)
            return evaluate_all(expressions, values, check).T

        return sample

    low, high = np.array([[to_float(end) for end in span] for span in spans]).T
    is_plain = piece.coordinates == tuple(map(Poly.variable, range(n)))
    if is_plain and (degree := _wave_degree(functions, index, (high - low) / 2)) is not None:
        return [(spans, degree)]
    outer = (e for e in nodes(*functions) if isinstance(e, sp.Function | sp.Pow | sp.Max | sp.Min))
    inner = sorted(
        {a for e in outer for a in e.args if isinstance(a, sp.Expr) and a.free_symbols}, key=str
    )
    marks = [interpolation.turning_points(sampler([a]), (low, high)) for a in inner]
    landmarks = np.vstack([low, *marks])
    if n > 1:  # factors in different variables peak together where their coordinates cross
        axes = [np.unique(axis)[:MAX_CROSSINGS] for axis in landmarks.T]
        landmarks = np.vstack([landmarks, np.stack(np.meshgrid(*axes), -1).reshape(-1, n)])
    if is_plain:
        landmarks = np.vstack([landmarks, *missed]).clip(low, high)
    try:
        fits = interpolation.Interpolator(sampler(functions), (low, high), landmarks).pieces()
    except interpolation.Unresolved as failure:
        at = failure.point[None]
        place = ", ".join(
            f"{v} = {x[0] + 0.0:.9g}" for v, x in _index_values(chart, index, at).items()
        )
        if not failure.finite:
            culprit = functions[int(np.argmin(np.isfinite(sampler(functions)(at)[0])))]
            raise ModelError(
                f"{brief(culprit)} is NaN, infinite or complex at {place}. It must be real and "
                "finite on the box around the set: shrink the set, or define it there."
            ) from None
        raise ModelError(
            f"{brief(', '.join(map(str, functions)))} cannot be resolved near {place}: it has a "
            "jump, a pole, noise or very fast oscillation there (or a kink, in several variables). "
            "Split the set there, or keep away from it."
        ) from None

    def exact(value: float, j: int) -> object:
        return (
            spans[j][0] if value == low[j] else spans[j][1] if value == high[j] else rational(value)
        )

    return [
        ([(exact(a, j), exact(b, j)) for j, (a, b) in enumerate(zip(*fit.box))], fit.degree)
        for fit in fits
    ]


class Sampler:
    """Evaluates the parts of a slack that are not plain polynomials, in frame coordinates."""

    def __init__(
        self,
        parts: Mapping[Part, Poly],
        piece: Piece,
        domain: Domain,
        index: Sequence[sp.Symbol],
        unknowns: Unknowns,
        check: Callable[[], None],
    ) -> None:
        self.check = check
        self.parts, self.index, self.unknowns, self.n = list(parts), index, unknowns, domain.n
        self.factors = Series.from_exact(list(parts.values()), self.n, True)
        self.chart = Series.from_exact(piece.coordinates, self.n, False)
        self.frame = domain.frame
        numbers = {f: k for k, f in enumerate(dict.fromkeys(part.function for part in parts))}
        self.functions, self._function_of = [*numbers], [numbers[part.function] for part in parts]
        self.degree = max(p.degree + self._atom_degree(part.unknown) for part, p in parts.items())

    def _atom_degree(self, atom: int | sp.Expr) -> int:
        if not isinstance(atom, PolynomialVariable):
            return 0
        arguments = [polynomial(a, self.index) for a in atom.args[2] if not a.is_number]
        if any(a is None for a in arguments):
            raise ModelError(f"the arguments of {atom} must be polynomials in the index.")
        return atom.degree * max((a.degree for a in arguments if a), default=0) * self.chart.degree

    def cells(self, points: Array) -> dict[tuple[int, int], Array]:
        """Per matrix entry, the rows (N, m + 1) at the points."""
        values = _index_values(self.chart, self.index, self.frame.outer(points))
        out: dict[tuple[int, int], Array] = defaultdict(
            lambda: np.zeros((len(points), self.unknowns.count + 1), order="F")
        )
        columns = evaluate_all(self.functions, values, self.check)[self._function_of]
        columns *= self.factors(points).T
        for part, column in zip(self.parts, columns):
            if isinstance(part.unknown, int):
                out[part.cell][:, part.unknown] += column
            else:
                span = self.unknowns.spans[part.unknown.args[0]]
                out[part.cell][:, span] += column[:, None] * self.unknowns.values(
                    part.unknown, values
                )
        return out

    def __call__(self, points: Array) -> Array:
        """Rows of the scalar constraint; for a matrix, points also hold the vector v."""
        inside = points[:, : self.n].clip(-1, 1)
        v = points[:, self.n :] if points.shape[1] > self.n else np.ones((len(points), 1))
        rows = (
            (v[:, [i]] * v[:, [j]] * (1 if i == j else 2)) * values
            for (i, j), values in self.cells(inside).items()
        )
        return np.asarray(sum(rows))

    def interpolate(
        self, function_degree: int
    ) -> tuple[list[tuple[tuple[int, int], Series]], Array]:
        """A series per matrix entry, and a bound on the error of each column."""
        n, count = self.n, self.degree + function_degree + 1
        if n > 1 and all(part.function == 1 for part in self.parts):
            grid = standard_nodes(n, self.degree)
            rows = grid.rows
            found = {c: grid.coefficients(v) for c, v in self.cells(grid.points).items()}
        else:
            rows = np.indices((count,) * n).reshape(n, -1).T
            # Twice the points keep aliasing and rounding out of the coefficients that stay.
            taken = 2 * count if n == 1 else count + 2
            found = {
                c: interpolation.tensor_coefficients(v, n, taken)[(slice(count),) * n].reshape(
                    len(rows), -1
                )
                for c, v in self.cells(interpolation.tensor_points(n, taken)).items()
            }
        probes = np.cos(np.pi * np.random.default_rng(0).random((min(4 * len(rows), 400) + 50, n)))
        probes = (
            np.vstack([probes, np.sign(interpolation.tensor_points(n, 2))]) if n <= 3 else probes
        )
        wanted, out, error = self.cells(probes), [], np.zeros(self.unknowns.count + 1)
        total = rows.sum(axis=1)
        for cell, c in found.items():
            large = (np.abs(c) > NEGLIGIBLE[min(n, 3)] * np.abs(wanted[cell]).max(axis=0)).any(
                axis=1
            )
            keep = total <= total[large].max(initial=0)
            series = Series.from_rows(rows[keep], c[keep])
            out.append((cell, series))
            error += 2 * np.abs(series(probes) - wanted[cell]).max(axis=0)
        return out, error
