"""One rank of the job that compares the PETSc back end with dense NumPy."""

import contextlib
import gc
import io
import math
import os
import pickle
import re
import signal
import sys
import tempfile
from copy import deepcopy
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from elastic_beam import beam_on_a_floor
from numpy.testing import assert_allclose, assert_array_equal
from petsc_data import MPI, WORLD, PETSc, Spread, run_checks

import taofw
from taofw import InputError, InputTypeError, Reason
from taofw._cli.distribute import collect, distribute
from taofw._linalg.petsc import runtime
from taofw._linalg.petsc.backend import PetscBackend
from taofw._problem.counters import Counters
from taofw._problem.differences.colouring import Colouring
from taofw.plugin import Space
from taofw.problems import bearing

BEARING_MINIMUM = -0.1834372196
LAST = WORLD.rank == WORLD.size - 1
N = 9
RANDOM = np.random.default_rng(0)
GENERAL = RANDOM.normal(size=(N, N)) * (RANDOM.random((N, N)) < 0.4)
GENERAL[np.arange(N), np.arange(N) - 1] = 3.0
GENERAL[[0, N - 1], [0, N - 1]] = 0.0
SYMMETRIC = GENERAL @ GENERAL.T + np.eye(N)
U, V = RANDOM.normal(size=(2, N))


def close(found, true):
    assert_allclose(found, true, rtol=1e-9, atol=1e-10)


def distance(x):
    """½ ‖x - 1‖² and its gradient."""
    gradient = x.copy()
    gradient.shift(-1.0)
    return 0.5 * gradient.dot(gradient), gradient


def check_linear_maps():
    """Two rows, so that of three ranks one has none."""
    whole = np.arange(14.0).reshape(2, 7) ** 2
    domain = PetscBackend(Spread(7).vec(np.zeros(7)), "x")
    target = domain.resized(Spread(2).vec(np.zeros(2)).getLocalSize())
    rows, columns = (slice(s.offset, s.offset + s.local_size) for s in (target.space, domain.space))
    for given in (whole[rows], scipy.sparse.csr_array(whole[rows])):
        matrix = domain.assemble_map(given, target)
        assert matrix.is_sparse == scipy.sparse.issparse(given)
        x, y = np.arange(7.0), np.array([2.0, -1.0])
        assert np.array_equal(matrix.multiply(x[columns]), (whole @ x)[rows])
        assert np.array_equal(matrix.multiply_transposed(y[rows]), (y @ whole)[columns])


def check_reductions():
    spread = Spread(N)
    space, u, v = spread.space, U[spread.mine], V[spread.mine]
    before = space.reductions
    close(space.dots((u, v), (u, u)), [U @ V, U @ U])
    assert space.reductions == before + 1
    with np.errstate(over="ignore"):
        close(space.norm(u * 1e200), np.linalg.norm(U) * 1e200)
    assert (space.min(u), space.max(u), space.count(u > 0)) == (U.min(), U.max(), (U > 0).sum())
    assert space.largest(u) == [(np.abs(U).argmax(), U[np.abs(U).argmax()])]
    assert_array_equal(spread.whole(space.noise(5)), Space(N).noise(5))
    for rank in range(WORLD.size):
        here = WORLD.rank == rank
        assert math.isnan(space.max(math.nan if here else 1.0))
        assert math.isnan(space.common(math.nan if here else 1.0))
        assert space.common(-math.inf if here else 1.0) == -math.inf


