"""Constraints against their limits, and what a limit costs."""

from __future__ import annotations

from typing import Any, Optional

import numpy as np
from matplotlib.figure import Figure  # type: ignore
from matplotlib.ticker import MaxNLocator, PercentFormatter  # type: ignore

from .progress import row_of_axes
from .results import Array, Axes, Run, as_text, column

LIMIT_COLOUR = "crimson"
MOST_ROWS = 12


def limits_of(constraint: dict[str, Any], side: str) -> Array:
    """One for each entry, and NaN where there is none."""
    return np.broadcast_to(np.array(constraint["asked"][side], dtype=float),
                           len(constraint["entries"]))


def quantiles_of(output: dict[str, Any]) -> dict[float, Array]:
    return {row["probability"]: np.array(row["value"], dtype=float) for row in output["quantiles"]}


def draw_entries(axes: Axes, constraint: dict[str, Any], output: dict[str, Any]) -> None:
    quantiles = quantiles_of(output)
    entries = np.arange(len(output["mean"]))
    width = float(np.clip(120 / len(entries), 0.5, 14))
    for low, high, shade, share in ((0.01, 0.99, "0.6", 0.15), (0.05, 0.95, "#9ecae1", 0.6),
                                    (0.25, 0.75, "C0", 1)):
        axes.vlines(entries, quantiles[low], quantiles[high], shade, linewidth=share * width,
                    label=f"{low:.0%} to {high:.0%}")
    axes.plot(entries, output["mean"], "k.", markersize=min(width, 6), label="mean")
    limits = np.r_[limits_of(constraint, "lower"), limits_of(constraint, "upper")]
    places = np.tile(entries, 2)[np.isfinite(limits)]
    axes.hlines(limits[np.isfinite(limits)], places - 0.5, places + 0.5, LIMIT_COLOUR,
                label="limit")
    axes.set(xlabel="entry", ylabel=as_text(constraint["asked"]["output"]),
             xlim=(-1, len(entries)))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(entries) == 1:
        axes.set(xlabel="", xticks=[])
    axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), ncol=5,
                frameon=False, columnspacing=0.8, handlelength=1, handletextpad=0.9)


def draw_distribution(axes: Axes, constraint: dict[str, Any], colour: str, label: str) -> None:
    points = constraint.get("distribution", [])
    excess, error, share = (np.array([point[key] for point in points], dtype=float)
                            for key in ("value", "standard_error", "probability"))
    axes.plot(excess, share, color=colour, label=label)
    axes.fill_betweenx(share, excess - 2 * error, excess + 2 * error, color=colour, alpha=0.25,
                       linewidth=0)


def verdict(constraint: dict[str, Any]) -> str:
    asked, value, error = constraint["asked"], constraint["value"], constraint["standard_error"]
    name = as_text(asked["output"])
    if asked["probability"]:
        return (f"{name} holds {100 * value:.4g}% ± {100 * error:.2g}% of the time"
                f" (asked: {100 * asked['probability']:g}%)")
    figure = f"mean of the worst {100 * (1 - asked['cvar']):g}%" if asked["cvar"] else "mean"
    return f"{name}: {figure} {value:.4g} ± {error:.2g}"


def constraints_figure(runs: list[Run]) -> Optional[Figure]:
    """A row for each constraint on an output. Of very many, those that bind come first."""
    rows = [(run, number, constraint) for run in runs
            for number, constraint in enumerate(run.result.get("constraints", []))
            if constraint["asked"]["output"]]
    if not rows:
        return None
    if len(rows) > MOST_ROWS:
        rows = sorted(rows, key=lambda row: not row[2]["active"])[:MOST_ROWS]
    figure = Figure(figsize=(10.5, 3.9 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), 2, squeeze=False)
    for (entries, worst), (run, number, constraint) in zip(grid, rows):
        draw_entries(entries, constraint, run.result["outputs"][constraint["asked"]["output"]])
        entries.set_title((f"{run.label}\n" if len(runs) > 1 else "") + verdict(constraint))
        entries.grid(alpha=0.3)
        if not constraint.get("distribution"):
            worst.set_axis_off()
            continue
        draw_distribution(worst, constraint, "C0", "this design")
        if run.result.get("comparison"):
            draw_distribution(worst, run.result["comparison"]["constraints"][number], "C1",
                              "the design for the mean")
        worst.axvline(0, color=LIMIT_COLOUR, label="limit")
        if constraint["asked"]["probability"]:
            worst.axhline(constraint["asked"]["probability"], color="k", linestyle=":",
                          label="asked")
        worst.set(title="how far a sample's worst entry passes the limit", ylim=(0, 1.02),
                  xlabel="excess over the limit", ylabel="share of samples with less")
        worst.yaxis.set_major_formatter(PercentFormatter(1))
        worst.grid(alpha=0.3)
        worst.legend(fontsize="small")
    return figure


def sweep_figure(runs: list[Run]) -> Optional[Figure]:
    runs = [run for run in runs if run.sweep]
    if not runs:
        return None
    figure, (axes,) = row_of_axes(1)
    key = next(iter(runs[0].sweep[0]))
    for number, run in enumerate(runs):
        rows, own_key = run.sweep, next(iter(run.sweep[0]))
        try:
            values, line = column(rows, own_key), "-"
            order = np.argsort(values)
        except ValueError:
            values, line = np.array([as_text(row[own_key]) for row in rows]), ""
            order = np.arange(len(rows))
        cost, error = column(rows, "objective"), column(rows, "standard_error")
        met = np.array([row["stop"] != "infeasible" for row in rows])
        shown = order[met[order]]
        axes.errorbar(values[shown], cost[shown], 2 * error[shown], fmt=f"C{number % 10}o{line}",
                      label=run.label if len(runs) > 1 else None)
        if not met.all():
            axes.plot(values[~met], cost[~met], "x", color=LIMIT_COLOUR, label="infeasible")
        if line and own_key.endswith(("probability", "cvar")):
            axes.set_xscale("logit")
            axes.set_xticks(values, [f"{100 * value:g}%" for value in values])
            axes.minorticks_off()
    axes.set(title="the least cost", xlabel=as_text(key), ylabel="objective")
    if axes.get_legend_handles_labels()[1]:
        axes.legend()
    return figure
