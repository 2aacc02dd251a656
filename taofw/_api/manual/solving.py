"""The routines that run a solve and ask about it, during it or afterwards."""

import math
from typing import Any

import numpy as np

from taofw._api.manual.application import ManualApplication
from taofw._api.manual.settings import checked
from taofw._errors import TaoError
from taofw._linalg.backend import Backend
from taofw._linalg.petsc import runtime
from taofw._problem.application import Application
from taofw._problem.data import start_template
from taofw._problem.result import Result, Status
from taofw._reasons import Reason
from taofw._solver.loading import choose_backend, class_of
from taofw._solver.outcome import duals, history
from taofw._solver.run import Run
from taofw._solver.solver import Solver


def TaoSolveApplication(app: Application, tao: Solver) -> Result:
    """Solve, and put the answer into the application's solution vector, whatever the outcome."""
    checked(tao)
    if not isinstance(app, ManualApplication):
        return tao.solve(app)
    backend = choose_backend(*_template(app))
    runtime.check_communicator(app.comm, backend.space, "the application")
    runtime.check_communicator(getattr(tao, "comm", None), backend.space)
    if app.x0 is None:
        app.x0 = backend.export(backend.space.zeros())
    if app.petsc_ksp is not None:
        tao._supplied.petsc_ksp = app.petsc_ksp

    def monitor(status: Status) -> None:
        _deliver(backend, app, status.x)
        for routine in app.monitors:
            routine()

    observers, earlier = tao._observers, tao._run
    tao._observers = [*observers, monitor] if app.monitors else observers
    try:
        return tao.solve(app)
    finally:
        tao._observers = observers
        if tao._run is not earlier and tao.result is not None:
            _deliver(backend, app, tao.result.x)


def TaoView(tao: Solver) -> None:
    """Print the components and options that ran, the result, and where the time went."""
    assembly = checked(tao)._assembly
    if (assembly.problem.space.rank if assembly else runtime.world_rank()) == 0:
        print(tao.view(), flush=True)


def TaoGetSolutionStatus(tao: Solver) -> tuple[int, float, float, float, float, Reason]:
    """(iterate, f, gnorm, cnorm, xdiff, reason), where xdiff is the last step length."""
    if (run := checked(tao)._run) is None:
        return 0, math.nan, math.nan, math.nan, 0.0, Reason.CONTINUE_ITERATING
    values, length = run.result or run.progress.now, run.state.step_length if run.state else 0.0
    reason = TaoGetTerminationReason(tao)
    return run.progress.nit, values.fun, values.gnorm, run.progress.now.cnorm, length, reason


def TaoGetTerminationReason(tao: Solver) -> Reason:
    if (run := checked(tao)._run) is None:
        return Reason.CONTINUE_ITERATING
    return run.result.reason if run.result else run.observers.requested


def TaoSetTerminationReason(tao: Solver, reason: Reason) -> None:
    """From a monitor or convergence test: end the solve when this iteration is done."""
    checked(tao).stop(reason)


def TaoGetSolution(tao: Solver) -> Any:
    """A copy of the current iterate, or of the answer."""
    run = _run_of(tao)
    return run.problem.backend.export(run.current.x.copy())


def TaoGetGradient(tao: Solver) -> Any:
    """A copy of the gradient, or of F, there; None for a method that does without it."""
    run = _run_of(tao)
    point = run.current
    return run.problem.backend.export(point.gradient.copy()) if point.has_gradient else None


def TaoGetDualVariables(tao: Solver) -> tuple[Any, Any]:
    """The multipliers of the lower and of the upper bounds."""
    run = _run_of(tao)
    return duals(run.assembly, run.current)


def TaoGetConvergenceHistory(tao: Solver) -> np.recarray[Any, Any]:
    """A record for each iterate so far, as in `Result.history`."""
    return history(_run_of(tao).progress)


def TaoGetTrustRegionRadius(tao: Solver) -> float:
    """The current radius; before a solve, the first one if it was set; NaN if there is none."""
    run = checked(tao)._run
    if run is not None and run.state is not None and not math.isnan(run.state.radius):
        return run.state.radius
    given = (layer["tao_trust0"] for layer in tao._reader().layers if "tao_trust0" in layer)
    return float(str(next(given, math.nan)))


def _template(app: ManualApplication) -> tuple[Any, str]:
    if app.x0 is None and app.function_vector is not None:
        return app.function_vector, "F"
    return start_template(app) if app.x0 is not None else class_of(app).template(app)


def _deliver(backend: Backend, app: ManualApplication, x: Any) -> None:
    backend.write(app.x0, backend.entries(x, "x"))


def _run_of(tao: Solver) -> Run:
    if (run := checked(tao)._run) is None:
        raise TaoError("this solver has not solved anything yet: call TaoSolveApplication first")
    return run
