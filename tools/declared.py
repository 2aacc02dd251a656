"""What the pyproject.toml files require, read with the standard library alone."""

import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

try:
    import tomllib
except ImportError:
    sys.exit("taofw needs Python 3.11 or newer; name one with: make PYTHON=python3.12")

ROOT = Path(__file__).resolve().parent.parent
OURS = [ROOT, *sorted(path.parent for path in ROOT.glob("plugins/*/pyproject.toml"))]
EXAMPLES = sorted(path.parent for path in ROOT.glob("examples/*/pyproject.toml"))


class Requirement(NamedTuple):
    name: str
    floor: str
    marker: str
    """The platforms that it is for, from the semicolon on; empty for all."""

    @classmethod
    def parse(cls, text: str) -> "Requirement":
        if not (match := re.fullmatch(r"([\w.-]+) *>= *(\d+(?:\.\d+)*) *(;.*)?", text)):
            sys.exit(f"The requirement {text!r} has no floor to test at; write it name>=version.")
        return cls(re.sub(r"[_.]", "-", match[1].lower()), match[2], match[3] or "")

    def __str__(self) -> str:
        return f"{self.name}>={self.floor}{self.marker}"

    def at_floor(self) -> str:
        return f"{self.name}=={self.floor}{self.marker}"


def numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, version.split(".")))


def pyproject(folder: Path) -> dict[str, Any]:
    return tomllib.loads((folder / "pyproject.toml").read_text(encoding="utf-8"))


def requirements_of(folder: Path) -> list[Requirement]:
    """All that one package needs: to be built, to run, and for its extras."""
    file = pyproject(folder)
    groups = [file["build-system"]["requires"], file["project"].get("dependencies", [])]
    groups += file["project"].get("optional-dependencies", {}).values()
    return [Requirement.parse(text) for group in groups for text in group]


def requirements() -> dict[str, Requirement]:
    """What the checkout needs from outside, by name. A test holds each name to one floor."""
    own = {pyproject(folder)["project"]["name"] for folder in OURS}
    needs = [need for folder in (*OURS, *EXAMPLES) for need in requirements_of(folder)]
    return {need.name: need for need in reversed(needs) if need.name not in own}


def oldest_python() -> str:
    return Requirement.parse("python" + pyproject(ROOT)["project"]["requires-python"]).floor
