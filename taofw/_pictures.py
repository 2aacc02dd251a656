"""Pictures of results. Matplotlib is optional, and imported when one is drawn."""

import importlib
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from taofw._errors import InputError, TaoError
from taofw._files.output import replacing, require_writable
from taofw._linalg.space import Mask, Vector

if TYPE_CHECKING:
    from taofw._problem.result import Result

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_MAP_POINTS, _SURFACE_POINTS, _CURVE_POINTS = 600, 160, 4000
_PANEL_INCHES = (4.4, 3.9)
_BLUE, _GREY, _ORANGE = "#1f5fa8", "#c4c4c4", "#e8743b"
_AT_LOWER, _AT_UPPER = "at the lower bound", "at the upper bound"
_COLOURS = {_AT_LOWER: _GREY, _AT_UPPER: _ORANGE}


@attrs.frozen(eq=False)
class _Field:
    """A solution on a line or a plane of its grid, thinned to what a picture can show."""

    indices: list[Any]
    """The grid indices along each axis that were kept."""
    x: Vector
    lower: Vector
    upper: Vector
    active: dict[str, Mask]
    shares: dict[str, float]
    """Of all the variables, not of those that were kept."""
    title: str


def require_picture_file(path: Path) -> None:
    """Refuse, before any work, a picture that could not be drawn or saved."""
    require_writable(path)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name must tell the format: {', '.join(_SUFFIXES)}")
    _matplotlib("figure")


def plot_result(result: "Result", file: Any) -> Any:
    """The figure of `Result.plot`. Under MPI all ranks call it, and the first one draws."""
    space, figure = result._box.space, None
    field = None if result._grid is None else _sample(result)
    with space.together():
        if space.rank == 0:
            panels = 1 if field is None else 1 + field.x.ndim
            figure = _figure(panels, file)
            if field is not None and field.x.ndim == 1:
                _draw_curve(figure.add_subplot(1, 2, 1), field)
            elif field is not None:
                _draw_surface(figure.add_subplot(1, 3, 1, projection="3d"), field)
                _draw_map(figure.add_subplot(1, 3, 2), field)
            _draw_history(figure.add_subplot(1, panels, panels), result)
            _save(figure, file)
    return figure


def plot_comparison(histories: dict[str, Any], seconds: dict[str, list[float]], file: Any) -> Any:
    """Each method's gnorm, against its iterations and against the `seconds` at which they ended."""
    figure = _figure(2.4, file)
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
        _count_along(by_iteration.xaxis)
    by_iteration.set(xlabel="iteration", ylabel="gnorm")
    by_iteration.set_xlim(left=0)
    by_time.set(xlabel="seconds", xscale="log")
    figure.legend(loc="outside right upper", frameon=False)
    _save(figure, file)
    return figure


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise TaoError(
            "pictures need matplotlib, which is taofw's extra [plot]: pip install matplotlib"
        ) from None


def _figure(panels: float, file: Any) -> Any:
    if isinstance(file, str | os.PathLike):
        require_picture_file(Path(file).expanduser())
    width, height = _PANEL_INCHES
    settings = {"figsize": (width * max(panels, 1.3), height), "layout": "constrained"}
    # Only a figure that is to be shown needs pyplot, and with it a display.
    make = _matplotlib("pyplot").figure if file is None else _matplotlib("figure").Figure
    return make(**settings)


def _save(figure: Any, file: Any) -> None:
    if isinstance(file, str | os.PathLike):
        path = Path(file).expanduser()
        with replacing(path) as stream:
            figure.savefig(stream, format=path.suffix[1:].lower(), dpi=110)
    elif file is not None:
        figure.savefig(file)


