"""Writes frames and their like as CSV. What the columns mean is left to the program."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .errors import InvalidInput
from .labels import counted, label_text, marked_as_missing, plain_name
from .values import AXES, is_a, is_default, is_missing, is_time, real_array


def has_coordinates(labels: Any) -> bool:
    return any(isinstance(label, str) and plain_name(label) in AXES for label in labels)


def frame_of(value: Any) -> Any:
    """Anything of pandas or xarray as a DataFrame, with a row for each point."""
    if is_a(value, "xarray", "DataArray"):
        across = [dim for dim, index in value.indexes.items() if has_coordinates(index)]
        if across and value.ndim == 2:
            value = value.to_dataset(dim=across[0])
        elif value.ndim <= 2 and not has_coordinates(value.coords):
            value = value.to_pandas()
            if value.ndim == 2 and list(value.columns) == list(range(value.shape[1])):
                value = value.rename_axis(columns=None)
        else:
            value = value.to_dataset(name=value.name or "value")
    if is_a(value, "xarray", "Dataset"):
        idle = [name for name, one in value.variables.items()
                if one.ndim == 0 and plain_name(name) not in AXES]
        frame = value.drop_vars(idle).map(marked_as_missing).to_dataframe()
        # A dimension without coordinates is only counted.
        unlabelled = [dim for dim in value.dims if dim not in value.coords]
        return frame.reset_index(unlabelled, drop=True) if unlabelled else frame
    if is_a(value, "pandas", "MultiIndex"):
        return value.to_frame(index=False)
    if is_a(value, "pandas", "Series"):
        is_value = value.name is None and has_coordinates(value.index.names)
        value = value.to_frame("value") if is_value else value.to_frame()
    is_turned = has_coordinates(value.index) and not has_coordinates(value.columns)
    return value.T if is_turned else value


class Table:
    """`unnamed` are the columns of a table that only counts them; they begin with the `axes`."""

    def __init__(self, value: Any, place: str, axes: Sequence[str],
                 unnamed: Sequence[str] = ()) -> None:
        self._place = place
        self._columns: list[tuple[str, list[Any]]] = []
        self._index: list[str] = []
        if isinstance(value, np.ndarray):
            rows = np.atleast_2d(real_array(value, place))
            self._add_columns(range(rows.shape[1]), rows.T.tolist(), axes, unnamed)
            self._index = counted(len(rows))
            return
        frame = frame_of(value)
        if frame.columns.nlevels > 1:
            raise InvalidInput(f"{place}: a table needs one name for each column, not a MultiIndex")
        self._add_columns(frame.columns, [list(cells) for _, cells in frame.items()], axes, unnamed)
        self._add_index(frame.index)

    def keys(self) -> list[list[str]]:
        """The ways to label its rows."""
        names = [cells for name, cells in self._columns if plain_name(name) == "name"]
        return [list(map(label_text, cells)) for cells in names] + [self._index]

    def csv(self) -> bytes:
        # With coordinates in front no row is empty.
        columns = sorted(self._columns, key=lambda column: plain_name(column[0]) not in AXES)
        texts = [[quoted(name), *(cell_text(cell, plain_name(name)) for cell in cells)]
                 for name, cells in columns]
        return "".join(",".join(row) + "\n" for row in zip(*texts)).encode()

    def _has(self, name: str) -> bool:
        return any(plain_name(other) == name for other, _ in self._columns)

    def _add_columns(self, labels: Any, columns: list[Any], axes: Sequence[str],
                     unnamed: Sequence[str]) -> None:
        names, usual = list(map(label_text, labels)), [*axes, *unnamed]
        if sorted(names) == sorted(counted(len(names))):
            if len(names) > len(usual):
                raise InvalidInput(f"{self._place}: name its {len(names)} columns")
            names = [usual[int(name)] for name in names]
        for name, cells in zip(names, columns):
            if plain_name(name) != "at":
                self._columns.append((name, cells))
                continue
            # As in a list of wells, or in a result's.
            points = real_array(cells, f"{self._place}: at").reshape(len(cells), -1)
            if points.shape[1] != len(axes):
                raise InvalidInput(f"{self._place}: each `at` needs {len(axes)} coordinates")
            self._columns += zip(axes, points.T.tolist())

    def _add_index(self, index: Any) -> None:
        self._index = list(map(label_text, index))
        for number, level_name in enumerate([] if is_default(index) else index.names):
            level, name = index.get_level_values(number), plain_name(level_name)
            # Whole numbers without a name are those of the rows that a selection has left.
            if self._has(name) or (not name and level.dtype.kind in "iu"):
                continue
            if name not in AXES and not self._has("name") and not is_time(level):
                self._columns.append(("name", list(level)))
            elif name:
                self._columns.append((str(level_name), list(level)))


def quoted(text: str) -> str:
    """All text is, so that a # in a name starts no comment."""
    return '"' + text.replace('"', '""') + '"'


def cell_text(cell: Any, column: str) -> str:
    if is_missing(cell) or (isinstance(cell, (float, np.floating)) and np.isnan(cell)):
        return "NaN" if column in AXES else ""
    if column == "name" or is_time(cell) or not isinstance(cell, (numbers.Real, np.bool_)):
        return quoted(label_text(cell))
    # With an exponent, 1.125 cannot be taken for a thousand and more.
    return str(np.format_float_scientific(float(cell), trim="0"))