def check_operators_of_every_type():
    spread = Spread(N)
    mine, v = spread.mine, V[spread.mine]
    for kind in ("aij", "sbaij", "baij", "dense", "shell"):
        dense = SYMMETRIC if kind in ("sbaij", "shell") else GENERAL
        operator = spread.backend.operator(spread.mat(dense, kind), "A")
        close(operator.multiply(v), (dense @ V)[mine])
        shifted = operator.shifted(U[mine], row_scale=v)
        close(shifted.multiply(v), (V * (dense @ V) + U * V)[mine])
        assert operator.has_entries == operator.has_transpose == (kind != "shell")
        assert operator.is_sparse == ("aij" in kind)
        if kind == "shell":
            assert operator.diagonal() is None
            continue
        close(shifted.local_rows().toarray(), (V[:, None] * dense + np.diag(U))[mine])
        close(operator.multiply_transposed(v), (V @ dense)[mine])
        close(operator.diagonal(), np.diag(dense)[mine])
        close(operator.absolute_row_sums(), np.abs(dense).sum(axis=1)[mine])
        close(operator.local_block().toarray(), dense[mine, mine])


def check_subsets():
    spread = Spread(N)
    operator = spread.backend.operator(spread.mat(GENERAL), "A")
    for free in (U > 0, np.arange(N) >= 4, np.arange(N) == 0, np.zeros(N, dtype=bool)):
        for subset_type in ("local", "redistribute", "mask"):
            part = operator.restrict(free[spread.mine], subset_type)
            image = part.scatter(part.operator.multiply(part.gather(V[spread.mine])))
            close(image, (free * (GENERAL @ (free * V)))[spread.mine])
            sizes = WORLD.allgather(part.operator.space.local_size)
            if subset_type == "redistribute":
                assert sum(sizes) == free.sum() and max(sizes) - min(sizes) <= 1
            else:
                counted = free if subset_type == "local" else np.ones(N)
                assert sizes[WORLD.rank] == counted[spread.mine].sum()


def check_factorization_with_and_without_mumps():
    spread = Spread(N)
    singular = np.eye(N)
    singular[0, -1] = singular[-1, 0] = 1.0
    for mumps in {False, PETSc.Sys.hasExternalPackage("mumps")}:
        with mock.patch("taofw._linalg.petsc.factor.has_parallel_lu", lambda: mumps):  # noqa: B023
            solve = spread.backend.operator(spread.mat(GENERAL), "A").factor()
            close(solve(V[spread.mine]), np.linalg.solve(GENERAL, V)[spread.mine])
            assert spread.backend.operator(spread.mat(singular), "A").factor() is None


def check_a_volatile_matrix_is_copied():
    spread = Spread(N)
    mat = spread.mat(GENERAL)
    operator = spread.backend.operator(mat, "A", volatile=True)
    mat.zeroEntries()
    close(operator.multiply(V[spread.mine]), (GENERAL @ V)[spread.mine])


def check_coloured_differences():
    spread = Spread(N)
    colouring = Colouring(spread.backend, spread.mat(GENERAL), symmetric=False)
    assert len(colouring.groups) < N

    def change(group):
        return (GENERAL @ (spread.whole(group) * U))[spread.mine]

    rows = colouring.estimate(U[spread.mine], change)
    symmetrized = spread.backend.assemble(rows, symmetrize=True)
    close(symmetrized.local_rows().toarray(), (GENERAL + GENERAL.T)[spread.mine] / 2)


def check_differences_and_derivative_tests():
    spread = Spread(3)
    x0 = spread.vec([3, -2, 5])
    for options in ("-tao_fdgrad", "-tao_fd", "-tao_fd_products"):
        result = taofw.minimize(distance, x0, jac=True, method="nls", tol=1e-6, options=options)
        assert_allclose(spread.whole(result.x), 1.0, atol=1e-6)
    wrong = spread.mat(np.diag([1.0, 1.0, 2.0]))
    options = "-tao_test_gradient -tao_test_hessian -tao_max_its 0 -tao_monitor"
    with contextlib.redirect_stdout(io.StringIO()) as out:
        taofw.minimize(distance, x0, jac=True, hess=lambda x: wrong, options=options)
    first, *others = WORLD.allgather(out.getvalue())
    assert re.search(r"Gradient agrees.*\nHessian DISAGREES.*\(2, 2\).*\niter +0", first)
    assert not any(others)


