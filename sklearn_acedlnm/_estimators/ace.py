"""The adaptive cumulative exposure model."""

import numpy as np

from .._common.aliases import Column, Seed
from .._common.arguments import check_integer
from .._common.docstrings import shared_docs
from .._fitting import FixedSmoothing
from .._frame.exposure import Exposure
from .._saving.state import public
from .._terms import Ace, LagTerm
from .parameters import ByExposure, Terms, for_exposure
from .regressor import Regressor, SearchSettings

# The most starts that may be asked for. Each is a whole fit, so more is taken for a slip.
_MOST_STARTS = 1000


@public
@shared_docs
class AceDLNMRegressor(Regressor):
    """Adaptive cumulative exposure distributed lag non-linear model (ACE-DLNM).

    The link of the mean is f(∫ w(l) X(t - l) dl) for each exposure, plus the covariate terms.
    The lag weights w and the response curve f are both penalized splines, with ∫w² = 1 and
    ∫w > 0. Put it behind `ExposureSplineInterpolator` and `LagIntegralTransformer`. Each
    exposure that no term names gets an `Ace`.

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
        "auto" screens several starts for each w on a working model, and follows the promising
        ones. A number also takes that many to convergence in the whole model, the deterministic
        ones first; 1 skips the screening. The best LAML wins.
    by : column name, default=None
        Fit one response curve for each level of this column. A `Factor` of it is added unless
        ``terms`` has a factor or random effect of it.
    shared_weights : bool, default=True
        With ``by``, whether the levels share their lag weights.
    fade : bool or dict by exposure, default=False
        Hold w and its slope to zero at the end of the window.
    {covariance}
    form_uncertainty : bool, default=False
        Whether ratios and attributable numbers allow for one set of lag weights being wrong. The
        model is then also fitted with a `CrossBasis`, and their intervals mix the two fits by
        their evidence, with at least even odds for the `Ace`. It applies to each exposure whose
        only lag term is an `Ace` with no ``by`` or ``modifier``, and changes no estimate.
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

    _reads = "integrals"

    def __init__(
        self,
        family: str = "negbin",
        terms: Terms = "auto",
        *,
        offset: Column | None = None,
        theta: float | None = None,
        smoothing: FixedSmoothing = None,
        n_basis: ByExposure[int] = 20,
        ace_bounds: ByExposure[tuple[float, float] | None] = None,
        laml: str = "stable",
        n_starts: int | str = "auto",
        by: Column | None = None,
        shared_weights: bool = True,
        fade: ByExposure[bool] = False,
        covariance: str = "model",
        form_uncertainty: bool = False,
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
        self.n_basis = n_basis
        self.ace_bounds = ace_bounds
        self.laml = laml
        self.n_starts = n_starts
        self.by = by
        self.shared_weights = shared_weights
        self.fade = fade
        self.covariance = covariance
        self.form_uncertainty = form_uncertainty
        self.n_draws = n_draws
        self.smoothing_uncertainty = smoothing_uncertainty
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state

    def _search_settings(self) -> SearchSettings:
        if self.laml not in ("stable", "paper"):
            raise ValueError(f'laml must be "stable" or "paper"; got {self.laml!r}.')
        n_starts = None
        if self.n_starts != "auto":
            n_starts = check_integer(self.n_starts, 'n_starts, unless "auto",', 1, _MOST_STARTS)
        return SearchSettings(n_starts, paper=self.laml == "paper")

    def _check_settings(self) -> None:
        super()._check_settings()
        if not isinstance(self.form_uncertainty, bool | np.bool_):
            raise ValueError(
                f"form_uncertainty must be True or False; got {self.form_uncertainty!r}."
            )

    def _preset(self, exposure: Exposure, known: list[str]) -> LagTerm:
        return Ace(
            exposure.name,
            exposure.columns.max_lag,
            for_exposure(self.n_basis, "n_basis", exposure, known, default=20),
            by=self.by,
            shared_weights=self.shared_weights,
            fade=for_exposure(self.fade, "fade", exposure, known, default=False),
            bounds=for_exposure(self.ace_bounds, "ace_bounds", exposure, known, default=None),
        )
