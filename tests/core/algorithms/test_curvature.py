"""The probe for a saddle, against the eigenvalues of dense matrices."""

import numpy as np
import pytest

import taofw
from taofw.plugin import MatrixFree, Operator, Outcome, Solution, Space, negative_curvature


def matrix_with(lowest, size, seed):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    matrix = basis * np.append(lowest, np.geomspace(1, 0.01, size - 1)) @ basis.T
    return (matrix + matrix.T) / 2, basis[:, 0]


@pytest.mark.parametrize("size", [2, 3, 40])
@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("lowest", "rounding", "found"),
    [(-1e-7, 1e-10, True), (-1e-15, 1e-10, False), (-1e-9, 1e-6, False), (-1e-3, 1e-6, True)],
)
def test_only_curvature_beyond_the_rounding_counts(size, scale, lowest, rounding, found):
    for seed in range(10):
        matrix, flat = matrix_with(lowest, size, seed)
        operator = MatrixFree(Space(size), (scale * matrix).dot)
        operator.rounding = rounding
        solution = Solution(np.zeros(size), Outcome.NEGATIVE_CURVATURE, 1, flat_direction=flat)
        direction = negative_curvature(operator, np.ones(size, bool), lambda *_, s=solution: s)
        assert (direction is not None) == found
        assert direction is None or direction @ matrix @ direction < 0


@pytest.mark.parametrize("lowest", [-1e-5, 0.0, 1e-5])
@pytest.mark.parametrize("spread", [0, 6])
def test_conjugate_gradients_find_one_negative_eigenvalue_in_any_units(lowest, spread):
    for seed in range(10):
        units = 10 ** np.random.default_rng(seed).uniform(-spread, spread, 30)
        matrix = matrix_with(lowest, 30, seed)[0] * np.outer(units, units)
        result = taofw.solve_qp(matrix, np.zeros(30), lower=-1, upper=1, method="gpcg")
        assert result.success == (lowest >= 0)
        assert result.success or result.reason is taofw.Reason.DIVERGED_NOT_CONVEX


@pytest.mark.parametrize("method", ["gpcg", "bqpip", "multilevel"])
def test_the_quadratic_methods_allow_for_the_rounding_of_the_entries(method, monkeypatch):
    matrix, flat = matrix_with(-1e-8, 10, 0)

    def solve():
        return taofw.solve_qp(matrix, flat, lower=-1, upper=1, method=method)

    assert solve().reason is taofw.Reason.DIVERGED_NOT_CONVEX
    monkeypatch.setattr(Operator, "rounding", 1e-6)
    assert solve().success
