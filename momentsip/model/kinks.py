"""Splitting a set at the kinks of Abs, Min and Max, and in one variable at jumps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import lru_cache, reduce

import sympy as sp

from momentsip.algebra.parse import number, polynomial, rationalized, whole
from momentsip.errors import ModelError
from momentsip.model.relations import Condition, brief, has_many_kinks, nodes

KINKS = (sp.Abs, sp.Max, sp.Min)
JUMPS = (sp.sign, sp.Heaviside, sp.Piecewise)  # in one variable only
MAX_ROOT = 12  # higher roots, such as t**0.37, are interpolated instead

Cells = Mapping[tuple[int, int], sp.Expr]
_Signs = tuple[list[sp.Expr], list[sp.Expr]]  # what is nonnegative, and what is also nonzero


@dataclass(frozen=True)
class Case:
    """Slacks on the part of a set where conditions hold and `strict` ones are not zero."""

    conditions: tuple[Condition, ...]
    cells: Cells
    strict: tuple[sp.Expr, ...] = ()
    signs: tuple[tuple[sp.Expr, int], ...] = ()  # of denominators, where a split has fixed them
    undefined: sp.Expr | None = None  # a Piecewise that has no branch here
    exact: bool = False  # whether its floats have been replaced by rationals
    derived: frozenset[Condition] = frozenset()  # from the slack's kinks, not the set's own


def simple_exponent(e: sp.Expr) -> Fraction | None:
    """The exponent of a power that a lift can express."""
    if not (e.is_Pow and e.exp.is_Number):
        return None
    exponent = number(e.exp)
    return Fraction(int(exponent.p), int(exponent.q)) if exponent.q <= MAX_ROOT else None


def is_algebraic(e: sp.Expr, index: set[sp.Symbol]) -> bool:
    if e.is_number or e.is_Symbol:
        return e.is_number or e in index
    if e.is_Pow:
        return simple_exponent(e) is not None and is_algebraic(e.base, index)
    known = e.is_Add or e.is_Mul or isinstance(e, (*KINKS, sp.re, sp.im, sp.conjugate))
    return known and all(is_algebraic(a, index) for a in e.args)


def tree_size(e: sp.Basic) -> tuple[int, str]:
    return len(nodes(e)), str(e)


def _both(first: list[_Signs], second: list[_Signs]) -> list[_Signs]:
    return [(a + c, b + d) for a, b in first for c, d in second]


def _ways(test: sp.Basic, outcome: bool) -> list[_Signs] | None:
    """The alternatives in which a test has this outcome; None for a test of an unknown kind."""
    if test is sp.true or test is sp.false:
        return [([], [])] if bool(test) == outcome else []
    if isinstance(test, sp.Ge | sp.Gt | sp.Le | sp.Lt):
        slack = test.gts - test.lts if outcome else test.lts - test.gts
        return [([slack], [slack] if isinstance(test, sp.Gt | sp.Lt) == outcome else [])]
    if isinstance(test, sp.Eq | sp.Ne):
        gap = test.lhs - test.rhs
        if isinstance(test, sp.Eq) == outcome:
            return [([gap, -gap], [])]
        return [([gap], [gap]), ([-gap], [gap])]
    if isinstance(test, sp.Not):
        return _ways(test.args[0], not outcome)
    if isinstance(test, sp.ITE):
        return _ways(test.to_nnf(simplify=False), outcome)
    if not isinstance(test, sp.And | sp.Or):
        return None
    parts = [ways for a in test.args if (ways := _ways(a, outcome)) is not None]
    if len(parts) < len(test.args):
        return None
    if isinstance(test, sp.And) == outcome:
        return reduce(_both, parts)
    return [way for ways in parts for way in ways]


def _options(e: sp.Expr) -> list[tuple[sp.Expr, list[sp.Expr], list[sp.Expr]]] | None:
    """Each branch of a kink as (value, what is nonnegative there, what is also nonzero)."""
    if isinstance(e, sp.Abs):
        return [(a, [a], []) for a in (e.args[0], -e.args[0])]
    if isinstance(e, sp.Max | sp.Min):
        sign = 1 if isinstance(e, sp.Max) else -1
        return [(a, [sign * (a - b) for b in e.args if b != a], []) for a in e.args]
    if isinstance(e, sp.sign | sp.Heaviside):
        a, low = e.args[0], -1 if isinstance(e, sp.sign) else 0
        return [
            (sp.S.One, [a], [a]),
            (sp.Integer(low), [-a], [a]),
            (e.func(0, *e.args[1:]), [a, -a], []),
        ]
    out: list[tuple[sp.Expr, list[sp.Expr], list[sp.Expr]]] = []
    earlier: list[_Signs] = [([], [])]  # the ways in which all the earlier tests can fail
    for value, test in e.args:
        test = test.xreplace({z: sp.S.Zero for z in test.atoms(sp.im)})
        holds, fails = _ways(test, True), _ways(test, False)
        if holds is None or fails is None:
            return None
        out += [(value, weak, strict) for weak, strict in _both(earlier, holds)]
        earlier = _both(earlier, fails)
    return out + [(sp.nan, weak, strict) for weak, strict in earlier]


@lru_cache(maxsize=64)
def summed_kinks(c: Condition) -> list[sp.Expr]:
    """The kinks of a condition that bounds a sum of many convex ones, with polynomial branches."""
    if c.equality or not has_many_kinks(c.slack):
        return []
    kinks, others = list[sp.Expr](), list[sp.Expr]()
    for term in sp.Add.make_args(c.slack):
        weight, kink = term.as_coeff_Mul()
        if isinstance(kink, KINKS) and (weight > 0) == isinstance(kink, sp.Min):
            kinks.append(kink)
        others += kink.args if kink in kinks[-1:] else [term]
    inside = (e for e in nodes(*others) if not (e.is_Atom or e.is_Add or e.is_Mul or e.is_number))
    return kinks if all(e.is_Pow and (whole(e.exp) or 0) > 0 for e in inside) else []


def hidden_branch(case: Case, index: set[sp.Symbol]) -> sp.Expr | None:
    """A Piecewise of the index that was not split, and whose branches samples could all miss."""
    for e in nodes(*case.cells.values()):
        if isinstance(e, sp.Piecewise):
            tests = [t.xreplace({z: sp.S.Zero for z in t.atoms(sp.im)}) for _, t in e.args]
            tests = [t for t in tests if t.free_symbols and t.free_symbols <= index]
            if len(tests) > 1 or not all(map(_is_half_space, tests)):
                return e
    return None


def _is_half_space(test: sp.Basic) -> bool:
    if not isinstance(test, sp.Ge | sp.Gt | sp.Le | sp.Lt):
        return False
    slack = polynomial(test.gts - test.lts, list(test.free_symbols))
    return slack is not None and slack.degree <= 1


def _without_floats(case: Case) -> Case:
    """SymPy would combine and round them when a kink is replaced by a branch."""
    conditions = tuple(replace(c, slack=rationalized(c.slack)) for c in case.conditions)
    cells = {cell: rationalized(e) for cell, e in case.cells.items()}
    return replace(case, conditions=conditions, cells=cells, exact=True)


def undefined_error(piecewise: sp.Expr, place: str) -> ModelError:
    return ModelError(
        f"{brief(piecewise)} is undefined at {place}, inside the set. Give it a last branch "
        "(value, True), or shrink the set."
    )


def always_evaluated(*expressions: sp.Basic) -> set[sp.Basic]:
    """The subexpressions that count whichever branch a Piecewise takes."""
    seen, pending = set(), list(expressions)
    while pending:
        if not ((e := pending.pop()).is_Float or e in seen):
            seen.add(e)
            pending += [test for _, test in e.args] if isinstance(e, sp.Piecewise) else e.args
    return seen


def split_kinks(case: Case, index: set[sp.Symbol]) -> Iterator[Case]:
    """Cases without kinks. The innermost is split first, but a Piecewise before its branches."""
    kinds = KINKS + JUMPS if len(index) == 1 else KINKS
    stated = (c for c in case.conditions if not (c in case.derived or summed_kinks(c)))
    of_set = always_evaluated(*(c.slack for c in stated))
    inside = of_set | always_evaluated(*case.cells.values())
    if not case.exact and any(isinstance(e, kinds) for e in inside):
        yield from split_kinks(_without_floats(case), index)
        return
    for kink in sorted(
        (e for e in inside if isinstance(e, kinds) and not e.is_number), key=tree_size
    ):
        options = _options(kink)
        if options is None or not all(is_algebraic(s, index) for _, own, _ in options for s in own):
            continue
        for value, own, strict in options:
            swap = {kink: sp.S.Zero if value is sp.nan else value}
            kept = [replace(c, slack=c.slack.xreplace(swap)) for c in case.conditions]
            new = [*map(Condition, own)]
            derived = case.derived | (set() if kink in of_set else set(new) - set(kept))
            cells = {cell: e.xreplace(swap) for cell, e in case.cells.items()}
            sharp = (*(s.xreplace(swap) for s in case.strict), *strict)
            gap = kink if value is sp.nan else case.undefined
            yield from split_kinks(Case((*kept, *new), cells, sharp, (), gap, True, derived), index)
        return
    yield case
