"""The ``series`` argument of a fitted interpolator, as plain arrays.

Only the time, group and exposure columns are saved, because users often pass their whole
table, outcomes and all.
"""

from typing import NotRequired, TypedDict, TypeGuard

import numpy as np
import pandas as pd

from .._common.aliases import Array, Label, TableLike
from .._frame.dates import holds_dates
from .._frame.table import as_labels, as_table
from .._saving.foreign import Zone, portable_zone


class PackedColumn(TypedDict):
    """One column: numbers, dates, dates in UTC with their ``zone``, or codes into ``levels``."""

    values: Array
    zone: NotRequired[Zone | None]
    levels: NotRequired[list[Label]]


class PackedSeries(TypedDict):
    """The columns by name, and the index if it holds dates."""

    columns: dict[str, PackedColumn]
    index: PackedColumn | None


def _pack(column: pd.Series) -> PackedColumn:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        dates = pd.DatetimeIndex(column)
        if dates.tz is None:
            return {"values": dates.to_numpy()}
        return {"values": dates.tz_convert(None).to_numpy(), "zone": portable_zone(dates.tz)}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return {"values": column.to_numpy()}
    labels = as_labels(column, str(column.name))
    return {"values": labels.codes, "levels": labels.levels}


def _unpack(packed: PackedColumn) -> pd.Series:
    values = packed["values"]
    if "levels" in packed:
        values = np.array([*packed["levels"], None], dtype=object)[values]  # code -1 is missing
    column = pd.Series(values)
    if "zone" not in packed:
        return column
    return column.dt.tz_localize("UTC").dt.tz_convert(portable_zone(packed["zone"]))


def is_packed(series: object) -> TypeGuard[PackedSeries]:
    """Say whether ``series`` is what `pack_series` returns."""
    return isinstance(series, dict) and set(series) == {"columns", "index"}


def pack_series(series: TableLike, needed: list[str]) -> PackedSeries:
    """Return the ``needed`` columns, and the index if it holds dates."""
    table = as_table(series, "series")
    index = table.frame.index
    names = [name for name in needed if name in table.names or name in index.names]
    return {
        "columns": {name: _pack(table.column(name)) for name in names},
        "index": _pack(index.to_series()) if holds_dates(index) else None,
    }


def unpack_series(packed: PackedSeries) -> pd.DataFrame:
    """Undo `pack_series`."""
    frame = pd.DataFrame({name: _unpack(column) for name, column in packed["columns"].items()})
    return frame if packed["index"] is None else frame.set_axis(pd.Index(_unpack(packed["index"])))
