"""Checkpoints."""

import attrs

from taofw._options.declare import Options


@attrs.frozen
class CheckpointOptions(Options):
    """Checkpoints."""
