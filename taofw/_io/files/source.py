"""The bytes of a file, a pipe or a gzip archive, to be read more than once and never held whole."""

import contextlib
import gzip
import io
import math
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from taofw._errors import InputError
from taofw._io.files.expected import unpacking_limit, unpacks_too_far

CHUNK = 1 << 18  # Bytes: enough to hide the cost of a call, and few enough to stay in the cache.
_GZIP_MARK = b"\x1f\x8b"  # RFC 1952.
_KEPT_IN_MEMORY = 1 << 25  # Bytes of a pipe or an archive; beyond this a temporary file pays.


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """A block whose failures to read are reported in the name of `path`."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def open_bytes(path: Path, files: contextlib.ExitStack) -> tuple[IO[bytes], bool]:
    """A stream that can seek, to be closed with `files`; and whether it had to be unpacked."""
    stream: IO[bytes] = files.enter_context(path.open("rb"))
    if not path.is_file():
        stream = files.enter_context(io.BufferedReader(_Recording(stream.read)))
    if path.is_char_device() and len(head_of(stream)) == CHUNK:
        raise InputError(f"{path}: is a device without end; name a file")
    if not head_of(stream).startswith(_GZIP_MARK):
        return stream, False
    return files.enter_context(io.BufferedReader(_Recording(_unpacking(stream, path)))), True


def head_of(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    head = stream.read(CHUNK)
    stream.seek(0)
    return head


def _unpacking(packed: IO[bytes], path: Path) -> Callable[[int], bytes]:
    archive = gzip.GzipFile(fileobj=packed, mode="rb")

    def read(size: int) -> bytes:
        try:
            data = archive.read(size)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{path}: the gzip data are damaged or cut short: {error}") from None
        if archive.tell() > unpacking_limit(packed.tell()):
            raise unpacks_too_far(path)
        return data

    return read


class _Recording(io.RawIOBase):
    """Keeps what `read` gives, so that it can be read again; asks for no more than is needed."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read, self._position, self._ended = read, 0, False
        self._record = tempfile.SpooledTemporaryFile(_KEPT_IN_MEMORY)  # noqa: SIM115

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            self._position = self._record_until(math.inf)
        self._position = offset + (0 if whence == io.SEEK_SET else self._position)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._record_until(self._position + len(buffer))
        self._record.seek(self._position)
        count = self._record.readinto(buffer)
        self._position += count
        return count

    def close(self) -> None:
        self._record.close()
        super().close()

    def _record_until(self, end: float) -> int:
        length = self._record.seek(0, io.SEEK_END)
        while length < end and not self._ended:
            data = self._read(CHUNK)
            length, self._ended = length + self._record.write(data), len(data) < CHUNK
        return length
