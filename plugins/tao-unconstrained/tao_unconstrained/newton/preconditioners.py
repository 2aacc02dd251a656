"""The Newton methods' own preconditioners: none, ahess and bfgs.

Where a Hessian has no diagonal to read, the inner product takes the diagonal's place.
"""

import attrs
import numpy as np

from taofw import InputError
from taofw.plugin import EPSILON, Lbfgs, Operator, Options, Preconditioner, Setup, Vector

PRECONDITIONERS = (
    "Preconditioner: none, ahess, bfgs, petsc, icc, amg, or another; auto is bfgs until a sparse "
    "system proves hard, and then chooses by observation"
)


@attrs.frozen
class ScaleOptions(Options):
    """Base of the option that picks the start of the bfgs preconditioner."""

    bfgs_scale_type: str


class RieszMap(Preconditioner):
    """No preconditioning beyond the problem's inner product."""

    def prepare(self, operator: Operator) -> None:
        pass

    def apply(self, residual: Vector) -> Vector:
        return self.problem.metric.riesz(residual)


class AbsoluteDiagonal(RieszMap):
    """Division by the absolute diagonal of the Hessian."""

    _diagonal: Vector | None = None

    def scale_by(self, hessian: Operator, shift: Vector | float) -> None:
        """Take the diagonal from `hessian`, which the method perturbs by `shift`."""
        self._diagonal = _positive_diagonal(hessian, 0.0)

    def apply(self, residual: Vector) -> Vector:
        return super().apply(residual) if self._diagonal is None else residual / self._diagonal


class Secant(AbsoluteDiagonal):
    """The limited-memory BFGS matrix of the method's steps, on a start that `scale_type` names."""

    def __init__(self, setup: Setup, scale_type: str) -> None:
        super().__init__(setup)
        self.matrix = setup.build(Lbfgs, label="limited-memory matrix")
        self._scale_type = scale_type

    def scale_by(self, hessian: Operator, shift: Vector | float) -> None:
        if self._scale_type != "bfgs":
            perturbed = self._scale_type == "phess"
            self._diagonal = _positive_diagonal(hessian, shift if perturbed else 0.0)

    def apply(self, residual: Vector) -> Vector:
        return self.matrix.solve(residual, diagonal=self._diagonal)


def build(setup: Setup, name: str, scaling: type[ScaleOptions]) -> Preconditioner:
    """One of these, or else an installed one."""
    label = f"preconditioner: {name}"
    if name == "bfgs":
        scale_type = setup.read(scaling).bfgs_scale_type
        # A diagonal would undo what an inner product is given for: independence of the mesh.
        if setup.problem.traits.has_inner_product and not setup.given(
            f"{scaling.prefix}_bfgs_scale_type"
        ):
            scale_type = "bfgs"
        return setup.build(Secant, scale_type, label=f"{label}, scaled by {scale_type}")
    own = {"none": RieszMap, "ahess": AbsoluteDiagonal}.get(name)
    if own:
        return setup.build(own, label=label)
    try:
        return setup.preconditioner(name)
    except InputError as error:
        if not str(error).startswith("there is no"):
            raise
        raise InputError(f"{error}; the Newton methods also take ahess and bfgs") from None


def _positive_diagonal(hessian: Operator, shift: Vector | float) -> Vector | None:
    diagonal = hessian.preconditioning.diagonal()
    if diagonal is None:
        return None
    size = np.abs(diagonal + shift)
    largest = hessian.space.max(size)
    # An entry that vanishes says nothing about the scale of its variable.
    return np.where(size > EPSILON**2 * largest, size, largest) if 0 < largest < np.inf else None
