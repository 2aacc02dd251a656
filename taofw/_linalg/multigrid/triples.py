"""A faster level for a system with three consecutive variables at each node.

Its sweeps wait for memory, so it keeps only the blocks above the diagonal, with one index for
nine entries. That is a third of the bytes, and each pass reads them once.
"""

from typing import Any, NamedTuple

import numpy as np

from taofw._linalg.kernels.compiled import inlined_kernel, kernel
from taofw._linalg.multigrid.kernels import Indices, Rows, rows_of
from taofw._linalg.multigrid.level import Level
from taofw._linalg.space import Mask, Space, Vector


class _Blocks(NamedTuple):
    """`values` and `diagonal` have a 3 × 3 array for each block."""

    starts: Indices
    columns: Indices
    values: Vector
    diagonal: Vector


class TripleLevel(Level):
    """On one process. It sweeps backward before the coarse correction, and forward after it."""

    def __init__(self, space: Space, block: Any, weight: Vector) -> None:
        super().__init__(space, block, weight, None)
        self._blocks = _upper_blocks(block)

    def _refresh(self, free: Mask | None, rewritten: Indices) -> None:
        if rewritten.size or not self._consistent:
            self._consistent, was = False, self._consistent
            self._blocks, self._consistent = _upper_blocks(self.block), was
        super()._refresh(free, rewritten)

    def multiply_on_face(self, v: Vector) -> Vector:
        product = self.space.zeros()
        _multiply(self._blocks, *_by_node(self.face_weight, v, product))
        return product

    def _sweep_and_correct(self, residual: Vector) -> Vector:
        x, work = self.space.empty(), self._residual
        _sweep_from_zero(self._blocks, *_by_node(self.face_weight, residual, x, work))
        if self.coarser is not None:
            correction = self._transfer.coarse._visit(self.accumulate(work))
            self._transfer.add_interpolated(self.face_weight, correction, x)
        np.copyto(work, residual)
        _sweep_forward(self._blocks, *_by_node(self.face_weight, x, work))
        return x


def _by_node(*vectors: Vector) -> list[Vector]:
    return [np.ascontiguousarray(v).reshape(-1, 3) for v in vectors]


def _upper_blocks(matrix: Any) -> _Blocks:
    rows, nodes = rows_of(matrix), matrix.shape[0] // 3
    starts, columns = np.zeros(nodes + 1, np.uint32), np.empty(matrix.nnz + 1, np.uint32)
    _find_blocks(rows, starts, columns)
    count = starts[-1]
    blocks = _Blocks(
        starts, columns[:count].copy(), np.zeros((count, 3, 3)), np.zeros((nodes, 3, 3))
    )
    _fill_blocks(rows, blocks)
    return blocks


@kernel
def _find_blocks(matrix: Rows, starts: Indices, columns: Indices) -> None:
    seen, end = np.zeros(starts.size, np.uint32), 0
    for node in range(starts.size - 1):
        for k in range(matrix.starts[3 * node], matrix.starts[3 * node + 3]):
            columns[end] = other = matrix.columns[k] // np.uint32(3)
            end += (other > node) & (seen[other] != node + 1)
            seen[other] = node + 1
        starts[node + 1] = end


@kernel
def _fill_blocks(matrix: Rows, blocks: _Blocks) -> None:
    place = np.empty(blocks.starts.size, np.uint32)
    for node in range(blocks.starts.size - 1):
        for k in range(blocks.starts[node], blocks.starts[node + 1]):
            place[blocks.columns[k]] = k
        for row in range(3):
            for k in range(matrix.starts[3 * node + row], matrix.starts[3 * node + row + 1]):
                other, column = divmod(matrix.columns[k], np.uint32(3))
                if other > node:
                    blocks.values[place[other], row, column] = matrix.values[k]
                elif other == node:
                    blocks.diagonal[node, row, column] = matrix.values[k]


