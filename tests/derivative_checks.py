"""Sensitivities against central differences of whole solves, and forward against adjoint."""

import numpy as np

import taofw


def solved(app, method=None, **settings):
    solver = taofw.Solver(method, **settings)
    result = solver.solve(app)
    assert result.success, result.message
    return solver


def central_difference(pose, step=1e-4, method=None, **settings):
    """Of the solution of the application `pose(t)`, at t = 0."""
    ahead, behind = (solved(pose(t), method, **settings).result.x for t in (step, -step))
    return (ahead - behind) / (2 * step)


def assert_close(found, truth, share):
    assert np.abs(truth).max() > 0
    np.testing.assert_allclose(found, truth, rtol=0, atol=share * np.abs(truth).max())


def assert_transposes(sensitivity, changes, share=1e-9):
    change = sensitivity.forward(**changes)
    weights = np.random.default_rng(0).normal(size=change.size)
    adjoint = sensitivity.adjoint(weights)
    pairs = [
        pair
        for name, given in changes.items()
        for pair in (
            zip(adjoint[name], given, strict=True)
            if name == "constraints"
            else [(adjoint[name], given)]
        )
    ]
    product = sum(np.sum(derivative * given) for derivative, given in pairs)
    assert abs(product - weights @ change) <= share * (np.abs(weights) @ np.abs(change))


def assert_derivative(pose, changes, method=None, share=1e-5, reference=None, **settings):
    """`changes` are those of `pose(t)` at t = 0. `reference` poses the same for the differences."""
    sensitivity = solved(pose(0.0), method, **settings).sensitivity()
    assert_close(sensitivity.forward(**changes), central_difference(reference or pose), share)
    assert_transposes(sensitivity, changes, share / 100)
    return sensitivity
