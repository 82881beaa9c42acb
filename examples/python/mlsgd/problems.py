"""Turns Python's values into a problem file and its settings.

The program's reader is asked where an array must be a file and not a list, which strings are paths,
and what labels can refer to.
"""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Optional, Union

import numpy as np

from .errors import InvalidInput
from .files import File
from .layout import Layout
from .meanings import DURATION, MEASUREMENTS, Plain, first_guess, honoured, is_key
from .native import core
from .results import Record
from .values import has_foreign_labels, has_labels, in_seconds, is_missing, is_time, real_array

PathLike = Union[str, "os.PathLike[str]"]
Problem = Union[PathLike, Mapping[str, Any]]


def strings_in(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, (dict, list)):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from strings_in(inner)


def is_no_array_of_numbers(value: Any) -> bool:
    """Whether it holds names, formulas or other parts of a problem, as a list could."""
    is_masked = np.ma.isMaskedArray(value) and value.mask.any()
    if is_masked or is_time(value) or has_foreign_labels(value):
        return False
    array = np.asarray(value)
    return array.dtype.kind == "U" or (array.dtype.kind == "O" and any(
        one is None or isinstance(one, (str, dict, list, tuple)) for one in array.flat))


class Given:
    """An array in a problem. It is written as a list, unless it has been given a file."""

    def __init__(self, values: Any) -> None:
        self.values = values
        self.file: Optional[str] = None
        self.refusal = ""  # Of the list.

    def described(self) -> str:
        """For messages, in the place of the file. A flawed list may have been taken for one."""
        cause = "" if ".npy" in self.refusal else f" (no list, since {self.refusal})"
        return f"{File(self.values)}{cause}"

    def abridged(self) -> Any:
        """Enough for the reader to say whether it takes a list here."""
        values = self.values
        return values if values.size <= 1000 else values[(slice(4),) * values.ndim]


class WithLabels:
    """A labelled array in a problem. Until the layout is known, a guess is written for it."""

    def __init__(self, value: Any, place: str, file: str, run: Optional[int]) -> None:
        """`run` is the number of the sweep's value that holds it."""
        self.value, self.place, self.run = value, place, run
        self.guess = self.written = first_guess(value, place, file)
        self.plain: Optional[Plain] = None

    def follow(self, layout: Layout) -> None:
        plain = honoured(self.value, self.place, layout)
        # As text, so that NaN equals NaN.
        if self.plain is not None and (self.plain != plain if isinstance(plain, File)
                                       else str(self.plain) != str(plain)):
            raise InvalidInput(f"{self.place}: its labels mean something else for each value of "
                               "the sweep; solve them one by one")
        self.plain = plain


class Input:
    """A problem, the changes to it and a sweep's values, as the program takes them."""

    def __init__(self, command: Sequence[str], problem: Problem, changes: Mapping[str, Any],
                 varied: str = "", values: Sequence[Any] = ()) -> None:
        """`command` is its name, with the options that it cannot do without."""
        self.notes: list[str] = []
        self.layouts: list[Layout] = []  # One for each run.
        self._arrays: list[Given] = []
        self._labelled: dict[str, WithLabels] = {}
        self._run: Optional[int] = None
        self._filled: dict[str, Any] = {}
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
        self._values = []
        for self._run, value in enumerate(values):
            self._values.append(self._plain(value, varied))
        self._ask_reader()
        self._abridging = False

    def save_arrays(self, folder: Path) -> dict[str, str]:
        """Returns what messages should say for each file."""
        descriptions = {}
        for array in self._arrays:
            if array.file is not None:
                array.file = str(File(array.values).saved(folder))
                descriptions[array.file] = array.described()
        for one in self._labelled.values():
            one.written = one.plain
            if isinstance(one.plain, File):
                one.written = str(one.plain.saved(folder))
                descriptions[one.written] = str(one.plain)
        return descriptions

    def text(self) -> bytes:
        if isinstance(self._problem, bytes):
            return self._problem
        return json.dumps(self._written(self._problem)).encode()

    def options(self) -> list[str]:
        return [f"--set={key}={self._setting(value)}" for key, value in self._changes.items()]

    def values(self) -> list[str]:
        return [self._setting(value) for value in self._values]

    def _plain(self, value: Any, place: str) -> Any:
        if has_labels(value) or (getattr(value, "ndim", 0) == 2 and is_key(place, MEASUREMENTS)):
            file = f"/labelled-{len(self._labelled)}.npy"
            self._labelled[file] = WithLabels(value, place, file, self._run)
            return self._labelled[file]
        if isinstance(value, Record):
            value = value.to_dict()
        if isinstance(value, Mapping):
            return {str(key): self._plain(inner, f"{place}.{key}".lstrip("."))
                    for key, inner in value.items()}
        if isinstance(value, (list, tuple, range)):
            return [self._plain(inner, f"{place}[{i}]") for i, inner in enumerate(value)]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if value is None or isinstance(value, (str, int, float)):
            return value
        if is_time(value) and is_key(place, DURATION):
            return in_seconds(value, place)
        if not (hasattr(value, "__array__") or is_time(value) or is_missing(value)):
            raise InvalidInput(f"{place}: a {type(value).__name__} cannot stand in a problem")
        if is_no_array_of_numbers(value):
            return self._plain(np.asarray(value).tolist(), place)
        array = real_array(value, place)
        if array.ndim == 0:
            return array.item()
        self._arrays.append(Given(array))
        return self._arrays[-1]

    def _written(self, value: Any) -> Any:
        if isinstance(value, WithLabels):
            return self._written(value.written)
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
        self._filled = json.loads(filled)
        self._paths.update(strings_in(self._filled))
        return ""

    def _ask_reader(self) -> None:
        for number in range(max(len(self._values), 1)):
            while complaint := self._complaint(number):
                if not self._mend(complaint, lambda: self._complaint(number)):
                    for file, one in self._labelled.items():
                        kind = type(one.value).__name__
                        complaint = complaint.replace(f'"{file}"', f"a {kind} with labels")
                    raise InvalidInput(f"{self.path}: {complaint}" if self.path else complaint)
            labelled = [one for one in self._labelled.values() if one.run in (None, number)]
            self.layouts.append(Layout(self._filled, [(one.guess, one.value) for one in labelled]))
            for one in labelled:
                one.follow(self.layouts[-1])

    def _mend(self, complaint: str, ask_again: Callable[[], str]) -> bool:
        """The reader stops at its first complaint, so only the array it is about can change it."""
        for number, array in enumerate(self._arrays):
            if array.file is None:
                array.file = f"/array-{number}.npy"
                answer = ask_again()
                if answer != complaint and array.file not in answer:
                    array.refusal = complaint
                    return True
                array.file = None
        return False
