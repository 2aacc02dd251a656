"""The options of finite differences and derivative checks."""

from typing import Literal

import attrs

from taofw._errors import InputError
from taofw._options.declare import Options, option

DENSE_LIMIT = 5000
"""The most variables for which a dense matrix of derivatives (200 MB) is built."""


@attrs.frozen
class DifferenceOptions(Options):
    """Finite differences and derivative checks."""

    fdgrad: bool = option(False, "Approximate the gradient by differences, even if it is given")
    fdgrad_type: Literal["central", "forward"] = option(
        "central", "Formula for the gradient: 2 evaluations a variable, or 1 and half the digits"
    )
    fd: bool = option(
        False,
        f"Approximate the Hessian or Jacobian by a dense matrix (up to {DENSE_LIMIT} variables)",
    )
    fd_coloring: bool = option(
        False, "Approximate the Hessian or Jacobian by a sparse matrix of the given pattern"
    )
    fd_products: bool = option(
        False, "Approximate only the products of the Hessian or Jacobian with vectors"
    )
    fd_order: int | None = option(
        None,
        "Approximate the Hessian or Jacobian to this order; 2 costs twice 1",
        within="[1, 2]",
    )
    test_gradient: bool = option(False, "Compare the gradient with differences at the start")
    test_hessian: bool = option(
        False,
        "Compare the Hessian or Jacobian with differences at the start",
        aliases=("tao_test_jacobian",),
    )

    @property
    def for_matrix(self) -> bool:
        return self.fd or self.fd_coloring or self.fd_products or self.fd_order is not None

    def check(self) -> None:
        if self.fd + self.fd_coloring + self.fd_products > 1:
            raise InputError("choose one of -tao_fd, -tao_fd_coloring and -tao_fd_products")
