"""A linear map between two spaces, such as the Jacobian of m residuals in n variables."""

import functools
from typing import Any

import numpy as np

from taofw._errors import InputError
from taofw._linalg.operator import Apply
from taofw._linalg.space import Space, Vector


class LinearMap:
    """An m x n matrix from `domain` to `range`, each spread over the ranks in its own way.

    `rows` are this rank's, with global column indices: a dense or CSR array to be read only, or
    None if the matrix is known only by its products. Those are collective, and return new arrays.
    """

    def __init__(
        self, range: Space, domain: Space, multiply: Apply, transposed: Apply, rows: Any = None
    ) -> None:
        self.range, self.domain, self.rows = range, domain, rows
        self.multiply, self.multiply_transposed = multiply, transposed
        self.has_entries = rows is not None
        self.is_sparse = self.has_entries and not isinstance(rows, np.ndarray)

    def exported(self) -> Any:
        """The matrix in the user's type; None if it has no entries. It does not communicate."""
        return self.rows

    def estimated_magnitudes(self) -> "LinearMap":
        """|A| from below, for products with vectors that are not negative."""
        return LinearMap(
            self.range,
            self.domain,
            functools.partial(sketch, self.domain, self.multiply),
            functools.partial(sketch, self.range, self.multiply_transposed),
        )

    def normal_rows(self, weights: Vector) -> Any:
        """This rank's rows of Aᵀ diag(weights) A, for `Backend.assemble`. It needs the entries."""
        if not self.is_sparse:
            return self.rows.T @ (weights[:, None] * self.rows)
        weighted = self.rows.copy()
        weighted.data *= np.repeat(weights, np.diff(weighted.indptr))
        return self.rows.T.tocsr() @ weighted


def sketch(space: Space, product: Apply, v: Vector) -> Vector:
    """|A| v from products with random signs. In one alone, the terms of a row may cancel."""
    noises = map(space.noise, (21, 22, 23))
    products = np.array([product(v * (n + np.sign(n)) / 2) for n in noises])
    return np.asarray(np.abs(products).max(axis=0), dtype=np.float64)


def require_shape(shape: tuple[int, ...], range: Space, domain: Space, name: str) -> None:
    needed = (range.size, domain.size)
    if tuple(shape) != needed:
        hint = "; it seems to be transposed" if tuple(shape) == needed[::-1] else ""
        raise InputError(
            f"{name} has shape {tuple(shape)}, but {range.size} values of {domain.size} "
            f"variables need {needed}{hint}"
        )


def no_transpose(name: str) -> Apply:
    def refuse(v: Vector) -> Vector:
        raise InputError(f"{name} is matrix-free and has no product with its transpose: add one")

    return refuse
