"""tao_nls and tao_ntr on problems of the kinds that defeat a plain Newton iteration."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

import taofw
from taofw import Reason, problems

VARIANTS = [
    ("nls", ""),
    ("nls", "-tao_nls_ksp_type gltr"),
    ("nls", "-tao_nls_watchdog 10 -tao_nls_pc_type ahess"),
    ("ntr", ""),
    ("ntr", "-tao_ntr_ksp_type gltr"),
]
WATCHDOG = {"method": "nls", "options": VARIANTS[2][1]}


@pytest.fixture(params=VARIANTS, ids=" ".join)
def choice(request):
    return dict(zip(("method", "options"), request.param, strict=True))


@pytest.mark.parametrize(
    ("scale", "shift"), [(1e-8, 0), (1e8, 0), (1, 1e6), (1e-100, 0), (1e100, 0)]
)
def test_the_scale_and_level_of_f_do_not_matter(choice, scale, shift):
    result = taofw.minimize(
        lambda x: scale * rosen(x) + shift,
        [0.0, 1.0],
        jac=lambda x: scale * rosen_der(x),
        hess=lambda x: scale * rosen_hess(x),
        **choice,
    )
    assert result.success and result.nit < 60
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def double_well(start, **choice):
    return taofw.minimize(
        lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        start,
        jac=lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
        hess=lambda x: np.diag([2, 12 * x[1] ** 2 - 4]),
        **choice,
    )


@pytest.mark.parametrize("start", [[1, 1e-3], [1e-6, 1e-6], [0, 1e-9]])
def test_a_start_near_a_saddle_leads_to_a_minimum(choice, start):
    result = double_well(start, **choice)
    assert result.success
    np.testing.assert_allclose(np.abs(result.x), [0, 1], atol=1e-6)


def test_gltr_leaves_the_ridge_that_leads_to_a_saddle():
    result = double_well(
        [1, 0], method="ntr", options="-tao_ntr_ksp_type gltr -tao_ntr_init_type constant"
    )
    assert result.success and result.fun < 1e-12


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_hessian_that_is_not_finite_somewhere_is_stepped_over(choice, bad):
    result = taofw.minimize(
        rosen,
        [-1.2, 1.0],
        jac=rosen_der,
        hess=lambda x: rosen_hess(x) + (bad if x[0] < -1.1 else 0),
        **choice,
    )
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_no_lasting_preconditioner_is_built_from_a_hessian_that_is_not_finite():
    def hess(x):
        return scipy.sparse.csr_array(rosen_hess(x) * (np.nan if x[0] < -1.1 else 1))

    start, options = [-1.2, 1, 1, 1, 1], "-tao_nls_pc_type amg"
    assert taofw.minimize(rosen, start, jac=rosen_der, hess=hess, options=options).success


@pytest.mark.parametrize(
    "form", [{"hess": lambda x: np.full((2, 2), np.nan)}, {"hessp": lambda x, v: v * np.nan}]
)
def test_a_hessian_that_is_never_finite_is_named(choice, form):
    result = taofw.minimize(rosen, [-1.2, 1.0], jac=rosen_der, **form, **choice)
    assert result.reason is Reason.DIVERGED_NAN and result.nit <= 21
    assert result.fun < 5 and "Hessian is finite" in result.message


@pytest.mark.parametrize("curvatures", [(0.0, 0.0), (1.0, -1.0), (1.0, 0.0)])
def test_an_unbounded_objective_is_reported(choice, curvatures):
    h = np.array(curvatures)
    result = taofw.minimize(
        lambda x: 0.5 * x @ (h * x) + x.sum(),
        [1.0, 0.5],
        jac=lambda x: h * x + 1,
        hess=lambda x: np.diag(h),
        **choice,
    )
    assert result.reason is Reason.DIVERGED_UNBOUNDED and result.fun < -1e20 and result.nfev < 2000


@pytest.mark.parametrize("start", [[-1.2, 1.0], [0.0, 0.0]])
def test_a_wrong_gradient_fails_and_says_how_to_check(choice, start):
    result = taofw.minimize(rosen, start, jac=lambda x: -rosen_der(x), hess=rosen_hess, **choice)
    assert not result.success and "-tao_test_gradient" in result.message and result.nfev < 500


def test_a_tolerance_below_rounding_ends_promptly(choice):
    result = taofw.Solver(tol=1e-300, **choice).solve(problems.minimal_surface(10))
    assert not result.success and result.gnorm < 1e-14 and result.nfev < 150


@pytest.mark.parametrize("size", [3, 10, 30])
def test_the_first_probes_do_not_fall_into_the_bottomless_side_of_combustion(choice, size):
    result = taofw.Solver(**choice).solve(problems.combustion(size))
    assert result.success and result.x.max() == pytest.approx(0.55, abs=0.02)


def test_the_watchdog_crosses_a_narrow_curved_valley():
    def run(**choice):
        return taofw.minimize(
            lambda x: (1 - x[0]) ** 2 + 1e6 * (x[1] - x[0] ** 2) ** 2,
            [-1.2, 10.0],
            jac=lambda x: [
                2 * x[0] - 2 - 4e6 * x[0] * (x[1] - x[0] ** 2),
                2e6 * (x[1] - x[0] ** 2),
            ],
            hess=lambda x: [[2 - 4e6 * x[1] + 12e6 * x[0] ** 2, -4e6 * x[0]], [-4e6 * x[0], 2e6]],
            tol=1e-7,
            **choice,
        )

    watched = run(**WATCHDOG)
    assert watched.success and watched.nfev < 40 and run(method="nls").nfev > 200
    np.testing.assert_allclose(watched.x, 1, atol=1e-6)


def test_the_watchdog_returns_from_a_higher_stationary_point():
    # The pretended curvatures lead to 0.5, and from there onto the shelf beyond -2.
    def fun(x):
        return 4.0 if x[0] < -2 else x[0] ** 2

    def hess(x):
        return [[{3.0: 2.4, 0.5: 0.25}.get(round(x[0], 9), 2.0)]]

    result = taofw.minimize(fun, [3.0], jac=lambda x: 2 * x * (x >= -2), hess=hess, **WATCHDOG)
    assert result.success and result.fun < 1e-16 and result.counts["watchdog returns"] == 1


def graded_problem(size, form):
    """-u'' + u³ = 20 by finite elements on a graded mesh; with the H¹ or a lumped L² product."""
    widths = np.diff(np.linspace(0, 1, size + 2) ** 2)
    mass, off = (widths[1:] + widths[:-1]) / 2, -1 / widths[1:-1]
    K = scipy.sparse.diags_array([off, 1 / widths[1:] + 1 / widths[:-1], off], offsets=[-1, 0, 1])
    riesz = scipy.sparse.linalg.factorized(K.tocsc())
    if form == "lumped":
        K = scipy.sparse.diags_array(mass * np.linspace(1, 5, size))
    return taofw.Application(
        np.zeros(size),
        objective_and_gradient=lambda u, g: (
            0.5 * u @ K @ u + mass @ (u**4 / 4 - 20 * u),
            K @ u + mass * (u**3 - 20),
        ),
        hessian_product=lambda u, v, out: K @ v + 3 * mass * u * u * v,
        inner_product={"matrix": K, "riesz": lambda g: riesz(g), "lumped": mass}[form],
    )


@pytest.mark.parametrize("form", ["matrix", "riesz", "lumped"])
def test_an_inner_product_keeps_all_counts_flat_under_refinement(choice, form):
    results = [taofw.Solver(rtol=1e-7, **choice).solve(graded_problem(n, form)) for n in (40, 640)]
    assert all(result.success for result in results)
    assert abs(results[1].nit - results[0].nit) <= 1
    assert results[1].nhev <= 1.5 * results[0].nhev + 5


@pytest.mark.parametrize("method", ["nls", "ntr"])
def test_a_reused_preconditioner_resumes_bit_for_bit(method, tmp_path):
    def solve(options):
        options += f" -tao_{method}_pc_type amg"
        return taofw.Solver(method, options=options).solve(problems.minimal_surface(30))

    whole = solve("")
    assert whole.success and whole.counts["preconditioner set-ups"] < whole.nhev / 2
    for stop in (2, 3, 5):
        saving = f"-tao_checkpoint {tmp_path / str(stop)} -tao_checkpoint_every 1 -tao_resume"
        solve(f"{saving} -tao_max_its {stop}")
        resumed = solve(saving)
        np.testing.assert_array_equal(resumed.x, whole.x)
        assert (resumed.nit, resumed.nhev) == (whole.nit, whole.nhev)


def test_auto_turns_to_multigrid_only_when_the_system_is_hard():
    def counts(application, preconditioner):
        result = taofw.Solver("nls", options={"tao_nls_pc_type": preconditioner}).solve(application)
        assert result.success
        return result.counts

    assert "preconditioner set-ups" not in counts(problems.rosenbrock(1000), "auto")
    automatic, plain = (counts(problems.combustion(100), name) for name in ("auto", "bfgs"))
    assert automatic["linear iterations"] < plain["linear iterations"] / 3
