"""Pictures of gnorm as a solve goes on."""

from typing import Any

import numpy as np

from taofw._io.plots.figure import BLUE, count_along, new_figure, save
from taofw._linalg.space import Vector
from taofw._problem.result import Result


def plot_comparison(histories: dict[str, Any], seconds: dict[str, list[float]], file: Any) -> Any:
    """Each method's gnorm, against its iterations and against the `seconds` at which they ended."""
    figure = new_figure(2.4, file)
    by_iteration, by_time = figure.subplots(1, 2, sharey=True)
    for number, (name, history) in enumerate(histories.items()):
        style = {"color": f"C{number}", "linestyle": "-" if number < 10 else "--"}
        _draw_gnorm(by_iteration, history.nit, history.gnorm, label=name, **style)
        _draw_gnorm(by_time, seconds[name], history.gnorm, **style)
    longest = max((len(history) for history in histories.values()), default=1)
    if longest > 50:
        by_iteration.set_xscale("symlog", linthresh=1, linscale=0.3)
        by_iteration.xaxis.set_major_formatter("{x:g}")
    else:
        count_along(by_iteration.xaxis)
    by_iteration.set(xlabel="iteration", ylabel="gnorm")
    by_iteration.set_xlim(left=0)
    by_time.set(xlabel="seconds", xscale="log")
    figure.legend(loc="outside right upper", frameon=False)
    save(figure, file)
    return figure


def draw_history(axes: Any, result: Result) -> None:
    _draw_gnorm(axes, result.history.nit, result.history.gnorm, color=BLUE)
    outcome = "converged" if result.success else "did not converge"
    axes.set(title=f"{result.method} {outcome}", xlabel="iteration", ylabel="gnorm")
    count_along(axes.xaxis)
    note = f"f = {result.fun:.10g}\ngnorm = {result.gnorm:.2g}"
    axes.text(0.03, 0.03, note, transform=axes.transAxes, fontsize="small", va="bottom")


def _draw_gnorm(axes: Any, abscissa: Any, gnorm: Vector, **style: Any) -> None:
    # A logarithmic axis has no zero: an exact answer is drawn at the level of rounding.
    positive = gnorm[(gnorm > 0) & np.isfinite(gnorm)]
    floor = min(1e-16 * positive.max(), positive.min()) if positive.size else 1e-16
    marker = "o" if len(gnorm) <= 40 else ""
    axes.plot(abscissa, np.maximum(gnorm, floor), marker=marker, markersize=3.5, **style)
    axes.set_yscale("log")
    axes.grid(True, color="0.9")
    axes.spines[["top", "right"]].set_visible(False)
