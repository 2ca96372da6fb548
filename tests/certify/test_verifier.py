"""The verifier accepts the files of version 1, and nothing that has been tampered with."""

import ast
import copy
import json
from fractions import Fraction
from pathlib import Path

import pytest
import sympy as sp
from flint import fmpq
from hypothesis import given, settings
from hypothesis import strategies as st

import momentsip as ms
from momentsip.verify.exact import Arithmetic, is_semidefinite

FIXTURES = Path(__file__).parent / "fixtures"
BOUNDS = {"v1_semi_infinite": "11/10", "v1_polynomial": "-3/10", "v1_lemma": "1"}
ONE = {"1": "1"}


def document(name):
    return json.loads((FIXTURES / f"{name}.json").read_text())


def flaw(content):
    return ms.Certificate(json.dumps(content)).flaw()


def about_x(objective, bound, proof, constraints=()):
    """The claim that an objective in x is at least the bound."""
    return {
        "format": "momentsip certificate",
        "version": 1,
        "statement": {
            "variables": ["x"],
            "index_variables": [],
            "sense": "minimize",
            "objective": objective,
            "constraints": list(constraints),
        },
        "claim": {"that": "no feasible point is better", "bound": bound},
        "proofs": [proof],
    }


def square(weight, basis, *gram):
    return {"weight": weight, "basis": basis, "gram": list(gram)}


def numbers(node, path=()):
    """The places of all the rationals in a document."""
    if isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            yield from numbers(child, (*path, key))
    elif isinstance(node, str) and node[-1].isdigit() and not node[0].isalpha():
        yield path


def nudged(content, path):
    holder = content = copy.deepcopy(content)
    for key in path[:-1]:
        holder = holder[key]
    holder[path[-1]] = str(Fraction(holder[path[-1]]) + Fraction(1, 10**40))
    return content


@pytest.mark.parametrize("name", BOUNDS)
def test_version_1_stays_readable(name):
    certificate = ms.Certificate.load(FIXTURES / f"{name}.json")
    assert certificate.verify() is True
    assert certificate.bound == Fraction(BOUNDS[name])


@pytest.mark.parametrize("name", BOUNDS)
def test_the_least_change_of_any_number_is_caught(name):
    content = document(name)
    places = list(numbers(content))
    stated = [p for p in places if p[0] != "proofs"]
    proofs = [p for p in places if p[0] == "proofs"]
    assert ("claim", "bound") in stated and any("gram" in p for p in proofs)
    for path in stated + proofs[:: 1 + len(proofs) // 60]:
        assert flaw(nudged(content, path)), path


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d["statement"].update(sense="maximize"),
        lambda d: d["statement"]["constraints"].pop(),
        lambda d: d["statement"]["constraints"].pop(0),
        lambda d: d["statement"]["constraints"][1].update(
            nonnegative=d["statement"]["constraints"][1].pop("zero")
        ),
        lambda d: d["statement"]["objective"].update(denominator={"x": "1"}),
        lambda d: d["proofs"][0]["squares"][1].update(weight=[0]),
        lambda d: d["proofs"][0]["squares"][1].update(weight=[0, 7]),
        lambda d: d["proofs"][0]["squares"][2].update(rows=[0, 2]),
        lambda d: d["proofs"].clear(),
        lambda d: d["proofs"].append(d["proofs"][0]),
    ],
)
def test_changes_of_structure_are_caught(change):
    content = document("v1_polynomial")
    change(content)
    assert flaw(content)


def test_every_set_of_a_union_and_both_sides_of_an_equality_need_a_proof():
    content = document("v1_semi_infinite")
    content["statement"]["constraints"][1]["for_all"]["union"].append([])
    assert flaw(content)
    content = document("v1_semi_infinite")
    content["proofs"].pop()
    assert "no proof for constraint 4" in flaw(content)


def test_a_true_identity_with_an_indefinite_gram_matrix_proves_nothing():
    proof = {"squares": [square([], [ONE, {"x": "1"}], ["0"], ["1/2", "0"])]}
    assert "not positive semidefinite" in flaw(about_x({"polynomial": {"x": "1"}}, "0", proof))


def test_a_lemma_cannot_prove_itself():
    use = {"squares": [square([0], [ONE], ["1"])]}
    proof = {"lemmas": [{"nonnegative": {"x": "1"}, **use}], **use}
    assert "does not exist" in flaw(about_x({"polynomial": {"x": "1"}}, "0", proof))


