"""Keeps one plugin's fault from spoiling a hook call in which all take part.

Pluggy still makes the call, so order, wrappers and `specname` mean what its manual says. Only
each implementation is enclosed: one that fails counts as absent, and is reported.
"""

import copy
from collections.abc import Callable, Generator
from typing import Any

import pluggy


def isolate(
    implementation: pluggy.HookImpl,
    accept: Callable[[list[Any]], object],
    report: Callable[[Exception], object],
) -> None:
    """`accept` sees the results that the implementation gives or passes on, and may raise."""
    function: Any = implementation.function

    def plain(*arguments: Any) -> Any:
        try:
            result = function(*arguments)
            accept([] if result is None else [result])
        except Exception as error:
            return report(error)
        return result

    def wrapper(*arguments: Any) -> Generator[None, Any, Any]:
        generator, old_style = function(*arguments), implementation.hookwrapper
        try:
            next(generator)
        except Exception as error:
            report(error)
            return (yield)
        outcome = yield
        before = [copy.copy(item) for item in (outcome.get_result() if old_style else outcome)]
        try:
            results = _finish(generator, outcome)
            results = outcome.get_result() if old_style else results
            accept(results)
        except Exception as error:
            report(error)
            results = before
        if old_style:
            outcome.force_result(results)
        return results

    wraps = implementation.wrapper or implementation.hookwrapper
    setattr(implementation, "function", wrapper if wraps else plain)  # noqa: B010


def _finish(generator: Generator[None, Any, Any], outcome: Any) -> Any:
    try:
        generator.send(outcome)
    except StopIteration as finished:
        return finished.value
    raise RuntimeError("a wrapper must yield only once")
