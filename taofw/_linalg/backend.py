"""A back end translates between the user's data types and our vectors and operators."""

import abc
import sys
from typing import Any

import numpy as np

from taofw._errors import InputError, InputTypeError
from taofw._linalg.linear_map import LinearMap
from taofw._linalg.operator import Operator
from taofw._linalg.space import Space, Vector


class Backend(abc.ABC):
    """Built from one of the user's vectors, whose type and layout all other vectors share.

    The constructor sets `space`. Methods that check input raise on the rank that finds the
    fault; callers wrap them in `space.together()`. `name` is what an error calls the value.
    """

    space: Space

    def __init__(self, template: Any, name: str) -> None:
        self._buffers: dict[str, Any] = {}

    @abc.abstractmethod
    def fits(self, template: Any) -> bool:
        """Whether `template` has the type and layout of this back end, so that it can serve."""

    @abc.abstractmethod
    def new_vector(self) -> Any:
        """A vector of the user's type and layout."""

    @abc.abstractmethod
    def write(self, target: Any, values: Vector) -> None:
        """Copy our entries into a vector of the user's type."""

    @abc.abstractmethod
    def entries(self, value: Any, name: str) -> Vector:
        """This rank's entries of a user's vector, checked; to be copied at once and not changed."""

    @abc.abstractmethod
    def operator(self, matrix: Any, name: str, *, volatile: bool = False) -> Operator:
        """The operator for a user's matrix. A `volatile` one may be overwritten by a callback."""

    @abc.abstractmethod
    def assemble(self, rows: Any, *, symmetrize: bool) -> Operator:
        """The operator A, or (A + Aᵀ) / 2, from this rank's rows as a dense or CSR array."""

    def resized(self, local_size: int) -> "Backend":
        """A back end of this type on the same ranks, with `local_size` entries on this one."""
        raise InputTypeError(f"{type(self).__name__} has no vectors of a second size")

    def linear_map(self, matrix: Any, range: "Backend", name: str) -> LinearMap:
        """For a user's matrix from our vectors to those of `range`. Its entries are copied."""
        raise InputTypeError(f"{type(self).__name__} has no rectangular matrices")

    def assemble_map(self, rows: Any, range: "Backend") -> LinearMap:
        """From this rank's rows, as a dense or CSR array with global column indices."""
        return self.linear_map(rows, range, "the assembled matrix")

    def is_vector(self, value: Any) -> bool:
        """Whether `value` is a vector, as opposed to a matrix or a number."""
        return np.ndim(value) == 1

    def export(self, values: Vector) -> Any:
        """A vector of the user's type, which may take over the array `values`."""
        vector = self.new_vector()
        self.write(vector, values)
        return vector

    def lend(self, slot: str, values: Vector | None = None) -> Any:
        """A vector to hand to a callback: a copy of `values`, or else one for it to fill.

        The vector of a slot is used again unless the callback kept it. A new one for output
        holds NaN, so that a callback which forgets to fill it is noticed.
        """
        if slot not in self._buffers or self._is_kept(slot):
            self._buffers[slot] = self.new_vector()
            if values is None:
                values = np.full(self.space.local_size, np.nan)
        if values is not None:
            self.write(self._buffers[slot], values)
        return self._buffers[slot]

    def _is_kept(self, slot: str) -> bool:
        # One reference is the table's and one is the argument's.
        return sys.getrefcount(self._buffers[slot]) > 2


def real_array(value: Any, name: str) -> Vector:
    """`value` as a float64 array of any shape, without a copy if it is one."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length") from None
    require_real(array.dtype, name)
    try:
        if array.dtype.kind in "SU" or (array.dtype == object and None in array):
            raise TypeError
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputTypeError(f"{name} must hold real numbers, but it is {value!r:.60}") from None


def require_real(dtype: Any, name: str) -> None:
    if np.dtype(dtype).kind == "c":
        raise InputTypeError(
            f"{name} is complex: split it into real and imaginary parts, which are real unknowns"
        )
