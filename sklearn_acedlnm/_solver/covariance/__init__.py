"""covariance."""

from .blocked import Covariance
from .degrees_of_freedom import aliased, degrees_of_freedom
from .innovations import score_terms
from .sandwich import BANDWIDTH, LEAST_WINDOWS, bartlett_gram, sandwich_covariance

__all__ = [
    "BANDWIDTH",
    "Covariance",
    "LEAST_WINDOWS",
    "aliased",
    "bartlett_gram",
    "degrees_of_freedom",
    "sandwich_covariance",
    "score_terms",
]
