"""Do plans from 0, 10 and 40 boreholes hold as often as they claim, and what do they cost?

Usage: boreholes.py PROGRAM [AQUIFERS]

Each true aquifer is drawn here, by a dense Cholesky factor, jointly at the nodes and the boreholes.
A plan sees only the boreholes' noisy values, and is then tried on the truth.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

Array = Any

SIZE, CELLS, REFINEMENTS = (3000, 2000), (12, 8), 2
MEAN, VARIANCE, LENGTH, ERROR = np.log(200), 0.5, 400, 0.1
LIMIT, PROBABILITY = 42, 0.9
COUNTS = (0, 10, 40)
PIT = {
    "domain": {"box": [[0, size] for size in SIZE], "cells": CELLS, "refinements": REFINEMENTS},
    "boundary": {"left": {"value": 50}, "right": {"value": 46}, "default": {"flux": 0}},
    "control": {"direction": "extract", "lower": 0, "price": 1,
                "wells": [{"at": [x, y]} for x in (1250, 1750) for y in (750, 1250)]},
    "outputs": {"head": {"at": [[x, y] for x in (1375, 1625) for y in (875, 1125)]}},
    "constraints": [{"output": "head", "upper": LIMIT, "probability": PROBABILITY}],
    "budget": {"work": 5e6},
}


def true_fields(boreholes: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """On the finest mesh and at the boreholes, with the smoothness 3/2."""
    x, y = np.meshgrid(*(np.linspace(0, size, (cells << REFINEMENTS) + 1)
                         for size, cells in zip(SIZE, CELLS)))
    points = np.vstack([np.c_[x.ravel(), y.ravel()], boreholes])
    distance = np.sqrt(3) / LENGTH * np.linalg.norm(points[:, None] - points, axis=2)
    factor = np.linalg.cholesky(VARIANCE * (1 + distance) * np.exp(-distance))
    values = MEAN + random.standard_normal((count, len(points))) @ factor.T
    return values[:, :x.size].reshape(count, *x.shape), values[:, x.size:]


def run(folder: Path, command: str, problem: dict[str, Any], *options: str) -> Path:
    (folder / "pit.json").write_text(json.dumps(PIT | problem))
    subprocess.run([Path(sys.argv[1]).resolve(), command, "pit.json", "--quiet", "--out", command,
                    *options], cwd=folder, check=True)
    return folder / command


def trial(truth: Array, places: Array, values: Array, seed: int) -> tuple[float, float, bool]:
    """A plan's cost and claim, and whether the pit is truly dry."""
    measured = [{"at": list(at), "value": value, "error": ERROR}
                for at, value in zip(places, values)]
    field = {"mean": MEAN, "variance": VARIANCE, "smoothness": 1.5, "correlation_length": LENGTH,
             "measurements": measured}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        plan = json.loads((run(folder, "solve", {"field": field, "seed": seed})
                           / "result.json").read_text())
        np.save(folder / "truth.npy", truth[None])
        tried = run(folder, "evaluate", {"field": {"ensemble": "truth.npy"}},
                    "--control", "solve/control.npy", "--samples", "2")
        dry = np.load(tried / "outputs/head.npy").max() <= LIMIT
    return plan["objective"]["value"], plan["constraints"][0]["value"], bool(dry)


def main() -> int:
    aquifers = int(sys.argv[2]) if len(sys.argv) > 2 else 400
    random = np.random.default_rng(1)
    places = random.uniform((500, 250), (2500, 1750), (max(COUNTS), 2))
    truths, exact = true_fields(places, aquifers, random)
    seen = exact + ERROR * random.standard_normal(exact.shape)
    print("| Boreholes | Claimed | Truly dry | Mean pumping, m³/d |\n|---|---|---|---|")
    honest, costs = True, []
    for count in COUNTS:
        cost, claim, dry = np.array([trial(truths[k], places[:count], seen[k, :count], k)
                                     for k in range(aquifers)]).T
        error = np.sqrt(np.sum(claim * (1 - claim))) / aquifers
        print(f"| {count} | {claim.mean():.3f} | {dry.mean():.3f} ± {error:.3f} | "
              f"{cost.mean():.0f} ± {cost.std() / np.sqrt(aquifers):.0f} |", flush=True)
        honest = honest and abs(dry.mean() - claim.mean()) < 3 * error
        costs.append(cost.mean())
    return int(not honest or costs != sorted(costs, reverse=True))


if __name__ == "__main__":
    sys.exit(main())
