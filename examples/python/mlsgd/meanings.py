"""What labels mean under each key of a problem, and the list or file that honours them."""

from __future__ import annotations

import re
from typing import Any, Optional, Union

import numpy as np

from .errors import InvalidInput
from .files import File
from .grids import Grid
from .labels import (Entries, Labelled, Scattered, arranged, by_position, counted, labelled,
                     periods, plain_name)
from .layout import Layout
from .tables import Table, has_coordinates
from .values import AXES, has_labels, is_a, is_default, names_log10, real_array

Plain = Union[File, list[Any]]

FIELD = r"(materials\..+\.)?field"
MEASUREMENTS = rf"{FIELD}\.measurements"
TABLE = rf"control\.wells|outputs\..+\.at|{MEASUREMENTS}"
POINT = rf"(control\.wells|{MEASUREMENTS})(\.\d+)?\.at|(outputs\..+\.at|control\.centres)\.\d+"
ALONG_AXES = rf"{POINT}|domain\.cells|{FIELD}\.correlation_length|(materials\..+\.)?anisotropy"
LIMIT = r"constraints(?:\.(\d+))?\.(?:lower|upper|equals)(\.\d+)?"
SUM = r"constraints(\.\d+)?\.sum"
OF_EACH_WELL = r"control\.(lower|upper|price|radius)"
LOGARITHM = rf"{FIELD}\.(mean|ensemble)"
OTHER_LIST = rf"{FIELD}\.angle|method\.batch|parameters\..+|domain\.box\.\d+"
DURATION = r"budget\.time|checkpoint\.interval"
MEMBER = r"members?|ens(emble)?|real(i[sz]ations?)?|real_name|samples?|draws?|number"
SIDES = Entries("end", 2, [["low", "high"], ["lower", "upper"], ["min", "max"]])


def key_of(place: str) -> str:
    """As the reader spells it, without the `file` of a data object."""
    steps = re.sub(r"\[(\d+)\]", r".\1", place).lower().split(".")
    return ".".join(step.strip() for step in steps).removesuffix(".file")


def is_key(place: str, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, key_of(place), re.DOTALL))


def first_guess(value: Any, place: str, file: str) -> Any:
    """What the reader takes under this key. It tells the layout, which `honoured` then follows."""
    if is_key(place, LIMIT):
        return 0
    listed = as_short_list(value, place, None)
    return file if listed is None else listed


def honoured(value: Any, place: str, layout: Layout) -> Plain:
    if (listed := as_short_list(value, place, layout)) is not None:
        return listed
    if is_key(place, TABLE):
        unnamed = ("value", "error") if is_key(place, MEASUREMENTS) else ()
        return File(Table(value, place, layout.axes(), unnamed).csv(), ".csv")
    if limit := re.fullmatch(LIMIT, key_of(place)):
        wanted = ([] if limit[2] else layout.periods()) + layout.entries_of(int(limit[1] or 0))
        limits = arranged(labelled(value, place), wanted or [Entries("limit", 1)], place)
        return list(limits.tolist())
    if layout.has_wells and is_key(place, SUM) and not is_in_space(value):
        return list(for_wells(value, place, layout).ravel().tolist())
    if is_key(place, r"control\.initial"):
        return as_control(value, place, layout, or_data=True)
    if layout.has_wells and is_key(place, OF_EACH_WELL) and not is_in_space(value):
        raise InvalidInput(f"{place}: takes data by place. For a value for each well, give "
                           f"control.wells a column {key_of(place).removeprefix('control.')}")
    if is_key(place, r"field\.ensemble"):
        return as_ensemble(value, place, layout)
    return as_data(value, place, layout)


