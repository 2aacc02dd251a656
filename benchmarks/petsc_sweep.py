"""Every KSP and PC type that this PETSc lists, with common options, through every method.

A case is a set of options, a method, a type of matrix and a number of ranks. It solves a small
convex problem whose answer is planted, and ends in one of these ways:

    right      success at the planted answer
    refused    an InputError
    gave up    no success, and the result says so
    FAULT      a wrong answer, a changed matrix, another exception, a crash or a hang

By default each set of options meets every method, while the matrix types take turns on one rank;
on two ranks it meets one method and one type. `--full` runs the whole product. Cases run in a
worker that is started anew after a crash or a hang, which so costs only its own case.
"""

import harness

# isort: split

import collections
import itertools
import json
import re
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

import taofw
from taofw.testing._launch import launch

METHODS = ("gpcg", "bqpip", "tron", "nls", "ntr", "ssils", "kt")
UNCONSTRAINED = ("nls", "ntr")
MATRICES = ("aij", "sbaij", "baij", "nest", "shell", "scipy")
GRID = 4
"""Nodes along a side; each has two variables."""
SECONDS_A_CASE = 10
"""Processor time after which a case counts as a hang. A sound one takes milliseconds."""
ACCURACY = 1e-6
"""Of x, which is of size 1: the solves end at a gnorm of 1e-8, and the eigenvalues exceed 0.1."""
SPLIT = "-pc_type fieldsplit -pc_fieldsplit_block_size 2"
COMMON = [
    *(f"-ksp_type cg -ksp_{name}" for name in (
        "diagonal_scale", "diagonal_scale -ksp_diagonal_scale_fix", "cg_single_reduction",
        "initial_guess_nonzero", "knoll", "guess_type fischer", "guess_type pod",
        "reuse_preconditioner", "constant_null_space", "error_if_not_converged", "lag_norm",
        "norm_type natural", "norm_type unpreconditioned", "norm_type none -ksp_max_it 20",
        "max_it 2", "max_it unlimited", "min_it 3", "rtol 1e-12", "atol 1e-3", "cg_radius 0.1",
        "converged_maxits -ksp_max_it 3", "converged_neg_curve",
        "convergence_test skip -ksp_max_it 20",
    )),
    *(f"-ksp_type gmres -ksp_{name}" for name in (
        "diagonal_scale -pc_type sor", "pc_side right", "pc_side symmetric", "gmres_restart 3",
        "gmres_modifiedgramschmidt", "initial_guess_nonzero",
    )),
    *(f"-ksp_type {ksp} -pc_type {name}" for ksp in ("cg", "preonly") for name in (
        "lu -pc_factor_in_place", "cholesky -pc_factor_in_place", "ilu -pc_factor_in_place",
        "bjacobi -sub_pc_type ilu -sub_pc_factor_in_place", "lu", "redundant",
    )),
    *(f"-ksp_type cg -pc_type {name}" for name in (
        "icc -pc_factor_levels 2", "icc -pc_factor_mat_ordering_type rcm", "jacobi -pc_jacobi_abs",
        "jacobi -pc_jacobi_type rowl1", "sor -pc_sor_omega 1.5",
        "eisenstat -pc_eisenstat_omega 1.2",
        "asm -pc_asm_overlap 2 -sub_pc_type lu", "bjacobi -pc_bjacobi_local_blocks 3",
        "bjacobi -sub_ksp_diagonal_scale", "bjacobi -sub_pc_type eisenstat",
        "bjacobi -sub_pc_type fieldsplit -sub_pc_fieldsplit_block_size 2",
        "gamg -pc_gamg_coarse_eq_limit 4", "gamg -pc_gamg_coarse_eq_limit 4 -pc_mg_cycle_type w",
        "gamg -pc_gamg_coarse_eq_limit 4 -pc_gamg_reuse_interpolation -ksp_reuse_preconditioner",
        "gamg -pc_gamg_coarse_eq_limit 4 -tao_subset_type redistribute", "mg -pc_mg_levels 2",
        "composite -pc_composite_pcs jacobi,sor", "ksp -ksp_ksp_type cg", "jacobi -pc_use_amat",
        "telescope -pc_telescope_reduction_factor 2",
    )),
    f"-ksp_type cg {SPLIT}",
    f"-ksp_type cg {SPLIT} -pc_fieldsplit_type additive -fieldsplit_0_pc_type jacobi",
    f"-ksp_type cg {SPLIT} -pc_fieldsplit_type symmetric_multiplicative",
    f"-ksp_type fgmres {SPLIT} -pc_fieldsplit_type schur",
    f"-ksp_type gmres {SPLIT} -pc_fieldsplit_0_fields 1 -pc_fieldsplit_1_fields 0",
    "-ksp_type gmres -pc_type fieldsplit -pc_fieldsplit_block_size 3",
    "-ksp_type gmres -pc_type fieldsplit -pc_fieldsplit_detect_saddle_point",
    f"-ksp_type fgmres {SPLIT} -fieldsplit_ksp_type cg",
    "-pc_type gamg -pc_gamg_coarse_eq_limit 4 -pc_gamg_type classical",
    "-ksp_type minres -ksp_minres_qlp",
    "-ksp_type richardson -ksp_richardson_self_scale",
    "-ksp_type stcg -ksp_diagonal_scale",
]  # fmt: skip
COUNTS = {
    "-ksp_type cg -ksp_": ("max_it", "min_it", "guess_type pod -ksp_guess_pod_size"),
    "-ksp_type ": (
        "gmres -ksp_gmres_restart", "gcr -ksp_gcr_restart", "lcd -ksp_lcd_restart",
        "fcg -ksp_fcg_mmax", "fcg -ksp_fcg_nprealloc", "bcgsl -ksp_bcgsl_ell",
        "lgmres -ksp_lgmres_augment", "dgmres -ksp_dgmres_eigen", "pipefcg -ksp_pipefcg_mmax",
        "pipegcr -ksp_pipegcr_mmax", "gltr -ksp_cg_gltr_max_lanczos_its",
        "chebyshev -ksp_chebyshev_esteig_steps",
    ),
    "-ksp_type gmres -pc_type ": (
        "ilu -pc_factor_levels", "icc -pc_factor_levels", "sor -pc_sor_its", "mg -pc_mg_levels",
        "bjacobi -pc_bjacobi_blocks", "bjacobi -pc_bjacobi_local_blocks", "asm -pc_asm_blocks",
        "asm -pc_asm_local_blocks", "asm -pc_asm_overlap", "gasm -pc_gasm_total_subdomains",
        "gamg -pc_mg_levels", "gamg -pc_gamg_coarse_eq_limit", "redundant -pc_redundant_number",
        "telescope -pc_telescope_reduction_factor", "fieldsplit -pc_fieldsplit_block_size",
        "fieldsplit -pc_fieldsplit_block_size 2 -pc_fieldsplit_0_fields",
    ),
}  # fmt: skip
"""Options that count something. Each gets -1, 0, and more than there are variables."""


