"""The distributed lag linear model."""

from .._common.aliases import Column, Seed
from .._common.docstrings import shared_docs
from .._fitting import FixedSmoothing
from .._frame.exposure import Exposure
from .._saving.state import public
from .._terms import DistributedLag, LagTerm
from .parameters import Terms
from .regressor import Regressor


@public
@shared_docs
class DLMRegressor(Regressor):
    """Distributed lag model: linear in each exposure, with a penalized lag curve.

    The exposure term is ∫ w(l) X(t - l) dl. Put it behind `ExposureSplineInterpolator` and
    `LagIntegralTransformer`, which sets the size of w's basis. Each exposure that no term names
    gets a `DistributedLag`.

    Parameters
    ----------
    {model_parameters}
    {covariance}
    {control_parameters}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from sklearn_acedlnm import DLMRegressor, Smooth
    >>> from sklearn_acedlnm.simulation import make_ace
    >>> data = make_ace(f="iii", random_state=0)
    >>> model = data.pipeline(DLMRegressor(terms=[Smooth("time")])).fit(data.X, data.y)[-1]
    >>> bool(model.rate_ratio(10, reference=5)["lower"].item() > 1)
    True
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
        self.covariance = covariance
        self.n_draws = n_draws
        self.smoothing_uncertainty = smoothing_uncertainty
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state

    def _preset(self, exposure: Exposure, known: list[str]) -> LagTerm:
        return DistributedLag(exposure.name, exposure.columns.max_lag)
