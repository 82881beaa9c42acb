"""Measurements, uncertain parameters, rasters and scattered data."""

import numpy as np
import pytest
from conftest import ROOT, SMALL
from layered import ACROSS, CERTAIN, outflows, raster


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


@pytest.mark.parametrize("axes", [2, 3])
def test_a_faint_ditch_in_a_raster_keeps_its_rate_beside_a_peak(mlsgd, axes):
    cells = np.zeros((90, 90))
    cells[:, 70], cells[31, 7] = 1, 300
    (mlsgd.folder / "f.asc").write_text(raster(cells, size=1 / 90))
    found, _ = outflows(mlsgd, 2, source="f.asc", control={"wells": [{"at": [0.5] * axes}]},
                        domain={"box": [[0, 1]] * axes, "cells": 4, "refinements": 1},
                        solver={"tolerance": 1e-8})
    # Of what enters at x, the share x leaves on the right.
    assert found == pytest.approx(1 + (cells * (np.arange(90) + 0.5) / 90).mean(), rel=1e-6)


def test_a_mask_is_a_region_where_it_has_data(mlsgd):
    (mlsgd.folder / "m.asc").write_text(raster([[1, -9999]] * 4, (0.25, 0)))
    np.save(mlsgd.folder / "m.npy", [[np.nan, 1, np.nan, np.nan]] * 4)
    for mask in "m.asc", "m.npy":
        found, run = outflows(mlsgd, 2, materials={"clay": {"region": mask, "field": {"mean": -1}}},
                              outputs={"out": {"flow": "right"}, "head": {"average": mask}})
        flow = 1 / (0.75 + np.e / 4)
        assert found == pytest.approx(flow, rel=1e-3)
        assert run.result["outputs"]["head"]["mean"] == pytest.approx(
            [1 - flow * (0.25 + np.e / 8)], rel=1e-3)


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
