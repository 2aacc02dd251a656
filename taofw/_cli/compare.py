"""`taofw compare`: the methods that apply to a problem, one after the other, in one table."""

import contextlib
import itertools
import re
import sys
import warnings
from collections.abc import Iterator

import attrs
import numpy as np

from taofw._cli.arguments import Request
from taofw._cli.job import Job, scalar_fields
from taofw._cli.processes import ExitStatus, Processes
from taofw._cli.table import table_lines
from taofw._errors import InputError, TaoError, TaoWarning
from taofw._io.files.output import json_text
from taofw._io.plots.convergence import plot_comparison
from taofw._linalg.space import Vector
from taofw._options.database import DATABASE
from taofw._plugins.registry import Kind, registry
from taofw._problem.declarations import Needs
from taofw._problem.problem_class import ProblemClass
from taofw._problem.result import Result
from taofw._solver.solver import Solver

_SECONDS_FOR_EACH = 60.0
_MOST_WITHOUT_GRADIENT = 50
_FOR_ONE_SOLVE = ("tao_method", "tao_type", "tao_history", "tao_checkpoint", "tao_resume")
_BARS = "▁▂▃▄▅▆▇█"
_CURVE_WIDTH = 16


@attrs.define
class _Entrants:
    """The methods that take part, and why each other one that might does not."""

    names: list[str] = attrs.Factory(list)
    left_out: dict[str, str] = attrs.Factory(dict)


def run(request: Request, processes: Processes) -> ExitStatus:
    job = Job(request, processes)
    _drop_single_solve_options(job)
    results: dict[str, Result] = {}
    seconds: dict[str, list[float]] = {}
    with job.running():
        with _unwatched():
            problem = _solver(None)._set_up(job.application).problem
        job.announce(problem.space)
        entrants = _select(job, problem)
        for name in entrants.names:
            with _leaving_out(name, entrants):
                results[name], seconds[name] = _timed_solve(job, name)
    if not results:
        raise InputError(
            f"no method could solve {job.name}: {'; '.join(entrants.left_out.values())}"
        )
    try:
        with processes.together():
            if request.plot is not None and processes.rank == 0:
                histories = {name: result.history for name, result in results.items()}
                plot_comparison(histories, seconds, request.plot)
    finally:
        processes.say(_as_json(results) if request.json else _as_table(results))
        for name, why in entrants.left_out.items():
            processes.complain(f"left out {name}: {why}")
    job.options.require_used_by_model()
    solved = any(result.success for result in results.values())
    return ExitStatus.OK if solved else ExitStatus.NOT_CONVERGED


def _drop_single_solve_options(job: Job) -> None:
    for name in _FOR_ONE_SOLVE:
        if name in job.options.given:
            raise job.options.refusal(
                InputError(
                    f"-{name} is for a single solve; compare takes --methods A,B, "
                    "and its --json holds the histories"
                )
            )
        DATABASE.table.pop(name, None)


def _solver(name: str | None) -> Solver:
    """A solver that takes from the database what it reads, and passes over the rest."""
    solver = Solver(name)
    solver._settings["tao_max_time"] = _SECONDS_FOR_EACH
    return solver


def _timed_solve(job: Job, name: str) -> tuple[Result, list[float]]:
    """The result without its vectors, and the time of each iterate."""
    solver, shown = _solver(name), job.shows_progress()
    solver._settings["tao_progress"] = shown
    with contextlib.redirect_stdout(sys.stderr if shown else sys.stdout):
        if shown and job.processes.rank == 0:
            print(name, flush=True)
        seconds = [status.seconds for status in solver.iterate(job.application)]
    assert solver.result is not None
    bare = attrs.evolve(solver.result, x=None, jac=None, lower_duals=None, upper_duals=None)
    return bare, seconds


@contextlib.contextmanager
def _unwatched() -> Iterator[list[warnings.WarningMessage]]:
    with contextlib.redirect_stdout(None), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TaoWarning)
        yield caught


def _rehearse(job: Job, name: str) -> set[str]:
    """Take one unwatched step, which loads the method's modules; return the options it used."""
    solver = _solver(name)
    DATABASE.used.clear()
    with _unwatched() as caught:
        solver._set_up(job.application).monitors.clear()
        list(itertools.islice(solver.iterate(job.application), 2))
    # Of an option that it was handed and did not read, PETSc's side only warns.
    unread = set(re.findall(r"(?<!\S)-(\w+) ", " ".join(str(each.message) for each in caught)))
    return DATABASE.used - unread


