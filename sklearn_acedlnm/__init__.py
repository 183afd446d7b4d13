"""Adaptive cumulative exposure distributed lag non-linear models for scikit-learn."""

from importlib import import_module as _import_module
from types import ModuleType as _ModuleType

from . import bases as bases
from ._compare import compare_models, log_likelihood_scorer
from ._estimators.ace import AceDLNMRegressor
from ._estimators.association import AssociationTestResult
from ._estimators.dlm import DLMRegressor
from ._estimators.drf import DRFDLNMRegressor
from ._estimators.gam import GAMRegressor
from ._inference.summary import Summary
from ._pooling.likelihood import Heterogeneity
from ._pooling.meta_regression import MetaRegressionResult, meta_regression
from ._terms.covariates import Cyclic, Factor, Linear, RandomEffect, Smooth
from ._transformers.interpolator import ExposureSplineInterpolator
from ._transformers.lag_integral import LagIntegralTransformer
from .exceptions import BridgedGapWarning, ExtrapolationWarning, IncompleteHistoryWarning

__version__ = "0.1.0"

__all__ = [
    "AceDLNMRegressor",
    "AssociationTestResult",
    "BridgedGapWarning",
    "Cyclic",
    "DLMRegressor",
    "DRFDLNMRegressor",
    "ExposureSplineInterpolator",
    "ExtrapolationWarning",
    "Factor",
    "GAMRegressor",
    "Heterogeneity",
    "IncompleteHistoryWarning",
    "LagIntegralTransformer",
    "Linear",
    "MetaRegressionResult",
    "RandomEffect",
    "Smooth",
    "Summary",
    "compare_models",
    "log_likelihood_scorer",
    "meta_regression",
]


def __getattr__(name: str) -> _ModuleType:
    """Load a submodule on first use, so that importing this package stays light."""
    if name in ("datasets", "plotting", "simulation"):
        return _import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
