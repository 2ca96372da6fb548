"""What a method is given: its settings, the ledger that it submits claims to, and a history.

Methods minimize. The ledger holds what they have shown, so a limit or Ctrl-C loses nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from momentsip.algebra.dense import Array
from momentsip.budget import Budget, OutOfTime
from momentsip.errors import ProblemTooLargeError
from momentsip.model.exact import Statement
from momentsip.verify.ledger import Ledger
from momentsip.verify.ledger import Status as Status  # stored results name it here

INTERRUPTED = "Interrupted by Ctrl-C; this is the best result so far."
BRANCHING, EXCHANGING = "branch and bound", "exchange on points"  # the solvers in their records
TICK = 1.0  # seconds between the lines that a long step prints
MOVED = 0.1, 1e-4  # a bound has moved by this share of the gap or, if that is infinite, of itself
ACCURATE = 1e-6  # a residual below this is as good as any, for an estimate


@dataclass(frozen=True)
class Record:
    """One relaxation or round.

    Attributes
    ----------
    order
        The relaxation order, the round, or the number of knots; 0 for branch and bound.
    bound
        Its value in the user's sense and units, as the solver reported it: not a checked bound.
    ranks, flat
        Ranks of the moment matrices of orders 0, 1, ..., summed over the index sets, and whether
        flat truncation held on all of them.
    solver, iterations, seconds
        Who solved it and at what cost, recovery included. A tree's iterations are its nodes.
    representation
        What the cost model chose: basis, sparsity and factorization.
    lower_bound, upper_bound
        The checked bounds after this step.
    move
        The move that led to this step, and why it was made; empty for a first step.
    """

    order: int
    bound: float
    ranks: tuple[int, ...] = ()
    flat: bool = False
    solver: str = ""
    iterations: int = 0
    seconds: float = 0.0
    representation: str = ""
    lower_bound: float = -math.inf
    upper_bound: float = math.inf
    move: str = ""


@dataclass(frozen=True)
class Settings:
    """Validated options of `solve`. `products` is None to let the hierarchy decide."""

    budget: Budget
    solver: str = "native"
    order: int | None = None
    max_order: int | None = None
    tol: float = 1e-7
    sparsity: str = "auto"
    homogenize: bool = True
    products: int | None = None
    rigorous: bool = False
    branches: bool = False  # whether spatial branch and bound may take part
    work: float | None = None  # flops above which no further relaxation is started


_ROW = "{:>6} {:>17} {:>17} {:>17} {:>5} {:>5} {:>8}  {}"
_HEADER = _ROW.format(
    "order", "relaxation", "lower bound", "upper bound", "flat", "iter", "seconds", "method"
)


class Guess(NamedTuple):
    """What a relaxation says, unchecked: its value, its x, and its solver's residual."""

    value: float
    x: Array | None
    residual: float


