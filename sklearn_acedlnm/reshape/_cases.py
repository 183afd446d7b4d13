"""A list of cases as a series of counts, or as the strata of a case-crossover study."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._common.aliases import Array, Duration, TableLike, Time, TimeColumns
from .._common.warn import warn
from .._frame.dates import DAY, Times, as_times, time_columns, to_dates, to_seconds
from .._frame.table import Columns, Table, as_list
from ._reading import (
    complete_times,
    read_table,
    refuse_to_overwrite,
    repeat_rows,
    warn_of_spellings,
)
from ._steps import StepGrid, dates_like, period_of

# Recording has stopped if a stretch without cases should have this many. The chance of seeing none
# is otherwise exp(-5), under 1%.
_FEWEST_CASES_DUE = 5


def count_cases(
    cases: TableLike,
    time: TimeColumns,
    by: Columns | None = None,
    step: Duration = "day",
    span: tuple[Time | None, Time | None] | None = None,
) -> pd.DataFrame:
    """Count a list of cases in each step of time, with a zero where there is none.

    Parameters
    ----------
    cases : DataFrame
        One row for each case.
    time : column or list of columns
        When each occurred: dates in any form that ``time=`` reads, or numbers. A date with a time
        zone counts on its local day.
    by : column or list of columns, default=None
        Each combination of their values that occurs has a series of its own, over the whole span.
    step : str, number or Timedelta, default="day"
        Such as "hour", "week" or "month". Weeks start on Monday, or on the first day of ``span``.
        If the times are numbers, the default is 1.
    span : pair of times, default=None
        The first and the last time at which cases were recorded; the steps that hold them are
        included. Cases in other steps are left out, with a warning. By default, or for an end
        that is None, it is that of the cases.

    Returns
    -------
    DataFrame
        The columns of ``by``, the start of each step, and the count in ``cases``. A time that was
        in several columns is now in one, ``date``. A first or last week or month that the span
        covers only in part has NaN, with a warning.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm.reshape import count_cases
    >>> admissions = pd.DataFrame({"date": ["2020-07-01", "2020-07-03", "2020-07-01"]})
    >>> count_cases(admissions, "date")
            date  cases
    0 2020-07-01      2
    1 2020-07-02      0
    2 2020-07-03      1
    """
    # 1. Read each case's time and series.
    table = read_table(cases, "count_cases")
    remedy = "Each row counts as one case: drop or rename that column, or sum it with groupby."
    refuse_to_overwrite(table, "cases", "count_cases", remedy)
    columns = time_columns(table, time, "time")
    times, cells = complete_times(table, columns), table.column(columns[0])
    series, labels = _series(table, by)
    name = _time_name(columns)
    if name in labels:
        raise ValueError(f"by names {name!r}, which is the time. Leave it out of by.")

    # 2. Find each case's step, and the steps of the span.
    first, last = _read_span(span, times)
    if not times.is_date and isinstance(step, str) and step == "day":
        step = 1
    start = None if first is None else first.values[0]
    period = period_of(times, cells)
    steps = StepGrid.of(times, name, step, period, start)
    positions = steps.containing(times)
    low = positions.min() if first is None else steps.containing(first)[0]
    high = positions.max() if last is None else steps.containing(last)[0]
    inside = (positions >= low) & (positions <= high)
    if not inside.any():
        raise ValueError(
            f"No case is within span={span!r}: {name!r} runs from {times.show(times.values.min())} "
            f"to {times.show(times.values.max())}. Give the first time and then the last."
        )
    if not inside.all():
        warn(f"Left out {(~inside).sum()} of the {len(inside)} cases, which are outside the span.")
    steps.refuse_strays(np.r_[low, high, positions[inside]])

    # 3. Count in every step of every series.
    n_steps = high - low + 1
    rows, _, number = repeat_rows(labels, np.full(len(labels), n_steps))
    rows[name] = steps.starts(low + number, cells)
    rows["cases"] = np.bincount((series * n_steps + positions - low)[inside], minlength=len(rows))

    # 4. The count of a step that was recorded only in part is too low, and so unknown.
    ends = {"first": (low, first), "last": (high, last)}
    for which, (position, end) in ends.items():
        if _is_cut_short(steps, period, positions, position, end, which == "last"):
            is_short = low + number == position
            warn(
                f"The {which} step of {name!r} is cut short, since cases were recorded in only "
                f"part of it. Its count of {rows['cases'][is_short].sum():.0f} would be too low, "
                "and is set to NaN. If the whole step was recorded, extend span= to cover it."
            )
            rows["cases"] = rows["cases"].mask(is_short)
    return rows


def _is_cut_short(
    steps: StepGrid, period: str | None, positions: Array, at: int, end: Times | None, is_last: bool
) -> bool:
    """Say whether recording began within the first step, or stopped within the last, ``at``.

    An ``end`` of the span tells, unless cases lie beyond it, so that it only names the step.
    Otherwise it takes a stretch without cases where the neighbouring step has plenty.
    """
    to_edge = steps.left_in_step(steps.times, period, is_last)
    empty = to_edge[positions == at].min(initial=np.inf)
    if end is not None:
        if end.is_period and period is None:  # such as "2020-06" for cases that have dates
            return False
        uncovered = steps.left_in_step(end, period, is_last)[0]
        if uncovered <= empty:
            return bool(uncovered > 0)
    neighbour = at - 1 if is_last else at + 1
    return bool((to_edge[positions == neighbour] < empty).sum() >= _FEWEST_CASES_DUE)


def referent_days(cases: TableLike, time: TimeColumns) -> pd.DataFrame:
    """Return each case's day and the same weekdays of its month: a time-stratified case-crossover.

    Fit the result with ``family="binomial"`` and ``Strata("stratum")``, and give the exposure as
    ``series=``. That is the conditional Poisson model of the daily counts, with strata of year,
    month and weekday.

    Parameters
    ----------
    cases : DataFrame
        One row for each case. Its other columns are copied to the referent days, so join what
        changes from day to day, such as a holiday, afterwards.
    time : column or list of columns
        The date of each case, in any form that ``time=`` reads. The time of day is dropped, and a
        date with a time zone counts on its local day.

    Returns
    -------
    DataFrame
        Four or five rows for each case. ``time`` holds their dates, or ``date`` does if the time
        was in several columns. ``stratum`` is the case's position in the list, and ``case`` is 1
        on its own day and otherwise 0.

    References
    ----------
    Janes, Sheppard and Lumley (2005). Case-crossover analyses of air pollution exposure data:
    referent selection strategies and their implications for bias. Epidemiology.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_acedlnm.reshape import referent_days
    >>> referent_days(pd.DataFrame({"date": ["2020-07-14"], "age": [81]}), "date")
            date  age  stratum  case
    0 2020-07-07   81        0     0
    1 2020-07-14   81        0     1
    2 2020-07-21   81        0     0
    3 2020-07-28   81        0     0
    """
    table = read_table(cases, "referent_days")
    columns = time_columns(table, time, "time")
    times, cells = complete_times(table, columns), table.column(columns[0])
    period = period_of(times, cells)
    if not times.is_date or period is not None:
        held = "numbers" if period is None else f"only the {period}"
        raise ValueError(
            f"Referent days need the date of each case, and {', '.join(columns)!r} holds {held}. "
            "Give dates, or count the cases with count_cases."
        )
    name, frame = _time_name(columns), table.frame
    if len(columns) > 1:  # a day of the month would be wrong on the referent days
        frame = frame.drop(columns=columns)
    for new in ["stratum", "case"] if len(columns) == 1 else ["stratum", "case", name]:
        refuse_to_overwrite(Table(frame, table.bare), new, "referent_days")

    days = to_dates(times.values // DAY * DAY)
    n_before = (days.day.to_numpy() - 1) // 7
    n_after = (days.days_in_month.to_numpy() - days.day.to_numpy()) // 7
    rows, source, number = repeat_rows(frame, n_before + 1 + n_after)
    weeks_later = number - n_before[source]
    rows[name] = dates_like(to_seconds(days)[source] + 7 * DAY * weeks_later, cells)
    rows["stratum"], rows["case"] = source, (weeks_later == 0).astype(np.int64)
    return rows


def _time_name(columns: list[str]) -> str:
    return columns[0] if len(columns) == 1 else "date"


def _series(table: Table, by: Columns | None) -> tuple[Array, pd.DataFrame]:
    """Return the number of each case's series, and a row of labels for each series, in order."""
    names = list(dict.fromkeys(table.resolve(column, "by") for column in as_list(by)))
    series = np.zeros(len(table), np.int64)
    for name in names:
        labels = table.labels(name)
        missing = labels.codes < 0
        if missing.any():
            raise ValueError(
                f"The column {name!r} of by is missing in {missing.sum()} rows, first at position "
                f"{missing.argmax()}. Give those cases a label of their own, or drop them."
            )
        _, series = np.unique(series * len(labels.levels) + labels.codes, return_inverse=True)
    warn_of_spellings(table, names)
    _, examples = np.unique(series, return_index=True)
    return series, table.frame[names].take(examples)


