"""The plugin API: all that a plugin may import from the core, besides `taofw` itself.

docs/plugins.md walks through it.
"""

from taofw._components.component import Component
from taofw._components.line_search import LineSearch, Objective, SearchResult
from taofw._components.linear_solver import (
    KSP,
    Goal,
    LinearSolverOptions,
    Outcome,
    Preconditioner,
    Solution,
)
from taofw._components.method import Method, Needs, Solves, State
from taofw._components.monitor import Monitor
from taofw._components.setup import Setup
from taofw._linalg.backend import Backend
from taofw._linalg.multigrid.hierarchy import Hierarchy
from taofw._linalg.operator import MatrixFree, Operator, Restriction, SubsetOptions
from taofw._linalg.space import EPSILON, Mask, Space, Vector
from taofw._linesearch.blind_step import blind_step
from taofw._options.declare import Options, option
from taofw._problem.box import Box
from taofw._problem.metric import Metric
from taofw._problem.point import Point
from taofw._problem.problem import Problem, Traits
from taofw._problem.quadratic import QuadraticProblem
from taofw._quasinewton.descent import QuasiNewton
from taofw._quasinewton.lbfgs import Lbfgs
from taofw._quasinewton.options import LbfgsOptions
from taofw._reasons import Stop
from taofw._registry.hookspecs import Recommendation, hookimpl
from taofw._registry.registry import register, unregister
from taofw._trustregion.options import TrustOptions
from taofw._trustregion.reduction import actual_reduction

__all__ = [
    "EPSILON",
    "KSP",
    "Backend",
    "Box",
    "Component",
    "Goal",
    "Hierarchy",
    "Lbfgs",
    "LbfgsOptions",
    "LineSearch",
    "LinearSolverOptions",
    "Mask",
    "MatrixFree",
    "Method",
    "Metric",
    "Monitor",
    "Needs",
    "Objective",
    "Operator",
    "Options",
    "Outcome",
    "Point",
    "Preconditioner",
    "Problem",
    "QuadraticProblem",
    "QuasiNewton",
    "Recommendation",
    "Restriction",
    "SearchResult",
    "Setup",
    "Solution",
    "Solves",
    "Space",
    "State",
    "Stop",
    "SubsetOptions",
    "Traits",
    "TrustOptions",
    "Vector",
    "actual_reduction",
    "blind_step",
    "hookimpl",
    "option",
    "register",
    "unregister",
]
