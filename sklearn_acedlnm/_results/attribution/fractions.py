"""From the arguments of ``attributable`` to the rows and histories that it compares."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Column, Label, RowValues, TableLike, TimeColumns
from ..._common.arguments import result_frame
from ..._common.docstrings import shared_docs
from ..._frame.dates import holds_dates
from ..._frame.exposure import CALENDAR_UNITS, Axis, Levels, Rows, categories_of, noted_axis
from ..._frame.table import Table, as_table
from ..fitted import ExposureChoice, Results, level_code, row_weights
from .burden import Burden, divided, noted_reference
from .counterfactual import to_reference
from .extrapolation import check_burdens
from .forward import check_direction, following_outcomes, with_own_step, with_what_follows
from .other_columns import Counterfactual, read_counterfactual
from .other_series import OtherSeries
from .targets import Ranges, References, Target, read_ranges, read_requests, readers_of
from .totals import burden_limits

NO_ROW_COUNTS = "No complete row of X is of that group, and has a label of by=. Pass such rows."


class GatheredBurdens(NamedTuple):
    """The rows that count, and the lines of the result to which they count."""

    burdens: list[Burden]  # one for each set of references; none if no row counts
    labels: Array  # (n_rows,): the line of each row of X
    lines: pd.Index  # the names of the lines


@shared_docs
def attributable(
    results: Results,
    X: TableLike,
    y: RowValues,
    reference: References | None = None,
    within: Ranges = None,
    level: float = 0.95,
    *,
    counterfactual: Counterfactual | None = None,
    direction: str = "backward",
    by: Column | list[Column] | None = None,
    sample_weight: RowValues | None = None,
    exposure: ExposureChoice = None,
    group: Label | None = None,
) -> pd.DataFrame:
    """Return the outcomes attributable to exposure.

    Backward, the number is the sum over the complete rows of y (1 - m0 / m), where m is the mean
    after the row's own history and m0 the mean had exposure been at ``reference``, or been the
    series ``counterfactual``. For "gaussian" it is the sum of m - m0. The fraction is that over the
    sum of y on those rows. Whatever reads a changed column changes with it: lag terms, modifiers
    and covariates. Leads do not. Several columns may change at once, which gives their joint
    burden. Rows whose exposure lies beyond that in training get an `ExtrapolationWarning`.

    Parameters
    ----------
    {X}
    {y}
    reference : float, "minimum" or dict
        The counterfactual exposure, or one for each column that changes, as in
        ``{"temp": "minimum", "o3": 20}``. With "minimum", or the output of `minimum_risk`, the
        interval includes the uncertainty of that minimum. "minimum" is each row's own: that of its
        level of ``by``, at its value of the ``modifier``.
    within : (float, float) or dict, default=None
        Set only the days whose exposure lies in this range, both ends included, to the
        reference. None is no limit, and "minimum" the reference. Backward, cold and heat add up
        to nearly the whole, not exactly. A dict gives a range for some of several columns.
    {level}
    counterfactual : column name, array-like, DataFrame or dict, default=None
        In place of ``reference``, the exposure that each row would have had, such as
        ``X["pm25"].clip(upper=15)``. The number is then what that would have prevented. A Series,
        a frame or a dict changes the columns that it names; other values are taken for
        ``exposure``, by default the main one. For a wide table, give a column for each lag. A finer
        ``series`` moves with its step's mean.
    direction : {"backward", "forward"}, default="backward"
        "backward" credits each row's outcomes to past exposure. "forward" credits each row's
        exposure with its overall effect, applied to the mean outcome of the window that follows.
        With several exposures, that window spans all their lags. Rows whose window is not all in
        X are dropped, with a warning if they are over 5% of those that change.
    by : "row" or column name, default=None
        Give a number for each row, or for each value of a column of X. "year" and "month" need
        no column of that name where X has one of dates. Rows whose label is missing do not count.
    {result_weight}
    exposure : str, lag term or list, default=None
        What changes, unless ``reference`` or ``counterfactual`` names it. A term changes alone.
    group : label, default=None
        In a model with ``by``, count only this level's rows.

    Returns
    -------
    DataFrame
        Rows ``number`` and ``fraction``; columns ``estimate``, ``lower`` and ``upper``. With
        ``by``, the index is that of X or the column's values, those columns hold numbers, and
        ``fraction``, ``fraction_lower`` and ``fraction_upper`` follow. ``attrs["n_samples"]`` is
        the number of rows that count. ``attrs["reference"]`` is the reference, a dict of them by
        level, or "minimum" where it moves with a modifier; with ``counterfactual`` it is None.
        For several columns, it is a dict of those by name.

    References
    ----------
    Gasparrini and Leone (2014). Attributable risk from distributed lag models. BMC Medical
    Research Methodology.
    """
    gathered = gather_burdens(
        results,
        X,
        y,
        reference,
        within,
        direction,
        by,
        sample_weight,
        exposure,
        group,
        counterfactual,
    )
    return attributable_table(results, gathered, by is not None, level)


def attributable_table(
    results: Results, gathered: GatheredBurdens, by_line: bool, level: float
) -> pd.DataFrame:
    """Return the result of `attributable`: a row for each line, or else the number and fraction."""
    burdens, labels, index = gathered
    if not burdens:
        raise ValueError(NO_ROW_COUNTS)
    numbers, fractions, _ = burden_limits(results, burdens, labels, len(index), level)
    frame = attributable_frame(numbers, fractions, index if by_line else None)
    frame.attrs["n_samples"] = sum(len(burden.rows) for burden in burdens)
    frame.attrs["reference"] = noted_reference(burdens)
    return frame


def gather_burdens(
    results: Results,
    X: TableLike,
    y: RowValues,
    reference: References | None,
    within: Ranges,
    direction: str,
    by: Column | list[Column],
    sample_weight: RowValues | None,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    counterfactual: Counterfactual | None = None,
) -> GatheredBurdens:
    """Return what `attributable` adds up, given its arguments."""
    check_direction(direction)
    fit, forward = results.fit, direction == "forward"

    # 1. Find what changes.
    if (reference is None) == (counterfactual is None):
        raise ValueError(
            "Say what to compare with, by one of reference= for a steady exposure, and "
            "counterfactual= for the exposure that each row would have had."
        )
    requests = [] if reference is None else read_requests(results, reference, within, exposure)
    given = None if counterfactual is None else read_counterfactual(counterfactual, X)
    rows, outcome, usable = results.rows_with_outcome(X, y)
    others = [] if given is None else given.matched(results, exposure, rows)
    targets = [each.target for each in requests] + [target for target, _ in others]

    # 2. Find the rows that count.
    weight = row_weights(fit.report, sample_weight, rows.table)
    events = np.where(weight > 0, weight * outcome, 0.0)  # with no trials there is no proportion
    # Only rows with events are checked for extrapolation. A fit leaves out strata that have none.
    checked, is_lost = usable & (events != 0), np.zeros(len(rows), bool)
    if forward:
        has_outcome = (weight > 0) & ~np.isnan(outcome)
        events, weight = following_outcomes(fit, targets, rows, events, weight)
        known = with_own_step(fit, targets, rows)
        usable, is_lost = known & ~np.isnan(events), known & np.isnan(events) & has_outcome
    usable = usable & (weight > 0)
    if not usable.any():
        lacking = "all the outcomes that follow it" if forward else "an outcome"
        raise ValueError(f"No complete row of X has {lacking}, with a positive weight. Pass more.")
    changes = []
    for (target, values), own in zip(others, read_ranges(within, targets), strict=False):
        series = OtherSeries.read(values, target.exposure, rows, own, forward)
        usable = series.known_among(rows, usable)
        changes.append(series.as_change(target))
    labels, index = _partition(X, by, rows)
    which = np.flatnonzero((usable | is_lost) & (labels >= 0))
    if group is not None and len(which):
        which = which[_in_group(targets, rows[which], group)]
    if not usable[which].any():  # as at a site that had no heat wave
        return GatheredBurdens([], labels, index)

    # 3. Give each its references.
    whole = Burden(fit, readers_of(targets), rows, weight, events, changes)[which]
    burdens = divided(results, whole, requests, partial(to_reference, forward=forward))
    if forward:
        burdens = with_what_follows(burdens, labels)
    check_burdens(results, burdens, checked, forward)
    return GatheredBurdens(burdens, labels, index)


def _in_group(targets: list[Target], rows: Rows, group: Label) -> Array:
    """Say which rows are of one level of the first ``by`` among the changed lag terms."""
    split = next((term for each in targets for term in each.terms if term.by is not None), None)
    if split is None:
        raise ValueError(
            "group= picks a level of a lag term's by=, and this exposure has none. For the number "
            "in each series, pass its column as by= here."
        )
    return split.codes(rows) == level_code(split.by, group)


def attributable_frame(numbers: Array, fractions: Array, index: pd.Index | None) -> pd.DataFrame:
    """Return the limits of the lines in ``index``, or of the total."""
    if index is None:
        both = np.hstack([numbers, fractions])
        return result_frame({}, both, "attributable", ["number", "fraction"])
    frame = result_frame({}, numbers, "attributable", index)
    frame["fraction"], frame["fraction_lower"], frame["fraction_upper"] = fractions
    return frame


def _partition(X: TableLike, by: Column | list[Column], read: Rows) -> tuple[Array, pd.Index]:
    """Return the line of the result to which each row counts, and the result's index."""
    if by is None:
        return np.zeros(len(read), int), pd.RangeIndex(1)
    rows = Rows(as_table(X, "attributable"))
    table = rows.table
    if isinstance(by, str) and by == "row":
        return np.arange(len(rows)), table.frame.index
    # "year" or "month" is taken from the dates, unless it names a column.
    if isinstance(by, str) and by in CALENDAR_UNITS and by not in table.names:
        time = _time_column(table, noted_axis(read.table))
        if time is not None:
            units = Levels.of_calendar(rows, time, by, "by")
            return units.read(rows), pd.Index(units.levels, name=units.name)
    levels = categories_of(rows, by, "by")
    return levels.read(rows), pd.Index(levels.levels, name=levels.name)


def _time_column(table: Table, axis: Axis | None) -> TimeColumns | None:
    """Return the series' own column of dates, or else the table's only one, or None."""
    if axis is not None and axis.grid.clock != "number" and axis.timeline.source == "column":
        return axis.timeline.parts or axis.timeline.time
    dates = [name for name in table.names if holds_dates(table.column(name))]
    if not dates and holds_dates(table.frame.index):
        return table.frame.index.name or "index"
    return dates[0] if len(dates) == 1 else None
