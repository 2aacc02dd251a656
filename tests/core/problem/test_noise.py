import numpy as np
import pytest

from taofw._linalg.space import EPSILON, Space
from taofw._problem.box import Box
from taofw._problem.differences.noise import measure_noise

UNBOUNDED = Box(Space(2), np.full(2, -np.inf), np.full(2, np.inf))


@pytest.mark.parametrize("frequency", [1e9, 1e10])
def test_a_line_in_step_with_an_oscillation_does_not_hide_it(frequency):
    """About one line in thirty is, so these points meet several."""

    def noisy(x):
        return 1 + x @ x + 1e-6 * np.sin(frequency * (x[0] + np.pi * x[1]))

    for x in np.random.default_rng(0).uniform(0.5, 1, (300, 2)):
        noise, beyond_rounding = measure_noise(noisy, x, UNBOUNDED, x, EPSILON, noisy(x))
        assert beyond_rounding and 1e-8 < noise < 1e-5
