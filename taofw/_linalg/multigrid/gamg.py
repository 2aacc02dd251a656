"""The levels that cross ranks, with the interpolation of PETSc's GAMG.

GAMG aggregates across the interface and moves small levels onto fewer ranks. Only its interpolation
is used: the sweeps must respect bounds, and the coarse matrices must follow the face.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from taofw._linalg.multigrid.aggregation import Aggregates, damping
from taofw._linalg.multigrid.galerkin import CANCELLED
from taofw._linalg.multigrid.interface import Interface
from taofw._linalg.multigrid.kernels import Indices
from taofw._linalg.multigrid.level import Level, Transfer, weights
from taofw._linalg.multigrid.nodes import NO_FIELD, Nodes
from taofw._linalg.petsc.operator import PetscOperator, aij, csr
from taofw._linalg.petsc.options import overlay
from taofw._linalg.petsc.runtime import communicator, require_petsc
from taofw._linalg.petsc.views import Views
from taofw._linalg.space import Space, Vector

_PREFIX = "taofw_hierarchy_"
_OPTIONS = {
    "pc_gamg_threshold": 0.02,  # Keeps weak couplings out of the aggregates.
    "pc_gamg_coarse_eq_limit": 8,  # Sweeps, not a factorization, solve the last level.
    # Its smoothers are never applied, so they need no set-up.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "none",
    "mg_coarse_pc_type": "none",
}
_FITTING_STEPS = 12  # Ample for Landweber's iteration on nearly orthonormal columns.
# Aggregation converges more slowly than the levels above it. If its own levels are small, three
# cycles make up for that. These are Chebyshev's factors for eigenvalues in [1/4, 1]; an odd
# number of them gives a positive definite result whatever the eigenvalues are.
_REPEATS = tuple(1 / (0.625 + 0.375 * math.cos(math.pi * odd / 6)) for odd in (1, 3, 5))
_SMALL_SHARE = 0.1  # Of the finest entries: two more cycles then add about a fifth to the work.


def add_gamg_levels(finest: Level, level: Level, fields: Indices) -> None:
    """Coarsen below `level`, the last of those from `finest` on, as far as GAMG goes."""
    most, own = level.space.sum_each([finest.block.nnz, level.block.nnz])
    level.repeats = _REPEATS if own <= _SMALL_SHARE * most else ()
    assemble: Callable[[], Any] = _Assembler(level)
    takes_part = (fields != NO_FIELD).astype(float)
    constant = unit = takes_part
    for mat in _interpolations(_within_fields(assemble(), level.space, fields)):
        # GAMG's coarse variables are coefficients of normalized vectors. Make them values.
        coarse_constant = _coarse_constant(mat, constant)
        _scale(mat, unit, coarse_constant)
        constant, unit = coarse_constant, _reciprocals(coarse_constant)
        transfer = _GamgTransfer(level, assemble, mat)
        level, assemble = level.attach(transfer), transfer.coarse_matrix


def aggregate_on_ranks(level: Level, nodes: Nodes) -> tuple[Level, Nodes] | None:
    """Attach a level of smoothed aggregation, if that is smaller. No aggregate crosses ranks."""
    space, interface = level.space, level.interface
    assert interface is not None
    is_finest = not isinstance(level, _WholeLevel)
    assemble = _Assembler(level) if is_finest else partial(getattr, interface.operator, "mat")
    mat = assemble() if nodes.modes is not None else _within_fields(assemble(), space, nodes.fields)
    smoother = PetscOperator(space, mat)
    aggregates = Aggregates.of(level.block, nodes)
    coarse = space.resized(aggregates.tentative.shape[1])
    if not 0 < coarse.size < space.size / 2:
        return None
    interpolation = _rectangular(space, coarse, _in_global_columns(aggregates.tentative, coarse))
    weight = _reciprocals(smoother.diagonal()) * (nodes.fields != NO_FIELD)
    for factor in damping(space, smoother.multiply, weight, nodes):
        step = mat.matMult(interpolation)
        _scale(step, -factor * weight, np.ones(coarse.local_size))
        step.axpy(1.0, interpolation, require_petsc().Mat.Structure.DIFFERENT)
        interpolation = step
    return level.attach(_GamgTransfer(level, assemble, interpolation)), aggregates.coarse


class _WholeLevel(Level):
    """Its interface holds all variables, and so the whole matrix, which is rewritten in place."""


class _GamgTransfer(Transfer):
    """`assemble` gives the fine level's present matrix, always with the same pattern."""

    def __init__(self, fine: Level, assemble: Callable[[], Any], interpolation: Any) -> None:
        self._assemble, self._interpolation = assemble, interpolation
        self._up, self._down = Views(interpolation), Views(interpolation, transposed=True)
        self._space = fine.space.resized(interpolation.getLocalSize()[1])
        positive = csr(interpolation)
        positive.data[positive.data < 0] = 0.0
        positive.eliminate_zeros()
        self._averaging = _rectangular(fine.space, self._space, positive)
        self._totals = self._down.apply(self._averaging.multTranspose, np.ones(positive.shape[0]))
        self._on_face = assemble().duplicate(copy=True)
        self._product: Any = None
        self.coarse = _WholeLevel(self._space, *self._multiply(fine))

    def coarse_matrix(self) -> Any:
        return self._product

    def add_interpolated(self, weight: Vector, coarse: Vector, fine: Vector) -> None:
        fine += self._up.apply(self._interpolation.mult, coarse) * (weight != 0)

    def accumulate(self, weight: Vector, fine: Vector) -> Vector:
        return self._down.apply(self._interpolation.multTranspose, np.where(weight, fine, 0.0))

    def sample(self, fine: Vector) -> Vector:
        return self._down.apply(self._averaging.multTranspose, fine) * _reciprocals(self._totals)

    def project(self, fine: Level, changed: Indices) -> Indices:
        if not fine.space.any(changed.size > 0):
            return changed
        self.coarse.block, self.coarse.weight, self.coarse.interface = self._multiply(fine)
        return np.arange(self._space.local_size)

    def _multiply(self, fine: Level) -> tuple[Any, Vector, Interface]:
        """The coarse level's block, weights and interface for the present face."""
        face = (fine.face_weight != 0).astype(float)
        self._assemble().copy(self._on_face, require_petsc().Mat.Structure.SAME)
        _scale(self._on_face, face, face)
        self._product = self._on_face.ptap(self._interpolation, result=self._product)
        coarse = PetscOperator(self._space, self._product)
        interface = Interface.over(np.arange(self._space.local_size), coarse)
        diagonal = interface.block.diagonal()
        diagonal[diagonal <= CANCELLED * self.sample(fine.diagonal() * face)] = 0.0
        return interface.block, weights(diagonal, interface), interface


