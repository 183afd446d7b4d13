"""A cohort as a row for each person and step."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._common.aliases import Array, Column, Duration, TableLike, TimeColumns
from .._frame.dates import DAY, Times, as_times, time_columns
from .._frame.table import Table, as_list, as_numbers, listing
from ._reading import (
    checked_times,
    complete_times,
    day_codes,
    read_table,
    refuse_to_overwrite,
    repeat_rows,
    warn_of_spellings,
)
from ._steps import StepGrid, period_of

# The usual names of a column that says who each person is, in any case.
_PERSON_NAME = re.compile(r"id|pid|eid|(person|subject|patient|participant)([ _.]?id)?", re.I)


def person_periods(
    cohort: TableLike,
    entry: TimeColumns,
    exit: TimeColumns,
    event: Column,
    time: str = "time",
    *,
    person: Column | list[Column] | None = None,
    step: Duration | None = None,
) -> pd.DataFrame:
    """Return a row for each person and each step from entry to exit, both included.

    Parameters
    ----------
    cohort : DataFrame
        One row for each person.
    entry, exit : column or list of columns
        The first and the last time at risk: dates in any form that ``time=`` reads, or numbers
        such as ages.
    event : column
        1 or True if the person left with the event, and 0 or False if censored.
    time : str, default="time"
        The name of the new column, which holds the start of each step.
    person : column or list of columns, default=None
        Who each person is; nobody may have two rows. By default it is a column with a name such
        as ``id``, ``person`` or ``subject_id``, or else the first that tells the rows apart. If
        there is none, a column ``id`` numbers the people from 0.
    step : str, number or Timedelta, default=None
        The length of a step, such as "month" or 0.5. A time counts in the step in which it falls,
        and weeks start on Monday. By default it is a day for dates, the period for times that name
        weeks or months, and 1 for numbers, which must then be whole.

    Returns
    -------
    DataFrame
        The cohort's columns and ``time``, by person and then by time. ``event`` is 1 on the last
        row of those who had it, and otherwise 0.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm.reshape import person_periods
    >>> cohort = pd.DataFrame({"id": [1, 2], "entry": [40, 52], "exit": [42, 53], "died": [1, 0]})
    >>> person_periods(cohort, "entry", "exit", "died", time="age")
       id  entry  exit  died  age
    0   1     40    42     0   40
    1   1     40    42     0   41
    2   1     40    42     1   42
    3   2     52    53     0   52
    4   2     52    53     0   53
    """
    # 1. Read and check each person.
    table = read_table(cohort, "person_periods")
    entry_names, exit_names = time_columns(table, entry, "entry"), time_columns(table, exit, "exit")
    event_name = table.resolve(event, "event")
    refuse_to_overwrite(table, time, "person_periods", "Give the new one another name with time=.")
    events = _read_events(table, event_name)
    entered, left = _read_follow_up(table, entry_names, exit_names)
    frame = _with_people(table, person, [*entry_names, *exit_names, event_name])

    # 2. Find the steps in which each enters and leaves.
    name, cells = ", ".join([*entry_names, *exit_names]), table.column(entry_names[0])
    both = _joined(entered, left)
    period = period_of(entered, cells) or period_of(left, table.column(exit_names[0]))
    if step is None:
        step = period or _default_step(both, name)
    steps = StepGrid.of(both, name, step, period)
    positions = steps.containing(both)
    steps.refuse_strays(positions)
    first, last = np.split(positions, 2)

    # 3. Give each a row for every step between.
    rows, source, number = repeat_rows(frame, last - first + 1)
    positions = first[source] + number
    rows[event_name] = events[source] * (positions == last[source])
    rows[time] = steps.starts(positions, cells)
    return rows


def _read_events(table: Table, name: str) -> Array:
    """Return a column of 0 and 1 as integers."""
    remedy = "Code the event as 1 and censoring as 0"
    try:
        events = as_numbers(table.column(name), name)
    except ValueError as error:
        raise ValueError(f"The event must be 0 or 1. {error} {remedy}.") from None
    bad = (events != 0) & (events != 1)
    if bad.any():
        value = "missing" if np.isnan(events[bad][0]) else f"{events[bad][0]:g}"
        raise ValueError(
            f"The event {name!r} must be 0 or 1, and is not in {bad.sum()} rows: at position "
            f"{bad.argmax()} it is {value}. {remedy}, or drop those rows."
        )
    return events.astype(np.int64)


def _read_follow_up(table: Table, entry: list[str], exit: list[str]) -> tuple[Times, Times]:
    """Return the times of entry and exit, which must be of one kind and in that order."""
    entry_name, exit_name = ", ".join(entry), ", ".join(exit)
    together = _read_together(table, entry, exit)
    if together is None:
        entered, left = complete_times(table, entry), complete_times(table, exit)
    else:
        entered, left = map(checked_times, together, (entry_name, exit_name))
    if entered.is_date != left.is_date:
        dates, numbers = (entry_name, exit_name) if entered.is_date else (exit_name, entry_name)
        raise ValueError(f"{dates!r} holds dates, but {numbers!r} holds numbers. Use one kind.")

    start, end = entered.values, left.values
    if left.is_date and not (end % DAY).any():  # an exit with no time of day may be at any hour
        start = start // DAY * DAY
    elif entered.instants is not None and left.instants is not None:
        start, end = entered.instants, left.instants
    if str(entered.zone) != str(left.zone) and None not in (entered.zone, left.zone):
        raise ValueError(
            f"{entry_name!r} is in the time zone {entered.zone}, and {exit_name!r} in {left.zone}. "
            "Convert both to the local one, with .dt.tz_convert()."
        )
    early = end < start
    if early.any():
        row = early.argmax()
        advice = "Correct or drop those rows."
        if not (end > start).any():
            advice = "Nobody's exit is after their entry, so the two may be swapped."
        raise ValueError(
            f"The exit {exit_name!r} is before the entry {entry_name!r} in {early.sum():,} of "
            f"{len(early):,} rows: at position {row}, {left.show(left.values[row])} is before "
            f"{entered.show(entered.values[row])}. {advice}"
        )
    return entered, left


def _read_together(table: Table, entry: list[str], exit: list[str]) -> list[Times] | None:
    """Read two columns of one type as one, or return None if they must be read apart.

    Either may then show how both are written, such as whether the day comes first.
    """
    columns = [table.column(name) for name in [*entry, *exit]]
    if len(columns) > 2 or columns[0].dtype != columns[1].dtype:
        return None
    with suppress(ValueError):  # read apart, each column gets a message of its own
        cells = pd.concat(columns, ignore_index=True)
        both = as_times(cells, f"{entry[0]}, {exit[0]}", day_codes(cells))
        instants = [None, None] if both.instants is None else np.split(both.instants, 2)
        halves = zip(np.split(both.values, 2), instants, strict=True)
        return [replace(both, values=values, instants=utc) for values, utc in halves]
    return None


def _joined(first: Times, second: Times) -> Times:
    """Return the times of ``first`` and then those of ``second``."""
    instants = None
    if first.instants is not None and second.instants is not None:
        instants = np.concatenate([first.instants, second.instants])
    return replace(first, values=np.concatenate([first.values, second.values]), instants=instants)


def _default_step(times: Times, name: str) -> Duration:
    if times.is_date:
        return "day"
    fractional = times.values % 1 != 0
    if fractional.any():
        raise ValueError(
            f"{name!r} holds numbers that are not whole, such as {times.values[fractional][0]:g}, "
            "so the step is unknown. Set step=, such as step=1 for completed years of age."
        )
    return 1


def _with_people(
    table: Table, person: Column | list[Column] | None, follow_up: list[str]
) -> pd.DataFrame:
    """Return the cohort with a column that says who each person is, and each of them once."""
    frame = table.frame
    names = [table.resolve(column, "person") for column in as_list(person)]
    names = names or _person_column(frame, [name for name in frame if name not in follow_up])
    if not names:
        return frame.assign(id=np.arange(len(frame)))
    for name in names:
        missing = frame[name].isna().to_numpy()
        if missing.any():
            raise ValueError(
                f"The person {name!r} is missing in {missing.sum()} rows, first at position "
                f"{missing.argmax()}. Fill it in or drop those rows."
            )
    warn_of_spellings(table, names)
    repeated = frame.duplicated(names)
    if repeated.any():
        people = frame.loc[repeated, names].drop_duplicates().astype(str).agg(", ".join, axis=1)
        raise ValueError(
            f"A person is repeated: {', '.join(names)!r} has more than one row for "
            f"{listing(people.tolist())}. Keep one row for each person, or name the columns that "
            "tell people apart with person=."
        )
    return frame


def _person_column(frame: pd.DataFrame, candidates: list[str]) -> list[str]:
    """Return the name of the column that identifies people, in a list, or an empty list."""
    named = [name for name in candidates if _PERSON_NAME.fullmatch(name)]
    if named:
        return [max(named, key=lambda name: frame[name].nunique())]
    # Integers or text, of which a value comes twice only where a whole row does.
    labels = [name for name in candidates if frame[name].dtype.kind in "iuO"]
    with suppress(TypeError):  # cells such as lists cannot be compared
        distinct = frame.drop_duplicates()
        return [name for name in labels if distinct[name].nunique() == len(distinct)][:1]
    return []
