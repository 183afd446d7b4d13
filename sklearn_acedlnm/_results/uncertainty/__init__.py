"""uncertainty."""

from .departure import Departure
from .format1 import Format1Posterior
from .mode import CHANGE
from .posterior import Kind, Posterior, Quantity, Sampling, sample_limits

__all__ = [
    "CHANGE",
    "Departure",
    "Format1Posterior",
    "Kind",
    "Posterior",
    "Quantity",
    "Sampling",
    "sample_limits",
]
