"""One form for the labelled arrays of pandas and xarray, and how they are put in order."""

from __future__ import annotations

import itertools
import math
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Optional

import numpy as np

from .errors import InvalidInput
from .values import AXES, has_labels, is_a, is_default, real_array


class Scattered(InvalidInput):
    """The labels are those of points, which fill no grid."""


def plain_name(name: Any) -> str:
    """Without letter case or a unit in brackets. The names that xarray makes up are empty."""
    text = "" if name is None else re.split(r"[(\[]", str(name))[0].strip().lower()
    return "" if re.fullmatch(r"dim_\d+|index", text) else text


def label_text(label: Any) -> str:
    """The well 7 is also the well 7.0 and the well "7"."""
    is_whole = isinstance(label, (float, np.floating)) and float(label).is_integer()
    return str(int(label) if is_whole else label).strip()


def listed(labels: Sequence[str]) -> str:
    return ", ".join(labels[:6]) + (", …" if len(labels) > 6 else "")


@dataclass(frozen=True)
class Axis:
    name: str
    size: int
    labels: Any = None

    def texts(self) -> list[str]:
        return [] if self.labels is None else list(map(label_text, self.labels))

    def __str__(self) -> str:
        return f"{self.name or 'an unnamed axis'} ({listed(self.texts()) or f'{self.size} long'})"


@dataclass(frozen=True)
class Labelled:
    values: Any
    axes: list[Axis]

    def without(self, number: int) -> Labelled:
        """Of an axis with one entry."""
        return Labelled(self.values.squeeze(number), self.axes[:number] + self.axes[number + 1:])

    def __str__(self) -> str:
        return " by ".join(map(str, self.axes))


def marked_as_missing(array: Any) -> Any:
    """A DataArray that was not decoded has its mark for no data in an attribute."""
    for key in ("_FillValue", "missing_value", "nodata", "nodatavals"):
        if array.attrs.get(key) is not None:
            array = array.where(~array.isin(np.ravel(array.attrs[key])))
    return array


def index_along(array: Any, dim: Any, in_space: bool, place: str) -> Any:
    """What labels a dimension of a DataArray, as a pandas index, or None."""
    along = [name for name, coordinate in array.coords.items() if coordinate.dims == (dim,)]
    spatial = [name for name in along if plain_name(name) in AXES]
    pandas = sys.modules["pandas"]
    if in_space and spatial and dim not in spatial:
        return pandas.MultiIndex.from_arrays([array[name].values for name in spatial],
                                             names=spatial)
    if dim in array.indexes:
        return array.indexes[dim]
    if along:
        name = "name" if "name" in along else along[0]
        return pandas.Index(array[name].values, name=name)
    if any(dim in coordinate.dims for coordinate in array.coords.values()):
        raise InvalidInput(f"{place}: its dimension {dim} needs coordinates of its own")
    return None


def labelled(value: Any, place: str, in_space: bool = False) -> Labelled:
    """`in_space` prefers coordinates to other labels. A MultiIndex gives an axis for each level."""
    if is_a(value, "xarray", "Dataset"):
        names = [name for name, array in value.data_vars.items() if array.ndim > 0]
        if len(names) != 1:
            raise InvalidInput(f"{place}: choose one of the Dataset's variables: {names}")
        value = value[names[0]]
    if is_a(value, "pandas", "MultiIndex"):
        value = value.to_frame(index=False)
    if is_a(value, "xarray", "DataArray"):
        if in_space and any(plain_name(name) in AXES and coordinate.ndim > 1
                            for name, coordinate in value.coords.items()):
            raise Scattered(f"{place}: its coordinates do not run along its dimensions")
        names = list(value.dims)
        indexes = [index_along(value, dim, in_space, place) for dim in names]
        value = marked_as_missing(value)
    else:
        names = [None] * value.ndim
        indexes = [None if is_default(index) else index for index in value.axes]
    values = real_array(value.to_numpy(), place)
    axes: list[Axis] = []
    for name, index in zip(names, indexes):
        if index is None:
            axes.append(Axis(plain_name(name), values.shape[len(axes)]))
        elif index.nlevels == 1:
            axes.append(Axis(plain_name(index.names[0]), len(index),
                             index.get_level_values(0).to_numpy()))
        else:
            values, levels = unstacked(values, len(axes), index, place)
            axes += levels
    return Labelled(values, axes)