def option_sets():
    """Each listed type with the default partner, each preconditioner under GMRES too, and more."""
    script = "import harness; PETSc = harness.petsc('-help'); PETSc.KSP().create().setFromOptions()"
    here = Path(__file__).parent
    text = subprocess.check_output([sys.executable, "-c", script], cwd=here, text=True)
    ksps, pcs = (
        sorted(re.search(rf"-{name}_type .*\(one of\) (.*) \(", text)[1].split())
        for name in ("ksp", "pc")
    )
    return [
        *(f"-ksp_type {ksp}" for ksp in ksps),
        *(f"{ksp}-pc_type {pc}" for pc in pcs for ksp in ("", "-ksp_type gmres ")),
        *COMMON,
        *(f"{head}{name} {n}" for head in COUNTS for name in COUNTS[head] for n in (-1, 0, 50)),
    ]


def design(sets, ranks, full):
    matrices = MATRICES if ranks == 1 else MATRICES[:-1]
    if full:
        return list(itertools.product(sets, METHODS, matrices))
    pairs = list(itertools.product(METHODS, matrices))
    if ranks == 1:
        return [
            (options, method, matrices[(i + j) % len(matrices)])
            for i, options in enumerate(sets)
            for j, method in enumerate(METHODS)
        ]
    # Eight is prime to the number of pairs, so that all come up and neighbours differ.
    return [(options, *pairs[8 * i % len(pairs)]) for i, options in enumerate(sets)]


def planted(bounded):
    """A, c and the minimizer. Under the bound x >= 0, some nodes have one active variable."""
    line = scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(GRID, GRID))
    A = scipy.sparse.kron(scipy.sparse.kronsum(line, line), [[2.0, 0.5], [0.5, 1.0]], format="csr")
    wave = np.sin(1.0 + 1.7 * np.arange(A.shape[0]))
    x = np.maximum(wave + 0.4, 0) if bounded else wave
    return A, np.where(x == 0, 1.0, 0.0) - A @ x, x


class Products:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, shell, x, y):
        self.mat.mult(x, y)

    def multTranspose(self, shell, x, y):
        self.mat.multTranspose(x, y)


