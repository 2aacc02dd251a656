"""A pytest plugin for an environment without PETSc: it skips what fails for lack of it.

Only `make test-floors` loads it. `make test` runs the same tests with PETSc, and skips none.
"""

import re
from collections.abc import Generator
from typing import TypeVar

import pytest

Report = TypeVar("Report", pytest.CollectReport, pytest.TestReport)

# The text, not the exception: it may come from a child process.
_LACKING = re.compile(r"No module named \\?'petsc4py\\?'")


def _excused(report: Report) -> Report:
    if report.failed and _LACKING.search(report.longreprtext):
        report.outcome = "skipped"
        report.longrepr = (report.fspath, 0, "needs PETSc")
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report() -> Generator[None, pytest.CollectReport, pytest.CollectReport]:
    return _excused((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    return _excused((yield))
