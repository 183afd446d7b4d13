"""The names of generated columns, through which the steps of a pipeline understand each other."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._splines import N_EDGES, integral_operator
from ..._state import record
from ..._typing import Array
from ..table import Table

_LAG_ZERO = re.compile(r"(.*)__lag0of(\d{1,5})$", re.DOTALL)
_COUNTED = re.compile(r"(.*)__(sample|integral)0of(\d{1,5})$", re.DOTALL)
_GENERATED = re.compile(r"_(lag|edge|sample)\d+of\d", re.IGNORECASE)
_ROWS_VERIFIED, _FEWEST_PAIRS = 400, 30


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
    _refuse_renamed(names, found)
    return sorted(found, key=lambda columns: columns.exposure)


def _refuse_renamed(names: Sequence[str], found: list[LagColumns]) -> None:
    """Refuse leftovers of a window whose names were changed, which would pass as covariates."""
    claimed = {name for columns in found for name in columns.window + columns.integrals}
    stray = [m for name in names if name not in claimed and (m := _GENERATED.search(name))]
    if any(m[1].lower() == "edge" for m in stray) and len(stray) > N_EDGES:
        raise ValueError(
            f"{stray[0].string!r} and {len(stray) - 1} more look like lag columns that were "
            "renamed or dropped in part. Keep every column that ExposureSplineInterpolator adds, "
            "with its name unchanged."
        )


def _differ(found: Array, expected: Array, size: Array) -> Array:
    """Say where two arrays differ by more than single precision or a text file would explain."""
    return np.abs(found - expected) > 1e-3 * size.std() + 1e-5 * np.abs(size).max()


def _concordance(x: Array, y: Array) -> float:
    """Return the share of neighbouring values of x for which y rises too."""
    order = np.argsort(x, kind="stable")
    rises = np.diff(y[order])[np.diff(x[order]) > 0] > 0
    return float(rises.mean()) if len(rises) >= _FEWEST_PAIRS else 0.0


def _overlap_is_broken(earlier: Array, later: Array, n_lags: int) -> bool:
    """Compare windows with those of the next rows, if the two turn out to overlap."""
    moves = (earlier[:, 0] != later[:, 0]) & (later[:, 1] != later[:, 2])
    earlier, later = earlier[moves], later[moves]
    if len(earlier) < _FEWEST_PAIRS:
        return False
    now = earlier[:, 0]
    repeats = (later[:, :n_lags] == now[:, None]).mean(axis=0)
    if repeats.max() < 0.9:
        # Lag 1 that rises with the last row's lag 0, yet differs from it, was scaled on its own.
        rescaled = repeats[1] < 0.5 and _concordance(now, later[:, 1]) > 0.95
        return rescaled and _concordance(now, later[:, 0]) < 0.8
    # Midway between two knots, a cubic spline is their mean less an eighth of its curvature.
    far_edge = later[:, n_lags + 1] + later[:, n_lags + 3] / 8
    longer = np.column_stack([later[:, :n_lags], 2 * far_edge - later[:, n_lags - 1]])
    return all(
        (_differ(longer[:, k:], earlier[:, : n_lags + 1 - k], now).mean(axis=0) > 0.8).any()
        for k in np.flatnonzero(repeats >= 0.9)
    )


def _were_changed(values: Array, columns: LagColumns) -> bool:
    known = ~np.isnan(values).any(axis=1)
    values, n_lags = values[known], columns.n_lags
    if not len(values):
        return False
    n_samples = n_lags * columns.per_step
    end = values.shape[1] - columns.n_integrals
    lags, window = values[:, :n_lags], values[:, end - n_samples - N_EDGES : end]
    if columns.n_integrals:
        expected = n_lags * window @ integral_operator(n_samples, columns.n_integrals)
        if _differ(values[:, end:], expected, expected).any():
            return True
    if columns.per_step > 1:
        means = window[:, :n_samples].reshape(len(window), n_lags, -1).mean(axis=2)
        return bool(_differ(lags, means, means).any())
    return n_lags > 1 and (
        _overlap_is_broken(window[:-1], window[1:], n_lags)
        or _overlap_is_broken(window[1:], window[:-1], n_lags)
    )


def read_lag_columns(table: Table, columns: LagColumns) -> tuple[Array, Array | None]:
    """Return the lags beside the ``spline`` columns, and any integrals."""
    window = table.matrix(columns.lags + columns.spline)
    integrals = table.matrix(columns.integrals) if columns.n_integrals else None
    if not table.bare:
        _verify(table, columns, [window] if integrals is None else [window, integrals])
    return window, integrals


def _verify(table: Table, columns: LagColumns, parts: list[Array]) -> None:
    """Refuse lag columns that a later step has changed.

    On a few hundred rows, the integrals must follow from the window, and the windows of
    consecutive rows must lie on one spline.
    """
    flags = table.matrix([columns.complete])[:, 0]
    changed = ((flags != 0) & (flags != 1) & ~np.isnan(flags)).any()
    if not changed:
        rows = np.flatnonzero(flags == 1) if (flags == 1).any() else np.arange(len(flags))
        index = table.frame.index
        if index.dtype.kind in "iuM" and not index.is_monotonic_increasing and index.is_unique:
            rows = rows[index[rows].argsort()]  # undoes a shuffle
        changed = _were_changed(np.hstack([each[rows[:_ROWS_VERIFIED]] for each in parts]), columns)
    if changed:
        raise ValueError(
            f"For {columns.exposure!r}, the lag columns have been changed, as by a scaler: they no "
            f"longer agree with each other, or {columns.complete!r} is not 0 or 1. Put any "
            "scaling before ExposureSplineInterpolator; the model itself needs none."
        )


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
