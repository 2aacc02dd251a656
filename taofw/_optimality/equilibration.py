"""The sizes of the variables that bring the entries of a Jacobian as near to one as they can be.

Rows and columns are divided in turn by the mean of their nonzero entries: Sinkhorn's iteration,
with the numbers of nonzeros as the sums to reach. Its limit minimizes Σ (|a| - log |a|) over the
scaled entries a, and so is the same in any units. Balancing the norms would not do, since small
entries may be all that ties forces to displacements. Nor would least squares on the logarithms,
which follows the entries that an assembly leaves at 1e-17 in place of zero.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from taofw._linalg.operator import Operator
from taofw._linalg.space import Space, Vector
from taofw._problem.box import Box

_UNEVEN = 30.0  # Mean size over harmonic mean. Methods bear less; multigrid likes the user's units.
_SETTLED = 1.1  # A variable in other units than its neighbours changes by about 2 in a sweep.
_MOST_SWEEPS = 200  # At that rate they span 1e24, the range of the units, twice over.
_CLEARLY = 2.0  # The sizes of like variables differ by about this much, as at a boundary.


@np.errstate(all="ignore")
def natural_sizes(jacobian: Operator, F: Vector, x: Vector, box: Box) -> Vector:
    """How large each variable must be to matter; zero where that is unknown.

    All are unknown if the Jacobian has no entries, or gives no cause to change the present units.
    A variable may turn out far smaller than its size, which is therefore no measure of its error.
    """
    space = jacobian.space
    if not jacobian.has_entries:
        return space.zeros()
    sizes, pattern = space.zeros() + 1, _entrywise(jacobian, lambda a: 1.0 * (a != 0))
    in_row, in_column = pattern.multiply(sizes), pattern.multiply_transposed(sizes)
    entries = _entrywise(jacobian, np.abs)
    for _ in range(_MOST_SWEEPS):
        weights = _ratio(in_row, entries.multiply(sizes))
        before, sizes = sizes, _ratio(in_column, entries.multiply_transposed(weights))
        if space.max(_ratio(np.maximum(sizes, before), np.minimum(sizes, before))) < _SETTLED:
            break
    # Odd units show within an equation. Convection makes the sizes drift, but only gradually.
    contrast = pattern.multiply(sizes) * pattern.multiply(_ratio(1.0, sizes))
    if not space.any(contrast > _UNEVEN * in_row**2):
        return space.zeros()
    terms = np.abs(F) + entries.multiply(np.abs(x))
    # In the entries, a weak coupling looks just like odd units. But then the variables' effects
    # on the terms of the equations are less alike with the new sizes than without.
    effects = entries.multiply_transposed(_ratio(1.0, terms)) * (sizes > 0)
    if _spread(space, effects * sizes) > _CLEARLY * _spread(space, effects):
        return space.zeros()
    # The entries leave a common factor open: let the variables match the terms of every equation.
    sizes *= space.max(_ratio(terms, entries.multiply(sizes)))
    width = box.upper - box.lower
    return np.where(width > 0, np.minimum(sizes, width), sizes)


def _spread(space: Space, values: Vector) -> float:
    """The geometric standard deviation of those that are positive."""
    logs = np.log(values[values > 0])
    count, total, squares = space.sum_each((logs.size, logs.sum(), logs.dot(logs)))
    return math.exp(math.sqrt(max(squares - total**2 / count, 0.0) / count)) if count else 1.0


def _ratio(a: Vector | float, b: Vector) -> Vector:
    """Zero for an empty row or column, and for one that is not finite."""
    ratio = a / b
    return np.where(np.isfinite(ratio), ratio, 0.0)


def _entrywise(matrix: Operator, function: Callable[[Vector], Any]) -> Operator:
    """A function of each stored entry."""
    # These import SciPy, which is slow.
    from taofw._linalg.numpy.operator import DenseOperator, SparseOperator
    from taofw._linalg.petsc.operator import PetscOperator

    space = matrix.space
    if matrix.dense is not None:
        return DenseOperator(space, function(matrix.dense))
    rows = matrix.local_rows()
    rows = type(rows)((function(rows.data), rows.indices, rows.indptr), shape=rows.shape)
    return SparseOperator(space, rows) if space.ranks == 1 else PetscOperator.from_rows(space, rows)
