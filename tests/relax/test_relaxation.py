"""One relaxation: its value on every back end, its moments and its Gram matrices."""

import re
import shutil
import subprocess

import numpy as np
import pytest
import sympy as sp
from catalogue import CATALOGUE, assert_optimal, bifolium, envelope, t, x1, x2, x3, y, y1, y2

import momentsip as ms

ON_CIRCLE = ms.Problem(maximize=x1 * x2 + 7, subject_to=[sp.Eq(x1**2 + x2**2, 4)])
MATRIX = ms.Problem(
    x1, subject_to=[ms.ForAll(ms.Interval(t, -1, 2), ms.PSD([[x1, t], [t, x1 - t**2]]))]
)
EXACT = {
    "minimum with an index set": (bifolium().problem, 3, 125 / 104),
    "maximum with an equality and a constant": (ON_CIRCLE, 2, 9),
    "finite equalities": (CATALOGUE["guo-4.4"].problem, 1, 1.15),
    "polynomial minimum": (CATALOGUE["magnetism"].problem, 1, -0.25),
    "matrix inequality": (MATRIX, 1, 2 + 8**0.5),
}
each_exact = pytest.mark.parametrize(("problem", "order", "value"), EXACT.values(), ids=EXACT)


@each_exact
@pytest.mark.parametrize("basis", ["monomial", "chebyshev", "interpolant"])
def test_picos_problem_has_the_same_optimum(problem, order, value, basis):
    relaxation = problem.relax(order)
    exported = relaxation.to_picos(basis)
    exported.solve(solver="cvxopt")
    assert exported.value == pytest.approx(value, abs=1e-6)
    assert relaxation.solve().value == pytest.approx(value, abs=1e-7)


@each_exact
@pytest.mark.parametrize("either_sign", [False, True])
def test_csdp_finds_the_same_optimum_in_the_file(problem, order, value, either_sign, tmp_path):
    sign = problem.relax(order).write_sdpa(tmp_path / "r.dat-s", either_sign)
    found = solved_by("csdp", tmp_path)
    assert sign * found == pytest.approx(value, abs=1e-6) and (sign == 1 or either_sign)


def solved_by(program, folder):
    """The optimum of r.dat-s."""
    if not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    run = subprocess.run([program, "r.dat-s", "r.out"], cwd=folder, capture_output=True, text=True)
    return float(re.search(r"(Primal objective value:|objValPrimal *=) *(\S+)", run.stdout)[2])


@pytest.mark.parametrize("program", ["csdp", "sdpa"])
@pytest.mark.parametrize("basis", [None, "chebyshev", "interpolant"])
def test_a_scaled_file_suits_other_solvers(program, basis, tmp_path):
    a, b = sp.symbols("a b")
    for sense, value in (("minimize", -499_993), ("maximize", 500_007)):
        problem = ms.Problem(**{sense: 1e6 * a * b + 7}, subject_to=[a**2 + b**2 <= 1])
        scale, shift = problem.relax(2).write_scaled_sdpa(tmp_path / "r.dat-s", basis)
        assert f"* scale = {scale}\n* shift = {shift}\n" in (tmp_path / "r.dat-s").read_text()
        assert scale * solved_by(program, tmp_path) + shift == pytest.approx(value, rel=1e-6)


def test_the_basis_changes_the_file_but_not_its_optimum(tmp_path):
    relaxation, texts = envelope(1, 8).relax(4), set()
    for basis in ("monomial", "chebyshev", "interpolant"):
        relaxation.write_sdpa(tmp_path / "r.dat-s", basis=basis)
        texts.add((tmp_path / "r.dat-s").read_text())
        assert solved_by("csdp", tmp_path) == pytest.approx(relaxation.solve().value, rel=1e-6)
    assert len(texts) == 3
    with pytest.raises(ms.ModelError, match="basis"):
        relaxation.write_sdpa(tmp_path / "r.dat-s", basis="legendre")


