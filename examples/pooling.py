"""Haverly's pooling problem: two crudes are mixed in a pool, and blended with a third into two
products with limits on sulphur. The pool's unknown quality makes it nonconvex."""

import sympy as sp

import momentsip as ms

a, b, quality = sp.symbols("a b quality", nonnegative=True)
pooled, direct = (sp.symbols(f"{name}:2", nonnegative=True) for name in ("pooled", "direct"))
prices, demands, limits = (9, 15), (100, 200), (2.5, 1.5)

constraints = [sp.Eq(a + b, sum(pooled)), sp.Eq(3 * a + b, quality * sum(pooled)), quality <= 3]
for p, d, demand, limit in zip(pooled, direct, demands, limits):
    constraints += [p + d <= demand, quality * p + 2 * d <= limit * (p + d)]
sales = sum(price * (p + d) for price, p, d in zip(prices, pooled, direct))

profit = sales - 6 * a - 16 * b - 10 * sum(direct)
result = ms.Problem(maximize=profit, subject_to=constraints).solve(verbose=True)
print(result)

assert result.proved and abs(result.value - 400) < 1e-9
