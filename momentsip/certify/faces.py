"""Facial reduction: smaller bases, for goals whose Gram matrices are all singular.

No rounded matrix stays on the boundary of the cone. An interior-point method with no cost ends in
the relative interior of the feasible set, so the kernel found there is common to all solutions.
Where it is spanned by short rational vectors, the basis is cut down to its complement. A wrong
guess costs time only: the system then has no solution.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.linalg

from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly, Rational
from momentsip.algebra.rounded import short_fraction
from momentsip.certify.goals import Goal, GramBlock
from momentsip.certify.system import System

ZERO_EIGENVALUE = 1e-7  # relative to the largest of the goal; the solver leaves about 1e-10
COINCIDENCE = 3e-3  # about the chance that a random number passes for a short fraction
NOISE = 30  # a kernel vector is good to this many square roots of the gap in the spectrum


def _short_fraction(value: float, noise: float) -> Rational | None:
    for digits in range(7):
        guess = short_fraction(value, 10**digits)
        if abs(value - float(guess)) <= min(noise, COINCIDENCE / int(guess.q) ** 2):
            return guess
    return None


def _reduced(block: GramBlock, gram: Array, zero: float) -> GramBlock:
    spectrum, vectors = scipy.linalg.eigh(gram)
    count = int(np.count_nonzero(spectrum <= zero))
    if count in (0, len(gram)):
        return replace(block, basis=[], rows=[]) if count else block
    noise = NOISE * np.sqrt(max(abs(spectrum[count - 1]) / spectrum[count], 1e-16))
    kernel = vectors[:, :count].T
    order = scipy.linalg.qr(kernel, mode="r", pivoting=True)[1]
    dropped, kept = order[:count], np.sort(order[count:])
    relations = scipy.linalg.solve(kernel[:, dropped], kernel[:, kept])
    basis = []
    for a, column in zip(kept, relations.T.tolist()):
        parts = [block.basis[a]]
        for b, value in zip(dropped, column):
            share = _short_fraction(value, noise)
            if share is None or (share and block.rows[a] != block.rows[b]):
                return block
            parts.append(block.basis[b] * -share)
        basis.append(Poly.sum(parts))
    return replace(block, basis=basis, rows=[block.rows[a] for a in kept])


def smaller_face(system: System, centre: Array) -> list[Goal] | None:
    """The goals on the face that holds this point; None if no smaller one is recognised."""
    tables, goals, changed = iter(system.tables), [], False
    for goal in system.goals:
        grams = [centre[table] for _, table in zip(goal.blocks, tables)]
        zero = ZERO_EIGENVALUE * max([1.0, *(gram.max() for gram in grams)])
        blocks = [_reduced(block, gram, zero) for block, gram in zip(goal.blocks, grams)]
        changed |= any(new is not old for new, old in zip(blocks, goal.blocks))
        goals.append(replace(goal, blocks=[block for block in blocks if block.basis]))
    return goals if changed else None
