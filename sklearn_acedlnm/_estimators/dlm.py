"""The distributed lag linear model."""

from typing import Any

from .._docstrings import shared_docs
from .._state import public
from .._terms.exposure import Exposure
from .._terms.fixed import LinearLagTerm
from .._typing import Array
from .base import BaseRegressor
from .training import Training


@public
@shared_docs
class DLMRegressor(BaseRegressor):
    """Distributed lag model: linear in each exposure, with a penalized lag curve.

    The exposure term is ∫ w(l) X(t - l) dl. Put it behind `ExposureSplineInterpolator` and
    `LagIntegralTransformer`, which sets the size of w's basis.

    Parameters
    ----------
    {model_parameters}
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

    _title = "Distributed lag model"
    _uses_integrals = True

    def __init__(
        self,
        family: str = "negbin",
        terms: Any = "auto",
        *,
        offset: Any = None,
        theta: float | None = None,
        smoothing: Any = None,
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
    ) -> LinearLagTerm:
        return LinearLagTerm.learn(exposure, features, training.outcome.weight)
