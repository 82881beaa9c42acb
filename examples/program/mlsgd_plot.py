#!/usr/bin/env python3
"""Draws the results of mlsgd. Given several folders, it compares them."""

from __future__ import annotations

import argparse
import csv
import itertools
import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Callable, Optional

try:
    import meshio  # type: ignore
    import numpy as np
    from matplotlib.figure import Figure  # type: ignore
    from matplotlib.ticker import MaxNLocator  # type: ignore
except ImportError as missing:
    # Debian's packages serve only Debian's Python, which need not be the first on the PATH.
    SYSTEM_PYTHON = "/usr/bin/python3"
    if os.path.exists(SYSTEM_PYTHON) and not os.path.samefile(SYSTEM_PYTHON, sys.executable):
        os.execv(SYSTEM_PYTHON, [SYSTEM_PYTHON, *sys.argv])
    sys.exit(f"mlsgd-plot: {missing}; on Debian: apt-get install python3-matplotlib python3-meshio")

Array = Any
Axes = Any

# The arrays of control.vtu and field.vtu that are drawn, with a title and whether they have a sign.
PANELS = {
    "control": ("control", True),
    "state_mean": ("mean of the state", True),
    "state_deviation": ("standard deviation of the state", False),
    "field_0": ("a sample of the log-coefficient", True),
}


class BadFolder(Exception):
    """A folder that holds no result that can be drawn."""


@dataclass
class Nodal:
    """Values at the nodes of a mesh of lines, triangles or tetrahedra."""

    points: Array
    cells: Array
    values: Array


@dataclass
class Run:
    label: str
    result: dict[str, Any]
    history: dict[str, Array]
    fields: dict[str, Nodal]


def read_history(path: Path) -> dict[str, Array]:
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return {key: np.array([float(row[key] or "nan") for row in rows])
            for key in (rows[0] if rows else [])}


def read_run(folder: Path) -> Run:
    # A dollar sign would start a formula in matplotlib, and a leading underscore hide the label.
    label = str(folder).replace("$", r"\$").lstrip("_")
    fields = {}
    try:
        result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
        if result["format"] != 1:
            raise BadFolder(f"{folder}: result.json has format {result['format']}, not 1")
        history = read_history(folder / "history.csv") if (folder / "history.csv").exists() else {}
        for path in (folder / "control.vtu", folder / "field.vtu"):
            if path.exists():
                mesh = meshio.vtu.read(path)
                for name in PANELS.keys() & mesh.point_data.keys():
                    fields[name] = Nodal(mesh.points, mesh.cells[0].data, mesh.point_data[name])
    except (OSError, ValueError, KeyError, TypeError, SyntaxError, meshio.ReadError) as error:
        raise BadFolder(f"{folder}: no readable result of mlsgd: {error}") from error
    return Run(label, result, history, fields)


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
    # The axes of the plane that it lies in; of several that are flat, z is left out.
    across, up = np.delete(np.arange(3), 2 - np.argmin(extents[::-1]))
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


def row_of_axes(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6 * count, 3.6), layout="constrained")
    row = figure.subplots(1, count, squeeze=False)[0]
    for axes in row:
        axes.grid(alpha=0.3)
    return figure, row


def plot_positive(axes: Axes, x: Array, y: Array, style: str, label: str) -> None:
    """A logarithmic plot, which leaves out zeros and figures that are not known."""
    x, y = np.array(x, dtype=float), np.array(y, dtype=float)
    axes.plot(x[y > 0], y[y > 0], style, label=label)
    if np.any(y > 0):
        axes.set_yscale("log")


def convergence_figure(runs: list[Run]) -> Optional[Figure]:
    if not any(run.history for run in runs):
        return None
    figure, (objective, gradient) = row_of_axes(2)
    for number, run in enumerate(runs):
        if not run.history:
            continue
        colour, steps = f"C{number % 10}", run.history
        error = 2 * steps["standard_error"]
        objective.plot(steps["seconds"], steps["objective"], colour, linewidth=1, label=run.label)
        objective.fill_between(steps["seconds"], steps["objective"] - error,
                               steps["objective"] + error, color=colour, alpha=0.2, linewidth=0)
        final = run.result.get("objective", {})
        if final.get("standard_error") is not None:
            objective.errorbar(run.result["seconds"], final["value"], 2 * final["standard_error"],
                               fmt="o", color=colour, markeredgecolor="black", capsize=4)
        plot_positive(gradient, steps["seconds"], steps["gradient_norm"], colour, run.label)
    objective.set(title="objective ± 2 standard errors\n(dot: the result, on fresh samples)",
                  xlabel="seconds", xscale="log")
    gradient.set(title="norm of the projected gradient", xlabel="seconds", xscale="log")
    objective.legend()
    return figure


def levels_figure(runs: list[Run]) -> Optional[Figure]:
    used = [[level for level in run.result["levels"] if level["samples"]]
            if run.result.get("command") in ("solve", "diagnose") else [] for run in runs]
    if not any(used):
        return None
    titles = {"samples": "samples", "variance": "variance of a sample's gradient",
              "seconds_per_sample": "seconds for each sample"}
    figure, row = row_of_axes(len(titles))
    for axes, (key, title) in zip(row, titles.items()):
        for number, (run, levels) in enumerate(zip(runs, used)):
            if levels:
                plot_positive(axes, [level["level"] for level in levels],
                              [level.get(key) for level in levels], f"C{number % 10}o-", run.label)
        axes.set(title=title, xlabel="level")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    row[0].legend()
    return figure


def quantiles_figure(runs: list[Run]) -> Optional[Figure]:
    if not any("misfit" in run.result for run in runs):
        return None
    figure, (axes,) = row_of_axes(1)
    for number, run in enumerate(runs):
        quantiles = run.result.get("misfit", {}).get("quantiles")
        if quantiles:
            columns = np.array([[entry["probability"], entry["value"], entry["standard_error"]]
                                for entry in quantiles], dtype=float).T
            axes.errorbar(columns[0], columns[1], 2 * columns[2], fmt=f"C{number % 10}o-",
                          capsize=4, label=run.label)
    axes.set(title="quantiles of the misfit ± 2 standard errors", xlabel="probability")
    axes.legend()
    return figure


FIGURES: dict[str, Callable[[list[Run]], Optional[Figure]]] = {
    "fields": fields_figure,
    "convergence": convergence_figure,
    "levels": levels_figure,
    "quantiles": quantiles_figure,
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="mlsgd-plot", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="an --out of mlsgd")
    parser.add_argument("--out", type=Path, help="where the figures go (default: figures/, or "
                        "comparison/ for several folders, in the first DIR)")
    parser.add_argument("--format", choices=["png", "pdf", "svg"], default="png")
    parser.add_argument("--dpi", type=int, choices=range(20, 1201), default=110, metavar="N")
    arguments = parser.parse_args()
    folders = arguments.folders
    out = arguments.out or folders[0] / ("figures" if len(folders) == 1 else "comparison")
    try:
        runs = [read_run(folder) for folder in folders]
        for name, draw in FIGURES.items():
            figure = draw(runs)
            if figure is not None:
                out.mkdir(parents=True, exist_ok=True)
                path = out / f"{name}.{arguments.format}"
                figure.savefig(path, dpi=arguments.dpi, bbox_inches="tight")
                print(path)
    except (BadFolder, OSError) as error:
        print(f"mlsgd-plot: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
