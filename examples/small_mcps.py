"""Three classic complementarity problems: two that are built in, and one written out."""

import taofw
from taofw import problems


def show(name, result):
    if not result.success:
        raise SystemExit(result.message)
    print(f"{name}:", *(f"{value:.5f}" for value in result.x))


show("Kojima-Shindo", taofw.Solver("tao_ssils").solve(problems.kojima_shindo()))

# F is undefined for negative outputs, where the feasible method never goes.
show("Cournot", taofw.Solver("tao_ssfls").solve(problems.cournot()))

# The start is a local minimum of the residual, which the solver has to climb out of.
show("Billups", taofw.solve_mcp(lambda x: (x - 1) ** 2 - 1.01, [0.0], lower=0))
