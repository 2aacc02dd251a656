"""The routines that create and adjust a solver. The options database overrides what they set."""

import contextlib
from typing import Any

import attrs

from taofw._algorithms.quasinewton.options import LbfgsOptions
from taofw._algorithms.trustregion.options import TrustOptions
from taofw._api.manual.application import Routine, bind
from taofw._api.manual.user_search import search_by_routine
from taofw._errors import InputTypeError
from taofw._linalg.operator import SubsetOptions
from taofw._options.declare import CURRENT, DETERMINE, Options, flags
from taofw._plugins.line_search import LineSearch
from taofw._plugins.registry import Kind, registry
from taofw._problem.application import Application
from taofw._problem.result import Status
from taofw._solver.agreement import holding_back
from taofw._solver.choice import ChoiceOptions
from taofw._solver.refusals import refuse_misspelt
from taofw._solver.solver import Solver, checked_prefix
from taofw._solver.tolerances import StoppingOptions


class ManualSolver(Solver):
    """A solver that knows the communicator for which it was created."""

    comm: Any = None
    search_routine: tuple[type[LineSearch], Routine, Any] | None = None
    """The class that was made for the program's line search, and what it was made of."""

    def __getstate__(self) -> dict[str, Any]:
        """A communicator means nothing in another process, so a copy takes that of its data."""
        state = super().__getstate__()
        state["comm"] = state["search_routine"] = None
        if self.search_routine and self.search_routine[0] is self._supplied.line_search:
            state["_supplied"].line_search, state["search"] = None, self.search_routine[1:]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        search = state.pop("search", None)
        vars(self).update(state)
        if search is not None:
            TaoSetLineSearch(self, *search)


@attrs.frozen(eq=False)
class _Observer:
    """A monitor or a convergence test. Unlike a closure, it goes along with a copy of `tao`."""

    tao: Solver
    routine: Routine
    ctx: Any

    def __attrs_post_init__(self) -> None:
        bind(self.tao, self.routine, self.ctx)  # Refuses what is no function.

    def __call__(self, status: Status) -> Any:
        return self.routine(self.tao, self.ctx)


def TaoCreate(comm: Any = None, method: str | None = None) -> Solver:
    """A solver for data on `comm`: an mpi4py or PETSc communicator, or None for the data's own."""
    if isinstance(comm, str):
        raise InputTypeError(f"the communicator comes first: TaoCreate(None, {comm!r})")
    tao = ManualSolver()
    tao.comm = comm
    TaoSetMethod(tao, method)
    return tao


def TaoDestroy(tao: Solver) -> None:
    """Free the solver's workspace and its last result."""
    checked(tao)._assembly = tao._run = tao._copied_result = tao._supplied.petsc_ksp = None


def TaoSetMethod(tao: Solver, method: str | None) -> None:
    with _setting(tao):
        tao._settings.pop("tao_method", None)
        if method is not None:
            if not tao._reader().given("tao_method", "tao_type"):
                registry().find(Kind.METHOD, method)
            tao._settings["tao_method"] = method


def TaoGetMethod(tao: Solver) -> str | None:
    """The method that is chosen; if that is left to the library, the one that last ran."""
    name = checked(tao)._reader().read(ChoiceOptions).method
    if name is not None:
        return registry().find(Kind.METHOD, name).name
    return tao._assembly.name if tao._assembly else None


def TaoSetOptions(app: Application, tao: Solver) -> None:
    """Check the options database now. A solve reads it with or without this call."""
    options = checked(tao)._reader()
    options.read(StoppingOptions)
    TaoGetMethod(tao)
    refuse_misspelt(options)


def TaoSetOptionsPrefix(tao: Solver, prefix: str) -> None:
    """With the prefix "inner_", this solver reads `-inner_tao_method` and so on."""
    with _setting(tao):
        tao._prefix = checked_prefix(prefix)


def TaoSetTolerances(
    tao: Solver,
    fatol: float | None = None,
    frtol: float | None = None,
    catol: float | None = None,
    crtol: float | None = None,
) -> None:
    """Zero turns a test off; None leaves it as it is."""
    _set(tao, StoppingOptions, fatol=fatol, frtol=frtol, catol=catol, crtol=crtol)


