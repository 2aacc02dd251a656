"""The cheap start: accelerated sweeps, for as long as the policy finds nothing better."""

import functools
import math

import attrs

from tao_bound.convexity import Curvature
from taofw.plugin import (
    Goal,
    LinearTask,
    Mask,
    Momentum,
    Outcome,
    Point,
    Policy,
    Sweeps,
)

_CG_RATE = math.log(10) / 2  # Iterations for a digit, over the root of the condition number.
_PER_STEP = 100  # Then the gradient is computed afresh, and monitors and limits have their turn.
_ITERATIONS_PER_SWEEP = 2  # A sweep does at least as much as this many steps of Jacobi CG.


class Smoothing:
    """The sweeps on the problem of `curvature`. They tell `policy` their rate."""

    def __init__(self, curvature: Curvature, policy: Policy) -> None:
        self._curvature, self._policy, self._problem = curvature, policy, curvature.problem

    @functools.cached_property
    def _sweeps(self) -> Sweeps:
        return Sweeps(self._problem.matrix)

    def foresee(self, point: Point, momentum: Momentum | None) -> None:
        """A smooth gradient shows for one product that the cheap iteration would be slow."""
        problem, scale = self._problem, self._curvature.scale
        gradient = problem.box.projected_gradient(point.x, point.gradient)
        pairs = (gradient, problem.matrix.multiply(gradient)), (gradient, scale * gradient)
        curvature, size = problem.space.dots(*pairs)
        condition = 2 * size / curvature if curvature > 0 else 1.0  # A lower bound, for Jacobi.
        rate = momentum.foresee(condition) if momentum else _CG_RATE * math.sqrt(condition)
        self._policy.observe(self._policy.CHEAP, rate)

    def advance(
        self, start: Point, momentum: Momentum, digits: float, task: LinearTask, end: Point
    ) -> bool:
        """Write the next iterate to `end`; False if the matrix has proved to be not definite."""
        problem, policy, before = self._problem, self._policy, momentum.iterations
        size = problem.space.norm(problem.box.projected_gradient(start.x, start.gradient))
        target, allowance = size * 10**-digits, policy.allowance(task) * digits / task.digits
        limits = {"target": target, "allowance": allowance}
        x = self._sweeps.run(start.x, start.gradient, problem.box, momentum, _PER_STEP, **limits)
        for name in ("linear iterations", "iterations with sweeps"):
            problem.counters.counts[name] += momentum.iterations - before
        policy.observe(policy.CHEAP, momentum.rate)
        if x is None:
            return False
        end.x = x
        problem.evaluate(end)
        move = x - start.x
        rough = problem.space.dot(move, end.gradient - start.gradient)
        return end.fun < math.inf and not self._curvature.check(move, start.gradient, rough)

    def finds_convex(self, free: Mask, momentum: Momentum, goal: Goal) -> bool:
        """False if the probe meets doubtful curvature, or another solver would be faster."""
        policy, most = self._policy, goal.max_iterations // _ITERATIONS_PER_SWEEP
        allowance = policy.allowance(LinearTask(self._problem.matrix, -math.log10(goal.rtol)))
        goal = attrs.evolve(goal, max_iterations=int(min(most, allowance)))
        outcome = self._sweeps.probe(free, momentum.relaxation, goal)
        at_limit = outcome is Outcome.MAX_ITERATIONS and goal.max_iterations == most
        return at_limit or outcome is Outcome.CONVERGED
