"""Exposure histories cut from a series that the model's own steps never read."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._common.aliases import Array
from ..._common.arguments import interval
from ..._common.warn import warn
from ..._frame.exposure import Exposure, LagColumns, Rows, Window, n_bridged, noted_max_gap
from ..._frame.grid import Observations
from ..._frame.table import measurement_notes
from ..._splines import sample_windows
from ...exceptions import BridgedGapWarning, IncompleteHistoryWarning
from ..fitted import Within
from .burden import Change
from .counterfactual import SPLINE_REACH
from .targets import Target


@dataclass(kw_only=True)
class _ChangeOfSteps(Change):
    """A change at the steps with these keys. Its spline moves every gap too, if only by a trace."""

    keys: Array

    def differs(self, rows: Rows) -> Array:
        first, last = self.target.span
        before = np.searchsorted(self.keys, rows.keys - last)
        return np.searchsorted(self.keys, rows.keys - first, side="right") > before


def near(series: Observations, keys: Array, n_lags: int) -> Observations:
    """Return the part of a series on which the windows that end at these keys depend."""
    ends = [keys.min() - n_lags - SPLINE_REACH, keys.max() + SPLINE_REACH + 1]
    part = slice(*np.searchsorted(series.keys, ends))
    return Observations(series.keys[part], series.values[part])


def windows(series: Observations, keys: Array, columns: LagColumns, max_gap: int) -> Window:
    """Return the histories that end at these keys, with NaN where the series has none.

    If the model was fitted to a finer record, each step's value stands for all its samples.
    """
    per_step = columns.per_step
    knots = (series.keys[:, None] * per_step + np.arange(1 - per_step, 1)).ravel()
    values, anchors = np.repeat(series.values, per_step), keys * per_step
    samples, edges = sample_windows(
        knots, values, anchors, columns.n_samples, max_gap * per_step, columns.causal
    )
    return Window(columns, samples[::per_step].T, np.vstack([samples, edges]).T)


@dataclass
class OtherSeries:
    """The ``counterfactual`` of `attributable`, as the change in each row's history.

    Histories are linear in the series, so the windows of the change are added to the rows' own. The
    two histories then agree on what X does not show, such as the spline beyond its ends.
    """

    exposure: Exposure
    change: Window  # of every row of the table
    forward: bool
    changed_keys: Array | None = None  # of the steps that change, if histories are cut from them

    @classmethod
    def read(
        cls, values: Array, exposure: Exposure, rows: Rows, within: Within | None, forward: bool
    ) -> Self:
        """Read the user's values, a column for each of a wide table's lags or else one.

        Only exposures ``within`` a range are changed.
        """
        exposure.histories(np.zeros(1))  # refuses a model that does not know the exposure's units
        is_wide, max_gap = exposure.names is not None, noted_max_gap(rows.table)
        observed = exposure.window(rows).lags(0, exposure.columns.max_lag if is_wide else 0)
        if values.shape[1] != (n_lags := observed.shape[1]):
            wanted = f"a column for each of the table's {n_lags} lags" if is_wide else "one column"
            raise ValueError(f"counterfactual must have {wanted}; got {values.shape[1]}.")
        if not is_wide and not measurement_notes(observed[:, 0], ""):  # else the fit has said so
            for note in measurement_notes(values[:, 0], f"The counterfactual {exposure.name!r}"):
                warn(note)
        change = values - observed
        if within is not None:
            low, high = interval(within, single=True)
            change[(observed < low) | (observed > high)] = 0.0
        if is_wide or forward:
            return cls(exposure, Window(exposure.columns, change), forward)

        if exposure.columns.causal:
            change[_revised_later(exposure, rows, max_gap)] = np.nan  # to be bridged as it is

        # Rows may share a time, as the age groups of one town do.
        by_time = pd.Series(change[:, 0]).groupby(rows.keys)
        if (by_time.nunique() > 1).any():
            raise ValueError(
                "counterfactual differs between rows that have the same time and series, and so "
                "the same history. Give them one value, or tell them apart with group=."
            )
        each = by_time.first()
        series = Observations.from_rows(each.index.to_numpy(), each.to_numpy())
        n_missing, _ = series.bridged(rows.keys, exposure.columns.n_lags, max_gap)
        if n_missing > n_bridged(rows.table, exposure.name):
            warn(
                f"counterfactual lacks {n_missing:,} steps, at which its difference from the "
                "exposure was bridged by a spline. Give it at every step.",
                BridgedGapWarning,
            )
        changes = windows(series, rows.keys, exposure.columns, max_gap)
        return cls(exposure, exposure.as_read(changes), False, series.keys[series.values != 0])

    def as_change(self, target: Target) -> Change:
        if self.changed_keys is None:
            return Change(target, self.histories)
        return _ChangeOfSteps(target, self.histories, keys=self.changed_keys)

    def known_among(self, rows: Rows, usable: Array) -> Array:
        """Return which of the usable rows have a counterfactual history, and warn of the others."""
        known = usable & ~np.isnan(self.change.values.sum(axis=1))
        remedy = (
            "It needs a value for each step of a row's history, so pass the earlier rows too; a "
            "missing outcome keeps them from counting."
        )
        if not known.any():
            raise ValueError(f"No row has a whole history under counterfactual. {remedy}")
        if n_lost := usable.sum() - known.sum():
            warn(
                f"{n_lost:,} of {usable.sum():,} rows are left out, since they lack a whole "
                f"history under counterfactual. {remedy}",
                IncompleteHistoryWarning,
            )
        return known

    def histories(self, rows: Rows, reference: float) -> tuple[Window, Window]:
        """Return the rows' own histories and the counterfactual ones, as `Histories` does."""
        exposure, change = self.exposure, self.change
        own = exposure.window(rows)
        if self.forward:
            values = own.lags(0, 0)[:, 0]
            changed = values + rows.take(change.values)[:, 0]
            return exposure.histories(values), exposure.histories(changed)
        other = Window(own.columns, rows.take(own.values) + rows.take(change.values))
        if own.spline is not None and change.spline is not None:
            other.spline = rows.take(own.spline) + rows.take(change.spline)
        return own, other


def _revised_later(exposure: Exposure, rows: Rows, max_gap: int) -> Array:
    """Say which rows' own value only stands in for a missing one, so later histories differ there.

    A causal history bridges a gap anew once it has seen the values after it.
    """
    lags = exposure.window(rows).lags(0, min(max_gap, exposure.columns.max_lag))
    by_key = pd.DataFrame(lags).groupby(rows.keys).first()
    revised = np.zeros(len(rows), bool)
    for lag in range(1, lags.shape[1]):
        later = by_key[lag].reindex(rows.keys + lag).to_numpy()
        revised |= ~np.isnan(later) & ~np.isclose(later, lags[:, 0], rtol=1e-9, atol=0.0)
    return revised
