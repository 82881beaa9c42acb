"""Turns Python's values into a problem file and its settings.

No key is known here. The program's reader is asked where an array must be a file and not a list,
and which strings are paths.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Optional, Union

import numpy as np

from .errors import InvalidInput
from .native import core

PathLike = Union[str, "os.PathLike[str]"]
Problem = Union[PathLike, Mapping[str, Any]]


def numeric_array(value: Any) -> Any:
    """What is masked becomes NaN, which the program takes as missing data."""
    array = np.asanyarray(value)
    if array.dtype.kind not in "biuf":
        raise InvalidInput(f"an array must hold real numbers, got {array.dtype}")
    if isinstance(array, np.ma.MaskedArray):
        return np.where(array.mask, math.nan, array.data)
    return np.asarray(array, order="C")


def saved(array: Any, folder: Path) -> Path:
    """Named by its content, so that no run replaces a file which an earlier result names."""
    digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode())
    digest.update(array.ravel().data)
    path = folder / f"{digest.hexdigest()[:20]}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as unfinished:
            np.save(Path(unfinished, path.name), array)
            Path(unfinished, path.name).replace(path)
    return path


def strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, (dict, list)):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from strings_in(inner)


class Given:
    """An array in a problem. It is written as a list, unless it has been given a file."""

    def __init__(self, values: Any) -> None:
        self.values = values
        self.file: Optional[str] = None
        self.refusal = ""  # Of the list.

    def described(self) -> str:
        """For messages, in the place of the file. A flawed list may have been taken for one."""
        cause = "" if ".npy" in self.refusal else f" (no list, since {self.refusal})"
        return f"the array of shape {self.values.shape}{cause}"

    def abridged(self) -> Any:
        """Enough for the reader to say whether it takes a list here."""
        values = self.values
        return values if values.size <= 1000 else values[(slice(4),) * values.ndim]


class Input:
    """A problem, the changes to it and a sweep's values, as the program takes them."""

    def __init__(self, command: Sequence[str], problem: Problem, changes: Mapping[str, Any],
                 varied: str = "", values: Sequence[Any] = ()) -> None:
        """`command` is its name, with the options that it cannot do without."""
        self.arrays: list[Given] = []
        self.notes: list[str] = []
        self._command = command
        self._paths: set[str] = set()
        self._abridging = True
        self._varied = varied
        self.path: Optional[Path] = None
        if isinstance(problem, Mapping):
            self._problem = self._plain(problem, "")
            self._folder = Path.cwd()
        else:
            self.path = Path(problem).absolute()
            self._problem = self.path.read_bytes()
            self._folder = self.path.parent
        self._changes = {key: self._plain(value, key) for key, value in changes.items()}
        self._values = [self._plain(value, varied) for value in values]
        self._ask_reader()
        self._abridging = False

    def save_arrays(self, folder: Path) -> None:
        for array in self.arrays:
            if array.file is not None:
                array.file = str(saved(array.values, folder))

    def text(self) -> bytes:
        if isinstance(self._problem, bytes):
            return self._problem
        return json.dumps(self._written(self._problem)).encode()

    def options(self) -> list[str]:
        return [f"--set={key}={self._setting(value)}" for key, value in self._changes.items()]

    def values(self) -> list[str]:
        return [self._setting(value) for value in self._values]

    def _plain(self, value: Any, place: str) -> Any:
        if isinstance(value, Mapping):
            return {str(key): self._plain(inner, f"{place}.{key}".lstrip("."))
                    for key, inner in value.items()}
        if isinstance(value, (list, tuple, range)):
            return [self._plain(inner, f"{place}[{i}]") for i, inner in enumerate(value)]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if value is None or isinstance(value, (str, int, float)):
            return value
        if not hasattr(value, "__array__"):
            raise InvalidInput(f"{place}: a {type(value).__name__} cannot stand in a problem")
        if np.ndim(value) == 0 or np.asarray(value).dtype.kind in "OU":
            return self._plain(np.asarray(value).tolist(), place)
        self.arrays.append(Given(numeric_array(value)))
        return self.arrays[-1]

    def _written(self, value: Any) -> Any:
        if isinstance(value, Given):
            values = value.abridged() if self._abridging else value.values
            return value.file or self._written(values.tolist())
        if isinstance(value, dict):
            return {key: self._written(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return [self._written(inner) for inner in value]
        if isinstance(value, float) and not math.isfinite(value):
            return str(value)
        if isinstance(value, str):
            # The problem file lies elsewhere, so its paths must be whole.
            whole = os.path.join(self._folder, value.strip().replace("\\", "/"))
            return whole if whole in self._paths else value
        return value

    def _setting(self, value: Any) -> str:
        written = self._written(value)
        return written if isinstance(written, str) else json.dumps(written)

    def _complaint(self, number: int) -> str:
        """What the reader has against the problem, with the sweep's value of that number."""
        line = [*self._command, "problem.json", *self.options()]
        if self._values:
            line.append(f"--set={self._varied}={self._setting(self._values[number])}")
        try:
            filled, notes = core.read_problem(list(map(os.fsencode, line)), self.text(),
                                              os.fsencode(self._folder))
        except InvalidInput as error:
            return str(error)
        self.notes += [note for note in notes if note not in self.notes]
        self._paths.update(strings_in(json.loads(filled)))
        return ""

    def _ask_reader(self) -> None:
        for number in range(max(len(self._values), 1)):
            while complaint := self._complaint(number):
                if not self._mend(complaint, lambda: self._complaint(number)):
                    raise InvalidInput(f"{self.path}: {complaint}" if self.path else complaint)

    def _mend(self, complaint: str, ask_again: Callable[[], str]) -> bool:
        """The reader stops at its first complaint, so only the array it is about can change it."""
        for number, array in enumerate(self.arrays):
            if array.file is None:
                array.file = f"/array-{number}.npy"
                answer = ask_again()
                if answer != complaint and array.file not in answer:
                    array.refusal = complaint
                    return True
                array.file = None
        return False
