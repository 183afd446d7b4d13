"""reporting."""

from . import description, summary
from .headline import comparison, headlines
from .summary import Summary

__all__ = ["Summary", "comparison", "description", "headlines", "summary"]