def check_a_mass_matrix_as_inner_product():
    spread = Spread(N)
    mass, options = spread.mat(SYMMETRIC), "-tao_max_its 0"
    result = taofw.minimize(distance, spread.vec(U), jac=True, inner_product=mass, options=options)
    close(result.gnorm, math.sqrt((U - 1) @ np.linalg.solve(SYMMETRIC, U - 1)))


def check_callbacks_get_the_dm_and_fresh_norms():
    grid = PETSc.DMDA().create((4, 6), stencil_width=1)

    def objective(x):
        assert x.getDM() == grid
        close(x.norm() ** 2, WORLD.allreduce(np.sum(x.getArray(readonly=True) ** 2)))
        return distance(x)

    result = taofw.minimize(objective, grid.createGlobalVec(), jac=True)
    assert result.success and result.x.getDM() == grid
    close(result.x.norm(), math.sqrt(24))


def check_callbacks_get_their_ghosts():
    neighbour = 2 * ((WORLD.rank + 1) % WORLD.size)
    x0 = PETSc.Vec().createGhost([neighbour], (2, None))
    x0.setArray([5.0 + WORLD.rank, -1.0])

    def objective(x):
        whole = np.concatenate(WORLD.allgather(np.array(x.getArray(readonly=True))))
        with x.localForm() as local:
            assert local.getArray(readonly=True)[2] == whole[neighbour]
        return distance(x)

    app = taofw.Application(x0, objective_and_gradient=lambda x, gradient: objective(x))
    solver = taofw.Solver("lmvm")
    objective(solver.solve(app).x)
    neighbour += 1
    app.x0 = PETSc.Vec().createGhost([neighbour], (2, None))
    app.x0.setArray([5.0, -1.0])
    assert solver.solve(app).success


def check_one_rank_may_keep_its_arguments():
    spread, kept = Spread(N), []
    matrix = spread.mat(SYMMETRIC)

    def objective(x, gradient):
        if LAST:
            kept.append((x.getArray(readonly=True), np.array(x.getArray(readonly=True))))
        matrix.mult(x, gradient)
        return 0.5 * x.dot(gradient)

    app = taofw.Application(spread.vec(U), objective_and_gradient=objective)
    assert taofw.Solver("lmvm", options="-tao_max_its 12").solve(app).nit == 12
    for view, copy in kept:
        assert_array_equal(view, copy)
    # Had the ranks created unequal numbers of vectors, PETSc would no longer match its messages.
    close(
        spread.backend.operator(spread.mat(GENERAL), "A").multiply(V[spread.mine]),
        (GENERAL @ V)[spread.mine],
    )


def check_sub_communicators():
    comm = WORLD.Split(WORLD.rank == 1)
    eccentricity, shape, minimum = ((0.1, (8, 12), BEARING_MINIMUM), (0.9, (10, 16), -15.60699595))[
        WORLD.rank == 1
    ]
    app = distribute(bearing(*shape, eccentricity), comm)
    solver = taofw.Solver("gpcg", rtol=1e-6, options="-pc_type icc")
    result = solver.solve(app)
    assert_allclose(result.fun, minimum, rtol=1e-8)
    assert (collect(result.x) is None) == (comm.rank > 0)
    space = solver._assembly.problem.space
    runtime.check_communicator(comm, space)
    runtime.check_communicator(PETSc.Comm(comm), space)
    assert runtime.world_rank() == WORLD.rank
    if WORLD.size > 1:
        with pytest.raises(InputError, match="communicator"):
            runtime.check_communicator(MPI.COMM_WORLD, space)


