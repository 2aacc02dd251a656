"""The simplex method of Nelder and Mead (1965), for a few variables and no derivatives.

A simplex can collapse far from any minimum (McKinnon 1998), so its size proves nothing. Success
rests on the gradient at the best vertex, which is a difference quotient unless the user gave one.
It is taken only now and then, and also shows when the simplex has to be built anew.
"""

import math

import attrs
import numpy as np

from tao_unconstrained.nm.polish import Polish, noise, on_axis
from taofw import InputError, Reason
from taofw.plugin import (
    EPSILON,
    Method,
    Needs,
    Options,
    Point,
    Problem,
    Setup,
    State,
    Stop,
    Vector,
    option,
)

_MOST_VARIABLES = 200  # The simplex holds n² numbers, and beyond this it hardly advances.


@attrs.frozen
class NelderMeadOptions(Options):
    """The Nelder-Mead method."""

    prefix = "tao_nm"

    lamda: float = option(
        1.0, "Length of the first simplex's edges", within="(0, inf)", aliases=("tao_nm_lambda",)
    )
    mu: float = option(1.0, "Reflection coefficient", within="(0, 2)")


@attrs.define(eq=False, kw_only=True)
class SimplexState(State):
    """`x` is the best vertex."""

    vertices: Vector | None = None
    """One in each row, the best first."""
    values: Vector
    steepness: float = math.inf
    """The steepest slope along an edge from the best vertex."""
    calibration: float = 1.0
    """The latest ratio of gnorm to that slope, if above 1."""
    one_sided: bool = False
    """Whether central differences have been given up."""
    age: int = 0
    """Iterations since the last review."""
    reviewed_fun: float = math.inf


