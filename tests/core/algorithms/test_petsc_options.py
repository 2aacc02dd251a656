"""Any option of PETSc's gives the right answer or an InputError, and leaves the matrix alone."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from elastic_beam import beam_on_a_floor
from petsc_data import PETSc, Spread

import taofw
from taofw import InputError, Solver
from taofw.problems import bearing

SWEEP = Path(__file__).parents[3] / "benchmarks" / "petsc_sweep.py"
A, ANSWER = np.array([[4.0, -1.0], [-1.0, 9.0]]), [2 / 7, 1 / 7]
HAS_SCALING = PETSc.Sys.getVersion() < (3, 26)


def small_problem():
    return taofw.Application(matrix=Spread(2).mat(A), linear_term=Spread(2).vec([-1, -1]))


def entries(mat):
    return mat.getValues(range(2), range(2))


def solved(method, options, app=None):
    result = Solver(method, rtol=1e-9, options=options).solve(app or bearing(12))
    assert result.success, result
    if app is None:
        np.testing.assert_allclose(result.x, Solver(rtol=1e-12).solve(bearing(12)).x, atol=1e-6)
    return result


@pytest.mark.parametrize("more", ["", "-ksp_diagonal_scale_fix", "-pc_type sor"])
def test_diagonal_scaling_works_on_a_copy(more):
    app, options = small_problem(), f"-ksp_type cg -ksp_diagonal_scale {more}"
    if HAS_SCALING:
        np.testing.assert_allclose(solved("nls", options, app).x.getArray(), ANSWER)
    else:
        with pytest.raises(InputError, match="does not use -ksp_diagonal_scale"):
            solved("nls", options, app)
    np.testing.assert_array_equal(entries(app.matrix), A)


def test_what_a_program_switched_on_by_hand_works_on_a_copy_too():
    app, solver, database = small_problem(), Solver("nls"), PETSc.Options()
    ksp = taofw.TaoGetLinearSolver(solver)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    database["pc_factor_in_place"] = True
    ksp.setFromOptions()
    del database["pc_factor_in_place"]
    np.testing.assert_allclose(solver.solve(app).x.getArray(), ANSWER)
    np.testing.assert_array_equal(entries(app.matrix), A)


@pytest.mark.parametrize(
    "options",
    [
        "-pc_type ilu -pc_factor_in_place",
        "-pc_type bjacobi -sub_pc_factor_in_place",
        "-pc_type bjacobi -sub_ksp_diagonal_scale",
        "-pc_type bjacobi -sub_pc_type eisenstat",
        "-ksp_constant_null_space",
        "-ksp_type pipelcg",
        "-ksp_type fcg -ksp_fcg_mmax 0",
        "-ksp_type gcr -ksp_gcr_restart decide",
        "-pc_type mg -pc_mg_levels -1",
        "-pc_type mpi",
        "-pc_type deflation",
        "-pc_type fieldsplit -pc_fieldsplit_block_size 3",
    ],
)
def test_harmful_options_are_refused_by_name(options):
    app = small_problem()
    with pytest.raises(InputError, match=options.split()[-1]):
        solved("nls", options, app)
    np.testing.assert_array_equal(entries(app.matrix), A)


@pytest.mark.parametrize("method", ["gpcg", "bqpip", "tron", "kt"])
@pytest.mark.parametrize(
    "options",
    [
        "-ksp_type cg -pc_type fieldsplit -pc_fieldsplit_block_size 2",
        "-pc_type fieldsplit -pc_fieldsplit_block_size 4 -pc_fieldsplit_type additive",
        "-ksp_type cg -ksp_cg_single_reduction",
        "-ksp_type cg -ksp_guess_type fischer",
        "-ksp_type pipefcg",
        "-ksp_type bicg",
    ],
)
def test_a_solver_lasts_through_systems_of_many_sizes(method, options):
    solved(method, options)


def test_the_fields_of_a_shell_need_a_solver():
    app = Spread(144).quadratic(bearing(12), "shell")
    options = "-ksp_type fgmres -pc_type fieldsplit -pc_fieldsplit_block_size 2"
    with pytest.raises(InputError, match="no solver for the fields"):
        solved("gpcg", options, app)
    result = solved("gpcg", f"{options} -fieldsplit_ksp_type cg", app)
    assert result.fun == pytest.approx(Solver().solve(bearing(12)).fun)


def test_eisenstat_is_ssor():
    ssor = solved("gpcg", "-pc_type sor -pc_sor_omega 1.4")
    assert solved("gpcg", "-pc_type eisenstat -pc_eisenstat_omega 1.4").counts == ssor.counts
    assert solved("gpcg", "-pc_type eisenstat").counts != ssor.counts


def test_the_initial_guess_is_zero():
    plain = solved("bqpip", "-ksp_type cg")
    assert solved("bqpip", "-ksp_type cg -ksp_initial_guess_nonzero").counts == plain.counts


def test_a_reused_preconditioner_serves_until_it_fails():
    fresh = solved("bqpip", "-ksp_type cg -pc_type lu")
    reused = solved("bqpip", "-ksp_type cg -pc_type lu -ksp_reuse_preconditioner")
    assert reused.counts["linear iterations"] > 2 * fresh.counts["linear iterations"]


@pytest.mark.parametrize("source", ["nest", "by hand"])
def test_fields_keep_their_variables_on_a_face(source):
    """The fields are not coupled, so the right split makes an exact preconditioner."""
    block = bearing(4, 5)
    sizes, whole = (20, 20), scipy.sparse.block_diag([block.matrix, 3 * block.matrix])
    c = Spread(40).vec(np.tile(block.linear_term, 2))
    options = "-ksp_type cg -ksp_rtol 1e-10 -pc_type fieldsplit"
    solver = Solver("gpcg", options=f"{options} -fieldsplit_0_pc_type lu -fieldsplit_1_pc_type lu")
    if source == "nest":
        first, second = (Spread(20).mat(factor * block.matrix) for factor in (1, 3))
        matrix = PETSc.Mat().createNest([[first, None], [None, second]])
    else:
        matrix, pc = Spread(40).mat(whole), taofw.TaoGetLinearSolver(solver).getPC()
        pc.setType("fieldsplit")
        rows = [PETSc.IS().createStride(size, 20 * i) for i, size in enumerate(sizes)]
        pc.setFieldSplitIS(("0", rows[0]), ("1", rows[1]))
    result = solver.solve(taofw.Application(matrix=matrix, linear_term=c, lower=0))
    assert result.success and result.x.min()[1] == 0
    assert result.counts["linear iterations"] == result.counts["faces"] > 0


@pytest.mark.parametrize("stiffness", [1e-9, 2e11])
@pytest.mark.parametrize("source", ["Mat", "application"])
def test_gamg_gets_nodes_and_rigid_motions_on_a_face(source, stiffness):
    K, c, lower, modes = beam_on_a_floor(80, 8, stiffness)

    def iterations_a_face(app):
        result = solved("gpcg", "-ksp_type cg -ksp_rtol 1e-8 -pc_type gamg", app)
        assert np.any(np.asarray(result.x) == lower)
        return result.counts["linear iterations"] / result.counts["faces"]

    app = taofw.Application(matrix=K, linear_term=c, lower=lower)
    assert iterations_a_face(app) > 50
    if source == "application":
        app.matrix, app.near_null_space = K.tobsr((2, 2)), modes
    else:
        spread = Spread(c.size)
        app.matrix, app.linear_term, app.lower = spread.mat(K), spread.vec(c), spread.vec(lower)
        app.matrix.setBlockSize(2)
        vectors = [spread.vec(mode) for mode in np.linalg.qr(modes)[0].T]
        app.matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    assert iterations_a_face(app) < 18


def test_a_sample_of_the_sweep():
    done = subprocess.run([sys.executable, SWEEP, "--quick"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("'right'") == 2
