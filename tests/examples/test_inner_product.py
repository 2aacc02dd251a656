"""Mesh independence, on the control problem of examples/graded_control.py."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import lsq_linear

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "graded_control.py"))
solve = EXAMPLE["solve"]


@pytest.fixture(scope="module")
def controls():
    return [EXAMPLE["Control"](cells) for cells in EXAMPLE["MESHES"]]


@pytest.mark.parametrize("method", EXAMPLE["UNCONSTRAINED"] + EXAMPLE["BOUNDED"])
def test_the_work_is_flat_over_three_refinements_where_the_euclidean_grows(controls, method):
    weighted = [solve(control, method, euclidean=False) for control in controls]
    euclidean = [solve(control, method, euclidean=True) for control in controls]
    assert all(result.success for result in weighted)
    counts = [result.nit for result in weighted]
    assert max(counts) <= 1.25 * counts[0] + 1
    # A Newton method feels the mesh in its inner iterations.
    flat, growing = ([r.nhev or r.nit for r in results] for results in (weighted, euclidean))
    assert max(flat) <= min(2 * flat[0], 1.25 * flat[1])  # The first mesh is very coarse.
    assert growing == sorted(growing)
    assert growing[-1] >= max(1.5 * growing[0], 2 * flat[-1])


@pytest.mark.parametrize("method", EXAMPLE["UNCONSTRAINED"] + EXAMPLE["BOUNDED"])
def test_the_answer_is_that_of_a_dense_least_squares_solve(controls, method):
    control = controls[0]
    mass = control.mass.toarray()
    root = np.linalg.cholesky(mass).T
    rows = np.vstack([root @ control.solve_pde(mass), np.sqrt(EXAMPLE["ALPHA"]) * root])
    expected = np.append(root @ control.target, np.zeros(len(mass)))
    upper = EXAMPLE["UPPER"] if method in EXAMPLE["BOUNDED"] else np.inf
    truth = lsq_linear(rows, expected, bounds=(-np.inf, upper), method="bvls", tol=1e-14)
    assert truth.active_mask.any() == (method in EXAMPLE["BOUNDED"])
    error = solve(control, method, euclidean=False).x - truth.x
    assert np.linalg.norm(root @ error) <= 1e-4 * np.linalg.norm(root @ truth.x)