def check_bad_input_on_one_rank_is_refused_by_all():
    spread = Spread(N)
    matrix, c = spread.mat(SYMMETRIC), spread.vec(U)
    unassembled = spread.mat(SYMMETRIC)
    unassembled.setValue(0, 0, 1.0)
    faults = [
        (matrix, {"lower": spread.vec([0] * (N - 1) + [2]), "upper": 1}, "variable 8"),
        (matrix, {"x0": spread.vec([0] * (N - 1) + [math.nan])}, r"x0\[8\]"),
        (matrix, {"x0": PETSc.Vec().createMPI(N + 1)}, "10 entries"),
        (matrix, {"x0": PETSc.Vec()}, "destroyed or not yet set up"),
        (spread.mat(GENERAL), {}, "not symmetric"),
        (Spread(N + 1).mat(np.eye(N + 1)), {}, "shape"),
        (unassembled, {}, "not assembled"),
    ]
    if WORLD.size > 1:
        faults.append((matrix, {"x0": PETSc.Vec().createMPI(N)}, "on rank"))
        faults.append((Spread(N, MPI.COMM_SELF).mat(SYMMETRIC), {}, "communicator"))
    for A, arguments, cause in faults:
        with pytest.raises(InputError, match=cause):
            taofw.solve_qp(A, c, **arguments)
    with pytest.raises(InputTypeError, match=r"PETSc\.Mat"):
        taofw.solve_qp(SYMMETRIC, c)
    if WORLD.size > 1:
        with pytest.raises(InputError, match="global value"):
            taofw.minimize(lambda x: float(np.sum(x.getArray(readonly=True) ** 2)), c)


def on_last(bad, good):
    return bad if WORLD.rank == WORLD.size - 1 else good


def check_a_bad_argument_of_the_solver_on_one_rank_is_refused_by_all():
    app = Spread(96).quadratic(bearing(8, 12))
    for name, bad, good, cause in (
        ("tol", -1, 1e-6, "tol must be"),
        ("rtol", "small", 1e-6, "rtol must be"),
        ("method", 3, "gpcg", "method must be"),
        ("method", "gpgc", "gpcg", "gpgc"),
        ("options", "tao_max_its 3", None, "belongs to no option"),
        ("options", "-tao_max_its -3", "-tao_max_its 3", "tao_max_its"),
        ("options", "-ksp_type gmers", "-ksp_type gmres", "gmers"),
        ("options", "-options_file /no/such/file", "", "such"),
        ("prefix", "-a", "", "prefix"),
        ("callback", 3, None, "callback must be"),
    ):
        with pytest.raises(taofw.TaoError, match=cause):
            taofw.Solver(**{name: on_last(bad, good)}).solve(app)
    with pytest.raises(InputTypeError, match="objective must be a function"):
        wrong = taofw.Application(app.linear_term, objective=on_last(3, lambda x: x.norm()))
        taofw.Solver().solve(wrong)
    if WORLD.size > 1:
        with pytest.raises(InputError, match=r"1e-06 on rank 0 but 0\.001"):
            taofw.Solver(tol=on_last(1e-3, 1e-6)).solve(app)


def check_a_bad_setting_on_one_rank_is_refused_by_all_and_can_be_mended():
    app, tao = Spread(96).quadratic(bearing(8, 12)), taofw.TaoCreate(WORLD, "gpcg")
    for setter, bad, good, cause in (
        (taofw.TaoSetMaximumIterates, -1, 50, "tao_max_its takes"),
        (taofw.TaoSetMethod, "gpgc", "gpcg", "did you mean"),
        (taofw.TaoSetOptionsPrefix, "-a", "a_", "prefix"),
        (taofw.TaoSetMonitor, 3, lambda tao, ctx: None, "must be a function"),
        (taofw.Solver.set_options, 3, "-tao_gttol 1e-6", "options must be"),
    ):
        with pytest.raises(taofw.TaoError, match=cause):
            setter(tao, on_last(bad, good))
            taofw.TaoSolveApplication(app, tao)
        setter(tao, good)
    assert_allclose(taofw.TaoSolveApplication(app, tao).fun, BEARING_MINIMUM, rtol=1e-8)
    with pytest.raises(InputError, match="tao_max_its takes"):
        taofw.TaoSetMaximumIterates(taofw.TaoCreate(MPI.COMM_SELF), -1)


