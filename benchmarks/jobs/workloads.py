"""Twelve problems of the kinds that users bring. A seed varies their sizes and places."""
from __future__ import annotations

import json
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
Problem = dict[str, Any]
WIDTH, HEIGHT = 2400, 1600


@dataclass(frozen=True)
class Job:
    problem: Problem
    least_work: float  # The first rung of its ladder of budgets.
    long_work: float  # For the reference.
    # Today's program needs these keys to solve the same discrete problem as the release.
    upgrade: Problem = field(default_factory=dict)
    # Near wells and in thin walls no key does that. The release is then judged by a long run of
    # its own, which these keys speed up.
    own_reference: Problem | None = None
    goal: float = 0.003  # The error that is asked for.
    seeds: int = 4  # Quick jobs afford more.


def example(name: str, refinements: int) -> Problem:
    """One of the manual's, which runs from any folder."""
    folder = ROOT / "examples/problems"
    text = (folder / f"{name}.json").read_text()
    for file in folder.iterdir():
        text = text.replace(f'"{file.name}"', json.dumps(str(file)))
    problem: Problem = json.loads(text)
    del problem["budget"]
    return problem | {"domain": problem["domain"] | {"refinements": refinements}}


def water_supply(periods: int) -> Problem:
    """The manual's year in so many periods, a multiple of its four seasons."""
    problem = example("water_supply", 1)
    problem["time"] = {"periods": [365 / periods] * periods}
    river = problem["constraints"][1]
    river["lower"] = np.repeat(river["lower"], periods // 4).tolist()
    return problem


def matern(median: float, variance: float, length: float | list[float]) -> Problem:
    return {"mean": float(np.log(median)), "variance": variance, "smoothness": 1,
            "correlation_length": length}


class Site:
    """A pit between a hillside and a river, and a heat sink. Their meshes go into the folder."""

    def __init__(self, seed: int, folder: Path) -> None:
        self.folder, self.random = folder, np.random.default_rng(seed)
        self.stretch = self.random.uniform(0.95, 1.05)
        self.centre = np.array([WIDTH, HEIGHT]) / 2 + self.random.uniform(-80, 80, 2)
        turns = np.linspace(0, 2 * np.pi, 12, endpoint=False) + self.random.uniform(0, 0.3, 12)
        self.ring = self.centre + np.c_[300 * np.cos(turns), 260 * np.sin(turns)]

    def mesh(self, geometry: str, dimension: int, **numbers: float) -> str:
        file = self.folder / f"{geometry}-{numbers['size']:.4g}.msh"
        settings = [word for name, value in numbers.items()
                    for word in ("-setnumber", name, str(value))]
        if not file.exists():
            subprocess.run(["gmsh", f"-{dimension}", "-v", "1", *settings, "-o", str(file),
                            str(Path(__file__).with_name(f"{geometry}.geo"))], check=True)
        return str(file)

    def around(self, count: int, reach: list[float]) -> Any:
        return self.centre + self.random.uniform(-1, 1, (count, 2)) * reach

    def floor(self, columns: int, rows: int) -> Any:
        x, y = np.meshgrid(np.linspace(-130, 130, columns), np.linspace(-90, 90, rows))
        return self.centre + np.c_[x.ravel(), y.ravel()]

    def pit(self, wells: Any = None, points: Any = None, most: float = 2000) -> Problem:
        places = (self.ring if wells is None else wells).tolist()
        return {
            "domain": {"box": [[0, WIDTH], [0, HEIGHT]], "cells": [24, 16], "refinements": 2},
            "field": matern(180, 0.5, 330 * self.stretch),
            "boundary": {"left": {"value": 36}, "right": {"value": 33}, "default": {"flux": 0}},
            "control": {"wells": [{"at": at} for at in places], "direction": "extract",
                        "lower": 0, "upper": most, "price": 1},
            "outputs": {"head": {"at": (self.floor(5, 4) if points is None else points).tolist()}},
            "constraints": [{"output": "head", "upper": 29, "probability": 0.95}]}

    def valley(self, refinements: int = 0) -> Problem:
        """About 50,000 nodes after the refinements, graded towards the wells."""
        places = {f"{axis}{k}": at[i] for k, at in enumerate(self.ring)
                  for i, axis in enumerate("xy")}
        mesh = self.mesh("valley", 2, size=12.5 * self.stretch * 2 ** refinements, **places)
        return self.pit() | {"domain": {"mesh": mesh, "refinements": refinements}}

    def heat_sink(self, size: float, refinements: int) -> Problem:
        """Eight heaters hold its base at 70 degrees."""
        heaters = [{"at": [x, y, 0.006]} for x in (0.02, 0.06, 0.1, 0.14) for y in (0.02, 0.07)]
        mesh = self.mesh("heat_sink", 3, size=size * self.stretch)
        return {"domain": {"mesh": mesh, "refinements": refinements},
                "field": matern(120, 0.1, 0.03), "target": 70, "weight": "z < 0.012",
                "boundary": {"default": {"transfer": 35, "ambient": 22}},
                "control": {"wells": heaters, "width": 0.004, "lower": 0, "upper": 150}}


def paper(site: Site) -> Job:
    problem = example("paper", 3) | {"method": {"name": "auto"}}
    problem["field"]["correlation_length"] *= site.stretch
    return Job(problem, 3e6, 1.5e9, goal=0.015, seeds=24)


def pit(site: Site) -> Job:
    return Job(site.pit(), 2e6, 5e8, seeds=12)


def well_field(site: Site) -> Job:
    return Job(site.pit(site.around(300, [500, 420]), site.floor(20, 15), 80), 3e6, 3e8,
               own_reference={})


def drainage_field(site: Site) -> Job:
    x, y = site.centre
    control = {"region": f"abs(x - {x}) < 400 && abs(y - {y}) < 300", "lower": -0.04, "upper": 0,
               "price": -1}
    return Job(site.pit() | {"control": control}, 3e6, 1e9, seeds=8)


def cutoff_wall(site: Site) -> Job:
    """A ring that is about one fine cell thick, and 10,000 times tighter than the ground."""
    x, y = site.centre
    wall = {"region": f"abs(hypot(x - {x}, y - {y}) - 420) < 13", "field": {"mean": "log(0.018)"}}
    return Job(site.pit() | {"materials": {"wall": wall}}, 1e6, 3e8,
               own_reference={"solver": {"criterion": "residual"}})


def layers(site: Site) -> Job:
    wells, points = (np.c_[at, np.full(len(at), z)] for at, z in ((site.ring, 35),
                                                                  (site.floor(5, 4), 40)))
    return Job(site.pit(wells, points) | {
        "domain": {"box": [[0, WIDTH], [0, HEIGHT], [0, 48]], "cells": [12, 8, 6],
                   "refinements": 2},
        "field": matern(12, 1, [400, 400, 8]), "anisotropy": [1, 1, 0.1],
        "materials": {"clay": {"region": "z > 16 && z < 24", "field": {"mean": "log(1e-3)"}}},
    }, 3e6, 3e8, own_reference={})


def months(site: Site) -> Job:
    """The most water in three years that leaves a wetland wet."""
    wetland = site.centre + np.array([[-600, 520], [-600, 600], [-520, 680]])
    problem = site.pit(site.around(8, [800, 300]), most=400)
    problem["control"]["price"] = -1
    problem["domain"]["refinements"] = 1
    time = {"periods": [30] * 36}
    limit = {"output": "wetland", "lower": -0.4, "probability": 0.9}
    return Job(problem | {
        "time": time, "storage": "porosity", "source": "rain * (1 + sin(2 * pi * t / 365))",
        "parameters": {"rain": {"lognormal": [-7.5, 0.2]}, "porosity": {"uniform": [0.1, 0.2]}},
        "outputs": {"wetland": {"at": wetland.tolist(), "change": True}}, "constraints": [limit],
    }, 6e7, 8e9, {"time": time | {"steps": 1}, "constraints": [limit | {"when": "ends"}]})


def valley(site: Site) -> Job:
    problem = site.valley()
    problem["field"]["measurements"] = [
        {"at": at, "value": site.random.normal(5.2, 0.4), "error": 0.2}
        for at in site.around(20, [900, 600]).tolist()]
    return Job(problem, 4e6, 4e8)


def valley_recharge(site: Site) -> Job:
    rain = {"parameters": {"rain": {"lognormal": [-9, 0.25]}}, "source": "rain"}
    return Job(site.valley() | rain, 4e6, 4e8)


def plate(site: Site) -> Job:
    return Job(site.heat_sink(0.0017, 0), 4e6, 3e8)


def plate_refined(site: Site) -> Job:
    return Job(site.heat_sink(0.009, 2), 4e6, 3e8)


def plate_evaluate(site: Site) -> Problem:
    problem = site.heat_sink(0.0017, 0)
    problem["parameters"] = {"h": {"lognormal": [3.5, 0.1]}}
    problem["boundary"]["default"]["transfer"] = "h"
    return problem


JOBS = {make.__name__: make for make in (
    paper, pit, well_field, drainage_field, cutoff_wall, layers, months, valley, valley_recharge,
    plate, plate_refined)}
