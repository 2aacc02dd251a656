"""PETSc's KSP and preconditioners on SciPy matrices, in this process."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from petsc_data import PETSc

import taofw
from taofw import InputError, Reason, Solver
from taofw._options.database import DATABASE
from taofw.plugin import Goal
from taofw.problems import bearing

MINIMUM = -0.1834372196


def solved(solver, app=None):
    result = solver.solve(app or bearing(8, 12))
    assert result.success, result
    assert result.fun == pytest.approx(MINIMUM, rel=1e-8)
    return result


@pytest.fixture
def database():
    yield PETSc.Options()
    for name in PETSc.Options().getAll():
        PETSc.Options().delValue(name)
    DATABASE.clear()


@pytest.mark.parametrize("method", ["gpcg", "tron", "bqpip", "kt"])
@pytest.mark.parametrize(
    ("options", "types"),
    [
        ("-ksp_type gmres -pc_type ilu", ("gmres", "ilu")),
        ("-ksp_type preonly -pc_type lu", ("preonly", "lu")),
        ("-ksp_type bcgs -tao_{}pc_type jacobi", ("bcgs", "python")),
    ],
)
def test_options_reach_the_real_ksp(method, options, types):
    solver = Solver(method, options=options.format("" if method == "kt" else method + "_"))
    solved(solver)
    ksp = taofw.TaoGetLinearSolver(solver)
    assert (ksp.getType(), ksp.getPC().getType()) == types
    assert ksp.getOperators()[0].getSize()[0] > 0


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("nls", "-ksp_type cg"),
        ("nls", "-ksp_type gltr -pc_type jacobi"),
        ("nls", "-tao_nls_ksp_type petsc -ksp_type gmres"),
        ("ntr", "-ksp_type stcg"),
        ("ntr", "-tao_ntr_ksp_type petsc -pc_type none"),
        ("ntr", "-pc_type icc"),
        ("tron", "-ksp_type nash -pc_type jacobi"),
    ],
)
def test_newton_methods_cross_negative_curvature(method, options):
    f, g, h = scipy.optimize.rosen, scipy.optimize.rosen_der, scipy.optimize.rosen_hess
    assert np.linalg.eigvalsh(h([0, 1, 0]))[0] < 0
    result = taofw.minimize(f, [0, 1, 0], jac=g, hess=h, method=method, options=options)
    assert result.success and result.nit < 60
    np.testing.assert_allclose(result.x, 1.0, atol=1e-6)


def test_petscs_cg_takes_the_steps_of_ours():
    options = "-tao_gpcg_cg_rtol 1e-12 -tao_gpcg_pc_type none"
    ours = solved(Solver("gpcg", rtol=1e-5, options=options))
    theirs = solved(Solver("gpcg", rtol=1e-5, options=options + " -ksp_type cg"))
    assert theirs.counts == ours.counts
    np.testing.assert_allclose(theirs.history.fun, ours.history.fun, rtol=1e-10)


def test_an_unbounded_problem_is_no_success():
    A, c = np.diag([1.0, 2.0, 0.0]), [1.0, -1.0, -1.0]
    options = "-ksp_type cg -pc_type none"
    result = taofw.solve_qp(A, c, lower=-9, method="gpcg", options=options)
    assert result.reason is Reason.DIVERGED_UNBOUNDED


def test_the_users_tolerances_replace_the_methods():
    solver = Solver("gpcg", options="-ksp_type cg -pc_type none -ksp_rtol 1e-5 -tao_max_its 1")
    tight = solver.solve(bearing(20)).counts["linear iterations"]
    solver.set_options("-ksp_max_it 3")
    assert solver.solve(bearing(20)).counts["linear iterations"] == 3
    loose = Solver("gpcg", options="-ksp_type cg -pc_type none -tao_max_its 1").solve(bearing(20))
    assert loose.counts["linear iterations"] < tight


def test_a_matrix_free_operator():
    app = bearing(8, 12)
    app.matrix = scipy.sparse.linalg.aslinearoperator(app.matrix)
    solved(Solver("gpcg", options="-tao_gpcg_ksp_type petsc -tao_gpcg_pc_type petsc"), app)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-ksp_type gmers", "-ksp_type gmers.*Unable to find"),
        ("-ksp_rtol abc", "-ksp_rtol abc"),
        ("-ksp_rtoll 1e-3", "did you mean -ksp_rtol"),
        ("-pc_typ icc", "did you mean -pc_type"),
        ("-pc_type jacobi -pc_gamg_threshold 0.1", "does not use -pc_gamg_threshold"),
        ("-pc_type bjacobi -sub_pc_type nothing", "-sub_pc_type nothing"),
        ("-pc_type gamg -pc_gamg_treshold 0.1", "did you mean -pc_gamg_threshold"),
        ("-tao_gpcg_ksp_type cg -ksp_rtol 0.1 -pc_type icc", "-ksp_rtol has no effect"),
        ("-tao_gpcg_pc_type jacobi -ksp_type cg -pc_type icc", "-pc_type has no effect"),
    ],
)
def test_bad_options_are_refused_each_time(options, message):
    solver = Solver("gpcg", options=options)
    for _ in range(2):
        with pytest.raises(InputError, match=message):
            solver.solve(bearing(8, 12))
    assert not PETSc.Options().getAll()


def test_prefixes_keep_solvers_and_the_host_apart(database):
    database["pc_type"], database["b_ksp_max_it"] = "sor", 7
    DATABASE.fill(["-a_pc_type", "icc", "-b_pc_type", "jacobi", "-b_ksp_type", "cr"], None)
    solvers = [Solver("gpcg", prefix="a_"), Solver("gpcg", prefix="b_")]
    solvers.append(Solver("gpcg", options="-pc_type none"))
    for solver in solvers:
        solved(solver)
    a, b, plain = map(taofw.TaoGetLinearSolver, solvers)
    assert [ksp.getPC().getType() for ksp in (a, b, plain)] == ["icc", "jacobi", "none"]
    assert (b.getOptionsPrefix(), b.getType(), b.getTolerances()[3]) == ("b_", "cr", 7)
    assert database.getAll() == {"pc_type": "sor", "b_ksp_max_it": "7"}


def test_a_misspelt_option_of_the_whole_program_is_a_warning(database):
    DATABASE.fill(["-ksp_rtoll", "0.1"], None)
    with pytest.warns(taofw.TaoWarning, match="-ksp_rtoll"):
        solved(Solver("gpcg"))


def test_the_ksp_handed_out_before_the_solve_is_used_as_it_was_left():
    solver, norms = Solver("gpcg", options="-pc_factor_levels 1"), []
    ksp = taofw.TaoGetLinearSolver(solver)
    ksp.setType("minres")
    ksp.getPC().setType("icc")
    ksp.setTolerances(rtol=1e-9)
    ksp.setMonitor(lambda ksp, iteration, norm: norms.append(norm) if iteration else None)
    assert solved(solver).counts["linear iterations"] == len(norms) > 0
    assert taofw.TaoGetLinearSolver(solver) is ksp
    assert (ksp.getType(), ksp.getTolerances()[0]) == ("minres", 1e-9)
    assert solver.solve(bearing(5)).success


def test_the_applications_ksp():
    app, problem = taofw.TaoApplicationCreate(None), bearing(8, 12)
    app.matrix, app.linear_term, app.lower = problem.matrix, problem.linear_term, 0.0
    taofw.TaoAppGetKSP(app).getPC().setType("sor")
    tao = taofw.TaoCreate(None, "tao_gpcg")
    assert taofw.TaoSolveApplication(app, tao).fun == pytest.approx(MINIMUM)
    assert "petsc (sor)" in tao.view()


@pytest.mark.parametrize("method", ["gpcg", "tron", "ntr", "nls", "kt"])
def test_asking_for_the_ksp_after_a_solve_leaves_a_working_solver(method):
    solver, app = Solver(method), bearing(8, 12)
    app.lower = None if method in ("ntr", "nls") else 0.0
    first = solver.solve(app)
    ksp = taofw.TaoGetLinearSolver(solver)
    assert solver.solve(app).fun == pytest.approx(first.fun)
    assert ksp.getConvergedReason() > 0


@pytest.mark.parametrize("radius", [1e-3, 0.05, 1e3])
def test_petscs_trust_region_has_the_methods_radius(radius):
    solver, app = Solver("ntr", options="-ksp_type stcg -pc_type none -tao_max_its 1"), bearing(4)
    app.lower, A, b = None, app.matrix.toarray(), -app.linear_term
    solver.solve(app)
    [ksp] = (part for label, part in solver._assembly.parts if label == "KSP: petsc")
    solution = ksp.solve(b, Goal(rtol=1e-12, radius=radius))
    d = solution.step
    assert np.linalg.norm(d) == pytest.approx(min(radius, np.linalg.norm(np.linalg.solve(A, b))))
    assert solution.decrease == pytest.approx(b @ d - d @ A @ d / 2)
    ksp.solver.ksp.setType("gmres")
    with pytest.raises(InputError, match="changed to gmres"):
        solver.solve(app)


def test_petscs_infinity_is_no_bound():
    c = PETSc.Vec().createWithArray(np.array([1.0, -2.0]))
    upper = c.duplicate()
    upper.set(PETSc.INFINITY)
    A = PETSc.Mat().createDense(2, array=np.eye(2))
    result = taofw.solve_qp(A, c, lower=PETSc.NINFINITY, upper=upper, method="lmvm")
    np.testing.assert_allclose(result.x.getArray(), [-1.0, 2.0])
