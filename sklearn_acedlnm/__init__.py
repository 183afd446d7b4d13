"""Adaptive cumulative exposure distributed lag non-linear models for scikit-learn."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from . import bases as bases
from ._compare import compare_models, log_likelihood_scorer
from ._estimators.ace import AceDLNMRegressor
from ._estimators.dlm import DLMRegressor
from ._estimators.drf import DRFDLNMRegressor
from ._estimators.gam import GAMRegressor
from ._estimators.lag_model import LagModel
from ._estimators.two_stage import TwoStageModel
from ._pooling.likelihood import Heterogeneity
from ._pooling.meta_regression import MetaRegressionResult, meta_regression
from ._results.association import AssociationTestResult
from ._results.coefficients import WaldTestResult
from ._results.summary import Summary
from ._terms.ace import Ace
from ._terms.autoregressive import Autoregression, Autoregressive
from ._terms.cross_basis import CrossBasis
from ._terms.cyclic import Cyclic
from ._terms.distributed_lag import DistributedLag
from ._terms.factor import Factor, RandomEffect
from ._terms.linear import Linear
from ._terms.moving_average import MovingAverage
from ._terms.smooth import Smooth
from ._terms.strata import Strata
from ._terms.tensor import Tensor
from ._transformers.interpolator import ExposureSplineInterpolator
from ._transformers.lag_integral import LagIntegralTransformer
from .exceptions import (
    BridgedGapWarning,
    ExtrapolationWarning,
    IncompleteHistoryWarning,
    ModelCheckWarning,
)

__version__ = "0.2.0"

__all__ = [
    "Ace",
    "AceDLNMRegressor",
    "AssociationTestResult",
    "Autoregression",
    "Autoregressive",
    "BridgedGapWarning",
    "CrossBasis",
    "Cyclic",
    "DLMRegressor",
    "DRFDLNMRegressor",
    "DistributedLag",
    "ExposureSplineInterpolator",
    "ExtrapolationWarning",
    "Factor",
    "GAMRegressor",
    "Heterogeneity",
    "IncompleteHistoryWarning",
    "LagIntegralTransformer",
    "LagModel",
    "Linear",
    "MetaRegressionResult",
    "ModelCheckWarning",
    "MovingAverage",
    "RandomEffect",
    "Smooth",
    "Strata",
    "Summary",
    "Tensor",
    "WaldTestResult",
    "TwoStageModel",
    "compare_models",
    "log_likelihood_scorer",
    "meta_regression",
]


def __getattr__(name: str) -> _ModuleType:
    """Load a submodule on first use, so that importing this package stays light."""
    if name in ("datasets", "plotting", "simulation"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
