"""The user's side of a problem: data and callbacks, in the user's own types."""

from collections.abc import Callable
from typing import Any

import attrs

from taofw._linalg.backend import Backend

Callback = Callable[..., Any] | None


@attrs.define(eq=False)
class Application:
    """A problem to solve, and to change and solve again: each solve reads the fields anew.

    Give one of:

    - an objective: `objective(x) -> f` with `gradient(x, g)`, or
      `objective_and_gradient(x, g) -> f`; optionally `hessian(x, H)` or
      `hessian_product(x, v, out)`;
    - a quadratic ½ xᵀ `matrix` x + `linear_term`ᵀ x;
    - a complementarity problem: `function(x, F)`, with `jacobian(x, J)`;
    - a least-squares problem: `residual(x, r)`, with `jacobian(x, J)`.

    An objective or a quadratic may have `constraints`.

    A callback fills its last argument, so that nothing need be allocated; `H` and `J` are
    `matrix`. It may instead return a new value: `(f, g)` from `objective_and_gradient`, and a
    matrix or a pair (matrix, preconditioning matrix) from `hessian` and `jacobian`.
    """

    x0: Any = None
    """The start. Without it: zeros, if another vector tells the size."""
    objective: Callback = attrs.field(default=None, kw_only=True)
    gradient: Callback = attrs.field(default=None, kw_only=True)
    objective_and_gradient: Callback = attrs.field(default=None, kw_only=True)
    hessian: Callback = attrs.field(default=None, kw_only=True)
    hessian_product: Callback = attrs.field(default=None, kw_only=True)
    function: Callback = attrs.field(default=None, kw_only=True)
    jacobian: Callback = attrs.field(default=None, kw_only=True)
    residual: Callback = attrs.field(default=None, kw_only=True)
    loss: Any = attrs.field(default=None, kw_only=True)
    """With `f_scale`, as in `least_squares`."""
    f_scale: Any = attrs.field(default=None, kw_only=True)
    constraints: Any = attrs.field(default=None, kw_only=True)
    """As in `minimize`."""
    matrix: Any = attrs.field(default=None, kw_only=True)
    preconditioning_matrix: Any = attrs.field(default=None, kw_only=True)
    near_null_space: Any = attrs.field(default=None, kw_only=True)
    """For multigrid: what the matrix nearly annihilates, such as the rigid-body modes. An n x k
    array, or a list of k vectors."""
    linear_term: Any = attrs.field(default=None, kw_only=True)
    lower: Any = attrs.field(default=None, kw_only=True)
    upper: Any = attrs.field(default=None, kw_only=True)
    x_scale: Any = attrs.field(default=None, kw_only=True)
    """Each variable's typical size, as a number or a vector. Without it, the solver finds it."""
    finite_differences: bool = attrs.field(default=False, kw_only=True)
    """Approximate the derivatives that a method needs and that are missing, instead of refusing."""
    sparsity: Any = attrs.field(default=None, kw_only=True)
    """A matrix with the pattern of a missing Hessian or Jacobian, for coloured differences."""
    inner_product: Any = attrs.field(default=None, kw_only=True)
    """A mass matrix M, its diagonal as a vector, or the Riesz map as a function g -> M⁻¹ g."""
    grid: tuple[int, ...] | None = attrs.field(default=None, kw_only=True)
    """For pictures only: the shape that `x.reshape` gives the solution on its grid."""

    def _bounds(self, backend: Backend) -> tuple[Any, Any]:
        """The bounds for the solve that is being set up."""
        return self.lower, self.upper
