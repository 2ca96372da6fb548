"""The content of a certificate as JSON, and its statement in words."""

from __future__ import annotations

import json
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any

from momentsip.algebra.exact import Monomial, Poly, Rational, powers
from momentsip.certify.reading import ALL_POINTS, FORMAT, ONE_POINT, VERSION
from momentsip.verify.identities import (
    SEMIDEFINITE,
    ZERO,
    Combination,
    Constraint,
    Content,
    Proof,
    Relation,
    Squares,
)

SHOWN_DIGITS = 22
WIDTH = 100


def _monomial(m: Monomial, names: list[str]) -> str:
    return "*".join(names[v] + f"^{k}" * (k > 1) for v, k in powers(m)) or "1"


def _ordered(p: Poly) -> list[tuple[Monomial, Rational]]:
    return sorted(p.terms.items(), key=lambda term: (-len(term[0]), term[0]))


class _Writer:
    def __init__(self, names: list[str]) -> None:
        self.names = names

    def polynomial(self, p: Poly) -> dict[str, str]:
        return {_monomial(m, self.names): str(c) for m, c in _ordered(p)}

    def denominator(self, p: Poly | None) -> dict[str, Any]:
        return {} if p is None else {"denominator": self.polynomial(p)}

    def relation(self, r: Relation) -> dict[str, Any]:
        matrix = [[self.polynomial(entry) for entry in row] for row in r.matrix]
        body = matrix if r.kind == SEMIDEFINITE else matrix[0][0]
        return {r.kind: body, **self.denominator(r.denominator)}

    def constraint(self, c: Constraint) -> dict[str, Any]:
        out = self.relation(c.relation)
        if c.index:
            union = [[self.relation(r) for r in part] for part in c.union]
            out["for_all"] = {"variables": [self.names[v] for v in c.index], "union": union}
        return out

    def squares(self, s: Squares) -> dict[str, Any]:
        matrix = {} if s.matrix is None else {"matrix": s.matrix, "rows": s.rows}
        basis = [self.polynomial(b) for b in s.basis]
        gram = [[str(entry) for entry in row] for row in s.gram]
        return {"weight": s.weight, **matrix, "basis": basis, "gram": gram}

    def combination(self, c: Combination) -> dict[str, Any]:
        out = {"squares": [self.squares(s) for s in c.squares]}
        if c.multiples:
            out["multiples"] = [
                {"equality": i, "multiplier": self.polynomial(q)} for i, q in c.multiples
            ]
        return out

    def proof(self, p: Proof) -> dict[str, Any]:
        out: dict[str, Any] = {}
        if p.denominator is not None:
            scale, inner = p.denominator
            out["denominator"] = {"scale": str(scale), "proof": self.proof(inner)}
        if p.homogenization is not None:
            frames = {
                self.names[v]: {"center": str(center), "scale": str(scale)}
                for v, (center, scale) in p.homogenization.frames.items()
            }
            out["homogenize"] = {"degree": p.homogenization.degree, "variables": frames}
        if p.lemmas:
            out["lemmas"] = [
                {"nonnegative": self.polynomial(lemma), **self.combination(combination)}
                for lemma, combination in p.lemmas
            ]
        return out | self.combination(p.combination)


def _laid_out(value: Any, indent: str = "") -> str:
    """JSON with a line for each polynomial or row of a matrix, and for whatever is short."""
    if not isinstance(value, dict | list):
        return json.dumps(value)
    children = list(value.values()) if isinstance(value, dict) else value
    if not any(isinstance(child, dict | list) for child in children):
        return json.dumps(value)
    keys = [f"{json.dumps(key)}: " for key in value] if isinstance(value, dict) else None
    parts = [_laid_out(child, indent + " ") for child in children]
    parts = [key + part for key, part in zip(keys, parts)] if keys else parts
    opening, closing = "{}" if keys else "[]"
    if sum(map(len, parts)) + len(indent) < WIDTH - 20:
        return opening + ", ".join(parts) + closing
    lines = ",\n".join(f"{indent} {part}" for part in parts)
    return f"{opening}\n{lines}\n{indent}{closing}"


