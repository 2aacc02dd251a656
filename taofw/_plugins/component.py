"""What all exchangeable parts of a solver have in common."""

from typing import TYPE_CHECKING, Any, ClassVar

from taofw._options.declare import Options

if TYPE_CHECKING:
    from taofw._plugins.setup import Setup


class Component:
    """A part of a solver. Its constructor reads its options and allocates its workspace.

    It lives on through re-solves of problems of the same size, so it must look up
    `self.problem.box` and `self.problem.metric` anew in each solve.
    """

    option_classes: ClassVar[tuple[type[Options], ...]] = ()
    """The options that it reads, for `-help` and the docs."""

    memory: Any = None
    """An attrs record of what it carries from one iteration to the next; checkpoints hold it."""

    _depth = 0
    """How many components it lies within."""

    def __init__(self, setup: "Setup") -> None:
        self.problem = setup.problem
        self.space = setup.problem.space

    def reset(self, recycle: bool) -> None:
        """Called before each solve. With `recycle`, what the last one learnt may be kept."""

    def describe(self) -> str:
        """What `TaoView` should say beyond the component's name and options."""
        return ""
