"""Sums of squares as such: a decomposition, a refusal, and the best bound that they give."""

import sympy as sp

import momentsip as ms

x, y, level = sp.symbols("x y level")

p = 2 * x**4 + 2 * x**3 * y - x**2 * y**2 + 5 * y**4
squares = ms.sos_decomposition(p)
print(p, "=", " + ".join(f"{c} * ({q})**2" for c, q in squares.terms))
assert squares.exact and sp.expand(sum(c * q**2 for c, q in squares.terms)) == p

motzkin = x**4 * y**2 + x**2 * y**4 - 3 * x**2 * y**2 + 1
assert ms.sos_decomposition(motzkin) is None  # though it is nonnegative

result = ms.Problem(maximize=level, subject_to=[ms.SOS(x * y - level, ms.Ball([x, y]))]).solve()
print(result)
assert result.status == "optimal" and abs(result.value + 0.5) < 1e-7