def as_short_list(value: Any, place: str, layout: Optional[Layout]) -> Optional[list[Any]]:
    """For the keys that take no file. Without a layout, any of x, y and z are the axes."""
    if is_key(place, OTHER_LIST):
        return list(by_position(value, place).tolist())
    if not is_key(place, rf"{ALONG_AXES}|domain\.box|control\.centres|time\.periods"):
        return None
    array = labelled(value, place)
    if is_key(place, r"time\.periods"):
        return list(arranged(array, [periods(array.values.size, False)], place).tolist())
    last = array.axes[0 if is_key(place, r"domain\.box") else -1]
    found = next((axis for axis in array.axes if has_coordinates(axis.texts())), last)
    spelt = {plain_name(text): text for text in found.texts()}
    names = layout.axes() if layout else sorted(set(spelt) & set(AXES)) or AXES[:found.size]
    wanted = [Entries("axis", len(names), [[spelt.get(name, name) for name in names]])]
    if is_key(place, r"domain\.box"):
        wanted.append(SIDES)
    elif is_key(place, r"control\.centres") and len(array.axes) == 2:
        rows = array.axes[array.axes[0] is found]
        wanted.insert(0, Entries("well", rows.size, [rows.texts() or counted(rows.size)]))
    return list(arranged(array, wanted, place).tolist())


def is_table(value: Any) -> bool:
    """Whether it has a row for each point, and columns that are named by words."""
    if is_a(value, "xarray", "Dataset"):
        return has_coordinates(value.data_vars)
    if is_a(value, "xarray", "DataArray"):
        return any(map(has_coordinates, value.indexes.values()))
    if is_a(value, "pandas", "DataFrame"):
        has_words = value.shape[1] > 1 and all(str(name)[:1].isalpha() for name in value.columns)
        return has_coordinates(value.columns) or (has_words and has_coordinates(value.index.names))
    return is_a(value, "pandas", "MultiIndex")


def is_in_space(value: Any) -> bool:
    if is_a(value, "xarray", "DataArray", "Dataset"):
        return has_coordinates(value.dims)
    return is_table(value) or any(has_coordinates(index.names) for index in value.axes)


def is_long(value: Any) -> bool:
    """Whether it lists points one after the other, as a table does."""
    dims = value.dims if is_a(value, "xarray", "DataArray", "Dataset") else value.axes
    return len(dims) == 1


def indexed(value: Any, by: str = "") -> Any:
    """A frame's columns whose names match `by` join its index. A last one becomes a Series."""
    if not is_a(value, "pandas", "DataFrame") or value.columns.nlevels > 1:
        return value
    keys = [column for column in value.columns if by and re.fullmatch(by, plain_name(column))]
    if keys:
        value = value.set_index(keys, append=any(map(plain_name, value.index.names)))
    return value.iloc[:, 0] if value.shape[1] == 1 and value.columns.name is None else value


def require_scale(value: Any, place: str) -> None:
    """An array keeps its name through arithmetic, so that is no proof of its scale."""
    arrays = value.data_vars.values() if is_a(value, "xarray", "Dataset") else [value]
    is_stated = place.strip().lower().endswith(".file")
    if is_key(place, LOGARITHM) and not is_stated and any(map(names_log10, arrays)):
        raise InvalidInput(f"{place}: its name says log10, but natural logarithms are due. Say "
                           'which it holds: {"file": array, "scale": "log10"} or "ln"')


def as_data(value: Any, place: str, layout: Layout) -> File:
    def table() -> File:
        return File(Table(value, place, layout.axes(), ["value"]).csv(), ".csv")

    if is_table(value):
        return table()
    one = indexed(value)
    try:
        array = labelled(one, place, in_space=True)
    except Scattered:
        return table()
    if not has_coordinates(axis.name for axis in array.axes) and len(array.axes) == 1:
        require_scale(one, place)
        return File(by_node(array, [], place))
    grid = Grid(array, layout.axes(), place)
    values = None if grid.others else grid.on_level(layout.domain)
    # Only a table can tell the program a column's name, and with it the scale.
    is_named = is_key(place, LOGARITHM) and getattr(one, "name", None) not in (None, "value")
    if is_long(one) and (values is None or is_named and not is_a(one, "xarray", "DataArray")):
        return table()
    require_scale(one, place)
    if grid.others:
        raise InvalidInput(f"{place}: has {grid.others[0]} beside the domain's axes; choose one")
    if values is None and (raster := grid.raster(layout.domain)):
        return File(raster, ".asc")
    return File(on_level(grid, layout) if values is None else values)