def unstacked(values: Any, axis: int, index: Any, place: str) -> tuple[Any, list[Axis]]:
    codes, labels = zip(*(index.get_level_values(k).factorize() for k in range(index.nlevels)))
    shape = tuple(map(len, labels))
    if math.prod(shape) != len(index) or not index.is_unique or np.min(codes) < 0:
        raise Scattered(f"{place}: it needs one value for each combination of {list(index.names)}")
    values = values.take(np.argsort(np.ravel_multi_index(codes, shape)), axis)
    return (values.reshape(values.shape[:axis] + shape + values.shape[axis + 1:]),
            [Axis(plain_name(name), len(level), level.to_numpy())
             for name, level in zip(index.names, labels)])


@dataclass(frozen=True)
class Entries:
    """What an axis may stand for. Each of `keys` is one way to label them all, in their order."""

    what: str
    size: int
    keys: Sequence[Sequence[str]] = ()
    optional: bool = False  # Whether the same values may serve for each.
    are_periods: Optional[bool] = None  # Where it is stated, an axis's name must agree.

    def __str__(self) -> str:
        return f"{self.what} ({listed(self.keys[0] if self.keys else counted(self.size))})"

    def order_in(self, axis: Axis) -> Optional[list[int]]:
        """Where the axis has each entry, if it has them all and leaves no doubt."""
        if axis.size != self.size or (axis.name and self.are_periods is (not is_period(axis))):
            return None
        texts, same = axis.texts(), list(range(self.size))
        where = {text: number for number, text in enumerate(texts)}

        def orders(ways: Sequence[Sequence[str]]) -> list[list[int]]:
            found = [same if texts == list(keys) else [where.get(key, -1) for key in keys]
                     for keys in ways]
            return [order for order in found if sorted(order) == same]

        if by_keys := orders(self.keys):
            # Unless the axis has a name, numbers may be names as well as the rows of a table.
            return by_keys[0] if axis.name or by_keys[0] == by_keys[-1] else None
        # Shuffled numbers may be positions, or only what sorting a frame has left in its index.
        if texts and axis.name in self.what.split():
            return next(iter(orders([counted(self.size)])), None)
        return same if texts in ([], counted(self.size)) else None


def is_period(axis: Axis) -> bool:
    return "period" in axis.name or axis.name in ("time", "t")


def counted(size: int, first: int = 0) -> list[str]:
    return list(map(str, range(first, first + size)))


def periods(count: int, among_others: bool = True) -> Entries:
    return Entries("period", count, [counted(count, 1)], optional=True,
                   are_periods=among_others or None)


def arranged(array: Labelled, wanted: Sequence[Entries], place: str) -> Any:
    """The values with one axis for each of `wanted`, in that order and in the order of its keys."""
    known = {key for entries in wanted for keys in entries.keys for key in keys}
    for number, axis in reversed(list(enumerate(array.axes))):
        # A frame's only column says what the values are, and not where they belong.
        if len(array.axes) > 1 and axis.size == 1 and not axis.name and not any(
                text in known or text.isdigit() for text in axis.texts()):
            array = array.without(number)
    ways, shape = [], [entries.size for entries in wanted]
    for targets in itertools.permutations(range(len(wanted)), len(array.axes)):
        orders = [wanted[k].order_in(axis) for k, axis in zip(targets, array.axes)]
        if None not in orders and all(one.optional or k in targets for k, one in enumerate(wanted)):
            values = array.values[np.ix_(*orders)].transpose(np.argsort(targets))
            missing = [k for k in range(len(wanted)) if k not in targets]
            ways.append(np.broadcast_to(np.expand_dims(values, missing), shape))
    due = " and ".join(map(str, wanted))
    if not ways:
        raise InvalidInput(f"{place}: is labelled by {array}, but it needs each {due} once. Label "
                           "it so, or put it in order and give its .to_numpy()")
    if not all(np.array_equal(ways[0], other, equal_nan=True) for other in ways):
        raise InvalidInput(f"{place}: is labelled by {array}, which fits {due} in more than one "
                           "way. Give its axes names")
    return ways[0]


def by_position(value: Any, place: str, size: Optional[int] = None,
                names: Sequence[str] = ()) -> Any:
    """A flat array whose labels, if it has any, count its entries from 0 or are `names`."""
    if not has_labels(value):
        return real_array(value, place)
    array = labelled(value, place)
    entries = Entries("entry", size or array.values.size, [names] if names else [])
    return arranged(array, [entries], place)
