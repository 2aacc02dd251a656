"""Hessians as differences and as sums, and the rows of a matrix."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from taofw.plugin import MatrixFree, Operator, Point, ProblemClass, Vector


def differenced(
    problem: ProblemClass, point: Point, field: Callable[[Vector], Vector], precision: float
) -> Operator:
    """The derivative of `field`, by differences within the box."""
    x, base, box, space = point.x.copy(), field(point.x), problem.box, problem.space
    sizes = np.where(x == 0, 1.0, np.abs(x)) if problem.x_scale is None else problem.x_scale
    # The field may be a difference itself, with two thirds of the digits.
    longest = precision ** (1 / 3) * sizes
    above, below = box.upper - x, x - box.lower
    longest = np.minimum(longest, np.maximum(above, below))

    def multiply(v: Vector) -> Vector:
        v, product = v * (longest > 0), space.zeros()
        reach = space.max(np.abs(v) / np.where(longest > 0, longest, 1.0))
        move = v / (reach or 1.0)
        ahead = np.where(move > 0, above, below) >= np.abs(move)
        for sign, part in ((1.0, move * ahead), (-1.0, move * ~ahead)):
            if space.any(part != 0):
                product += sign * reach * (field(box.project(x + sign * part)) - base)
        return product

    return MatrixFree(space, multiply, multiply)


def total_of(problem: ProblemClass, parts: Sequence[Operator]) -> Operator:
    if len(parts) == 1:
        return parts[0]
    if not all(part.has_entries for part in parts):

        def multiply(v: Vector) -> Vector:
            return sum((part.multiply(v) for part in parts), problem.space.zeros())

        return MatrixFree(problem.space, multiply, multiply)
    rows = [rows_of(part) for part in parts]
    if all(part.is_sparse for part in parts):
        return problem.backend.assemble(sum(rows[1:], rows[0]), symmetrize=False)
    return problem.backend.assemble(sum(map(dense, rows)), symmetrize=False)


def rows_of(matrix: Operator) -> Any:
    """This rank's rows to be read only: a dense array if that is how they are held, else CSR."""
    held = getattr(matrix, "matrix", None)
    return held if isinstance(held, np.ndarray) else matrix.local_rows()


def dense(rows: Any) -> Vector:
    array: Vector = rows.toarray() if scipy.sparse.issparse(rows) else rows
    return array
