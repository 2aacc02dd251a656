"""Why a point that is feasible and stationary may yet be no solution. Each raises `Stop`."""

import math

import numpy as np

from tao_constrained.problem.consistency import Footprint, secant
from tao_constrained.problem.constrained import Constrained
from tao_constrained.problem.journey import Journey
from tao_constrained.problem.surroundings import Surroundings
from taofw import Reason
from taofw.plugin import Point, Stop, Vector

_SHORTER = 1e-2  # A probe so much shorter still stands far above rounding.
_POWER_RISE = 1e-3  # Half way, a power of up to ten has risen by this share.
_FADED, _AROUND = 1e-8, 1e-2  # Of the fall of f, and of the way: a slope that no curvature leaves.
_RESOLVED = 10.0  # A rise of so many errors is beyond doubt.
_BISECTIONS = 52  # A barrier may push x any distance past the edge; these find it to rounding.


def require_right_derivatives(
    problem: Constrained, journey: Journey, near: Surroundings, point: Point
) -> None:
    """With evaluations only if the steps have left a doubt."""
    if journey.last_step_agreed and not journey.had_odd_step:
        return
    # The shorter move shows an error that the curvature hides on the longer one.
    for sizes in (near.sizes(point.x), _SHORTER * near.sizes(point.x)):
        probe = Point(near.beside(point.x, sizes)[0], problem.space.empty())
        problem.evaluate(probe)
        if probe.fun == math.inf:
            continue
        if (step := secant(problem, Footprint.of(problem, point), probe)).confirms:
            break
        if step.refutes:
            problem.measure_noise(point)
            step = secant(problem, Footprint.of(problem, point), probe)
        if step.refutes:
            raise Stop(
                Reason.DIVERGED_STALLED,
                "the gradient or a constraint's Jacobian disagrees with the values near x: "
                "check them with -tao_test_gradient",
            )
    journey.last_step_agreed, journey.had_odd_step = True, False


def require_no_tail(problem: Constrained, journey: Journey, point: Point) -> None:
    """Where a slope has vanished, tell a flat floor from a tail that has merely faded.

    On the way back to the start, f rises from the edge of a floor like a power. In a tail, nearly
    all of the rise comes at the very end.
    """
    space, box, x = problem.space, problem.box, point.x
    way_back = _faded_way(problem, journey, point)
    if not space.any(way_back != 0):
        return

    def rise(share: float) -> float:
        probe = Point(box.project(x + share * way_back), space.empty())
        problem.objective.evaluate(probe, gradient=False)
        return probe.fun - point.fun

    error, whole = problem.fun_error(point), rise(1.0)
    if not _RESOLVED * error < whole < math.inf or rise(0.5) >= _POWER_RISE * whole:
        return
    flat, risen = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (flat + risen) / 2
        flat, risen = (flat, middle) if rise(middle) > error else (middle, risen)
        if risen - flat < _POWER_RISE * (1 - risen):
            break
    # A tail that runs into a limit has its least point there.
    onward = Point(box.project(x - way_back), space.empty())
    problem.evaluate(onward, gradient=False)
    is_open = space.all(onward.x == x - way_back) and problem.is_nearly_feasible(onward)
    if is_open and onward.fun <= point.fun + error and rise((risen + 1) / 2) < _POWER_RISE * whole:
        raise Stop(
            Reason.DIVERGED_UNBOUNDED,
            "f has levelled off as x moves on, below what its precision shows: "
            "there may be no least point",
        )


def _faded_way(problem: Constrained, journey: Journey, point: Point) -> Vector:
    """The way to the start, in the variables that had a slope there and have none around x."""
    space, way = problem.space, (journey.origin - point.x) * journey.sloped
    slight = _FADED * journey.fall(point.fun)
    # An exact gradient shows a tail until it underflows.
    way *= np.abs(point.gradient * way) <= slight * problem.objective.approximates_gradient
    if not space.any(way != 0):
        return way
    problem.objective.evaluate(probe := Point(point.x + _AROUND * way, space.empty()))
    way = np.where((np.abs(probe.gradient * way) <= slight) & probe.has_gradient, way, 0.0)
    if not space.any(way != 0):
        return way
    # A variable that started almost at its best has a slight slope too, but one that turns.
    onward = Point(problem.box.project(point.x - _AROUND * way), space.empty())
    problem.objective.evaluate(onward)
    error = _RESOLVED * problem.objective.gradient_error(onward)
    return np.where(onward.has_gradient & (-onward.gradient * np.sign(way) > error), 0.0, way)
