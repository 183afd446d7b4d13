"""prediction."""

from . import predictions

__all__ = ["predictions"]