def on_petsc(A, c, kind):
    """The Mat, the Vec and this rank's rows, which are whole nodes."""
    PETSc = harness.petsc()
    vector = PETSc.Vec().createMPI(c.size, bsize=2)
    mine = slice(*vector.getOwnershipRange())
    vector.setArray(c[mine])
    rows, sizes = A[mine], (vector.getSizes(),) * 2
    mat = PETSc.Mat().createAIJ(sizes, bsize=2, csr=(rows.indptr, rows.indices, rows.data))
    if kind == "shell":
        mat = PETSc.Mat().createPython(sizes, Products(mat)).setUp()
    elif kind == "nest":
        parts = [PETSc.IS().createStride(rows.shape[0] // 2, mine.start + i, 2) for i in range(2)]
        blocks = [[mat.createSubMatrix(row, column) for column in parts] for row in parts]
        mat = PETSc.Mat().createNest(blocks, parts, parts)
    elif kind != "aij":
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        mat = mat.convert(kind, PETSc.Mat())
    return mat, vector, mine


def attempt(options, method, kind):
    """How the case ends on this rank, and the details."""
    A, c, x = planted(method not in UNCONSTRAINED)
    matrix, linear, mine = (A.copy(), c.copy(), slice(None))
    if kind != "scipy":
        matrix, linear, mine = on_petsc(A, c, kind)
    if method in (*UNCONSTRAINED, "bqpip"):  # These solve on all variables.
        options = options.replace(" -tao_subset_type redistribute", "")
    if method == "ntr":  # It takes only a KSP with a trust region.
        options = options.replace("-ksp_type cg ", "-ksp_type stcg ")
    settings = {"method": method, "tol": 1e-8, "options": f"{options} -tao_max_its 100"}
    settings["lower"] = None if method in UNCONSTRAINED else 0.0
    try:
        if method == "ssils":
            start = 0 * linear
            result = taofw.solve_mcp(
                lambda x: matrix @ x + linear, start, jac=lambda x: matrix, **settings
            )
        else:
            result = taofw.solve_qp(matrix, linear, **settings)
        error = np.abs(np.asarray(result.x) - x[mine]).max()
        verdict = ("right", "") if result.success else ("gave up", result.reason.name)
        if result.success and not error < ACCURACY:
            verdict = "FAULT", f"success at an error of {error:.1e}"
    except taofw.InputError as refusal:
        verdict = "refused", str(refusal)
    except Exception as failure:
        verdict = "FAULT", repr(failure)
    same = np.array_equal(np.asarray(linear), c[mine]) and np.allclose(
        np.asarray(matrix @ linear), (A @ c)[mine], rtol=0, atol=1e-12
    )
    return verdict if same else ("FAULT", "the user's data has changed")


def work(folder, first):
    """Run the cases from `first` on, noting each verdict at once."""
    world = harness.petsc().COMM_WORLD.tompi4py()
    cases = json.loads((folder / "cases").read_text())
    for case in cases[first:]:
        signal.setitimer(signal.ITIMER_PROF, SECONDS_A_CASE)  # Its signal ends the process.
        verdicts = world.allgather(attempt(*case))
        if len({kind for kind, _ in verdicts}) > 1:
            verdicts = [("FAULT", f"the ranks differ: {verdicts}")]
        if world.rank == 0:
            with (folder / "verdicts").open("a") as notes:
                print(json.dumps(verdicts[0]), file=notes)
    signal.setitimer(signal.ITIMER_PROF, 0)


def sweep(cases, ranks):
    """A verdict and its details for each case."""
    with tempfile.TemporaryDirectory() as name:
        notes = Path(name, "verdicts")
        notes.touch()
        Path(name, "cases").write_text(json.dumps(cases))
        while (done := len(notes.read_text().splitlines())) < len(cases):
            job = launch(ranks, Path(__file__).resolve(), "--work", name, done, cwd=Path(name))
            output = "".join(job.communicate())
            if len(notes.read_text().splitlines()) < len(cases):
                cause = "a hang" if job.returncode == signal.SIGPROF else "a crash"
                with notes.open("a") as file:
                    print(json.dumps(["FAULT", f"{cause}: {output[-300:]}"]), file=file)
        return [tuple(json.loads(line)) for line in notes.read_text().splitlines()]


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--full", action="store_true", help="the whole product of the choices")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--only", default="", help="a regular expression for the options")
    parser.add_argument("--verbose", action="store_true", help="list the refusals too")
    arguments = parser.parse_args()
    sets = [options for options in option_sets() if re.search(arguments.only, options)]
    faults = 0
    for ranks in arguments.ranks:
        cases = design(sets, ranks, arguments.full)[:: 11 if arguments.quick else 1]
        verdicts, alike = sweep(cases, ranks), collections.defaultdict(list)
        for (options, method, kind), (verdict, details) in zip(cases, verdicts, strict=True):
            if verdict != "right" and (verdict != "refused" or arguments.verbose):
                alike[verdict, options, " ".join(details.split())].append(f"{method}/{kind}")
        for (verdict, options, details), where in sorted(alike.items()):
            print(f"{verdict}: {options} [{' '.join(where)}] {details}")
        tally = collections.Counter(verdict for verdict, _ in verdicts)
        print(f"{ranks} rank(s), {len(sets)} sets of options, {len(cases)} cases: {dict(tally)}")
        faults += tally["FAULT"]
    return int(faults > 0)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--work"]:
        work(Path(sys.argv[2]), int(sys.argv[3]))
    else:
        sys.exit(main())
