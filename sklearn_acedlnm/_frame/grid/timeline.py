"""Where each row of a table lies: in which series, and at which step."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from ..._common.aliases import Array, TimeColumns
from ..._saving.state import record
from ..dates import (
    DAY,
    HOUR,
    TimeLayout,
    Times,
    as_times,
    holds_dates,
    read_times,
    refuse_other_codes,
    time_columns,
)
from ..table import Columns, Table, as_list, match_labels
from .observations import MAX_SERIES, axis_keys
from .row_order import check_row_order, row_numbers

_HOUR_REPEATS = (
    " If the clocks went back for daylight saving, give the zone with "
    '.dt.tz_localize(zone, ambiguous="infer").'
)


def _repeats_an_hour(times: Times, repeated: Array) -> bool:
    """Say whether duplicates look like clocks going back: few, and between 1 and 4 at night."""
    hours = times.values[repeated] % DAY / HOUR
    few = repeated.mean() < 0.05  # just over one hour in a day's 24
    return bool(times.is_date and few and ((hours >= 1) & (hours < 4)).all())


@record("timeline")
@dataclass
class Timeline:
    """How to read time and series from a table.

    Attributes
    ----------
    source : {"column", "index", "order"}
        Where the time comes from: columns, an index of dates, or the order of the rows.
    time : str
        Its name.
    group : list of str
        The columns that tell series apart.
    levels : list of list of str
        The series seen so far, each as the text of its ``group`` values. A series' number is its
        place in this list.
    day_first : bool or None
        What models of format 1 kept in place of ``layout``.
    layout : TimeLayout or None
        How the times are written, once `learn` has seen them.
    parts : list of str
        The columns of a time that is spread over several; otherwise empty.
    """

    source: Literal["column", "index", "order"]
    time: str
    group: list[str]
    levels: list[list[str]]
    day_first: bool | None = None
    layout: TimeLayout | None = None
    parts: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[str]:
        """Return the names under which the time and the series are looked up."""
        return [*(self.parts or [self.time]), *self.group]

    @classmethod
    def of(cls, table: Table, time: TimeColumns | None, group: Columns | None) -> "Timeline":
        """Return the timeline of the named time, else of an index of dates, else of row order."""
        names = [table.resolve(column, "group") for column in as_list(group)]
        if time is not None:
            parts = time_columns(table, time, "time")
            return cls("column", ", ".join(parts), names, [], parts=parts if len(parts) > 1 else [])
        index = table.frame.index
        for level in index.names if isinstance(index, pd.MultiIndex) else ():
            if isinstance(level, str) and holds_dates(index.get_level_values(level)):
                return cls("column", level, names, [])
        if holds_dates(index):
            return cls("index", str(index.name or "index"), names, [])
        return cls("order", "row order", names, [])

    def groups(self, table: Table) -> tuple[Array, list[list[str]]]:
        """Return each row's series number, and ``levels`` with any new series appended."""
        if not self.group:
            return np.zeros(len(table), np.int64), [[]]
        # 1. Join the codes of the group columns into one number, as digits are joined.
        combined, columns = np.zeros(len(table), np.int64), []
        for name in self.group:
            labels = table.labels(table.resolve(name, "group"))
            if (labels.codes < 0).any():
                raise ValueError(
                    f"The group column {name!r} is missing in {(labels.codes < 0).sum()} rows, "
                    "so their series is unknown. Fill it in or drop those rows."
                )
            combined = combined * len(labels.levels) + labels.codes
            columns.append(labels)
        # 2. Name each series that occurs, by the labels in one of its rows.
        which, distinct = pd.factorize(combined, sort=True)
        examples = np.empty(len(distinct), np.int64)
        examples[which] = np.arange(len(which))
        texts = [
            [str(labels.levels[code]) for code in labels.codes[examples].tolist()]
            for labels in columns
        ]
        # 3. A known series keeps its number, and a new one takes the next.
        found, levels = list(zip(*texts, strict=True)), list(self.levels)
        numbers = match_labels(found, list(map(tuple, levels)))
        for k, level in enumerate(found):
            if numbers[k] is None:
                numbers[k] = len(levels)
                levels.append(list(level))
        if len(levels) > MAX_SERIES:
            raise ValueError(
                f"group has {len(levels):,} series, past the limit of {MAX_SERIES:,}. "
                "Fit them in parts, and pool those with TwoStageModel."
            )
        return np.array(numbers)[which], levels

    def learn(self, table: Table) -> tuple[Array, Times]:
        """Return each row's series and time, and remember the series and the layout."""
        groups, self.levels = self.groups(table)
        times = self.times(table, groups)
        self.layout = times.layout
        if self.source == "order":
            check_row_order(table, groups)
        elif not times.is_date:
            refuse_other_codes(times.values, self.time)
        return groups, times

    def settle_weeks(self, other: Table) -> bool:
        """Let another table choose among numberings of weeks that fit. Say whether it has."""
        layout = self.layout or {}
        if len(layout.get("weeks", ())) < 2:
            return False
        groups, _ = self.groups(other)
        shown = replace(self, layout=None).times(other, groups).layout.get("weeks", [])
        both = [numbering for numbering in layout["weeks"] if numbering in shown]
        if both:
            layout["weeks"] = both
        return bool(both)

    def times(self, table: Table, groups: Array) -> Times:
        """Return each row's time, of which none may be missing."""
        if self.source == "order":
            return Times(row_numbers(table, groups), is_date=False)
        if self.source == "index" and self.time not in table.frame.columns:
            if not holds_dates(table.frame.index):
                raise ValueError(
                    "The time was read from the index, but this table's index holds no dates. "
                    "Give it a DatetimeIndex, or name a column with time=."
                )
            times = as_times(table.frame.index.to_series(), self.time, self.layout)
        else:
            names = time_columns(table, self.parts or self.time, "time")
            times = read_times(table, names, self.layout)
        missing = np.isnan(times.values)
        if missing.any():
            raise ValueError(
                f"The time {self.time!r} is missing in {missing.sum()} rows, first at position "
                f"{missing.argmax()}. Fill it in or drop those rows."
            )
        return times

    def keys(self, times: Times, groups: Array, positions: Array, where: str) -> Array:
        """Return the rows' keys, which must all differ. ``where`` names the table in messages."""
        keys = axis_keys(groups, positions)
        if not (np.diff(keys) > 0).all():
            repeated = pd.Index(keys).duplicated()
            if repeated.any():
                within = f" within a group of {self.group}" if self.group else ""
                hint = _HOUR_REPEATS if _repeats_an_hour(times, repeated) else ""
                raise ValueError(
                    f"{self.time!r} has {repeated.sum()} duplicate times in {where}{within}, such "
                    f"as {times.show(times.values[repeated.argmax()])}. If the table holds several "
                    "sites or age groups, name their columns with group=. If it is a list of "
                    "cases, count them with reshape.count_cases. If the rows share one exposure, "
                    "as referent days do, pass its record as series=. Otherwise keep one row for "
                    f"each time.{hint}"
                )
        return keys
