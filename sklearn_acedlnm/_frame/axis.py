"""Each row's series and step in time, as one integer key (see `axis_keys`)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._state import record
from .._typing import Array
from .grid import Grid, infer_grid
from .lag_columns import LagColumns
from .observations import axis_keys
from .table import Table
from .timeline import Timeline
from .times import holds_dates

# The interpolator leaves its time, group and step here, in the ``attrs`` of its output.
AXIS_ATTRIBUTE = "sklearn_acedlnm.axis"


@record("axis")
@dataclass
class Axis:
    """How rows are placed in series and time. Several rows may share a place."""

    timeline: Timeline
    grid: Grid

    @classmethod
    def learn(cls, table: Table, time: Any, group: Any = None, step: Any = None) -> "Axis":
        timeline = Timeline.of(table, time, group)
        groups, timeline.levels = timeline.groups(table)
        times = timeline.times(table, groups)
        timeline.day_first = times.day_first
        return cls(timeline, infer_grid(times, groups, step))

    def keys(self, table: Table) -> Array:
        """Return each row's key; a series that `learn` never saw gets a number of its own."""
        groups, _ = self.timeline.groups(table)
        times = self.timeline.times(table, groups)
        return axis_keys(groups, self.grid.positions(times, self.timeline.time))


def row_keys(table: Table, lagged: list[LagColumns]) -> Array:
    """Return the keys of a regressor's rows, on the axis that the interpolator used.

    Where a step in between has lost that axis, a lone column of dates stands in. Failing that,
    a row follows the one above it only if its window shows so.
    """
    noted = table.frame.attrs.get(AXIS_ATTRIBUTE)
    dates = [name for name in table.names if holds_dates(table.column(name))]
    try:
        if noted is not None:
            return Axis.learn(table, noted["time"], noted["group"], noted["step"]).keys(table)
        if len(dates) == 1 or (not dates and holds_dates(table.frame.index)):
            keys = Axis.learn(table, dates[0] if dates else None).keys(table)
            if len(np.unique(keys)) == len(keys):
                return keys
    except ValueError:
        pass  # the time column was dropped or is irregular, which only a term of it must refuse
    follows = np.zeros(len(table), bool)
    windows = [columns for columns in lagged if columns.max_lag and not table.bare]
    if windows:
        now, before = table.matrix(windows[0].lags[:2]).T
        follows[1:] = before[1:] == now[:-1]
    return axis_keys(np.cumsum(~follows), np.arange(len(table)))
