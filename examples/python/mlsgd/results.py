"""What a run found, read from the files that the program writes."""

from __future__ import annotations

import csv
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Optional, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import Error
from .folders import Folder
from .values import is_a

Array: TypeAlias = NDArray[np.float64]


class Record(Mapping[str, Any]):
    """An object of result.json. Its keys are attributes too, and lists of numbers are arrays."""

    # Arrays have no one answer to ==, so records are told apart by identity.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries = entries

    def __getitem__(self, key: str) -> Any:
        return converted(self._entry(key))

    def __getattr__(self, key: str) -> Any:
        if key.startswith("_") or key not in self._entries:
            raise AttributeError(f"{type(self).__name__} has no {key!r}")
        return self[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._entries]

    def __repr__(self) -> str:
        return f"Record({self._entries})"

    def to_dict(self) -> dict[str, Any]:
        """A copy as plain JSON values."""
        return dict(json.loads(json.dumps({key: self._entry(key) for key in self})))

    def _entry(self, key: str) -> Any:
        return self._entries[key]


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

    def keys(self) -> list[str]:
        return list(vars(self))

    def __getitem__(self, key: str) -> float:
        return float(vars(self)[key])


def read_rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def checksum(path: Path) -> Optional[bytes]:
    return hashlib.sha256(path.read_bytes()).digest() if path.exists() else None


class Written:
    """What has its files in a folder, for as long as no later run writes there."""

    def __init__(self, folder: Folder, index: str) -> None:
        self._folder, self._index = folder, index
        with folder.opened() as path:
            self._checksum = checksum(path / index)
            self._read(path)

    @property
    def folder(self) -> Path:
        return self._folder.path()

    def figures(self, *others: Written) -> dict[str, Any]:
        """The figures of mlsgd-plot by name, as matplotlib's. With others, it compares them."""
        from mlsgd_figures import FIGURES
        from mlsgd_figures.results import read_run

        runs = []
        for number, one in enumerate((self, *others), 1):
            with one._opened() as path:
                runs.append(read_run(path))
            if one._folder.is_temporary:
                runs[-1].label = f"run {number}"
        drawn = {name: draw(runs) for name, draw in FIGURES.items()}
        return {name: figure for name, figure in drawn.items() if figure is not None}

    def _read(self, path: Path) -> None:
        raise NotImplementedError

    @contextmanager
    def _opened(self) -> Iterator[Path]:
        with self._folder.opened() as path:
            if checksum(path / self._index) != self._checksum:
                raise Error(f"{path} no longer holds this result")
            yield path

    def _mesh(self, name: str) -> Any:
        import meshio

        with self._opened() as path:
            return meshio.vtu.read(path / name)


class Result(Record, Written):
    """The keys of a run's result.json."""

    def __init__(self, folder: Folder) -> None:
        Written.__init__(self, folder, "result.json")

    def _read(self, path: Path) -> None:
        Record.__init__(self, json.loads((path / self._index).read_text(encoding="utf-8")))
        figures = [self._entries["objective"].get(name) for name in Objective.__annotations__]
        self.objective = Objective(*(math.nan if x is None else x for x in figures))
        self.warnings: list[str] = self._entries["warnings"]

    def _entry(self, key: str) -> Any:
        entry = self._entries[key]
        return self._folder.relocated(entry) if key == "problem" else entry

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {', '.join(self)}>"


class Solution(Result):
    """`control` is laid out as control.npy, and `history` has the columns of history.csv."""

    def _read(self, path: Path) -> None:
        super()._read(path)
        self.stop: str = self._entries["stop"]
        self.control: Array = np.load(path / "control.npy")
        header, *rows = (path / "history.csv").read_text().splitlines()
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

    def _read(self, path: Path) -> None:
        super()._read(path)
        self.misfits: Array = np.load(path / "misfits.npy")
        self.output_samples: dict[str, Array] = {
            name: np.load(path / "outputs" / f"{name}.npy") for name in self._entries["outputs"]}


class Samples(Result):
    """`fields` holds y, with the sample as its first axis."""

    def _read(self, path: Path) -> None:
        super()._read(path)
        self.fields: Array = np.load(path / "field.npy")

    def mesh(self) -> Any:
        """field.vtu as a meshio.Mesh, whose points are in the order of a flattened field."""
        return self._mesh("field.vtu")


class Sweep(Written):
    """A sequence of one Solution for each of `values`."""

    def __init__(self, folder: Folder, values: Any) -> None:
        super().__init__(folder, "sweep.csv")
        self.values = (values.iloc if is_a(values, "pandas", "Series") else values)[:len(self)]

    def _read(self, path: Path) -> None:
        self._runs = [Solution(self._folder / row["folder"])
                      for row in read_rows(path / self._index)]

    def __getitem__(self, number: int) -> Solution:
        return self._runs[number]

    def __iter__(self) -> Iterator[Solution]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        return f"<Sweep {list(zip(self.values, self._runs))}>"
