"""Results as tables, and on their way through pickles and pools."""

import copy
import gc
import multiprocessing
import pickle
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import mlsgd

pytestmark = pytest.mark.filterwarnings("ignore::mlsgd.ResultWarning")

# -u'' = z on (0, 1) with a well at 1/2, where u = z / 4. The source is an array of zeros.
ROD = {"domain": {"box": [[0, 1]], "cells": [4], "refinements": 1}, "source": np.zeros(5),
       "field": {"variance": 0, "smoothness": 1, "correlation_length": 1},
       "control": {"wells": [{"name": "A", "at": [0.5]}], "lower": 0, "upper": 10, "price": 1},
       "outputs": {"u": {"at": [[0.5]]}}, "constraints": [{"output": "u", "lower": 1}],
       "budget": {"steps": 3}}
KEPT = []


@pytest.fixture(autouse=True)
def temporary(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return tmp_path


class Distance:
    def __init__(self, level):
        pass

    def solve(self, y, z):
        self.away = z - 3
        return self.away @ self.away / 2

    def gradient(self):
        return self.away


def every_kind():
    try:
        mlsgd.solve(ROD, changes={"constraints.0.lower": 3})
    except mlsgd.Infeasible as error:
        infeasible = error
    return (mlsgd.solve(ROD), mlsgd.sweep(ROD, "constraints.0.lower", [0.5, 2]),
            mlsgd.evaluate(ROD, [4], 2), mlsgd.sample(ROD, 2, changes={"field.mean": "x"}),
            mlsgd.diagnose(ROD | {"target": 1}, 8), infeasible,
            mlsgd.minimize(Distance, size=1, parameters=1, work=500, threads=2))


def middle(solution):
    return solution.mesh().point_data["state_mean"].max()


def check(solution, sweep, evaluation, samples, diagnosis, infeasible, own):
    assert [middle(run) for run in (solution, *sweep, infeasible.result)] == pytest.approx(
        [1, 0.5, 2, 2.5], rel=1e-3)
    assert mlsgd.solve(solution.problem).control == pytest.approx([4], rel=1e-3)
    assert (solution.folder / "rates.csv").exists()
    assert "sweep" in sweep.figures() and sweep.values == [0.5, 2]
    assert evaluation.output_samples["u"] == pytest.approx(1, rel=1e-4)
    assert samples.mesh().point_data["mean"] == pytest.approx(np.linspace(0, 1, 9))
    assert diagnosis.passed and isinstance(infeasible, mlsgd.Infeasible)
    assert own.control == pytest.approx([3], abs=1e-2) and "convergence" in own.figures()


def assert_nothing_is_left(folder):
    gc.collect()
    assert not list(folder.glob("mlsgd-*"))


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))])
def test_a_copy_outlives_its_original(copied, temporary):
    copies = copied(copied(every_kind()))
    assert_nothing_is_left(temporary)
    check(*copies)
    del copies
    assert_nothing_is_left(temporary)


def kept_by_the_worker():
    KEPT.append(every_kind())
    middle(KEPT[-1][0])
    return KEPT[-1]


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_results_outlive_the_pool(start, temporary):
    own = every_kind()
    with multiprocessing.get_context(start).Pool(1) as pool:
        results = pool.apply_async(kept_by_the_worker).get(60)
        assert pool.apply_async(middle, own[:1]).get(60) == pytest.approx(1, rel=1e-3)
    check(*results)
    assert middle(own[0]) == pytest.approx(1, rel=1e-3)
    del own, results, pool
    assert_nothing_is_left(temporary)


def test_an_error_from_a_worker_has_its_result():
    with ProcessPoolExecutor(1) as pool:
        error = pool.submit(mlsgd.solve, ROD, changes={"constraints.0.lower": 3}).exception(60)
    assert isinstance(error, mlsgd.Infeasible)
    assert middle(error.result) == pytest.approx(2.5, rel=1e-3)


@pytest.mark.parametrize("kind", [mlsgd.InvalidInput, mlsgd.MemoryExceeded, mlsgd.MemoryRanOut,
                                  mlsgd.ComputationFailed, mlsgd.WriteFailed, mlsgd.Infeasible])
def test_every_error_is_copied_whole(kind):
    for error in copy.deepcopy(kind("why", [7])), pickle.loads(pickle.dumps(kind("why", [7]))):
        assert (type(error), str(error), error.result) == (kind, "why", [7])


def test_a_copy_leaves_the_users_folder_where_it_is(temporary):
    copied = pickle.loads(pickle.dumps(mlsgd.solve(ROD, out=temporary / "run")))
    assert copied.folder == temporary / "run" and middle(copied) == pytest.approx(1, rel=1e-3)
    del copied
    assert_nothing_is_left(temporary)
    assert (temporary / "run/control.vtu").exists()


def test_records_make_dicts_and_frames():
    pd = pytest.importorskip("pandas")
    result = mlsgd.solve(ROD)
    assert dict(result.wells[0])["rate"] == pytest.approx(4, rel=1e-3)
    assert dict(result.objective)["value"] == pytest.approx(4, rel=1e-3)
    assert dict(result)["stop"] == result.stop and result in {result}
    assert pd.DataFrame(result.wells).set_index("name").rate["A"] == pytest.approx(4, rel=1e-3)
    assert pd.DataFrame(result.constraints).multiplier[0] == pytest.approx(4, rel=1e-3)
    assert pd.DataFrame(result.levels).nodes[0] == 5
    assert pd.DataFrame(result.history).step.iloc[-1] == result.steps
