import attrs
import numpy as np
import pytest
import scipy.sparse
from sparse_problems import elastic, error, membrane, network, shifted, shuffled

from taofw import Solver, solve_qp
from taofw._linalg.numpy.operator import SparseOperator
from taofw.problems import bearing, obstacle, torsion


def plate(side):
    """An obstacle with vertical sides, on a floor."""
    near = np.abs(np.linspace(-1, 1, side)) < 0.3
    return attrs.evolve(obstacle(side), lower=np.where(np.outer(near, near), 0.2, -0.01).ravel())


def thin(side):
    """A bound along one line only, which most coarse levels have no variable on."""
    lower = np.full((side, side), -np.inf)
    lower[side // 3] = 0.1 * np.sin(np.linspace(0, 9, side)) - 0.05
    return attrs.evolve(obstacle(side), lower=lower.ravel())


def solve(app, **options):
    options = {f"tao_{name}": value for name, value in options.items()}
    return Solver("multilevel", rtol=1e-8, options=options).solve(app)


@pytest.fixture
def hierarchies(monkeypatch):
    """Grows by one for each hierarchy that is built."""
    built, build = [], SparseOperator.hierarchy
    monkeypatch.setattr(
        SparseOperator, "hierarchy", lambda *arguments: built.append(1) or build(*arguments)
    )
    return built


@pytest.mark.parametrize(
    ("app", "minimum"),
    [
        (bearing(100), -0.1805743697),
        (bearing(100, eccentricity=0.9), -20.4707437709),
        (torsion(100), -0.4183910267),
        (torsion(100, bounded=False), -0.4391632059),
    ],
)
def test_it_is_the_default_for_large_sparse_problems(app, minimum):
    result = solve_qp(app.matrix, app.linear_term, lower=app.lower, upper=app.upper)
    assert result.method == "tao_multilevel" and result.success
    assert result.fun == pytest.approx(minimum, abs=1e-9)


@pytest.mark.parametrize(
    ("make", "side", "most_cycles"),
    [
        (bearing, 240, 16),
        (torsion, 240, 16),
        (lambda side: shuffled(bearing(side, eccentricity=0.9)), 160, 24),
        (lambda side: obstacle(side, dimensions=3), 28, 16),
        (membrane, 120, 36),
        (elastic, 80, 20),
        (lambda side: elastic(side, stacked=True), 80, 20),
        (plate, 160, 30),
        (thin, 160, 30),
    ],
    ids=["bearing", "torsion", "shuffled", "3-D", "mesh", "elastic", "stack", "plate", "thin"],
)
def test_a_few_cycles_solve_any_size_and_f_only_falls(make, side, most_cycles):
    for app in (make(side // 4), make(side)):
        result = Solver("multilevel", rtol=1e-9).solve(app)
        assert result.success and error(app, result.x) < 1e-3 / side**0.5
        assert result.nit <= 10 and result.counts["linear iterations"] <= most_cycles
        assert np.all(np.diff(result.history.fun) <= 1e-14 * abs(result.fun))


def test_it_gives_up_cycles_that_lose_to_gpcg():
    # In a random order the displacements cannot be told apart, and interpolation mixes them.
    mixed, ordered = solve(shuffled(elastic(70))), solve(elastic(70))
    assert mixed.success and mixed.fun == pytest.approx(ordered.fun, abs=1e-13)
    assert "gradient projections" in mixed.counts and "coarse iterations" in mixed.counts
    assert "gradient projections" not in ordered.counts


def test_nested_iteration_is_what_keeps_the_faces_few():
    nested, plain = solve(bearing(200)), solve(bearing(200), multilevel_nested=False)
    assert 3 * nested.counts["faces"] <= plain.counts["faces"]
    assert "coarse iterations" not in plain.counts
    assert nested.fun == pytest.approx(plain.fun, abs=1e-12)


@pytest.mark.parametrize("option", [{"multilevel_cg_rtol": 0.5}, {"multilevel_cg_max_its": 1}])
def test_looser_linear_solves_take_more_iterations(option):
    assert solve(bearing(60), **option).nit > solve(bearing(60)).nit


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-7])
def test_cycles_end_once_the_solve_can(rtol):
    solver = Solver("multilevel", rtol=rtol, options="-tao_multilevel_cg_rtol 1e-12")
    result = solver.solve(torsion(120, bounded=False))
    assert result.success and result.nit == 1
    assert 1e-3 * rtol < result.gnorm / result.history.gnorm[0] <= rtol


def test_a_good_start_leaves_the_large_coarse_levels_out():
    cold = solve(bearing(200))
    app = attrs.evolve(bearing(200, eccentricity=0.1001), x0=cold.x)
    warm = Solver("multilevel", rtol=1e-4).solve(app)
    assert warm.success and warm.nit <= 3
    assert warm.counts["coarse iterations"] <= cold.counts["coarse iterations"] - 3


def test_a_rough_start_costs_only_a_few_iterations():
    app = bearing(200)
    app.x0 = np.random.default_rng(0).random(200**2)
    result = Solver("multilevel", tol=1e-9).solve(app)
    assert result.nit <= 10 and result.fun == pytest.approx(solve(bearing(200)).fun, abs=1e-12)


@pytest.mark.parametrize("app", [network(3000), shifted(obstacle(40), 4.0)])
def test_it_is_gpcg_where_coarsening_does_not_pay(app):
    assert np.array_equal(solve(app).x, Solver("gpcg", rtol=1e-8).solve(app).x)


def test_rows_of_very_different_scale():
    app = torsion(60)
    scale = 10 ** np.random.default_rng(0).uniform(-2, 2, 3600)
    scaling = scipy.sparse.diags_array(scale)
    result = solve_qp(
        scaling @ app.matrix @ scaling,
        scale * app.linear_term,
        lower=app.lower / scale,
        upper=app.upper / scale,
        method="multilevel",
    )
    assert result.success and np.allclose(result.x * scale, solve(app).x, atol=1e-7)


def test_a_variable_without_curvature_goes_to_its_bound():
    app = torsion(20)
    result = solve_qp(
        scipy.sparse.block_diag([app.matrix, scipy.sparse.csr_array((2, 2))]),
        np.append(app.linear_term, [1, -1]),
        lower=np.append(app.lower, [-5, -5]),
        upper=np.append(app.upper, [7, 7]),
        method="multilevel",
    )
    assert result.success and result.x[-2:].tolist() == [-5, 7]


def test_a_hierarchy_lasts_until_the_matrix_or_the_fixed_variables_change(hierarchies):
    solver, app = Solver("multilevel", rtol=1e-8), torsion(40)

    def builds():
        hierarchies.clear()
        x, count = solver.solve(app).x, len(hierarchies)
        assert np.array_equal(x, solve(app).x)
        return count

    assert builds() == 1
    app.linear_term, app.upper = 2 * app.linear_term, 0.9 * app.upper
    assert builds() == 0
    app.matrix.data *= 3
    assert builds() == 1
    old, app.matrix = app.matrix, app.matrix.copy()
    old.data[:] = 0
    assert builds() == 1
    app.lower[500] = app.upper[500]
    assert builds() == 1


@pytest.mark.parametrize("app", [plate(80), membrane(50)], ids=["plate", "irregular"])
def test_a_checkpoint_resumes_bit_for_bit_from_every_iteration(app, tmp_path):
    whole = solve(app)
    for stop in range(1, whole.nit):
        path = tmp_path / f"{stop}.ckpt"
        assert solve(app, checkpoint=path, max_its=stop).nit == stop
        assert np.array_equal(solve(app, checkpoint=path, resume=True).x, whole.x)
