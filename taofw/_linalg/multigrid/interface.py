"""The entries of a matrix that couple one rank's variables to another's."""

from typing import Any

import attrs
import numpy as np

from taofw._linalg.multigrid.kernels import Indices
from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector


@attrs.define(eq=False)
class Interface:
    """Those entries are diag(passable) (`operator` - `block`) diag(passable)."""

    rows: Indices
    """This rank's variables on the interface; `operator` has one row for each."""
    operator: Operator
    block: Any
    """The local block of `operator`."""
    padding: Vector
    """What makes sweeps converge although other ranks' entries stand still, once it is added
    to the diagonal (Baker, Falgout, Kolev and Yang, "Multigrid smoothers for ultraparallel
    computing", 2011)."""
    passable: Vector | float = 1.0
    """Zero for a variable that the face of a finer level has cut off from the other ranks."""

    @staticmethod
    def of(matrix: Operator) -> "Interface | None":
        """None on one rank."""
        if matrix.space.ranks == 1:
            return None
        on_interface = _remote_sums(matrix) > 0
        return Interface.over(np.flatnonzero(on_interface), matrix.restrict(on_interface).operator)

    @staticmethod
    def over(rows: Indices, operator: Operator) -> "Interface":
        """From the `operator` of a set of `rows` that holds all with a remote entry."""
        return Interface(rows, operator, operator.local_block(), 0.5 * _remote_sums(operator))

    def multiply(self, v: Vector) -> Vector:
        """The product with the entries of `rows`."""
        v = self.passable * v
        product: Vector = self.passable * (self.operator.multiply(v) - self.block @ v)
        return product


def _remote_sums(matrix: Operator) -> Vector:
    """The sum of the sizes of each row's entries in other ranks' columns."""
    rows, space = matrix.local_rows(), matrix.space
    columns = rows.indices - space.offset
    remote = np.flatnonzero((columns < 0) | (columns >= space.local_size))
    owners = rows.indptr.searchsorted(remote, side="right") - 1
    return np.asarray(np.bincount(owners, np.abs(rows.data[remote]), space.local_size), np.float64)
