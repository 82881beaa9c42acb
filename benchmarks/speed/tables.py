#!/usr/bin/env python3
"""Prints docs/speed.md's tables of samples, each figure beside its yardstick from the same run.

    benchmarks/speed/tables.py [--commit COMMIT] [TABLE ...]

It needs gmsh, libmetis-dev and MPICH, and for the table `peers` what docs/solver.md lists.
"""
from __future__ import annotations

import argparse
import re
import subprocess
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "build/speed"
TURNS = 3
Timing = tuple[float, float]


def output_of(*command: str | Path) -> bytes:
    return subprocess.check_output([str(word) for word in command], cwd=WORK)


@cache
def program(source: str, commit: str | None = None) -> str:
    """Built against the headers of a commit, or today's."""
    tree = WORK / commit if commit else ROOT
    if commit:
        tree.mkdir(exist_ok=True)
        archive = output_of("git", "-C", ROOT, "archive", commit, "include")
        subprocess.run(["tar", "-x", "-C", str(tree)], input=archive, check=True)
    built = WORK / f"{source}-{commit or 'now'}"
    inputs = [*(tree / "include").rglob("*.hpp"), *Path(__file__).parent.glob("*.?pp")]
    if not built.exists() or built.stat().st_mtime < max(path.stat().st_mtime for path in inputs):
        output_of("mpicxx.mpich", "-std=c++20", "-O2", "-march=native", "-DNDEBUG", "-w",
                  "-DWITH_METIS", f"-I{tree}/include", "-I/usr/include/eigen3",
                  Path(__file__).with_name(f"{source}.cpp"), "-lfmt", "-ltbb", "-lmetis",
                  "-o", built)
    return f"./{built.name}"


@cache
def gmsh(shape: str, size: float) -> str:
    name = f"{shape}-{size}.msh"
    output_of("gmsh", "-3" if shape == "cube" else "-2", ROOT / f"benchmarks/meshes/{shape}.geo",
              "-clmax", str(size), "-o", name)
    return f"gmsh={name}"


def triangles(level: int) -> str:
    return f"{gmsh('square', 0.067)} level={level}"


def tetrahedra(level: int) -> str:
    return f"{gmsh('cube', 0.13)} level={level}"


def square(level: int) -> str:
    return f"cells=16x16 level={level}"


def best_in_turns(*commands: str) -> list[Timing]:
    """The least nanoseconds a node, and seconds of set-up, of each command."""
    turns = [[[float(word) for word in output_of(*command.split()).split()] for command in commands]
             for _ in range(TURNS)]
    return [(min(run[0] for run in runs), min(run[1] for run in runs)) for runs in zip(*turns)]


