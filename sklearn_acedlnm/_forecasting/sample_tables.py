"""`Forecast`: joint paths of an outcome, and the tables that are made of them."""

import numbers
from collections.abc import Mapping
from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.aliases import Array, Label
from .._common.arguments import finite
from .._frame.grid import Timeline
from .._frame.table import listing
from .._saving.state import VersionedState, public

# The 23 quantiles that forecast hubs take.
HUB_LEVELS = (0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99)


def sample_quantiles(paths: Array, levels: ArrayLike) -> Array:
    """Return each row's quantiles, of shape (n_rows, n_levels). Those of counts are counts."""
    return np.quantile(paths, np.asarray(levels), axis=1, method="inverted_cdf").T


class SampleTable(VersionedState):
    """Rows that each have samples of an outcome: what a forecast and a backtest share."""

    _rows: pd.DataFrame  # the group, the time and the horizon
    _paths: Array  # (n_rows, n_samples)
    _time: str
    _group: list[str]
    _outcome: str

    @classmethod
    def _of(cls, rows: pd.DataFrame, paths: Array, timeline: Timeline, outcome: str) -> Self:
        table = cls()
        table._rows, table._paths, table._outcome = rows, paths, outcome
        table._time, table._group = timeline.time, timeline.group
        return table

    def samples(self) -> pd.DataFrame:
        """Return the paths, as DHIS2's CHAP takes them.

        A column is one path of all groups and steps, so it can be summed over either.

        Returns
        -------
        DataFrame
            The group, the time, ``horizon``, and ``sample_0``, ``sample_1``, ... A backtest has
            ``origin`` first.
        """
        names = [f"sample_{k}" for k in range(self._paths.shape[1])]
        return pd.concat([self._rows, pd.DataFrame(self._paths, columns=names, copy=True)], axis=1)

    def quantiles(self, levels: ArrayLike = HUB_LEVELS) -> pd.DataFrame:
        """Return quantiles in a long table, as forecast hubs take them.

        Parameters
        ----------
        levels : float or array-like, default=the 23 of forecast hubs
            Between 0 and 1. The median, 0.5, is the point forecast.

        Returns
        -------
        DataFrame
            The group, the time, ``horizon``, ``quantile`` and ``value``. A backtest has ``origin``
            first.
        """
        levels = np.atleast_1d(finite(levels, "levels"))
        if not len(levels) or ((levels <= 0) | (levels >= 1)).any():
            raise ValueError(
                f"levels must lie between 0 and 1, such as 0.9; got {levels.tolist()}."
            )
        table = self._rows.loc[self._rows.index.repeat(len(levels))].reset_index(drop=True)
        values = sample_quantiles(self._paths, levels)
        return table.assign(quantile=np.tile(levels, len(values)), value=values.ravel())

    def exceedance(self, threshold: ArrayLike | Mapping[Label, float]) -> pd.DataFrame:
        """Return the probability that the outcome is more than a threshold.

        Parameters
        ----------
        threshold : float, array-like or mapping
            One number; one for each row of `samples`, in its order; or one for each group, as a
            dict or a Series that is indexed by the group.

        Returns
        -------
        DataFrame
            The group, the time, ``horizon``, ``threshold`` and ``probability``. A backtest has
            ``origin`` first.
        """
        limits = self._thresholds(threshold)
        probability = (self._paths > limits[:, None]).mean(axis=1)
        return self._rows.assign(threshold=limits, probability=probability)

    def _thresholds(self, threshold: ArrayLike | Mapping[Label, float]) -> Array:
        """Return a threshold for each row."""
        if isinstance(threshold, pd.Series) and threshold.index.is_unique:
            is_labelled = threshold.index.dtype.kind not in "iuM"
            if self._group and (is_labelled or list(threshold.index.names) == self._group):
                threshold = threshold.to_dict()
        if isinstance(threshold, Mapping):
            labels = self._labels(self._rows)
            if absent := [label for label in dict.fromkeys(labels) if label not in threshold]:
                raise ValueError(f"threshold has no value for the groups {listing(absent)}.")
            threshold = [threshold[label] for label in labels]
        values = np.atleast_1d(finite(threshold, "threshold"))
        if isinstance(threshold, numbers.Real):
            return np.full(len(self._rows), values[0])
        if len(values) != len(self._rows):
            raise ValueError(
                f"threshold has {len(values)} values for {len(self._rows)} rows. Give one number, "
                "one for each row of samples(), or a dict by group."
            )
        return values

    def _labels(self, frame: pd.DataFrame) -> list[Label]:
        """Return each row's group: a label, a tuple of several, or None."""
        if not self._group:
            return [None] * len(frame)
        if len(self._group) == 1:
            return frame[self._group[0]].tolist()
        return list(frame[self._group].itertuples(index=False, name=None))


@public
class Forecast(SampleTable):
    """Joint paths of the outcome, for every group and step ahead: what ``forecast`` returns.

    Rows run through the steps of each group in turn.

    Examples
    --------
    >>> from sklearn_acedlnm import CrossBasis, LagModel, datasets
    >>> model = LagModel(CrossBasis("temp", 7), "date").fit(datasets.load_chicago()[:730], "death")
    >>> list(model.forecast(horizon=3).quantiles([0.1, 0.5, 0.9]).columns)
    ['date', 'horizon', 'quantile', 'value']
    """

    _recent: pd.DataFrame  # the group, the time and ``value`` of the latest outcomes, if any
    _exposures: pd.DataFrame

    def exposures(self) -> pd.DataFrame:
        """Return the exposures that the paths rest on, whether they were known or drawn.

        Returns
        -------
        DataFrame
            The group, the time, ``horizon`` (zero or less for the past), ``exposure``, ``drawn``,
            and the ``mean`` and ``sd`` over the paths.
        """
        return self._exposures.copy()

    def plot(self, **options: Any) -> Any:
        """Draw a fan chart.

        Parameters
        ----------
        **options
            Passed to `plotting.ForecastDisplay.plot`, such as ``group`` and ``threshold``.

        Returns
        -------
        ForecastDisplay
            Its ``figure_`` can be saved.
        """
        plotting = import_module("sklearn_acedlnm.plotting")  # a higher layer, and slow to load
        return plotting.ForecastDisplay(self).plot(**options)

    def __repr__(self) -> str:
        columns = ["2.5%", "25%", "median", "75%", "97.5%"]
        values = sample_quantiles(self._paths, [0.025, 0.25, 0.5, 0.75, 0.975])
        table = self._rows.assign(**dict(zip(columns, values.T, strict=True)))
        return f"Forecast of {self._outcome}, from {self._paths.shape[1]:,} paths\n{table!r}"
