"""Reading a table of scenarios: which rows count, to which cell, and what outcome they expect."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._common.aliases import Array, Column
from ..._common.warn import warn
from ..._frame.exposure import Exposure, Rows
from ..._frame.grid import SERIES_SPACING, Observations
from ..._frame.table import Labels, Table, as_labels, as_list, plain, spelling_notes
from ..._splines import sample_spline
from ...exceptions import BridgedGapWarning, IncompleteHistoryWarning
from ..attribution import SPLINE_REACH
from .bias import Pair, check_scenarios
from .calendars import Dating
from .lines import LineCells, check_parts, ranked
from .observed import Observed
from .series import Placed, joint_codes, place

_CALENDAR_LABELS = ("decade", "year", "month")  # what ``by`` can take from the dates


class Record(NamedTuple):
    """One exposure in all series of the scenarios."""

    series: Observations  # with its short gaps filled
    places: Array  # (n_table_rows,): the position in that of each row that counts


@dataclass
class ScenarioRows:
    """The rows of the scenarios that count.

    Attributes
    ----------
    rows : Rows
        Those rows, by series and time.
    events, weight : ndarray of shape (n_rows,)
        What each expects.
    records : dict of Record
        The exposures, by name.
    codes : ndarray of shape (n_table_rows,)
        Each row's cell, which is -1 if it does not count.
    cells : LineCells
        Their labels.
    lengths : ndarray of shape (n_cells,)
        Their steps, without leap days.
    """

    rows: Rows
    events: Array
    weight: Array
    records: dict[str, Record]
    codes: Array
    cells: LineCells
    lengths: Array


def read_scenarios(
    table: Table,
    observed: Observed,
    exposures: list[Exposure],
    by: Column | list[Column] | None,
    ensemble: Column | None,
    sustained: list[str],
) -> ScenarioRows:
    """Read these exposures of the table. Those named in ``sustained`` need no history."""
    # 1. Find the series.
    rows = Rows(table)
    columns = [rows.numbers(table.resolve(e.name, "The exposure of scenarios")) for e in exposures]
    dating = Dating.read(table, observed.axis)
    member = None if ensemble is None else table.resolve(ensemble, "ensemble")
    fixed = [table.resolve(name, "The model's group") for name in observed.columns]
    if member is not None:
        fixed.append(member)
    _refuse_missing_labels(table, fixed)
    labels = _read_labels(table, dating, by, member)
    in_table = [name for name in labels if is_column(table, name) and name not in fixed]
    for name, each in labels.items():
        for note in spelling_notes(each.present(), name):
            warn(note)
    reach = max(exposure.columns.n_lags for exposure in exposures) + SPLINE_REACH
    placed = place(table, dating, fixed, in_table, reach)

    # 2. A row counts if it has its labels, an expected outcome and a history.
    strata = observed.strata_of(rows)
    counted = np.ones(len(table), bool)
    for each in labels.values():
        counted &= each.codes >= 0
    counted = _in_season(counted, observed.events[strata, placed.slots % observed.n_seasons])
    wanted, records = counted, {}
    for exposure, values in zip(exposures, columns, strict=True):
        seen = observed.series_of(exposure)
        pairs = _pairs(table, placed, values, wanted, seen, strata, [*fixed, *in_table])
        check_scenarios(values, pairs, exposure.name, observed.n_seasons)
        records[exposure.name], counted = _read_record(
            placed, values, exposure, exposure.name in sustained, counted, observed.max_gap
        )

    # 3. Find the cell of each. Taken in order of time, a batch needs little of a series.
    order = np.concatenate([each.rows[counted[each.rows]] for each in placed.series])
    codes = np.full(len(table), -1, np.int32)
    codes[order], examples = ranked(
        joint_codes([each.codes[order] for each in labels.values()], len(order))
    )
    cells = LineCells(_label_frame(table, labels, order[examples]), member)
    # An absent step has been named already if it leaves a gap in some history.
    lagged = [each for each in exposures if each.name not in sustained and each.columns.max_lag]
    if all(each.absent is not None or each.only_lag is not None for each in lagged):
        _check_absent_steps(placed, codes, ~np.isnan(observed.events), strata)

    # 4. Count each cell's steps, by stratum.
    lengths = np.zeros((len(observed.events), len(cells)))
    for series in placed.series:
        own = series.rows[counted[series.rows]]
        _, distinct = np.unique(placed.slots[own], return_index=True)
        n_steps = np.bincount(codes[own[distinct]], minlength=len(cells))
        lengths[strata[series.rows[0]]] += series.calendar.length * n_steps
    shortest = lengths.min(axis=0, where=lengths > 0, initial=np.inf)
    check_parts(cells, shortest, lengths.max(axis=0), "groups")

    at = (strata[order], placed.slots[order] % observed.n_seasons)
    events, weight = (
        each[at] * placed.lengths[order] for each in (observed.events, observed.weights)
    )
    return ScenarioRows(rows[order], events, weight, records, codes, cells, lengths.sum(axis=0))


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
    observed: dict[int, pd.Series],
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
            yield Pair(label, placed.slots[rows], values[rows], observed[strata[rows[0]]])


def _read_record(
    placed: Placed, values: Array, exposure: Exposure, sustained: bool, wanted: Array, max_gap: int
) -> tuple[Record, Array]:
    """Return an exposure as the fit would read it, and which wanted rows have what they need."""
    record, keys, n_lags = placed.record(values), placed.keys, exposure.columns.n_lags
    if exposure.absent is not None:
        record = record.completed(exposure.absent, keys, n_lags)
    if sustained or exposure.only_lag is not None:  # a row needs one step
        needed = keys if sustained else keys - (exposure.only_lag or 0)
        counted = _with_history(wanted, needed, record, exposure.name, 0, max_gap)
    else:
        counted = _with_history(wanted, keys, record, exposure.name, n_lags - 1, max_gap)
    record = _filled(record, max_gap)
    if exposure.only_lag is not None:  # any value will do at the other lags
        record = Observations(record.keys, record.values).completed(exposure.mean, keys, n_lags)
    return Record(record, np.searchsorted(record.keys, keys)), counted


def _with_history(
    wanted: Array, keys: Array, record: Observations, name: str, lag: int, max_gap: int
) -> Array:
    """Return which of the wanted rows have a history back to ``lag``, and warn of gaps."""
    if not len(record.keys):
        raise ValueError(f"{name!r} is missing in every row of scenarios. Fill it in.")
    # A window is whole if it lies in one run of steps, within which the spline bridges gaps.
    breaks = np.flatnonzero(np.diff(record.keys) > max_gap + 1)
    firsts, lasts = record.keys[np.append(0, breaks + 1)], record.keys[np.append(breaks, -1)]
    run = np.searchsorted(firsts, keys, side="right") - 1
    counted = wanted & (run >= 0) & (keys - lag >= firsts[run]) & (keys <= lasts[run])
    n_steps, n_gaps = record.bridged(keys[counted], lag + 1, max_gap)
    if n_gaps:
        warn(
            f"The spline bridged {n_steps:,} missing steps of {name!r} in {n_gaps:,} gaps of "
            "scenarios. A step that has no row counts no outcomes.",
            BridgedGapWarning,
        )
    if not counted.any():
        raise ValueError(
            f"No row of scenarios has a whole history of {name!r}, which takes "
            f"{lag + 1} steps in a row. Pass longer series."
        )
    is_start = keys % SERIES_SPACING < lag
    if n_lost := (wanted & ~counted & ~is_start).sum():
        warn(
            f"{n_lost:,} of the {wanted.sum():,} rows of scenarios are left out, since {name!r} "
            "has a gap in their history. Fill it, or start each stretch max_lag steps earlier. A "
            "step that has no row counts no outcomes.",
            IncompleteHistoryWarning,
        )
    return counted


def _check_absent_steps(placed: Placed, codes: Array, in_season: Array, strata: Array) -> None:
    """Warn of steps that have no row, though they lie within a cell and would expect outcomes.

    ``in_season`` says, by stratum and time of year, where X has outcomes.
    """
    n_absent, n_seasons = 0, in_season.shape[1]
    for series in placed.series:
        gaps = np.flatnonzero(np.diff(series.steps) > 1)
        before, after = series.rows[gaps], series.rows[gaps + 1]
        is_inside = (codes[before] == codes[after]) & (codes[before] >= 0)
        moves = placed.keys[after] - placed.keys[before]
        for row, n_steps in zip(before[is_inside], moves[is_inside], strict=True):
            slots = placed.slots[row] + np.arange(1, n_steps)
            n_absent += in_season[strata[row], slots % n_seasons].sum()
    if n_absent:
        warn(
            f"scenarios has no row for {n_absent:,} absent steps within its series. They count no "
            "outcomes, so the numbers are too low. Add those rows, or use the fractions.",
            IncompleteHistoryWarning,
        )


def _filled(record: Observations, max_gap: int) -> Observations:
    """Return the record with the spline's values in its short gaps."""
    moves = np.diff(record.keys)
    n_missing = np.where(moves <= max_gap + 1, moves - 1, 0)
    if not n_missing.any():
        return record
    keys = np.concatenate([record.keys[:-1][n_missing > k] + k + 1 for k in range(n_missing.max())])
    values = sample_spline(record.keys, record.values, keys, np.zeros(1), max_gap)[0]
    return record.updated(Observations.from_rows(keys, values))
