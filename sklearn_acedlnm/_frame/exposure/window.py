"""Exposure histories: where a table holds them, and what the lag terms read of them."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._common.aliases import Array
from ..._saving.state import record
from ..._splines import (
    CONSTANT_EDGES,
    N_EDGES,
    history_windows,
    integral_operator,
    natural_operator,
    unit_integrals,
)
from ..table import sorted_values
from .axis import absent_value, n_bridged
from .calibrated import calibration_error
from .lag_columns import LagColumns
from .rows import Rows
from .verification import read_lag_columns

# A model keeps its exposure's quantiles at every half percent, in place of the data.
QUANTILE_LEVELS = np.linspace(0, 1, 201)
# A series is sparse if more of its values than this lie next to a gap. Outages give far fewer, and
# a monitor that rests at weekends a fifth.
_SPARSE_SHARE = 0.1


def quantiles(values: Array) -> Array:
    """Return the quantiles of ``values`` at `QUANTILE_LEVELS`."""
    ranks = QUANTILE_LEVELS * (len(values) - 1)
    return np.interp(ranks, np.arange(len(values)), sorted_values(values))


def _take(matrix: Array, rows: Array | slice) -> Array:
    """Return ``matrix[rows]``, column by column where it is stored so, as a frame's is."""
    if isinstance(rows, slice) or not matrix.flags.f_contiguous:
        return matrix[rows]
    return matrix.T.take(rows, axis=1).T


@dataclass
class Window:
    """One exposure history for each row, lag 0 first.

    Attributes
    ----------
    columns : LagColumns
        The exposure, and the length of its window.
    values : ndarray of shape (n_table_rows, n_lags)
        The exposure at each lag.
    spline : ndarray of shape (n_table_rows, n_samples + N_EDGES) or None
        The samples and edges that pin the exposure between the lags. Without them, the lags are
        joined by their own natural spline.
    stored : ndarray of shape (n_table_rows, n_integrals) or None
        The whole window's integrals, if the table came with them.
    positions : ndarray of shape (n_rows,) or slice
        The rows of those arrays that the methods return.
    ahead : ndarray of shape (n_table_rows, n_leads) or None
        The exposure at later steps, lead 1 first.
    """

    columns: LagColumns
    values: Array
    spline: Array | None = None
    stored: Array | None = None
    positions: Array | slice = field(default_factory=lambda: slice(None))
    ahead: Array | None = None

    def leads(self, n: int) -> Array:
        """Return the exposure 1 to ``n`` steps later. In a made-up history it is 0, and cancels."""
        if self.ahead is None:
            return np.zeros((len(self.lags(0, 0)), n))
        return _take(self.ahead[:, :n], self.positions)

    def lags(self, first: int, last: int) -> Array:
        """Return the exposure at lags ``first`` to ``last``, both included."""
        return _take(self.values[:, first : last + 1], self.positions)

    def integrals(self, first: int, last: int, n_basis: int) -> Array:
        """Return D, of shape (n_rows, n_basis): the integrals of X(t - l) b_j(l) over these lags.

        The b_j are B-splines on even knots from l = ``first`` to l = ``last`` + 1.
        """
        columns, n_lags = self.columns, last + 1 - first
        if self.stored is not None and (n_lags, n_basis) == (columns.n_lags, columns.n_integrals):
            return _take(self.stored, self.positions)
        if self.spline is None:
            return self.lags(first, last) @ natural_operator(n_lags, n_basis)
        span = (first * columns.per_step, (last + 1) * columns.per_step)
        operator = integral_operator(columns.n_samples, n_basis, *span)
        # The operator takes the span as its unit of length, and here a step is.
        return _take(self.spline, self.positions) @ (n_lags * operator)


