import pickle

import numpy as np
import pytest
import scipy
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult, rosen, rosen_der, rosen_hess, rosen_hess_prod

import taofw
from taofw import scipy_method

X0 = [-1.2, 1.0, 0.5]
A = np.array([[4.0, 1.0], [1.0, 3.0]])
OF_OTHER_CLASSES = ("tao_ssils", "tao_ssfls", "tao_lm", "tao_brgn", "tao_dfls", "tao_qpip")
MINIMIZERS = [name for name in taofw.methods() if name not in OF_OTHER_CLASSES]


def rosenbrock(method="tao_blmvm", **given):
    return optimize.minimize(rosen, X0, method=scipy_method(method), **{"jac": rosen_der} | given)


@pytest.mark.parametrize("method", MINIMIZERS)
def test_every_method_minimizes(method):
    b = np.array([1.0, 2.0])
    result = optimize.minimize(
        lambda x, b: x @ A @ x / 2 - b @ x,
        [2, 2],
        args=(b,),
        jac=lambda x, b: A @ x - b,
        hess=lambda x, b: A,
        method=scipy_method(method),
    )
    assert isinstance(result, OptimizeResult)
    assert (result.success, result.status, result.method) == (True, 0, method)
    assert result.x == pytest.approx(np.linalg.solve(A, b), abs=1e-5)


def test_a_complementarity_method_points_to_kt():
    with pytest.raises(ValueError, match="tao_kt"):
        rosenbrock("ssils")


@pytest.mark.parametrize("bounds", [[(None, 0.5)] * 3, Bounds(-np.inf, 0.5), Bounds(ub=[0.5] * 3)])
def test_bounds_give_scipys_answer(bounds):
    peer = optimize.minimize(rosen, X0, jac=rosen_der, bounds=bounds, tol=1e-14)
    result = rosenbrock(bounds=bounds)
    assert result.x == pytest.approx(peer.x, abs=1e-6)
    assert result.jac == pytest.approx(rosen_der(result.x))
    assert result.upper_duals[0] == pytest.approx(-peer.jac[0], abs=1e-5)


def test_each_form_of_derivative():
    def both(x):
        return rosen(x), rosen_der(x)

    results = [
        optimize.minimize(both, X0, jac=True, method=scipy_method()),
        rosenbrock(jac=None),
        rosenbrock("ntr", hess=rosen_hess),
        rosenbrock("nls", hessp=rosen_hess_prod),
    ]
    for result in results:
        assert result.success
        assert result.x == pytest.approx(1, abs=1e-5)
    assert [result.nhev > 0 for result in results] == [False, False, True, True]


def test_both_callback_styles_see_each_iteration_but_not_the_start():
    old, new = [], []
    result = rosenbrock(callback=old.append)
    rosenbrock(callback=lambda intermediate_result: new.append(intermediate_result))
    assert len(old) == len(new) == result.nit
    assert np.array_equal(old, [so_far.x for so_far in new])
    assert np.array_equal(old[-1], result.x)
    assert all(isinstance(r, OptimizeResult) and r.fun == rosen(r.x) for r in new)


def test_stop_iteration_and_maxiter_end_as_in_scipy():
    def stop(intermediate_result):
        raise StopIteration

    for given in ({"callback": stop}, {"options": {"maxiter": 3}}):
        ours = rosenbrock(**given)
        peer = optimize.minimize(rosen, X0, jac=rosen_der, method="BFGS", **given)
        assert (ours.success, ours.status, ours.nit) == (peer.success, peer.status, peer.nit)


@pytest.mark.parametrize("name", ["maxfun", "maxfev"])
def test_the_evaluation_limit(name):
    result = rosenbrock(options={name: 7, "maxiter": None})
    assert (result.status, result.nfev) == (1, 7)


def test_tolerances_bound_the_gradient():
    loose, tight = rosenbrock(tol=1e-1), rosenbrock(tol=1e-1, options={"gtol": 1e-9})
    assert np.linalg.norm(rosen_der(tight.x)) <= 1e-9 < np.linalg.norm(rosen_der(loose.x)) <= 1e-1


def test_disp_prints_the_report(capsys):
    rosenbrock(options={"disp": False})
    assert capsys.readouterr().out == ""
    rosenbrock(options={"disp": True})
    assert "tao_blmvm converged" in capsys.readouterr().out


