"""search."""

from .ascents import RIVAL_TOLERANCE, Iterate, Laplace, Options
from .strategy import Search

__all__ = ["Iterate", "Laplace", "Options", "RIVAL_TOLERANCE", "Search"]
