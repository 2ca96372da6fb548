"""Pictures of a result. matplotlib is optional, and is imported only here, when asked for."""

from __future__ import annotations

from functools import reduce
from operator import or_
from typing import Any, Protocol

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array, mm
from momentsip.algebra.functions import evaluate
from momentsip.errors import ModelError, MomentSIPError
from momentsip.local.active import ActiveSet
from momentsip.methods.progress import Record, Status
from momentsip.model.atoms import PolynomialIntegral, PolynomialVariable
from momentsip.model.constraints import PSD, ForAll
from momentsip.model.relations import Condition, brief, conditions, read_expression
from momentsip.model.sets import IndexSet
from momentsip.model.statement import Model
from momentsip.reductions.unknowns import Unknowns, enclosing_frame

LINE_POINTS, GRID_POINTS = 4001, 301
GROWTHS = 4  # times that the window doubles while the set runs out of it
ACTIVE_STYLE = {"color": "crimson", "zorder": 5, "clip_on": False, "edgecolors": "white", "s": 45}


def _plain(text: object) -> str:
    """A name that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


class Solved(Protocol):
    """What is drawn of a result."""

    _model: Model
    _unknowns: Unknowns
    status: Status
    value: float | None
    x: dict[sp.Symbol, float] | None
    history: list[Record]

    @property
    def _is_search(self) -> bool: ...

    def _point(self) -> Array: ...

    def active_set(self, constraint: ForAll | None = None) -> ActiveSet: ...


class _Scene:
    """A set, on which expressions at the solution are evaluated for arrays of points."""

    def __init__(
        self, result: Solved, index_set: IndexSet, constraint: ForAll | None = None
    ) -> None:
        self.result, self.set, self.constraint = result, index_set, constraint
        self.variables = index_set.variables
        self.active = (
            result.active_set(constraint).points
            if constraint
            else np.zeros((0, len(self.variables)))
        )

    def values(self, e: sp.Expr, points: Array) -> Array:
        x, unknowns = self.result._point(), self.result._unknowns
        index = dict(zip(self.variables, points.T))
        known = {
            s: np.full(len(points), x[unknowns.columns[s]]) for s in e.free_symbols - set(index)
        }
        atoms = {atom: sp.Dummy() for atom in e.atoms(PolynomialVariable, PolynomialIntegral)}
        for atom, name in atoms.items():
            found = mm(unknowns.values(atom, index), x[unknowns.spans[atom.args[0]]])
            known[name] = np.broadcast_to(found, len(points))
        return evaluate(e.xreplace(atoms), index | known)

    def slack(self, points: Array) -> Array:
        """For a matrix, its least eigenvalue."""
        assert self.constraint is not None
        body = self.constraint.constraint
        if isinstance(body, PSD):
            entries = np.array([self.values(e, points) for e in body.matrix])
            return np.linalg.eigvalsh(np.nan_to_num(entries.T).reshape(-1, *body.matrix.shape))[
                :, 0
            ]
        parts = [self.values(c.slack, points) for c in conditions(body)]
        return np.min(parts, axis=0) if parts else np.zeros(len(points))

    def depth(self, own: list[Condition], points: Array) -> Array:
        """Nonnegative where the inequalities among these conditions hold."""
        parts = [self.values(c.slack, points) for c in own if not c.equality]
        scaled = [v / (np.abs(v[np.isfinite(v)]).max(initial=0) or 1) for v in parts]
        return np.nan_to_num(np.min([np.ones(len(points)), *scaled], axis=0), nan=-1.0)

    def inside(self, points: Array) -> Array:
        """Whether points are in a part of the set that has an interior."""
        solid = [p._conditions for p in self.set.parts]
        solid = [own for own in solid if not any(c.equality for c in own)]
        return np.any(
            [np.zeros(len(points)), *(self.depth(own, points) >= -1e-12 for own in solid)], axis=0
        )

    def window(self) -> tuple[Array, Array]:
        """A box around the set, or around what matters of an unbounded one."""
        center, radius = enclosing_frame(self.set).floats
        corners = np.vstack([center - radius, center + radius, self.active])
        low, high = corners.min(axis=0), corners.max(axis=0)
        count = 2001 if len(low) == 1 else 101
        for growth in range(GROWTHS):
            margin = (high - low) * (2**growth - 0.9)
            points = _grid(low - margin, high + margin, count)
            found = points[self.inside(points)]
            if not len(found):
                return low, high
            if ((found > points.min(axis=0)) & (found < points.max(axis=0))).all():
                step = np.ptp(points, axis=0) / (count - 1)
                return found.min(axis=0) - step, found.max(axis=0) + step
        return low - (high - low) / 2, high + (high - low) / 2


def _grid(low: Array, high: Array, count: int) -> Array:
    axes = np.meshgrid(*(np.linspace(a, b, count) for a, b in zip(low, high)))
    return np.column_stack([axis.ravel() for axis in axes])


def _draw_slack(scene: _Scene, ax: Any, label: str) -> None:
    points = np.sort(np.vstack([_grid(*scene.window(), LINE_POINTS), scene.active]), axis=0)
    inside = scene.inside(points)
    values = np.full(len(points), np.nan)
    values[inside] = scene.slack(points[inside])
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.plot(points[:, 0], values, label=label)
    if len(scene.active):
        named = "active" not in ax.get_legend_handles_labels()[1]
        ax.scatter(
            scene.active[:, 0],
            scene.slack(scene.active),
            label="active" if named else None,
            **ACTIVE_STYLE,
        )
    ax.set(xlabel=_plain(scene.variables[0]), ylabel="slack")


def _draw_set(scene: _Scene, ax: Any) -> None:
    low, high = scene.window()
    points = _grid(low - (high - low) / 12, high + (high - low) / 12, GRID_POINTS)
    across, up = points.T.reshape(2, GRID_POINTS, GRID_POINTS)

    def level(values: Array, color: str) -> bool:
        grid = np.ma.masked_invalid(values.reshape(across.shape))
        if crosses := bool(grid.count() and grid.min() < 0 < grid.max()):
            ax.contour(across, up, grid, [0], colors=color)
        return crosses

    slack, inside = scene.slack(points), scene.inside(points)
    if inside.any():
        shading = np.ma.masked_invalid(np.where(inside, slack, np.nan).reshape(across.shape))
        ax.figure.colorbar(ax.contourf(across, up, shading, 14, cmap="Blues"), ax=ax, label="slack")
    for part in scene.set.parts:
        depth = scene.depth(part._conditions, points)
        curves = [scene.values(c.slack, points) for c in part._conditions if c.equality]
        level(np.where(depth >= -0.01, curves[0], np.nan) if curves else depth, "black")
    ax.plot([], [], color="black", label="index set")
    if level(slack, "darkorange"):
        ax.plot([], [], color="darkorange", label="zero slack")
    if len(scene.active):
        ax.scatter(*scene.active.T, label="active", **ACTIVE_STYLE)
    ax.set(xlabel=_plain(scene.variables[0]), ylabel=_plain(scene.variables[1]))


def _draw_bounds(result: Solved, ax: Any) -> None:
    last = {record.order: record for record in result.history}
    orders = list(last)
    for name, style in (("upper_bound", "v-"), ("lower_bound", "^-")):
        values = np.array([getattr(record, name) for record in last.values()])
        ax.plot(
            orders,
            np.where(np.isfinite(values), values, np.nan),
            style,
            label=name.replace("_", " "),
        )
    if len(orders) <= 12:
        ax.set_xticks(orders)
    ax.set(xlabel="order", ylabel="objective")


def _scene_of(result: Solved, e: sp.Basic, over: Any) -> _Scene:
    """On `over`, or else on all of the problem's sets that have the expression's variables."""
    model, free = result._model, e.free_symbols - set(result._model.variables)
    if over is not None and not isinstance(over, IndexSet):
        raise ModelError("over must be a set, such as an Interval or a Box.")
    for atom in e.atoms(PolynomialVariable, PolynomialIntegral):
        if atom.args[0] not in model.spaces:
            raise ModelError(f"{atom} does not occur in this problem.")
    sets = [space.domain for space in model.spaces]
    sets += [model.constraints[i].index_set for i in model.for_all]

    def fits(s: IndexSet) -> bool:
        stated = {v for p in s.parts for c in p._conditions for v in c.slack.free_symbols}
        return len(s.variables) <= 2 and (free | stated) <= {*s.variables, *model.variables}

    if not (sets := [*filter(fits, sets if over is None else [over])]):
        raise ModelError(
            f"{brief(e)} can be drawn only on a set in one or two variables that has all of its "
            "own, and no other symbols. Pass one as over=."
        )
    least = min(sets, key=lambda s: len(s.variables)).variables
    return _Scene(result, reduce(or_, (s for s in sets if s.variables == least)))


def _draw_expression(scene: _Scene, e: Any, ax: Any) -> None:
    """A graph or contours; for a relation, where it holds. Nothing is drawn outside the set."""
    own = conditions(e) if isinstance(e, sp.Rel) else []
    (low, high), label = scene.window(), _plain(brief(e))
    points = _grid(low, high, LINE_POINTS if len(low) == 1 else GRID_POINTS)
    values = np.min([scene.values(f, points) for f in [c.slack for c in own] or [e]], axis=0)
    if (inside := scene.inside(points)).any():
        values = np.where(inside, values, np.nan)
    ax.set(**{f"{axis}label": _plain(v) for axis, v in zip("xy", scene.variables)})
    is_curve = any(c.equality for c in own)
    if len(low) == 1 and not own:
        ax.plot(points[:, 0], values, label=label)
    elif len(low) == 1:
        holds = np.append(values[1:] * values[:-1] <= 0, False) if is_curve else values >= 0
        ax.plot(points[:, 0], np.where(holds, 0, np.nan), "|", label=label)
    else:
        across, up = points.T.reshape(2, GRID_POINTS, GRID_POINTS)
        grid = np.ma.masked_invalid(values.reshape(across.shape))
        if not own:
            shading = ax.contourf(across, up, grid, 14, cmap="Blues")
            ax.figure.colorbar(shading, ax=ax, label=label)
        elif is_curve and grid.count() and grid.min() < 0 < grid.max():
            ax.contour(across, up, grid, [0], colors=ax.plot([], [], label=label)[0].get_color())
        elif not is_curve and grid.count() and grid.max() > 0:
            (patch,) = ax.fill([], [], alpha=0.4, label=label)
            ax.contourf(across, up, grid, [0, grid.max()], colors=[patch.get_facecolor()])


def _draw_constraints(result: Solved, scenes: list[_Scene], ax: Any) -> None:
    dimensions = {len(scene.variables) for scene in scenes}
    if dimensions == {1}:
        for scene in scenes:
            number = result._model.position(scene.constraint) + 1
            _draw_slack(scene, ax, f"constraint {number}" if len(scenes) > 1 else "slack")
    elif dimensions == {2} and len(scenes) == 1:
        _draw_set(scenes[0], ax)
    else:
        _draw_bounds(result, ax)


def plot_result(result: Solved, what: Any = None, ax: Any = None, over: Any = None) -> Any:
    """Draw on `ax`, or on a new figure, and return the axes.

    A set in one variable shows the slack, and one in two shows the set with the slack's zero
    level. With "bounds", or when there is no such set or no point, it is the bounds against order.
    """
    model, is_own = result._model, ax is None
    if not (is_own or hasattr(ax, "contourf")):
        raise ModelError("ax must be one matplotlib Axes. A set to draw on is passed as over=.")
    if is_expression := isinstance(what, sp.Basic | sp.MatrixBase):
        result._point()
        if not isinstance(what, sp.Ge | sp.Le | sp.Gt | sp.Lt | sp.Eq):
            what = read_expression(what, "What is drawn")
        scenes = [_scene_of(result, what, over)]
    elif over is not None:
        raise ModelError("over= is for drawing an expression. A ForAll is drawn on its own set.")
    elif what is None or (isinstance(what, str) and what == "bounds"):
        chosen = [
            model.constraints[i] for i in model.for_all if what is None and result.x is not None
        ]
        scenes = [_Scene(result, c.index_set, c) for c in chosen]
    else:
        result.active_set(what)
        result._point()
        scenes = [_Scene(result, what.index_set, what)]
        if len(scenes[0].variables) > 2:
            raise ModelError('Only sets in one or two variables are drawn. Try plot("bounds").')
    if is_own:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise MomentSIPError("Plots need matplotlib: pip install matplotlib") from None
        ax = plt.subplots(layout="constrained")[1]
    if is_expression:
        _draw_expression(scenes[0], what, ax)
    else:
        _draw_constraints(result, scenes, ax)
    if result._is_search:
        ax.set_title(Status.FEASIBLE if result.x is not None else result.status)
    else:
        value = "" if result.value is None else f", value {result.value:.8g}"
        ax.set_title(f"{result.status}{value}")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.13), "ncols": 3, "frameon": False}
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**(below if is_own else {"loc": "best", "fontsize": "small"}))
    return ax
