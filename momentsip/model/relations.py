"""Reading what the user wrote: expressions and relations, with errors that name the mend."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.matrices.expressions.matexpr import MatrixElement

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import univariate
from momentsip.algebra.functions import evaluate
from momentsip.algebra.parse import Parser, rationalized, whole
from momentsip.algebra.roots import solution_set
from momentsip.errors import ModelError
from momentsip.model.complex import NotReal, real_form
from momentsip.model.pickling import Verbatim

MAX_BRANCHES = 256  # each Abs doubles the relations that replace it
SHOWN_CHARACTERS = 90
_UNREADABLE = (
    (
        (sp.Indexed, MatrixElement, AppliedUndef),
        'Unknowns must be plain symbols, as from sympy.symbols("x:3"), or a PolynomialVariable.',
    ),
    (
        (sp.Sum, sp.Product, sp.Integral, sp.Derivative, sp.Limit, sp.Subs),
        "Evaluate it first with .doit(), or wrap a callable for it with momentsip.function.",
    ),
    ((sp.KroneckerDelta, sp.DiracDelta), "State the value at that point as its own constraint."),
)


def brief(value: Any) -> str:
    """Text for a message, cut short."""
    text = str(value[: SHOWN_CHARACTERS // 3] if isinstance(value, tuple) else value)
    return text if len(text) <= SHOWN_CHARACTERS else text[: SHOWN_CHARACTERS - 3] + "..."


def nodes(*expressions: sp.Basic) -> set[sp.Basic]:
    """Every distinct subexpression but the floats, which SymPy is slow to hash."""
    return set().union(*map(_nodes, expressions)) if len(expressions) < 4 else _walk(expressions)


@lru_cache(maxsize=64)  # each step of reading a model asks about the same large sums
def _nodes(e: sp.Basic) -> set[sp.Basic]:
    return _walk([e])


def _walk(expressions: Iterable[sp.Basic]) -> set[sp.Basic]:
    seen, pending = set(), list(expressions)
    while pending:
        e = pending.pop()
        if not (e.is_Float or e in seen):
            seen.add(e)
            pending += e.args
    return seen


def _refuse_unreadable(inside: set[sp.Basic], where: str) -> None:
    kinds = set(map(type, inside))
    for unreadable, mend in _UNREADABLE:
        if any(issubclass(kind, unreadable) for kind in kinds):
            terms: list[sp.Basic] = [a for a in inside if isinstance(a, unreadable)]
            if symbolic := [a for a in terms if not a.is_number]:
                raise ModelError(f"{where} holds {brief(min(symbolic, key=str))}. {mend}")


def read_expression(value: Any, where: str, infinite: bool = False) -> sp.Expr:
    """A real scalar expression. `where` names it in errors."""
    if isinstance(value, str | bytes):
        raise ModelError(
            f"{where} is the string {brief(value)!r}. Strings are never evaluated: write it with "
            "symbols from sympy.symbols."
        )
    if isinstance(value, np.ndarray | sp.MatrixBase) and np.prod(value.shape) == 1:
        return read_expression(np.asarray(value).item(), where, infinite)
    try:
        e = value.as_expr() if isinstance(value, sp.Poly) else sp.sympify(value, strict=True)
    except sp.SympifyError:
        e = None
    if not isinstance(e, sp.Expr) or e.is_Matrix or isinstance(e, sp.Lambda):
        raise ModelError(f"{where} must be a scalar SymPy expression or a number: {brief(value)}")
    if infinite and e in (sp.oo, -sp.oo):
        return e
    inside = nodes(e)
    if inside & {sp.nan, sp.zoo, sp.oo, -sp.oo}:
        raise ModelError(f"{where} holds NaN or infinity: {brief(e)}. Check the data behind it.")
    _refuse_unreadable(inside, where)
    try:
        return real_form(e) if sp.I in inside else e
    except NotReal as error:
        raise ModelError(
            f"{where} holds the complex term {brief(error.args[0])}. Put it under Abs, re or im; "
            "inside them, sums, products, whole powers, exp, sin and cos may be complex."
        ) from None


def read_symbols(variables: Any, where: str) -> tuple[sp.Symbol, ...]:
    found = tuple(flatten(variables))
    if not found or not all(isinstance(v, sp.Symbol) for v in found):
        raise ModelError(f"{where} must be SymPy symbols, from sympy.symbols, not {variables!r}.")
    if len(set(found)) < len(found):
        raise ModelError(f"{where} list a symbol twice: {found}. List each once.")
    return found


def flatten(items: Any) -> Iterator[Any]:
    """The leaves of nested lists, arrays and generators; a lone object is its own leaf."""
    if isinstance(items, np.ndarray):
        yield from items.flat
    elif isinstance(items, Iterable | sp.MatrixBase) and not isinstance(
        items, str | bytes | Mapping
    ):
        for item in items:
            yield from flatten(item)
    else:
        yield items


def read_relation(value: Any, where: str) -> sp.Basic:
    """A relation `>=`, `<=` or `Eq`, a conjunction of them, or SymPy's true or false."""
    if isinstance(value, bool | np.bool_):
        raise ModelError(
            f"{where} is the Python value {bool(value)}. `==` compares expressions as written; use "
            "sympy.Eq(a, b) for an equation."
        )
    if value is sp.true or value is sp.false:
        return value
    if isinstance(value, sp.And):
        parts = tuple(read_relation(part, where) for part in value.args)
        return value if parts == value.args else sp.And(*parts)
    if isinstance(value, sp.Gt | sp.Lt | sp.Ne):
        raise ModelError(f"{where} is strict: {brief(value)}. Sets are closed: use <=, >= or Eq.")
    if isinstance(value, sp.Or):
        raise ModelError(
            f"{where} is a disjunction: {brief(value)}. Unite sets with A | B instead."
        )
    if not isinstance(value, sp.Ge | sp.Le | sp.Eq):
        return sp.Ge(read_expression(value, where), 0, evaluate=False)
    if isinstance(value, sp.Eq):
        sides = [read_expression(side, where) for side in value.args]
    else:
        sides = [read_expression(side, where, infinite=True) for side in (value.gts, value.lts)]
    if sides[0] is sp.oo or sides[1] is -sp.oo:
        return sp.true
    if sides[0] is -sp.oo or sides[1] is sp.oo:
        return sp.false
    is_rewritten = any(all(side is not a for a in value.args) for side in sides)
    kind = sp.Eq if isinstance(value, sp.Eq) else sp.Ge
    return kind(*sides, evaluate=False) if is_rewritten else value


