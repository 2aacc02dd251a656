"""PETSc's objects as plain data, which can leave the process."""

import sys
from typing import Any

import numpy as np


def detached(value: Any) -> Any:
    """`value` with this rank's entries of each Vec as an array, and its rows of a Mat as CSR."""
    if (petsc := sys.modules.get("petsc4py.PETSc")) is None:
        return value
    if type(value) in (list, tuple):
        return type(value)(map(detached, value))
    if isinstance(value, petsc.Vec):
        return np.array(value.getArray(readonly=True))
    if isinstance(value, petsc.Mat):
        from taofw._linalg.petsc.operator import csr, has_entries

        return csr(value) if has_entries(value) else None
    return value
