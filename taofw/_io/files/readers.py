"""A matrix or a vector from a file, whose content, not its name, tells the format."""

import gzip
import io
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._io.files import matrix_market, numpy_formats, petsc_binary, text_table
from taofw._io.files.expected import Expected, unpacking_limit, unpacks_too_far
from taofw._linalg.space import Vector
from taofw._text import decode

_GZIP_MARK = b"\x1f\x8b"  # RFC 1952.
_CHUNK = 1 << 22  # Bytes: enough to hide the cost of a call, and little to hold.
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
    return _read(path, Expected())


def read_vector(path: Path, expected: Expected) -> Vector:
    found = _read(path, expected)
    return np.ravel(found.toarray() if scipy.sparse.issparse(found) else found)


def _read(path: Path, expected: Expected) -> Any:
    try:
        with path.open("rb") as file:
            data = file.read(_CHUNK)
            if petsc_binary.recognizes(data):
                return _checked(petsc_binary.read(path, data, expected), path, expected)
            if path.is_char_device() and len(data) == _CHUNK:
                raise InputError(f"{path}: is a device without end; name a file")
            data += file.read()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if data.startswith(_GZIP_MARK):
        data = _unpack(data, path)
    if numpy_formats.recognizes(data):
        return _checked(numpy_formats.read(data, path, expected), path, expected)
    if petsc_binary.recognizes(data):
        raise InputError(f"{path}: PETSc reads its binary files only uncompressed; gunzip it")
    for mark, name in _FOREIGN_MARKS.items():
        if data.startswith(mark):
            raise InputError(f"{path}: is {name}; save it as Matrix Market, CSV, .npy or .npz")
    text = decode(data, path)
    del data
    is_market = matrix_market.recognizes(text, path, expected)
    return (matrix_market if is_market else text_table).read(text, path, expected)


def _unpack(packed: bytes, path: Path) -> bytes:
    unpacked = io.BytesIO()
    try:
        with gzip.open(io.BytesIO(packed)) as stream:
            while chunk := stream.read(_CHUNK):
                if unpacked.tell() + len(chunk) > unpacking_limit(len(packed)):
                    raise unpacks_too_far(path)
                unpacked.write(chunk)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data are damaged or cut short: {error}") from None
    return unpacked.getvalue()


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