def test_our_options_pass_and_unknown_ones_do_not():
    assert rosenbrock(options={"tao_max_its": 2}).nit == 2
    with pytest.raises(ValueError, match="ftol"):
        rosenbrock(options={"ftol": 1e-3})
    assert rosenbrock(options={"maxcor": 1}).nit != rosenbrock(options={"maxcor": 9}).nit


@pytest.mark.parametrize(
    "constraints", [{"type": "eq", "fun": sum}, [optimize.LinearConstraint(np.ones(3), 0, 1)]]
)
def test_constraints_are_passed_on(constraints):
    result = optimize.minimize(rosen, X0, method=scipy_method(), constraints=constraints)
    peer = optimize.minimize(rosen, result.x, method="SLSQP", constraints=constraints, tol=1e-14)
    assert result.status == 0 and result.maxcv < 1e-9 and len(result.multipliers) == 1
    assert result.x == pytest.approx(peer.x, abs=1e-6)
    with pytest.raises(ValueError, match="use tao_pdipm"):
        rosenbrock("lmvm", constraints=constraints)


def test_a_misspelt_method_is_refused_at_once():
    with pytest.raises(ValueError, match="did you mean tao_blmvm"):
        scipy_method("blmwm")


def test_it_serves_scipys_global_search_and_can_be_sent_to_workers():
    method = pickle.loads(pickle.dumps(scipy_method("lmvm")))
    local = {"method": method, "jac": rosen_der}
    result = optimize.basinhopping(rosen, X0, niter=2, minimizer_kwargs=local, seed=0)
    assert result.x == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("jac", [rosen_der, None])
@pytest.mark.parametrize("strategy", [optimize.BFGS, optimize.SR1])
@pytest.mark.parametrize("method", [None, "ntr", "tron"])
def test_a_hessian_update_strategy(method, strategy, jac):
    updates, calls = [], []

    class Counted(strategy):
        def update(self, step, change):
            updates.append(step)
            super().update(step, change)

    def fun(x):
        calls.append(x)
        return rosen(x)

    result = optimize.minimize(fun, X0[:2], jac=jac, hess=Counted(), method=scipy_method(method))
    assert result.success and result.x == pytest.approx(1, abs=1e-5)
    assert result.nfev == len(calls) and bool(updates) == (method is not None)


def test_a_complex_step_hessian_is_exact():
    exact, by_step = rosenbrock("ntr", hessp=rosen_hess_prod), rosenbrock("ntr", hess="cs")
    assert by_step.nit == exact.nit and by_step.x == pytest.approx(1, abs=1e-6)
    with pytest.raises(ValueError, match="needs jac"):
        rosenbrock("ntr", jac=None, hess="cs")


def test_infinite_limits_and_return_all():
    result = rosenbrock(options={"maxiter": np.inf, "maxfun": np.inf, "return_all": True})
    assert result.success and len(result.allvecs) == result.nit + 1
    assert (result.allvecs[0].tolist(), result.allvecs[-1].tolist()) == (X0, result.x.tolist())


@pytest.mark.parametrize("method", [None, "tron"])
def test_scipys_global_searches_keep_to_their_bounds(method):
    box, ours = [(-2, 0.5), (-2, 2)], scipy_method(method)
    local = {"method": ours, "bounds": box}
    results = [
        optimize.shgo(rosen, box, minimizer_kwargs={"method": ours}),
        optimize.shgo(rosen, box, minimizer_kwargs={"method": ours}, options={"jac": rosen_der}),
        optimize.dual_annealing(rosen, box, maxiter=3, minimizer_kwargs=dict(local), seed=0),
        optimize.basinhopping(rosen, [0, 0], niter=1, minimizer_kwargs=dict(local), seed=0),
    ]
    if np.lib.NumpyVersion(scipy.__version__) >= "1.17.0":  # Before, polish is only a switch.
        results.append(optimize.differential_evolution(rosen, box, maxiter=2, polish=ours, seed=0))
    for result in results:
        assert result.x == pytest.approx([0.5, 0.25], abs=1e-6)


def test_minimize_scalar_is_told_that_a_start_is_needed():
    with pytest.raises(taofw.InputTypeError, match="need a start, which minimize_scalar"):
        optimize.minimize_scalar(np.cos, bounds=(0, 6), method=scipy_method())


def test_the_result_has_the_estimated_error():
    ours = taofw.minimize(rosen, X0, jac=rosen_der, hess=rosen_hess, method="tao_tron")
    assert rosenbrock("tao_tron", hess=rosen_hess).error == ours.error < 1e-6
