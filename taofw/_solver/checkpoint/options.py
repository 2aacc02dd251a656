"""The options of checkpoints."""

import attrs

from taofw._errors import InputError
from taofw._options.declare import Options, option


@attrs.frozen
class CheckpointOptions(Options):
    """Checkpoints."""

    checkpoint: str | None = option(None, "File in which the solve is saved as it goes")
    checkpoint_every: int | None = option(
        None, "Iterations between checkpoints; without it, 10", within="[1, inf)"
    )
    resume: bool = option(False, "Go on from the checkpoint, or start afresh if there is none yet")

    def check(self) -> None:
        if not self.checkpoint and (self.resume or self.checkpoint_every):
            raise InputError("-tao_resume and -tao_checkpoint_every need -tao_checkpoint PATH")
