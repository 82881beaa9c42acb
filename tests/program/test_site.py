"""Measurements, uncertain parameters, ensembles, rasters and scattered data."""

import numpy as np
import pytest
from conftest import ROOT, SMALL

CERTAIN = {"variance": 0, "smoothness": 1, "correlation_length": 1}
# Flow from left to right through layers: the outflow is the harmonic mean of the conductivity.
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


@pytest.mark.parametrize("changes, outflow", [
    ({"field": {**CERTAIN, "mean": "log(x < 0.5 ? k : 2)"}}, lambda k: 1 / (0.5 / k + 0.25)),
    ({"field": {**CERTAIN, "mean": "log(1 + k * x)"}}, lambda k: k / np.log(1 + k)),
    ({"materials": {"sand": {"region": "x < k / 2", "field": {"mean": "log(3)"}}}},
     lambda k: 1 / (k / 6 + 1 - k / 2)),
    ({"source": "K"}, lambda k: 1 + k / 2),
    ({"source": "x < k / 2"}, lambda k: 1 + k**2 / 8),
    ({"reaction": "k^2"}, lambda k: k / np.sinh(k)),
    ({"boundary": {**ACROSS["boundary"], "right": {"transfer": "k", "ambient": "-k"}}},
     lambda k: k + 0 * k),
])
def test_a_parameter_may_stand_in_any_formula(mlsgd, changes, outflow):
    shared = {"parameters": {"k": {"uniform": [0.3, 1.7]}},
              "domain": {**ACROSS["domain"], "refinements": 2}}
    drawn, _ = outflows(mlsgd, **shared, boundary={**ACROSS["boundary"], "left": {"value": "k"}})
    assert 0.3 < drawn.min() < drawn.max() - 0.5 < 1.2
    assert outflows(mlsgd, **shared, **changes)[0] == pytest.approx(outflow(drawn), rel=3e-3)


def test_measurements_belong_to_the_material_that_they_lie_in(mlsgd):
    (mlsgd.folder / "holes.csv").write_text("Log\nName;X;Y;Value\nA;0,25;0,5;1,5\nB;0,75;0,5;-4\n"
                                            "C;0,5;0,1;NA\n")
    run = mlsgd("sample", "--samples", 400, problem={
        **SMALL, "field": {**SMALL["field"], "mean": "1 + y", "measurements": "holes.csv"},
        "materials": {"clay": {"region": "x > 0.52", "field": {"mean": -5, "variance": 1}}}})
    assert run.field[:, 8, 4] == pytest.approx(1.5, abs=1e-5)
    assert run.field[:, 8, 12] == pytest.approx(-4, abs=1e-5)
    assert run.field[:, 0, 16].mean() == pytest.approx(-5 + 0.16, abs=4 / 20)
    assert "1 row(s) have no data" in run.result["warnings"][0]


@pytest.mark.parametrize("order", "CF")
def test_an_ensemble_is_taken_in_order(mlsgd, order):
    layers = np.random.default_rng(1).normal(size=(11, 8))
    stack = np.array(np.repeat(layers[:, None], 8, 1), "f4", order=order)
    np.save(mlsgd.folder / "e.npy", stack)
    found, once = outflows(mlsgd, 11, field={"ensemble": "e.npy"})
    assert found == pytest.approx(1 / np.exp(-layers).mean(1), rel=1e-3)
    _, often = outflows(mlsgd, 1100, field={"ensemble": "e.npy"})
    errors = [run.result["outputs"]["out"]["standard_error"][0] for run in (once, often)]
    assert errors[1] == pytest.approx(errors[0], rel=0.06)


def test_an_ensemble_is_judged_by_the_members_that_were_held_back(mlsgd):
    # Each member is a constant, so a unit rate lowers the head by a known amount over it.
    logs = np.random.default_rng(2).normal(size=40) * 0.3
    logs[3::4] -= 1
    np.save(mlsgd.folder / "e.npy", np.repeat(logs[:, None], 9, 1))
    run = mlsgd("solve", problem={
        "domain": {"box": [[0, 1]], "cells": 4, "refinements": 1}, "field": {"ensemble": "e.npy"},
        "control": {"wells": [{"at": [0.5]}], "price": 1}, "outputs": {"u": {"at": [[0.5]]}},
        "constraints": [{"output": "u", "lower": 1}], "budget": {"work": 1e7}})
    held, shaping = np.exp(-logs[3::4]) / 4, np.exp(-np.delete(logs, np.s_[3::4])) / 4
    assert run.control[0] == pytest.approx(1 / shaping.mean(), rel=0.01)
    constraint = run.result["constraints"][0]
    assert constraint["value"] == pytest.approx(run.control[0] * held.mean(), rel=0.02)
    assert constraint["standard_error"] == pytest.approx(
        run.control[0] * held.std(ddof=1) / np.sqrt(10), rel=0.05)
    assert "more members" in run.result["advice"]


