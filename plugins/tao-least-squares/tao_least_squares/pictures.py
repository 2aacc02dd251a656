"""The panels of a fit's picture."""

from typing import Any

import numpy as np

from taofw import InputError
from taofw.plugin import Vector

_BLUE, _ORANGE = "#1f5fa8", "#e8743b"  # Those of the core's pictures.
_FEW = 2000  # More points than this are drawn small, and as pixels.


def draw_fit(t: Any, y: Any, residual: Vector, axes: Any) -> None:
    t, y = np.asarray(t), np.asarray(y)
    if not t.shape == y.shape == residual.shape:
        raise InputError(
            f"measurements must be a pair (t, y) with one entry for each of the {residual.size} "
            f"residuals, not of shapes {t.shape} and {y.shape}"
        )
    order = np.argsort(t)
    axes.plot(t, y, label="data", **_dots(t.size))
    axes.plot(t[order], (y + residual)[order], color=_ORANGE, label="fit")
    axes.set(title="Data and fit", xlabel="t")
    axes.legend(fontsize="small")


def draw_residuals(t: Any, residual: Vector, axes: Any) -> None:
    axes.plot(np.arange(residual.size) if t is None else t, residual, **_dots(residual.size))
    axes.axhline(0.0, color=_ORANGE, linewidth=1)
    axes.set(title="Residuals", xlabel="index" if t is None else "t")


def _dots(count: int) -> dict[str, Any]:
    size = 4 if count <= _FEW else 0.5
    return {"color": _BLUE, "marker": ".", "linestyle": "", "ms": size, "rasterized": count > _FEW}