def on_level(grid: Grid, layout: Layout, cells_too: bool = True) -> Any:
    values = grid.on_level(layout.domain, cells_too, cut=True)
    if values is None:
        raise grid.misfit(layout.domain, "the nodes or the cells' centres of a level, nor a raster "
                          "of equal cells in a plane that could stand here" if cells_too
                          else "the nodes of a level")
    return values


def by_node(array: Labelled, first: list[Entries], place: str) -> Any:
    """Where the last axis has the numbers of nodes or cells, or is the one that is not `first`."""
    rest = [axis for axis in array.axes if not any(one.order_in(axis) for one in first)]
    size = (rest or array.axes)[-1].size
    return arranged(array, [*first, Entries("node or cell", size)], place)


def as_ensemble(value: Any, place: str, layout: Layout) -> File:
    value = indexed(value, by=f"[xyz]|{MEMBER}")
    require_scale(value, place)
    array = labelled(value, place, in_space=True)
    if not has_coordinates(axis.name for axis in array.axes) and len(array.axes) == 2:
        if re.fullmatch(MEMBER, array.axes[1].name) or array.axes[0].name in ("node", "cell"):
            array = Labelled(array.values.T, array.axes[::-1])
        numbers = Entries("node or cell", array.axes[1].size)
        order = arranged(Labelled(np.arange(numbers.size), array.axes[1:]), [numbers], place)
        return File(array.values[:, order])
    grid = Grid(array, layout.axes(), place)
    if len(grid.others) != 1 or grid.others[0].name in AXES:
        raise InvalidInput(f"{place}: is labelled by {array}, but it needs the domain's axes and "
                           "one more for the members")
    return File(on_level(grid, layout))


def for_wells(value: Any, place: str, layout: Layout) -> Any:
    """A number for each well, and in time for each period."""
    if is_a(value, "xarray", "Dataset") and "rate" in value:
        value = value["rate"]
    if is_a(value, "pandas", "DataFrame") and "rate" in map(plain_name, value.columns):
        columns = {plain_name(column): column for column in value.columns}
        keys = [columns[key] for key in ("period", "name" if "name" in columns else "well")
                if key in columns]
        if len(columns) > 1 and not keys and is_default(value.index):
            raise InvalidInput(f"{place}: a table of rates needs a column name")
        if "rates" in columns:
            raise InvalidInput(f"{place}: its rate is a mean over time; give the result's control")
        value = value[[*keys, columns["rate"]]]
    value = indexed(value, by="name|well|period")
    return arranged(labelled(value, place), [*layout.periods(), layout.wells()], place)


def as_control(value: Any, place: str, layout: Layout, or_data: bool = False) -> File:
    """Laid out as control.npy. With `or_data`, a field may also be a raster or scattered points."""
    if not has_labels(value):
        return File(real_array(value, place))
    if layout.has_wells:
        return File(for_wells(value, place, layout))
    try:
        array = labelled(indexed(value, by="[xyz]|period"), place, in_space=True)
    except Scattered:
        if not or_data:
            raise
        return as_data(value, place, layout)
    if not has_coordinates(axis.name for axis in array.axes):
        if len(array.axes) <= 1 + len(layout.periods()):
            return File(by_node(array, layout.periods(), place))
    grid = Grid(array, layout.axes(), place)
    if or_data and not grid.others and grid.on_level(layout.domain, False, cut=True) is None:
        if is_table(value) or is_long(indexed(value)):
            return File(Table(value, place, layout.axes()).csv(), ".csv")
        if raster := grid.raster(layout.domain):
            return File(raster, ".asc")
    values = on_level(grid, layout, cells_too=False)
    if not grid.others:
        return File(values)
    if len(grid.others) > 1 or not layout.periods():
        raise InvalidInput(f"{place}: has {grid.others[-1]} beside the domain's axes; choose one")
    numbers = Labelled(np.arange(len(values)), grid.others)
    return File(values[arranged(numbers, layout.periods(), place)])
