"""The distributed response function model."""

from typing import Any

import numpy as np
from sklearn.utils import Tags

from .._docstrings import shared_docs
from .._frame import limits
from .._state import public
from .._terms.exposure import Exposure
from .._terms.fixed import CrossBasisTerm
from .._typing import Array
from .base import BaseRegressor
from .settings import for_exposure
from .training import Training

_MAX_MARGIN = 60


@public
@shared_docs
class DRFDLNMRegressor(BaseRegressor):
    """Distributed response function DLNM: a surface in exposure and lag, summed over lags.

    The surface is a P-spline cross-basis with one penalty along exposure and one along lag
    (Gasparrini, Scheipl, Armstrong and Kenward, 2017). See it, or slices of it, with
    `exposure_lag_surface`. It has no `lag_weights` or `response_curve`.

    Parameters
    ----------
    {model_parameters}
    n_basis : (int, int) or dict by exposure, default=(10, 10)
        The number of basis functions along exposure and along lag. Along lag, no more are used
        than there are lags.
    {control_parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from sklearn_acedlnm import DRFDLNMRegressor, Smooth
    >>> from sklearn_acedlnm.simulation import make_additive_lags
    >>> data = make_additive_lags(n_samples=500, random_state=0)
    >>> model = data.pipeline(DRFDLNMRegressor(terms=[Smooth("time")])).fit(data.X, data.y)[-1]
    >>> model.exposure_lag_surface(values=[10, 15], reference=5).shape
    (30, 5)
    """

    _title = "DRF-DLNM"

    n_basis: Any

    def __init__(
        self,
        family: str = "negbin",
        terms: Any = "auto",
        *,
        offset: Any = None,
        theta: float | None = None,
        smoothing: Any = None,
        n_basis: Any = (10, 10),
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
    ) -> CrossBasisTerm:
        n_basis = for_exposure(self.n_basis, "n_basis", exposure.name, training, (10, 10))
        if np.shape(n_basis) != (2,):
            raise ValueError(f"n_basis must be (along exposure, along lag); got {n_basis!r}.")
        along_exposure = limits.check_integer(n_basis[0], "n_basis along exposure", 4, _MAX_MARGIN)
        along_lag = limits.check_integer(n_basis[1], "n_basis along lag", 1, _MAX_MARGIN)
        limits.check_cells(len(features), along_exposure * along_lag, "Lower n_basis.")
        weight = training.outcome.weight
        return CrossBasisTerm.learn(exposure, features, weight, (along_exposure, along_lag))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it smooths across columns, taking them for lags
        return tags
