"""The index points of a scaled program's blocks, as its discretization asks for them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from momentsip.algebra.dense import Array
from momentsip.local.multistart import Multistart
from momentsip.reductions.program import LinearSIP
from momentsip.verify.claims import IndexPoint

Site = tuple[int, Array]  # a block's number, and a point of its domain


class BlockSites:
    """The index points of a scaled program, for its discretization."""

    def __init__(self, program: LinearSIP, multistarts: list[Multistart]) -> None:
        self.blocks, self.multistarts = program.blocks, multistarts
        self.width = program.count + 1

    def rows(self, sites: Sequence[Site]) -> Array:
        rows, owners = np.zeros((len(sites), self.width)), np.array([i for i, _ in sites])
        for i in np.unique(owners):
            own = np.flatnonzero(owners == i).tolist()
            rows[own] = self.blocks[i].rows(np.array([sites[k][1] for k in own]))
        return rows

    def exact(self, site: Site, snap: bool) -> IndexPoint:
        return self.blocks[site[0]].index_point(site[1], snap)

    def freedom(self, site: Site) -> int:
        return len(self.multistarts[site[0]].face(site[1])[1])

    def neighbours(self, site: Site, distance: float) -> list[Site]:
        return [(site[0], u) for u in self.multistarts[site[0]].along_face(site[1], distance)]

    def around(self, sites: Sequence[Site]) -> list[Site]:
        """At several distances, into the set as well."""
        out: list[Site] = []
        for i, multistart in enumerate(self.multistarts):
            own = [u for k, u in sites if k == i][: max(1, 2000 // multistart.n**2)]
            distances = (1e-6, 1e-4, 1e-2) if multistart.n < 4 else (1e-4,)
            out += [(i, u) for u in (multistart.around(np.array(own), distances) if own else ())]
        return out

    def spread(self, w: Array) -> list[Site]:
        out: list[Site] = []
        for i, (block, multistart) in enumerate(zip(self.blocks, self.multistarts)):
            if multistart.exhaustive and not multistart.is_point:
                half = block.degree + 4
                points = np.sin(np.arange(-half, half + 1) / half * np.pi / 2)[:, None]
            else:
                slack = block.data.combine(np.append(w, 1.0))
                points = multistart.with_vectors(slack, multistart.samples, multistart.size)
            out += [(i, u) for u in points]
        return out

    def violated(self, w: Array, near: Sequence[Site]) -> list[Site]:
        out: list[Site] = []
        for i, (block, multistart) in enumerate(zip(self.blocks, self.multistarts)):
            starts = [np.array([u for k, u in near if k == i]).reshape(-1, multistart.n)]
            minima = multistart.minima(block.data.combine(np.append(w, 1.0)), starts, 8)
            cuts = minima.points[minima.values < -1e-13]
            if block.vanishes_at_centre:  # the cuts that count are the limits towards that point
                cuts = np.vstack([cuts, multistart.onto(np.kron(10.0 ** -np.c_[1:5], cuts))])
            out += [(i, u) for u in cuts]
        return out

    def scattered(self, w: Array, near: Sequence[Site], count: int, seed: int) -> list[Site]:
        """Local minimizers from so many starts in each set, with the starts and with neighbours."""
        out: list[Site] = []
        for i, (block, multistart) in enumerate(zip(self.blocks, self.multistarts)):
            slack = block.data.combine(np.append(w, 1.0))
            known = np.array([u for k, u in near if k == i]).reshape(-1, multistart.n)
            out += [(i, u) for u in multistart.scattered(slack, known, count, seed)]
        return out
