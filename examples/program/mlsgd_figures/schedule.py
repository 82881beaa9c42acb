"""What each well does in each period, and how the outputs follow."""

from __future__ import annotations

from typing import Any, Optional

import numpy as np
from matplotlib.figure import Figure  # type: ignore

from .limits import LIMIT_COLOUR, limits_of, quantiles_of
from .results import Array, Axes, Run, as_text

MOST_WELLS = 10
MOST_OUTPUTS = 6


def draw_rates(axes: Axes, wells: list[dict[str, Any]], times: Array) -> None:
    """Stacked, so that the top is the total. Of many wells, the least used go together."""
    rates = np.array([well["rates"] for well in wells], dtype=float)
    volumes = np.abs(rates) @ np.diff(times)
    order = [k for k in np.argsort(-volumes, kind="stable") if rates[k].any()]
    bands = [(as_text(wells[k]["name"]), rates[k]) for k in order[:MOST_WELLS]]
    if order[MOST_WELLS:]:
        bands.append((f"{len(order) - MOST_WELLS} others", rates[order[MOST_WELLS:]].sum(axis=0)))
    above, below = np.zeros((2, len(times) - 1))
    for number, (name, band) in enumerate(bands):
        base = np.where(band >= 0, above, below)
        axes.stairs(base + band, times, baseline=base, fill=True, label=name,
                    color=f"C{number}" if number < MOST_WELLS else "0.8")
        above, below = above + np.maximum(band, 0), below + np.minimum(band, 0)
    axes.set(ylabel="rate", ylim=(1.05 * below.min(), 1.05 * above.max() or 1))


def draw_output(axes: Axes, run: Run, name: str, times: Array) -> None:
    output, periods = run.result["outputs"][name], len(times) - 1
    quantiles = quantiles_of(output)
    mean, low, high = (np.array(values, dtype=float).reshape(periods, -1)
                       for values in (output["mean"], quantiles[0.05], quantiles[0.95]))
    lines = axes.plot(times[1:], mean, "C0.-", linewidth=1 if mean.shape[1] < 5 else 0.4)
    lines[0].set_label("mean")
    axes.fill_between(times[1:], low.min(axis=1), high.max(axis=1), alpha=0.2, label="5% to 95%")
    limits = [limits_of(constraint, side).reshape(periods, -1)
              for constraint in run.result.get("constraints", []) for side in ("lower", "upper")
              if constraint["asked"]["output"] == name]
    limits = [limit for limit in limits if np.isfinite(limit).any()]
    if limits:
        lines = axes.plot(times[1:], np.hstack(limits), "_", color=LIMIT_COLOUR, markersize=14)
        lines[0].set_label("limit")
    axes.set_ylabel(as_text(name))


def schedule_figure(runs: list[Run]) -> Optional[Figure]:
    panels = [(run, name) for run in runs if run.result.get("periods")
              for name in [None] * bool(run.result.get("wells"))
              + [*run.result.get("outputs", {})][:MOST_OUTPUTS]]
    if not panels:
        return None
    figure = Figure(figsize=(8, 2.3 * len(panels)), layout="constrained")
    for (axes,), (run, name) in zip(figure.subplots(len(panels), squeeze=False), panels):
        times = np.r_[0, np.cumsum(run.result["periods"])]
        if name is None:
            draw_rates(axes, run.result["wells"], times)
        else:
            draw_output(axes, run, name, times)
        axes.set(xlim=(0, 1.02 * times[-1]), xlabel="time", title=run.label * (len(runs) > 1))
        axes.grid(alpha=0.3)
        if axes.get_legend_handles_labels()[1]:
            axes.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure
