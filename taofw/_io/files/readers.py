"""A matrix or a vector from a file, whose content, not its name, tells the format."""

import contextlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._io.files import matrix_market, numpy_formats, petsc_binary, text_table
from taofw._io.files.blocks import Text
from taofw._io.files.expected import Contents, Expected
from taofw._io.files.source import CHUNK, head_of, open_bytes, reading
from taofw._linalg.space import Vector

# The first bytes of formats that users may try, so that the message can name them.
_FOREIGN_MARKS = {
    b"MATLAB": "a MATLAB file",
    b"\x89HDF": "an HDF5 file",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"BZh9": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
}


def read_matrix(path: Path) -> Any:
    """A square matrix of finite numbers: a dense array, or a sparse one in any format."""
    with contextlib.ExitStack() as files:
        return survey(path, Expected(), files).read()


def read_vector(path: Path, expected: Expected) -> Vector:
    with contextlib.ExitStack() as files:
        vector: Vector = survey(path, expected, files).read()
        return vector


def survey(path: Path, expected: Expected, files: contextlib.ExitStack) -> Contents:
    """Check the shape at once, at little cost. The numbers can be read until `files` closes."""
    with reading(path):
        stream, was_packed = open_bytes(path, files)
        head = head_of(stream)
        found = _survey(stream, head, path, expected, was_packed)
        # A small file's own faults come before any quarrel with another file.
        is_small = len(head) < CHUNK and not numpy_formats.is_archive(head)
        early = [found.read()] if is_small else []

    def read() -> Any:
        with reading(path):
            values = early[0] if early else found.read()
        if not expected.is_vector:
            return values
        return np.ravel(values.toarray() if scipy.sparse.issparse(values) else values)

    return Contents(found.shape, read)


def _survey(
    stream: IO[bytes], head: bytes, path: Path, expected: Expected, was_packed: bool
) -> Contents:
    for mark, name in _FOREIGN_MARKS.items():
        if head.startswith(mark):
            raise InputError(f"{path}: is {name}; save it as Matrix Market, CSV, .npy or .npz")
    if numpy_formats.recognizes(head):
        found = numpy_formats.survey(stream, path, expected)
    elif petsc_binary.recognizes(head):
        if was_packed:
            raise InputError(f"{path}: PETSc reads its binary files only uncompressed; gunzip it")
        found = petsc_binary.survey(path, head, expected)
    else:
        text = Text(stream, path)
        is_market = matrix_market.recognizes(text, expected)
        return (matrix_market.survey if is_market else text_table.survey)(text, expected)
    return Contents(found.shape, lambda: _checked(found.read(), path, expected))


def _checked(found: Any, path: Path, expected: Expected) -> Any:
    """What a binary file holds, as float64, once its indices and values are known to be sound."""
    if found.dtype.kind not in "biuf":
        raise InputError(f"{path}: holds entries of type {found.dtype}; they must be real numbers")
    sparse = scipy.sparse.issparse(found)
    if sparse:
        try:
            if hasattr(found, "check_format"):
                found.check_format(full_check=True)
            found = scipy.sparse.coo_array(found)
        except ValueError as error:
            raise InputError(f"{path}: the sparse matrix is damaged: {error}") from None
    found = found.astype(np.float64, copy=False)
    values = found.data if sparse else found
    if (i := expected.first_unfit(values)) is not None:
        index = [axis[i] for axis in found.coords] if sparse else np.unravel_index(i, found.shape)
        raise expected.unfit(values.flat[i], f"{path}, entry [{', '.join(map(str, index))}]")
    return found
