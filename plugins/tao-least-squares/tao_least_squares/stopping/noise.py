"""What a solve learns of the residuals' noise, once rounding does not explain a stall."""

import math

import numpy as np

from tao_least_squares.residuals import SIGNIFICANT, Residuals
from taofw.plugin import EPSILON, Box, Point, Vector, measure_noise

_WIDTHS = (1.0, 100.0)  # Of the variables' sizes: noise that comes in rare jumps needs a long line.
_HIGHEST = 100.0  # Times the first residuals; the core doubts a noise above 1e-3 of this level.
_FARTHEST = 0.05  # Of the variables' sizes; what lies beyond says nothing of x.
_CREDIBLE = 0.01  # Of the residuals' terms. More is a feature, unless it is random.
_NEWS = 2.0  # Estimates of the same noise differ by less.
_COARSEST = 1e-2  # As a relative precision; it still leaves difference steps of 20%.
_RIPPLE = 1e-8  # Of a variable's size. Smooth residuals ask for steps of about 1e-5.


def learn_noise(problem: Residuals, point: Point) -> bool:
    """Measure it on the next longer lines. Returns whether that changes what was known."""
    memory, norm = problem.memory, problem.user.range.space.norm
    rounding = problem.rounding(point)
    while memory.noise_looks < len(_WIDTHS):
        old = memory.noise
        found = _measure(problem, point, _WIDTHS[memory.noise_looks])
        if memory.noise_looks and old is not None:
            found = np.maximum(found, old)
        memory.noise_looks, memory.noise_at = memory.noise_looks + 1, point.fun
        before, after = (norm(rounding + v) for v in (0.0 if old is None else old, found))
        if not before / _NEWS <= after <= _NEWS * before:
            _adopt(problem, point, found if after > _NEWS * norm(rounding) else None)
            return True
    return False


def follows_ripples(problem: Residuals, point: Point) -> bool:
    """Whether differences have shortened their steps until they may resolve the noise itself."""
    memory = problem.memory
    if not memory.steps or memory.noise_looks or problem.x_scale is not None:
        return False
    steps = memory.steps[1]
    return problem.space.any((steps > 0) & (steps < _RIPPLE * np.abs(point.x)))


def _measure(problem: Residuals, point: Point, width: float) -> Vector:
    memory, box, x, residual = problem.memory, problem.box, point.x, problem.residual(point)
    norm, function = problem.user.range.space.norm, problem.user.residual
    extents = np.where(memory.extents > 0, memory.extents, math.inf)
    sizes = np.maximum(np.abs(x), np.fmin(extents, norm(residual) / memory.norms))
    sizes = np.where(np.isfinite(sizes), sizes, 0.0)
    near = Box(
        problem.space, box.project(x - _FARTHEST * sizes), box.project(x + _FARTHEST * sizes)
    )
    level = _HIGHEST * memory.first_residual
    noise, _ = measure_noise(function, x, near, width * sizes, EPSILON, level)
    model = problem.model(point)
    terms = norm(np.abs(residual) + model.row_norms(problem.former_sizes(model)))
    if norm(noise) <= _CREDIBLE * terms or norm(noise) < SIGNIFICANT * norm(function(x) - residual):
        return noise
    return np.zeros_like(noise)


def _adopt(problem: Residuals, point: Point, noise: Vector | None) -> None:
    memory, norm = problem.memory, problem.user.range.space.norm
    memory.noise, memory.precision = noise, EPSILON
    if noise is not None:
        terms = norm(problem.rounding(point)) / EPSILON
        memory.precision = min(max(norm(noise) / terms, EPSILON), _COARSEST) if terms else _COARSEST
    problem.precision.noise = 0.0 if noise is None else problem.cost_noise(point, noise)
    if problem.differences_jacobian:
        memory.steps = tuple(np.zeros_like(v) for v in memory.steps)
        problem.differentiate_again(point)
        memory.norms = problem.model(point).norms