def write_content(content: Content) -> str:
    s = content.statement
    writer = _Writer(s.names())
    claim: dict[str, Any] = {"that": ALL_POINTS, "bound": str(content.bound)}
    if content.point is not None:
        claim |= {"that": ONE_POINT, "point": dict(zip(s.variables, map(str, content.point)))}
    objective = {"polynomial": writer.polynomial(s.objective), **writer.denominator(s.denominator)}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "statement": {
            "variables": s.variables,
            "index_variables": s.index_variables,
            "sense": "minimize" if s.sign > 0 else "maximize",
            "objective": objective,
            "constraints": [writer.constraint(c) for c in s.constraints],
        },
        "claim": claim,
        "proofs": [writer.proof(p) for p in content.proofs],
    }
    return _laid_out(document) + "\n"


def _formula(p: Poly, names: list[str], denominator: Poly | None = None) -> str:
    if denominator is not None:
        return f"({_formula(p, names)}) / ({_formula(denominator, names)})"
    text = ""
    for m, c in _ordered(p):
        factors = [str(abs(c))] * (abs(c) != 1 or not m) + [_monomial(m, names)] * bool(m)
        signs = (" + ", " - ") if text else ("", "-")
        text += signs[c < 0] + "*".join(factors)
    return text or "0"


def _condition(r: Relation, names: list[str]) -> str:
    if r.kind != SEMIDEFINITE:
        sign = "=" if r.kind == ZERO else ">="
        return f"{_formula(r.matrix[0][0], names, r.denominator)} {sign} 0"
    rows = ("[" + ", ".join(_formula(entry, names) for entry in row) + "]" for row in r.matrix)
    divided = "" if r.denominator is None else f" / ({_formula(r.denominator, names)})"
    return f"the symmetric matrix with lower triangle [{', '.join(rows)}]{divided} is semidefinite"


def is_lower_bound(content: Content) -> bool:
    return (content.point is None) == (content.statement.sign > 0)


def conclusion(content: Content) -> str:
    """What follows for the optimum. A decimal beside the bound is rounded to the safe side."""
    bound, lower = content.bound, is_lower_bound(content)
    sign, rounding = (">=", ROUND_FLOOR) if lower else ("<=", ROUND_CEILING)
    decimal = Context(SHOWN_DIGITS, rounding, traps=[]).divide(int(bound.p), int(bound.q))
    optimum = "minimum" if content.statement.sign > 0 else "maximum"
    link = "=" if decimal.as_integer_ratio() == (bound.p, bound.q) else sign
    return f"{optimum} {sign} {bound}" + f" {link} {decimal}" * (bound.q != 1)


def describe(content: Content) -> str:
    """The whole problem and the claim, with nothing left out."""
    s, names = content.statement, content.statement.names()
    sense = "minimize" if s.sign > 0 else "maximize"
    lines = [f"{sense} {_formula(s.objective, names, s.denominator)}"]
    lines += [f"over real {', '.join(s.variables)}"] * bool(s.variables)
    lines += ["subject to"] * bool(s.constraints)
    for number, c in enumerate(s.constraints, 1):
        lines.append(f"  {number}. {_condition(c.relation, names)}")
        for i, part in enumerate(c.union if c.index else ()):
            where = " and ".join(_condition(r, names) for r in part)
            start = f"{'and ' * bool(i)}for all real {', '.join(names[v] for v in c.index)}"
            lines.append(f"     {start}" + f" with {where}" * bool(where))
    sign = ">=" if is_lower_bound(content) else "<="
    if content.point is None:
        lines.append(f"Claim: every feasible point has objective {sign} {content.bound}.")
    else:
        lines.append(f"Claim: this point is feasible and has objective {sign} {content.bound}.")
        lines += [f"  {name} = {value}" for name, value in zip(s.variables, content.point)]
    return "\n".join([*lines, f"So the {conclusion(content)}"])
