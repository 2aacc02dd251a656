import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from taofw import InputError
from taofw._linalg.numpy.backend import NumpyBackend

MATRIX = np.arange(15.0).reshape(5, 3) ** 2
FORMS = [np.array, np.ndarray.tolist, scipy.sparse.coo_matrix, aslinearoperator]


def read(matrix):
    domain = NumpyBackend(np.zeros(3), "x0")
    return domain.linear_map(matrix, domain.resized(5), "the Jacobian")


@pytest.mark.parametrize("form", FORMS)
def test_products_agree_with_the_dense_matrix(form):
    matrix, x, y = read(form(MATRIX)), np.array([1.0, -2, 3]), np.arange(5.0)
    assert np.array_equal(matrix.multiply(x), MATRIX @ x)
    assert np.array_equal(matrix.multiply_transposed(y), y @ MATRIX)
    assert matrix.has_entries == (form is not aslinearoperator)


@pytest.mark.parametrize("form", FORMS)
def test_a_transposed_matrix_is_called_so(form):
    with pytest.raises(InputError, match=r"the Jacobian has shape \(3, 5\).*transposed"):
        read(form(MATRIX.T))
