"""Every choice of tao_nls and tao_ntr solves, and every option has its default and an effect."""

import numpy as np
import pytest
import scipy.sparse.linalg
from mpi4py import MPI  # noqa: F401
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import taofw
from taofw import problems
from taofw.testing import check

START = np.array([-1.2, 1.0, -0.5, 0.7])
CHOICES = [
    *(
        ("nls", f"@ksp_type {ksp} @pc_type {pc}")
        for ksp in ("cg", "stcg", "gltr")
        for pc in ("none", "ahess", "bfgs")
    ),
    *(
        ("ntr", f"@ksp_type {ksp} @pc_type {pc}")
        for ksp in ("stcg", "gltr")
        for pc in ("none", "ahess", "bfgs")
    ),
    *(("nls", f"@bfgs_scale_type {scale}") for scale in ("ahess", "phess", "bfgs")),
    *(("ntr", f"@bfgs_scale_type {scale}") for scale in ("ahess", "bfgs")),
    *(
        (method, f"@ksp_type {ksp} @init_type {start} @update_type {update}")
        for method in ("nls", "ntr")
        for ksp in ("stcg", "gltr")
        for start in ("constant", "direction", "interpolation")
        for update in ("step", "reduction", "interpolation")[method == "ntr" :]
    ),
    *(("nls", f"-tao_ls_type {search}") for search in ("armijo", "projected", "unit")),
    ("nls", "@watchdog 5"),
    ("nls", "@watchdog 5 @ksp_type stcg"),
    ("nls", "@ksp_type lu"),
]
SPARSE_CHOICES = [
    *((method, f"@pc_type {pc}") for method in ("nls", "ntr") for pc in ("icc", "amg", "auto")),
    ("nls", "@ksp_type petsc -ksp_type gmres"),
    ("nls", "@pc_type petsc -pc_type icc"),
    ("nls", "-ksp_type cg -pc_type gamg"),
    ("ntr", "@pc_type petsc -pc_type icc"),
    ("ntr", "-ksp_type stcg -pc_type jacobi"),
]


def spelt(method, options):
    return options.replace("@", f"-tao_{method}_")


def rosenbrock(method, options, start=START, **arguments):
    arguments = arguments or {"hess": rosen_hess}
    options = spelt(method, options)
    return taofw.minimize(rosen, start, jac=rosen_der, method=method, options=options, **arguments)


@pytest.mark.parametrize(("method", "options"), CHOICES)
def test_each_choice_solves(method, options):
    result = rosenbrock(method, options, [-1.2, 1.0])
    assert result.success and result.nit < 80
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


@pytest.mark.parametrize(("method", "options"), SPARSE_CHOICES)
def test_other_linear_solvers_reach_the_same_surface(method, options):
    exact = taofw.Solver("nls", tol=1e-13, options="-tao_nls_ksp_type lu")
    result = taofw.Solver(method, options=spelt(method, options)).solve(
        problems.minimal_surface(20)
    )
    assert result.success and result.nit < 25
    np.testing.assert_allclose(result.x, exact.solve(problems.minimal_surface(20)).x, atol=1e-7)


