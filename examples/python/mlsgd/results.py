"""What a run found, read from the files that the program writes."""

from __future__ import annotations

import csv
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterator, Optional, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import Error
from .folders import Scratch

Array: TypeAlias = NDArray[np.float64]


class Record:
    """An object of result.json. Its keys are attributes too, and lists of numbers are arrays."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries = entries

    def __getitem__(self, key: str) -> Any:
        return converted(self._entries[key])

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._entries:
            raise AttributeError(f"{type(self).__name__} has no {key!r}")
        return self[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._entries]

    def __repr__(self) -> str:
        return f"Record({self._entries})"

    def to_dict(self) -> dict[str, Any]:
        """A copy as plain JSON values."""
        return dict(json.loads(json.dumps(self._entries)))


def converted(value: Any) -> Any:
    if isinstance(value, dict):
        return Record(value)
    if not isinstance(value, list):
        return value
    if value and all(entry is None or type(entry) in (int, float) for entry in value):
        return np.array(value, dtype=float)
    return [converted(entry) for entry in value]


@dataclass(frozen=True)
class Objective:
    """J on fresh samples. A figure that the run could not determine is NaN."""

    value: float
    standard_error: float
    bias: float
    gap: float


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def stamp(path: Path) -> Optional[tuple[int, int]]:
    """It changes when a run replaces the file."""
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None


class Written:
    """What has its files in a folder, for as long as no later run writes there."""

    def __init__(self, index: Path, scratch: Scratch) -> None:
        self.folder = index.parent
        self._index, self._stamp, self._scratch = index, stamp(index), scratch

    def figures(self, *others: Written) -> dict[str, Any]:
        """The figures of mlsgd-plot by name, as matplotlib's. With others, it compares them."""
        from mlsgd_figures import FIGURES
        from mlsgd_figures.results import read_run

        runs = [read_run(one._own_folder()) for one in (self, *others)]
        for number, (run, one) in enumerate(zip(runs, (self, *others)), 1):
            if one.folder.is_relative_to(one._scratch.path):
                run.label = f"run {number}"
        drawn = {name: draw(runs) for name, draw in FIGURES.items()}
        return {name: figure for name, figure in drawn.items() if figure is not None}

    def _own_folder(self) -> Path:
        if stamp(self._index) != self._stamp:
            raise Error(f"{self.folder} no longer holds this result")
        return self.folder

    def _mesh(self, name: str) -> Any:
        import meshio

        return meshio.vtu.read(self._own_folder() / name)


class Result(Record, Written):
    """The keys of a run's result.json."""

    def __init__(self, folder: Path, scratch: Scratch) -> None:
        Written.__init__(self, folder / "result.json", scratch)
        Record.__init__(self, json.loads(self._index.read_text(encoding="utf-8")))
        figures = [self._entries["objective"].get(name) for name in Objective.__annotations__]
        self.objective = Objective(*(math.nan if x is None else x for x in figures))
        self.warnings: list[str] = self._entries["warnings"]

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {', '.join(self)}>"


class Solution(Result):
    """`control` is laid out as control.npy, and `history` has the columns of history.csv."""

    def __init__(self, folder: Path, scratch: Scratch) -> None:
        super().__init__(folder, scratch)
        self.stop: str = self._entries["stop"]
        self.control: Array = np.load(folder / "control.npy")
        header, *rows = (folder / "history.csv").read_text().splitlines()
        names = header.split(",")
        table = np.array([row.split(",") for row in rows], dtype=float).reshape(-1, len(names))
        self.history: dict[str, Array] = dict(zip(names, table.T))

    def mesh(self) -> Any:
        """control.vtu as a meshio.Mesh: the control, and the state's mean and deviation."""
        return self._mesh("control.vtu")

    def __repr__(self) -> str:
        return (f"<Solution J = {self.objective.value:.6g} ± {self.objective.standard_error:.2g}, "
                f"stop {self.stop!r}, control of shape {self.control.shape}>")


class Evaluation(Result):
    """`misfits` and each of `output_samples` have the sample as their first axis."""

    def __init__(self, folder: Path, scratch: Scratch) -> None:
        super().__init__(folder, scratch)
        self.misfits: Array = np.load(folder / "misfits.npy")
        self.output_samples: dict[str, Array] = {
            name: np.load(folder / "outputs" / f"{name}.npy") for name in self._entries["outputs"]}


class Samples(Result):
    """`fields` holds y, with the sample as its first axis."""

    def __init__(self, folder: Path, scratch: Scratch) -> None:
        super().__init__(folder, scratch)
        self.fields: Array = np.load(folder / "field.npy")

    def mesh(self) -> Any:
        """field.vtu as a meshio.Mesh, whose points are in the order of a flattened field."""
        return self._mesh("field.vtu")


class Sweep(Written):
    """A sequence of one Solution for each of `values`."""

    def __init__(self, folder: Path, scratch: Scratch, values: list[Any]) -> None:
        super().__init__(folder / "sweep.csv", scratch)
        self._runs = [Solution(folder / row["folder"], scratch) for row in read_rows(self._index)]
        self.values = values[:len(self._runs)]

    def __getitem__(self, number: int) -> Solution:
        return self._runs[number]

    def __iter__(self) -> Iterator[Solution]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        return f"<Sweep {list(zip(self.values, self._runs))}>"
