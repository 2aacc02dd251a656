"""Interior steps (Mehrotra 1992): the way past a free boundary that moves one cell a step.

Newton's model pins a variable to its bound until its own F changes sign, so on a grid the number
of steps grows with the resolution. Inside the box nothing is pinned. When steps keep gaining
little, the method therefore follows the solutions of

    G(x) = z_lower - z_upper,    gap * z = μ for each bound,

as μ shrinks, until it is plain which bounds hold. G is the scaled F.
"""

import math

import attrs
import numpy as np

from tao_mcp.equations import Equations, Linearization
from tao_mcp.newton_system import NewtonSystem
from taofw.plugin import EPSILON, Point, Problem, State, Vector

_DEPTH = 0.1  # Of the way that x may have to go: how far inside the box the path begins.
_TO_BOUNDARY = 0.99  # The usual share of the longest step.
_RTOL = 1e-2  # As for the first Newton steps.
_NEAR = 1e-2  # Of the depth: before x is this near the end, the start still shapes gaps and z.
_PLAIN = 10.0  # A gap of this many z is some three cells from the free boundary.
_SHORTEST = 1e-3  # After ten halvings, the path is lost.
_SHORT, _MOST_SHORT_STEPS = 0.1, 5  # A monotone F allows longer steps but for a few.
_MOST_STEPS = 50  # Twice what the finest grids take.
_AGAIN_BELOW = 0.01  # Without such a gain since the last time, it would only repeat itself.


@attrs.define(eq=False)
class CentralPath:
    """The multipliers z while the path is followed, in a row for each kind of bound."""

    multipliers: Vector | None = None
    origin: Point | None = None
    """Where the method was before."""
    again_below: float = math.inf
    """The ‖Φ‖ below which another path may begin."""
    depth: float = 0.0
    steps_left: int = 0
    short_steps: int = 0

    @property
    def active(self) -> bool:
        return self.multipliers is not None


