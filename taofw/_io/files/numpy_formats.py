"""NumPy's .npy and .npz, and SciPy's sparse .npz. Nothing is ever unpickled."""

import contextlib
import io
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from taofw._errors import InputError
from taofw._io.files.expected import (
    Contents,
    Expected,
    check_entry_count,
    unpacking_limit,
    unpacks_too_far,
)
from taofw._io.files.source import head_of

_ZIP_MARK = b"PK\x03\x04"  # The signature of a zip archive's first member.
# What NumPy, SciPy and zipfile raise, one way or another, for a damaged file.
_DAMAGE = (
    *(ValueError, TypeError, LookupError, OverflowError, EOFError, OSError, RuntimeError),
    *(AttributeError, SyntaxError, tokenize.TokenError, zipfile.BadZipFile, zlib.error),
)


def recognizes(head: bytes) -> bool:
    return head.startswith(np.lib.format.MAGIC_PREFIX) or is_archive(head)


def is_archive(head: bytes) -> bool:
    return head.startswith(_ZIP_MARK)


def survey(stream: IO[bytes], path: Path, expected: Expected) -> Contents:
    with _blaming(path):
        surveyor = _survey_archive if is_archive(head_of(stream)) else _survey_array
        found = surveyor(stream, path, expected)

    def read() -> Any:
        stream.seek(0)
        with _blaming(path):
            return found.read()

    return Contents(found.shape, read)


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path}: is damaged or cut short: {error}") from None


def _survey_array(stream: IO[bytes], path: Path, expected: Expected) -> Contents:
    shape, dtype = _read_header(stream, str(path))
    expected.check_shape(shape, path)

    def read() -> Any:
        _, start = _read_header(stream, str(path)), stream.tell()
        _check_length(shape, dtype, stream.seek(0, io.SEEK_END) - start, str(path))
        stream.seek(0)
        return np.load(stream, allow_pickle=False)

    return Contents(shape, read)


def _survey_archive(stream: IO[bytes], path: Path, expected: Expected) -> Contents:
    shapes = {}
    with zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
        if not all(member.filename.endswith(".npy") for member in members):
            raise InputError(f"{path}: is a spreadsheet or a zip archive, not .npz; export CSV")
        if sum(member.file_size for member in members) > unpacking_limit(
            stream.seek(0, io.SEEK_END)
        ):
            raise unpacks_too_far(path)
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as array:
                where = f"{path}, array {name}"
                shapes[name], dtype = _read_header(array, where)
                _check_length(shapes[name], dtype, member.file_size - array.tell(), where)
    if {"format", "shape", "data"} <= shapes.keys():
        shape = tuple(map(int, _array_in(stream, "shape")[:3]))
        expected.check_shape(shape, path)
        return Contents(shape, lambda: scipy.sparse.load_npz(stream))
    if len(shapes) != 1:
        raise InputError(
            f"{path}: holds the arrays {', '.join(shapes):.80}; "
            "save just one, or use scipy.sparse.save_npz"
        )
    ((name, shape),) = shapes.items()
    expected.check_shape(shape, path)
    return Contents(shape, lambda: _array_in(stream, name))


def _array_in(stream: IO[bytes], name: str) -> Any:
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as arrays:
        return arrays[name]


def _read_header(stream: IO[bytes], where: str) -> tuple[tuple[int, ...], Any]:
    """The shape and the type that an array declares."""
    npy = np.lib.format
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(f"{where}: holds Python objects; save numbers, or use sparse.save_npz")
    check_entry_count(math.prod(shape), where)
    return tuple(shape), dtype


def _check_length(shape: tuple[int, ...], dtype: Any, length: int, where: str) -> None:
    if (count := math.prod(shape)) * dtype.itemsize > length:
        held = length // dtype.itemsize
        raise InputError(f"{where}: declares {count:,} entries but holds {held:,}; it is cut short")
