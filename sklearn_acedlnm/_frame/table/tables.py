"""Any table as a pandas frame with text column names, and vectors that go with its rows."""

import difflib
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import check_array, column_or_1d

from ..._common.aliases import Array, Column, Label, RowValues, TableLike
from ..._common.warn import warn
from .columns import Labels, are_usual_floats, as_labels, as_numbers, listing

# One column or several, as in ``group=``.
Columns: TypeAlias = Column | Sequence[Column]

_MOST_NAMES_SHOWN = 30  # in the message about a column that is not there


@dataclass
class Table:
    """A frame that may share memory with the caller's, and is never written to.

    A ``bare`` table came without column names, and has scikit-learn's: x0, x1, ...
    """

    frame: pd.DataFrame
    bare: bool
    _labels: dict[str, Labels] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.frame.columns.tolist())}

    @cached_property
    def _cells(self) -> pd.DataFrame:
        """The frame without its ``attrs``, which pandas would copy into every column."""
        if not self.frame.attrs:
            return self.frame
        cells = self.frame.copy(deep=False)
        cells.attrs = {}
        return cells

    @property
    def names(self) -> list[str]:
        return list(self._places)

    def resolve(self, column: Column, role: str) -> str:
        """Return the name of ``column``, which may also be a level of the index.

        ``role`` says who asks for it, for the message if there is no such column.
        """
        options = [str(column)]
        if isinstance(column, numbers.Integral):
            options.append(f"x{column}")
        for name in options:
            if name in self._places or name in self.frame.index.names:
                return name
        # Generated columns, such as o3__lag0of14, would crowd out the user's own.
        shown = [name for name in self.names if "__" not in name] or self.names
        close = difflib.get_close_matches(str(column), shown, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"{role} names the column {column!r}, which is not in the data.{hint} "
            f"The columns are {listing(shown, _MOST_NAMES_SHOWN)}."
        )

    def column(self, name: str) -> pd.Series:
        """Return the column, or the level of the index, that `resolve` has named."""
        if name in self._places:
            return self._cells[name]
        return self.frame.index.get_level_values(name).to_series(index=self.frame.index)

    def labels(self, name: str) -> Labels:
        """Return a column as labels; a group is often the column of a term too."""
        if name not in self._labels:
            self._labels[name] = as_labels(self.column(name), name)
        return self._labels[name]

    def matrix(self, names: Sequence[str]) -> Array:
        """Return columns as floats, of shape (n_rows, len(names)); the result may be a view."""
        # Many columns of finite floats, as lags are, are taken at once: as a view, if adjacent.
        if len(names) > 1 and all(name in self._places for name in names):
            places = np.array([self._places[name] for name in names])
            if (np.diff(places) == 1).all():
                part = self._cells.iloc[:, places[0] : places[-1] + 1]
            else:
                part = self._cells.iloc[:, places]
            if all(dtype == np.float64 for dtype in set(part.dtypes)):
                values = part.to_numpy()
                if are_usual_floats(values):
                    return values
        columns = [self.column(self.resolve(name, "The fitted model")) for name in names]
        return np.column_stack(list(map(as_numbers, columns, names)))


def as_list(items: object) -> list[Label]:
    """Return None, one label or column, or several, as a list."""
    if items is None:
        return []
    if isinstance(items, list | tuple | np.ndarray | pd.Index | pd.Series):
        return list(items)
    return [items]