class _Assembler:
    """Joins the present block and interface of a level into one PETSc matrix."""

    def __init__(self, level: Level) -> None:
        assert level.interface is not None
        self._level, self._interface = level, level.interface
        space, rows, part = level.space, level.interface.rows, level.interface.operator
        remote = part.local_rows() - _in_global_columns(level.interface.block, part.space)
        entries = (np.ones(rows.size), rows + space.offset, np.arange(rows.size + 1))
        selection = scipy.sparse.csr_array(entries, shape=(rows.size, space.size))
        self._remote = aij(part.space, remote).ptap(_rectangular(part.space, space, selection))

    def __call__(self) -> Any:
        space, remote = self._level.space, self._remote.duplicate(copy=True)
        passable = space.zeros()
        passable[self._interface.rows] = self._interface.passable
        _scale(remote, passable, passable)
        whole = aij(space, _in_global_columns(self._level.block, space))
        whole.axpy(1.0, remote, require_petsc().Mat.Structure.DIFFERENT)
        return whole


def _interpolations(mat: Any) -> list[Any]:
    """Copies of GAMG's interpolation matrices, the finest first."""
    petsc = require_petsc()
    mat.setOption(petsc.Mat.Option.SYMMETRIC, True)
    pc = petsc.PC().create(mat.getComm())
    pc.setOptionsPrefix(_PREFIX)
    pc.setType("gamg")
    pc.setOperators(mat)
    with overlay(_PREFIX, _OPTIONS):
        pc.setFromOptions()
        pc.setUp()
    return [pc.getMGInterpolation(k).copy() for k in range(pc.getMGLevels() - 1, 0, -1)]


def _within_fields(mat: Any, space: Space, fields: Indices) -> Any:
    """The entries that couple variables of one field, and identity rows for those of none."""
    whole = PetscOperator(space, mat)
    part = whole.shifted((fields == NO_FIELD).astype(float), space.zeros())
    assert isinstance(part, PetscOperator)
    for field in range(int(space.max(float(fields.max(initial=NO_FIELD)))) + 1):
        term, members = mat.duplicate(copy=True), (fields == field).astype(float)
        _scale(term, members, members)
        part.mat.axpy(1.0, term, require_petsc().Mat.Structure.SUBSET)
    return part.mat


def _coarse_constant(interpolation: Any, constant: Vector) -> Vector:
    """The coarse vector whose interpolation is nearest to `constant`.

    The columns are smoothed orthonormal vectors, so Landweber's iteration converges at once.
    """
    up, down = Views(interpolation), Views(interpolation, transposed=True)
    coarse = np.zeros(interpolation.getLocalSize()[1])
    for _ in range(_FITTING_STEPS):
        misfit = constant - up.apply(interpolation.mult, coarse)
        coarse += down.apply(interpolation.multTranspose, misfit)
    return coarse


def _reciprocals(values: Vector) -> Vector:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values != 0)


def _scale(mat: Any, left: Vector, right: Vector) -> None:
    right_vec, left_vec = mat.createVecs()
    left_vec.setArray(left)
    right_vec.setArray(right)
    mat.diagonalScale(left_vec, right_vec)


def _in_global_columns(block: Any, space: Space) -> Any:
    entries = (block.data, block.indices + np.int64(space.offset), block.indptr)
    return scipy.sparse.csr_array(entries, shape=(block.shape[0], space.size))


def _rectangular(rows: Space, columns: Space, entries: Any) -> Any:
    petsc = require_petsc()
    sizes = tuple((space.local_size, space.size) for space in (rows, columns))
    indices = (part.astype(petsc.IntType) for part in (entries.indptr, entries.indices))
    return petsc.Mat().createAIJ(sizes, csr=(*indices, entries.data), comm=communicator(rows))
