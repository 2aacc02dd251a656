"""cg, stcg and gltr against dense linear algebra and PETSc's solvers of the same names."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hosted import hosted

from taofw._linalg.numpy.operator import DenseOperator, SparseOperator
from taofw.plugin import Goal, Outcome, Space


def ksp_for(name, matrix, preconditioner="none"):
    """A prepared KSP, built by the core for a problem of the matrix's size."""
    size = matrix.shape[0]
    ksp = hosted(lambda setup: setup.ksp(name, setup.preconditioner(preconditioner)), x0=[0] * size)
    kind = SparseOperator if scipy.sparse.issparse(matrix) else DenseOperator
    ksp.prepare(kind(Space(size), matrix))
    return ksp


def with_spectrum(values, seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]
    return (basis * values) @ basis.T, rng.standard_normal(len(values))


def decrease(matrix, rhs, step):
    return rhs @ step - 0.5 * step @ (matrix @ step)


def exact_step(matrix, rhs, radius, weights):
    """By bisection on the multiplier, with dense solves; not for the hard case."""
    root = np.sqrt(weights)
    matrix, rhs = matrix / np.outer(root, root), rhs / root

    def step(shift):
        return np.linalg.solve(matrix + shift * np.eye(len(rhs)), rhs)

    low = max(0.0, 1e-9 - np.linalg.eigvalsh(matrix)[0])
    if np.linalg.norm(step(low)) > radius:
        low = scipy.optimize.brentq(
            lambda t: np.linalg.norm(step(t)) - radius, low, 1e6, xtol=1e-14
        )
    return step(low) / root


def weights_of(matrix, preconditioner):
    return np.abs(matrix.diagonal()) if preconditioner == "jacobi" else np.ones(matrix.shape[0])


@pytest.mark.parametrize("name", ["cg", "stcg", "gltr"])
@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
def test_solves_a_definite_system_inside_the_region(name, preconditioner):
    matrix, rhs = with_spectrum(np.geomspace(1, 100, 30), 0)
    given = rhs.copy()
    solution = ksp_for(name, matrix, preconditioner).solve(given, Goal(rtol=1e-12, radius=1e3))
    assert solution.outcome is Outcome.CONVERGED
    np.testing.assert_allclose(solution.step, np.linalg.solve(matrix, rhs), atol=1e-10)
    np.testing.assert_array_equal(given, rhs)


@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
@pytest.mark.parametrize("lowest", [0.01, -3.0])
@pytest.mark.parametrize("radius", [0.05, 1.0, 20.0])
@pytest.mark.parametrize("seed", range(3))
def test_against_the_exact_solution(preconditioner, lowest, radius, seed):
    matrix, rhs = with_spectrum(np.linspace(lowest, 10, 25), seed)
    weights = weights_of(matrix, preconditioner)
    exact, goal = exact_step(matrix, rhs, radius, weights), Goal(rtol=1e-11, radius=radius)
    gltr, stcg = (ksp_for(k, matrix, preconditioner).solve(rhs, goal) for k in ("gltr", "stcg"))
    np.testing.assert_allclose(gltr.step, exact, atol=1e-7 * radius)
    for solution in (gltr, stcg):
        assert solution.norm == pytest.approx(math.sqrt(weights @ solution.step**2))
        assert solution.norm == pytest.approx(math.sqrt(weights @ exact**2))
        assert solution.decrease == pytest.approx(decrease(matrix, rhs, solution.step))
    assert 0 < stcg.decrease <= gltr.decrease * (1 + 1e-9)
    if lowest > 0:  # Yuan (2000): truncation loses at most half in the convex case.
        assert stcg.decrease >= 0.5 * gltr.decrease


