"""The choice of factorization, and the linear solvers that stand on it."""

import numpy as np
import pytest
import scipy.sparse
from hosted import hosted
from symmetric_matrices import laplacian, sample

import taofw
from taofw._linalg.direct.feral import has_feral
from taofw._linalg.numpy.operator import SparseOperator
from taofw._linalg.operator import MatrixFree
from taofw.plugin import Goal, Outcome, Space

NAMES = ["auto", "lapack", "superlu", *["feral"] * has_feral()]


def sparse(matrix):
    return SparseOperator(Space(matrix.shape[0]), scipy.sparse.csr_array(matrix))


def part(build, name="auto"):
    return hosted(build, x0=np.zeros(2), options=f"-tao_factorization {name}")


@pytest.mark.parametrize("name", NAMES)
def test_lu_solves_symmetric_and_other_systems(name):
    ksp = part(lambda setup: setup.ksp("lu", setup.preconditioner("none")), name)
    symmetric = sample("kkt", 0)[0]
    for matrix in (symmetric, symmetric + 1e-9 * np.triu(symmetric)):
        ksp.prepare(sparse(matrix))
        np.testing.assert_allclose(ksp.solve(matrix.sum(axis=1), Goal()).step, 1.0, rtol=1e-11)
    ksp.prepare(sparse(np.ones((2, 2))))
    assert ksp.solve(np.array([1.0, 2.0]), Goal()).outcome is Outcome.BREAKDOWN


@pytest.mark.parametrize("name", NAMES)
def test_cholesky_is_exact_where_it_can_be_and_always_definite(name):
    cholesky = part(lambda setup: setup.preconditioner("cholesky"), name)
    for kind in ("definite", "neumann", "indefinite", "kkt"):
        matrix = sample(kind, 0, 30)[0]
        cholesky.prepare(sparse(matrix))
        inverse = np.array([cholesky.apply(unit) for unit in np.eye(len(matrix))])
        assert np.linalg.eigvalsh(inverse + inverse.T).min() > 0
        if kind == "definite":
            np.testing.assert_allclose(inverse @ matrix, np.eye(30), atol=1e-13)


def test_a_matrix_free_operator_is_refused():
    with pytest.raises(taofw.InputError, match="matrix-free"):
        part(lambda setup: setup.factorization()).factor(MatrixFree(Space(2), np.copy))


def test_the_option_is_refused_where_nothing_reads_it():
    with pytest.raises(taofw.InputError, match="-tao_factorization has no effect"):
        taofw.solve_qp(laplacian(5), np.ones(5), method="lmvm", options="-tao_factorization lapack")


def test_an_unknown_name_is_refused():
    with pytest.raises(taofw.InputError, match="lapack"):
        part(lambda setup: setup.factorization(), "lapak")