def _sample(result: "Result") -> _Field:
    box, space, grid = result._box, result._box.space, tuple(result._grid or ())
    if math.prod(grid) != space.size:
        raise InputError(f"the grid {grid} does not have the problem's {space.size} points")
    shape = [length for length in grid if length > 1] or [1]
    most = _CURVE_POINTS if len(shape) == 1 else _MAP_POINTS
    middle = [length // 2 for length in shape[:-2]]
    indices = [_spread(length, most) for length in shape[-2:]]
    kept = np.ravel_multi_index(np.ix_(*([i] for i in middle), *indices), shape).ravel()
    mine = kept[(kept >= space.offset) & (kept < space.offset + space.local_size)] - space.offset

    def shown(values: Any) -> Any:
        return np.concatenate(space.gather(values[mine])).reshape([len(axis) for axis in indices])

    x = _local_entries(result.x)
    # Interior and semismooth methods end near their bounds, where the gradient presses x on.
    pressed = x - _local_entries(result.jac) if result.success and result.jac is not None else x
    at_lower = np.fmin(x, pressed) <= box.lower
    masks = {_AT_LOWER: at_lower, _AT_UPPER: (np.fmax(x, pressed) >= box.upper) & ~at_lower}
    shares = {label: space.count(mask) / space.size for label, mask in masks.items()}
    return _Field(
        indices=indices,
        x=shown(x),
        lower=shown(box.lower),
        upper=shown(box.upper),
        active={label: shown(mask) for label, mask in masks.items() if shares[label]},
        shares=shares,
        title=f"Solution, slice [{', '.join(map(str, middle))}, :, :]" if middle else "Solution",
    )


def _local_entries(vector: Any) -> Vector:
    return np.asarray(getattr(vector, "array_r", vector))


def _spread(length: int, most: int) -> Any:
    return np.linspace(0, length - 1, min(length, most)).round().astype(int)


def _draw_curve(axes: Any, field: _Field) -> None:
    (index,) = field.indices
    axes.plot(index, field.x, color=_BLUE, marker="." if index.size < 40 else "", label="x")
    limits = axes.get_ylim()  # A distant bound must not flatten the solution.
    for label, bound, dashes in (("lower", field.lower, "--"), ("upper", field.upper, ":")):
        if np.isfinite(bound).any():
            axes.plot(index, bound, dashes, color="0.3", linewidth=1, label=f"{label} bound")
    for label, mask in field.active.items():
        cells = np.add.outer(index, (-0.5, 0.5)).ravel()
        name = f"{label} ({field.shares[label]:.0%})"
        style = {"color": _COLOURS[label], "alpha": 0.45, "linewidth": 0, "label": name}
        axes.fill_between(cells, *limits, where=np.repeat(mask, 2), **style)
    axes.set(title=field.title, xlabel="grid index", ylim=limits)
    _count_along(axes.xaxis)
    axes.legend(fontsize="small")


def _colours(field: _Field) -> tuple[Any, Any]:
    """The scale of the free variables' colours, and each point's colour."""
    scale = _matplotlib("cm").ScalarMappable(cmap="viridis")
    colours = scale.to_rgba(field.x)
    for label, mask in field.active.items():
        colours[mask] = _matplotlib("colors").to_rgba(_COLOURS[label])
    return scale, colours


def _draw_surface(axes: Any, field: _Field) -> None:
    rows, columns = (_spread(len(axis), _SURFACE_POINTS) for axis in field.indices)
    kept = np.ix_(rows, columns)
    across, along = np.meshgrid(field.indices[1][columns], field.indices[0][rows])
    axes.plot_surface(
        *(across, along, field.x[kept]),
        facecolors=_colours(field)[1][kept],
        rstride=1,
        cstride=1,
        linewidth=0.3,
        lightsource=_matplotlib("colors").LightSource(azdeg=200, altdeg=60),
        rasterized=True,
    )
    axes.view_init(elev=26, azim=-72)
    axes.set_box_aspect((4, 4, 2.8), zoom=1.08)
    axes.set_title(field.title)
    axes.tick_params(labelsize="small", pad=0)
    for axis in (axes.xaxis, axes.yaxis):
        _count_along(axis, 4)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color("white")
    axes.grid(False)


def _draw_map(axes: Any, field: _Field) -> None:
    scale, colours = _colours(field)
    rows, columns = field.indices
    extent = (-0.5, columns[-1] + 0.5, -0.5, rows[-1] + 0.5)
    axes.imshow(colours, origin="lower", extent=extent, aspect="auto")
    if np.ptp(field.x) > 0:
        axes.contour(columns, rows, field.x, levels=_levels(field.x), colors="w", linewidths=0.4)
    axes.figure.colorbar(scale, ax=axes, pad=0.02)
    axes.set(title="Active set" if field.active else "Contours", xlabel="grid index")
    _count_along(axes.xaxis)
    _count_along(axes.yaxis)
    patch = _matplotlib("patches").Patch
    keys = [
        patch(color=_COLOURS[label], label=f"{label} ({field.shares[label]:.0%})")
        for label in field.active
    ]
    if keys:
        axes.set_xlabel("")
        place = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.06), "ncols": 2}
        axes.legend(handles=keys, fontsize="small", frameon=False, columnspacing=1, **place)


def _levels(x: Vector) -> Vector:
    return np.unique(np.linspace(x.min(), x.max(), 10)[1:-1])


def _draw_history(axes: Any, result: "Result") -> None:
    _draw_gnorm(axes, result.history.nit, result.history.gnorm, color=_BLUE)
    outcome = "converged" if result.success else "did not converge"
    axes.set(title=f"{result.method} {outcome}", xlabel="iteration", ylabel="gnorm")
    _count_along(axes.xaxis)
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


def _count_along(axis: Any, most: int = 6) -> None:
    locator = _matplotlib("ticker").MaxNLocator
    axis.set_major_locator(locator(most, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