class NelderMead(Method[SimplexState]):
    """The Nelder-Mead simplex method; needs only values, and suits only a few variables."""

    option_classes = (NelderMeadOptions,)
    needs = Needs.FUNCTION

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = setup.read(NelderMeadOptions)
        size = self.space.size
        if size > _MOST_VARIABLES:
            raise InputError(
                f"tao_nm keeps a dense simplex and takes at most {_MOST_VARIABLES} variables, not "
                f"{size}: use tao_lmvm, with -tao_fdgrad if there is no gradient"
            )
        self._review_period = min(20 + 10 * size, 150)  # Its gradient costs 2n evaluations.

    def start(self, problem: Problem) -> SimplexState:
        state = SimplexState.at(problem.start, values=np.zeros(self.space.size + 1))
        self._differentiate(state)
        return state

    def step(self, state: SimplexState) -> None:
        """Replace the worst vertex, unless the simplex has yet to be built, or built anew."""
        if state.vertices is None:
            self._build(state, self.space.zeros() + self.options.lamda)
        elif self._is_flat(state, state.vertices):
            if not (self._escape(state) or self._finish(state)):
                raise Stop(
                    Reason.DIVERGED_STALLED,
                    "the simplex has collapsed where the gradient is not small: f may have a kink "
                    "or noise there, or the tolerance is below what rounding allows",
                )
        elif state.age < self._review_period or not self._review(state):
            self._replace_worst(state, state.vertices)

    def gnorm(self, state: SimplexState) -> float:
        if state.has_gradient:
            return super().gnorm(state)
        return state.calibration * state.steepness

    def confirm(self, state: SimplexState) -> None:
        if not self._differentiate(state):
            raise Stop(Reason.DIVERGED_NAN, "the gradient at the best vertex is NaN or infinite")

    def _replace_worst(self, state: SimplexState, vertices: Vector) -> None:
        """Reflect, expand or contract the worst vertex through the others, or else shrink."""
        values, mu = state.values, self.options.mu
        centroid = vertices[:-1].mean(axis=0)

        def along(coefficient: float) -> Point:
            return self._evaluate(state, centroid + coefficient * (centroid - vertices[-1]))

        new = reflected = along(mu)
        if reflected.fun < values[0]:
            new = min(reflected, along(2 * mu), key=lambda point: point.fun)
        elif reflected.fun >= values[-2]:
            new = along(mu / 2 if reflected.fun < values[-1] else -mu / 2)
        if new.fun < values[-1] and new.fun <= reflected.fun:
            vertices[-1], values[-1] = new.x, new.fun
        else:
            self.problem.counters.counts["shrinks"] += 1
            vertices[1:] = (vertices[0] + vertices[1:]) / 2
            values[1:] = [self._evaluate(state, x.copy()).fun for x in vertices[1:]]
        state.age += 1
        self._sort(state, vertices)

    def _build(self, state: SimplexState, edges: Vector) -> None:
        """Make the simplex of `state.x` and its neighbours along the axes."""
        space, origin = self.space, state.x.copy()
        edges = np.copysign(np.maximum(np.abs(edges), 1e3 * EPSILON * np.abs(origin)), edges)
        vertices = np.tile(origin, (space.size + 1, 1))
        state.values[0] = state.reviewed_fun = state.fun
        for axis in range(space.size):
            vertex = self._evaluate(state, origin + on_axis(space, axis, edges))
            vertices[axis + 1], state.values[axis + 1] = vertex.x, vertex.fun
        state.age, state.calibration, state.one_sided = 0, 1.0, False
        self._sort(state, vertices)

    def _sort(self, state: SimplexState, vertices: Vector) -> None:
        order = np.argsort(state.values, kind="stable")
        state.vertices, state.values = vertices[order], state.values[order]
        edges = state.vertices[1:] - state.vertices[0]
        lengths = np.sqrt(self.space.sum_each(np.square(edges).sum(axis=1)))
        slopes = (state.values[1:] - state.values[0]) / lengths
        state.steepness = float(np.max(slopes, initial=0.0, where=lengths > 0))
        state.step_length = float(lengths.max())

    def _is_flat(self, state: SimplexState, vertices: Vector) -> bool:
        """Whether rounding has taken over, in the values or in the vertices."""
        level = state.values[-1] - state.values[0] <= noise(state.fun)
        return bool(level) or state.step_length <= 4 * EPSILON * self.space.norm(vertices[0])

    def _review(self, state: SimplexState) -> bool:
        """Rebuild a simplex that no longer advances."""
        stuck = state.fun >= state.reviewed_fun
        state.age, state.reviewed_fun = 0, state.fun
        self._differentiate(state)
        return stuck and self._escape(state)

    def _escape(self, state: SimplexState) -> bool:
        """Build a new simplex where the steepest descent lowers f, if it does."""
        if not self._differentiate(state):
            return False
        origin, fun, gradient = state.x.copy(), state.fun, state.gradient.copy()
        gnorm, length = self.gnorm(state), max(self.options.lamda, state.step_length)
        shortest = max(EPSILON * self.space.norm(origin), 1e-30 * length)
        while length > shortest and length * gnorm > noise(fun):
            trial = self._evaluate(None, origin - length / gnorm * gradient)
            if trial.fun < fun - noise(fun):
                self.problem.counters.counts["restarts"] += 1
                state.copy_from(trial)
                self._build(state, np.copysign(length, -gradient))
                return True
            length /= 4
        return False

    def _finish(self, state: SimplexState) -> bool:
        """Get the gradient down where the values no longer can."""
        lamda = self.options.lamda
        if point := Polish(self.problem, lamda, state.one_sided).improve(state):
            state.copy_from(point)
            state.vertices = np.tile(state.x, (self.space.size + 1, 1))
            state.values[:] = state.fun
            return True
        if state.one_sided or self.problem.traits.has_gradient:
            return False
        # Across a jump in curvature, central differences show a slope that is not there.
        state.one_sided = True
        point = Polish(self.problem, lamda, one_sided=True).at(state.x.copy())
        if point.fun < math.inf:
            state.copy_from(point)
        return point.fun < math.inf

    def _differentiate(self, state: SimplexState) -> bool:
        """Give the best vertex its gradient, if that is finite."""
        if not state.has_gradient:
            probe = Point(state.x.copy(), self.space.empty(), state.fun)
            self.problem.complete(probe)
            if probe.fun == math.inf:
                return False
            state.copy_from(probe)
        if state.steepness > 0:
            state.calibration = max(1.0, self.gnorm(state) / state.steepness)
        return True

    def _evaluate(self, best: State | None, x: Vector) -> Point:
        """The point at `x`, which also replaces `best` if it is lower."""
        point = Point(x, self.space.zeros())
        self.problem.evaluate(point, gradient=False)
        if best is not None and point.fun < best.fun:
            best.copy_from(point)
        return point
