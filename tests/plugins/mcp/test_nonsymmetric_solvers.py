"""lu, gmres and ilu against dense linear algebra."""

import numpy as np
import pytest
import scipy.sparse

import taofw
from taofw import problems
from taofw._linalg.numpy.operator import SparseOperator
from taofw.plugin import KSP, Goal, Outcome, Space


@np.errstate(all="ignore")
def solve(matrix, rhs, options, **goal):
    assembly = taofw.Solver(options=options)._set_up(problems.billups())
    (ksp,) = (part for _, part in assembly.parts if isinstance(part, KSP))
    ksp.prepare(SparseOperator(Space(len(rhs)), scipy.sparse.csr_array(matrix, dtype=float)))
    return ksp.solve(np.array(rhs, dtype=float), Goal(**goal))


def convection(size):
    line = scipy.sparse.diags_array([-1.6, 2.0, -0.4], offsets=[-1, 0, 1], shape=(size, size))
    return scipy.sparse.kronsum(line, line).toarray(), np.sin(np.arange(size * size))


LU, PLAIN, ILU = "-tao_ksp_type lu", "-tao_pc_type none", "-tao_pc_type ilu"


@pytest.mark.parametrize("options", [LU, PLAIN, ILU, "-tao_pc_type jacobi -tao_gmres_restart 3"])
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_the_solution(options, scale):
    matrix, rhs = convection(10)
    solution = solve(matrix, scale * rhs, options, rtol=1e-12)
    assert solution.outcome is Outcome.CONVERGED
    np.testing.assert_allclose(solution.step / scale, np.linalg.solve(matrix, rhs), atol=1e-9)


@pytest.mark.parametrize("steps", [1, 2, 6])
def test_gmres_minimizes_the_residual_over_the_krylov_space(steps):
    matrix, rhs = convection(5)
    krylov = np.transpose([np.linalg.matrix_power(matrix, k) @ rhs for k in range(steps)])
    solution = solve(matrix, rhs, PLAIN, rtol=0, max_iterations=steps)
    assert (solution.outcome, solution.iterations) == (Outcome.MAX_ITERATIONS, steps)
    np.testing.assert_allclose(solution.step, krylov @ np.linalg.lstsq(matrix @ krylov, rhs)[0])


def test_ilu_saves_most_iterations():
    matrix, rhs = convection(20)
    plain, helped = (solve(matrix, rhs, pc, rtol=1e-10).iterations for pc in (PLAIN, ILU))
    assert 5 * helped < plain


@pytest.mark.parametrize("options", [LU, PLAIN, ILU])
def test_a_zero_diagonal_and_a_zero_right_hand_side(options):
    np.testing.assert_allclose(solve([[0, 2], [-1, 0]], [4, 3], options).step, [-3, 2])
    solution = solve([[0, 2], [-1, 0]], [0, 0], options)
    assert solution.outcome is Outcome.CONVERGED
    assert not solution.step.any()


@pytest.mark.parametrize("options", [LU, PLAIN, ILU])
@pytest.mark.parametrize("matrix", [[[1, 1], [1, 1]], [[0, 0], [0, 0]], [[1, 0], [0, np.nan]]])
def test_a_system_without_a_solution_breaks_down_with_a_finite_step(options, matrix):
    solution = solve(matrix, [1, 2], options)
    assert solution.outcome is Outcome.BREAKDOWN
    assert np.isfinite(solution.step).all()
    assert solution.iterations < 20
