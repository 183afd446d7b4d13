"""The GAM of a fixed average."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

from .._common.aliases import Column, Seed
from .._common.docstrings import shared_docs
from .._design import Design
from .._fitting import FixedSmoothing
from .._frame.exposure import Exposure
from .._saving.state import public
from .._terms import LagTerm, MovingAverage
from .parameters import ByExposure, Terms, for_exposure
from .regressor import Regressor

_BARE_ARRAY = (
    "GAMRegressor reads a bare array as lags 0, 1, 2, ..., so only its first column is used. For a "
    "plain GAM of all columns, pass a DataFrame with named columns."
)


@public
@shared_docs
class GAMRegressor(Regressor):
    """Generalized additive model, with a smooth curve of a fixed average of each exposure.

    Each exposure that no term names gets a `MovingAverage`. On a frame with no lag columns it is
    a plain GAM with automatic smoothing.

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
    {covariance}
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

    _needs_exposure = False

    def __init__(
        self,
        family: str = "negbin",
        terms: Terms = "auto",
        *,
        offset: Column | None = None,
        theta: float | None = None,
        smoothing: FixedSmoothing = None,
        lags: ByExposure[tuple[int, int]] = (0, 0),
        weights: ByExposure[ArrayLike | None] = None,
        n_basis: ByExposure[int] = 20,
        covariance: str = "model",
        n_draws: int = 1000,
        smoothing_uncertainty: bool | str = "auto",
        max_iter: int = 200,
        tol: float = 1e-5,
        verbose: int = 0,
        random_state: Seed = 0,
    ) -> None:
        self.family = family
        self.terms = terms
        self.offset = offset
        self.theta = theta
        self.smoothing = smoothing
        self.lags = lags
        self.weights = weights
        self.n_basis = n_basis
        self.covariance = covariance
        self.n_draws = n_draws
        self.smoothing_uncertainty = smoothing_uncertainty
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state

    def _preset(self, exposure: Exposure, known: list[str]) -> LagTerm:
        return MovingAverage(
            exposure.name,
            for_exposure(self.lags, "lags", exposure, known, default=(0, 0)),
            n_basis=for_exposure(self.n_basis, "n_basis", exposure, known, default=20),
            weights=for_exposure(self.weights, "weights", exposure, known, default=None),
        )

    def _checked(self, design: Design) -> Design:
        lag_0_only = self.weights is None and np.array_equal(np.asarray(self.lags), (0, 0))
        if not (design.lag_terms or lag_0_only):
            raise ValueError(
                "lags or weights are set, but X has no lag columns. Put "
                "ExposureSplineInterpolator before GAMRegressor."
            )
        bare = design.rows.exposures.get("x") if design.rows.table.bare else None
        if lag_0_only and bare is not None and bare.columns.max_lag:
            return design.noting([_BARE_ARRAY])
        return design

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on a bare array, the default reads one column
        return tags
