"""Masked values, infinite limits and durations."""

from datetime import date, timedelta

import numpy as np
import pytest

import mlsgd

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("ignore::mlsgd.ResultWarning")

# -u'' = z on (0, 1) with a well at 1/2, where u = z / 4.
ROD = {"domain": {"box": [[0, 1]], "cells": [4], "refinements": 0},
       "field": {"variance": 0, "smoothness": 1, "correlation_length": 1},
       "control": {"wells": [{"at": [0.5]}], "lower": 0, "price": 1},
       "outputs": {"u": {"at": [[0.5], [0.25]]}}, "constraints": [{"output": "u", "lower": 1}],
       "budget": {"steps": 3}}
MISSING = [np.ma.masked, np.ma.array(2.0, mask=True), np.ma.array(2, mask=True), pd.NA]
DURATIONS = [timedelta(seconds=90), np.timedelta64(90 * 10**9, "ns"), np.timedelta64(90, "s"),
             pd.Timedelta(minutes=1.5), np.array(90000, "m8[ms]")]


class Distance:
    """Q = (z - 3)² / 2, with the output z."""

    def __init__(self, level):
        pass

    def solve(self, y, z):
        self.z = z[0]
        return (self.z - 3)**2 / 2

    def gradient(self):
        return [self.z - 3]

    def outputs(self):
        return [self.z]

    def output_gradient(self, weights):
        return weights


def nearest(solver=Distance, **options):
    return mlsgd.minimize(solver, **{"size": 1, "parameters": 1, "work": 500} | options)


@pytest.mark.parametrize("missing", MISSING, ids=repr)
def test_a_missing_value_is_no_number(missing):
    for key in "source", "control.price", "control.upper", "control.cost", "budget.work":
        with pytest.raises(mlsgd.InvalidInput, match=key):
            mlsgd.solve(ROD, changes={key: missing})
    with pytest.raises(mlsgd.InvalidInput, match="lower"):
        mlsgd.solve(ROD, changes={"constraints.0.lower": [1, missing]})
    with pytest.raises(mlsgd.InvalidInput, match="NaN"):
        mlsgd.evaluate(ROD, [missing], 2)
    for key in "lower", "start", "price", "cost", "work", "seconds", "steps", "seed":
        with pytest.raises(mlsgd.InvalidInput, match=key):
            nearest(**{key: missing})


def test_missing_data_have_no_effect_where_they_do_not_count():
    problem = ROD | {"weight": "x < 0.5"}
    for target in (np.ma.masked_greater([2, 2, 2, 2, 99], 9), pd.Series([2, 2, 2, 2, pd.NA]),
                   pd.array([2, 2, 2, 2, None], "Int64")):
        assert mlsgd.evaluate(problem | {"target": target}, [0], 2).misfits == pytest.approx([1, 1])
        with pytest.raises(mlsgd.InvalidInput, match="no data"):
            mlsgd.evaluate(ROD | {"target": target}, [0], 2)


@pytest.mark.parametrize("missing", [*MISSING, [np.ma.masked], np.ma.array([2.0], mask=True)],
                         ids=repr)
@pytest.mark.parametrize("method", ["solve", "gradient", "outputs", "output_gradient"])
def test_a_missing_return_is_a_failed_solve(method, missing):
    def failure(returned):
        def spoilt(self, *arguments):
            getattr(Distance, method)(self, *arguments)
            return returned

        limits = {"outputs": [mlsgd.Output("z")], "constraints": [mlsgd.Constraint("z", upper=1)]}
        with pytest.raises(mlsgd.ComputationFailed) as caught:
            nearest(type("Spoilt", (Distance,), {method: spoilt}), **limits)
        return str(caught.value)

    assert failure(missing) == failure(np.nan)


def test_infinite_limits_in_a_problem():
    found = mlsgd.solve(ROD, changes={
        "constraints.0": {"output": "u", "lower": np.array([1, -np.inf]), "upper": np.inf},
        "control.wells.0.lower": -np.inf, "control.wells.0.upper": np.float32("inf"),
        "budget": {"time": np.inf, "memory": np.inf, "work": np.inf, "steps": 3}})
    assert found.control == pytest.approx([4], rel=1e-3)
    assert mlsgd.solve(ROD, changes={"budget": {"steps": np.inf, "work": 1e5}}
                       ).control == pytest.approx([8], rel=1e-3)


def test_infinite_limits_in_minimize():
    free = {"lower": -np.inf, "upper": [np.inf], "seconds": np.inf, "steps": np.inf}
    assert nearest(**free).control == pytest.approx([3], abs=1e-2)
    limits = [mlsgd.Constraint("z", lower=-np.inf, upper=2),
              mlsgd.Constraint(sum=1, lower=0, upper=np.inf)]
    found = nearest(**free | {"work": np.inf, "steps": 2}, outputs=[mlsgd.Output("z")],
                    constraints=limits)
    assert found.control == pytest.approx([2], abs=1e-2)


@pytest.mark.parametrize("duration", DURATIONS, ids=repr)
def test_a_duration_is_one_only_where_the_unit_is_known(duration):
    found = mlsgd.solve(ROD | {"checkpoint": {"interval": duration}},
                        changes={"budget.time": duration}).problem
    assert found.budget.time == found.checkpoint.interval == 90
    for changes in {"time.periods": [duration]}, {"budget.work": duration}, {"source": duration}:
        with pytest.raises(mlsgd.InvalidInput, match="unit of time is your own"):
            mlsgd.solve(ROD, changes=changes)
    for key in "work", "steps", "seed", "upper":
        with pytest.raises(mlsgd.InvalidInput, match=key):
            nearest(**{key: duration})


@pytest.mark.parametrize("duration", [timedelta(milliseconds=20), np.timedelta64(2 * 10**7, "ns")])
def test_minimize_ends_after_a_duration(duration):
    class Noisy(Distance):
        def solve(self, y, z):
            return super().solve(y, z + y)

    assert nearest(Noisy, work=1e6, seconds=duration).stop == "time"


DATES = pd.date_range("2030-01-01", periods=3)


@pytest.mark.parametrize("periods", [
    DATES, DATES.values, np.diff(DATES.values), DATES[1:] - DATES[:-1], [date(2030, 1, 1)],
    DATES.to_series().diff()[1:], pd.Series(np.diff(DATES.values)), DATES.values[0],
    np.array([timedelta(1)]), DATES.tz_localize("UTC")], ids=lambda value: type(value).__name__)
def test_periods_of_dates_and_durations_say_how_to_convert(periods):
    with pytest.raises(mlsgd.InvalidInput, match="time.periods.*timedelta64"):
        mlsgd.solve(ROD, changes={"time.periods": periods})


@pytest.mark.parametrize("time", [np.timedelta64(1, "M"), np.timedelta64(5), np.timedelta64("NaT"),
                                  pd.NaT, DATES.values[0]], ids=repr)
def test_a_budget_needs_a_fixed_length(time):
    with pytest.raises(mlsgd.InvalidInput, match="fixed length"):
        mlsgd.solve(ROD, changes={"budget.time": time})
