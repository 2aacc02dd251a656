"""The default for large quadratics: sweeps on a sparse matrix, coordinate steps on a dense one."""

import attrs
import numpy as np
import pytest
import scipy.sparse
from sparse_problems import error, floating, membrane, network, shifted, shuffled

from taofw import Application, Reason, Solver
from taofw.problems import bearing, obstacle, torsion

SWEEPS = "-tao_method multilevel -tao_multilevel_sweeps"


def solve(app, more=""):
    return Solver(rtol=1e-9, options=f"{SWEEPS} {more}").solve(app)


def least_squares(size, rows):
    """Nonnegative; some columns of the design are empty."""
    random = np.random.default_rng(0)
    draw = random.standard_normal
    design = scipy.sparse.random_array((rows, size), density=5 / rows, rng=0, data_sampler=draw)
    return Application(matrix=design.T @ design, linear_term=design.T @ draw(rows), lower=0.0)


def machine(size, width):
    """The dual of a support vector machine; with a linear kernel it is singular."""
    random = np.random.default_rng(size)
    points = random.standard_normal((size, 6))
    signs = np.sign(points[:, 0] + points[:, 1] ** 2 - 1 + 0.3 * random.standard_normal(size))
    distances = ((points[:, None] - points) ** 2).sum(axis=2)
    kernel = np.exp(-distances / width) if width else points @ points.T
    matrix = np.outer(signs, signs) * (kernel + 1)
    return Application(matrix=matrix, linear_term=-np.ones(size), lower=0.0, upper=20.0)


@pytest.mark.parametrize(
    ("app", "most"),
    [
        (shuffled(obstacle(20, dimensions=3)), 40),
        (network(6000), 80),
        (least_squares(2000, 6000), 60),
        (membrane(30), 70),
        (torsion(40), 50),
    ],
    ids=["shuffled", "network", "least squares", "fixed rim", "two-sided"],
)
def test_sweeps_alone_solve_easy_problems(app, most):
    result = solve(app)
    assert result.success and error(app, result.x) < 1e-6
    assert result.counts["linear iterations"] == result.counts["iterations with sweeps"] <= most
    assert "gradient projections" not in result.counts


def test_the_sweeps_do_not_depend_on_units():
    app, scale = torsion(40), 10 ** np.random.default_rng(0).uniform(-3, 3, 1600)
    units = scipy.sparse.diags_array(scale)
    other = Application(
        matrix=1e20 * units @ app.matrix @ units,
        linear_term=1e20 * scale * app.linear_term,
        lower=app.lower / scale,
        upper=app.upper / scale,
    )
    result = solve(other)
    assert np.allclose(result.x * scale, solve(app).x, atol=1e-7)
    assert result.counts["iterations with sweeps"] <= 50


def test_a_fine_mesh_gets_a_hierarchy_promptly():
    result = Solver(rtol=1e-8).solve(bearing(200))
    assert result.counts.get("iterations with sweeps", 0) <= 8
    assert 0 < result.counts["iterations with multigrid"] <= 12
    assert "iterations with multigrid" in repr(result)


def test_a_stiff_beam_gets_a_factorization():
    size = 6000
    second = scipy.sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    matrix = scipy.sparse.csr_array(1e6 * second.T @ second + scipy.sparse.eye_array(size))
    truth = np.sin(np.linspace(0, 20, size))
    result = solve(Application(matrix=matrix, linear_term=-(matrix @ truth)))
    assert result.success and np.allclose(result.x, truth, atol=1e-5)
    assert result.counts["iterations with Cholesky"] and result.counts["linear iterations"] < 150


@pytest.mark.parametrize("shift", [-0.02, -1.0])
@pytest.mark.parametrize("load", [0.0, 1.0])
def test_sweeps_do_not_pass_off_a_saddle(shift, load):
    app = shifted(torsion(40), shift)  # Its least eigenvalue was 0.012.
    result = solve(attrs.evolve(app, linear_term=load * app.linear_term))
    assert result.reason is Reason.DIVERGED_NOT_CONVEX


def test_sweeps_report_an_endless_descent():
    app = Application(matrix=floating(30), linear_term=np.ones(900), upper=1.0)
    assert solve(app).reason is Reason.DIVERGED_UNBOUNDED


@pytest.mark.parametrize("order", [lambda app: app, shuffled], ids=["in order", "shuffled"])
def test_sweeps_resume_bit_for_bit(order, tmp_path):
    line = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(45, 45))
    laplacian = scipy.sparse.kronsum(line, line).tocsr()
    app = order(Application(matrix=laplacian @ laplacian, linear_term=np.ones(2025), lower=-5e3))
    whole = solve(app)
    assert whole.success and whole.nit > 2
    for stop in (1, 2):
        solve(app, f"-tao_checkpoint {tmp_path}/{stop} -tao_max_its {stop}")
        assert np.array_equal(
            solve(app, f"-tao_checkpoint {tmp_path}/{stop} -tao_resume").x, whole.x
        )


@pytest.mark.parametrize("width", [2.0, 50.0, 0.0], ids=["narrow", "wide", "linear"])
@pytest.mark.parametrize("layout", ["C", "F"])
def test_a_dense_problem_takes_few_products_with_the_whole_matrix(width, layout):
    app = machine(500, width)
    app.matrix = np.asarray(app.matrix, order=layout)
    result = Solver(rtol=1e-9).solve(app)
    assert result.success and error(app, result.x) < 1e-6
    assert result.counts["coordinate sweeps"] and result.nfev <= 60


def test_a_dense_saddle_is_refused():
    app = machine(400, 2.0)
    app.matrix -= (np.linalg.eigvalsh(app.matrix)[0] + 1e-6) * np.eye(400)
    assert Solver().solve(app).reason is Reason.DIVERGED_NOT_CONVEX


@pytest.mark.parametrize("dent", [0.0, 1e-3])
def test_a_singular_matrix_is_told_from_an_indefinite_one(dent):
    app = least_squares(500, 1500)
    twins = np.array([[1.0, 1], [1, 1]])
    dented = np.array([[1.0, 1 + dent], [1 + dent, 1]])
    app.matrix = scipy.sparse.block_diag([app.matrix, twins, dented], format="csr")
    app.linear_term = np.append(app.linear_term, np.ones(4))
    expected = Reason.DIVERGED_NOT_CONVEX if dent else Reason.CONVERGED_RTOL
    assert solve(app).reason is expected