def TaoGetTolerances(tao: Solver) -> tuple[float, float, float, float]:
    """(fatol, frtol, catol, crtol), with zero for a test that is off."""
    options = checked(tao)._reader().read(StoppingOptions)
    return options.fatol or 0.0, options.frtol or 0.0, options.catol or 0.0, options.crtol or 0.0


def TaoSetGradientTolerances(
    tao: Solver, gatol: float | None = None, grtol: float | None = None, gttol: float | None = None
) -> None:
    """Tolerances on gnorm, gnorm / |f| and gnorm / gnorm(x0)."""
    _set(tao, StoppingOptions, gatol=gatol, grtol=grtol, gttol=gttol)


def TaoSetTrustRegionTolerance(tao: Solver, steptol: float) -> None:
    _set(tao, StoppingOptions, steptol=steptol)


def TaoSetFunctionLowerBound(tao: Solver, fmin: float) -> None:
    _set(tao, StoppingOptions, fmin=fmin)


def TaoSetMaximumIterates(tao: Solver, maxits: int) -> None:
    _set(tao, StoppingOptions, max_its=maxits)


def TaoSetMaximumFunctionEvaluations(tao: Solver, nfcn: int) -> None:
    _set(tao, StoppingOptions, max_funcs=nfcn)


def TaoSelectSubset(tao: Solver, subset_type: str) -> None:
    """Reduced systems stay "local", are spread evenly ("redistribute"), or use a "mask"."""
    _set(tao, SubsetOptions, subset_type=subset_type)


def TaoSetTrustRegionRadius(tao: Solver, radius: float) -> None:
    """The first radius, `-tao_trust0`."""
    _set(tao, TrustOptions, trust0=radius)


def TaoLMVMSetSize(tao: Solver, vectors: int) -> None:
    """The number of pairs in the quasi-Newton matrix, `-tao_lmm_vectors`."""
    _set(tao, LbfgsOptions, vectors=vectors)


def TaoSetMonitor(tao: Solver, routine: Routine, ctx: Any = None) -> None:
    """Add `routine(tao, ctx)`, called at each iterate."""
    with _setting(tao):
        tao._observers.append(_Observer(tao, routine, ctx))


def TaoSetConvergenceTest(tao: Solver, routine: Routine | None, ctx: Any = None) -> None:
    """`routine(tao, ctx)` replaces the default test, and calls `TaoSetTerminationReason`."""
    with _setting(tao):
        tao._convergence_test = None if routine is None else _Observer(tao, routine, ctx)


def TaoSetLineSearch(
    tao: Solver, search: str | type[LineSearch] | Routine, ctx: Any = None
) -> None:
    """Choose a line search by name or class, or give `search(tao, X, G, S, f, ctx) -> step`."""
    with _setting(tao):
        tao._settings.pop("tao_ls_type", None)
        if isinstance(search, str):
            tao._settings["tao_ls_type"] = registry().find(Kind.LINE_SEARCH, search).name
        elif isinstance(search, type) and issubclass(search, LineSearch):
            tao._supplied.line_search = search
        else:
            tao._supplied.line_search = search_by_routine(tao, bind(tao, search, ctx))
            if isinstance(tao, ManualSolver):
                tao.search_routine = tao._supplied.line_search, search, ctx


def checked(tao: Solver) -> Solver:
    if not isinstance(tao, Solver):
        raise InputTypeError(f"expected what TaoCreate returns, not {type(tao).__name__}")
    return tao


def _setting(tao: Solver) -> contextlib.AbstractContextManager[None]:
    return holding_back(checked(tao)._bad_calls, getattr(tao, "comm", None))


def _set(tao: Solver, group: type[Options], **values: object) -> None:
    given = [flag for flag in flags(group) if values.get(flag.field) is not None]
    with _setting(tao):
        converted = {flag.name: flag.convert(values[flag.field]) for flag in given}
        for flag in given:
            if not flag.is_word(values[flag.field], CURRENT, DETERMINE):
                tao._settings[flag.name] = converted[flag.name]
            elif flag.is_word(values[flag.field], DETERMINE):
                tao._settings.pop(flag.name, None)
