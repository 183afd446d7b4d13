"""Reading a table of scenarios: which rows count, to which cell, and what outcome they expect."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._frame.exposure import Exposure, Rows
from ..._frame.grid import SERIES_SPACING, Observations
from ..._frame.table import Labels, Table, as_labels, as_list, plain
from ..._splines import sample_spline
from ..._typing import Array, Column
from ..._warn import warn
from ...exceptions import BridgedGapWarning, IncompleteHistoryWarning
from ..attribution import MAX_GAP, SPLINE_REACH
from .bias import Pair, check_scenarios
from .calendars import Dating
from .lines import Cells, ranked
from .observed import Observed
from .series import Placed, joint_codes, place

_CALENDAR_LABELS = ("decade", "year", "month")  # what ``by`` can take from the dates


@dataclass
class ScenarioRows:
    """The rows of the scenarios that count.

    Attributes
    ----------
    rows : Rows
        Those rows, by series and time.
    events, weight : ndarray of shape (n_rows,)
        What each expects.
    record : Observations
        The exposure, with its short gaps filled.
    places, codes : ndarray of shape (n_table_rows,)
        Each row's position in the record, and its cell, which is -1 if it does not count.
    cells : Cells
        Their labels.
    lengths : ndarray of shape (n_cells,)
        Their steps, without leap days.
    """

    rows: Rows
    events: Array
    weight: Array
    record: Observations
    places: Array
    codes: Array
    cells: Cells
    lengths: Array


def read_scenarios(
    table: Table,
    observed: Observed,
    exposure: Exposure,
    by: Column | list[Column] | None,
    ensemble: Column | None,
    direction: str,
) -> ScenarioRows:
    # 1. Find the series.
    rows = Rows(table)
    values = rows.numbers(table.resolve(exposure.name, "The exposure of scenarios"))
    dating = Dating.read(table, observed.axis)
    member = None if ensemble is None else table.resolve(ensemble, "ensemble")
    fixed = [table.resolve(name, "The model's group") for name in observed.columns]
    if member is not None:
        fixed.append(member)
    _refuse_missing_labels(table, fixed)
    labels = _read_labels(table, dating, by, member)
    in_table = [name for name in labels if is_column(table, name) and name not in fixed]
    placed = place(table, dating, values, fixed, in_table, exposure.columns.n_lags + SPLINE_REACH)

    # 2. A row counts if it has its labels, an expected outcome and a history.
    strata = observed.strata_of(rows)
    counted = np.ones(len(table), bool)
    for each in labels.values():
        counted &= each.codes >= 0
    counted = _in_season(counted, observed.events[strata, placed.slots % observed.n_seasons])
    pairs = _pairs(table, placed, values, counted, observed, strata, [*fixed, *in_table])
    check_scenarios(pairs, exposure.name, observed.n_seasons)
    counted = _with_history(counted, placed, values, exposure, direction)

    # 3. Find the cell of each. Taken in order of time, a batch needs little of a series.
    order = np.concatenate([each.rows[counted[each.rows]] for each in placed.series])
    codes = np.full(len(table), -1, np.int32)
    codes[order], examples = ranked(
        joint_codes([each.codes[order] for each in labels.values()], len(order))
    )
    cells = Cells(_label_frame(table, labels, order[examples]), member)
    lengths = np.zeros(len(cells))
    for series in placed.series:
        own = series.rows[counted[series.rows]]
        _, distinct = np.unique(placed.slots[own], return_index=True)
        lengths += series.calendar.length * np.bincount(codes[own[distinct]], minlength=len(cells))

    at = (strata[order], placed.slots[order] % observed.n_seasons)
    events, weight = (
        each[at] * placed.lengths[order] for each in (observed.events, observed.weights)
    )
    record = _filled(placed.record)
    places = np.searchsorted(record.keys, placed.keys)
    return ScenarioRows(rows[order], events, weight, record, places, codes, cells, lengths)


def is_column(table: Table, name: str) -> bool:
    return name in table.names or name in table.frame.index.names


def _refuse_missing_labels(table: Table, names: list[str]) -> None:
    for name in names:
        if n_missing := (table.labels(name).codes < 0).sum():
            raise ValueError(
                f"{name!r} is missing in {n_missing:,} rows of scenarios, so their series is "
                "unknown. Fill it in or drop those rows."
            )


def _read_labels(
    table: Table, dating: Dating, by: Column | list[Column] | None, ensemble: str | None
) -> dict[str, Labels]:
    """Return the labels of ``by`` and then that of the ensemble, by name."""
    labels = {}
    for column in as_list(by):
        if column in _CALENDAR_LABELS and not is_column(table, column) and dating.dates:
            numbers = dating.dates.month if column == "month" else dating.dates.year
            found = as_labels(pd.Series(numbers // 10 * 10 if column == "decade" else numbers), "")
            levels = [f"{level}s" if column == "decade" else level for level in found.levels]
            labels[column] = Labels(found.codes[dating.ranks], levels)
        else:
            name = table.resolve(column, "by")
            labels[name] = table.labels(name)
    if ensemble in labels:
        raise ValueError(
            f"{ensemble!r} is in both by= and ensemble=. Keep it in by= for each member's own "
            "result, or in ensemble= for their mean."
        )
    if ensemble is not None:
        labels[ensemble] = table.labels(ensemble)
    return labels


def _label_frame(table: Table, labels: dict[str, Labels], positions: Array) -> pd.DataFrame:
    """Return the labels of some rows. A column keeps its type, and so the order of its levels."""
    frame = pd.DataFrame(index=range(len(positions)))
    for name, each in labels.items():
        if is_column(table, name):
            frame[name] = table.column(name).array[positions]
        else:
            frame[name] = [each.levels[code] for code in each.codes[positions]]
    return frame


def _in_season(wanted: Array, events: Array) -> Array:
    """Return which of the wanted rows have an expected outcome, and warn of the others."""
    counted = wanted & ~np.isnan(events)
    if not counted.any():
        raise ValueError(
            "No row of scenarios with its labels is at a time of year at which X has an outcome."
        )
    if n_lost := wanted.sum() - counted.sum():
        warn(
            f"X has no outcome at the time of year of {n_lost:,} of the {wanted.sum():,} rows of "
            "scenarios, so they only serve as history. The numbers are for the seasons of X."
        )
    return counted


def _pairs(
    table: Table,
    placed: Placed,
    values: Array,
    counted: Array,
    observed: Observed,
    strata: Array,
    names: list[str],
) -> Iterator[Pair]:
    """Yield each series beside the observations, named by those labels that it keeps throughout."""
    for series in placed.series:
        rows = series.rows[counted[series.rows] & ~np.isnan(values[series.rows])]
        if len(rows):
            labels = {name: table.labels(name)[rows] for name in names}
            own = [
                f"{name}={plain(each.levels[each.codes[0]])!r}"
                for name, each in labels.items()
                if not np.ptp(each.codes)
            ]
            label = f", for {', '.join(own)}" if own else ""
            yield Pair(label, placed.slots[rows], values[rows], observed.exposures[strata[rows[0]]])


def _with_history(
    wanted: Array, placed: Placed, values: Array, exposure: Exposure, direction: str
) -> Array:
    """Return which of the wanted rows have a whole history, and warn of gaps."""
    record, keys, name = placed.record, placed.keys, exposure.name
    if not len(record.keys):
        raise ValueError(f"{name!r} is missing in every row of scenarios. Fill it in.")
    if direction == "forward":
        counted, is_start = wanted & ~np.isnan(values), np.zeros(len(keys), bool)
    else:
        # A window is whole if it lies in one run of steps, within which the spline bridges gaps.
        breaks = np.flatnonzero(np.diff(record.keys) > MAX_GAP + 1)
        firsts, lasts = record.keys[np.append(0, breaks + 1)], record.keys[np.append(breaks, -1)]
        run, lag = np.searchsorted(firsts, keys, side="right") - 1, exposure.columns.max_lag
        counted = wanted & (run >= 0) & (keys - lag >= firsts[run]) & (keys <= lasts[run])
        is_start = keys % SERIES_SPACING < lag
        n_steps, n_gaps = record.bridged(keys[counted], lag + 1, MAX_GAP)
        if n_gaps:
            warn(
                f"The spline bridged {n_steps:,} missing steps of {name!r} in {n_gaps:,} gaps of "
                "scenarios. A step that has no row counts no outcomes.",
                BridgedGapWarning,
            )
    if not counted.any():
        raise ValueError(
            f"No row of scenarios has a whole history of {name!r}, which takes "
            f"{exposure.columns.n_lags} steps in a row. Pass longer series."
        )
    if n_lost := (wanted & ~counted & ~is_start).sum():
        warn(
            f"{n_lost:,} of the {wanted.sum():,} rows of scenarios are left out, since {name!r} "
            "has a gap in their history. Fill it, or start each stretch max_lag steps earlier.",
            IncompleteHistoryWarning,
        )
    return counted


def _filled(record: Observations) -> Observations:
    """Return the record with the spline's values in its short gaps."""
    moves = np.diff(record.keys)
    n_missing = np.where(moves <= MAX_GAP + 1, moves - 1, 0)
    keys = np.concatenate([record.keys[:-1][n_missing > k] + k + 1 for k in range(MAX_GAP)])
    if not len(keys):
        return record
    values = sample_spline(record.keys, record.values, keys, np.zeros(1), MAX_GAP)[0]
    return record.updated(Observations.from_rows(keys, values))
