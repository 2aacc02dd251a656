"""examples/topology.py on two ranks, and its model against beam theory and differences."""

import re
import runpy
from pathlib import Path

import matplotlib.image
import mpi_jobs
import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "topology.py"


def test_the_model():
    beam = runpy.run_path(str(EXAMPLE))["Beam"](6)
    x = beam.density.duplicate()
    x.set(1.0)
    # Bending gives 4 (length / height)³ = 108; shear and the point supports add a little.
    assert 108 < beam.compliance(x)[0] < 125
    x.array[:] = np.random.default_rng(0).uniform(0.3, 1, x.size)
    ahead, behind = (beam.compliance(x + step * x * x)[0] for step in (1e-5, -1e-5))
    assert (ahead - behind) / 2e-5 == pytest.approx(beam.compliance(x)[1].dot(x * x), rel=1e-5)


def test_two_ranks_find_a_stiff_design_and_draw_it(tmp_path):
    done = mpi_jobs.run(2, EXAMPLE, "--rows", 6, "--picture", tmp_path / "beam.png")
    compliance, volume = re.search(r"CONVERGED.* (\S+), volume (\S+)", done.stdout).groups()
    assert float(volume) == pytest.approx(0.5, abs=1e-6)
    assert 108 < float(compliance) < 8 * 108 / 2  # The grey start has 8 times that of a full beam.
    black = matplotlib.image.imread(tmp_path / "beam.png")[..., 0] < 0.5
    assert 0.15 < black.mean() < 0.6
