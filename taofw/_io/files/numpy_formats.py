"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

import io
import math
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._io.files.expected import Expected, check_entry_count, unpacking_limit, unpacks_too_far

_ZIP_MARK = b"PK\x03\x04"  # The signature of a zip archive's first member.
# What NumPy, SciPy and zipfile raise, one way or another, for a damaged file.
_DAMAGE = (
    *(ValueError, TypeError, LookupError, OverflowError, EOFError, OSError, RuntimeError),
    *(AttributeError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


def recognizes(data: bytes) -> bool:
    return data.startswith((np.lib.format.MAGIC_PREFIX, _ZIP_MARK))


def read(data: bytes, path: Path, expected: Expected) -> Any:
    try:
        if data.startswith(_ZIP_MARK):
            return _read_archive(data, path, expected)
        expected.check_shape(_declared_shape(io.BytesIO(data), len(data), str(path)), path)
        return np.load(io.BytesIO(data), allow_pickle=False)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path}: is damaged or cut short: {error}") from None


def _read_archive(data: bytes, path: Path, expected: Expected) -> Any:
    shapes = {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError(f"{path}: is a spreadsheet or a zip archive, not .npz; export CSV")
        if sum(member.file_size for member in members) > unpacking_limit(len(data)):
            raise unpacks_too_far(path)
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as stream:
                shapes[name] = _declared_shape(stream, member.file_size, f"{path}, array {name}")
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= shapes.keys():
            expected.check_shape(tuple(map(int, arrays["shape"][:3])), path)
            return scipy.sparse.load_npz(io.BytesIO(data))
        if len(shapes) != 1:
            raise InputError(
                f"{path}: holds the arrays {', '.join(shapes):.80}; "
                "save just one, or use scipy.sparse.save_npz"
            )
        ((name, shape),) = shapes.items()
        expected.check_shape(shape, path)
        return arrays[name]


def _declared_shape(stream: IO[bytes], length: int, where: str) -> tuple[int, ...]:
    """The shape in an array's header, if the `length` bytes of the stream can hold it."""
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{where}: holds Python objects; save numbers, or use sparse.save_npz")
    count = math.prod(shape)
    check_entry_count(count, where)
    if count * dtype.itemsize > length - stream.tell():
        held = (length - stream.tell()) // dtype.itemsize
        raise InputError(f"{where}: declares {count:,} entries but holds {held:,}; it is cut short")
    return tuple(shape)
