#!/usr/bin/env python3
"""Draws the results of mlsgd. Given several folders, it compares them."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

# Once installed, the figures are not beside this file.
sys.path.append(str(Path(__file__).resolve().parents[1] / "share" / "mlsgd"))
sys.dont_write_bytecode = True
try:
    from mlsgd_figures import FIGURES
    from mlsgd_figures.results import BadFolder, read_run
except ImportError as missing:
    # Debian's packages serve only Debian's Python, which need not be the first on the PATH.
    SYSTEM_PYTHON = "/usr/bin/python3"
    if os.path.exists(SYSTEM_PYTHON) and not os.path.samefile(SYSTEM_PYTHON, sys.executable):
        os.execv(SYSTEM_PYTHON, [SYSTEM_PYTHON, *sys.argv])
    sys.exit(f"mlsgd-plot: {missing}; on Debian: apt-get install python3-matplotlib python3-meshio")


def main() -> int:
    parser = argparse.ArgumentParser(prog="mlsgd-plot", description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="an --out of mlsgd")
    parser.add_argument("--out", type=Path, help="where the figures go (default: figures/, or "
                        "comparison/ for several folders, in the first DIR)")
    parser.add_argument("--format", choices=["png", "pdf", "svg"], default="png")
    parser.add_argument("--dpi", type=int, choices=range(20, 1201), default=110, metavar="N")
    arguments = parser.parse_args()
    folders = arguments.folders
    out = arguments.out or folders[0] / ("figures" if len(folders) == 1 else "comparison")
    try:
        runs = [read_run(folder) for folder in folders]
        for name, draw in FIGURES.items():
            figure = draw(runs)
            if figure is not None:
                out.mkdir(parents=True, exist_ok=True)
                path = out / f"{name}.{arguments.format}"
                figure.savefig(path, dpi=arguments.dpi, bbox_inches="tight")
                print(path)
    except (BadFolder, OSError) as error:
        print(f"mlsgd-plot: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
