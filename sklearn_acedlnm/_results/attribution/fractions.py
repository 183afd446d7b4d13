"""From the arguments of ``attributable`` to the rows and histories that it compares."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._arguments import result_frame
from ..._docstrings import shared_docs
from ..._frame.dates import holds_dates
from ..._frame.exposure import (
    CALENDAR_UNITS,
    Axis,
    Levels,
    Rows,
    Window,
    categories_of,
    following,
    noted_axis,
)
from ..._frame.table import Table, as_table
from ..._terms import ExposureTerm, level_rows
from ..._typing import Array, Column, Label, RowValues, TableLike, TimeColumns
from ..fitted import (
    Effect,
    ExposureChoice,
    Reference,
    Results,
    Within,
    level_code,
    levels_of,
    row_weights,
)
from .counterfactual import Replacement, surroundings
from .extrapolation import check_rows
from .other_series import Counterfactual, OtherSeries
from .references import SharedReference, replaced_range, shared_references
from .totals import Burden, Histories, burden_limits

_LEFT_OUT = -1  # the code of a row that does not count, as `Levels` gives it to a missing label


class GatheredBurdens(NamedTuple):
    """The rows that count, and the lines of the result to which they count."""

    burdens: list[Burden]  # one for each level of the lag terms' ``by``, and each reference in it
    labels: Array  # (n_rows,): the line of each row of X
    lines: pd.Index  # the names of the lines


@shared_docs
def attributable(
    results: Results,
    X: TableLike,
    y: RowValues,
    reference: Reference | None = None,
    within: Within | None = None,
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
    sum of y on those rows. Rows whose exposure lies beyond that in training get an
    `ExtrapolationWarning`.

    Parameters
    ----------
    {X}
    {y}
    reference : float or "minimum"
        The counterfactual exposure. With "minimum", or the output of `minimum_risk`, the interval
        includes the uncertainty of that minimum. "minimum" is each row's own: that of its level of
        ``by``, at its value of the ``modifier``.
    within : (float, float), default=None
        Set only the days whose exposure lies in this range, both ends included, to the
        reference. None is no limit, and "minimum" the reference. Backward, cold and heat add up
        to nearly the whole, not exactly.
    {level}
    counterfactual : column name or array-like of shape (n_samples,), default=None
        In place of ``reference``, the exposure that each row would have had, such as
        ``X["pm25"].clip(upper=15)``. The number is then what that would have prevented. For a wide
        table, give a column for each lag. A finer ``series`` moves with its step's mean.
    direction : {"backward", "forward"}, default="backward"
        "backward" credits each row's outcomes to past exposure. "forward" credits each row's
        exposure with its overall effect, applied to the mean outcome of the window that follows.
    by : "row" or column name, default=None
        Give a number for each row, or for each value of a column of X. "year" and "month" need
        no column of that name where X has one of dates.
    {result_weight}
    {exposure}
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

    References
    ----------
    Gasparrini and Leone (2014). Attributable risk from distributed lag models. BMC Medical
    Research Methodology.
    """
    burdens, labels, index = gather_burdens(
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
    numbers, fractions, _ = burden_limits(results.unsteady, burdens, labels, len(index), level)
    frame = attributable_frame(numbers, fractions, None if by is None else index)
    frame.attrs["n_samples"] = sum(len(burden.rows) for burden in burdens)
    frame.attrs["reference"] = noted_reference(burdens)
    return frame


def noted_reference(burdens: list[Burden]) -> float | str | dict[Label, float] | None:
    """Return the ``attrs["reference"]`` of a result."""
    if np.isnan(burdens[0].reference):
        return None
    references = {burden.effect.label: burden.reference for burden in burdens}
    if len(references) < len(burdens):
        return "minimum"
    return references if len(set(references.values())) > 1 else burdens[0].reference


def check_direction(direction: str) -> None:
    if direction not in ("backward", "forward"):
        raise ValueError(f'direction must be "backward" or "forward"; got {direction!r}.')


def gather_burdens(
    results: Results,
    X: TableLike,
    y: RowValues,
    reference: Reference | None,
    within: Within | None,
    direction: str,
    by: Column | list[Column],
    sample_weight: RowValues | None,
    exposure: ExposureChoice = None,
    group: Label | None = None,
    counterfactual: Counterfactual | None = None,
) -> GatheredBurdens:
    """Return what `attributable` adds up, given its arguments."""
    check_direction(direction)
    if (reference is None) == (counterfactual is None):
        raise ValueError(
            "Say what to compare with, by one of reference= for a steady exposure, and "
            "counterfactual= for the exposure that each row would have had."
        )
    terms = results.terms_of(exposure)
    rows, outcome, complete = results.rows_with_outcome(X, y)
    weight = row_weights(results.fit.report, sample_weight, rows.table)
    events = np.where(weight > 0, weight * outcome, 0.0)  # with no trials there is no proportion
    # Only rows with events are checked for extrapolation. A fit leaves out strata that have none.
    checked, usable = complete & (events != 0), complete
    if direction == "forward":
        events, weight, usable = _following_outcomes(results, terms, rows, events, weight)
    usable = usable & (weight > 0)
    if not usable.any():
        lacking = "all the outcomes that follow it" if direction == "forward" else "an outcome"
        raise ValueError(f"No complete row of X has {lacking}, with a positive weight. Pass more.")
    other = None
    if counterfactual is not None:
        other = OtherSeries.read(counterfactual, X, terms[0].exposure, rows, within, direction)
        usable = other.known_among(rows, usable)

    # Give each row that counts the code of its level of the lag terms' ``by``.
    split = next((term for term in terms if term.by is not None), None)
    codes = np.full(len(rows), _LEFT_OUT)
    codes[usable] = 0 if split is None else split.codes(rows[usable])
    if group is not None and split is None:
        raise ValueError(
            "group= picks a level of a lag term's by=, and this exposure has none. For the number "
            "in each series, pass its column as by= here."
        )
    if group is not None:
        codes[codes != level_code(levels_of(terms), group)] = _LEFT_OUT
    labels, index = _partition(X, by, rows)
    codes[labels < 0] = _LEFT_OUT

    burdens = []
    for code, which in level_rows(codes):
        if code < 0:
            continue
        effect = results.effect_at(terms, code, None)
        modifier = None
        if effect.modified_by is not None:
            modifier = effect.modified_by.variable.read(rows[which])
        if other is None:
            assert reference is not None
            shares = shared_references(results, effect, reference, modifier, len(which))
            ranges = [replaced_range(within, share.reference) for share in shares]
            check_rows(effect, rows[which[checked[which]]], ranges)
            # Many references each replace other days, so each reads only the rows about its own.
            histories = [
                _histories(effect, rows[which[share.which]], direction, replaced, len(shares) > 1)
                for share, replaced in zip(shares, ranges, strict=True)
            ]
        else:
            shares, histories = [SharedReference(effect, np.arange(len(which)))], [other.histories]
            other.check_range(effect, rows[which[checked[which]]])
        for share, own_histories in zip(shares, histories, strict=True):
            own = which[share.which]
            burden = Burden(
                effect=share.effect,
                rows=rows[own],
                weight=weight[own],
                events=events[own],
                modifier=None if modifier is None else modifier[share.which],
                histories=own_histories,
                reference=share.reference,
                searched=share.searched,
            )
            burdens.append(burden)
    if not burdens:
        raise ValueError("No complete row of X is of that group. Pass its rows.")
    return GatheredBurdens(burdens, labels, index)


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


def _following_outcomes(
    results: Results, terms: list[ExposureTerm], rows: Rows, events: Array, weight: Array
) -> tuple[Array, Array, Array]:
    """Return the mean events and weight over the lags at which each row acts, and where known.

    Each later row counts with its own weight, which is not that of the row of the exposure.
    """
    results.fit.family.require_answer('direction="forward"')
    exposure, later = terms[0].exposure, following(rows.keys)
    if exposure.names is not None or len(np.unique(rows.keys)) < len(rows):
        raise ValueError(
            'direction="forward" needs a series with one row for each time, since it looks at the '
            'outcomes that follow. Use "backward".'
        )
    first = min(term.form.span[0] for term in terms)
    last = max(term.form.span[1] for term in terms)

    # Walk all rows forward one step at a time. A position of -1 has run off its series.
    both = np.array([events, weight])
    sums, current = np.zeros_like(both), np.arange(len(rows))
    for lag in range(last + 1):
        if lag >= first:
            sums += np.where(current >= 0, both[:, current], np.nan)
        current = np.where(current >= 0, later[current], -1)

    known = ~np.isnan(sums[0] + exposure.observed(rows)[:, 0])
    for term in terms:
        for variable in term.variables:
            known &= ~variable.missing(rows)
    if results.fit.family.link_name == "logit":  # a ratio of risks then needs the whole predictor
        known &= results.fit.complete(rows)
    mean_events, mean_weight = sums / (last + 1 - first)
    return mean_events, mean_weight, known


def _histories(
    effect: Effect, rows: Rows, direction: str, within: tuple[float, float] | None, local: bool
) -> Histories:
    """Return the function that gives rows their actual and their counterfactual histories.

    Backward, a row has its own history. Forward, it has its own step's exposure, sustained. If
    ``local``, days are replaced in the `surroundings` of the rows, and not in the whole table.
    """
    exposure = effect.exposure
    low, high = within or (-np.inf, np.inf)

    def forward(part: Rows, reference: float) -> tuple[Window, Window]:
        values = exposure.observed(part)[:, 0]
        replaced = np.where((values >= low) & (values <= high), reference, values)
        return exposure.histories(values), exposure.histories(replaced)

    @cache
    def replacement() -> Replacement:
        if local:
            return Replacement(exposure, rows, surroundings(rows), low, high)
        whole = rows.everything  # all levels of ``by`` that replace the same days share this
        return rows.once(
            ("replacement", within), lambda: Replacement(exposure, whole, whole, low, high)
        )

    def backward(part: Rows, reference: float) -> tuple[Window, Window]:
        if within is None:
            return exposure.window(part), exposure.histories(np.array([reference]))
        return exposure.window(part), replacement().window(part, reference)

    return forward if direction == "forward" else backward
