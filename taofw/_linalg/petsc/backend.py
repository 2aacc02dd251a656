"""The back end for `PETSc.Vec` and `PETSc.Mat`."""

import math
from typing import Any

import numpy as np

from taofw._errors import InputError, InputTypeError
from taofw._linalg.backend import Backend, real_array
from taofw._linalg.linear_map import LinearMap, require_shape
from taofw._linalg.operator import Operator
from taofw._linalg.petsc.runtime import check_communicator, collect_garbage, require_petsc
from taofw._linalg.petsc.vector_pool import VectorPool, is_kept
from taofw._linalg.space import Space, Vector


class PetscBackend(Backend):
    """Callbacks get duplicates of the user's Vec, so its layout, DM and ghosts carry over."""

    def __init__(self, template: Any, name: str) -> None:
        super().__init__(template, name)
        self._petsc = petsc = require_petsc()
        if not isinstance(template, petsc.Vec):
            raise InputTypeError(f"{name} must be a vector, not a PETSc.{type(template).__name__}")
        _require_ready(template, name)
        # Our own, since the user may destroy theirs while the solver lives on.
        self._template = template.duplicate()
        self._ghosts = _ghost_count(template)
        self._pool: VectorPool | None = None
        if template.getComm().size == 1:
            self.space = Space(template.getLocalSize())
        else:
            from taofw._linalg.petsc.communicator import Communicator
            from taofw._linalg.petsc.space import MpiSpace

            communicator = Communicator(self._template)
            self.space, self._pool = (
                MpiSpace(communicator, template.getLocalSize()),
                communicator.pool,
            )
        if self.space.size == 0:
            raise InputError(f"{name} is empty: a problem needs at least one variable")
        collect_garbage(self.space)

    def fits(self, template: Any) -> bool:
        mine = self._template
        if not (isinstance(template, self._petsc.Vec) and template):
            return False
        return template.getComm() == mine.getComm() and self.space.all(
            _layout(template) == _layout(mine)
        )

    def new_vector(self) -> Any:
        return self._template.duplicate()

    def write(self, target: Any, values: Vector) -> None:
        # Leaving the block tells PETSc of the change, so that it forgets its cached norms.
        with target as array:
            array[:] = values

    def entries(self, value: Any, name: str) -> Vector:
        if isinstance(value, self._petsc.Vec):
            _require_ready(value, name)
            if value.getSize() != self.space.size:
                raise InputError(
                    f"{name} has {value.getSize()} entries, but there are {self.space.size} "
                    "variables: create it by duplicating the vector of variables"
                )
            array: Vector = value.getArray(readonly=True)
        elif isinstance(value, self._petsc.Object):
            raise InputTypeError(f"{name} must be a vector, not a PETSc.{type(value).__name__}")
        else:
            array = real_array(value, name)
        if array.shape != (self.space.local_size,):
            raise InputError(
                f"{name} has shape {array.shape} on rank {self.space.rank}, which holds "
                f"{self.space.local_size} variables: create it by duplicating their vector"
            )
        return array

    def is_vector(self, value: Any) -> bool:
        if isinstance(value, self._petsc.Object):
            return isinstance(value, self._petsc.Vec)
        return super().is_vector(value)

    def lend(self, slot: str, values: Vector | None = None) -> Any:
        if self._pool is None:
            vector = super().lend(slot, values)
        else:
            vector = self._pool.lend()
            self.write(
                vector,
                np.broadcast_to(math.nan, self.space.local_size) if values is None else values,
            )
        return vector if values is None else self._with_ghosts(vector)

    def export(self, values: Vector) -> Any:
        return self._with_ghosts(super().export(values))

    def operator(self, matrix: Any, name: str, *, volatile: bool = False) -> Operator:
        # SciPy is slow to import, and a solve without matrices does not need it.
        from taofw._linalg.petsc.operator import PetscOperator, has_entries
        from taofw._linalg.petsc.shell import ShellOperator

        # What follows is collective, so all ranks must know first that the matrix is sound.
        with self.space.together():
            self._check_matrix(matrix, name, self.space)
        if has_entries(matrix):
            return PetscOperator.of(self.space, matrix, copy=volatile)
        return ShellOperator(self, matrix, name)

    def assemble(self, rows: Any, *, symmetrize: bool) -> Operator:
        from taofw._linalg.petsc.operator import PetscOperator

        operator = PetscOperator.from_rows(self.space, rows)
        return operator.symmetrized() if symmetrize else operator

    def resized(self, local_size: int) -> Backend:
        vector = self._petsc.Vec().create(self._template.getComm())
        vector.setSizes((local_size, None))
        vector.setUp()
        return PetscBackend(vector, "the vector")

    def linear_map(self, matrix: Any, range: Backend, name: str) -> LinearMap:
        from taofw._linalg.petsc.linear_map import linear_map

        with self.space.together():
            self._check_matrix(matrix, name, range.space)
        return linear_map(matrix, range, self, name)

    def assemble_map(self, rows: Any, range: Backend) -> LinearMap:
        from taofw._linalg.petsc.operator import aij

        result = super().assemble_map(aij(range.space, rows, self.space), range)
        if isinstance(rows, np.ndarray):
            result.rows, result.is_sparse = rows, False
        return result

    def _is_kept(self, slot: str) -> bool:
        return is_kept(self._buffers, slot)

    def _with_ghosts(self, vector: Any) -> Any:
        if self._ghosts is not None:
            vector.ghostUpdate()
        return vector

    def _check_matrix(self, matrix: Any, name: str, rows: Space) -> None:
        space = self.space
        if not isinstance(matrix, self._petsc.Mat):
            raise InputTypeError(
                f"{name} must be a PETSc.Mat, since the vectors are PETSc.Vec, "
                f"not {type(matrix).__name__}"
            )
        _require_ready(matrix, name)
        check_communicator(matrix.getComm(), space, name)
        if rows is not space:
            require_shape(matrix.getSize(), rows, space, name)
        elif matrix.getSize() != (space.size, space.size):
            raise InputError(
                f"{name} has shape {matrix.getSize()}, but {space.size} variables need "
                f"({space.size}, {space.size})"
            )
        if matrix.getLocalSize() != (rows.local_size, space.local_size):
            raise InputError(
                f"{name} has the local shape {matrix.getLocalSize()} on rank {space.rank}, which "
                f"holds {space.local_size} variables and {rows.local_size} rows: create it with "
                "the sizes of their vectors"
            )
        if matrix.getType() not in ("python", "shell") and not matrix.isAssembled():
            raise InputError(f"{name} is not assembled: call its assemble() after setting values")


def _require_ready(thing: Any, name: str) -> None:
    if not thing or thing.getType() is None:
        raise InputError(f"{name} is a PETSc object that is destroyed or not yet set up")


def _ghost_count(vector: Any) -> int | None:
    """How many ghost entries this rank has; None if the vector is not of the ghosted kind."""
    if "mpi" not in vector.getType():
        return None
    with vector.localForm() as local:
        return int(local.getSize() - vector.getLocalSize()) if local else None


def _layout(vector: Any) -> tuple[object, ...]:
    numbering = vector.getLGMap() if _ghost_count(vector) else None
    ghosts = numbering.getIndices().tobytes() if numbering else None
    dm = vector.getDM()
    return vector.getType(), vector.getSizes(), vector.getBlockSize(), dm and dm.handle, ghosts
