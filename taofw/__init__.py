"""The Toolkit for Advanced Optimization: large-scale minimization and complementarity solvers."""

from taofw._api.functions import methods, minimize, solve_mcp, solve_qp
from taofw._errors import InputError, InputTypeError, TaoError, TaoWarning
from taofw._problem.application import Application
from taofw._reasons import Reason
from taofw._solver.result import Result, Status
from taofw._solver.solver import Solver

__version__ = "0.1.0"

__all__ = [
    "Application",
    "InputError",
    "InputTypeError",
    "Reason",
    "Result",
    "Solver",
    "Status",
    "TaoError",
    "TaoWarning",
    "methods",
    "minimize",
    "solve_mcp",
    "solve_qp",
]
