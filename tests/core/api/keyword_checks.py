"""Run under mpiexec by test_keywords.py, with the folder of tao_l1 as its argument."""

import sys

import numpy as np
import pytest
from petsc_data import WORLD, Spread

import taofw
import taofw.plugin

sys.path.append(sys.argv[1])
taofw.plugin.register(__import__("tao_l1"))
spread, target = Spread(5), np.array([2, 0.05, -1, 0.3, -0.2])


def solve(**keywords):
    def both(x):
        error = spread.whole(x) - target
        return error @ error / 2, spread.vec(error)

    return spread.whole(taofw.minimize(both, spread.vec(np.ones(5)), jac=True, **keywords).x)


for penalty in (0.25, spread.vec(np.full(5, 0.25))):
    np.testing.assert_allclose(solve(penalty=penalty), [1.75, 0, -0.75, 0.05, 0], atol=1e-6)
for on_one_rank, message in (("penalty", "l1 penalty"), ("penalti", "did you mean")):
    with pytest.raises(taofw.TaoError, match=message):
        solve(**{on_one_rank: 0.25} if WORLD.rank else {})
WORLD.barrier()
print("checked")
