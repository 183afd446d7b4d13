"""The adaptive cumulative exposure model."""

from typing import Any

import numpy as np
import pandas as pd

from .._docstrings import shared_docs
from .._frame.limits import MAX_LAG_BASIS, check_integer
from .._inference.effects import Effects
from .._state import public
from .._terms.adaptive import AdaptiveTerm
from .._terms.exposure import Exposure
from .._typing import Array
from .base import BaseRegressor
from .questions import finite, number
from .settings import for_exposure
from .training import Training


@public
@shared_docs
class AceDLNMRegressor(BaseRegressor):
    """Adaptive cumulative exposure distributed lag non-linear model (ACE-DLNM).

    The link of the mean is f(∫ w(l) X(t - l) dl) for each exposure, plus the covariate terms.
    The lag weights w and the response curve f are both penalized splines, with ∫w² = 1 and
    ∫w > 0. Put it behind `ExposureSplineInterpolator` and `LagIntegralTransformer`.

    Parameters
    ----------
    {model_parameters}
    n_basis : int or dict by exposure, default=20
        The number of basis functions for f.
    ace_bounds : (float, float) or dict by exposure, default=None
        Fixes f's outer knots, on the scale of the cumulative exposure. None finds bounds that
        hold for every w and do not depend on the exposure's units or origin.
    laml : {"stable", "paper"}, default="stable"
        The criterion for smoothness. "paper" is the published one to the letter, for comparison
        with the R package; it often fails on real data.
    n_starts : "auto" or int, default="auto"
        "auto" screens a few deterministic starts for w. A number takes that many starts to
        convergence: the deterministic ones first, then random ones. The best LAML wins.
    by : column name, default=None
        Fit one response curve for each level of this column. A `Factor` of it is added unless
        ``terms`` has a factor or random effect of it.
    shared_weights : bool, default=True
        With ``by``, whether the levels share their lag weights.
    fade : bool or dict by exposure, default=False
        Hold w and its slope to zero at the end of the window.
    {control_parameters}

    Attributes
    ----------
    {attributes}

    References
    ----------
    Pan, Shin, McGee and Stringer (2025). Estimating associations between cumulative exposure and
    health via generalized distributed lag non-linear models using penalized splines. Biometrics.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn_acedlnm import (
    ...     AceDLNMRegressor, ExposureSplineInterpolator, LagIntegralTransformer, Smooth)
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> data = make_ace(random_state=0)
    >>> model = make_pipeline(
    ...     ExposureSplineInterpolator("exposure", "time", max_lag=14),
    ...     LagIntegralTransformer(),
    ...     AceDLNMRegressor(terms=[Smooth("time")]),
    ... ).fit(data.X, data.y)[-1]
    >>> model.converged_, model.n_samples_fit_
    (True, 1000)
    >>> list(model.lag_weights().columns)
    ['lag', 'estimate', 'lower', 'upper']
    """

    _title = "ACE-DLNM"
    _uses_integrals = True

    n_basis: Any
    ace_bounds: Any
    laml: str
    n_starts: int | str
    shared_weights: bool
    fade: Any

    def __init__(
        self,
        family: str = "negbin",
        terms: Any = "auto",
        *,
        offset: Any = None,
        theta: float | None = None,
        smoothing: Any = None,
        n_basis: Any = 20,
        ace_bounds: Any = None,
        laml: str = "stable",
        n_starts: int | str = "auto",
        by: Any = None,
        shared_weights: bool = True,
        fade: Any = False,
        n_draws: int = 1000,
        smoothing_uncertainty: bool | str = "auto",
        max_iter: int = 200,
        tol: float = 1e-5,
        verbose: int = 0,
        random_state: Any = 0,
    ) -> None:
        self._store(locals())

    def _search_settings(self) -> tuple[int | None, bool]:
        if self.laml not in ("stable", "paper"):
            raise ValueError(f'laml must be "stable" or "paper"; got {self.laml!r}.')
        if self.n_starts == "auto":
            return None, self.laml == "paper"
        return check_integer(
            self.n_starts, 'n_starts, unless "auto",', 1, 1000
        ), self.laml == "paper"

    def _exposure_term(
        self, exposure: Exposure, features: Array, training: Training
    ) -> AdaptiveTerm:
        n_basis = for_exposure(self.n_basis, "n_basis", exposure.name, training, 20)
        bounds = for_exposure(self.ace_bounds, "ace_bounds", exposure.name, training, None)
        fade = for_exposure(self.fade, "fade", exposure.name, training, False)
        if bounds is not None:
            bounds = finite(bounds, "ace_bounds")
            if bounds.shape != (2,) or bounds[0] >= bounds[1]:
                raise ValueError(f"ace_bounds must be (low, high); got {self.ace_bounds!r}.")
        for name, flag in (("fade", fade), ("shared_weights", self.shared_weights)):
            if not isinstance(flag, bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {flag!r}.")
        if fade and (features.shape[1] < 4 or self.laml == "paper"):
            raise ValueError('fade needs laml="stable" and at least four lag basis functions.')
        return AdaptiveTerm.learn(
            exposure,
            features,
            check_integer(n_basis, "n_basis", 4, MAX_LAG_BASIS),
            bounds=bounds,
            centred=self.laml == "stable",
            fade=bool(fade),
            levels=[str(level) for level in training.levels] or [""],
            shared=bool(self.shared_weights),
        )

    @shared_docs
    def group_contrast(
        self,
        group: Any,
        other: Any,
        value: Any,
        reference: float,
        level: float = 0.95,
        *,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """Return the overall rate ratio in one level of ``by``, over that in another.

        For "gaussian" it is a difference of differences.

        Parameters
        ----------
        group, other : label
            The two levels.
        value : float or array-like
            The sustained exposure of interest.
        reference : float
            The sustained exposure to compare with.
        {level}
        {exposure}

        Returns
        -------
        DataFrame
            Columns ``value``, ``estimate``, ``lower`` and ``upper``.
        """
        term = self._fitted().exposures[self._exposure_index(exposure)]
        values, baseline = np.atleast_1d(finite(value, "value")), number(reference, "reference")
        first, second = (
            Effects(term, self._group_code(each), self._draws(comparison=True)).sustained(
                values, baseline
            )
            for each in (group, other)
        )
        frame = self._ratios({"value": values}, first - second, level)
        return frame.rename_axis(columns=f"{frame.columns.name}, {group} against {other}")
