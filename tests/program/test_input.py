"""Files as people save them give the clean file's result. Bad input is refused with its cause."""

import json
import os
import pty
import re
import resource
import subprocess
from pathlib import Path

import numpy as np
import pytest
from conftest import PROGRAM, SMALL

CLEAN = json.dumps(SMALL, indent=2)
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with CRLF": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "Latin-1 comments": ("// é\n" + CLEAN.replace('"seed"', '/* ° */ "seed"')).encode("latin-1"),
    "trailing commas": re.sub(r"(\n *[]}])", r",\1", CLEAN).encode(),
    "capitals": CLEAN.upper().encode(),
    "numbers in quotes": re.sub(r" ([\d.]+)\b(?=,?\n)", r' "\1"', CLEAN).encode(),
    "counts as powers": CLEAN.replace(" 8", " 0.8e1").replace('"seed": 1', '"seed": 1e0').encode(),
    "a Python dictionary": repr({**SMALL, "risk": None}).encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_gives_the_clean_result(mlsgd, name):
    assert SAVED[name] != CLEAN.encode()
    assert mlsgd("solve", problem=SAVED[name]).outcome == mlsgd("solve").outcome


def test_the_locale_does_not_matter(mlsgd):
    german = mlsgd("solve", env={"LC_ALL": "de_DE.UTF-8"})
    assert german.outcome == mlsgd("solve").outcome


def test_settings_reach_lists_and_missing_sections(mlsgd):
    problem = mlsgd("sample", "--samples=1", "--set=Domain.Cells.1=3", settings={
        "risk.measure": "CVaR", "risk.level": "0.5", "seed": 2 ** 64 - 1, "source": "x==1",
        "control.lower": "-Infinity"}).result["problem"]
    assert problem["domain"]["cells"] == [8, 3]
    assert problem["risk"] == {"measure": "cvar", "level": 0.5}
    assert (problem["seed"], problem["source"]) == (2 ** 64 - 1, "x==1")
    assert problem["control"]["lower"] is None


@pytest.mark.parametrize("settings, causes", [
    ({"field.variance": -1}, ["problem.json", "field.variance", "not negative"]),
    ({"field.variance": "0,5"}, ["field.variance", "decimal comma"]),
    ({"field.variance": True}, ["field.variance", "number"]),
    ({"field.varience": 1}, ["field.varience", "did you mean field.variance"]),
    ({"variance": 1}, ["did you mean field.variance"]),
    ({"field.length": 1}, ["did you mean field.correlation_length"]),
    ({"field.correlation_length": [1, 1, 1]}, ["field.correlation_length", "2 axes"]),
    ({"target": None}, ["target", "missing"]),
    ({"target": "sin(x"}, ["target", "sin(x", "parenthesis"]),
    ({"target": "0,5*x"}, ["target", "decimal comma"]),
    ({"target": "sqrt(x-0.5)"}, ["problem.json", "target", "sqrt(x-0.5)", "NaN"]),
    ({"target": "1/0"}, ["target", "infinite"]),
    ({"target": "absent.npy"}, ["target", "absent.npy"]),
    ({"reaction": "-x"}, ["reaction"]),
    ({"control.lower": 2, "control.upper": 1}, ["control.lower", "above"]),
    ({"control.lower": "x", "control.upper": 0.5}, ["lower", "upper", "x = "]),
    ({"control.region": "x > 2"}, ["region", "empty"]),
    ({"control.width": 1}, ["control.width", "control.kind"]),
    ({"control.kind": "wells", "control.centres": [[0]], "control.width": 1}, ["centres[0]"]),
    ({"boundary.default": {"flux": 0}}, ["flux", "reaction"]),
    ({"boundary.inlet": {"value": 1}}, ["boundary.inlet", "left, right, bottom, top"]),
    ({"boundary.left": {"value": 1, "flux": 1}}, ["boundary.left", "either"]),
    ({"domain.cells": [8, 2.5]}, ["domain.cells[1]", "whole number"]),
    ({"domain.cells": [8]}, ["domain.cells", "2 axes"]),
    ({"domain.box": [[1, 0], [0, 1]]}, ["domain.box[0]", "below"]),
    ({"domain.cells": [1e6, 1e6]}, ["memory", "domain.cells"]),
    ({"domain.refinements": 20, "method.name": "bsgd"}, ["memory", "domain.refinements"]),
    ({"budget.memory": "1MB"}, ["memory"]),
    ({"budget.time": "soon"}, ["budget.time", "90s"]),
    ({"method.name": "bmlsdg"}, ["method.name", "did you mean bmlsgd"]),
    ({"method": {"name": "mlsgd", "batch": [4, 2, 2]}}, ["method.batch", "2 levels"]),
    ({"risk": {"measure": "cvar", "level": 1}}, ["risk.level", "between 0 and 1"]),
    ({"risk": {"measure": "entropic", "aversion": -1}}, ["risk.aversion", "negative"]),
    ({"risk": {"measure": "mean_variance", "weight": -1}}, ["risk.weight", "negative"]),
    ({"parallel.ranks_per_sample": 2}, ["parallel.ranks_per_sample", "1 rank"]),
    ({"seed": 2 ** 64}, ["seed", "64-bit"]),
    ({"format": 2}, ["format", "reads format 1"]),
], ids=str)
def test_a_bad_value_is_refused(mlsgd, settings, causes):
    mlsgd.refuses(causes, "solve", settings=settings)


