"""The verifier: the only code that decides a status or a bound.

Methods search freely and hand in `claims`. The `ledger` checks each against the exact statement,
and keeps what holds. Nearly every claim comes down to one of four things:

- a goal "this slack is nonnegative on that set" (`goals`), shown by a Putinar certificate (`gram`),
  by branch and bound on Taylor models (`subdivision`) or by a rational identity (`exact`);
- a true point of a set near a floating-point one (`points`);
- a nonnegative combination of valid inequalities that gives the cost (`duals`);
- the same on a box, with envelopes of products and functions as the inequalities (`spatial`).

What cannot be proved may pass the one check in `numerical`, and is labelled so.
"""
