"""The class min ½ Σ ρ(rᵢ(x)²), with or without bounds."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import attrs
import numpy as np

from tao_least_squares.cases import LeastSquaresCases
from tao_least_squares.jacobian_check import check_jacobian
from tao_least_squares.optimality import optimality_system, require_smooth_loss
from tao_least_squares.residuals import Residuals
from tao_least_squares.result import Fit, summarize
from taofw import Application, InputError, Reason, Result
from taofw.plugin import Declared, Needs, OptimalitySystem, OptionReader, Point, Solves, Stop

_MINIMIZERS = (Solves.UNCONSTRAINED, Solves.BOUNDED)


class LeastSquares(Residuals):
    """Nonlinear least squares. Minimizers with a gradient may be named; their Hessian is JᵀJ."""

    name = "least squares"
    title = "a least-squares problem"
    fields: ClassVar = {
        "residual": "-> vector",
        "jacobian": "-> matrix",
        "loss": "value",
        "f_scale": "value",
        "measurements": "value",
    }
    defined_by = ("residual",)
    cases = LeastSquaresCases

    @classmethod
    def describe(cls, method: Declared) -> tuple[str, str]:
        return cls.name, "residuals, Jacobian" if method.needs else "residuals"

    def load(self, application: Application, options: OptionReader) -> None:
        super().load(application, options)
        app, fd = application, self.options
        if app.preconditioning_matrix is not None:
            raise InputError(f"{self.title} takes no preconditioning_matrix: leave it out")
        if fd.fd_coloring and app.sparsity is None and app.matrix is None:
            raise InputError("-tao_fd_coloring needs the pattern of the Jacobian: give sparsity")
        if fd.test_hessian and self.differences_jacobian:
            raise InputError("-tao_test_jacobian has no Jacobian routine to test: give one")
        known = app.jacobian is not None or app.sparsity is not None or fd.for_matrix
        self.traits = attrs.evolve(self.traits, has_gradient=known, has_hessian=known)
        self._summary: tuple[Any, Any] = None, None

    def takes(self, method: Declared) -> bool:
        minimizes = method.solves in _MINIMIZERS and method.needs >= Needs.GRADIENT
        return minimizes or super().takes(method)

    def suits(self, method: Declared) -> bool:
        return super().takes(method)

    def remedy(self, method: Declared) -> str:
        return "tao_lm or tao_dfls"

    def objection(self, method: Declared, name: str) -> str | None:
        lacking = not (self.traits.has_gradient or self.application.finite_differences)
        if self.takes(method) and method.needs >= Needs.GRADIENT and lacking:
            return f"{name} needs the Jacobian: give a routine for it, its sparsity, or -tao_fd"
        return super().objection(method, name)

    def adopt(self, method: Declared, name: str, options: OptionReader) -> list[str]:
        for flag in ("fdgrad", "fdgrad_type", "fd_products", "test_gradient"):
            if f"tao_{flag}" in options.own:
                raise InputError(
                    f"-tao_{flag} has no effect on {self.title}: its differences are set by "
                    "-tao_fd, -tao_fd_coloring and -tao_fd_order, and tested by -tao_test_jacobian"
                )
        return ["differences for the Jacobian"] * (self.differences_jacobian and method.needs > 0)

    def begin(self, method: Declared) -> None:
        start = self.start
        self.evaluate(start, gradient=False)
        if start.fun == math.inf:
            raise Stop(Reason.DIVERGED_NAN, self._bad_residuals(start))
        self.memory.first_residual = self.space.max(np.abs(self.residual(start)))
        self.precision.epsilon = self.user.precision
        if method.needs >= Needs.GRADIENT or self.options.test_hessian:
            self.complete(start)
            if start.fun == math.inf:
                [(index, _)] = self.space.largest(self.model(start).norms)
                raise Stop(
                    Reason.DIVERGED_NAN,
                    f"column {index} of the Jacobian is NaN or infinite at the start: start "
                    "where the model has derivatives",
                )
            self.observe(start)
        if self.options.test_hessian:
            self.space.print(check_jacobian(self, start))

    def confirm(self, point: Point, *, solved: bool) -> None:
        # Printing a result must not communicate, so what it needs of other ranks is fetched now.
        if self.space.ranks > 1 and point.has_gradient and point.fun < math.inf:
            self._summary = self.residual(point), summarize(self, point, gather=True)

    def identity(self) -> Sequence[float]:
        return self.user.range.space.size, self.loss.signature

    def optimality_system(self, point: Point) -> OptimalitySystem:
        return optimality_system(self, point)

    def linearize(self, point: Point) -> OptimalitySystem:
        require_smooth_loss(self, point)
        return super().linearize(point)

    def result(self, point: Point, **common: Any) -> Result:
        values: Any = point.class_values or {}
        residual, summary = self._summary
        if point.has_gradient and residual is not values.get("residual"):
            summary = summarize(self, point, gather=False) if point.fun < math.inf else None
        jacobian = getattr(values, "jacobian", None) if point.has_gradient else None
        return Fit(
            residual=self.user.range.export(values["residual"].copy()) if values else None,
            jacobian=jacobian and (jacobian.exported() if jacobian.has_entries else values.given),
            uncertainty=summary if point.has_gradient else None,
            measurements=getattr(self.application, "measurements", None),
            **common,
        )

    def _bad_residuals(self, start: Point) -> str:
        residual, space = self.residual(start), self.user.range.space
        [(index, value)], count = space.largest(residual), space.count(~np.isfinite(residual))
        if not count:
            return f"the cost overflows at the start, where residual {index} is {value:.3g}"
        return (
            f"{count} of {space.size} residuals are NaN or infinite at the start, first residual "
            f"{index}: look for NaN in the data, or start where the model is defined"
        )
