"""The classes of the core, with every form of matrix and every kind of method."""

import copy
import functools
import pickle

import attrs
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from derivative_checks import assert_close, assert_derivative, assert_transposes, solved

import taofw
from taofw import Application, problems
from taofw._linalg.operator import Operator


class Model:
    """F = A x + x³ - b, with a planted solution that is at each bound in a third of the entries."""

    def __init__(self, size, skew=0.0, cubic=1.0):
        draw = np.random.default_rng(size)
        bands = [np.full(size - 1, -1 - skew), np.full(size, 2.2), np.full(size - 1, skew - 1)]
        self.A, self.cubic = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1]).tocsr(), cubic
        side = draw.permutation(np.arange(size) % 3 - 1)
        self.x = np.where(side, side, draw.uniform(-0.8, 0.8, size))
        self.b = self.A @ self.x + cubic * self.x**3 + side * draw.uniform(0.2, 1, size)
        self.d, self.lower, self.upper = draw.normal(size=(3, size))

    def F(self, x, t):
        return self.A @ x + self.cubic * x**3 - self.b + t * self.d

    def f(self, x, t):
        return x @ (self.A @ x / 2 + self.cubic * x**3 / 4 - self.b + t * self.d)

    def J(self, x):
        return (self.A + scipy.sparse.diags_array(3 * self.cubic * x**2)).tocsr()

    def changes(self, name):
        return {name: self.d, "lower": self.lower, "upper": self.upper}

    def app(self, t, **fields):
        box = {"lower": -1 + t * self.lower, "upper": 1 + t * self.upper}
        return Application(np.zeros(self.x.size), finite_differences=True, **box, **fields)

    def matrix(self, form, name):
        def products(x, out):
            J = self.J(x)
            backward = J.T.__matmul__ if form == "products" else None
            return scipy.sparse.linalg.LinearOperator(J.shape, J.__matmul__, backward)

        return {
            "sparse": {name: lambda x, out: self.J(x)},
            "dense": {name: lambda x, out: self.J(x).toarray()},
            "products": {name: products},
            "no transpose": {name: products},
            "pattern": {"sparsity": self.A},
            "none": {},
        }[form]

    def minimization(self, t, form="sparse"):
        gradient = {} if form == "f only" else {"gradient": lambda x, out: self.F(x, t)}
        matrix = self.matrix(form.replace("f only", "none"), "hessian")
        return self.app(t, objective=lambda x: self.f(x, t), **gradient, **matrix)

    def complementarity(self, t, form="sparse"):
        return self.app(t, function=lambda x, out: self.F(x, t), **self.matrix(form, "jacobian"))

    def quadratic(self, t):
        return self.app(t, matrix=self.A, linear_term=t * self.d - self.b)

    def exact(self):
        """The change of x, by a dense computation at the planted solution."""
        free, J = np.abs(self.x) < 1, self.J(self.x).toarray()
        change = np.where(free, 0.0, np.where(self.x < 0, self.lower, self.upper))
        change[free] = -np.linalg.solve(J[free][:, free], (self.d + J @ change)[free])
        return change


@pytest.mark.parametrize(
    ("size", "form", "method"),
    [
        *((12, "sparse", method) for method in ("tron", "blmvm", "kt", "pdipm")),
        *((12, form, None) for form in ("dense", "products", "none", "f only")),
        *((600, form, None) for form in ("sparse", "products", "pattern", "none")),
    ],
)
def test_minimization(size, form, method):
    model = Model(size)
    pose, changes = functools.partial(model.minimization, form=form), model.changes("gradient")
    sensitivity = assert_derivative(pose, changes, method, 1e-4, reference=model.minimization)
    assert_close(sensitivity.forward(**changes), model.exact(), 1e-5 if form == "f only" else 1e-8)


@pytest.mark.parametrize("method", ["gpcg", "bqpip", "multilevel", "tron", "blmvm", "kt"])
def test_quadratic_programs(method):
    model = Model(30, cubic=0.0)
    sensitivity = assert_derivative(model.quadratic, model.changes("gradient"), method)
    assert_close(sensitivity.forward(**model.changes("gradient")), model.exact(), 1e-12)
    assert_close(sensitivity.x, model.x, 1e-12)


@pytest.mark.parametrize(
    ("size", "form", "method"),
    [
        *((12, form, "ssils") for form in ("sparse", "dense", "no transpose", "none")),
        *((510, form, "ssfls") for form in ("products", "no transpose", "pattern")),
    ],
)
def test_complementarity(size, form, method):
    model = Model(size, skew=0.6)
    pose, changes = functools.partial(model.complementarity, form=form), model.changes("function")
    sensitivity = assert_derivative(pose, changes, method, 1e-4, reference=model.complementarity)
    assert_close(sensitivity.forward(**changes), model.exact(), 1e-8)


def test_a_large_jacobian_without_a_transpose_has_only_forward_products():
    model = Model(2100, skew=0.6)
    sensitivity = solved(model.complementarity(0.0, "no transpose")).sensitivity()
    truth = solved(model.complementarity(0.0)).sensitivity().forward(**model.changes("function"))
    assert_close(sensitivity.forward(**model.changes("function")), truth, 1e-8)
    with pytest.raises(taofw.InputError, match="transpose"):
        sensitivity.adjoint(model.d)


@pytest.mark.parametrize("method", ["blmvm", "pdipm"])
def test_a_loose_solve_gives_the_derivative_of_the_solution_near_it(method):
    model = Model(30)
    solver = solved(model.minimization(0.0), method, tol=0.2)
    assert np.abs(solver.result.x - model.x).max() > 1e-4
    assert_close(solver.sensitivity().forward(**model.changes("gradient")), model.exact(), 1e-8)


