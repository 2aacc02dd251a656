"""The entries of a matrix that couple one rank's variables to another's."""

import attrs
import numpy as np

from taofw._linalg.multigrid.kernels import Indices
from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector


@attrs.define(eq=False)
class Seam:
    """Those entries are the remote part of diag(passable) `operator` diag(passable)."""

    rows: Indices
    """This rank's variables on the seam; `operator` has one row for each."""
    operator: Operator
    padding: Vector
    """What makes sweeps converge although other ranks' entries stand still, once it is added
    to the diagonal (Baker, Falgout, Kolev and Yang, "Multigrid smoothers for ultraparallel
    computing", 2011)."""
    passable: Vector | float = 1.0
    """Zero for a variable that the face of a finer level has cut off from the other ranks."""

    @staticmethod
    def of(matrix: Operator) -> "Seam | None":
        """None on one rank."""
        remote = matrix.multiply_remote(matrix.space.noise())
        if remote is None:
            return None
        part = matrix.restrict(remote != 0).operator
        return Seam.over(np.flatnonzero(remote), part)

    @staticmethod
    def over(rows: Indices, operator: Operator) -> "Seam":
        """From the `operator` of a set of `rows` that holds all with a remote entry."""
        sums, local = operator.absolute_row_sums(), abs(operator.local_block()).sum(axis=1)
        return Seam(rows, operator, 0.5 * np.maximum(sums - local, 0.0))

    def multiply(self, v: Vector) -> Vector:
        """The product with the entries of `rows`."""
        product = self.operator.multiply_remote(self.passable * v)
        assert product is not None
        return self.passable * product