@dataclass(frozen=True)
class Condition(Verbatim):
    """slack >= 0, or slack == 0 if `equality`."""

    slack: sp.Expr
    equality: bool = False

    def holds(self, values: Mapping[sp.Symbol, Array], tol: float) -> Array:
        """At which points it holds, to within `tol` of the size of its terms."""
        sides = sp.Add.make_args(self.slack)
        terms = np.array([evaluate(t, values) for side in sides for t in sp.Add.make_args(side)])
        slack = -np.abs(terms.sum(axis=0)) if self.equality else terms.sum(axis=0)
        return slack >= -tol * (np.abs(terms).sum(axis=0) if len(terms) > 1 else 1)


def _difference(a: sp.Expr, b: sp.Expr) -> sp.Expr:
    """a - b, unevaluated: SymPy would rebuild every term."""
    return sp.Add(a, sp.Mul(-1, b, evaluate=False), evaluate=False) if b != 0 else a


def _sign(factor: sp.Expr, known: Sequence[Condition]) -> int:
    """By SymPy's assumptions; a polynomial in one symbol, by its roots where conditions hold."""
    real = factor.xreplace({s: sp.Dummy(real=True) for s in factor.free_symbols if not s.is_real})
    if (sign := 1 if real.is_nonnegative else -1 if real.is_nonpositive else 0) or not known:
        return sign
    if factor.is_Mul:
        return math.prod(_sign(f, known) for f in factor.args)
    if factor.is_Pow and (k := whole(factor.exp)) is not None:
        return _sign(factor.base, known) ** abs(k)
    if factor.is_Pow or len(symbols := factor.free_symbols) != 1:
        return int(factor.is_Pow and _sign(factor.base, known) > 0)
    parser = Parser(symbols)
    if (weight := parser(factor)).variables != {0} or parser.radius(factor):
        return 0
    own = ((parser(c.slack), parser.radius(c.slack)) for c in known if not c.equality)
    limits = [univariate(p + r) for p, r in own if p.variables == {0} and not r.degree]
    for sign in (1, -1):  # the other sign may be met only at roots
        spans = solution_set([*limits, univariate(weight * -sign)])
        if all(a is not None and a == b and not weight([a]) for a, b in spans):
            return sign
    return 0


