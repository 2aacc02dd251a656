"""The picture of a result: its solution and active set, beside its convergence."""

from typing import Any

import numpy as np

from taofw._io.plots.convergence import draw_history
from taofw._io.plots.field import AT_LOWER, AT_UPPER, Field, sample, spread
from taofw._io.plots.figure import BLUE, count_along, matplotlib, new_figure, save
from taofw._linalg.space import Vector
from taofw._problem.result import Result

_SURFACE_POINTS = 160  # Along an axis; Matplotlib draws each facet by itself, which is slow.
_COLOURS = {AT_LOWER: "#c4c4c4", AT_UPPER: "#e8743b"}  # Apart also when printed in grey.


def plot_result(result: Result, file: Any) -> Any:
    """The figure of `Result.plot`. Under MPI all ranks call it, and the first one draws."""
    space, figure = result._box.space, None
    field = None if result._grid is None else sample(result)
    own = result._panels()
    with space.together():
        if space.rank == 0:
            panels = 1 + len(own) + (0 if field is None else field.x.ndim)
            figure = new_figure(panels, file)
            if field is not None and field.x.ndim == 1:
                _draw_curve(figure.add_subplot(1, panels, 1), field)
            elif field is not None:
                _draw_surface(figure.add_subplot(1, panels, 1, projection="3d"), field)
                _draw_map(figure.add_subplot(1, panels, 2), field)
            for place, draw in enumerate(own, panels - len(own)):
                draw(figure.add_subplot(1, panels, place))
            draw_history(figure.add_subplot(1, panels, panels), result)
            save(figure, file)
    return figure


def _draw_curve(axes: Any, field: Field) -> None:
    (index,) = field.indices
    axes.plot(index, field.x, color=BLUE, marker="." if index.size < 40 else "", label="x")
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
    count_along(axes.xaxis)
    axes.legend(fontsize="small")


def _colours(field: Field) -> tuple[Any, Any]:
    """The scale of the free variables' colours, and each point's colour."""
    scale = matplotlib("cm").ScalarMappable(cmap="viridis")
    colours = scale.to_rgba(field.x)
    for label, mask in field.active.items():
        colours[mask] = matplotlib("colors").to_rgba(_COLOURS[label])
    return scale, colours


def _draw_surface(axes: Any, field: Field) -> None:
    rows, columns = (spread(len(axis), _SURFACE_POINTS) for axis in field.indices)
    kept = np.ix_(rows, columns)
    across, along = np.meshgrid(field.indices[1][columns], field.indices[0][rows])
    axes.plot_surface(
        *(across, along, field.x[kept]),
        facecolors=_colours(field)[1][kept],
        rstride=1,
        cstride=1,
        linewidth=0.3,
        lightsource=matplotlib("colors").LightSource(azdeg=200, altdeg=60),
        rasterized=True,
    )
    axes.view_init(elev=26, azim=-72)
    axes.set_box_aspect((4, 4, 2.8), zoom=1.08)
    axes.set_title(field.title)
    axes.tick_params(labelsize="small", pad=0)
    for axis in (axes.xaxis, axes.yaxis):
        count_along(axis, 4)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color("white")
    axes.grid(False)


def _draw_map(axes: Any, field: Field) -> None:
    scale, colours = _colours(field)
    rows, columns = field.indices
    extent = (-0.5, columns[-1] + 0.5, -0.5, rows[-1] + 0.5)
    axes.imshow(colours, origin="lower", extent=extent, aspect="auto")
    if np.ptp(field.x) > 0:
        axes.contour(columns, rows, field.x, levels=_levels(field.x), colors="w", linewidths=0.4)
    axes.figure.colorbar(scale, ax=axes, pad=0.02)
    axes.set(title="Active set" if field.active else "Contours", xlabel="grid index")
    count_along(axes.xaxis)
    count_along(axes.yaxis)
    patch = matplotlib("patches").Patch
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
