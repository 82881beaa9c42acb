"""The commands against the program itself, which MLSGD names."""

import gc
import json
import os
import signal
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import mlsgd

pytestmark = pytest.mark.filterwarnings("ignore::mlsgd.ResultWarning")

ROOT = Path(__file__).resolve().parents[2]
PROGRAM = os.environ.get("MLSGD", ROOT / "build/release/bin/mlsgd")
PROBLEMS = ROOT / "examples/problems"
X, Y = np.meshgrid(np.linspace(0, 2, 41), np.linspace(0, 1, 33))
BOX = {"domain": {"box": [[0, 2], [0, 1]], "cells": [10, 8], "refinements": 1},
       "field": {"variance": 0.5, "smoothness": 1, "correlation_length": 0.3},
       "target": "x * (2 - x) * y", "control": {"cost": 1e-4}, "budget": {"work": 1e5}, "seed": 2}
# -u'' = z on (0, 1) with a well at 1/2, where u = z / 4.
ROD = {"domain": {"box": [[0, 1]], "cells": [4], "refinements": 0},
       "field": {"variance": 0, "smoothness": 1, "correlation_length": 1},
       "control": {"wells": [{"at": [0.5]}], "lower": 0, "upper": 10, "price": 1},
       "outputs": {"u": {"at": [[0.5]]}}, "constraints": [{"output": "u", "lower": 1}],
       "budget": {"steps": 3}}


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    (tmp_path / "données d'essai").mkdir()
    monkeypatch.chdir(tmp_path / "données d'essai")


def program(command, problem, *options):
    if isinstance(problem, dict):
        Path("problem.json").write_text(json.dumps(problem))
        problem = "problem.json"
    subprocess.run([PROGRAM, command, problem, "--out", command, "--quiet", *options], check=True)
    return Path(command)


def assert_same_bits(result, folder):
    theirs = json.loads((folder / "result.json").read_text())
    assert result.control.tobytes() == np.load(folder / "control.npy").tobytes()
    for key in ("objective", "constraints", "outputs", "steps", "work"):
        assert result.to_dict()[key] == theirs[key]
    assert result.objective.value == theirs["objective"]["value"]


def test_arrays_stand_for_files_and_for_lists():
    target, mean = X * (2 - X) * Y, (X > 1)[::4, ::4]
    np.save("target.npy", target)
    np.save("mean.npy", mean)
    folder = program("solve", BOX | {"target": "target.npy"}, "--set", "field.mean=mean.npy")
    domain = {"box": np.array([[0, 2], [0, 1.0]]), "cells": np.array([10, 8]),
              "refinements": np.int64(1)}
    result = mlsgd.solve(BOX | {"domain": domain, "target": np.asfortranarray(target)},
                         changes={"field.mean": mean, "control.upper": np.inf}, threads=1)
    assert_same_bits(result, folder)
    assert result.control.shape == np.load(folder / "control.npy").shape
    assert result.history["step"][-1] == result.steps


def test_a_decision_on_a_mesh_from_a_file_and_from_a_dict(monkeypatch):
    path = PROBLEMS / "dewatering.json"
    folder = program("solve", path, "--set", 'budget={"work":1e6}', "--set", "domain.refinements=0")
    changes = {"budget": {"work": 1e6}, "domain.refinements": 0}
    assert_same_bits(mlsgd.solve(path, changes=changes), folder)
    folder = folder.absolute()
    monkeypatch.chdir(PROBLEMS)
    problem = json.loads(path.read_text())
    points = np.loadtxt("dewatering_points.csv", delimiter=",", skiprows=1)
    problem["outputs"]["head"]["at"] = points
    assert_same_bits(mlsgd.solve(problem, changes=changes), folder)


def test_sample_evaluate_and_diagnose():
    fields = np.load(program("sample", BOX, "--samples", "5") / "field.npy")
    assert np.array_equal(mlsgd.sample(BOX, 5).fields, fields)

    problem = BOX | {"outputs": {"u": {"at": [[1, 0.5], [0.2, 0.2]]}}}
    np.save("z.npy", X[::2, ::2])
    folder = program("evaluate", problem, "--samples", "20", "--control", "z.npy")
    judged = mlsgd.evaluate(problem, X[::2, ::2], 20)
    assert np.array_equal(judged.misfits, np.load(folder / "misfits.npy"))
    assert np.array_equal(judged.output_samples["u"], np.load(folder / "outputs/u.npy"))
    assert judged.outputs.u.mean == pytest.approx(judged.output_samples["u"].mean(axis=0))

    checks = json.loads((program("diagnose", BOX, "--samples", "20") / "result.json").read_text())
    assert mlsgd.diagnose(BOX, 20).to_dict()["checks"] == checks["checks"]