def _from_polars(series: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own conversion needs."""
    zone = getattr(series.dtype, "time_zone", None)
    values = pd.Series(series.to_numpy())
    if zone is not None:
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    if type(series.dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(series.dtype.categories.to_list()))
    return values


def _library_of(value: object) -> str:
    """Return the package that a value's class comes from, which need not be imported to ask."""
    return type(value).__module__.partition(".")[0]


def _unmasked(values: object) -> object:
    """Return a masked array with NaN for what is masked, since NumPy would drop the mask."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)


def _as_pandas(X: object, owner: str) -> pd.DataFrame:
    """Return any kind of table as a pandas frame."""
    if _library_of(X) == "pyarrow" and hasattr(X, "column_names") and hasattr(X, "to_pandas"):
        return X.to_pandas(date_as_object=False)
    if isinstance(X, np.ndarray) and X.dtype.names:
        return pd.DataFrame(X)
    if _library_of(X) == "polars" and hasattr(X, "get_columns"):
        return pd.DataFrame({series.name: _from_polars(series) for series in X.get_columns()})
    if isinstance(X, pd.Series) or _library_of(X) == "polars":
        remedy = ".collect()" if hasattr(X, "collect") else ".to_frame()"
        raise ValueError(f"{owner} needs a table, not a {type(X).__name__}. Call {remedy} on it.")
    if isinstance(X, pd.DataFrame):
        return X
    array = check_array(_unmasked(X), dtype=None, ensure_all_finite=False, estimator=owner)
    return pd.DataFrame(array, copy=False)


def as_table(X: TableLike, owner: str) -> Table:
    """Read a pandas, polars or Arrow table, or a two-dimensional array.

    ``owner`` says who needs it, for messages.
    """
    frame = _as_pandas(X, owner)
    if 0 in frame.shape:
        raise ValueError(f"{owner} got a table of shape {frame.shape}: it needs rows and columns.")
    labels = frame.columns.tolist()
    bare = labels == list(range(len(labels)))
    names = [f"x{label}" if bare else str(label) for label in labels]
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"Several columns are named {listing(repeated)}. Rename or drop them.")
    if names != labels:
        frame = frame.copy(deep=False)
        frame.columns = pd.Index(names)
    return Table(frame, bare)


def _warn_if_reordered(rows: pd.Index, labels: pd.Index, name: str) -> None:
    """Warn if X, whose index is ``rows``, seems to have been reordered without its vector."""
    if len(rows) != len(labels) or rows.equals(labels) or rows.is_monotonic_increasing:
        return
    if rows.is_unique and labels.is_unique and rows.isin(labels).all():
        warn(
            f"X and {name} have the same index in different orders, and they are matched by "
            "position. If X was sorted or shuffled alone, pass the values as .loc[X.index]; "
            "otherwise reset both indexes."
        )


def named_outcome(X: TableLike, y: RowValues) -> pd.Series | ArrayLike:
    """Return the column of X that ``y`` names, or ``y`` itself if it is no name."""
    if not isinstance(y, str):
        return y
    table = as_table(X, "A model")
    return table.column(table.resolve(y, "y"))


def _refuse_several_outcomes(array: Array, n_rows: int) -> None:
    """Refuse a y that is a list of names, or has several columns."""
    is_short = array.ndim == 1 and 0 < len(array) < min(n_rows, _MOST_NAMES_SHOWN)
    if is_short and all(isinstance(each, str) for each in array):
        found = f"y lists the names {listing(array.tolist())}"
    elif array.ndim == 2 and array.shape[1] > 1:
        found = f"y should be a 1d array, got one of shape {array.shape}"
    else:
        return
    raise ValueError(
        f"{found}, but a model has one outcome. Fit a model to each; or stack them with "
        "DataFrame.melt, and name the column that tells them apart with group= and the lag "
        "term's by=."
    )


def as_vector(values: RowValues, name: str, table: Table) -> Array:
    """Return one float for each row of ``table``, by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, str):
        raise ValueError(f"{name} must be the values, not a name. Pass data[{values!r}].")
    if isinstance(values, pd.Series):
        _warn_if_reordered(table.frame.index, values.index, name)
        series = values
    else:
        array = np.asarray(_unmasked(values))
        if name.partition(" ")[0] == "y":
            _refuse_several_outcomes(array, len(table))
        if array.ndim == 2 and array.shape[1] == 1:
            array = column_or_1d(array, warn=True)
        if array.ndim != 1:
            raise ValueError(f"{name} should be a 1d array, got one of shape {array.shape}.")
        series = pd.Series(array)
    if len(series) != len(table):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {len(table)} rows and {name} has "
            f"{len(series)}. Pass one value for each row."
        )
    return as_numbers(series, name)
