import numpy as np
import pytest
import scipy.sparse as sp

from taofw._linalg.numpy.operator import DenseOperator, SparseOperator
from taofw._linalg.operator import MatrixFree
from taofw._linalg.space import Space
from taofw._optimality.equilibration import natural_sizes
from taofw._problem.box import Box


def sizes_of(matrix, F, **bounds):
    space = Space(len(F))
    operator = (SparseOperator if sp.issparse(matrix) else DenseOperator)(space, matrix)
    return natural_sizes(operator, F, space.zeros(), Box(space, **bounds))


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("size", [2, 30, 200])
def test_planted_units_are_found_despite_rounding_in_place_of_zeros(form, size):
    rng = np.random.default_rng(size)
    matrix = rng.uniform(0.5, 2, (size, size)) * rng.choice([-1, 1], (size, size))
    matrix[rng.random((size, size)) < 0.3 * (size > 2)] = 1e-17
    units, rows = 10 ** rng.permuted([np.linspace(-12, 12, size)] * 2, axis=1)
    found = sizes_of(form(rows[:, None] * matrix / units), rows)
    assert np.ptp(np.log10(found / units)) < 0.5
    assert np.all((found / units > 0.1 / size) & (found / units < 10))


@pytest.mark.parametrize("drift", [0, 1, 1e3])
def test_a_pde_keeps_its_units_under_any_load(drift):
    stencil = [-1.0 - drift, 2 + drift, -1]
    matrix = sp.diags_array(stencil, offsets=[-1, 0, 1], shape=(500, 500), format="csr")
    assert not sizes_of(matrix, np.exp(-(np.linspace(-15, 15, 500) ** 2))).any()


def test_a_weak_coupling_is_not_taken_for_odd_units():
    matrix = np.eye(6) + 1e-12 * np.eye(6, k=1)
    assert not sizes_of(matrix, np.ones(6)).any()
    assert sizes_of(matrix, 1e12 ** np.arange(6.0)).all()


def test_an_idle_variable_is_unknown_and_none_exceeds_its_box():
    matrix = np.array([[1, 1e-9, 0], [1, -1e-9, 0], [0, 0, 0]])
    found = sizes_of(matrix, np.array([1.0, 1, 0]), lower=np.zeros(3), upper=np.array([9, 1e7, 9]))
    np.testing.assert_allclose(found, [0.5, 1e7, 0], rtol=0.1)


def test_without_finite_entries_nothing_is_known():
    space, F = Space(2), np.ones(2)
    assert not natural_sizes(MatrixFree(space, np.copy), F, F, Box(space)).any()
    for bad in (0.0, np.nan, np.inf):
        assert not sizes_of(np.full((2, 2), bad), F).any()
