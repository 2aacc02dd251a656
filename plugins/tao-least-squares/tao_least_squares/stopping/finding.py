"""What the default test has found at a point."""

from typing import NamedTuple

from taofw.plugin import Vector


class Finding(NamedTuple):
    """A `message` without `solved` says why x is no solution."""

    solved: bool = False
    message: str = ""
    lower: Vector | None = None
    """A better point, if a probe came upon one."""
    retry: bool = False
    """Whether the Jacobian or the noise is now better known, so that a method may get further."""
