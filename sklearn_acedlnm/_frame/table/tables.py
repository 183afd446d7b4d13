"""Any table as a pandas frame with text column names, and its columns as numbers or labels."""

import difflib
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from sklearn.utils import check_array, column_or_1d

from ..._typing import Array
from ..._warn import warn
from .number_text import are_meant_as_numbers, remedy_for

_SIGNS = str.maketrans("−－．", "--.")


@dataclass
class Table:
    """A frame that may share memory with the caller's, and is never written to.

    A ``bare`` table came without column names, and has scikit-learn's: x0, x1, ...
    """

    frame: pd.DataFrame
    bare: bool
    _labels: dict[str, "Labels"] = field(default_factory=dict, init=False, repr=False)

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

    def resolve(self, column: Hashable, role: str) -> str:
        """Return the name of ``column``, which may also be a level of the index."""
        options = [str(column)]
        if isinstance(column, numbers.Integral):
            options.append(f"x{column}")
        for name in options:
            if name in self._places or name in self.frame.index.names:
                return name
        shown = [name for name in self.names if "__" not in name] or self.names
        close = difflib.get_close_matches(str(column), shown, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(
            f"{role} names the column {column!r}, which is not in the data.{hint} "
            f"The columns are {listing(shown, 30)}."
        )

    def column(self, name: str) -> pd.Series:
        if name in self._places:
            return self._cells[name]
        return self.frame.index.get_level_values(name).to_series(index=self.frame.index)

    def labels(self, name: str) -> "Labels":
        """Return a column as labels; a group is often the column of a term too."""
        if name not in self._labels:
            self._labels[name] = as_labels(self.column(name), name)
        return self._labels[name]

    def matrix(self, names: Sequence[str]) -> Array:
        """Return columns as floats; the result may be a view."""
        positions: Any = np.array([self._places.get(name, -1) for name in names])
        if len(names) > 1 and (positions >= 0).all():
            if (np.diff(positions) == 1).all():
                positions = slice(positions[0], positions[-1] + 1)
            part = self._cells.iloc[:, positions]
            if all(dtype == np.float64 for dtype in set(part.dtypes)):
                values = part.to_numpy()
                if not np.isinf(values).any():
                    return values
        columns = [self.column(self.resolve(name, "The fitted model")) for name in names]
        return np.column_stack(list(map(as_numbers, columns, names)))


def listing(items: Sequence[Any], most: int = 8) -> str:
    """Return the first few items as text."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(repr(plain(item)) for item in items[:most]) + more


def as_list(columns: Any) -> list[Any]:
    """Return None, one label or several as a list."""
    if columns is None:
        return []
    return (
        list(columns)
        if isinstance(columns, list | tuple | np.ndarray | pd.Index | pd.Series)
        else [columns]
    )


def plain(value: Any) -> Any:
    """Return a label as a built-in type; a whole float becomes an int."""
    if type(value) in (str, int):
        return value
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if value is None or type(value) in (bool, int, float, str) else str(value)


def _from_polars(series: Any) -> pd.Series:
    """Convert without pyarrow, which polars' own conversion needs."""
    zone = getattr(series.dtype, "time_zone", None)
    values = pd.Series(series.to_numpy())
    if zone is not None:
        return values.dt.tz_localize("UTC").dt.tz_convert(zone)
    if type(series.dtype).__name__ == "Enum":
        return values.astype(pd.CategoricalDtype(series.dtype.categories.to_list()))
    return values


def _is_polars(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] == "polars"


def _unmasked(values: Any) -> Any:
    """Return a masked array with NaN for what is masked, since NumPy would drop the mask."""
    if not isinstance(values, np.ma.MaskedArray):
        return values
    return np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)


def as_table(X: Any, owner: str) -> Table:
    """Read a pandas, polars or Arrow table, or a two-dimensional array."""
    if type(X).__module__.partition(".")[0] == "pyarrow" and hasattr(X, "column_names"):
        X = X.to_pandas(date_as_object=False)
    if isinstance(X, np.ndarray) and X.dtype.names:
        X = pd.DataFrame(X)
    X = _unmasked(X)
    if _is_polars(X) and hasattr(X, "get_columns"):
        X = pd.DataFrame({series.name: _from_polars(series) for series in X.get_columns()})
    if isinstance(X, pd.Series) or _is_polars(X):
        remedy = ".collect()" if hasattr(X, "collect") else ".to_frame()"
        raise ValueError(f"{owner} needs a table, not a {type(X).__name__}. Call {remedy} on it.")
    if not isinstance(X, pd.DataFrame):
        array = check_array(X, dtype=None, ensure_all_finite=False, estimator=owner)
        X = pd.DataFrame(array, copy=False)
    if 0 in X.shape:
        raise ValueError(f"{owner} got a table of shape {X.shape}: it needs rows and columns.")
    labels = X.columns.tolist()
    bare = labels == list(range(len(labels)))
    names = [f"x{label}" if bare else str(label) for label in labels]
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"Several columns are named {listing(repeated)}. Rename or drop them.")
    if names != labels:
        X = X.copy(deep=False)
        X.columns = pd.Index(names)
    return Table(X, bare)


