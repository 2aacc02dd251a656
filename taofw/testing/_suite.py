"""Runs the checks, in this process or in an MPI job, and reports every failure at once."""

import json
import tempfile
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from taofw._errors import InputError
from taofw._options.parse import OptionsLike, Table, parse_options
from taofw._plugins.registry import Kind, registry
from taofw.testing import _answers, _robustness, _state
from taofw.testing._launch import run_mpi
from taofw.testing._layout import Layout
from taofw.testing._subject import Subject

_ROUTINES: dict[str, Callable[[Subject], None]] = {
    routine.__name__: routine
    for routine in (
        _answers.solves,
        _answers.honest_success,
        _answers.scaling,
        _answers.single_precision,
        _answers.best_point,
        _answers.feasibility,
        _answers.bad_values,
        _answers.inner_product,
        _robustness.user_data,
        _robustness.bad_input,
        _robustness.listed_options,
        _robustness.exceptions,
        _state.no_global_state,
        _state.ranks_agree,
        _state.re_solves,
        _state.checkpoints,
    )
}

CHECKS: tuple[str, ...] = tuple(_ROUTINES)


Failure = tuple[str, str, str]


class ConformanceError(AssertionError):
    """`failures` maps each (method, check) that failed to the complaint."""

    def __init__(self, failures: Sequence[Failure]) -> None:
        super().__init__("\n".join("{} fails {}: {}".format(*failure) for failure in failures))
        self.failures = {(method, name): complaint for method, name, complaint in failures}


def check(
    methods: str | Iterable[str],
    *checks: str,
    options: OptionsLike = None,
    ranks: int | None = None,
    plugins: Iterable[str] = (),
    timeout: float = 300,
) -> None:
    """Raise an `AssertionError` that lists the promises which the methods break.

    `checks` are names from `CHECKS`; without any, all run. Every solver gets `options`.
    With `ranks`, the checks run on PETSc's vectors in one `mpiexec` job of at most `timeout`
    seconds, which first registers the modules named in `plugins`, if they are not installed.
    """
    __tracebackhide__ = True
    names = [methods] if isinstance(methods, str) else list(methods)
    if not names:
        raise InputError("there is no method to check: name at least one")
    for name in checks:
        if name not in CHECKS:
            raise InputError(f"there is no check {name!r}: choose from {', '.join(CHECKS)}")
    work = (names, checks or CHECKS, parse_options(options))
    modules = [plugins] if isinstance(plugins, str) else list(plugins)
    if ranks is None:
        for name in names:
            registry().find(Kind.METHOD, name)
        failures = run_checks(*work, Layout())
    else:
        with tempfile.TemporaryDirectory() as folder:
            letter = Path(folder, "letter")
            letter.write_text(json.dumps((modules, work), default=str))
            run_mpi(ranks, "-m", "mpi4py", "-m", "taofw.testing._job", letter, timeout=timeout)
            failures = json.loads(letter.read_text())
    if failures:
        raise ConformanceError(failures)


def run_checks(
    methods: Sequence[str], checks: Sequence[str], options: Table, layout: Layout
) -> list[Failure]:
    """Each check that fails on any rank."""
    failures = []
    for method in methods:
        subject = Subject(method, options, layout)
        for name in checks:
            if layout.rank == 0 and not layout.uses_numpy:
                print(method, name, flush=True)  # If the job hangs, its last line tells where.
            complaints = layout.gather(_complaint(_ROUTINES[name], subject))
            if complaint := next(filter(None, complaints), None):
                failures.append((method, name, complaint))
    return failures


def _complaint(routine: Callable[[Subject], None], subject: Subject) -> str | None:
    try:
        routine(subject)
    except AssertionError as failure:
        return str(failure) or traceback.format_exc(limit=-4)
    except Exception:
        return traceback.format_exc(limit=-4)
    return None
