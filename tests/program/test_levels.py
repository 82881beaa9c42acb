"""A fine mesh gets levels below it, and keeps its own answer.

The reference is a coarse mesh whose refinement is that same fine mesh.
"""

import numpy as np
import pytest
from test_meshes import simplices, write_mesh

FIELD = {"variance": 0.5, "smoothness": 1, "correlation_length": 0.3}
RIVER = {"left": {"value": 1}, "right": {"value": 0}, "default": {"flux": 0}}
PUMPS = {"wells": [{"at": at, "radius": 0.002} for at in ([0.3, 0.3], [0.35, 0.7], [0.7, 0.45])],
         "direction": "extract", "lower": 0, "price": 1}
WALL = "abs(x - 0.5) < 1 / 16 && y < 0.75"
JOBS = {
    "field with bounds": {
        "target": "sin(pi*x) * sin(2*pi*y)", "control": {"cost": 1e-4, "lower": -20, "upper": 15}},
    "boundary value": {
        "boundary": {"left": {"transfer": 3, "ambient": 1}, "default": {"value": 0}},
        "target": "x * sin(pi*y)",
        "control": {"kind": "boundary", "parts": ["right"], "acts_as": "value", "cost": 1e-2}},
    "wall and parameter": {
        "boundary": RIVER, "parameters": {"rain": {"lognormal": [0, 0.3]}}, "source": "rain",
        "materials": {"wall": {"region": WALL, "field": {"mean": "log(1e-4)"}, "source": 0}},
        "target": 1, "control": {"region": "x > 0.75", "cost": 1e-3}},
    "chance": {
        "boundary": RIVER, "control": PUMPS, "outputs": {"head": {"at": [[0.4, 0.5], [0.5, 0.6]]}},
        "constraints": [{"output": "head", "upper": 0.1, "probability": 0.9}]},
    "flow and extreme": {
        "boundary": RIVER, "control": PUMPS,
        "outputs": {"lost": {"flow": "right"}, "peak": {"max": "x > 0.5 && y > 0.75"}},
        "constraints": [{"output": "peak", "upper": 0.1},
                        {"output": "lost", "lower": -5, "upper": 5}]},
    "time": {
        "boundary": RIVER, "time": {"periods": [0.05] * 3, "steps": 2},
        "control": {**PUMPS, "price": -1, "upper": 1},
        "outputs": {"fall": {"at": [[0.5, 0.5]], "change": True}},
        "constraints": [{"output": "fall", "lower": -0.1, "cvar": 0.8, "when": "ends"}]},
    "cvar": {
        "target": 1, "risk": {"measure": "cvar", "level": 0.8}, "control": {"cost": 1e-3}},
}


def square(mlsgd, kind, cells, refinements):
    if kind == "box":
        return {"box": [[0, 1], [0, 1]], "cells": [cells, cells], "refinements": refinements}
    write_mesh(mlsgd.folder / f"{cells}.msh", simplices(list(np.ndindex(cells, cells)), 1 / cells),
               {"left": lambda x, y: x == 0, "right": lambda x, y: x == 1})
    return {"mesh": f"{cells}.msh", "refinements": refinements}


