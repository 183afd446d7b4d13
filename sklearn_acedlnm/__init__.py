"""Adaptive cumulative exposure distributed lag non-linear models for scikit-learn."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

# The first registers the migrations of saved estimators. The second makes ``ace.bases`` work.
from . import _old_formats, bases  # noqa: F401
from ._estimators import (
    AceDLNMRegressor,
    DLMRegressor,
    DRFDLNMRegressor,
    GAMRegressor,
    LagModel,
    SmallAreaModel,
    TwoStageModel,
)
from ._forecasting import Backtest, Forecast
from ._pooling.meta_regression import Heterogeneity, MetaRegressionResult, meta_regression
from ._results.effects import AssociationTestResult, WaldTestResult
from ._results.reporting import Summary
from ._scoring.backtest import backtest
from ._scoring.compare import compare_models, log_likelihood_scorer
from ._terms import (
    Ace,
    Autoregression,
    Autoregressive,
    CrossBasis,
    Cyclic,
    DistributedLag,
    Factor,
    Linear,
    Mixture,
    MovingAverage,
    RandomEffect,
    Smooth,
    Spatial,
    Strata,
    Tensor,
)
from ._transformers import ExposureCalibrator, ExposureSplineInterpolator, LagIntegralTransformer
from .exceptions import (
    BridgedGapWarning,
    ExtrapolationWarning,
    IncompleteHistoryWarning,
    ModelCheckWarning,
)

__version__ = "0.4.0"

__all__ = [
    "Ace",
    "AceDLNMRegressor",
    "AssociationTestResult",
    "Autoregression",
    "Autoregressive",
    "Backtest",
    "BridgedGapWarning",
    "CrossBasis",
    "Cyclic",
    "DLMRegressor",
    "DRFDLNMRegressor",
    "DistributedLag",
    "ExposureCalibrator",
    "ExposureSplineInterpolator",
    "ExtrapolationWarning",
    "Factor",
    "Forecast",
    "GAMRegressor",
    "Heterogeneity",
    "IncompleteHistoryWarning",
    "LagIntegralTransformer",
    "LagModel",
    "Linear",
    "MetaRegressionResult",
    "Mixture",
    "ModelCheckWarning",
    "MovingAverage",
    "RandomEffect",
    "Smooth",
    "SmallAreaModel",
    "Spatial",
    "Strata",
    "Summary",
    "Tensor",
    "WaldTestResult",
    "TwoStageModel",
    "backtest",
    "compare_models",
    "log_likelihood_scorer",
    "meta_regression",
]


def __getattr__(name: str) -> _ModuleType:
    """Load a submodule on first use, so that importing this package stays light."""
    if name in ("datasets", "plotting", "reshape", "simulation"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
