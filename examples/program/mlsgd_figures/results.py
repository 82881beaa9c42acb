"""Reads the folders that mlsgd writes."""

from __future__ import annotations

import csv
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import meshio  # type: ignore
import numpy as np

Array = Any
Axes = Any


class BadFolder(Exception):
    """A folder that holds no result that can be drawn."""


@dataclass
class Nodal:
    """Values at the nodes of a mesh of lines, triangles or tetrahedra."""

    points: Array
    cells: Array
    values: Array


@dataclass
class Run:
    label: str
    result: dict[str, Any]
    history: dict[str, Array]
    fields: dict[str, Nodal]
    sweep: list[dict[str, str]]


def as_text(name: str) -> str:
    """In matplotlib a dollar sign would start a formula, and a leading underscore hide a label."""
    longest = 60
    name = " ".join("".join(c if c.isprintable() else " " for c in name).split())
    name = name if len(name) <= longest else "…" + name[-longest:]
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def read_rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def column(rows: list[dict[str, str]], key: str) -> Array:
    return np.array([float(row[key] or "nan") for row in rows])


def read_run(folder: Path) -> Run:
    result: dict[str, Any] = {}
    fields = {}
    try:
        sweep = read_rows(folder / "sweep.csv")
        if not sweep or (folder / "result.json").exists():
            result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
            if result["format"] != 1:
                raise BadFolder(f"{folder}: result.json has format {result['format']}, not 1")
        steps = read_rows(folder / "history.csv")
        history = {key: column(steps, key) for key in (steps[0] if steps else [])}
        for path in (folder / "control.vtu", folder / "field.vtu"):
            if path.exists():
                mesh = meshio.vtu.read(path)
                for name, values in mesh.point_data.items():
                    fields[name] = Nodal(mesh.points, mesh.cells[0].data, values)
    except (OSError, ValueError, KeyError, TypeError, SyntaxError, meshio.ReadError) as error:
        raise BadFolder(f"{folder}: no readable result of mlsgd: {error}") from error
    return Run(as_text(str(folder)), result, history, fields, sweep)
