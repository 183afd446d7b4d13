"""The names of generated columns, through which the steps of a pipeline understand each other."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._splines.window import N_EDGES
from .._state import record
from .._typing import Array
from .table import Table

_LAG_ZERO = re.compile(r"(.*)__lag0of(\d{1,5})$", re.DOTALL)
_COUNTED = re.compile(r"(.*)__(sample|integral)0of(\d{1,5})$", re.DOTALL)


@record("lag_columns")
@dataclass
class LagColumns:
    """The columns of one exposure.

    ``per_step`` samples lie in each step; where there are several, a lag's value is their mean.
    ``n_integrals`` is zero until the integrals have been added.
    """

    exposure: str
    max_lag: int
    per_step: int = 1
    causal: bool = False
    n_integrals: int = 0

    def _numbered(self, kind: str, count: int, of: int) -> list[str]:
        return [f"{self.exposure}__{kind}{i}of{of}" for i in range(count)]

    @property
    def n_lags(self) -> int:
        return self.max_lag + 1

    @property
    def lags(self) -> list[str]:
        return self._numbered("lag", self.n_lags, self.max_lag)

    @property
    def spline(self) -> list[str]:
        """Return the columns that, with the lags, pin the spline: finer samples and edges."""
        n_samples = self.n_lags * self.per_step if self.per_step > 1 else 0
        return self._numbered("sample", n_samples, n_samples) + self._numbered(
            "edge", N_EDGES, N_EDGES
        )

    @property
    def complete(self) -> str:
        return f"{self.exposure}__{'causal_' * self.causal}complete"

    @property
    def integrals(self) -> list[str]:
        return self._numbered("integral", self.n_integrals, self.n_integrals)

    @property
    def window(self) -> list[str]:
        """Return what the interpolator adds."""
        return [*self.lags, *self.spline, self.complete]


def find_lag_columns(names: Sequence[str]) -> list[LagColumns]:
    """Return each exposure's columns, sorted by name. A lone look-alike is an ordinary column."""
    present = set(names)
    counts = {(m[1], m[2]): int(m[3]) for m in map(_COUNTED.match, names) if m}
    found = []
    for match in filter(None, map(_LAG_ZERO.match, names)):
        exposure, max_lag = match[1], int(match[2])
        columns = LagColumns(
            exposure,
            max_lag,
            per_step=max(counts.get((exposure, "sample"), 0) // (max_lag + 1), 1),
            causal=f"{exposure}__causal_complete" in present,
            n_integrals=counts.get((exposure, "integral"), 0),
        )
        if not present.issuperset(columns.integrals):
            columns.n_integrals = 0
        absent = [name for name in columns.window if name not in present]
        if not absent:
            found.append(columns)
        elif max_lag > 0 and present.issuperset(columns.lags):
            raise ValueError(
                f"The lag columns of {exposure!r} lack {absent[0]!r}. Keep every column that "
                "ExposureSplineInterpolator adds."
            )
    return sorted(found, key=lambda columns: columns.exposure)


def verify_lag_columns(table: Table, columns: LagColumns) -> None:
    """Refuse lag columns that a later step has changed."""
    flags = table.matrix([columns.complete])[:, 0]
    if ((flags != 0) & (flags != 1) & ~np.isnan(flags)).any():
        raise ValueError(
            f"{columns.complete!r} must be 0 or 1, so the lag columns have been changed. Put any "
            "scaling before ExposureSplineInterpolator; the model itself needs none."
        )


def next_rows(lags: Array) -> Array:
    """Return, for each row, the row one step later in its series, or -1.

    That is the row whose window is this one's, shifted by one. Rows with equal windows (age
    groups in one city) are paired in the order in which they come.
    """
    n_rows = len(lags)
    following = np.append(np.arange(1, n_rows), -1)
    older, newer = np.zeros((2, n_rows))
    for j in range(min(lags.shape[1] - 1, 8)):
        older += np.sqrt(j + np.pi) * lags[:, j + 1]
        newer += np.sqrt(j + np.pi) * lags[:, j]
    in_order = np.append(newer[:-1] == older[1:], False)
    if in_order.mean() > 0.8:
        return np.where(in_order, following, -1)
    by_older, by_newer = np.argsort(older, kind="stable"), np.argsort(newer, kind="stable")
    keys = newer[by_newer]
    repeat = np.arange(n_rows) - np.searchsorted(keys, keys)
    partner = by_older[np.minimum(np.searchsorted(older[by_older], keys) + repeat, n_rows - 1)]
    following[by_newer] = np.where(older[partner] == keys, partner, -1)
    return following


def refuse_unnamed_window(values: Array, owner: str) -> None:
    """Refuse a bare array that is the interpolator's output with its names stripped."""
    flags = np.flatnonzero(np.isin(values[:500], (0, 1)).all(axis=0))
    for flag in flags[flags > N_EDGES]:
        incomplete = np.isnan(values[:, flag - N_EDGES : flag]).any(axis=1)
        shifted = len(values) > 10 and values[1:, flag - 5] == values[:-1, flag - 6]
        if np.array_equal(incomplete, values[:, flag] == 0) and np.mean(shifted) > 0.5:
            raise ValueError(
                f"{owner} got the interpolator's columns as a bare array, without the names that "
                "say what they are. Keep them in a frame; for a ColumnTransformer, call "
                '.set_output(transform="pandas").'
            )
