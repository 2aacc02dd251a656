"""Every way of posing constraints leads to the same answer."""

import json
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import taofw
from tao_constrained.problems import hs71, semilinear_control
from taofw.testing import run_mpi

HS71 = [1.0, 4.74299963, 3.82114998, 1.37940829]


def objective(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def test_scipys_forms_in_a_mix():
    constraints = [
        {"type": "eq", "fun": lambda x, r: x @ x - r, "jac": lambda x, r: 2 * x, "args": (40,)},
        NonlinearConstraint(np.prod, 25, np.inf),
        LinearConstraint(scipy.sparse.eye_array(4), 1, 5),
    ]
    result = taofw.minimize(objective, [1, 5, 5, 1], constraints=constraints)
    assert result.success and result.x == pytest.approx(HS71, abs=1e-6) and result.cnorm < 1e-8
    found = np.concatenate(result.multipliers)
    assert found == pytest.approx([0.1614686, -0.5522937, -1.0878712, 0, 0, 0], abs=1e-5)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_manuals_routines_fill_their_buffers(order):
    plain, app, x = hs71(), taofw.TaoApplicationCreate(), np.array([1.0, 5, 5, 1])
    taofw.TaoAppSetInitialSolutionVec(app, x)
    taofw.TaoAppSetVariableBounds(app, 1, 5)
    taofw.TaoAppSetObjectiveRoutine(app, lambda app, X, ctx: objective(X))
    taofw.TaoAppSetGradientRoutine(app, lambda app, X, G, ctx: plain.gradient(X, G))
    taofw.TaoAppSetHessianRoutine(app, lambda app, X, H, Hpre, ctx: plain.hessian(X, H))

    def values(app, X, C, form):
        C[:] = form.function(X) - form.lower

    def jacobian(app, X, J, Jpre, form):
        J[:] = form.jacobian(X)

    def hessian(app, X, Y, H, form):
        H[:] = form.hessian(X, Y)

    for kind, form in zip(("Inequality", "Equality"), plain.constraints[::-1], strict=True):
        getattr(taofw, f"TaoAppSet{kind}ConstraintsRoutine")(app, np.empty(1), values, form)
        if order > 0:
            getattr(taofw, f"TaoAppSetJacobian{kind}Routine")(
                app, np.empty((1, 4)), None, jacobian, form
            )
        if order > 1:
            getattr(taofw, f"TaoAppSetHessian{kind}Routine")(app, np.empty((4, 4)), hessian, form)
    result = taofw.TaoSolveApplication(app, taofw.TaoCreate(None, "tao_pdipm"))
    assert result.success and x == pytest.approx(HS71, abs=1e-6)
    assert np.ravel(result.multipliers) == pytest.approx([0.1614686, -0.5522937], abs=1e-5)


def test_autodiff_differentiates_the_constraints_that_are_jaxs():
    constraints = [
        {"type": "eq", "fun": lambda x, r: jnp.sum(x * x) - r, "args": (40.0,)},
        NonlinearConstraint(jnp.prod, 25, np.inf),
        {"type": "ineq", "fun": lambda x: float(x[0])},
    ]
    app = taofw.Autodiff(objective).application(
        [1.0, 5, 5, 1], lower=1, upper=5, constraints=constraints
    )
    result = taofw.Solver().solve(app)
    assert result.success and result.x == pytest.approx(HS71, abs=1e-7)
    assert "differences for the Jacobian of constraints[2]\n" in f"{result}\n"


def test_autodiff_builds_sparse_derivatives_of_a_constraint():
    x, y = np.linspace(1, 2, 9), np.arange(8.0)
    pattern = np.eye(8, 9) + np.eye(8, 9, k=1)

    def rows(x):
        return x[:-1] ** 2 * x[1:]

    constraint = taofw.Autodiff(rows, sparsity=pattern).constraint(0, 1)
    jacobian = np.eye(8, 9) * (2 * x[:-1] * x[1:])[:, None] + np.eye(8, 9, k=1) * x[:-1, None] ** 2
    hessian = np.diag(np.append(y * x[1:], 0)) + np.diag(2 * y * x[:-1], 1)
    assert constraint.jac(x).toarray() == pytest.approx(jacobian)
    assert constraint.hess(x, y).toarray() == pytest.approx(hessian + hessian.T)
    with pytest.raises(taofw.InputError, match="sparsity lacks"):
        taofw.Autodiff(rows, sparsity=np.eye(8, 9)).constraint(0, 1).jac(x)


def test_the_monitor_and_the_picture_show_the_violation(capsys):
    result = taofw.Solver(options="-tao_monitor").solve(semilinear_control(8))
    assert f"cnorm = {result.history.cnorm[0]:.3e}" in capsys.readouterr().out
    figure = result.plot()
    [panel] = [axes for axes in figure.axes if axes.get_ylabel() == "cnorm"]
    assert panel.lines[0].get_ydata()[0] == result.history.cnorm[0]
    keys = [t.get_text() for axes in figure.axes if axes.legend_ for t in axes.legend_.texts]
    share = np.mean(result.x < semilinear_control(8).lower + 1e-6)
    assert keys == [f"at the lower bound ({share:.0%})"]


def test_the_command_on_one_rank_and_with_mumps_on_two():
    arguments = ["-m", "taofw", "solve", "semilinear_control", "--size", "12", "--json"]
    one = json.loads(subprocess.check_output([sys.executable, *arguments]))
    two = json.loads(run_mpi(2, *arguments, "-tao_factorization", "mumps"))
    assert one["success"] and two["success"] and two["cnorm"] < 1e-10
    assert two["fun"] == pytest.approx(one["fun"], rel=1e-9)


def test_petscs_vectors_and_matrices_on_two_ranks():
    assert run_mpi(2, Path(__file__).with_name("constrained_job.py")).strip() == "done"
