"""The distributed response function model."""

from sklearn.utils import Tags

from .._common.aliases import Column, Seed
from .._common.docstrings import shared_docs
from .._fitting import FixedSmoothing
from .._frame.exposure import Exposure
from .._saving.state import public
from .._terms import CrossBasis, LagTerm
from .parameters import ByExposure, Terms, for_exposure
from .regressor import Regressor


@public
@shared_docs
class DRFDLNMRegressor(Regressor):
    """Distributed response function DLNM: a surface in exposure and lag, summed over lags.

    The surface is a P-spline cross-basis with one penalty along exposure and one along lag
    (Gasparrini, Scheipl, Armstrong and Kenward, 2017). See it, or slices of it, with
    `exposure_lag_surface`. It has no `lag_weights` or `response_curve`. Each exposure that no
    term names gets a `CrossBasis` with ``smoothness="uniform"``.

    Parameters
    ----------
    {model_parameters}
    n_basis : (int, int) or dict by exposure, default=(10, 10)
        The number of basis functions along exposure and along lag. Along lag, no more are used
        than there are lags.
    {covariance}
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

    def __init__(
        self,
        family: str = "negbin",
        terms: Terms = "auto",
        *,
        offset: Column | None = None,
        theta: float | None = None,
        smoothing: FixedSmoothing = None,
        n_basis: ByExposure[tuple[int, int]] = (10, 10),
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
        self.n_basis = n_basis
        self.covariance = covariance
        self.n_draws = n_draws
        self.smoothing_uncertainty = smoothing_uncertainty
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state

    def _preset(self, exposure: Exposure, known: list[str]) -> LagTerm:
        n_basis = for_exposure(self.n_basis, "n_basis", exposure, known, default=(10, 10))
        max_lag = exposure.columns.max_lag
        return CrossBasis(exposure.name, max_lag, n_basis=n_basis, smoothness="uniform")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # it smooths across columns, taking them for lags
        return tags
