import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from derivative_checks import assert_close
from scipy.optimize import LinearConstraint, NonlinearConstraint

import taofw
from taofw import SensitivityError, differentiable, least_squares, minimize, solve_mcp

TIMES = np.linspace(0, 3, 12)
WAVE = 2 * np.exp(-0.8 * TIMES) + 0.6 * np.sin(4 * TIMES + 1)


@pytest.fixture(autouse=True)
def double_precision():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def chain(x, p):
    return jnp.sum(jnp.cosh(x) - p * x) + p[0] * jnp.sum(jnp.diff(x) ** 2) / 2


def flow(x, p):
    return jnp.sinh(x) + p[0] * (x - jnp.pad(x[1:], (0, 1))) - p


def decay(x, p):
    return x[0] * jnp.exp(-x[1] * TIMES ** p[0]) + x[2] - p[1] * WAVE - p[2] * TIMES


CONSTRAINTS = [
    NonlinearConstraint(lambda x, p: jnp.array([p[1] * x @ x, x[0] - p[2]]), -9, [1, 9]),
    {"type": "eq", "fun": lambda x: x[0] - x[1] ** 2},
    LinearConstraint(np.ones(3), ub=7),
]
CASES = {
    "constraints": (minimize, chain, {"constraints": CONSTRAINTS}),
    "complementarity": (solve_mcp, flow, {"bounds": [(0, None)] * 3}),
    "fit": (least_squares, decay, {"loss": "soft_l1", "f_scale": 0.5, "bounds": (-9, 9)}),
}


@pytest.mark.parametrize("case", CASES)
def test_against_whole_solves_in_both_modes(case):
    solve, fun, arguments = CASES[case]
    x = differentiable(solve, fun, np.full(3, 0.5), **arguments)
    p = np.array([0.9, 2.0, -0.1 if case == "fit" else -1.5])
    forward, reverse = jax.jacfwd(x)(p), jax.jit(jax.jacrev(x))(p)
    truth = np.column_stack([(x(p + step) - x(p - step)) / 2e-4 for step in 1e-4 * np.eye(3)])
    assert_close(forward, truth, 1e-4)
    assert_close(reverse, forward, 1e-12)


@pytest.fixture(scope="module")
def clipped():
    """Its solution is clip(b / a)."""

    def fun(x, p):
        return jnp.sum(p["a"] * x**2 / 2 - p["b"][0] * x) * p["count"]

    return differentiable(minimize, fun, np.zeros(3))


def test_pytrees_bounds_and_batches(clipped):
    def loss(solution, a, b, lower, upper):
        return jnp.sum(solution({"a": a, "b": (b,), "count": 2}, lower=lower, upper=upper) ** 3)

    def formula(p, lower, upper):
        return jnp.clip(p["b"][0] / p["a"], lower, upper)

    def gradients(solution):
        each = jax.value_and_grad(lambda *values: loss(solution, *values), argnums=range(4))
        batch = jnp.array([1.0, 2.0, 9.0]), jnp.array([-3.0, 1.0, 4.0]), -1.0, jnp.full(3, 1.5)
        return jax.tree.leaves(jax.jit(jax.vmap(each, (0, None, None, None)))(*batch))

    for found, truth in zip(gradients(clipped), gradients(formula), strict=True):
        assert_close(found, truth, 1e-7)


def test_refusals_arrive_in_every_mode(clipped):
    def total(b):
        return clipped({"a": 1.0, "b": (b,), "count": 2}, lower=0.0).sum()

    weak = jnp.array([1.0, 0.0, -1.0])
    assert total(weak) == pytest.approx(1)
    for transform in (jax.grad, jax.jacfwd):
        with pytest.raises(SensitivityError, match="variable 1 is weakly active"):
            transform(total)(weak)
    with pytest.raises(Exception, match="variable 1 is weakly active"):
        jax.jit(jax.grad(total))(weak).block_until_ready()
    with pytest.raises(SensitivityError, match="first derivatives only"):
        jax.hessian(total)(weak + 0.5)
    with pytest.raises(SensitivityError, match="the solve failed"):
        differentiable(minimize, chain, np.zeros(3), options="-tao_max_its 1")(jnp.full(3, 9.0))


@pytest.mark.parametrize(
    ("solve", "fun", "size"), [(minimize, chain, 510), (solve_mcp, flow, 2100)]
)
def test_sparse_and_matrix_free_agree(solve, fun, size):
    band = scipy.sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    p, weights = jnp.cos(jnp.arange(size)), np.sin(np.arange(size))
    sparse, free = (
        jax.vjp(differentiable(solve, fun, np.zeros(size), lower=0.0, sparsity=pattern), p)[1]
        for pattern in (band, None)
    )
    assert_close(free(weights)[0], sparse(weights)[0], 1e-7)


def test_a_traced_start_and_a_variable_of_two_dimensions():
    def march(target):
        def step(x, _):
            return differentiable(solve_mcp, lambda y, p: 2 * y - p, x)(x + target), None

        return jax.lax.scan(step, jnp.zeros((2, 2)), length=3)[0].sum()

    np.testing.assert_allclose(jax.grad(march)(jnp.ones((2, 2))), np.full((2, 2), 0.875))


def test_a_program_in_single_precision_gets_all_of_its_digits():
    """JᵀJ has a condition number of 1e7, so float32 inside would leave none."""
    program = """
import jax, numpy as np, taofw
V = np.vander(np.linspace(0, 1, 20), 6)
fit = taofw.differentiable(taofw.least_squares, lambda x, y: V @ x - y, np.zeros(6))
found, truth = jax.jit(jax.jacrev(fit))(np.cos(np.arange(20.0))), np.linalg.pinv(V)
assert found.dtype == np.float32 and abs(found - truth).max() < 1e-6 * abs(truth).max()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize(
    ("solve", "arguments", "message"),
    [
        (taofw.solve_qp, {}, "not 'solve_qp'"),
        (solve_mcp, {"constraints": CONSTRAINTS}, "no argument 'constraints'"),
        (minimize, {"jac": True}, "JAX makes it"),
        (minimize, {"tol": -1}, "tol"),
        (minimize, {"constraints": {"type": "eq", "fun": lambda x, i=0: x[i]}}, "unclear"),
        (minimize, {"sparsity": scipy.sparse.eye_array(3)}, "lacks a nonzero"),
    ],
)
def test_bad_arguments(solve, arguments, message):
    with pytest.raises(taofw.TaoError, match=message):
        differentiable(solve, chain, np.zeros(3), **arguments)(jnp.ones(3))


@pytest.mark.parametrize("transform", [jax.grad, jax.jit])
def test_a_traced_value_outside_the_parameters_is_refused(transform):
    def outer(hidden):
        return differentiable(minimize, lambda x, p: (x - hidden * p) ** 2, 0.0)(1.0)

    with pytest.raises(Exception, match="pass all that varies in theta"):
        transform(outer)(2.0).block_until_ready()