def test_a_denominator_cannot_prove_its_own_sign():
    # 1/x >= 0 is false, though its numerator is positive.
    proof = {"squares": [square([], [ONE], ["1"])]}
    objective = {"polynomial": ONE, "denominator": {"x": "1"}}
    assert flaw(about_x(objective, "0", proof))
    proof["denominator"] = {"scale": "1", "proof": {"squares": [square([0], [ONE], ["1"])]}}
    assert flaw(about_x(objective, "0", proof))
    at_least_one = [{"nonnegative": {"x": "1", "1": "-1"}}]
    assert flaw(about_x(objective, "0", proof, at_least_one)) is None


def test_a_quotient_as_hypothesis_gives_the_product_and_not_the_numerator():
    # x / -1 >= 0 says that x <= 0.
    proof = {"squares": [square([0], [ONE], ["1"])]}
    quotient = [{"nonnegative": {"x": "1"}, "denominator": {"1": "-1"}}]
    assert flaw(about_x({"polynomial": {"x": "1"}}, "0", proof, quotient))
    assert flaw(about_x({"polynomial": {"x": "-1"}}, "0", proof, quotient)) is None


def test_a_for_all_constraint_is_no_hypothesis():
    vacuous = {"variables": ["t"], "union": [[{"nonnegative": {"1": "-1"}}]]}
    proof = {"squares": [square([0], [ONE], ["1"])]}
    constraints = [{"nonnegative": {"x": "1"}, "for_all": vacuous}]
    content = about_x({"polynomial": {"x": "1"}}, "0", proof, constraints)
    content["statement"]["index_variables"] = ["t"]
    assert flaw(content)


def test_the_sphere_is_no_hypothesis_about_the_original_variables():
    # 1 - x**2 = h**2 on the sphere, but the target there is h**2 - x**2.
    proof = {
        "squares": [square([], [{"_h": "1"}], ["1"])],
        "multiples": [{"equality": 0, "multiplier": {"1": "-1"}}],
    }
    for degree in (0, 2):
        proof["homogenize"] = {"degree": degree, "variables": {"x": {"center": "0", "scale": "1"}}}
        assert flaw(about_x({"polynomial": {"x^2": "-1"}}, "-1", proof))


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.lists(st.integers(-3, 3), min_size=4, max_size=4), min_size=1, max_size=5),
    st.sampled_from([0, 1, -1]),
    st.sampled_from([0, 20, 400]),
)
def test_semidefiniteness_agrees_with_the_characteristic_polynomial(rows, sign, digits):
    matrix = sp.Matrix(rows).T * sp.Matrix(rows) + sp.eye(4) * sp.Rational(sign, 10**digits)
    expected = all(c >= 0 for c in (-matrix).charpoly().all_coeffs())
    gram = [[fmpq(e.p, e.q) for e in matrix[i, : i + 1]] for i in range(4)]
    assert is_semidefinite(gram, Arithmetic()) == expected


def test_a_zero_pivot_with_a_nonzero_row_is_indefinite():
    assert not is_semidefinite([[fmpq(1)], [fmpq(1), fmpq(0)]], Arithmetic())


def test_a_short_file_cannot_ask_for_a_long_computation():
    names = [f"x{i}" for i in range(30)]
    proof = {"squares": [square([0] * 40, [ONE], ["1"])]}
    content = about_x({"polynomial": {}}, "0", proof, [{"nonnegative": dict.fromkeys(names, "1")}])
    content["statement"]["variables"] = names
    with pytest.raises(ms.ProblemTooLargeError, match="far more arithmetic"):
        flaw(content)
    content = about_x({"polynomial": {"x^2000": "1"}}, "0", {"squares": []})
    content["claim"] |= {"that": "this point is feasible and no worse", "point": {"x": "9" * 4000}}
    with pytest.raises(ms.ProblemTooLargeError, match="far more arithmetic"):
        flaw(content)


def test_checking_a_file_imports_no_solver_and_no_floating_point_library():
    root, pending, seen = Path(ms.__file__).parent.parent, ["momentsip.__main__"], set()
    while pending:
        name = pending.pop()
        if name.startswith("momentsip") and name not in seen:
            tree = ast.parse((root / f"{name.replace('.', '/')}.py").read_text(encoding="utf-8"))
            for node in ast.walk(tree):
                pending += [node.module] if isinstance(node, ast.ImportFrom) else []
                pending += [a.name for a in node.names] if isinstance(node, ast.Import) else []
        seen.add(name)
    assert "momentsip.verify.exact" in seen
    assert not {name.split(".")[0] for name in seen} & {"numpy", "scipy", "sympy", "picos"}
    outside = {n for n in seen if n.startswith("momentsip.") and ".certify." not in n}
    allowed = ("__main__", "algebra.exact", "errors", "verify.exact", "verify.identities")
    assert outside == {f"momentsip.{name}" for name in allowed}
