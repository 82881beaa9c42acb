"""Lays values that are labelled by x, y and z on a level of a box, or writes them as a raster."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Optional

import numpy as np

from .errors import InvalidInput
from .labels import Labelled, listed

# Labels may have been rounded by this share of a cell.
ROUNDING = 0.02
MOST_REPEATED = 2**26


def coordinates(labels: Any, what: str) -> tuple[Any, float]:
    """As numbers, and how far their type may have rounded them."""
    try:
        if labels.dtype.kind in "mMb":
            raise ValueError
        line = labels.astype(float)
        if not np.isfinite(line).all() or np.unique(line).size < max(line.size, 1):
            raise ValueError
    except (TypeError, ValueError):
        raise InvalidInput(f"{what} must be finite numbers that differ, got "
                           f"{listed(list(map(str, labels)))}") from None
    precision = np.finfo(labels.dtype if labels.dtype.kind == "f" else float).eps
    return line, float(precision * np.abs(line).max())


class Grid:
    """`values` has the `others` first, and then an axis for each of the domain's, with x last.

    Coordinates rise along each. One that was not given has one entry, which holds all along it.
    """

    def __init__(self, array: Labelled, axes: Sequence[str], place: str) -> None:
        self._place, self._axes = place, axes
        for number, axis in reversed(list(enumerate(array.axes))):
            if axis.size == 1 and axis.name in ("band", "layer", "z", "") and axis.name not in axes:
                array = array.without(number)
        names = [axis.name for axis in array.axes]
        if len(names) == len(axes) == 2 and "" in names and set(names) & set(axes):
            # As in a frame from a file, whose columns have no name.
            other = axes[axes[0] in names]
            names = [name or other for name in names]
            array = Labelled(array.values, [replace(axis, name=name)
                                            for axis, name in zip(array.axes, names)])
        if not set(names) & set(axes) or any(names.count(name) > 1 for name in axes):
            raise InvalidInput(
                f"{place}: is labelled by {array}, but the domain's axes are {listed(axes)}. Give "
                "them those names, as with .rename_axis(index='y', columns='x') or .rename(), or "
                "give its .to_numpy() with row 0 in the south")
        self.others = [axis for axis in array.axes if axis.name not in axes]
        self._lines: dict[str, Any] = {}
        self._noise: dict[str, float] = {}
        self._sizes = {axis.name: axis.size for axis in array.axes if axis.name in axes}
        values = array.values
        for number, axis in enumerate(array.axes):
            if axis.name in axes and axis.labels is not None:
                line, self._noise[axis.name] = coordinates(axis.labels,
                                                           f"{place}: its labels of {axis.name}")
                self._lines[axis.name] = np.sort(line)
                if np.any(np.diff(line) < 0):
                    values = values.take(np.argsort(line), number)
        order = [number for number, name in enumerate(names) if name not in axes]
        order += [names.index(name) for name in reversed(axes) if name in names]
        self.values = values.transpose(order).reshape(
            [axis.size for axis in self.others] + [self._sizes.get(a, 1) for a in reversed(axes)])

    def on_level(self, domain: dict[str, Any], cells_too: bool = True,
                 cut: bool = False) -> Optional[Any]:
        """As the program takes an array, if it lies on the nodes or the cells of a level.

        With `cut` it may reach beyond the box.
        """
        for counts, on_cells in self._levels(domain, cells_too):
            windows = [self._window(name, low, high, count, on_cells, cut)
                       for name, (low, high), count in zip(self._axes, domain["box"], counts)]
            if None in windows:
                continue
            values = self.values[(..., *reversed(windows))]
            shape = [axis.size for axis in self.others] + [n + (not on_cells) for n in counts[::-1]]
            if math.prod(shape) > max(values.size, MOST_REPEATED):
                return None
            values = np.broadcast_to(values, shape)
            if on_cells and set(counts) == {2} and set(domain["cells"]) == {1}:
                # That shape would be taken for the nodes of the level before.
                for axis in range(len(self.others), values.ndim):
                    values = values.repeat(2, axis)
            return values
        return None

    def raster(self, domain: dict[str, Any]) -> Optional[bytes]:
        """An ESRI ASCII raster, if the labels are the centres of equal cells in a plane."""
        plane = self._axes[:2]
        if len(plane) < 2 or set(self._lines) != set(plane) or set(self._sizes) != set(plane):
            return None
        x, y = (self._lines[name] for name in plane)
        if min(x.size, y.size) < 2:
            return None
        steps = [float(line[-1] - line[0]) / (line.size - 1) for line in (x, y)]
        if not all(self._lies_at(name, line, line[0], step)
                   for name, line, step in zip(plane, (x, y), steps)):
            return None
        if steps == [1, 1] and x[0] == y[0] == 0 and any(
                [x.size, y.size] == [n + (not on_cells) for n in counts[:2]]
                for counts, on_cells in self._levels(domain, True)):
            raise InvalidInput(f"{self._place}: its labels count from 0, and may not be meant as "
                               "coordinates. Give it those of the nodes or of the cells' centres")
        header = {"ncols": x.size, "nrows": y.size, "xllcenter": x[0], "yllcenter": y[0],
                  "dx": steps[0], "dy": steps[1]}
        rows = self.values.reshape(y.size, x.size)[::-1].astype(float)
        text = io.BytesIO()
        # No word for infinity is needed, since 1e30 marks missing data too.
        np.savetxt(text, np.where(np.isfinite(rows), rows, 1e30), "%.17g", comments="",
                   header="\n".join(f"{key} {number:.17g}" for key, number in header.items()))
        return text.getvalue()

    def misfit(self, domain: dict[str, Any], due: str) -> InvalidInput:
        given = [f"{name} from {self._lines[name][0]:g} to {self._lines[name][-1]:g} in {size}"
                 if name in self._lines else f"{name} without coordinates in {size}"
                 for name, size in self._sizes.items()]
        where = (f"The box is {domain['box']}, with {domain['cells']} cells on the coarsest level; "
                 "interpolate it to a level" if "box" in domain else "The domain is a mesh")
        return InvalidInput(f"{self._place}: has {' and '.join(given)} points, which are not "
                            f"{due}. {where}")

    def _levels(self, domain: dict[str, Any], cells_too: bool) -> Iterator[tuple[list[int], bool]]:
        """The counts of cells of each level that is not too fine, first for nodes."""
        for on_cells in (False, True)[:1 + cells_too] if "box" in domain else ():
            counts = domain["cells"]
            while all(n <= self._sizes.get(name, n) for name, n in zip(self._axes, counts)):
                yield counts, on_cells
                counts = [2 * n for n in counts]

    def _window(self, name: str, low: float, high: float, count: int, on_cells: bool,
                cut: bool) -> Optional[slice]:
        size, step = count + (not on_cells), (high - low) / count
        if name not in self._lines:
            return slice(None) if self._sizes.get(name, size) == size else None
        line, first = self._lines[name], low + on_cells * step / 2
        start = int(np.abs(line - first).argmin()) if cut else 0
        part = line[start:start + size] if cut else line
        fits = part.size == size and self._lies_at(name, part, first, step)
        return slice(start, start + size) if fits else None

    def _lies_at(self, name: str, line: Any, first: float, step: float) -> bool:
        allowed = min(ROUNDING * step + self._noise[name], step / 4)
        return bool(np.abs(line - first - step * np.arange(line.size)).max() <= allowed)
