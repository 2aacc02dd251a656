"""The result of a solve, from its best point. Nothing here communicates."""

from typing import Any

import numpy as np

from taofw._io.plots.solution import plot_result
from taofw._problem.point import Point
from taofw._problem.result import HISTORY_FIELDS, Result
from taofw._solver.assembly import Assembly
from taofw._solver.progress import Progress
from taofw._solver.tolerances import Verdict


def duals(assembly: Assembly, point: Point) -> tuple[Any, Any]:
    """The multipliers of the lower and upper bounds, as the user's vectors."""
    problem = assembly.problem
    with np.errstate(all="ignore"), problem.in_users_units():
        lower, upper = problem.duals(point, assembly.method.interior)
        if (unknown := problem.unknown_slopes()) is not None:
            lower, upper = (np.where(unknown, np.nan, side) for side in (lower, upper))
    return problem.backend.export(lower), problem.backend.export(upper)


def history(progress: Progress) -> np.recarray[Any, Any]:
    return np.array(progress.history, dtype=HISTORY_FIELDS).view(np.recarray)


def conclude(
    assembly: Assembly, progress: Progress, verdict: Verdict, error: float, seconds: float
) -> Result:
    """Also leaves the answer with the assembly, for a warm re-solve."""
    problem = assembly.problem
    counters, export, unit = problem.counters, problem.backend.export, problem.unit
    progress.secure()
    best = progress.best if unit is None else progress.best.in_units(1 / unit)
    assembly.last_unit, assembly.last_answer = unit, problem.start.x  # That array is spare by now.
    np.copyto(problem.start.x, best.x)
    lower_duals, upper_duals = duals(assembly, best)
    return problem.result(
        best,
        x=export(best.x),
        fun=best.fun if unit is None else progress.best_fun,
        jac=export(best.gradient) if best.has_gradient else None,
        gnorm=progress.best_gnorm,
        error=error,
        reason=verdict[0],
        message=verdict[1],
        method=assembly.name,
        nit=progress.nit,
        nfev=counters.nfev,
        njev=counters.njev,
        nhev=counters.nhev,
        history=history(progress),
        lower_duals=lower_duals,
        upper_duals=upper_duals,
        seconds=seconds,
        counts=dict(counters.counts),
        notes=assembly.notes + ("variables in units of their own",) * (unit is not None),
        grid=problem.application.grid,
        box=problem.users_box,
        draw=plot_result,
    )
