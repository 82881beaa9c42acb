"""Labels of pandas and xarray, against closed forms and against files written by hand."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import mlsgd

pd = pytest.importorskip("pandas")
xr = pytest.importorskip("xarray")
pytestmark = pytest.mark.filterwarnings("ignore::mlsgd.ResultWarning")

PROBLEMS = Path(__file__).resolve().parents[2] / "examples/problems"
CERTAIN = {"variance": 0, "smoothness": 1, "correlation_length": 1}
BOX = {"domain": {"box": [[10, 14], [-1, 1]], "cells": [4, 4], "refinements": 1}, "field": CERTAIN,
       "control": {"wells": [{"at": [12, 0]}]},
       "outputs": {"u": {"at": [[11, 0.5], [13, -0.25]]}}}
X, Y = np.linspace(10, 14, 9), np.linspace(-1, 1, 9)


def plane(x, y):
    return 0.3 * (x - 10) - y


def grid(x=X, y=Y):
    return xr.DataArray(plane(x, y[:, None]), {"y": y, "x": x}, ("y", "x"))


def centres(line):
    return (line[1:] + line[:-1]) / 2


def state(problem=BOX, control=(1,), **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return mlsgd.evaluate(problem, control, 2, changes=changes, threads=1).output_samples["u"][0]


def turned(array):
    """North first, east first, and with x in front."""
    return array.isel(x=slice(None, None, -1), y=slice(None, None, -1)).transpose("x", "y", ...)


FORMS = {
    "array": lambda a: a,
    "frame": lambda a: a.to_pandas(),
    "frame from a file": lambda a: pd.DataFrame(a.values, pd.Index(a.x.values, name="X (m)"),
                                                a.y.values.astype(str)),
    "band": lambda a: a.expand_dims(band=[1]).assign_coords(spatial_ref=0),
    "dataset": lambda a: a.to_dataset(name="q"),
    "other dimensions": lambda a: a.swap_dims(x="column", y="row")}
LONG_FORMS = {
    "series": lambda a: a.to_series().sample(frac=1, random_state=1),
    "stacked": lambda a: a.stack(point=("x", "y"))}


@pytest.mark.parametrize("form", FORMS | LONG_FORMS)
def test_nodes_and_cells_in_any_order(form):
    given = (FORMS | LONG_FORMS)[form]
    fields = mlsgd.sample(BOX, 2, changes={"field.mean": given(turned(grid()))}).fields
    assert fields[0] == pytest.approx(plane(X, Y[:, None]), abs=1e-6)
    cells = grid(centres(X), centres(Y))
    assert np.array_equal(state(source=given(turned(cells))), state(source=cells.values))


@pytest.mark.parametrize("form", FORMS)
def test_a_raster_with_its_own_cells(form, tmp_path):
    (tmp_path / "q.asc").write_text(
        "ncols 3\nnrows 2\nxllcorner 9\nyllcorner -1.5\ndx 2\ndy 1.75\n1 2 3\n40 50 60\n")
    raster = xr.DataArray([[1, 2, 3], [40, 50, 60]], {"y": [1.125, -0.625], "x": [10, 12, 14]})
    assert state(source=FORMS[form](turned(raster))) == pytest.approx(
        state(source=tmp_path / "q.asc"), rel=1e-6)


def test_three_dimensions_and_a_profile():
    z = np.array([0, 0.5, 1])
    problem = BOX | {"domain": {"box": [[10, 14], [-1, 1], [0, 1]], "cells": [8, 8, 2],
                                "refinements": 0}, "control": {}, "outputs": {}, "target": 0}
    depth = xr.DataArray(z[::-1], {"z": z[::-1]})
    for mean, right in ((turned(grid() + depth), plane(X, Y[:, None]) + z[:, None, None]),
                        (depth, z[:, None, None] + np.zeros((9, 9)))):
        fields = mlsgd.sample(problem, 2, changes={"field.mean": mean}).fields
        assert fields[0] == pytest.approx(right, abs=1e-6)


def test_the_cells_of_a_box_of_one_cell_are_not_its_nodes():
    problem = BOX | {"domain": BOX["domain"] | {"cells": 1, "refinements": 3}}
    cells = xr.DataArray([[0, 0], [0, 1]], {"y": [-0.5, 0.5], "x": [11, 13]})
    assert state(problem, source=cells) == pytest.approx(
        state(problem, source="(x > 12) * (y > 0)"), rel=1e-4)


@pytest.mark.parametrize("form", [
    lambda a: a, lambda a: a.to_series(), lambda a: a.to_series().unstack(["x", "y"]),
    lambda a: a.to_dataframe("value").reset_index()])
def test_an_ensemble_with_its_members_anywhere(form):
    shifts = xr.DataArray([0.0, -1.0, 0.5], {"realization": ["a", "b", "c"]})
    wider = grid(np.linspace(9, 14, 11)) + shifts
    fields = mlsgd.sample(BOX | {"field": {"ensemble": form(turned(wider))}}, 3).fields
    assert fields == pytest.approx(plane(X, Y[:, None]) + shifts.values[:, None, None], abs=1e-6)


def test_a_field_as_the_control_and_as_the_first_guess():
    problem = BOX | {"control": {"cost": 1}, "target": 0}
    assert np.array_equal(state(problem, turned(grid())), state(problem, grid().values))
    rising = grid() * xr.DataArray([2, 1], {"period": [2, 1]})
    problem |= {"time": {"periods": [1, 1]}, "budget": {"steps": 0}}
    found, right = (mlsgd.solve(problem, changes={"control.initial": start}).control
                    for start in (turned(rising), np.array([grid().values, 2 * grid().values])))
    assert right.any() and np.array_equal(found, right)


POINTS = pd.DataFrame({"y": [0.5, -0.25], "name": ["#1, north", "south"], "X [m]": [11, 13]})
PLAIN_POINTS = POINTS.rename(columns={"X [m]": "x"})[["y", "x"]]


@pytest.mark.parametrize("points", [
    POINTS, POINTS.set_index("name"), POINTS.set_index(["y", "X [m]"]), PLAIN_POINTS.T,
    pd.MultiIndex.from_frame(PLAIN_POINTS), PLAIN_POINTS.to_xarray(), xr.DataArray(PLAIN_POINTS),
    PLAIN_POINTS.convert_dtypes(), [row for _, row in PLAIN_POINTS.iterrows()],
    pd.DataFrame([[11, 0.5], [13, -0.25]]), pd.DataFrame([[11, 0.5], [13, -0.25]], ["a", "b"])])
def test_points(points):
    assert np.array_equal(state(outputs__u__at=points), state())


def test_lists_along_the_axes():
    box = pd.DataFrame({"high": [1, 14], "low": [-1, 10]}, ["y", "x"])
    found = mlsgd.evaluate(BOX, [1, 1], 2, changes={
        "domain.box": box, "domain.cells": pd.Series({"y": 2, "x": 4}),
        "control": {"kind": "wells", "centres": PLAIN_POINTS, "width": 0.5}}).problem.to_dict()
    assert found["domain"]["box"] == [[10, 14], [-1, 1]] and found["domain"]["cells"] == [4, 2]
    assert found["control"]["centres"] == [[11, 0.5], [13, -0.25]]


def test_measurements_and_scattered_points():
    table = pd.DataFrame({"value": [1.125, None, -2], "y": [0.5, 0, -0.5], "x": [11, 12, 13]})
    for given in table, table.set_index(["y", "x"]).value, table[["x", "y", "value"]].to_numpy():
        field = CERTAIN | {"variance": 1, "measurements": given}
        fields = mlsgd.sample(BOX | {"field": field}, 2).fields
        assert fields[0, [6, 2], [2, 6]] == pytest.approx([1.125, -2], abs=1e-3)
    x, y = np.random.default_rng(0).uniform((9, -2), (15, 2), (200, 2)).T
    scattered = xr.DataArray(plane(x, y), {"y": ("point", y), "x": ("point", x)}, "point")
    for given in scattered, pd.DataFrame({"head": plane(x, y), "y": y, "x": x}):
        fields = mlsgd.sample(BOX, 2, changes={"field.mean": given}).fields
        assert fields[0] == pytest.approx(plane(X, Y[:, None]), abs=0.02)


def test_a_scale_by_a_key_or_by_the_name_of_a_column():
    logarithms = plane(X, Y[:, None])
    for field in (CERTAIN | {"mean": {"file": np.exp(turned(grid())), "scale": "linear"}},
                  CERTAIN | {"mean": {"file": logarithms / np.log(10), "scale": "log10"}},
                  {"ensemble": {"file": np.exp([logarithms] * 2), "scale": "linear"}}):
        assert mlsgd.sample(BOX | {"field": field}, 2).fields[0] == pytest.approx(logarithms,
                                                                                  abs=1e-5)
    for given in (pd.DataFrame({"log10(K)": [2], "y": [0.5], "x": [11]}),
                  pd.DataFrame({"K": [100], "y": [0.5], "x": [11]}),
                  {"file": np.array([[11, 0.5, 100]]), "scale": "linear"}):
        field = CERTAIN | {"variance": 9, "measurements": given}
        assert mlsgd.sample(BOX | {"field": field}, 2).fields[0, 6, 2] == pytest.approx(
            np.log(100), abs=1e-3)


# -u'' = the wells' rates on (0, 1). GREEN has u at the three wells for a unit rate at each.
WELLS = pd.DataFrame({"x": [0.25, 0.5, 0.75], "name": ["A", "B", "C"]})
GREEN = np.array([[3, 2, 1], [2, 4, 2], [1, 2, 3]]) / 16
ROD = {"domain": {"box": [[0, 1]], "cells": [4], "refinements": 0}, "field": CERTAIN,
       "control": {"wells": WELLS, "lower": 0, "price": 1}, "outputs": {"u": {"at": WELLS}},
       "budget": {"steps": 3}}
RATES = pd.Series({"C": 4.0, "A": 1.0, "B": 2.0})


@pytest.mark.parametrize("rates", [
    RATES, RATES.to_frame("rate"), RATES.to_frame().T, RATES.rename_axis("well").to_xarray(),
    RATES.rename_axis("name").reset_index(name="rate"), pd.Series([1, 2, 4])])
def test_rates_by_name(rates, tmp_path):
    (tmp_path / "wells.csv").write_text("My wells\nName;X\nA;0,25\nB;0,5\nC;0,75\n")
    listed = [{"name": name, "at": [x]} for x, name in WELLS.values]
    for wells in WELLS, tmp_path / "wells.csv", listed, pd.DataFrame(listed):
        assert state(ROD, rates, control__wells=wells) == pytest.approx(GREEN @ [1, 2, 4], rel=1e-4)
    start = mlsgd.solve(ROD, changes={"control": {"wells": WELLS, "initial": rates, "cost": 1},
                                      "target": 0, "budget.steps": 0})
    assert start.control == pytest.approx([1, 2, 4])


def test_names_are_kept_as_they_are():
    names = ["Well #1", 'the "old", deep one', "7"]
    found = mlsgd.solve(ROD, changes={"control.wells": WELLS.assign(name=names)})
    assert [well.name for well in found.wells] == names


def test_limits_and_sums_follow_names_and_the_rows_of_a_selection():
    heads = pd.Series(GREEN @ [1, 2, 4], WELLS.name)[::-1]
    found = mlsgd.solve(ROD | {"constraints": [{"output": "u", "equals": heads}]})
    assert found.control == pytest.approx([1, 2, 4], rel=1e-3)
    # The index 2, 1, 0 is here the order of the points, and no reason to turn the limits.
    rows = WELLS.assign(limit=GREEN @ [1, 2, 4]).sort_values("x", ascending=False)
    found = mlsgd.solve(ROD | {"outputs": {"u": {"at": rows[["x"]]}},
                               "constraints": [{"output": "u", "equals": rows.limit}]})
    assert found.control == pytest.approx([1, 2, 4], rel=1e-3)
    with pytest.raises(mlsgd.InvalidInput, match="put it in order"):
        mlsgd.solve(ROD | {"outputs": {"u": {"at": rows[["x"]].to_numpy()}},
                           "constraints": [{"output": "u", "equals": rows.limit}]})
    control = {"kind": "wells", "centres": rows[["x"]], "width": 0.01, "lower": 0, "price": 1}
    found = mlsgd.solve(ROD | {"control": control,
                               "constraints": [{"sum": rows.x.iloc[[1, 2, 0]], "lower": 3}]})
    assert found.control == pytest.approx([4, 0, 0], abs=1e-4)
    found = mlsgd.solve(ROD | {"constraints": [{"sum": RATES, "lower": 8}]})
    assert found.control == pytest.approx([0, 0, 2], abs=1e-4)


def test_a_table_of_wells_with_gaps():
    wells = WELLS.assign(upper=pd.array([pd.NA, 1.125, np.inf], "Float64"), price=[-1, -1, 1])
    found = mlsgd.solve(ROD, changes={"control.wells": wells.set_index("name"), "control.upper": 7})
    table = pd.DataFrame(found.wells).set_index("name")
    assert table.rate.to_dict() == pytest.approx({"A": 7, "B": 1.125, "C": 0}, abs=1e-4)


def test_rates_and_limits_by_period():
    problem = ROD | {"time": {"periods": [1, 1, 1]}, "storage": 0}
    rates = pd.DataFrame({3: 3 * RATES, 1: RATES, 2: 2 * RATES})
    right = np.outer([1, 2, 3], GREEN @ [1, 2, 4])
    long = rates.rename_axis(index="name", columns="period").stack().reset_index(name="rate")
    for given in rates, rates.T, long:
        assert state(problem, given) == pytest.approx(right, rel=1e-4)
    # As many points as periods, which a flat list could not tell apart.
    limits = pd.Series({2: 2.0, 3: 3.0, 1: 1.0}).rename_axis("period")
    found = mlsgd.solve(problem | {"constraints": [{"output": "u", "equals": limits}]})
    assert found.control == pytest.approx(np.outer([1, 2, 3], [4, 0, 4]), abs=1e-2)


def test_a_sweep_over_labelled_values():
    problem = ROD | {"constraints": [{"sum": 1, "lower": 8}]}
    sums = xr.concat([RATES.to_xarray(), 1 / RATES.to_xarray()], "case")
    runs = mlsgd.sweep(problem, "constraints.0.sum", sums)
    assert np.array([run.control for run in runs]) == pytest.approx(
        np.array([[0, 0, 2], [8, 0, 0]]), abs=1e-3)
    runs = mlsgd.sweep(problem, "constraints.0.lower", pd.Series({"dry": 3, "wet": 1}))
    assert runs.values.to_dict() == {"dry": 3, "wet": 1}
    assert [run.control.sum() for run in runs] == pytest.approx([3, 1], rel=1e-3)
    with pytest.raises(mlsgd.InvalidInput, match="each value of the sweep"):
        mlsgd.sweep(ROD | {"constraints": [{"sum": RATES, "lower": 8}]}, "control.wells",
                    [WELLS, WELLS[::-1]])
    with pytest.raises(mlsgd.InvalidInput, match="what one value is"):
        mlsgd.sweep(problem, "constraints.0.sum", pd.DataFrame(np.ones((3, 3))))


def test_a_raster_on_a_mesh():
    x, y = np.arange(-100, 1500, 20.0), np.arange(1500, -100, -20.0)
    problem = {"domain": {"mesh": PROBLEMS / "dewatering.msh", "refinements": 0}, "target": 0,
               "field": CERTAIN | {"mean": grid(np.arange(-100, 2500, 20.0), y) / 1000}}
    drawn = mlsgd.sample(problem, 2)
    assert drawn.fields[0] == pytest.approx(plane(*drawn.mesh().points.T[:2]) / 1000, abs=0.014)
    with pytest.raises(mlsgd.InvalidInput, match="axes are x, y"):
        mlsgd.sample(problem, 2, changes={"field.mean": grid(x, y).rename(x="east", y="north")})


@pytest.mark.parametrize("changes, words", [
    ({"source": pd.DataFrame(grid().values, Y, X)}, "rename_axis"),
    ({"source": grid().rename(x="lon", y="lat")}, "lat .* the domain's axes are x, y"),
    ({"source": grid().rename(y="z")}, "has z"),
    ({"source": grid().expand_dims(time=2)}, "has time"),
    ({"source": grid(X**2 / 10 - 0.5)}, "nor a raster"),
    ({"source": grid(X + 100)}, "source: the grid.* does not cover"),
    ({"source": grid(np.arange(9), np.arange(9))}, "count from 0"),
    ({"source": grid().assign_attrs(_FillValue=0)}, "no data"),
    ({"source": xr.Dataset({"a": grid(), "b": grid()})}, "choose one"),
    ({"field__mean": grid().rename("log10(K)")}, "scale"),
    ({"field": {"ensemble": grid(X[::3]).expand_dims(member=2)}}, "interpolate it"),
    ({"control__upper": pd.Series({"W1": 1})}, "a column upper"),
    ({"control__initial": pd.Series({"P7": 1})}, r"P7.* each well \(W1\)"),
    ({"anisotropy": pd.Series({"x": 1, "z": 2})}, r"each axis \(x, y\)"),
    ({"outputs__u__at": pd.DataFrame({"east": [11], "north": [0]})}, 'the table.* "x"'),
    ({"outputs__u__at": pd.DataFrame({"x": [11, None], "y": [0, None]})}, "the table"),
    ({"control__cost": RATES}, "got a Series with labels"),
    ({"source": grid().variable}, "to_numpy"),
    ({"time__periods": pd.Series({"wet": 1, "dry": 2})}, "wet, dry")])
def test_labels_that_cannot_be_followed_are_refused(changes, words):
    with pytest.raises(mlsgd.InvalidInput, match=words):
        state(**changes)


class Distance:
    """Q = |z - (1, 2, 3)|² / 2, and the outputs z_0 and z_2."""

    def __init__(self, level):
        pass

    def solve(self, y, z):
        self.z, self.away = z, pd.Series(z - [1, 2, 3])
        return self.away @ self.away / 2

    def gradient(self):
        return self.away.rename_axis("entry")[::-1]

    def outputs(self):
        return pd.Series({"last": self.z[2], "first": self.z[0]})

    def output_gradient(self, weights):
        return [weights[0], 0, weights[1]]


def test_minimize_follows_the_numbers_of_entries_and_the_names_of_outputs():
    options = {"size": 3, "parameters": 0, "steps": 3}
    upper = pd.Series({1: 0.5, 2: 9, 0: 9})
    found = mlsgd.minimize(Distance, upper=upper.rename_axis("entry"), **options,
                           outputs=[mlsgd.Output("first"), mlsgd.Output("last")],
                           constraints=[mlsgd.Constraint("last", upper=2)])
    assert found.control == pytest.approx([1, 0.5, 2], abs=1e-2)
    for labelled in upper, RATES, [RATES], pd.Series({"B": 1}):
        with pytest.raises(mlsgd.InvalidInput, match="upper: .*to_numpy"):
            mlsgd.minimize(Distance, upper=labelled, **options)


def test_neither_package_is_imported():
    subprocess.run([sys.executable, "-c", f"""
import sys, numpy, mlsgd
mlsgd.evaluate({BOX} | {{"source": numpy.ones((9, 9))}}, [1], 2)
assert not {{"pandas", "xarray"}} & set(sys.modules)"""], check=True)
