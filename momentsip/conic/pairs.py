"""A primal point s and a dual point x inside one cone, factored for a Newton step.

Complementarity is linearized as dx = target - x - W ds, with W symmetric, positive and W s = x.
Matrix cones use the HKM direction, W D = sym(X D inv(S)), which needs no eigenvectors; vector
cones use Nesterov-Todd scaling. Construction raises `LinAlgError` outside the cone.
"""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import blas, lapack

from momentsip.algebra import dense
from momentsip.algebra.dense import Array, stack_product, symmetrize
from momentsip.conic.cones import Cone, MatrixCone, Nonnegative, SecondOrder, Trigonometric
from momentsip.conic.steps import longest_step
from momentsip.threads import THREADS

SINGLE_SIZE = 100  # below this, converting costs what single precision saves
TRANSFORM_SIZE = 500  # and below this, a product is as quick as two transforms


class Pair(Protocol):
    """`primal`, `dual`, `inverse` and their changes are matrices or vectors, as the cone has it."""

    primal: Array
    dual: Array
    inverse: Array  # minus the barrier's gradient at the primal point
    degree: int
    frame: Any  # a change of basis that the pair works in, or None

    def gram(self) -> Array:
        """The dual point in the cone's own form."""

    def lift(self, v: Array) -> Array: ...

    def lower(self, dual: Array) -> Array: ...

    def weigh(self, change: Array) -> Array:
        """W applied to a primal change."""

    def predict(self, ds: Array) -> tuple[Array, Array]:
        """The dual change for a target of zero, and the second-order term of that step."""

    def second_order(self, ds: Array, dx: Array) -> Array:
        """What the linearization leaves out along a step."""

    def limit(self, ds: Array, dx: Array, step: float) -> float:
        """The longest step up to `step` that stays in both cones."""


class _PlainPair:
    dual: Array
    frame = None

    def gram(self) -> Array:
        return self.dual


class _VectorPair(_PlainPair):
    primal: Array
    weigh: Any
    second_order: Any

    def lift(self, v: Array) -> Array:
        return v

    def lower(self, dual: Array) -> Array:
        return dual

    def predict(self, ds: Array) -> tuple[Array, Array]:
        dx = -self.dual - self.weigh(ds)
        return dx, self.second_order(ds, dx)


class NonnegativePair(_VectorPair):
    def __init__(self, primal: Array, dual: Array) -> None:
        if not (primal.min(initial=1) > 0 and dual.min(initial=1) > 0):
            raise LinAlgError("not positive")
        self.primal, self.dual, self.degree = primal, dual, len(primal)
        self.inverse = 1 / primal
        self.ratio = dual / primal

    def use_dual_metric(self) -> None:
        """Make W the inverse Hessian of the barrier at the dual point."""
        self.ratio = self.dual**2

    def weigh(self, change: Array) -> Array:
        return self.ratio * change

    def second_order(self, ds: Array, dx: Array) -> Array:
        return ds * dx * self.inverse

    def limit(self, ds: Array, dx: Array, step: float) -> float:
        fall = min((ds * self.inverse).min(initial=0), (dx / self.dual).min(initial=0))
        return float(step if fall * step >= -1 else -1 / fall)


def _reflect(v: Array) -> Array:
    return np.hstack([v[:, :1], -v[:, 1:]])


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->i", a, b)[:, None]


def _boost(w: Array, v: Array) -> Array:
    """The hyperbolic rotation that takes (1, 0, ...) to the unit vector w, applied to v."""
    along = _inner(w[:, 1:], v[:, 1:])
    tail = v[:, 1:] + (v[:, :1] + along / (1 + w[:, :1])) * w[:, 1:]
    return np.hstack([w[:, :1] * v[:, :1] + along, tail])


