"""The KT method: the first-order conditions of min f in a box are the MCP of F = ∇f.

An installed complementarity method solves that MCP. It knows nothing of f, so it may be drawn to
a saddle point or a maximum; one that is higher than the start is not reported as a minimum.
"""

import math

import attrs
import numpy as np

from taofw import InputError, Reason
from taofw.plugin import (
    Method,
    Needs,
    Operator,
    Options,
    Point,
    Problem,
    QuadraticProblem,
    Setup,
    Solves,
    State,
    Stop,
    Vector,
    option,
)

_ROUNDING = 1e-13  # The relative error that a long sum leaves in f.
_SAME_POINT = 1e-7  # About √ε: f cannot tell points near a minimum apart that are closer.


@attrs.frozen
class KtOptions(Options):
    """The KT method."""

    prefix = "tao_kt"

    method: str = option("tao_ssils", "The complementarity method that solves the conditions")


class Conditions(Problem):
    """The optimality conditions of a minimization problem, as a complementarity problem."""

    def __init__(self, minimization: Problem) -> None:
        super().__init__(minimization.space, minimization.counters)
        self.minimization = minimization
        self.traits = attrs.evolve(minimization.traits, complementarity=True, quadratic=False)
        self.box = minimization.box
        self.forget()

    def forget(self) -> None:
        self.latest = Point(np.full(self.space.local_size, math.nan), self.space.empty())
        """The last point that was evaluated, with its f."""

    def evaluate(self, point: Point, gradient: bool = True) -> None:
        np.copyto(self.latest.x, point.x)
        self.minimization.evaluate(self.latest)
        point.copy_from(self.latest)
        point.fun = 0.0 if point.fun < math.inf else math.inf

    def hessian(self, point: Point) -> Operator:
        return self.minimization.hessian(point)

    def quadratic(self) -> QuadraticProblem:
        raise InputError("-tao_kt_method must name a method that takes a nonlinear F")


@attrs.define(eq=False, kw_only=True)
class KtState(State):
    """The projection of the inner iterate into the box, with the values of the objective."""

    inner: State
    first_x: Vector
    first_fun: float


class Kt(Method[KtState]):
    """Solves the optimality conditions with a complementarity method, such as tao-mcp's."""

    solves = Solves.BOUNDED
    needs = Needs.HESSIAN
    feasible = False
    interior = True
    inner_products = "diagonal"
    option_classes = (KtOptions,)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        name = setup.read(KtOptions).method
        self.conditions = Conditions(self.problem)
        nested = self.problem.traits.complementarity
        inner = None if nested else setup.method(name, self.conditions)
        if inner is None or inner.solves is not Solves.COMPLEMENTARITY:
            raise InputError(
                f"-tao_kt_method takes a complementarity method such as tao_ssils, not {name}"
            )
        self.inner = inner

    def start(self, problem: Problem) -> KtState:
        start, conditions = problem.start, self.conditions
        conditions.box = problem.box
        conditions.start = Point(start.x.copy(), start.gradient.copy(), 0.0, has_gradient=True)
        inner = self.inner.start(conditions)
        return KtState.at(start, inner=inner, first_x=start.x.copy(), first_fun=start.fun)

    def step(self, state: KtState) -> None:
        self.conditions.forget()
        self.inner.step(state.inner)
        self._follow(state)

    def is_accurate(self, state: KtState) -> bool:
        return self.inner.is_accurate(state.inner)

    def confirm(self, state: KtState) -> None:
        self.inner.confirm(state.inner)
        self._follow(state)
        higher = state.fun - state.first_fun > _ROUNDING * abs(state.first_fun)
        distance = self.space.norm(state.x - state.first_x)
        if higher and distance > _SAME_POINT * self.space.norm(state.x):
            raise Stop(
                Reason.DIVERGED_NOT_CONVEX,
                f"the optimality conditions hold at a point where f = {state.fun:g}, which is "
                "higher than at the start: use a descent method such as tao_tron",
            )

    def _follow(self, state: KtState) -> None:
        """Bring the state to the inner iterate; f outside the box would flatter it."""
        x, latest = self.problem.box.project(state.inner.x.copy()), self.conditions.latest
        state.step_length = state.inner.step_length
        if self.space.all(x == state.x):
            return
        if self.space.any(x != latest.x):
            self.conditions.evaluate(Point(x, self.space.empty()))
        if latest.fun < math.inf:
            state.copy_from(latest)
