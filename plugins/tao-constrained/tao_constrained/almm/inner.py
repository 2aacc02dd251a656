"""Runs a method for bounds on the subproblem, and says how far it got."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tao_constrained.almm.subproblem import Subproblem
from tao_constrained.problem.constrained import Constrained
from taofw import InputError, Reason
from taofw.plugin import EPSILON, Method, Point, Setup, Solves, Stop

_PATIENCE = 20  # Iterations without a lower L or gnorm; more than a non-monotone search needs.
DIVERGENT = 1e20  # A move of so many units has left all digits of the start behind.
_FAR = 1e12  # From there on, rounding may end a descent that has lost none of its slope.
_GIVING_UP = (
    Reason.DIVERGED_LS_FAILURE,
    Reason.DIVERGED_TR_REDUCTION,
    Reason.DIVERGED_STALLED,
    Reason.DIVERGED_NOT_CONVEX,
    Reason.DIVERGED_UNBOUNDED,
)


class End(enum.Enum):
    SOLVED = enum.auto()
    SLOW = enum.auto()
    STALLED = enum.auto()
    TOO_INFEASIBLE = enum.auto()
    """The violation has grown too large: the penalty is too weak to hold x."""
    DIVERGED = enum.auto()
    STRAYED, RAN_OFF = TOO_INFEASIBLE, DIVERGED  # The names in older checkpoints.


class Outcome(NamedTuple):
    end: End
    point: Point
    """Of the user's problem, complete."""
    gnorm: float


class InnerSolver:
    """The method keeps its memory from one subproblem to the next, until it is told to `forget`."""

    def __init__(
        self, setup: Setup, subproblem: Subproblem, name: str | None, most_iterations: int
    ) -> None:
        self._setup, self.subproblem, self._space = setup, subproblem, subproblem.space
        self._name, self._most_iterations = name, most_iterations
        self.method: Method[Any] = (
            setup.method(name, subproblem) if name else setup.recommended_method(subproblem)
        )
        solves = self.method.solves
        self.kind = solves[0] if isinstance(solves, tuple) else solves
        if self.kind not in (Solves.BOUNDED, Solves.UNCONSTRAINED, Solves.QUADRATIC):
            raise wrong_kind(name)

    def require_suitable(self, problem: Constrained) -> None:
        rows = problem.constraints
        if self.kind is Solves.UNCONSTRAINED and problem.box.bounded:
            raise wrong_kind(self._name)
        has_equations = rows.is_linear and self._space.all(rows.is_equation)
        if self.kind is Solves.QUADRATIC and not (problem.traits.quadratic and has_equations):
            raise InputError(
                f"{self._name} solves quadratic subproblems, which only solve_qp with linear "
                "equations has: give -tao_almm_subsolver another method, such as tao_tron"
            )

    def forget(self) -> None:
        self._setup.reset(self.method)

    def minimize(self, reduction: float, is_too_infeasible: Callable[[Point], bool]) -> Outcome:
        """Until gnorm has fallen to the share `reduction`, or an iterate `is_too_infeasible`."""
        method, subproblem, space = self.method, self.subproblem, self._space
        origin, end = subproblem.start.x.copy(), End.SLOW
        state = method.start(subproblem)
        gnorm = low_gnorm = method.gnorm(state)
        method.sufficient_gnorm = goal = max(reduction * gnorm, noise := subproblem.noise())
        low_fun, idle = state.fun, 0
        for _ in range(self._most_iterations):
            if gnorm <= goal or idle >= _PATIENCE:
                break
            try:
                method.step(state)
            except Stop as stop:
                if stop.reason not in _GIVING_UP:
                    raise
                end = End.DIVERGED if stop.reason is Reason.DIVERGED_UNBOUNDED else End.STALLED
                break
            subproblem.complete(state)
            subproblem.counters.counts["inner iterations"] += 1
            if space.max(np.abs(state.x - origin)) > DIVERGENT:
                end = End.DIVERGED
                break
            if self.kind is not Solves.QUADRATIC and is_too_infeasible(subproblem.outer(state)):
                end = End.TOO_INFEASIBLE
                break
            gnorm, idle = method.gnorm(state), idle + 1
            if gnorm < low_gnorm or state.fun < low_fun - 8 * EPSILON * abs(low_fun):
                low_gnorm, low_fun, idle = min(gnorm, low_gnorm), min(state.fun, low_fun), 0
        if end is End.SLOW and (gnorm <= goal or idle >= _PATIENCE):
            end = End.SOLVED if gnorm <= goal and goal > noise else End.STALLED
        is_far = space.max(np.abs(state.x - origin)) > _FAR
        end = End.DIVERGED if end is End.STALLED and is_far else end
        return Outcome(end, subproblem.outer(state), gnorm if math.isfinite(gnorm) else math.inf)


def wrong_kind(name: str | None) -> InputError:
    return InputError(
        f"-tao_almm_subsolver takes a method for bounds, such as tao_blmvm or tao_tron, not {name}"
    )
