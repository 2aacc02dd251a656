from pathlib import Path

import mpi_jobs


def test_three_ranks_of_which_one_is_empty():
    here = Path(__file__).parent
    done = mpi_jobs.run(3, "-m", "mpi4py", here / "mcp_checks.py", timeout=400)
    assert done.stdout.count("checked") == 3
