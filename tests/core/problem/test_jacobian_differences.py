"""Rectangular Jacobians by differences, against their formulas."""

import numpy as np
import pytest
import scipy.sparse

from taofw._linalg.numpy.backend import NumpyBackend
from taofw.plugin import Box, JacobianDifferences

T = np.linspace(0, 3, 12)


def decay(p):
    return p[0] * np.exp(-p[1] * T) + np.sin(p[2] * T) - 1


def decay_jacobian(p):
    fall = np.exp(-p[1] * T)
    return np.column_stack([fall, -p[0] * T * fall, T * np.cos(p[2] * T)])


def differences(function, x, lower=-np.inf, upper=np.inf, **more):
    backend, calls = NumpyBackend(x, "x"), []

    def counted(x):
        calls.append(x)
        with np.errstate(all="ignore"):
            return np.asarray(function(x), dtype=float)

    values = counted(x)
    box = Box(backend.space, lower, upper)
    made = JacobianDifferences(counted, backend, backend.resized(values.size), box, **more)
    return lambda **how: made.at(x, values, **how).rows, calls


def error(found, exact):
    return (np.abs(found - exact).max(axis=0) / np.abs(exact).max(axis=0)).max()


@pytest.mark.parametrize("p", [[2, 0.5, 1], [2, 0, 0], [2, 1e-9, -1e-13], [1e-3, 1, 1e-7]])
@pytest.mark.parametrize("seed", range(8))
def test_any_units_also_near_zero(p, seed):
    p, units = np.array(p, float), 10.0 ** np.random.default_rng(seed).integers(-12, 13, 4)
    at, _ = differences(lambda x: units[3] * decay(x / units[:3]), p * units[:3])
    exact = units[3] * decay_jacobian(p) / units[:3]
    assert error(at(), exact) < 1e-5
    assert error(at(), exact) < 1e-5
    assert error(at(central=True), exact) < 1e-6


@pytest.mark.parametrize("shift", [1e3, 1e7, 1e10])
def test_far_from_the_origin(shift):
    at, _ = differences(lambda x: np.exp(-((x - shift - T) ** 2)), np.array([shift + 0.5]))
    exact = (-2 * (0.5 - T) * np.exp(-((0.5 - T) ** 2)))[:, None]
    assert error(at(central=True), exact) < 1e-3 * (shift / 1e10) ** (2 / 3)
    assert error(at(), exact) < 1e-2 * (shift / 1e10) ** (1 / 2)


@pytest.mark.parametrize("told", [True, False])
def test_single_precision(told):
    p = np.array([2, 0.5, 0.0])
    at, _ = differences(lambda x: decay(x).astype(np.float32), p)
    how = {"precision": 2.0**-23} if told else {}
    assert error(at(central=True, **how), decay_jacobian(p)) < 1e-3
    assert error(at(**how), decay_jacobian(p)) < 1e-2


@pytest.mark.parametrize("x", [0.0, 1e-20])
def test_rows_of_unlike_size(x):
    at, _ = differences(lambda x: [x[0], (x[0] + 1) ** 2, x[0] ** 2, 5], np.array([x]))
    for _ in range(2):
        assert at().ravel() == pytest.approx([1, 2, 0, 0], abs=1e-6)


def test_stays_in_the_box_and_the_domain():
    p = np.array([2, 0.5, 1])
    lower, upper = np.array([2, 0.5 - 1e-7, 1]), np.array([9, 0.5, 1])
    at, calls = differences(decay, p, lower, upper)
    for found in (at(central=True), at()):
        assert error(found[:, :2], decay_jacobian(p)[:, :2]) < 1e-6
        assert not found[:, 2].any()
    assert (lower <= calls).all() and (calls <= upper).all()
    at, _ = differences(lambda x: np.where(x[1] > 0.5, np.nan, decay(x)), p)
    assert max(error(at(), decay_jacobian(p)) for _ in range(2)) < 1e-7
    at, _ = differences(lambda x: np.where(x[1] != 0.5, np.nan, decay(x)), p)
    assert np.isnan(at()[:, 1]).all()


def test_a_pattern_saves_evaluations():
    x = np.linspace(1, 2, 300)
    exact = scipy.sparse.diags_array([2 * x[:-1], -np.exp(x[1:])], offsets=[0, 1], shape=(299, 300))
    at, calls = differences(lambda x: x[:-1] ** 2 - np.exp(x[1:]), x, sparsity=exact)
    assert abs(at() - exact).max() < 1e-8
    calls.clear()
    assert abs(at() - exact).max() < 1e-6
    assert len(calls) <= 3
