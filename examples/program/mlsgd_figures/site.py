"""A map of the wells, the state, and where limits are likely to be broken."""

from __future__ import annotations

import math
from typing import Any, Optional

import numpy as np
from matplotlib.colors import BoundaryNorm, ListedColormap  # type: ignore
from matplotlib.figure import Figure  # type: ignore
from matplotlib.patheffects import withStroke  # type: ignore
from matplotlib.ticker import PercentFormatter  # type: ignore
from matplotlib.tri import Triangulation  # type: ignore

from .fields import cut, plane_of
from .limits import LIMIT_COLOUR, limits_of, quantiles_of
from .results import Array, Axes, Nodal, Run, as_text

MOST_NAMES = 30
CHANCES = [0, 0.01, 0.02, 0.03, 0.05, 0.1, 0.25, 0.5, 1]
CHANCE_COLOURS = ["#f7f7f7", "#fff3b8", "#fed976", "#feb24c", "#fd8d3c", "#f03b20", "#bd0026",
                  "#6d0018"]
HALO = [withStroke(linewidth=2, foreground="white")]


def in_space(run: Run, places: list[list[float]]) -> Array:
    """With the three coordinates of the .vtu files."""
    points = np.zeros((len(places), 3))
    for point, place in zip(points, places):
        point[["xyz".index(axis) for axis in run.result["axes"][:len(place)]]] = place
    return points


def limited_points(run: Run) -> tuple[Array, Array]:
    """The points that have a limit, and the chance that each passes it in its worst period."""
    worst: dict[tuple[float, ...], float] = {}
    periods = len(run.result.get("periods", [1]))
    for constraint in run.result.get("constraints", []):
        output = run.result["outputs"].get(constraint["asked"]["output"], {})
        if "points" not in output:
            continue
        quantiles = quantiles_of(output)
        for place, entry, values, lower, upper in zip(
                output["points"] * periods, constraint["entries"],
                np.transpose([*quantiles.values()]),
                limits_of(constraint, "lower"), limits_of(constraint, "upper")):
            if entry["value"] is None:
                continue
            below, above = np.interp([lower, upper], np.sort(values), [*quantiles], 0, 1)
            chance = (1 - entry["value"] if constraint["asked"]["probability"]
                      else np.nansum([below, 1 - above]))
            worst[tuple(place)] = max(chance, worst.get(tuple(place), 0))
    return in_space(run, [list(place) for place in worst]), np.array([*worst.values()])


def chance_on_state(run: Run, mean: Nodal, deviation: Nodal) -> Optional[Array]:
    """By a normal law, for the first limit that is one number for the state."""
    tail = np.vectorize(lambda score: math.erfc(score / math.sqrt(2)) / 2)
    spread = np.maximum(deviation.values, 1e-12 * np.ptp(mean.values) + 1e-300)
    for constraint in run.result.get("constraints", []):
        asked = constraint["asked"]
        if (run.result["outputs"].get(asked["output"], {}).get("of_state")
                and len({*asked["lower"]}) == len({*asked["upper"]}) == 1):
            return sum(tail(sign * (asked[side][0] - mean.values) / spread)
                       for side, sign in (("lower", -1), ("upper", 1))
                       if asked[side][0] is not None)
    return None


def draw_wells(axes: Axes, wells: list[dict[str, Any]], places: Array) -> None:
    rates = np.array([well["rate"] for well in wells])
    areas = np.maximum(220 * np.abs(rates) / (np.abs(rates).max(initial=0) or 1), 12 * (rates != 0))
    axes.scatter(*places[rates == 0].T, 14, marker="+", color="0.25", linewidths=0.8, zorder=3)
    axes.scatter(*places.T, areas, np.where(rates < 0, "#e6a23c", "#1f5fa8"), edgecolors="white",
                 linewidths=0.7, zorder=3)
    for number in np.argsort(-areas, kind="stable")[:MOST_NAMES]:
        # Away from the other wells, where there is most room.
        away = places[number] - places.mean(axis=0)
        away = away / np.hypot(*away) if away.any() else np.array([0, 1])
        away = away if np.ptp(places[:, 1]) > 0 else np.array([0, 1])
        rate = f"\n{float(f'{rates[number]:.3g}'):g}" if rates[number] else ""
        axes.annotate(as_text(wells[number]["name"]) + rate, places[number],
                      (3 + np.sqrt(areas[number]) / 2) * away, textcoords="offset points",
                      ha=("right", "center", "left")[1 + int(np.clip(2.2 * away[0], -1, 1))],
                      va=("top", "center", "bottom")[1 + int(np.clip(2.2 * away[1], -1, 1))],
                      fontsize=7, color="black" if rates[number] else "0.3", zorder=5,
                      path_effects=HALO)


def draw_line(axes: Axes, run: Run, wells: Array) -> None:
    """A site with one axis: the state along it, with the wells below."""
    mean, deviation = run.fields["state_mean"], run.fields["state_deviation"].values
    x = mean.points[:, 0]
    axes.plot(x, mean.values)
    axes.fill_between(x, mean.values - 2 * deviation, mean.values + 2 * deviation, alpha=0.2)
    for constraint in run.result.get("constraints", []):
        output = run.result["outputs"].get(constraint["asked"]["output"], {})
        for side in ("lower", "upper") if output.get("of_state") and "points" in output else ():
            axes.plot(np.ravel(output["points"]),
                      limits_of(constraint, side)[-len(output["points"]):], "_",
                      color=LIMIT_COLOUR, markersize=12)
    draw_wells(axes, run.result.get("wells", []),
               np.c_[wells[:, 0], np.full(len(wells), axes.get_ylim()[0])])
    axes.set(title="mean of the state ± 2 standard deviations", xlabel="x")


