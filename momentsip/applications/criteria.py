"""Design criteria, and the best weights on finitely many points.

For rows g = T f, with M the sum of w g g' and C = T T', the criteria are det M, tr(C inv(M)), the
largest s with M - s C semidefinite, and Kiefer's p-means, which lie between them. Each has a
concave *information* that is homogeneous in M. If N is its gradient at some matrix, no design has
more information than the largest g'Ng on the domain, and the two are equal at the optimum: that is
the equivalence theorem.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import LinAlgError
from scipy.special import logsumexp, softmax

from momentsip.algebra.dense import Array, cholesky, invert_lower

BARRIER = {"D": 14, "A": 14, "p": 14, "E": 12}  # last weights, as 10**-k; M - C cancels for E
NEWTON_STEPS = 25
HALVINGS = 40
CENTRED = 0.05  # a squared Newton decrement that lets the barrier weight fall


def information_matrix(rows: Array, weights: Array) -> Array:
    return rows.T @ (weights[:, None] * rows)


def _inverse_root(matrix: Array) -> Array:
    """R with R'R = inv(matrix). Raises `LinAlgError` unless it is positive definite."""
    return invert_lower(cholesky(matrix[None]))[0]


@dataclass(frozen=True, eq=False)
class Criterion:
    """`name` is "D", "A" or "E", and `transform` is T."""

    name: str
    transform: Array

    def information(self, matrix: Array) -> tuple[float, Array]:
        """The information in M, and its gradient. Raises `LinAlgError` if M is singular."""
        root = _inverse_root(matrix)
        if self.name == "D":
            value = np.exp(-2 * np.log(root.diagonal()).mean())
            return value, root.T @ root * value / len(root)
        half = root @ self.transform
        if self.name == "A":
            value = 1 / np.square(half).sum()
            lever = root.T @ half * value
            return value, lever @ lever.T
        directions, spectrum, _ = np.linalg.svd(half)
        lever = root.T @ directions[:, 0] / spectrum[0]
        return spectrum[0] ** -2, np.outer(lever, lever)

    def _derivatives(self, rows: Array, weights: Array, mu: float) -> tuple[Array, Array, Array]:
        """Factors P, Q, R: the objective's gradient is 1 - diag(Q Q'), and N is R R'."""
        matrix = information_matrix(rows, weights)
        if self.name == "E":
            root = _inverse_root(matrix - self.transform @ self.transform.T).T
            lever = np.sqrt(mu) * root
        else:
            root = _inverse_root(matrix).T
            lever = root @ (root.T @ self.transform) if self.name == "A" else root
        return rows @ root, rows @ lever, lever

    def _hessian(self, rows: Array, weights: Array, mu: float) -> Array:
        p, q, _ = self._derivatives(rows, weights, mu)
        return (p @ p.T) * (q @ q.T) * (2 if self.name == "A" else 1)

    def _centre(self, rows: Array, weights: Array, mu: float, enough: float) -> Array:
        """Newton's method on the criterion + sum(w) - mu sum(log w), in relative steps."""

        def slope(w: Array) -> Array:
            return 1 - np.square(self._derivatives(rows, w, mu)[1]).sum(axis=1) - mu / w

        gradient = slope(weights)
        for _ in range(NEWTON_STEPS):
            hessian = self._hessian(rows, weights, mu) * np.outer(weights, weights)
            hessian += mu * np.eye(len(rows))
            step = -np.linalg.solve(hessian, weights * gradient)
            decrement = -(weights * gradient) @ step
            if not decrement > enough * mu:
                break
            length = 1 / max(1.0, -step.min() / 0.95)
            for _ in range(HALVINGS):  # on the slope, since values differ by less than rounding
                try:
                    trial = slope(weights * (1 + length * step))
                    if (weights * trial) @ step < decrement / 2:
                        break
                except LinAlgError:
                    pass
                length /= 2
            else:
                break
            weights, gradient = weights * (1 + length * step), trial
        return weights

    def best_weights(self, rows: Array, digits: int | None = None) -> tuple[Array, Array]:
        """Optimal weights on these rows, all positive, and a gradient N that proves it."""
        weights = np.full(len(rows), 1 / len(rows))
        start = self.information(information_matrix(rows, weights))[0]
        scaled = replace(self, transform=self.transform * np.sqrt(start / 2))
        last = digits or BARRIER[self.name]
        for k in range(1, last + 1):
            mu = 10.0**-k
            try:
                weights = scaled._centre(rows, weights, mu, CENTRED if k < last else 1e-8)
            except LinAlgError:
                break
            if self.name == "E" and k <= last // 2 + 2:  # later ones are lost to cancellation
                lever = scaled._derivatives(rows, weights, mu)[2]
        weights = weights / weights.sum()
        if self.name != "E":
            return weights, self.information(information_matrix(rows, weights))[1]
        return weights, self.normalized(lever @ lever.T)

    def normalized(self, matrix: Array) -> Array:
        """For E, the nearest semidefinite matrix, scaled to tr(C N) = 1: any such is a gradient."""
        spectrum, directions = np.linalg.eigh(matrix)
        lever = directions * np.sqrt(np.maximum(spectrum, 0))
        return lever @ lever.T / np.square(self.transform.T @ lever).sum()


@dataclass(frozen=True, eq=False)
class PMean(Criterion):
    """The mean of order p < 1 of the eigenvalues of f's own matrix. Newton's method takes its
    logarithm."""

    power: float = -1.0

    def _spectrum(self, matrix: Array) -> tuple[Array, Array]:
        """The eigenvalues' logarithms, and a basis B with B'MB = I in which they are diagonal."""
        root = _inverse_root(matrix)
        directions, spectrum, _ = np.linalg.svd(root @ self.transform)
        return -2 * np.log(spectrum), root.T @ directions

    def information(self, matrix: Array) -> tuple[float, Array]:
        logs, basis = self._spectrum(matrix)
        value = np.exp(logsumexp(self.power * logs, b=1 / len(logs)) / self.power)
        return value, basis * softmax(self.power * logs) @ basis.T * value

    def _derivatives(self, rows: Array, weights: Array, mu: float) -> tuple[Array, Array, Array]:
        logs, basis = self._spectrum(information_matrix(rows, weights))
        lever = basis * np.sqrt(softmax(self.power * logs))
        return rows @ basis, rows @ lever, lever

    def _hessian(self, rows: Array, weights: Array, mu: float) -> Array:
        """By Daleckii and Krein's formula, with the divided differences of s**(p - 1)."""
        logs, basis = self._spectrum(information_matrix(rows, weights))
        shares, a = softmax(self.power * logs), rows @ basis
        apart = np.maximum(np.abs(logs[:, None] - logs), 1e-30)
        smaller = np.where(logs[:, None] < logs, shares[:, None], shares)
        differences = smaller * np.expm1((self.power - 1) * apart) / np.expm1(-apart)
        products, slopes = (a[:, :, None] * a[:, None]).reshape(len(a), -1), a**2 @ shares
        return products * differences.ravel() @ products.T + self.power * np.outer(slopes, slopes)
