"""From the bytes of a certificate file to its content. Nothing in the file is evaluated.

The reader is strict: an unknown or repeated key could make a person and the verifier read two
different statements. Limits may be raised in later releases, but never lowered.
"""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from flint import fmpq, fmpz

from momentsip.algebra.exact import Monomial, Poly, Rational
from momentsip.errors import ModelError
from momentsip.verify.exact import Arithmetic
from momentsip.verify.identities import (
    KINDS,
    SEMIDEFINITE,
    Combination,
    Constraint,
    Content,
    Homogenization,
    Proof,
    RationalProblem,
    Relation,
    Squares,
)

FORMAT, VERSION = "momentsip certificate", 1
SENSES = {"minimize": 1, "maximize": -1}
ALL_POINTS, ONE_POINT = "no feasible point is better", "this point is feasible and no worse"

MAX_BYTES = 64 * 2**20
MAX_DIGITS = 4000  # below Python's own limit on printing an integer
MAX_DEGREE = 2000
MAX_NAME = 100

# ASCII only, so that no name holds a control character or looks like another name or a formula.
NAME = re.compile(rf"[A-Za-z][A-Za-z0-9_]{{0,{MAX_NAME - 1}}}")
_RATIONAL = re.compile(rf"(-?[0-9]{{1,{MAX_DIGITS}}})(?:/([1-9][0-9]{{0,{MAX_DIGITS - 1}}}))?")
_POWER = re.compile(r"(\w+)(?:\^([1-9][0-9]{0,3}))?", re.ASCII)

Scope = Mapping[str, int]  # the numbers of the variables that may occur


def _damaged(where: str, problem: str) -> ModelError:
    return ModelError(f"This is not a valid certificate: {where} {problem}.")


def _shown(value: Any) -> str:
    """A value from the file, safe to print."""
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    text = json.dumps(value[:60] if isinstance(value, str) else value).replace("\x7f", "?")
    return text if len(text) <= 60 else text[:57] + "..."


