"""GPCG, and the verdicts on faulty quadratics that it shares with the multilevel method."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from bound_problems import optimality, planted
from sparse_problems import floating, shifted

from taofw import InputError, Reason, Solver, minimize, solve_qp
from taofw.problems import bearing, obstacle, torsion

VARIANTS = {
    "jacobi": {"tao_method": "gpcg"},
    "icc": {"tao_method": "gpcg", "tao_gpcg_pc_type": "icc"},
    "amg": {"tao_method": "gpcg", "tao_gpcg_pc_type": "amg"},
    "masked": {"tao_method": "gpcg", "tao_gpcg_pc_type": "amg", "tao_subset_type": "mask"},
    "multilevel": {"tao_method": "multilevel"},
}
each_variant = pytest.mark.parametrize("options", VARIANTS.values(), ids=VARIANTS)
sparse = scipy.sparse.csr_array


@each_variant
@pytest.mark.parametrize(
    ("app", "minimum"),
    [
        (bearing(8, 12), -0.1834372196),
        (bearing(10, 16, 0.9), -15.6069959528),
        (bearing(50, 50, 0.99), -60.1509273215),
        (torsion(10), -0.4099451729),
        (torsion(10, bounded=False), -0.4277449739),
    ],
)
def test_published_minima(app, minimum, options):
    result = Solver(options=options).solve(app)
    assert result.success and result.fun == pytest.approx(minimum, abs=1e-9)
    assert np.all(np.diff(result.history.fun) <= 1e-14 * abs(minimum))


@each_variant
@pytest.mark.parametrize("seed", range(6))
def test_planted_solutions(seed, options):
    qp = planted(seed, size=30, degenerate=seed % 2, rank=20 if seed >= 4 else None)
    result = solve_qp(
        sparse(qp.A), qp.c, x0=qp.start, lower=qp.lower, upper=qp.upper, options=options
    )
    assert result.success and result.fun == pytest.approx(qp.value(qp.x), abs=1e-10)
    assert optimality(result.x, qp.A @ result.x + qp.c, qp.lower, qp.upper) < 1e-7


@pytest.mark.parametrize("method", ["gpcg", "multilevel"])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.linalg.aslinearoperator])
def test_dense_and_matrix_free(method, form):
    qp = planted(7)
    result = solve_qp(form(qp.A), qp.c, lower=qp.lower, upper=qp.upper, method=method)
    assert result.success and np.allclose(result.x, qp.x, atol=1e-5)


@pytest.mark.parametrize("preconditioner", ["jacobi", "auto"])
def test_the_normal_equations_of_a_deconvolution(preconditioner):
    blur = np.exp(-(((np.linspace(0, 1, 400)[:, None] - np.linspace(0, 1, 200)) / 0.02) ** 2))
    random = np.random.default_rng(0)
    data = blur @ (random.random(200) < 0.1) + 0.01 * random.normal(size=400)
    options = {"tao_gpcg_pc_type": preconditioner, "tao_max_its": 500}
    result = solve_qp(blur.T @ blur, -blur.T @ data, lower=0, method="gpcg", options=options)
    least = scipy.optimize.nnls(blur, data, maxiter=100_000)[1]
    assert result.success and np.linalg.norm(blur @ result.x - data) == pytest.approx(least)


@pytest.mark.parametrize("method", ["gpcg", "multilevel"])
def test_a_diagonal_inner_product_sets_the_norm(method):
    app = torsion(10)
    app.inner_product = weights = np.linspace(1e-3, 1e-2, 100)
    result = Solver(method).solve(app)
    assert result.success and result.fun == pytest.approx(-0.4099451729, abs=1e-9)
    assert result.history.gnorm[0] == pytest.approx(np.sqrt(np.sum(app.linear_term**2 / weights)))


def test_better_preconditioners_take_fewer_iterations_on_as_few_faces():
    counts = [
        Solver(rtol=1e-6, options=VARIANTS[name]).solve(bearing(100)).counts
        for name in ("jacobi", "icc", "amg")
    ]
    jacobi, icc, amg = (count["linear iterations"] for count in counts)
    assert jacobi > 2 * icc > 8 * amg
    assert all(3 < count["faces"] < 20 and count["gradient projections"] > 3 for count in counts)


@pytest.mark.parametrize(
    "option", ["eta1 0.9", "eta2 0.9", "mu 0.49", "max_pgits 1", "cg_rtol 0.9"]
)
def test_each_option_changes_the_path_but_not_the_answer(option):
    usual = Solver("gpcg").solve(torsion(30))
    other = Solver("gpcg", options=f"-tao_gpcg_{option}").solve(torsion(30))
    assert other.fun == pytest.approx(usual.fun, abs=1e-12)
    assert not np.array_equal(other.history.fun, usual.history.fun)


@each_variant
def test_a_saddle_at_the_start_is_no_success(options):
    small = solve_qp(sparse([[1.0, 2.0], [2.0, 1.0]]), [0, 0], lower=-1, upper=1, options=options)
    # Only the smoothest of these 1,600 eigenvectors, of eigenvalue 0.0117, turns negative.
    matrix = shifted(obstacle(40), -0.012).matrix
    large = solve_qp(matrix, np.zeros(1600), lower=-1, upper=1, options=options)
    assert small.reason == large.reason == Reason.DIVERGED_NOT_CONVEX


@each_variant
def test_negative_curvature_in_fixed_variables_is_harmless(options):
    matrix = sparse([[2.0, 3.0, 0.0], [3.0, -1.0, 1.0], [0.0, 1.0, 0.0]])
    result = solve_qp(matrix, [1, 0, 1], lower=[-9, 1, -4], upper=[9, 1, 4], options=options)
    assert result.success and np.allclose(result.x, [-2, 1, -4])


@each_variant
def test_a_floating_membrane_falls_unless_one_point_holds_it(options):
    matrix, weight, lower = floating(20), np.full(400, 1 / 400), np.full(400, -np.inf)
    falling = solve_qp(matrix, weight, upper=1, options=options)
    assert falling.reason == Reason.DIVERGED_UNBOUNDED
    lower[207] = -3.0
    held = solve_qp(matrix, weight, lower=lower, options=options)
    assert held.success and held.x[207] == -3 and held.lower_duals[207] == pytest.approx(1)


def test_a_linear_objective_ends_in_a_corner():
    result = solve_qp(np.zeros((3, 3)), [1, -2, 3], lower=-1, upper=4, method="gpcg")
    assert result.success and result.x.tolist() == [-1, 4, -1]


def verdict(matrix, linear, lower, upper):
    """The right reason by dense algebra, with the bounds seen from the null space; None if none."""
    values, vectors = np.linalg.eigh(matrix.toarray())
    if values[0] < -1e-9:
        return Reason.DIVERGED_NOT_CONVEX
    null = vectors[:, values < 1e-12]
    if not null.size:
        return None
    null[np.abs(null) < 1e-11] = 0
    walls = np.vstack([-null[np.isfinite(lower)], null[np.isfinite(upper)]])
    # By Farkas's lemma, no ray between the walls descends if they can balance the slope.
    slope = linear @ null
    unbalanced = scipy.optimize.nnls(walls.T, -slope)[1] if len(walls) else np.linalg.norm(slope)
    return Reason.DIVERGED_UNBOUNDED if unbalanced > 1e-7 else None


@each_variant
def test_singular_and_indefinite_problems_get_the_right_verdict(options):
    seen = set()
    for seed in range(40):
        random = np.random.default_rng(seed)
        size = random.choice([3, 10, 40])
        factor = sparse(random.normal(size=(size, size)) * (random.random((size, size)) < 2 / size))
        shift = random.choice([0, 0, 0, -0.01]) * scipy.sparse.eye_array(size)
        matrix, linear = sparse(factor.T @ factor + shift), random.normal(size=size)
        sides = random.random((2, size))
        lower, upper = np.where(sides < random.choice([0.3, 1]), sides, np.inf) * [[-1], [1]]
        scale = random.choice([1e-8, 1, 1e8])
        result = solve_qp(matrix * scale, linear * scale, lower=lower, upper=upper, options=options)
        seen.add(expected := verdict(matrix, linear, lower, upper))
        if expected is None:
            assert result.success
            assert optimality(result.x, matrix @ result.x + linear, lower, upper) < 1e-6
        else:  # A problem that is not convex may be unbounded as well.
            assert result.reason in (expected, Reason.DIVERGED_UNBOUNDED), seed
    assert len(seen) == 3


@each_variant
def test_an_unsymmetric_matrix_is_refused(options):
    with pytest.raises(InputError, match="not symmetric"):
        solve_qp(sparse([[2.0, 1.0], [0.0, 2.0]]), [1, 1], options=options)


@each_variant
def test_an_unreachable_tolerance_ends_soon_at_the_answer(options):
    result = Solver(tol=1e-300, options=options).solve(torsion(10))
    assert result.reason == Reason.DIVERGED_STALLED and result.nit < 300
    assert result.fun == pytest.approx(-0.4099451729, abs=1e-9)


@pytest.mark.parametrize("method", ["gpcg", "multilevel"])
def test_a_quadratic_given_by_callbacks(method):
    app = bearing(8, 12)
    matrix, linear = app.matrix, app.linear_term
    result = minimize(
        lambda x: (0.5 * x @ (matrix @ x) + linear @ x + 1, matrix @ x + linear),
        np.ones(96),
        jac=True,
        hess=lambda x: matrix,
        lower=0,
        method=method,
    )
    assert result.success and result.fun == pytest.approx(1 - 0.1834372196, abs=1e-9)
