"""The rows that a forecast is for: their times, covariates and exposures.

They run from the origin to the horizon. Arrays have the shape (horizon + 1, n_series), and rows are
in the order of such an array's cells.
"""

import difflib
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._common.aliases import Array, TableLike
from .._common.warn import warn
from .._frame.exposure import Rows
from .._frame.table import Table, as_numbers, as_table, listing
from ..exceptions import ExtrapolationWarning
from .history import History
from .timetable import on_steps, split_keys


@dataclass(frozen=True)
class Future:
    """What the user says of the steps ahead.

    ``places`` has each forecast row's position in ``table``, or -1, of shape (horizon, n_series).
    """

    history: History
    table: Table | None
    places: Array

    @classmethod
    def read(cls, history: History, future: TableLike | None, horizon: int) -> Self:
        """Place the rows of ``future``. One without the groups' columns serves all series."""
        shape = (horizon, len(history.series))
        if future is None:
            return cls(history, None, np.full(shape, -1))
        table, axis = as_table(future, "future"), history.timetable.axis
        timeline, given = axis.timeline, {*table.names, *table.frame.index.names}
        _check_names(history, {name for name in given if name is not None})
        by_series = any(name in given for name in timeline.group)
        series = _series_of(history, table) if by_series else np.zeros(len(table), np.int64)
        times = timeline.times(table, series)
        keys = timeline.keys(times, series, axis.grid.positions(times, timeline.time), "future")
        steps = range(history.origin + 1, history.origin + 1 + horizon)
        wanted = history.series if by_series else np.zeros(1, np.int64)
        places = on_steps(keys, np.arange(len(table)), steps, wanted)

        if np.isnan(places).all():
            first, last = history.timetable.times(np.array([steps[0], steps[-1]]))
            raise ValueError(
                f"future has no row of the model's series from {first} to {last}, which are the "
                "steps to be forecast. For a forecast from a later time, call update first."
            )
        if n_earlier := int((split_keys(keys)[1] < steps.start).sum()):
            warn(
                f"{n_earlier} rows of future are no later than the model's last row, and were not "
                "used. Pass them to update."
            )
        return cls(
            history, table, np.broadcast_to(np.nan_to_num(places, nan=-1).astype(int), shape)
        )

    def column(self, name: str) -> pd.Series | None:
        """Return a column for each forecast row, missing where it is not given."""
        table = self.table
        if table is None or name not in (*table.names, *table.frame.index.names):
            return None
        return table.column(name).reset_index(drop=True).reindex(self.places.ravel())

    def rows(self, offset: str | None) -> Rows:
        """Return the rows of the origin and of the steps ahead, with all but their exposures."""
        history, (horizon, n_series) = self.history, self.places.shape
        frame = history.last_rows.iloc[np.tile(np.arange(n_series), horizon + 1)]
        frame, timeline = frame.reset_index(drop=True), history.timetable.axis.timeline
        for name in [name for name in frame if name not in timeline.group]:
            given = self.column(name)
            lacking = (
                np.ones(horizon * n_series, bool) if given is None else given.isna().to_numpy()
            )
            if name in history.varying and lacking.any():
                _carry_forward(name, int(lacking.sum()), is_offset=name == offset)
            if given is not None:
                values = frame[name].to_numpy(object, copy=True)
                values[n_series:][~lacking] = given.to_numpy(object)[~lacking]
                frame[name] = pd.Series(values).infer_objects()

        # Terms get the times ready read, since the fit may have had text, codes or several columns.
        steps = np.repeat(history.origin + np.arange(horizon + 1), n_series)
        frame[timeline.time] = history.timetable.times(steps)
        rows = Rows(as_table(frame, "forecast"))
        rows.once(
            ("times", *(timeline.parts or [timeline.time])),
            lambda: history.timetable.as_read(steps),
        )
        return rows

    def records(self, n_lags: int) -> tuple[range, list[Array]]:
        """Return some steps up to the horizon, and each exposure there; NaN where it is unknown."""
        history, horizon = self.history, len(self.places)
        past = history.latest_steps(history.exposures[0].keys, history.origin)
        steps = range(min(past.start, past.stop - n_lags), past.stop + horizon)
        records = []
        for window, known in zip(history.windows, history.exposures, strict=True):
            name = window.exposure
            record = on_steps(known.keys, known.values, steps, history.series)
            needed = record[len(steps) - horizon - window.max_lag : -horizon]
            lacking = {"before the forecast": np.isnan(needed).sum()}
            if (given := self.column(name)) is not None:
                values = as_numbers(given, name)
                _warn_if_outside(name, values, known.values)
                record[-horizon:] = values.reshape(self.places.shape)
                lacking["in future"] = np.isnan(values).sum()
            if counts := [f"{count} values {where}" for where, count in lacking.items() if count]:
                warn(
                    f"{name!r} lacks {' and '.join(counts)}, so they were drawn from its season "
                    "and recent course. The forecast's exposures() shows them."
                )
            records.append(record)
        return steps, records


