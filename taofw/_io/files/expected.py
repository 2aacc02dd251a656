"""What a reader is asked for, and the limits that it holds every file to."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from taofw._errors import InputError
from taofw._linalg.space import Mask, Vector

MAX_ROWS = 100_000_000  # One vector is then 0.8 GB, and a solve needs a dozen.
MAX_ENTRIES = 2_000_000_000  # About what 32-bit indices can count.
_ALWAYS_UNPACKED = 256 << 20  # Bytes that any machine can spare, however well they were packed.
_MAX_UNPACKING_RATIO = 100  # Real data pack 2 to 20 times; deflate reaches 1000 on a constant.


@attrs.frozen
class Contents:
    """A file's shape, which is the expected one; and the routine that reads its numbers."""

    shape: tuple[int, ...]
    read: Callable[[], Any]


@attrs.frozen
class Expected:
    """A square matrix; or, with a `size`, a vector for the matrix in the file `partner`."""

    size: int | None = None
    partner: str = ""
    infinite: bool = False
    """Whether entries may be infinite, as bounds are."""

    @property
    def is_vector(self) -> bool:
        return self.size is not None

    def check_shape(
        self, shape: tuple[int, ...], where: object, note: str = "", *, at_least: bool = False
    ) -> None:
        """Refuse a shape, as declared or as found, that is not the expected one."""
        shown, count = " x ".join(map(str, shape)) or "one", math.prod(shape)
        holds = "holds at least" if at_least else "holds"
        if min(shape, default=1) <= 0:
            fault = f"has the shape {shown}, and so no numbers"
        elif max(shape, default=1) > MAX_ROWS:
            fault = f"declares the shape {shown}; the limit is {MAX_ROWS:,} rows or columns"
        elif not self.is_vector:
            if len(shape) == 2 and shape[0] == shape[1]:
                return
            fault = f"{holds} {shown} numbers, but the matrix must be square"
        elif count != max(shape, default=1):
            fault = f"{holds} {shown} numbers, but a vector must be one row or one column"
        elif count != self.size:
            fault = f"{holds} {count} numbers, but the matrix in {self.partner} needs {self.size}"
        else:
            return
        raise InputError(f"{where}: {fault}{note}")

    def first_unfit(self, values: Vector) -> int | None:
        """The flat index of the first entry that is not allowed."""
        unfit: Mask = np.isnan(values) if self.infinite else ~np.isfinite(values)
        return int(unfit.argmax()) if unfit.any() else None

    def unfit(self, value: float, where: str) -> InputError:
        remedy = "write -inf or inf for no bound" if self.infinite else "it must be finite"
        return InputError(f"{where}: a value is {value}; {remedy}")


def check_entry_count(count: int, where: object) -> None:
    if count > MAX_ENTRIES:
        raise InputError(f"{where}: declares {count:,} entries; the limit is {MAX_ENTRIES:,}")


def unpacking_limit(packed: int) -> int:
    """The most bytes that a compressed file of `packed` bytes may unpack to."""
    return max(_ALWAYS_UNPACKED, _MAX_UNPACKING_RATIO * packed)


def unpacks_too_far(path: Path) -> InputError:
    return InputError(
        f"{path}: unpacks to more than {_ALWAYS_UNPACKED >> 20} MiB and {_MAX_UNPACKING_RATIO} "
        "times its size; if that is right, store it uncompressed"
    )
