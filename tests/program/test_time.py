"""Storage, periods and schedules."""

import csv
import math
import xml.etree.ElementTree as xml

import meshio
import numpy as np
import pytest
from conftest import ROOT, plot

CERTAIN = {"variance": 0, "smoothness": 1, "correlation_length": 1}
# A closed tank: its mean level rises by what was put in, over the storage.
TANK = {
    "domain": {"box": [[0, 1]], "cells": 4, "refinements": 1}, "field": CERTAIN, "storage": 2,
    "boundary": {"default": {"flux": 0}}, "time": {"periods": [1, 2, 1], "initial": 100},
    "control": {"wells": [{"name": "in", "at": [0.3]}], "lower": 0, "upper": "t < 1 ? 3 : 9",
                "price": "t"},
    "outputs": {"level": {"average": 1}}, "budget": {"work": 1e6},
}


def test_limits_go_by_their_shape_where_there_are_as_many_points_as_periods(mlsgd):
    def filled(lower):
        return {**TANK, "time": {"periods": [1, 1], "initial": 100},
                "field": {**CERTAIN, "mean": 9},
                "outputs": {"level": {"at": [[0], [1]]}},
                "constraints": [{"output": "level", "lower": lower, "upper": "inf"}]}
    by_period = mlsgd("solve", problem=filled([[101], [103]]))
    assert by_period.control[:, 0] == pytest.approx([3, 3], abs=0.01)
    assert mlsgd("solve", problem=filled([[101, 101.25]])).control[:, 0] == pytest.approx(
        [2.5, 0], abs=0.01)
    mlsgd.refuses(["constraints[0]", "periods"], "solve", problem=filled([101, 103]))
    transposed = {**filled([[100] * 3] * 2), "time": TANK["time"]}
    mlsgd.refuses(["2 lists of 3"], "solve", problem=transposed)


def test_the_series_shows_the_control_itself(mlsgd):
    run = mlsgd("solve", settings={"time.periods": [0.1, 0.1, 5], "budget.work": 1e6})
    frame = meshio.read(run.out / "series/period_3.vtu").point_data["control"]
    assert np.array_equal(frame, run.control[-1].ravel())


def test_a_constraint_without_a_finite_limit_has_no_effect(mlsgd):
    limits = [{"output": "level", "upper": "inf"}, {"output": "level", "lower": 101}]
    run = mlsgd("solve", problem={**TANK, "constraints": limits})
    assert run.control[:, 0] == pytest.approx([2, 0, 0], abs=1e-3)
    assert [one["active"] for one in run.result["constraints"]] == [False, True]
    assert "constraints[0] has no finite" in run.result["warnings"][0]


def test_a_schedule_fills_a_tank_while_that_is_cheap(mlsgd):
    run = mlsgd("solve", problem={**TANK, "constraints": [
        {"output": "level", "lower": [100, 102, 106]}, {"sum": 1, "upper": 4}]})
    assert run.control == pytest.approx(np.array([[3], [4], [1]]), abs=1e-3)
    assert run.result["objective"]["value"] == pytest.approx(3 * 0.5 + 8 * 2 + 3.5, rel=1e-3)
    assert [entry["active"] for entry in run.result["constraints"][1]["entries"]] == [0, 1, 0]
    with (run.out / "rates.csv").open() as file:
        rows = [(row["period"], row["end"], row["upper"]) for row in csv.DictReader(file)]
    assert rows == [("1", "1", "3"), ("2", "3", "9"), ("3", "4", "9")]

    frames = xml.parse(run.out / "series.pvd").findall(".//DataSet")
    assert [frame.get("timestep") for frame in frames] == ["1", "3", "4"]
    levels = [meshio.read(run.out / frame.get("file")).point_data["state_mean"] for frame in frames]
    assert [np.trapz(level) / 8 for level in levels] == pytest.approx([101.5, 105.5, 106], abs=1e-3)

    again = mlsgd("evaluate", "--control", run.out / "rates.csv", "--samples", 2, problem={
        **TANK, "constraints": [{"sum": 1, "upper": 99, "over_time": True}]})
    assert np.load(again.out / "outputs/level.npy").shape == (2, 3, 1)
    assert again.result["constraints"][0]["value"] == pytest.approx(12, rel=1e-3)


