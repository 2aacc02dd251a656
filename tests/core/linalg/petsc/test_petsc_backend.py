"""The checks of backend_checks.py, in one job for each number of ranks."""

import functools
import json
import re
import tempfile
from pathlib import Path

import mpi_jobs
import pytest

SCRIPT = Path(__file__).with_name("backend_checks.py")
CHECKS = re.findall(r"^def (check_\w+)", SCRIPT.read_text(encoding="utf-8"), re.MULTILINE)


@functools.cache
def report(ranks):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "report.json")
        try:
            mpi_jobs.run(ranks, SCRIPT, path, timeout=300)
        except AssertionError as failure:
            return dict.fromkeys(CHECKS, str(failure))
        return json.loads(path.read_text())


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_backend(ranks, check):
    assert not report(ranks)[check], report(ranks)[check]
