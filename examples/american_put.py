"""Price an American put: one complementarity problem a time step, each started from the last."""

import numpy as np

import taofw
from taofw.problems import american_put

SHARE_PRICE, STRIKE, YEARS = 36.0, 40.0, 1.0
SIZE, STEPS = 799, 100

solver = taofw.Solver(tol=1e-8)
time_step, iterations = YEARS / STEPS, 0
older = values = american_put(SIZE, strike=STRIKE).lower
for step in range(STEPS):
    # The second-order backward formula is an Euler step of 2/3 the length from a blend of levels.
    length = time_step * (2 / 3 if step else 1)
    app = american_put(SIZE, length, STRIKE, later=(4 * values - older) / 3)
    app.x0 = values
    result = solver.solve(app)
    if not result.success:
        raise SystemExit(result.message)
    older, values = values, result.x
    iterations += result.nit

prices = 4 * STRIKE * np.arange(1, SIZE + 1) / (SIZE + 1)
print(f"value of the put: {np.interp(SHARE_PRICE, prices, values):.4f}")
print(f"Newton steps a time step: {iterations / STEPS:.1f}")
