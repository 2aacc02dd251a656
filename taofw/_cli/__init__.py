"""The `taofw` command."""

from taofw._cli.entry import main

__all__ = ["main"]