def as_numbers(series: pd.Series, name: str) -> Array:
    """Return a column as floats, with NaN for what is missing."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if types.is_complex_dtype(series.dtype):
        raise ValueError(f"Complex data not supported, but {name!r} holds some. Pass real numbers.")
    if series.dtype.kind in "mM" or isinstance(series.dtype, pd.PeriodDtype):
        raise ValueError(f"{name!r} holds times, but numbers are needed here. Use another column.")
    if not types.is_numeric_dtype(series.dtype):
        series = _parse_numbers(series.astype(object), name)
    values = series.to_numpy(dtype=float, na_value=np.nan)
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{name!r} contains infinity in {infinite.sum()} rows, first at position "
            f"{infinite.argmax()}. Correct those values or set them to NaN."
        )
    return values


def is_blank(cell: Any) -> bool:
    """Say whether a cell of text stands for a missing value."""
    return isinstance(cell, str) and cell.strip() in ("", "NA", "NaT")


def _parse_numbers(series: pd.Series, name: str) -> pd.Series:
    codes, distinct = _factorize(series, name)
    parsed = np.full(len(distinct) + 1, np.nan)
    for i, value in enumerate(distinct):
        try:
            if not is_blank(value):
                parsed[i] = float(value.translate(_SIGNS) if isinstance(value, str) else value)
        except (TypeError, ValueError):
            raise ValueError(
                f"{name!r} must hold numbers, but has {value!r} at position "
                f"{np.argmax(codes == i)}. {remedy_for(value)}"
            ) from None
    return pd.Series(parsed[codes])


def _factorize(series: pd.Series, name: str) -> tuple[Array, pd.Index]:
    try:
        return pd.factorize(series)
    except TypeError as error:
        raise TypeError(
            f"Each cell of {name!r} as an argument must be a string or a number ({error})."
        ) from None


@dataclass
class Labels:
    """A categorical column: codes into ``levels``, with -1 for what is missing."""

    codes: Array
    levels: list[Any]

    def __getitem__(self, rows: Array) -> "Labels":
        return Labels(self.codes[rows], self.levels)

    def __len__(self) -> int:
        return len(self.codes)

    def present(self) -> list[Any]:
        """Return the levels that occur."""
        return [
            self.levels[code] for code in np.flatnonzero(np.bincount(self.codes[self.codes >= 0]))
        ]

    def recode(self, levels: list[Any]) -> Array:
        """Return codes into ``levels``: -1 for missing, -2 for a level that is not there."""
        known = {str(level): code for code, level in enumerate(levels)}
        return np.array([*(known.get(str(own), -2) for own in self.levels), -1])[self.codes]


def as_labels(series: pd.Series, name: str) -> Labels:
    """Return a column as labels, in its own category order or else sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Labels(series.cat.codes.to_numpy(), [plain(c) for c in series.cat.categories])
    codes, distinct = _factorize(series, name)
    found = Labels(codes, [plain(value) for value in distinct.tolist()])
    unique = {str(level): level for level in found.levels}.values()
    levels = sorted(unique, key=lambda level: (isinstance(level, str), level))
    return Labels(found.recode(levels), levels)


def _warn_if_reordered(rows: pd.Index, labels: pd.Index, name: str) -> None:
    if len(rows) != len(labels) or rows.equals(labels) or rows.is_monotonic_increasing:
        return
    if rows.is_unique and labels.is_unique and rows.isin(labels).all():
        warn(
            f"X and {name} have the same index in different orders, and they are matched by "
            "position. If X was sorted or shuffled alone, pass the values as .loc[X.index]; "
            "otherwise reset both indexes."
        )


def named_outcome(X: Any, y: Any) -> Any:
    """Return the column of X that ``y`` names, or ``y`` itself if it is no name."""
    if not isinstance(y, str):
        return y
    table = as_table(X, "A model")
    return table.column(table.resolve(y, "y"))


def as_vector(values: Any, name: str, table: Table) -> Array:
    """Return one float for each row of ``table``, by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, str):
        raise ValueError(f"{name} must be the values, not a name. Pass data[{values!r}].")
    if isinstance(values, pd.Series):
        _warn_if_reordered(table.frame.index, values.index, name)
    else:
        array = np.asarray(_unmasked(values))
        if array.ndim == 2 and array.shape[1] == 1:
            array = column_or_1d(array, warn=True)
        if array.ndim != 1:
            raise ValueError(f"{name} should be a 1d array, got one of shape {array.shape}.")
        values = pd.Series(array)
    if len(values) != len(table):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {len(table)} rows and {name} has "
            f"{len(values)}. Pass one value for each row."
        )
    return as_numbers(values, name)


def numbers_unless_labels(column: pd.Series, name: str) -> Array | None:
    """Return the column as numbers, or None if it is labels."""
    if types.is_numeric_dtype(column.dtype):
        return as_numbers(column, name)
    try:
        return as_numbers(column, name)
    except ValueError as error:
        present = column.dropna().astype(object)
        mostly = pd.to_numeric(present, errors="coerce").notna().mean() > 0.9
        if mostly or are_meant_as_numbers(present.unique()[:2000]):
            raise ValueError(f"{error} If these are labels, list Factor({name!r}).") from None
        return None
