"""The solver object: a method and its options, reusable for any number of solves."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from taofw._errors import InputError, InputTypeError, SensitivityError, TaoError
from taofw._linalg.petsc.runtime import spanned_by
from taofw._options.database import DATABASE
from taofw._options.parse import OptionsLike, Table, located, merge, parse_options
from taofw._options.reader import OptionReader
from taofw._plugins.setup import Supplied
from taofw._problem.application import Application
from taofw._problem.result import Result, Status
from taofw._reasons import Reason, as_reason
from taofw._solver.agreement import Stance, choices_of, holding_back, meet
from taofw._solver.assembly import Assembly, assemble
from taofw._solver.loading import class_of
from taofw._solver.observers import Observer
from taofw._solver.refusals import refuse_idle_accuracy
from taofw._solver.run import Run
from taofw._solver.sensitivity.products import Sensitivity
from taofw._solver.view import view

# The fields of an application that may tell its communicator, the likeliest first.
_DATA = ("x0", "linear_term", "function_vector", "lower", "upper", "matrix")


class Solver:
    """Solves applications, keeping its workspace from one solve to the next.

    `prefix` goes before the names of this solver's options in the options database.
    `convergence_test(status)` replaces the default test: it returns True or a `Reason` to stop.

    A copy or a pickle has the options, the callbacks and `result`, but no workspace.
    """

    def __init__(
        self,
        method: str | None = None,
        *,
        tol: float | None = None,
        rtol: float | None = None,
        accuracy: float | None = None,
        options: OptionsLike = None,
        prefix: str = "",
        callback: Callable[[Status], object] | None = None,
        convergence_test: Callable[[Status], Reason | bool | None] | None = None,
    ) -> None:
        self._settings: Table = {}
        self._options: Table = {}
        self._prefix = ""
        self._bad_arguments: list[TaoError] = []
        """Under MPI, the constructor's refusal, which every solve raises."""
        self._bad_calls: list[TaoError] = []
        """Under MPI, the setters' refusals, which the next solve raises."""
        with holding_back(self._bad_arguments):
            _check_routines(callback=callback, convergence_test=convergence_test)
            self._settings = _checked_settings(method, tol, rtol, accuracy)
            self._options = parse_options(options)
            self._prefix = checked_prefix(prefix)
        self._observers: list[Observer] = [] if callback is None else [callback]
        self._convergence_test: Observer | None = convergence_test
        self._supplied = Supplied()
        self._assembly: Assembly | None = None
        self._run: Run | None = None
        self._copied_result: Result | None = None

    def __getstate__(self) -> dict[str, Any]:
        """The workspace holds the last problem's callbacks and PETSc's objects, so it stays."""
        lists = {name: [*value] for name, value in vars(self).items() if isinstance(value, list)}
        return (vars(self) | lists) | {
            "_settings": {**self._settings},
            "_supplied": Supplied(line_search=self._supplied.line_search),
            "_assembly": None,
            "_run": None,
            "_copied_result": self.result,
        }

    @property
    def result(self) -> Result | None:
        """The result of the last solve, also of one that an exception or Ctrl-C ended."""
        return self._run.result if self._run else self._copied_result

    def set_options(self, options: OptionsLike) -> None:
        """Add to the options, for the solves that follow."""
        with holding_back(self._bad_calls):
            self._options = merge(self._options, parse_options(options))

    def solve(self, application: Application) -> Result:
        run = self._start(application)
        with run.space.together():
            while run.result is None:
                run.advance(to_the_end=True)
        return self._close(run.result)

    def iterate(self, application: Application) -> Iterator[Status]:
        """Solve step by step, yielding the start and each iterate; then see `result`."""
        return self._statuses(self._start(application))

    def stop(self, reason: Reason = Reason.DIVERGED_USER) -> None:
        """From a callback: end the running solve when this iteration is done."""
        if self._run is None or self._run.result is not None:
            raise TaoError("no solve is running, so there is none to stop")
        observers = self._run.observers
        observers.requested = as_reason(reason) or observers.requested

    def sensitivity(self, *, hold_weak: bool = False) -> Sensitivity:
        """The derivative of the last solve's solution, for forward and adjoint products.

        Raises `SensitivityError` if that solve failed, or if there is no derivative. With
        `hold_weak`, a weakly active bound or constraint counts as active, and is no error.
        """
        run = self._run
        if run is None or run.result is None:
            raise SensitivityError(
                "this solver has no finished solve, and a copy keeps none: solve first"
            )
        if not run.result.success:
            raise SensitivityError(
                f"the solve failed, so there is no solution to differentiate: {run.result.message}"
            )
        return Sensitivity(
            run.assembly, run.progress.best, lambda: self._run is run, hold_weak=hold_weak
        )

    def view(self) -> str:
        """The components and options of the last solve, its result and where its time went."""
        if self._assembly is None:
            return f"Solver not yet set up; method: {self._settings.get('tao_method', 'automatic')}"
        return view(self._assembly, self.result)

    def _reader(self) -> OptionReader:
        return OptionReader(DATABASE, self._prefix, self._options, self._settings)

    def _meet(self, application: Application) -> list[Observer]:
        """Raise on all ranks what any has held back. Returns the observers for this rank."""
        data = [getattr(application, name, None) for name in _DATA]
        refusals = [*self._bad_arguments]
        for held in (self._bad_calls, getattr(application, "bad_calls", [])):
            refusals += held
            held.clear()
        if spanned_by(data) is None and not refusals:
            return self._observers
        choices = choices_of(self._reader())
        with holding_back(refusals):
            choices["the problem"] = class_of(application).title
        choices |= {"convergence_test": "given"} if self._convergence_test else {}
        stances = meet(data, Stance(next(iter(refusals), None), choices, bool(self._observers)))
        # Showing an iterate takes all ranks, also if only one has a callback.
        is_observed = any(stance.observes for stance in stances)
        return self._observers or ([lambda status: None] if is_observed else [])

    def _set_up(self, application: Application) -> Assembly:
        if self._run is not None and self._run.busy:
            raise TaoError("this solver is in the middle of a solve: use another for a nested one")
        if self._run is not None:
            self._run.abandon("left unfinished")
        earlier, self._assembly, self._run = self._assembly, None, None
        self._copied_result = None
        try:
            assembly = assemble(application, self._reader(), self._supplied, earlier)
            has_test = self._convergence_test is not None
            refuse_idle_accuracy(assembly.stopping, assembly.problem, has_users_test=has_test)
        except InputError as error:
            raise located(error, self._options, DATABASE.table) from None
        self._assembly = assembly
        return assembly

    def _start(self, application: Application) -> Run:
        began = time.perf_counter()
        observers = self._meet(application)
        assembly = self._set_up(application)
        self._run = Run(assembly, observers, self._convergence_test, began)
        return self._run

    def _statuses(self, run: Run) -> Iterator[Status]:
        shown = 0
        try:
            while run.result is None:
                with run.space.together():
                    run.advance()
                if len(run.progress.history) > shown:
                    shown = len(run.progress.history)
                    yield run.status()
        finally:
            run.abandon("left unfinished")
        if run is self._run:
            self._close(run.result)

    def _close(self, result: Result) -> Result:
        if self._assembly is not None and self._assembly.reporting.view:
            self._assembly.problem.space.print(self.view())
        return result


