"""Reads numbers as they were meant: a masked one is missing, and a duration is no count."""

from __future__ import annotations

import datetime
import math
import numbers
import re
import sys
from decimal import Decimal
from typing import Any

import numpy as np

from .errors import InvalidInput

AXES = ("x", "y", "z")


def is_a(value: Any, package: str, *classes: str) -> bool:
    """It imports nothing: no object can be of a package that is not loaded."""
    module = sys.modules.get(package)
    return any(isinstance(value, getattr(module, name, ())) for name in classes)


def is_default(index: Any) -> bool:
    """Whether a pandas index only counts from 0, as it does where none was given."""
    return (is_a(index, "pandas", "RangeIndex") and index.name is None
            and (index.start, index.step) == (0, 1))


def names_log10(value: Any) -> bool:
    name = getattr(value, "name", None)
    return isinstance(name, str) and bool(re.search(r"log[ _]?10|10log|^lg", name.lower()))


def has_labels(value: Any) -> bool:
    """Whether NumPy would lose something that tells what the numbers mean."""
    if isinstance(value, (np.ndarray, np.generic, list, float, int)):
        return False
    if is_a(value, "pandas", "DataFrame"):
        return not all(map(is_default, value.axes))
    if is_a(value, "pandas", "Series"):
        return not is_default(value.index) or names_log10(value)
    if is_a(value, "xarray", "DataArray"):
        named = [dim for dim in value.dims if not re.fullmatch(r"dim_\d+", str(dim))]
        return bool(named) or any(coordinate.ndim for coordinate in value.coords.values())
    return is_a(value, "pandas", "MultiIndex") or is_a(value, "xarray", "Dataset")


def has_foreign_labels(value: Any) -> bool:
    """Such as the tables of Polars and Arrow, whose columns have names too."""
    return ((hasattr(value, "columns") and not is_a(value, "pandas", "DataFrame"))
            or (is_a(value, "xarray", "Variable") and value.ndim > 1))


def is_missing(value: Any) -> bool:
    return (value is None or value is np.ma.masked
            or value is getattr(sys.modules.get("pandas"), "NA", None))


def is_time(value: Any) -> bool:
    return (isinstance(value, (datetime.timedelta, datetime.date))
            or getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"))


def in_seconds(value: Any, place: str) -> Any:
    """A duration as a number of seconds. Anything else stays as it is."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if not is_time(value):
        return value
    time = np.asanyarray(value)
    if (time.dtype.kind != "m" or time.ndim > 0 or np.ma.is_masked(time) or np.isnat(time)
            or np.datetime_data(time.dtype)[0] in ("Y", "M", "generic")):
        raise InvalidInput(f"{place}: must be one duration of a fixed length, got {value!r}")
    return float(time / np.timedelta64(1, "s"))


def real_array(value: Any, place: str) -> Any:
    """What is missing becomes NaN. Labels are refused, so those who honour them take them off."""
    if type(value) is list and all(isinstance(one, float) for one in value):
        return np.array(value)  # Quickly, since a solver may return it for every sample.
    if has_labels(value) or has_foreign_labels(value):
        raise InvalidInput(f"{place}: the labels of a {type(value).__name__} cannot be followed "
                           "here. Put it in order, and give its .to_numpy()")
    if is_time(value):
        raise InvalidInput(
            f"{place}: a date or a duration cannot stand here, since the unit of time is your own. "
            "Give numbers: for days, durations / numpy.timedelta64(1, 'D'), or "
            "numpy.diff(dates) / numpy.timedelta64(1, 'D')")
    if is_missing(value):
        return np.array(math.nan)
    if isinstance(value, (list, tuple)):
        rows = [real_array(one, place) for one in value]
        if len({row.shape for row in rows}) > 1:
            raise InvalidInput(f"{place}: its rows differ in length")
        return np.array(rows)
    array = np.asanyarray(value)
    if array.dtype.kind in "OmM" and array.ndim > 0:
        return real_array(list(array.flat), place).reshape(array.shape)
    if array.dtype.kind == "O" and isinstance(array.item(), (numbers.Real, Decimal)):
        return array.astype(float)
    if array.dtype.kind not in "biuf":
        raise InvalidInput(f"{place}: must hold real numbers, got {array.dtype}")
    if isinstance(array, np.ma.MaskedArray):
        return np.where(array.mask, math.nan, array.data)
    return np.asarray(array)


def real_number(value: Any, place: str) -> float:
    array = real_array(value, place)
    if array.size != 1 or np.isnan(array).any():
        raise InvalidInput(f"{place} must be a number, got {value!r}")
    return float(array.item())
