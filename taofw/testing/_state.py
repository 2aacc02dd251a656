"""Checks that a method keeps its state where the core can see it."""

import concurrent.futures
import contextlib
import itertools
import tempfile
from pathlib import Path

import attrs
import numpy as np

from taofw._problem.result import Status
from taofw.testing._layout import Layout
from taofw.testing._subject import Subject, case, require, require_success

_ITERATIONS = 8  # Enough to fill the memory of a quasi-Newton method and overwrite it.


def no_global_state(subject: Subject) -> None:
    """Solves that are nested, take turns or run in threads do not affect each other."""
    models = [subject.model(), subject.cases.moved(subject.model(scale=3.0), 0.4)]
    expected = [subject.solve(model, max_its=_ITERATIONS) for model in models]
    with case("a solve inside another's evaluation"):
        calls = itertools.count()

        def nest(name: str, x: object, value: object) -> object:
            if next(calls) in (1, 4):
                subject.require_same(subject.solve(models[1], max_its=_ITERATIONS), expected[1])
            return value

        subject.require_same(subject.solve(models[0], nest, max_its=_ITERATIONS), expected[0])
    with case("two solves that take turns"):
        solvers = [subject.solver(max_its=_ITERATIONS) for _ in models]
        runs = [s.iterate(subject.application(m)) for s, m in zip(solvers, models, strict=True)]
        list(itertools.zip_longest(*runs))
        for solver, plain in zip(solvers, expected, strict=True):
            assert solver.result is not None
            subject.require_same(solver.result, plain)
    if subject.layout.uses_numpy:  # PETSc is not thread-safe.
        with case("two threads"), concurrent.futures.ThreadPoolExecutor(2) as pool:
            results = pool.map(lambda model: subject.solve(model, max_its=_ITERATIONS), models)
            for result, plain in zip(results, expected, strict=True):
                subject.require_same(result, plain)


def ranks_agree(subject: Subject) -> None:
    """All ranks take the same steps: those of a serial solve, if no matrix is involved."""
    model, advice = subject.harder_model(), "take every decision through `space`"
    result = subject.solve(model, max_its=4)
    reports = subject.layout.gather((result.reason, result.history.tobytes()))
    require(len(set(reports)) == 1, f"the ranks' histories differ: {advice}")
    if not subject.cases.uses_hessian:  # A preconditioner may depend on the partition.
        serial = Subject(subject.name, subject.options, Layout()).solve(model, max_its=4)
        same = np.allclose(subject.layout.read(result.x), serial.x, rtol=1e-6, atol=1e-9)
        require(same, f"the iterates differ from those of a serial solve: {advice}")


def re_solves(subject: Subject) -> None:
    """One solver solves changed problems, and leaves its earlier results alone."""
    model, solver, read = subject.model(), subject.solver(), subject.layout.read
    first = solver.solve(subject.application(model))
    answer = read(first.x)
    with case("the same problem again"):
        subject.require_same(solver.solve(subject.application(model)), first)
    changed = {
        "moved bounds, from the last answer": attrs.evolve(
            subject.cases.moved(model, 0.3), x0=answer
        ),
        "another objective": subject.cases.moved(subject.model(scale=5.0), -0.2),
        "another size": subject.model(3),
    }
    unaided = subject.unaided_solver()
    unaided.solve(subject.application(model))
    for description, other in changed.items():
        with case(description):
            subject.require_solution(other, solver.solve(subject.application(other)))
        with case(f"{description}, with rtol"):
            require_success(unaided.solve(subject.application(other)))
    require(np.array_equal(read(first.x), answer), "a later solve changed an earlier result")


def checkpoints(subject: Subject) -> None:
    """A solve that is killed and resumed ends bit for bit where an unbroken one does."""
    model, layout = subject.harder_model(), subject.layout
    unbroken = subject.solve(model, max_its=2 * _ITERATIONS)
    for last in sorted({1, unbroken.nit // 2} & set(range(1, unbroken.nit))):
        with case(f"resumed after iteration {last}"), tempfile.TemporaryDirectory() as folder:
            path = Path(layout.gather(folder)[0], "checkpoint")
            options = {"checkpoint": path, "checkpoint_every": last, "resume": True}
            options["max_its"] = 2 * _ITERATIONS

            def kill(status: Status, last: int = last) -> None:
                if status.nit > last:
                    raise InterruptedError

            with contextlib.suppress(InterruptedError):
                subject.solver(kill, **options).solve(subject.application(model))
            seen: list[Status] = []
            resumed = subject.solver(seen.append, **options).solve(subject.application(model))
            require(all(status.nit >= last for status in seen), "it started afresh")
            subject.require_same(resumed, unbroken)
