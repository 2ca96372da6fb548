"""Seeded random problems of every kind, each with an answer found without any SOS method.

The oracles are planted optima, linear programs on fine grids, and multistart local search.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import sympy as sp
from scipy.optimize import linprog, minimize

X, Y = sp.symbols("x:8"), sp.symbols("y:4")
Rng = np.random.Generator
GRID_ERROR = 2e-6  # how far a grid optimum may lie below the true one, relatively


@dataclass
class Set:
    """Inequalities >= 0, equalities == 0, and sample points (N, n) that satisfy them."""

    variables: tuple[sp.Symbol, ...]
    inequalities: list[sp.Expr]
    equalities: list[sp.Expr]
    samples: np.ndarray


@dataclass
class Case:
    """Minimize the objective. The true optimum lies in [low, high], which may be infinite."""

    objective: sp.Expr
    low: float
    high: float
    for_all: list[tuple[Set, sp.Expr | sp.Matrix]] = field(default_factory=list)
    inequalities: list[sp.Expr] = field(default_factory=list)
    equalities: list[sp.Expr] = field(default_factory=list)


def at(e: sp.Expr, variables: tuple[sp.Symbol, ...], points: np.ndarray) -> np.ndarray:
    return sp.lambdify(variables, e, "numpy")(*points.T) + np.zeros(len(points))


def fraction(rng: Rng, low: float = -1, high: float = 1) -> sp.Rational:
    return sp.Rational(round(16 * rng.uniform(low, high)), 16)


def polynomial(rng: Rng, variables: tuple[sp.Symbol, ...], degree: int) -> sp.Expr:
    terms = itertools.combinations_with_replacement((1, *variables), degree)
    return sp.Add(*(fraction(rng) * sp.Mul(*term) for term in terms))


def distance(variables: tuple[sp.Symbol, ...], point: list[sp.Rational]) -> sp.Expr:
    return sp.Add(*((v - c) ** 2 for v, c in zip(variables, point)))


def interval(low: float = -1, high: float = 1, count: int = 20001) -> Set:
    grid = (low + high + (high - low) * np.cos(np.linspace(0, np.pi, count))) / 2
    return Set(Y[:1], [Y[0] - low, high - Y[0]], [], grid[:, None])


def random_set(rng: Rng, variables: tuple[sp.Symbol, ...], bounded: bool) -> Set:
    square, box = (
        sp.Add(*(v**2 for v in variables)),
        [1 + s * v for v in variables for s in (1, -1)],
    )
    first, last = variables[0], variables[-1]
    shapes = [
        box,
        [1 - square],
        [*(v + sp.Rational(1, 2) for v in variables), 1 - sp.Add(*variables)],
        [1 - square, square - sp.Rational(1, 8)],
        [1 - square - first * last * sp.Rational(3, 2), last + sp.Rational(1, 2)],
        [*box, polynomial(rng, variables, 2) / 2 + sp.Rational(3, 4)],
        [1 - sp.Add(*(v**4 for v in variables)) + first * last],
    ]
    if not bounded:
        shapes = [[], [first + 1], [v + 1 for v in variables], [square - sp.Rational(1, 4)]]
    inequalities = shapes[rng.integers(len(shapes))]
    points = np.round(16 * rng.uniform(-1.5, 1.5, (4000, len(variables)))) / 16
    points[2000:] *= 1 if bounded else 2.0 ** rng.integers(0, 6, (2000, 1))
    for g in inequalities:
        points = points[at(g, variables, points) >= 0]
    return Set(variables, inequalities, [], points)


def zeros_at(where: Set, count: int) -> tuple[list[list[sp.Rational]], sp.Expr]:
    """Points of the set, and a nonnegative polynomial that vanishes at them."""
    points = [[sp.Rational(v) for v in p] for p in where.samples[:count].tolist()]
    return points, sp.Mul(*(distance(where.variables, p) for p in points))


def plant(rng: Rng, where: Set, columns: list[sp.Expr], points: list, slack: sp.Expr) -> Case:
    """A linear program whose slack at a chosen x is `slack`, with positive weights at `points`."""
    best = [fraction(rng, -2, 2) for _ in columns]
    weights = [fraction(rng, 0.3, 2) for _ in points]
    places = [dict(zip(where.variables, p)) for p in points]
    cost = [sum(w * a.subs(p) for w, p in zip(weights, places)) for a in columns]
    holds = slack + sp.Add(*(a * (x - b) for a, x, b in zip(columns, X, best)))
    optimum = float(sum(c * b for c, b in zip(cost, best)))
    return Case(sp.Add(*(c * x for c, x in zip(cost, X))), optimum, optimum, [(where, holds)])


def planted_linear(rng: Rng, bounded: bool = True) -> Case:
    where = random_set(rng, Y[: rng.integers(1, 4)], bounded)
    columns = [sp.S.One] + [polynomial(rng, where.variables, 2) for _ in range(rng.integers(0, 4))]
    return plant(rng, where, columns, *zeros_at(where, rng.integers(1, 3)))


def planted_noncompact(rng: Rng) -> Case:
    return planted_linear(rng, bounded=False)


def planted_degenerate(rng: Rng) -> Case:
    """A curve of active points or a zero of order four, with dependent columns and rows."""
    where = random_set(rng, Y[:2], True)
    points, zero = zeros_at(where, 1)
    curve = polynomial(rng, where.variables, 2)
    slack = (curve - curve.subs(dict(zip(Y, points[0])))) ** 2 if rng.random() < 0.5 else zero**2
    column = polynomial(rng, where.variables, 1)
    case = plant(rng, where, [sp.S.One, column, 2 * column + 1], points, slack)
    case.for_all *= 2
    return case


def planted_on_sphere(rng: Rng) -> Case:
    t, rest = fraction(rng), rng.normal(size=(2000, 3))
    point = [
        (1 - t**2) / (1 + t**2) * sp.Rational(3, 5),
        (1 - t**2) / (1 + t**2) * sp.Rational(4, 5),
        2 * t / (1 + t**2),
    ]
    where = Set(
        Y[:3], [], [distance(Y[:3], [0, 0, 0]) - 1], rest / np.linalg.norm(rest, axis=1)[:, None]
    )
    slack = distance(Y[:3], point) * (1 + polynomial(rng, Y[:3], 1) ** 2)
    return plant(rng, where, [sp.S.One, polynomial(rng, Y[:3], 2)], [point], slack)


def on_grid(objective: sp.Expr, where: Set, slacks: list[sp.Expr], count: int) -> Case:
    """The optimum over the samples, with every unknown in [-10, 10]."""
    x, zero = X[:count], dict.fromkeys(X, 0)
    parts = [[*(s.diff(v) for v in x), s.subs(zero)] for s in slacks]
    rows = np.vstack(
        [np.column_stack([at(e, where.variables, where.samples) for e in p]) for p in parts]
    )
    cost = [float(objective.diff(v)) for v in x]
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = linprog(cost, -rows[:, :-1], rows[:, -1], bounds=(-10, 10), options=options)
    low = found.fun if found.status == 0 else math.inf if found.status == 2 else math.nan
    box = [10 + s * v for v in x for s in (1, -1)]
    return Case(
        objective, low, low + GRID_ERROR * max(1, abs(low)), [(where, s) for s in slacks], box
    )


def grid_linear(rng: Rng) -> Case:
    count, degree = rng.integers(1, 6), rng.integers(1, 9)
    slacks = [
        sp.Add(*(polynomial(rng, Y[:1], degree) * x for x in X[:count]))
        + polynomial(rng, Y[:1], degree)
        + 1
        for _ in range(rng.integers(1, 3))
    ]
    return on_grid(
        sp.Add(*(fraction(rng, 0.1, 1) * x for x in X[:count])), interval(), slacks, count
    )


def approximation(rng: Rng, f: sp.Expr, kinks: list[sp.Rational]) -> Case:
    degree, where = rng.integers(1, 6), interval()
    near = np.add.outer(
        np.array(kinks, float), np.outer([-1, 0, 1], 10.0 ** -np.arange(3, 7, 0.05))
    )
    where.samples = np.vstack([where.samples, near.reshape(-1, 1).clip(-1, 1)])
    error = f - sp.Add(*(x * Y[0] ** k for k, x in enumerate(X[1 : degree + 2])))
    return on_grid(X[0], where, [X[0] - error, X[0] + error], degree + 2)


def grid_algebraic(rng: Rng) -> Case:
    y, c = Y[0], fraction(rng, -0.8, 0.8)
    choices = [
        sp.Abs(y - c) * polynomial(rng, Y[:1], 1),
        polynomial(rng, Y[:1], 2) / (fraction(rng, 0.1, 1) + (y - c) ** 2),
        sp.sqrt(y + fraction(rng, 1, 2)),
        sp.Max(y - c, 0) - sp.Min(y - c, (c - y) / 2) ** 2,
        sp.sqrt(fraction(rng, 0.2, 1) + (y - c) ** 2),
    ]
    return approximation(rng, choices[rng.integers(len(choices))], [c])


def grid_smooth(rng: Rng) -> Case:
    inner = polynomial(rng, Y[:1], 2) * int(rng.integers(1, 4)) + Y[0] / 7
    outer = [sp.exp, sp.sin, sp.atan, sp.tanh, lambda u: sp.log(2 + sp.cos(u))]
    return approximation(rng, outer[rng.integers(len(outer))](inner), [])


def matrix_inequality(rng: Rng) -> Case:
    size, where = int(rng.integers(2, 4)), interval()
    half = sp.Matrix(size, size, lambda i, j: polynomial(rng, Y[:1], 3))
    matrix = half + half.T
    values = np.array([at(e, Y[:1], where.samples) for e in matrix]).T.reshape(-1, size, size)
    top = float(np.linalg.eigvalsh(values).max())
    return Case(X[0], top, top + GRID_ERROR, [(where, X[0] * sp.eye(size) - matrix)])


def infeasible_linear(rng: Rng) -> Case:
    case = planted_linear(rng, bounded=rng.random() < 0.7)
    case.inequalities.append(
        sp.Rational(case.low) - sp.Rational(1, 10 ** int(rng.integers(0, 4))) - case.objective
    )
    case.low = case.high = math.inf
    return case


def unbounded_linear(rng: Rng) -> Case:
    case = planted_linear(rng)
    where, holds = case.for_all[0]
    case.for_all = [
        (where, holds + X[7] * (polynomial(rng, where.variables, 1) ** 2 + fraction(rng, 0, 0.3)))
    ]
    case.objective, case.low, case.high = case.objective - X[7] / 8, -math.inf, -math.inf
    return case


def planted_polynomial(rng: Rng, bounded: bool = True) -> Case:
    where = random_set(rng, X[: rng.integers(1, 4)], bounded)
    points, zero = zeros_at(where, rng.integers(1, 3))
    extra = distance(where.variables, points[0]) * polynomial(rng, where.variables, 1) ** 2
    level = fraction(rng, -3, 3)
    return Case(
        zero + extra * int(rng.integers(2)) + level,
        float(level),
        float(level),
        [],
        where.inequalities,
    )


def planted_polynomial_noncompact(rng: Rng) -> Case:
    return planted_polynomial(rng, bounded=False)


def multistart_polynomial(rng: Rng) -> Case:
    where = random_set(rng, X[: rng.integers(2, 5)], True)
    x = where.variables
    f = polynomial(rng, x, int(rng.integers(2, 5)))
    value, limits = sp.lambdify([x], f), sp.lambdify([x], where.inequalities)
    starts = where.samples[np.argsort(at(f, x, where.samples))[:60:4]]
    ends = [
        minimize(value, s, method="SLSQP", constraints={"type": "ineq", "fun": limits}, tol=1e-12).x
        for s in starts
    ]
    best = min(value(p) for p in [starts[0], *ends] if min(limits(p)) > -1e-10)
    return Case(f, -1e100, best + 1e-8, [], where.inequalities)


def sparse_on_orthant(rng: Rng) -> Case:
    """A few monomials, whose minimizers lie on faces and at infinity.

    The sum of c_i y**a_i over the orthant is zero at the origin, and nonnegative if every c_i is.
    A negative term is then either absorbed, by the inequality of arithmetic and geometric means,
    or left alone on an axis, where it falls without bound.
    """
    variables = X[: rng.integers(2, 4)]

    def monomial() -> sp.Expr:
        return sp.Mul(*(variables[j] for j in rng.integers(0, len(variables), rng.integers(1, 3))))

    terms = [fraction(rng, 0.2, 2) * monomial() * monomial() for _ in range(rng.integers(1, 3))]
    kind, first, second = rng.integers(3), monomial(), monomial()
    if kind == 1:
        terms += [first**2, second**2, -fraction(rng, 0.5, 2) * first * second]
    if kind == 2:
        terms = [term * variables[1] for term in terms] + [-(variables[0] ** rng.integers(1, 4))]
    optimum = -math.inf if kind == 2 else 0.0
    return Case(sp.Add(*terms), optimum, optimum, inequalities=list(variables))


def infeasible_polynomial(rng: Rng) -> Case:
    case = planted_polynomial(rng)
    case.inequalities.append(sp.Rational(case.low) - fraction(rng, 0.1, 1) - case.objective)
    return Case(polynomial(rng, X[:1], 2), math.inf, math.inf, [], case.inequalities)


def unbounded_polynomial(rng: Rng) -> Case:
    x = X[: rng.integers(2, 4)]
    f = [x[0] ** 3 + polynomial(rng, x, 2), (x[1] - x[0] ** 2) ** 2 - x[0], x[1] ** 4 - x[0] * x[1]]
    return Case(f[rng.integers(3)], -math.inf, -math.inf, [], [x[1] + 5][: rng.integers(2)])


def planted_nonlinear(rng: Rng) -> Case:
    """The objective is a squared distance plus the constraint at one point, so 0 is optimal."""
    x, where = X[:2], interval(count=4001)
    best, point = [fraction(rng) for _ in x], fraction(rng)
    moving = polynomial(rng, (*x, Y[0]), 2) + x[0] * x[1] * Y[0] + x[0] - x[1] ** 2
    slack = moving - moving.subs(dict(zip(x, best))) + (Y[0] - point) ** 2
    objective = distance(x, best) + slack.subs(Y[0], point)
    return Case(objective, 0.0, 0.0, [(where, slack)], [2 + s * v for v in x for s in (1, -1)])


def generalized(rng: Rng) -> Case:
    """The largest disc in a polygon, whose radius is also a linear program's optimum."""
    angles = np.linspace(0, 2 * np.pi, int(rng.integers(3, 5)), endpoint=False) + rng.uniform(
        0, 0.4
    )
    sides = [
        [sp.Rational(round(16 * f(a)), 16) for f in (np.cos, np.sin)] + [fraction(rng, 0.5, 1)]
        for a in angles
    ]
    table = np.array(sides, float)
    rows = np.column_stack([table[:, :2], np.linalg.norm(table[:, :2], axis=1)])
    optimum = linprog([0, 0, -1], rows, table[:, 2], bounds=[(-1, 1), (-1, 1), (0, 2)]).fun
    disc = Set(
        Y[:2],
        [X[2] ** 2 - distance(Y[:2], X[:2]), 9 - Y[0] ** 2, 9 - Y[1] ** 2],
        [],
        rng.uniform(-3, 3, (40000, 2)),
    )
    limits = [1 - X[0] ** 2, 1 - X[1] ** 2, X[2], 2 - X[2]]
    return Case(
        -X[2],
        optimum - 1e-9,
        optimum + 1e-9,
        [(disc, c - a * Y[0] - b * Y[1]) for a, b, c in sides],
        limits,
    )