def job(mlsgd, name, kind, cells=64, refinements=0, work=2e7):
    problem = {"domain": square(mlsgd, kind, cells, refinements), "field": FIELD, **JOBS[name],
               "budget": {"work": work}, "seed": 3}
    if "time" in problem:  # Each refinement doubles the steps.
        problem["time"] = {**problem["time"], "steps": cells // 16}
        problem["budget"] = {"work": 10 * work}
    return problem


@pytest.mark.long
@pytest.mark.parametrize("kind", ["box", "mesh"])
@pytest.mark.parametrize("name", JOBS)
def test_a_fine_mesh_has_the_answer_of_a_refined_one(mlsgd, name, kind):
    run = mlsgd("solve", problem=job(mlsgd, name, kind))
    fine, refined = run.result, mlsgd("solve", problem=job(mlsgd, name, kind, 16, 2)).result
    assert fine["warnings"] == [] and run.control.size in (65 ** 2, 3, 9)
    assert [level["nodes"] for level in fine["levels"]] == [65 ** 2]
    assert fine["coarser_levels"][0]["level"] == -1
    assert max(level["samples"] for level in fine["coarser_levels"]) > (
        3 * fine["levels"][0]["samples"])
    ours, theirs = fine["objective"], refined["objective"]
    assert abs(ours["value"] - theirs["value"]) <= ours["gap"] + theirs["gap"] + 4 * np.hypot(
        ours["standard_error"], theirs["standard_error"])
    assert ours["gap"] < 0.05 * abs(ours["value"])


@pytest.mark.long
@pytest.mark.parametrize("kind", ["box", "mesh"])
def test_the_mesh_alone_confirms_a_probability(mlsgd, kind):
    problem = job(mlsgd, "chance", kind, work=5e6)
    plan = mlsgd("solve", problem=problem).out / "control.npy"
    seen = mlsgd("evaluate", "--control", plan, "--samples", 1500, problem=problem).result
    assert "coarser_levels" not in seen or seen["coarser_levels"] == []
    # The plan's own error is about as large as that of these samples.
    assert abs(seen["constraints"][0]["value"] - 0.9) < 5 * np.sqrt(0.09 / 1500)


@pytest.mark.parametrize("name", ["field with bounds", "chance"])
def test_threads_ranks_and_a_pause_change_no_bit(mlsgd, name):
    problem = job(mlsgd, name, "mesh", work=3e6)
    whole = mlsgd("solve", "--threads", 2, problem=problem)
    assert whole.result["coarser_levels"]
    assert mlsgd("solve", "--threads", 1, problem=problem).outcome == whole.outcome
    assert mlsgd("solve", "--resume", problem=problem, out=whole.out).result["coarser_levels"]
    shared = mlsgd("solve", "--threads", 1, problem=problem, ranks=2)
    assert shared.result["work"] == whole.result["work"]
    assert shared.control == pytest.approx(whole.control, rel=1e-3, abs=1e-3)


def test_a_run_goes_on_with_the_levels_that_it_began_with(mlsgd):
    problem = job(mlsgd, "field with bounds", "mesh")
    for first, has_levels in ((2e5, False), (2e6, True)):
        out = mlsgd("solve", problem=problem, settings={"budget.work": first}).out
        longer = mlsgd("solve", "--resume", problem=problem, out=out,
                       settings={"budget.work": 4e6}).result
        assert bool(longer["coarser_levels"]) == has_levels and longer["work"] > 3e6


@pytest.mark.long
def test_without_a_budget_j_is_judged_to_a_percent(mlsgd):
    problem = job(mlsgd, "wall and parameter", "mesh")
    del problem["budget"]
    result = mlsgd("solve", problem=problem).result
    value, error, gap = (result["objective"][key] for key in ("value", "standard_error", "gap"))
    assert result["stop"] == "tolerance" and result["coarser_levels"]
    assert gap < 0.01 * value and 0.004 * value < error <= 0.01 * value


@pytest.mark.long
def test_a_tolerance_takes_at_most_twice_the_work_that_it_needs(mlsgd):
    problem = {**job(mlsgd, "chance", "box", 16, 2), "budget": {"tolerance": 0.006}}
    found = [mlsgd("solve", problem=problem, settings={"seed": seed}).result["objective"]
             for seed in range(5)]
    gaps = np.array([each["gap"] / each["value"] for each in found])
    assert gaps.max() <= 0.006 and np.median(0.006 / gaps) ** 2 < 2


def test_a_certain_problem_gets_none(mlsgd):
    problem = job(mlsgd, "field with bounds", "box", work=2e6)
    result = mlsgd("solve", problem=problem, settings={"field.variance": 0}).result
    assert result["coarser_levels"] == []


@pytest.mark.long
def test_a_box_of_many_cells_needs_little_more_work_than_a_refined_one(mlsgd):
    def gap(cells, refinements):
        problem = job(mlsgd, "field with bounds", "box", cells, refinements)
        return np.mean([mlsgd("solve", problem=problem, settings={"seed": seed})
                        .result["objective"]["gap"] for seed in range(3)])

    assert gap(128, 0) < 3 * gap(16, 3)