@pytest.mark.parametrize("method", ["nls", "ntr"])
@pytest.mark.parametrize("preconditioner", ["none", "ahess", "bfgs", "auto"])
@pytest.mark.parametrize(
    "form",
    [
        {"hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"hess": lambda x: scipy.sparse.linalg.aslinearoperator(rosen_hess(x))},
        {"hessp": rosen_hess_prod},
        {"tol": 1e-7},
    ],
    ids=["sparse", "operator", "products", "differences"],
)
def test_each_form_of_hessian(method, preconditioner, form):
    result = rosenbrock(method, f"@pc_type {preconditioner}", [0.5, 0.0, 0.5], **form)
    assert result.success
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def table(names, values, needs):
    return [(name, value, needs) for name, value in zip(names.split(), values, strict=True)]


STARTING = table(
    "mu1_i mu2_i gamma1_i gamma2_i gamma3_i gamma4_i theta_i",
    (0.35, 0.5, 0.0625, 0.5, 2, 5, 0.25),
    "",
)
REDUCTION = table(
    "eta1 eta2 eta3 eta4 alpha1 alpha2 alpha3 alpha4 alpha5",
    (1e-4, 0.25, 0.5, 0.9, 0.25, 0.5, 1, 2, 4),
    "@update_type reduction",
)
INTERPOLATION = table(
    "mu1 mu2 gamma1 gamma2 gamma3 gamma4 theta",
    (0.1, 0.5, 0.25, 0.5, 2, 4, 0.05),
    "@update_type interpolation",
)
STEP = table(
    "nu1 nu2 nu3 nu4 omega1 omega2 omega3 omega4 omega5",
    (0.25, 0.5, 1, 1.25, 0.25, 0.5, 1, 2, 4),
    "-tao_ls_gtol 0.2",
)


@pytest.mark.parametrize(
    ("method", "name", "default", "needs"),
    [
        *(("nls", *row) for row in STARTING + REDUCTION + INTERPOLATION + STEP),
        *(("ntr", *row) for row in STARTING + REDUCTION + INTERPOLATION),
    ],
)
def test_each_radius_constant_has_its_default_and_an_effect(method, name, default, needs):
    def radii(seed, options):
        rng, seen = np.random.default_rng(seed), []
        first = f"-tao_trust0 {10 ** rng.uniform(-3, 2)} -tao_max_its {1 if '_i' in name else 6}"
        taofw.minimize(
            lambda x: np.sum(np.sin(3 * x) + 4 * np.hypot(0.3, x)),
            2 * rng.normal(size=2),
            jac=lambda x: 3 * np.cos(3 * x) + 4 * x / np.hypot(0.3, x),
            hess=lambda x: np.diag(0.36 / np.hypot(0.3, x) ** 3 - 9 * np.sin(3 * x)),
            method=method,
            options=spelt(method, f"@ksp_type stcg @pc_type none {first} {needs} {options}"),
            callback=lambda status: seen.append(status.radius),
        )
        return seen[1:]

    other = 0.24 if name == "eta1" else default * (1.35 if name in ("mu1_i", "nu4") else 0.8)
    for seed in range(200):
        plain = radii(seed, "")
        if radii(seed, f"@{name} {other}") != plain:
            assert radii(seed, f"@{name} {default}") == plain
            return
    pytest.fail("no effect on any radius")


@pytest.mark.parametrize(
    ("method", "defaults"),
    [
        ("nls", "@ksp_type cg @pc_type bfgs @bfgs_scale_type phess @sval 0 @watchdog 0"),
        ("ntr", "@ksp_type stcg @pc_type bfgs @bfgs_scale_type ahess @update_type reduction"),
        ("ntr", "@init_type interpolation -tao_trust0 100"),
    ],
)
def test_the_defaults_are_the_manuals(method, defaults):
    np.testing.assert_array_equal(rosenbrock(method, defaults).x, rosenbrock(method, "").x)


@pytest.mark.parametrize(
    ("method", "options", "complaint"),
    [
        ("ntr", "@ksp_type cg", "needs a KSP with a trust region"),
        ("ntr", "@update_type step", "reduction, interpolation"),
        ("ntr", "@bfgs_scale_type phess", "ahess, bfgs"),
        ("ntr", "@eta2 0.7", "-tao_ntr_eta2 <= -tao_ntr_eta3"),
        ("ntr", "@alpha1 1", r"in \(0, 1\)"),
        ("ntr", "-tao_trust0 0", "-tao_trust0"),
        ("nls", "@ksp_type lu @pc_type icc", "takes no preconditioner"),
        ("nls", "@imin 200", "-tao_nls_imin <= -tao_nls_imax"),
        ("nls", "@pc_type ahes", "ahess"),
    ],
)
def test_bad_options_are_refused(method, options, complaint):
    with pytest.raises(taofw.InputError, match=complaint):
        rosenbrock(method, options)


@pytest.mark.parametrize(
    ("method", "options", "condition"),
    [
        ("ntr", "@mu1 0.2", "update_type interpolation"),
        ("nls", "@nu1 0.2", "stcg or gltr"),
        ("nls", "@pc_type none @bfgs_scale_type ahess", "pc_type bfgs"),
    ],
)
def test_an_option_without_effect_draws_a_warning(method, options, condition):
    with pytest.warns(taofw.TaoWarning, match=condition):
        assert rosenbrock(method, options).success


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("nls", "@watchdog 10 @pc_type ahess"),
        ("nls", "@ksp_type gltr @update_type reduction"),
        ("ntr", "@ksp_type gltr @init_type direction @update_type interpolation"),
    ],
)
def test_variants_keep_the_promises(method, options):
    check(f"tao_{method}", options=spelt(method, options))
