"""The one reader of rows, for fit and predict alike."""

import copy
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import numpy as np

from ..._common.aliases import Array, Column
from ..dates import holds_dates
from ..table import Columns, Table, as_numbers
from .axis import Placement, place_rows
from .lag_columns import LagColumns, find_lag_columns

T = TypeVar("T")


class Rows:
    """Some rows of a table. Each column is read once, however many subsets ask for it.

    Attributes
    ----------
    table : Table
        The whole table.
    positions : ndarray of shape (n_rows,) or None
        Which of its rows these are; None is all of them.
    exposures : dict
        In a fit, the `Exposure` of each lag term, by the column that the term names. All subsets
        share it.
    """

    def __init__(self, table: Table) -> None:
        self.table = table
        self.positions: Array | None = None
        self.exposures: dict[Column, Any] = {}
        self._read: dict[Hashable, Any] = {}  # what `once` has read; all subsets share it
        self._read_here: dict[Hashable, Any] = {}  # what `once_here` has read for this subset

    def __len__(self) -> int:
        return len(self.table if self.positions is None else self.positions)

    def __getitem__(self, which: Array) -> Self:
        """Return a subset of these rows, by a mask or by positions among them."""
        subset = copy.copy(self)
        subset._read_here = {}
        which = np.flatnonzero(which) if which.dtype == bool else which
        subset.positions = which if self.positions is None else self.positions[which]
        return subset

    @property
    def everything(self) -> Self:
        """Return all rows of the table."""
        whole = copy.copy(self)
        whole.positions = None
        return whole

    def take(self, values: Array) -> Array:
        """Return these rows of an array that has all of the table's."""
        return values if self.positions is None else values[self.positions]

    def once(self, key: Hashable, read: Callable[[], T]) -> T:
        """Return what ``read`` makes of the whole table, calling it the first time only."""
        if key not in self._read:
            self._read[key] = read()
        return self._read[key]

    def once_here(self, key: Hashable, read: Callable[[], T]) -> T:
        """Return what ``read`` makes of just these rows, calling it the first time only."""
        if self.positions is None:
            return self.once(key, read)
        if key not in self._read_here:
            self._read_here[key] = read()
        return self._read_here[key]

    @property
    def lagged(self) -> list[LagColumns]:
        """Return the generated columns of each exposure."""
        table = self.table
        return self.once("lagged", lambda: [] if table.bare else find_lag_columns(table.names))

    @property
    def keys(self) -> Array:
        """Return each row's series and step in time; see `axis_keys`."""
        return self.take(self._placement.keys)

    @property
    def have_times(self) -> bool:
        """Say whether `keys` come from the rows' times, and not from their order."""
        return self._placement.by_time

    @property
    def _placement(self) -> Placement:
        return self.once("keys", lambda: place_rows(self.table, self.lagged))

    def numbers(self, name: str) -> Array:
        """Return a column as floats, with NaN for what is missing."""

        def read() -> Array:
            return as_numbers(self.table.column(self.table.resolve(name, "The model")), name)

        return self.take(self.once(("numbers", name), read))

    def names(self, column: Columns, role: str) -> list[str]:
        """Return the names of one column or of a list of them."""
        if self.same_step(column) is not None:
            return [str(column)]
        if isinstance(column, list | tuple) and str(column) not in self.table.names:
            if not column:
                raise ValueError(f"{role} needs at least one column.")
            return [self.table.resolve(each, role) for each in column]
        if self.is_index(column):
            return ["index"]
        return [self.table.resolve(column, role)]

    def same_step(self, column: Columns) -> str | None:
        """Return the column of lag 0, if ``column`` is an exposure whose lags took its place."""
        if str(column) in self.table.names:
            return None
        return next((each.lags[0] for each in self.lagged if each.exposure == str(column)), None)

    def is_index(self, column: Columns) -> bool:
        """Say whether ``column`` stands for an index of dates that has no name."""
        frame = self.table.frame
        return str(column) == "index" and "index" not in frame and holds_dates(frame.index)


def following(keys: Array) -> Array:
    """Return, for each row, a row one step later in its series, or -1."""
    steps = np.diff(keys)
    if (steps > 0).all():  # rows in order need no search
        return np.where(np.append(steps == 1, False), np.arange(1, len(keys) + 1), -1)
    order = np.argsort(keys, kind="stable")
    later = order[np.minimum(np.searchsorted(keys[order], keys + 1), len(keys) - 1)]
    return np.where(keys[later] == keys + 1, later, -1)
