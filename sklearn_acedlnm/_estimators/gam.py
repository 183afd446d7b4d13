"""The GAM of a fixed average."""

from typing import Any

import numpy as np
from sklearn.utils import Tags

from .._docstrings import shared_docs
from .._frame.limits import MAX_BASIS, check_integer
from .._state import public
from .._terms.bases import SplineBasis
from .._terms.exposure import Exposure
from .._terms.fixed import AverageTerm
from .._typing import Array
from .base import BaseRegressor
from .questions import finite
from .settings import for_exposure
from .training import Training


@public
@shared_docs
class GAMRegressor(BaseRegressor):
    """Generalized additive model, with a smooth curve of a fixed average of each exposure.

    On a frame with no lag columns it is a plain GAM with automatic smoothing.

    Parameters
    ----------
    {model_parameters}
    lags : (int, int) or dict by exposure, default=(0, 0)
        The first and the last lag of the average, both included.
    weights : array-like or dict by exposure, default=None
        Fixed weights for lags 0, 1, 2, ..., instead of ``lags``. They are scaled to sum to one,
        unless they sum to zero.
    n_basis : int or dict by exposure, default=20
        The number of basis functions for the curve.
    {control_parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from sklearn_acedlnm import GAMRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({"x": rng.uniform(0, 6, 500)})
    >>> y = np.sin(X["x"]) + rng.normal(0, 0.1, 500)
    >>> model = GAMRegressor(family="gaussian").fit(X, y)
    >>> model.terms_, round(model.score(X, y), 1)
    ([Smooth('x')], 1.0)
    """

    _title = "GAM of a fixed average"
    _needs_exposure = False

    lags: Any
    weights: Any
    n_basis: Any

    def __init__(
        self,
        family: str = "negbin",
        terms: Any = "auto",
        *,
        offset: Any = None,
        theta: float | None = None,
        smoothing: Any = None,
        lags: Any = (0, 0),
        weights: Any = None,
        n_basis: Any = 20,
        n_draws: int = 1000,
        smoothing_uncertainty: bool | str = "auto",
        max_iter: int = 200,
        tol: float = 1e-5,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self._store(locals())

    def _exposure_term(
        self, exposure: Exposure, features: Array, training: Training
    ) -> AverageTerm:
        n_basis = for_exposure(self.n_basis, "n_basis", exposure.name, training, 20)
        n_basis = check_integer(n_basis, "n_basis", 4, MAX_BASIS)
        weights = self._lag_weights(exposure, training)
        if exposure.bare and len(weights) > 1 and not weights[1:].any():
            training.warn(
                "GAMRegressor reads a bare array as lags 0, 1, 2, ..., so only its first column "
                "is used. For a plain GAM of all columns, pass a DataFrame with named columns."
            )
        average = features @ weights
        if np.ptp(average) <= 1e-12 * np.abs(features).max():
            raise ValueError(f"The average of {exposure.name!r} is constant. Choose other lags.")
        spline = SplineBasis.learn(average, training.outcome.weight, n_basis, "linear")
        return AverageTerm(exposure, weights, spline)

    def _lag_weights(self, exposure: Exposure, training: Training) -> Array:
        name, max_lag = exposure.name, exposure.columns.max_lag
        lags = for_exposure(self.lags, "lags", name, training, (0, 0))
        given = for_exposure(self.weights, "weights", name, training, None)
        weights = np.zeros(max_lag + 1)
        if np.shape(lags) != (2,):
            raise ValueError(f"lags must be (first, last), such as (0, 7); got {lags!r}.")
        if given is None:
            what = f"With max_lag={max_lag}, each of lags"
            first = check_integer(lags[0], what, 0, max_lag)
            weights[first : check_integer(lags[1], what, first, max_lag) + 1] = 1.0
        else:
            given = np.atleast_1d(finite(given, "weights"))
            if tuple(lags) != (0, 0):
                raise ValueError("Give either lags or weights, not both.")
            if len(given) > len(weights) or not given.any():
                raise ValueError(
                    f"weights must be at most {len(weights)} numbers, one for each lag of {name!r} "
                    f"up to max_lag, and not all zero; got {len(given)}."
                )
            weights[: len(given)] = given
        total = weights.sum()
        return weights / total if abs(total) > 1e-9 * np.abs(weights).sum() else weights

    def _check_plain(self) -> None:
        if self.weights is not None or not np.array_equal(self.lags, (0, 0)):
            raise ValueError(
                "lags or weights are set, but X has no lag columns. Put "
                "ExposureSplineInterpolator before GAMRegressor."
            )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on a bare array, the default reads one column
        return tags