def _object(value: Any, where: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise _damaged(where, f"must be an object, not {_shown(value)}")
    return value


def _fields(value: Any, where: str, needed: Collection[str], optional: Collection[str] = ()) -> Any:
    for key in needed:
        if key not in _object(value, where):
            raise _damaged(where, f'has no "{key}"')
    for key in _object(value, where):
        if key not in needed and key not in optional:
            raise _damaged(where, f"has the unknown key {_shown(key)}")
    return value


def _items(value: Any, where: str, length: int | None = None) -> Iterator[tuple[Any, str]]:
    """The items of a list, each with its place in the file."""
    if not isinstance(value, list):
        raise _damaged(where, f"must be a list, not {_shown(value)}")
    if length is not None and len(value) != length:
        raise _damaged(where, f"must have {length} items, not {len(value)}")
    return ((item, f"{where}[{i}]") for i, item in enumerate(value))


def _triangle(
    value: Any, where: str, size: int | None = None
) -> Iterator[Iterator[tuple[Any, str]]]:
    rows = _items(value, where, size)
    if not value:
        raise _damaged(where, "is empty")
    return (_items(row, place, i + 1) for i, (row, place) in enumerate(rows))


def _whole(value: Any, where: str) -> int:
    if type(value) is not int or value < 0:
        raise _damaged(where, f"must be a whole number, not {_shown(value)}")
    return value


def _choice(value: Any, where: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise _damaged(where, f"must be {' or '.join(map(json.dumps, choices))}")
    return value


def _rational(value: Any, where: str) -> Rational:
    if not isinstance(value, str) or not (match := _RATIONAL.fullmatch(value)):
        raise _damaged(
            where,
            f'must be a string such as "-3/4", with at most {MAX_DIGITS} digits on each side, '
            f"not {_shown(value)}",
        )
    return fmpq(fmpz(match[1]), fmpz(match[2] or "1"))


def _names(value: Any, where: str) -> list[str]:
    for name, place in _items(value, where):
        if not isinstance(name, str) or not NAME.fullmatch(name):
            raise _damaged(
                place, f"must be a name of ASCII letters, digits and _, not {_shown(name)}"
            )
    return list(value)


def _variable(name: str, where: str, scope: Scope) -> int:
    if name not in scope:
        raise _damaged(where, f"uses {_shown(name)}, which is not a variable there")
    return scope[name]


class _Reader:
    def __init__(self, arithmetic: Arithmetic) -> None:
        self.arithmetic = arithmetic

    def monomial(self, text: str, where: str, scope: Scope) -> Monomial:
        found: list[int] = []
        for factor in text.split("*", MAX_DEGREE) if text != "1" else ():
            if not (match := _POWER.fullmatch(factor)):
                raise _damaged(where, f'has {_shown(text)} in place of a monomial such as "x^2*y"')
            found += [_variable(match[1], where, scope)] * int(match[2] or 1)
            if len(found) > MAX_DEGREE:
                raise _damaged(where, f"has a degree above {MAX_DEGREE}")
        self.arithmetic.spend(len(found))
        return tuple(sorted(found))

    def polynomial(self, value: Any, where: str, scope: Scope) -> Poly:
        terms = {
            self.monomial(text, where, scope): _rational(c, f"a coefficient of {where}")
            for text, c in _object(value, where).items()
        }
        if len(terms) < len(value):
            raise _damaged(where, "has one monomial twice")
        return Poly(terms)

    def denominator(self, value: Any, where: str, scope: Scope) -> Poly | None:
        if "denominator" not in value:
            return None
        return self.polynomial(value["denominator"], f"{where}.denominator", scope)

    def relation(self, value: Any, where: str, scope: Scope, *others: str) -> Relation:
        _fields(value, where, (), (*KINDS, "denominator", *others))
        kinds = [kind for kind in KINDS if kind in value]
        if len(kinds) != 1:
            raise _damaged(where, f"must have exactly one of {', '.join(KINDS)}")
        body = value[kinds[0]], f"{where}.{kinds[0]}"
        rows = _triangle(*body) if kinds[0] == SEMIDEFINITE else [[body]]
        matrix = [[self.polynomial(*entry, scope) for entry in row] for row in rows]
        return Relation(kinds[0], matrix, self.denominator(value, where, scope))

    def constraint(self, value: Any, where: str, scope: Scope, index: Scope) -> Constraint:
        if "for_all" not in _object(value, where):
            return Constraint(self.relation(value, where, scope))
        place = f"{where}.for_all"
        for_all = _fields(value["for_all"], place, ("variables", "union"))
        names = _names(for_all["variables"], f"{place}.variables")
        own = {name: _variable(name, place, index) for name in names}
        parts = _items(for_all["union"], f"{place}.union")
        if not own or not for_all["union"] or len(own) < len(names):
            raise _damaged(place, "needs distinct variables and a set")
        self.arithmetic.spend(len(scope) // 16)
        scope = {**scope, **own}
        union = (tuple(self.relation(*r, scope) for r in _items(*part)) for part in parts)
        relation = self.relation(value, where, scope, "for_all")
        return Constraint(relation, tuple(own.values()), tuple(union))

    def statement(self, value: Any) -> RationalProblem:
        keys = "variables", "index_variables", "sense", "objective", "constraints"
        _fields(value, "statement", keys)
        decision, index = (_names(value[key], f"statement.{key}") for key in keys[:2])
        if len({*decision, *index}) < len(decision) + len(index):
            raise _damaged("statement", "names a variable twice")
        scope = {name: i for i, name in enumerate(decision)}
        others = {name: i for i, name in enumerate(index, len(decision))}
        where = "statement.objective"
        objective = _fields(value["objective"], where, ("polynomial",), ("denominator",))
        constraints = _items(value["constraints"], "statement.constraints")
        return RationalProblem(
            decision,
            index,
            SENSES[_choice(value["sense"], "statement.sense", SENSES)],
            self.polynomial(objective["polynomial"], f"{where}.polynomial", scope),
            self.denominator(objective, where, scope),
            [self.constraint(*c, scope, others) for c in constraints],
        )

    def squares(self, value: Any, where: str, scope: Scope) -> Squares:
        extra = ("matrix", "rows") if "matrix" in _object(value, where) else ()
        _fields(value, where, ("weight", "basis", "gram", *extra))
        weight = [_whole(*i) for i in _items(value["weight"], f"{where}.weight")]
        basis = [self.polynomial(*b, scope) for b in _items(value["basis"], f"{where}.basis")]
        entries = _triangle(value["gram"], f"{where}.gram", len(basis))
        gram = [[_rational(*entry) for entry in row] for row in entries]
        if not extra:
            return Squares(weight, basis, gram)
        rows = [_whole(*i) for i in _items(value["rows"], f"{where}.rows", len(basis))]
        return Squares(weight, basis, gram, _whole(value["matrix"], f"{where}.matrix"), rows)

    def combination(self, value: Any, where: str, scope: Scope) -> Combination:
        squares = [self.squares(*s, scope) for s in _items(value["squares"], f"{where}.squares")]
        multiples = []
        for item, place in _items(value.get("multiples", []), f"{where}.multiples"):
            _fields(item, place, ("equality", "multiplier"))
            multiplier = self.polynomial(item["multiplier"], f"{place}.multiplier", scope)
            multiples.append((_whole(item["equality"], f"{place}.equality"), multiplier))
        return Combination(squares, multiples)

    def homogenization(self, value: Any, where: str, scope: Scope) -> Homogenization:
        _fields(value, where, ("degree", "variables"))
        frames = {}
        for name, frame in _object(value["variables"], f"{where}.variables").items():
            number, place = _variable(name, where, scope), f"{where}.variables.{name}"
            _fields(frame, place, ("center", "scale"))
            frames[number] = _rational(frame["center"], place), _rational(frame["scale"], place)
            if name.startswith("_") or not frames[number][1]:
                raise _damaged(place, "must be a variable of the statement with a nonzero scale")
        if _whole(value["degree"], f"{where}.degree") > MAX_DEGREE:
            raise _damaged(where, f"has a degree above {MAX_DEGREE}")
        return Homogenization(value["degree"], frames)

    def proof(self, value: Any, where: str, scope: Scope, *others: str) -> Proof:
        _fields(value, where, ("squares",), ("multiples", "lemmas", "homogenize", *others))
        lemmas, sphere, denominator = [], None, None
        for item, place in _items(value.get("lemmas", []), f"{where}.lemmas"):
            _fields(item, place, ("nonnegative", "squares"), ("multiples",))
            lemma = self.polynomial(item["nonnegative"], f"{place}.nonnegative", scope)
            lemmas.append((lemma, self.combination(item, place, scope)))
        if "homogenize" in value:
            sphere = self.homogenization(value["homogenize"], f"{where}.homogenize", scope)
        if "denominator" in value:
            place = f"{where}.denominator"
            item = _fields(value["denominator"], place, ("scale", "proof"))
            inner = self.proof(item["proof"], f"{place}.proof", scope)
            denominator = _rational(item["scale"], f"{place}.scale"), inner
        return Proof(self.combination(value, where, scope), tuple(lemmas), sphere, denominator)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise _damaged("an object", f"has the key {_shown(key)} twice")
        found[key] = value
    return found


def _short_integer(numeral: str) -> int:
    if len(numeral) > 9 or not re.fullmatch(r"-?[0-9]+", numeral):
        raise _damaged("the file", f'has the bare number {_shown(numeral)}; rationals are "p/q"')
    return int(numeral)


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    if len(data) > MAX_BYTES:
        raise _damaged("the file", f"is larger than {MAX_BYTES >> 20} MB")
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        raise _damaged("the file", f"is not Unicode text at byte {error.start}") from None


def _document(text: str) -> dict[str, Any]:
    try:
        document = json.loads(
            text,
            object_pairs_hook=_without_repeats,
            parse_int=_short_integer,
            parse_float=_short_integer,
            parse_constant=_short_integer,
        )
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise _damaged("the file", f"is cut short or is not JSON ({error.msg}: {place})") from None
    except RecursionError:
        raise _damaged("the file", "is nested too deeply") from None
    if _object(document, "the file").get("format") != FORMAT:
        raise _damaged("the file", f'does not have "format": "{FORMAT}"')
    if _whole(document.get("version"), "version") != VERSION:
        raise ModelError(
            f"The certificate has format version {document['version']}, and this release reads "
            f"version {VERSION}. Upgrade momentsip."
        )
    return _fields(document, "the file", ("format", "version", "statement", "claim", "proofs"))


def read_content(text: str, arithmetic: Arithmetic) -> Content:
    """Raises `ModelError`, naming the place, if the text is not a certificate."""
    document, reader = _document(text), _Reader(arithmetic)
    statement, claim = reader.statement(document["statement"]), document["claim"]
    kind = _choice(_object(claim, "claim").get("that"), "claim.that", (ALL_POINTS, ONE_POINT))
    _fields(claim, "claim", ("that", "bound", *["point"] * (kind == ONE_POINT)))
    point = None
    if kind == ONE_POINT:
        values = _fields(claim["point"], "claim.point", dict.fromkeys(statement.variables))
        point = [_rational(values[name], f"claim.point.{name}") for name in statement.variables]
    scope = {name: i for i, name in enumerate(statement.names())}
    proofs = [reader.proof(*p, scope, "denominator") for p in _items(document["proofs"], "proofs")]
    return Content(statement, _rational(claim["bound"], "claim.bound"), point, proofs)
