import numpy as np
import pytest
import scipy.sparse
from derivative_checks import (
    assert_close,
    assert_derivative,
    assert_transposes,
    central_difference,
    solved,
)
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import taofw
from tao_constrained.forms import LinearConstraint as AnyLinearConstraint
from taofw import Application

METHODS = ["tao_pdipm", "tao_almm"]
PUSH = np.array([0.3, -0.2, 0.5, 0.1])
CHANGES = {"gradient": PUSH, "lower": 0.2, "upper": 1.0, "constraints": [2.0, np.array([3, -1.0])]}


def hs71(t, derivatives=2, weights=(1.0, 1.0)):
    """With an equation, an active inequality, an inactive one and an active bound."""
    of_f, of_c = weights

    def products(x):
        return np.prod(x) / np.outer(x, x) * (1 - np.eye(4))

    def hessian(x, out):
        a, b = 2 * x[0] + x[1] + x[2], x[3]
        rows = [[2 * b, b, b, a], [b, 0, 0, x[0]], [b, 0, 0, x[0]], [a, x[0], x[0], 0]]
        return of_f * np.array(rows)

    def gradient(x, out):
        total = x[:3].sum()
        own = [x[3] * (total + x[0]), x[0] * x[3], x[0] * x[3] + 1, x[0] * total]
        return of_f * (own + t * PUSH)

    def constraint(fun, lb, ub, jac, hess):
        return NonlinearConstraint(fun, lb, ub, *(jac, hess)[:derivatives])

    sphere = constraint(
        lambda x: of_c * (x @ x + 2 * t),
        40 * of_c,
        40 * of_c,
        lambda x: 2 * of_c * x,
        lambda x, y: 2 * of_c * y[0] * np.eye(4),
    )
    others = constraint(
        lambda x: [np.prod(x) + 3 * t, x.sum() - t],
        [25, 0],
        [100, 11],
        lambda x: [np.prod(x) / x, np.ones(4)],
        lambda x, y: y[0] * products(x),
    )
    return Application(
        [1.0, 5, 5, 1],
        objective=lambda x: of_f * (x[0] * x[3] * x[:3].sum() + x[2] + t * PUSH @ x),
        gradient=gradient if derivatives else None,
        hessian=hessian if derivatives == 2 else None,
        lower=1 + 0.2 * t,
        upper=5 + t,
        constraints=[sphere, others],
        finite_differences=True,
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("derivatives", [0, 1, 2])
def test_against_whole_solves(derivatives, method):
    sensitivity = assert_derivative(
        lambda t: hs71(t, derivatives), CHANGES, method, 1e-4, reference=hs71
    )
    assert not sensitivity.forward(constraints=[0, [0, 1]], upper=1).any()
    assert sensitivity.multipliers[1][1] == 0
    x, change = sensitivity.x, sensitivity.forward(**CHANGES)
    assert change[0] == 0.2
    assert 2 * x @ change == pytest.approx(-2, abs=1e-8)


@pytest.mark.parametrize("weights", [(1e-10, 1e8), (1e10, 1e-8)])
def test_units_do_not_matter(weights):
    changes = CHANGES | {"gradient": weights[0] * PUSH, "constraints": [2 * weights[1], [3, -1]]}
    change = solved(hs71(0.0, weights=weights)).sensitivity().forward(**changes)
    assert_close(change, solved(hs71(0.0)).sensitivity().forward(**CHANGES), 1e-8)


@pytest.mark.parametrize("matrix_free", ["", "A", "A and J"])
def test_a_quadratic_program_of_some_size(matrix_free):
    draw, n, m = np.random.default_rng(3), 240, 30
    A = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    J = scipy.sparse.random_array((m, n), density=0.1, rng=draw, format="csr")
    c, push, shift = draw.normal(size=n), draw.normal(size=n), draw.normal(size=m)

    def pose(t, matrix_free=""):
        rows = aslinearoperator(J) if "J" in matrix_free else J
        return Application(
            matrix=aslinearoperator(A) if matrix_free else A,
            linear_term=c + t * push,
            lower=-0.5 + t,
            constraints=AnyLinearConstraint(rows, -0.5 - t * shift, 0.5 - t * shift),
        )

    changes = {"gradient": push, "lower": 1.0, "constraints": [shift]}
    sensitivity = solved(pose(0.0, matrix_free)).sensitivity()
    assert_close(sensitivity.forward(**changes), central_difference(pose, tol=1e-10), 1e-4)
    assert_transposes(sensitivity, changes, 1e-7)


def projection(target, *constraints, curvature=1.0):
    matrix = curvature * np.eye(2)
    return Application(matrix=matrix, linear_term=-np.array(target), constraints=[*constraints])


def test_a_linear_program_follows_its_vertex():
    rows = LinearConstraint([[1, 2], [3, 1], [1, 1]], ub=[4, 7, 10])
    sensitivity = solved(projection([1.0, 1.0], rows, curvature=0.0)).sensitivity()
    change = sensitivity.forward(gradient=[1, 2], constraints=[[-1, 0, 5]])
    np.testing.assert_allclose(change, [-0.2, 0.6])


@pytest.mark.parametrize("method", [*METHODS, None])
@pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
def test_a_weakly_active_constraint_and_its_neighbours(size, method):
    def sensitivity(beyond):
        line = LinearConstraint([[1, 3]], ub=size)
        return solved(projection([0.1 * size, (0.3 + beyond) * size], line), method).sensitivity()

    with pytest.raises(taofw.SensitivityError, match=r"constraints\[0\] is weakly active"):
        sensitivity(0.0)
    np.testing.assert_allclose(sensitivity(1e-9).forward(constraints=[1]), [-0.1, -0.3])
    assert not sensitivity(-1e-9).forward(constraints=[1]).any()


def test_the_error_of_a_differenced_gradient_is_no_multiplier():
    app = Application([1.0], objective=lambda x: np.sum(np.expm1(x) - x), finite_differences=True)
    app.constraints = NonlinearConstraint(np.sinh, 0, np.inf)
    with pytest.raises(taofw.SensitivityError, match="weakly active"):
        solved(app).sensitivity()


def test_a_diagonal_entry_that_is_only_rounding():
    """It misleads the balancing of the KKT matrix, whose condition number is below 100."""
    A = np.array([[0, -1.2, -1.2, 0], [-1.2, 0, -2.4, 0], [-1.2, -2.4, 0, 0], [0, 0, 0, 6e-31]])
    J, x = np.array([[1, 0, 0, -4.16], [1, 2, 2, 0]]), np.array([2.4, 1.2, 1.2, 0.8])
    app = Application(x, objective=lambda x: x @ A @ x / 2, gradient=lambda x, out: A @ x)
    app.hessian, app.constraints = lambda x, out: A, LinearConstraint(J, J @ x, J @ x)
    change = solved(app).sensitivity().forward(gradient=PUSH, constraints=[[1, 2]])
    kkt = np.block([[A, J.T], [J, np.zeros((2, 2))]])
    assert_close(change, -np.linalg.solve(kkt, [*PUSH, 1, 2])[:4], 1e-12)


def test_constraints_that_depend_on_each_other():
    twice = LinearConstraint([[1, 1], [2, 2]], [1, 2], [1, 2])
    with pytest.raises(taofw.SensitivityError, match="depend on each other"):
        solved(projection([2.0, 3.0], twice)).sensitivity()


def test_a_change_is_needed_for_each_constraint():
    with pytest.raises(taofw.InputError, match="one entry for each of the 2"):
        solved(hs71(0.0)).sensitivity().forward(constraints=np.ones(3))
