from pathlib import Path

import mpi_jobs


def test_two_ranks_reach_each_verdict():
    script = Path(__file__).with_name("qpip_almm_checks.py")
    done = mpi_jobs.run(2, "-m", "mpi4py", script)
    assert done.stdout.count("checked") == 2