def _read_span(span: object, times: Times) -> list[Times | None]:
    """Return the two ends of the span, each as one time of the cases' kind, or None."""
    if span is None:
        return [None, None]
    ends = as_list(span)
    if len(ends) != 2:
        raise ValueError(f"span must be a pair, the first time and the last; got {span!r}.")
    return [None if end is None else _read_end(end, times) for end in ends]


def _read_end(end: object, times: Times) -> Times:
    cell, layout = pd.Series([end]), times.layout.copy()
    if cell.dtype.kind not in "iuf":  # text shows for itself whether it is a day or a month
        layout.pop("unit", None)
    found = as_times(cell, "span", layout)
    if found.is_date != times.is_date or np.isnan(found.values[0]):
        kind = "dates, such as '2020-01-31'" if times.is_date else "numbers"
        raise ValueError(f"span must hold {kind}, as the cases do; got {end!r}.")
    return _on_local_clock(found, times)


def _on_local_clock(end: Times, times: Times) -> Times:
    """Return an end of the span in the cases' time zone, if they have one."""
    if times.zone is not None:
        if end.instants is None:  # of an hour that comes twice, take the first
            local = to_dates(end.values).tz_localize(times.zone, np.array([True]), "shift_forward")
        else:
            local = to_dates(end.instants).tz_localize("UTC").tz_convert(times.zone)
        return as_times(pd.Series(local), "span")
    if times.instants is None or end.instants is not None:
        return end
    # The cases have offsets from UTC but no zone. Take the offset of the nearest one.
    nearest = np.abs(times.values - end.values).argmin()
    return replace(end, instants=end.values + times.instants[nearest] - times.values[nearest])
