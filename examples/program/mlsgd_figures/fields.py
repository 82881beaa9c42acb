"""The control, the state and the random field."""

from __future__ import annotations

import itertools
from typing import Optional

import numpy as np
from matplotlib.figure import Figure  # type: ignore

from .results import Array, Axes, Nodal, Run

# The arrays of control.vtu and field.vtu that are drawn, with a title and whether they have a sign.
PANELS = {
    "control": ("control", True),
    "state_mean": ("mean of the state", True),
    "state_deviation": ("standard deviation of the state", False),
    "field_0": ("a sample of the log-coefficient", True),
}


def cut(solid: Nodal, height: float) -> Nodal:
    """The triangles in which the plane z = height meets the tetrahedra."""
    z = solid.points[:, 2]
    cells = np.take_along_axis(solid.cells, np.argsort(z[solid.cells], axis=1), axis=1)
    below = (z[cells] < height).sum(axis=1)
    # By the number of corners below the plane: triangles, as the edges that carry their corners.
    triangles = [(1, [0, 0, 0], [1, 2, 3]), (3, [0, 1, 2], [3, 3, 3]),
                 (2, [0, 0, 1], [2, 3, 3]), (2, [0, 1, 1], [2, 3, 2])]
    low = np.concatenate([cells[below == count][:, ends].ravel() for count, ends, _ in triangles])
    high = np.concatenate([cells[below == count][:, ends].ravel() for count, _, ends in triangles])
    share = (height - z[low]) / (z[high] - z[low])
    return Nodal(solid.points[low] + share[:, None] * (solid.points[high] - solid.points[low]),
                 np.arange(len(low)).reshape(-1, 3),
                 solid.values[low] + share * (solid.values[high] - solid.values[low]))


def telling_cut(solid: Nodal) -> Nodal:
    """The cut at half height or, where little shows there, through the largest value."""
    z = solid.points[:, 2]
    size = np.abs(solid.values)
    middle = cut(solid, (z.min() + z.max()) / 2)
    if len(middle.values) > 0 and np.abs(middle.values).max() >= 0.05 * size.max():
        return middle
    return cut(solid, max(z[size.argmax()], z.min() + 1e-9 * np.ptp(z)))


def plane_of(field: Nodal) -> Array:
    """The two axes of the plane that it lies in; of several that are flat, z is left out."""
    return np.delete(np.arange(3), 2 - np.argmin(np.ptp(field.points, axis=0)[::-1]))


def draw_field(axes: Axes, field: Nodal, name: str, scale: list[Nodal]) -> None:
    """Draws on the colour scale of all the fields in `scale`, so that runs can be compared."""
    title, signed = PANELS[name]
    axes.set_xlabel("x")
    if field.cells.shape[1] == 2:
        axes.plot(field.points[:, 0], field.values)
        axes.set_title(title)
        return
    if field.cells.shape[1] == 4:
        field = telling_cut(field)
        title += f"\nat z = {round(field.points[0, 2], 6) + 0:.3g}"
    low = min(other.values.min() for other in scale)
    high = max(other.values.max() for other in scale)
    both_signs = signed and min(-low, high) > 0.05 * (high - low)
    if both_signs:
        low, high = -max(-low, high), max(-low, high)
    extents = np.ptp(field.points, axis=0)
    across, up = plane_of(field)
    image = axes.tripcolor(field.points[:, across], field.points[:, up], field.cells, field.values,
                           shading="gouraud", cmap="RdBu_r" if both_signs else "viridis",
                           vmin=low, vmax=high, rasterized=True)
    axes.set(title=title, xlabel="xyz"[across], ylabel="xyz"[up],
             aspect="equal" if 0.2 < extents[across] / extents[up] < 5 else "auto")
    axes.margins(0)
    axes.figure.colorbar(image, cax=axes.inset_axes([1.04, 0, 0.05, 1]))


def fields_figure(runs: list[Run]) -> Optional[Figure]:
    runs = [run for run in runs if run.fields]
    names = [name for name in PANELS if any(name in run.fields for run in runs)]
    if not runs:
        return None
    figure = Figure(figsize=(3.8 * len(names), 3.1 * len(runs)), layout="constrained")
    grid = figure.subplots(len(runs), len(names), squeeze=False, gridspec_kw={"wspace": 0.08})
    for (row, run), (column, name) in itertools.product(enumerate(runs), enumerate(names)):
        axes = grid[row, column]
        if name in run.fields:
            draw_field(axes, run.fields[name], name,
                       [other.fields[name] for other in runs if name in other.fields])
        else:
            axes.set_axis_off()
        if column == 0 and len(runs) > 1:
            axes.annotate(run.label, (-0.3, 0.5), xycoords="axes fraction", rotation=90,
                          ha="right", va="center", weight="bold")
    return figure
