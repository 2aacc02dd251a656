"""Matplotlib's figures: making and saving them, and the style that all share."""

import importlib
import os
from pathlib import Path
from typing import Any

from taofw._errors import InputError, TaoError
from taofw._io.files.output import replacing, require_writable

BLUE = "#1f5fa8"

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_PANEL_INCHES = (4.4, 3.9)  # Three panels side by side fit a laptop's screen.


def require_picture_file(path: Path) -> None:
    """Refuse, before any work, a picture that could not be drawn or saved."""
    require_writable(path)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name must tell the format: {', '.join(_SUFFIXES)}")
    matplotlib("figure")


def matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise TaoError(
            "pictures need matplotlib, which is taofw's extra [plot]: pip install matplotlib"
        ) from None


def new_figure(panels: float, file: Any) -> Any:
    if isinstance(file, str | os.PathLike):
        require_picture_file(Path(file).expanduser())
    width, height = _PANEL_INCHES
    settings = {"figsize": (width * max(panels, 1.3), height), "layout": "constrained"}
    # Only a figure that is to be shown needs pyplot, and with it a display.
    make = matplotlib("pyplot").figure if file is None else matplotlib("figure").Figure
    return make(**settings)


def save(figure: Any, file: Any) -> None:
    if isinstance(file, str | os.PathLike):
        path = Path(file).expanduser()
        with replacing(path) as stream:
            figure.savefig(stream, format=path.suffix[1:].lower(), dpi=110)
    elif file is not None:
        figure.savefig(file)


def count_along(axis: Any, most: int = 6) -> None:
    locator = matplotlib("ticker").MaxNLocator
    axis.set_major_locator(locator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
