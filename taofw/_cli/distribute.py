"""From an application that every rank holds whole, in NumPy and SciPy, to one spread over them.

Data is divided into even shares of rows. Routines are evaluated whole by each rank, which then
keeps its share, so only the method's own work is divided.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from taofw._errors import InputError
from taofw._linalg.numpy.backend import NumpyBackend
from taofw._linalg.petsc.backend import PetscBackend
from taofw._linalg.petsc.operator import aij
from taofw._linalg.petsc.runtime import require_petsc
from taofw._linalg.space import Vector
from taofw._problem.application import Application
from taofw._solver.loading import class_of

Routine = Callable[..., Any]

_COMMON = {"x0": "vector", "lower": "vector", "upper": "vector", "x_scale": "vector"}
_COMMON |= {"preconditioning_matrix": "matrix", "sparsity": "matrix"}


def distribute(application: Application, comm: Any) -> Application:
    """The same problem, on PETSc vectors and matrices that are spread over `comm`."""
    owner, metric = class_of(application), application.inner_product
    if callable(metric):
        raise InputError("an inner_product function cannot be spread over ranks: give the matrix")
    whole = NumpyBackend(*owner.template(application))
    shares, spread = _Shares(whole, application.matrix, comm), copy.copy(application)
    spread.x0 = whole.space.zeros() if application.x0 is None else application.x0
    holdings = _COMMON | {"inner_product": "vector" if whole.is_vector(metric) else "matrix"}
    if "matrix" not in owner.fields:
        spread.matrix = None  # The routines go on filling the whole one.
    for name, holds in (holdings | dict(owner.fields)).items():
        value = getattr(spread, name)
        is_number = np.isscalar(value) or getattr(value, "shape", None) == ()
        if value is not None and holds != "value" and not is_number:
            setattr(spread, name, shares.of(holds)(value, name))
    if application.near_null_space is not None:
        columns = np.reshape(application.near_null_space, (whole.space.size, -1)).T
        spread.near_null_space = [shares.of("vector")(v, "near_null_space") for v in columns]
    owner.distribute(spread, shares.gathered)
    return spread


def collect(vector: Any) -> Vector | None:
    """For output only: all entries of a Vec or array on rank 0, and None on the other ranks."""
    if isinstance(vector, np.ndarray):
        return vector
    scatter, whole = require_petsc().Scatter.toZero(vector)
    scatter.scatter(vector, whole)
    return np.array(whole.getArray(readonly=True)) if vector.getComm().rank == 0 else None


class _Layout(NamedTuple):
    """Of the vectors of one size."""

    whole: NumpyBackend
    spread: PetscBackend
    mine: slice


class _Shares:
    """This rank's part of data, and of what routines fill or return."""

    def __init__(self, whole: NumpyBackend, matrix: Any, comm: Any) -> None:
        self._filled_matrix, self._comm = matrix, comm
        self._layouts: dict[int, _Layout] = {}
        self._whole, self._spread, self._mine = self._layout(whole.space.size)

    def of(self, holds: str) -> Callable[[Any, str], Any]:
        return {
            "vector": lambda value, name: self._spread.export(self._entries(value, name)),
            "matrix": self._matrix,
            "-> number": lambda routine, name: lambda x: routine(self.gathered(x)),
            "-> number, vector": self._number_and_vector_routine,
            "-> vector": self._vector_routine,
            "-> matrix": self._matrix_routine,
        }[holds]

    def _number_and_vector_routine(self, routine: Routine, name: str) -> Routine:
        def adapted(x: Any, out: Any) -> Any:
            vector = self._whole.lend("out")
            value = routine(self.gathered(x), vector)
            if isinstance(value, tuple) and len(value) == 2:
                value, vector = value
            self._spread.write(out, self._entries(vector, f"the vector of {name}"))
            return value

        return adapted

    def _vector_routine(self, routine: Routine, name: str) -> Routine:
        def adapted(*vectors: Any) -> Any:
            # Before the first residuals, their number is unknown and there is no Vec to fill.
            out = vectors[-1]
            size = out.getSize() if isinstance(out, require_petsc().Vec) else None
            filled = out if size is None else self._layout(size).whole.lend("out")
            returned = routine(*map(self.gathered, vectors[:-1]), filled)
            value = filled if returned is None else returned
            whole, spread, mine = self._layout(np.size(value) if size is None else size)
            entries = whole.entries(value, f"the value of {name}")[mine]
            return spread.export(entries) if size is None else spread.write(out, entries)

        return adapted

    def _matrix_routine(self, routine: Routine, name: str) -> Routine:
        def adapted(x: Any, _: Any) -> Any:
            returned = routine(self.gathered(x), self._filled_matrix)
            if isinstance(returned, tuple):
                return tuple(self._matrix(matrix, name) for matrix in returned)
            return self._matrix(self._filled_matrix if returned is None else returned, name)

        return adapted

    def gathered(self, vector: Any) -> Vector:
        return np.concatenate(self._comm.allgather(vector.array_r))

    def _entries(self, value: Any, name: str) -> Vector:
        return self._whole.entries(value, name)[self._mine]

    def _matrix(self, matrix: Any, name: str) -> Any:
        shape, space = np.shape(matrix), self._spread.space
        if len(shape) != 2 or shape[0] == space.size or hasattr(matrix, "matvec"):
            return aij(space, self._whole.operator(matrix, name).local_rows()[self._mine])
        whole, spread, mine = self._layout(shape[0])
        return aij(spread.space, self._whole.linear_map(matrix, whole, name).rows[mine], space)

    def _layout(self, size: int) -> _Layout:
        if size not in self._layouts:
            whole, vector = NumpyBackend(np.empty(size), "a vector"), require_petsc().Vec()
            vector.create(self._comm).setSizes(size)
            vector.setUp()
            mine = slice(*vector.getOwnershipRange())
            self._layouts[size] = _Layout(whole, PetscBackend(vector, "x0"), mine)
        return self._layouts[size]
