"""The options of the methods whose preconditioner goes by the matrix."""

import attrs

from taofw.plugin import LinearSolverOptions, option

AUTOMATIC = "auto"


@attrs.frozen
class AutomaticOptions(LinearSolverOptions):
    """Base of the options of a method whose preconditioner goes by the matrix."""

    pc_type: str = option(
        AUTOMATIC, "Preconditioner: auto (by the matrix), none, jacobi, icc, amg, petsc, or another"
    )