@pytest.mark.parametrize("text, cause", [
    (CLEAN.replace('"seed": 1', '"seed": 1, "seed": 2'), "seed: duplicate"),
    (CLEAN.replace('"seed": 1', '"seed": 1, "Seed": 2'), "seed: duplicate"),
    (CLEAN.replace("0.5", "0,5"), "decimal comma"),
    (CLEAN[:-10], "line"),
    ("[]", "object"),
], ids=range(5))
def test_an_ambiguous_or_broken_file_is_refused(mlsgd, text, cause):
    mlsgd.refuses(["problem.json", cause], "solve", problem=text.encode())


@pytest.mark.parametrize("words, cause", [
    (["solv"], "did you mean solve"),
    (["solve", "--treads", 2], "did you mean --threads"),
    (["solve", "--threads", 0], "--threads"),
    (["solve", "--set", "seed"], "key.path=VALUE"),
    (["sample"], "--samples"),
    (["sample", "--samples", 2 ** 32, "--set", "domain.refinements=6"], "the disk has"),
    (["evaluate", "--samples", 5], "--control"),
], ids=str)
def test_a_bad_command_line_is_refused(mlsgd, words, cause):
    mlsgd.refuses([cause], *words)


@pytest.mark.parametrize("array, cause", [
    (np.zeros((10, 10)), "fits no level"),
    (np.zeros((9, 5)), "transpose"),
    (np.full((5, 9), np.nan), "NaN"),
    (np.zeros((5, 9), complex), "not real"),
], ids=range(4))
def test_a_control_that_does_not_fit_is_refused(mlsgd, array, cause):
    np.save(mlsgd.folder / "z.npy", array)
    mlsgd.refuses(["z.npy", cause], "evaluate", "--control", mlsgd.folder / "z.npy",
                  "--samples", 2, settings={"domain.cells": [8, 4]})


def test_a_problem_that_cannot_be_read_is_refused(mlsgd):
    mlsgd.refuses(["absent.json", "No such file"], "solve", problem=Path("absent.json"))
    mlsgd.refuses(["is a folder"], "solve", problem=mlsgd.folder)


@pytest.mark.long
def test_limits_refuse_quickly_under_a_cap_on_memory(mlsgd):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2 ** 30, 2 ** 30))
    huge = mlsgd.folder / "huge.json"
    huge.touch()
    os.truncate(huge, 2 ** 34)
    mlsgd.refuses(["limit"], "solve", problem=huge, before=cap)
    mlsgd.refuses(["limit"], "solve", problem=b"[" * 10 ** 6, before=cap)
    mlsgd.refuses(["limit"], "solve", settings={"target": "x+" * 10 ** 4 + "x"}, before=cap)
    for words in (["solve"], ["sample", "--samples", 1]):
        mlsgd.refuses(["memory"], *words, settings={"domain.cells": 6000}, before=cap)


def test_a_computation_that_fails_names_its_sample_and_claims_nothing(mlsgd):
    run = mlsgd("solve", settings={"field.variance": 1e6}, status=1)
    assert all(word in run.stderr for word in ("level", "sample", "seed"))
    assert not (run.out / "result.json").exists()


def test_a_solve_that_misses_its_tolerance_fails_the_run(mlsgd):
    run = mlsgd("solve", status=1, settings={
        "field.variance": 16, "domain.cells": 32,
        "solver": {"criterion": "residual", "tolerance": 1e-10, "max_iterations": 1}})
    assert "iterations" in run.stderr


def test_help_and_quiet(mlsgd):
    assert "mlsgd evaluate" in subprocess.check_output([PROGRAM, "--help"], text=True)
    quiet = mlsgd("solve", "--quiet")
    assert quiet.stdout == quiet.stderr == ""


def test_progress_shows_on_a_terminal_alone(mlsgd):
    assert "%" not in mlsgd("solve").stderr
    screen, terminal = pty.openpty()
    subprocess.run(mlsgd.line("solve")[0], stderr=terminal, check=True)
    assert re.search(rb"\r\[.*\] +\d+% .* step 1 ", os.read(screen, 4096))
