"""Runs the program as a user does. MLSGD names it, and MPIEXEC its launcher if it has MPI."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]
PROGRAM = os.environ.get("MLSGD", str(ROOT / "build/release/bin/mlsgd"))
MPIEXEC = os.environ.get("MPIEXEC")

SMALL = {
    "domain": {"box": [[0, 1], [0, 1]], "cells": [8, 8], "refinements": 1},
    "field": {"variance": 0.5, "smoothness": 1, "correlation_length": 0.3},
    "target": "sin(2*pi*x) * sin(2*pi*y)",
    "control": {"cost": 1e-4},
    "budget": {"work": 2e5},
    "seed": 1,
}


def pytest_configure(config):
    config.addinivalue_line("markers", "long: left out under the sanitizers")


def strict_json(path):
    def refuse(word):
        raise ValueError(f"{word} is not JSON")
    return json.loads(path.read_text(encoding="utf-8"), parse_constant=refuse)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def plot(*words):
    return subprocess.run([sys.executable, ROOT / "examples/program/mlsgd_plot.py", *words],
                          capture_output=True, text=True)


class Run:
    def __init__(self, process, out):
        self.status, self.stdout, self.stderr = process.returncode, process.stdout, process.stderr
        self.out = out

    @property
    def result(self):
        return strict_json(self.out / "result.json")

    @property
    def control(self):
        return np.load(self.out / "control.npy")

    @property
    def field(self):
        return np.load(self.out / "field.npy")

    @property
    def outcome(self):
        """All that must repeat bit for bit."""
        result = self.result
        return (self.control.tobytes(), result["objective"], result["steps"], result["work"])


class Program:
    def __init__(self, folder):
        self.folder = folder
        self.runs = 0

    def line(self, command, *options, problem=SMALL, settings=None, out=None, ranks=None):
        """A command line and its output folder. The problem is a dictionary, bytes or a path."""
        self.runs += 1
        if not isinstance(problem, Path):
            text = problem if isinstance(problem, bytes) else json.dumps(problem).encode()
            problem = self.folder / "problem.json"
            problem.write_bytes(text)
        out = out or self.folder / f"out{self.runs}"
        line = [PROGRAM, command, problem, "--out", out, *options]
        for key, value in (settings or {}).items():
            line += ["--set", f"{key}={value if isinstance(value, str) else json.dumps(value)}"]
        if ranks is not None:
            if MPIEXEC is None:
                pytest.skip("built without MPI")
            line = [MPIEXEC, "-n", ranks, *line]
        return [str(word) for word in line], out

    def __call__(self, *words, status=0, env=None, before=None, **keywords):
        line, out = self.line(*words, **keywords)
        run = Run(subprocess.run(line, capture_output=True, text=True, errors="replace",
                                 timeout=200, env={**os.environ, **(env or {})},
                                 preexec_fn=before), out)
        assert status is None or run.status == status, run.stderr
        return run

    def refuses(self, causes, *words, **keywords):
        """Bad input: status 2, one message that names the causes, and nothing written."""
        run = self(*words, status=2, **keywords)
        for cause in causes:
            assert cause in run.stderr
        assert run.stderr.count("mlsgd:") == 1 and run.stdout == ""
        assert not run.out.exists()


@pytest.fixture
def mlsgd(tmp_path):
    folder = tmp_path / "données d'essai"
    folder.mkdir()
    return Program(folder)
