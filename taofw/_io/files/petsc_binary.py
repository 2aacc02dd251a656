"""PETSc's binary files. PETSc reads them, once the header is known to be true of the file."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError, TaoError
from taofw._io.files.expected import Contents, Expected, check_entry_count
from taofw._linalg.petsc.runtime import require_petsc

_MATRIX, _VECTOR = 1211216, 1211214  # PETSc's MAT_FILE_CLASSID and VEC_FILE_CLASSID.
_CLASS_IDS = range(1211211, 1211230)  # The block in which PETSc numbers what a file can hold.
_DENSE = -1  # PETSc's MATRIX_BINARY_FORMAT_DENSE, in place of the count of nonzeros.
_SCALAR_BYTES = 8  # Real double precision; the file does not say.


def recognizes(head: bytes) -> bool:
    return _index_bytes(head) is not None


def survey(path: Path, head: bytes, expected: Expected) -> Contents:
    """The first object in the file, which begins with the bytes `head`."""
    width = _index_bytes(head) or 4
    fields = struct.unpack_from(">4i" if width == 4 else ">4q", head.ljust(4 * width, b"\0"))
    kind, rows, columns, stored = fields
    if not path.is_file():
        raise InputError(f"{path}: PETSc reads its binary files only from disk, not from a pipe")
    shape = (rows,) if kind == _VECTOR else (rows, columns)
    expected.check_shape(shape, path)
    sparse = kind == _MATRIX and stored != _DENSE
    count = stored if sparse else int(np.prod(shape))
    check_entry_count(count, path)
    indices = (2 if kind == _VECTOR else 4) + (rows + count if sparse else 0)
    _check_length(path, count, indices * width + count * _SCALAR_BYTES)
    return Contents(shape, lambda: _read(path, width, shape, count if sparse else None))


def _read(path: Path, width: int, shape: tuple[int, ...], nonzeros: int | None) -> Any:
    if nonzeros is not None:
        _check_structure(path, np.dtype(f">i{width}"), shape[0], shape[1], nonzeros)
    try:
        PETSc = require_petsc()
    except TaoError as error:
        raise InputError(f"{path}: is a PETSc binary file, and {error}") from None
    if np.dtype(PETSc.IntType).itemsize != width:
        raise InputError(f"{path}: has {8 * width}-bit indices, unlike this PETSc; save it as .mtx")
    try:
        return _load(PETSc, path, is_vector=len(shape) == 1, sparse=nonzeros is not None)
    except PETSc.Error as error:
        raise InputError(f"{path}: PETSc cannot read it (error code {error.ierr})") from None


def _index_bytes(head: bytes) -> int | None:
    widths = (width for width in (4, 8) if int.from_bytes(head[:width]) in (_MATRIX, _VECTOR))
    return next(widths, None)


def _check_length(path: Path, count: int, needed: int) -> None:
    length = path.stat().st_size
    if count < 0 or needed > length:
        raise InputError(
            f"{path}: declares {count:,} entries, which its {length:,} bytes cannot hold; "
            "it is cut short, or in single precision"
        )
    with path.open("rb") as file:
        file.seek(needed)
        rest = file.read(8)
    if rest and not any(int.from_bytes(rest[:width]) in _CLASS_IDS for width in (4, 8)):
        raise InputError(f"{path}: is longer than its header says; it is complex or damaged")


def _check_structure(path: Path, index: Any, rows: int, columns: int, count: int) -> None:
    # An optimized PETSc takes these on trust.
    indices = np.memmap(path, index, "r", offset=4 * index.itemsize, shape=rows + count)
    lengths, places = indices[:rows], indices[rows:]
    if lengths.min() < 0 or lengths.max() > columns or lengths.sum(dtype=np.int64) != count:
        raise InputError(f"{path}: the lengths of the rows do not add up; the file is damaged")
    if count and (places.min() < 0 or places.max() >= columns):
        raise InputError(f"{path}: a column index is outside the matrix; the file is damaged")


def _load(PETSc: Any, path: Path, *, is_vector: bool, sparse: bool) -> Any:
    viewer = PETSc.Viewer().create(PETSc.COMM_SELF)
    loaded = (PETSc.Vec() if is_vector else PETSc.Mat()).create(PETSc.COMM_SELF)
    try:
        viewer.setType("binary")
        viewer.setFileMode("r")
        _skip_info_file(PETSc, viewer)
        viewer.setFileName(str(path.resolve()))
        loaded.setType("seq" if is_vector else "seqaij" if sparse else "seqdense")
        loaded.load(viewer)
        if is_vector:
            return loaded.array_r.copy()
        if not sparse:
            return loaded.getDenseArray(readonly=True).copy()
        return scipy.sparse.csr_array(loaded.getValuesCSR()[::-1], shape=loaded.getSize())
    finally:
        loaded.destroy()
        viewer.destroy()


def _skip_info_file(PETSc: Any, viewer: Any) -> None:
    """FILE.info beside the file would slip options into PETSc's database."""
    viewer.setOptionsPrefix("taofw_file_")
    options = PETSc.Options("taofw_file_")
    options["viewer_binary_skip_info"] = True
    viewer.setFromOptions()
    del options["viewer_binary_skip_info"]
