"""The one solver: Newton steps inside, LAML outside. It knows arrays and families only."""

from .chunk import Outcome
from .inner import NumericalFailure
from .search import Options
from .solution import Solution, solve

__all__ = ["NumericalFailure", "Options", "Outcome", "Solution", "solve"]
