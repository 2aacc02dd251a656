"""The quadratic model of f at an iterate, and its inexact minimization by a KSP."""

import math
from typing import ClassVar

import attrs

from tao_unconstrained.newton.lagging import Lagging
from tao_unconstrained.newton.preconditioners import AbsoluteDiagonal, ScaleOptions, Secant, build
from taofw import InputError, Reason
from taofw.plugin import (
    Component,
    Goal,
    LinearSolverOptions,
    Operator,
    Outcome,
    Point,
    Setup,
    Solution,
    Stop,
    Vector,
    forcing_term,
)

ADVICE = (
    "the tolerance may be below what rounding allows, or a derivative wrong "
    "(-tao_test_gradient, -tao_test_hessian)"
)

_ROUNDING = 1e-14  # A relative change in x or f of some tens of ε is no progress.
_FUTILE_STEPS = 4  # The gradient may still fall in the first few of those.
_BLIND_STEPS = 20  # Enough gradient steps to cross a singularity of the Hessian.
_SMALL = 200  # Up to this size, an accurate solve of an assembled system takes milliseconds.
_EXACT = 1e-10  # The relative residual of such a solve: about what CG attains.
_LOOSEST = 0.1  # A looser solve saves less than the Hessian of a further iteration costs.
_TIGHTEST = 1e-4  # Two such steps meet the usual tolerances; a tighter one oversolves.
_BREAKDOWNS = "linear breakdowns"


@attrs.define
class _Memory:
    retired_fields: ClassVar = ("first_gnorm",)

    last_gnorm: float = 0.0
    lowest_fun: float = math.inf
    blind_steps: int = 0
    """Successive steps for which the linear solver broke down at once."""
    futile_steps: int = 0
    """Successive steps that changed neither x nor f by more than rounding."""


