"""Result methods for the model's own curves: w, f and the covariate terms."""

from typing import Any

import numpy as np
import pandas as pd

from .._docstrings import shared_docs
from .._frame.table import listing
from .._frame.times import to_dates
from .._inference.effects import GRID_POINTS, Effects
from .._inference.intervals import limits, normal_limits
from .._terms.covariates import Term
from .questions import Questions, finite, number, result_frame
from .reading import covariate_values


class CurveResults(Questions):
    """The fitted curves, with intervals."""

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

        return self._ask(exposure, group, question, comparison=False)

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

        return self._ask(exposure, group, question, comparison=False)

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
