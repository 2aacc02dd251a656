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
    progress: bool = option(
        False, "Show progress: one live line on a terminal, a line a second in a pipe or log"
    )
    history: str | None = option(
        None, "File that gets a record for each iteration: JSON Lines if named *.jsonl, else CSV"
    )
    monitor_type: str | None = option(None, "Names of installed monitors, separated by commas")
    view: bool = option(False, "Print what `TaoView` shows when the solve ends")

    def names(self) -> list[str]:
        switched = {
            "lines": self.monitor,
            "short": self.smonitor,
            "progress": self.progress,
            "history": self.history is not None,
        }
        listed = (self.monitor_type or "").lower().replace(",", " ").split()
        return list(dict.fromkeys([name for name, on in switched.items() if on] + listed))
