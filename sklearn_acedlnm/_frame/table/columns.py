"""One column as floats, or as labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from ..._common.aliases import Array, Label
from .number_text import are_meant_as_numbers, remedy_for
from .spellings import match_labels

# The codes of labels that are no level: an empty cell, and a label that the fit never saw.
MISSING, UNSEEN = -1, -2

_SIGNS = str.maketrans("−－．", "--.")  # typographic and full-width signs, which `float` refuses
# Text is taken for numbers with slips, and not for labels, if over this share of its rows parse.
_MOSTLY_NUMBERS = 0.9
_MOST_CELLS_JUDGED = 2000  # distinct cells; this bounds the time that is spent on a column of ids
_QUIET_NAN = np.uint64(0x7FF8 << 48)  # the bits that every ordinary NaN has set


def plain(value: object) -> Label:
    """Return a label as a built-in type; a whole float becomes an int."""
    if type(value) in (str, int):
        return value
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if value is None or type(value) in (bool, int, float, str) else str(value)


def listing(items: Sequence[object], most: int = 8) -> str:
    """Return the first few labels or names as text, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(repr(plain(item)) for item in items[:most]) + more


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
    with np.errstate(invalid="ignore"):
        values = series.to_numpy(dtype=float, na_value=np.nan)
    if are_usual_floats(values):
        return values
    infinite = np.isinf(values)
    if infinite.any():
        raise ValueError(
            f"{name!r} contains infinity in {infinite.sum()} rows, first at position "
            f"{infinite.argmax()}. Correct those values or set them to NaN."
        )
    return np.where(np.isnan(values), np.nan, values)


def are_usual_floats(values: Array) -> bool:
    """Say whether each float is finite or an ordinary NaN.

    R's NA is a *signalling* NaN, at which NumPy would warn in each later sum.
    """
    others = values[~np.isfinite(values)]
    return bool((others.view(np.uint64) & _QUIET_NAN == _QUIET_NAN).all())


def is_blank(cell: object) -> bool:
    """Say whether a cell of text stands for a missing value."""
    return isinstance(cell, str) and cell.strip() in ("", "NA", "NaT")


def _parse_numbers(series: pd.Series, name: str) -> pd.Series:
    """Read text or other objects as floats, each distinct cell once."""
    codes, distinct = _factorize(series, name)
    parsed = np.full(len(distinct) + 1, np.nan)  # the last is for missing cells, whose code is -1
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
    """Return each cell's code and the distinct cells, or say why there are none."""
    try:
        return pd.factorize(series)
    except TypeError as error:
        raise TypeError(
            f"Each cell of {name!r} as an argument must be a string or a number ({error})."
        ) from None


def holds_labels(column: pd.Series) -> bool:
    """Say whether a column that cannot be read as numbers is labels, and not numbers with slips."""
    present = column.dropna().astype(object)
    mostly = pd.to_numeric(present, errors="coerce").notna().mean() > _MOSTLY_NUMBERS
    return not (mostly or are_meant_as_numbers(present.unique()[:_MOST_CELLS_JUDGED]))


def numbers_unless_labels(column: pd.Series, name: str) -> Array | None:
    """Return the column as numbers, or None if it is labels."""
    if types.is_numeric_dtype(column.dtype):
        return as_numbers(column, name)
    try:
        return as_numbers(column, name)
    except ValueError as error:
        if not holds_labels(column):
            raise ValueError(f"{error} If these are labels, list Factor({name!r}).") from None
        return None


@dataclass
class Labels:
    """A categorical column: for each row a code into ``levels``, or `MISSING`."""

    codes: Array  # (n_rows,)
    levels: list[Label]

    def __getitem__(self, rows: Array) -> "Labels":
        return Labels(self.codes[rows], self.levels)

    def __len__(self) -> int:
        return len(self.codes)

    def present(self) -> list[Label]:
        """Return the levels that occur."""
        counts = np.bincount(self.codes[self.codes >= 0])
        return [self.levels[code] for code in np.flatnonzero(counts)]

    def recode(self, levels: Sequence[Label]) -> Array:
        """Return codes into ``levels``, `MISSING` or `UNSEEN`. See `match_labels`."""
        places = match_labels(list(map(str, self.levels)), list(map(str, levels)))
        new_codes = [UNSEEN if place is None else place for place in places]
        return np.array([*new_codes, MISSING])[self.codes]  # `MISSING` indexes the last entry


def as_labels(series: pd.Series, name: str) -> Labels:
    """Return a column as labels, in its own category order or else sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return Labels(series.cat.codes.to_numpy(), [plain(c) for c in series.cat.categories])
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":  # such as a cohort's ids
        codes, numbers = pd.factorize(series.to_numpy(), sort=True)
        return Labels(codes, numbers.tolist())
    codes, distinct = _factorize(series, name)
    found = Labels(codes, [plain(value) for value in distinct.tolist()])
    # Labels that print alike, such as 1 and "1", are one level. Numbers sort before text.
    unique = {str(level): level for level in found.levels}.values()
    levels = sorted(unique, key=lambda level: (isinstance(level, str), level))
    return Labels(found.recode(levels), levels)
