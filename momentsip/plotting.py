"""Pictures of a result. matplotlib is optional, and is imported only here, when asked for."""

from __future__ import annotations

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
from momentsip.model.relations import Condition, conditions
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

    def _point(self) -> Array: ...

    def active_set(self, constraint: ForAll | None = None) -> ActiveSet: ...


class _Scene:
    """One for-all constraint at the solution, evaluated on arrays of index points."""

    def __init__(self, result: Solved, constraint: ForAll) -> None:
        self.result, self.constraint = result, constraint
        self.variables = constraint.index_set.variables
        self.active = result.active_set(constraint).points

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
        solid = [p._conditions for p in self.constraint.index_set.parts]
        solid = [own for own in solid if not any(c.equality for c in own)]
        return np.any(
            [np.zeros(len(points)), *(self.depth(own, points) >= -1e-12 for own in solid)], axis=0
        )

    def window(self) -> tuple[Array, Array]:
        """A box around the set, or around what matters of an unbounded one."""
        center, radius = enclosing_frame(self.constraint.index_set).floats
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
    for part in scene.constraint.index_set.parts:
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


def plot_result(result: Solved, constraint: Any = None, ax: Any = None) -> Any:
    """Draw on `ax`, or on a new figure, and return the axes.

    A set in one variable shows the slack, and one in two shows the set with the slack's zero
    level. With "bounds", or when there is no such set or no point, it is the bounds against order.
    """
    model = result._model
    if constraint is None:
        chosen = [model.constraints[i] for i in model.for_all] if result.x is not None else []
    else:
        chosen = [] if isinstance(constraint, str) and constraint == "bounds" else [constraint]
    scenes = [_Scene(result, c) for c in chosen]
    dimensions = {len(scene.variables) for scene in scenes}
    if constraint is not None and scenes:
        result._point()
        if max(dimensions) > 2:
            raise ModelError('Only sets in one or two variables are drawn. Try plot("bounds").')
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError:
            raise MomentSIPError("Plots need matplotlib: pip install matplotlib") from None
        ax = plt.subplots(layout="constrained")[1]
    if dimensions == {1}:
        for scene in scenes:
            number = model.position(scene.constraint) + 1
            _draw_slack(scene, ax, f"constraint {number}" if len(scenes) > 1 else "slack")
    elif dimensions == {2} and len(scenes) == 1:
        _draw_set(scenes[0], ax)
    else:
        _draw_bounds(result, ax)
    ax.set_title(
        f"{result.status}" + ("" if result.value is None else f", value {result.value:.8g}")
    )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False)
    return ax
