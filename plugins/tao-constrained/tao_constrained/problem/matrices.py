"""Hessians as differences and as sums, and the rows of a matrix."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from taofw.plugin import MatrixFree, Operator, Point, ProblemClass, Vector, directional_derivative


def differenced(
    problem: ProblemClass, point: Point, field: Callable[[Vector], Vector], precision: float
) -> Operator:
    """The derivative of `field`, by differences within the box."""
    x, base, box, space = point.x.copy(), field(point.x), problem.box, problem.space
    sizes = np.where(x == 0, 1.0, np.abs(x)) if problem.x_scale is None else problem.x_scale
    # The field may be a difference itself, with two thirds of the digits.
    longest = precision ** (1 / 3) * sizes

    def multiply(v: Vector) -> Vector:
        return directional_derivative(lambda y: field(y) - base, box, x, v, longest)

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
    return matrix.local_rows() if matrix.dense is None else matrix.dense


def dense(rows: Any) -> Vector:
    array: Vector = rows.toarray() if scipy.sparse.issparse(rows) else rows
    return array
