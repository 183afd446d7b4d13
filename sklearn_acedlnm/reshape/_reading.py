"""Reading a table with a row for each person or case, and repeating its rows."""

import numpy as np
import pandas as pd

from .._common.aliases import Array, TableLike
from .._common.warn import warn
from .._frame.dates import TimeLayout, Times, are_day_codes, read_times, refuse_other_codes
from .._frame.table import Table, as_table, check_cells, spelling_notes


def read_table(data: TableLike, owner: str) -> Table:
    """Return the table with its rows numbered, and any named levels of its index as columns."""
    table = as_table(data, owner)
    frame = table.frame
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if named:
        frame = frame.reset_index(named)
    return Table(frame.reset_index(drop=True), table.bare)


def complete_times(table: Table, columns: list[str]) -> Times:
    """Read a time in one column or several, which every row must have."""
    layout = day_codes(table.column(columns[0])) if len(columns) == 1 else None
    return checked_times(read_times(table, columns, layout), ", ".join(columns))


def day_codes(cells: pd.Series) -> TimeLayout | None:
    """Return the layout of codes such as 20010304, if every cell is one.

    ``time=`` wants a run of them, or too many for chance. A few people may give neither, and as
    plain numbers two days about New Year would lie 8,870 steps apart.
    """
    if cells.dtype.kind not in "iuf":
        return None
    values = cells.dropna().to_numpy(float)
    return {"code": "day"} if len(values) and are_day_codes(values) else None


def checked_times(times: Times, name: str) -> Times:
    """Return the times, unless one is missing or they are codes that cannot be read."""
    missing = np.isnan(times.values)
    if missing.any():
        raise ValueError(
            f"The time {name!r} is missing in {missing.sum()} rows, first at position "
            f"{missing.argmax()}. Fill it in or drop those rows."
        )
    if not times.is_date:
        refuse_other_codes(times.values, name)
    return times


def refuse_to_overwrite(table: Table, name: str, owner: str, remedy: str = "Rename it.") -> None:
    """Refuse a table that has a column of the name that ``owner`` is about to make."""
    if name in table.names:
        raise ValueError(f"{owner} makes a column {name!r}, and the table has one. {remedy}")


def warn_of_spellings(table: Table, names: list[str]) -> None:
    """Warn of each of these columns that writes a label in two ways."""
    for name in names:
        for note in spelling_notes(table.labels(name).present(), name):
            warn(note)


def repeat_rows(frame: pd.DataFrame, counts: Array) -> tuple[pd.DataFrame, Array, Array]:
    """Return each row ``counts`` times, with each copy's source row and its number from zero."""
    check_cells(
        int(counts.sum()), frame.shape[1] + 1, "Use a longer step, or look for a stray time."
    )
    source = np.repeat(np.arange(len(frame)), counts)
    number = np.arange(len(source)) - (np.cumsum(counts) - counts)[source]
    return frame.take(source).reset_index(drop=True), source, number
