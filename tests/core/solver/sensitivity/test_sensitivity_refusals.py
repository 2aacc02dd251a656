"""Where there is no derivative it is refused, and just beside such a place it is given."""

import attrs
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from derivative_checks import assert_close, central_difference, solved

import taofw
from taofw import Application, SensitivityError, problems
from taofw.plugin import Minimization, hookimpl


def planted(seed, multiplier, kind):
    """Variable 0 is on its bound with this multiplier, in units that are far apart."""
    draw = np.random.default_rng(seed)
    root, x = draw.normal(size=(6, 6)), np.array([0, 0, 1.3, 0.7, 2.1, 0.4])
    unit, weight = 10.0 ** draw.integers(-6, 7, 6), 10.0 ** draw.integers(-12, 13)
    A = root @ root.T + np.eye(6)
    c = np.array([multiplier, 1, 0, 0, 0, 0]) - A @ x
    A, c = weight * A / np.outer(unit, unit), weight * c / unit
    fields = {
        "quadratic": {"matrix": A, "linear_term": c},
        "minimization": {
            "objective_and_gradient": lambda x, out: (x @ (A @ x / 2 + c), A @ x + c),
        },
        "complementarity": {"function": lambda x, out: A @ x + c, "jacobian": lambda x, out: A},
    }[kind]
    return Application(unit, lower=0.0, **fields), unit


KINDS = [
    ("quadratic", "gpcg"),
    ("quadratic", "bqpip"),
    ("minimization", "blmvm"),
    ("complementarity", "ssils"),
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("kind", "method"), KINDS)
def test_a_weakly_active_bound_in_any_units(kind, method, seed):
    with pytest.raises(SensitivityError, match="bound of variable 0 is weakly active"):
        solved(planted(seed, 0.0, kind)[0], method).sensitivity()
    app, unit = planted(seed, 0.0, kind)
    assert solved(app, method).sensitivity(hold_weak=True).forward(lower=unit)[0] == unit[0]
    for multiplier in (1e-9, -1e-9):
        app, unit = planted(seed, multiplier, kind)
        moves = solved(app, method).sensitivity().forward(lower=unit) / unit
        assert (moves[0] == 1) == (multiplier > 0)


@pytest.mark.parametrize("method", ["tron", "blmvm", "pdipm"])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_weakly_active_bound_where_everything_is_zero(method, start):
    app = Application(
        [start],
        objective_and_gradient=lambda x, out: (np.sum(np.expm1(x) - x), np.expm1(x)),
        hessian=lambda x, out: np.diag(np.exp(x)),
        lower=0.0,
    )
    with pytest.raises(SensitivityError, match="weakly active"):
        solved(app, method).sensitivity()


@pytest.mark.parametrize("has_hessian", [True, False])
@pytest.mark.parametrize(("centre", "start"), [(0.0, 0.0), (0.0, 1.0), (1.0, 3.0), (1.0, 1.0)])
def test_a_minimum_without_curvature(centre, start, has_hessian):
    app = Application(
        [start, 2.0],
        objective=lambda x: (x[0] - centre) ** 4 + (x[1] - 1) ** 2,
        gradient=lambda x, out: np.array([4 * (x[0] - centre) ** 3, 2 * (x[1] - 1)]),
        hessian=(lambda x, out: np.diag([12 * (x[0] - centre) ** 2, 2])) if has_hessian else None,
    )
    with pytest.raises(SensitivityError, match="singular"):
        solved(app, tol=1e-10).sensitivity()


@pytest.mark.parametrize("form", ["sparse", "products", "multigrid", "equations"])
def test_a_singular_system_that_has_solutions(form):
    """A Neumann problem, whose solution is known up to a constant."""
    ends = np.r_[1.0, np.full(28, 2.0), 1.0]
    line = scipy.sparse.diags_array([-1.0, ends, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    A = scipy.sparse.kronsum(line, 0.7 * line, format="csr")
    c = A @ np.sin(np.arange(900.0))
    matrix = scipy.sparse.linalg.aslinearoperator(A) if form == "products" else A
    app = Application(matrix=matrix, linear_term=c)
    if form == "equations":
        app = Application(0 * c, function=lambda x, out: A @ x + c, jacobian=lambda x, out: A)
    solver = solved(app, "multilevel" if form == "multigrid" else None, rtol=1e-6)
    with pytest.raises(SensitivityError, match="singular"):
        solver.sensitivity()


def test_weak_bounds_that_a_change_leaves_alone_may_be_held():
    def pose(t):
        app = problems.american_put()
        return attrs.evolve(app, lower=(1 + t) * app.lower)

    solver = solved(pose(0.0))
    with pytest.raises(SensitivityError, match="hold_weak"):
        solver.sensitivity()
    change = solver.sensitivity(hold_weak=True).forward(lower=pose(0.0).lower)
    assert_close(change, central_difference(pose, 1e-6), 1e-4)


def test_an_ill_conditioned_system_is_not_singular():
    A = 1 / (1.0 + np.add.outer(np.arange(8), np.arange(8)))  # Its condition number is 1.5e10.
    app = Application(np.ones(8), matrix=A, linear_term=-A @ np.ones(8))
    sensitivity = solved(app).sensitivity()
    assert_close(sensitivity.forward(gradient=-A[0]), np.eye(8)[0], sensitivity.error)
    assert 1e-9 < sensitivity.error < 1e-4


def test_a_saddle():
    app = Application(np.zeros(2), objective=lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4)
    app.gradient = lambda x, out: np.array([2 * x[0], 4 * x[1] ** 3 - 2 * x[1]])
    with pytest.raises(SensitivityError, match="no strict minimum"):
        solved(app, convergence_test=lambda status: True).sensitivity()


def test_a_failed_solve_and_none():
    solver = taofw.Solver(options="-tao_max_its 1")
    with pytest.raises(SensitivityError, match="solve first"):
        solver.sensitivity()
    solver.solve(problems.rosenbrock(4))
    with pytest.raises(SensitivityError, match=r"the solve failed.*-tao_max_its"):
        solver.sensitivity()


def test_a_class_does_not_inherit_the_derivative_of_another_problem(plug):
    class Penalized(Minimization):
        name, title, defined_by = "penalized", "a penalized problem", ("loss",)
        fields = Minimization.fields | {"loss": "value"}

        def takes(self, method):
            return True

    class Plugin:
        @hookimpl
        def taofw_problem_classes(self):
            return {"penalized": Penalized}

    plug(Plugin())
    app = Application([1.0], objective_and_gradient=lambda x, out: (x @ x, 2 * x), loss=1.0)
    with pytest.raises(SensitivityError, match="'penalized' does not define `linearize`"):
        solved(app, "lmvm").sensitivity()
