"""Run docs/tutorial.md, and renew its pictures and the output that it shows."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs" / "tutorial.md"
_CODE_AND_OUTPUT = re.compile(r"^```python\n(.*?)^```\n.*?^```text\n(.*?)^```", re.M | re.S)


def with_output(page: str) -> str:
    """The page, with what each block of code prints in the block of text that follows it."""
    names: dict[str, Any] = {}

    def run(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[1], names)
        return page[match.start() : match.start(2)] + printed.getvalue() + "```"

    return _CODE_AND_OUTPUT.sub(run, page)


if __name__ == "__main__":
    with contextlib.chdir(PAGE.parent):
        PAGE.write_text(with_output(PAGE.read_text()))
