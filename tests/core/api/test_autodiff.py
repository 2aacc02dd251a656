import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

import taofw
from taofw import Autodiff

X = np.random.default_rng(0).uniform(-1, 1, 9)
BAND = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(9, 9))
EXACT = {"rel": 1e-13, "abs": 1e-13}


def rosenbrock(x, weight=100.0):
    return jnp.sum(weight * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def chain(x, load):
    return jnp.sinh(x) - 0.3 * jnp.pad(x[1:], (0, 1)) - load


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("sparsity", [None, BAND])
def test_derivatives_of_an_objective_have_all_their_digits(sparsity):
    f = Autodiff(rosenbrock, sparsity=sparsity)
    assert f.fun(X) == pytest.approx(rosen(X), **EXACT)
    assert f.jac(X) == pytest.approx(rosen_der(X), **EXACT)
    assert f.hessp(X, X[::-1]) == pytest.approx(rosen_hess(X) @ X[::-1], **EXACT)
    assert dense(f.hess(X)) == pytest.approx(rosen_hess(X), **EXACT)
    assert scipy.sparse.issparse(f.hess(X)) == (sparsity is not None)


@pytest.mark.parametrize("sparsity", [None, scipy.sparse.triu(BAND)])
def test_an_unsymmetric_jacobian(sparsity):
    jacobian = Autodiff(chain, sparsity=sparsity).jac(X, 1.0)
    assert dense(jacobian) == pytest.approx(np.diag(np.cosh(X)) - 0.3 * np.eye(9, k=1), **EXACT)


def test_a_pattern_that_lacks_an_entry_is_refused():
    with pytest.raises(taofw.InputError, match="sparsity lacks a nonzero in row"):
        Autodiff(chain, sparsity=scipy.sparse.tril(BAND)).jac(X, 1.0)


def test_data_keeps_its_digits_and_the_users_jax_keeps_its_precision():
    closed_over = X / 3
    assert jax.jit(lambda x: x * closed_over)(X).dtype == np.float32
    f = Autodiff(lambda x, data: jnp.sum(x * data["a"] * closed_over * data["b"]))
    assert f.jac(X, {"a": X, "b": 0.1}) == pytest.approx(X * X / 30, **EXACT)
    seen = []
    taofw.minimize(
        Autodiff(rosenbrock).fun,
        X,
        options="-tao_max_its 1",
        callback=lambda s: seen.append(jnp.ones(1)),
    )
    assert {array.dtype for array in seen} == {np.dtype(np.float32)}
    assert not jax.config.jax_enable_x64


def test_minimize_and_application():
    f, x0 = Autodiff(rosenbrock), np.zeros(9)
    results = [
        taofw.minimize(f.fun_and_jac, x0, args=(10.0,), jac=True, tol=1e-10),
        taofw.minimize(f.fun, x0, args=(10.0,), jac=f.jac, hessp=f.hessp, tol=1e-10),
        taofw.Solver("tron", tol=1e-10).solve(f.application(x0, args=(10.0,), lower=-1)),
        taofw.Solver("nls", tol=1e-10).solve(Autodiff(rosenbrock, sparsity=BAND).application(x0)),
    ]
    for result in results:
        assert result.x == pytest.approx(1, abs=1e-9)
        assert not any("differences" in line for line in repr(result).splitlines())


def test_complementarity():
    F, solution = Autodiff(chain), np.maximum(X, 0)
    load = np.sinh(solution) - 0.3 * np.append(solution[1:], 0) + np.minimum(X, 0)
    results = [
        taofw.solve_mcp(F.fun, np.ones(9), args=(load,), jac=F.jac, lower=0, tol=1e-12),
        taofw.Solver(tol=1e-12).solve(F.application(np.ones(9), args=(load,), lower=0)),
    ]
    for result in results:
        assert result.x == pytest.approx(solution, abs=1e-10)


def test_without_jit_python_may_branch_on_x():
    f = Autodiff(lambda x, power: x[0] ** power if x[0] > 0 else -x[0], jit=False)
    assert (f.jac([2], 3)[0], f.jac([-2], 3)[0]) == (12, -1)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: jnp.sum(x.astype(jnp.float32)), "returns float32"),
        (lambda x: x[:2], r"not shape \(2,\)"),
        (lambda x: x, "needs an objective"),
    ],
)
def test_an_unusable_function_is_refused(function, message):
    with pytest.raises(taofw.TaoError, match=message):
        Autodiff(function).fun_and_jac(X)


def test_jax_is_optional():
    script = "import sys; sys.modules['jax'] = None; import taofw; taofw.Autodiff(sum)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert "needs JAX: pip install 'taofw[jax]'" in run.stderr.splitlines()[-1]


def test_a_dense_matrix_is_refused_for_many_variables():
    x = np.ones(5001)
    with pytest.raises(ValueError, match=r"at most 5000 variables.*sparsity"):
        taofw.Autodiff(lambda x: x @ x).hess(x)
    with pytest.raises(ValueError, match=r"at most 5000 variables.*sparsity"):
        taofw.Autodiff(lambda x: x * x).application(x)


@pytest.mark.parametrize("shape", [(), (9,), (200, 9)])
@pytest.mark.parametrize("convert", [lambda data: data, jnp.asarray], ids=["plain", "asarray"])
def test_a_jitted_function_serves_both_precisions_in_any_order(shape, convert):
    data = np.full(shape, 1 / 3)
    function = jax.jit(lambda x: jnp.mean(convert(data) * x**2))
    assert function(X).dtype == np.float32
    f = Autodiff(function)
    assert f.jac(X) == pytest.approx(2 * X / 27, **EXACT)
    assert jax.grad(function)(X).dtype == np.float32
    assert f.hessp(X, X) == pytest.approx(2 * X / 27, **EXACT)
    assert Autodiff(function, jit=False).fun(X) == pytest.approx(X @ X / 27, **EXACT)


def test_arguments_may_change_shape_and_be_closed_over_elsewhere():
    data = X / 3
    held = jax.jit(lambda x: x * data)
    held(X)
    f = Autodiff(lambda x, a: jnp.sum(a * x))
    assert f.jac(X, data) == pytest.approx(data, **EXACT)
    g = Autodiff(lambda x, a: jnp.sum(a * held(x)))
    for a in (0.1, 2, X, np.ones((2, 9))):
        assert g.fun(X, a) == pytest.approx(np.sum(a * X * data), **EXACT)


def test_a_function_without_arrays_leaves_compiled_code_alone():
    traces = []
    other = jax.jit(lambda x: traces.append(x) or x)
    other(X), Autodiff(rosenbrock).jac(X), other(X)
    assert len(traces) == 1