def _check_names(history: History, given: set[str]) -> None:
    """Warn of columns of ``future`` that look misspelt, or else if none is of any use."""
    timeline = history.timetable.axis.timeline
    useful = [window.exposure for window in history.windows]
    useful += [name for name in history.last_rows if name not in timeline.group]
    unused = {str(name).casefold(): name for name in given - {*useful, *timeline.columns}}
    slips = [
        f"lacks {name!r} but has {unused[close]!r}"
        for name in [*useful, *timeline.group]
        if name not in given
        for close in difflib.get_close_matches(name.casefold(), unused, n=1)
    ]
    for slip in slips:
        warn(f"future {slip}, which the model does not read. If they are the same, rename it.")
    if not slips and not given & set(useful):
        warn(
            f"future has none of the columns that the model reads ({listing(useful)}), so it "
            "changes nothing. Check their names."
        )


def _series_of(history: History, table: Table) -> Array:
    """Return the series of each row of ``future``, and name those that have no forecast."""
    timeline = history.timetable.axis.timeline
    series, levels = timeline.groups(table)
    if len(unknown := np.setdiff1d(series, history.series)):
        strays, known = (
            listing([", ".join(levels[k]) for k in each]) for each in (unknown, history.series)
        )
        cause = f"In future, {listing(timeline.group)} has groups that were not fitted: {strays}."
        remedy = f"The model's own are {known}. Spell them so, or fit it again with the new ones."
        if np.isin(series, unknown).all():
            raise ValueError(f"{cause} {remedy}")
        warn(f"{cause} Their rows were not used. {remedy}")
    return series


def _warn_if_outside(name: str, values: Array, seen: Array) -> None:
    """Warn of exposures that the model never met, as other units or a missing-value code are."""
    outside = values[(values < seen.min()) | (values > seen.max())]
    if len(outside):
        warn(
            f"In future, {name!r} has {len(outside)} values, such as {outside[0]:g}, outside the "
            f"{seen.min():g} to {seen.max():g} that the model has seen, so their effect is "
            "extrapolated. Check their units, and set any code for a missing value to NaN.",
            ExtrapolationWarning,
        )


def _carry_forward(name: str, n_rows: int, is_offset: bool) -> None:
    """Warn that an offset keeps its last value; refuse any other column that changes."""
    if not is_offset:
        raise ValueError(
            f"The model reads {name!r}, which changes over time and is unknown in {n_rows} of the "
            "rows to be forecast. Give it in future=, or in a backtest name it in known=. Only "
            f"exposures are drawn, so if it cannot be known, make it one: CrossBasis({name!r}, 1)."
        )
    warn(
        f"The offset {name!r} keeps its last value in the steps ahead. Give it in future=, or in a "
        "backtest name it in known=."
    )
