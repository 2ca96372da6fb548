"""The rows, boxes and bounds of a cell hold at true points, whatever a method asks for."""

import math

import mpmath
import numpy as np
import pytest
import sympy as sp
from flint import fmpq
from hypothesis import given
from hypothesis import strategies as st

import momentsip as ms
from momentsip.algebra.exact import Poly, rational
from momentsip.budget import Budget
from momentsip.methods.moment.oracle import begin
from momentsip.methods.progress import Settings
from momentsip.model.exact import Formula
from momentsip.verify.claims import Bisect, Duals, Narrow, Strengthen
from momentsip.verify.points import true_point
from momentsip.verify.spatial import cuts
from momentsip.verify.spatial.functions import ENTROPY, T, function
from momentsip.verify.spatial.propagation import by_leading_terms
from momentsip.verify.spatial.rows import Rows
from momentsip.verify.taylor import NoEnclosure, Undefined
from momentsip.verify.values import Values

x, y, z = VARIABLES = sp.symbols("x y z")
FUNCTIONS = [
    *(f(T) for f in (sp.exp, sp.log, sp.Abs, sp.sin, sp.cos, sp.tanh, sp.atan, sp.cosh, sp.erf)),
    *(T**k for k in (3, 4, -1, -2, sp.Rational(1, 2), sp.Rational(463, 250), sp.Rational(-1, 3))),
    ENTROPY,
    T**2 - 3 * sp.cos(2 * T) * sp.tanh(T),
]
ENDS = st.sampled_from([0.0, 1e-9, 0.3, 0.37, 1.0, 2.5, 7.0, 40.0, 800.0, math.inf])
SIGNED = st.tuples(ENDS, st.sampled_from([1, -1])).map(math.prod)


def true_value(e, t):
    """In 60 digits; None where the function is not real."""
    with mpmath.workdps(60):
        try:
            value = sp.lambdify(T, e, "mpmath")(mpmath.mpf(t))
        except ZeroDivisionError:
            return None
    return value if isinstance(value, mpmath.mpf) and mpmath.isfinite(value) else None


@pytest.mark.parametrize("e", FUNCTIONS, ids=str)
@given(SIGNED, SIGNED)
def test_a_function_stays_within_its_range_and_its_lines(e, a, b):
    (low, high), f = sorted((a, b)), function(e)
    if low == high:
        return
    points = np.linspace(max(low, min(high, 0) - 900), min(high, max(low, 0) + 900), 7).tolist()
    with np.errstate(all="ignore"), mpmath.workdps(60):
        least, most = f.image(low, high)
        own = max(low, f.least_argument)
        lines = [(s, line) for s in (1, -1) for line in f.lines(own, high, s, points[1::2])]
        for t in points:
            if (value := true_value(e, t)) is None:
                continue
            assert least <= value <= most
            if 1e-90 < abs(value) < 1e90:
                start, stop = f.preimage(
                    low, high, tuple(sorted(float(value) * k for k in (0.99, 1.01)))
                )
                assert start <= t <= stop
            for sign, (slope, offset, slope_error, offset_error) in lines:
                slip = mpmath.mpf(slope_error) * abs(t) + offset_error + 1e-300
                assert not sign * value < mpmath.mpf(slope) * t + offset - slip


def test_envelopes_close_in_quadratically():
    def gap(width):
        below, above = (
            function(sp.sin(T)).lines(1, 1 + width, s, [1 + width / 2])[0] for s in (1, -1)
        )
        return -(below.offset + above.offset + (below.slope + above.slope) * (1 + width / 2))

    assert gap(1e-3) == pytest.approx(math.sin(1) * 1e-6 / 8, rel=1e-2)


def start(objective, *constraints):
    progress, _ = begin(ms.Problem(objective, subject_to=constraints)._model, Settings(Budget()))
    return progress.ledger, progress.ledger.cell()


def columns_at(graph, point):
    """Every column in 60 digits, from the rounded coefficients of the sums."""
    values = [*map(mpmath.mpf, point), mpmath.mpf(1), *[None] * (graph.width - graph.n - 1)]
    products, functions = (
        {p[0]: p[1:] for p in graph.products},
        {a[0]: a[1:] for a in graph.applications},
    )
    for k in range(graph.n + 1, graph.width):
        if k in products:
            values[k] = values[products[k][0]] * values[products[k][1]]
        elif k in functions:
            values[k] = true_value(functions[k][1].e, values[functions[k][0]])
        else:
            row = graph.sums[k]
            values[k] = sum(a * values[j] for a, j in zip(row.value.tolist(), row.column.tolist()))
    return np.array(values, object)


def holds(rows, values):
    terms = values[rows.column]
    for r, equality in enumerate(rows.equality):
        own = rows.row == r
        total, slip = terms[own] @ rows.value[own], np.abs(terms[own]) @ rows.error[own] + 1e-50
        if total < -slip or (equality and total > slip):
            return False
    return True


OBJECTIVE = x * y + y * z - x * z + x**2 - y**2 + z**3 + sp.exp(x - y / 2) * z + (x + y) * (y - z)
LIMITS = [
    x + y + z <= 2,
    sp.Abs(x - y) <= 1.5,
    sp.log(z + 3) >= x / 2,
    *(v**2 <= 4 for v in VARIABLES),
]
MATRIX = sp.Matrix([[6 + x * y, z], [z, 4 - x]])


