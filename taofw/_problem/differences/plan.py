"""Which derivatives of a problem come from differences."""

from taofw._linalg.backend import Backend
from taofw._problem.application import Application
from taofw._problem.differences.gradient import GradientDifferences
from taofw._problem.differences.matrix import MatrixDifferences
from taofw._problem.differences.options import DifferenceOptions
from taofw._problem.problem import Problem


class Differences:
    """What is missing or overridden, what may stand in for it, and the two approximations."""

    def __init__(
        self, problem: Problem, backend: Backend, app: Application, options: DifferenceOptions
    ) -> None:
        self.options = options
        exact_gradient = app.gradient or app.objective_and_gradient
        self.for_gradient = app.function is None and (options.fdgrad or not exact_gradient)
        asked = options.for_matrix
        self.for_hessian = asked or not (app.hessian or app.hessian_product or app.jacobian)
        self.may_do_gradient = options.fdgrad or app.finite_differences
        self.may_do_hessian = asked or app.finite_differences or app.sparsity is not None
        self.gradient = GradientDifferences(problem, central=options.fdgrad_type == "central")
        self.matrix = MatrixDifferences(problem, backend, app, options, noisy=self.for_gradient)
