"""What the solving commands share: the problem, loaded and spread, and solvers for it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from taofw._cli import problems
from taofw._cli.arguments import Request
from taofw._cli.options import CommandOptions
from taofw._cli.processes import Processes
from taofw._errors import InputError
from taofw._io.files.output import require_vector_file
from taofw._io.plots.figure import require_picture_file
from taofw._linalg.space import Space
from taofw._options.database import DATABASE
from taofw._problem.application import Application
from taofw._problem.result import Result

_SCALAR_FIELDS = (
    *("method", "success", "reason", "message", "fun", "gnorm", "error"),
    *("nit", "nfev", "njev", "nhev", "seconds"),
)


class Job:
    """A request with everything checked that can be before a solver exists."""

    def __init__(self, request: Request, processes: Processes) -> None:
        self.request, self.processes = request, processes
        self.name = request.subject or str(request.matrix)
        self.has_model = problems.is_model(request.subject)
        with processes.together():
            self.options = CommandOptions(request)
            if processes.rank == 0:
                _check_destinations(request)
        self.options.start_petsc()
        self.application = self._load()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """A block that uses solvers, and whose errors name the file and line at fault."""
        try:
            with problems.blaming(self.request.subject):
                yield
        except InputError as error:
            raise self.options.refusal(error) from error.__cause__

    def announce(self, space: Space) -> None:
        """Say what is about to be solved, if it is spread over all ranks."""
        if space.ranks < self.processes.ranks:
            raise InputError(
                f"{self.name} lives on {space.ranks} of the {self.processes.ranks} ranks, so they "
                "would repeat each other's work: create its vectors on PETSc.COMM_WORLD"
            )
        if not (self.request.quiet or self.request.json):
            ranks = f" on {space.ranks} ranks" if space.ranks > 1 else ""
            self.processes.say(
                f"{self.name}: {space.size:,} variable{'s' * (space.size > 1)}{ranks}"
            )

    def shows_progress(self) -> bool:
        """Whether to, unasked: not if the output is for a program, or another monitor prints."""
        monitored = any("monitor" in name for name in DATABASE.table)
        return not (self.request.quiet or self.request.json or monitored)

    def _load(self) -> Application:
        if self.request.subject:
            with self.processes.together():
                application = problems.build(self.request)
            return self.processes.share(application)
        from taofw._cli import linear  # It imports SciPy, which is slow.

        with self.processes.together():
            application = linear.read_quadratic(self.request)
        application = self.processes.share(application)
        is_lcp = self.request.command == "lcp"
        return linear.as_complementarity(application) if is_lcp else application


def scalar_fields(result: Result) -> dict[str, object]:
    fields = {name: getattr(result, name) for name in _SCALAR_FIELDS}
    return (
        dict(result._rows()) | fields | {"reason_name": result.reason.name, "counts": result.counts}
    )


def _check_destinations(request: Request) -> None:
    if request.output is not None:
        require_vector_file(request.output)
    if request.plot is not None:
        require_picture_file(request.plot)
    # The start is no input to protect: a solve may improve it in place.
    inputs = (request.matrix, request.vector, request.lower, request.upper)
    taken = {Path(name).expanduser().resolve() for name in inputs if name}
    for name in (request.output, request.plot, DATABASE.table.get("tao_history")):
        if isinstance(name, str | Path):
            path = Path(name).expanduser().resolve()
            if path in taken and not path.is_dir():
                raise InputError(f"{name}: this command uses that file already; name another")
            taken.add(path)
