"""Score a fitted model against the truth, as the paper does."""

import warnings
from collections.abc import Collection

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .. import Ace, AceDLNMRegressor, Autoregressive, ExtrapolationWarning
from .._common.aliases import Array
from .._transformers.pipelines import final_step
from ._generators import SimulatedData

TARGETS = ("w", "w_delta", "f", "effect", "trend", "theta")
_TREND_POINTS = 200  # the trend is smooth, so about this many of the times are enough to score it


def against(result: pd.DataFrame, truth: Array) -> dict[str, float]:
    """Score a result's estimates and limits, given the true value for each of its rows."""
    estimate, lower, upper = (result[name].to_numpy() for name in ("estimate", "lower", "upper"))
    return {
        "rmse": float(np.sqrt(np.mean((estimate - truth) ** 2))),
        "coverage": float(np.mean((lower <= truth) & (truth <= upper))),
        "width": float(np.mean(upper - lower)),
    }


def score_fit(
    model: BaseEstimator,
    data: SimulatedData,
    targets: Collection[str] = TARGETS,
    level: float = 0.95,
) -> dict[str, dict[str, float]]:
    """Return RMSE, pointwise coverage and interval width, each averaged over a grid or the rows.

    Parameters
    ----------
    model : Pipeline or LagModel
        A model fitted to ``data``.
    data : SimulatedData
        The data with their truth.
    targets : sequence of str, default=all
        Any of "w" and "w_delta" (the lag weights, by sampling and by the delta method), "f"
        (centred on its grid), "effect" (the exposure term with its level, by row), "trend" and
        "theta" (its ``error`` alone). Those that the model or the truth lacks are skipped.
    level : float, default=0.95
        The coverage of the intervals.

    Returns
    -------
    dict
        By target, a dict of the measures.

    Examples
    --------
    >>> from sklearn_acedlnm.simulation import make_ace, score_fit
    >>> data = make_ace(random_state=0)
    >>> score_fit(data.pipeline().fit(data.X, data.y), data)["w"]["rmse"] < 0.05
    True
    """
    if not set(targets) <= set(TARGETS):
        raise ValueError(f"targets must be among {TARGETS}; got {targets!r}.")
    regressor, scores = final_step(model)[0], {}
    rows = data.y.notna().to_numpy()
    # A bare column has an Ace too, unless the data ruled it out: that is a probability of one.
    weighed = getattr(regressor, "form_probability_", 1.0) < 1
    is_ace = isinstance(getattr(regressor, "form_", None), Ace)
    fits_ace = isinstance(regressor, AceDLNMRegressor) or is_ace or weighed
    if fits_ace and data.weights is not None and data.response is not None:
        lags, weights = data.weights.to_numpy().T
        for target, method in (("w", "sampling"), ("w_delta", "delta")):
            if target in targets:
                scores[target] = against(regressor.lag_weights(lags, method, level), weights)
        if "f" in targets:
            ace, response = data.response.to_numpy().T
            with warnings.catch_warnings():  # the true range need not lie inside the fitted one
                warnings.simplefilter("ignore", ExtrapolationWarning)
                curve = regressor.response_curve(ace, level=level)
            scores["f"] = against(curve, response - response.mean())
    if "effect" in targets and regressor.exposures_:
        _, features = final_step(model, data.X)
        effect = regressor.exposure_effect(features[rows], level)
        scores["effect"] = against(effect, data.truth["effect"].to_numpy()[rows])
    curves = [term for term in regressor.terms_ if not isinstance(term, Autoregressive)]
    if "trend" in targets and any(term.column == "time" for term in curves):
        thinned = np.flatnonzero(rows)[:: max(rows.sum() // _TREND_POINTS, 1)]
        trend = regressor.term_effect("time", data.X["time"].to_numpy()[thinned], level)
        scores["trend"] = against(trend, data.truth["trend"].to_numpy()[thinned])
    if "theta" in targets and data.theta is not None and regressor.theta_ is not None:
        scores["theta"] = {"error": regressor.theta_ - data.theta}
    return scores
