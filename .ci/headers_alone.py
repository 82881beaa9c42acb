"""Compiles each header alone. Usage: headers_alone.py WORK COMPILER [FLAG...]

A few headers that many others include are precompiled. Each header starts from the largest of these
that it includes, or else from Eigen, which nearly all of them need.
"""

import re
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

INCLUDE = Path(__file__).resolve().parents[1] / "include"
HEADERS = sorted(str(path.relative_to(INCLUDE)) for path in INCLUDE.rglob("*.hpp"))
EIGEN = "Eigen/Core"
PRECOMPILED = 14


@cache
def closure(header: str) -> frozenset[str]:
    """With the library's headers that it includes before its first condition, and theirs."""
    text = (INCLUDE / header).read_text().partition("\n#if")[0]
    included = re.findall(r"^#include <(mlsgd/.+)>", text, re.MULTILINE)
    return frozenset({header}).union(*map(closure, included))


def first_include(header: str) -> str:
    found = re.search(r"^#include <(.+)>", (INCLUDE / header).read_text(), re.MULTILINE)
    return found[1] if found else ""


@cache
def size(header: str) -> int:
    return sum((INCLUDE / name).stat().st_size for name in closure(header))


def choose_starts() -> dict[str, str]:
    starts = dict.fromkeys(HEADERS, EIGEN)

    def savings(start: str) -> dict[str, int]:
        saved = {header: size(start) - (0 if starts[header] == EIGEN else size(starts[header]))
                 for header in HEADERS if start in closure(header)}
        return {header: amount for header, amount in saved.items() if amount > 0}

    for _ in range(PRECOMPILED):
        best = max(HEADERS, key=lambda start: sum(savings(start).values()) - size(start))
        starts.update(dict.fromkeys(savings(best), best))
    return starts


def check(work: Path, compiler: list[str]) -> bool:
    def compiles(header: str, *options: str | Path) -> bool:
        source = work / header.replace("/", "-")
        source.write_text(f"#include <{EIGEN}>\n#include <{header}>\n")
        return subprocess.run([*compiler, *options, "-x", "c++-header", source]).returncode == 0

    starts, state, passed = choose_starts(), work / "start.pch", True
    # What a header includes before anything else is compiled alone along with it.
    covered = {first for header in HEADERS
               if starts.get(first := first_include(header)) == starts[header]}
    for start in sorted(set(starts.values())):
        if not compiles(start, "-fpch-instantiate-templates", "-o", state):
            return False
        for header in HEADERS:
            if starts[header] == start != header and header not in covered:
                passed &= compiles(header, "-fsyntax-only", "-include-pch", state)
    return passed


if __name__ == "__main__":
    with TemporaryDirectory(dir=sys.argv[1]) as folder:
        sys.exit(0 if check(Path(folder), sys.argv[2:]) else 1)
