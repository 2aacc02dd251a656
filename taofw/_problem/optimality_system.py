"""A class's optimality conditions at a point. The test of success and sensitivities solve them.

The conditions are those of a complementarity problem: the `slope` is zero for a variable inside
the `box`, and presses a variable on a bound against it. Constraints add rows and multipliers.
All is in the units that methods see.
"""

from collections.abc import Callable, Mapping
from typing import Any

import attrs

from taofw._linalg.backend import Backend
from taofw._linalg.linear_map import LinearMap
from taofw._linalg.operator import Apply, Operator
from taofw._linalg.space import EPSILON, Mask, Vector
from taofw._problem.box import Box
from taofw._problem.data import read_finite
from taofw._problem.point import Point

Lazy = Operator | Callable[[], Operator | None] | None
"""A matrix, or a function that returns it, so that it is evaluated only if it is needed."""


@attrs.frozen
class Datum:
    """A part of the user's problem that may change, such as the residuals."""

    forward: Callable[[Any], Vector]
    """From its change, as the user gives it, to that of the slope or of the constraints."""
    adjoint: Callable[[Vector], Any]
    """The transpose."""

    @staticmethod
    def entrywise(backend: Backend, name: str, factor: Vector | None = None) -> "Datum":
        """A vector like x, whose change adds `factor` times itself to the slope."""
        weight = 1.0 if factor is None else factor
        return Datum(
            lambda change: weight * read_change(backend, change, name),
            lambda v: backend.export(weight * v),
        )


@attrs.frozen(eq=False, kw_only=True)
class ConstraintRows:
    """Constraints with their `values` within `limits`. The slope includes Jᵀ `multipliers`."""

    values: Vector
    limits: Box
    multipliers: Vector
    """Positive at an upper limit, negative at a lower."""
    set_multipliers: Callable[[Point, Vector], None]
    """Gives a complete point other ones, before it is linearized."""
    active: Mask | None = None
    """A guess, which the core checks."""
    jacobian: LinearMap
    error: Vector
    """Of the values."""
    datum: Datum
    """The change of the values."""
    name: Callable[[Mask], str]
    """For messages: the first of some rows."""
    values_at: Callable[[Point], Vector] | None = None
    """Of another evaluated point."""
    tolerance: Vector | float = 0.0
    """By how much dependent rows may contradict each other, as their data was rounded."""
    accuracy: float = EPSILON
    """The relative error of the Jacobian's entries."""
    magnitudes: LinearMap | None = None
    """|J|. Without it, the core estimates its products."""


@attrs.frozen(eq=False, kw_only=True)
class ResidualRows:
    """The residuals of a fit. Their Gauss-Newton matrix AᵀA stands in for the Hessian."""

    values: Vector
    jacobian: LinearMap
    error: Vector
    """Of the values."""
    weights: Vector
    """A is the Jacobian with its rows multiplied by these."""
    column_norms: Vector
    """Of A."""
    triangle: Callable[[], Vector] | None
    """R of A = QR, whole on every rank, if it is affordable. AᵀA would lose half of the digits."""
    preconditioner: Callable[[Mask], Apply]
    """A rough inverse of AᵀA on some free variables."""
    decrease: Callable[[Point], tuple[float, float]]
    """The cost's fall to an evaluated point, and its error. Both are summed row by row."""


@attrs.frozen(eq=False, kw_only=True)
class OptimalitySystem:
    """At one point. The derivative of the slope is `matrix` plus the derivative of `field`."""

    slope: Vector
    box: Box
    """Within which the slope is smooth. Bounds that are not the problem's own do not move."""
    data: Mapping[str, Datum] = attrs.Factory(dict)
    """What may change the slope, under the keywords of `Sensitivity.forward`."""
    matrix: Lazy = None
    field: Apply | None = None
    """A function of x, NaN where it is undefined. Without one, `matrix` must not depend on x."""
    field_value: Vector | None = None
    """At the point. Without it, the core evaluates `field` there."""
    field_matrix: Lazy = None
    """The user's derivative of `field`. The core checks it, and else takes differences."""
    sparsity: Any = None
    """The pattern of that derivative, as in an `Application`."""
    minimizes: bool = True
    """Whether the slope is a gradient, and the point must be a minimum."""
    error: Vector | float = 0.0
    """Of `field`, and so of the slope, beyond what rounding x explains."""
    sample_error: Callable[[int], Vector] | None = None
    """For a seed, a random error of the slope by rounding, if its entries do not err apart."""
    precision: float = EPSILON
    """The relative error of the values of `field`."""
    accuracy: float = EPSILON
    """The relative error of the entries of the matrices."""
    held: Mask | None = None
    """A guess at the variables that a bound holds, if the class has one."""
    unknown: Mask | None = None
    """The variables in whose bounds there is no derivative: on a kink, or fixed and differenced."""
    constraints: ConstraintRows | None = None
    multipliers: Any = None
    """For `Sensitivity.multipliers`."""
    residuals: ResidualRows | None = None
    is_differenced: bool = False
    """Whether all Jacobians of constraints or residuals are differences, and so need no check."""


Linearization = OptimalitySystem  # Released programs know it by this name.


def evaluated_matrix(matrix: Lazy) -> Operator | None:
    return matrix() if callable(matrix) else matrix


def read_change(backend: Backend, change: Any, name: str) -> Vector:
    """A user's vector, or one number for all of its entries."""
    if isinstance(change, int | float) or getattr(change, "shape", None) == ():
        change = backend.space.zeros() + change
    return read_finite(backend, change, f"the change of {name}")


def evaluated_system(system: OptimalitySystem) -> OptimalitySystem:
    matrix, field_matrix = map(evaluated_matrix, (system.matrix, system.field_matrix))
    return attrs.evolve(system, matrix=matrix, field_matrix=field_matrix)
