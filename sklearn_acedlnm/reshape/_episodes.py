"""Runs of steps beyond a threshold: heat waves, cold spells, smoke episodes."""

import numbers
import re
from typing import cast

import numpy as np
import pandas as pd

from .._common.aliases import Array, Column, TableLike, TimeColumns
from .._common.arguments import check_integer
from .._common.warn import warn
from .._frame.dates import DAY, Times, to_dates
from .._frame.grid import Timeline, axis_keys, infer_grid
from .._frame.table import Columns, as_list, as_numbers, as_table, measurement_notes
from ._reading import refuse_to_overwrite, warn_of_spellings

_PERCENTILE = re.compile(r"\s*(\d{1,2}(\.\d*)?)\s*%\s*")


def episodes(
    data: TableLike,
    column: Column,
    time: TimeColumns,
    above: float | str | None = None,
    min_length: int = 2,
    by: Columns | None = None,
    *,
    below: float | str | None = None,
) -> pd.DataFrame:
    """Mark the runs of steps at or beyond a threshold, such as heat waves or cold spells.

    A run never crosses a step that is absent or has no value, nor from one series to another.

    Parameters
    ----------
    data : DataFrame
        One row for each series and step, in any order.
    column : column
        The exposure, such as the daily temperature.
    time : column or list of columns
        The time, in any form that ``time=`` reads.
    above : float or str, default=None
        The least value in an episode. Text such as ``"97.5%"`` is that percentile of each series'
        own rows, so in a table of summers it is the summer's.
    min_length : int, default=2
        The fewest steps in a row that make an episode. All of them are part of it.
    by : column or list of columns, default=None
        What tells separate series apart, such as sites.
    below : float or str, default=None
        The greatest value in an episode, in place of ``above``.

    Returns
    -------
    DataFrame
        The rows as they came, with three more columns. ``in_episode`` is 0 or 1. ``episode`` names
        the episode by its series and first time, and is missing outside one. ``episode_day`` counts
        its steps from 1, and is 0 outside.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm.reshape import episodes
    >>> days = pd.DataFrame({"date": pd.date_range("2020-07-01", periods=4)})
    >>> episodes(days.assign(temp=[31, 24, 30, 33]), "temp", "date", above=30)
            date  temp  in_episode     episode  episode_day
    0 2020-07-01    31           0         NaN            0
    1 2020-07-02    24           0         NaN            0
    2 2020-07-03    30           1  2020-07-03            1
    3 2020-07-04    33           1  2020-07-03            2
    """
    # 1. Read each row's value, series and step.
    if (above is None) == (below is None):
        raise ValueError('Give one of above= and below=: a value, or a percentile such as "97.5%".')
    min_length = check_integer(min_length, "min_length", 1)
    table = as_table(data, "episodes")
    for new in ("in_episode", "episode", "episode_day"):
        refuse_to_overwrite(table, new, "episodes")
    name = table.resolve(column, "column")
    values = as_numbers(table.column(name), name)
    timeline = Timeline.of(table, time, [table.resolve(each, "by") for each in as_list(by)])
    series, times = timeline.learn(table)
    keys = axis_keys(series, infer_grid(times, series).positions(times, timeline.time))
    if (repeated := pd.Index(keys).duplicated()).any():
        raise ValueError(
            f"{timeline.time!r} has {repeated.sum():,} duplicate times, such as "
            f"{times.show(times.values[repeated.argmax()])}. If the table holds several sites or "
            "age groups, name their columns with by=."
        )
    warn_of_spellings(table, timeline.group)
    for note in measurement_notes(values, repr(name)):
        warn(note)
    if n_missing := np.isnan(values).sum():
        warn(f"{name!r} is missing in {n_missing:,} rows, which count as outside any episode.")

    # 2. Number the runs of rows beyond the threshold, in order of series and time.
    if above is not None:
        beyond = values >= _threshold(above, "above", values, series)
    else:
        beyond = values <= _threshold(below, "below", values, series)
    if beyond.sum() > (len(values) - n_missing) / 2:
        _warn_if_share(*(("above", above) if above is not None else ("below", below)), name)
    rows = np.flatnonzero(beyond)
    rows = rows[np.argsort(keys[rows])]
    starts = np.diff(keys[rows], prepend=keys.min() - 2) > 1
    run = np.cumsum(starts) - 1

    # 3. Keep those that are long enough, and name each for its first row.
    is_long = np.bincount(run)[run] >= min_length
    rows, first = rows[is_long], rows[starts][run[is_long]]
    if not len(rows):
        warn(f"{name!r} has no episode of {min_length} or more steps. Check the threshold.")
    day = np.zeros(len(table), np.int64)
    day[rows] = keys[rows] - keys[first] + 1
    labels = np.full(len(table), np.nan, object)
    labels[rows] = [
        " ".join([*timeline.levels[number], start])
        for number, start in zip(series[first], _as_text(times, first), strict=True)
    ]
    return table.frame.assign(in_episode=np.minimum(day, 1), episode=labels, episode_day=day)


def _threshold(given: object, role: str, values: Array, series: Array) -> Array | float:
    """Return a value as it is, and a percentile as that of each row's series."""
    if isinstance(given, numbers.Real) and np.isfinite(float(given)):
        return float(given)
    if match := _PERCENTILE.fullmatch(str(given)):
        share = float(match[1]) / 100
        return pd.Series(values).groupby(series).transform("quantile", share).to_numpy()
    raise ValueError(f'{role} must be a number, or a percentile such as "97.5%"; got {given!r}.')


def _warn_if_share(role: str, given: object, name: str) -> None:
    """Warn if a threshold that marks most rows looks like a percentile written as a share."""
    match = _PERCENTILE.fullmatch(str(given))
    share = float(match[1] if match else cast(float, given))
    if 0 < share < 1:
        warn(
            f"{role}={given!r} marks most rows of {name!r}. If it is meant as a percentile, write "
            f'{role}="{100 * share:g}%".'
        )


def _as_text(times: Times, rows: Array) -> list[str]:
    """Return these rows' times, with the time of day only where the table has several."""
    if not times.is_date:
        return [times.show(value) for value in times.values[rows]]
    has_hours = np.ptp(times.values % DAY) > 0
    dates = to_dates(times.values[rows])
    return list(dates.strftime("%Y-%m-%d %H:%M" if has_hours else "%Y-%m-%d"))
