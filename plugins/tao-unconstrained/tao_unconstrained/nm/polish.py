"""The end of a Nelder-Mead solve.

Values resolve only half the digits of a minimizer; a Newton step on the gradient finds the others.
"""

import math

import attrs
import numpy as np

from taofw.plugin import EPSILON, Point, Problem, Space, Vector

_PROBES = (1e-4, 1e-9)  # About ε^(1/4), for second differences; then one for a jump in curvature.


@attrs.frozen
class Polish:
    """Probes are relative to max(|x|, `least_scale`)."""

    problem: Problem
    least_scale: float
    one_sided: bool
    """Whether its own one-sided differences take the place of the problem's gradient."""

    def improve(self, point: Point) -> Point | None:
        """A point that is no higher and has a clearly smaller gradient, if one is found."""
        steps = (self._newton(point, probe) for probe in _PROBES)
        return next(filter(None, steps), None) if point.has_gradient else None

    def at(self, x: Vector) -> Point:
        """The complete point. One-sided differences take the side that is more like a parabola."""
        space, point = self.problem.space, self._evaluate(x, gradient=not self.one_sided)
        if not self.one_sided:
            return point
        spacing = EPSILON ** (1 / 3) * np.maximum(np.abs(x), 1.0)
        for axis in range(space.size):
            offset, sides = on_axis(space, axis, spacing), []
            for sign in (1, -1):
                a, b, c = (self._evaluate(x + sign * k * offset).fun - point.fun for k in (1, 2, 3))
                sides.append((abs(3 * (a - b) + c), sign * (2 * a - b / 2)))
            if not math.isfinite(sides[0][0] + sides[1][0]):
                return Point(x, point.gradient)
            np.copyto(point.gradient, min(sides)[1] / spacing, where=offset != 0)
        point.has_gradient = True
        return point

    def _newton(self, point: Point, probe: float) -> Point | None:
        space, columns = self.problem.space, []
        spacing = probe * np.maximum(np.abs(point.x), self.least_scale)
        for axis in range(space.size):
            offset = on_axis(space, axis, spacing)
            ahead, behind = self.at(point.x + offset), self.at(point.x - offset)
            if ahead.fun + behind.fun == math.inf:
                return None
            columns.append((ahead.gradient - behind.gradient) / 2)
        system = np.vstack(space.gather(np.column_stack([*columns, point.gradient])))
        shares = np.linalg.lstsq(system[:, :-1], system[:, -1])[0]
        step = spacing * shares[space.offset : space.offset + space.local_size]
        trial, gnorm = self.at(point.x - step), space.norm(point.gradient)
        if trial.fun < math.inf and space.norm(trial.gradient) >= gnorm / 2:
            # The curvature on the way may differ from that at x: rescale by the secant rule.
            before, after = space.dots((point.gradient, step), (trial.gradient, step))
            if before > max(after, 0.0):
                trial = self.at(point.x - before / (before - after) * step)
        no_higher = trial.fun <= point.fun + 1e3 * noise(point.fun)
        return trial if no_higher and space.norm(trial.gradient) < 0.9 * gnorm else None

    def _evaluate(self, x: Vector, *, gradient: bool = False) -> Point:
        point = Point(x, self.problem.space.zeros())
        self.problem.evaluate(point, gradient)
        return point


def on_axis(space: Space, axis: int, lengths: Vector) -> Vector:
    """`lengths` at the global index `axis`, and zero elsewhere."""
    return np.where(space.offset + np.arange(space.local_size) == axis, lengths, 0.0)


def noise(fun: float) -> float:
    """The error that a few roundings leave in f."""
    return 8 * EPSILON * abs(fun)
