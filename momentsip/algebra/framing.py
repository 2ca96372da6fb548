"""An origin, a unit and axes for variables that have no bounds, read off the coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_mpoly_ctx
from scipy import sparse
from scipy.sparse.linalg import lsqr

from momentsip.algebra.dense import least_squares
from momentsip.algebra.exact import (
    Monomial,
    Poly,
    Rational,
    degree_in,
    log2,
    powers,
    rational,
    to_float,
)
from momentsip.algebra.frame import Frame
from momentsip.algebra.region import Region
from momentsip.algebra.roots import WHOLE, Interval, is_finite
from momentsip.algebra.rounded import snapped

SHIFT_VARIABLES = 30  # with more, searching for a better origin costs more than it gains
SHIFT_NOISE = 1e-13  # the relative error of a shift
SHIFT_GAIN = 3  # bits by which a new origin must shrink the data; it also destroys sparsity


def _root_size(polys: Sequence[Poly]) -> float:
    """The base-2 logarithm of Cauchy's bound on how far out the data's features lie."""
    size = -math.inf
    for p in polys:
        d = p.degree
        leading = max(log2(c) for m, c in p.terms.items() if len(m) == d)
        size = max(
            [size, *((log2(c) - leading) / (d - len(m)) for m, c in p.terms.items() if len(m) < d)]
        )
    return size


def _leading(p: Poly) -> Poly:
    degree = p.degree
    return Poly({m: c for m, c in p.terms.items() if len(m) == degree})


def _shift_step(polys: Sequence[Poly], free: list[int], joint: bool) -> dict[int, float]:
    """The shift that best cancels the terms one degree below the leading ones."""
    rows = []

    def degree(m: Monomial) -> int:
        return len(m) if joint else m.count(free[0])

    for p in polys:
        whole = p.degree
        terms = {m: c for m, c in p.terms.items() if joint or free[0] in m or len(m) < whole}
        d = max(map(degree, terms), default=0)
        leading = Poly({m: c for m, c in terms.items() if degree(m) == d})
        slopes = [leading.diff(j) for j in free]
        for m in {m for slope in slopes for m in slope.terms}:
            rows.append([to_float(q.coefficient(*m) / leading.norm()) for q in (*slopes, p)])
    table = np.array(rows).reshape(-1, len(free) + 1)
    if not np.isfinite(table).all():
        return {}
    return dict(zip(free, least_squares(table[:, :-1], -table[:, -1], 1e-10).tolist()))


def _without_residues(p: Poly, errors: dict[int, Rational]) -> Poly:
    """Without the terms that a shift would have cancelled, but for these errors in it."""
    return p.above(Poly.sum(p.diff(j).majorant() * e for j, e in errors.items() if e))


def _origin(polys: list[Poly], free: list[int]) -> tuple[dict[int, Rational], list[Poly]]:
    """A centre, and roughly the polynomials about it: their residues would pass for a scale."""
    center, moved = dict.fromkeys(free, fmpq(0)), polys
    best = dict(center), polys, _root_size(polys) - SHIFT_GAIN
    for chosen, joint in [(free, True), *(([j], False) for j in free)] * 2:
        found = _shift_step(moved, chosen, joint)
        largest = max(map(abs, found.values()), default=0.0)
        step = {
            j: snapped(c, 1e-14 * abs(c), 10**4)
            for j, c in found.items()
            if abs(c) > SHIFT_NOISE * largest
        }
        shift = {j: Poly.variable(j) + c for j, c in step.items()}
        errors = {j: abs(c) * rational(SHIFT_NOISE) for j, c in step.items()}
        moved = [_without_residues(p.substitute(shift), errors) for p in moved]
        center = {j: c + step.get(j, 0) for j, c in center.items()}
        if (size := _root_size(moved)) < best[2]:
            best = center, moved, size - 1
    return best[0], best[1]


def _scales(polys: Sequence[Poly], n: int, power: int) -> list[int]:
    """Powers of two that even out each polynomial's coefficients, outliers apart."""
    rows, columns, values = [], [], []
    sizes: list[float] = []
    for i, p in enumerate(polys):
        norm = p.norm()
        for m, c in p.terms.items():
            for v, k in (*powers(m), (n + i, 1)):
                rows.append(len(sizes))
                columns.append(v)
                values.append(float(k))
            sizes.append(log2(c / norm))
    matrix = sparse.csr_array((values, (rows, columns)), (len(sizes), n + len(polys)))
    logs, weights = np.array(sizes), np.ones(len(sizes))
    if power * logs.min(initial=0) > -8:
        return [0] * n
    for _ in range(4):
        fit = lsqr(matrix * weights[:, None], -logs * weights, damp=1e-3, atol=1e-7, btol=1e-7)[0]
        misfit = np.minimum(matrix @ fit + logs, 0)  # a tiny coefficient says nothing of the scale
        weights = 1 / (1 + (misfit / 6) ** 2)
    return [round(e) if abs(e) > 1.5 else 0 for e in fit[:n]]


