#!/usr/bin/python3
"""Times the same samples of problems with wells, parameters or time in two builds of the program.

    benchmarks/jobs/equations.py PROGRAM OTHER_PROGRAM [PROBLEM ...]

It needs gmsh. The times are CPU seconds on one thread, the least of three turns.
"""
from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from workloads import ROOT, Problem, example

PERIODS = {"periods": [0.02] * 4, "steps": 2}


def unit(domain: Problem, dimension: int, **keys: Any) -> Problem:
    return {"domain": domain, "field": {"variance": 1, "smoothness": 1, "correlation_length": 0.2},
            "parameters": {"r": {"lognormal": [0, 0.3]}}, "source": "r", "target": 0.05,
            "control": {"wells": [{"at": [0.4] * dimension}]}} | keys


def box(dimension: int, refinements: int, **keys: Any) -> Problem:
    sides = {"box": [[0, 1]] * dimension, "cells": [8] * dimension, "refinements": refinements}
    return unit(sides, dimension, **keys)


def mesh(work: Path, shape: str, size: float, refinements: int, **keys: Any) -> Problem:
    dimension = 3 if shape == "cube" else 2
    file = work / f"{shape}-{size}.msh"
    subprocess.run(["gmsh", f"-{dimension}", str(ROOT / f"benchmarks/meshes/{shape}.geo"),
                    "-v", "1", "-clmax", str(size), "-o", str(file)], check=True)
    return unit({"mesh": str(file), "refinements": refinements}, dimension, **keys)


def problems(work: Path) -> dict[str, tuple[Problem, int]]:
    """With the samples to take."""
    lens = {"lens": {"region": "(x - 0.6)^2 + (y - 0.5)^2 < 0.04", "field": {"mean": -9}}}
    supply = example("water_supply", 2)
    return {
        "dewatering, level 0": (example("dewatering", 0), 64000),
        "dewatering, level 2": (example("dewatering", 2), 6400),
        "water supply, given steps": (supply | {"time": supply["time"] | {"steps": 1}}, 320),
        "heaters": (example("heaters", 3), 1600),
        "source, 128²": (box(2, 4), 3200),
        "boundary value, 128²": (box(2, 4, boundary={"left": {"value": "r"}}), 1600),
        "reaction, 32³": (box(3, 2, reaction="10 * r"), 320),
        "target, 128²": (box(2, 4, target="0.05 * r * x"), 1600),
        "source, 33k nodes of triangles": (mesh(work, "square", 0.006, 0), 320),
        "source, 9k nodes of tetrahedra": (mesh(work, "cube", 0.045, 0), 32),
        "time, 64²": (box(2, 3, time=PERIODS), 320),
        "time, 128², a lens": (box(2, 4, time=PERIODS, materials=lens), 32),
        "time, 32³": (box(3, 2, time=PERIODS), 32),
        "time, 18k nodes of triangles": (mesh(work, "square", 0.067, 3, time=PERIODS), 64),
        "time, 32k nodes of tetrahedra": (mesh(work, "cube", 0.13, 2, time=PERIODS), 32)}


def cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def evaluate(program: str, work: Path, samples: int) -> tuple[float, float, float]:
    """The seconds, the peak in MB, and the objective."""
    before = cpu_seconds()
    with tempfile.TemporaryDirectory() as out:
        subprocess.run([program, "evaluate", "p.json", "--control", "z.npy", "--samples",
                        str(samples), "--threads", "1", "--quiet", "--out", out],
                       cwd=work, check=True)
        result = json.loads(Path(out, "result.json").read_text())
    return cpu_seconds() - before, result["peak_memory_bytes"] / 1e6, result["objective"]["value"]


def rates_for(problem: Problem) -> np.ndarray[Any, Any]:
    wells = problem["control"]["wells"]
    count = len(Path(wells).read_text().splitlines()[1:] if isinstance(wells, str) else wells)
    periods = len(problem.get("time", {}).get("periods", []))
    rates = np.linspace(0.1, 0.5, count * max(periods, 1))
    return rates.reshape(periods, count) if periods else rates


def main() -> None:
    programs = [str(Path(name).resolve()) for name in sys.argv[1:3]]
    print("| Problem | Seconds | Over the other's | Memory, the same | J differs by |")
    print("|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        for name, (problem, samples) in problems(work).items():
            if sys.argv[3:] and not any(word in name for word in sys.argv[3:]):
                continue
            (work / "p.json").write_text(json.dumps(problem))
            np.save(work / "z.npy", rates_for(problem))
            turns = [[evaluate(each, work, samples) for each in programs] for _ in range(3)]
            own, other = np.min(turns, axis=0)
            print(f"| {name} | {own[0]:.2f} | {own[0] / other[0]:.2f} | {own[1] / other[1]:.2f} | "
                  f"{abs(own[2] / other[2] - 1):.0e} |", flush=True)


if __name__ == "__main__":
    main()
