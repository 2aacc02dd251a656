"""How a rising tariff chokes trade between regions. Each equilibrium starts from the last."""

import taofw
from taofw.problems import spatial_price

REGIONS = 12

solver, last = taofw.Solver(), None
for tariff in (0.0, 0.1, 0.3, 1.0, 5.0):
    app = spatial_price(REGIONS, tariff)
    if last is not None:
        app.x0 = last.x
    last = solver.solve(app)
    if not last.success:
        raise SystemExit(last.message)
    shipments = last.x[: REGIONS**2].reshape(REGIONS, REGIONS)
    share = 100 * (1 - shipments.trace() / shipments.sum())
    print(f"tariff {tariff:.1f}: {abs(share):.2f}% of the output is exported")
