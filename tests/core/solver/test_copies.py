"""Solvers and results go to other processes, and are copied, before and after a solve."""

import copy
import pickle

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import taofw
from taofw.problems import bearing

copies = pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))]
)


def closures():
    return taofw.Application(
        [-1.2, 1.0], objective=lambda x: rosen(x), gradient=lambda x, g: rosen_der(x)
    )


def stop_at_two(tao, visits):
    visits.append(taofw.TaoGetSolutionStatus(tao)[0])
    if visits[-1] == 2:
        taofw.TaoSetTerminationReason(tao, taofw.Reason.CONVERGED_USER)


def short_step(tao, x, g, s, f, length):
    return length / np.linalg.norm(s)


@copies
def test_a_copy_keeps_the_options_and_the_result(copied):
    solver = taofw.Solver("lmvm", options="-tao_max_its 7")
    before = copied(solver)
    result = solver.solve(closures())
    after = copied(solver)
    assert before.result is None
    assert repr(after.result) == repr(result)
    np.testing.assert_array_equal(after.result.history, result.history)
    for twin in (before, after):
        np.testing.assert_array_equal(twin.solve(closures()).x, result.x)
        twin.set_options("-tao_max_its 2")
        taofw.TaoSetFunctionLowerBound(twin, 1e9)
    assert solver.result is result and solver.solve(closures()).nit == 7


@copies
@pytest.mark.parametrize("method", ["gpcg", "tron", "bqpip", "kt", "blmvm"])
def test_a_result_keeps_all_its_fields(copied, method):
    statuses = []
    result = taofw.Solver(method, callback=statuses.append).solve(bearing(4))
    twin = copied(result)
    assert (type(twin), twin.reason, twin.counts) == (type(result), result.reason, result.counts)
    for name in ("x", "jac", "lower_duals", "upper_duals"):
        np.testing.assert_array_equal(getattr(twin, name), getattr(result, name))
    np.testing.assert_array_equal(copied(statuses[-1]).x, statuses[-1].x)


def test_a_pickled_result_still_draws_its_grid():
    result = pickle.loads(pickle.dumps(taofw.Solver().solve(bearing(4))))
    assert "Active set" in [axes.get_title() for axes in result.plot().axes]


def test_a_closure_as_callback_is_shared_by_a_copy_and_refused_by_pickle():
    seen = []
    solver = taofw.Solver(callback=lambda status: seen.append(status.nit))
    assert copy.deepcopy(solver).solve(closures()).nit == seen[-1]
    with pytest.raises((pickle.PicklingError, AttributeError), match="lambda"):
        pickle.dumps(solver)


@pytest.mark.parametrize("copied", copies.args[1][1:])
def test_the_manuals_routines_are_called_with_the_copy(copied):
    tao, visits = taofw.TaoCreate(None, "tao_lmvm"), []
    taofw.TaoSetConvergenceTest(tao, stop_at_two, visits)
    taofw.TaoSetLineSearch(tao, short_step, 0.01)
    result = copied(tao).solve(closures())
    assert (result.nit, result.reason, visits) == (2, taofw.Reason.CONVERGED_USER, [])
    assert np.linalg.norm(result.x - [-1.2, 1.0]) == pytest.approx(0.02, rel=1e-2)
