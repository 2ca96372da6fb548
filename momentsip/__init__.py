"""Semi-infinite and polynomial optimization by moment and sum-of-squares hierarchies."""

from momentsip import _stored as _stored
from momentsip.algebra.moments import MomentSequence, localizing_matrix, moment_matrix
from momentsip.algebra.polynomial import Polynomial
from momentsip.applications.approximation import Approximation, approximate
from momentsip.applications.design import Design, optimal_design
from momentsip.applications.squares import Decomposition, sos_decomposition
from momentsip.batch import solve_many
from momentsip.certify.certificate import Certificate
from momentsip.certify.nonnegative import Nonnegativity, certify_nonnegative
from momentsip.errors import (
    EmptySetWarning,
    ModelError,
    MomentSIPError,
    ProblemTooLargeError,
    SolverError,
)
from momentsip.methods.exchange import Exchange
from momentsip.methods.joint_marginal import JointMarginal, value_function
from momentsip.methods.knots import Cubic, Linear
from momentsip.methods.moment import Moment
from momentsip.methods.progress import Status
from momentsip.model.atoms import PolynomialVariable, function, polynomial_matrix
from momentsip.model.constraints import PSD, ForAll
from momentsip.model.measures import Measure
from momentsip.model.sets import Ball, Box, Interval, Reals, SemialgebraicSet, Simplex, Sphere
from momentsip.model.sos import SOS
from momentsip.problem import Problem, homogenize
from momentsip.relaxation import Relaxation
from momentsip.result import Estimate, Result

__version__ = "0.2.0"

__all__ = [
    "PSD",
    "SOS",
    "Approximation",
    "Ball",
    "Box",
    "Certificate",
    "Cubic",
    "Decomposition",
    "Design",
    "EmptySetWarning",
    "Estimate",
    "Exchange",
    "ForAll",
    "Interval",
    "JointMarginal",
    "Linear",
    "Measure",
    "ModelError",
    "Moment",
    "MomentSIPError",
    "MomentSequence",
    "Nonnegativity",
    "Polynomial",
    "PolynomialVariable",
    "Problem",
    "ProblemTooLargeError",
    "Reals",
    "Relaxation",
    "Result",
    "SemialgebraicSet",
    "Simplex",
    "SolverError",
    "Sphere",
    "Status",
    "approximate",
    "certify_nonnegative",
    "function",
    "homogenize",
    "localizing_matrix",
    "moment_matrix",
    "optimal_design",
    "polynomial_matrix",
    "solve_many",
    "sos_decomposition",
    "value_function",
]
