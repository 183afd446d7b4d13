"""The false exposures of a placebo test: the true series, moved by whole years."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._arguments import check_integer
from .._frame.dates import DAY
from .._frame.exposure import Axis
from .._frame.grid import SERIES_SPACING, Grid
from .._frame.table import Table
from .._terms import PERIOD_DAYS
from .._warn import warn

# A year with fewer rows than this share of the fullest one's is a gap, and is stepped over.
_EMPTY_YEAR_SHARE = 0.05
# The last year lends its exposure only if it lasts this share of the longest. A year cut short
# would leave most of the rows that borrow from it without an exposure.
_WHOLE_YEAR_SHARE = 0.9


def steps_a_year(grid: Grid) -> float:
    """Return the steps in a year. If the time is a plain number, a step is taken for a day."""
    if grid.clock == "number":
        return PERIOD_DAYS["year"]
    if grid.clock == "month":
        return 12.0 / grid.step
    return PERIOD_DAYS["year"] * DAY / grid.step


def shifted_tables(
    table: Table, columns: list[str], axis: Axis, shifts: ArrayLike | None, reach: int
) -> Iterator[tuple[int, pd.DataFrame]]:
    """Yield each shift, and the table with ``columns`` from that many years later.

    ``reach`` is how many whole years the lags reach back.
    """
    keys, year = axis.keys(table), steps_a_year(axis.grid)
    if axis.grid.clock == "number":
        warn("The time is a number, so placebo_test takes a step for a day. Else pass dates.")

    # 1. Count years from the first row of any series, and find those that can lend an exposure.
    series = np.rint(keys / SERIES_SPACING).astype(np.int64)
    steps = keys - series * SERIES_SPACING
    steps -= steps.min()
    year_of_row = np.floor((steps + 0.5) / year).astype(int)
    rows_a_year = np.bincount(year_of_row)
    lenders = np.flatnonzero(rows_a_year > _EMPTY_YEAR_SHARE * rows_a_year.max())
    into_year = steps - year_of_row * year
    if len(lenders) > 2:  # of two years, neither can be spared
        last_length = into_year[year_of_row == lenders[-1]].max()
        if last_length < _WHOLE_YEAR_SHARE * into_year.max():
            lenders = lenders[:-1]
    place = np.searchsorted(lenders, year_of_row)

    # 2. A record of every third day, say, must move by a multiple of three days.
    stride = int(pd.Series(np.diff(np.unique(keys))).mode().min()) if np.ptp(keys) else 1

    # 3. Give each row the values of the same date in a later year, going round after the last.
    order, values = np.argsort(keys), table.frame[columns].reset_index(drop=True)
    for shift in _checked_shifts(shifts, len(lenders), reach):
        moves = year * (lenders[(place + shift) % len(lenders)] - year_of_row)
        wanted = keys + stride * np.rint(moves / stride).astype(np.int64)
        source = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        taken = values.reindex(np.where(keys[source] == wanted, source, -1))  # NaN if no such row
        yield shift, table.frame.assign(**{name: taken[name].to_numpy() for name in columns})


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