def random_requests(rng, cell):
    graph, width = cell.frozen, cell.graph.width
    point, some = (
        rng.normal(size=width) * 10.0 ** rng.integers(-2, 3),
        rng.integers(width, size=(4, 3)),
    )
    functions = [(a, rng.choice([1, -1])) for a in range(len(graph.applications))]
    return [
        cuts.Tangents(point, np.arange(graph.squares.shape[1]), functions),
        cuts.Squares(np.column_stack([np.full(4, 3), some]), rng.normal(size=(4, 4, 2))),
        cuts.Triangles(np.vstack([[0, 1, 2], some]), rng.normal(size=(5, 2))),
        cuts.Products(
            rng.integers(len(graph.rows), size=30),
            rng.integers(3, size=30),
            rng.integers(2, size=30),
        ),
        cuts.Directions(0, rng.normal(size=(2, 2))),
    ]


@pytest.mark.parametrize("seed", range(12))
def test_no_claim_loses_a_feasible_point(seed):
    """The point is followed down the tree, and is often on the edge of its cell."""
    rng = np.random.default_rng(seed)
    while True:
        point = (rng.integers(-8, 9, 3) / 4).tolist()
        at = dict(zip(VARIABLES, map(sp.Rational, point)))
        if all(g.subs(at) for g in LIMITS):
            break
    ledger, cell = start(OBJECTIVE, *LIMITS, ms.PSD(MATRIX))
    value = OBJECTIVE.subs(at).evalf(50)
    with mpmath.workdps(60):
        values = columns_at(cell.graph, point)
        for _ in range(12):
            ledger.submit(Narrow(cell, float(value) + 1e-14))
            ledger.submit(
                Strengthen(cell, random_requests(rng, cell), rng.random(len(cell.cuts)) < 0.2)
            )
            assert holds(cell.rows, values)
            weights = rng.normal(size=(3, len(cell.rows))) * (
                rng.random((3, len(cell.rows))) < 0.05
            )
            ledger.submit(Duals(cell, weights[0]))
            ledger.submit(Duals(cell, weights))
            assert not cell.is_empty and ledger.proved_lower <= value
            assert (cell.ranges[0] <= values).all() and (values <= cell.ranges[1]).all()
            j = int(rng.integers(3))
            at_value = point[j] + rng.choice([0, 1, -1]) * 10.0 ** rng.integers(-9, 0)
            below, above = ledger.submit(Bisect(cell, j, at_value)).nodes
            cell = below if point[j] < at_value else above


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 1e308, 1e-320])
def test_wild_numbers_prove_nothing(bad):
    ledger, cell = start(x * y - z, x**2 <= 1, y**2 <= 1, z <= 1, z >= x)
    ledger.submit(Narrow(cell, math.nan))
    ledger.submit(Strengthen(cell, [cuts.Squares(np.array([[3, 0, 1]]), np.full((1, 3, 1), bad))]))
    for shape in (len(cell.rows), (2, len(cell.rows))):
        ledger.submit(Duals(cell, np.full(shape, bad)))
    ledger.submit(Bisect(cell, 0, bad))
    assert ledger.proved_lower <= -2


def test_only_a_product_that_is_zero_splits_by_its_factors():
    for constraint, count in ((sp.Eq(x * y, 0), 2), (x * y <= 0, 0)):
        ledger, cell = start(x + y, constraint, x**2 <= 1, y**2 <= 1)
        ledger.submit(Narrow(cell, math.inf))
        assert len(ledger.submit(Bisect(cell, cell.graph.monomials[0, 1], None)).nodes) == count


def test_first_bounds_need_an_end_for_every_column_that_is_leaned_on():
    """|x| <= 1 + 1e-12 y bounds x only once y is bounded."""
    table = np.array([[1, 1e-12, 1], [-1, 1e-12, 1], [1e-12, 1, 5], [1e-12, -1, 5]])
    for count, is_bounded in ((3, False), (4, True)):
        box = np.array([[-np.inf, -np.inf, 1], [np.inf, np.inf, 1]])
        rows = Rows.table(np.tile(np.arange(3), (count, 1)), table[:count], 0 * table[:count])
        by_leading_terms(box, rows)
        assert np.isfinite(box).all() == is_bounded and box[1, 0] > 1 and box[1, 1] > 5


def test_an_objective_that_may_be_undefined_has_no_cell():
    with pytest.raises(Undefined):
        start(sp.log(x) + y, x**2 <= 1, y**2 <= 1)
    with pytest.raises(NoEnclosure):
        start(sp.floor(x), x**2 <= 1)


def test_equations_that_depend_on_each_other_only_where_they_hold():
    """Flows f = share * total = inflow * portion, of a pool with two inputs and two outputs."""
    q, t, out, inflow = ([Poly.variable(j + k) for k in (0, 1)] for j in (0, 2, 4, 6))
    equations = [q[0] + q[1] - 1, t[0] + t[1] - 1]
    equations += [q[i] * out[j] - t[j] * inflow[i] for i in (0, 1) for j in (0, 1)]
    a, b, total = 2**-0.5, 3**-0.5, math.pi
    near = [a, 1 - a, b, 1 - b, b * total, (1 - b) * total, a * total, (1 - a) * total]
    found = true_point(
        [Formula(h, True) for h in equations], [*map(rational, near)], lambda p: Values(p, {})
    )
    assert all(h(found) == fmpq(0) for h in equations)
    assert [*map(float, found)] == pytest.approx(near, abs=1e-14)