def row(*cells: str | float) -> None:
    texts = [cell if isinstance(cell, str) else f"{cell:#.3g}".rstrip(".") for cell in cells]
    print("|", " | ".join(texts), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def samples(commit: str) -> None:
    heading("Mesh", "ns a node", f"Speed over {commit}", "Building, s", "There")
    cases = {f"{16 << level}²": square(level) for level in (0, 1, 2, 3, 4, 6)}
    cases |= {"96 × 40": "cells=24x10 level=2", "202 × 330": "cells=101x165 level=1",
              "32³": "cells=16x16x16 level=1", "64³": "cells=16x16x16 level=2",
              "70k nodes of triangles": triangles(4),
              "67k nodes of triangles, unrefined": gmsh("square", 0.0042),
              "688 nodes of tetrahedra": tetrahedra(0),
              "32k nodes of tetrahedra": tetrahedra(2), "237k nodes of tetrahedra": tetrahedra(3)}
    for name, words in cases.items():
        new, old = best_in_turns(f"{program('sample_time')} {words}",
                                 f"{program('sample_time', commit)} {words}")
        row(name, new[0], old[0] / new[0], new[1], old[1])


def controls(_: str) -> None:
    heading("Mesh", "Eight states for one field, over eight fields")
    cases = {f"{16 << level}²": square(level) for level in (0, 1, 2, 3)}
    cases |= {"16³": "cells=16x16x16", "303 nodes of triangles": triangles(0),
              "688 nodes of tetrahedra": tetrahedra(0)}
    for name, words in cases.items():
        command = f"{program('sample_time')} {words} pair=0 samples=32 controls=8"
        kept, fresh = best_in_turns(f"{command} recurs=1", command)
        row(name, fresh[0] / kept[0])


def threads(_: str) -> None:
    heading("Mesh", "Two threads over one, across samples")
    cases = {f"{16 << level}²": square(level) for level in (0, 2, 3, 4, 5)}
    cases |= {"1024²": square(6) + " samples=16", "64³": "cells=16x16x16 level=2",
              "32k nodes of tetrahedra": tetrahedra(2)}
    for name, words in cases.items():
        command = f"{program('sample_time')} {words} pair=0"
        two, one = best_in_turns(f"{command} threads=2", command)
        row(name, one[0] / two[0])


def alone(commit: str) -> None:
    heading("Mesh", "Alone, ns a node", "Time over that in lanes", f"At {commit}")
    for name, words in {"70k nodes of triangles": triangles(4),
                        "32k nodes of tetrahedra": tetrahedra(2),
                        "33k nodes of tetrahedra, unrefined": gmsh("cube", 0.03)}.items():
        times = best_in_turns(*(f"{program('sample_time', version)} {words} {mode}"
                                for version in (None, commit) for mode in ("alone=1", "pair=0")))
        row(name, times[0][0], times[0][0] / times[1][0], times[2][0] / times[3][0])


def split(_: str) -> None:
    heading("One sample", "ns a node", "Two threads", "Two ranks", "Two ranks, METIS")
    for name, words in {"1.1M nodes of triangles": triangles(6),
                        "1.8M nodes of tetrahedra": tetrahedra(4)}.items():
        command = f"{program('sample_time')} {words} pair=0 samples=1"
        on_ranks = f"mpiexec.mpich -n 2 {command}"
        one, *others = best_in_turns(command, f"{command} threads=2", on_ranks,
                                     f"{on_ranks} metis=1")
        row(name, one[0], *(one[0] / other[0] for other in others))


def sections(_: str) -> None:
    heading("Cells of 1000:1", "The value 0 all round", "At both ends only", "A flow",
            "At both ends, and the load cancels")
    for name, words in {"Box": "", "Mesh": "as_mesh=1"}.items():
        for level in (2, 4):
            commands = [f"{program('sample_time')} {square(level)} {words} pair=0 {sides}"
                        for sides in ("", "flow=0 waves=0.5", "flow=1", "flow=0")]
            commands[-1] += " samples=16"  # They go on in double.
            pairs = [best_in_turns(f"{command} depth=1e-3", command) for command in commands]
            row(f"{name}, {16 << level}²", *(thin[0] / even[0] for thin, even in pairs))


def least_budget_and_peak(words: str) -> tuple[int, float]:
    """In MB. Each refusal says what the run needs."""
    budget = 1
    while True:
        run = subprocess.run([program("peak_memory"), *words.split(), f"memory={budget}e6"],
                             capture_output=True, text=True, cwd=WORK)
        needed = re.search(r"needs (\d+) MB", run.stderr)
        if not needed:
            run.check_returncode()
            return budget, float(run.stdout) / 1e6
        budget = max(budget, int(needed[1])) + 1


def memory(_: str) -> None:
    heading("Run", "Least budget, MB", "Peak, MB", "Ratio")
    for name, words in {"`mlsgd`, 1024²": square(6), "`mlsgd`, 128³": "cells=8x8x8 level=4",
                        "`mlsgd`, 279k nodes of triangles": triangles(5),
                        "`mlsgd`, 237k nodes of tetrahedra": tetrahedra(3),
                        "`minimize`, 768²": "cells=768x768 method=auto",
                        "`minimize`, 80³": "cells=80x80x80 method=auto",
                        "`minimize`, 67k nodes of triangles":
                            f"{gmsh('square', 0.0042)} method=auto"}.items():
        budget, peak = least_budget_and_peak(words)
        row(name, str(budget), f"{peak:.0f}", budget / peak)


def peers(_: str) -> None:
    subprocess.run(["cmake", "--preset", "release"], cwd=ROOT, check=True, capture_output=True)
    output_of("cmake", "--build", ROOT / "build/release", "--target", "benchmark_solver")
    print(output_of(ROOT / "build/release/bin/benchmark_solver").decode())


TABLES: Sequence[Callable[[str], None]] = (samples, controls, threads, alone, split, sections,
                                           memory, peers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="abe6fac")
    parser.add_argument("tables", nargs="*", help=", ".join(table.__name__ for table in TABLES))
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - {table.__name__ for table in TABLES}:
        parser.error(f"there is no table {unknown.pop()}")
    WORK.mkdir(parents=True, exist_ok=True)
    for table in TABLES:
        if not arguments.tables or table.__name__ in arguments.tables:
            table(arguments.commit)


if __name__ == "__main__":
    main()
