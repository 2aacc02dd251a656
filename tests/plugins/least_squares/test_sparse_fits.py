import numpy as np
import pytest
import scipy.sparse
from fits import require
from scipy.sparse.linalg import aslinearoperator

import taofw
from tao_least_squares.problems import survey

APP = survey(9)


def residual(x):
    return APP.residual(x, None)


def jacobian(x):
    return APP.jacobian(x, None)


def given(form, jacobian, x0):
    return {
        "sparse": {"jac": jacobian},
        "matrix-free": {"jac": lambda x: aslinearoperator(jacobian(x))},
        "coloured": {"sparsity": scipy.sparse.csr_array(jacobian(x0 + np.sin(np.arange(x0.size))))},
    }[form]


each_form = pytest.mark.parametrize("form", ["sparse", "matrix-free", "coloured"])


@each_form
@pytest.mark.parametrize(
    "keywords", [{}, {"lower": 0.0, "upper": 7.9}, {"loss": "huber", "f_scale": 1e-3}], ids=str
)
def test_the_answer_is_the_dense_one(form, keywords):
    dense = taofw.least_squares(residual, APP.x0, jac=lambda x: jacobian(x).toarray(), **keywords)
    result = taofw.least_squares(residual, APP.x0, **given(form, jacobian, APP.x0), **keywords)
    require(result, dense.x, atol=1e-7)
    np.testing.assert_allclose(result.standard_errors, dense.standard_errors, rtol=1e-4)
    assert result.nfev < 5 * APP.x0.size or keywords


@each_form
def test_a_network_that_nothing_holds_in_place(form):
    """Distances alone leave it free to move and to turn, so its null space changes with x."""
    lengths = slice(0, -2, 2)
    functions = (lambda x: residual(x)[lengths]), (lambda x: jacobian(x)[lengths])
    dense = taofw.least_squares(functions[0], APP.x0, jac=lambda x: functions[1](x).toarray())
    result = taofw.least_squares(functions[0], APP.x0, **given(form, functions[1], APP.x0))
    assert result.success and result.fun == pytest.approx(dense.fun, rel=1e-10)
    assert result.nit <= 10 and np.abs(result.x - APP.x0).max() < 1


def test_a_condition_number_that_the_normal_equations_cannot_bear():
    size = 10_000
    second = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    answer = np.sin(np.pi * np.arange(1, size + 1) / (size + 1))
    data, second = second @ answer, second.tocsr()
    result = taofw.least_squares(lambda x: second @ x - data, np.zeros(size), jac=lambda x: second)
    require(result, answer, atol=1e-6)


def test_a_dense_row_is_not_factored():
    size = 3000
    matrix = scipy.sparse.vstack((scipy.sparse.eye_array(size), np.ones((1, size)))).tocsr()
    result = taofw.least_squares(lambda x: matrix @ x - 1, np.zeros(size), jac=lambda x: matrix)
    require(result, np.full(size, 2 / (size + 1)))
    assert not result.counts.get("factorizations")
