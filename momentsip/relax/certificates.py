"""From a solved relaxation to the Putinar certificates that the verifier takes.

The verifier is given factors of the Gram matrices, and pays for whatever they leave of the slack.
So a certificate that must have nothing to pay leaves something positive on purpose: a constant on
a box, and a dominant diagonal where there is no box or every slack vanishes at the centre.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from momentsip.algebra import bases
from momentsip.algebra.dense import Array, eigh, mm
from momentsip.algebra.exact import Poly
from momentsip.budget import Budget
from momentsip.conic.program import ConicProgram
from momentsip.conic.restoration import refit
from momentsip.relax.assemble import Solved
from momentsip.relax.putinar import Multiplier
from momentsip.relax.representations import Representation
from momentsip.verify.gram import Multiple, Putinar, Square

ROUGH = 1e-4  # an iterate this far from optimal is deep inside the cones
SHARES = (1e-6, 1e-4, 1e-2, 1.0)  # of it, in mixtures with the optimal one
RIDGE = 1e-13  # of the trace: makes a factor regular, for a box to be read off it


def _needs_diagonal(part: Representation) -> bool:
    return not part.chebyshev and (not part.block.domain.bounded or part.block.vanishes_at_centre)


def _roots(grams: list[Array], shifts: list[float], ridge: float = 0.0) -> list[Array]:
    """Factors of the matrices, each less its shift times its least eigenvalue."""
    by_size, roots = defaultdict(list), dict[int, Array]()
    for k, gram in enumerate(grams):
        by_size[len(gram)].append(k)
    for own in by_size.values():
        values, vectors = eigh(np.nan_to_num(np.array([grams[k] for k in own]), posinf=0, neginf=0))
        values = np.maximum(values, 0)
        values += ridge * values.sum(axis=1, keepdims=True)
        values -= np.array([shifts[k] for k in own])[:, None] * values[:, :1]
        roots.update(zip(own, vectors * np.sqrt(values)[:, None]))
    return [roots[k] for k in range(len(grams))]


def _without_constant(square: Multiplier, root: Array, size: int) -> Array:
    """Less half of the largest constant c that leaves G - c e e' semidefinite: 1 / e'inv(G)e."""
    ones = np.flatnonzero(np.tile(~square.rows.any(axis=1), max(1, size)))
    if square.weight.degree or not len(ones):
        return root
    z = np.linalg.pinv(root, 1e-15)[:, ones]
    if not (largest := np.linalg.norm(z, 2)) > 0:
        return root
    gram = mm(root, root.T)
    gram[ones, ones] -= 0.5 / largest**2
    return _roots([gram], [0.0])[0]


def _putinar(
    part: Representation, duals: list[Array], multiples: Array, strict: bool, ridge: float
) -> Putinar:
    block, module = part.block, part.module
    assert block.template is not None
    diagonal = strict and _needs_diagonal(part)
    shifts = [0.5 * (diagonal and len(m.weight.terms) == 1) for m in module.squares]
    roots = part.roots(duals, lambda grams: _roots(grams, shifts, ridge))
    if strict and not diagonal:
        roots = [_without_constant(m, root, block.size) for m, root in zip(module.squares, roots)]
    squares = [
        Square(m.factors or (m.weight,) * (m.weight != Poly.constant(1)), m.variables, m.rows, root)
        for m, root in zip(module.squares, roots)
    ]
    cells = max(1, block.size * (block.size + 1) // 2)
    own = np.split(multiples, np.cumsum([cells * len(h.rows) for h in module.ideal], dtype=int))
    ideal = [
        Multiple(h.weight, h.variables, h.rows, c.reshape(cells, len(h.rows)))
        for h, c in zip(module.ideal, own)
    ]
    return replace(
        block.template,
        chebyshev=part.chebyshev,
        scale=block.scale,
        squares=squares,
        multiples=ideal,
    )


def certificate(solved: Solved, i: int, strict: bool = False, regular: bool = False) -> Putinar:
    """For block i at the solution's own x.

    A `strict` one gives up part of its Gram matrices' interior, to leave a positive residual.
    """
    part = solved.assembly.parts[i]
    return _putinar(part, solved.duals(i), solved.multiples(i), strict, RIDGE * regular)


def adapted(solved: Solved, i: int, x: Array, margin: float, budget: Budget) -> Putinar:
    """For block i at an x near the solution, whose slack equals the margin at the active points.

    The certificate is for the slack less the margin. That vanishes where the old one did, so the
    Gram matrices keep their rank.
    """
    part = solved.assembly.parts[i]
    unit = part.placed(part.block.unit)
    slack = part.values(mm(part.coefficients, np.append(x, 1.0))[:, None] - margin * unit)[:, 0]
    count, h = part.ideal.shape[0], np.zeros(part.G.shape[0])
    own = ConicProgram(slack, part.ideal, np.zeros(count), part.G, h, tuple(part.cones))
    near = replace(solved.conic, y=solved.multiples(i), duals=solved.duals(i))
    found = refit(own, near, margin * part.resolution, budget)
    return _putinar(part, found.duals, found.y, False, 0.0)


def interior_solutions(solved: Solved, solver: str, budget: Budget) -> Iterator[Solved]:
    """Solutions with no residual but rounding, ever deeper inside the cones.

    Near the optimum the Gram matrices may be too singular to leave anything. A rougher solution
    has an interior, and a small share of it lends that to the mixture.
    """
    yield (tight := solved.restored(budget))
    rough = solved.assembly.solve(solver, ROUGH, budget)
    if rough.conic.verdict is solved.conic.verdict or (rough.usable and solved.usable):
        rough = rough.restored(budget)
        yield from (tight.mixed(rough, share) for share in SHARES)


def forced_zeros(part: Representation) -> list[Poly]:
    """Linear forms in x that a certificate needs to be exactly zero: the slack's coefficients on
    monomials that none of its dominant squares reach."""
    block = part.block
    if not _needs_diagonal(part) or not all(isinstance(k.unknown, int) for k in block.piece.parts):
        return []
    plain = (m for m in part.module.squares if len(m.weight.terms) == 1)
    reached = [bases.products(m.rows, m.rows, m.terms(False), m.variables, False)[1] for m in plain]
    known, keys = (
        set(np.concatenate([np.zeros(0, np.uint64), *reached]).tolist()),
        bases.variable_keys(np.arange(block.domain.n)),
    )
    rows: dict[tuple, dict] = defaultdict(dict)
    for (cell, j, _), p in block.piece.parts.items():
        for m, c in block.domain.frame.pull(p).terms.items():
            if int(keys[list(m)].sum()) not in known:
                rows[cell, m][j] = c
    return [Poly({(j,): c for j, c in row.items()}) for row in rows.values()]
