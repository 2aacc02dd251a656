"""The plugin API: all that a plugin may import from the core, besides `taofw` itself.

docs/plugins.md walks through it.
"""

from taofw._algorithms.curvature import negative_curvature
from taofw._algorithms.forcing import forcing_term
from taofw._algorithms.linesearch.blind_step import blind_step
from taofw._algorithms.preconditioners.policy import LinearTask, Policy
from taofw._algorithms.quasinewton.descent import QuasiNewton
from taofw._algorithms.quasinewton.lbfgs import Lbfgs
from taofw._algorithms.quasinewton.options import LbfgsOptions
from taofw._algorithms.sweeps.iteration import Momentum, Sweeps
from taofw._algorithms.trustregion.options import TrustOptions
from taofw._algorithms.trustregion.reduction import actual_reduction
from taofw._linalg.backend import Backend
from taofw._linalg.linear_map import LinearMap
from taofw._linalg.multigrid.hierarchy import Hierarchy
from taofw._linalg.operator import MatrixFree, Operator, Restriction, SubsetOptions
from taofw._linalg.space import EPSILON, Mask, Space, Vector
from taofw._optimality.certificates import Polyhedron
from taofw._options.declare import Options, option
from taofw._options.reader import OptionReader
from taofw._plugins.component import Component
from taofw._plugins.factorization import Cost, Factorization, Inertia
from taofw._plugins.hookspecs import Recommendation, hookimpl
from taofw._plugins.line_search import LineSearch, Objective, SearchResult
from taofw._plugins.linear_solver import (
    KSP,
    Goal,
    LinearSolverOptions,
    Outcome,
    Preconditioner,
    Solution,
)
from taofw._plugins.method import Method, State
from taofw._plugins.monitor import Monitor
from taofw._plugins.registry import register, unregister
from taofw._plugins.setup import Setup
from taofw._problem.box import Box
from taofw._problem.cases import Cases
from taofw._problem.classes.minimization import Minimization
from taofw._problem.classes.quadratic import QuadraticProgram
from taofw._problem.declarations import Declared, Needs, Solves
from taofw._problem.differences.jacobian import JacobianDifferences
from taofw._problem.differences.noise import measure_noise
from taofw._problem.differences.options import DifferenceOptions
from taofw._problem.differences.stencil import directional_derivative
from taofw._problem.metric import Metric
from taofw._problem.optimality_system import (
    ConstraintRows,
    Datum,
    Linearization,
    OptimalitySystem,
    ResidualRows,
)
from taofw._problem.planted import Planted
from taofw._problem.point import Point
from taofw._problem.problem import Problem, Traits
from taofw._problem.problem_class import ProblemClass
from taofw._problem.quadratic import QuadraticProblem
from taofw._reasons import Stop

__all__ = [
    "EPSILON",
    "KSP",
    "Backend",
    "Box",
    "Cases",
    "Component",
    "ConstraintRows",
    "Cost",
    "Datum",
    "Declared",
    "DifferenceOptions",
    "Factorization",
    "Goal",
    "Hierarchy",
    "Inertia",
    "JacobianDifferences",
    "Lbfgs",
    "LbfgsOptions",
    "LineSearch",
    "LinearMap",
    "LinearSolverOptions",
    "LinearTask",
    "Linearization",
    "Mask",
    "MatrixFree",
    "Method",
    "Metric",
    "Minimization",
    "Momentum",
    "Monitor",
    "Needs",
    "Objective",
    "Operator",
    "OptimalitySystem",
    "OptionReader",
    "Options",
    "Outcome",
    "Planted",
    "Point",
    "Policy",
    "Polyhedron",
    "Preconditioner",
    "Problem",
    "ProblemClass",
    "QuadraticProblem",
    "QuadraticProgram",
    "QuasiNewton",
    "Recommendation",
    "ResidualRows",
    "Restriction",
    "SearchResult",
    "Setup",
    "Solution",
    "Solves",
    "Space",
    "State",
    "Stop",
    "SubsetOptions",
    "Sweeps",
    "Traits",
    "TrustOptions",
    "Vector",
    "actual_reduction",
    "blind_step",
    "directional_derivative",
    "forcing_term",
    "hookimpl",
    "measure_noise",
    "negative_curvature",
    "option",
    "register",
    "unregister",
]
