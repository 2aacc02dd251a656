"""The Toolkit for Advanced Optimization: large-scale minimization and complementarity solvers."""

from taofw import problems
from taofw._api.autodiff import Autodiff
from taofw._api.differentiable.function import differentiable
from taofw._api.functions import methods, minimize, solve_mcp, solve_qp
from taofw._api.least_squares import least_squares
from taofw._api.manual.application import (
    TaoAppDestroy,
    TaoAppGetSolutionVec,
    TaoApplicationCreate,
    TaoAppSetConstraintRoutine,
    TaoAppSetFunctionVec,
    TaoAppSetGradientRoutine,
    TaoAppSetHessianMat,
    TaoAppSetHessianRoutine,
    TaoAppSetInitialSolutionVec,
    TaoAppSetJacobianMat,
    TaoAppSetJacobianRoutine,
    TaoAppSetMonitor,
    TaoAppSetObjectiveAndGradientRoutine,
    TaoAppSetObjectiveRoutine,
    TaoAppSetVariableBounds,
    TaoAppSetVariableBoundsRoutine,
)
from taofw._api.manual.constraints import (
    TaoAppSetEqualityConstraintsRoutine,
    TaoAppSetHessianEqualityRoutine,
    TaoAppSetHessianInequalityRoutine,
    TaoAppSetInequalityConstraintsRoutine,
    TaoAppSetJacobianEqualityRoutine,
    TaoAppSetJacobianInequalityRoutine,
)
from taofw._api.manual.least_squares import (
    TaoAppSetJacobianResidualRoutine,
    TaoAppSetResidualRoutine,
)
from taofw._api.manual.program import TaoFinalize, TaoInitialize
from taofw._api.manual.settings import (
    TaoCreate,
    TaoDestroy,
    TaoGetMethod,
    TaoGetTolerances,
    TaoLMVMSetSize,
    TaoSelectSubset,
    TaoSetConvergenceTest,
    TaoSetFunctionLowerBound,
    TaoSetGradientTolerances,
    TaoSetLineSearch,
    TaoSetMaximumFunctionEvaluations,
    TaoSetMaximumIterates,
    TaoSetMethod,
    TaoSetMonitor,
    TaoSetOptions,
    TaoSetOptionsPrefix,
    TaoSetTolerances,
    TaoSetTrustRegionRadius,
    TaoSetTrustRegionTolerance,
)
from taofw._api.manual.solving import (
    TaoGetConvergenceHistory,
    TaoGetDualVariables,
    TaoGetGradient,
    TaoGetSolution,
    TaoGetSolutionStatus,
    TaoGetTerminationReason,
    TaoGetTrustRegionRadius,
    TaoSetTerminationReason,
    TaoSolveApplication,
    TaoView,
)
from taofw._api.petsc_routines import TaoAppGetKSP, TaoGetLinearSolver
from taofw._api.scipy_adapter import scipy_method
from taofw._errors import InputError, InputTypeError, SensitivityError, TaoError, TaoWarning
from taofw._problem.application import Application
from taofw._problem.result import Result, Status
from taofw._reasons import Reason
from taofw._solver.sensitivity.products import Sensitivity
from taofw._solver.solver import Solver

__version__ = "0.1.0"

# The manual's spellings.
TAO_NULL = None
TaoTerminateReason = Reason

__all__ = [
    "TAO_NULL",
    "Application",
    "Autodiff",
    "InputError",
    "InputTypeError",
    "Reason",
    "Result",
    "Sensitivity",
    "SensitivityError",
    "Solver",
    "Status",
    "TaoAppDestroy",
    "TaoAppGetKSP",
    "TaoAppGetSolutionVec",
    "TaoAppSetConstraintRoutine",
    "TaoAppSetEqualityConstraintsRoutine",
    "TaoAppSetFunctionVec",
    "TaoAppSetGradientRoutine",
    "TaoAppSetHessianEqualityRoutine",
    "TaoAppSetHessianInequalityRoutine",
    "TaoAppSetHessianMat",
    "TaoAppSetHessianRoutine",
    "TaoAppSetInequalityConstraintsRoutine",
    "TaoAppSetInitialSolutionVec",
    "TaoAppSetJacobianEqualityRoutine",
    "TaoAppSetJacobianInequalityRoutine",
    "TaoAppSetJacobianMat",
    "TaoAppSetJacobianResidualRoutine",
    "TaoAppSetJacobianRoutine",
    "TaoAppSetMonitor",
    "TaoAppSetObjectiveAndGradientRoutine",
    "TaoAppSetObjectiveRoutine",
    "TaoAppSetResidualRoutine",
    "TaoAppSetVariableBounds",
    "TaoAppSetVariableBoundsRoutine",
    "TaoApplicationCreate",
    "TaoCreate",
    "TaoDestroy",
    "TaoError",
    "TaoFinalize",
    "TaoGetConvergenceHistory",
    "TaoGetDualVariables",
    "TaoGetGradient",
    "TaoGetLinearSolver",
    "TaoGetMethod",
    "TaoGetSolution",
    "TaoGetSolutionStatus",
    "TaoGetTerminationReason",
    "TaoGetTolerances",
    "TaoGetTrustRegionRadius",
    "TaoInitialize",
    "TaoLMVMSetSize",
    "TaoSelectSubset",
    "TaoSetConvergenceTest",
    "TaoSetFunctionLowerBound",
    "TaoSetGradientTolerances",
    "TaoSetLineSearch",
    "TaoSetMaximumFunctionEvaluations",
    "TaoSetMaximumIterates",
    "TaoSetMethod",
    "TaoSetMonitor",
    "TaoSetOptions",
    "TaoSetOptionsPrefix",
    "TaoSetTerminationReason",
    "TaoSetTolerances",
    "TaoSetTrustRegionRadius",
    "TaoSetTrustRegionTolerance",
    "TaoSolveApplication",
    "TaoTerminateReason",
    "TaoView",
    "TaoWarning",
    "differentiable",
    "least_squares",
    "methods",
    "minimize",
    "problems",
    "scipy_method",
    "solve_mcp",
    "solve_qp",
]
