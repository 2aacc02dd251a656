"""From an application that every rank holds whole, in NumPy and SciPy, to one spread over them."""

from typing import Any

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._linalg.numpy.backend import NumpyBackend
from taofw._linalg.petsc.backend import PetscBackend
from taofw._linalg.petsc.operator import aij
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._problem.load import template


def distribute(application: Application, comm: Any) -> Application:
    """The same quadratic program, with its rows in even shares on the ranks of `comm`."""
    if application.linear_term is None:
        raise InputError(
            "only a quadratic program can be spread over ranks automatically: run this problem "
            "in one process, or write its routines for PETSc vectors"
        )
    whole = NumpyBackend(*template(application))
    layout = require_petsc().Vec().create(comm)
    layout.setSizes(whole.space.size)
    layout.setUp()
    spread, mine = PetscBackend(layout, "c"), slice(*layout.getOwnershipRange())

    def share(name: str, value: Any) -> Any:
        if value is None or np.isscalar(value) or getattr(value, "shape", None) == ():
            return value
        if "matrix" in name or (name == "inner_product" and not whole.is_vector(value)):
            return aij(spread.space, whole.operator(value, name).local_rows()[mine])
        return spread.export(whole.entries(value, name)[mine])

    vectors = ("x0", "linear_term", "lower", "upper")
    names = (*vectors, "matrix", "preconditioning_matrix", "inner_product")
    shares = {name: share(name, getattr(application, name)) for name in names}
    return attrs.evolve(application, **shares)


def collect(vector: Any) -> Vector | None:
    """For output only: all entries of a Vec or array on rank 0, and None on the other ranks."""
    if isinstance(vector, np.ndarray):
        return vector
    scatter, whole = require_petsc().Scatter.toZero(vector)
    scatter.scatter(vector, whole)
    return np.array(whole.getArray(readonly=True)) if vector.getComm().rank == 0 else None