def test_gltr_on_a_system_too_large_to_keep_its_basis():
    size = 700
    diagonal = np.random.default_rng(1).uniform(-1, 5, size)
    matrix = scipy.sparse.diags_array([1.0, diagonal, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    rhs = np.cos(np.arange(size))
    solution = ksp_for("gltr", matrix.tocsr()).solve(rhs, Goal(rtol=1e-10, radius=8.0))
    exact = exact_step(matrix.toarray(), rhs, 8.0, np.ones(size))
    assert solution.outcome is Outcome.NEGATIVE_CURVATURE
    np.testing.assert_allclose(solution.step, exact, atol=1e-3)


def test_gltr_solves_the_hard_case():
    matrix, rhs = np.diag([1.0, 2.0, -2.0]), np.array([3.0, 4.0, 0.0])
    solution = ksp_for("gltr", matrix).solve(rhs, Goal(radius=math.sqrt(6)))
    np.testing.assert_allclose(np.abs(solution.step), [1, 1, 2], atol=1e-9)
    assert solution.smallest_eigenvalue == pytest.approx(-2)


def test_gltr_needs_n_steps_however_bad_the_conditioning():
    values = np.geomspace(1e-6, 1e6, 40)
    solution = ksp_for("gltr", np.diag(values)).solve(np.ones(40), Goal(rtol=1e-12, radius=1e9))
    assert solution.iterations == 40
    np.testing.assert_allclose(solution.step, 1 / values, rtol=1e-3)


def test_gltr_estimates_the_eigenvalue_of_the_operator_itself():
    matrix, rhs = with_spectrum(np.linspace(-300, 1000, 12), 4)
    goal = Goal(rtol=0.0, radius=1.0)
    assert ksp_for("gltr", matrix).solve(rhs, goal).smallest_eigenvalue == pytest.approx(-300)
    assert -300 <= ksp_for("gltr", matrix, "jacobi").solve(rhs, goal).smallest_eigenvalue < -150


@pytest.mark.parametrize("weights", [1.0, 4.0, np.linspace(1, 9, 20)])
def test_stcg_with_weights_stops_where_their_norm_reaches_the_radius(weights):
    matrix, rhs = with_spectrum(np.geomspace(0.01, 100, 20), 2)
    solution = ksp_for("stcg", matrix, "jacobi").solve(rhs, Goal(radius=3.0, weights=weights))
    assert solution.outcome is Outcome.BOUNDARY and solution.iterations > 1
    assert np.sum(weights * solution.step**2) == pytest.approx(9.0)
    assert solution.norm == pytest.approx(3.0)
    assert solution.decrease == pytest.approx(decrease(matrix, rhs, solution.step))


@pytest.mark.parametrize("name", ["stcg", "gltr"])
@pytest.mark.parametrize("lowest", [0.05, -1.0])
@pytest.mark.parametrize("preconditioner", ["none", "jacobi"])
def test_against_petsc(name, lowest, preconditioner):
    from mpi4py import MPI  # noqa: F401
    from petsc4py import PETSc

    matrix, rhs = with_spectrum(np.linspace(lowest, 10, 12), 5)
    operator = PETSc.Mat().createDense(matrix.shape, array=matrix, comm=PETSc.COMM_SELF)
    peer = PETSc.KSP().create(PETSc.COMM_SELF)
    peer.setOptionsPrefix("peer_")
    peer.setOperators(operator)
    given = {"ksp_type": name, "pc_type": preconditioner, "ksp_rtol": 1e-12}
    given |= {"ksp_cg_radius": 2.0, "ksp_cg_dtype": "preconditioned"}
    database = PETSc.Options("peer_")
    for key, value in given.items():
        database[key] = value
    peer.setFromOptions()
    for key in given:
        del database[key]
    answer, load = operator.createVecs()
    load.array[:] = rhs
    peer.solve(load, answer)
    ours = ksp_for(name, matrix, preconditioner).solve(rhs, Goal(rtol=1e-12, radius=2.0))
    assert ours.norm == pytest.approx(
        math.sqrt(weights_of(matrix, preconditioner) @ answer.array**2)
    )
    if name == "stcg":
        np.testing.assert_allclose(ours.step, answer.array, atol=1e-10)
    else:  # PETSc's may stop short of the exact solution.
        assert ours.decrease >= decrease(matrix, rhs, answer.array) * (1 - 1e-10)


@pytest.mark.parametrize("name", ["cg", "stcg", "gltr"])
def test_edge_cases_give_a_finite_step(name):
    def solve(matrix, rhs, **goal):
        with np.errstate(all="ignore"):
            return ksp_for(name, np.array(matrix, float)).solve(np.array(rhs, float), Goal(**goal))

    zero = solve(np.eye(2), [0, 0], radius=1.0)
    assert zero.outcome is Outcome.CONVERGED and not zero.step.any()
    broken = solve([[1, 0], [0, np.nan]], [1, 1], radius=1.0)
    assert broken.outcome is Outcome.BREAKDOWN and not broken.step.any()
    unlimited = solve([[1, 0], [0, -4]], [1, 1])
    assert unlimited.outcome is Outcome.NEGATIVE_CURVATURE and not unlimited.step.any()
    np.testing.assert_array_equal(unlimited.flat_direction, [1, 1])
    short = solve(np.diag([1, 2, 3]), [1, 1, 1], max_iterations=1, radius=9.0)
    assert short.outcome is Outcome.MAX_ITERATIONS
    np.testing.assert_allclose(short.step, 0.5)
    linear = solve([[0]], [2], radius=3.0)
    assert linear.step == pytest.approx(0 if name == "cg" else 3)
