"""Two certificates for a damped particle in a potential well, whose slacks must vanish at its three
equilibria. The barrier is that of Prajna and Jadbabaie, "Safety verification of hybrid systems
using barrier certificates"."""

import sympy as sp

import momentsip as ms

x, y = sp.symbols("x y")
plane, disc = ms.Reals([x, y]), ms.Ball([x, y])


def rate(v):
    return v.diff(x) * y + v.diff(y) * (-x + x**3 / 3 - y)


V, size = ms.PolynomialVariable("V", disc, 4), x**2 + y**2
stable = [sp.Eq(V.at({x: 0, y: 0}), 0), ms.ForAll(disc, size <= V)]
lyapunov = ms.Problem(subject_to=[stable, ms.ForAll(disc, rate(V) <= -size / 10)]).solve()
print(lyapunov)

B = ms.PolynomialVariable("B", plane, 4)
initial, unsafe = ms.Ball([x, y], [1.5, 0], 0.5), ms.Ball([x, y], [-1, -1], 0.4)
apart = [ms.ForAll(initial, B <= 0), ms.ForAll(unsafe, B >= 1)]
barrier = ms.Problem(subject_to=[apart, ms.ForAll(plane, rate(B) <= 0)]).solve()
print(barrier)

assert lyapunov.proved and barrier.proved
assert barrier[B](1.5, 0) <= 0 < barrier[B](-1, -1)
