"""Routines that add equations c(x) = 0 and inequalities c(x) >= 0, in PETSc's argument order."""

import math
from typing import Any

import attrs

from taofw._api.manual.application import ManualApplication, Routine, _checked, _filling


@attrs.define(eq=False)
class _Constraint:
    """With the attributes of SciPy's `NonlinearConstraint`."""

    ub: float
    lb: float = 0.0
    fun: Routine | None = None
    jac: Routine | None = None
    hess: Routine | None = None


def TaoAppSetEqualityConstraintsRoutine(
    app: ManualApplication, C: Any, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, C, ctx)` fills C, which is to be zero."""
    _constraint(app, 0.0).fun = _returning(app, routine, ctx, C)


def TaoAppSetInequalityConstraintsRoutine(
    app: ManualApplication, C: Any, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, C, ctx)` fills C, which is not to be negative."""
    _constraint(app, math.inf).fun = _returning(app, routine, ctx, C)


def TaoAppSetJacobianEqualityRoutine(
    app: ManualApplication, J: Any, Jpre: Any, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, J, Jpre, ctx)` fills J, which has a row for each equation."""
    _constraint(app, 0.0).jac = _returning(app, routine, ctx, J, J if Jpre is None else Jpre)


def TaoAppSetJacobianInequalityRoutine(
    app: ManualApplication, J: Any, Jpre: Any, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, J, Jpre, ctx)` fills J, which has a row for each inequality."""
    _constraint(app, math.inf).jac = _returning(app, routine, ctx, J, J if Jpre is None else Jpre)


def TaoAppSetHessianEqualityRoutine(
    app: ManualApplication, H: Any, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, Y, H, ctx)` fills H with Σ Yᵢ ∇²cᵢ(X), over the equations."""
    _constraint(app, 0.0).hess = _returning(app, routine, ctx, H)


def TaoAppSetHessianInequalityRoutine(
    app: ManualApplication, H: Any, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, Y, H, ctx)` fills H with Σ Yᵢ ∇²cᵢ(X), over the inequalities."""
    _constraint(app, math.inf).hess = _returning(app, routine, ctx, H)


def _constraint(app: ManualApplication, upper: float) -> _Constraint:
    """The application's equations or inequalities. They follow any others, equations first."""
    given = _checked(app).constraints
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    own = {one.ub: one for one in listed if isinstance(one, _Constraint)}
    own.setdefault(upper, _Constraint(upper))
    others = [one for one in listed if not isinstance(one, _Constraint)]
    app.constraints = others + [own[key] for key in sorted(own)]
    return own[upper]


def _returning(app: ManualApplication, routine: Routine, ctx: Any, *outputs: Any) -> Routine:
    fill = _filling(app, routine, ctx)

    def call(*inputs: Any) -> Any:
        answer = fill(*inputs, *outputs)
        return outputs[0] if answer is None else answer

    return call
