"""Result methods that need no data: curves and ratios. Each is a thin call into inference."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._data.table import listing, plain
from .._data.times import to_dates
from .._docstrings import shared_docs
from .._inference.effects import GRID_POINTS, Effects
from .._inference.intervals import limits, normal_limits
from .._terms.covariates import Term
from .._terms.exposure import QUANTILE_LEVELS
from .._typing import Array
from .core import CoreRegressor
from .reading import covariate_values

LIMIT_COLUMNS = ["estimate", "lower", "upper"]


def result_frame(
    grid: dict[str, Any], bounds: Array, measure: str, index: Any = None
) -> pd.DataFrame:
    """Return a result; the name of its columns' axis says what the numbers are."""
    frame = pd.DataFrame(bounds.T, index, pd.Index(LIMIT_COLUMNS, name=measure))
    for position, (name, values) in enumerate(grid.items()):
        frame.insert(position, name, values, allow_duplicates=True)
    return frame


def finite(values: Any, name: str, most_dimensions: int = 1) -> Array:
    """Return one or more finite numbers as an array of the same shape."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim > most_dimensions or array.size == 0 or not np.isfinite(array).all():
        kind = "a finite number" + " or a list of them" * most_dimensions
        raise ValueError(f"{name} must be {kind}; got {values!r}.")
    return array


def number(value: Any, name: str) -> float:
    return float(finite(value, name, 0))


class CurveResults(CoreRegressor):
    """Curves and ratios, all from one set of posterior draws."""

    def _exposure_index(self, exposure: Any) -> int:
        self._fitted()
        names = self.exposures_
        if not names:
            raise ValueError("This is a plain GAM, with no exposure. Use term_effect.")
        if exposure is None and len(names) == 1:
            return 0
        for name in (str(exposure), f"x{exposure}"):
            if exposure is not None and name in names:
                return names.index(name)
        raise ValueError(
            f"Say which exposure with exposure=: one of {listing(names)}; got {exposure!r}."
        )

    def _group_code(self, group: Any) -> int:
        model = self._fitted()
        if model.by is None:
            raise ValueError("This model has no groups. Leave group= out, or fit it with by=.")
        levels = [str(level) for level in model.levels]
        if str(plain(group)) not in levels:
            raise ValueError(
                f"group must be a level of {model.by!r}: {listing(model.levels)}; got {group!r}."
            )
        return levels.index(str(plain(group)))

    def _ask(
        self, exposure: Any, group: Any, question: Callable[[Effects], pd.DataFrame]
    ) -> pd.DataFrame:
        """Put a question to one exposure, at one level of ``by`` or at each."""
        index, model, draws = self._exposure_index(exposure), self._model, self._draws()
        term = model.exposures[index]
        if group is not None or model.by is None:
            return question(Effects(term, 0 if group is None else self._group_code(group), draws))
        frames = [question(Effects(term, code, draws)) for code in range(len(model.levels))]
        for frame, level in zip(frames, model.levels, strict=True):
            frame.insert(0, model.by, level, allow_duplicates=True)
        return pd.concat(frames, ignore_index=True)

    def _ratios(self, grid: dict[str, Any], differences: Array, level: float) -> pd.DataFrame:
        family = self._model.family
        return result_frame(grid, family.effect(limits(differences, level)), family.effect_name)

    def _link_measure(self) -> str:
        family = self._model.family
        return ("" if family.link_name == "identity" else "log ") + family.effect_name

    @shared_docs
    def lag_weights(
        self,
        lags: Any = None,
        method: str = "sampling",
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        exposure: Any = None,
        group: Any = None,
    ) -> pd.DataFrame:
        """Return the lag weights w(l).

        In the ACE model and the GAM, w² integrates to one. In the DLM, w is the effect of one
        unit of exposure on the link scale. Discrete lag j is the interval from j to j + 1.

        Parameters
        ----------
        lags : array-like, default=None
            Points from 0 to ``max_lag + 1``; None takes an even grid.
        method : {"sampling", "delta"}, default="sampling"
            How the intervals are found.
        {level}
        {simultaneous}
        {exposure}
        {group}

        Returns
        -------
        DataFrame
            Columns ``lag``, ``estimate``, ``lower`` and ``upper``.
        """
        if method not in ("sampling", "delta"):
            raise ValueError(f'method must be "sampling" or "delta"; got {method!r}.')
        if simultaneous and method == "delta":
            raise ValueError('A simultaneous band needs method="sampling".')

        def question(effects: Effects) -> pd.DataFrame:
            term, end = effects.cumulative, effects.term.exposure.columns.n_lags
            default = np.linspace(0, end, end * max(4, -(-60 // end)) + 1)
            grid = default if lags is None else np.atleast_1d(finite(lags, "lags"))
            if grid.min() < 0 or grid.max() > end:
                raise ValueError(f"lags must lie in the window, from 0 to {end}.")
            if method == "sampling":
                bounds = limits(
                    term.weights(grid, effects.draws, effects.group), level, simultaneous
                )
            else:  # w is linear in the coefficients, and their root lies in the tangent space
                root = self._model.posterior.core_root(self.smoothing_uncertainty)
                estimate, zero = (
                    term.weights(grid, each * effects.draws[:1], effects.group) for each in (1, 0)
                )
                error = np.linalg.norm(term.weights(grid, root, effects.group) - zero, axis=0)
                bounds = normal_limits(estimate[0], error, level)
            return result_frame({"lag": grid}, bounds, "weight")

        return self._ask(exposure, group, question)

    @shared_docs
    def response_curve(
        self,
        ace: Any = None,
        reference: float | None = None,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        ace_scale: bool = False,
        exposure: Any = None,
        group: Any = None,
    ) -> pd.DataFrame:
        """Return f(E), the effect of cumulative exposure on the link scale.

        Parameters
        ----------
        ace : array-like, default=None
            Cumulative exposures; None takes an even grid over those in training.
        reference : float, default=None
            The cumulative exposure at which f is zero; None centres f on the grid.
        {level}
        {simultaneous}
        ace_scale : bool, default=False
            For a GAM, measure its average as the ACE model would, with weights whose squares
            sum to one, so that the two curves share an axis. Other models always do.
        {exposure}
        {group}

        Returns
        -------
        DataFrame
            Columns ``ace``, ``estimate``, ``lower`` and ``upper``.
        """
        reference = None if reference is None else number(reference, "reference")

        def question(effects: Effects) -> pd.DataFrame:
            term = effects.cumulative
            scale = term.ace_scale() if ace_scale else 1.0
            low, high = scale * term.ace_quantiles[effects.group][[0, -1]]
            grid = (
                np.linspace(low, high, GRID_POINTS)
                if ace is None
                else np.atleast_1d(finite(ace, "ace"))
            )
            bounds = limits(effects.response(grid, reference, scale), level, simultaneous)
            return result_frame({"ace": grid}, bounds, self._link_measure())

        return self._ask(exposure, group, question)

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
            step at a time does, in a series that otherwise stays at ``reference``.
        {level}
        {exposure}
        {group}

        Returns
        -------
        DataFrame
            Columns ``value``, ``estimate``, ``lower`` and ``upper``. By lag, the grid column
            is ``lag``, beside ``value`` if there are several.
        """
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
            the range means that risk has no minimum inside it.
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
            return result_frame({}, limits(effects.minimum(low, high), level), "exposure")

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

    @shared_docs
    def term_effect(
        self, column: Any, at: Any = None, level: float = 0.95, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return a covariate's curve or levels, on the link scale.

        Curves and lines are centred over the training rows, and a factor is against its first
        level.

        Parameters
        ----------
        column : column name or term
            A column gives the sum of its terms; one of ``terms_`` gives that term alone.
        at : array-like, default=None
            Values of the column; None takes every level, or an even grid.
        {level}
        {simultaneous}

        Returns
        -------
        DataFrame
            The column's values, ``estimate``, ``lower`` and ``upper``.
        """
        model, draws = self._fitted(), self._draws()
        chosen = [
            covariate
            for term, covariate in zip(self.terms_, model.covariates, strict=True)
            if (
                term == column
                if isinstance(column, Term)
                else str(column) in (covariate.column, str(term.column))
            )
        ]
        if not chosen:
            raise ValueError(
                f"No term is on {column!r}. The terms are {listing([*map(repr, self.terms_)], 30)}."
            )
        first = chosen[0]
        if at is not None:
            grid = pd.Series(at if np.ndim(at) else [at])
        elif first.levels is not None:
            grid = pd.Series(first.levels)
        else:
            points = np.linspace(
                first.low, min(first.high, first.low + max(c.period for c in chosen)), 201
            )
            grid = pd.Series(to_dates(points) if first.is_date else points)
        if grid.isna().any():
            raise ValueError("at has missing values. Remove them.")
        effect = sum(
            covariate.effect(covariate_values(grid, covariate), draws) for covariate in chosen
        )
        bounds = limits(np.asarray(effect), level, simultaneous)
        return result_frame({first.column: grid.array}, bounds, self._link_measure())


def interval(within: Any) -> tuple[float, float]:
    """Read (low, high), where None is no limit."""
    try:
        low, high = within
        low, high = (
            (-np.inf if low is None else float(low)),
            (np.inf if high is None else float(high)),
        )
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high:
        raise ValueError(f"within must be (low, high), with low less than high; got {within!r}.")
    return low, high


def _lag_grid(effects: Effects, values: Array) -> dict[str, Array]:
    n_lags = effects.term.exposure.columns.n_lags
    return {"value": np.repeat(values, n_lags), "lag": np.tile(np.arange(n_lags), len(values))}
