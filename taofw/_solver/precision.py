"""The second half of the default test: is x a solution as far as arithmetic can tell?

A solve that starts at the answer, or whose values are huge, cannot reduce gnorm as the first
half asks. It is a solution all the same if a tiny relative change in x would make each entry of
the gradient vanish or bring its variable to a bound. How much an entry responds to such a change
is measured, entry by entry, at two random neighbours; at a kink or with a wrong gradient the
entries are far larger than their response, and the test fails.
"""

import math

import numpy as np

from taofw._problem.point import Point
from taofw._problem.problem import Problem

_PROBE = 1e-4


def is_stationary_within(problem: Problem, point: Point, precision: float) -> bool:
    """Whether `point` solves the problem up to a relative change of `precision` in x."""
    space, box, x = problem.space, problem.box, point.x
    scale = np.abs(x)
    largest = space.max(scale)
    # An entry that is zero but for rounding has no size of its own.
    typical = largest if largest > 1e-14 else 1.0
    scale[scale <= 1e-12 * typical] = typical
    response, probe = space.zeros(), Point.empty(space)
    for seed in (3, 4):
        noise = space.noise(seed)
        move = _PROBE * scale * (noise + np.sign(noise)) / 2
        for sign in (1.0, -1.0):
            box.move(x, sign, move, probe.x)
            problem.evaluate(probe)
            if probe.fun < math.inf:
                np.maximum(response, np.abs(probe.gradient - point.gradient), out=response)
                break
    slack = response * (precision / _PROBE) + problem.gradient_error(point)
    near = precision * scale
    pushed_down = (point.gradient > slack) & (x - box.lower > near)
    pushed_up = (point.gradient < -slack) & (box.upper - x > near)
    outside = (box.lower - x > near) | (x - box.upper > near)
    return not space.any(pushed_down | pushed_up | outside)