def test_a_high_degree_in_the_interpolant_basis_through_picos():
    relaxation = envelope(1, 60).relax(30)
    assert relaxation.solve("cvxopt", 1e-7).value == pytest.approx(
        relaxation.solve().value, abs=1e-6
    )


@pytest.mark.parametrize("solver", ["native", "skajaa-ye", "cvxopt"])
def test_moments_give_the_active_points(solver):
    problem, _, points = bifolium()
    relaxation = problem.relax(3)
    moments = relaxation.solve(solver).moments(problem.constraints[0])
    assert relaxation.block_sizes == [10, 3]
    assert (moments.riesz(1), moments.riesz(y1)) == pytest.approx((1, 0), abs=1e-6)
    np.testing.assert_allclose(moments.atoms().points, points, atol=1e-3)


@pytest.mark.parametrize("solver", ["native", "skajaa-ye", "cvxopt"])
@pytest.mark.parametrize(("n", "order"), [(1, 3), (2, 2), (2, 4)])
def test_gram_matrices_add_up_to_the_slack(solver, n, order):
    x = (x1, x2)[:n]
    f = 5 * x1**4 - 30 * x1 * x[-1] + x[-1]
    solved = ms.Problem(f, subject_to=[(v - 1) ** 2 <= 9 for v in x]).relax(order).solve(solver)
    at, total = dict(zip(x, (0.7, 3.1))), 0
    for term in solved.gram():
        assert np.linalg.eigvalsh(term).min() > -1e-9
        basis = np.array([float(b.subs(at).doit()) for b in term.basis])
        total += float(term.weight.subs(at)) * basis @ term.matrix @ basis
    assert total == pytest.approx(float(f.subs(at)) - solved.value, abs=1e-4)


def test_gram_matrices_from_cosine_transforms():
    solved = ms.Problem(x1**3, subject_to=[x1**2 <= 1]).relax(120).solve()
    basis = np.cos(np.arange(121) * np.arccos(0.3))
    first, second = solved.gram()
    total = basis @ first.matrix @ basis + (1 - 0.09) * basis[:-1] @ second.matrix @ basis[:-1]
    assert total == pytest.approx(0.3**3 + 1, abs=1e-6)


def test_an_infeasible_relaxation_is_a_status():
    problem = ms.Problem(x1, subject_to=[ms.ForAll(ms.Interval(y, -1, 1), x1 * y >= 1)])
    for solver in ("native", "cvxopt"):
        assert problem.relax(1).solve(solver).status == "infeasible"


def test_products_of_constraints_are_an_option():
    """x1 x2 x3 is itself a product of the constraints, which Putinar's order 2 lacks."""
    problem = ms.Problem(x1 * x2 * x3, subject_to=ms.Simplex([x1, x2, x3]).constraints)
    assert problem.solve(ms.Moment(schmudgen=False), order=2).lower_bound < -1e-4
    assert_optimal(problem.solve(ms.Moment(schmudgen=True), order=2), 0)


def test_matrix_inequalities():
    square = sp.Matrix([[1 + x1, x2], [x2, 1 - x1]])
    assert_optimal(ms.Problem(maximize=x3, subject_to=[ms.PSD(square - x3 * sp.eye(2))]).solve(), 1)
    assert (
        ms.Problem(x1, subject_to=[ms.PSD([[x1, 2], [2, 1 - x1]])]).solve().status == "infeasible"
    )
    on_disc = ms.ForAll(ms.Ball([y1, y2]), ms.PSD([[x1 + y1, y2], [y2, x1 - y1]]))
    for solver in ("native", "cvxopt"):
        assert_optimal(ms.Problem(x1, subject_to=[on_disc]).solve(solver=solver), 1)
        result = MATRIX.solve(solver=solver)
        assert_optimal(result, 2 + 8**0.5)
        np.testing.assert_allclose(result.active_set().points, [[2]])