class NewtonModel(Component):
    """The quadratic model, with its linear solver."""

    memory: _Memory

    def __init__(
        self, setup: Setup, options: LinearSolverOptions, scaling: type[ScaleOptions]
    ) -> None:
        super().__init__(setup)
        self.is_small = self.space.size <= _SMALL
        self.ksp_name, pc_name = setup.linear_solver_names(options)
        if self.ksp_name == "lu":
            if pc_name != "none" and setup.given(f"{options.prefix}_pc_type"):
                raise InputError(
                    f"the KSP lu takes no preconditioner: leave out -{options.prefix}_pc_type"
                )
            pc_name = "none"
        automatic = pc_name == "auto"
        self._plain = plain = build(setup, "bfgs" if automatic else pc_name, scaling)
        self._lagging: Lagging | None = None
        # PETSc has its own options for reusing a preconditioner.
        if automatic or (plain.costly and pc_name != "petsc"):
            parts = (setup.preconditioner("auto"), plain) if automatic else (plain, None)
            self._lagging = setup.build(Lagging, *parts, label="reuse of the preconditioner")
        self.ksp = setup.ksp(self.ksp_name, self._lagging or plain)

    def reset(self, recycle: bool) -> None:
        self.memory = _Memory()

    def expand(self, point: Point, perturbation: float = 0.0) -> None:
        """Evaluate the Hessian at `point`, and prepare to solve with it, perturbed."""
        self._gradient, self.gnorm = point.gradient, self.problem.metric.dual_norm(point.gradient)
        if not 0 < self.gnorm < math.inf:
            raise Stop(Reason.DIVERGED_STALLED, f"no step follows from gnorm = {self.gnorm:g}")
        self._require_progress()
        reduction = self.gnorm / (self.memory.last_gnorm or self.gnorm)
        self.memory.last_gnorm, self._blind = self.gnorm, False
        if self._lagging:
            self._lagging.restore()
        self._hessian = hessian = self.problem.hessian(point)
        self._rtol = forcing_term(reduction, loosest=_LOOSEST, tightest=_TIGHTEST)
        if hessian.has_entries and self.is_small:
            self._rtol = _EXACT
        self._usable = all(map(_is_finite, filter(None, (hessian, hessian.stand_in))))
        if not self._usable:
            return
        shift = perturbation and perturbation * self.weights()
        if isinstance(self._plain, AbsoluteDiagonal):
            self._plain.scale_by(hessian, shift)
        if self._lagging:
            self._lagging.locate(point, shift)
        self.ksp.prepare(hessian.shifted(shift) if perturbation else hessian)

    def minimize(self, radius: float = math.inf) -> Solution:
        """Newton's step within `radius`; no step at all if the Hessian is not finite."""
        solution = Solution(self.space.zeros(), Outcome.BREAKDOWN, 0, 0.0, 0.0)
        if self._usable:
            metric = self.problem.metric
            goal = Goal(
                rtol=self._rtol,
                max_iterations=min(20 * self.space.size, 10_000),
                radius=radius,
                weights=self.weights() if metric.is_diagonal else None,
            )
            rhs, lagging = -self._gradient, self._lagging
            solution = lagging.solve(self.ksp, rhs, goal) if lagging else self.ksp.solve(rhs, goal)
        if solution.outcome is Outcome.BREAKDOWN:
            self.problem.counters.counts[_BREAKDOWNS] += 1
            self._blind = solution.iterations == 0
        return solution

    def weights(self) -> Vector | float:
        """The diagonal of the inner product; of one known by its inverse, its size along g."""
        metric = self.problem.metric
        if metric.is_diagonal:
            return 1.0 if metric.weights is None else metric.weights
        return self.space.norm(self.steepest_descent()) ** -2

    def steepest_descent(self) -> Vector:
        """The direction of unit length in which f falls fastest."""
        return self.problem.metric.riesz(self._gradient) / -self.gnorm

    def scaled_descent(self) -> Vector:
        """The preconditioned steepest descent direction."""
        if not self._usable:
            return self.steepest_descent()
        return -self.ksp.preconditioner.apply(self._gradient)

    def curvature(self, direction: Vector) -> float:
        """dᵀHd; zero if that is not finite."""
        curvature = self.space.dot(direction, self._hessian.multiply(direction))
        return curvature if math.isfinite(curvature) else 0.0

    def radius_unit(self) -> float:
        """The radius that lets the KSP descend as far as a unit length of the inner product."""
        if not self._usable or (self.ksp_name == "stcg" and self.problem.metric.is_diagonal):
            return 1.0
        square = -self.space.dot(self._gradient, self.scaled_descent())
        return self.gnorm / math.sqrt(square) if 0 < square < math.inf else 1.0

    def move(self, point: Point, trial: Point) -> None:
        """Take `point` to the complete `trial`, and let the preconditioner learn from the step."""
        memory, step = self.memory, trial.x - point.x
        moved, size = self.space.dots((step, step), (point.x, point.x))
        fell = trial.fun + _ROUNDING * abs(trial.fun) < memory.lowest_fun
        memory.futile_steps = 0 if fell or moved > _ROUNDING**2 * size else memory.futile_steps + 1
        memory.blind_steps = memory.blind_steps + 1 if self._blind else 0
        memory.lowest_fun = min(memory.lowest_fun, trial.fun)
        if isinstance(self._plain, Secant):
            self._plain.matrix.update(step, trial.gradient - point.gradient)
        point.swap(trial)

    def diagnose(self) -> str:
        if not (count := self.problem.counters.counts[_BREAKDOWNS]):
            return ""
        return (
            f"{count} linear solves broke down: check that the Hessian is finite "
            "(-tao_test_hessian) and the preconditioner positive definite"
        )

    def _require_progress(self) -> None:
        if (count := self.memory.blind_steps) >= _BLIND_STEPS:
            raise Stop(Reason.DIVERGED_NAN, f"the Hessian was of no use {count} times in a row")
        if self.memory.futile_steps >= _FUTILE_STEPS:
            raise Stop(Reason.DIVERGED_STALLED, f"the steps are lost in rounding: {ADVICE}")


def _is_finite(matrix: Operator) -> bool:
    """Whether all known entries are; a preconditioner's set-up may not survive others."""
    space = matrix.space
    return not matrix.has_entries or math.isfinite(space.sum(matrix.multiply(space.zeros()).sum()))
