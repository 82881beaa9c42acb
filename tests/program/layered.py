"""Flow from left to right through layers: the outflow is the conductivity's harmonic mean."""

import numpy as np

CERTAIN = {"variance": 0, "smoothness": 1, "correlation_length": 1}
ACROSS = {
    "domain": {"box": [[0, 1], [0, 1]], "cells": [4, 4], "refinements": 1}, "field": CERTAIN,
    "boundary": {"left": {"value": 1}, "right": {"value": 0}, "default": {"flux": 0}},
    "control": {"wells": [{"at": [0.5, 0.5]}]}, "outputs": {"out": {"flow": "right"}},
}


def outflows(mlsgd, samples=8, **changes):
    np.save(mlsgd.folder / "off.npy", [0.0])
    run = mlsgd("evaluate", "--control", mlsgd.folder / "off.npy", "--samples", samples,
                problem={**ACROSS, **changes})
    return np.load(run.out / "outputs/out.npy")[:, 0], run


def raster(values, corner=(0, 0), size=0.25):
    rows = "\n".join(" ".join(map(str, row)) for row in values)
    return (f"ncols {len(values[0])}\nnrows {len(values)}\nxllcorner {corner[0]}\n"
            f"yllcorner {corner[1]}\ncellsize {size}\nNODATA_value -9999\n{rows}\n")