def _select(job: Job, problem: ProblemClass) -> _Entrants:
    entrants, listed = _Entrants(), job.request.methods
    used: set[str] = set()
    if listed is None:
        _add_applicable(entrants, problem)
    else:
        named = listed.replace(",", " ").split() or [""]
        entrants.names = list(dict.fromkeys(_full_name(name) for name in named))
    refusals = []
    for name in list(entrants.names):
        try:
            used |= _rehearse(job, name)
        except InputError as error:
            # An option's value is the user's to correct, whichever method found it wrong.
            if listed is not None or _is_about_options(error, job):
                raise
            refusals.append(error)
            entrants.names.remove(name)
            entrants.left_out[name] = str(error)
    if refusals and not entrants.names:
        raise refusals[0]
    with job.processes.together():
        for option in job.options.for_solver(has_model=job.has_model):
            if option not in used:
                raise InputError(f"-{option} has no effect on any of {', '.join(entrants.names)}")
    return entrants


def _is_about_options(error: InputError, job: Job) -> bool:
    return any(word in job.options.given for word in re.findall(r"(?<!\S)-(\w+)", str(error)))


def _full_name(name: str) -> str:
    """The method's own name, with its package only where another claims the name too."""
    entry = registry().find(Kind.METHOD, name)
    rivals = [other for other in registry().entries(Kind.METHOD) if other.name == entry.name]
    return entry.name if len(rivals) == 1 else f"{entry.package}/{entry.name}"


def _add_applicable(entrants: _Entrants, problem: ProblemClass) -> None:
    for entry in registry().entries(Kind.METHOD):
        name = _full_name(f"{entry.package}/{entry.name}")
        with _leaving_out(name, entrants):
            method = entry.load()
            if problem.objection(method, entry.name) or not problem.suits(method):
                continue
            if method.needs is Needs.FUNCTION and problem.traits.size > _MOST_WITHOUT_GRADIENT:
                entrants.left_out[name] = "too many variables without a gradient; --methods runs it"
            else:
                entrants.names.append(name)


@contextlib.contextmanager
def _leaving_out(name: str, entrants: _Entrants) -> Iterator[None]:
    try:
        yield
    except TaoError as error:
        entrants.left_out[name] = str(error)


def _as_json(results: dict[str, Result]) -> str:
    return json_text(
        [
            scalar_fields(result)
            | {
                "history": {
                    name: result.history[name].tolist() for name in ("fun", "gnorm", "nfev")
                }
            }
            for result in results.values()
        ]
    )


def _as_table(results: dict[str, Result]) -> str:
    gnorms = np.concatenate([result.history.gnorm for result in results.values()])
    logs = np.log10(gnorms[(gnorms > 0) & np.isfinite(gnorms)])
    span = (logs.min(), logs.max()) if logs.size else (0.0, 1.0)
    ranked = sorted(results.items(), key=lambda item: (not item[1].success, item[1].seconds))
    rows = [["method", "reason", "fun", "gnorm", "nit", "nfev", "njev", "nhev", "seconds", "curve"]]
    rows += [
        [
            *(name, result.reason.name, f"{result.fun:.10g}", f"{result.gnorm:.1e}"),
            *map(str, (result.nit, result.nfev, result.njev, result.nhev)),
            *(f"{result.seconds:.3f}", _curve(result.history.gnorm, *span)),
        ]
        for name, result in ranked
    ]
    return "\n".join(table_lines(rows, numeric=range(2, 9)))


def _curve(gnorm: Vector, low: float, high: float) -> str:
    """log gnorm from the first iterate to the last, on a scale that all methods share."""
    kept = np.linspace(0, len(gnorm) - 1, min(len(gnorm), _CURVE_WIDTH)).round().astype(int)
    logs = np.log10(np.maximum(gnorm[kept], 1e-308))
    heights = np.interp(logs, (low, max(high, low + 1)), (0, len(_BARS) - 1))
    return "".join(_BARS[round(height)] for height in heights)
