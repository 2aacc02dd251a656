"""Claims of infeasibility and unboundedness, on data that are a hair's breadth from either."""

import numpy as np
import pytest
import scipy.sparse
from planted_qps import infeasible, unbounded
from scipy.optimize import LinearConstraint, NonlinearConstraint

import taofw
from taofw import Reason, solve_qp
from taofw.plugin import Box, LinearMap, Polyhedron, Space

CLAIMS = (Reason.DIVERGED_INFEASIBLE, Reason.DIVERGED_UNBOUNDED)
GAPS = pytest.mark.parametrize("gap", [2.0**-10, 2.0**-22, 2.0**-30])


def polyhedron(A, high, lower=-np.inf, upper=np.inf, **arguments):
    """A x <= high, known only by its products."""
    rows, columns = map(Space, A.shape)
    matrix = LinearMap(rows, columns, lambda v: A @ v, lambda y: A.T @ y)
    return Polyhedron(Box(columns, lower, upper), matrix, Box(rows, upper=high), **arguments)


def units(seed, *sizes):
    rng = np.random.default_rng(seed)
    return [10 ** rng.uniform(-12, 12, size) if seed else np.ones(size) for size in sizes]


@pytest.mark.parametrize("seed", range(4))
def test_rough_weights_are_refined_to_a_certificate(seed):
    rng, (r, u) = np.random.default_rng(seed), units(seed, 30, 20)
    A, y = rng.normal(size=(30, 20)), rng.uniform(1, 2, 30) * (np.arange(30) < 12)
    A[0] -= y @ A / y[0]
    A, high, rough = np.outer(r, u) * A, -r, (y + 1e-5 * rng.random(30)) / r
    found = polyhedron(A, high).farkas(rough, 1 / r)
    assert found.min() >= 0 > found @ high
    assert np.all(np.abs(found @ A) <= 1e-13 * (found @ np.abs(A)))
    assert polyhedron(A, -high).farkas(rough, 1 / r) is None


@GAPS
@pytest.mark.parametrize("seed", range(3))
def test_a_wedge_is_empty_only_if_a_bound_cuts_off_its_tip(gap, seed):
    r, u = units(seed, 2, 2)
    A, high = np.outer(r, u) * [[1, -1], [-1 - gap, 1]], r * [0, -1]
    for reach, is_empty in ((np.inf, False), (2 / gap, False), (0.5 / gap, True)):
        found = polyhedron(A, high, 0.0, reach / u).farkas(1 / r, 1 / r)
        assert (found is not None) == is_empty


@GAPS
@pytest.mark.parametrize("seed", range(3))
def test_a_wedge_has_a_ray_only_if_it_does_not_close(gap, seed):
    r, u = units(seed, 2, 2)
    for closing in (gap, 0.0, -gap):
        wedge = polyhedron(np.outer(r, u) * [[1, -1], [closing - 1, 1]], r * [0, 1], 0.0)
        assert wedge.has_ray([1, 1.0001] / u, u * [-1, 0], np.zeros_like, 1 / u) == (closing <= 0)


@GAPS
def test_slight_slopes_and_slight_curvatures(gap):
    def has_ray(curvature, slope):
        P, linear = np.array([[1, -1], [-1, 1 + curvature]]), np.array([1, -1 + slope])
        return Polyhedron(Box(Space(2))).has_ray(np.array([1, 1.001]), linear, P.dot, np.ones(2))

    assert has_ray(0, -gap)
    assert not (has_ray(0, 0) or has_ray(0, gap) or has_ray(gap, -1))


@pytest.mark.parametrize("noise", [1e-15, 1e-12, 1e-9, 1e-7])
def test_noise_beside_a_null_vector_proves_nothing(noise):
    """Each problem has a solution, and only the last entry of `v` seems to deny it."""
    v, last, ones = np.array([1, 1, noise]), np.array([0, 0, -1.0]), np.ones(3)
    A = np.array([[1.0, -1, 1], [-1, 1, 0]])
    assert not polyhedron(A, np.zeros(2)).has_ray(v, last, np.zeros_like, ones)
    assert polyhedron(A.T, last).farkas(v, ones) is None
    P = np.array([[1.0, -1, 0], [-1, 1, 0], [0, 0, 1]])
    assert not Polyhedron(Box(Space(3))).has_ray(v, last, P.dot, ones, refine=False)


def test_single_precision_is_allowed_for_only_if_it_is_declared():
    A = np.array([[0.1, 0.7], [-0.3, -2.1]], dtype=np.float32).astype(float)
    y, high = np.array([3.0, 1.0]), -np.ones(2)
    assert polyhedron(A, high).farkas(y, np.ones(2)) is None
    assert polyhedron(A, high, precision=2.0**-23).farkas(y, np.ones(2)) is not None