class PathFollowing:
    """The steps along a `CentralPath`."""

    def __init__(self, problem: Problem, system: NewtonSystem, path: CentralPath) -> None:
        self.problem, self.space, self.system, self.path = problem, problem.space, system, path
        box = self.box = problem.box
        kinds = [box.has_lower, box.has_upper]
        self.signs = np.array([[1.0], [-1.0]])[kinds]
        self.bounds = np.array([box.lower, box.upper])[kinds]
        self.fixed = box.lower == box.upper
        self.present = np.isfinite(self.bounds) & ~self.fixed

    def begin(self, state: State, model: Linearization) -> bool:
        """Move `state` inside the box, unless little has changed since the last time."""
        path, space, box = self.path, self.space, self.box
        norm = space.norm(model.residual)
        if not norm < path.again_below:
            return False
        path.again_below = _AGAIN_BELOW * norm
        if not space.any(self.present):
            return False
        path.depth = depth = _DEPTH * self._reach(model)
        margin = np.minimum(depth, (box.upper - box.lower) / 4)
        inside = self._evaluated(np.clip(state.x, box.lower + margin, box.upper - margin))
        gaps = self._gaps(inside.x)
        if not (inside.fun < math.inf and space.all(gaps > 0)):
            return False
        forces = self.signs * model.equations.function(state) * self.present
        typical = space.sum(np.abs(forces).sum()) / space.count(self.present)
        multipliers = np.maximum(forces, 0.0) + (typical or norm) * depth / np.maximum(gaps, depth)
        path.multipliers, path.origin = multipliers * self.present, state.copy()
        path.steps_left, path.short_steps = _MOST_STEPS, 0
        state.swap(inside)
        state.step_length = 1.0
        return True

    def step(self, state: State, model: Linearization) -> None:
        """Predict where μ = 0 lies, choose μ by how far that step gets, and correct it."""
        path, space, z = self.path, self.space, self.path.multipliers
        assert z is not None
        gaps, G = self._gaps(state.x), model.equations.function(state)
        self._prepare(model, (z / gaps).sum(axis=0))

        def towards(target: Vector | float) -> tuple[Vector, Vector, Vector, float]:
            """The changes in x, the gaps and z for gap * z = target, and the longest step."""
            wanted = target / gaps * self.present
            dx = self.system.solve(((self.signs * wanted).sum(axis=0) - G) * ~self.fixed, _RTOL)
            dx = np.full_like(G, math.nan) if dx is None else dx
            ds = self.signs * dx * self.present
            dz = wanted - z - z * ds / gaps
            rate = space.max(-np.minimum(ds / gaps, dz / np.where(self.present, z, 1.0)))
            return dx, ds, dz, 1 / max(rate, EPSILON)

        dx, ds, dz, longest = towards(0.0)
        arrived = space.max(np.abs(dx)) <= _NEAR * path.depth and self._is_plain(gaps, z, ds)
        length = min(longest, 1.0)
        ahead = (gaps + length * ds).ravel(), (z + length * dz).ravel()
        now, then = space.dots((gaps.ravel(), z.ravel()), ahead)
        mu = (then / now) ** 3 * now / space.count(self.present)
        dx, ds, dz, longest = towards(mu - ds * dz)
        state.step_length = self._advance(state, model, dx, min(_TO_BOUNDARY * longest, 1.0))
        path.steps_left -= 1
        path.short_steps += state.step_length < _SHORT
        path.multipliers = z + state.step_length * dz
        lost = not (state.step_length and path.steps_left) or path.short_steps >= _MOST_SHORT_STEPS
        if lost or arrived or space.any(self._gaps(state.x) <= 0):
            self._end(state, model.equations, lost)

    def _is_plain(self, gaps: Vector, z: Vector, ds: Vector) -> bool:
        """Whether Newton's model, which compares each gap with G, would pin the right variables.

        The predictor closes the gap of a bound that holds, keeps that of one that does not,
        and halves it where both gap and z vanish (Tapia's indicator).
        """
        closed = -ds / gaps
        missed, pinned = (
            (closed > 0.75) & (gaps > _PLAIN * z),
            (closed < 0.25) & (z > _PLAIN * gaps),
        )
        return not self.space.any(missed | pinned)

    def _reach(self, model: Linearization) -> float:
        """How far the residual would move x if no bound held it; at most the size of x, or 1."""
        self._prepare(model, self.space.zeros())
        move = self.system.solve(model.residual * ~self.fixed, _RTOL)
        extent = max(self.space.max(np.abs(model.point.x)), 1.0)
        return extent if move is None else min(self.space.max(np.abs(move)), extent)

    def _prepare(self, model: Linearization, barrier: Vector) -> None:
        shift, row_scale = barrier + self.fixed, model.equations.scale * ~self.fixed
        self.system.prepare(attrs.evolve(model, shift=shift, row_scale=row_scale))

    def _advance(self, state: State, model: Linearization, dx: Vector, length: float) -> float:
        """Halve the step until G keeps near its linear model. The step taken, or zero."""
        space, equations = self.space, model.equations
        G, slope = equations.function(state), equations.scale * model.jacobian.multiply(dx)
        allowed = (space.norm(G * ~self.fixed) + space.norm(slope * ~self.fixed)) / 2
        while length >= _SHORTEST:
            trial = self._evaluated(self.box.move(state.x, length, dx, space.empty()))
            miss = (equations.function(trial) - G - length * slope) * ~self.fixed
            if trial.fun < math.inf and space.norm(miss) <= length * allowed:
                state.swap(trial)
                return length
            length /= 2
        return 0.0

    def _end(self, state: State, equations: Equations, lost: bool) -> None:
        origin = self.path.origin
        assert origin is not None
        if lost and not equations.norm(state) < equations.norm(origin):
            state.copy_from(origin)
        if not lost:
            self.path.again_below = equations.norm(origin) / 2
        self.path.multipliers = self.path.origin = None

    def _gaps(self, x: Vector) -> Vector:
        return np.where(self.present, self.signs * (x - self.bounds), 1.0)

    def _evaluated(self, x: Vector) -> Point:
        point = Point(x, self.space.empty())
        self.problem.evaluate(point)
        return point
