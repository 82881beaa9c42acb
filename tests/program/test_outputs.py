"""The bundled equation's outputs, against closed forms and balances."""

import numpy as np
import pytest
from conftest import ROOT, SMALL

CERTAIN = {"variance": 0, "smoothness": 1, "correlation_length": 1}
SQUARE = {"box": [[0, 1], [0, 1]], "cells": [6, 7], "refinements": 1}
CUBE = {"box": [[0, 1]] * 3, "cells": [4, 5, 4], "refinements": 1}
MESH = {"mesh": str(ROOT / "examples/problems/aquifer.msh"), "refinements": 0}


def outputs(mlsgd, problem, control, samples=5, **keywords):
    np.save(mlsgd.folder / "z.npy", np.array(control, float))
    run = mlsgd("evaluate", "--control", mlsgd.folder / "z.npy", "--samples", samples,
                problem=problem, **keywords)
    return {name: np.load(run.out / "outputs" / f"{name}.npy") for name in problem["outputs"]}


def wells_in(domain, **more):
    axes = len(domain.get("box", "xy"))
    return {"kind": "wells", "radius": 0.001, **more,
            "wells": [{"at": [0.3, 0.45, 0.5][:axes]}, {"at": [0.04, 0.8, 0.3][:axes]}]}


# The constants are the square's conformal radius, and Madelung's for the cube's images.
@pytest.mark.parametrize("domain, exact", [
    *(({**SQUARE, "cells": cells}, np.log(0.5393526 / 0.001) / (2 * np.pi))
      for cells in ([8, 8], [9, 21])),
    ({"mesh": str(ROOT / "tests/meshes/square.msh"), "refinements": 0},
     np.log(0.5393526 / 0.001) / (2 * np.pi)),
    (CUBE, (1 / 0.001 - 1.7475646) / (4 * np.pi))])
def test_the_head_in_a_well_does_not_depend_on_the_mesh(mlsgd, domain, exact):
    centre = [0.5] * len(domain.get("box", "xy"))
    found = outputs(mlsgd, {
        "domain": domain, "field": {**CERTAIN, "mean": "log(4)"},
        "control": {"kind": "wells", "wells": [{"at": centre, "radius": 0.001}],
                    "direction": "extract"},
        "outputs": {"well": {"at": [centre]}}}, [2])
    assert found["well"] == pytest.approx(-exact / 2, rel=0.003)


@pytest.mark.parametrize("domain, measure", [(SQUARE, 1), (CUBE, 1), (MESH, 3)])
def test_flows_balance_the_sources_in_each_sample(mlsgd, domain, measure):
    found = outputs(mlsgd, {
        "domain": domain, "field": SMALL["field"], "source": 2, "control": wells_in(domain),
        "boundary": {"left": {"value": "1 + y"}, "right": {"transfer": 3, "ambient": -1},
                     "default": {"flux": 0}},
        "outputs": {"west": {"flow": "left"}, "east": {"flow": "right"},
                    "more_west": {"flow": "left", "change": True},
                    "more_east": {"flow": "right", "change": True}}}, [3, -0.5])
    assert found["west"] + found["east"] == pytest.approx(2 * measure + 2.5, rel=2e-3)
    assert found["more_west"] + found["more_east"] == pytest.approx(2.5, rel=2e-3)
    assert np.ptp(found["west"]) > 0.01


def test_figures_of_a_parabola(mlsgd):
    """u = 1000 + x (1 - x) without the control, and twice that rise with it."""
    found = outputs(mlsgd, {
        "domain": {"box": [[0, 1]], "cells": 100, "refinements": 0}, "field": CERTAIN,
        "source": 2, "boundary": {"default": {"value": 1000}}, "control": {},
        "outputs": {"at": {"at": [0.2, 0.555]}, "rise": {"at": [0.2], "change": True},
                    "mean": {"average": "x < 0.5"}, "top": {"max": "x <= 0.3"},
                    "low": {"min": "abs(x - 0.5) < 0.101", "change": True},
                    "out": {"flow": "left"}}}, np.full(101, 2))
    assert np.hstack([values[0] for values in found.values()]) == pytest.approx(
        [1000.32, 1000.49395, 0.16, 1000 + 1 / 3, 1000.42, 0.24, 2], abs=2e-4)


@pytest.mark.parametrize("domain", [SQUARE, CUBE, MESH])
@pytest.mark.parametrize("kind", ["wells", "distributed", "flux", "value"])
def test_every_output_has_its_gradient(mlsgd, domain, kind):
    control = {"wells": wells_in(domain), "distributed": {"region": "x < 0.6"}}.get(
        kind, {"kind": "boundary", "parts": "right", "acts_as": kind})
    places = [well["at"] for well in wells_in(domain)["wells"]]
    checks = mlsgd("diagnose", "--samples", 8, problem={
        "domain": {**domain, "refinements": 0}, "field": SMALL["field"], "control": control,
        "source": 1, "boundary": {"left": {"value": 1}, "default": {"flux": 0}},
        "outputs": {"at": {"at": places}, "change": {"at": places, "change": True},
                    "average": {"average": "y > 0.4"}, "side": {"average": "right"},
                    "max": {"max": "x > 0.9"}, "in": {"flow": "left"}, "out": {"flow": "right"}},
    }).result["checks"]
    assert [check["name"] for check in checks].count("output") == 7


@pytest.mark.parametrize("domain", [{**SQUARE, "refinements": 2}, MESH])
def test_a_sample_on_two_ranks_has_the_same_outputs(mlsgd, domain):
    problem = {"domain": domain, "field": SMALL["field"], "control": wells_in(domain),
               "outputs": {"at": {"at": [[0.3, 0.45], [0.7, 0.9]], "change": True},
                           "max": {"max": 1}, "out": {"flow": "left"}}}
    alone = outputs(mlsgd, problem, [1, 2])
    split = outputs(mlsgd, problem, [1, 2], ranks=2, settings={"parallel.ranks_per_sample": 2})
    for name, values in alone.items():
        assert split[name] == pytest.approx(values, rel=2e-3)
