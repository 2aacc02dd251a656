"""What the choice of a method depends on."""

import attrs

from taofw.plugin import Traits


@attrs.frozen(kw_only=True)
class ConstrainedTraits(Traits):
    """`has_hessian` is of the objective alone."""

    rows: int
    linear: bool
    """Whether every constraint is given by a matrix."""
    matrix_free: bool
    """Whether a Jacobian, or the matrix of a quadratic, is known only by its products."""
