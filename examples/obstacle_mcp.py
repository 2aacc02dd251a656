"""A membrane on an obstacle, with the default linear solver and with LU."""

import numpy as np

import taofw
from taofw.problems import obstacle_mcp

app = obstacle_mcp(60)
# This Jacobian is symmetric, so the default is CG; on fine grids it is much the faster.
for name, options in (("CG", ""), ("LU", "-tao_ksp_type lu")):
    result = taofw.Solver(options=options).solve(app)
    if not result.success:
        raise SystemExit(result.message)
    contact = 100 * np.mean(result.x == app.lower)
    print(f"{name}: {contact:.1f}% of the membrane is in contact, after {result.nit} steps")
