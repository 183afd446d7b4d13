"""The one solver: Newton steps inside, LAML outside. It knows arrays and families only."""

from .ascents import Options
from .chunk import Outcome
from .covariance import Covariance
from .likelihood import NumericalFailure
from .limits import check_limits, check_request
from .process import Process
from .solution import Rival, Solution, fit_blocks
from .working import WorkingModel

__all__ = [
    "Covariance",
    "NumericalFailure",
    "Options",
    "Outcome",
    "Process",
    "Rival",
    "Solution",
    "WorkingModel",
    "check_limits",
    "check_request",
    "fit_blocks",
]
