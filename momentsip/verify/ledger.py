"""The ledger: what has been established about one problem. It alone yields a status.

It holds the best feasible points, and the root of the tree of lower bounds. Both come in two
kinds, proved and numerical. A numerical finding never outvotes a proof, and with `rigorous` it
does not count at all. Everything here minimizes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import StrEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momentsip.algebra.balls import BITS, precision
from momentsip.algebra.exact import Poly, Rational, to_float
from momentsip.model.exact import Statement
from momentsip.model.unknowns import NotAffine
from momentsip.verify import claims
from momentsip.verify.bounds import Bounds, Violated
from momentsip.verify.claims import Claim, IndexPoint
from momentsip.verify.discretized import Discretized
from momentsip.verify.lemmas import Lemmas
from momentsip.verify.nodes import Lower, Node
from momentsip.verify.primal import Primal, Refused, Solution
from momentsip.verify.spatial.cell import Cell
from momentsip.verify.spatial.graph import Graph
from momentsip.verify.spatial.reading import add_instance, read_graph
from momentsip.verify.taylor import Undefined

PROVED, NUMERICAL, NONE = "proved", "numerical", "none"


class Status(StrEnum):
    """What has been shown about the original problem."""

    OPTIMAL = "optimal"
    FEASIBLE = "feasible"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    UNKNOWN = "unknown"


class Evidence(NamedTuple):
    """For each bound: "proved", "numerical" or "none"."""

    lower: str
    upper: str


class Outcome(NamedTuple):
    """What became of a claim. One that fails may come back with the place where it does."""

    holds: bool
    solution: Solution | None = None
    nodes: Sequence[Node] = ()
    cut: Poly | None = None
    violation: IndexPoint | None = None
    counterexample: list[Rational] | None = None


def status_of_gap(lower: float, upper: float, value: float, tol: float, scale: float) -> Status:
    """The meaning of "optimal", given a feasible point with this value."""
    closed = upper - min(lower, value) <= tol * max(abs(value), scale)
    return Status.OPTIMAL if closed else Status.FEASIBLE


class Verifier:
    """The checks for one statement."""

    def __init__(self, statement: Statement, lemmas: Lemmas, doubt: str = "") -> None:
        self.statement, self.lemmas, self.doubt = statement, lemmas, doubt
        self.primal = Primal(statement, lemmas)

    @cached_property
    def discretized(self) -> Discretized:
        return Discretized(self.primal)

    @cached_property
    def bounds(self) -> Bounds:
        return Bounds(self.statement, self.lemmas)


class Ledger:
    """`scale` is the objective's size below which gaps are judged absolutely.

    Points are checked by `verifier`. Lower bounds and rays are checked by `lifted`, which is the
    same unless `lift` was called.
    """

    def __init__(
        self,
        statement: Statement,
        lemmas: Lemmas,
        tol: float,
        scale: float | None = None,
        rigorous: bool = False,
    ) -> None:
        self.verifier = self.lifted = Verifier(statement, lemmas)
        self.lemmas, self.tol, self._scale, self.rigorous = lemmas, tol, scale, rigorous
        self.root, self._relaxed = Node(None, []), False
        self._best: dict[bool, Solution] = {}  # by whether it is proved
        self.support: Sequence[IndexPoint] = ()  # of the multipliers that gave the best bound
        self._graphs: dict[Graph, Statement] = {}
        self._accepted: set[Solution] = set()
        self._rivals: list[Solution] = []
        self._descent: str | None = None  # once a ray or a curve holds: any doubt about it
        self._endless = False  # whether that was a curve, which needs no feasible point beside it

    @cached_property
    def scale(self) -> float:
        """By default the objective's largest coefficient, or 1 if that is less."""
        objective = self.verifier.statement.objective.poly
        return (
            self._scale or min(1.0, to_float((objective - objective.coefficient()).norm())) or 1.0
        )

    def lift(self, statement: Statement | None, doubt: str = "", relaxed: bool = False) -> None:
        """Go on with an exact reduction: the same problem, with further variables after x.

        A `relaxed` one may have further feasible points, so its rays show nothing.
        """
        self.lifted = Verifier(statement, self.lemmas, doubt) if statement else self.verifier
        self._relaxed = relaxed

    @property
    def _misread(self) -> str:
        return self.verifier.statement.doubt or self.lifted.statement.doubt

    def nodes(self, keep_variables: bool = False) -> list[Node]:
        """New nodes that cover the finite constraints."""
        nodes = self.lifted.bounds.roots(keep_variables)
        if not nodes:
            self.root.raise_to(
                Lower.of(math.inf, self.lemmas.doubt or self.lifted.doubt or self._misread)
            )
            return []
        for node in nodes:
            node.doubt = node.doubt or self.lifted.doubt
        return self.root.cover(nodes)

    def cell(self) -> Cell:
        """A new cell that covers the problem.

        Raises `NoEnclosure` if that is not factorable, and `Undefined` if the objective may be.
        """
        with precision(BITS), np.errstate(all="ignore"):
            cell = Cell.whole(graph := read_graph(self.lifted.statement))
            if not cell.is_defined(graph.objective):
                raise Undefined
        cell.doubt, self._graphs[graph] = self.lifted.doubt, self.lifted.statement
        self.root.cover([cell])
        return cell

    def submit(self, claim: Claim) -> Outcome:
        """Check a claim, and keep what it shows."""
        try:
            with precision(BITS), np.errstate(all="ignore"):
                return self._check(claim)
        except Violated as failure:
            return Outcome(False, counterexample=failure.point)
        except Refused as failure:
            return Outcome(False, violation=failure.violation)
        except (Undefined, NotAffine):
            return Outcome(False)

    def _check(self, claim: Claim) -> Outcome:
        lifted = self.lifted
        if self.rigorous and self._misread:
            raise Refused
        match claim:
            case claims.Narrow():
                claim.cell.narrow(claim.level)
            case claims.Strengthen():
                claim.cell.strengthen(claim.requests, claim.keep)
            case claims.Duals():
                (claim.cell.bound if claim.weights.ndim == 1 else claim.cell.combine)(claim.weights)
            case claims.Bisect():
                return Outcome(True, nodes=claim.cell.split(claim.column, claim.at))
            case claims.Instance():
                add_instance(claim.graph, self._graphs[claim.graph], *claim.place[:3])
            case claims.Point():
                return self._keep(self.verifier.primal.point(claim, self.scale))
            case claims.Multipliers():
                lower = lifted.discretized.bound(claim)
                if lower.best > self.root.lower.best:
                    self.support = claim.points
                self.root.raise_to(Lower.of(lower.best, lower.doubt or lifted.doubt))
                return Outcome(lower.best > -math.inf)
            case claims.Ray():
                return self._descend(lifted.primal.ray(claim) or lifted.doubt, False)
            case claims.Curve():
                if lifted.statement.constraints or claim.node._parent is not self.root:
                    raise Refused
                return self._descend(lifted.bounds.curve(claim) or lifted.doubt, True)
            case claims.Bound():
                claim.node.raise_to(lifted.bounds.bound(claim))
            case claims.Lemma():
                claim.node.raise_to(lifted.bounds.lemma(claim))
            case claims.Cut():
                cut, doubt = lifted.bounds.cuts.add(claim)
                return Outcome(False) if doubt and self.rigorous else Outcome(True, cut=cut)
            case claims.Sublevel():
                return Outcome(True, nodes=lifted.bounds.sublevel(claim))
            case claims.Split():
                return Outcome(True, nodes=lifted.bounds.split(claim))
            case claims.Restrict():
                return Outcome(True, nodes=lifted.bounds.restrict(claim))
        return Outcome(True)

    def _keep(self, solution: Solution) -> Outcome:
        if solution.doubt and (self.rigorous or self._is_outvoted(solution)):
            raise Refused
        self._accepted.add(solution)
        known = self._best.get(not solution.doubt)
        if known is None or solution.upper < known.upper or self._is_outvoted(known):
            self._best[not solution.doubt] = solution
        return Outcome(True, solution)

    def _descend(self, doubt: str, endless: bool) -> Outcome:
        if self._relaxed or (doubt and (self.rigorous or self.proved_lower > -math.inf)):
            raise Refused
        if self._descent != "":
            self._descent, self._endless = doubt, endless
        return Outcome(True)

    def _is_outvoted(self, solution: Solution) -> bool:
        return bool(solution.doubt) and solution.upper < self.proved_lower - self.allowance(
            solution.value
        )

    def list_solutions(self, solutions: Sequence[Solution]) -> None:
        """Choose which of the accepted points are distinct optimal ones, the best first."""
        self._rivals = [s for s in solutions if s in self._accepted]

    def allowance(self, value: float) -> float:
        return self.tol * max(abs(value), self.scale)

    def _closes(self, lower: float, solution: Solution | None) -> bool:
        if solution is None:
            return False
        found = status_of_gap(lower, solution.upper, solution.value, self.tol, self.scale)
        return found is Status.OPTIMAL

    @property
    def proved_lower(self) -> float:
        return self.root.lower.proved

    @property
    def proved_upper(self) -> float:
        return self._best[True].upper if True in self._best else math.inf

    @property
    def _lower(self) -> Lower:
        """The numerical bound, unless the proved one is enough or a proved point is below it."""
        lower, proved = self.root.lower, self._best.get(True)
        refuted = proved is not None and proved.upper < lower.best
        if (
            self.rigorous
            or refuted
            or any(self._closes(lower.proved, s) for s in self._best.values())
        ):
            return Lower.of(lower.proved)
        return lower

    @property
    def lower(self) -> float:
        return self._lower.best

    @property
    def best(self) -> Solution | None:
        """The proved point, unless only a numerical one closes the gap or is clearly better."""
        proved, other = self._best.get(True), self._best.get(False)
        if other is None or self._is_outvoted(other) or self._closes(self.lower, proved):
            return proved
        return (
            proved
            if proved and proved.upper <= other.upper + self.allowance(other.value) / 10
            else other
        )

    @property
    def upper(self) -> float:
        return self.best.upper if self.best else math.inf

    @property
    def solutions(self) -> list[Solution]:
        if (best := self.best) is None:
            return []
        near = self.allowance(best.value) / 2
        rivals = [s for s in self._rivals if abs(s.value - best.value) <= near]
        rivals = [s for s in rivals if best.doubt or not s.doubt]
        keeps_status = rivals and (
            self._closes(self.lower, rivals[0]) or not self._closes(self.lower, best)
        )
        return rivals if keeps_status else [best]

    @property
    def status(self) -> Status:
        best = self.best
        descends = self._descent is not None and (best or self._endless)
        if descends and (not self._descent or self.proved_lower == -math.inf):
            return Status.UNBOUNDED
        if best is None:
            return Status.INFEASIBLE if self.lower == math.inf else Status.UNKNOWN
        if self.lower > best.upper + self.allowance(best.value):
            return Status.FEASIBLE  # two numerical findings that contradict each other
        return Status.OPTIMAL if self._closes(self.lower, best) else Status.FEASIBLE

    @property
    def closed(self) -> bool:
        return self.status not in (Status.FEASIBLE, Status.UNKNOWN)

    def bounds(self) -> tuple[float, float]:
        """They bracket the optimum, and the value of the point that is reported."""
        if (status := self.status) in (Status.INFEASIBLE, Status.UNBOUNDED):
            return (math.inf, math.inf) if status is Status.INFEASIBLE else (-math.inf, -math.inf)
        if (best := self.best) is None:
            return self.lower, math.inf
        value, lower = self.solutions[0].value, self.lower
        if lower > best.upper + self.allowance(best.value):
            lower = self.proved_lower
        return min(lower, value), max(best.upper, value, lower)

    def doubts(self) -> tuple[str, str]:
        """Why the lower and the upper bound have no proof; empty where they have one."""
        if self._misread:
            return self._misread, self._misread
        status, point = self.status, self.best.doubt if self.best else ""
        if status is Status.UNBOUNDED:
            return (self._descent or ("" if self._endless else point),) * 2
        return (
            (self._lower.doubt,) * 2 if status is Status.INFEASIBLE else (self._lower.doubt, point)
        )

    def evidence(self) -> Evidence:
        verdict = self.status in (Status.INFEASIBLE, Status.UNBOUNDED)
        known = (verdict or math.isfinite(bound) for bound in self.bounds())
        kinds = (NUMERICAL if doubt else PROVED for doubt in self.doubts())
        return Evidence(*(kind if some else NONE for kind, some in zip(kinds, known)))
