"""Each row's series and step in time, as one integer key (see `axis_keys`)."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Duration, TimeColumns
from ..._saving.state import record
from ..dates import TimeLayout, holds_dates
from ..grid import Grid, Timeline, axis_keys, infer_grid
from ..table import Columns, Table
from .lag_columns import LagColumns

# The interpolator leaves its `Axis.note` here, in the ``attrs`` of its output.
AXIS_ATTRIBUTE = "sklearn_acedlnm.axis"
_USUAL_MAX_GAP = 2  # the interpolator's default


@record("axis")
@dataclass
class Axis:
    """How rows are placed in series and time. Several rows may share a place."""

    timeline: Timeline
    grid: Grid

    @classmethod
    def learn(
        cls,
        table: Table,
        time: TimeColumns | None,
        group: Columns | None = None,
        step: Duration | None = None,
    ) -> "Axis":
        """Return the axis of a table's rows, from the user's ``time``, ``group`` and ``step``.

        What the interpolator has settled about this time holds here too.
        """
        timeline = Timeline.of(table, time, group)
        timeline.layout, counted = settled_reading(table, timeline.time)
        groups, times = timeline.learn(table)
        if counted is not None and step is None:
            return cls(timeline, counted)
        return cls(timeline, infer_grid(times, groups, step))

    def keys(self, table: Table) -> Array:
        """Return each row's key; a series that `learn` never saw gets a number of its own."""
        groups, _ = self.timeline.groups(table)
        times = self.timeline.times(table, groups)
        return axis_keys(groups, self.grid.positions(times, self.timeline.time))

    def note(
        self,
        bridged: dict[str, int] | None = None,
        separate: bool = False,
        absent: dict[str, float] | None = None,
        max_gap: int = _USUAL_MAX_GAP,
        spacings: dict[str, int] | None = None,
    ) -> dict[str, Any]:
        """Return the axis as JSON, without the list of series: pandas copies ``attrs`` often.

        With it go the number of values ``bridged`` in each exposure, whether the exposures came
        from a ``separate`` record, beside which rows may repeat a time, each one's value at steps
        that are ``absent`` from its record, the longest gap that is bridged, and the ``spacings``
        at which each was sampled.
        """
        timeline, grid = self.timeline, self.grid
        time = None
        if timeline.source == "column":
            time = timeline.parts or timeline.time
        return {
            "time": time,
            "group": list(timeline.group),
            "step": grid.step if grid.clock == "number" else grid.describe(),
            "timeline": asdict(replace(timeline, levels=[])),
            "grid": asdict(grid),
            "bridged": bridged or {},
            "separate": separate,
            "absent": absent or {},
            "max_gap": max_gap,
            "spacings": spacings or {},
        }


def _read_note(table: Table) -> Axis | None:
    """Undo `Axis.note`, if the table still has one."""
    note = table.frame.attrs.get(AXIS_ATTRIBUTE)
    return None if note is None else Axis(Timeline(**note["timeline"]), Grid(**note["grid"]))


def noted_axis(table: Table) -> Axis | None:
    """Return the axis of times that the interpolator left with its output, if it is still there."""
    axis = _read_note(table)
    return None if axis is None or axis.timeline.source == "order" else axis


def settled_reading(table: Table, name: str) -> tuple[TimeLayout | None, Grid | None]:
    """Return what the column ``name`` alone may not show, if it is the interpolator's time.

    That is the layout of numbered weeks, and the grid of numbers that count days or the like.
    """
    if table.frame.attrs.get(AXIS_ATTRIBUTE, {}).get("timeline", {}).get("time") != name:
        return None, None
    axis = _read_note(table)
    assert axis is not None
    layout = axis.timeline.layout or {}
    return layout if "weeks" in layout else None, axis.grid if axis.grid.unit else None


def n_bridged(table: Table, exposure: str) -> int:
    """Return how many missing values of an exposure the interpolator bridged for this table."""
    return table.frame.attrs.get(AXIS_ATTRIBUTE, {}).get("bridged", {}).get(exposure, 0)


