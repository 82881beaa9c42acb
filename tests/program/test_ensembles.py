"""Ensembles. Most members are constant, so a unit rate raises the head by exp(-y) / 4."""

import numpy as np
import pytest
from layered import outflows

LINE = {"domain": {"box": [[0, 1]], "cells": 4, "refinements": 1}, "field": {"ensemble": "e.npy"},
        "control": {"wells": [{"at": [0.5]}], "price": 1}, "outputs": {"u": {"at": [[0.5]]}},
        "constraints": [{"output": "u", "lower": 1}], "budget": {"work": 3e6}}
TRACKING = {"domain": LINE["domain"], "field": LINE["field"], "target": "min(x, 1 - x)",
            "control": {"wells": [{"at": [0.5]}]}, "budget": {"work": 1e6}}


def solved(mlsgd, logs, problem=LINE):
    np.save(mlsgd.folder / "e.npy", np.repeat(np.array(logs, float)[:, None], 9, 1))
    return mlsgd("solve", problem=problem)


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


@pytest.mark.parametrize("scenarios", [2, 3, 4])
def test_the_members_that_shape_and_those_that_judge_are_alike_in_any_order(mlsgd, scenarios):
    logs = np.random.default_rng(2).normal(size=240) * 0.1
    logs[scenarios - 1::scenarios] -= 1
    heads = np.exp(-logs) / 4
    run = solved(mlsgd, logs)
    assert run.control[0] == pytest.approx(1 / heads.mean(), rel=0.02)
    constraint = run.result["constraints"][0]
    assert constraint["value"] == pytest.approx(1, rel=0.04)
    assert constraint["standard_error"] == pytest.approx(
        run.control[0] * heads.std() / np.sqrt(60), rel=0.2)
    assert "more members" in run.result["advice"]
    assert solved(mlsgd, np.sort(logs)).control == pytest.approx(run.control, rel=0.01)


@pytest.mark.parametrize("members", [2, 3, 7])
@pytest.mark.parametrize("problem", [
    TRACKING, {**LINE, "constraints": [{"output": "u", "lower": 1, "probability": 0.9}]}])
def test_a_handful_of_members_claims_no_precision(mlsgd, members, problem):
    result = solved(mlsgd, np.linspace(-0.3, 0.2, members), problem).result
    assert result["objective"]["gap"] is None
    assert (result["constraints"] or [result["objective"]])[0]["standard_error"] is None
    assert any("too few" in warning for warning in result["warnings"])


@pytest.mark.long
@pytest.mark.parametrize("problem", [LINE, TRACKING], ids=["decision", "tracking"])
def test_the_gap_covers_the_distance_to_the_optimum_of_the_members_law(mlsgd, problem):
    first, second = np.exp(0.4**2 / 2), np.exp(2 * 0.4**2)
    true, stated = [], []
    for seed in range(16):
        run = solved(mlsgd, np.random.default_rng(seed).normal(0, 0.4, 40), problem)
        z = run.control[0]
        true.append(abs(z - 4 / first) if problem is LINE
                    else second * (z / 2 - first / second)**2 / 24)
        stated.append(run.result["objective"]["gap"])
    # It is meant to fail once in twenty, and three failures in 16 would then be rare.
    assert np.sum(np.array(true) > stated) <= 3
    assert np.mean(stated) < 10 * np.mean(true)