@pytest.mark.parametrize("form", ["sparse", "none"])
@pytest.mark.parametrize("seed", range(2))
def test_units_do_not_matter(seed, form):
    model, draw = Model(12), np.random.default_rng(seed)
    unit, weight = 10.0 ** draw.integers(-9, 10, 12), 10.0 ** draw.integers(-12, 13)
    scale = scipy.sparse.diags_array(1 / unit)
    app = Application(
        0.1 * unit,
        objective=lambda x: weight * model.f(x / unit, 0.0),
        gradient=lambda x, out: weight * model.F(x / unit, 0.0) / unit,
        hessian=(lambda x, out: weight * scale @ model.J(x / unit) @ scale),
        lower=-unit,
        upper=unit,
    )
    sensitivity = solved(app if form == "sparse" else attrs.evolve(app, hessian=None)).sensitivity()
    changes = {
        "gradient": weight * model.d / unit,
        "lower": model.lower * unit,
        "upper": model.upper * unit,
    }
    assert_close(sensitivity.forward(**changes) / unit, model.exact(), 1e-7)
    assert_close(sensitivity.x / unit, model.x, 1e-10)
    assert_transposes(sensitivity, changes)


def test_a_gradient_in_single_precision():
    model = Model(12)
    app = model.minimization(0.0, "none")
    app.gradient = lambda x, out: model.F(x.astype(np.float32), 0.0).astype(np.float32)
    sensitivity = solved(app).sensitivity()
    assert_close(sensitivity.forward(**model.changes("gradient")), model.exact(), 1e-3)
    assert sensitivity.error > 1e-8


@pytest.mark.parametrize("size", [12, 600])
def test_a_hessian_that_is_only_roughly_right_is_not_used(size):
    model = Model(size)
    app = model.minimization(0.0)
    app.hessian = lambda x, out: 1.01 * model.J(x)
    solver = solved(app)
    with pytest.warns(taofw.TaoWarning, match="not exact"):
        sensitivity = solver.sensitivity()
    assert_close(sensitivity.forward(**model.changes("gradient")), model.exact(), 1e-8)


def test_a_fixed_variable_follows_its_bounds():
    A, fixed = np.array([[2.0, 1.0], [1.0, 2.0]]), {"lower": [1, -np.inf], "upper": [1, np.inf]}
    sensitivity = solved(Application(matrix=A, linear_term=np.zeros(2), **fixed)).sensitivity()
    np.testing.assert_allclose(sensitivity.forward(lower=1, upper=1), [1, -0.5])
    app = Application(np.ones(2), objective=lambda x: x @ A @ x, finite_differences=True, **fixed)
    with_gradient = solved(attrs.evolve(app, gradient=lambda x, out: 2 * A @ x)).sensitivity()
    np.testing.assert_allclose(with_gradient.forward(lower=1, upper=1), [1, -0.5])
    differenced = solved(app).sensitivity()
    np.testing.assert_allclose(differenced.forward(gradient=1), [0, -0.25], atol=1e-6)
    assert np.isnan(differenced.adjoint([0, 1])["lower"][0])
    with pytest.raises(taofw.SensitivityError, match="bound of variable 0"):
        differenced.forward(lower=1, upper=1)


@pytest.mark.parametrize(
    ("method", "options", "reuses"),
    [("multilevel", "", True), ("gpcg", "-tao_gpcg_pc_type amg", True), ("bqpip", "", False)],
)
def test_the_bearing_by_iteration(method, options, reuses, monkeypatch):
    monkeypatch.setattr("taofw._solver.sensitivity.solvers._CHEAP_FLOPS", 0.0)
    monkeypatch.setattr("taofw._solver.sensitivity.solvers._FLOPS_PER_ENTRY", 0.0)
    app = problems.bearing(72)
    solver = solved(app, method, options=options)
    if reuses:
        monkeypatch.delattr(Operator, "hierarchy")
    sensitivity, change = solver.sensitivity(), np.cos(np.arange(72 * 72))
    free, truth = sensitivity.x > 0, np.zeros(72 * 72)
    truth[free] = -scipy.sparse.linalg.spsolve(app.matrix[free][:, free], change[free])
    assert_close(sensitivity.forward(gradient=change), truth, 1e-7)
    assert_transposes(sensitivity, {"gradient": change, "lower": change}, 1e-7)


def test_the_solver_is_as_it_was_afterwards():
    app = problems.bearing(40)
    solver, untouched = solved(app, "multilevel"), solved(app, "multilevel")
    before, sensitivity = solver.result.x.copy(), solver.sensitivity()
    sensitivity.adjoint(before)
    np.testing.assert_array_equal(solver.result.x, before)
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        with pytest.raises(taofw.SensitivityError, match="solve first"):
            twin.sensitivity()
    np.testing.assert_array_equal(solver.solve(app).x, untouched.solve(app).x)
    with pytest.raises(taofw.TaoError, match="solved again"):
        sensitivity.forward(gradient=1.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gradiant": 1.0}, "did you mean gradient"),
        ({"constraints": [1.0]}, "has no constraints"),
        ({"gradient": np.ones(5)}, "shape"),
        ({"lower": np.nan}, "finite"),
    ],
)
def test_bad_changes(changes, message):
    with pytest.raises(taofw.InputError, match=message):
        solved(Model(6, cubic=0.0).quadratic(0.0)).sensitivity().forward(**changes)
