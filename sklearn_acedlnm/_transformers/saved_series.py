"""The ``series`` argument of a fitted interpolator, as plain arrays.

Only the time, group and exposure columns are saved, because users often pass their whole
table, outcomes and all. A pickled frame would also tie the file to one version of pandas.
"""

import datetime as dt
import re
from typing import Any

import numpy as np
import pandas as pd

from .._frame.dates import holds_dates
from .._frame.table import as_labels, as_table


def portable_zone(zone: Any) -> Any:
    """Return a name under which pandas finds a time zone again, or else the zone itself.

    The first release saved ``str(zone)``, which for some zones is no name; that is mended too.
    """
    if zone is None:
        return None
    offset, text = None if isinstance(zone, str) else zone.utcoffset(None), str(zone)
    if match := re.fullmatch(
        r"tzoffset\(.*, (-?\d+)\)|pytz.FixedOffset\((-?\d+)\)|tzutc\(\)", text
    ):
        offset = dt.timedelta(seconds=int(match[1] or 0), minutes=int(match[2] or 0))
    if offset is not None:
        return zone if offset.seconds % 60 else str(dt.timezone(offset))
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?([^/].*)'\)", text):
        return f"dateutil/{match[1]}"
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or zone


def _pack(column: pd.Series) -> dict[str, Any]:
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


def _unpack(packed: dict[str, Any]) -> pd.Series:
    values = packed["values"]
    if "levels" in packed:
        values = np.array([*packed["levels"], None], dtype=object)[values]
    column = pd.Series(values)
    if "zone" not in packed:
        return column
    return column.dt.tz_localize("UTC").dt.tz_convert(portable_zone(packed["zone"]))


def is_packed(series: Any) -> bool:
    return isinstance(series, dict) and set(series) == {"columns", "index"}


def pack_series(series: Any, needed: list[str]) -> dict[str, Any]:
    """Return the ``needed`` columns, and the index if it holds dates."""
    table = as_table(series, "series")
    index = table.frame.index
    names = [name for name in needed if name in table.names or name in index.names]
    return {
        "columns": {name: _pack(table.column(name)) for name in names},
        "index": _pack(index.to_series()) if holds_dates(index) else None,
    }


def unpack_series(packed: dict[str, Any]) -> pd.DataFrame:
    """Undo `pack_series`."""
    frame = pd.DataFrame({name: _unpack(column) for name, column in packed["columns"].items()})
    return frame if packed["index"] is None else frame.set_axis(pd.Index(_unpack(packed["index"])))