class Progress:
    """`sign` is -1 when the user maximizes.

    A subproblem is finished as soon as its lower bound is `enough`, or it is `answered` otherwise.
    """

    def __init__(
        self, settings: Settings, ledger: Ledger, sign: int = 1, verbose: bool = False
    ) -> None:
        self.settings, self.ledger, self.sign, self.verbose = settings, ledger, sign, verbose
        self.enough = math.inf
        self.answered: Callable[[Progress], bool] = lambda progress: False
        self.history: list[Record] = []
        self.estimate: Guess | None = None
        self.readout: Callable[[], Any] | None = None  # of the relaxation behind the answer
        self.reason = ""  # why it stopped short
        self.notes: list[str] = []
        self._clock = self._ticked = settings.budget.elapsed
        self._header = _HEADER + "\n"

    def subproblem(
        self, problem: Statement, settings: Settings, scale: float | None = None
    ) -> Progress:
        """A record of its own for another problem, with the same lemmas."""
        return Progress(
            settings, Ledger(problem, self.ledger.lemmas, settings.tol, scale, settings.rigorous)
        )

    @property
    def finished(self) -> bool:
        return self.ledger.closed or self.ledger.lower >= self.enough or self.answered(self)

    @property
    def target(self) -> float:
        """A lower bound that would finish the work."""
        best = self.ledger.best
        closing = best.upper - 0.95 * self.ledger.allowance(best.value) if best else math.inf
        return min(closing, self.enough)

    @property
    def gap(self) -> float:
        return self.ledger.upper - self.ledger.lower

    def bounds(self) -> tuple[float, float]:
        """Lower and upper bound in the user's sense."""
        low, high = self.ledger.bounds()
        return (low + 0.0, high + 0.0) if self.sign > 0 else (-high + 0.0, -low + 0.0)

    def guess(self, value: float, x: Array | None, residual: float, inner: bool = False) -> None:
        """Keep the latest relaxation's answer, unless it is far less accurate than the last.

        Of accurate `inner` approximations, the lowest is the best.
        """
        known = self.estimate
        if (
            inner
            and known
            and known.residual <= ACCURATE
            and value > known.value + self.ledger.allowance(value)
        ):
            return
        if math.isfinite(value) and (known is None or residual <= max(ACCURATE, known.residual)):
            self.estimate = Guess(value, x, residual)

    @property
    def relaxations(self) -> list[Record]:
        return [record for record in self.history if record.solver not in (BRANCHING, EXCHANGING)]

    def _still_since(self, side: int) -> int:
        """The order since which the user's lower (0) or upper (1) bound has hardly moved."""
        now = self.bounds()
        gap, size = now[1] - now[0], max(abs(now[side]), self.ledger.scale)
        near = MOVED[0] * gap if math.isfinite(gap) else MOVED[1] * size
        for record in self.relaxations:
            then = (record.lower_bound, record.upper_bound)[side]
            if then == now[side] or (math.isfinite(then) and abs(then - now[side]) <= near):
                return record.order
        return self.relaxations[-1].order

    @property
    def is_stuck(self) -> bool:
        """Whether neither bound has moved for two orders, and for half of all that were solved."""
        if not self.relaxations or self.history[-1].solver == BRANCHING:
            return False
        first, last = self.relaxations[0].order, max(record.order for record in self.relaxations)
        return last - max(map(self._still_since, (0, 1))) >= max(2, (last - first) / 2)

    def what_is_stuck(self) -> str:
        """Each bound that is missing, or that lags behind and has stopped moving."""
        if not self.relaxations or self.history[-1].solver == BRANCHING:
            return ""
        out, last, bounds = [], max(record.order for record in self.relaxations), self.bounds()
        guess = self.sign * self.estimate.value if self.estimate else math.nan
        for side, (name, bound) in enumerate(zip(("lower", "upper"), bounds)):
            feasible_side, since = side == (self.sign > 0), self._still_since(side)
            if math.isinf(bound):
                out += [] if feasible_side else [f"No {name} bound could be verified."]
            elif since < last and not abs(bound - guess) < abs(bounds[1 - side] - guess) / 10:
                out.append(f"The {name} bound has been stuck since order {since}.")
        return " ".join(out)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def _completed(self, record: Record) -> Record:
        seconds, (low, high) = self.settings.budget.elapsed - self._clock, self.bounds()
        own = {"seconds": seconds, "lower_bound": low, "upper_bound": high}
        return replace(record, bound=self.sign * record.bound, **own)  # type: ignore[arg-type]

    def _print(self, r: Record) -> None:
        numbers = (f"{value:.10g}" for value in (r.bound, r.lower_bound, r.upper_bound))
        flat, method = "yes" if r.flat else "no", f"{r.solver}: {r.representation}"
        method += f" ({r.move})" * bool(r.move)
        row = _ROW.format(r.order, *numbers, flat, r.iterations, f"{r.seconds:.2f}", method)
        print(self._header + row, flush=True)
        self._header, self._ticked = "", self.settings.budget.elapsed

    def record(self, record: Record) -> None:
        """Add to the history. The record's `bound` is in the minimizing sense."""
        self.history.append(done := self._completed(record))
        self._clock += done.seconds
        if self.verbose:
            self._print(done)

    def tick(self, record: Callable[[], Record]) -> None:
        """Print the state of a long step now and then. The history does not keep it."""
        if self.verbose and self.settings.budget.elapsed - self._ticked >= TICK:
            self._print(self._completed(record()))

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn limits and Ctrl-C into a reason. Too large a first relaxation is still an error."""
        try:
            yield
        except OutOfTime:
            limit = self.settings.budget.time_limit
            advice = "More time is unlikely to help." if self.is_stuck else "Raise time_limit."
            self.reason = f"The time limit of {limit:g} s allows no further step. {advice}"
        except KeyboardInterrupt:
            self.reason = INTERRUPTED
        except (ProblemTooLargeError, MemoryError) as error:
            text = (
                str(error)
                if isinstance(error, ProblemTooLargeError)
                else "Memory ran out. Lower the order or the degree."
            )
            if not self.history:
                raise ProblemTooLargeError(text) from None
            self.reason = f"The memory limit was reached. {text}"
