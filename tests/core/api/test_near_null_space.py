import numpy as np
import pytest
from sparse_problems import beam

import taofw

BEAM = beam(6)
A, C = BEAM.matrix, BEAM.linear_term


def by_solve_qp(**keywords):
    return taofw.solve_qp(A, C, method="gpcg", options="-tao_gpcg_pc_type amg", **keywords)


def by_minimize(**keywords):
    return taofw.minimize(
        lambda x: (x @ (A @ x) / 2 + C @ x, A @ x + C),
        np.zeros_like(C),
        jac=True,
        hess=lambda x: A,
        method="tron",
        options="-tao_tron_pc_type amg",
        **keywords,
    )


@pytest.mark.parametrize("solve", [by_solve_qp, by_minimize])
def test_the_keyword_reaches_multigrid(solve):
    found, given = solve(rtol=1e-8), solve(rtol=1e-8, near_null_space=BEAM.near_null_space)
    assert given.success and given.counts["linear iterations"] < found.counts["linear iterations"]
