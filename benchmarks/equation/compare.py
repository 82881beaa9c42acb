#!/usr/bin/env python3
"""Times the paper's problem beside an older commit, and thin sections beside even meshes.

    benchmarks/equation/compare.py [COMMIT]
"""
from __future__ import annotations

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "build/equation"
TURNS = 5
Timing = tuple[float, float]


def build(include: Path, name: str) -> str:
    program = str(WORK / name)
    subprocess.run(["g++", "-std=c++20", "-O2", "-march=native", "-DNDEBUG", "-w", f"-I{include}",
                    "-I/usr/include/eigen3", str(Path(__file__).with_name("sample_time.cpp")),
                    "-lfmt", "-ltbb", "-o", program], check=True)
    return program


def best_in_turns(*commands: list[str]) -> list[Timing]:
    """The least nanoseconds a node, and seconds of set-up, of each command."""
    def once(command: list[str]) -> list[float]:
        return [float(word) for word in subprocess.check_output(command).split()]
    turns = [[once(command) for command in commands] for _ in range(TURNS)]
    return [(min(run[0] for run in runs), min(run[1] for run in runs)) for runs in zip(*turns)]


def main(commit: str) -> None:
    older = WORK / commit
    older.mkdir(parents=True, exist_ok=True)
    archive = subprocess.check_output(["git", "-C", str(ROOT), "archive", commit, "include"])
    subprocess.run(["tar", "-x", "-C", str(older)], input=archive, check=True)
    now, before = build(ROOT / "include", "now"), build(older / "include", "before")

    print(f"| Paper's problem | ns a node | over {commit} | set-up, s | there |")
    for domain, level in [("box", 0), ("box", 2), ("box", 4), ("box", 6), ("cube", 2), ("mesh", 3)]:
        words = [domain, "paper", str(level), "1"]
        new, old = best_in_turns([now, *words], [before, *words])
        print(f"| {domain} {16 << level} | {new[0]:.1f} | {new[0] / old[0]:.2f} | {new[1]:.3f} |"
              f" {old[1]:.3f} |", flush=True)
    print("| Cells 1,000 times as long as high | paper | sealed | flow |")
    for domain, level in [("box", 2), ("box", 4), ("mesh", 2), ("mesh", 4)]:
        pairs = [best_in_turns(*([now, domain, kind, str(level), depth] for depth in ("1e-3", "1")))
                 for kind in ("paper", "sealed", "flow")]
        ratios = " | ".join(f"{thin[0] / even[0]:.2f}" for thin, even in pairs)
        print(f"| {domain} {16 << level} | {ratios} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "763605d")
