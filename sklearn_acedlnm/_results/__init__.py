"""Every question that a fit can answer: `Results`, and one module for each kind of question."""

from . import checks

__all__ = ["checks"]
