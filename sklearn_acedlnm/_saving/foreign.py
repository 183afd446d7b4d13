"""Objects of pandas and NumPy as plain fields, since their own pickles change between versions.

`taken_apart` gives a tag and fields, and ``BUILDERS[tag](**fields)`` makes the object again
through public constructors. A field may be such an object in turn; `state` follows those.
"""

import datetime as dt
import re
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from .._common.aliases import Array

Fields: TypeAlias = dict[str, Any]
# A time zone, or a name under which pandas finds it.
Zone: TypeAlias = dt.tzinfo | str

# What ``str`` makes of some zones of dateutil and pytz.
_FIXED_OFFSET = re.compile(
    r"tzoffset\(.*, (?P<seconds>-?\d+)\)|pytz.FixedOffset\((?P<minutes>-?\d+)\)|tzutc\(\)"
)
_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?(?P<name>[^/].*)'\)")
_SCALARS = (
    pd.Timestamp,
    pd.Timedelta,
    pd.Period,
    pd.Interval,
    pd.offsets.BaseOffset,
    type(pd.NA),
    type(pd.NaT),
)


def portable_zone(zone: Zone | None) -> Zone | None:
    """Return a name under which pandas finds a time zone again, or else the zone itself.

    The first release saved ``str(zone)``, which for some zones is no name; that is mended too.
    """
    if zone is None:
        return None
    offset = None if isinstance(zone, str) else zone.utcoffset(None)
    if fixed := _FIXED_OFFSET.fullmatch(str(zone)):
        offset = dt.timedelta(
            seconds=int(fixed["seconds"] or 0), minutes=int(fixed["minutes"] or 0)
        )
    if offset is not None:  # only an offset of whole minutes has a name, such as UTC+02:00
        return zone if offset.seconds % 60 else str(dt.timezone(offset))
    if file := _ZONE_FILE.fullmatch(str(zone)):
        return f"dateutil/{file['name']}"
    # zoneinfo keeps the name in ``key``, and pytz in ``zone``.
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone


def holds_pandas(label: object) -> bool:
    """Say whether a label, which may be a tuple of several, holds a scalar of pandas."""
    if isinstance(label, tuple):
        return any(map(holds_pandas, label))
    return isinstance(label, _SCALARS)


def taken_apart(value: object) -> tuple[str, Fields] | None:
    """Return the tag and the fields of an object, or None if it needs no such care."""
    if isinstance(value, np.random.RandomState):
        return "random_state", {"state": value.get_state(legacy=False)}
    if isinstance(value, np.ndarray) and value.dtype == object:
        if any(map(holds_pandas, value.flat)):
            return "objects", {"cells": list(value.flat), "shape": value.shape}
        return None
    if isinstance(value, _SCALARS):
        return _scalar(value)
    if isinstance(value, ExtensionArray):
        return _array(value)
    if isinstance(value, pd.RangeIndex):
        span = {"start": value.start, "stop": value.stop, "step": value.step}
        return "range", {**span, "name": value.name}
    if isinstance(value, pd.MultiIndex):
        levels = [value.get_level_values(k) for k in range(value.nlevels)]
        return "multi_index", {"arrays": levels}
    if isinstance(value, pd.Index):
        return "index", {**_cells(value), "name": value.name, "tupleize_cols": False}
    if isinstance(value, pd.Series):
        return "series", {**_cells(value), "index": value.index, "name": value.name}
    if isinstance(value, pd.DataFrame):
        cells = [_cells(column) for _, column in value.items()]
        axes = {"index": value.index, "columns": value.columns}
        return "frame", {"cells": cells, **axes, "attrs": dict(value.attrs)}
    return None


def _scalar(value: Any) -> tuple[str, Fields]:
    if value is pd.NA or value is pd.NaT:
        return "missing", {"is_time": value is pd.NaT}
    if isinstance(value, pd.Timedelta):
        return "timedelta", {"value": value.to_timedelta64()}
    if isinstance(value, pd.Timestamp):
        if value.tz is None:
            return "timestamp", {"ts_input": value.to_datetime64()}
        return "zoned_timestamp", {"utc": value.to_datetime64(), "zone": portable_zone(value.tz)}
    if isinstance(value, pd.Period):
        return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
    if isinstance(value, pd.Interval):
        return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
    settings = {"n": value.n, "normalize": value.normalize, **value.kwds}
    return "offset", {"kind": type(value).__name__, "settings": settings}


def _cells(values: pd.Index | pd.Series) -> Fields:
    """Return ``data`` and ``dtype`` for a constructor, which must not take objects for text."""
    if not isinstance(values.dtype, np.dtype):
        return {"data": values.array}
    return {"data": values.to_numpy(), "dtype": values.dtype.name}


def _array(array: Any) -> tuple[str, Fields]:
    if isinstance(array.dtype, pd.CategoricalDtype):
        levels = {"categories": array.categories, "ordered": array.ordered}
        return "categorical", {"codes": array.codes, **levels}
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        utc = array.tz_convert(None).to_numpy()
        return "zoned_dates", {"utc": utc, "zone": portable_zone(array.tz)}
    if isinstance(array.dtype, pd.PeriodDtype):
        return "periods", {"ordinals": array.astype("int64"), "freq": array.freqstr}
    if isinstance(array.dtype, pd.IntervalDtype):
        return "intervals", {"left": array.left, "right": array.right, "closed": array.closed}
    return "array", {"cells": array.to_numpy(object, na_value=None), "dtype": str(array.dtype)}


def _random_state(state: Fields) -> np.random.RandomState:
    generator = np.random.RandomState(getattr(np.random, state["bit_generator"])())
    generator.set_state(state)
    return generator


def _objects(cells: list[object], shape: tuple[int, ...]) -> Array:
    return np.fromiter(cells, object, len(cells)).reshape(shape)


def _typed_array(cells: Array, dtype: str) -> ExtensionArray:
    """Return the cells with their type, or if this pandas has none of that name, as it infers."""
    try:
        known = pd.api.types.pandas_dtype(dtype)
    except (TypeError, NotImplementedError, ImportError):
        known = None
    # Before pandas 3, "str" is NumPy's text, which would spell a missing value out.
    if known is None or isinstance(known, np.dtype):
        return pd.Series(cells.tolist()).array
    return pd.array(cells, known)


def _frame(cells: list[Fields], index: pd.Index, columns: pd.Index, attrs: Fields) -> pd.DataFrame:
    by_position = {k: pd.Series(**column) for k, column in enumerate(cells)}
    frame = pd.DataFrame(by_position, pd.RangeIndex(len(index)))
    frame.index, frame.columns, frame.attrs = index, columns, attrs
    return frame


BUILDERS: dict[str, Callable[..., object]] = {
    "random_state": _random_state,
    "objects": _objects,
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "timedelta": pd.Timedelta,
    "timestamp": pd.Timestamp,
    "zoned_timestamp": lambda utc, zone: pd.Timestamp(utc, tz="UTC").tz_convert(zone),
    "period": pd.Period,
    "interval": pd.Interval,
    "offset": lambda kind, settings: getattr(pd.offsets, kind)(**settings),
    "categorical": pd.Categorical.from_codes,
    "zoned_dates": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "periods": lambda ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq).array,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "array": _typed_array,
    "range": pd.RangeIndex,
    "multi_index": pd.MultiIndex.from_arrays,
    "index": pd.Index,
    "series": pd.Series,
    "frame": _frame,
}
