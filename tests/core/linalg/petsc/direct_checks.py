"""One rank of the job that checks the direct solvers on distributed matrices."""

import numpy as np
from petsc_data import WORLD, PETSc, Spread, run_checks
from symmetric_matrices import check_history_is_forgotten as history_is_forgotten
from symmetric_matrices import check_solver as solver_is_right

from taofw._linalg.direct.automatic import suitable_solver
from taofw._linalg.direct.superlu import SuperLu


def operator(matrix):
    spread = Spread(len(matrix))
    return spread.backend.operator(spread.mat(matrix), "A")


def mine(v):
    return v[Spread(len(v)).mine]


SMALL, LARGE = (suitable_solver(operator(a)) for a in (np.eye(500), np.ones((500, 500))))


def check_inertia_and_solutions():
    for library in (LARGE, SMALL, SuperLu):
        solver_is_right(library(), operator, mine, seeds=range(2))


def check_rounding_repeats():
    history_is_forgotten(LARGE if WORLD.size == 1 else SMALL, operator, mine)


def check_mumps_takes_large_matrices():
    assert (LARGE.name == "MUMPS") == bool(PETSc.Sys.hasExternalPackage("mumps"))


def check_tiny_and_empty_matrices():
    solver = LARGE()
    assert solver.factor(operator(np.array([[-2.0]]))) == (0, 1, 0)
    assert np.all(solver.solve(mine(np.ones(1))) == -0.5)
    assert solver.factor(operator(np.zeros((3, 3)))) is None
    assert solver.factor(operator(np.diag([1.0, 1.0, np.nan]))) is None
    assert solver.cost(operator(np.eye(1))).entries > 0


if __name__ == "__main__":
    run_checks(globals())
