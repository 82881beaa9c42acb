"""Files of earlier releases stay readable, and results can be drawn.

format_1/ holds what `mlsgd solve format_1/problem.json --out format_1` wrote, and its folders hold
the checkpoints of other methods. format_2/ holds runs of the release abe6fac, with the paths in
their results made relative. Its decision was stopped by a signal within a round. These files are
never made again: a change that fails these tests needs a new format.
"""

import json
import shutil

import numpy as np
import pytest
from conftest import ROOT, plot, strict_json

STORED = ROOT / "tests/program/format_1"


def assert_holds_all_of(new, old, key="result"):
    """Keys may be added, but none may go or change its type."""
    if isinstance(old, dict):
        for name in old:
            assert_holds_all_of(new[name], old[name], f"{key}.{name}")
    elif isinstance(old, list) and old and new:
        assert_holds_all_of(new[0], old[0], f"{key}[0]")
    elif old is not None and new is not None:
        assert type(new) is type(old), key


def test_the_stored_problem_gives_a_result_with_all_the_stored_keys(mlsgd):
    stored = strict_json(STORED / "result.json")
    run = mlsgd("solve", problem=STORED / "problem.json")
    assert_holds_all_of(run.result, stored)
    assert (run.out / "history.csv").read_text().startswith(
        (STORED / "history.csv").read_text().splitlines()[0])
    assert mlsgd("solve", problem=stored["problem"]).outcome == run.outcome


def test_the_stored_checkpoint_resumes(mlsgd):
    out = shutil.copytree(STORED, mlsgd.folder / "stored")
    same = mlsgd("solve", "--resume", problem=STORED / "problem.json", out=out)
    assert np.array_equal(same.control, np.load(STORED / "control.npy"))

    longer = {"problem": STORED / "problem.json", "settings": {"budget.steps": 8}}
    resumed = mlsgd("solve", "--resume", out=out, **longer)
    assert (out / "history.csv").read_text().startswith((STORED / "history.csv").read_text())
    assert np.allclose(resumed.control, mlsgd("solve", **longer).control, atol=1e-2)


@pytest.mark.parametrize("method", ["auto", "auto_without_noise", "bmlsgd"])
def test_a_stored_checkpoint_of_each_method_resumes(mlsgd, method):
    out = shutil.copytree(STORED / method, mlsgd.folder / "stored")
    problem = STORED / method / "problem.json"
    same = mlsgd("solve", "--resume", problem=problem, out=out)
    assert np.allclose(same.control, np.load(STORED / method / "control.npy"), atol=1e-9)
    longer = mlsgd("solve", "--resume", problem=problem, out=out, settings={"budget.steps": 14})
    assert longer.result["steps"] == 14


@pytest.mark.parametrize("method", ["auto", "auto_without_noise"])
def test_a_stored_run_of_auto_keeps_its_history_and_what_it_spent(mlsgd, method):
    out = shutil.copytree(STORED / method, mlsgd.folder / "stored")
    problem = STORED / method / "problem.json"
    before = mlsgd("solve", "--resume", problem=problem, out=out).result
    history = (out / "history.csv").read_text()
    assert len(history.splitlines()) == 1 + strict_json(problem)["budget"]["steps"]

    out = shutil.copytree(STORED / method, mlsgd.folder / "again")
    budget = {"budget": {"work": 3 * before["work"]}}
    after = mlsgd("solve", "--resume", problem=problem, out=out, settings=budget).result
    assert (out / "history.csv").read_text().startswith(history)
    assert before["work"] < after["work"] <= 3 * before["work"]
    error = before["objective"]["standard_error"] + after["objective"]["standard_error"]
    assert after["objective"]["value"] <= before["objective"]["value"] + 3 * error


@pytest.mark.parametrize("name", ["decision", "time", "measurements", "paper", "ensemble"])
def test_a_run_of_format_2_opens_and_resumes(mlsgd, name):
    folder = STORED.with_name("format_2") / name
    stored, history = strict_json(folder / "result.json"), (folder / "history.csv").read_text()
    out = shutil.copytree(folder, mlsgd.folder / "stored")
    as_filled = shutil.copytree(folder, mlsgd.folder / "filled") / "filled.json"
    as_filled.write_text(json.dumps(stored["problem"]))

    same = mlsgd("solve", "--resume", problem=as_filled, out=as_filled.parent,
                 settings={"budget.steps": stored["steps"]})
    control = np.load(folder / "control.npy")
    assert same.control == pytest.approx(control, abs=1e-3 * np.abs(control).max())
    assert same.result["work"] == stored["work"]

    budget = 3 * stored["problem"]["budget"]["work"]
    longer = {"problem": folder / "problem.json", "settings": {"budget.work": budget}}
    resumed, fresh = mlsgd("solve", "--resume", out=out, **longer), mlsgd("solve", **longer)
    assert_holds_all_of(resumed.result, stored)
    assert (out / "history.csv").read_text().startswith(history)
    assert stored["work"] < resumed.result["work"] <= budget
    ours, theirs = resumed.result["objective"], fresh.result["objective"]
    errors = sum(one["gap"] + 3 * one["standard_error"] for one in (ours, theirs))
    assert ours["value"] == pytest.approx(theirs["value"], abs=errors)


@pytest.mark.long
def test_results_of_every_kind_are_drawn_side_by_side(mlsgd):
    line, cube = (
        mlsgd("solve", settings={"target": "x", "domain.cells": 4, "domain.box": [[0, 1]] * axes})
        for axes in (1, 3))
    judged = mlsgd("evaluate", "--control", STORED / "control.npy", "--samples", 50,
                   problem=STORED / "problem.json", out=mlsgd.folder / "$a_b$")
    figures = mlsgd.folder / "figures"
    drawn = plot(STORED, line.out, cube.out, judged.out, "--out", figures, "--dpi", "30")
    assert drawn.returncode == 0, drawn.stderr
    assert {path.stem for path in figures.iterdir()} == {
        "fields", "convergence", "levels", "quantiles"}
    refused = plot(mlsgd.folder)
    assert refused.returncode == 2 and "result.json" in refused.stderr
