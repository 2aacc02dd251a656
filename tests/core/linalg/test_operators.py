import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from taofw._linalg.numpy.backend import NumpyBackend
from taofw.plugin import Space

RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(7, 7)) * (RNG.random((7, 7)) < 0.6) + np.diag([0, 1, 2, 3, 4, 5, 6])
SCALE, SHIFT, V = RNG.normal(size=(3, 7))
FREE = np.array([1, 0, 1, 1, 0, 0, 1], dtype=bool)


@pytest.fixture(params=[np.array, scipy.sparse.csc_matrix, aslinearoperator])
def operator(request):
    return NumpyBackend(V, "x0").operator(request.param(MATRIX), "A")


def test_shift_and_scale(operator):
    expected = SCALE[:, None] * MATRIX + np.diag(SHIFT)
    shifted = operator.shifted(SHIFT, SCALE)
    np.testing.assert_allclose(shifted.multiply(V), expected @ V)
    np.testing.assert_allclose(shifted.multiply_transposed(V), expected.T @ V)
    np.testing.assert_allclose(operator.multiply(V), MATRIX @ V)
    if operator.has_entries:
        np.testing.assert_allclose(shifted.diagonal(), expected.diagonal())
        np.testing.assert_allclose(shifted.absolute_row_sums(), abs(expected).sum(axis=1))
        np.testing.assert_allclose(expected @ shifted.factor()(V), V)
        assert operator.shifted(0.0, 1.0 * FREE).factor() is None


@pytest.mark.parametrize("dense", [MATRIX, MATRIX + 9 * np.eye(7)], ids=["gap", "whole diagonal"])
def test_a_shift_leaves_a_sparse_matrix_as_it_was(dense):
    operator = NumpyBackend(V, "x0").operator(scipy.sparse.csr_array(dense), "A")
    shifted = operator.shifted(SHIFT)
    np.testing.assert_array_equal(shifted.local_rows().toarray(), dense + np.diag(SHIFT))
    np.testing.assert_array_equal(operator.local_rows().toarray(), dense)


def test_a_shift_that_cancels_the_diagonal_keeps_the_pattern():
    operator = NumpyBackend(V, "x0").operator(scipy.sparse.eye_array(7), "A")
    assert operator.shifted(-1.0).local_rows().nnz == 7


@pytest.mark.parametrize("subset_type", ["local", "redistribute", "mask"])
def test_restriction(operator, subset_type):
    part = operator.restrict(FREE, subset_type)
    product = part.scatter(part.operator.multiply(part.gather(V)))
    np.testing.assert_allclose(product, FREE * (MATRIX @ (FREE * V)))


@pytest.mark.parametrize("scale", [0.0, 1e-200, 1.0, 1e200])
def test_norm_at_any_scale(scale):
    with np.errstate(over="ignore"):
        assert Space(2).norm(scale * np.array([3.0, 4.0])) == pytest.approx(5 * scale, abs=0)