def check_one_rank_alone_may_have_a_callback():
    seen, app = [], Spread(96).quadratic(bearing(8, 12))
    result = taofw.Solver("gpcg", callback=on_last(seen.append, None)).solve(app)
    assert result.success and len(seen) == on_last(result.nit + 1, 0)


def check_copies_keep_vecs_and_pickles_this_ranks_entries():
    app = Spread(96).quadratic(bearing(8, 12))
    tao = taofw.TaoCreate(PETSc.COMM_WORLD, "gpcg")
    taofw.TaoGetLinearSolver(tao).getPC().setType("jacobi")
    result = tao.solve(app)
    twin, travelled = deepcopy(tao), pickle.loads(pickle.dumps(tao))
    assert twin.result.x.equal(result.x) and twin.result.x.handle != result.x.handle
    assert_array_equal(travelled.result.x, result.x.getArray(readonly=True), strict=True)
    for solver in (twin, travelled):
        assert_allclose(solver.solve(app).fun, result.fun, rtol=1e-8)


def check_gamg_keeps_nodes_and_rigid_motions_under_contact():
    A, c, lower, modes = beam_on_a_floor(48, 6)
    spread = Spread(c.size)
    matrix, vectors = spread.mat(A), [spread.vec(mode) for mode in np.linalg.qr(modes)[0].T]
    matrix.setBlockSize(2)
    matrix.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors))
    app = taofw.Application(matrix=matrix, linear_term=spread.vec(c), lower=spread.vec(lower))
    for subset_type in ("local", "redistribute", "mask"):
        options = f"-ksp_type cg -ksp_rtol 1e-8 -pc_type gamg -tao_subset_type {subset_type}"
        solver = taofw.Solver("gpcg", rtol=1e-6, options=options)
        result = solver.solve(app)
        assert result.success and np.any(spread.whole(result.x) == lower)
        assert result.counts["linear iterations"] <= 25 * result.nit, result


class AwkwardError(Exception):
    """Neither its pickle nor its constructor can rebuild it from its message."""

    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


def check_an_exception_on_one_rank_is_raised_on_all():
    spread = Spread(N)

    class LocalError(KeyError):
        pass

    for error, kind in (
        (AwkwardError("no", "luck"), AwkwardError),
        (LocalError("no luck"), KeyError),
    ):

        def fail(*arguments, error=error):
            if LAST:
                raise error
            return 0.0

        shell = PETSc.Mat().createPython((spread.sizes,) * 2, mock.Mock(spec=["mult"], mult=fail))
        attempts = (
            lambda: taofw.minimize(fail, spread.vec(U)),
            lambda: taofw.minimize(distance, spread.vec(U), jac=True, callback=fail),
            lambda: taofw.solve_qp(shell.setUp(), spread.vec(U)),  # noqa: B023
        )
        for attempt in attempts:
            with pytest.raises(kind, match="no luck") as caught:
                attempt()
            assert caught.value is error if LAST else "Raised on rank" in caught.value.__notes__[0]


def check_an_exception_passes_through_petscs_ksp():
    spread = Spread(N)

    def product(x, v):
        if LAST:
            raise ZeroDivisionError
        return v

    with pytest.raises(ZeroDivisionError):
        options = "-ksp_type minres -pc_type none"
        taofw.minimize(
            distance, spread.vec(U), jac=True, hessp=product, method="nls", options=options
        )


