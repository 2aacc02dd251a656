"""The direct solvers against dense eigenvalues and planted solutions."""

import numpy as np
import pytest
import scipy.sparse
from symmetric_matrices import check_history_is_forgotten, check_solver, laplacian, sample

from taofw._linalg.direct import superlu
from taofw._linalg.direct.automatic import suitable_solver
from taofw._linalg.direct.band import Band
from taofw._linalg.direct.cost import sparse_cost
from taofw._linalg.direct.feral import Feral, has_feral
from taofw._linalg.direct.lapack import Lapack
from taofw._linalg.numpy.operator import DenseOperator, SparseOperator
from taofw.plugin import Space

needs_feral = pytest.mark.skipif(not has_feral(), reason="feral-solver is not installed")
each_library = pytest.mark.parametrize(
    "library", [Lapack, superlu.SuperLu, pytest.param(Feral, marks=needs_feral)]
)


def sparse(matrix):
    return SparseOperator(Space(matrix.shape[0]), scipy.sparse.csr_array(matrix))


def dense(matrix):
    matrix.flags.writeable = False
    return DenseOperator(Space(len(matrix)), matrix)


@each_library
@pytest.mark.parametrize("form", [sparse, dense])
def test_inertia_and_solutions_in_any_units(library, form):
    check_solver(library(), form)


@each_library
def test_the_factors_do_not_depend_on_earlier_matrices(library):
    check_history_is_forgotten(library, sparse)


@each_library
def test_degenerate_matrices(library):
    solver = library()
    assert solver.factor(sparse(np.zeros((0, 0)))) == (0, 0, 0)
    assert solver.solve(np.zeros(0)).shape == (0,)
    assert solver.factor(sparse(np.zeros((2, 2)))) is None
    assert solver.factor(sparse(np.diag([1.0, np.nan]))) is None
    assert solver.factor(sparse(np.diag([1.0, np.inf])), definite=True) is None
    assert solver.factor(sparse(np.diag([1e-300, -1e300]))) == (1, 1, 0)
    assert solver.solve(np.ones(2)) == pytest.approx([1e300, -1e-300], rel=1e-14, abs=0)
    assert solver.factor(sparse(np.array([[0.0, 2.0], [2.0, 0.0]]))) == (1, 1, 0)
    assert solver.solve(np.array([2.0, 0.0])) == pytest.approx([0.0, 1.0])
    assert not solver.solve(np.zeros(2)).any()
    assert not np.isfinite(solver.solve(np.array([np.nan, 1.0]))).all()


@each_library
def test_a_large_neumann_matrix_is_singular_until_it_is_pinned(library):
    matrix = 0.37 * laplacian(30, 30)
    matrix = matrix - scipy.sparse.diags_array(matrix.sum(axis=1))
    assert library().factor(sparse(matrix), definite=True) is None
    matrix[0, 0] += 1e-9
    assert library().factor(sparse(matrix), definite=True) == (900, 0, 0)


def test_a_narrow_definite_matrix_is_factored_as_a_band():
    matrix, solver, x = laplacian(20, 30), Band(), np.cos(np.arange(600))
    assert suitable_solver(sparse(matrix), definite=True) is Band
    assert suitable_solver(sparse(matrix)) is not Band
    assert suitable_solver(sparse(laplacian(70, 70)), definite=True) is not Band
    assert solver.factor(sparse(matrix), definite=True) == (600, 0, 0)
    np.testing.assert_allclose(solver.solve(matrix @ x), x, atol=1e-12)
    assert solver.factor(sparse(matrix).shifted(-1.0), definite=True) is None


def test_superlu_vouches_for_an_inertia_or_gives_none(monkeypatch):
    monkeypatch.setattr(superlu, "_DENSE_UP_TO", 0)
    monkeypatch.setattr(superlu, "_DENSE_FIRST", 0)
    for kind in ("kkt", "linear program", "indefinite"):
        solver, (regular, inertia) = superlu.SuperLu(), sample(kind, 0)
        assert solver.factor(sparse(regular)) == inertia
        assert solver.solve(regular.sum(axis=1)) == pytest.approx(1.0, rel=1e-10)
    assert superlu.SuperLu().factor(sparse(sample("dependent", 0)[0])) is None


@needs_feral
def test_feral_analyses_a_pattern_once():
    solver = Feral()
    for seed in range(3):
        solver.factor(sparse(sample("kkt", seed)[0]))
    assert solver._keeper.symbolic_call_count == 1


@needs_feral
@pytest.mark.parametrize("sides", [(3000,), (70, 70), (400, 12), (16, 16, 16), (100, 7, 7)])
def test_the_estimated_cost_is_near_that_of_a_real_analysis(sides):
    import feral

    order = np.random.default_rng(0).permutation(np.prod(sides))
    matrix = laplacian(*sides)[order][:, order]
    counts = feral.analyze(feral.from_scipy(matrix, symmetric="full"), ordering="amf").col_counts
    cost = sparse_cost(sparse(matrix))
    assert 1 / 3 < cost.entries / counts.sum() < 3
    assert 1 / 10 < cost.flops / (counts**2.0).sum() < 10
