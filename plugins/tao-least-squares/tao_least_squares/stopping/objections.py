"""Why a point that looks like a solution may be none. Each gives None if it finds nothing."""

import numpy as np

from tao_least_squares.linear.model import LinearModel
from tao_least_squares.residuals import SIGNIFICANT
from tao_least_squares.stopping.finding import Finding
from tao_least_squares.stopping.jacobian_probe import jacobian_error
from tao_least_squares.stopping.probes import Probes, Shape
from tao_least_squares.stopping.saddle import downward_curve
from tao_least_squares.stopping.stationarity import Stationarity
from taofw.plugin import Mask, Space, Vector

_MOST_PROBED = 12  # Lines of each kind; each costs about 20 evaluations.
_UNEVEN = 1e4  # Rows that differ by less cannot hide each other, even from differences.
_CONSISTENT = 1e-3  # What a step may leave of residuals that it is said to remove.
_FELT = 1e-7  # A shorter step, relative to x, is not worth an objection.

_PLATEAU = (
    "x is on a plateau, where the residuals hardly depend on some parameters: start nearer, or "
    "bound them"
)


def against_stationary_point(test: Stationarity) -> Finding | None:
    """Against a point whose Jacobian promises little or nothing."""
    if test.has_run_off():
        return Finding(message="x has grown until rounding swamps the residuals")
    return (
        _against_the_jacobian(test)
        or _against_level_lines(test)
        or _against_a_saddle(test)
        or against_small_rows(test)
    )


def against_promises(test: Stationarity) -> Finding | None:
    """Against a stall where the model still promises a fall. At a minimum, curvature denies it."""
    lines = test.system.promising_directions(test.hidden_fall / test.space.size)
    pulled = test.pulled_beyond_noise()
    probes, shapes = Probes(test.problem, test.point), set()
    for direction in [*_unit_vectors(test.space, pulled), *lines[:_MOST_PROBED]]:
        shapes.add(probes.along(direction, from_nearer=True))
        if probes.lower is not None:
            return Finding(message="the cost falls only over short steps", lower=probes.lower)
    if shapes & {Shape.PLATEAU, Shape.LEVEL}:
        return Finding(message=_PLATEAU)
    if Shape.VALLEY in shapes or not test.system.is_solved:
        return Finding(
            message="x is in a valley too narrow to follow: bring the residuals to like sizes, or "
            "remove parameters that nearly stand for each other"
        )
    if shapes != {Shape.BOWL} or max(len(lines), test.space.count(pulled)) > _MOST_PROBED:
        return Finding(
            message="no step lowers the cost, though the Jacobian promises that one would: "
            "the residuals may not be smooth at x"
        )
    return None


def against_small_rows(test: Stationarity) -> Finding | None:
    """The errors of large rows can hide small ones. With each row in units of its own noise, no
    step may remove them all."""
    problem, space, x, norm = test.problem, test.space, test.point.x, test.model.range.norm
    residual, rounding = problem.residual(test.point), problem.rounding(test.point)
    # A measurement misses the noise of rows that hardly moved.
    noise = np.maximum(test.noise, norm(test.noise) / (norm(rounding) or 1.0) * rounding)
    loudest = space.max(noise)
    hidden = (np.abs(residual) > _UNEVEN * noise) & (_UNEVEN * noise < loudest)
    if not space.any(hidden):
        return None
    weight = np.divide(loudest, noise, out=np.zeros_like(noise), where=noise > 1e-60 * loudest)
    even = LinearModel(test.model.jacobian, weight**2 * residual, weight**2, test.model.accuracy)
    system = problem.system(even, even.norms, test.free)
    move = problem.box.project(x + system.step(0.0)) - x
    removes = norm(even.b + even.multiply(move)) <= _CONSISTENT * norm(even.b)
    sizes, norms = np.maximum(np.abs(x), _CONSISTENT * problem.memory.extents), test.model.norms
    effect = space.norm(norms * move)
    # If the large rows do not vanish, they may rightly outweigh the small ones.
    is_harmless = norm(residual * ~hidden) <= SIGNIFICANT * norm(noise) or (
        -test.model.fall(move) <= test.hidden_fall + (test.model.accuracy * effect) ** 2
    )
    if removes and is_harmless and effect > _FELT * space.norm(norms * sizes):
        message = "the errors of the largest residuals hide the smallest: bring them to like sizes"
        return Finding(message=message, lower=problem.box.project(x + move))
    return None


def _against_the_jacobian(test: Stationarity) -> Finding | None:
    problem, point, space = test.problem, test.point, test.space
    movable = problem.box.lower < problem.box.upper
    if problem.differences_jacobian or not (error := jacobian_error(problem, point, movable)):
        return None
    # A column may be infinite on its bound. All that matters of it is that the bound holds.
    held = movable & ~test.free
    if 0 < space.count(held) <= _MOST_PROBED and not jacobian_error(problem, point, test.free):
        probes = Probes(problem, point)
        shapes = {probes.along(unit) for unit in _unit_vectors(space, held)}
        if shapes == {Shape.BOWL}:
            return None
    return Finding(
        message=f"the residuals' change differs by {error:.1%} from what the Jacobian says: "
        "it is wrong (-tao_test_jacobian), or they are not smooth at x"
    )


def _against_level_lines(test: Stationarity) -> Finding | None:
    """A variable or a combination that the Jacobian ignores must be of no help further away."""
    space, idle, probes = test.space, test.idle(), Probes(test.problem, test.point)
    groups = _unit_vectors(space, idle) + [idle.astype(np.float64)] * (space.count(idle) > 1)
    shapes = [probes.of_variables(group) for group in groups if probes.lower is None]
    is_constant = not space.any(test.model.norms > 0) and set(shapes) == {Shape.LEVEL}
    null = test.system.null_directions()[:_MOST_PROBED]
    shapes += [probes.along(direction) for direction in null if probes.lower is None]
    if probes.lower is not None or is_constant or Shape.PLATEAU in shapes:
        return Finding(message=_PLATEAU, lower=probes.lower)
    return None


def _against_a_saddle(test: Stationarity) -> Finding | None:
    if (direction := downward_curve(test)) is None:
        return None
    probes = Probes(test.problem, test.point)
    falls = probes.along(direction) is Shape.FALLS
    return Finding(message="x is a saddle of the cost", lower=probes.lower) if falls else None


def _unit_vectors(space: Space, chosen: Mask) -> list[Vector]:
    """Of the first few."""
    indices = np.arange(space.local_size) + space.offset
    first = np.concatenate(space.gather(indices[chosen][:_MOST_PROBED]))[:_MOST_PROBED]
    return [(indices == index).astype(np.float64) for index in first]
