"""How a run went, and what its samples showed."""

from __future__ import annotations

from typing import Any, Optional

import numpy as np
from matplotlib.figure import Figure  # type: ignore
from matplotlib.ticker import MaxNLocator  # type: ignore

from .results import Array, Axes, Run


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
    # A run with constraints has no gradient that should vanish.
    has_gradient = any(np.any(run.history["gradient_norm"] > 0) for run in runs if run.history)
    second, title = (("gradient_norm", "norm of the projected gradient") if has_gradient
                     else ("step_size", "change of the control"))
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
        plot_positive(gradient, steps["seconds"], steps[second], colour, run.label)
    objective.set(title="objective ± 2 standard errors\n(dot: the result, on fresh samples)",
                  xlabel="seconds", xscale="log")
    gradient.set(title=title, xlabel="seconds", xscale="log")
    objective.legend()
    return figure


def levels_figure(runs: list[Run]) -> Optional[Figure]:
    used = [[level for level in run.result.get("coarser_levels", [])[::-1] + run.result["levels"]
             if level["samples"]]
            if run.result.get("command") in ("solve", "diagnose") else [] for run in runs]
    if not any(used):
        return None
    titles = {"samples": "samples", "variance": "variance of a sample's gradient",
              "seconds_per_sample": "seconds for each sample"}
    titles = {key: title for key, title in titles.items()
              if any(level.get(key) for levels in used for level in levels)}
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