@pytest.mark.parametrize("source, volume", [
    ("t > 10 && t < 11 ? 6 : 0", 6), ("abs(t - 47.123) < 5e-5 ? 6e4 : 0", 6),
    ("exp(-((t - 33.3) / 0.002)^2) / 0.002", np.sqrt(np.pi)),
    ("abs(t - 20 - x / 1e3) < 0.01 ? 100 : 0", 2), ("t - floor(t) < 0.25 ? 1 : 0", 91 / 4),
    ("sqrt(t)", 2 / 3 * 91**1.5)])
def test_the_steps_find_what_a_formula_does_in_time(mlsgd, source, volume):
    np.save(mlsgd.folder / "z.npy", np.zeros((1, 1)))
    run = mlsgd("evaluate", "--control", mlsgd.folder / "z.npy", "--samples", 2, problem={
        **TANK, "source": source, "time": {"periods": [91], "initial": 0}})
    assert np.load(run.out / "outputs/level.npy")[0, 0, 0] == pytest.approx(volume / 2, rel=0.01)
    assert run.result["warnings"] == []


def test_given_steps_do_not_miss_a_storm_in_silence(mlsgd):
    np.save(mlsgd.folder / "z.npy", np.zeros((1, 1)))
    run = mlsgd("evaluate", "--control", mlsgd.folder / "z.npy", "--samples", 2, problem={
        **TANK, "source": "abs(t - 10) < 1e-4 ? 6 : 0", "time": {"periods": [91], "steps": 1}
        | {"initial": 0}})
    (warning,) = run.result["warnings"]
    assert warning.startswith("source") and "faster" in warning


def test_prices_and_bounds_are_means_over_their_periods(mlsgd):
    control = TANK["control"] | {"price": "-1 - 0.9 * cos(2 * pi * t / 4)", "lower": 0,
                                 "upper": "t < 1 ? 8 : t < 4 ? 4 : t * t"}
    run = mlsgd("solve", problem={**TANK, "control": control, "budget": {"work": 1e6},
                                  "time": {"periods": [4, 2], "initial": 0}})
    assert run.control.ravel() == pytest.approx([5, 76 / 3], rel=1e-5)
    assert run.result["objective"]["value"] == pytest.approx(-20 - 152 / 3, rel=1e-5)


@pytest.mark.parametrize("steps", [{}, {"steps": 24}])
def test_a_limit_holds_within_the_periods(mlsgd, steps):
    # The tank swings by ±1 and is back at the end, so only a limit in between asks for pumping.
    def plan(**how):
        return mlsgd("solve", problem={
            **TANK, "source": "t < 1 ? 0 : 2 * cos(t - 1)", "budget": {"work": 1e7},
            "control": TANK["control"] | {"price": 1, "upper": "t < 1 ? 0 : 1e3",
                                          "direction": "extract"},
            "time": {"periods": [1, 2 * np.pi], "initial": 0} | steps,
            "constraints": [{"output": "level", "upper": 0.5} | how]}).control[1, 0]

    times = np.linspace(1e-3, 2 * np.pi, 10000)
    needed = 2 * np.max((np.sin(times) - 0.5) / times)
    assert plan() == pytest.approx(needed, rel=0.03)
    assert plan(when="ends") == pytest.approx(0, abs=1e-6)
    # Within the second period the looser limit holds.
    assert plan(upper=[[2], [0.5]]) == pytest.approx(0, abs=1e-6)


def test_without_storage_the_state_follows_a_pump_that_stops(mlsgd):
    np.save(mlsgd.folder / "z.npy", [[1.0], [0.0]])
    run = mlsgd("evaluate", "--control", mlsgd.folder / "z.npy", "--samples", 2, problem={
        "domain": {"box": [[0, 1]], "cells": 16, "refinements": 3}, "field": CERTAIN, "storage": 0,
        "time": {"periods": [1, 1], "steps": 4}, "target": 0,
        "control": {"wells": [{"at": [0.5]}]}})
    assert run.result["objective"]["value"] == pytest.approx(1 / 96, rel=1e-3)


