"""A problem as a method sees it: NumPy vectors, counted evaluations, no user types."""

import abc
from typing import TYPE_CHECKING

import attrs

from taofw._errors import InputError
from taofw._linalg.operator import Operator
from taofw._linalg.space import Space, Vector
from taofw._problem.box import Box
from taofw._problem.counters import Counters
from taofw._problem.metric import Metric
from taofw._problem.point import Point
from taofw._problem.precision import Precision

if TYPE_CHECKING:
    from taofw._problem.quadratic import QuadraticProblem


@attrs.frozen(kw_only=True)
class Traits:
    """What is known of a problem before any evaluation; the same on every rank."""

    problem_class: str = "minimization"
    """The name of its class."""
    size: int
    bounded: bool
    complementarity: bool = False
    quadratic: bool = False
    """Posed by a matrix and a linear term."""
    sparse: bool = False
    """Quadratic, with an assembled sparse matrix."""
    has_gradient: bool = True
    has_hessian: bool = True
    """The user gave the Hessian or Jacobian, its products or sparsity, or asked for differences."""
    has_inner_product: bool = False

    @property
    def symmetric(self) -> bool:
        """Whether the matrix of `Problem.hessian` is."""
        return not self.complementarity


class Problem(abc.ABC):
    """Minimize f, or solve the complementarity problem of F, in a box.

    F takes the place of the gradient and its Jacobian that of the Hessian. A solver keeps its
    problem for re-solves: `space` and `traits` stay, the other attributes are replaced.
    """

    box: Box
    traits: Traits
    start: Point
    """The evaluated start, inside the box. A method's state takes over its arrays."""

    def __init__(self, space: Space, ledger: Counters) -> None:
        self.space = space
        self.counters = self.ledger = ledger  # Released programs know it by the second name.
        self.metric = Metric(space)
        self.precision = Precision()

    @abc.abstractmethod
    def evaluate(self, point: Point, gradient: bool = True) -> None:
        """Set `point.fun` for `point.x`, and the gradient if it is wanted or comes with it.

        `fun` is inf if a value is not finite, and otherwise 0 in a complementarity problem.
        """

    def complete(self, point: Point) -> None:
        """Add the gradient to an evaluated point that lacks it."""
        if not point.has_gradient:
            self.evaluate(point)

    @abc.abstractmethod
    def hessian(self, point: Point) -> Operator:
        """The Hessian at a complete point, valid until the next call."""

    def quadratic(self) -> "QuadraticProblem":
        """The problem as a quadratic, for `Method.start`, with a matrix checked for symmetry.

        Callbacks are expanded once about the start; the core checks the answer against them.
        """
        raise InputError("this problem has no quadratic form: use a method of its own class")

    def slope(self, point: Point) -> Vector:
        """The gradient of `fun` within `face(point)`, to be read only."""
        return point.gradient

    def face(self, point: Point) -> Box:
        """The bounds within which the objective is smooth around `point`."""
        return self.box

    def gnorm(self, point: Point, interior: bool = False) -> float:
        """The measure of optimality; an `interior` one is continuous at the bounds."""
        box = self.face(point)
        residual = box.natural_residual if interior else box.projected_gradient
        return self.metric.dual_norm(residual(point.x, self.slope(point)))

    def violation(self, point: Point) -> float:
        """How far `point` is from satisfying the constraints other than bounds."""
        return 0.0

    def gradient_error(self, point: Point) -> Vector | float:
        """How far each entry of the gradient may be off because it is a finite difference."""
        return 0.0
