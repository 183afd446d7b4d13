"""Result methods in the exposure's own units, which mean the same on every regressor."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._docstrings import shared_docs
from .._inference.effects import GRID_POINTS, Effects
from .._inference.intervals import limits
from .._terms.exposure import QUANTILE_LEVELS
from .._typing import Array
from .questions import Questions, finite, interval, number, result_frame


def _lag_grid(effects: Effects, values: Array) -> dict[str, Array]:
    n_lags = effects.term.exposure.columns.n_lags
    return {"value": np.repeat(values, n_lags), "lag": np.tile(np.arange(n_lags), len(values))}


class EffectResults(Questions):
    """Ratios and contrasts between exposure histories."""

    @staticmethod
    def _values(effects: Effects, values: Any) -> Array:
        if values is None:
            return np.linspace(*effects.sustained_range(), GRID_POINTS)
        return np.atleast_1d(finite(values, "values"))

    @shared_docs
    def sustained_response(
        self,
        values: Any = None,
        reference: float | None = None,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        exposure: Any = None,
        group: Any = None,
    ) -> pd.DataFrame:
        """Return the effect, on the link scale, of holding exposure level over the whole window.

        Parameters
        ----------
        values : array-like, default=None
            Exposures, in their own units; None takes an even grid over what the data cover.
        reference : float, default=None
            The exposure whose effect is zero; None centres the curve on the grid.
        {level}
        {simultaneous}
        {exposure}
        {group}

        Returns
        -------
        DataFrame
            Columns ``value``, ``estimate``, ``lower`` and ``upper``.
        """
        reference = None if reference is None else number(reference, "reference")

        def question(effects: Effects) -> pd.DataFrame:
            grid = self._values(effects, values)
            bounds = limits(effects.sustained(grid, reference), level, simultaneous)
            return result_frame({"value": grid}, bounds, self._link_measure())

        return self._ask(exposure, group, question)

    @shared_docs
    def rate_ratio(
        self,
        value: Any,
        reference: float,
        by_lag: bool = False,
        level: float = 0.95,
        *,
        exposure: Any = None,
        group: Any = None,
    ) -> pd.DataFrame:
        """Return the ratio of mean outcomes at two exposures.

        It is an odds ratio for "binomial" and a difference for "gaussian"; the result's
        ``columns.name`` says which.

        Parameters
        ----------
        value : float or array-like
            The exposure of interest, in its own units.
        reference : float
            The exposure to compare with.
        by_lag : bool, default=False
            If False, the whole history moves from ``reference`` to ``value``. If True, one
            step at a time does, in a series that otherwise stays at ``reference``. Where f is
            curved, the ratios by lag do not multiply to the overall one.
        {level}
        {exposure}
        {group}

        Returns
        -------
        DataFrame
            Columns ``value``, ``estimate``, ``lower`` and ``upper``. By lag, the grid column
            is ``lag``, beside ``value`` if there are several.
        """
        if by_lag not in (True, False):
            raise ValueError(f"by_lag must be True or False; got {by_lag!r}. Pass level by name.")
        values, baseline = np.atleast_1d(finite(value, "value")), number(reference, "reference")

        def question(effects: Effects) -> pd.DataFrame:
            if not by_lag:
                return self._ratios({"value": values}, effects.sustained(values, baseline), level)
            grid = _lag_grid(effects, values)
            if np.ndim(value) == 0:
                del grid["value"]
            return self._ratios(grid, effects.by_lag(values, baseline), level)

        return self._ask(exposure, group, question)

    @shared_docs
    def exposure_lag_surface(
        self,
        values: Any = None,
        reference: float | None = None,
        level: float = 0.95,
        *,
        lags: Any = None,
        exposure: Any = None,
        group: Any = None,
    ) -> pd.DataFrame:
        """Return the effect, on the link scale, of each exposure at each single lag.

        For a DRF-DLNM this is its surface. One value gives a slice along lag, and one lag a
        slice along exposure.

        Parameters
        ----------
        values : array-like, default=None
            Exposures; None takes an even grid over those in training.
        reference : float, default=None
            The exposure at all other lags; None takes the training median.
        {level}
        lags : int or array-like of int, default=None
            The lags to give; None gives all.
        {exposure}
        {group}

        Returns
        -------
        DataFrame
            Columns ``value``, ``lag``, ``estimate``, ``lower`` and ``upper``.
        """

        def question(effects: Effects) -> pd.DataFrame:
            seen, max_lag = effects.term.exposure.quantiles, effects.term.exposure.columns.max_lag
            baseline = (
                float(np.median(seen)) if reference is None else number(reference, "reference")
            )
            points = (
                np.linspace(seen[0], seen[-1], 41)
                if values is None
                else self._values(effects, values)
            )
            grid = _lag_grid(effects, points)
            wanted = grid["lag"] if lags is None else finite(lags, "lags")
            if not np.isin(wanted, grid["lag"]).all():
                raise ValueError(f"lags must be whole numbers from 0 to {max_lag}; got {lags!r}.")
            keep = np.isin(grid["lag"], wanted)
            bounds = limits(effects.by_lag(points, baseline, values is not None)[:, keep], level)
            kept = {name: column[keep] for name, column in grid.items()}
            return result_frame(kept, bounds, self._link_measure())

        return self._ask(exposure, group, question)

    @shared_docs
    def contrast(
        self,
        history: Any,
        reference: Any,
        level: float = 0.95,
        *,
        background: float | None = None,
        exposure: Any = None,
        group: Any = None,
    ) -> pd.DataFrame:
        """Return the ratio of mean outcomes after two exposure histories.

        ``contrast([32] * 5, 20)`` compares the last day of a five-day heat wave with steady
        weather at 20 degrees.

        Parameters
        ----------
        history, reference : float or array-like
            Exposures at lags 0, 1, 2, ..., the most recent first. A single number is an
            exposure that never changes.
        {level}
        background : float, default=None
            The exposure at all steps that a history does not list; None takes the mean of
            ``reference``.
        {exposure}
        {group}

        Returns
        -------
        DataFrame
            One row of ``estimate``, ``lower`` and ``upper``, labelled as in `rate_ratio`.
        """
        one, other = finite(history, "history"), finite(reference, "reference")
        rest = float(other.mean()) if background is None else number(background, "background")
        return self._ask(
            exposure,
            group,
            lambda effects: self._ratios({}, effects.contrast(one, other, rest), level),
        )

    @shared_docs
    def minimum_risk(
        self, level: float = 0.95, *, within: Any = None, exposure: Any = None, group: Any = None
    ) -> pd.DataFrame:
        """Return the sustained exposure of least risk, such as the minimum-mortality temperature.

        Parameters
        ----------
        {level}
        within : (float, float), default=None
            The exposures to search; None takes what the data cover. An estimate at an end of
            the range gets a warning: risk has no minimum inside it.
        {exposure}
        {group}

        Returns
        -------
        DataFrame
            One row of ``estimate``, ``lower`` and ``upper``, in the exposure's units.
        """

        def question(effects: Effects) -> pd.DataFrame:
            covered = effects.sustained_range()
            asked = covered if within is None else interval(within)
            low, high = np.where(np.isfinite(asked), asked, covered)
            least = effects.minimum(low, high)
            if least[0, 0] in (low, high):
                warnings.warn(
                    f"Risk is least at {least[0, 0]:.4g}, an end of the range that was searched, "
                    "so this is no turning point and its interval may say little.",
                    UserWarning,
                    stacklevel=4,
                )
            return result_frame({}, limits(least, level), "exposure")

        return self._ask(exposure, group, question)

    @shared_docs
    def exposure_quantiles(
        self, q: Any, *, cumulative: bool = False, exposure: Any = None, group: Any = None
    ) -> Array:
        """Return quantiles of the exposure in training, interpolated between each half percent.

        Parameters
        ----------
        q : float or array-like
            Levels from 0 to 1.
        cumulative : bool, default=False
            Give those of the cumulative exposure, on the axis of `response_curve`.
        {exposure}
        group : label, default=None
            In a model with ``by``, the level whose cumulative exposure is wanted.

        Returns
        -------
        ndarray
            The quantiles, in the shape of ``q``.
        """
        levels = finite(q, "q")
        if levels.min() < 0 or levels.max() > 1:
            raise ValueError(f"q must lie from 0 to 1; got {q!r}.")
        term = self._fitted().exposures[self._exposure_index(exposure)]
        if not cumulative:
            return np.interp(levels, QUANTILE_LEVELS, term.exposure.quantiles)
        code = 0 if group is None and self._model.by is None else self._group_code(group)
        seen = Effects(term, code, self._model.estimate).cumulative.ace_quantiles[code]
        return np.interp(levels, QUANTILE_LEVELS, seen)
