"""Threads and ranks change nothing but the time."""

import meshio
import numpy as np
import pytest

THREE_LEVELS = {"domain.refinements": 2, "budget.work": 6e5}


@pytest.mark.long
@pytest.mark.parametrize("method", ["auto", "bmlsgd"])
def test_threads_give_the_same_bits(mlsgd, method):
    # Enough work that several threads really share each batch.
    settings = {**THREE_LEVELS, "domain.cells": 16, "budget.work": 2e7, "method.name": method}
    one, two, seven = (mlsgd("solve", "--threads", threads, settings=settings).outcome
                       for threads in (1, 2, 7))
    assert one == two == seven


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_ranks_give_the_same_bits(mlsgd, ranks):
    run = mlsgd("solve", settings=THREE_LEVELS, ranks=ranks)
    assert run.outcome == mlsgd("solve", settings=THREE_LEVELS).outcome
    assert run.result["run"]["ranks"] == ranks
    assert run.stdout.count("The results are in") == 1


def test_more_ranks_than_samples(mlsgd):
    settings = {"method": {"name": "mlsgd", "batch": [7, 2]}, "budget": {"steps": 3}}
    assert (mlsgd("solve", settings=settings, ranks=3).outcome
            == mlsgd("solve", settings=settings).outcome)


@pytest.mark.long
@pytest.mark.parametrize("refinements", [0, 4])
def test_every_sample_is_drawn_once(mlsgd, refinements):
    settings = {"domain.refinements": refinements}
    alone = mlsgd("sample", "--samples", 7, "--threads", 3, settings=settings).field
    assert len(np.unique(alone, axis=0)) == 7
    for ranks in (2, 3):
        shared = mlsgd("sample", "--samples", 7, settings=settings, ranks=ranks).field
        assert np.array_equal(shared, alone)


@pytest.mark.long
def test_evaluate_gives_the_same_bits(mlsgd):
    control = mlsgd("solve").out / "control.npy"
    alone, shared = (mlsgd("evaluate", "--control", control, "--samples", 50, ranks=ranks).result
                     for ranks in (None, 3))
    assert (alone["objective"], alone["misfit"]) == (shared["objective"], shared["misfit"])


@pytest.mark.long
def test_a_sample_split_over_ranks_agrees_to_the_solvers_tolerance(mlsgd):
    settings = {"domain.cells": 16, "method": {"name": "mlsgd", "batch": [4, 2]},
                "budget": {"steps": 3}}
    split = mlsgd("solve", settings={**settings, "parallel.ranks_per_sample": 2}, ranks=2)
    alone = mlsgd("solve", settings=settings).control
    assert [level["ranks_per_sample"] for level in split.result["levels"]] == [2, 2]
    assert np.abs(split.control - alone).max() < 1e-3 * np.abs(alone).max()


@pytest.mark.long
@pytest.mark.parametrize("keys", [
    {"source": "r", "field.mean": "r / 3"},
    {"reaction": "5 * r"},
    {"time": {"periods": [0.1, 0.2]}, "source": "r * t"},
    {"time": {"periods": [0.1, 0.2]}, "parameters": {}}], ids=str)
def test_samples_with_parameters_or_time_are_split_too(mlsgd, keys):
    settings = {"domain.cells": 24, "parameters": {"r": {"lognormal": [0, 0.3]}},
                "outputs": {"out": {"flow": "left"}, "peak": {"max": 1, "change": True}},
                "method": {"name": "mlsgd", "batch": [4, 2]}, "budget": {"steps": 2},
                "solver.tolerance": 1e-5, **keys}
    split = mlsgd("solve", settings={**settings, "parallel.ranks_per_sample": 3}, ranks=3)
    alone = mlsgd("solve", settings=settings)
    assert [level["ranks_per_sample"] for level in split.result["levels"]] == [3, 3]
    assert np.abs(split.control - alone.control).max() < 3e-3 * np.abs(alone.control).max()
    states = [meshio.read(run.out / "control.vtu").point_data["state_mean"]
              for run in (split, alone)]
    assert np.abs(states[0] - states[1]).max() < 3e-3 * np.abs(states[1]).max()
    split, alone = (mlsgd("evaluate", "--control", alone.out / "control.npy", "--samples", 3,
                          settings={**settings, "parallel.ranks_per_sample": ranks}, ranks=ranks)
                    for ranks in (2, 1))
    for name in ("outputs/out", "outputs/peak", "misfits"):
        found, expected = (np.load(run.out / f"{name}.npy") for run in (split, alone))
        assert np.abs(found - expected).max() < 3e-3 * np.abs(expected).max()


@pytest.mark.long
@pytest.mark.parametrize("variance", [0, 1e-18])
def test_a_variance_near_zero_gives_sound_figures(mlsgd, variance):
    result = mlsgd("solve", settings={**THREE_LEVELS, "field.variance": variance}, ranks=3).result
    for level in result["levels"]:
        assert level["samples"] < 1e4 and (level["variance"] or 0) >= 0
    assert 0 <= (result["objective"]["standard_error"] or 0) < 1e-6
    assert variance > 0 or result["rates"]["beta"] is None


def test_a_failure_on_one_rank_ends_all_with_one_message(mlsgd):
    (mlsgd.folder / "file").touch()
    mlsgd.refuses(["file/out", "is a file"], "solve", out=mlsgd.folder / "file/out", ranks=2)
    mlsgd.refuses(["target", "NaN"], "solve", settings={"target": "sqrt(x-0.5)"}, ranks=2)
    failed = mlsgd("solve", settings={"field.variance": 1e6}, ranks=2, status=1)
    assert failed.stderr.count("mlsgd:") == 1
