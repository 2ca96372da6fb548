"""The line above a bifolium with the lowest intercept: Example 4.3 of Guo, "Semidefinite
programming relaxations for linear semi-infinite polynomial programming"."""

import sympy as sp

import momentsip as ms

x1, x2, y1, y2 = sp.symbols("x1 x2 y1 y2")
S = ms.SemialgebraicSet([y1, y2], [(y1 + 5 * y2) * y1**2 >= (y1**2 + y2**2) ** 2])
above = ms.ForAll(S, x1 * y1 + x2 >= y2)

result = ms.Problem(minimize=x2, subject_to=[above]).solve(verbose=True)
print(result)

assert result.status == "optimal" and result.proved
assert abs(result.value - 125 / 104) < 1e-9
assert len(result.active_set(above).points) == 2
