"""Structure that splits one large semidefinite block into many small ones.

- Correlative sparsity: cliques of a chordal extension of the graph of variables that occur
  together (Waki, Kim, Kojima and Muramatsu). It converges, but may need a higher order.
- Sign symmetry: exact, so it is used whenever it pays.
- Term sparsity: cliques of monomials whose products occur in the data (Wang, Magron and
  Lasserre's TSSOS). It is weaker.
- Newton polytope: on an unbounded set, monomials that no certificate can use. Exact.
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from momentsip.algebra.bases import keys_of, locate
from momentsip.algebra.dense import Array
from momentsip.algebra.exact import Poly
from momentsip.algebra.series import Series


def chordal_cliques(nodes: int, edges: Iterable[tuple[int, int]]) -> list[Array]:
    """Maximal cliques of a chordal extension, ordered with the running intersection property."""
    graph: dict[int, set[int]] = defaultdict(set)
    for u, v in edges:
        graph[u].add(v)
        graph[v].add(u)
    isolated = [np.array([v]) for v in range(nodes) if v not in graph]
    heap = sorted((len(own), v) for v, own in graph.items())  # for minimum-degree elimination
    bags: list[set[int]] = []
    waiting: dict[int, list[int]] = defaultdict(list)  # the bags that hold each remaining node
    while heap:
        degree, v = heapq.heappop(heap)
        if v not in graph or degree != len(graph[v]):
            continue
        neighbours = graph.pop(v) - {v}
        bag = {v, *neighbours}
        for u in neighbours:
            graph[u].remove(v)
        holder = next((b for b in reversed(waiting.pop(v, [])) if bag <= bags[b]), None)
        if holder is None:
            for u in neighbours:
                graph[u] |= neighbours - {u}
            bags.append(bag)
        else:  # a larger clique stands in for this one, and takes its place in the order
            bags.append(bags[holder])
            bags[holder] = set()
        for u in neighbours:
            waiting[u].append(len(bags) - 1)
            heapq.heappush(heap, (len(graph[u]), u))
    return [np.array(sorted(bag)) for bag in reversed(bags) if bag] + isolated


def variable_cliques(data: Series, constraints: Sequence[Poly], n: int) -> list[Array]:
    """Cliques that hold each term of the data and each constraint."""
    groups = {tuple(sorted(p.variables)) for p in constraints}
    if any(len(group) == n for group in groups):
        return [np.arange(n)]
    used = np.sort(np.where((data.degrees > 0) & (data.slots < n), data.slots, -1), axis=1)
    groups |= {tuple(v for v in row if v >= 0) for row in np.unique(used, axis=0).tolist()}
    edges = {pair for group in groups for pair in combinations(group, 2)}
    if 2 * len(edges) == n * (n - 1):
        return [np.arange(n)]
    return chordal_cliques(n, sorted(edges))


class SignSymmetry:
    """Monomials are in one class when every sign change that fixes the data treats them alike."""

    def __init__(self, data: Series, constraints: Iterable[Poly]) -> None:
        self._pivots: dict[int, int] = {}
        odd = np.where(data.degrees % 2 == 1, data.slots, -1)
        terms = [[v for v in row if v >= 0] for row in np.unique(odd, axis=0).tolist()]
        for term in sorted([*terms, *(m for p in constraints for m in p.terms)], key=len):
            if len(self._pivots) == data.n:
                break
            mask = 0
            for v in term:
                mask ^= 1 << v
            if mask := self._reduce(mask):
                self._pivots[mask.bit_length() - 1] = mask
        self.trivial = len(self._pivots) == data.n

    def _reduce(self, mask: int) -> int:
        """The canonical representative modulo the data's parities, by elimination over GF(2)."""
        rest = 0
        while mask:
            top = mask.bit_length() - 1
            rest |= 0 if top in self._pivots else 1 << top
            mask ^= self._pivots.get(top, 1 << top)
        return rest

    def classes(self, rows: Array, variables: Array) -> dict[int, list[int]]:
        """Row numbers by class; class 0 is unchanged by every symmetry."""
        images, found = [self._reduce(1 << int(v)) for v in variables], defaultdict(list)
        if not any(images):
            return {0: list(range(len(rows)))}
        labels = [0] * len(rows)
        for i, j in zip(*np.nonzero(rows % 2)):
            labels[i] ^= images[j]
        for i, label in enumerate(labels):
            found[label].append(i)
        return found


def term_cliques(bases: list[Array], weights: list[Array], support: Array) -> list[list[Array]]:
    """For each multiplier, the cliques of its basis. Bases and weights are given by their keys.

    Two elements are joined if their product with a term of the weight lies in the `support`, or
    is the square of an element with weight 1.
    """
    plain = [len(w) == 1 and not w[0] for w in weights]
    squares = [keys + keys for keys, is_plain in zip(bases, plain) if is_plain]
    support = np.unique(np.concatenate([support, *weights, *squares]))
    edges, terms = [], []
    for keys, weight in zip(bases, weights):
        i, j = np.triu_indices(len(keys), 1)
        products = (keys[i] + keys[j])[:, None] + weight
        linked = locate(support, products)[1].any(axis=1)
        edges.append(np.column_stack([i, j])[linked])
        terms.append(products[linked])

    def cliques(k: int) -> list[Array]:
        return chordal_cliques(len(bases[k]), map(tuple, edges[k].tolist()))

    found = {k: cliques(k) for k in np.flatnonzero(plain).tolist()}
    rest = [k for k in range(len(bases)) if k not in found]
    covered = [
        support,
        *(np.add.outer(bases[k][c], bases[k][c]).ravel() for k in found for c in found[k]),
    ]
    covered += [np.add.outer(bases[k] + bases[k], weights[k]).ravel() for k in rest]
    while (
        rest
    ):  # an edge with a term that nothing else has must be zero, and would leave H singular
        keys, counts = np.unique(
            np.concatenate([terms[k].ravel() for k in rest]), return_counts=True
        )
        shared = np.unique(np.concatenate([*covered, keys[counts > 1]]))
        keep = {k: locate(shared, terms[k])[1].all(axis=1) for k in rest}
        if all(mask.all() for mask in keep.values()):
            break
        for k, mask in keep.items():
            edges[k], terms[k] = edges[k][mask], terms[k][mask]
    return [found[k] if k in found else cliques(k) for k in range(len(bases))]


def newton_bases(
    bases: list[Array], variables: list[Array], weights: list[tuple[Array, Array]], support: Array
) -> list[Array]:
    """Drop each monomial whose Gram diagonal entry is forced to zero, until none is.

    That is so when a term outside the `support` arises only from diagonal entries, all with one
    sign. Without constraints, this ends inside half the Newton polytope.
    """
    while True:
        diagonal, signs, crossing = [], [], [support]
        for rows, own, (terms, values) in zip(bases, variables, weights):
            keys, shifts = keys_of(rows, own), keys_of(terms, own)
            i, j = np.triu_indices(len(rows), 1)
            crossing.append(((keys[i] + keys[j])[:, None] + shifts).ravel())
            diagonal.append((keys + keys)[:, None] + shifts)
            signs.append(np.tile(values > 0, len(rows)))
        squares, positive = np.concatenate([d.ravel() for d in diagonal]), np.concatenate(signs)
        crossing.append(np.intersect1d(squares[positive], squares[~positive]))
        free = np.unique(np.concatenate(crossing))
        keep = [locate(free, d)[1].all(axis=1) for d in diagonal]
        if all(k.all() for k in keep):
            return bases
        bases = [rows[k] for rows, k in zip(bases, keep)]
