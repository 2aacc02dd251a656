"""examples/tao-l1, installed into a folder that only a child process sees."""

import os
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[2] / "examples" / "tao-l1"


def test_its_own_tests_pass(tmp_path):
    offline = ("--no-build-isolation", "--no-deps", "--no-index", "--disable-pip-version-check")
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    for command in (
        ["pip", "install", *offline, "--target", tmp_path, PACKAGE],
        ["pytest", "tests"],
    ):
        job = subprocess.run(
            [sys.executable, "-m", *command], cwd=PACKAGE, env=environment, capture_output=True
        )
        assert job.returncode == 0, (job.stdout + job.stderr).decode()