@inlined_kernel
def _times(a: Vector, k: Any, x: float, y: float, z: float) -> tuple[float, float, float]:
    return (
        a[k, 0, 0] * x + a[k, 0, 1] * y + a[k, 0, 2] * z,
        a[k, 1, 0] * x + a[k, 1, 1] * y + a[k, 1, 2] * z,
        a[k, 2, 0] * x + a[k, 2, 1] * y + a[k, 2, 2] * z,
    )


@inlined_kernel
def _gather(blocks: _Blocks, i: int, v: Vector, backward: bool) -> tuple[float, float, float]:
    """Row i of U v. Its blocks are read in the direction of the sweep."""
    x = y = z = 0.0
    first, end = blocks.starts[i], blocks.starts[i + 1]
    for turn in range(first, end):
        k = np.uint64(first + (end - 1 - turn)) if backward else np.uint64(turn)
        j = blocks.columns[k]
        p, q, r = _times(blocks.values, k, v[j, 0], v[j, 1], v[j, 2])
        x, y, z = x + p, y + q, z + r
    return x, y, z


@inlined_kernel
def _scatter(blocks: _Blocks, i: int, x: float, y: float, z: float, out: Vector) -> None:
    """Add the product of column i of L with (x, y, z)."""
    a = blocks.values
    for k in range(blocks.starts[i], blocks.starts[i + 1]):
        j = blocks.columns[k]
        p = a[k, 0, 0] * x + a[k, 1, 0] * y + a[k, 2, 0] * z
        q = a[k, 0, 1] * x + a[k, 1, 1] * y + a[k, 2, 1] * z
        r = a[k, 0, 2] * x + a[k, 1, 2] * y + a[k, 2, 2] * z
        out[j, 0], out[j, 1], out[j, 2] = out[j, 0] + p, out[j, 1] + q, out[j, 2] + r


@inlined_kernel
def _multiply(blocks: _Blocks, weight: Vector, v: Vector, out: Vector) -> None:
    for i in range(len(v)):
        x, y, z = v[i, 0], v[i, 1], v[i, 2]
        upper, own = _gather(blocks, i, v, False), _times(blocks.diagonal, i, x, y, z)
        _scatter(blocks, i, x, y, z, out)
        for row in range(3):
            out[i, row] = out[i, row] + upper[row] + own[row] if weight[i, row] else 0.0


@inlined_kernel
def _sweep_from_zero(blocks: _Blocks, w: Vector, rhs: Vector, v: Vector, residual: Vector) -> None:
    """Write a backward sweep and its residual."""
    d = blocks.diagonal
    for i in range(len(v) - 1, -1, -1):
        p, q, r = _gather(blocks, i, v, True)
        z = w[i, 2] * (rhs[i, 2] - r)
        y = w[i, 1] * (rhs[i, 1] - q - d[i, 1, 2] * z)
        x = w[i, 0] * (rhs[i, 0] - p - d[i, 0, 2] * z - d[i, 0, 1] * y)
        v[i, 0], v[i, 1], v[i, 2] = x, y, z
        residual[i, 0], residual[i, 1] = 0.0, -d[i, 1, 0] * x
        residual[i, 2] = -d[i, 2, 0] * x - d[i, 2, 1] * y
        _scatter(blocks, i, -x, -y, -z, residual)


@inlined_kernel
def _sweep_forward(blocks: _Blocks, w: Vector, v: Vector, rhs: Vector) -> None:
    """Update `v`, and overwrite `rhs`."""
    d = blocks.diagonal
    for i in range(len(v)):
        p, q, r = _gather(blocks, i, v, False)
        x = w[i, 0] * (rhs[i, 0] - p - d[i, 0, 1] * v[i, 1] - d[i, 0, 2] * v[i, 2])
        y = w[i, 1] * (rhs[i, 1] - q - d[i, 1, 0] * x - d[i, 1, 2] * v[i, 2])
        z = w[i, 2] * (rhs[i, 2] - r - d[i, 2, 0] * x - d[i, 2, 1] * y)
        v[i, 0], v[i, 1], v[i, 2] = x, y, z
        _scatter(blocks, i, -x, -y, -z, rhs)
