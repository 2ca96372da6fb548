"""Lower bounds by spatial branch and bound, in floating point with every rounding accounted for.

A problem is read as a `graph`: each product and each function of one argument gets a column of
its own, and all else is linear rows (McCormick, *Computability of global solutions to factorable
nonconvex programs*). A `cell` is a box in these columns. On it, `envelopes` and further `cuts` are
valid rows, so any multipliers give a bound, and `propagation` shrinks the box.
"""
