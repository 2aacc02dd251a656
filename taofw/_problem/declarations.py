"""What a method declares about itself, for a problem class to judge."""

import enum
from typing import Any, ClassVar, Protocol


class Solves(enum.Enum):
    """The widest built-in class of problems that a method solves."""

    UNCONSTRAINED = "unconstrained minimization"
    BOUNDED = "minimization with or without bounds"
    QUADRATIC = "convex quadratic programs with or without bounds"
    COMPLEMENTARITY = "mixed complementarity problems"


class Needs(enum.IntEnum):
    """The highest derivative that a method needs. The Jacobian of F counts as a Hessian."""

    FUNCTION = 0
    GRADIENT = 1
    HESSIAN = 2


class Declared(Protocol):
    """A `Method`, or its class, which explains these."""

    solves: ClassVar[Any]
    needs: ClassVar[Needs]
    feasible: ClassVar[bool]
    interior: ClassVar[bool]
    inner_products: ClassVar[Any]

    @staticmethod
    def objection(problem: Any, name: str) -> str | None: ...

    def place_start(self, problem: Any) -> bool: ...


def solved_by(method: Declared) -> tuple[Solves | str, ...]:
    """All that a method solves, its own class first."""
    return method.solves if isinstance(method.solves, tuple) else (method.solves,)
