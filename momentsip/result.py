"""What `solve` returns."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import sympy as sp

from momentsip.algebra.dense import Array, dot
from momentsip.algebra.functions import evaluate
from momentsip.algebra.moments import MomentSequence
from momentsip.budget import Budget
from momentsip.certify.certificate import Certificate
from momentsip.errors import ModelError, MomentSIPError
from momentsip.local.active import ActiveSet, merge_points
from momentsip.methods import dispatch
from momentsip.methods.moment.oracle import begin
from momentsip.methods.moment.readout import Gram, Readout
from momentsip.methods.progress import (
    BRANCHING,
    EXCHANGING,
    Guess,
    Progress,
    Record,
    Settings,
    Status,
)
from momentsip.model.atoms import PolynomialIntegral, PolynomialVariable
from momentsip.model.constraints import PSD, ForAll
from momentsip.model.measures import refuse_beyond_for_all
from momentsip.model.relations import brief, read_expression
from momentsip.model.sos import SOS
from momentsip.model.statement import Model
from momentsip.options import positive_number
from momentsip.reductions.angles import Angles
from momentsip.reductions.unknowns import Unknowns
from momentsip.threads import THREADS
from momentsip.verify.ledger import NONE, NUMERICAL, PROVED, Evidence
from momentsip.verify.limits import model_with_limits

SHOWN = 8  # variables and points in a report

_OPEN = Status.FEASIBLE, Status.UNKNOWN
MESSAGES = {
    Status.OPTIMAL: "The bounds agree within tol.",
    Status.FEASIBLE: "A feasible point is known, but the gap is open.",
    Status.INFEASIBLE: "No point satisfies the constraints.",
    Status.UNBOUNDED: "The objective improves without limit along a verified ray or curve.",
    Status.UNKNOWN: "No feasible point is known.",
}
_FOUND = "A point satisfies all constraints."
_FAINT = (
    "The value is below what doubles resolve beside terms of size one: the bounds hold, but its "
    "digits are rounding."
)
READOUT_WORK = 1e11  # flops of a relaxation that is solved only to be looked at
RESOLVED = 1e-13  # of the objective's scale


class _Evaluable:
    """Expressions at a point, which is the first of `_points`."""

    _model: Model
    _unknowns: Unknowns
    _points: list[Array]
    x: dict[sp.Symbol, float] | None

    def _named(self, point: Array) -> dict[sp.Symbol, float]:
        return {s: float(point[self._unknowns.columns[s]]) + 0.0 for s in self._model.shown}

    def _point(self) -> Array:
        if not self._points:
            raise ModelError("There is no point to use: the relaxation gave only a value.")
        return self._points[0]

    def _unknown(self, atom: sp.Expr) -> Any:
        if atom.args[0] not in self._unknowns.spans:
            raise ModelError(f"{atom} does not occur in this problem.")
        if not atom.free_symbols:
            own = self._point()[self._unknowns.spans[atom.args[0]]]
            return sp.Float(dot(self._unknowns.values(atom, {})[0], own))
        found = self._unknowns.polynomial(atom, self._point())
        return found.as_expr().xreplace(dict(zip(found.variables, atom.args[2])))

    def __getitem__(self, e: Any) -> Any:
        """An expression at `x`: a float, or a SymPy expression if index variables remain.

        A `PolynomialVariable` gives a `Polynomial`; a list or matrix gives an array.
        """
        point = self._point()
        if isinstance(e, list | tuple | np.ndarray | sp.MatrixBase):
            found = [self[item] for item in (e.tolist() if hasattr(e, "tolist") else e)]
            return np.array(found) if np.array(found).dtype != object else found
        e = read_expression(e, "The index of a result")
        if isinstance(e, PolynomialVariable) and tuple(e.args[2]) == e.domain.variables:
            if e.args[0] not in self._unknowns.spans:
                raise ModelError(f"{e} does not occur in this problem.")
            return self._unknowns.polynomial(e, point)
        index = {
            v
            for c in self._model.constraints
            if isinstance(c, ForAll)
            for v in c.index_set.variables
        }
        index |= {v for c in self._model.constraints if isinstance(c, SOS) for v in c.on.variables}
        index |= {v for space in self._model.spaces for v in space.domain.variables}
        assert self.x is not None
        if stray := e.free_symbols - set(self.x) - index:
            raise ModelError(f"{min(stray, key=str)} is not a variable of this problem.")
        if e in self.x:
            return self.x[e]
        e = e.xreplace({s: sp.Float(self.x[s], 40) for s in e.free_symbols & set(self.x)})
        e = e.xreplace(
            {a: self._unknown(a) for a in e.atoms(PolynomialVariable, PolynomialIntegral)}
        )
        return (
            e.evalf(15)
            if e.free_symbols
            else float(e)
            if e.is_number
            else float(evaluate(e, {})[0])
        )


class Estimate(_Evaluable):
    """What the best relaxation says. Nothing in it has been checked.

    Attributes
    ----------
    value
        The relaxation's optimum, in the user's sense and units.
    x
        Its point, as a dict from symbols to floats; None if it suggests none.
    residual
        The relative error with which the relaxation was solved.
    """

    def __init__(self, model: Model, unknowns: Unknowns, guess: Guess) -> None:
        self._model, self._unknowns = model, unknowns
        self._points = [] if guess.x is None else [guess.x[: unknowns.count]]
        self.value, self.residual = float(model.sign * guess.value) + 0.0, float(guess.residual)
        self.x = self._named(self._points[0]) if self._points else None

    def __repr__(self) -> str:
        return f"Estimate({self.value:.12g}, residual {self.residual:.1e}, unchecked)"


class Result(_Evaluable):
    """The answer to a problem.

    Attributes
    ----------
    status
        "optimal", "feasible", "infeasible", "unbounded" or "unknown".
    lower_bound, upper_bound
        They bracket the true optimum, and are infinite when nothing is known.
    value, x, solutions
        The objective at `x`; a dict from symbols to floats; all optimal points found. They are
        None, None and [] without a feasible point.
    evidence
        For the lower and the upper bound: "proved", "numerical" or "none". For "infeasible" and
        "unbounded", both describe that verdict.
    estimate
        What the best relaxation says, unchecked; None if none was solved.
    history
        One `Record` per relaxation or round.
    message
        Why it stopped and, if not optimal, what to try.
    """

    _deferred = False  # whether the hierarchy may still be run, for a readout
    _relaxed: Model | None = None  # the model of the readout, if that was made later

    def __init__(self, model: Model, progress: Progress, angles: Angles | None = None) -> None:
        self._model, self._unknowns = model, Unknowns(model.variables, model.spaces)
        ledger = progress.ledger
        found = ledger.solutions
        self.status: Status = ledger.status
        self.lower_bound, self.upper_bound = map(float, progress.bounds())
        self.evidence = Evidence(*ledger.evidence()[:: model.sign])
        self.value: float | None = float(model.sign * found[0].value) + 0.0 if found else None
        self._points = [solution.x for solution in found]
        self._active: dict[int, ActiveSet] = found[0].active if found else {}
        self._readout: Readout | None = progress.readout() if progress.readout else None
        guess, self._deferred = progress.estimate, progress.settings.branches and bool(angles)
        if angles is not None and angles.model is not model:
            guess = self._take_angles(angles, guess)
        self.solutions = [*map(self._named, self._points)]
        self.x = self.solutions[0] if found else None
        self.estimate = guess and Estimate(model, self._unknowns, guess)
        self.history: list[Record] = list(progress.history)
        reasons = [] if progress.finished else [progress.what_is_stuck(), progress.reason]
        doubts = doubt_sentences(self.evidence, ledger.doubts()[:: model.sign])
        verdict = _FOUND if self._is_search and found else MESSAGES[self.status]
        faint = [_FAINT] * self._is_below_rounding(ledger.scale)
        parts = [verdict, *doubts, *reasons[self._is_search :], *faint, *progress.notes]
        self.message = " ".join(filter(None, parts))

    def _take_angles(self, angles: Angles, guess: Guess | None) -> Guess | None:
        """Bring the points back from their circles. Returns the same for the estimate."""
        self._points = [*map(angles.point, self._points)]
        self._readout, self._deferred = None, True
        for source in self._active.keys() & angles.index.keys():
            active, n = (
                self._active[source],
                len(self._model.constraints[source].index_set.variables),
            )
            groups = [angles.index_points(source, point) for point in active.points]
            weights = [w / len(group) for group, w in zip(groups, active.weights) for _ in group]
            points = np.reshape([point for group in groups for point in group], (-1, n))
            far = angles.directions(source, active.at_infinity)
            self._active[source] = ActiveSet(*merge_points(points, np.array(weights), 1.0), far)
        if guess is None or guess.x is None:
            return guess
        count = self._unknowns.count + len(angles.model.variables) - len(self._model.variables)
        return guess._replace(x=angles.point(guess.x[:count]))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A result that was stored without evidence was checked in floating point."""
        verdict = state["status"] in (Status.INFEASIBLE, Status.UNBOUNDED)
        known = (verdict or math.isfinite(state[name]) for name in ("lower_bound", "upper_bound"))
        evidence = Evidence(*(NUMERICAL if some else NONE for some in known))
        self.__dict__.update({"evidence": evidence, "estimate": None, "_readout": None, **state})

    @property
    def proved(self) -> bool:
        """Whether the status is final and both bounds are proved."""
        return self.status not in _OPEN and self.evidence == (PROVED, PROVED)

    @property
    def _is_search(self) -> bool:
        """Whether there is no objective, so that only feasibility is asked for."""
        return self._model.objective is sp.S.Zero

    def _is_below_rounding(self, scale: float) -> bool:
        size, gap = abs(self.value or 0.0), self.upper_bound - self.lower_bound
        return bool(self._model.for_all) and 0 < size < min(RESOLVED * scale, 100 * gap)

    def _point(self) -> Array:
        if not self._points:
            hint = " The relaxation's own point is in result.estimate." * bool(self.estimate)
            raise ModelError(
                f"There is no point to use: the status is {self.status}. {self.message}{hint}"
            )
        return self._points[0]

    def active_set(self, constraint: ForAll | None = None) -> ActiveSet:
        """Where a ForAll is tight at `x`. The argument may be left out if there is only one."""
        source = self._model.position(constraint)
        stated = self._model.constraints[source]
        if isinstance(stated, PSD):
            raise ModelError(
                "A finite PSD constraint has no index set, so it has no active points."
            )
        none = np.zeros((0, len(stated.index_set.variables)))
        return self._active.get(source, ActiveSet(none, np.zeros(0), none))

    @THREADS.held()
    def _behind(self) -> tuple[Readout, Model]:
        """If a quicker search gave the answer, the hierarchy is run now, as far as it is cheap."""
        model = self._model
        if self._readout is None and self._points and self._deferred:
            model, settings = Angles(model, False).model, Settings(Budget(), work=READOUT_WORK)
            with suppress(MomentSIPError):
                progress, enclose = begin(model_with_limits(model), settings)
                dispatch.run("moment", progress, enclose)
                if progress.readout and (found := progress.readout()):
                    self._readout, self._relaxed = found, model
        if self._readout is None:
            raise ModelError(
                "No relaxation stands behind this answer: it came from another method or another "
                'form of the problem, needed none, or would be too large. Pass method="moment", '
                "or use problem.relax(order).solve()."
            )
        return self._readout, self._relaxed or self._model

    def gram(self, constraint: ForAll | SOS | None = None) -> list[Gram]:
        """The sums of squares behind the answer, as `RelaxationResult.gram` gives them.

        For a polynomial problem, their sum is the objective's distance from the value of the last
        relaxation of the whole set.
        """
        if isinstance(constraint, SOS):
            return self._squares(constraint)
        readout, model = self._behind()
        return readout.gram(model, constraint)

    def _squares(self, constraint: SOS) -> list[Gram]:
        if constraint not in self._model.constraints:
            raise ModelError(f"{brief(constraint)} is not a constraint of this problem.")
        point, columns, out = self._point(), self._unknowns.columns, []
        for block in constraint._blocks(f"gram{self._model.constraints.index(constraint)}"):
            basis = [*dict.fromkeys(block.basis)]
            places = np.array(block.rows) * len(basis) + [*map(basis.index, block.basis)]
            matrix = np.zeros((constraint._matrix.rows * len(basis),) * 2)
            entries = [[point[columns[e]] for e in row] for row in block.gram.tolist()]
            matrix[np.ix_(places, places)] = entries
            out.append(Gram(block.weight, basis, matrix))
        return out

    def moments(self, constraint: ForAll | None = None) -> MomentSequence:
        """The moments behind the answer, as `RelaxationResult.moments` gives them.

        They belong to the constraint as it was stated, whatever denominators it has.
        """
        readout, model = self._behind()
        if (found := readout.moments(model, constraint)) is not None:
            return found
        active, stated = self.active_set(constraint), self._model.position(constraint)
        variables = self._model.constraints[stated].index_set.variables
        points = np.vstack([active.points, np.zeros(len(variables))])
        degree = 2 * max(len(points), *(record.order for record in self.history))
        return MomentSequence.from_atoms(variables, points, np.append(active.weights, 0), degree)

    @THREADS.held()
    def certify(self, bound: Any = None, *, time_limit: float | None = None) -> Certificate:
        """Prove a bound on the optimum in exact rational arithmetic.

        For a polynomial problem, the proof is that no feasible point is better than the bound. For
        a semi-infinite one, it is that a rational point near `x` is feasible and no worse.

        Parameters
        ----------
        bound
            The number to prove: an int, float, `Fraction` or SymPy rational. By default it is as
            near to the solver's value as rounding allows.
        time_limit
            For the search, in seconds. Without it, no further relaxation is begun after 30 s plus
            five times what the solve took.

        Raises
        ------
        MomentSIPError
            If no certificate is found, as for a false bound. It is a `ModelError` if the data is
            not rational.
        """
        from momentsip.certify.search import Answer, certify  # most solves never need it

        refuse_beyond_for_all(self._model, "certify")
        limit = None if time_limit is None else positive_number(time_limit, "time_limit")
        answer = Answer(
            self.lower_bound,
            self.upper_bound,
            self._points[0] if self._points else None,
            [(r.order, r.bound) for r in self.history if r.ranks],
            any("term" in r.representation for r in self.history),
            sum(r.seconds for r in self.history),
        )
        return certify(self._model, self._unknowns, answer, bound, limit)

    def plot(self, constraint: Any = None, ax: Any = None, *, over: Any = None) -> Any:
        """Draw the solution with matplotlib, on `ax` if given, and return the axes.

        Parameters
        ----------
        constraint
            A `ForAll`, for its slack and active points; "bounds", for those against the order; an
            expression in one or two index variables, for its graph or contours; or an inequality
            in two, for the region where it holds. By default, the first of these that fits.
        over
            The set on which to draw an expression. By default it is one of the problem's own.
        """
        from momentsip.plotting import plot_result  # matplotlib is optional

        return plot_result(self, constraint, ax, over)

    def _verdict(self) -> list[tuple[str, str]]:
        lower, upper = self.evidence
        if self._is_search:
            status = Status.FEASIBLE if self._points else self.status
            return [("status", f"{status}" + f" ({upper})" * (upper != NONE))]
        label = lower if lower == upper else f"lower bound {lower}, upper bound {upper}"
        rows = [("status", f"{self.status}" + f" ({label})" * (label != NONE))]
        if self.value is not None:
            rows.append(("value", f"{self.value:.12g}"))
        gap = self.upper_bound - self.lower_bound
        rows.append(
            (
                "bounds",
                f"[{self.lower_bound:.12g}, {self.upper_bound:.12g}]"
                + f", gap {gap:.1e}" * math.isfinite(gap),
            )
        )
        if self.estimate and self.status in _OPEN:
            guess = self.estimate
            rows.append(
                ("estimate", f"{guess.value:.12g}, residual {guess.residual:.1e}, unchecked")
            )
        return rows

    def _rows(self) -> list[tuple[str, str]]:
        rows = self._verdict()
        if self.x:
            rows.append(("x", _listed([f"{s} = {v:.10g}" for s, v in self.x.items()])))
        if self._points:
            rows += [(s.name, f"a polynomial of degree {s.degree}") for s in self._model.spaces]
        if len(self.solutions) > 1:
            rows.append(("solutions", f"{len(self.solutions)} found"))
        for source in self._model.for_all if self._points else ():
            stated = self._model.constraints[source]
            active, name = (
                self.active_set(stated),
                "active" + f" in {source + 1}" * (len(self._model.for_all) > 1),
            )
            places = [_tuple(p) for p in active.points] + [
                f"infinity towards {_tuple(p)}" for p in active.at_infinity
            ]
            rows.append(
                (
                    name,
                    f"{brief(_tuple(stated.index_set.variables))} = {_listed(places)}"
                    if places
                    else "nowhere",
                )
            )
        if self.history:
            last, seconds = self.history[-1], sum(r.seconds for r in self.history)
            nodes = sum(r.iterations for r in self.history if not r.order and r.solver == BRANCHING)
            is_tree = last.solver == BRANCHING and not last.order
            size = f"{nodes} nodes" if is_tree else f"order {last.order}{', flat' * last.flat}"
            size = f"round {last.order}" if last.solver == EXCHANGING else size
            rows.append(("work", f"{size}, {last.solver}, {seconds:.2f} s"))
        return [*rows, ("message", self.message)]

    def __str__(self) -> str:
        rows = self._rows()
        width = max(len(name) for name, _ in rows)
        return "\n".join(f"{name:<{width}}  {text}" for name, text in rows)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def doubt_sentences(evidence: Evidence, reasons: Sequence[str]) -> list[str]:
    """Why each numerical bound has no proof."""
    if evidence == (NUMERICAL, NUMERICAL) and reasons[0] == reasons[1]:
        return [f"This is numerical, not proved: {reasons[0]}."]
    sides = zip(Evidence._fields, evidence, reasons)
    return [
        f"The {side} bound is numerical, not proved: {why}."
        for side, kind, why in sides
        if kind == NUMERICAL
    ]


def html_table(rows: list[tuple[str, str]]) -> str:
    def cell(tag: str, text: str) -> str:
        shown = html.escape(text).replace("$", "<span>$</span>")
        return f'<{tag} style="text-align:left">{shown}</{tag}>'

    body = "".join(f"<tr>{cell('th', name)}{cell('td', text)}</tr>" for name, text in rows)
    return f"<table>{body}</table>"


def _tuple(items: Any) -> str:
    texts = [f"{v:.10g}" if isinstance(v, float) else str(v) for v in items]
    return texts[0] if len(texts) == 1 else f"({_listed(texts)})"


def _listed(texts: list[str]) -> str:
    return ", ".join(texts[:SHOWN]) + f", and {len(texts) - SHOWN} more" * (len(texts) > SHOWN)
