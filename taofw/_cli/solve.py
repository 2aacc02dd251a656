"""`taofw solve`, `taofw qp` and `taofw lcp`: one solve, its report and its files."""

from taofw._cli.arguments import Request
from taofw._cli.job import Job, scalar_fields
from taofw._cli.processes import ExitStatus, Processes
from taofw._io.files.output import json_text, write_vector
from taofw._problem.result import Result
from taofw._solver.solver import Solver


def run(request: Request, processes: Processes) -> ExitStatus:
    job = Job(request, processes)
    solver = Solver(options=job.options.for_solver(has_model=job.has_model))
    solver._settings["tao_progress"] = job.shows_progress()
    with job.running():
        iterates = solver.iterate(job.application)
        assembly = solver._assembly
        assert assembly is not None
        job.announce(assembly.problem.space)
        try:
            for _ in iterates:
                pass
        except KeyboardInterrupt:
            if solver.result is not None:
                processes.say(_report(solver.result, request))
            raise
    result = solver.result
    assert result is not None
    # The files come first, so that they are complete once a reader sees the report.
    try:
        _save(result, request, processes)
    finally:
        if request.json or not assembly.reporting.view:
            processes.say(_report(result, request))
    job.options.require_used_by_model()
    return ExitStatus.OK if result.success else ExitStatus.NOT_CONVERGED


def _report(result: Result, request: Request) -> str:
    return json_text(scalar_fields(result)) if request.json else str(result)


def _save(result: Result, request: Request, processes: Processes) -> None:
    if request.output is not None:
        x = processes.collect(result.x)
        with processes.together():
            if processes.rank == 0:
                write_vector(request.output, x)
    if request.plot is not None:
        result.plot(request.plot)
