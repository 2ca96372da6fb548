"""No trajectory of the Lorenz system has a larger mean of z**3 than its equilibria. See Goluskin,
"Bounding averages rigorously using semidefinite programming: mean moments of the Lorenz system"."""

import sympy as sp

import momentsip as ms

x, y, z, bound = sp.symbols("x y z bound")
space = ms.Reals([x, y, z])
V = ms.PolynomialVariable("V", space, 4)
rate = 10 * (y - x) * V.diff(x) + (28 * x - y - x * z) * V.diff(y) + (x * y - 8 * z / 3) * V.diff(z)

result = ms.Problem(minimize=bound, subject_to=[ms.ForAll(space, z**3 + rate <= bound)]).solve()
print(result)

assert result.proved and result.lower_bound <= 27**3 <= result.upper_bound
