"""The checks of direct_checks.py, in one job for each number of ranks."""

import json
from pathlib import Path

import mpi_jobs
import pytest


@pytest.mark.parametrize("ranks", [1, 2])
def test_direct_solvers(ranks, tmp_path):
    mpi_jobs.run(ranks, Path(__file__).with_name("direct_checks.py"), tmp_path / "report.json")
    failures = json.loads((tmp_path / "report.json").read_text())
    assert failures and not any(failures.values()), failures