def guess_frame(polys: Sequence[Poly], spans: Sequence[Interval], power: int = 1) -> Frame:
    """The box where there is one; elsewhere an origin and a unit that suit the data.

    A wrong unit does as much harm as if the polynomials had been raised to this `power`.
    """
    box = Frame.of_box([span if is_finite(span) else (fmpq(-1), fmpq(1)) for span in spans])
    free = [j for j, span in enumerate(spans) if not is_finite(span)]
    if not free:
        return box
    ends = Region(len(spans)).within(WHOLE if is_finite(span) else span for span in spans)
    data = [q for p in (*polys, *ends.inequalities) if (q := box.pull(p)).variables & set(free)]
    center, radius = list(box.center), list(box.radius)
    fixed = {j: Poly.constant(1) for j, span in enumerate(spans) if is_finite(span)}

    def units(polys: list[Poly]) -> list[Rational]:
        sized = [p.majorant().substitute(fixed) for p in polys]
        return [fmpq(2) ** e for e in _scales(sized, len(spans), power)]

    def stretched(polys: list[Poly], factors: list[Rational]) -> list[Poly]:
        return [p.substitute({j: Poly.variable(j) * factors[j] for j in free}) for p in polys]

    if data and len(free) <= SHIFT_VARIABLES and _root_size(data) > 0:
        # The shift is a least-squares fit, so the leading terms are evened out for it first.
        even = units([_leading(p) for p in data])
        origin, data = _origin(stretched(data, even), free)
        data = stretched(data, [1 / unit for unit in even])
        center = [origin[j] * even[j] if j in origin else c for j, c in enumerate(center)]
    scales = units(data)
    for j in free:
        radius[j] = scales[j]
    return Frame(tuple(center), tuple(radius))


def aligned_axes(polys: Sequence[Poly], free: Sequence[int]) -> fmpq_mat | None:
    """New `free` variables, as rows of linear forms, among which are the linear factors that the
    polynomials' leading forms share. Zeros at infinity then show in the Newton polytope.

    None if the variables already do that.
    """
    top, n = degree_in(polys, free), len(free)
    if not 1 < n <= SHIFT_VARIABLES or not top:
        return None
    ring = fmpq_mpoly_ctx.get([f"u{j}" for j in free], "lex")
    common = ring.from_dict({})
    for p in polys:
        for q in p.collect(lambda v: v not in free).values():
            leading = {tuple(map(m.count, free)): c for m, c in q.terms.items() if len(m) == top}
            common = common.gcd(ring.from_dict(leading))
    factors = sorted(common.factor()[1], key=lambda pair: -pair[1])
    units = np.eye(n, dtype=int).tolist()
    rows = [[f[tuple(e)] for e in units] for f, _ in factors if f.total_degree() == 1]
    if all(sum(map(bool, row)) == 1 for row in rows):
        return None
    rows = [[c / max(map(abs, row)) for c in row] for row in rows] + units
    echelon = fmpq_mat(rows).transpose().rref()[0].tolist()
    return fmpq_mat([rows[next(k for k, c in enumerate(line) if c)] for line in echelon])


def asymptotes(equalities: Sequence[Poly], free: list[int]) -> dict[int, Rational]:
    """A centre about which no equation has terms one degree below its leading ones, if there is
    one. The set's points at infinity then show in the Newton polytope."""
    found = _shift_step(equalities, free, True) if 0 < len(free) <= SHIFT_VARIABLES else {}
    centre = {j: snapped(c, 1e-9 * max(1, abs(c))) for j, c in found.items()}
    shift = {j: Poly.variable(j) + c for j, c in centre.items() if c}
    moved = (p.substitute(shift) for p in equalities)
    exact = all(len(m) != p.degree - 1 for p in moved for m in p.terms)
    return {j: centre[j] for j in shift} if exact else {}
