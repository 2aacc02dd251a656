"""Writing files so that an old one is replaced only by a complete new one."""

import contextlib
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Vector

_VECTOR_SUFFIXES = (".npy", ".txt", ".csv", ".dat", ".mtx")
_LINES_AT_ONCE = 1 << 16  # About a megabyte of text in memory.


def require_writable(path: Path) -> None:
    """Refuse, before any work, a place where no file can be written."""
    with writing(path):
        folder = Path(os.path.realpath(path)).parent
        if path.is_dir():
            raise InputError(f"{path}: is a folder; name a file")
        if not path.exists() and not folder.is_dir():
            raise InputError(f"{path}: the folder {folder} does not exist; create it first")
        if not os.access(path if path.exists() else folder, os.W_OK):
            raise InputError(f"{path}: you may not write there; choose another place")


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """A block whose failures to write are reported in the name of `path`."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` if the block completes, and vanishes otherwise."""
    with writing(path):
        if path.exists() and not path.is_file():  # A pipe or a device stays what it is.
            with path.open("wb") as stream:
                yield stream
            return
        target = Path(os.path.realpath(path))
        draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
        try:
            with draft.open("xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def require_vector_file(path: Path) -> None:
    """Refuse a name that `write_vector` would fail on."""
    require_writable(path)
    if path.suffix.lower() not in _VECTOR_SUFFIXES:
        raise InputError(f"{path}: the name must tell the format: {', '.join(_VECTOR_SUFFIXES)}")


def write_vector(path: Path, values: Vector) -> None:
    """Write `values`, without loss of digits, in the format that the name tells."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, values)
        elif suffix == ".mtx":
            import scipy.io

            scipy.io.mmwrite(file, values.reshape(-1, 1), precision=17, symmetry="general")
        else:
            for start in range(0, values.size, _LINES_AT_ONCE):
                part = values[start : start + _LINES_AT_ONCE].tolist()
                file.write("".join(f"{value!r}\n" for value in part).encode())


def json_text(value: object) -> str:
    """Valid JSON on one line: NaN and the infinities, which JSON lacks, become null."""
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {name: _plain(entry) for name, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value
