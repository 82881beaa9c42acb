#!/usr/bin/python3
"""Prints the first tables of docs/speed.md, from whole runs of the program and of a release.

    benchmarks/jobs/table.py [--seed N] [--release PROGRAM] [NAME ...]

It needs gmsh, and an OpenBLAS for SciPy. A NAME is a job, or mesh, periods or peer.
"""
from __future__ import annotations

import argparse
import math
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean

import numpy as np
from ladder import REFERENCE_SEED, Run, Rung, climb, reference, run, rung, solving, timed
from workloads import JOBS, ROOT, Job, Site, example, plate_evaluate, valley, water_supply

RELEASE = "abe6fac"
SEEDS = 4
PATIENCE = 5  # Seconds. The release climbs no further once a run takes longer.


def built(tree: Path) -> Path:
    for words in (["--preset", "release"],
                  ["--build", "--preset", "release", "--target", "mlsgd_program", "--parallel"]):
        subprocess.run(["cmake", *words], cwd=tree, check=True, stdout=subprocess.DEVNULL)
    return tree / "build/release/bin/mlsgd"


def built_release() -> Path:
    tree = ROOT / "build/jobs" / RELEASE
    tree.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "-C", str(ROOT), "archive", RELEASE])
    subprocess.run(["tar", "-x", "-C", str(tree)], input=archive, check=True)
    return built(tree)


def row(*cells: str | float) -> None:
    texts = [cell if isinstance(cell, str) else f"{cell:#.3g}".rstrip(".") for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def race(job: Job, today: Path, release: Path) -> tuple[Rung, Rung, float]:
    """The release, today's program at the same error, and the gain of a second thread there."""
    ours = job.problem | job.upgrade
    truth = reference(today, ours, job.long_work)
    theirs = truth if job.own_reference is None else reference(
        release, job.problem | job.own_reference, job.long_work)
    before = climb(solving(release, job.problem), job.least_work, theirs, job.goal, job.seeds,
                   PATIENCE)
    error = max(before.error, job.goal)
    now = climb(solving(today, ours), job.least_work, truth, error, job.seeds, math.inf)
    one, two = (fmean(solving(today, ours, threads)(now.work, seed).seconds for seed in range(2))
                for threads in (1, 2))
    return Rung(before.work, before.seconds, error), now, one / two


def evaluation(site: Site, today: Path, release: Path) -> tuple[float, float, float]:
    """The same number of samples has the same error in both."""
    np.save(site.folder / "rates.npy", np.full(8, 15.0))
    problem = plate_evaluate(site)
    words = ("evaluate", "--control", site.folder / "rates.npy", "--samples", "16")
    before, one, two = (run(program, problem, *words, threads=threads).seconds
                        for program, threads in ((release, 1), (today, 1), (today, 2)))
    return before, one, one / two


def jobs(names: list[str], seed: int, folder: Path, today: Path, release: Path) -> None:
    row("Job", "Error", f"{RELEASE}, s", "Today, s", "Times sooner", "Two threads over one")
    print("|---" * 6 + "|")
    gains = []
    for name in names:
        if name == "plate_evaluate":
            error, (before, now, threads) = "16 samples", evaluation(Site(seed, folder), today,
                                                                     release)
        else:
            theirs, ours, threads = race(JOBS[name](Site(seed, folder)), today, release)
            error, before, now = f"{theirs.error:.1%}", theirs.seconds, ours.seconds
        row(f"`{name}`", error, before, now, before / now, threads)
        if name != "paper":
            gains.append((before / now, threads))
    if gains:
        row("geometric mean, without `paper`", "", "", "", *map(geometric_mean, zip(*gains)))


def mesh(site: Site, today: Path) -> None:
    job = valley(site)
    fine, coarse = (
        climb(solving(today, problem), job.least_work,
              reference(today, problem, job.long_work), job.goal, 2 * SEEDS,
              math.inf).work
        for problem in (job.problem, job.problem | {"domain": site.valley(3)["domain"]}))
    row("Work to 0.3% on `valley`, over that on a coarse mesh refined three times",
        f"{fine:.1e} and {coarse:.1e}", fine / coarse)


def periods(today: Path) -> None:
    def to_two_percent(count: int) -> Rung:
        def attempt(tolerance: float, seed: int, threads: int = 1) -> Run:
            budget = {"budget": {"tolerance": tolerance}, "seed": seed}
            return run(today, water_supply(count) | budget, threads=threads)
        truth = attempt(0.006, REFERENCE_SEED, 2).value
        return rung(0, [attempt(0.02, seed) for seed in range(SEEDS)], truth)

    many, few = to_two_percent(36), to_two_percent(4)
    row("Water supply to a tolerance of 2%, with 36 periods over 4",
        f"{many.seconds:.2g} s and {few.seconds:.2g} s; true errors {many.error:.1%} and "
        f"{few.error:.1%}", many.seconds / few.seconds)


def peer(today: Path) -> None:
    error, seeds = 0.003, 2 * SEEDS
    truth = reference(today, example("dewatering", 3), 2e9)

    def scipy(refinements: int, samples: float, seed: int) -> Run:
        seconds, cost = timed(sys.executable, Path(__file__).with_name("dewatering_peer.py"),
                              str(refinements), str(int(samples)), str(seed))
        return Run(seconds, float(cost))

    theirs = [climb(partial(scipy, refinements), 256, truth, error, seeds, 1.5 * 3 ** refinements,
                    2) for refinements in (0, 1)]
    ours = [climb(solving(today, example("dewatering", refinements)), 5e5, truth, error, seeds, 1,
                  2) for refinements in (0, 1, 2)]
    slow, fast = (min(each.seconds for each in found if each.error <= error)
                  for found in (theirs, ours))
    row("Dewatering to 0.3%, SciPy over mlsgd, each on its best mesh",
        f"{slow:.2g} s and {fast:.2g} s", slow / fast)


def main() -> None:
    raced = [*JOBS, "plate_evaluate"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME")
    parser.add_argument("--seed", type=int, default=1, help="of the sizes and places")
    parser.add_argument("--release", type=Path, help=f"the program of {RELEASE}, if it is built")
    options = parser.parse_args()
    today = built(ROOT)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        others = {"mesh": partial(mesh, Site(options.seed, folder)), "periods": partial(periods),
                  "peer": partial(peer)}
        names = options.names or [*raced, *others]
        if unknown := set(names) - {*raced, *others}:
            parser.error(f"there is no {unknown.pop()}")
        if chosen := [each for each in names if each in raced]:
            jobs(chosen, options.seed, folder, today,
                 options.release.resolve() if options.release else built_release())
        if asked := [others[each] for each in names if each in others]:
            print("\n| Comparison | Figures | Ratio |\n|---|---|---|")
            for compare in asked:
                compare(today)


if __name__ == "__main__":
    main()