def wedges(gap, sign, copies, seed, method):
    """Each has its tip at x = y = 1 / gap: beyond it, or for sign -1 before it, all is feasible."""
    r, u = (np.exp2(np.rint(np.log2(v))) for v in units(seed, 2 * copies, 2 * copies))
    A = np.outer(r, u) * np.kron(np.eye(copies), [[1, -1], [-1 - sign * gap, 1]])
    rows = LinearConstraint(scipy.sparse.csr_array(A), ub=r * np.tile([0, -sign], copies))
    result = solve_qp(
        0 * A, u * np.tile([sign, 0], copies), lower=0, constraints=rows, method=method
    )
    return result, result.x * u * gap


@GAPS
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("copies", "seed"), [(1, 0), (1, 1), (60, 2)])
def test_qpip_finds_the_tip_of_a_narrow_wedge(gap, sign, copies, seed):
    result, x = wedges(gap, sign, copies, seed, "qpip")
    assert result.reason not in CLAIMS
    assert x == pytest.approx(1, rel=1e-3)


@GAPS
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("method", ["almm", "pdipm"])
def test_the_other_methods_make_no_claim_about_it(gap, sign, method):
    assert wedges(gap, sign, 1, 0, method)[0].reason not in CLAIMS


@pytest.mark.parametrize("method", ["almm", "pdipm"])
def test_nor_if_the_wedge_is_given_as_a_function(method):
    A = np.array([[1, -1], [-1 - 2.0**-22, 1]])
    rows = NonlinearConstraint(A.dot, -np.inf, [0, -1], lambda x: A)
    result = solve_qp(0 * A, [1, 0], lower=0, constraints=rows, method=method)
    assert result.reason not in CLAIMS


@GAPS
@pytest.mark.parametrize("seed", range(3))
def test_a_slow_descent_is_unbounded(gap, seed):
    r, u = units(seed, 1, 2)
    P, rows = np.outer(u, u) * [[1, -1], [-1, 1]], LinearConstraint(r * u * [1, -1], ub=5 * r)
    assert solve_qp(P, u * [1, -1 - gap], constraints=rows).reason is Reason.DIVERGED_UNBOUNDED


@pytest.mark.parametrize("seed", [1, 2])
def test_planted_conflicts_and_rays_by_the_other_methods(seed):
    for method in ("almm", "pdipm"):
        result = infeasible(seed, by=1e-5).solve(12, seed, method=method)[0]
        assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert unbounded(seed).solve(12, seed, method="almm")[0].reason is Reason.DIVERGED_UNBOUNDED


@pytest.mark.parametrize("method", ["almm", "pdipm"])
def test_curved_constraints_are_infeasible_locally(method):
    discs = NonlinearConstraint(lambda x: [x @ x, (x - 3) @ (x - 3)], -np.inf, 1)
    result = taofw.minimize(lambda x: x @ x, [1, 2], constraints=discs, method=method)
    assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert result.x == pytest.approx([1.5, 1.5], abs=1e-3)


@pytest.mark.parametrize("method", ["qpip", "almm", "pdipm"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_an_empty_row_conflicts_only_beyond_rounding(method, unit):
    def solve(limit):
        rows = LinearConstraint([[0, 0], [1, 1]], ub=[limit * unit, unit])
        return solve_qp(np.eye(2), [-unit, -unit], constraints=rows, method=method)

    rounded = solve(-1e-17)
    assert rounded.reason not in CLAIMS
    assert rounded.x == pytest.approx([unit / 2] * 2, rel=1e-6)
    assert solve(-1e-6).reason is Reason.DIVERGED_INFEASIBLE


@pytest.mark.parametrize("method", ["qpip", "almm", "pdipm"])
def test_a_conflict_of_linear_constraints_is_not_called_local(method):
    rows = LinearConstraint([[1, 1], [1, 1]], [1, 2], [1, 2])
    result = solve_qp(np.eye(2), [0, 0], constraints=rows, method=method)
    assert result.reason is Reason.DIVERGED_INFEASIBLE
    assert result.message.startswith("no feasible point exists")


def test_pdipm_claims_no_conflict_of_limits_that_may_have_been_printed():
    rows = LinearConstraint([[1, 1], [1, 1]], [1e9, 1e9 + 1], [1e9, 1e9 + 1])
    result = taofw.minimize(lambda x: x @ x, [5e8, 5e8], constraints=rows, tol=1e-6)
    assert result.reason is Reason.DIVERGED_STALLED and "no proof" in result.message


def test_pdipm_calls_linear_constraints_unbounded_only_with_a_ray():
    def solve(upper):
        rows = LinearConstraint([[1, -1], [1, 0]], [0, 0], [0, upper])
        return solve_qp(np.zeros((2, 2)), [-1, 0], constraints=rows, method="pdipm")

    assert solve(np.inf).reason is Reason.DIVERGED_UNBOUNDED
    assert solve(1e60).reason is not Reason.DIVERGED_UNBOUNDED