def zoom(axes: Axes, places: Array, wells: Array, whole: Array) -> None:
    """To the places and the wells near them, with a margin and in the proportions of the whole."""
    extents = np.ptp(whole, axis=0)
    reach = max(1.3 * np.max(np.ptp(places, axis=0) / extents), 0.17)
    near = np.max(np.abs(wells - places.mean(axis=0)) / extents, axis=1) < reach
    places = np.r_[places, wells[near]]
    share = float(np.clip(1.4 * np.max(np.ptp(places, axis=0) / extents), 0.25, 1))
    low = np.clip((places.min(axis=0) + places.max(axis=0) - share * extents) / 2,
                  whole.min(axis=0), whole.max(axis=0) - share * extents)
    axes.set(xlim=(low[0], low[0] + share * extents[0]), ylim=(low[1], low[1] + share * extents[1]))


def draw_contours(axes: Axes, mesh: Triangulation, mean: Array) -> None:
    filled = axes.tricontourf(mesh, mean, 12, cmap="GnBu", alpha=0.75)
    axes.figure.colorbar(filled, cax=axes.inset_axes([1.02, 0, 0.03, 1]))
    lines = axes.tricontour(mesh, mean, filled.levels, colors="0.35", linewidths=0.4)
    axes.clabel(lines, filled.levels[1::2], fontsize=6)


def draw_chances(axes: Axes, places: Array, chances: Array) -> None:
    scale = axes.scatter(*places.T, 60 if len(places) < 200 else 8, chances, "s", zorder=4,
                         edgecolors="0.2", linewidths=0.4, cmap=ListedColormap(CHANCE_COLOURS),
                         norm=BoundaryNorm(CHANCES, len(CHANCE_COLOURS)))
    axes.figure.colorbar(scale, cax=axes.inset_axes([1.02, 0, 0.03, 1]),
                         format=PercentFormatter(1, 0))
    for place, chance in zip(places, chances if len(places) <= MOST_NAMES else []):
        axes.annotate(f"{chance:.1%}", place, (0, 6), textcoords="offset points", ha="center",
                      fontsize=7, zorder=5, path_effects=HALO)


def draw_plane(site: Axes, risk: Axes, run: Run, wells: Array) -> None:
    points, chances = limited_points(run)
    state = [run.fields[name] for name in ("state_mean", "state_deviation") if name in run.fields]
    where = ""
    if state and state[0].cells.shape[1] == 4:
        z = state[0].points[:, 2]
        height = np.clip(np.median((points if len(points) else wells)[:, 2]),
                         z.min() + 1e-9 * np.ptp(z), z.max())
        state, where = [cut(field, height) for field in state], f" at z = {height:.3g}"
    plane = plane_of(state[0]) if state else np.arange(2)
    whole = (state[0].points if state else np.r_[wells, points])[:, plane]
    extents = np.ptp(whole, axis=0)
    rate, when = ("mean rate", " at the end") if "periods" in run.result else ("rate", "")
    site.set_title(f"wells by {rate}" + f", and the mean of the state{where}{when}" * bool(state))
    boreholes = in_space(run, run.result.get("boreholes", []))[:, plane]
    site.plot(*boreholes.T, "^", color="saddlebrown", markersize=4, label="measurement")
    if len(boreholes):
        site.legend(fontsize="small", loc="lower left")
    risk.set_title("chance that the limit is broken")
    site.plot(*points[:, plane].T, "k.", markersize=2)
    draw_chances(risk, points[:, plane], chances)
    risk.set_visible(len(points) > 0)
    if state and np.ptp(state[0].values) > 0:
        mesh = Triangulation(*whole.T, state[0].cells)
        draw_contours(site, mesh, state[0].values)
        # A state is often skewed, so a normal law serves only where nothing was counted.
        guessed = None if len(points) else chance_on_state(run, *state)
        if guessed is not None:
            risk.tricontourf(mesh, np.clip(guessed, 0, 1), CHANCES, colors=CHANCE_COLOURS)
            risk.set(visible=True, title="chance that the state passes the limit, if it is normal")
        risk.tricontour(mesh, state[0].values, 24, colors="0.7", linewidths=0.4)
        zoom(site, whole, wells[:, plane], whole)
        zoom(risk, points[:, plane] if len(points) > 1 else whole, wells[:, plane], whole)
    for axes in (site, risk):
        draw_wells(axes, run.result.get("wells", []), wells[:, plane])
        axes.set(xlabel="xyz"[plane[0]], ylabel="xyz"[plane[1]],
                 aspect="equal" if extents[0] < 10 * extents[1] < 100 * extents[0] else "auto")


def map_figure(runs: list[Run]) -> Optional[Figure]:
    runs = [run for run in runs if "axes" in run.result
            and (run.result.get("wells") or len(limited_points(run)[1]))]
    if not runs:
        return None
    figure = Figure(figsize=(13, 5 * len(runs)), layout="constrained")
    for row, run in zip(figure.subplots(len(runs), 2, squeeze=False), runs):
        wells = in_space(run, [well["at"] for well in run.result.get("wells", [])])
        if "state_mean" in run.fields and run.fields["state_mean"].cells.shape[1] == 2:
            draw_line(row[0], run, wells)
            row[1].set_visible(False)
        else:
            draw_plane(row[0], row[1], run, wells)
        if len(runs) > 1:
            row[0].set_title(f"{run.label}\n{row[0].get_title()}")
    return figure