def convex_kink(term: sp.Expr, known: Sequence[Condition] = ()) -> list[sp.Expr] | None:
    """Expressions whose maximum is the term, if it is a convex multiple of Abs, Max or Min
    wherever the `known` conditions hold."""
    factors = sp.Mul.make_args(term)
    kinks = [f for f in factors if isinstance(f, sp.Abs | sp.Max | sp.Min)]
    if len(kinks) != 1:
        return None
    kink, rest = kinks[0], sp.Mul(*(f for f in factors if f is not kinks[0]))
    if _sign(rest, known) != (-1 if isinstance(kink, sp.Min) else 1):
        return None
    branches = (kink.args[0], -kink.args[0]) if isinstance(kink, sp.Abs) else kink.args
    return [rest * branch for branch in branches]


def has_many_kinks(e: sp.Expr) -> bool:
    """Whether e is a sum of kinks with too many combinations of branches to write out."""
    factors = (f for term in sp.Add.make_args(e) for f in sp.Mul.make_args(term))
    counts = [max(2, len(f.args)) for f in factors if isinstance(f, sp.Abs | sp.Max | sp.Min)]
    return len(counts) > 1 and math.prod(counts) > MAX_BRANCHES


def _branches(high: sp.Expr, low: sp.Expr, known: Sequence[Condition]) -> list[sp.Expr]:
    """Slacks that are all nonnegative exactly when high >= low: |e| <= t gives t - e and t + e."""
    if not any(isinstance(e, sp.Abs | sp.Max | sp.Min) for e in nodes(high, low)):
        return [_difference(high, low)]
    done: list[sp.Expr] = []
    pending = [rationalized(low) - rationalized(high)]
    if has_many_kinks(pending[0]):
        return [-pending[0]]
    while pending:
        excess = pending.pop()
        for term in sp.Add.make_args(excess) if len(done) + len(pending) < MAX_BRANCHES else ():
            if (options := convex_kink(term, known)) is not None:
                pending += [excess - term + option for option in reversed(options)]
                break
        else:
            done.append(-excess)
    return done


def conditions(relation: sp.Basic, known: Sequence[Condition] = ()) -> list[Condition]:
    """A relation from `read_relation` as plain conditions, where the `known` ones hold."""
    if relation is sp.true or relation is sp.false:
        return [] if relation else [Condition(sp.Integer(-1))]
    if isinstance(relation, sp.And):
        return [
            c for part in relation.args for c in conditions(read_relation(part, "A part"), known)
        ]
    if isinstance(relation, sp.Eq):
        return [Condition(_difference(relation.lhs, relation.rhs), True)]
    return [Condition(slack) for slack in _branches(relation.gts, relation.lts, known)]


def assumed(symbol: sp.Symbol) -> list[Condition]:
    """What a symbol's assumptions say, as conditions."""
    declared = symbol.assumptions0
    if declared.get("integer") or declared.get("real") is False:
        raise ModelError(
            f"The symbol {symbol} is declared integer or not real, but every variable here is "
            f"continuous and real. Drop the assumption; Eq({symbol}**2, {symbol}) makes it binary."
        )
    signs = ((1, "nonnegative"), (-1, "nonpositive"))
    return [Condition(sign * symbol) for sign, name in signs if declared.get("extended_" + name)]
