from pathlib import Path

import mpi_jobs
import pytest

HERE = Path(__file__).parent


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_distributed_hierarchy_and_the_method_on_it(ranks):
    done = mpi_jobs.run(ranks, HERE / "multilevel_checks.py", timeout=400)
    assert done.stdout.count("checked") == ranks
