import json
from pathlib import Path

import mpi_jobs


def test_three_ranks_of_which_one_is_empty(tmp_path):
    checks, report = Path(__file__).parent / "sensitivity_checks.py", tmp_path / "report.json"
    mpi_jobs.run(3, "-m", "mpi4py", checks, report, timeout=400)
    failures = json.loads(report.read_text())
    assert len(failures) == 5 and not any(failures.values()), "\n".join(failures.values())
