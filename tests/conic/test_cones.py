"""Each cone's maps, barrier derivatives and Schur complement, against definitions."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg
from scipy import sparse

from momentsip.budget import Budget
from momentsip.conic.cones import (
    Interpolant,
    MatrixCone,
    Nonnegative,
    SecondOrder,
    Semidefinite,
    Trigonometric,
    lift,
)
from momentsip.conic.kkt import DenseNormal, SparseNormal
from momentsip.conic.pairs import (
    MatrixPair,
    TrigonometricPair,
    barrier_pair,
    is_interior,
    make_pair,
)
from momentsip.conic.scaled import ScaledInterpolant
from momentsip.conic.schur import make_plan


def orthonormal(rows, columns):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(rows, columns)))[0]


CONES = {
    "nonnegative": Nonnegative(5),
    "second-order": SecondOrder(3, 4),
    "semidefinite batch": Semidefinite(30, 3),
    "semidefinite": Semidefinite(1, 30),
    "semidefinite large": Semidefinite(1, 104),
    "interpolant": Interpolant(orthonormal(9, 4)),
    "interpolant large": Interpolant(orthonormal(230, 40)),
    "cosine": Trigonometric(6, False),
    "sine": Trigonometric(6, True),
}
each_cone = pytest.mark.parametrize("cone", CONES.values(), ids=CONES)


def direction(cone, seed):
    v = np.random.default_rng(seed).normal(size=cone.dim)
    if isinstance(cone, Semidefinite):
        v = (cone.lift(v) + cone.lift(v).swapaxes(1, 2)).ravel() / cone.size**0.5
    return v / 12


def inner_point(cone, seed):
    return cone.identity() + direction(cone, seed)


def barrier(cone, v):
    if isinstance(cone, Nonnegative):
        return -np.log(v).sum()
    if isinstance(cone, SecondOrder):
        rows = v.reshape(cone.count, -1)
        return -np.log(rows[:, 0] ** 2 - (rows[:, 1:] ** 2).sum(axis=1)).sum() / 2
    return -np.linalg.slogdet(cone.lift(v))[1].sum()


@each_cone
def test_barrier_derivatives(cone):
    v, d, h = inner_point(cone, 1), direction(cone, 2), 1e-2
    f = [barrier(cone, v + k * h * d) for k in (-2, -1, 0, 1, 2)]
    pair, change = barrier_pair(cone, lift(cone, v)), lift(cone, d)
    hessian = pair.weigh(change)
    assert -d @ pair.lower(pair.inverse) == pytest.approx((f[3] - f[1]) / (2 * h), abs=1e-4)
    assert d @ pair.lower(hessian) == pytest.approx((f[3] - 2 * f[2] + f[1]) / h**2, rel=1e-4)
    third = (f[4] - 2 * f[3] + 2 * f[1] - f[0]) / (2 * h**3)
    assert -2 * d @ pair.lower(pair.second_order(change, hessian)) == pytest.approx(third, rel=1e-2)


@each_cone
def test_logarithmic_homogeneity(cone):
    v = inner_point(cone, 1)
    pair = barrier_pair(cone, lift(cone, v))
    assert v @ pair.lower(pair.inverse) == pytest.approx(pair.degree)
    np.testing.assert_allclose(pair.weigh(pair.primal), pair.inverse, atol=1e-12)


@each_cone
def test_scaling_and_step_length(cone):
    s, x = (lift(cone, inner_point(cone, seed)) for seed in (1, 2))
    pair, change = make_pair(cone, s, x), lift(cone, 40 * direction(cone, 3) - cone.identity())
    np.testing.assert_allclose(pair.weigh(s), x, atol=1e-12)
    step = pair.limit(change, 0 * change, 10.0)
    assert is_interior(cone, s + 0.99 * step * change) and not is_interior(
        cone, s + 1.02 * step * change
    )


def test_step_length_along_a_change_of_low_rank():
    cone, v = Semidefinite(1, 120), np.random.default_rng(0).normal(size=120)
    pair = make_pair(cone, np.eye(120)[None], np.eye(120)[None])
    assert pair.limit(-np.outer(v, v)[None], np.zeros((1, 120, 120)), 1.0) == pytest.approx(
        1 / (v @ v)
    )


@pytest.mark.parametrize("name", [n for n, c in CONES.items() if isinstance(c, MatrixCone)])
def test_lower_is_the_adjoint_of_lift(name):
    cone = CONES[name]
    v, noise = (
        direction(cone, 1),
        np.random.default_rng(2).normal(size=(cone.count, cone.size, cone.size)),
    )
    matrix = noise + noise.swapaxes(1, 2)
    assert v @ cone.lower(matrix) == pytest.approx((cone.lift(v) * matrix).sum())
    np.testing.assert_allclose(cone.explicit() @ v, cone.lift(v).ravel(), atol=1e-13)
    np.testing.assert_allclose(cone.lift(cone.identity())[0], np.eye(cone.size), atol=1e-13)


@each_cone
@pytest.mark.parametrize("backend", [DenseNormal, partial(SparseNormal, budget=Budget())])
def test_schur_complement(cone, backend):
    rng = np.random.default_rng(0)
    if isinstance(cone, Semidefinite):  # each unknown fills a few symmetric pairs of entries
        labels = np.triu(
            rng.integers(60 + cone.size**2 // 20, size=(cone.count, cone.size, cone.size))
        )
        labels = np.unique(labels + np.triu(labels, 1).swapaxes(1, 2), return_inverse=True)[
            1
        ].ravel()
        rows = sparse.csr_array((np.ones(cone.dim), (np.arange(cone.dim), labels)))
    else:
        rows = sparse.diags_array(rng.choice([-1.0, 1.0], cone.dim)).tocsr()
    pair = make_pair(cone, *(lift(cone, inner_point(cone, seed)) for seed in (1, 2)))

    def weigh(v):
        return pair.lower(pair.weigh(lift(cone, v)))

    n, r = rows.shape[1], direction(cone, 3)
    normal = backend(np.zeros((0, n)))
    normal.clear()
    np.testing.assert_allclose(make_plan(cone, rows).add(pair, normal, r), weigh(r), atol=1e-11)
    normal.add_sparse(sparse.eye_array(n))
    normal.factor()
    u = rng.normal(size=n)
    np.testing.assert_allclose(
        normal.solve(rows.T @ weigh(rows @ u) + u, np.zeros(0))[0], u, atol=1e-9
    )


@pytest.mark.parametrize(("rough", "tol"), [(False, 1e-11), (True, 1e-4)])
def test_nesterov_todd_scaling_against_the_geometric_mean(rough, tol):
    cone = CONES["interpolant large"]
    s, x = (lift(cone, inner_point(cone, seed) ** 8) for seed in (1, 2))
    pair = ScaledInterpolant(cone, np.eye(cone.size)[None], s, x, rough)
    mean = x[0] @ scipy.linalg.sqrtm(np.linalg.inv(s[0] @ x[0])).real  # W with W S W = X
    share, r = (cone.basis @ mean @ cone.basis.T) ** 2, direction(cone, 3)
    normal = DenseNormal(np.zeros((0, cone.dim)))
    weighed = make_plan(cone, sparse.eye_array(cone.dim, format="csr")).add(pair, normal, r)
    np.testing.assert_allclose(np.tril(normal.H), np.tril(share), atol=tol)
    np.testing.assert_allclose(weighed, share @ r, atol=tol)
    np.testing.assert_allclose(pair.lower(pair.weigh(pair.lift(r))), share @ r, atol=tol)
    np.testing.assert_allclose(pair.gram(), x, atol=tol)
    np.testing.assert_allclose(pair.lift(inner_point(cone, 1) ** 8), pair.primal, atol=tol)


@pytest.mark.parametrize("sine", [False, True])
def test_products_by_transforms_are_the_dense_ones(sine):
    cone = Trigonometric(9, sine)
    primal, dual = (cone.lift(cone.identity() + direction(cone, seed) / 4) for seed in (1, 2))
    fast, plain = TrigonometricPair(cone, primal, dual, False), MatrixPair(cone, primal, dual)
    v = direction(cone, 3)
    assert np.allclose(fast.weigh(fast.lift(v)), plain.weigh(plain.lift(v)), rtol=0, atol=1e-13)


def test_a_shuffled_chain_is_factored_as_a_band():
    rng, n = np.random.default_rng(0), 60
    order, halves = rng.permutation(n), rng.normal(size=(n - 2, 3, 3))
    columns = np.sort([order[i : i + 3] for i in range(n - 2)], axis=1)
    right, solutions = rng.normal(size=n), []
    for normal in (DenseNormal(np.zeros((0, n))), SparseNormal(np.zeros((0, n)), Budget())):
        normal.clear()
        normal.add_patches(columns, halves @ halves.swapaxes(1, 2) + np.eye(3))
        normal.factor()
        solutions.append(normal.solve(right, np.zeros(0))[0])
    assert normal._band.width <= 5 and np.allclose(*solutions)
