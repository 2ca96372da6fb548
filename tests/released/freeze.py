"""Writes the fixtures of a release: `python tests/released/freeze.py NAME`, on that release."""

import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import sympy as sp

import momentsip as ms

x, y, s, t = sp.symbols("x y s t")


def objects():
    """One of each public kind, by name. Relaxations cannot be pickled."""
    unit = ms.Interval(t, 0, 1)
    p = ms.PolynomialVariable("p", unit, 2)
    above = ms.ForAll(unit, p >= t**3)
    linear = ms.Problem(minimize=p.integral() + x, subject_to=[above, sp.Abs(x - 0.3) <= 0.1])
    polynomial = ms.Problem(minimize=x * y, subject_to=[x**2 + y**2 <= 2])
    result, moments = linear.solve(), ms.MomentSequence.from_atoms([t], [[0], [1]], [1, 2], 4)
    disc = ms.ForAll(ms.Ball([s, t]), x >= s + t)
    relaxed = ms.Problem(minimize=x, subject_to=[disc]).relax(2).solve()
    return {
        "interval": unit,
        "box": ms.Box({s: (0, sp.oo), t: (-1, 1)}),
        "ball": ms.Ball([s, t], [1, 0], 2),
        "sphere": ms.Sphere([s, t]),
        "simplex": ms.Simplex([s, t]),
        "semialgebraic": ms.SemialgebraicSet([s, t], [s**2 <= t, t <= 1]),
        "union": unit | ms.Interval(t, 2, 3),
        "for_all": above,
        "psd": ms.PSD([[x, 1], [1, y]]),
        "polynomial_variable": p,
        "function": ms.function(np.exp, t),
        "linear_problem": linear,
        "polynomial_problem": polynomial,
        "result": result,
        "polynomial_result": polynomial.solve(),
        "infeasible_result": ms.Problem(minimize=x, subject_to=[x >= 1, x <= 0]).solve(),
        "status": result.status,
        "record": result.history[0],
        "active_set": result.active_set(above),
        "polynomial": result[p],
        "certificate": polynomial.solve().certify(-2),
        "moment_sequence": moments,
        "relaxation_moments": relaxed.moments(disc),
        "gram": relaxed.gram(disc),
        "atoms": moments.atoms(),
        "nonnegativity": ms.certify_nonnegative(sp.exp(t) - t, unit),
        "approximation": ms.approximate(t**2, unit, 1),
        "rational_approximation": ms.approximate(sp.exp(t), unit, (1, 1)),
        "design": ms.optimal_design([1, t], unit),
        "moment": ms.Moment(homogenize=False, schmudgen=2),
        "exchange": ms.Exchange(rounds=50),
        "joint_marginal": ms.JointMarginal(order=2),
        "cubic": ms.Cubic(knots=9),
        "linear": ms.Linear(knots=9),
        "error": ms.ModelError("a message"),
    }


def signatures():
    """The parameters of each public callable and method, and the other public attributes."""

    def parameters(f):
        try:
            found = inspect.signature(f).parameters.values()
        except (TypeError, ValueError):
            return None
        return [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found
        ]

    out = {}
    for name in ms.__all__:
        item = getattr(ms, name)
        out[name] = None if name == "Status" else parameters(item)
        for owner in inspect.getmro(item) if inspect.isclass(item) else ():
            for member in vars(owner) if owner.__module__.startswith("momentsip") else ():
                if not member.startswith("_"):
                    own = getattr(item, member)
                    out[f"{name}.{member}"] = parameters(own) if inspect.isroutine(own) else None
    return out


if __name__ == "__main__":
    folder = Path(__file__).with_name(sys.argv[1])
    folder.mkdir()
    for name, item in objects().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(item, protocol=4))
    lines = (f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(signatures().items()))
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