def concave_on_polytope(rng: Rng) -> Case:
    """A concave quadratic is least at a vertex, and all of those are listed."""
    x = X[: rng.integers(4, 7)]
    rows = [*x, *(1 - v for v in x)]
    rows += [1 - polynomial(rng, x, 1) for _ in range(3)]
    objective = polynomial(rng, x, 1) - sp.Add(*(polynomial(rng, x, 1) ** 2 for _ in range(3)))
    objective = sp.expand(objective) if rng.integers(2) else objective
    table = np.array([[g.diff(v) for v in x] + [g.subs(dict.fromkeys(x, 0))] for g in rows], float)
    bases = table[[*map(list, itertools.combinations(range(len(rows)), len(x)))]]
    bases = bases[np.abs(np.linalg.det(bases[..., :-1])) > 1e-9]
    vertices = np.linalg.solve(bases[..., :-1], -bases[..., -1:])[..., 0]
    inside = (vertices @ table[:, :-1].T + table[:, -1] >= -1e-12).all(axis=1)
    optimum = at(objective, x, vertices[inside]).min()
    return Case(objective, optimum - 1e-10, optimum + 1e-10, [], rows)


def planted_functions(rng: Rng) -> Case:
    """Squares that vanish at one point, plus a constraint that is active there: 0 is optimal."""
    x = X[: rng.integers(2, 5)]
    best = dict(zip(x, (fraction(rng) for _ in x)))
    power = sp.Rational(1852, 1000)
    kinds = [sp.exp, sp.sin, sp.tanh, lambda u: sp.log(u + 8), lambda u: (u + 8) ** power / 9]

    def vanishing() -> sp.Expr:
        e = kinds[rng.integers(len(kinds))](polynomial(rng, x, 1) + x[0] / 32)
        return e - e.subs(best)

    limit = vanishing() + (x[0] - best[x[0]]) * x[1]
    objective = vanishing() ** 2 + distance(x, [*best.values()]) + limit
    return Case(objective, 0.0, 0.0, [], [limit, *(1 + s * v for v in x for s in (1, -1))])


FAMILIES: list[Callable[[Rng], Case]] = [
    planted_linear,
    planted_noncompact,
    planted_degenerate,
    planted_on_sphere,
    grid_linear,
    grid_algebraic,
    grid_smooth,
    matrix_inequality,
    infeasible_linear,
    unbounded_linear,
    planted_polynomial,
    planted_polynomial_noncompact,
    multistart_polynomial,
    sparse_on_orthant,
    infeasible_polynomial,
    unbounded_polynomial,
    planted_nonlinear,
    generalized,
    concave_on_polytope,
    planted_functions,
]
