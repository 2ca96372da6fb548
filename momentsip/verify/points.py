"""A true point of a set beside a floating-point one.

Newton's method, in rationals, takes the point a little inside the inequalities and onto the
equations. That is only a guess. What counts is the last step: the equations are solved exactly if
they are linear, and otherwise Krawczyk's test shows that a small box holds a solution. Every
inequality must then hold on that whole box.

Krawczyk's test needs independent equations. Those of mixing problems are dependent, but only on
their solutions. They are bilinear, so one factor of each product is fixed, and the rest is linear.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_mat

from momentsip.algebra.balls import Number, float_above, float_below, is_exact, is_zero, nearest
from momentsip.algebra.dense import Array, independent_columns, nonzero_or_one, shortest_step
from momentsip.algebra.exact import Poly, Rational, rational
from momentsip.model.exact import Formula
from momentsip.verify.taylor import NoEnclosure, Undefined
from momentsip.verify.values import Values

STEPS = 25  # beside a singular equation, Newton's method only halves the error
PATIENCE = 4  # steps, in which it must do that at least once
DEPTH = 0.1  # of the distance by which the point was outside: how far inside it is taken
SOLVED = 1e-10  # of that depth: the distance from the equations that is left to the last step

Point = list[Number]
At = Callable[[Sequence[Number]], Values]


def _holds(condition: Formula, value: Number) -> bool:
    return is_zero(value) if condition.equality else bool(value >= 0)


def _jacobian(gradients: list[dict[int, Number]], columns: list[int]) -> Array:
    out, place = np.zeros((len(gradients), len(columns))), {j: k for k, j in enumerate(columns)}
    for row, gradient in zip(out, gradients):
        for j in gradient.keys() & place.keys():
            row[place[j]] = nearest(gradient[j])
    if not np.isfinite(out).all():
        raise Undefined
    return out


def _independent(equations: list[Formula]) -> list[Formula]:
    """Without those that are exact linear combinations of the others."""
    exact = [e for e in equations if not e.radius]
    monomials = list({m: None for e in exact for m in e.poly.terms})
    if len(exact) < 2 or not monomials:
        return equations
    echelon, rank = fmpq_mat([[e.poly.coefficient(*m) for e in exact] for m in monomials]).rref()
    kept = [next(k for k in range(len(exact)) if echelon[i, k]) for i in range(rank)]
    return [*(exact[k] for k in kept), *(e for e in equations if e.radius)]


def _solved(equations: list[Formula], point: Point, frozen: set[int], at: At) -> Point | None:
    """A point or a box that holds a solution. As many coordinates move as there are equations."""
    equations, here = _independent(equations), at(point)
    values, gradients = [*map(here.of, equations)], [*map(here.gradient, equations)]
    columns = sorted({j for g in gradients for j in g} - frozen)
    jacobian = _jacobian(gradients, columns)
    jacobian /= nonzero_or_one(np.abs(jacobian).max(axis=1, initial=0))[:, None]
    pivots = [columns[k] for k in independent_columns(jacobian, 1e-16)]
    if len(pivots) < len(equations):
        return None
    out, count = list(point), len(point)
    if all(
        e.poly.degree == 1 and not e.radius and max(e.poly.variables) < count for e in equations
    ):
        matrix = fmpq_mat([[g.get(j, 0) for j in pivots] for g in gradients])
        for j, step in zip(pivots, matrix.solve(fmpq_mat([[v] for v in values])).entries()):
            out[j] -= step
        return out
    # With C near the inverse Jacobian, x - C f(x) maps the box into itself.
    inverse = arb_mat([[g.get(j, 0) for j in pivots] for g in gradients]).mid().inv().mid()
    newton = inverse * arb_mat([[v] for v in values])
    radius = 2 * max(float_above(abs(v)) for v in newton.entries()) + 1e-150
    for j in pivots:
        out[j] = arb(out[j]) + arb(0, radius)
    box = at(out)
    slopes = arb_mat([[g.get(j, 0) for j in pivots] for g in map(box.gradient, equations)])
    moves = arb_mat([[arb(0, radius)]] * len(pivots))
    image = (inverse * slopes - 1) * moves + newton
    return out if all(abs(v) < radius for v in image.entries()) and not box.doubt else None


def _with_values(conditions: Sequence[Formula], values: dict[int, Rational]) -> list[Formula]:
    """With some coordinates put in, and without the conditions that this makes 0 = 0."""
    images, sizes = ({j: Poly.constant(f(v)) for j, v in values.items()} for f in (fmpq, abs))
    own = (
        replace(c, poly=c.poly.substitute(images), radius=c.radius.substitute(sizes))
        if values.keys() & (c.poly.variables | c.radius.variables)
        else c
        for c in conditions
    )
    return [c for c in own if c.poly or c.radius]


def _covers(equations: list[Formula]) -> Iterator[set[int]]:
    """Sets of variables that leave the equations linear once they are fixed."""
    import networkx as nx  # loaded late: most problems never need it

    pairs = {pair for e in equations for m in e.poly.terms for pair in combinations(m, 2)}
    held = [e.poly.variables for e in equations]

    def rank(side: set[int]) -> tuple[bool, int]:
        """Shares, which have equations of their own, make the best cover; then few variables."""
        return not any(own <= side for own in held), len(side)

    for flip in (1, -1):
        cover, left = set[int](), sorted(pairs)
        while left:  # one whole side of each bipartite component
            graph = nx.Graph(left)
            own = graph.subgraph(nx.node_connected_component(graph, left[0][0]))
            sides = nx.bipartite.sets(own) if nx.is_bipartite(own) else [{max(own, key=own.degree)}]
            cover |= sorted(sides, key=rank)[::flip][0]
            left = [pair for pair in left if cover.isdisjoint(pair)]
        yield cover


def _by_blocks(equations: list[Formula], point: Point, frozen: set[int], at: At) -> Iterator[Point]:
    """Solve the equations within a cover, and then the others, which have become linear."""
    if any(e.radius or max(e.poly.variables, default=0) >= len(point) for e in equations):
        return
    for cover in _covers(equations):
        first = [e for e in equations if e.poly.variables <= cover]
        found = _solved(first, point, frozen, at) if first else point
        if found and all(map(is_exact, found)):
            rest = _with_values(equations, {j: found[j] for j in cover})
            if found := _solved(rest, found, frozen | cover, at) if rest else found:
                yield found


def _newton(conditions: Sequence[Formula], point: Point, frozen: set[int], at: At) -> Point | None:
    active: dict[int, bool] = {}  # the conditions that have mattered, and which are equations
    depth, distances = 0.0, list[float]()
    for _ in range(STEPS):
        here = at(point)
        values = [*map(here.of, conditions)]
        failing = [k for k, pair in enumerate(zip(conditions, values)) if not _holds(*pair)]
        if not failing:
            return point
        for k, c in enumerate(conditions):
            if k in failing or (c.equality and not c.poly.variables <= frozen):
                active.setdefault(k, c.equality)
        gradients = [here.gradient(conditions[k]) for k in active]
        columns = sorted({j for g in gradients for j in g} - frozen)
        jacobian, own = _jacobian(gradients, columns), [values[k] for k in active]
        lengths, equality = np.linalg.norm(jacobian, axis=1), np.array([*active.values()])
        misses = [abs(v) if e else -v for v, e in zip(own, equality)]
        distance = max(np.array([*map(float_above, misses)]) / nonzero_or_one(lengths))
        distances.append(distance)
        if not distance <= min(distances[:-PATIENCE], default=math.inf) / 2:
            return None
        depth = depth or DEPTH * distance
        linear = all(conditions[k].poly.degree == 1 and is_exact(values[k]) for k in failing)
        if all(active[k] for k in failing) and (linear or distance <= SOLVED * depth + 1e-45):
            equations = [conditions[k] for k in active if active[k]]
            found = _solved(equations, point, frozen, at)
            if (found := found or next(_by_blocks(equations, point, frozen, at), None)) is None:
                return None
            box = at(found)
            solved = all(map(is_exact, found))
            rest = (c for k, c in enumerate(conditions) if solved or not active.get(k))
            if all(_holds(c, box.of(c)) for c in rest):
                return found
            if not solved:
                return None
            point = found
            continue
        floats = np.array([nearest(v) if e else float_below(v) for v, e in zip(own, equality)])
        if not (columns and np.isfinite(floats).all() and np.isfinite(distance)):
            return None
        step, equality = shortest_step(jacobian, floats, depth * lengths, equality)
        if not np.isfinite(step).all():
            return None
        active, point = dict(zip(active, equality.tolist())), list(point)
        for j, move in zip(columns, step.tolist()):
            point[j] += rational(move)
    return None


def _pinned(conditions: Sequence[Formula], start: Sequence[Rational]) -> dict[int, Rational]:
    """The coordinates that an equation of their own holds where they are."""
    own = (c.poly for c in conditions if c.equality and not c.radius and len(c.poly.terms) <= 2)
    single = ((min(p.variables), p) for p in own if p.degree == 1 == len(p.variables))
    return {j: start[j] for j, p in single if j < len(start) and not p(start)}


def true_point(conditions: Sequence[Formula], start: Sequence[Rational], at: At) -> Point | None:
    """Coordinates, exact or balls, among which is a point that satisfies the conditions."""
    try:
        here = at(start)
        values = [*map(here.of, conditions)]
        if here.doubt:
            return None
        if all(map(_holds, conditions, values)):
            return list(start)
        pinned = _pinned(conditions, start)
        conditions = _with_values(conditions, pinned)
        values = [*map(here.of, conditions)] if pinned else values
        # An equation that holds exactly may be singular, so its variables first stay as they are.
        met = (c for c, v in zip(conditions, values) if c.equality and is_zero(v))
        frozen = {v for c in met if c.poly.degree > 1 for v in c.poly.variables if v < len(start)}
        found = _newton(conditions, list(start), frozen | pinned.keys(), at)
        if found or frozen <= pinned.keys():
            return found
        return _newton(conditions, list(start), set(pinned), at)
    except (Undefined, NoEnclosure, ZeroDivisionError):
        return None
