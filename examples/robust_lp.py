"""A production plan that holds whichever five of each resource's coefficients are off by a fifth.

The budget set is that of Bertsimas and Sim, "The price of robustness".
"""

import numpy as np
import sympy as sp

import momentsip as ms

n, rng = 30, np.random.default_rng(0)
usage, profit = rng.uniform(1, 2, (3, n)), rng.uniform(1, 2, n)
amounts, errors = np.array(sp.symbols(f"x:{n}")), np.array(sp.symbols(f"e:{n}"))

budget = ms.Box(dict.fromkeys(errors, (-1, 1))) & (sum(map(sp.Abs, errors)) <= 5)
resources = [ms.ForAll(budget, row * (1 + errors / 5) @ amounts <= 12) for row in usage]
limits = ms.Box(dict.fromkeys(amounts, (0, 1))).constraints

result = ms.Problem(maximize=profit @ amounts, subject_to=[resources, limits]).solve()
print(result)

plan = result[amounts]
worst = usage @ plan + np.sort(usage * plan / 5)[:, -5:].sum(axis=1)
assert result.proved and abs(worst.max() - 12) < 1e-6
