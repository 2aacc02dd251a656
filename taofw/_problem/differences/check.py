"""`-tao_test_gradient` and `-tao_test_hessian`: the user's derivatives beside differences."""

from collections.abc import Callable

import numpy as np

from taofw._linalg.operator import Operator
from taofw._linalg.space import Space, Vector
from taofw._problem.differences.gradient import GradientDifferences
from taofw._problem.differences.options import DENSE_LIMIT
from taofw._problem.point import Point
from taofw._problem.problem import Problem

_AGREEMENT = 1e-4  # Half of the digits that a one-sided difference has at best.


def check_gradient(problem: Problem, differences: GradientDifferences) -> str:
    point = problem.start
    estimate = Point(point.x, problem.space.empty(), point.fun)
    uncertainty = differences.fill_with_error(estimate)
    given = point.gradient * (problem.box.lower < problem.box.upper)
    error, size, index, values = _compare(problem.space, given, estimate.gradient, uncertainty)
    return _verdict("Gradient", error, size, f"entry {index}", values)


def check_matrix(
    problem: Problem, name: str, matrix: Operator, product: Callable[[Point, Vector], Vector]
) -> str:
    space, point = problem.space, problem.start
    movable = problem.box.lower < problem.box.upper
    indices = np.arange(space.local_size) + space.offset

    def compare(v: Vector) -> tuple[float, float, int, str]:
        v = v * movable
        return _compare(space, matrix.multiply(v), product(point, v))

    if space.size <= DENSE_LIMIT:
        columns = list(range(space.size))
    else:
        # Too many to try each: halve the range, following the larger error.
        low, high = 0, space.size
        while high - low > 1:
            middle = (low + high) // 2
            halves = [(low, middle), (middle, high)]
            errors = [compare(space.noise() * (a <= indices) * (indices < b))[0] for a, b in halves]
            low, high = halves[int(np.argmax(errors))]
        columns = [low]
    findings = [compare(1.0 * (indices == column)) for column in columns]
    worst = int(np.argmax([finding[0] for finding in findings]))
    error, _, row, values = findings[worst]
    size = max(finding[1] for finding in findings)
    return _verdict(name, error, size, f"entry ({row}, {columns[worst]})", values)


def _compare(
    space: Space, given: Vector, estimate: Vector, uncertainty: Vector | float = 0.0
) -> tuple[float, float, int, str]:
    """The worst unexplained difference, the largest entry, and the former's place and sides."""
    [(index, difference)] = space.largest(np.maximum(np.abs(given - estimate) - uncertainty, 0.0))
    here = np.arange(space.local_size) + space.offset == index
    yours, ours = space.sum_each([given[here].sum(), estimate[here].sum()])
    size = space.max(np.maximum(np.abs(given), np.abs(estimate)))
    return difference, size, index, f"given {yours:.8g}, by differences {ours:.8g}"


def _verdict(name: str, error: float, size: float, place: str, values: str) -> str:
    relative = error / (size or 1.0)
    verdict = "agrees with" if relative <= _AGREEMENT else "DISAGREES with"
    return (
        f"{name} {verdict} finite differences (unexplained relative error {relative:.1e}); "
        f"worst is {place}: {values}"
    )
