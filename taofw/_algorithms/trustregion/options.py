"""The option that all trust-region methods share."""

import attrs

from taofw._options.declare import Options, option


@attrs.frozen
class TrustOptions(Options):
    """The trust region."""

    trust0: float | None = option(
        None,
        "First trust-region radius; without it, 100 in tao_nls and tao_ntr, and in tao_tron a "
        "length that suits the problem",
        within="(0, inf)",
    )
