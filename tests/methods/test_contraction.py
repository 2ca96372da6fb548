"""Contraction by linear programs never loses a point, and its bound is a bound."""

import numpy as np
import pytest
from flint import fmpq

from momentsip.algebra.exact import Poly, rational, to_float
from momentsip.algebra.region import Region
from momentsip.algebra.series import Series
from momentsip.methods.exchange import contraction
from momentsip.model.exact import Subproblem
from momentsip.verify.claims import Sublevel
from momentsip.verify.ledger import Ledger
from momentsip.verify.lemmas import Lemmas

MONOMIALS = [(), (0,), (1,), (0, 0), (0, 1), (1, 1), (0, 0, 1), (1, 1, 1, 1)]
SQUARE = [(fmpq(0), fmpq(1)), (fmpq(-1), fmpq(0))]
u, v = Poly.variable(0), Poly.variable(1)


def contract(region, objective):
    """The node that is left of the square, or None."""
    ledger = Ledger(Subproblem(region.within(SQUARE), objective), Lemmas(), 1e-7)
    for root in ledger.nodes():
        for node in ledger.submit(Sublevel(root, np.inf)).nodes:
            found = contraction.contract(ledger, node, np.inf)
            return found and found.node
    return None


@pytest.mark.parametrize("seed", range(25))
def test_random_regions(seed):
    rng = np.random.default_rng(seed)
    polys = [Poly(dict(zip(MONOMIALS, map(rational, rng.normal(size=8).tolist())))) for _ in "fgh"]
    points = np.mgrid[0:1:101j, -1:0:101j].reshape(2, -1).T
    values = Series.from_exact(polys, 2, False)(points)
    inside = (values[:, 1:] >= 0).all(axis=1)
    found = contract(Region(2, tuple(polys[1:])), polys[0])
    if found is None:
        assert not inside.any()
        return
    low, high = np.array([[to_float(end) for end in span] for span in found.box]).T
    assert ((low <= points[inside]) & (points[inside] <= high)).all()
    assert found.lower.proved <= values[inside, 0].min(initial=np.inf)


def test_it_contracts_and_excludes():
    found = contract(Region(2, (-u * v - 0.8,)), u)
    assert found.lower.proved == pytest.approx(0.8) and found.box[1][1] < fmpq(-79, 100)
    assert contract(Region(2, (-u * v - 0.8, v - u + 1.5)), u) is None
