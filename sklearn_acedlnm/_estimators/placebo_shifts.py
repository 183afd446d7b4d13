"""The false exposures of a placebo test: the true series, moved by whole years."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.aliases import Array
from .._common.arguments import check_integer
from .._common.warn import warn
from .._frame.exposure import Axis
from .._frame.grid import SERIES_SPACING, Grid
from .._frame.table import Table
from .._terms import PERIOD_DAYS, level_rows

# A year with fewer rows than this share of the fullest one's is a gap, and is stepped over.
_EMPTY_YEAR_SHARE = 0.05
# The last year lends its exposure only if it lasts this share of the longest. A year cut short
# would leave most of the rows that borrow from it without an exposure.
_WHOLE_YEAR_SHARE = 0.9


def steps_a_year(grid: Grid) -> float:
    """Return the steps in a year. Of numbers that count no known unit, a step is a day."""
    if grid.clock == "month":
        return 12.0 / grid.step
    return PERIOD_DAYS["year"] / (grid.days or 1.0)


def shifted_tables(
    table: Table, columns: list[str], axis: Axis, shifts: ArrayLike | None, reach: int
) -> Iterator[tuple[int, pd.DataFrame]]:
    """Yield each shift, and the table with ``columns`` from that many years later.

    ``reach`` is how many whole years the lags reach back.
    """
    keys, year = axis.keys(table), steps_a_year(axis.grid)
    if axis.grid.days is None:
        warn(
            "The time is a number, so placebo_test takes a step for a day. Else say what the "
            'numbers count, as with step="week".'
        )

    # 1. In each series, count years from its first row, and find those that can lend an exposure.
    _, series = np.unique(np.rint(keys / SERIES_SPACING), return_inverse=True)
    year_of_row, place = np.zeros((2, len(keys)), int)  # ``place`` is among the series' lenders
    by_series = []
    for _, rows in level_rows(series):
        steps = keys[rows] - keys[rows].min()
        year_of_row[rows] = np.floor((steps + 0.5) / year)
        by_series.append(_lenders(year_of_row[rows], steps - year_of_row[rows] * year))
        place[rows] = np.searchsorted(by_series[-1], year_of_row[rows])
    lenders, counts = np.concatenate(by_series), np.array([len(each) for each in by_series])
    n_years, first_lender = counts[series], (np.cumsum(counts) - counts)[series]
    checked = _checked_shifts(shifts, counts.max(), reach)
    n_allowed = n_years - 2 * reach - 1  # the shifts that leave the true exposure out of reach
    if n_short := len(np.unique(series[n_allowed < 1])):
        warn(
            f"{n_short} of {len(counts)} series are too short to lend themselves another year's "
            f"exposure, so the placebos leave out their {(n_allowed < 1).sum():,} rows."
        )

    # 2. A record of every third day, say, must move by a multiple of three days.
    stride = int(pd.Series(np.diff(np.unique(keys))).mode().min()) if np.ptp(keys) else 1

    # 3. Give each row the values of the same date in a later year, going round after the last. A
    #    series with fewer years goes round its own allowed shifts, and so never comes back to none.
    order, values = np.argsort(keys), table.frame[columns].reset_index(drop=True)
    for shift in checked:
        own_shift = reach + 1 + (shift % counts.max() - reach - 1) % n_allowed.clip(1)
        moves = year * (lenders[first_lender + (place + own_shift) % n_years] - year_of_row)
        wanted = keys + stride * np.rint(moves / stride).astype(np.int64)
        source = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        found = (keys[source] == wanted) & (n_allowed > 0)
        taken = values.reindex(np.where(found, source, -1))  # NaN if there is no such row
        yield shift, table.frame.assign(**{name: taken[name].to_numpy() for name in columns})


def _lenders(year_of_row: Array, into_year: Array) -> Array:
    """Return the years of one series that can lend an exposure; ``into_year`` is in steps."""
    rows_a_year = np.bincount(year_of_row)
    lenders = np.flatnonzero(rows_a_year > _EMPTY_YEAR_SHARE * rows_a_year.max())
    if len(lenders) > 2:  # of two years, neither can be spared
        last_length = into_year[year_of_row == lenders[-1]].max()
        if last_length < _WHOLE_YEAR_SHARE * into_year.max():
            return lenders[:-1]
    return lenders


def _checked_shifts(shifts: ArrayLike | None, n_years: int, reach: int) -> list[int]:
    """Return the shifts to try, none of which lies within the ``reach`` of the lags."""
    allowed = range(reach + 1, n_years - reach)
    if not allowed:
        if reach:
            raise ValueError(
                f"placebo_test needs more than {2 * reach + 1} years of rows, for lags so long."
            )
        raise ValueError("placebo_test needs more than one year of rows.")
    if shifts is None:
        return list(allowed)
    checked = []
    for shift in np.ravel(shifts).tolist():
        checked.append(check_integer(shift, "Each of shifts", 1 - n_years, n_years - 1))
        if checked[-1] % n_years not in allowed:
            raise ValueError(
                f"A shift of {shift} leaves the true exposure in the window. Leave it out."
            )
    return checked