def test_a_column_is_a_file_where_a_list_would_be_taken_too():
    problem = ROD | {"control": {"lower": 0, "upper": 10, "price": -1}, "constraints": [
        {"sum": np.full((5, 1), 2.0), "upper": 6}]}
    assert mlsgd.solve(problem).objective.value == pytest.approx(-3, rel=1e-3)


def test_a_sweep_goes_past_an_infeasible_value():
    with pytest.warns(mlsgd.ResultWarning, match=r"lower = 3\.0: "):
        runs = mlsgd.sweep(ROD, "constraints.0.lower", np.array([0.5, 3, 2]))
    assert [run.stop == "infeasible" for run in runs] == [False, True, False]
    assert [run.control[0] for run in runs] == pytest.approx([2, 10, 8], rel=1e-3)


def test_an_infeasible_problem_raises_with_the_nearest_control():
    with pytest.raises(mlsgd.Infeasible) as caught:
        mlsgd.solve(ROD, changes={"constraints.0.lower": 3})
    assert caught.value.result.control == pytest.approx([10])


@pytest.mark.parametrize("changes, kind, words", [
    ({"feild": 1}, ValueError, "did you mean field"),
    ({"domain.cells": np.array([4, 0])}, ValueError, r"domain.cells\[1\]: must be a whole number"),
    ({"target": np.ones((5, 7))}, ValueError, r"^target: the array of shape \(5, 7\): "),
    ({"outputs.u.at": np.ones((2, 4))}, ValueError, "list of 1 to 3"),
    ({"target": np.ma.masked_less(X, 1)}, ValueError, "target"),
    ({"target": 1j * X}, ValueError, "real numbers"),
    ({"target": np.sin}, ValueError, "target: a ufunc"),
    ({"control.cost": np.nan}, ValueError, "control.cost"),
    ({"budget.memory": "1MB"}, MemoryError, "memory"),
    ({"solver": {"max_iterations": 1, "smoother": "jacobi"}, "domain.cells": 32},
     RuntimeError, "iteration")])
def test_errors_are_pythons_own(changes, kind, words):
    with pytest.raises(kind, match=words) as caught:
        mlsgd.solve(BOX, changes=changes)
    assert isinstance(caught.value, mlsgd.Error)


def test_a_run_with_arrays_resumes_and_leaves_a_problem_that_the_program_reads():
    problem = BOX | {"target": X * Y, "method": {"name": "mlsgd"}, "budget": {"steps": 6}}
    first = mlsgd.solve(problem, changes={"budget.steps": 3}, out="run")
    resumed = mlsgd.solve(problem, out="run", resume=True)
    assert np.array_equal(resumed.history["seconds"][:3], first.history["seconds"])
    gc.collect()
    assert_same_bits(resumed, program("solve", resumed.problem.to_dict()))
    with pytest.raises(mlsgd.InvalidInput, match="another problem"):
        mlsgd.solve(problem | {"target": 2 * X * Y}, out="run", resume=True)
    with pytest.raises(mlsgd.Error, match="no longer holds"):
        first.mesh()


def test_figures_and_the_mesh_last_as_long_as_the_result():
    result = mlsgd.solve(BOX)
    assert np.array_equal(result.mesh().point_data["control"], result.control.ravel())
    assert set(result.figures()) == {"fields", "convergence", "levels"}
    folder = result.folder
    del result
    gc.collect()
    assert not folder.exists()


def test_ctrl_c_keeps_the_result_while_python_goes_on():
    def interrupt_once_saved():
        while not Path("run/checkpoint.bin").exists():
            time.sleep(0.01)
        os.kill(os.getpid(), signal.SIGINT)

    # The other thread can only run while the lock is released.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt_once_saved, daemon=True).start()
    with pytest.warns(mlsgd.ResultWarning, match="interrupted"):
        result = mlsgd.solve(BOX, out="run", changes={
            "budget": {"time": 60}, "method.name": "mlsgd", "checkpoint.interval": 0.02})
    assert result.stop == "signal" and result.steps > 0 and result.control.max() > 0
    assert np.isnan(result.objective.value)
    assert mlsgd.solve(BOX).stop == "work"
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