def test_rasters_and_scattered_points_in_projected_coordinates(mlsgd):
    east, north = 512000, 5403000
    site = {"domain": {"box": [[east, east + 1], [north, north + 1]], "cells": 5, "refinements": 2},
            "control": {"wells": [{"at": [east + 0.5, north + 0.5]}]}}
    logs = np.array([0.5, -2, 1, 0])
    (mlsgd.folder / "k.ASC").write_text(raster([logs] * 4, (east, north)))
    found, _ = outflows(mlsgd, **site, field={**CERTAIN, "mean": "k.ASC"})
    assert found == pytest.approx(1 / np.exp(-logs).mean(), rel=1e-3)
    x, y = np.r_[np.random.default_rng(3).random((40, 2)), [[0, 0], [1, 1]]].T
    np.savetxt(mlsgd.folder / "f.csv", np.c_[east + x, north + y, 6 * x], delimiter=",",
               header="x,y,recharge", comments="")
    assert outflows(mlsgd, **site, source="f.csv")[0] == pytest.approx(3, rel=2e-3)


def measured(*rows):
    return {"field.measurements": [{"at": [x, y], "value": value} for x, y, value in rows]}


def test_an_implausible_measurement_gets_a_warning_from_each_command(mlsgd):
    for words in (["solve"], ["sample", "--samples", 1]):
        run = mlsgd(*words, settings=measured((0.5, 0.5, -6)))
        assert any("standard deviations" in warning for warning in run.result["warnings"])


@pytest.mark.parametrize("settings, causes", [
    (measured((0.5, 0.5, 1), (0.5, 0.5, 2)), ["two different exact values", "x = 0.5"]),
    (measured((0.5, 1.5, 1)), ["outside the domain"]),
    ({**measured((0.5, 0.5, 2e-4), (0.1, 0.2, 5e-5)), "field.mean": -9}, ["logarithms"]),
    (measured((0.5, 0.5, 350)), ["logarithms"]),
    (measured((0.5, 0.5, -9999)), ["x = 0.5", "no data"]),
    ({"source": "short.asc"}, ["source", "short.asc", "does not cover"]),
    ({"source": "hole.asc"}, ["no data"]),
    ({"field.mean": "k.asc"}, ["logarithms"]),
    ({"source": "t"}, ["no time.periods"]),
    ({"parameters.E": {"normal": [0, 1]}}, ["parameters.E", "taken"]),
    ({"parameters.a": {"normal": [0, 1]}, "control.upper": "a"}, ["control.upper", "parameter"]),
    ({"parameters.a": {"normal": [1, 1]}, "reaction": "a"}, ["reaction", "negative"]),
    ({"parameters.a": {"lognormal": [250, 1]}}, ["its logarithm"]),
    ({"parameters.a": {"normal": [0, 1]}, "field.mean": "a", **measured((0.5, 0.5, 1))},
     ["mean_variance"]),
    ({"field": {"ensemble": "last.npy"}}, ["member as the first axis"]),
])
def test_bad_site_data_are_named(mlsgd, settings, causes):
    (mlsgd.folder / "short.asc").write_text(raster([[1] * 3] * 4))
    (mlsgd.folder / "hole.asc").write_text(raster([[1] * 4, [1, -9999, 1, 1]] * 2))
    (mlsgd.folder / "k.asc").write_text(raster([[900, 1500] * 2] * 4))
    np.save(mlsgd.folder / "last.npy", np.zeros((8, 8, 5)))
    mlsgd.refuses(causes, "solve", settings=settings)


@pytest.mark.long
def test_a_site_gives_the_same_on_ranks(mlsgd):
    path = ROOT / "examples/problems/dewatering.json"
    settings = {"budget": {"work": 4e6}, "domain.refinements": 1}
    alone = mlsgd("solve", problem=path, settings=settings)
    assert mlsgd("solve", problem=path, settings=settings, ranks=2).outcome == alone.outcome
    shared = mlsgd("solve", problem=path, ranks=2,
                   settings={**settings, "parallel.ranks_per_sample": 2})
    assert shared.result["objective"]["value"] == pytest.approx(
        alone.result["objective"]["value"], rel=0.05)
