"""Which monitors the options ask for."""

import attrs

from taofw._options.declare import Options, option


@attrs.frozen
class MonitorOptions(Options):
    """What a solve shows."""

    monitor: bool = option(False, "Print a line for each iteration")
    smonitor: bool = option(
        False, "Print a line with few digits for each iteration", aliases=("tao_monitor_short",)
    )
    monitor_type: str | None = option(None, "Names of installed monitors, separated by commas")
    view: bool = option(False, "Print what `TaoView` shows when the solve ends")

    def names(self) -> list[str]:
        switched = {"lines": self.monitor, "short": self.smonitor}
        listed = [name for name in (self.monitor_type or "").split(",") if name.strip()]
        return list(dict.fromkeys([name for name, on in switched.items() if on] + listed))