def checked_prefix(prefix: str | None) -> str:
    if prefix is not None and (not isinstance(prefix, str) or prefix.startswith("-")):
        raise InputError(f"a prefix is text without the dash, such as 'inner_', not {prefix!r}")
    return (prefix or "").lower()


def _check_routines(**routines: object) -> None:
    for name, routine in routines.items():
        if routine is not None and not callable(routine):
            raise InputTypeError(f"{name} must be a function of the status, not {routine!r}")


def _checked_settings(
    method: str | None, tol: float | None, rtol: float | None, accuracy: float | None
) -> Table:
    if method is not None and not isinstance(method, str):
        raise InputTypeError(f"method must be a name such as 'tao_lmvm', not {method!r}")
    _check_tolerance("tol", tol)
    _check_tolerance("rtol", rtol)
    _check_tolerance("accuracy", accuracy, lambda a: 0 < a < 1, "above 0 and below 1, such as 1e-3")
    given = {"tao_method": method, "tao_gatol": tol, "tao_gttol": rtol, "tao_accuracy": accuracy}
    return {name: value for name, value in given.items() if value is not None}


def _check_tolerance(
    name: str,
    tolerance: float | None,
    within: Callable[[float], bool] = lambda t: 0 <= t < float("inf"),
    wanted: str = "a finite number >= 0",
) -> None:
    try:
        valid = tolerance is None or bool(within(tolerance))
    except (TypeError, ValueError):
        raise InputTypeError(f"{name} must be a number, not {tolerance!r}") from None
    if not valid:
        raise InputError(f"{name} must be {wanted}, not {tolerance!r}")
