"""A record for each iteration in a file, written at once so that it can be followed."""

from pathlib import Path
from typing import TextIO

from taofw._errors import InputError
from taofw._io.files.output import json_text, require_writable, writing
from taofw._io.monitors.selection import MonitorOptions
from taofw._plugins.monitor import Monitor
from taofw._plugins.setup import Setup
from taofw._problem.result import Result, Status

_COLUMNS = ("nit", "fun", "gnorm", "cnorm", "step_length", "radius", "nfev", "seconds")


class History(Monitor):
    """A CSV or JSON Lines record for each iteration, in the file that -tao_history names."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        name = setup.read(MonitorOptions).history
        if name is None:
            raise InputError("the history monitor needs a file: give -tao_history FILE")
        self._path = Path(name).expanduser()
        self._as_json = self._path.suffix.lower() in (".jsonl", ".ndjson")
        self._file: TextIO | None = None
        with self.space.together():
            if self._path.suffix.lower() == ".json":
                raise InputError(
                    f"{name}: the history is JSON Lines or CSV; name it .jsonl or .csv"
                )
            if self.space.rank == 0:
                require_writable(self._path)

    def iteration(self, status: Status) -> None:
        if self.space.rank != 0:
            return
        record = {name: getattr(status, name) for name in _COLUMNS}
        line = json_text(record) if self._as_json else ",".join(map(str, record.values()))
        with writing(self._path):
            if self._file is None:
                # A solve that resumes from a checkpoint goes on with its file.
                self._file = self._path.open("a" if status.nit else "w", encoding="utf-8")
                if not self._as_json and not (status.nit and self._path.stat().st_size):
                    print(",".join(_COLUMNS), file=self._file)
            print(line, file=self._file, flush=True)

    def finish(self, result: Result) -> None:
        file, self._file = self._file, None
        if file is not None:
            with writing(self._path):
                file.close()

    def describe(self) -> str:
        return str(self._path)
