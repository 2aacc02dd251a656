"""What a solver for Newton's equations on a face is: on the unknowns that no bound holds."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

from taofw._linalg.space import Mask, Vector


class SlopeError(NamedTuple):
    """How far the slope may be off."""

    entrywise: Vector
    samples: Sequence[Vector] = ()
    """Of a further error in the entries of x, which is correlated among them."""


class Correction(NamedTuple):
    """A solution of Newton's equations. Vectors are like z."""

    step: Vector
    significant: Vector
    """The step without what the error of the slope explains."""
    uncertainty: Vector
    """What that error, and an iteration that ended early, may add to the step."""
    image: Vector
    """The matrix times the step."""
    is_complete: bool = True
    is_ray: bool = False
    """Whether no curvature opposes a part of the slope, so that the step should be longer still."""


class FaceSolver(abc.ABC):
    """Its directions are like x, and keep the active constraints to first order."""

    free: Mask
    is_exact = False
    """Whether every entry of a step is accurate, and another step costs little."""
    is_singular = False
    downhill: Vector | None = None
    """A direction of negative curvature."""

    @abc.abstractmethod
    def solve(self, rhs: Vector, error: SlopeError, rtol: float, enough: Vector) -> Correction:
        """An iteration may leave the share `rtol` of the step, or as much as `enough` in x."""

    @abc.abstractmethod
    def weak_directions(self) -> list[Vector]:
        """Some along which the last solve left x undetermined, or nearly so."""

    @abc.abstractmethod
    def weak_part(self, move: Vector) -> Vector:
        """The part of a `move` in those directions."""