def check_ctrl_c_on_one_rank_stops_all():
    spread = Spread(96)
    solver = taofw.Solver("gpcg", rtol=0)

    timing = Counters.timing

    def interrupting(self, account):
        if LAST and self.counts["faces"] == 1 and not self.counts["linear iterations"]:
            self.counts["linear iterations"] = 1
            os.kill(os.getpid(), signal.SIGINT)
        return timing(self, account)

    with mock.patch.object(Counters, "timing", interrupting), pytest.raises(KeyboardInterrupt):
        solver.solve(spread.quadratic(bearing(8, 12)))
    assert solver.result.reason is Reason.DIVERGED_USER
    assert len(set(WORLD.allgather(solver.result.fun))) == 1
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def check_the_manuals_preconditioners():
    app = Spread(96).quadratic(bearing(8, 12))
    iterations = {}
    for options in (
        "-ksp_type cg -pc_type jacobi",
        "-ksp_type cg -pc_type bjacobi -sub_pc_type ilu -sub_pc_factor_levels 2",
        "-ksp_type cg -pc_type asm -tao_subset_type redistribute",
        "-ksp_type cg -pc_type icc -pc_factor_levels 1 -tao_subset_type mask",
        "-pc_type gamg",
        "-ksp_type minres -tao_gpcg_pc_type icc",
    ):
        result = taofw.Solver("gpcg", rtol=1e-5, options=options).solve(app)
        assert result.success, options
        assert_allclose(result.fun, BEARING_MINIMUM, rtol=1e-8, err_msg=options)
        iterations[options] = result.counts["linear iterations"]
    jacobi, *better = iterations.values()
    assert max(better) < jacobi, iterations
    assert not PETSc.Options().getAll()
    for options in ("-pc_type jacobbi", "-pc_type bjacobi -sub_pc_typ icc"):
        with pytest.raises(InputError, match=options.split()[-2]):
            taofw.Solver("gpcg", options=options).solve(app)


def check_a_shell_with_a_preconditioning_matrix():
    spread = Spread(96)
    app = spread.quadratic(bearing(8, 12), "shell")
    with pytest.raises(InputError, match="matrix-free"):
        taofw.Solver("gpcg", options="-pc_type gamg").solve(app)
    app.preconditioning_matrix = spread.mat(bearing(8, 12).matrix, "sbaij")
    result = taofw.Solver("gpcg", rtol=1e-5, options="-ksp_type cg -pc_type icc").solve(app)
    assert_allclose(result.fun, BEARING_MINIMUM, rtol=1e-8)


def living_objects():
    """PETSc's own count of the objects that it has created and not destroyed."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(WORLD.bcast(folder), "log")
        viewer = PETSc.Viewer().createASCII(str(path))
        PETSc.Log.view(viewer)
        viewer.destroy()
        text = WORLD.bcast(path.read_text() if WORLD.rank == 0 else None)
    rows = re.findall(r"^ *[A-Z][A-Za-z ]+? +(\d+) +(\d+)$", text.split("Creations")[1], re.M)
    assert len(rows) >= 4
    return sum(int(created) - int(destroyed) for created, destroyed in rows)


def check_solves_in_a_loop_leak_nothing():
    PETSc.Log.begin()
    spread = Spread(N)
    matrix, c = spread.mat(SYMMETRIC), spread.vec(U)
    rounds = int(os.environ.get("LEAK_ROUNDS", 250 if WORLD.size == 1 else 6))
    counts = []
    for _ in range(2):
        for _ in range(rounds):
            taofw.minimize(distance, c, jac=True, method="lmvm")
            options = "-tao_max_its 1 -ksp_type cg -tao_subset_type redistribute"
            taofw.solve_qp(matrix, c, lower=0, method="gpcg", options=options)
        gc.collect()
        Spread(N)  # Any new solve frees what the ranks have dropped.
        objects = living_objects()
        # The interpreter's cache of attribute look-ups holds a varying number of names.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        counts.append((objects, sys.getallocatedblocks()))
    (objects, blocks), (more_objects, more_blocks) = counts
    assert more_objects <= objects
    assert more_blocks - blocks < max(rounds, 200)


if __name__ == "__main__":
    run_checks(globals())
