"""Times whole runs, and finds how long it takes to reach an error."""
from __future__ import annotations

import json
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from workloads import Problem

REFERENCE_SEED = 1000


@dataclass(frozen=True)
class Run:
    seconds: float
    value: float


@dataclass(frozen=True)
class Rung:
    work: float
    seconds: float
    error: float  # The root mean square over the seeds, as a share of the reference.


def timed(*command: str | Path, folder: str | None = None) -> tuple[float, str]:
    start = time.perf_counter()
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True,
                          env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    if done.returncode != 0 and "does not pay for one step" not in done.stderr:
        raise RuntimeError(done.stderr)
    return time.perf_counter() - start, done.stdout


def run(program: Path, problem: Problem, *words: str | Path, threads: int = 1) -> Run:
    verb, *options = words or ("solve",)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "p.json").write_text(json.dumps(problem))
        seconds, _ = timed(program, verb, "p.json", *options, "--threads", str(threads), "--quiet",
                           folder=folder)
        result = Path(folder, "results/result.json")
        value = json.loads(result.read_text())["objective"]["value"] if result.exists() else None
    return Run(seconds, math.inf if value is None else value)


def solving(program: Path, problem: Problem, threads: int = 1) -> Callable[[float, int], Run]:
    return lambda work, seed: run(program, problem | {"budget": {"work": work}, "seed": seed},
                                  threads=threads)


def reference(program: Path, problem: Problem, work: float) -> float:
    return solving(program, problem, os.cpu_count() or 1)(work, REFERENCE_SEED).value


def rung(work: float, runs: Sequence[Run], truth: float) -> Rung:
    return Rung(work, fmean(each.seconds for each in runs),
                math.sqrt(fmean((each.value / truth - 1) ** 2 for each in runs)))


def climb(attempt: Callable[[float, int], Run], work: float, truth: float, error: float,
          seeds: int, patience: float, growth: float = 4) -> Rung:
    """Where the error is reached, between two rungs. Or the first rung that outlasts patience."""
    below = None
    while True:
        top = rung(work, [attempt(work, seed) for seed in range(seeds)], truth)
        if top.error <= error or top.seconds > patience:
            break
        below, work = top, growth * work
    if below is None or top.error > error or math.isinf(below.error):
        return top
    share = math.log(below.error / error) / math.log(below.error / top.error)
    return Rung(below.work * growth ** share,
                below.seconds * (top.seconds / below.seconds) ** share, error)
