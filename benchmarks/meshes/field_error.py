#!/usr/bin/python3
"""How far the sampled field on the aquifer's L-shaped mesh is from the Matérn formula.

    field_error.py PROGRAM

Prints the largest relative error of the variance over all nodes, and the largest error of the
correlation over all pairs of nodes. Sampling alone contributes about 0.015 to each.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import meshio
import numpy as np
from scipy import spatial, special

PROBLEM = Path(__file__).resolve().parents[2] / "examples/problems/aquifer.json"
CELL_SIZE = 0.125
SAMPLES = 60000


def errors(program: str, smoothness: float, length: float) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "out"
        subprocess.run([program, "sample", PROBLEM, "--samples", str(SAMPLES), "--out", out,
                        "--quiet", "--set", "domain.refinements=0",
                        "--set", f"field.smoothness={smoothness}",
                        "--set", f"field.correlation_length={length}"], check=True)
        field, points = np.load(out / "field.npy"), meshio.read(out / "field.vtu").points
    covariance = field.T @ field / SAMPLES
    deviation = np.sqrt(covariance.diagonal())
    found = spatial.distance.squareform(covariance / np.outer(deviation, deviation), checks=False)
    r = np.sqrt(2 * smoothness) / length * spatial.distance.pdist(points)
    scale = 2 ** (1 - smoothness) / special.gamma(smoothness)
    exact = scale * r**smoothness * special.kv(smoothness, r)
    return np.abs(deviation**2 - 1).max(), np.abs(found - exact).max()


if __name__ == "__main__":
    print("smoothness  length/h  variance  correlation")
    for nu in (0.5, 1, 2):
        for ratio in (8, 4, 1):
            variance, correlation = errors(sys.argv[1], nu, ratio * CELL_SIZE)
            print(f"{nu:10} {ratio:9} {variance:9.3f} {correlation:12.3f}", flush=True)
