"""Conductivities as they are, as decimal logarithms and as natural ones."""

import numpy as np
import pytest
from conftest import SMALL
from layered import ACROSS, CERTAIN, outflows, raster

LAYERS = np.array([20, 25, 18, 40.0])
SCALES = {"linear": lambda k: k, "log10": np.log10, "ln": np.log}


def write_layers(folder, values):
    (folder / "k.asc").write_text(raster([values] * 4))
    np.save(folder / "k.npy", [values] * 4)
    np.save(folder / "e.npy", [[values] * 4] * 3)


def fields_from(data):
    return [{**CERTAIN, "mean": data("k.asc")}, {**CERTAIN, "mean": data("k.npy")},
            {"ensemble": data("e.npy")}]


@pytest.mark.parametrize("scale", SCALES)
def test_a_stated_scale_gives_the_same_flow(mlsgd, scale):
    values = SCALES[scale](LAYERS)
    write_layers(mlsgd.folder, values)
    formula = "x < 0.25 ? {} : x < 0.5 ? {} : x < 0.75 ? {} : {}".format(*values)
    mean = 1 / np.mean(1 / LAYERS)
    for field in [*fields_from(lambda name: {"file": name, "scale": scale}),
                  {**CERTAIN, "mean": {"value": formula, "scale": scale}},
                  {**CERTAIN, "mean": {"value": SCALES[scale](mean), "scale": scale}}]:
        found, run = outflows(mlsgd, 3, field=field)
        assert found == pytest.approx(mean, rel=1e-3)
        assert not run.result["warnings"]
    again = mlsgd("sample", "--samples", 1, problem=run.result["problem"])
    assert again.field == pytest.approx(np.log(mean))


@pytest.mark.parametrize("values, is_doubted", [
    (LAYERS, True), (1e-5 * LAYERS, True), (np.log(LAYERS), False), (np.log(1e-5 * LAYERS), False)])
def test_only_conductivities_get_a_message(mlsgd, values, is_doubted):
    write_layers(mlsgd.folder, values)
    (mlsgd.folder / "k.csv").write_text("x,y,value\n" + "".join(
        f"{k / 4},0.5,{value}\n" for k, value in enumerate(values)))
    unknown = {**SMALL["field"], "mean_variance": 1e4}
    for changes in [*({"field": field} for field in fields_from(str)),
                    {"field": {**CERTAIN, "mean": values[0]}},
                    {"field": {**CERTAIN, "mean": "k.csv"}},
                    {"field": {**unknown, "variance": 50, "measurements": "k.csv"}},
                    {"materials": {"sand": {"region": "x < 0.5", "field": {"mean": values[0]}}}}]:
        warnings = mlsgd("sample", "--samples", 1, problem={**ACROSS, **changes}).result["warnings"]
        assert len(warnings) == is_doubted and all("logarithms" in one for one in warnings)


def sampled_at(mlsgd, title, value, mean, status=0):
    (mlsgd.folder / "m.csv").write_text(f"x,y,{title}\n0.5,0.5,{value}\n")
    return mlsgd("sample", "--samples", 1, status=status,
                 settings={"field.measurements": "m.csv", "field.mean": mean})


@pytest.mark.parametrize("title, value", [
    ("K (m/s)", 1e-4), ("log10(K)", -4), ("ln K", np.log(1e-4)), ("logK", np.log(1e-4))])
def test_a_measurement_goes_by_its_column(mlsgd, title, value):
    run = sampled_at(mlsgd, title, value, -9)
    assert run.field[0, 8, 8] == pytest.approx(np.log(1e-4), abs=1e-3)
    assert not run.result["warnings"]


def test_a_column_that_the_mean_contradicts_is_refused(mlsgd):
    assert "decimal logarithms" in sampled_at(mlsgd, "logK", -4, -9, status=2).stderr
    assert "only as logarithms" in sampled_at(mlsgd, "K", 5.5, 5.4, status=2).stderr
    assert "no base" in sampled_at(mlsgd, "logK", 0.1, 0).result["warnings"][0]