def absent_value(table: Table, exposure: str) -> float | None:
    """Return what the interpolator took an exposure to be at steps that its record lacks."""
    return table.frame.attrs.get(AXIS_ATTRIBUTE, {}).get("absent", {}).get(exposure)


def noted_max_gap(table: Table) -> int:
    """Return the most missing steps in a row that the interpolator bridged for this table."""
    return table.frame.attrs.get(AXIS_ATTRIBUTE, {}).get("max_gap", _USUAL_MAX_GAP)


def sparse_advice(exposure: str, spacing: int) -> str:
    """Return what to do about an exposure that has a value at only one step in ``spacing``."""
    return (
        f"{exposure!r} has a value at only one step in {spacing}. If each stands for the whole "
        "period, as in a weekly or other coarser series, repeat it at every step. If they are "
        f"samples, fit single lags, as in MovingAverage({exposure!r}, (1, 1)) with max_gap=0, or "
        "fill the gaps from a related series with ExposureCalibrator."
    )


def advice_for_histories(table: Table) -> str:
    """Return what to do if too few rows of a table have a complete history."""
    for exposure, spacing in table.frame.attrs.get(AXIS_ATTRIBUTE, {}).get("spacings", {}).items():
        if spacing > 1:
            return sparse_advice(exposure, spacing)
    advice = "Use more rows or a smaller max_lag, and check step and max_gap."
    if has_separate_record(table):
        advice += " If series lists only the steps that had a dose, set absent=0."
    return advice


def has_separate_record(table: Table) -> bool:
    """Say whether the lags came from the interpolator's ``series``."""
    return table.frame.attrs.get(AXIS_ATTRIBUTE, {}).get("separate", False)


def had_no_time(table: Table) -> bool:
    """Say whether the interpolator took the order of the rows as their time."""
    axis = _read_note(table)
    return axis is not None and axis.timeline.source == "order"


class Placement(NamedTuple):
    """The key of each row, and whether their times are known or only guessed from their order."""

    keys: Array
    by_time: bool


def place_rows(table: Table, lagged: list[LagColumns]) -> Placement:
    """Return the keys of a regressor's rows, on the axis that the interpolator used.

    Where a step in between has lost that axis, a lone column of dates stands in. Failing that,
    a row follows the one above it only if its window shows so.
    """
    axis = _read_note(table)
    groups = np.zeros(len(table), np.int64)
    # The time column may have been dropped or be irregular, which only a term of it must refuse.
    with suppress(ValueError):
        if axis is not None:
            if axis.timeline.source != "order":
                return Placement(axis.keys(table), by_time=True)
            groups, _ = axis.timeline.groups(table)
    with suppress(ValueError):
        generated = {name for columns in lagged for name in columns.window + columns.integrals}
        others = [name for name in table.names if name not in generated]
        dates = [name for name in others if holds_dates(table.column(name))]
        if len(dates) == 1 or (not dates and holds_dates(table.frame.index)):
            keys = Axis.learn(table, dates[0] if dates else None).keys(table)
            if pd.Index(keys).is_unique:
                return Placement(keys, by_time=True)
    return Placement(_keys_from_windows(table, lagged, groups), by_time=False)


def _keys_from_windows(table: Table, lagged: list[LagColumns], groups: Array) -> Array:
    """Return keys in which a row follows the one above it if its lag 1 is that row's lag 0.

    Each unbroken run of rows becomes a series of its own.
    """
    order = np.argsort(groups, kind="stable")
    follows = np.zeros(len(table), bool)
    windows = [columns for columns in lagged if columns.max_lag and not table.bare]
    if windows:
        now, before = table.matrix(windows[0].lags[:2])[order].T
        follows[1:] = (before[1:] == now[:-1]) & (np.diff(groups[order]) == 0)
    keys = np.empty(len(table), np.int64)
    keys[order] = axis_keys(np.cumsum(~follows), np.arange(len(table)))
    return keys
