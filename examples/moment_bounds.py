"""What a mean and a variance say about a tail: Cantelli's bound, and the law that attains it."""

import sympy as sp

import momentsip as ms

t = sp.Symbol("t")
tail, rest = ms.Measure("tail", ms.Interval(t, 4, 5)), ms.Measure("rest", ms.Interval(t, 0, 5))
moments = [1, 1, sp.Rational(5, 4)]  # mean 1, variance 1/4
known = [sp.Eq(tail.integral(t**k) + rest.integral(t**k), m) for k, m in enumerate(moments)]

result = ms.Problem(maximize=tail.integral(), subject_to=known).solve()
print(result)
print(result[tail], result[rest], sep="\n")

assert result.proved and abs(result.value - 1 / 37) < 1e-9