class SecondOrderPair(_VectorPair):
    def __init__(self, cone: SecondOrder, primal: Array, dual: Array) -> None:
        self.primal, self.dual, self.degree = primal, dual, cone.count
        self._shape = cone.count, cone.size
        self._units = [self._normalized(v.reshape(self._shape)) for v in (primal, dual)]
        (s, s_norm), (x, x_norm) = self._units
        self.inverse = (_reflect(s) / s_norm).ravel()
        self._w = (x + _reflect(s)) / np.sqrt(2 + 2 * _inner(s, x))
        self._ratio = x_norm / s_norm
        self._determinant = x_norm * s_norm

    @staticmethod
    def _normalized(v: Array) -> tuple[Array, Array]:
        tail = np.sqrt(_inner(v[:, 1:], v[:, 1:]))
        if not (v[:, :1] > tail).all():
            raise LinAlgError("outside the second-order cone")
        norm = np.sqrt((v[:, :1] - tail) * (v[:, :1] + tail))
        return v / norm, norm

    def blocks(self) -> Array:
        """W as a stack (count, size, size)."""
        w = self._w
        return self._ratio[:, None] * (2 * w[:, None] * w[..., None] - _reflect(np.eye(w.shape[1])))

    def weigh_columns(self, columns: Array) -> Array:
        """W times a stack (count, size, k)."""
        out = 2 * self._w[..., None] * (self._w[:, None] @ columns) + columns
        out[:, 0] -= 2 * columns[:, 0]
        return out * self._ratio[..., None]

    def weigh(self, change: Array) -> Array:
        v = change.reshape(self._shape)
        return (self._ratio * (2 * _inner(self._w, v) * self._w - _reflect(v))).ravel()

    def second_order(self, ds: Array, dx: Array) -> Array:
        root, w = np.sqrt(self._ratio), self._w
        point = root * _boost(w, self.primal.reshape(self._shape))
        a, b = _boost(w, ds.reshape(self._shape)), _boost(_reflect(w), dx.reshape(self._shape))
        head, tail = _inner(a, b), a[:, :1] * b[:, 1:] + b[:, :1] * a[:, 1:]
        first = (point[:, :1] * head - _inner(point[:, 1:], tail)) / self._determinant
        quotient = np.hstack([first, (tail - first * point[:, 1:]) / point[:, :1]])
        return (root * _boost(w, quotient)).ravel()

    def limit(self, ds: Array, dx: Array, step: float) -> float:
        for (unit, norm), change in zip(self._units, (ds, dx)):
            v = _boost(_reflect(unit), change.reshape(self._shape)) / norm
            fall = float((v[:, :1] - np.sqrt(_inner(v[:, 1:], v[:, 1:]))).min())
            step = step if fall * step >= -1 else -1 / fall
        return step


