"""The routines that describe an application. A routine gets (app, X, outputs..., ctx)."""

import contextlib
import math
import numbers
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from taofw._errors import InputError, InputTypeError, TaoError
from taofw._linalg.backend import Backend
from taofw._problem.application import Application
from taofw._solver.agreement import holding_back

Routine = Callable[..., Any]


@attrs.define(eq=False, kw_only=True)
class ManualApplication(Application):
    """An application with what only the manual's routines set."""

    comm: Any = None
    function_vector: Any = None
    bounds_routine: Callable[[Any, Any], object] | None = None
    monitors: list[Callable[[], object]] = attrs.Factory(list)
    petsc_ksp: Any = None
    bad_calls: list[TaoError] = attrs.Factory(list)
    """Under MPI, the setters' refusals, which the next solve raises."""

    def _bounds(self, backend: Backend) -> tuple[Any, Any]:
        if self.bounds_routine is None:
            return self.lower, self.upper
        size = backend.space.local_size
        lower, upper = (backend.export(np.full(size, side)) for side in (-math.inf, math.inf))
        self.bounds_routine(lower, upper)
        return lower, upper


def TaoApplicationCreate(comm: Any = None) -> ManualApplication:
    return ManualApplication(comm=comm)


def TaoAppDestroy(app: ManualApplication) -> None:
    """Let go of the application's vectors, matrices and routines."""
    for name, value in attrs.asdict(ManualApplication(), recurse=False).items():
        setattr(_checked(app), name, value)


def TaoAppSetInitialSolutionVec(app: ManualApplication, x: Any) -> None:
    """`x` holds the start, and receives the solution."""
    unfit = isinstance(x, np.ndarray) and (
        x.dtype.kind != "f" or not x.flags.writeable or x.ndim != 1
    )
    if unfit or isinstance(x, tuple | numbers.Number):
        raise InputTypeError(
            "the solution vector receives the solution, so it must be a PETSc.Vec, a list, "
            "or a writable one-dimensional array of real floating-point numbers"
        )
    _checked(app).x0 = x


def TaoAppGetSolutionVec(app: ManualApplication) -> Any:
    if _checked(app).x0 is None:
        raise InputError("the application has no solution vector: use TaoAppSetInitialSolutionVec")
    return app.x0


def TaoAppSetObjectiveRoutine(app: ManualApplication, routine: Routine, ctx: Any = None) -> None:
    """`routine(app, X, ctx)` returns f."""
    app.objective = bind(_checked(app), routine, ctx)


def TaoAppSetGradientRoutine(app: ManualApplication, routine: Routine, ctx: Any = None) -> None:
    """`routine(app, X, G, ctx)` fills G."""
    app.gradient = _filling(app, routine, ctx)


def TaoAppSetObjectiveAndGradientRoutine(
    app: ManualApplication, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, X, G, ctx)` fills G and returns f."""
    app.objective_and_gradient = bind(_checked(app), routine, ctx)


def TaoAppSetHessianMat(app: ManualApplication, H: Any, Hpre: Any = None) -> None:
    """The matrices that the Hessian routine fills. Without a routine, `-tao_fd_coloring` uses H."""
    _checked(app).matrix, app.preconditioning_matrix = H, None if Hpre is H else Hpre


def TaoAppSetHessianRoutine(app: ManualApplication, routine: Routine, ctx: Any = None) -> None:
    """`routine(app, X, H, Hpre, ctx)` fills H and Hpre, or returns a new H."""
    app.hessian = _filling_matrices(app, routine, ctx)


def TaoAppSetVariableBounds(app: ManualApplication, lower: Any, upper: Any) -> None:
    """Vectors, numbers or None; each solve reads the vectors anew."""
    _checked(app).lower, app.upper, app.bounds_routine = lower, upper, None


def TaoAppSetVariableBoundsRoutine(
    app: ManualApplication, routine: Routine, ctx: Any = None
) -> None:
    """`routine(app, XL, XU, ctx)` fills the bounds, which start infinite, before each solve."""
    app.bounds_routine = bind(_checked(app), routine, ctx)


def TaoAppSetFunctionVec(app: ManualApplication, F: Any) -> None:
    """The vector that the constraint routine fills."""
    _checked(app).function_vector = F


def TaoAppSetConstraintRoutine(app: ManualApplication, routine: Routine, ctx: Any = None) -> None:
    """`routine(app, X, F, ctx)` fills F, the function of a complementarity problem."""
    fill = _filling(app, routine, ctx)

    def function(x: Any, spare: Any) -> Any:
        out = spare if app.function_vector is None else app.function_vector
        answer = fill(x, out)
        return out if answer is None else answer

    app.function = function


def TaoAppSetJacobianMat(app: ManualApplication, J: Any, Jpre: Any = None) -> None:
    """The matrices that the Jacobian routine fills."""
    TaoAppSetHessianMat(app, J, Jpre)


def TaoAppSetJacobianRoutine(app: ManualApplication, routine: Routine, ctx: Any = None) -> None:
    """`routine(app, X, J, Jpre, ctx)` fills J and Jpre, or returns a new J."""
    app.jacobian = _filling_matrices(app, routine, ctx)


def TaoAppSetMonitor(app: ManualApplication, routine: Routine, ctx: Any = None) -> None:
    """Add `routine(app, ctx)`, called at each iterate, which the solution vector then holds."""
    _checked(app).monitors.append(bind(app, routine, ctx))


def bind(owner: object, routine: Routine, ctx: Any) -> Routine:
    """`routine` with its first and last arguments in place."""
    guard: contextlib.AbstractContextManager[None] = contextlib.nullcontext()
    if isinstance(owner, ManualApplication):
        guard = holding_back(owner.bad_calls, owner.comm)
    with guard:
        if not callable(routine):
            raise InputTypeError(f"the routine must be a function, not {routine!r:.60}")
    return lambda *arguments: routine(owner, *arguments, ctx)


def _filling(app: ManualApplication, routine: Routine, ctx: Any) -> Routine:
    bound = bind(_checked(app), routine, ctx)

    def fill(*arguments: Any) -> Any:
        answer = bound(*arguments)
        # A routine ported from C may still end with `return 0`.
        return None if type(answer) is int and answer == 0 else answer

    return fill


def _filling_matrices(app: ManualApplication, routine: Routine, ctx: Any) -> Routine:
    fill = _filling(app, routine, ctx)

    def both(x: Any, matrix: Any) -> Any:
        stand_in = app.preconditioning_matrix
        return fill(x, matrix, matrix if stand_in is None else stand_in)

    return both


def _checked(app: ManualApplication) -> ManualApplication:
    if not isinstance(app, ManualApplication):
        raise InputTypeError(
            f"expected what TaoApplicationCreate returns, not {type(app).__name__}"
        )
    return app