def test_the_control_of_a_heat_equation_is_its_closed_form(mlsgd):
    """Problem mpdist2 of the OPTPDE collection."""
    cost, periods, wave = 0.05, 16, "cos(pi*x/2) * cos(pi*y/2)"
    state = f"(2*e/pi^2 - 2*exp(t)/(2+pi^2)) / {cost} * {wave}"
    run = mlsgd("solve", problem={
        "domain": {"box": [[-1, 1]] * 2, "cells": 8, "refinements": 2}, "field": CERTAIN,
        "time": {"periods": [1 / periods] * periods, "initial": state}, "control": {"cost": cost},
        "target": f"{state} + (exp(t) + pi^2/2 * (e - exp(t))) * {wave}",
        "budget": {"tolerance": 1e-3, "work": 1e8}})
    line = np.cos(np.pi / 2 * np.linspace(-1, 1, 33))
    means = math.e - np.diff(np.exp(np.linspace(0, 1, periods + 1))) * periods
    right = means[:, None, None] * np.outer(line, line) / cost
    assert np.linalg.norm(run.control - right) < 0.01 * np.linalg.norm(right)


def test_a_pumping_test_follows_theis(mlsgd):
    transmissivity, storage, time, rate = 462.6, 1.779e-4, 10 / 1440, 788
    np.save(mlsgd.folder / "z.npy", [[rate]])
    run = mlsgd("evaluate", "--control", mlsgd.folder / "z.npy", "--samples", 1, problem={
        "domain": {"box": [[-720, 720]] * 2, "cells": 24, "refinements": 2}, "storage": storage,
        "field": {**CERTAIN, "mean": f"log({transmissivity})"},
        "control": {"direction": "extract", "wells": [{"at": [0, 0], "radius": 0.2}]},
        "time": {"periods": [time], "steps": 2}, "outputs": {"seen": {"at": [[0, 0], [0, 90]]}}})
    u = np.array([0.2, 90])**2 * storage / (4 * transmissivity * time)
    well = -np.euler_gamma - np.log(u) - sum((-u)**k / k / math.factorial(k) for k in range(1, 9))
    assert -np.load(run.out / "outputs/seen.npy")[0, 0] == pytest.approx(
        rate * well / (4 * np.pi * transmissivity), rel=0.01)


@pytest.mark.parametrize("settings, causes", [
    ({"time.initial": "steady"}, ["no steady state"]),
    ({"storage": "1 - t"}, ["storage is negative at t = "]),
    ({"materials.a": {"region": "x < t"}}, ["materials.a", "move in time"]),
    ({"constraints": {"output": "level", "lower": [1, 2]}}, ["one number or 3"]),
    ({"control.initial": "z.npy"}, ["period first", "(3, 1)"]),
])
def test_bad_times_are_named(mlsgd, settings, causes):
    np.save(mlsgd.folder / "z.npy", [1, 2])
    mlsgd.refuses(causes, "solve", problem={**TANK, "target": 0}, settings=settings)


@pytest.mark.long
def test_water_supply(mlsgd):
    path = ROOT / "examples/problems/water_supply.json"
    run = mlsgd("solve", problem=path, settings={"budget": {"work": 8e7}, "domain.refinements": 0})
    wetland = run.result["constraints"][0]
    assert wetland["value"] == pytest.approx(0.9, abs=6 * wetland["standard_error"])
    assert run.result["comparison"]["constraints"][0]["value"] < 0.6
    assert "schedule.png" in plot(run.out, "--dpi", "30").stdout
    short = mlsgd("solve", problem=path, status=3, settings={
        "budget": {"work": 2e7}, "domain.refinements": 0, "constraints.2.lower": 3500})
    assert "constraints[2]" in short.result["advice"]