@record("exposure_source")
@dataclass
class Exposure:
    """One exposure, and what training saw of it.

    Attributes
    ----------
    columns : LagColumns
        Its name, and the length of its window.
    names : list of str or None
        The columns of a wide table or a bare array that hold it. None means the generated ones.
    integrated : bool
        Whether ``names`` hold the integrals of a window of unknown length, in place of lags.
    mean : float
        Its weighted mean in the training rows.
    quantiles : ndarray of shape (len(QUANTILE_LEVELS),)
        Its quantiles there. They are empty until `summarized`.
    n_bridged : int
        How many of its missing values the spline bridged in the windows of the training table.
    absent : float or None
        Its value at steps that the record lacks, if the user gave one.
    of_people : bool
        Whether the rows are those of a cohort, whose doses may lie long before them.
    only_lag : int or None
        The one lag that a row needs, if the series is sparse and the model reads no other.
    calibration_error : float or None
        If a calibrator made it, the relative standard error which that gives to its effect.
    """

    columns: LagColumns
    names: list[str] | None = None
    integrated: bool = False
    mean: float = 0.0
    quantiles: Array = field(default_factory=lambda: np.zeros(0))
    n_bridged: int = 0
    absent: float | None = None
    of_people: bool = False
    only_lag: int | None = None
    calibration_error: float | None = None

    @property
    def name(self) -> str:
        return self.columns.exposure

    @property
    def _has_spline(self) -> bool:
        """Whether its histories hold more than the lags: the spline that joins them."""
        return self.names is None and self.only_lag is None

    @property
    def first_lag(self) -> int:
        """The lag of the first of ``names``; the last of them is at ``max_lag``."""
        if self.names is None or self.integrated:
            return 0
        return self.columns.n_lags - len(self.names)

    def read_at_one_lag(self, rows: Rows, lag: int) -> Self:
        """Return this exposure as it is for a model that reads no other lag.

        Where a monitor runs one day in three, no history is whole, and each lag is fitted on the
        days that have it. Elsewhere, models of different lags keep the same rows.
        """
        if self.names is not None or self.columns.n_leads or self.columns.max_lag == 0:
            return self
        known = ~np.isnan(self._recorded(rows).values)
        lone = known[:, lag] & ~known[:, lag - 1 if lag else 1]
        is_sparse = lone.sum() > _SPARSE_SHARE * known[:, lag].sum()
        return replace(self, only_lag=lag) if is_sparse else self

    def as_read(self, window: Window) -> Window:
        """Return histories as the model takes them: any ``only_lag`` stands in for unknown ones."""
        if self.only_lag is None:
            return window
        lags = window.values
        filled = np.where(np.isnan(lags), lags[:, [self.only_lag]], lags)
        return Window(window.columns, filled, positions=window.positions)

    def window(self, rows: Rows) -> Window:
        """Return the histories of these rows."""
        key = ("as read", self.name, self.only_lag)
        whole = rows.once(key, lambda: self.as_read(self._recorded(rows)))
        return whole if rows.positions is None else replace(whole, positions=rows.positions)

    def _recorded(self, rows: Rows) -> Window:
        """Return the histories of the whole table, which are read only once."""
        return rows.once(("window", self.name), lambda: self._read(rows))

    def _read(self, rows: Rows) -> Window:
        """Return the histories of the whole table."""
        table, columns = rows.table, self.columns
        if self.names is not None:
            values = table.matrix(self.names)
            if self.integrated:
                # The basis sums to one, so the sum is the exposure's integral. It stands as lag 0.
                return Window(columns, values.sum(axis=1, keepdims=True), stored=values)
            if self.first_lag:  # no term gives the shorter lags any weight, so any value will do
                values = np.pad(values, ((0, 0), (self.first_lag, 0)), mode="edge")
            return Window(columns, values)
        if columns.complete not in table.names:
            raise ValueError(
                f"X lacks the lag columns of {self.name!r} that the model was fitted with. A "
                "regressor takes the output of the steps before it: pass "
                "pipeline[:-1].transform(X)."
            )
        values, stored = read_lag_columns(table, columns)
        n_pinning = columns.n_samples + N_EDGES
        lags, spline = values[:, : columns.n_lags], values[:, -n_pinning:]
        ahead = table.matrix(columns.leads) if columns.n_leads else None
        return Window(columns, lags, spline, stored, ahead=ahead)

    def incomplete(self, rows: Rows) -> Array:
        """Say which rows lack some of their history."""

        def read() -> Array:
            window = self.window(rows.everything)
            unknown = np.isnan(window.values.sum(axis=1))
            if window.ahead is not None:
                unknown |= np.isnan(window.ahead.sum(axis=1))
            if not self._has_spline:
                return unknown
            return unknown | (rows.table.matrix([self.columns.complete])[:, 0] != 1)

        return rows.take(rows.once(("incomplete", self.name, self.only_lag), read))

    def observed(self, rows: Rows) -> Array:
        """Return the exposures in these rows: that of each step, or all of a wide table's."""
        is_wide_table = self.names is not None and not rows.table.bare
        last = self.columns.max_lag if is_wide_table else self.first_lag
        return rows.take(self._recorded(rows).lags(self.first_lag, last))

    def seen(self, rows: Rows) -> tuple[Array, Array]:
        """Return the exposures that these rows tell of, and the position of the row of each.

        In a long series those are the `observed` ones. People may have had most of their doses
        before they entered, so there each row adds its lags back to the person's previous row.
        """
        if self.only_lag is not None:
            return self.window(rows).lags(self.only_lag, self.only_lag)[:, 0], np.arange(len(rows))
        if not self.of_people or self.names is not None:
            values = self.observed(rows)
            return values.ravel(), np.arange(len(rows)).repeat(values.shape[1])
        order, n_lags = np.argsort(rows.keys, kind="stable"), self.columns.n_lags
        keys = rows.keys[order]
        counts = np.diff(keys, prepend=keys[0] - n_lags).clip(1, n_lags)
        owners = order.repeat(counts)
        lags = np.arange(len(owners)) - (np.cumsum(counts) - counts).repeat(counts)
        in_table = rows.take(np.arange(len(rows.table)))[owners]
        return self.window(rows).values[in_table, lags], owners

    def summarized(self, rows: Rows, weight: Array) -> Self:
        """Return this exposure with its mean and quantiles in the training rows."""
        values, owners = self.seen(rows)
        mean = float(np.average(values, weights=weight[owners]))
        return replace(
            self,
            mean=mean,
            quantiles=quantiles(values),
            n_bridged=n_bridged(rows.table, self.name),
            absent=absent_value(rows.table, self.name),
            calibration_error=calibration_error(rows.table, self.name),
        )

    def filled(self, rows: Rows) -> Window:
        """Return the rows' histories with the training mean for what is unknown."""
        window = self.window(rows)
        values = np.nan_to_num(window.lags(0, self.columns.max_lag), nan=self.mean)
        if not self.integrated:
            ahead = np.nan_to_num(window.leads(self.columns.n_leads), nan=self.mean)
            return Window(self.columns, values, ahead=ahead if self.columns.n_leads else None)
        stored = window.integrals(0, 0, self.columns.n_integrals)
        typical = self.mean * unit_integrals(self.columns.n_integrals)
        return Window(self.columns, values, stored=np.where(np.isnan(stored), typical, stored))

    def histories(self, background: Array, excess: Array | None = None) -> Window:
        """Return exposures that stay at each ``background``, plus each row of ``excess``.

        An excess lists lags 0, 1, 2, ..., and is zero at all other times.
        """
        if self.integrated:
            raise ValueError(
                "The model was fitted to a bare array, which does not tell the lag window or the "
                "exposure's units. Fit it behind ExposureSplineInterpolator and "
                "LagIntegralTransformer."
            )
        columns, n_lags = self.columns, self.columns.n_lags
        values = np.outer(background, np.ones(n_lags))
        spline = np.outer(background, np.concatenate([np.ones(columns.n_samples), CONSTANT_EDGES]))
        if excess is not None:
            values = values + np.pad(excess, ((0, 0), (0, n_lags)))[:, :n_lags]
            spline = spline + history_windows(excess, n_lags, columns.per_step, columns.causal)
        return Window(columns, values, spline if self._has_spline else None)

    def pulses(self, values: Array, reference: float, n_lags: int) -> Window:
        """Return histories that stay at ``reference``, but for one of ``values`` at one lag.

        There are len(values) * n_lags of them, with the lag varying fastest. The spline is linear
        in the data, so each is the steady history plus a multiple of a unit pulse.
        """
        unit = self.histories(np.zeros(1), np.eye(n_lags))
        rest = self.histories(np.array([reference]))

        def scaled(pulse: Array, steady: Array) -> Array:
            return steady + np.multiply.outer(values - reference, pulse).reshape(-1, steady.size)

        window = Window(self.columns, scaled(unit.values, rest.values))
        if unit.spline is not None and rest.spline is not None:
            window.spline = scaled(unit.spline, rest.spline)
        return window
