#!/usr/bin/env python3
"""Draws a figure for each experiment that benchmark_paper has run, and prints its numbers."""

import argparse
import json
from collections import defaultdict
from pathlib import Path
from typing import Any, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

Record = dict[str, Any]
Groups = dict[str, list[Record]]
FRESH = "gradient norm on fresh samples"


def read(folder: Path, full: bool) -> dict[str, list[Record]]:
    """The records of each experiment, over all seeds."""
    experiments: dict[str, list[Record]] = defaultdict(list)
    for path in sorted(folder.glob("*-seed*-ranks*.json")):
        data = json.loads(path.read_text())
        if data["format"] == 1 and data["full"] == full:
            experiments[data["experiment"]] += data["records"]
    return experiments


def grouped(records: list[Record], key: str = "label") -> Groups:
    groups: Groups = defaultdict(list)
    for record in records:
        groups[record[key]].append(record)
    return groups


def finals(runs: list[Record], key: str) -> list[float]:
    return [run["judged"][-1][key] for run in runs]


def slope(x: Sequence[float], y: Sequence[float]) -> float:
    """The slope of log y over log x."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])


def own_delta(run: Record) -> float:
    """The paper's δ: from the run's own gradient norms, without the first sixtieth of its time."""
    steps = [s for s in run["history"] if s["seconds"] >= run["history"][-1]["seconds"] / 60]
    return -slope([s["seconds"] for s in steps], [s["gradient_norm"] for s in steps])


def tabulate(groups: Groups) -> None:
    print("| run | seconds | work | true gradient norm (range) | judge's noise | own δ |")
    print("|---|---|---|---|---|---|")
    for label, runs in groups.items():
        norms = finals(runs, "gradient_norm")
        seconds, work, noise = (np.median(finals(runs, k)) for k in ("seconds", "work", "noise"))
        deltas = [own_delta(run) for run in runs if len(run["history"]) > 2]
        print(
            f"| {label} | {seconds:.3g} | {work:.2g} | {np.median(norms):.2e} "
            f"({min(norms):.1e} to {max(norms):.1e}) | {noise:.0e} | "
            + (f"{np.median(deltas):.2f} |" if deltas else "- |")
        )


def draw_histories(axes: Axes, groups: Groups, key: str, name: str) -> None:
    for colour, (label, runs) in enumerate(groups.items()):
        for run in runs:
            x, y = ([step[k] for step in run["history"]] for k in ("seconds", key))
            shown = label if run is runs[0] else None
            axes.loglog(x, y, color=f"C{colour}", linewidth=0.6, alpha=0.7, label=shown)
    axes.set(xlabel="seconds", ylabel=name)
    axes.legend(fontsize="small", loc="lower left")


def draw_judged(axes: Axes, curves: dict[str, list[list[Record]]]) -> None:
    """Each curve is a list of points, and each point has a record for each seed."""
    for colour, (label, points) in enumerate(curves.items()):
        x, y = (
            np.array([[seed[key] for seed in point] for point in points])
            for key in ("seconds", "gradient_norm")
        )
        axes.loglog(np.median(x, 1), np.median(y, 1), "o-", color=f"C{colour}", label=label)
        axes.loglog(x.ravel(), y.ravel(), ".", color=f"C{colour}", alpha=0.4)
    axes.set(xlabel="seconds", ylabel=FRESH)


def draw_finals(axes: Axes, groups: Groups) -> None:
    for place, runs in enumerate(groups.values()):
        axes.semilogy([place] * len(runs), finals(runs, "gradient_norm"), "o", color=f"C{place}")
    axes.set_xticks(range(len(groups)), list(groups), fontsize="small")
    axes.set(ylabel=FRESH, xlim=(-0.5, len(groups) - 0.5))


def along(runs: list[Record]) -> list[list[Record]]:
    return [list(point) for point in zip(*(run["judged"] for run in runs))]


def fixed_batches(left: Axes, right: Axes, records: list[Record]) -> None:
    groups = grouped(records)
    draw_histories(left, groups, "gradient_norm", "the run's own gradient norm")
    draw_judged(right, {label: along(runs) for label, runs in groups.items()})


def methods(left: Axes, right: Axes, records: list[Record]) -> None:
    (name, plain), *budgeted = grouped(records).items()
    shown = {name: plain, budgeted[-1][0]: budgeted[-1][1]}
    draw_histories(left, shown, "gradient_norm", "the run's own gradient norm")
    ladder = [[run["judged"][-1] for run in runs] for _, runs in budgeted]
    curves = {name: along(plain), "BMLSGD, a run for each budget": ladder}
    draw_judged(right, curves)
    right.legend(fontsize="small")
    for label, points in curves.items():
        x = [float(np.median([seed["seconds"] for seed in point])) for point in points]
        y = [float(np.median([seed["gradient_norm"] for seed in point])) for point in points]
        print(f"δ on fresh samples, {label}: {-slope(x, y):.2f}")


def step_rules(left: Axes, right: Axes, records: list[Record]) -> None:
    groups = grouped(records)
    for colour, runs in enumerate(groups.values()):
        for run in runs:
            x, y = ([step[k] for step in run["history"]] for k in ("seconds", "step_size"))
            left.plot(x, y, color=f"C{colour}", linewidth=0.8)
    left.set_yscale("symlog", linthresh=1)
    left.set(xlabel="seconds", ylabel="step size")
    draw_finals(right, groups)


def scaling(left: Axes, right: Axes, records: list[Record]) -> None:
    groups = grouped(records)
    for place, (label, runs) in enumerate(groups.items()):
        speeds = np.divide(finals(runs, "work"), finals(runs, "seconds"))
        left.bar(label, np.median(speeds), color=f"C{place}")
    left.set(xlabel="ranks × threads", ylabel="work in a second")
    draw_finals(right, groups)


def rates(left: Axes, right: Axes, records: list[Record]) -> None:
    levels = list(grouped(records, "level").values())[1:]
    cells = [16 * 2 ** level[0]["level"] for level in levels]
    for axes, key, name, symbol in (
        (left, "mean_norm", "norm of the mean", "α"),
        (left, "variance", "variance", "β"),
        (right, "seconds", "core seconds for a pair", "γ"),
    ):
        values = np.array([np.median([seed[key] for seed in level]) for level in levels])
        rate = abs(slope(cells, values))
        axes.loglog(cells, values, "o-", label=f"{name}, {symbol} = {rate:.2f}")
        axes.set_xticks(cells, [str(count) for count in cells])
        axes.minorticks_off()
        axes.set(xlabel="cells along a side of the finer mesh")
        axes.legend(fontsize="small")
        each = ", ".join(f"{abs(step):.2f}" for step in np.diff(np.log2(values)))
        print(f"{symbol} = {rate:.2f}; for each refinement {each}")


FIGURES = {"methods": methods, "steps": step_rules, "scaling": scaling, "rates": rates}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("paper-results"))
    parser.add_argument("--full", action="store_true", help="the runs at the paper's size")
    options = parser.parse_args()
    plt.switch_backend("Agg")
    experiments = read(options.folder, options.full)
    if not experiments:
        parser.error(f"{options.folder} holds no results of this size")
    for name, records in experiments.items():
        print(f"\n## {name}")
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
        FIGURES.get(name, fixed_batches)(left, right, records)
        if name != "rates":
            tabulate(grouped(records))
        figure.savefig(options.folder / f"{name}{'-full' if options.full else ''}.png", dpi=90)


if __name__ == "__main__":
    main()
