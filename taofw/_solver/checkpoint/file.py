"""One file for all ranks, replaced in one step. docs/checkpoints.md states the format."""

import contextlib
import hashlib
import json
import math
import os
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Space
from taofw._solver.checkpoint.records import Array

VERSION = 3
_MAGIC = b"TAOFWCKP"
_LEAD = struct.Struct("<8sIQ32s")  # Magic, version, and the header's length and SHA-256.
_LENGTH = struct.Struct("<Q")


def write(path: Path, space: Space, header: dict[str, Any], tree: Any, arrays: list[Array]) -> None:
    """Every rank writes its own section of a draft, which then takes the place of `path`."""
    arrays = [array.astype(array.dtype.newbyteorder("<"), "C", copy=False) for array in arrays]
    layout = [{"dtype": array.dtype.str, "shape": array.shape} for array in arrays]
    manifest = json.dumps({"tree": tree, "arrays": layout}).encode()
    chunks: list[Any] = [_LENGTH.pack(len(manifest)), manifest]
    chunks += [array.reshape(-1).view(np.uint8) for array in arrays]
    mine = {"variables": space.local_size, "bytes": sum(map(len, chunks)), "sha256": digest(chunks)}
    sections: list[dict[str, Any]] = space.gather(mine)
    text = json.dumps({**header, "sections": sections}).encode()
    lead = _LEAD.pack(_MAGIC, VERSION, len(text), hashlib.sha256(text).digest()) + text
    draft = path.with_name(path.name + ".partial")
    try:
        with space.together():
            if space.rank == 0:
                draft.write_bytes(lead)
        with space.together(), draft.open("r+b") as file:
            file.seek(len(lead) + sum(section["bytes"] for section in sections[: space.rank]))
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        with space.together():
            if space.rank == 0:
                os.replace(draft, path)
    finally:
        if space.rank == 0:
            with contextlib.suppress(OSError):
                draft.unlink(missing_ok=True)


def read_header(path: Path) -> dict[str, Any]:
    """The checked header, with `start`, the offset of the first section."""
    with _opened(path) as file:
        lead, size = file.read(_LEAD.size), os.fstat(file.fileno()).st_size
        if not lead.startswith(_MAGIC):
            raise InputError(f"{path} is not a taofw checkpoint, or is damaged: name another path")
        if len(lead) < _LEAD.size:
            raise _damaged(path)
        _, version, length, checksum = _LEAD.unpack(lead)
        if not 1 <= version <= VERSION:
            raise InputError(
                f"{path} is a checkpoint of format version {version}, and this taofw reads "
                f"up to version {VERSION}: upgrade taofw, unless the file is damaged"
            )
        text = file.read(min(length, size))
    if hashlib.sha256(text).digest() != checksum:
        raise _damaged(path)
    header: dict[str, Any] = json.loads(text) | {"start": _LEAD.size + length}
    if header["start"] + sum(section["bytes"] for section in header["sections"]) != size:
        raise _damaged(path)
    return header


def read_section(path: Path, header: dict[str, Any], rank: int) -> tuple[Any, list[Array]]:
    """One rank's checked tree and arrays."""
    sections = header["sections"]
    with _opened(path) as file:
        file.seek(header["start"] + sum(section["bytes"] for section in sections[:rank]))
        data = file.read(sections[rank]["bytes"])
    if digest([data]) != sections[rank]["sha256"]:
        raise _damaged(path)
    position = _LENGTH.size + _LENGTH.unpack_from(data)[0]
    manifest, arrays = json.loads(data[_LENGTH.size : position]), []
    for entry in manifest["arrays"]:
        array = np.frombuffer(data, entry["dtype"], math.prod(entry["shape"]), position)
        arrays.append(array.reshape(entry["shape"]).astype(array.dtype.newbyteorder("=")))
        position += array.nbytes
    return manifest["tree"], arrays


def digest(chunks: list[Any]) -> str:
    checksum = hashlib.sha256()
    for chunk in chunks:
        checksum.update(chunk)
    return checksum.hexdigest()


def _opened(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"the checkpoint {path} cannot be read: {error.strerror}") from None


def _damaged(path: Path) -> InputError:
    return InputError(
        f"the checkpoint {path} is damaged (cut short or altered): "
        "restore a copy, or move it away to start afresh"
    )