class MatrixPair(_PlainPair):
    """A `rough` pair forms its large products in single precision."""

    def __init__(self, cone: MatrixCone, primal: Array, dual: Array, rough: bool = False) -> None:
        self._kind = np.float32 if rough and cone.size >= SINGLE_SIZE else np.float64
        self.primal, self.dual, self.degree = primal, dual, cone.count * cone.size
        self.lower, self._lift = cone.lower, cone.lift
        dual_root = dense.cholesky(dual)
        inverse_root = dense.invert_lower(dense.cholesky(primal))
        self._whiteners: tuple[Any, Any] = None, None
        if cone.size <= dense.SMALL:
            self._whiteners = inverse_root, dense.invert_lower(dual_root)
            self.inverse = inverse_root.swapaxes(1, 2) @ inverse_root
        else:
            halves = np.stack([lapack.dlauum(root, lower=1)[0].T for root in inverse_root])
            self.inverse = halves + halves.swapaxes(1, 2)
            np.einsum("bii->bi", self.inverse)[...] *= 0.5
        # X = L L' and inv(S) = K' K; only the rank-one Schur complement wants L and K.
        self.roots: Any = (dual_root[0], inverse_root[0]) if hasattr(cone, "basis") else None

    def lift(self, v: Array) -> Array:
        return self._lift(v)

    def use_dual_metric(self) -> None:
        """Make W the inverse Hessian of the barrier at the dual point."""
        self.inverse = self.dual
        self.roots = self.roots and (self.roots[0], None)

    def halves(self, basis: Array) -> list[Array]:
        """Matrices A with A'A = P inv(S) P' and P X P'; just one if those are the same."""
        trmm = blas.get_blas_funcs("trmm", (basis,))
        roots = zip(self.roots, (1, 0))
        return [trmm(1.0, r, basis.T, lower=1, trans_a=k) for r, k in roots if r is not None]

    def _times(self, a: Array, b: Array) -> Array:
        return stack_product(a.astype(self._kind, copy=False), b.astype(self._kind, copy=False))

    def _over_primal(self, change: Array) -> Array:
        return self._times(change, self.inverse)

    def _symmetric(self, a: Array, b: Array) -> Array:
        return symmetrize(self._times(a, b)).astype(float, copy=False)

    def weigh(self, change: Array) -> Array:
        return self._symmetric(self.dual, self._over_primal(change))

    def predict(self, ds: Array) -> tuple[Array, Array]:
        shared = self._over_primal(ds)
        dx = self._symmetric(self.dual, shared)
        dx += self.dual
        dx *= -1
        return dx, self._symmetric(dx, shared)

    def second_order(self, ds: Array, dx: Array) -> Array:
        return self._symmetric(dx, self._over_primal(ds))

    def limit(self, ds: Array, dx: Array, step: float) -> float:
        step = longest_step(self.dual, dx, step, self._whiteners[1])
        return longest_step(self.primal, ds, step, self._whiteners[0]) if step else 0.0


class TrigonometricPair(MatrixPair):
    """A primal change is Toeplitz plus Hankel, so one transform multiplies by it."""

    def __init__(self, cone: Trigonometric, primal: Array, dual: Array, rough: bool) -> None:
        super().__init__(cone, primal, dual, rough)
        self._cone = cone
        self._last: tuple[Array, Array] | None = None

    def lift(self, v: Array) -> Array:
        self._last = v.copy(), self._cone.lift(v)
        return self._last[1]

    def _over_primal(self, change: Array) -> Array:
        """A change is known by its moments if it has just been lifted."""
        cone, workers, last, self._last = self._cone, THREADS.count, self._last, None
        if last is None or last[1] is not change:
            return super()._over_primal(change)
        on_grid = cone.on_grid(self.inverse[0].astype(self._kind, copy=False), workers)
        return cone.times(last[0], on_grid, workers).T[None]


def make_pair(cone: Cone, primal: Array, dual: Array, rough: bool = False) -> Pair:
    """Factor two points, both in the cone's own form."""
    if isinstance(cone, Nonnegative):
        return NonnegativePair(primal, dual)
    if isinstance(cone, SecondOrder):
        return SecondOrderPair(cone, primal, dual)
    if isinstance(cone, Trigonometric) and cone.size >= TRANSFORM_SIZE:
        return TrigonometricPair(cone, primal, dual, rough)  # type: ignore[return-value]
    return MatrixPair(cone, primal, dual, rough)  # type: ignore[return-value]


def barrier_pair(cone: Cone, primal: Array) -> Pair:
    """The pair with x = inv(s), whose W is the barrier's Hessian.

    `second_order(d, W d)` is then minus half the barrier's third derivative along d.
    """
    pair = make_pair(cone, primal, primal)
    if not isinstance(pair, MatrixPair):
        return make_pair(cone, primal, pair.inverse)
    pair.dual, pair.roots = pair.inverse, pair.roots and (None, pair.roots[1])
    return pair


def is_interior(cone: Cone, point: Array) -> bool:
    try:
        dense.cholesky(point) if isinstance(cone, MatrixCone) else make_pair(cone, point, point)
    except LinAlgError:
        return False
    return True
