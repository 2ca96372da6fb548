"""Feasible points for the spatial tree: local search from its vertices and from random starts."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from momentsip.algebra.dense import Array, mm
from momentsip.algebra.exact import Poly, rational, to_float
from momentsip.algebra.rounded import snapped
from momentsip.local import slqp
from momentsip.local.evaluation import GraphProblem
from momentsip.methods.progress import Progress
from momentsip.methods.spatial.convexity import Minimizer
from momentsip.verify.claims import Point
from momentsip.verify.primal import Solution
from momentsip.verify.spatial.cell import Cell

STEP_SECONDS = 8e-4, 1e-7  # of a local step: fixed, and per entry of its Jacobian
SNAP = 1e-11  # in natural steps: a coordinate this near a short fraction may be that fraction
NEARLY = 1e-2  # a vertex is worth a search if its violations are this share of its gain
SHORT = 1000  # the denominator of such a fraction
SAME_SOLUTION = 1e-3  # in natural steps; a flat optimum is not located more closely
MARGIN = 1e-12  # of a matrix's terms: how far inside the cone its point is sought
OFF_CENTRE = np.array([0.3, 0.7])  # the weights of a box's ends in the first start
EARLY_SEARCH = 0.3  # seconds beyond its share, since a good point early saves most
MOST_SOLUTIONS = 32


class PointFinder:
    """`box` (2, n) is where searches stay, and `work` what they have cost, in estimated seconds.

    `minimizer` is a best point that has not given cuts yet.
    """

    shares = 0.3, 0.08  # of the tree's work that is theirs: without a feasible point, and with one

    def __init__(self, root: Cell, progress: Progress) -> None:
        self.graph = graph = root.graph
        self.progress, self.ledger = progress, progress.ledger
        # A derived bound that binds would take the multiplier of the constraint that it came from.
        own = root.ranges[:, : graph.n]
        room = np.outer(
            [-1, 1],
            np.nan_to_num((own[1] - own[0]) / 10, posinf=1.0) + 1e-6 * np.abs(own).min(axis=0),
        )
        self.box = np.array(
            [np.fmax(own[0] + room[0], graph.box[0]), np.fmin(own[1] + room[1], graph.box[1])]
        )
        self.problem, self.work = GraphProblem(graph), 0.0
        self.rng = np.random.default_rng(0)
        self.solutions: list[Solution] = []
        self.minimizer: Minimizer | None = None
        self._visits = 0
        self._adopted: Solution | None = None
        self._refused: list[Array] = []

    def sizes(self, x: Array) -> Array:
        """The natural length of a step in each coordinate."""
        radius = (self.box[1] - self.box[0]) / 2
        own = np.where(radius < np.inf, np.minimum(radius, 30 * (np.abs(x) + 1)), np.abs(x) + 1)
        return np.maximum(own, 1e-6 * np.abs(x) + 1e-100)

    def random(self, box: Array) -> Array:
        """A point of a box; on a wide range, of any order of magnitude."""
        nearest = np.zeros(box.shape[1]).clip(*box)
        reach = (np.abs(nearest) + 1) * 10 ** self.rng.uniform(0, 3)
        low, high = np.maximum(box[0], nearest - reach), np.minimum(box[1], nearest + reach)
        return low + (high - low) * self.rng.random(len(low))

    def _rounded(self, x: Array) -> Array:
        """The box of the nearest stretches between gaps: for binaries, the nearest corner."""
        box = self.box.copy()
        for j, low, high in self.graph.gaps:
            if (x[j] > (low + high) / 2 and high <= box[1, j]) or low < box[0, j]:
                box[0, j] = max(box[0, j], high)
            else:
                box[1, j] = min(box[1, j], low)
        return box

    def descend(self, x: Array, ceiling: float) -> slqp.Local:
        problem, box = self.problem, self._rounded(x)
        x = x.clip(*box)
        start, sizes = problem.start(x), self.sizes(x)
        if more := len(start) - len(x):
            size = np.abs(start[len(x) :]).max() or 1.0
            box = np.hstack([box, np.outer([-np.inf, np.inf], np.ones(more))])
            sizes, problem.margin = np.append(sizes, np.full(more, size)), MARGIN * size**2
        found = slqp.minimize(problem, start, box, sizes, self.progress.settings.budget, ceiling)
        self.work += found.steps * (
            STEP_SECONDS[0] + STEP_SECONDS[1] * len(problem.matrix) * len(start)
        )
        return found._replace(x=found.x[: len(x)])

    def _is_beside(self, x: Array, others: list[Array]) -> bool:
        near = SAME_SOLUTION * np.minimum(self.sizes(x), np.abs(x) + 1)
        return any(
            (np.abs(other - x[: len(other)]) <= near[: len(other)]).all() for other in others
        )

    def is_known(self, x: Array) -> bool:
        return self._is_beside(x, [s.x for s in self.solutions])

    def _claims(self, x: Array) -> Iterator[Point]:
        """Short fractions, which meet cusps; then held at the bounds it touches; then as it is."""
        near = SNAP * self.sizes(x)
        short = [*map(snapped, x.tolist(), near.tolist())]
        if all(v.q <= SHORT for v in short):
            yield Point(np.array([*map(to_float, short)]), short)
        touches = (np.abs(np.vstack([self.graph.box, 0 * x]) - x) <= near).any(axis=0)
        own = [v if end else rational(u) for u, v, end in zip(x.tolist(), short, touches)]
        pins = [
            Poly.variable(j) - own[j] for j in np.flatnonzero(touches).tolist() if own[j].q <= SHORT
        ]
        shown = np.array([*map(to_float, own)])
        if pins:
            yield Point(shown, own, equalities=pins)
        yield Point(shown, own, numerical=True)
        if own != short:
            yield Point(np.array([*map(to_float, short)]), short, numerical=True)

    def offer(self, x: Array, value: float) -> bool:
        """Claim a point if it is better than the best, or as good and elsewhere."""
        ledger = self.ledger
        near, best = ledger.allowance(value), ledger.best
        is_better = best is None or value < best.upper - near / 20
        is_rival = best is not None and value <= best.value + near / 10
        if not (is_better or (is_rival and not self.is_known(x))) or self._is_beside(
            x, self._refused
        ):
            return False
        if not is_better and len(self.solutions) >= MOST_SOLUTIONS:
            return False
        for claim in self._claims(x):
            self.progress.settings.budget.check()
            self.work += 5 * STEP_SECONDS[0]
            if (found := ledger.submit(claim).solution) and found.upper <= value + near / 4:
                others = (s for s in self.solutions if not self._is_beside(x, [s.x]))
                own = [found, *(s for s in others if s.value <= value + near / 2)]
                self.solutions = sorted(own, key=lambda s: s.upper)
                ledger.list_solutions(self.solutions)
                return is_better
        self._refused.append(x)
        return False

    def adopt_best(self) -> None:
        """Another method's point gives cuts too."""
        if (best := self.ledger.best) and best is not self._adopted and best not in self.solutions:
            self._adopted = best
            self._note_minimizer(self.descend(best.x, math.inf))

    def _note_minimizer(self, found: slqp.Local) -> None:
        lagrangian = mm(self.problem.matrix.T, found.weights)
        if found.is_feasible and np.isfinite(lagrangian).all():
            z = self.problem.evaluation.values(found.x)
            self.minimizer = Minimizer(
                z, lagrangian, -found.weights[1:][: len(self.graph.constraints)]
            )

    def take_minimizer(self) -> Minimizer | None:
        """None if there is none, or the graph has grown since."""
        found, self.minimizer = self.minimizer, None
        shape = self.graph.width, len(self.graph.constraints)
        return found if found and (len(found.z), len(found.multipliers)) == shape else None

    def begin(self) -> None:
        """At the very centre of a box, gradients often vanish."""
        is_narrow = self.box[1] - self.box[0] < 1e3
        self.search(np.where(is_narrow, OFF_CENTRE @ self.box, 0.0))

    def _is_promising(self, x: Array) -> bool:
        """Whether x itself nearly meets the constraints, and is better than the best point."""
        z, rows = self.problem.evaluation.values(x), self.graph.constraints
        values, terms = rows(z), rows.sums(np.abs(rows.value * z[rows.column]))
        value, target = self.graph.objective(z)[0], self.progress.target
        gain = min((target - value) / max(abs(value), self.ledger.scale), 1e-2)
        holds = (np.where(rows.equality, -np.abs(values), values) >= -NEARLY * gain * terms).all()
        return bool(
            gain > 0 and holds and not (self.graph.matrices or self._is_beside(x, self._refused))
        )

    def visit(self, x: Array, is_exact: bool, total: float) -> None:
        """Search from a vertex, or now and then from anywhere, within a share of the work."""
        share = self.shares[self.ledger.best is not None]
        is_exact = is_exact or self._is_promising(x)
        if is_exact or self.work <= share * total + min(total / 3, EARLY_SEARCH):
            self._visits += 1
            self.search(x if is_exact or self._visits % 3 else self.random(self.box), is_exact)

    def search(self, x: Array, is_exact: bool = False) -> None:
        """From x, which `is_exact` if it meets all the rows of the graph."""
        upper = self.ledger.upper
        found = self.descend(x, upper + self.ledger.allowance(upper))
        if found.is_feasible and math.isfinite(found.value) and self.offer(found.x, found.value):
            self._note_minimizer(found)
