"""meta_regression."""

from .likelihood import Estimates, Heterogeneity, WeightedFit, heterogeneity
from .moderators import Moderators, as_frame
from .pooled import Distribution, Pooled, matrix_root
from .regression import MetaRegressionResult, meta_regression
from .reml import RemlFit, reml

__all__ = [
    "Distribution",
    "Estimates",
    "Heterogeneity",
    "MetaRegressionResult",
    "Moderators",
    "Pooled",
    "RemlFit",
    "WeightedFit",
    "as_frame",
    "heterogeneity",
    "matrix_root",
    "meta_regression",
    "reml",
]
