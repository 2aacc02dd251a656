import runpy
from pathlib import Path

import jax
import numpy as np

EXAMPLE = Path(__file__).parents[2] / "examples" / "film_thickness.py"


def test_the_film_is_recovered_where_there_is_pressure(tmp_path):
    example, before = runpy.run_path(EXAMPLE), jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    try:
        bearing = example["Bearing"](24, 4)
        measured, deviation = bearing.measure()
        first, found, result = bearing.recover(measured, deviation, rtol=1e-4)
        example["draw"](bearing, measured, first, found, tmp_path / "film.png")
    finally:
        jax.config.update("jax_enable_x64", before)
    errors = [abs(film / bearing.worn_film() - 1)[bearing.angle < np.pi] for film in (first, found)]
    assert result.success and errors[1].mean() < errors[0].mean() / 4
    assert (tmp_path / "film.png").stat().st_size > 10_000
