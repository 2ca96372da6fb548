"""The largest sublevel set of a quadratic Lyapunov function that the origin attracts, for the
Van der Pol oscillator in reversed time. The true region is the inside of its limit cycle."""

import numpy as np
import sympy as sp
from scipy.integrate import solve_ivp

import momentsip as ms

x, y, level = sp.symbols("x y level")
field = [-y, x + (x**2 - 1) * y]
energy = 3 * x**2 / 2 - x * y + y**2

inside = ms.SemialgebraicSet([x, y], [energy <= level])
falls = ms.ForAll(inside, energy.diff(x) * field[0] + energy.diff(y) * field[1] <= 0)
result = ms.Problem(maximize=level, subject_to=[falls, level >= 0, level <= 10]).solve()
print(result)

flow = sp.lambdify([x, y], field)
times = np.linspace(-40, -48, 400)
cycle = solve_ivp(lambda _, p: flow(*p), (0, -48), [2, 0], t_eval=times, rtol=1e-8).y
assert result.proved and sp.lambdify([x, y], energy)(*cycle).min() > result.value

ax = result.plot(energy <= level, over=ms.Box({x: (-3, 3), y: (-3, 3)}))
ax.plot(*cycle, color="black")
ax.figure.savefig("region.png")
