"""How the variables of a system of PDEs group into nodes and fields, as given or as found."""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from taofw._linalg.operator import Operator
from taofw._linalg.space import Vector

NO_FIELD = -1
"""The field of a variable that takes no part in coarsening."""

# Rows this long come from systems in 3-D or of high order, whose classical levels fill in.
LONG_ROWS = 20
_SAMPLED_ROWS = 200  # Enough for a majority of interior rows, and free beside the coarsening.


@attrs.frozen(eq=False)
class Nodes:
    """Of this rank's variables. A scalar problem has one field."""

    fields: NDArray[np.integer[Any]]
    numbers: NDArray[np.integer[Any]] | None = None
    """Equal for the variables of one node; None if each variable is a node."""
    modes: Vector | None = None
    """The near null space, a vector in each column; None for a constant in each field."""

    def need_aggregation(self, row_length: float) -> bool:
        return self.modes is not None or (self.numbers is not None and row_length > LONG_ROWS)

    @property
    def are_triples(self) -> bool:
        """Whether each node has three consecutive variables."""
        numbers = self.numbers
        if numbers is None or numbers.size % 3:
            return False
        return np.array_equal(numbers[::3], numbers[2::3])

    @staticmethod
    def of(operator: Operator) -> "Nodes":
        restriction = operator.origin[1]() if operator.origin else None
        if operator.origin is None or restriction is None:
            return _of_whole(operator)
        # Only the whole matrix has its variables in a regular order.
        whole, gather = _of_whole(operator.origin[0]), restriction.gather
        modes = None if whole.modes is None else np.column_stack([*map(gather, whole.modes.T)])
        if whole.numbers is None:
            return Nodes(np.zeros(operator.space.local_size, np.int8), None, modes)
        # A mask leaves zeros for the other variables, which so get no field.
        fields = gather(whole.fields.astype(float) - NO_FIELD) + NO_FIELD
        numbers = gather(whole.numbers.astype(float))
        return Nodes(fields.astype(np.int8), numbers.astype(np.int64), modes)


def _of_whole(operator: Operator) -> Nodes:
    space, given = operator.space, operator.block_size
    count, stride = (given, 1) if 1 < given <= np.iinfo(np.int8).max else _layout(operator)
    if count == 1:
        return Nodes(np.zeros(space.local_size, np.int8), None, operator.near_null_space)
    indices = np.arange(space.offset, space.offset + space.local_size)
    fields = (indices // stride % count).astype(np.int8)
    numbers = indices // count if stride == 1 else indices % stride
    return Nodes(fields, numbers, operator.near_null_space)


def _layout(operator: Operator) -> tuple[int, int]:
    """The number of fields, 1 to 3, and the distance between the variables of a node.

    In elasticity and its like, shifting one displacement by a constant exerts no force on the
    others, so a row's couplings to other fields sum to zero. Interpolating across fields would
    lose those shifts, which are the errors that sweeps cannot remove.
    """
    space = operator.space
    counts = [count for count in (2, 3) if space.size and space.size % count == 0]
    if not counts:
        return 1, 1
    sample = np.random.default_rng(0).integers(space.size, size=_SAMPLED_ROWS)
    rows = sample[(space.offset <= sample) & (sample < space.offset + space.local_size)]
    part = operator.local_rows()[rows - space.offset].tocoo()
    for count in counts:
        for stride in (1, space.size // count):
            across = part.data * (rows[part.row] // stride % count != part.col // stride % count)
            total, scale = (np.bincount(part.row, terms) for terms in (across, np.abs(across)))
            if space.count(np.abs(total) < 1e-8 * scale) > _SAMPLED_ROWS / 2:
                return count, stride
    return 1, 1
